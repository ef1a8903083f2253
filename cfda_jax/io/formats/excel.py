"""Excel and OpenDocument workbooks."""

import datetime
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from cfda_jax.io.formats.delimited import frame_of_rows
from cfda_jax.io.formats.header_row import SEARCHED_ROWS, empty_file, find_header, known_names, note_title
from cfda_jax.io.formats.sheets import choose_table
from cfda_jax.io.limits import check_unpacked
from cfda_jax.io.options import Options


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e16 else repr(cell)
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds():f}s"
    return str(cell)


def read_excel(path: Path, options: Options, whole: bool) -> Iterator[pd.DataFrame]:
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

    rows = rows_of(choose_table(sheets, [name for name in sheets if has_header(sheets[name])], "sheet", options))
    header = find_header(rows[: max(200, options.header or 0)], options)
    note_title(header, rows, options)
    frame = frame_of_rows(iter(rows[header + 1 :]), len(rows[header]), header + 2).set_axis(rows[header], axis=1)
    frame.index += header + 2
    frame.attrs = {"text": True}
    yield frame
