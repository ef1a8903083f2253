"""Finds in a workbook's XML what calamine does not tell: errors, stray cells, and merged cells in OpenDocument."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from cfda_jax.data.limits import check_memory, check_packing
from cfda_jax.errors import DataError, identifying, listing
from cfda_jax.io.state_cells import NO_STORED_VALUE

# Reading takes about so many bytes for each of the unpacked workbook, and 32 for each empty cell within a sheet.
MEMORY_PER_BYTE = 5
MAX_EMPTY_CELLS = 1 << 24
_FAULTY = re.compile(rb'<(?:\w+:)?c ([^>]*?)(?:t="e"([^>]*)>|(?<!/)>(?=<(?:\w+:)?f))(.*?)</(?:\w+:)?c>', re.DOTALL)
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_CALC_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
# In xls, the record Date1904 with the value 1, and the start of the record that always follows it.
_XLS_1904 = bytes.fromhex("2200 0200 0100 0e00 0200")
Place = tuple[int, int]


class SheetScan(NamedTuple):
    """What the XML of a sheet shows. A place is a row and a column, from 0."""

    errors: dict[Place, str]
    """The errors, and the formulas without a stored value. calamine gives both as empty cells."""
    stray: str | None = None
    """The cell that stretches the sheet far beyond its table. calamine would hold all the empty cells between."""
    merged: Sequence[tuple[Place, Place]] | None = None
    """The corners of the merged cells, where calamine does not know them."""


def scan_sheets(path: Path) -> dict[str, SheetScan]:
    """Check the size of a zipped workbook, and scan its sheets by name. Those of binary workbooks are left out."""
    if not zipfile.is_zipfile(path):
        return {}
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        if "content.xml" not in members and not any(member.lower().startswith("xl") for member in members):
            cause = f"It is a zip archive of {identifying(listing(members))}, and no workbook."
            raise DataError(cause, "Unpack it, and give the file or the folder.")
        size = sum(member.file_size for member in archive.infolist())
        check_memory(MEMORY_PER_BYTE * size)
        check_packing(size, path.stat().st_size)
        if "content.xml" in members:
            return dict(_scan_ods(archive))
        return dict(_scan_xlsx(archive)) if "xl/workbook.xml" in members else {}


def counts_from_1904(path: Path) -> bool:
    """Tell whether the serial days of an xlsx or xls workbook start in 1904, and not in 1900."""
    if not zipfile.is_zipfile(path):
        return _XLS_1904 in path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    return re.search(rb'date1904="(1|true)"', settings) is not None


def _scan_xlsx(archive: zipfile.ZipFile) -> Iterator[tuple[str, SheetScan]]:
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.attrib["Target"] for link in links}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        target = targets[next(value for key, value in sheet.items() if key.endswith("}id"))]
        member = target[1:] if target.startswith("/") else f"xl/{target}"
        if member in archive.namelist():
            content = archive.read(member)
            yield sheet.attrib["name"], SheetScan(_xlsx_errors(content), _xlsx_stray_cell(content))


def _column_number(letters: bytes) -> int:
    return sum(26**power * (letter - ord("A") + 1) for power, letter in enumerate(reversed(letters)))


def _xlsx_errors(content: bytes) -> dict[Place, str]:
    if not re.search(rb't="e"|[<:]f[ >]', content):
        return {}
    errors = {}
    for before, after, inside in _FAULTY.findall(content):
        address = re.search(rb'r="([A-Z]+)(\d+)"', before + after)
        value = re.search(rb"v>([^<]+)<", inside)
        is_faulty = value[1].startswith(b"#") if value else b't="str"' not in before
        if address and is_faulty:
            place = int(address[2]) - 1, _column_number(address[1]) - 1
            errors[place] = value[1].decode() if value else NO_STORED_VALUE
    return errors


def _xlsx_stray_cell(content: bytes) -> str | None:
    # The extent that a sheet states may be wrong. One that stays within Z99999 needs no closer look.
    if not re.search(rb'r="[A-Z](?:[A-Z]|\d{6})', content):
        return None
    cells = re.findall(rb'c [^>]*?r="([A-Z]+)(\d+)"[^>]*(?<!/)>', content)
    lowest = max(cells, key=lambda cell: int(cell[1]), default=(b"A", b"1"))
    rightmost = max(cells, key=lambda cell: (len(cell[0]), cell[0]), default=lowest)
    if int(lowest[1]) * _column_number(rightmost[0]) <= MAX_EMPTY_CELLS + 4 * len(cells):
        return None
    return "cell " + " and ".join(dict.fromkeys(b"".join(cell).decode() for cell in (lowest, rightmost)))


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _scan_ods(archive: zipfile.ZipFile) -> Iterator[tuple[str, SheetScan]]:
    """Scan an OpenDocument workbook. Its cells have no addresses, and one element may stand for many equal ones."""
    errors: dict[Place, str] = {}
    merged: list[tuple[Place, Place]] = []
    row = height = width = n_cells = 0
    for _, element in ElementTree.iterparse(archive.open("content.xml")):
        if element.tag == f"{_TABLE}table-row":
            next_row, column = row + _count(element, "rows-repeated"), 0
            for cell in element:
                next_column = column + _count(cell, "columns-repeated")
                if len(cell) or any(key.endswith("}value-type") for key in cell.attrib):
                    height, width, n_cells = next_row, max(width, next_column), n_cells + 1
                if cell.get(_CALC_TYPE) == "error":
                    errors[row, column] = "".join(cell.itertext())
                corner = row + _count(cell, "rows-spanned") - 1, column + _count(cell, "columns-spanned") - 1
                if corner != (row, column):
                    merged.append(((row, column), corner))
                column = next_column
            row = next_row
            element.clear()
        elif element.tag == f"{_TABLE}table":
            # In a wide table one element stands for a whole spell.
            is_stretched = height * width > MAX_EMPTY_CELLS + 100 * n_cells
            stray = f"row {height:,} and column {width:,}" if is_stretched else None
            yield element.attrib[f"{_TABLE}name"], SheetScan(errors, stray, merged)
            errors, merged = {}, []
            row = height = width = n_cells = 0
