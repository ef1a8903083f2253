"""Tells a dated log, whose cases go on after their last row, from dated follow-up, visits and recordings."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.ragged import run_starts
from cfda_jax.data.records import Records
from cfda_jax.data.time_text import seconds_in

# A state is final if at least this share of the visits to it end their path at once.
FINAL = 0.5
# In a recording, a smaller share than this does.
PASSING = 0.1
# Rows close the paths if this share of the last rows repeats its state, and that is so many times as usual.
CLOSING = 0.25
TIMES_AS_USUAL = 4
# A smaller share of the paths than this may end in a repeat by chance, and matters little.
NEGLIGIBLE = 0.01


class LogSigns(NamedTuple):
    """What the rows of a dated table show. Those of a stream's batches can be merged. Times are in seconds."""

    counts: pd.DataFrame
    """By state: counts of rows and paths, and the sum of the dates on which the paths end in it."""
    longest_waits: pd.Series
    """By state, the longest time from a row to its path's next."""
    durations: tuple[float, float]
    """Those of the shortest path and of the longest."""
    latest: float
    has_whole_days: bool

    def merged(self, other: "LogSigns") -> "LogSigns":
        durations = *self.durations, *other.durations
        return LogSigns(
            self.counts.add(other.counts, fill_value=0),
            self.longest_waits.combine(other.longest_waits, max, fill_value=0),
            (min(durations), max(durations)),
            max(self.latest, other.latest),
            self.has_whole_days and other.has_whole_days,
        )


def log_signs(records: Records) -> LogSigns:
    """Count how the paths of a dated cohort of events move and end."""
    assert records.began is not None
    seconds = seconds_in(records.scale) or 1.0
    codes = records.codes.astype(np.intp) + 1
    is_first = np.zeros(len(codes), bool)
    is_first[records.offsets[:-1]] = True
    is_repeat = ~is_first & ~run_starts(codes)
    is_exit = np.roll(~is_first & ~is_repeat, -1)

    def by_state(rows: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(codes[rows], values, len(records.states) + 1)[1:]

    lasts = records.lasts
    durations = (records.ends - records.starts) * seconds
    beginnings = records.began.astype("M8[s]").astype(float)
    counts = {
        "later_rows": by_state(~is_first),
        "repeats": by_state(is_repeat),
        "exits": by_state(is_exit),
        "endings": by_state(lasts),
        "endings_by_repeat": by_state(lasts, is_repeat[lasts]),
        "endings_at_start": by_state(lasts, is_first[lasts]),
        "end_dates": by_state(lasts, beginnings + durations),
    }
    waits = (records.next_times - records.times) * seconds
    longest = np.zeros(len(records.states) + 1)
    np.maximum.at(longest, codes, waits)
    states = pd.Index(records.states, dtype=object, tupleize_cols=False)
    # A change to summer time shifts a whole day by an hour.
    has_whole_days = bool((beginnings % 86400 == 0).all() and (np.abs((waits + 43200) % 86400 - 43200) <= 3600).all())
    return LogSigns(
        pd.DataFrame(counts, states),
        pd.Series(longest[1:], states),
        (durations.min(), durations.max()),
        (beginnings + durations).max(),
        has_whole_days,
    )


def _share_final(signs: LogSigns) -> pd.Series:
    """Give, by state, the share of the visits that end their path at once."""
    counts = signs.counts
    return (counts["endings"] - counts["endings_by_repeat"]) / (counts["endings"] + counts["exits"])


def _n_overdue(signs: LogSigns, states: pd.Series) -> float:
    """Count the paths that end in the masked states, if they would have stayed there for longer than anyone did."""
    counts = signs.counts
    silences = signs.latest - counts["end_dates"] / counts["endings"]
    return counts["endings"][states & (silences > signs.longest_waits)].sum()


def _repeats_end_follow_up(signs: LogSigns) -> bool:
    """Tell whether the unfinished paths end with a closing row or a last visit, and not with an update of a case."""
    counts = signs.counts
    is_passing = (counts["exits"] > 0) & (_share_final(signs) < FINAL)
    if not counts["endings"][is_passing].any():
        return bool(counts["endings_by_repeat"].sum() > counts["endings"].sum() / 2)
    unfinished, total = counts[is_passing].sum(), counts.sum()
    if unfinished["endings_by_repeat"] <= NEGLIGIBLE * total["endings"]:
        return False
    share = unfinished["endings_by_repeat"] / (unfinished["endings"] - unfinished["endings_at_start"])
    n_inner_rows = total["later_rows"] - total["endings"] + total["endings_at_start"]
    usual_share = (total["repeats"] - total["endings_by_repeat"]) / max(n_inner_rows, 1)
    are_closing_rows = share > max(CLOSING, TIMES_AS_USUAL * usual_share)
    are_overdue = _n_overdue(signs, is_passing) > unfinished["endings"] / 2
    are_visits = share > 0.5 and (signs.has_whole_days or are_overdue)
    return bool(are_closing_rows or are_visits)


def _are_recordings(signs: LogSigns) -> bool:
    """Tell whether most paths stop in passing, long before the latest record, as the nights of a sleep study do."""
    return bool(_n_overdue(signs, _share_final(signs) < PASSING) > signs.counts["endings"].sum() / 2)


def _why_no_log(signs: LogSigns) -> str | None:
    """Give the reason for which each path ends at its last row, or None for a log."""
    if signs.durations[1] - signs.durations[0] <= 1e-9 * signs.durations[1]:
        return "all paths are equally long"
    if _repeats_end_follow_up(signs):
        return "last rows repeat their state, as in follow-up or at visits"
    if _are_recordings(signs):
        return "most paths stop in a state that is soon left, as recordings do"
    return None


def judged(records: Records, signs: LogSigns) -> Records:
    """Keep or drop the `observed_until` of a dated cohort, by the signs of its whole table."""
    reason = _why_no_log(signs)
    if reason is None:
        return as_log(records)
    return replace(records, observed_until=None, may_be_log=not _are_recordings(signs)).noted(
        f'Each path ends at its last row, since {reason}. If this is a log, give until="last" (--until last).'
    )


def as_log(records: Records) -> Records:
    """Settle that a dated cohort is a log, and say so."""
    return replace(records, may_be_log=False).noted(
        "This is a log, so censor, cut and the models take each case as observed until the log's latest record. Give "
        "the date of the export with until= (--until), or until=False (--until none) if each path ends at its last row."
    )
