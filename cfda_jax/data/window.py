"""The time window that all paths of a cohort share."""

from typing import Any

import numpy as np

from cfda_jax.arrays import namespace
from cfda_jax.data.records import Records
from cfda_jax.errors import DataError, identifying, show

Window = tuple[float, float]


def tolerance(window: tuple[Any, Any]) -> Any:
    """How far times may differ by rounding alone, as when they were added up from durations."""
    xp = namespace(*window)
    return 1e-12 * (window[1] - window[0]) + 2 * xp.spacing(xp.abs(xp.asarray(window)).max())


def _examples(records: Records, mask: np.ndarray, times: np.ndarray, verb: str) -> str:
    rows = np.flatnonzero(mask)[:2]
    return ", ".join(f"id {identifying(show(records.ids[row]))} {verb} at {show(times[row])}" for row in rows)


def _runs_over(records: Records, window: Window) -> bool:
    """A cohort remembers its extremes, so that this check reads no path twice."""
    extremes = np.array(records.censoring.window)[:, None] if records.censoring else records.extremes
    return bool(np.abs(extremes.T - window).max() <= tolerance(window))


def common_window(records: Records) -> Window:
    window = records.censoring.window if records.censoring else (records.extremes[0, 0], records.extremes[1, 1])
    window = float(window[0]), float(window[1])
    if window[0] < window[1] and _runs_over(records, window):
        return window
    starts, ends = records.spans
    start, end = map(show, window)
    early, late = ends < window[1] - tolerance(window), starts > window[0] + tolerance(window)
    if late.any():
        raise DataError(
            f"{late.sum():,} of {len(records):,} paths start after {start} "
            f"({_examples(records, late, starts, 'starts')}).",
            f"If they entered late, use paths.censor({end}). Or choose a common window with paths.cut(end, start), or "
            "use paths.normalize_time().",
            f"If they entered late, use --censor {end}. Or choose a common window with --cut END --cut-start START, or "
            "use --origin start or --normalize-time.",
        )
    if early.any():
        middle = float(np.quantile(ends, 0.5, method="higher"))
        cut = show(middle if middle > window[0] else window[1])
        log = " If this is a log, whose cases go on after their last row, read it with {}." * records.may_be_log
        raise DataError(
            f"{early.sum():,} of {len(records):,} paths end before {end} ({_examples(records, early, ends, 'ends')}).",
            f"If their follow-up ended, use paths.censor(end), such as paths.censor({cut}), with absorbing=[...] for "
            f'states such as death. If they stayed in their last state, use paths.cut({end}, prolong="all"). To '
            "compare order and not pace, use paths.normalize_time()." + log.format('until="last"'),
            f"If their follow-up ended, use --censor END, such as --censor {cut}, with --absorbing for states such as "
            f"death. If they stayed in their last state, use --cut {end} --prolong all. To compare order and not pace, "
            "use --normalize-time." + log.format("--until last"),
        )
    raise DataError(f"All paths start and end at {start}.", "Add a last record that closes each path.")


def require_window(records: Records, window: Window) -> None:
    if _runs_over(records, window):
        return
    starts, ends = records.spans
    other = (np.abs(starts - window[0]) > tolerance(window)) | (np.abs(ends - window[1]) > tolerance(window))
    row = int(other.argmax())
    start, end = map(show, window)
    raise DataError(
        f"{other.sum():,} of {len(records):,} paths do not run over the model's window, {start} to {end} "
        f"(id {identifying(show(records.ids[row]))} runs from {show(starts[row])} to {show(ends[row])}).",
        f"If they are unfinished, use paths.censor({end}, start={start}). Otherwise prepare them as those of the "
        f"fit were, for example with paths.cut({end}, start={start}).",
        f"If they are unfinished, use --censor {end} --censor-start {start}. Otherwise prepare them as those of "
        f"the fit were, for example with --cut {end} --cut-start {start}.",
    )


def require_inside(times: np.ndarray, window: Window) -> None:
    outside = (times < window[0] - tolerance(window)) | (times > window[1] + tolerance(window))
    if outside.any():
        raise DataError(
            f"Time {show(times[outside][0])} is outside the model's window.",
            f"Give times from {show(window[0])} to {show(window[1])}.",
        )


def check_window(window: Any) -> tuple[float, float]:
    try:
        low, high = map(float, window)
    except (TypeError, ValueError):
        low = high = np.nan
    if not (np.isfinite([low, high]).all() and low < high):
        raise DataError(f"The window is {show(window)}.", "Give two finite numbers, the start before the end.")
    return low, high
