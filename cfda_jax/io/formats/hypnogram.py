"""Numbers the epochs of a file that has one stage on each line, with or without a header."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain

import pandas as pd

from cfda_jax.data.text import TEXT
from cfda_jax.errors import Reading, ambiguous, show
from cfda_jax.io.formats.table import Table
from cfda_jax.io.layouts import ANY_STATE, SLEEP_STAGE, STAGE_HEADER
from cfda_jax.io.options import Options, normalised

N_INSPECTED_CELLS = 2000


def _is_stage(cell: str) -> bool:
    return re.fullmatch(SLEEP_STAGE, normalised(cell)) is not None


def are_stages(lines: Sequence[str]) -> bool:
    """Tell whether most lines are the usual names or codes of sleep stages."""
    return sum(map(_is_stage, lines)) > len(lines) / 2


def _first_line(column: pd.Series, options: Options) -> str | None:
    """Say whether the line that was taken for the name is a "header" or a "stage". Give None for no hypnogram."""
    name = str(column.name)
    cells = [cell for cell in column.iloc[:N_INSPECTED_CELLS] if cell.strip()]
    has_sequences = any(re.search(r"[->/,→]", cell) and not _is_stage(cell) for cell in cells)
    if options.layout not in ("auto", "events") or (has_sequences and not are_stages(cells)):
        return None
    if options.header is not None:
        return "header" if options.header else "stage"
    if STAGE_HEADER.match(name) or ANY_STATE.match(name) or normalised(name) in options.named_columns:
        return "header"
    if are_stages(cells) and (_is_stage(name) or name in cells):
        return "stage"
    if len(set(cells)) == len(cells):
        return None
    readings = [Reading("each line is an epoch of one recording", {"header": 0})]
    if name not in cells:
        meaning = f"{show(name)} is a header, and each line below it an epoch of one recording"
        readings.append(Reading(meaning, {"header": int(column.index[0]) - 1}))
    raise ambiguous(f"It has one column, which starts with {show(name)}, and no times.", *readings)


def with_epochs(tables: Iterator[Table], options: Options) -> Iterator[Table]:
    """Pass on the pieces of a file. Those of a hypnogram get the columns Epoch, from 0, and Stage."""
    first = next(tables)
    is_one_column = first.is_text and first.cells.shape[1] == 1 and len(first.cells) > 0
    first_line = _first_line(first.cells.iloc[:, 0], options) if is_one_column else None
    if first_line is None:
        # The first piece is large, and must not be held while the others are read.
        tables = chain(iter([first]), tables)
        del first
        yield from tables
        return

    name = first.cells.columns[0]
    if first_line == "stage":
        lost_row = pd.DataFrame({name: name}, [first.cells.index[0] - 1], dtype=TEXT)
        first = first._replace(cells=pd.concat([lost_row, first.cells]))
    first_row = first.cells.index[0]
    stage_name = name if normalised(name) in options.named_columns else "Stage"
    for table in chain([first], tables):
        stages = table.cells[name]
        stages = stages[stages.str.strip() != ""]
        cells = pd.DataFrame({"Epoch": stages.index - first_row, stage_name: stages}, stages.index).astype(TEXT)
        yield table._replace(cells=cells, notes=(*table.notes, "Each line is one epoch, counted from 0."))
