"""Finds and checks the window of time that all paths of a cohort share."""

from typing import Any

import numpy as np

from cfda_jax.arrays import namespace
from cfda_jax.data.records import Records
from cfda_jax.errors import DataError, identifying, show

Window = tuple[float, float]
"""A start and an end."""


def tolerance(window: tuple[Any, Any]) -> Any:
    """Give how far times in this window may differ by rounding alone, as when they were added up from durations."""
    start, end = window
    xp = namespace(start, end)
    float_spacing = xp.spacing(xp.abs(xp.asarray(window)).max())
    return 1e-12 * (end - start) + 2 * float_spacing


def check_window(window: Any) -> Window:
    """Convert a window to floats. Raise unless it is two finite numbers in order."""
    try:
        start, end = map(float, window)
    except (TypeError, ValueError):
        start = end = np.nan
    if not (np.isfinite([start, end]).all() and start < end):
        raise DataError(f"The window is {show(window)}.", "Give two finite numbers, the start before the end.")
    return start, end


def whole_span(records: Records) -> Window:
    """Give the times of the cohort's earliest and latest record."""
    return float(records.extremes[0, 0]), float(records.extremes[1, 1])


def common_window(records: Records) -> Window:
    """Give the window over which all paths run. Raise if some start later or end earlier."""
    start, end = whole_span(records) if records.censoring is None else records.censoring.window
    window = float(start), float(end)
    if start < end and _runs_over(records, window):
        return window
    starts, ends = records.spans
    starts_late = starts > start + tolerance(window)
    if starts_late.any():
        raise _late_starts(records, window, starts, starts_late)
    ends_early = ends < end - tolerance(window)
    if ends_early.any():
        raise _early_ends(records, window, ends, ends_early)
    raise DataError(f"All paths start and end at {show(window[0])}.", "Add a last record that closes each path.")


def _runs_over(records: Records, window: Window) -> bool:
    """Tell whether all paths start and end with the window, up to rounding."""
    # A cohort remembers its extremes, so that this check reads no path twice.
    starts_and_ends = records.extremes.T if records.censoring is None else np.array(records.censoring.window)
    return bool(np.abs(starts_and_ends - window).max() <= tolerance(window))


def _late_starts(records: Records, window: Window, starts: np.ndarray, starts_late: np.ndarray) -> DataError:
    """Word the error that some paths start after the window does."""
    start, end = map(show, window)
    return DataError(
        f"{starts_late.sum():,} of {len(records):,} paths start after {start} "
        f"({_examples(records, starts_late, starts, 'starts')}).",
        f"If they entered late, use paths.censor({end}). Or choose a common window with paths.cut(end, start), or "
        "use paths.normalize_time().",
        f"If they entered late, use --censor {end}. Or choose a common window with --cut END --cut-start START, or "
        "use --origin start or --normalize-time.",
    )


def _early_ends(records: Records, window: Window, ends: np.ndarray, ends_early: np.ndarray) -> DataError:
    """Word the error that some paths end before the window does. It suggests to censor at the median end."""
    median_end = float(np.quantile(ends, 0.5, method="higher"))
    suggested = show(median_end if median_end > window[0] else window[1])
    end = show(window[1])
    remedy = (
        f"If their follow-up ended, use paths.censor(end), such as paths.censor({suggested}), with absorbing=[...] for "
        f'states such as death. If they stayed in their last state, use paths.cut({end}, prolong="all"). To '
        "compare order and not pace, use paths.normalize_time()."
    )
    flags = (
        f"If their follow-up ended, use --censor END, such as --censor {suggested}, with --absorbing for states such "
        f"as death. If they stayed in their last state, use --cut {end} --prolong all. To compare order and not pace, "
        "use --normalize-time."
    )
    if records.may_be_log:
        remedy += ' If this is a log, whose cases go on after their last row, read it with until="last".'
        flags += " If this is a log, whose cases go on after their last row, read it with --until last."
    examples = _examples(records, ends_early, ends, "ends")
    return DataError(f"{ends_early.sum():,} of {len(records):,} paths end before {end} ({examples}).", remedy, flags)


def _examples(records: Records, mask: np.ndarray, times: np.ndarray, verb: str) -> str:
    """Word the first two of the masked paths, as in "id 3 ends at 5, id 9 ends at 1"."""
    rows = np.flatnonzero(mask)[:2]
    return ", ".join(f"id {identifying(show(records.ids[row]))} {verb} at {show(times[row])}" for row in rows)


def require_window(records: Records, window: Window) -> None:
    """Raise unless all paths run over a model's window."""
    if _runs_over(records, window):
        return
    starts, ends = records.spans
    differs = (np.abs(starts - window[0]) > tolerance(window)) | (np.abs(ends - window[1]) > tolerance(window))
    row = int(differs.argmax())
    start, end = map(show, window)
    raise DataError(
        f"{differs.sum():,} of {len(records):,} paths do not run over the model's window, {start} to {end} "
        f"(id {identifying(show(records.ids[row]))} runs from {show(starts[row])} to {show(ends[row])}).",
        f"If they are unfinished, use paths.censor({end}, start={start}). Otherwise prepare them as those of the "
        f"fit were, for example with paths.cut({end}, start={start}).",
        f"If they are unfinished, use --censor {end} --censor-start {start}. Otherwise prepare them as those of "
        f"the fit were, for example with --cut {end} --cut-start {start}.",
    )


def require_inside(times: np.ndarray, window: Window) -> None:
    """Raise unless all times lie in a model's window."""
    start, end = window
    is_outside = (times < start - tolerance(window)) | (times > end + tolerance(window))
    if is_outside.any():
        raise DataError(
            f"Time {show(times[is_outside][0])} is outside the model's window.",
            f"Give times from {show(start)} to {show(end)}.",
        )
