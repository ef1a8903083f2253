"""Limits the size of a file by the memory that reading it takes."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from cfda_jax.errors import DataError

# Tables of paths pack by a factor of 5 to 50.
MAX_PACKING = 250
# So many bytes may be unpacked, however small the file.
ALWAYS_ALLOWED = 1 << 28
# So many bytes of memory are assumed where the system does not tell.
ASSUMED_MEMORY = 16 << 30
CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def physical_memory() -> int:
    """Give the machine's memory in bytes, or less if a container or a scheduler allows this process less."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            sizes.append(int(Path(name).read_text()))
    if sys.platform != "win32":
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            soft_limit, _ = resource.getrlimit(kind)
            sizes.append(soft_limit)
    return min((size for size in sizes if size > 0), default=ASSUMED_MEMORY)


def check_memory(size: float, scan: bool = True) -> None:
    """Raise if `size` bytes are more than half of the memory. `scan` says whether the file could be streamed."""
    allowed = physical_memory() // 2
    if size > allowed:
        raise DataError(
            f"It would take {size / 2**30:,.1f} GiB or more, and the limit is half of this machine's memory, "
            f"{allowed / 2**30:,.1f} GiB.",
            "Stream it with cf.scan, as CSV or Parquet." if scan else "Use a machine with more memory.",
            "Stream it with --stream (cf.scan), as CSV or Parquet." if scan else None,
        )


def check_packing(size: int, packed: int, scan: bool = True) -> None:
    """Raise if `size` bytes come from fewer `packed` bytes than any real table does. 0 stands for no packing."""
    if packed and size > max(ALWAYS_ALLOWED, MAX_PACKING * packed):
        raise DataError(
            f"It unpacks to more than {size / 2**20:,.0f} MiB, over the limit of {MAX_PACKING} times its own size.",
            "If the file is sound, unpack it first, or stream it with cf.scan (--stream)."
            if scan
            else "If the file is sound, store it without compression.",
        )


def check_unpacked(size: int, packed: int | None = None, scan: bool = True) -> None:
    """Apply both limits to data that take `size` bytes once they are unpacked, and are then held as they are."""
    check_memory(size, scan)
    check_packing(size, packed or 0, scan)
