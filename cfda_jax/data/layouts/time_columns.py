"""Chooses the columns of a wide table that hold the paths, and gives their times."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cfda_jax.data.aliases import Label
from cfda_jax.data.layouts.header_times import (
    HeaderTimes,
    as_named_months,
    formatted_header_times,
    header_text,
    header_times,
    is_foreign_month,
    numbered_families,
)
from cfda_jax.data.layouts.time_codes import warn_of_codes
from cfda_jax.errors import DataError, listing, show, warn


class TimeColumns(NamedTuple):
    """The columns that hold the paths, in order of time."""

    names: list[Label]
    times: np.ndarray
    """A time for each column. Bands have one more, at which the last of them ends."""
    notes: tuple[str, ...]
    """How the columns were understood."""


def time_columns(
    header: Sequence[Label],
    used: Sequence[Label],
    columns: Any,
    times: Any,
    time_format: str | None = None,
    unit: str | None = None,
) -> TimeColumns:
    """Give the time columns and their times, as the user gave them or else as their names say.

    Unless `columns` are given, they are sought among the names of the `header` that are not `used` for other roles.
    """
    are_named = columns is not None
    candidates = list(columns) if are_named else [name for name in header if name not in used]
    if times is None:
        chosen = _with_times_from_names(candidates, are_named, time_format, unit)
    else:
        chosen = _with_given_times(candidates, are_named, times)
    if not are_named:
        _warn_of_ignored_columns(candidates, chosen.names)

    order = np.argsort(chosen.times)
    names = [chosen.names[place] for place in order[: len(chosen.names)]]
    grid = np.array(chosen.times)[order]
    if len(grid) < 2 or not np.isfinite(grid).all() or (np.diff(grid) == 0).any():
        raise DataError(
            f"Columns {listing(names)} have the times {listing(grid)}, not two or more distinct finite numbers.",
            "Give times=.",
            "Give --times.",
        )

    in_unit = f", in {chosen.unit}" if chosen.unit else ""
    notes = [f"Columns {names[0]} to {names[-1]} are the times {show(grid[0])} to {show(grid[-1])}{in_unit}."]
    ignored = [name for name in candidates if name not in names]
    if ignored:
        notes.append(f"Columns that are no time, and are ignored: {listing(ignored, 10)}.")
    return TimeColumns(names, grid, tuple(notes))


def _with_times_from_names(
    candidates: list[Label], are_named: bool, time_format: str | None, unit: str | None
) -> HeaderTimes:
    """Read the times from the names. Raise unless at least two have one, or all if the user named them."""
    if time_format is not None and "%" in time_format:
        chosen = formatted_header_times(candidates, time_format, unit)
    else:
        chosen = header_times(candidates)
    if time_format is None and not chosen.unit:
        warn_of_codes(f"the column names {listing(chosen.names, 3)}", np.array(chosen.times), _are_padded(chosen))
    if len(chosen.names) < 2 or (are_named and len(chosen.names) < len(candidates)):
        raise DataError(
            f"No times can be read from the column names {listing(candidates, 8)}{_rivals(candidates, chosen=[])}.",
            "Name the columns with columns= and give their times=.",
            "Name the columns with --columns and give their --times.",
        )
    return chosen


def _are_padded(chosen: HeaderTimes) -> bool:
    """Tell whether some names have a leading zero as clock times do, as in 0430, and the numbers are no mere count."""
    has_leading_zero = any(re.search(r"(?<!\d)0\d[1-5]\d(?!\d)", header_text(name)) for name in chosen.names)
    return has_leading_zero and min(np.diff(np.sort(chosen.times)), default=0) > 1


def _with_given_times(candidates: list[Label], are_named: bool, times: Any) -> HeaderTimes:
    """Pair the user's times with all candidates or, if these are too many, with those whose names look like times."""
    names = header_times(candidates).names
    try:
        numbers = list(np.asarray(times, float).ravel())
    except (TypeError, ValueError):
        raise DataError("times are not all numbers.", "Give one number per column.") from None
    if are_named or len(candidates) == len(numbers) or not names:
        names = candidates
    if len(names) != len(numbers):
        raise DataError(
            f"There are {len(numbers)} times for {len(names)} columns ({listing(names)}).",
            "Give one time per column, and name the columns with columns=.",
            "Give one time per column, and name the columns with --columns.",
        )
    return HeaderTimes(names, numbers)


def _rivals(candidates: Sequence[Label], chosen: Sequence[Label]) -> str:
    """Word a clause on the other numbered columns, if they are at least half as many as the chosen. It may be empty."""
    families = numbered_families([name for name in candidates if name not in chosen])
    rivals = [family.names for family in families if 2 * len(family.names) >= len(chosen)]
    spans = [f"{show(names[0])} to {show(names[-1])}" for names in rivals[:4]]
    return f"; {' and '.join(spans)} could be the times" if spans else ""


def _warn_of_ignored_columns(candidates: list[Label], chosen: Sequence[Label]) -> None:
    """Warn if other columns could be the times as well, or seem to belong among the chosen ones."""
    if len(chosen) < 2:
        return
    opening = f"Columns {show(chosen[0])} to {show(chosen[-1])} are read as the path"
    rivals = _rivals(candidates, chosen)
    if rivals:
        warn(f"{opening}{rivals} too. Choose with columns= (--columns).")
        return

    places = [candidates.index(name) for name in chosen]
    first_place, last_place = min(places), max(places)
    are_months = as_named_months(chosen) is not None
    ignored = []
    for place, name in enumerate(candidates):
        if name in chosen or not header_text(name):
            continue
        if first_place < place < last_place or (are_months and is_foreign_month(name)):
            ignored.append(name)
    if ignored:
        warn(
            f"{opening}, and {listing(ignored)} among them are ignored. Say which are times with columns= and times= "
            "(--columns, --times)."
        )
