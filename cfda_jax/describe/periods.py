"""A log by the periods of the calendar: how many cases arrived, were done and were open."""

import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.cohort.trajectories import Cohort, records_of
from cfda_jax.data.dates import local_dates
from cfda_jax.data.records import Records
from cfda_jax.data.time_text import seconds_in
from cfda_jax.data.working_time import on_calendar
from cfda_jax.describe.cases import case_durations, done_states, seen_until
from cfda_jax.describe.kaplan_meier import Durations, censored_quantiles
from cfda_jax.errors import DataError, check_choice

# pandas' codes for the periods. A week runs from Monday to Sunday.
FREQUENCIES = {"day": "D", "week": "W-SUN", "month": "M", "quarter": "Q-DEC", "year": "Y-DEC"}
# An export at this time or later covers its whole day.
LAST_MINUTE = datetime.time(23, 59)


class DatedCases(NamedTuple):
    """The cases of positive weight, with their dates on the clock as it was written."""

    arrivals: pd.DatetimeIndex
    closures: pd.DatetimeIndex
    """When each was done. It is missing for an open case."""
    durations: Durations
    """These are on the cohort's own clock, which may be one of working time."""
    export: pd.Timestamp


def dated_cases(records: Records, done: Any) -> DatedCases:
    """Give the dates on which a log's cases arrived and were done. Raise if the cohort does not tell them."""
    if records.censoring is not None or records.lengthened is not None:
        raise DataError(
            "These paths were cut or censored, so it is not known when the longer cases were done.",
            "Give the log as it was read. For an earlier date, read it with until=.",
            "Leave --cut and --censor out. For an earlier date, give --until.",
        )
    dated = on_calendar(records)
    if dated.began is None or dated.scale.logged or seconds_in(dated.scale) is None:
        raise DataError(
            "The periods of the calendar need dates, and these times are plain numbers or have been rescaled.",
            "Give the log as it was read from its dates, with time_format= if they look like numbers.",
            "Give --time-format if the times are dates that look like numbers.",
        )
    rows = np.flatnonzero(records.weights > 0)
    states = done_states(records, done)
    elapsed = case_durations(dated, states).take(rows)
    last_dates = local_dates(dated, rows, dated.starts[rows] + elapsed.lengths)
    return DatedCases(
        arrivals=pd.DatetimeIndex(local_dates(dated, rows, dated.starts[rows])),
        closures=pd.DatetimeIndex(last_dates).where(~elapsed.is_open),
        durations=case_durations(records, states).take(rows),
        export=pd.Timestamp(local_dates(dated, rows, seen_until(dated)[rows]).max()),
    )


def by_period(paths: Cohort, done: Any, period: str = "week") -> pd.DataFrame:
    """Count the cases that arrived, were done and were open in each period, and say how long those that arrived took.

    Dates are those of the clock as it was written. A case is done when it first enters a `done` state.

    Parameters
    ----------
    paths : Trajectories or events table
        A log with dates.
    done : label or list of labels
        The states that finish a case.
    period : {"day", "week", "month", "quarter", "year"}
        The length of a period. Weeks begin on Monday.

    Returns
    -------
    DataFrame
        A row for every period from the first arrival to the export, also if nothing happened in it. `arrived` and
        `done` count cases by their weights, and `open` is the backlog at the period's end, or at the export. `median`
        is the Kaplan-Meier median of the time that the period's arrivals took. It is NaN if none arrived, or if the
        curve does not reach a half. A period `is_partial` if the log covers only a part of it.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> import pandas as pd
    >>> dates = pd.to_datetime(["2024-01-01", "2024-01-09", "2024-01-02", "2024-01-04", "2024-01-10"])
    >>> log = {"id": [1, 1, 2, 2, 3], "time": dates, "state": ["new", "sent", "new", "sent", "new"]}
    >>> weeks = cf.describe.by_period(cf.Trajectories.from_events(log), "sent")
    >>> weeks["arrived"].tolist(), weeks["median"].tolist()
    ([2, 1], [5.0, nan])
    """
    check_choice("period", period, tuple(FREQUENCIES))
    records = records_of(paths)
    cases = dated_cases(records, done)
    last_day = _last_day(cases)
    first_day = cases.arrivals.min().normalize()
    periods = pd.period_range(first_day, last_day, freq=FREQUENCIES[period], name=period)

    weights = cases.durations.weights
    is_done = ~cases.durations.is_open
    arrival_periods = periods.get_indexer(cases.arrivals.to_period(periods.freq))
    closure_periods = periods.get_indexer(cases.closures[is_done].to_period(periods.freq))
    arrived = np.bincount(arrival_periods, weights, len(periods))
    closed = np.bincount(closure_periods, weights[is_done], len(periods))
    # Fractional weights must not leave a rounding error where nothing is open.
    backlog = np.cumsum(arrived - closed)
    backlog[backlog < weights.min() / 2] = 0

    table = pd.DataFrame({"arrived": arrived, "done": closed, "open": backlog}, periods)
    if not records.is_weighted:
        table = table.astype(int)
    (table["median"],) = censored_quantiles(cases.durations, arrival_periods, len(periods), [0.5])
    table["is_partial"] = (periods.start_time < first_day) | (periods.end_time.normalize() > last_day)
    if cases.export.normalize() == last_day != cases.export and cases.export.time() < LAST_MINUTE:
        table.loc[periods[-1], "is_partial"] = True
    return table


def _last_day(cases: DatedCases) -> pd.Timestamp:
    """Give the last day that the log covers. An export at midnight covers the new day only if cases bear its date."""
    export = cases.export
    is_before_day = export == export.normalize() and export not in cases.arrivals and export not in cases.closures
    return export - pd.Timedelta(days=1) if is_before_day else export.normalize()
