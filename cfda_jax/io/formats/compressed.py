"""Opens a file whether or not it is compressed, and tells its kind from its first bytes."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from cfda_jax.data.limits import check_memory, check_packing
from cfda_jax.errors import DataError

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_OPENERS |= {b"BZh%d%s" % (level, start): bz2.open for level in range(1, 10) for start in (b"1AY&", b"\x17rE8")}
BLOCK = 1 << 24


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as raw:
            magic = raw.peek(8)
            opener = next((opener for start, opener in _OPENERS.items() if magic.startswith(start)), None)
            yield opener(raw) if opener else raw
    except (FileNotFoundError, IsADirectoryError, PermissionError, NotADirectoryError) as error:
        raise DataError(f"{error.strerror}.", "Check the path.") from None
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"It is truncated or damaged ({error}).", "Copy or export it again.") from None


def blocks_of(path: Path, block_size: int = BLOCK) -> Iterator[bytes]:
    """The unpacked content."""
    with opened(path) as stream:
        while block := stream.read(block_size):
            yield block


def check_content(path: Path, cost: float) -> None:
    """Before a file is read whole, which takes `cost` bytes for each of its content. Nothing is held meanwhile."""
    with opened(path) as stream:
        packed = path.stat().st_size
        check_memory(packed * cost)
        if isinstance(stream, io.BufferedReader):
            return
        size = 0
        while block := stream.read(1 << 20):
            size += len(block)
            check_memory(size * cost)
            check_packing(size, packed)


def is_large(path: Path) -> bool:
    """Whether it holds more than one block."""
    with opened(path) as stream:
        if isinstance(stream, io.BufferedReader):
            return path.stat().st_size > BLOCK
        size = len(stream.read(BLOCK + 1))
    check_packing(size, path.stat().st_size)
    return size > BLOCK


def whole_content(path: Path, cost: float) -> bytes:
    check_content(path, cost)
    return b"".join(blocks_of(path))


def _is_xes(path: Path, magic: bytes) -> bool:
    """In UTF-16 too. Comments may put the root beyond the first bytes."""
    start = magic.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    has_root = re.search(rb"<(\w+:|!DOCTYPE\s+)?log[\s>/[]", start) is not None
    return start.startswith(b"<") and (has_root or ".xes" in map(str.lower, path.suffixes))


def _refuse_other_kinds(start: bytes) -> None:
    others = {
        "XML or HTML": (b"<?xml", b"<!doctype", b"<html"),
        "JSON": (b'{"', b"[{", b"{\n", b"[\n", b"{\r", b"[\r"),
        "PDF": (b"%pdf-",),
        "SQLite": (b"sqlite format",),
    }
    for name, starts in others.items():
        if start.startswith(starts):
            raise DataError(f"It is {name}, which is not read.", "Export the table as CSV, xlsx or Parquet.")


def kind_of(path: Path) -> str:
    with opened(path) as stream:
        magic = stream.read(4096)
    if _is_xes(path, magic):
        return "xes"
    _refuse_other_kinds(magic.removeprefix(codecs.BOM_UTF8).lstrip().lower())
    kinds = {
        "parquet": (b"PAR1",),
        "feather": (b"ARROW1", b"FEA1"),
        "excel": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
        "stata": (b"<stata_dta>",),
        "rda": (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n"),
        "sav": (b"$FL2", b"$FL3"),
        "sas7bdat": (bytes(12) + b"\xc2\xea\x81\x60",),
        "xport": (b"HEADER RECORD*******LIB",),
        "rds": (b"X\n\x00\x00\x00",),
    }
    by_suffix = {".dta": "stata", ".rds": "rds", ".por": "por"}.get(path.suffix.lower(), "text")
    return next((kind for kind, starts in kinds.items() if magic.startswith(starts)), by_suffix)
