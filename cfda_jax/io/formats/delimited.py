"""Reads CSV and its relatives as tables of text, indexed by row number. No cell is interpreted here."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import pandas as pd
import pyarrow as pa

from cfda_jax.data.text import ARROW_TEXT
from cfda_jax.errors import DataError, show
from cfda_jax.io.formats.cells import split_rows, split_table, whole_rows
from cfda_jax.io.formats.compressed import check_content, is_large
from cfda_jax.io.formats.decoding import utf8_blocks
from cfda_jax.io.formats.header_row import count_known_names, empty_file, find_header, title_notes
from cfda_jax.io.formats.hypnogram import are_stages
from cfda_jax.io.formats.table import Chooser, Table, all_columns
from cfda_jax.io.options import Options

# Commas come late, since they may be decimal marks.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
N_FIRST_LINES = 200
BLOCKS_IN_PIECE = 64
_LINE = re.compile(rb"[^\r\n]*(\r\n?|\n|$)")


def _separator(start: bytes, options: Options) -> str:
    """Give the separator that the user or the first line names, or else the one that splits the first lines best."""
    if options.sep:
        sep = "\t" if options.sep in ("\\t", "tab") else options.sep
        if len(sep) != 1 or not sep.isascii() or sep in '"\r\n':
            raise DataError(f"sep is {show(sep)}.", "Give one character, such as a comma or a semicolon.")
        return sep
    if declared := re.match(rb'(?i)"?sep=([^"\r\n\x80-\xff])', start):
        return declared[1].decode()
    lines = [line for line in start.decode().splitlines() if line.strip()]
    if are_stages(lines):
        return "\t"
    has_other_than_spaces = any(all(sep in line for line in lines) for sep in SEPARATORS if sep != " ")

    def merit(sep: str) -> tuple[bool, float]:
        """Rank first by whether expected names appear, and then by the share of equally long rows, up to a half."""
        rows = [row for row in split_rows(start, sep) if row != [""]] if sep.encode() in start else []
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        shows_names = any(count_known_names(row, options) >= 2 for row in rows)
        if width <= 1:
            return shows_names and sep != " ", 0
        if sep == " ":
            # Names of several words have spaces, which then reveal some of the expected ones.
            return shows_names and not has_other_than_spaces, 0.01
        return shows_names, min(count / len(rows), 0.5)

    return max(SEPARATORS, key=merit)


def _column_names(rows: list[list[str]], header: int) -> list[str]:
    """Give the header's names, and an empty one for row names, which R's write.table leaves without a cell."""
    names = rows[header]
    # The last of the first rows may be cut short.
    below = [row for row in rows[header + 1 : -1] or rows[header + 1 :] if any(row)]
    are_one_longer = all(len(row) == len(names) + 1 and row[-1] for row in below)
    start_differently = len({row[0] for row in below}) == len(below)
    return ["", *names] if below and are_one_longer and start_differently else names


def _pieces(path: Path, options: Options) -> Iterator[tuple[Table, int]]:
    """Yield the file's rows in pieces, each with the bytes that it takes as text."""
    small_blocks = utf8_blocks(path, options.encoding)
    blocks = iter(lambda: b"".join(islice(small_blocks, BLOCKS_IN_PIECE)), b"")
    first_block = next(blocks, b"")
    n_lines = N_FIRST_LINES + max(0, options.header or 0)
    start = b"".join(line[0] for line in islice(_LINE.finditer(first_block), n_lines))
    if not start.strip():
        raise empty_file()
    sep = _separator(start, options)
    first_rows = split_rows(start, sep)
    header = find_header(first_rows, options)
    names = _column_names(first_rows, header)
    notes = title_notes(header, first_rows)
    if len(names) > 1:
        notes += (f"Cells are separated by {SEPARATORS.get(sep, repr(sep))}.",)

    texts = whole_rows(chain(iter([first_block]), blocks), sep)
    del first_block
    first_row, skip = 1, header + 1
    for text in texts:
        frame = split_table(text, sep, len(names), skip, first_row).to_pandas(types_mapper=ARROW_TEXT)
        frame.columns = pd.Index(names)
        frame.index += first_row + skip
        first_row, skip = first_row + skip + len(frame), 0
        yield Table(frame, is_text=True, sep=sep, notes=notes), len(text)


def read_delimited(path: Path, options: Options, whole: bool, choose: Chooser) -> Iterator[Table]:
    """Yield the file in pieces, or `whole`. A large file that is read whole keeps only the columns with a role."""
    pieces = _pieces(path, options)
    if not whole:
        yield from (table for table, _ in pieces)
        return
    has_many_pieces = is_large(path)
    table, text_bytes = next(pieces)
    # A single column has its role only once it is known to be a hypnogram or sequences.
    choice = choose(table) if has_many_pieces and table.cells.shape[1] > 1 else all_columns(table)
    is_partial = len(choice.places) < table.cells.shape[1]
    table = table._replace(cells=table.cells.iloc[:, choice.places], is_partial=is_partial)
    if has_many_pieces:
        cost = choice.cost(len(table.cells), table.cells.memory_usage(index=False).sum())
        check_content(path, cost / text_bytes)
    later_frames = [piece.cells.iloc[:, choice.places] for piece, _ in pieces if len(piece.cells)]
    if later_frames:
        table = table._replace(cells=pd.concat([table.cells, *later_frames]))
    del later_frames
    pa.default_memory_pool().release_unused()
    yield table
