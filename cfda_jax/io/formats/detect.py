"""Any supported file as data frames, indexed by row number."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd

from cfda_jax.errors import DataError
from cfda_jax.io.formats.arrow import read_feather, read_parquet
from cfda_jax.io.formats.compressed import kind_of
from cfda_jax.io.formats.delimited import read_delimited
from cfda_jax.io.formats.excel import read_excel
from cfda_jax.io.formats.header_row import empty_file
from cfda_jax.io.formats.r import read_r
from cfda_jax.io.formats.statistical import read_spss_or_sas, read_stata
from cfda_jax.io.formats.table import Chooser, Table, all_columns
from cfda_jax.io.formats.xes import read_xes
from cfda_jax.io.options import Options

_CHOOSING = {"parquet": read_parquet, "feather": read_feather}
_READERS = {
    "excel": read_excel,
    "stata": read_stata,
    "xes": read_xes,
    "rda": read_r,
    "rds": read_r,
    **dict.fromkeys(("sav", "por", "sas7bdat", "xport"), read_spss_or_sas),
}


def read_tables(path: Path, options: Options, whole: bool, choose: Chooser = all_columns) -> Iterator[Table]:
    """The file as one frame, or in pieces if its format allows."""
    kind = kind_of(path)
    if kind == "text":
        yield from read_delimited(path, options, whole, choose)
        return
    first_row = 1
    try:
        read = partial(_CHOOSING[kind], choose=choose) if kind in _CHOOSING else _READERS[kind]
        for table in read(path, options, whole):
            frame = table.cells
            if frame.columns.empty:
                raise empty_file()
            if not table.is_text:
                frame.index = pd.RangeIndex(first_row, first_row + len(frame))
            first_row += len(frame)
            yield table
    except (DataError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(f"It cannot be read as {kind} ({error}).", "Copy or export it again.") from error
