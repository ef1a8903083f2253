"""Whether a log's backlog grows and its cases get quicker. Each change is given only if it is large and clear."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from cfda_jax.describe.kaplan_meier import kaplan_meier
from cfda_jax.describe.periods import DatedCases

WEEK = pd.Timedelta(weeks=1)
# Each half of the log needs so many days with arrivals.
MIN_DAYS = 10
# A log is live if so many of its latest arrivals are open.
MIN_OPEN = 3
N_LATEST = 30
# A backlog has changed if it differs by this factor, and by so many of its standard deviations.
MIN_BACKLOG_RATIO = 1.25
MIN_DEVIATIONS = 3
# The pace has changed if the share that is done in time differs by so much, with such a p-value.
MIN_SHARE_CHANGE = 0.05
MAX_P_VALUE = 0.005


class BacklogChange(NamedTuple):
    """The backlog on two dates, which are whole weeks apart."""

    start: pd.Timestamp
    end: pd.Timestamp
    before: float
    after: float


class PaceChange(NamedTuple):
    """The shares of the earlier and of the later arrivals that were done within the median time of all."""

    median: float
    first_day: pd.Timestamp
    middle_day: pd.Timestamp
    """The first day of the later arrivals."""
    last_day: pd.Timestamp
    before: float
    after: float


def _is_open(cases: DatedCases, date: pd.Timestamp) -> np.ndarray:
    return (cases.arrivals <= date) & ~(cases.closures <= date)


def _has_open_cases(cases: DatedCases) -> bool:
    """Tell a live log from an extract of completed cases, in which only a few strays seem to be open."""
    latest = cases.arrivals.argsort()[-N_LATEST:]
    return bool(cases.durations.is_open[latest].sum() >= MIN_OPEN)


def backlog_change(cases: DatedCases) -> BacklogChange | None:
    """Compare the backlog at the last arrival with that in the middle of the log.

    A log lacks the cases that were open when it began, so its backlog grows at first whatever happens. The change must
    therefore hold also among the cases that are young enough to have been seen on both dates.
    """
    end = cases.arrivals.max()
    n_weeks = (end - cases.arrivals.min()) / 2 // WEEK
    # In a log that was cleared of open cases, the backlog falls at the end whatever happened.
    if 7 * n_weeks < MIN_DAYS or not _has_open_cases(cases):
        return None
    start = end - n_weeks * WEEK
    max_age = start - cases.arrivals.min()
    weights = cases.durations.weights
    dates = [start + week * WEEK for week in range(n_weeks + 1)]
    are_young = (_is_open(cases, date) & (cases.arrivals >= date - max_age) for date in dates)
    young, variances = np.transpose([(weights @ is_young, weights**2 @ is_young) for is_young in are_young])

    # The backlog varies at least as a Poisson count does, and more where whole days are busy or slow.
    weekly_variance = np.diff(young).var(ddof=1)
    deviation = np.sqrt(max(variances[0] + variances[-1], weekly_variance))
    young_change = young[-1] - young[0]
    before = weights @ _is_open(cases, start)
    after = weights @ _is_open(cases, end)
    is_large = max(before, after) >= MIN_BACKLOG_RATIO * min(before, after)
    is_clear = young_change * np.sign(after - before) > MIN_DEVIATIONS * deviation
    return BacklogChange(start, end, before, after) if is_large and is_clear else None


def pace_change(cases: DatedCases) -> PaceChange | None:
    """Compare the earlier and the later half of the days, by Welch's test with the day as the unit.

    Only days count whose arrivals have all been seen for the median time, so that open cases bias nothing.
    """
    durations = cases.durations
    (median,) = kaplan_meier(durations).quantiles([0.5])
    days = cases.arrivals.normalize()
    is_in_time = ~durations.is_open & (durations.lengths <= median)
    if not is_in_time.any():
        return None
    elapsed = cases.closures - cases.arrivals
    # In a log that was cleared of open cases, the last days have only the quick ones.
    time_needed = elapsed[is_in_time].max() if _has_open_cases(cases) else elapsed.to_series().quantile(0.99)
    is_seen = days + pd.Timedelta(days=1) + time_needed <= cases.export
    columns = {"arrived": durations.weights, "in_time": durations.weights * is_in_time}
    by_day = pd.DataFrame(columns, days)[is_seen].groupby(level=0).sum()

    # The halves have equally many cases, so that a few stray dates do not decide them.
    is_later = by_day["arrived"].cumsum() > by_day["arrived"].sum() / 2
    earlier, later = by_day[~is_later], by_day[is_later]
    if min(len(earlier), len(later)) < MIN_DAYS:
        return None
    before, variance_before = _share_in_time(earlier)
    after, variance_after = _share_in_time(later)
    critical_value = stats.t.isf(MAX_P_VALUE / 2, min(len(earlier), len(later)) - 1)
    if abs(after - before) < max(MIN_SHARE_CHANGE, critical_value * np.sqrt(variance_before + variance_after)):
        return None
    return PaceChange(median, earlier.index[0], later.index[0], later.index[-1], before, after)


def _share_in_time(by_day: pd.DataFrame) -> tuple[float, float]:
    """Give the share of some days' arrivals that were done in time, and its variance between days."""
    share = by_day["in_time"].sum() / by_day["arrived"].sum()
    residuals = (by_day["in_time"] - share * by_day["arrived"]) / by_day["arrived"].sum()
    return share, len(by_day) * residuals.var()
