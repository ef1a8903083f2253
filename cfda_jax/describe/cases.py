"""A cohort as the cases of a log: how long they took, and which were still open at its export."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.records import Records
from cfda_jax.data.time_text import seconds_in
from cfda_jax.describe.entries import entries_of
from cfda_jax.describe.quantiles import quantiles_by

# Without dates, a cohort is a log if this share of its paths ends on entering a state.
ENDING_ON_ENTRY = 0.9
# A state is final if at least this share of its visits is a path's last.
FINAL = 0.5
# A case is idle if it has been silent for longer than this share of the completed waits in its state.
IDLE = 0.99


def is_log(records: Records) -> bool:
    if records.column_times is not None or records.channels:
        return False
    return records.began is not None or records.observed_until_export or records.ends_on_entry.mean() >= ENDING_ON_ENTRY


def last_records(records: Records) -> np.ndarray:
    """When something last happened in each path. Work that is still going on does so until the path's end."""
    if not records.observed_until_export:
        return records.ends
    times = np.maximum.reduceat(np.where(records.is_closing, -np.inf, records.times), records.offsets[:-1])
    is_at_work = records.unfinished is not None and records.codes[records.lasts] >= 0
    return np.where(is_at_work, records.ends, times)


def dates_at(records: Records, times: np.ndarray) -> pd.DatetimeIndex:
    """Given a time on each path, of a cohort that has dates."""
    seconds = (times - records.starts) * (seconds_in(records.scale) or np.nan)
    return pd.DatetimeIndex(records.began).as_unit("s") + pd.to_timedelta(seconds.round(), "s").as_unit("s")


def _silences(records: Records) -> np.ndarray:
    """From each path's last record to the export, or else to the log's last record. Without dates these are 0."""
    last = last_records(records)
    if records.observed_until_export or records.began is None:
        return records.ends - last
    dates = dates_at(records, last)
    return (dates.max() - dates).total_seconds().to_numpy() / (seconds_in(records.scale) or np.nan)


def cases(records: Records, final: Collection[Label]) -> pd.DataFrame:
    """For each path its `weight`, `duration` and `last` state code, and whether it `is_open` and, if so, `is_idle`."""
    entries = entries_of(records)
    last = np.full(len(records), -1)
    last[entries.owners[entries.lasts]] = entries.codes[entries.lasts]
    is_open = np.array([*(state not in final for state in records.states), True])[last]
    if records.unfinished is not None:
        is_open |= records.unfinished

    places, lengths = entries.waits()
    weights = records.weights[entries.owners[places]]
    codes = entries.codes[places][weights > 0]
    usual = np.full(len(records.states) + 1, np.inf)
    usual[np.unique(codes)] = quantiles_by(codes, lengths[weights > 0], weights[weights > 0], [IDLE])[0]
    columns = {
        "weight": records.weights,
        "duration": last_records(records) - records.starts,
        "last": last,
        "is_open": is_open,
        "is_idle": is_open & (_silences(records) > usual[last]),
    }
    return pd.DataFrame(columns)[records.weights > 0]
