"""A chain whose log rates are linear in covariates, fitted to exact times or to visits."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import softmax

from cfda_jax.covariates.cases import CompleteCases
from cfda_jax.covariates.cohort_size import EffectiveSize
from cfda_jax.data.records import Records
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.engine.sources import only_batch
from cfda_jax.engine.totals import for_each_batch, sum_over_batches
from cfda_jax.errors import DataError, show
from cfda_jax.follow_up.overview import overview_of
from cfda_jax.kernels.markov.rate_sums import (
    GROUP_SCORES,
    INFORMATION,
    INTERVAL_COUNTS,
    SCORE_PRODUCTS,
    VALUE_AND_GRADIENT,
    GroupScoreInputs,
    IntervalCounts,
    ValueAndGradient,
)
from cfda_jax.kernels.markov.rates import FirstStates, RateModel
from cfda_jax.markov.bfgs import Maximum, Uncertainty, differenced, maximum_of
from cfda_jax.markov.chain.intervals import IntervalTable, Reading, in_rows
from cfda_jax.markov.chain.jumps import jumps_of
from cfda_jax.markov.chain.misreading import Misclassification, first_misreadings, first_states_of, refuse_impossible
from cfda_jax.markov.chain.rates import Rates
from cfda_jax.markov.counts import MAX_PARAMETERS, check_chain_states, initial_weights
from cfda_jax.markov.sandwich import Sandwich, kind_of_errors, model_uncertainty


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
    errors: str


class RateProblem:
    """A point holds the free coefficients, the logits of the misreadings, and the free ones of the first states.

    A unit that `is_inferred` from the ids changes the errors only, so that log-likelihoods can be compared.
    """

    def __init__(
        self,
        runner: Runner,
        data: Iterable[Records],
        reading: Reading,
        structure: Structure,
        observe: Callable[[Records], None],
        is_inferred: bool = False,
    ) -> None:
        self._runner = runner
        self._reading = reading
        size = EffectiveSize()

        def observe_all(records: Records) -> None:
            size.observe(records)
            observe(records)

        self.overview = overview = overview_of(data, observe_all)
        self.size = size.result()
        self.scale = self.size.path_scale if is_inferred else self.size.scale
        check_chain_states(n_states := len(overview.states))
        self.unit = overview.weight / overview.n_counted
        self._passes = IntervalTable(runner, data, overview.states, reading, self.unit)
        self._whole = whole = data.whole if isinstance(data, CompleteCases) else only_batch(data)
        if whole:
            self._passes.keep_with(whole)
        else:
            self._passes.hold()

        n_terms = len(reading.terms.names)
        n_columns = n_terms + len(reading.change_times)
        zeros = IntervalCounts(np.zeros((n_states, n_states)), np.zeros(n_states), np.zeros((n_columns, n_columns)))
        self._pairs, self._times, products = self._passes.total(INTERVAL_COUNTS, zeros)
        self._initial = sum_over_batches(
            lambda batch: initial_weights(batch.in_states(overview.states), batch.weights)[0], data
        )
        if not self._initial.any():
            raise DataError("Nobody is observed at the window's start.", "Give censor a later start.")
        if not (self._pairs.sum() > np.trace(self._pairs)):
            raise DataError(
                "No path with a positive weight changes state.", "Check the state column and the selection."
            )
        reading.terms.refuse_collinear(products[:n_terms, :n_terms])

        self.jumps = jumps_of(overview.states, self._pairs, structure.allowed, structure.exact_states)
        self._misreadings = first_misreadings(self.jumps, structure.misclassification)
        self._free = self._free_coefficients(structure.columns)
        self._first_states: FirstStates | None = None
        free_firsts = np.zeros(0, bool)
        if reading.misreads_first:
            self._first_states, free_firsts = first_states_of(self._initial, self._misreadings, self.size.n_individuals)
        is_free = np.concatenate([self._free.ravel(), np.ones(len(self._misreadings.logits), bool), free_firsts])
        self._places = np.flatnonzero(is_free)
        first_logits = self._first_states.logits if self._first_states else []
        self._guesses = np.concatenate([np.zeros(self._free.size), self._misreadings.logits, first_logits])
        if len(self._places) > MAX_PARAMETERS:
            raise DataError(
                f"{len(self._free):,} jumps x {n_columns} columns are over {MAX_PARAMETERS:,} parameters.",
                "Allow fewer jumps, or use fewer terms." + ' Or give observation="exact".' * reading.at_visits,
                "Allow fewer jumps, or use fewer terms." + " Or give --exact-times." * reading.at_visits,
            )
        if not reading.is_hidden and self._pairs[~self.jumps.possible(reading.at_visits)].any():
            for_each_batch(lambda piece: self.jumps.check(*piece, reading.at_visits), self._passes.pieces())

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

    def _parts(self, parameters: np.ndarray) -> list[np.ndarray]:
        """Split all parameters, free or not, into the coefficients and the two kinds of logits."""
        return np.split(parameters, np.cumsum([self._free.size, len(self._misreadings.logits)]))

    def _at(self, point: np.ndarray) -> RateModel:
        parameters = self._guesses.copy()
        parameters[self._places] = point
        coefficients, logits, first_logits = self._parts(parameters)
        first_states = self._first_states._replace(logits=first_logits) if self._first_states else None
        misreadings = self._misreadings._replace(logits=logits)
        return self.jumps.model(
            coefficients.reshape(self._free.shape), misreadings, self._reading.at_visits, first_states
        )

    def slope_at(self, point: np.ndarray) -> ValueAndGradient:
        with np.errstate(over="ignore", invalid="ignore"):
            found = self._passes.total(VALUE_AND_GRADIENT, self._at(point))
        return found._replace(gradient=found.gradient[self._places])

    def information_at(self, point: np.ndarray) -> np.ndarray:
        if self._reading.is_hidden or self._passes.has_runs():
            return differenced(self.slope_at, point)
        table = self._passes.total(INFORMATION, self._at(point))
        return table.reshape(self._free.size, -1)[np.ix_(self._places, self._places)]

    def _rough_information(self, point: np.ndarray) -> np.ndarray:
        if not self._reading.at_visits:
            return self.information_at(point)
        squares = self._passes.total(SCORE_PRODUCTS, self._at(point))
        return squares[np.ix_(self._places, self._places)] + np.eye(len(point)) / 10

    def _start(self) -> np.ndarray:
        """As if all jumps were made at the records. That is the answer for exact times without covariates."""
        counts = self._pairs[self.jumps.origins, self.jumps.targets]
        times = self._times[self.jumps.origins]
        usual = self._times.sum() / self._pairs.sum()
        coefficients = np.zeros(self._free.shape)
        coefficients[:, 0] = np.log(np.where(counts > 0, counts, 0.5) / np.where(times > 0, times, usual))
        start = np.append(coefficients, self._guesses[self._free.size :])[self._places]
        if self._reading.is_hidden and not np.isfinite(self.slope_at(start).log_likelihood):
            model = self._at(start)
            for_each_batch(lambda piece: refuse_impossible(self._runner, *piece, model), self._passes.pieces())
        return start

    def _robust(self, maximum: Maximum) -> tuple[Uncertainty, np.ndarray]:
        """Compute the sandwich of the parameters, and the errors of the shares that were seen first."""
        sandwich = Sandwich(self.size, len(maximum.point))
        inputs = GroupScoreInputs(self._at(maximum.point), np.zeros(sandwich.n_slots))
        table = self._passes.in_groups(sandwich)
        scores = sandwich.scores(table, GROUP_SCORES, inputs, self._whole, self._passes.key)[:, self._places]
        return sandwich.uncertainty(maximum.information, scores), sandwich.initial_errors(self._initial)

    def _uncertainties(self, uncertainty: Uncertainty) -> list[Uncertainty]:
        """Give that of each of the `_parts`."""
        to_parameters = np.zeros((len(self._guesses), len(self._places)))
        to_parameters[self._places, np.arange(len(self._places))] = 1
        return [uncertainty.of_linear(part) for part in self._parts(to_parameters)]

    def _rates(self, model: RateModel, of_coefficients: Uncertainty, of_logits: Uncertainty) -> Rates:
        misclassification = None
        if self._reading.is_hidden:
            misclassification = Misclassification.of(self._runner, model.misreadings, model.n_states, of_logits)
            misclassification = misclassification._replace(first_states=model.first_states)
        terms, change_times = self._reading.terms, self._reading.change_times
        origin = self.overview.window[0] if change_times else 0.0
        coefficients = np.asarray(model.coefficients)
        return Rates(
            self.jumps, terms, coefficients, of_coefficients, self._free, change_times, origin, misclassification
        )

    def solve(self, errors: str) -> RateFit:
        start = self._start()
        errors = kind_of_errors(errors, self.size)
        initial = self._initial / self._initial.sum()
        with serial_blas():
            maximum = maximum_of(self.slope_at, self.information_at, start, self._rough_information(start))
            if errors == "robust":
                uncertainty, initial_errors = self._robust(maximum)
            else:
                uncertainty = model_uncertainty(maximum.information, self.size)
                initial_errors = np.sqrt(initial * (1 - initial) / (self._initial.sum() * self.size.path_scale))
        model = self._at(maximum.point)
        of_coefficients, of_logits, of_first_logits = self._uncertainties(uncertainty)
        if model.first_states:
            initial = softmax(model.first_states.logits)
            initial_errors = of_first_logits.finite_errors(np.diag(initial) - np.outer(initial, initial))
        rates = self._rates(model, of_coefficients, of_logits)
        scale = self.unit * self.scale
        log_likelihood = float(maximum.log_likelihood * scale)
        n_paths, pairs = self.overview.n_paths, self._pairs * scale
        return RateFit(rates, log_likelihood, maximum.converged, n_paths, initial, initial_errors, pairs, errors)


def log_likelihood_of(rates: Rates, records: Records, reading: Reading, runner: Runner) -> float:
    at_visits = reading.at_visits
    passes = IntervalTable(runner, [records], records.states, reading)
    model = rates.model(at_visits)
    total = 0.0
    for part, intervals in passes.pieces():
        if rates.misclassification is None:
            rates.jumps.check(part, intervals, at_visits)
        total += passes.total_over(in_rows(intervals), VALUE_AND_GRADIENT, model).log_likelihood
        if rates.misclassification and not np.isfinite(total):
            refuse_impossible(runner, part, intervals, model)
    return float(total)
