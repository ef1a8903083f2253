"""Gives the content of a file, whether or not it is compressed, within the limits on size."""

from collections.abc import Iterator
from pathlib import Path

from xopen import xopen

from cfda_jax.data.limits import check_memory, check_packing
from cfda_jax.errors import DataError

BLOCK = 1 << 24


def blocks_of(path: Path, block_size: int = BLOCK) -> Iterator[bytes]:
    """Yield the unpacked content in blocks."""
    try:
        # xopen would trust the suffix of a file that has a name, and with threads it would start other programs.
        with path.open("rb") as file, open(file.fileno(), "rb", closefd=False) as nameless:
            stream = xopen(nameless, "rb", threads=0)
            while block := stream.read(block_size):
                yield block
    except (FileNotFoundError, IsADirectoryError, PermissionError, NotADirectoryError) as error:
        raise DataError(f"{error.strerror}.", "Check the path.") from None
    except MemoryError:
        raise
    except Exception as error:  # each kind of compression has its own errors
        raise DataError(f"It is truncated or damaged ({error}).", "Copy or export it again.") from None


def first_bytes(path: Path, count: int = 4096) -> bytes:
    """Give the start of the unpacked content."""
    return next(blocks_of(path, count), b"")


def check_content(path: Path, memory_per_byte: float) -> None:
    """Raise if the file is too large to be read whole. Its bytes are counted, and not held."""
    packed_size = path.stat().st_size if path.exists() else 0
    check_memory(packed_size * memory_per_byte)
    size = 0
    for block in blocks_of(path, 1 << 20):
        size += len(block)
        check_memory(size * memory_per_byte)
        check_packing(size, packed_size)


def is_large(path: Path) -> bool:
    """Tell whether the file holds more than one block."""
    size = len(first_bytes(path, BLOCK + 1))
    check_packing(size, path.stat().st_size)
    return size > BLOCK


def whole_content(path: Path, memory_per_byte: float) -> bytes:
    """Give all the unpacked content, if the limits allow it."""
    check_content(path, memory_per_byte)
    return b"".join(blocks_of(path))
