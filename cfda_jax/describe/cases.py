"""A cohort as the cases of a log: how long they took, and which were still open at its export."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from cfda_jax.data.aliases import Label
from cfda_jax.data.checks import check_known
from cfda_jax.data.dates import local_dates
from cfda_jax.data.labels import labels_of, state_mask
from cfda_jax.data.ragged import run_ends, run_starts
from cfda_jax.data.records import NO_STATE, Records
from cfda_jax.data.time_text import seconds_in
from cfda_jax.data.window import tolerance
from cfda_jax.data.working_time import working_dates
from cfda_jax.describe.entries import Entries, entries_of
from cfda_jax.describe.kaplan_meier import Durations
from cfda_jax.describe.quantiles import quantiles_by
from cfda_jax.describe.queues import MIN_LAST_SHARE, is_resting_place
from cfda_jax.errors import DataError, listing

# Without dates, a cohort is a log if this share of its paths ends on entering a state.
MIN_SHARE_ENDING_ON_ENTRY = 0.9
# A case is idle if it has been silent for longer than this quantile of the completed waits in its state.
IDLE_QUANTILE = 0.99


def is_log(records: Records) -> bool:
    """Tell whether a cohort is the log of a workflow, whose waits, routes and endings are of interest."""
    if records.column_times is not None or records.channels:
        return False
    if records.began is not None or records.observed_until_export:
        return True
    return records.ends_on_entry.mean() >= MIN_SHARE_ENDING_ON_ENTRY


def _seconds_per_unit(records: Records) -> float:
    return seconds_in(records.scale) or np.nan


def dates_at(records: Records, times: Float[np.ndarray, " path"]) -> pd.DatetimeIndex:
    """Convert a time on each path into a date, for a cohort that has dates."""
    if records.scale.working is not None:
        return pd.DatetimeIndex(working_dates(records, times))
    if seconds_in(records.scale) is None:
        return pd.DatetimeIndex(np.full(len(records), np.datetime64("NaT", "s")))
    return pd.DatetimeIndex(local_dates(records, np.arange(len(records)), times))


def seen_until(records: Records) -> Float[np.ndarray, " path"]:
    """Give the time of the export on each path's clock. Where there is none, a path is seen until its end."""
    if records.observed_until is None:
        return records.ends
    return np.maximum(records.observed_until, records.ends)


def done_states(records: Records, done: Any = None) -> list[Label]:
    """Give the states that finish a case: those that `done` names, else the absorbing ones, else the inferred ones."""
    named = _named_states(records, done)
    if named is not None:
        return named
    is_final = _infer_final_states(records, entries_of(records))
    return [records.states[code] for code in np.flatnonzero(is_final)]


def _named_states(records: Records, done: Any) -> list[Label] | None:
    """Give the final states that the user has named, here or in `censor`, or None if there are none."""
    if done is None:
        absorbing = () if records.censoring is None else records.censoring.absorbing
        return list(absorbing) or None
    labels = labels_of(done)
    if not labels:
        raise DataError("No state is named that finishes a case.", f"Name some of {listing(records.states, 12)}.")
    check_known(records, labels, "done")
    return [state for state in records.states if state in labels]


def _infer_final_states(records: Records, entries: Entries) -> Bool[np.ndarray, " state"]:
    """Mask the states in which the cases of a log come to rest. In any other cohort, nobody may leave them."""
    n_states = len(records.states)
    weights = records.weights[entries.owners]
    is_last = run_ends(entries.owners)
    last_visits = np.bincount(entries.codes, weights * is_last, n_states)
    left_visits = np.bincount(entries.codes, weights * ~is_last, n_states)
    is_final = (last_visits > 0) & (left_visits == 0)
    if not is_log(records):
        # Where nobody jumps at all, that shows nothing.
        return is_final & left_visits.any()

    if not records.observed_until_export and records.observed_until is None:
        # Without an export, nothing shows how long a case has been in its last state.
        return last_visits > left_visits

    export_times = seen_until(records)
    next_times = np.roll(entries.times, -1)
    for code in np.flatnonzero((last_visits > MIN_LAST_SHARE * (last_visits + left_visits)) & ~is_final):
        visits = np.flatnonzero((entries.codes == code) & (weights > 0))
        time_allowed = export_times[entries.owners[visits]] - entries.times[visits]
        lengths = np.where(is_last[visits], time_allowed, next_times[visits] - entries.times[visits])
        is_final[code] = is_resting_place(Durations(lengths, is_last[visits], weights[visits]), time_allowed)
    return is_final


class Cases(NamedTuple):
    """What each path did as a case: its entries until it was done, and when that was."""

    entries: Entries
    is_open: Bool[np.ndarray, " path"]
    stops: Float[np.ndarray, " path"]
    """The time at which each case was done, or until which an open one was seen."""


def cases_of(records: Records, done: Any = None, repeats: bool = False) -> Cases:
    """Follow each path until it is done.

    With named states, a case is done when it first enters one, and what follows is dropped. Inferred states are less
    sure, so nothing is dropped: a case is done if it has come to rest in one, and a last stay counts until its end.
    With `done=False` every path is a whole case.
    """
    entries = entries_of(records, repeats)
    named = None if done is False else _named_states(records, done)
    if named is not None:
        is_done = state_mask(records.states, named)[entries.codes]
        finishing = entries.first_of(is_done, len(records))
        is_open = finishing == len(is_done)
        stops = np.where(is_open, seen_until(records), np.append(entries.times, np.nan)[finishing])
        entries = entries.take(np.arange(len(is_done)) <= finishing[entries.owners])
        is_completed = entries.is_completed & ~run_ends(entries.owners)
        return Cases(entries._replace(is_completed=is_completed), is_open, stops)

    lasts = entries.lasts
    stops = records.starts.copy()
    stops[entries.owners[lasts]] = entries.times[lasts]
    if done is False:
        return Cases(entries, np.zeros(len(records), bool), stops)

    is_final = _infer_final_states(records, entries_of(records) if repeats else entries)
    is_open = np.ones(len(records), bool)
    is_open[entries.owners[lasts]] = ~is_final[entries.codes[lasts]]
    if records.unfinished is not None:
        stay_ends = _ends_of_last_stays(records)
        stops = np.fmax(stops, stay_ends)
        # A state whose stays are seen to end, such as a ward, holds open cases. One like "closed" does not.
        has_length = stay_ends[entries.owners[lasts]] > entries.times[lasts]
        is_passing = np.isin(entries.codes[lasts], entries.codes[lasts][has_length])
        is_open[entries.owners[lasts][is_passing]] |= records.unfinished[entries.owners[lasts][is_passing]]
    return Cases(entries, is_open, np.where(is_open, seen_until(records), stops))


def _ends_of_last_stays(records: Records) -> Float[np.ndarray, " path"]:
    """Give the time at which each path's spells were all over, or NaN if they last for as long as it is seen."""
    assert records.unfinished is not None
    spell_ends = np.where(records.codes >= 0, records.next_times, -np.inf)
    ends = np.maximum.reduceat(spell_ends, records.firsts)
    goes_on = records.unfinished
    may_share_window = records.began is None or records.censoring is not None or records.lengthened is not None
    if may_share_window:
        goes_on = goes_on | (ends >= records.ends.max())
    return np.where(goes_on, np.nan, ends)


def case_durations(records: Records, done: Any = None) -> Durations:
    """Give each path's time until it was done, as `cases_of` decides that, or until the export if it is open."""
    return durations_of(records, cases_of(records, done))


def durations_of(records: Records, cases: Cases) -> Durations:
    """Measure each case from its first entry, and censor it where its unknown time begins.

    In a censored cohort that is not on the calendar, the clock starts with the window, and a path may enter late.
    A path that tells nothing gets the weight 0.
    """
    entries = cases.entries
    firsts = np.flatnonzero(run_starts(entries.owners))
    seen = entries.owners[firsts]
    starts = records.starts.copy()
    starts[seen] = entries.times[firsts]
    known_until = np.full(len(records), -np.inf)
    known_until[seen] = entries.known_until[firsts]
    is_open = cases.is_open | (cases.stops > known_until)
    stops = np.minimum(cases.stops, known_until).clip(starts)
    weights = np.where(known_until > -np.inf, records.weights, 0)

    if records.scale.calendar and records.starts_midway is not None:
        weights[records.starts_midway] = 0
    if records.scale.calendar or records.censoring is None:
        return Durations(stops - starts, is_open, weights)
    window = records.censoring.window
    is_late = starts > window[0] + tolerance(window)
    weights[is_late & (stops == starts)] = 0
    seen_after = np.where(is_late, starts - window[0], -np.inf) if is_late.any() else None
    return Durations(stops - window[0], is_open, weights, seen_after)


def _last_activity_times(records: Records) -> Float[np.ndarray, " path"]:
    """Give the time at which something last happened in each path. Work that goes on does so until the path's end."""
    if not records.observed_until_export:
        return records.ends
    event_times = np.where(records.is_closing, -np.inf, records.times)
    last_event_times = np.maximum.reduceat(event_times, records.offsets[:-1])
    if records.unfinished is None:
        return last_event_times
    is_at_work = records.codes[records.lasts] >= 0
    return np.where(is_at_work, records.ends, last_event_times)


def _silences(records: Records, last_activity_times: Float[np.ndarray, " path"]) -> Float[np.ndarray, " path"]:
    """Give the time from each path's last activity to the export, or else to the log's last record.

    Without an export and without dates, these are 0.
    """
    if records.observed_until_export or records.began is None:
        return records.ends - last_activity_times
    if records.scale.working is not None:
        return seen_until(records) - last_activity_times
    dates = dates_at(records, last_activity_times)
    return (dates.max() - dates).total_seconds().to_numpy() / _seconds_per_unit(records)


def _longest_usual_waits(records: Records, entries: Entries) -> Float[np.ndarray, " state+1"]:
    """Give the `IDLE_QUANTILE` of the completed waits in each state.

    It is infinite for a state without any, and in a last entry that serves for `NO_STATE`.
    """
    positions, lengths = entries.waits()
    weights = records.weights[entries.owners[positions]]
    is_counted = weights > 0
    codes = entries.codes[positions][is_counted]
    (quantiles,) = quantiles_by(codes, lengths[is_counted], weights[is_counted], [IDLE_QUANTILE])
    longest_waits = np.full(len(records.states) + 1, np.inf)
    longest_waits[np.unique(codes)] = quantiles
    return longest_waits


def case_table(records: Records, final_states: Collection[Label]) -> pd.DataFrame:
    """Tabulate the paths of positive weight.

    The columns are each path's `weight`, its `duration`, the `last_code` of a state that it entered, whether it
    `is_open` because it has not finished, and whether it is open but `is_idle`.
    """
    entries = entries_of(records)
    last_codes = np.full(len(records), NO_STATE)
    last_codes[entries.owners[entries.lasts]] = entries.codes[entries.lasts]

    final_codes = [code for code, state in enumerate(records.states) if state in final_states]
    is_open = ~np.isin(last_codes, final_codes)
    if records.unfinished is not None:
        is_open |= records.unfinished

    last_activity_times = _last_activity_times(records)
    longest_usual_waits = _longest_usual_waits(records, entries)[last_codes]
    is_overdue = _silences(records, last_activity_times) > longest_usual_waits
    columns = {
        "weight": records.weights,
        "duration": last_activity_times - records.starts,
        "last_code": last_codes,
        "is_open": is_open,
        "is_idle": is_open & is_overdue,
    }
    return pd.DataFrame(columns)[records.weights > 0]
