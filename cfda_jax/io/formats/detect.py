"""Tells a file's format from its first bytes, and reads it as tables that are indexed by row number."""

import codecs
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import pandas as pd

from cfda_jax.errors import DataError
from cfda_jax.io.formats.arrow import read_feather, read_parquet
from cfda_jax.io.formats.compressed import first_bytes
from cfda_jax.io.formats.delimited import read_delimited
from cfda_jax.io.formats.excel import read_excel
from cfda_jax.io.formats.header_row import empty_file
from cfda_jax.io.formats.hypnogram import with_epochs
from cfda_jax.io.formats.r import read_r
from cfda_jax.io.formats.statistical import read_spss_or_sas, read_stata
from cfda_jax.io.formats.table import Chooser, Table, all_columns
from cfda_jax.io.formats.xes import read_xes
from cfda_jax.io.options import Options

_SIGNATURES = {
    "parquet": (b"PAR1",),
    "feather": (b"ARROW1", b"FEA1"),
    "excel": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "stata": (b"<stata_dta>",),
    "rda": (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n"),
    "rds": (b"X\n\x00\x00\x00",),
    "sav": (b"$FL2", b"$FL3"),
    "sas7bdat": (bytes(12) + b"\xc2\xea\x81\x60",),
    "xport": (b"HEADER RECORD*******LIB",),
}
_SUFFIXES = {".dta": "stata", ".rds": "rds", ".por": "por"}
_UNREAD = {
    "XML or HTML": (b"<?xml", b"<!doctype", b"<html"),
    "JSON": (b'{"', b"[{", b"{\n", b"[\n", b"{\r", b"[\r"),
    "PDF": (b"%pdf-",),
    "SQLite": (b"sqlite format",),
}


def _is_xes(path: Path, start: bytes) -> bool:
    """Tell whether a file is XES, in UTF-16 too. Comments may put its root beyond the first bytes."""
    start = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    has_root = re.search(rb"<(\w+:|!DOCTYPE\s+)?log[\s>/[]", start) is not None
    return start.startswith(b"<") and (has_root or ".xes" in map(str.lower, path.suffixes))


def _format_of(path: Path) -> str:
    start = first_bytes(path)
    if _is_xes(path, start):
        return "xes"
    for name, signatures in _UNREAD.items():
        if start.removeprefix(codecs.BOM_UTF8).lstrip().lower().startswith(signatures):
            raise DataError(f"It is {name}, which is not read.", "Export the table as CSV, xlsx or Parquet.")
    for name, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return name
    return _SUFFIXES.get(path.suffix.lower(), "text")


def read_tables(path: Path, options: Options, whole: bool, choose: Chooser = all_columns) -> Iterator[Table]:
    """Yield the file `whole`, or in pieces if its format allows. `choose` picks the columns of a large file."""
    kind = _format_of(path)
    readers: dict[str, Callable[[], Iterator[Table]]] = {
        "text": lambda: with_epochs(read_delimited(path, options, whole, choose), options),
        "excel": lambda: with_epochs(read_excel(path, options), options),
        "parquet": partial(read_parquet, path, whole, choose),
        "feather": partial(read_feather, path, whole, choose),
        "xes": partial(read_xes, path, options, whole),
        "stata": partial(read_stata, path),
        **dict.fromkeys(("rda", "rds"), partial(read_r, path, options, kind)),
        **dict.fromkeys(("sav", "por", "sas7bdat", "xport"), partial(read_spss_or_sas, path, options, kind)),
    }
    first_row = 1
    try:
        for table in readers[kind]():
            if table.cells.columns.empty:
                raise empty_file()
            if not table.is_text:
                table.cells.index = pd.RangeIndex(first_row, first_row + len(table.cells))
            first_row += len(table.cells)
            yield table
    except (DataError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(f"It cannot be read as {kind} ({error}).", "Copy or export it again.") from error
