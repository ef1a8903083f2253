"""Writing tables as CSV, quickly, and so that a spreadsheet runs none of their cells."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from cfda_jax.data.text import TEXT

ROWS_PER_CHUNK = 1 << 14
MAX_THREADS = 4
# Spreadsheets run a cell that starts like this, unless it is a plain number.
_FORMULA = r"(?:\s*[-=+@]|[\t\r])"
_NUMBER = r"[-+]?[0-9]+\.?[0-9]*"


def _with_formulas_escaped(cells: pd.Series) -> pd.Series:
    """Put an apostrophe before each text that a spreadsheet would run."""
    holds_numbers = cells.dtype.kind in "biuf"
    if holds_numbers:
        return cells
    texts = cells.astype(TEXT)
    is_formula = texts.str.match(_FORMULA, na=False) & ~texts.str.fullmatch(_NUMBER, na=False)
    return texts.mask(is_formula, "'" + texts)


def _as_arrow(frame: pd.DataFrame) -> pa.Table:
    columns = [pa.array(_with_formulas_escaped(cells), from_pandas=True) for _, cells in frame.items()]
    names = pd.Series([str(name) for name in frame.columns])
    return pa.table(columns, names=_with_formulas_escaped(names).tolist())


def _chunk_text(table: pa.Table, with_header: bool, first_row: int) -> pa.Buffer:
    options = pyarrow.csv.WriteOptions(include_header=with_header and first_row == 0)
    stream = pa.BufferOutputStream()
    pyarrow.csv.write_csv(table.slice(first_row, ROWS_PER_CHUNK), stream, options)
    return stream.getvalue()


def write_rows(file: IO[bytes], frame: pd.DataFrame, with_header: bool) -> None:
    """Append a frame's rows to a file, without its index."""
    chunk_text = partial(_chunk_text, _as_arrow(frame), with_header)
    # An empty frame has one chunk too, for its header.
    first_rows = range(0, max(1, len(frame)), ROWS_PER_CHUNK)
    # Turning numbers into text takes longer than the fit, and needs no interpreter.
    with ThreadPoolExecutor(min(MAX_THREADS, pa.cpu_count())) as pool:
        for text in pool.map(chunk_text, first_rows):
            file.write(text)
