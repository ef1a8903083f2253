"""Finds what a system does by itself in a log: batches that it closes at once, and timers that end a wait."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.dates import local_dates
from cfda_jax.data.records import Records
from cfda_jax.data.time_text import seconds_in
from cfda_jax.describe.cases import done_states, seen_until
from cfda_jax.describe.entries import entries_of

# Fewer cases than these show neither a batch nor a timer.
MIN_CASES = 30
BATCH_WINDOW = np.timedelta64(2, "h")
# A batch has this share of all cases, and is so many times the upper quartile of the nearest days' busiest windows.
MIN_BATCH_SHARE = 0.01
TIMES_AS_USUAL = 5
N_NEAREST_DAYS = 28
MIN_OTHER_DAYS = 5

# At least the second share of a timer's waits differ from its length by less than the first share of that length.
TIMER_TOLERANCE = 0.02
MIN_TIMER_SHARE = 0.5
# Where the clock's steps are wider than that, rounding makes waits equal. A timer then needs this share and length.
MIN_ROUNDED_SHARE = 0.9
MIN_STEPS = 3
MIN_TIMER_SECONDS = 60


class Batch(NamedTuple):
    """Cases that entered a final state within one `BATCH_WINDOW`."""

    state: Label
    start: pd.Timestamp
    n_cases: float
    usual: float
    """The median of the same count, for the busiest window of each of the nearest days on which any entered."""
    has_time_of_day: bool


class Timer(NamedTuple):
    """A wait that mostly has one length."""

    before: Label
    after: Label
    length: float
    share: float


def batches(records: Records, done: Any) -> list[Batch]:
    """Find the batches of a dated log, the largest first. A final state counts even if it only follows a `done` one."""
    entries = entries_of(records)
    dates = local_dates(records, entries.owners, entries.times)
    weights = records.weights[entries.owners]
    min_size = max(MIN_CASES, MIN_BATCH_SHARE * records.n_counted)
    final_states = {*done_states(records, done), *done_states(records)}

    all_batches: list[Batch] = []
    for code, state in enumerate(records.states):
        rows = np.flatnonzero((entries.codes == code) & (weights > 0))
        if state in final_states and len(rows) >= min_size:
            rows = rows[np.argsort(dates[rows])]
            all_batches += _batches_in(state, dates[rows], weights[rows], min_size)
    return sorted(all_batches, key=lambda batch: -batch.n_cases)


def _batches_in(state: Label, dates: np.ndarray, weights: np.ndarray, min_size: float) -> Iterator[Batch]:
    """Compare each day's busiest window with those of the days around it. The dates are sorted."""
    stops = np.searchsorted(dates, dates + BATCH_WINDOW, side="right")
    sizes = stops - np.arange(len(dates))
    weight_before = np.append(0, np.cumsum(weights))
    window_weights = weight_before[stops] - weight_before[:-1]
    days = dates.astype("M8[D]")
    busiest = pd.Series(sizes).groupby(days).idxmax().to_numpy()

    previous_stop = 0
    for row in busiest[sizes[busiest] >= min_size]:
        nearest = busiest[np.argsort(np.abs(days[busiest] - days[row]))[1 : N_NEAREST_DAYS + 1]]
        # A batch that runs past midnight is told once.
        if len(nearest) < MIN_OTHER_DAYS or row < previous_stop:
            continue
        if sizes[row] >= TIMES_AS_USUAL * np.quantile(sizes[nearest], 0.75):
            previous_stop = stops[row]
            usual = float(np.median(window_weights[nearest]))
            yield Batch(state, pd.Timestamp(dates[row]), window_weights[row], usual, bool((dates != days).any()))


def timers(records: Records) -> list[Timer]:
    """Find the waits that mostly have one length, those that hold the most time first.

    An open wait that has outlasted that length counts against it.
    """
    entries = entries_of(records)
    positions, lengths = entries.waits()
    weights = records.weights[entries.owners]
    columns = {"before": entries.codes[positions], "after": entries.codes[positions + 1], "length": lengths}
    waits = pd.DataFrame(columns).assign(weight=weights[positions]).query("weight > 0")
    lasts = entries.lasts
    open_lengths = seen_until(records)[entries.owners[lasts]] - entries.times[lasts]
    step = _clock_step(records)
    shortest = max(MIN_STEPS * step, MIN_TIMER_SECONDS / (seconds_in(records.scale) or np.inf))

    times_held = {}
    for (before, after), jumps in waits.groupby(["before", "after"]):
        length = float(np.quantile(jumps["length"], 0.5, weights=jumps["weight"], method="inverted_cdf"))
        tolerance = TIMER_TOLERANCE * length
        on_time = jumps["weight"][(jumps["length"] - length).abs() <= tolerance]
        is_overdue = (entries.codes[lasts] == before) & (open_lengths > length + tolerance)
        share = on_time.sum() / (jumps["weight"].sum() + weights[lasts][is_overdue].sum())
        min_share = MIN_ROUNDED_SHARE if step > 2 * tolerance else MIN_TIMER_SHARE
        if len(on_time) >= MIN_CASES and length >= shortest and share >= min_share:
            timer = Timer(records.states[before], records.states[after], length, share)
            times_held[timer] = length * on_time.sum()
    return sorted(times_held, key=times_held.__getitem__, reverse=True)


def _clock_step(records: Records) -> float:
    """Give the least time between two moments of the log, which is a day if its dates have no time of day."""
    seconds_per_unit = seconds_in(records.scale)
    is_event = ~records.is_closing
    moments = records.times[is_event]
    if records.began is not None and seconds_per_unit is not None:
        dates = local_dates(records, records.owners[is_event], moments)
        moments = (dates - dates.min()) / np.timedelta64(1, "s") / seconds_per_unit
    return float(np.diff(np.unique(moments)).min(initial=np.inf))
