"""A chain whose log rates are linear in covariates, fitted to exact times or to visits."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from cfda_jax.arrays import outer, segment_sum
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.records import NO_STATE, Records
from cfda_jax.engine.passes import added_in_all
from cfda_jax.engine.processes import gather
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.errors import DataError, listing, warn
from cfda_jax.estimator.groups import EffectiveSize, needs_sandwich
from cfda_jax.markov.counts import MAX_CHAIN_STATES
from cfda_jax.markov.intervals import Intervals, Jumps, intervals_of, jumps_of
from cfda_jax.markov.newton import Slope, Uncertainty, maximum_of
from cfda_jax.markov.observation import ExactTimes, Visits, log_rates_of
from cfda_jax.markov.rates import Rates
from cfda_jax.occupation.survey import MAX_GROUPS, survey_of

Result = TypeVar("Result")
MAX_PARAMETERS = 2000
NUMBERS_AT_ONCE = 1 << 22


class RateFit(NamedTuple):
    rates: Rates
    log_likelihood: float
    converged: bool
    n_paths: int
    initial: np.ndarray
    initial_errors: np.ndarray
    pairs: Float[np.ndarray, "from to"]
    """The weight of the intervals between each two states."""


def observation_of(jumps: Jumps, at_visits: bool, runner: Runner) -> ExactTimes | Visits:
    return Visits(jumps, runner) if at_visits else ExactTimes(jumps)


def _first_states(records: Records) -> np.ndarray:
    """Late entrants say nothing about the first state."""
    codes = records.codes[records.offsets[:-1]]
    return np.where(records.starts <= records.censoring.window[0], codes, NO_STATE) if records.censoring else codes


class RateProblem:
    """The intervals are held if they fit in memory, and are otherwise made anew in each pass."""

    def __init__(
        self, runner: Runner, data: Iterable[Records], terms: Terms, at_visits: bool, allowed: Any, exact_states: Any
    ) -> None:
        self._runner, self._data, self._terms, self._at_visits, size = runner, data, terms, at_visits, EffectiveSize()
        self._survey = survey = survey_of(data, size.observe)
        self._design, self._scale = size.settle()
        if (n_states := len(survey.states)) > MAX_CHAIN_STATES:
            raise DataError(f"Markov models take up to {MAX_CHAIN_STATES} states, not {n_states:,}.", "Merge some.")
        self._unit = survey.weight / survey.n_counted
        self._pairs, self._times, self._initial, products = added_in_all(self._tally(*own) for own in self._intervals())
        if not (self._pairs.sum() > np.trace(self._pairs)):
            raise DataError(
                "No path with a positive weight changes state.", "Check the state column and the selection."
            )
        terms.refuse_collinear(products)
        self.jumps = jumps_of(survey.states, self._pairs, allowed, exact_states)
        self._shape = len(self.jumps.origins), len(terms.names)
        if math.prod(self._shape) > MAX_PARAMETERS:
            raise DataError(
                f"{self._shape[0]:,} jumps x {self._shape[1]} columns are over {MAX_PARAMETERS:,} parameters.",
                "Allow fewer jumps, or use fewer terms.",
            )
        self._observation, self._held = observation_of(self.jumps, at_visits, runner), list[Intervals]()
        gather(self._check_and_hold)

    def _intervals(self) -> Iterator[tuple[Records, Intervals]]:
        for batch in self._data:
            for records in map(batch.in_states(self._survey.states).take, batch.slices()):
                found = intervals_of(records, self._terms, self._at_visits)
                yield records, found._replace(weights=found.weights / self._unit)

    def _tally(self, records: Records, intervals: Intervals) -> tuple[np.ndarray, ...]:
        _, before, after, lengths, weights, columns = intervals
        size = len(records.states)
        pairs = np.bincount(before * size + after, weights, size**2).reshape(size, size)
        return (
            pairs,
            np.bincount(before, weights * lengths, size),
            segment_sum(records.weights, _first_states(records), size),
            (columns.T * weights) @ columns,
        )

    def _check_and_hold(self) -> None:
        room = self._runner.memory / 2
        for records, intervals in self._intervals():
            self.jumps.check(records, intervals, self._at_visits)
            if (room := room - sum(field.nbytes for field in intervals)) < 0:
                self._held.clear()
            elif len(intervals.owners):
                self._held.append(intervals.merged())

    def _runs(self, intervals: Intervals, point: np.ndarray) -> Iterator[tuple[Intervals, np.ndarray]]:
        step = max(1, NUMBERS_AT_ONCE // len(point))
        for first in range(0, len(intervals.owners), step):
            run = intervals.take(slice(first, first + step))
            yield run, log_rates_of(run, point.reshape(self._shape))

    def _summed(self, function: Callable[[Intervals, np.ndarray], Result], point: np.ndarray) -> Result:
        parts = self._held or (intervals.merged() for _, intervals in self._intervals())
        return added_in_all(function(*run) for intervals in parts for run in self._runs(intervals, point))

    def _scores(self, run: Intervals, log_rates: np.ndarray) -> Float[np.ndarray, "interval parameter"]:
        return outer(self._observation.contributions(run, log_rates).gradients, run.columns).reshape(len(log_rates), -1)

    def slope_at(self, point: np.ndarray) -> Slope:
        def of_run(run: Intervals, log_rates: np.ndarray) -> tuple[float, np.ndarray]:
            values, gradients = self._observation.contributions(run, log_rates)
            return run.weights @ values, (gradients.T @ (run.columns * run.weights[:, None])).ravel()

        with np.errstate(over="ignore", invalid="ignore"):
            return Slope(*self._summed(of_run, point))

    def information_at(self, point: np.ndarray) -> np.ndarray:
        return self._summed(self._observation.information, point).reshape(len(point), -1)

    def _rough_information(self, point: np.ndarray) -> np.ndarray:
        def of_run(run: Intervals, log_rates: np.ndarray) -> np.ndarray:
            scores = self._scores(run, log_rates)
            return (scores.T * run.weights) @ scores

        return self._summed(of_run, point) + np.eye(len(point)) / 10 if self._at_visits else self.information_at(point)

    def _start(self) -> np.ndarray:
        """As if all jumps were made at the records. That is the answer for exact times without covariates."""
        counts, times = self._pairs[self.jumps.origins, self.jumps.targets], self._times[self.jumps.origins]
        start, usual = np.zeros(self._shape), self._times.sum() / self._pairs.sum()
        start[:, 0] = np.log(np.where(counts > 0, counts, 0.5) / np.where(times > 0, times, usual))
        return start.ravel()

    def _group_squares(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the independent groups' scores, and of their deviations from the initial law."""
        deal, law = (
            self._survey.dealer(min(MAX_GROUPS, max(2000, 4 * NUMBERS_AT_ONCE // len(point)))),
            self._initial / self._initial.sum(),
        )

        def summed(groups: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
            return sparse.coo_array((weights, (groups, np.arange(len(groups)))), (deal.size, len(groups))) @ values

        def of_piece(records: Records, intervals: Intervals) -> tuple[np.ndarray, np.ndarray]:
            groups, firsts, scores = deal(records), _first_states(records), np.zeros((deal.size, len(point)))
            for run, log_rates in self._runs(intervals, point):
                scores += summed(groups[run.owners], run.weights, self._scores(run, log_rates))
            return scores, summed(groups, records.weights * (firsts >= 0), np.eye(len(law))[firsts] - law)

        scores, deviations = added_in_all(of_piece(*own) for own in self._intervals())
        return scores.T @ scores, np.square(deviations).sum(axis=0)

    def solve(self) -> RateFit:
        if not self._initial.any():
            raise DataError("Nobody is observed at the window's start.", "Give censor a later start.")
        start, weight = self._start(), self._initial.sum()
        with serial_blas():
            found = maximum_of(self.slope_at, self.information_at, start, self._rough_information(start))
        (inverse, flat), law = Uncertainty.of(found.information), self._initial / weight
        if needs_sandwich(self._design):
            squares, deviations = self._group_squares(found.point)
            covariance, initial_errors = inverse @ squares @ inverse, np.sqrt(deviations) / weight
        else:
            covariance, initial_errors = inverse / self._unit, np.sqrt(law * (1 - law) / weight)
        rates = Rates(self.jumps, self._terms, found.point.reshape(self._shape), Uncertainty(covariance, flat))
        scale = self._unit * self._scale
        return RateFit(
            rates,
            found.log_likelihood * scale,
            found.converged,
            self._survey.n_paths,
            law,
            initial_errors,
            self._pairs * scale,
        )


def warn_of_undetermined(fit: RateFit) -> None:
    (jumps, terms, coefficients, uncertainty), said = fit.rates, []
    loose = np.isinf(
        uncertainty.errors(fit.rates.gradients(np.vstack([np.eye(len(terms.names))[0], terms.to_user_units[1:]])))
    )
    for jump in np.flatnonzero(loose.any(axis=1)).tolist():
        if loose[jump, 0] and loose[jump].all():
            usual = np.median(coefficients[~loose[:, 0], 0]) if not loose[:, 0].all() else coefficients[jump, 0]
            gap = coefficients[jump, 0] - usual
            said.append(
                f"the rate from {jumps.name(jump)} "
                + ("runs to 0" if gap < -5 else "runs to infinity" if gap > 5 else "is not determined")
            )
        else:
            names = [name for name, own in zip(terms.names[1:], loose[jump, 1:], strict=True) if own] or ["Intercept"]
            said.append(f"the effect of {listing(names)} on the jump from {jumps.name(jump)} is not determined")
    if said:
        warn(
            f"In these data {'; '.join(said)}. There is no finite error for that. Allow fewer jumps, use fewer "
            "terms, or merge states or levels."
        )
    if not fit.converged:
        warn(
            "The fit has not converged, so its estimates and errors cannot be trusted. Allow fewer jumps, or use "
            "fewer terms.",
            ConvergenceWarning,
        )


def log_likelihood_of(rates: Rates, records: Records, at_visits: bool, runner: Runner) -> float:
    observation, total = observation_of(rates.jumps, at_visits, runner), 0.0
    for part in map(records.take, records.slices(1 << 14)):
        rates.jumps.check(part, intervals := intervals_of(part, rates.terms, at_visits), at_visits)
        total += (
            intervals.weights
            @ observation.contributions(intervals, log_rates_of(intervals, rates.coefficients)).log_likelihoods
        )
    return total
