"""The backlog ahead at the recent rate of arrivals, and the same forecast made earlier, beside what then happened."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from sklearn.base import clone

from cfda_jax.backlog.model import Backlog
from cfda_jax.backlog.visits import ROUNDING, has_export, is_past, rewound, times_since_arrival, visits_of
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.records import Records
from cfda_jax.data.time_text import day_length
from cfda_jax.describe.cases import seen_until
from cfda_jax.engine.sources import Rereading
from cfda_jax.engine.totals import merge_if_any, merge_over_batches, sum_over_batches

# The backlog is given at about so many even times, or on each day if the horizon is at most so many whole days.
N_STEPS = 20
MAX_DAILY_STEPS = 120


class Arrivals(NamedTuple):
    """The rate at which cases have lately arrived."""

    rate: float
    window: float
    """The time before the export over which it was taken."""


class Projection(NamedTuple):
    """The expected backlog from the export until a horizon."""

    backlog: pd.DataFrame
    """By horizon, the cases that are `still_open` of those at the export, and the backlog `with_arrivals`."""
    arrivals: Arrivals | None
    """None if the log does not say when its cases arrived."""


class BackTest(NamedTuple):
    """A forecast from what was known a horizon before the export, and what happened."""

    projection: Projection
    observed: pd.DataFrame
    """The true values of the projection's `backlog`."""
    n_arrived: float
    n_due: float
    """The cases that were open then, and whose deadline came before the export."""
    n_late_expected: float
    n_late: float


def horizons_until(ahead: float, records: Records) -> Float[np.ndarray, " horizon"]:
    """Give even times from 0 to `ahead`, which are whole days where that is possible."""
    n_days = ahead / day_length(records.scale)
    is_daily = n_days % 1 == 0 and 1 < n_days <= MAX_DAILY_STEPS
    n_steps = int(n_days) if is_daily else N_STEPS
    return np.arange(n_steps + 1) * ahead / n_steps


def _in_whole_weeks(length: float, scale: TimeScale) -> float:
    """Round a length of a day or more up to whole weeks, since arrivals depend on the day of the week."""
    day = day_length(scale)
    if np.isnan(day) or length < day:
        return length
    week = day * (7 if scale.working is None else scale.working.weekmask.count("1"))
    return float(np.ceil(length / week) * week)


def recent_arrivals(batches: Iterable[Records], ahead: float) -> Arrivals | None:
    """Give the rate of arrivals over about as long a time before the export as the forecast looks ahead."""
    span = merge_over_batches(lambda records: float(times_since_arrival(records).max()), batches, max)
    if not span:
        return None
    window = min(_in_whole_weeks(ahead, next(iter(batches)).scale), span)

    def count_batch(records: Records) -> float:
        return records.weights @ (times_since_arrival(records) < window * (1 - ROUNDING))

    return Arrivals(float(sum_over_batches(count_batch, batches)) / window, window)


def project(model: Backlog, batches: Iterable[Records], horizons: Float[np.ndarray, " horizon"]) -> Projection:
    """Forecast the backlog without arrivals, and with them at the recent rate."""
    backlog = model.remaining(batches, horizons).to_frame("still_open")
    arrivals = recent_arrivals(batches, horizons[-1])
    if arrivals is not None:
        backlog["with_arrivals"] = model.remaining(batches, horizons, arrivals.rate)
    return Projection(backlog, arrivals)


def back_test(
    model: Backlog, batches: Iterable[Records], horizons: Float[np.ndarray, " horizon"], deadline: float
) -> BackTest | str:
    """Fit and forecast as if the log had been exported a horizon earlier. If that is impossible, give the reason."""
    ahead = horizons[-1]
    if not has_export(next(iter(batches))):
        return "the log does not say when it was exported, and so what was known earlier"

    def earlier_batches() -> Iterator[Records]:
        earlier_logs = (rewound(records, ahead)[0] for records in batches)
        return (records for records in earlier_logs if len(records))

    def count_done(records: Records) -> float:
        return records.weights @ visits_of(records, model.done_).is_done

    earlier = Rereading(earlier_batches)
    n_done = merge_if_any(count_done, earlier, np.add)
    if n_done is None:
        return "no case had begun a horizon earlier. A shorter --ahead allows one"
    if not n_done:
        return "no case had been done a horizon earlier. A shorter --ahead may allow one"

    earlier_model = clone(model).fit(earlier)
    observed, n_arrived = sum_over_batches(lambda records: _observed_backlog(model, records, horizons), batches)
    misses = sum_over_batches(lambda records: _missed_deadlines(earlier_model, records, ahead, deadline), batches)
    projection = project(earlier_model, earlier, horizons)
    observed_table = pd.DataFrame(observed, projection.backlog.index, ["still_open", "with_arrivals"])
    return BackTest(projection, observed_table, float(n_arrived), *misses.tolist())


def _observed_backlog(
    model: Backlog, records: Records, horizons: Float[np.ndarray, " horizon"]
) -> tuple[Float[np.ndarray, "horizon 2"], float]:
    """Count a batch's open cases at each horizon from the earlier export, without and with the later arrivals.

    Give the number of these arrivals too.
    """
    visits = visits_of(records, model.done_)
    _, had_begun = rewound(records, horizons[-1])
    slack = ROUNDING * (np.abs(seen_until(records)) + horizons[-1])
    arrival_times = horizons[-1] - times_since_arrival(records) - slack
    done_times = np.where(visits.is_done, arrival_times + visits.durations, np.inf)
    counts = []
    for horizon in horizons:
        is_open = (arrival_times <= horizon) & (horizon < done_times)
        counts.append([records.weights @ (is_open & had_begun), records.weights @ is_open])
    return np.array(counts), records.weights @ ~had_begun


def _missed_deadlines(
    earlier_model: Backlog, records: Records, ahead: float, deadline: float
) -> Float[np.ndarray, "3"]:
    """Count a batch's cases whose deadline fell within the back-test, and the expected and true misses among them."""
    earlier, _ = rewound(records, ahead)
    if not len(earlier):
        return np.zeros(3)
    cases = earlier_model.open_cases(earlier, deadline)
    is_due = ~is_past(cases["age"], deadline) & is_past(cases["age"] + ahead, deadline)
    positions = records.ids.get_indexer(cases.index[is_due])
    visits = visits_of(records, earlier_model.done_)
    is_late = ~visits.is_done[positions] | (visits.durations[positions] > deadline * (1 + ROUNDING))
    weights = records.weights[positions]
    return np.array([weights.sum(), weights @ cases["late"][is_due], weights @ is_late])
