"""Splits delimited text into cells with Arrow's parser, and mends what that parser does not take."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.csv

from cfda_jax.errors import DataError, show

MAX_ROW_BYTES = 1 << 27
_INSIDE_QUOTES = rb'(?:[^"]++|"")*+'


def _quoted_cell(sep: str) -> re.Pattern[bytes]:
    """Match a quoted cell, and then its closing quote, if it has one. Within a cell a quote is a sign, as of inches."""
    return re.compile(rb'(?<![^%s\r\n]) *+("%s)("?)' % (re.escape(sep.encode()), _INSIDE_QUOTES))


def _open_quote(text: bytes, sep: str) -> int | None:
    """Find the quote that opens a cell and is never closed."""
    if b'"' not in text:
        return None
    letters = np.frombuffer(text, np.uint8)
    quotes = np.flatnonzero(letters == ord('"'))
    openings = quotes[::2]
    all_open_cells = np.isin(letters[openings[openings > 0] - 1], list(f'"{sep}\r\n'.encode())).all()
    if all_open_cells and len(quotes) % 2 == 0:
        return None
    return next((cell.start(1) for cell in _quoted_cell(sep).finditer(text) if not cell[2]), None)


def whole_rows(blocks: Iterator[bytes], sep: str) -> Iterator[bytes]:
    """Yield the same text, cut only at the ends of lines outside quotes."""
    rest = b""
    for block in blocks:
        rest += block
        last_feed = rest.rfind(b"\n")
        cut = max(last_feed, rest.rfind(b"\r", last_feed + 1, -1)) + 1
        if cut and _open_quote(rows := rest[:cut], sep) is None:
            rest = rest[cut:]
            del block
            yield rows
        elif len(rest) > MAX_ROW_BYTES:
            raise DataError("A row does not end within 128 MiB.", "Look for a quote that is never closed.")
    if rest:
        yield rest + b"\n"


def _without_padding(text: bytes, sep: str) -> bytes:
    """Remove the spaces that Arrow would misread: runs that separate, and padding in a text that pads quoted cells."""
    at_cell_start = rb"(?<![^%s\r\n])" % re.escape(sep.encode())
    quoted = rb'("%s"?)' % _INSIDE_QUOTES
    if sep == " ":
        at_row_end = rb"(?![^\r\n])"
        return re.sub(at_cell_start + rb"(?:%s| +)| ++" % quoted + at_row_end, rb"\1", text)
    if b'"' in text and b' "' in text and re.search(at_cell_start + rb' ++"', text):
        return re.sub(at_cell_start + rb"(?: *+%s| +)" % quoted, rb"\1", text)
    return text


def _parse(text: bytes, sep: str, width: int, skip: int = 0, misfits: list | None = None) -> pa.Table:
    """Parse the rows of `width` cells after the first `skip`. Other rows go into `misfits`, or else raise."""

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        misfits.append(row)  # type: ignore[union-attr]
        return "skip"

    names = [str(place) for place in range(width)]
    has_quotes = b'"' in text
    # Arrow knows the numbers of rows only without threads, and takes no row that is longer than a block.
    is_quick = misfits is None
    block_size = 1 << 22 if is_quick else len(text) + 1
    return pyarrow.csv.read_csv(
        pa.BufferReader(text),
        pyarrow.csv.ReadOptions(
            use_threads=is_quick, block_size=block_size, column_names=names, skip_rows_after_names=skip
        ),
        pyarrow.csv.ParseOptions(
            delimiter=sep,
            quote_char='"' if has_quotes else False,
            newlines_in_values=has_quotes,
            ignore_empty_lines=False,
            invalid_row_handler=None if is_quick else set_aside,
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
    )


def _fitted(row: pyarrow.csv.InvalidRow, sep: str, first_row: int) -> str:
    """Fill up a short row, or cut the empty cells off a long one. Other long rows may have shifted cells."""
    excess = row.actual_columns - row.expected_columns
    if excess < 0:
        return row.text + sep * -excess
    kept, *beyond = row.text.rsplit(sep, excess)
    if any(cell.strip() not in ("", '""') for cell in beyond):
        raise DataError(
            f"Row {first_row + row.number - 1:,} has {row.actual_columns} cells for {row.expected_columns} columns: "
            f"{show(row.text)}.",
            "Quote the cells that hold the separator, or give sep= or header=.",
            "Quote the cells that hold the separator, or give --sep or --header.",
        )
    return kept


def _parse_ragged(text: bytes, sep: str, width: int, skip: int, first_row: int) -> pa.Table:
    misfits: list[pyarrow.csv.InvalidRow] = []
    table = _parse(text, sep, width, skip, misfits)
    if not misfits:
        return table
    mended = "".join(_fitted(row, sep, first_row) + "\n" for row in misfits)
    table = pa.concat_tables([table, _parse(mended.encode(), sep, width, misfits=[])])
    is_misfit = np.zeros(len(table), bool)
    is_misfit[[row.number - 1 - skip for row in misfits]] = True
    places_in_text = np.argsort(is_misfit, kind="stable")
    return table.take(np.argsort(places_in_text))


def split_table(text: bytes, sep: str, width: int, skip: int, first_row: int) -> pa.Table:
    """Split the rows after the first `skip` into `width` columns. `first_row` is the number of the text's first."""
    text = _without_padding(text, sep)
    # Arrow would let an open quote swallow the rest of the file.
    if (quote := _open_quote(text, sep)) is not None:
        row = first_row + len(_row_widths(text[:quote] + b"-\n", sep)) - 1
        raise DataError(f"Row {row:,} opens a quote that is never closed.", "Look for a stray quote.")
    try:
        return _parse(text, sep, width, skip)
    except pa.ArrowInvalid:
        return _parse_ragged(text, sep, width, skip, first_row)


def _row_widths(text: bytes, sep: str) -> np.ndarray:
    longer: list[pyarrow.csv.InvalidRow] = []
    n_single = len(_parse(text, sep, 1, misfits=longer))
    widths = np.ones(n_single + len(longer), int)
    widths[[row.number - 1 for row in longer]] = [row.actual_columns for row in longer]
    return widths


def split_rows(text: bytes, sep: str) -> list[list[str]]:
    """Split a few lines into rows that are each as long as they are written. The last may stop within quotes."""
    text = _without_padding(text, sep)
    if _open_quote(text, sep) is not None:
        text += b'"'
    widths = _row_widths(text, sep)
    table = _parse_ragged(text, sep, widths.max(), skip=0, first_row=1)
    rows = zip(*(column.to_numpy() for column in table.columns), strict=True)
    return [[cell.lstrip(" ") for cell in row[:width]] for row, width in zip(rows, widths, strict=True)]
