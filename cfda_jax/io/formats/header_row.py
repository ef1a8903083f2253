"""Finds the row that names the columns, below any title."""

from collections.abc import Sequence

from cfda_jax.errors import DataError, check_count
from cfda_jax.io.layouts import HEADER_NAMES, STAGE_HEADER
from cfda_jax.io.options import Options, normalised

SEARCHED_ROWS = 50
Rows = Sequence[Sequence[str]]


def empty_file() -> DataError:
    """Word the refusal of a file without cells."""
    return DataError("It is empty.", "Check the export that made it.")


def count_known_names(row: Sequence[str], options: Options) -> int:
    """Count the cells that are usual names of columns, or names that the user gave."""
    return len(set(map(normalised, set(row))) & {*HEADER_NAMES, *options.named_columns})


def find_header(rows: Rows, options: Options) -> int:
    """Find the first row with the most expected names, or else the first that is as full as those below it."""
    n_filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    width = max(n_filled)
    # A single column may have no header. Its first cell then stands in for one, until it is read as a hypnogram.
    if options.header is not None and (options.header, width) != (0, 1):
        check_count("header (the row of the column names)", options.header, most=len(rows))
        return options.header - 1
    if not width:
        raise empty_file()
    if width == 1:
        named = (place for place, row in enumerate(rows[:SEARCHED_ROWS]) if STAGE_HEADER.match("".join(row)))
        return next(named, n_filled.index(1))

    # A title is too short to be the header, whatever words it has.
    searched = zip(rows[:SEARCHED_ROWS], n_filled, strict=False)
    n_known = [count_known_names(row, options) if count > 1 else 0 for row, count in searched]
    if max(n_known) >= 2:
        return n_known.index(max(n_known))
    longest = max(map(len, rows))
    lacks_first_name = [len(row) > 1 and (not row[0].strip() or 2 < len(row) < longest) for row in rows]
    first_full = next(place for place, count in enumerate(n_filled) if count + lacks_first_name[place] >= width)
    # A header may lack a name or two, but a title does not reach as far to the right as the data.
    for place, count in enumerate(n_known[:first_full]):
        if count and any(rows[place][width - 1 :]):
            return place
    return first_full


def title_notes(header: int, rows: Rows) -> tuple[str, ...]:
    """Note that the text above the header is ignored, if there is any."""
    if any(cell.strip() for row in rows[:header] for cell in row):
        return (f"The column names are in row {header + 1}; the text above them is ignored.",)
    return ()
