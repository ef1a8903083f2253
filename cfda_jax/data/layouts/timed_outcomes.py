"""Builds paths that start in one state, and then meet outcomes at given times. Milestones and outcomes share this."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.layouts.events import as_at_export
from cfda_jax.data.layouts.until import clock_until, export_time, is_export, latest_tick
from cfda_jax.data.log_signs import as_log
from cfda_jax.data.ragged import latest_row, offsets_of, run_ends, run_starts
from cfda_jax.data.records import Records
from cfda_jax.data.roster import Roster
from cfda_jax.data.time_units import TableClock, read_clock
from cfda_jax.errors import DataError, show, warn

NO_OUTCOME = -1


class TimedOutcomes(NamedTuple):
    """A column of times, with who had which outcome at each."""

    owners: np.ndarray
    times: pd.Series
    codes: np.ndarray
    """The state that is entered, or `NO_OUTCOME` where the path is only known to last until then."""


def require_initial(initial: Label) -> None:
    """Raise if the paths' first state was not given."""
    if initial is None:
        raise DataError("The state in which the paths start is not given.", "Give initial=.", "Give --initial.")


def from_timed_outcomes(
    people: Roster,
    outcomes: list[TimedOutcomes],
    starts: pd.Series | None,
    initial_code: int,
    states: Sequence[Label],
    unit: str | None,
    origin: str | None,
    noun: str,
    until: Any = False,
    has_end: np.ndarray | None = None,
    is_batch: bool = False,
) -> Records:
    """Build paths that start at 0, or at the earliest of their rows' `starts`, and end at their latest time.

    Outcomes at one time keep the order in which they are given. `noun` is what messages call an outcome. `until` and
    `has_end` are as in `from_events`, so a dated table in which nobody's follow-up has an end is a log.
    """
    outcomes = [column for column in outcomes if len(column.owners)]
    time_columns = [*([] if starts is None else [starts]), *(column.times for column in outcomes)]
    if not time_columns:
        raise DataError(f"No {noun} has a time.", "Name the columns that hold the times.")
    export = None
    if is_export(until):
        clock, export = clock_until(time_columns, export_time(until, time_columns), unit, origin)
    else:
        clock = read_clock(time_columns, unit, origin)
    start_ticks, outcome_ticks = _start_and_outcome_ticks(people, clock, starts is not None, origin, noun)

    # Each path's start comes first, as one more outcome, which leads to the initial state.
    n_paths = len(start_ticks)
    ticks = np.concatenate([start_ticks, *outcome_ticks])
    owners = np.concatenate([np.arange(n_paths), *(column.owners for column in outcomes)])
    codes = np.concatenate([np.full(n_paths, initial_code), *(column.codes for column in outcomes)])
    is_early = ticks < start_ticks[owners]
    if is_early.any():
        who = people._replace(owners=owners).name(is_early)
        raise DataError(f"One {noun} of {who} is before the path's start.", "Correct its time.")

    order = np.lexsort((codes == NO_OUTCOME, ticks, owners))
    ticks, owners, codes = ticks[order], owners[order], codes[order]

    # A time without an outcome counts only if it is its path's last, where it closes the path in its latest state.
    is_outcome = codes != NO_OUTCOME
    latest_outcomes = latest_row(is_outcome)
    closes_path = run_ends(owners) & (ticks > ticks[latest_outcomes])
    is_kept = is_outcome | closes_path
    ticks, owners, codes = ticks[is_kept], owners[is_kept], codes[latest_outcomes[is_kept]]

    times = clock.times(ticks, start_ticks[owners])
    records = people.records(times, codes, offsets_of(np.bincount(owners)), states)
    _warn_of_ties(records, owners, ticks, noun)
    records = clock.annotate(records, None if starts is None else people.owners)

    if export is not None:
        if not is_batch:
            export.refuse_all_later(start_ticks)
        return as_at_export(records, ticks <= export.tick, export, clock, start_ticks, has_end)
    if until is False or has_end is not None or records.began is None:
        return records
    latest_ticks = np.full(n_paths, latest_tick(time_columns, clock, until, origin))
    return as_log(replace(records, observed_until=clock.times(latest_ticks, start_ticks)))


def _start_and_outcome_ticks(
    people: Roster, clock: TableClock, has_starts: bool, origin: str | None, noun: str
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Split the clock's columns into the tick of each individual's start, and the ticks of the outcomes."""
    if has_starts:
        return pd.Series(clock.ticks[0]).groupby(people.owners).min().to_numpy(), clock.ticks[1:]
    if clock.from_start and origin is None:
        raise DataError(
            f"The {noun}s are dates, and the paths' start is not given.",
            "Name its column with start=.",
            "Name its column with --start.",
        )
    return np.zeros(len(people.ids), clock.ticks[0].dtype), clock.ticks


def _warn_of_ties(records: Records, owners: np.ndarray, ticks: np.ndarray, noun: str) -> None:
    """Warn of the outcomes that another follows at once. `owners` and `ticks` are those of the records."""
    is_after_start = ~run_starts(owners)
    is_tied_jump = is_after_start & (ticks == np.roll(ticks, 1)) & (records.codes != np.roll(records.codes, 1))
    lasts_no_time = np.roll(is_tied_jump, -1) & is_after_start
    if lasts_no_time.any():
        example = records.states[records.codes[lasts_no_time][0]]
        warn(
            f"{lasts_no_time.sum():,} {noun}s have the same time as the next one "
            f"({records.name(records.owners_of(lasts_no_time))}), so they count as jumps into a state, such as "
            f"{show(example)}, that lasts no time. To keep only the last state at each time, use "
            "paths.merge_repeats(drop_instants=True) (--drop-instants)."
        )
