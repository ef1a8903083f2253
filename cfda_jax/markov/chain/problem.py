"""A chain whose log rates are linear in covariates, fitted to exact times or to visits."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cfda_jax.arrays import next_power_of_two
from cfda_jax.covariates.cases import Complete
from cfda_jax.covariates.groups import Dealer, EffectiveSize, needs_sandwich
from cfda_jax.data.records import Records
from cfda_jax.engine.processes import added_in_all, anywhere, together
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.engine.sources import only_batch
from cfda_jax.errors import DataError, show
from cfda_jax.follow_up.overview import MAX_GROUPS, overview_of
from cfda_jax.kernels.markov.rates import (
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
from cfda_jax.markov.bfgs import Uncertainty, differenced, maximum_of
from cfda_jax.markov.chain.intervals import IntervalTable, Reading, in_rows
from cfda_jax.markov.chain.jumps import jumps_of
from cfda_jax.markov.chain.misreading import Misclassification, first_misreadings, refuse_impossible
from cfda_jax.markov.chain.rates import Rates
from cfda_jax.markov.counts import check_chain_states, initial_weights

MAX_PARAMETERS = 2000
# The sandwich has as many groups as so many numbers leave room for, but no fewer than the least.
MAX_GROUP_NUMBERS = 1 << 24
LEAST_GROUPS = 2000


class Structure(NamedTuple):
    """What the user has said of the jumps, in the states' labels."""

    allowed: Any = None
    exact_states: Any = ()
    columns: dict[Any, list[int]] | None = None
    """Of each jump that has a formula of its own."""
    misclassification: Any = None


class RateFit(NamedTuple):
    rates: Rates
    log_likelihood: float
    converged: bool
    n_paths: int
    initial: np.ndarray
    initial_errors: np.ndarray
    pairs: Float[np.ndarray, "from to"]
    """The weight of the intervals between each two states."""


class RateProblem:
    """A point holds the free coefficients, and then the logits of the misreadings."""

    def __init__(
        self,
        runner: Runner,
        data: Iterable[Records],
        reading: Reading,
        structure: Structure,
        observe: Callable[[Records], None],
    ) -> None:
        self._runner = runner
        self._reading = reading
        size = EffectiveSize()

        def observe_all(records: Records) -> None:
            size.observe(records)
            observe(records)

        self.overview = overview = overview_of(data, observe_all)
        self.design, self.scale = size.settle()
        check_chain_states(n_states := len(overview.states))
        self.unit = overview.weight / overview.n_counted
        self._passes = IntervalTable(runner, data, overview.states, reading, self.unit)
        whole = data.whole if isinstance(data, Complete) else only_batch(data)
        together(partial(self._passes.keep_with, whole) if whole else self._passes.hold)

        n_terms = len(reading.terms.names)
        n_columns = n_terms + len(reading.change_times)
        zeros = IntervalCounts(np.zeros((n_states, n_states)), np.zeros(n_states), np.zeros((n_columns, n_columns)))
        self._pairs, self._times, products = self._passes.total(INTERVAL_COUNTS, zeros)
        self._initial = added_in_all(initial_weights(batch.in_states(overview.states))[0] for batch in data)
        if not (self._pairs.sum() > np.trace(self._pairs)):
            raise DataError(
                "No path with a positive weight changes state.", "Check the state column and the selection."
            )
        reading.terms.refuse_collinear(products[:n_terms, :n_terms])

        self.jumps = jumps_of(overview.states, self._pairs, structure.allowed, structure.exact_states)
        self._misreadings = first_misreadings(self.jumps, structure.misclassification)
        self._free = self._free_coefficients(structure.columns)
        self._places = np.flatnonzero(np.append(self._free, np.ones(len(self._misreadings.logits), bool)))
        if len(self._places) > MAX_PARAMETERS:
            raise DataError(
                f"{len(self._free):,} jumps x {n_columns} columns are over {MAX_PARAMETERS:,} parameters.",
                "Allow fewer jumps, or use fewer terms.",
            )
        if not reading.is_hidden and self._pairs[~self.jumps.possible(reading.at_visits)].any():
            together(lambda: [self.jumps.check(*piece, reading.at_visits) for piece in self._passes.pieces()])

    def _free_coefficients(self, columns: dict[Any, list[int]] | None) -> Bool[np.ndarray, "jump column"]:
        """Each jump has its own rate in each period."""
        n_terms = len(self._reading.terms.names)
        free = np.ones((len(self.jumps.origins), n_terms + len(self._reading.change_times)), bool)
        if columns is not None:
            free[:, 1:n_terms] = False
            for jump, places in columns.items():
                if jump not in self.jumps.labels:
                    raise DataError(
                        f"There is a formula for the jump {show(jump)}, which the model does not have.",
                        f"Its jumps are from {'; '.join(map(self.jumps.name, range(min(20, len(free)))))}.",
                    )
                free[self.jumps.labels.index(jump), places] = True
        return free

    def _at(self, point: np.ndarray) -> RateModel:
        coefficients = np.zeros(self._free.shape)
        coefficients[self._free], logits = np.split(point, [self._free.sum()])
        return self.jumps.model(coefficients, self._misreadings._replace(logits=logits), self._reading.at_visits)

    def slope_at(self, point: np.ndarray) -> Slope:
        with np.errstate(over="ignore", invalid="ignore"):
            found = self._passes.total(SLOPE, self._at(point))
        return found._replace(gradient=found.gradient[self._places])

    def information_at(self, point: np.ndarray) -> np.ndarray:
        if self._reading.is_hidden or anywhere(self._passes.has_runs):
            return differenced(self.slope_at, point)
        table = self._passes.total(INFORMATION, self._at(point))
        return table.reshape(self._free.size, -1)[np.ix_(self._places, self._places)]

    def _rough_information(self, point: np.ndarray) -> np.ndarray:
        if not self._reading.at_visits:
            return self.information_at(point)
        squares = self._passes.total(SCORE_SQUARES, self._at(point))
        return squares[np.ix_(self._places, self._places)] + np.eye(len(point)) / 10

    def _start(self) -> np.ndarray:
        """As if all jumps were made at the records. That is the answer for exact times without covariates."""
        counts = self._pairs[self.jumps.origins, self.jumps.targets]
        times = self._times[self.jumps.origins]
        usual = self._times.sum() / self._pairs.sum()
        coefficients = np.zeros(self._free.shape)
        coefficients[:, 0] = np.log(np.where(counts > 0, counts, 0.5) / np.where(times > 0, times, usual))
        start = np.append(coefficients[self._free], self._misreadings.logits)
        if self._reading.is_hidden and not np.isfinite(self.slope_at(start).log_likelihood):
            together(lambda: [refuse_impossible(self._runner, *own, self._at(start)) for own in self._passes.pieces()])
        return start

    def dealer(self, n_parameters: int) -> Dealer:
        """Of the groups for a sandwich."""
        return self.overview.dealer(min(MAX_GROUPS, max(LEAST_GROUPS, MAX_GROUP_NUMBERS // n_parameters)))

    def _group_squares(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the independent groups' scores, and of their deviations from the initial law."""
        deal = self.dealer(len(point))
        inputs = self._at(point), np.zeros(next_power_of_two(deal.size))

        def of_piece(records: Records, intervals: Intervals) -> tuple[np.ndarray, np.ndarray]:
            groups = deal(records)
            grouped = in_rows(intervals._replace(owners=groups[intervals.owners]))
            scores = self._passes.total_over(grouped, GROUP_SCORES, inputs)
            return scores[:, self._places], initial_weights(records, groups, deal.size)

        scores, initial = added_in_all(of_piece(*piece) for piece in self._passes.pieces())
        deviations = initial - np.outer(initial.sum(axis=1), self._initial / self._initial.sum())
        return scores.T @ scores, np.square(deviations).sum(axis=0)

    def _rates(self, point: np.ndarray, uncertainty: Uncertainty) -> Rates:
        model = self._at(point)
        n_free = self._free.sum()
        to_coefficients = np.zeros((self._free.size, len(point)))
        to_coefficients[self._places[:n_free], np.arange(n_free)] = 1
        misclassification = None
        if self._reading.is_hidden:
            of_logits = uncertainty.of_linear(np.eye(len(point))[n_free:])
            misclassification = Misclassification.of(self._runner, model.misreadings, len(model.dated), of_logits)
        terms, change_times = self._reading.terms, self._reading.change_times
        origin = self.overview.window[0] if change_times else 0.0
        own = uncertainty.of_linear(to_coefficients)
        return Rates(self.jumps, terms, model.coefficients, own, self._free, change_times, origin, misclassification)

    def solve(self) -> RateFit:
        if not self._initial.any():
            raise DataError("Nobody is observed at the window's start.", "Give censor a later start.")
        start = self._start()
        with serial_blas():
            found = maximum_of(self.slope_at, self.information_at, start, self._rough_information(start))
        inverse, flat = Uncertainty.of(found.information)
        weight = self._initial.sum()
        law = self._initial / weight
        if needs_sandwich(self.design):
            squares, deviations = self._group_squares(found.point)
            covariance = inverse @ squares @ inverse
            initial_errors = np.sqrt(deviations) / weight
        else:
            covariance = inverse / self.unit
            initial_errors = np.sqrt(law * (1 - law) / weight)
        rates = self._rates(found.point, Uncertainty(covariance, flat))
        scale = self.unit * self.scale
        log_likelihood = float(found.log_likelihood * scale)
        return RateFit(
            rates, log_likelihood, found.converged, self.overview.n_paths, law, initial_errors, self._pairs * scale
        )


def log_likelihood_of(rates: Rates, records: Records, reading: Reading, runner: Runner) -> float:
    at_visits = reading.at_visits
    passes = IntervalTable(runner, [records], records.states, reading)
    model = rates.model(at_visits)
    total = 0.0
    for part, intervals in passes.pieces():
        if rates.misclassification is None:
            rates.jumps.check(part, intervals, at_visits)
        total += passes.total_over(in_rows(intervals), SLOPE, model).log_likelihood
        if rates.misclassification and not np.isfinite(total):
            refuse_impossible(runner, part, intervals, model)
    return float(total)
