"""Tells a dated log, whose cases go on after their last row, from dated follow-up, visits and recordings."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.ragged import run_starts
from cfda_jax.data.records import Records
from cfda_jax.data.time_text import seconds_in
from cfda_jax.data.time_units import SECONDS

# A state is final if at least this share of the stays in it end their path at once.
FINAL_SHARE = 0.5
# In a recording, a smaller share than this does.
RECORDING_SHARE = 0.1
# Rows close the paths if this share of the last rows repeats its state, and that is so many times as usual.
CLOSING_SHARE = 0.25
TIMES_AS_USUAL = 4
# A smaller share of the paths than this may end in a repeat by chance, and matters little.
NEGLIGIBLE_SHARE = 0.01


class LogSigns(NamedTuple):
    """What the rows of a dated table show. The signs of a stream's batches can be merged. Times are in seconds."""

    counts: pd.DataFrame
    """A row for each state, with these columns.

    later_rows : the rows in that state which are not their path's first
    repeats : those of them that repeat the state of the row before
    exits : the rows that are followed by another state
    endings : the paths that end in the state
    endings_by_repeat : those of them whose last row is a repeat
    endings_at_start : those of them that have only one row
    end_dates : the sum of the dates on which they end
    """
    longest_waits: pd.Series
    """For each state, the longest time from a row to its path's next."""
    shortest_duration: float
    longest_duration: float
    latest_date: float
    has_whole_days: bool
    """Whether all dates lack a time of day."""

    def merged(self, other: "LogSigns") -> "LogSigns":
        """Give the signs of both batches together."""
        return LogSigns(
            counts=self.counts.add(other.counts, fill_value=0),
            longest_waits=self.longest_waits.combine(other.longest_waits, max, fill_value=0),
            shortest_duration=min(self.shortest_duration, other.shortest_duration),
            longest_duration=max(self.longest_duration, other.longest_duration),
            latest_date=max(self.latest_date, other.latest_date),
            has_whole_days=self.has_whole_days and other.has_whole_days,
        )


def log_signs(records: Records) -> LogSigns:
    """Count how the paths of a dated cohort of events move and end."""
    assert records.began is not None
    seconds_per_unit = seconds_in(records.scale) or 1.0
    start_dates = records.began.astype("M8[s]").astype(float)
    durations = (records.ends - records.starts) * seconds_per_unit
    end_dates = start_dates + durations
    waits = (records.next_times - records.times) * seconds_per_unit

    # Bin 0 takes the records without a state, and is dropped.
    bins = records.codes.astype(np.intp) + 1
    n_bins = len(records.states) + 1
    is_first = np.zeros(len(bins), bool)
    is_first[records.firsts] = True
    is_repeat = ~is_first & ~run_starts(bins)
    is_exit = np.roll(~is_first & ~is_repeat, -1)

    def by_state(rows: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(bins[rows], weights, minlength=n_bins)[1:]

    lasts = records.lasts
    counts = {
        "later_rows": by_state(~is_first),
        "repeats": by_state(is_repeat),
        "exits": by_state(is_exit),
        "endings": by_state(lasts),
        "endings_by_repeat": by_state(lasts, weights=is_repeat[lasts]),
        "endings_at_start": by_state(lasts, weights=is_first[lasts]),
        "end_dates": by_state(lasts, weights=end_dates),
    }
    longest_waits = np.zeros(n_bins)
    np.maximum.at(longest_waits, bins, waits)

    states = pd.Index(records.states, dtype=object, tupleize_cols=False)
    return LogSigns(
        counts=pd.DataFrame(counts, index=states),
        longest_waits=pd.Series(longest_waits[1:], index=states),
        shortest_duration=durations.min(),
        longest_duration=durations.max(),
        latest_date=end_dates.max(),
        has_whole_days=_are_whole_days(start_dates, waits),
    )


def _are_whole_days(start_dates: np.ndarray, waits: np.ndarray) -> bool:
    """Tell whether all paths start at midnight, and all waits are whole days."""
    day = SECONDS["days"]
    if not (start_dates % day == 0).all():
        return False
    distances_from_whole_days = np.abs((waits + day / 2) % day - day / 2)
    # A change to summer time shifts a whole day by an hour.
    return bool((distances_from_whole_days <= SECONDS["hours"]).all())


def classify_by_signs(records: Records, signs: LogSigns) -> Records:
    """Decide by the signs of its whole table whether a dated cohort is a log, and say so in a note.

    A log keeps its `observed_until`. In any other cohort each path ends at its last row.
    """
    reason = _why_no_log(signs)
    if reason is None:
        return as_log(records)
    return replace(records, observed_until=None, may_be_log=not _are_recordings(signs)).noted(
        f'Each path ends at its last row, since {reason}. If this is a log, give until="last" (--until last).'
    )


def as_log(records: Records) -> Records:
    """Leave no more doubt that a dated cohort is a log, and say so in a note."""
    return replace(records, may_be_log=False).noted(
        "This is a log, so censor, cut and the models take each case as observed until the log's latest record. Give "
        "the date of the export with until= (--until), or until=False (--until none) if each path ends at its last row."
    )


def _why_no_log(signs: LogSigns) -> str | None:
    """Give the reason for which each path ends at its last row, or None for a log."""
    if signs.longest_duration - signs.shortest_duration <= 1e-9 * signs.longest_duration:
        return "all paths are equally long"
    if _repeats_end_follow_up(signs):
        return "last rows repeat their state, as in follow-up or at visits"
    if _are_recordings(signs):
        return "most paths stop in a state that is soon left, as recordings do"
    return None


def _repeats_end_follow_up(signs: LogSigns) -> bool:
    """Tell whether the unfinished paths end with a closing row or a last visit, and not with an update of a case."""
    counts = signs.counts
    is_transient = (counts["exits"] > 0) & (_share_final(signs) < FINAL_SHARE)
    if not counts["endings"][is_transient].any():
        return bool(counts["endings_by_repeat"].sum() > counts["endings"].sum() / 2)
    unfinished = counts[is_transient].sum()
    total = counts.sum()
    if unfinished["endings_by_repeat"] <= NEGLIGIBLE_SHARE * total["endings"]:
        return False

    # The share of repeats among the last rows of unfinished paths is compared with that among all inner rows.
    last_share = unfinished["endings_by_repeat"] / (unfinished["endings"] - unfinished["endings_at_start"])
    n_inner_rows = total["later_rows"] - total["endings"] + total["endings_at_start"]
    inner_share = (total["repeats"] - total["endings_by_repeat"]) / max(n_inner_rows, 1)
    are_closing_rows = last_share > max(CLOSING_SHARE, TIMES_AS_USUAL * inner_share)

    are_overdue = _count_overdue(signs, is_transient) > unfinished["endings"] / 2
    are_visits = last_share > 0.5 and (signs.has_whole_days or are_overdue)
    return bool(are_closing_rows or are_visits)


def _are_recordings(signs: LogSigns) -> bool:
    """Tell whether most paths stop in passing, long before the latest record, as the nights of a sleep study do."""
    is_soon_left = _share_final(signs) < RECORDING_SHARE
    return bool(_count_overdue(signs, is_soon_left) > signs.counts["endings"].sum() / 2)


def _share_final(signs: LogSigns) -> pd.Series:
    """Give for each state the share of the stays in it that end their path at once."""
    counts = signs.counts
    return (counts["endings"] - counts["endings_by_repeat"]) / (counts["endings"] + counts["exits"])


def _count_overdue(signs: LogSigns, is_counted: pd.Series) -> float:
    """Count the paths that end in the masked states, if as a log's they would have waited longer than anyone did.

    A state's paths are judged together, by the mean time from their ends to the latest record.
    """
    counts = signs.counts
    mean_open_waits = signs.latest_date - counts["end_dates"] / counts["endings"]
    return counts["endings"][is_counted & (mean_open_waits > signs.longest_waits)].sum()
