"""A chain whose log rates are linear in covariates, fitted to exact times or to visits."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from sklearn.exceptions import ConvergenceWarning

from cfda_jax.arrays import next_power_of_two
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.records import Records
from cfda_jax.engine.passes import added_in_all
from cfda_jax.engine.processes import gather
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.errors import DataError, listing, warn
from cfda_jax.estimator.groups import EffectiveSize, needs_sandwich
from cfda_jax.kernels.rates import (
    GROUP_SCORES,
    INFORMATION,
    INTERVAL_COUNTS,
    SCORE_SQUARES,
    SLOPE,
    IntervalCounts,
    Intervals,
    RateModel,
    Slope,
)
from cfda_jax.markov.chain.intervals import Jumps, jumps_of
from cfda_jax.markov.chain.passes import IntervalPasses
from cfda_jax.markov.chain.rates import Rates
from cfda_jax.markov.counts import check_chain_states, initial_weights
from cfda_jax.markov.newton import Uncertainty, maximum_of
from cfda_jax.occupation.survey import MAX_GROUPS, survey_of

MAX_PARAMETERS = 2000
# The sandwich has as many groups as so many numbers leave room for, but no fewer than the least.
MAX_GROUP_NUMBERS = 1 << 24
LEAST_GROUPS = 2000


class RateFit(NamedTuple):
    rates: Rates
    log_likelihood: float
    converged: bool
    n_paths: int
    initial: np.ndarray
    initial_errors: np.ndarray
    pairs: Float[np.ndarray, "from to"]
    """The weight of the intervals between each two states."""


def _model(jumps: Jumps, coefficients: np.ndarray, at_visits: bool) -> RateModel:
    return RateModel(jumps.origins, jumps.targets, jumps.dated, coefficients, at_visits)


class RateProblem:
    def __init__(
        self,
        runner: Runner,
        data: Iterable[Records],
        terms: Terms,
        at_visits: bool,
        allowed: Any,
        exact_states: Any,
        observe: Callable[[Records], None],
    ) -> None:
        self._terms = terms
        self._at_visits = at_visits
        size = EffectiveSize()

        def observe_all(records: Records) -> None:
            size.observe(records)
            observe(records)

        self._survey = survey = survey_of(data, observe_all)
        self._design, self._scale = size.settle()
        check_chain_states(n_states := len(survey.states))
        self._unit = survey.weight / survey.n_counted
        self._passes = IntervalPasses(runner, data, survey.states, terms, at_visits, self._unit)
        gather(self._passes.hold)

        n_columns = len(terms.names)
        zeros = IntervalCounts(np.zeros((n_states, n_states)), np.zeros(n_states), np.zeros((n_columns, n_columns)))
        self._pairs, self._times, products = self._passes.total(INTERVAL_COUNTS, zeros)
        self._initial = added_in_all(initial_weights(batch.in_states(survey.states))[0] for batch in data)
        if not (self._pairs.sum() > np.trace(self._pairs)):
            raise DataError(
                "No path with a positive weight changes state.", "Check the state column and the selection."
            )
        terms.refuse_collinear(products)

        self.jumps = jumps_of(survey.states, self._pairs, allowed, exact_states)
        self._shape = len(self.jumps.origins), n_columns
        if math.prod(self._shape) > MAX_PARAMETERS:
            raise DataError(
                f"{self._shape[0]:,} jumps x {self._shape[1]} columns are over {MAX_PARAMETERS:,} parameters.",
                "Allow fewer jumps, or use fewer terms.",
            )
        if self._pairs[~self.jumps.possible(at_visits)].any():
            gather(lambda: [self.jumps.check(*piece, at_visits) for piece in self._passes.pieces()])

    def _at(self, point: np.ndarray) -> RateModel:
        return _model(self.jumps, point.reshape(self._shape), self._at_visits)

    def slope_at(self, point: np.ndarray) -> Slope:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._passes.total(SLOPE, self._at(point))

    def information_at(self, point: np.ndarray) -> np.ndarray:
        return self._passes.total(INFORMATION, self._at(point)).reshape(len(point), -1)

    def _rough_information(self, point: np.ndarray) -> np.ndarray:
        if not self._at_visits:
            return self.information_at(point)
        return self._passes.total(SCORE_SQUARES, self._at(point)).reshape(len(point), -1) + np.eye(len(point)) / 10

    def _start(self) -> np.ndarray:
        """As if all jumps were made at the records. That is the answer for exact times without covariates."""
        counts, times = self._pairs[self.jumps.origins, self.jumps.targets], self._times[self.jumps.origins]
        start, usual = np.zeros(self._shape), self._times.sum() / self._pairs.sum()
        start[:, 0] = np.log(np.where(counts > 0, counts, 0.5) / np.where(times > 0, times, usual))
        return start.ravel()

    def _group_squares(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the independent groups' scores, and of their deviations from the initial law."""
        deal = self._survey.dealer(min(MAX_GROUPS, max(LEAST_GROUPS, MAX_GROUP_NUMBERS // len(point))))
        inputs = self._at(point), np.zeros(next_power_of_two(deal.size))

        def of_piece(records: Records, intervals: Intervals) -> tuple[np.ndarray, np.ndarray]:
            groups = deal(records)
            scores = self._passes.total_of(intervals._replace(owners=groups[intervals.owners]), GROUP_SCORES, inputs)
            return scores, initial_weights(records, groups, deal.size)

        scores, initial = added_in_all(of_piece(*piece) for piece in self._passes.pieces())
        deviations = initial - np.outer(initial.sum(axis=1), self._initial / self._initial.sum())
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
            float(found.log_likelihood * scale),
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
    passes = IntervalPasses(runner, [records], records.states, rates.terms, at_visits)
    total = 0.0
    for part, intervals in passes.pieces():
        rates.jumps.check(part, intervals, at_visits)
        total += passes.total_of(intervals, SLOPE, _model(rates.jumps, rates.coefficients, at_visits)).log_likelihood
    return float(total)
