"""Excel and OpenDocument workbooks."""

import datetime
import re
import zipfile
from collections.abc import Iterator
from functools import reduce
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from cfda_jax.data.limits import check_memory, check_packing
from cfda_jax.data.text import TEXT
from cfda_jax.errors import DataError, show
from cfda_jax.imports import IMPORTING
from cfda_jax.io.formats.header_row import SEARCHED_ROWS, empty_file, find_header, known_names, title_notes
from cfda_jax.io.formats.sheets import choose_table
from cfda_jax.io.formats.table import Table
from cfda_jax.io.options import Options
from cfda_jax.io.state_cells import NO_STORED_VALUE


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e16 else repr(cell)
    if isinstance(cell, datetime.date) and (cell.year, cell.month) < (1900, 3):
        # A time of over 24 hours is held as a date in the spreadsheet's first days.
        cell = pd.Timestamp(cell) - pd.Timestamp("1899-12-31")
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds():f}s"
    return str(cell)


# Reading takes about so many bytes for each of the unpacked workbook, and 32 for each empty cell within a sheet.
COST = 5
MAX_EMPTY_CELLS = 1 << 24
_FAULTY = re.compile(rb'<(?:\w+:)?c ([^>]*?)(?:t="e"([^>]*)>|(?<!/)>(?=<(?:\w+:)?f))(.*?)</(?:\w+:)?c>', re.DOTALL)


def _sheet_members(archive: zipfile.ZipFile) -> dict[str, str]:
    """Of an xlsx file, by the sheets' names."""
    if "xl/workbook.xml" not in archive.namelist():
        return {}
    book, links = (
        ElementTree.fromstring(archive.read(f"xl/{name}")) for name in ("workbook.xml", "_rels/workbook.xml.rels")
    )
    targets = {own.get("Id"): own.attrib["Target"] for own in links}
    members = {}
    for entry in (own for own in book.iter() if own.tag.endswith("}sheet")):
        target = targets[next(value for key, value in entry.items() if key.endswith("}id"))]
        members[entry.attrib["name"]] = target[1:] if target.startswith("/") else f"xl/{target}"
    return members


def _sheet_texts(path: Path, only: str | None = None) -> Iterator[tuple[str, bytes]]:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            for name, member in _sheet_members(archive).items():
                if only in (None, name) and member in archive.namelist():
                    yield name, archive.read(member)


def _column_number(letters: bytes) -> int:
    return reduce(lambda number, letter: 26 * number + letter - 64, letters, 0)


def _faulty_cells(path: Path, sheet: str) -> Iterator[tuple[int, int, str]]:
    """The errors, and the formulas without a stored value, which calamine would give as empty cells."""
    for _, content in _sheet_texts(path, sheet):
        for before, after, inside in _FAULTY.findall(content) if re.search(rb't="e"|[<:]f[ >]', content) else ():
            place, value = re.search(rb'r="([A-Z]+)(\d+)"', before + after), re.search(rb"v>([^<]+)<", inside)
            if place and (value[1].startswith(b"#") if value else b't="str"' not in before):
                yield int(place[2]) - 1, _column_number(place[1]) - 1, value[1].decode() if value else NO_STORED_VALUE


def _stray_cell(content: bytes) -> str | None:
    """One that stretches its sheet far beyond the table. calamine would hold all the empty cells between them."""
    # The stated extent is never too small, and spares a look at each cell.
    stated = re.search(rb'dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"', content[:4096])
    if stated and _column_number(stated[1]) * int(stated[2]) <= MAX_EMPTY_CELLS:
        return None
    cells = re.findall(rb'<(?:\w+:)?c [^>]*?r="([A-Z]+)(\d+)"[^>]*(?<!/)>', content)
    if not cells:
        return None
    lowest = max(cells, key=lambda cell: int(cell[1]))
    rightmost = max(cells, key=lambda cell: (len(cell[0]), cell[0]))
    if int(lowest[1]) * _column_number(rightmost[0]) <= MAX_EMPTY_CELLS + 4 * len(cells):
        return None
    return " and ".join(dict.fromkeys(b"".join(cell).decode() for cell in (lowest, rightmost)))


def _filled_rows(sheet: Any, n_first: int) -> dict[int, list[str]]:
    """By their places, the first rows and all later ones that hold something."""
    width = sheet.start[1] + sheet.width
    return {
        place: [""] * (width - len(row)) + list(map(_cell_text, row))
        for place, row in enumerate(sheet.iter_rows())
        if place < n_first or row.count("") < len(row)
    }


def _chosen_sheet(path: Path, options: Options) -> Any:
    with IMPORTING:
        from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        check_memory(COST * size)
        check_packing(size, path.stat().st_size)
    strays = {name: place for name, content in _sheet_texts(path) if (place := _stray_cell(content))}
    with path.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
    sheets = {name: None if name in strays else book.get_sheet_by_name(name) for name in book.sheet_names}
    sheets = {name: sheet for name, sheet in sheets.items() if sheet is None or sheet.height}
    if not sheets:
        raise empty_file()

    def has_header(sheet: Any) -> bool:
        rows = islice(sheet.iter_rows(), SEARCHED_ROWS) if sheet else ()
        return any(known_names(list(map(_cell_text, row)), options) >= 2 for row in rows)

    likely = [name for name, sheet in sheets.items() if has_header(sheet)]
    name = choose_table({name: name for name in sheets}, likely, "sheet", options)
    if name in strays:
        raise DataError(
            f"Sheet {show(name)} reaches as far as cell {strays[name]}, and is nearly all empty.",
            "Delete what strays outside the table, or export the table as CSV.",
        )
    return sheets[name]


def read_excel(path: Path, options: Options, whole: bool) -> Iterator[Table]:
    sheet = _chosen_sheet(path, options)
    n_first = max(200, options.header or 0)
    rows = _filled_rows(sheet, n_first)
    for place, column, text in _faulty_cells(path, sheet.name):
        if column < len(rows[0]) and place <= sheet.end[0]:
            rows.setdefault(place, [""] * len(rows[0]))[column] = text
    first_rows = [rows[place] for place in range(n_first) if place in rows]
    header = find_header(first_rows, options)
    notes = (f"The sheet is {show(sheet.name)}.", *title_notes(header, first_rows))
    places = np.array(sorted(place for place in rows if place > header), int)
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        if top > header and top in rows and left < len(rows[top]):
            for cells in map(rows.__getitem__, places[slice(*places.searchsorted([top, bottom + 1]))]):
                cells[left : right + 1] = [rows[top][left]] * len(cells[left : right + 1])
            notes = (*notes[:2], "A merged cell holds for all its rows and columns.")
    frame = pd.DataFrame([rows[place] for place in places], places + 1, range(len(rows[header])), TEXT)
    frame = frame.set_axis(rows[header], axis=1)
    yield Table(frame, is_text=True, notes=notes)
