"""How large a file may be once it is unpacked."""

import os

from cfda_jax.errors import DataError

# Tables of paths pack by a factor of 5 to 50.
MAX_PACKING = 250
ALWAYS_ALLOWED = 1 << 28


def physical_memory() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return 16 << 30


def check_unpacked(size: int, packed: int | None = None, scan: bool = True) -> None:
    """Refuse what would not fit in half the memory, or has been packed further than any real table can be."""
    if size > physical_memory() // 2:
        raise DataError(
            f"It holds {size / 2**30:,.1f} GiB or more, and the limit is half of this machine's memory.",
            "Stream it with cf.scan, as CSV or Parquet." if scan else "Use a machine with more memory.",
            "Stream it with --stream, as CSV or Parquet." if scan else None,
        )
    if packed is not None and size > max(ALWAYS_ALLOWED, MAX_PACKING * packed):
        raise DataError(
            f"It unpacks to more than {size / 2**20:,.0f} MiB, over the limit of {MAX_PACKING} times its own size.",
            "If the file is sound, unpack it first.",
        )
