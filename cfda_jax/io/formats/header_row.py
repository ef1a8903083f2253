"""Finds the row that names the columns, below any title."""

from collections.abc import Sequence

from cfda_jax.errors import DataError, check_count
from cfda_jax.io.layouts import HEADER_NAMES
from cfda_jax.io.options import Options, normalised

SEARCHED_ROWS = 50


def empty_file() -> DataError:
    return DataError("It is empty.", "Check the export that made it.")


def known_names(row: Sequence[str], options: Options) -> int:
    return len({normalised(cell) for cell in row} & {*HEADER_NAMES, *options.named_columns})


def find_header(rows: Sequence[Sequence[str]], options: Options) -> int:
    """The first row with the most expected names, or else the first that is as full as those below it."""
    if options.header is not None:
        check_count("header (the row of the column names)", options.header, most=len(rows))
        return options.header - 1
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        raise empty_file()
    # A title is too short to be the header, whatever words it has.
    known = [known_names(row, options) * (count > 1) for row, count in zip(rows[:SEARCHED_ROWS], filled, strict=False)]
    if max(known) >= 2:
        return known.index(max(known))
    unnamed_first = [len(row) > 1 and (not row[0].strip() or 2 < len(row) < max(map(len, rows))) for row in rows]
    full = next(place for place, count in enumerate(filled) if count + unnamed_first[place] >= max(filled))
    # A header may lack a name or two, but a title does not reach as far to the right as the data.
    reaching = (place for place, count in enumerate(known[:full]) if count and "".join(rows[place][max(filled) - 1 :]))
    return next(reaching, full)


def title_notes(header: int, rows: Sequence[Sequence[str]]) -> tuple[str, ...]:
    if any(cell.strip() for row in rows[:header] for cell in row):
        return (f"The column names are in row {header + 1}; the text above them is ignored.",)
    return ()
