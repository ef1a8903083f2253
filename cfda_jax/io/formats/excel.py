"""Excel and OpenDocument workbooks."""

import datetime
import re
import zipfile
from collections.abc import Iterator
from functools import reduce
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from cfda_jax.imports import IMPORTING
from cfda_jax.io.formats.delimited import frame_of_rows
from cfda_jax.io.formats.header_row import SEARCHED_ROWS, empty_file, find_header, known_names, note_title
from cfda_jax.io.formats.sheets import choose_table
from cfda_jax.io.limits import check_unpacked
from cfda_jax.io.options import Options


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e16 else repr(cell)
    if isinstance(cell, datetime.date) and (cell.year, cell.month) < (1900, 3):
        # A time of over 24 hours is held as a date in the spreadsheet's first days.
        cell = pd.Timestamp(cell) - pd.Timestamp("1899-12-31")
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds():f}s"
    return str(cell)


NO_STORED_VALUE = "#FORMULA!"
_FAULTY = re.compile(rb'<(?:\w+:)?c ([^>]*?)(?:t="e"([^>]*)>|(?<!/)>(?=<(?:\w+:)?f))(.*?)</(?:\w+:)?c>', re.DOTALL)


def _faulty_cells(path: Path, sheet: str) -> Iterator[tuple[int, int, str]]:
    """The errors, and the formulas without a stored value, which calamine would give as empty cells."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return
        book, links = (
            ElementTree.fromstring(archive.read(f"xl/{name}")) for name in ("workbook.xml", "_rels/workbook.xml.rels")
        )
        entry = next(own for own in book.iter() if own.tag.endswith("}sheet") and own.get("name") == sheet)
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        target = next(own.attrib["Target"] for own in links if own.get("Id") == link)
        content = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    for before, after, inside in _FAULTY.findall(content) if re.search(rb't="e"|[<:]f[ >]', content) else ():
        place, value = re.search(rb'r="([A-Z]+)(\d+)"', before + after), re.search(rb"v>([^<]+)<", inside)
        if place and (value[1].startswith(b"#") if value else b't="str"' not in before):
            column = reduce(lambda number, letter: 26 * number + letter - 64, place[1], 0)
            yield int(place[2]) - 1, column - 1, value[1].decode() if value else NO_STORED_VALUE


def read_excel(path: Path, options: Options, whole: bool) -> Iterator[pd.DataFrame]:
    with IMPORTING:
        from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_unpacked(sum(member.file_size for member in archive.infolist()), path.stat().st_size)
    with path.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
    sheets = {name: sheet for name in book.sheet_names if (sheet := book.get_sheet_by_name(name)).height}
    if not sheets:
        raise empty_file()

    def rows_of(sheet: Any, count: int | None = None) -> list[list[str]]:
        return [list(map(_cell_text, row)) for row in sheet.to_python(skip_empty_area=False, nrows=count)]

    def has_header(sheet: Any) -> bool:
        return any(known_names(row, options) >= 2 for row in rows_of(sheet, SEARCHED_ROWS))

    sheet = choose_table(sheets, [name for name in sheets if has_header(sheets[name])], "sheet", options)
    rows = rows_of(sheet)
    for row, column, text in _faulty_cells(path, sheet.name):
        if row < len(rows) and column < len(rows[row]):
            rows[row][column] = text
    header = find_header(rows[: max(200, options.header or 0)], options)
    note_title(header, rows, options)
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        for cells in rows[top : bottom + 1] if header < top < len(rows) and left < len(rows[top]) else ():
            cells[left : right + 1] = [rows[top][left]] * len(cells[left : right + 1])
            options.note("A merged cell holds for all its rows and columns.")
    frame = frame_of_rows(iter(rows[header + 1 :]), len(rows[header]), header + 2).set_axis(rows[header], axis=1)
    frame.index += header + 2
    frame.attrs = {"text": True}
    yield frame
