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
from cfda_jax.data.layouts.time_codes import PADDED_CLOCK, refuse_codes
from cfda_jax.errors import DataError, Reading, ambiguous, listing, show

_MAX_RIVALS = 4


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
    is_file: bool = False,
) -> TimeColumns:
    """Give the time columns and their times, as the user gave them or else as their names say.

    Unless `columns` are given, they are sought among the names of the `header` that are not `used` for other roles.
    Only a file can be given a `time_format`, so other tables are refused in other words.
    """
    are_named = columns is not None
    candidates = list(columns) if are_named else [name for name in header if name not in used]
    if times is None:
        chosen = _with_times_from_names(candidates, are_named, time_format, unit)
        if time_format is None and not chosen.unit:
            place = f"the column names {listing(chosen.names, 3)}"
            refuse_codes(place, np.array(chosen.times), _are_padded(chosen), is_file)
    else:
        chosen = _with_given_times(candidates, are_named, times)
        if not are_named:
            _refuse_rivals(candidates, chosen.names)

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
    if not are_named:
        _refuse_rivals(candidates, chosen.names)
        _refuse_skipped(candidates, chosen)
    if len(chosen.names) < 2 or (are_named and len(chosen.names) < len(candidates)):
        raise DataError(
            f"No times can be read from the column names {listing(candidates, 8)}.",
            "Name the columns with columns= and give their times=.",
            "Name the columns with --columns and give their --times.",
        )
    return chosen


def _are_padded(chosen: HeaderTimes) -> bool:
    """Tell whether some names have a leading zero as clock times do, as in 0430, and the numbers are no mere count."""
    has_leading_zero = any(re.search(rf"(?<!\d){PADDED_CLOCK}(?!\d)", header_text(name)) for name in chosen.names)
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


def _rivals(candidates: Sequence[Label], chosen: Sequence[Label]) -> list[list[Label]]:
    """Give the other families of numbered columns that have at least half as many as the chosen."""
    families = numbered_families([name for name in candidates if name not in chosen])
    return [family.names for family in families if 2 * len(family.names) >= len(chosen)][:_MAX_RIVALS]


def _refuse_rivals(candidates: Sequence[Label], chosen: list[Label]) -> None:
    """Raise if several families of columns could be the times."""
    families = [*filter(None, [chosen]), *_rivals(candidates, chosen)]
    spans = [f"{show(names[0])} to {show(names[-1])}" for names in families]
    if len(families) > 1:
        readings = [
            Reading(f"the path is {span}", {"columns": names}) for span, names in zip(spans, families, strict=True)
        ]
        raise ambiguous(f"Columns {' and '.join(spans)} could each be the times.", *readings)


def _refuse_skipped(candidates: list[Label], chosen: HeaderTimes) -> None:
    """Raise if a column whose name gives no time stands where a time is lacking, or is named as a foreign month."""
    places = np.array([candidates.index(name) for name in chosen.names])
    times = np.array(chosen.times[: len(places)])
    if len(places) < 2 or (np.diff(places) < 0).any():
        return
    steps = np.diff(times)
    are_months = as_named_months(chosen.names) is not None
    skipped = []
    for place, name in enumerate(candidates):
        if name in chosen.names or not header_text(name):
            continue
        is_between = places[0] < place < places[-1]
        is_in_hole = is_between and abs(steps[places.searchsorted(place) - 1]) > max(abs(steps).min(), len(steps) == 1)
        if is_in_hole or (are_months and is_foreign_month(name)):
            skipped.append(name)
    if not skipped:
        return

    names = [name for name in candidates if name in chosen.names or name in skipped]
    all_places = np.array([candidates.index(name) for name in names])
    beyond = all_places - all_places.clip(places[0], places[-1])
    all_times = np.interp(all_places, places, times) + beyond * np.median(steps / np.diff(places))
    if are_months:
        all_times -= min(all_times.min(), 0)
    raise ambiguous(
        f"Columns {show(chosen.names[0])} to {show(chosen.names[-1])} are times, and the names {listing(skipped)} "
        "among them give none.",
        Reading("these are times too", {"columns": names, "times": all_times.tolist()}),
        Reading("these are no times", {"columns": chosen.names}),
    )
