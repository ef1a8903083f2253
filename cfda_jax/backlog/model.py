"""`Backlog`, which forecasts the open cases of a log."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from cfda_jax.backlog.table import VisitTable, tabulate
from cfda_jax.backlog.visits import is_past, visits_of
from cfda_jax.cohort.sources import as_records
from cfda_jax.cohort.trajectories import Cohorts
from cfda_jax.data.labels import label_index, labels_of
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.records import Records
from cfda_jax.data.time_text import day_length
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.passes import map_rows
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of
from cfda_jax.engine.totals import as_separate_cohort, empty_stream, merge_over_batches, sum_over_batches
from cfda_jax.errors import DataError, check_positive, listing, show
from cfda_jax.estimator.model import Model
from cfda_jax.kernels.backlog import OpenCaseForecast, forecast_open_cases, open_arrivals, survival_curves

TILE_ROWS = 512


class Backlog(Model):
    """Forecasts when the open cases of a log will be done, from what became of cases that waited as they do.

    For a case that has waited for some time in its state, it takes the past visits to that state which lasted longer,
    and Kaplan and Meier's estimate of the time from then until their cases were done. Where fewer than ten such visits
    are left, it goes on with those to all states. No case is expected to be done at an age that none has reached.

    Parameters
    ----------
    done : label or list of labels
        The states that finish a case. A case is done when it first enters one.
    compute : Compute or None
        The devices and the memory to use.

    Attributes
    ----------
    done_ : list
        The states that finish a case.
    states_ : tuple
        The states of the fit.
    n_paths_ : int
        The number of its cases.
    time_scale_ : TimeScale
        The unit of its times.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> log = {"id": [1, 1, 2, 2, 3], "time": [0, 4, 1, 9, 8], "state": ["new", "sent", "new", "sent", "new"]}
    >>> paths = cf.Trajectories.from_events(log, until=10)
    >>> model = cf.Backlog("sent").fit(paths)
    >>> model.open_cases(paths, deadline=5)["late"].tolist()
    [0.5]
    >>> model.remaining(paths, [1, 3, 7]).tolist()
    [1.0, 0.5, 0.0]
    """

    _saved = ("done_", "states_", "n_paths_", "time_scale_", "_longest", "_span", "_cells", "_sums")

    def __init__(self, done: Any, compute: Compute | None = None) -> None:
        self.done = done
        self.compute = compute

    def fit(self, X: Cohorts | Iterable[Records], y: None = None) -> Self:
        """Learn from all cases of a log, of which the open ones are censored at its export.

        Parameters
        ----------
        X : Trajectories or an iterable of them
            The log.
        y : None
            Ignored.
        """
        runner = Runner(self.compute)
        done = labels_of(self.done)

        def tabulate_batch(records: Records) -> tuple[VisitTable, TimeScale]:
            return tabulate(runner, records, visits_of(records, done), _days_per_unit(records.scale)), records.scale

        table, scale = merge_over_batches(tabulate_batch, batches_of(as_records(X)), _merge)
        _check_done(done, table)
        self.states_, self.n_paths_, self._longest, self._span, self._cells, self._sums = table
        self.done_ = done
        self.time_scale_ = scale
        return self

    @property
    def longest_(self) -> float:
        """The greatest age at which the fit has seen a case open. Beyond it, no case is expected to be done."""
        return self._longest / _days_per_unit(self.time_scale_)

    def open_cases(self, paths: Cohorts | Records | Iterable[Records], deadline: float) -> pd.DataFrame:
        """List the open cases, with the likeliest to be late first, and among equals the oldest.

        Parameters
        ----------
        paths : Trajectories or an iterable of them
            The log, which may be that of the fit.
        deadline : float
            The time from a case's start within which it should be done, in the unit of `paths`.

        Returns
        -------
        DataFrame
            By id, each case's `state`, how long it has `waited` in it, its `age`, the median of its `remaining` time,
            and its chance of being `late`. That is 1 once the deadline has passed. A median that the data do not reach
            is NaN.
        """
        check_is_fitted(self)
        check_positive("deadline", deadline)
        with as_separate_cohort():
            tables = [self._open_cases_of(records, deadline) for records in batches_of(as_records(paths))]
        if not tables:
            raise empty_stream()
        return pd.concat(tables).sort_values(["late", "age"], ascending=False)

    def remaining(self, paths: Cohorts | Iterable[Records], horizons: ArrayLike, arrivals: float = 0) -> pd.Series:
        """Give the number of cases that are expected to be open after some time. Each counts by its weight.

        Parameters
        ----------
        paths : Trajectories or an iterable of them
            The log, whose open cases are today's backlog.
        horizons : float or list of floats
            The times from the export, in the unit of `paths`.
        arrivals : float
            The number of new cases in each unit of time from the export on. They are expected to go at the pace of the
            last quarter of the log that was fitted.

        Returns
        -------
        Series
            The backlog by horizon.
        """
        check_is_fitted(self)
        times = _not_negative("horizons", horizons)
        (rate,) = _not_negative("arrivals", [arrivals])

        def count_batch(records: Records) -> tuple[Float[np.ndarray, " horizon"], float, int]:
            visits = visits_of(records, self.done_)
            current = np.flatnonzero(visits.is_current)
            case_horizons = np.broadcast_to(times, (len(current), len(times)))
            forecast = self._forecast(records, visits.codes[current], visits.stays[current], case_horizons)
            return records.weights[visits.owners[current]] @ forecast.still_open, self._ticks_per_unit(records), 1

        counts, summed_ticks, n_batches = sum_over_batches(count_batch, batches_of(as_records(paths)))
        if rate:
            ticks = summed_ticks / n_batches
            counts = counts + rate * self._open_arrivals(times * ticks) / ticks
        return pd.Series(counts, pd.Index(times, name="horizon"), name="open")

    @property
    def _table(self) -> VisitTable:
        return VisitTable(self.states_, self.n_paths_, self._longest, self._span, self._cells, self._sums)

    def _open_arrivals(self, horizons: Float[np.ndarray, " horizon"]) -> Float[np.ndarray, " horizon"]:
        """Count the new cases that are open at each horizon, if one arrives in each tick."""
        table = self._table
        span = table.span / table.resolution
        arrival_unit = table.arrival_resolution / table.resolution
        return Runner(self.compute).run(open_arrivals, table.of_whole_cases(), span, arrival_unit, horizons)

    def _ticks_per_unit(self, records: Records) -> float:
        """Give the factor that turns the times of these paths into ticks, in which the kernels count."""
        _require_comparable(self.time_scale_, records.scale)
        return _days_per_unit(records.scale) / self._table.resolution

    def _open_cases_of(self, records: Records, deadline: float) -> pd.DataFrame:
        visits = visits_of(records, self.done_)
        current = np.flatnonzero(visits.is_current)
        owners = visits.owners[current]
        ages = visits.durations[owners]
        time_left = np.where(is_past(ages, deadline), 0, deadline - ages)
        forecast = self._forecast(records, visits.codes[current], visits.stays[current], time_left[:, None])
        columns = {
            "state": label_index(records.states)[visits.codes[current]],
            "waited": visits.stays[current],
            "age": ages,
            "remaining": forecast.median,
            "late": forecast.still_open[:, 0],
        }
        return pd.DataFrame(columns, records.ids[owners])

    def _forecast(
        self,
        records: Records,
        codes: Int[np.ndarray, " case"],
        waits: Float[np.ndarray, " case"],
        horizons: Float[np.ndarray, "case horizon"],
    ) -> OpenCaseForecast:
        """Forecast the open cases of a batch, one state at a time."""
        runner = Runner(self.compute)
        ticks = self._ticks_per_unit(records)
        pooled_table = self._table.of_all_states()
        still_open = np.empty(horizons.shape)
        medians = np.empty(len(waits))
        for code in np.unique(codes):
            curves = runner.run(survival_curves, self._table.of_state(records.states[code]), pooled_table)
            is_in_state = codes == code
            cases = waits[is_in_state] * ticks, horizons[is_in_state] * ticks
            forecast = map_rows(runner, forecast_open_cases, cases, curves, TILE_ROWS)
            still_open[is_in_state] = forecast.still_open
            medians[is_in_state] = forecast.median / ticks
        return OpenCaseForecast(still_open, medians)

    def _headline(self) -> str:
        return f"{self.n_paths_:,} cases in {len(self.states_)} states"


def _days_per_unit(scale: TimeScale) -> float:
    """Give the factor that turns times into days, so that no result depends on their unit. Without one it is 1."""
    day = day_length(scale)
    return 1.0 if np.isnan(day) else 1 / day


def _require_comparable(first: TimeScale, second: TimeScale) -> None:
    """Raise unless the times on one scale can be turned into those on the other."""
    if first.working != second.working:
        raise DataError("These times differ in their working hours.", "Give all paths the same working_time.")
    if first.unit != second.unit and np.isnan([day_length(first), day_length(second)]).any():
        raise DataError(
            f"Some times are in {first.unit or 'no known unit'}, and others in {second.unit or 'no known unit'}.",
            "Read all paths with the same unit=.",
        )


def _merge(first: tuple[VisitTable, TimeScale], second: tuple[VisitTable, TimeScale]) -> tuple[VisitTable, TimeScale]:
    """Merge the tables of two batches, each with the scale of its times."""
    first_table, first_scale = first
    second_table, second_scale = second
    _require_comparable(first_scale, second_scale)
    return first_table.merged(second_table), first_scale


def _check_done(done: list[Any], table: VisitTable) -> None:
    """Raise unless the states that finish a case exist, and some case has reached one."""
    states = table.states
    unknown = [label for label in done if label not in states]
    if unknown or not done:
        raise DataError(
            f"done names {listing(unknown) or 'nothing'}, which is no state.", f"The states are {listing(states, 12)}."
        )
    if not table.sums[:, 0].any():
        raise DataError(
            f"No case has reached {listing(done)}, so nothing shows how long cases take.",
            "Check the states that finish a case, or give a longer log.",
        )


def _not_negative(name: str, values: Any) -> Float[np.ndarray, " value"]:
    """Convert one or several numbers to a vector. Raise unless all are finite and at least 0."""
    numbers = np.atleast_1d(values)
    is_vector = numbers.ndim == 1 and len(numbers) > 0 and numbers.dtype.kind in "iuf"
    if not is_vector or not (np.isfinite(numbers) & (numbers >= 0)).all():
        raise DataError(f"{name} has {show(values)}.", "Give finite numbers of 0 or more.")
    return numbers.astype(float)
