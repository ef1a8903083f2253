"""CSV and its relatives as tables of text, indexed by row number. No cell is interpreted here."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from cfda_jax.data.text import ARROW_TEXT, TEXT
from cfda_jax.errors import DataError, identifying, show, warn
from cfda_jax.io.formats.compressed import blocks_of, check_content, is_large
from cfda_jax.io.formats.header_row import find_header, known_names, title_notes
from cfda_jax.io.formats.table import Chooser, Table, all_columns
from cfda_jax.io.options import Options

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
MAX_LINE = 1 << 24
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_NAME_ENCODING = "Name its encoding with encoding=.", "Name its encoding with --encoding."


def _marked_encoding(start: bytes) -> str | None:
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    if marked is None and max(even, odd) > len(start[:400]) / 4 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return marked


def utf8_blocks(path: Path, options: Options) -> Iterator[bytes]:
    blocks = blocks_of(path)
    first = next(blocks, b"")
    encoding = options.encoding or _marked_encoding(first)
    try:
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
    except LookupError:
        raise DataError(f"There is no encoding {show(encoding)}.", "Try utf-8, utf-16, cp1252 or cp1250.") from None

    def row_at(passed: int, start: bytes) -> int:
        return sum(own.count(b"\n") for own in chain(islice(blocks_of(path), passed), [start])) + 1

    plain = encoding is None
    for passed, block in enumerate(chain([first], blocks, [b""])):
        try:
            if not (plain and block.isascii()):
                try:
                    text = decoder.decode(block, final=not block)
                except UnicodeDecodeError as error:
                    # Text that has been UTF-8 so far is damaged, and not in a code page.
                    if not plain or not block.decode(errors="ignore").isascii():
                        raise
                    decoder, encoding = codecs.getincrementaldecoder("cp1252")(), "cp1252"
                    text = decoder.decode(block)
                    near = text[max(0, error.start - 10) : error.start + 10].strip()
                    name, sample = identifying(path.name), identifying(repr(near))
                    warn(f"{name} is read as Windows-1252 ({sample}). If that looks wrong, name its encoding.")
                plain, block = False, text.encode()
        except UnicodeError as error:
            row = row_at(passed, block[: getattr(error, "start", 0)])
            raise DataError(f"Row {row:,} is not {encoding or 'UTF-8'} text.", *_NAME_ENCODING) from None
        if (zero := block.find(b"\0")) >= 0:
            raise DataError(
                f"It is neither text (row {row_at(passed, block[:zero]):,} has a zero byte) nor a known kind of table.",
                "Export it as CSV, xlsx or Parquet.",
            )
        yield block


def _ends_in_quotes(text: bytes) -> bool:
    """A quote opens a cell only at its start. Elsewhere it is a plain sign, as for inches."""
    letters = np.frombuffer(text, np.uint8)
    quotes = np.flatnonzero(letters == ord('"')) if b'"' in text else np.empty(0, int)
    if np.isin(letters[quotes[::2] - 1], list(b'",;\t|\r\n')).all():
        return len(quotes) % 2 == 1
    closings = re.findall(rb'(?:^|[,;\t|\r\n]) *"(?:[^"]++|"")*+("?)', text)
    return closings[-1:] == [b""]


def _whole_rows(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """The same text, cut only at line ends outside quotes."""
    rest = b""
    for block in blocks:
        rest += block
        last = rest.rfind(b"\n")
        cut = max(last, rest.rfind(b"\r", last + 1, -1)) + 1
        if cut and not _ends_in_quotes(rows := rest[:cut]):
            yield rows
            rest = rest[cut:]
        elif len(rest) > 8 * MAX_LINE:
            raise DataError("A row does not end within 128 MiB.", "Look for a quote that is never closed.")
    yield rest


def _lines(text: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(pa.BufferReader(text), "utf-8", newline="")


def _rows(lines: Iterator[str], sep: str, strict: bool = False) -> Iterator[list[str]]:
    trimmed = (line.rstrip(" \r\n") + "\n" for line in lines) if sep == " " else lines
    return csv.reader(trimmed, delimiter=sep, skipinitialspace=True, strict=strict)


def _separator(lines: list[str], options: Options) -> str:
    """The one that reveals the expected names, or else splits the rows evenly. Commas, as decimal marks, come late."""
    has_other = any(all(sep in line for line in lines if line.strip()) for sep in SEPARATORS if sep != " ")

    def merit(sep: str) -> tuple[bool, bool, float]:
        rows = [row for row in _rows(iter(lines), sep) if row]
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        named = any(known_names(row, options) >= 2 for row in rows)
        even = count / len(rows) if width > 1 and sep != " " else 0.01 * (width > 1)
        # Names of several words have spaces, which then reveal some of the expected ones.
        return named and (sep != " " or (width > 1 and not has_other)), even >= 0.5, even if even < 0.5 else 0

    return max(SEPARATORS, key=merit)


def _frame_of_rows(rows: Iterator[list[str]], width: int, first_row: int) -> pd.DataFrame:
    """Short rows are filled up. A long one may mean that its cells have shifted."""
    kept = []
    for number, row in enumerate(rows, first_row):
        if any(cell.strip() for cell in row[width:]):
            raise DataError(
                f"Row {number:,} has {len(row)} cells for {width} columns: {show(' | '.join(row))}.",
                "Quote the cells that hold the separator, or give sep= or header=.",
                "Quote the cells that hold the separator, or give --sep or --header.",
            )
        kept.append(row[:width] + [""] * (width - len(row)))
    return pd.DataFrame(kept, columns=range(width), dtype=TEXT)


def _parse(text: bytes, skip: int, sep: str, width: int, first_row: int) -> pd.DataFrame:
    # Arrow is fast, but takes neither ragged rows, nor runs of spaces, nor a space before a quote, and lets an open
    # quote swallow the rest of the file.
    quotes = text[skip:].count(b'"') if text.find(b'"', skip) >= 0 else 0
    if sep != " " and not (quotes and (text.find(f'{sep} "'.encode(), skip) >= 0 or _ends_in_quotes(text[skip:]))):
        names = [str(place) for place in range(width)]
        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(pa.py_buffer(text)[skip:]),
                pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 22),
                pyarrow.csv.ParseOptions(
                    delimiter=sep,
                    quote_char=quotes > 0 and '"',
                    ignore_empty_lines=False,
                    newlines_in_values=quotes > 0,
                ),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
            ).to_pandas(types_mapper=ARROW_TEXT)
        except pa.ArrowInvalid:
            pass
    read = 0

    def counted() -> Iterator[list[str]]:
        nonlocal read
        for row in _rows(_lines(text[skip:]), sep, strict=quotes > 0 and _ends_in_quotes(text[skip:])):
            read += 1
            yield row

    try:
        return _frame_of_rows(counted(), width, first_row)
    except csv.Error as error:
        raise DataError(f"Row {first_row + read:,} cannot be read ({error}).", "Look for a stray quote.") from None


def _pieces(path: Path, options: Options) -> Iterator[tuple[Table, int]]:
    """The file's rows, with the bytes that each piece of them takes there."""
    pieces = _whole_rows(utf8_blocks(path, options))
    if (text := next(pieces))[:3] == codecs.BOM_UTF8:
        text = text[3:]
    lines = list(islice(_lines(text), max(200, (options.header or 0) + 50)))
    declared = lines[0].strip('"\r\n')[4:] if lines and lines[0].lstrip('"').lower().startswith("sep=") else None
    sep = {"\\t": "\t", "tab": "\t"}.get(options.sep or "", options.sep) or (declared or "")[:1]
    try:
        sep = sep or _separator(lines, options)
        if len(sep) != 1 or not sep.isascii() or sep in '"\r\n':
            raise DataError(f"sep is {show(sep)}.", "Give one character, such as a comma or a semicolon.")
        reader = _rows(iter(lines), sep)
        ended = [(row, reader.line_num) for row in reader]  # type: ignore[attr-defined]
    except csv.Error as error:
        raise DataError(f"Its first rows cannot be read ({error}).", "Look for a stray quote.") from None
    rows = [row for row, _ in ended]
    header = find_header(rows, options)
    notes = (*title_notes(header, rows), f"Cells are separated by {SEPARATORS.get(sep, repr(sep))}.")
    names, below = rows[header], [row for row in rows[header + 1 : -1] or rows[header + 1 :] if any(row)]
    # R's write.table leaves the row names without a header cell.
    if (
        below
        and all(len(row) == len(names) + 1 and row[-1] for row in below)
        and len({row[0] for row in below}) == len(below)
    ):
        names = ["", *names]
    first_row, skip = header + 2, sum(len(line.encode()) for line in lines[: ended[header][1]])
    for piece in chain([text], pieces):
        frame, skip = _parse(piece, skip, sep, len(names), first_row).set_axis(names, axis=1), 0
        frame.index = pd.RangeIndex(first_row, first_row + len(frame))
        first_row += len(frame)
        yield Table(frame, is_text=True, sep=sep, notes=notes), len(piece)


def read_delimited(path: Path, options: Options, whole: bool, choose: Chooser) -> Iterator[Table]:
    """A file that is read `whole` keeps of each piece only the columns that have a role."""
    if not whole:
        yield from (frame for frame, _ in _pieces(path, options))
        return
    pieces = _pieces(path, options)
    has_many_pieces = is_large(path)
    first, size = next(pieces)
    choice = choose(first) if has_many_pieces else all_columns(first)
    places = choice.places
    sep, notes, is_partial = first.sep, first.notes, len(places) < first.cells.shape[1]
    frames = [first.cells.iloc[:, places]]
    del first
    if has_many_pieces:
        check_content(path, choice.cost(len(frames[0]), frames[0].memory_usage(index=False).sum()) / size)
    frames += (table.cells.iloc[:, places] for table, _ in pieces if len(table.cells))
    frame = pd.concat(frames) if len(frames) > 1 else frames[0]
    del frames
    pa.default_memory_pool().release_unused()
    yield Table(frame, is_text=True, sep=sep, is_partial=is_partial, notes=notes)
