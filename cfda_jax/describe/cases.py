"""A cohort as the cases of a log: how long they took, and which were still open at its export."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfda_jax.data.aliases import Label
from cfda_jax.data.checks import check_known
from cfda_jax.data.labels import labels_of, state_mask
from cfda_jax.data.records import NO_STATE, Records
from cfda_jax.data.time_text import seconds_in
from cfda_jax.describe.entries import Entries, entries_of
from cfda_jax.describe.kaplan_meier import Durations
from cfda_jax.describe.quantiles import quantiles_by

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
    seconds_since_start = (times - records.starts) * _seconds_per_unit(records)
    elapsed = pd.to_timedelta(seconds_since_start.round(), "s").as_unit("s")
    return pd.DatetimeIndex(records.began).as_unit("s") + elapsed


def seen_until(records: Records) -> Float[np.ndarray, " path"]:
    """Give the time of the export on each path's clock. Where there is none, a path is seen until its end."""
    if records.observed_until is None:
        return records.ends
    return np.maximum(records.observed_until, records.ends)


def done_states(records: Records, done: Any = None) -> list[Label]:
    """Give the states that finish a case: those that `done` names, or else those that the log shows to be final."""
    if done is not None:
        labels = labels_of(done)
        check_known(records, labels, "done")
        return [state for state in records.states if state in labels]
    entries = entries_of(records)
    weights = records.weights[entries.owners]
    visits = np.bincount(entries.codes, weights, len(records.states))
    last_visits = np.bincount(entries.codes[entries.lasts], weights[entries.lasts], len(records.states))
    return [records.states[code] for code in np.flatnonzero((last_visits > 0) & (last_visits >= visits / 2))]


def case_durations(records: Records, done: Any = None) -> Durations:
    """Give each path's time from its start until it was first in a `done` state, or until the export if it is open.

    Without `done`, the final states are inferred.
    """
    entries = entries_of(records)
    is_done = state_mask(records.states, done_states(records, done))[entries.codes]
    done_times = np.full(len(records), np.inf)
    np.minimum.at(done_times, entries.owners[is_done], entries.times[is_done])
    is_open = np.isinf(done_times)
    lengths = np.where(is_open, seen_until(records), done_times) - records.starts
    return Durations(lengths, is_open, records.weights)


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
