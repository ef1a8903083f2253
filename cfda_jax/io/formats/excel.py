"""Reads a sheet of an Excel or OpenDocument workbook as a table of text."""

import datetime
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.text import TEXT
from cfda_jax.errors import DataError, show
from cfda_jax.imports import IMPORTING
from cfda_jax.io.formats.header_row import SEARCHED_ROWS, count_known_names, empty_file, find_header, title_notes
from cfda_jax.io.formats.table import Table, choose_table
from cfda_jax.io.formats.workbook_scan import SheetScan, counts_from_1904, scan_sheets
from cfda_jax.io.options import Options

N_FIRST_ROWS = 200
# A clock of over 24 hours is held as a date in the first days of the workbook's calendar.
LONGEST_CLOCK = pd.Timedelta(days=60)
DAYS_FROM_1900_TO_1904 = 1462


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e16 else repr(cell)
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds():f}s"
    return str(cell)


def _column_texts(cells: Iterable[Any], is_1904: bool) -> list[str]:
    """Give a column as text. If all its dates lie in the calendar's first days, they are clocks."""
    day_zero = pd.Timestamp("1904-01-01" if is_1904 else "1899-12-31")
    dates = (pd.Timestamp(cell) for cell in cells if isinstance(cell, datetime.date))
    if all(day_zero <= date < day_zero + LONGEST_CLOCK for date in dates):
        cells = [pd.Timestamp(cell) - day_zero if isinstance(cell, datetime.date) else cell for cell in cells]
    return list(map(_cell_text, cells))


def _has_header(sheet: Any, options: Options) -> bool:
    rows = islice(sheet.iter_rows(), SEARCHED_ROWS)
    return any(count_known_names(list(map(_cell_text, row)), options) >= 2 for row in rows)


def _chosen_sheet(book: Any, scans: dict[str, SheetScan], options: Options) -> Any:
    """Give the sheet that was named, or the only one with expected names, or the only one with several columns."""
    sheets = {
        name: book.get_sheet_by_name(name, load_merged_cells=scan.merged is None)
        for name, scan in scans.items()
        if not scan.stray
    }
    names = [name for name, scan in scans.items() if scan.stray or sheets[name].height]
    if not names:
        raise empty_file()
    with_header = [name for name in names if name in sheets and _has_header(sheets[name], options)]
    with_columns = [name for name in names if name not in sheets or sheets[name].width > 1]
    name = choose_table(names, with_header or with_columns or names, "sheet", options.sheet)
    if name not in sheets:
        raise DataError(
            f"Sheet {show(name)} reaches as far as {scans[name].stray}, and is nearly all empty.",
            "Delete what strays outside the table, or export the table as CSV.",
        )
    return sheets[name]


def _filled_rows(sheet: Any, scan: SheetScan, n_first: int) -> dict[int, list[Any]]:
    """Give the first rows, and all later ones that hold something, by their places."""
    width = sheet.start[1] + sheet.width
    rows = {
        place: [""] * (width - len(row)) + row
        for place, row in enumerate(sheet.iter_rows())
        if place < n_first or row.count("") < len(row)
    }
    for (place, column), text in scan.errors.items():
        if column < width and place <= sheet.end[0]:
            rows.setdefault(place, [""] * width)[column] = text
    return rows


def read_excel(path: Path, options: Options) -> Iterator[Table]:
    """Yield the sheet that holds the paths."""
    with IMPORTING:
        from python_calamine import CalamineWorkbook

    scans = scan_sheets(path)
    with path.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
    scans = {name: scans.get(name, SheetScan({})) for name in book.sheet_names}
    sheet = _chosen_sheet(book, scans, options)
    scan = scans[sheet.name]
    n_first = max(N_FIRST_ROWS, options.header or 0)
    rows = _filled_rows(sheet, scan, n_first)
    first_rows = [list(map(_cell_text, rows[place])) for place in range(n_first) if place in rows]
    header = find_header(first_rows, options)
    notes = (f"The sheet is {show(sheet.name)}.", *title_notes(header, first_rows))

    places = np.array(sorted(place for place in rows if place > header), int)
    cells = np.array([rows[place] for place in places], object).reshape(len(places), len(rows[header]))
    merged = sheet.merged_cell_ranges if scan.merged is None else scan.merged
    merged = [((top, left), end) for (top, left), end in merged if top > header and rows.get(top, [])[left:]]
    for (top, left), (bottom, right) in merged:
        first, stop = places.searchsorted([top, bottom + 1])
        cells[first:stop, left : right + 1] = rows[top][left]
    if merged:
        notes += ("A merged cell holds for all its rows and columns.",)

    is_1904 = counts_from_1904(path)
    columns = {place: _column_texts(column, is_1904) for place, column in enumerate(cells.T)}
    frame = pd.DataFrame(columns, places + 1, dtype=TEXT).set_axis(first_rows[header], axis=1)
    yield Table(frame, is_text=True, is_1904=is_1904, notes=notes)


def serials_from_1900(cells: pd.Series) -> pd.Series:
    """Count the serial days of a workbook of the 1904 system from 1900, as the parser of times does."""
    days = pd.to_numeric(cells, errors="coerce") + DAYS_FROM_1900_TO_1904
    return cells.where(days.isna(), days.astype(TEXT))
