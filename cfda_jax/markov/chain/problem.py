"""Maximum likelihood for a chain whose log rates are linear in covariates, from exact times or from visits."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from cfda_jax.covariates.cases import CompleteCases
from cfda_jax.covariates.cohort_size import EffectiveSize
from cfda_jax.data.records import Records
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.engine.sources import only_batch
from cfda_jax.engine.totals import for_each_batch, sum_over_batches
from cfda_jax.follow_up.overview import overview_of
from cfda_jax.kernels.markov.rate_sums import (
    GROUP_SCORES,
    INFORMATION,
    INTERVAL_COUNTS,
    SCORE_PRODUCTS,
    TABULATED_VALUE_AND_GRADIENT,
    VALUE_AND_GRADIENT,
    GroupScoreInputs,
    IntervalCounts,
    ValueAndGradient,
)
from cfda_jax.kernels.markov.rates import RateModel
from cfda_jax.markov.bfgs import Matrix, Maximum, Point, information_by_differences, maximise
from cfda_jax.markov.chain.interval_rows import IntervalBatch, IntervalRows, in_rows
from cfda_jax.markov.chain.intervals import IntervalRules
from cfda_jax.markov.chain.jumps import choose_jumps
from cfda_jax.markov.chain.misreading import fitted_misclassification, infer_true_states
from cfda_jax.markov.chain.parameters import Parameters, Structure, Uncertainties
from cfda_jax.markov.chain.rates import LogLinearRates
from cfda_jax.markov.counts import check_chain_states, initial_weights, no_change_of_state, require_entrants
from cfda_jax.markov.sandwich import Sandwich, kind_of_errors, model_uncertainty
from cfda_jax.markov.uncertainty import Uncertainty

# A jump that no two records show starts as if it had been made so often.
UNSEEN_JUMP_COUNT = 0.5
# This is added to the diagonal of the first guess of the information, which would otherwise be singular for such jumps.
START_RIDGE = 0.1
# Tables add some hundred small steps to a pass, which fewer tiles of pairs than these do not repay.
LEAST_TABULATED_TILES = 256


class RateSolution(NamedTuple):
    """The maximum of a `RateProblem`. Sums of weights are scaled to the cohort's effective size."""

    rates: LogLinearRates
    log_likelihood: float
    converged: bool
    initial: Float[np.ndarray, " state"]
    """The distribution of the true first state."""
    initial_errors: Float[np.ndarray, " state"]
    pairs: Float[np.ndarray, "from to"]
    """The weight of the intervals between each two states."""
    errors: str
    """The kind of errors that was taken."""


class RateProblem:
    """The likelihood of a cohort under a chain with log-linear rates. Making one reads and checks the cohort.

    `observe` sees each batch once. A unit that was inferred from the ids changes the errors only, so that
    log-likelihoods can be compared between formulas.
    """

    def __init__(
        self,
        runner: Runner,
        data: Iterable[Records],
        rules: IntervalRules,
        structure: Structure,
        observe: Callable[[Records], None],
        is_unit_inferred: bool = False,
    ) -> None:
        self._runner = runner
        self._rules = rules
        effective_size = EffectiveSize()

        def observe_batch(records: Records) -> None:
            effective_size.observe(records)
            observe(records)

        self.overview = overview_of(data, observe_batch)
        self.size = effective_size.result()
        self.scale = self.size.path_scale if is_unit_inferred else self.size.scale
        """The factor that makes the weights add up to the effective size."""
        self.mean_weight = self.overview.weight / self.overview.n_counted
        """The kernels divide the weights by this, so that the optimiser's tolerances do not depend on their unit."""
        states = self.overview.states
        check_chain_states(len(states))

        self._rows = IntervalRows(runner, data, states, rules, self.mean_weight)
        self._whole = data.whole if isinstance(data, CompleteCases) else only_batch(data)
        if self._whole:
            self._rows.keep_with(self._whole)
        else:
            self._rows.hold()

        self._counts = self._count_intervals()
        self._seen_first = sum_over_batches(lambda batch: initial_weights(batch.in_states(states), batch.weights), data)
        self._check_counts()
        self.is_tabulated = self._suits_tables()
        """Whether the likelihood is looked up in tables."""
        self.jumps = choose_jumps(states, self._counts.pairs, structure.allowed, structure.exact_states)
        self._parameters = Parameters(self.jumps, rules, structure, self._seen_first, self.size.n_individuals)
        self._refuse_impossible_pairs()

    def _count_intervals(self) -> IntervalCounts:
        n_states = len(self.overview.states)
        n_columns = len(self._rules.terms.names) + len(self._rules.change_times)
        template = IntervalCounts(
            pairs=np.zeros((n_states, n_states)),
            times=np.zeros(n_states),
            column_products=np.zeros((n_columns, n_columns)),
            n_intervals=np.zeros(()),
        )
        return self._rows.total(INTERVAL_COUNTS, template)

    def _check_counts(self) -> None:
        """Raise if nobody starts, if nobody moves, or if the covariates are collinear."""
        require_entrants(self._seen_first)
        anybody_moves = self._counts.pairs.sum() > np.trace(self._counts.pairs)
        if not anybody_moves:
            raise no_change_of_state()
        n_terms = len(self._rules.terms.names)
        self._rules.terms.refuse_collinear(self._counts.column_products[:n_terms, :n_terms])

    def _refuse_impossible_pairs(self) -> None:
        """Raise if the jumps cannot join two records. The cohort is read again only to name the paths at fault."""
        at_visits = self._rules.at_visits
        # A misreading may explain such a pair.
        if self._rules.is_hidden or not self._counts.pairs[~self.jumps.possible_pairs(at_visits)].any():
            return

        def refuse(batch: IntervalBatch) -> None:
            self.jumps.refuse_impossible_pairs(batch.records, batch.intervals, at_visits)

        for_each_batch(refuse, self._rows.batches())

    def _refuse_impossible_paths(self, start: Point) -> None:
        """Raise if neither jumps nor misreadings explain some path, whose likelihood is then 0 at any point."""
        if not self._rules.is_hidden or np.isfinite(self._value_and_gradient(start).log_likelihood):
            return
        model = self._parameters.model_at(start)

        def refuse(batch: IntervalBatch) -> None:
            infer_true_states(self._runner, batch.records, batch.intervals, model)

        for_each_batch(refuse, self._rows.batches())

    def _suits_tables(self) -> bool:
        """Tell whether there are many pairs of visits, each between two known states, and one generator for all."""
        has_one_generator = len(self._counts.column_products) == 1
        if not has_one_generator or not self._rules.at_visits or self._rules.is_hidden:
            return False
        n_tiles = float(self._counts.n_intervals) / self._rows.tile_rows
        return n_tiles >= LEAST_TABULATED_TILES and not self._rows.has_runs()

    def _value_and_gradient(self, point: Point) -> ValueAndGradient:
        fold = TABULATED_VALUE_AND_GRADIENT if self.is_tabulated else VALUE_AND_GRADIENT
        # A trial step may overflow, and the line search then rejects it.
        with np.errstate(over="ignore", invalid="ignore"):
            total = self._rows.total(fold, self._parameters.model_at(point))
        return total._replace(gradient=total.gradient[self._parameters.free])

    def _information(self, point: Point) -> Matrix:
        """Compute the observed information. Its kernel needs intervals that stand alone, and is slower than tables."""
        if self.is_tabulated or self._rules.is_hidden or self._rows.has_runs():
            return information_by_differences(self._value_and_gradient, point)
        model = self._parameters.model_at(point)
        information = self._rows.total(INFORMATION, model).reshape(model.coefficients.size, -1)
        return self._parameters.among_free(information)

    def _guess_information(self, point: Point) -> Matrix:
        """Guess the information in one pass. With visits the products of the scores stand in for it."""
        if not self._rules.at_visits:
            return self._information(point)
        products = self._rows.total(SCORE_PRODUCTS, self._parameters.model_at(point))
        return self._parameters.among_free(products) + START_RIDGE * np.eye(len(point))

    def _crude_log_rates(self) -> Float[np.ndarray, " jump"]:
        """Divide jumps by time, as if all were made at the records. Exact times without covariates need no more."""
        pairs, times, *_ = self._counts
        jump_counts = pairs[self.jumps.origins, self.jumps.targets]
        times_at_risk = times[self.jumps.origins]
        mean_length = times.sum() / pairs.sum()
        jump_counts = np.where(jump_counts > 0, jump_counts, UNSEEN_JUMP_COUNT)
        times_at_risk = np.where(times_at_risk > 0, times_at_risk, mean_length)
        return np.log(jump_counts / times_at_risk)

    def _robust_errors(self, maximum: Maximum) -> tuple[Uncertainty, Float[np.ndarray, " state"]]:
        """Compute the sandwich of the parameters, and the errors of the shares that were seen first."""
        sandwich = Sandwich(self.size, len(maximum.point))
        inputs = GroupScoreInputs(self._parameters.model_at(maximum.point), np.zeros(sandwich.n_slots))
        scores = sandwich.scores(self._rows.in_groups(sandwich), GROUP_SCORES, inputs, self._whole, self._rows.key)
        uncertainty = sandwich.uncertainty(maximum.information, scores[:, self._parameters.free])
        return uncertainty, sandwich.initial_errors(self._seen_first)

    def _model_errors(self, maximum: Maximum) -> tuple[Uncertainty, Float[np.ndarray, " state"]]:
        """Invert the information, and compute the binomial errors of the shares that were seen first."""
        shares = self._seen_first / self._seen_first.sum()
        n_entrants = self._seen_first.sum() * self.size.path_scale
        return model_uncertainty(maximum.information, self.size), np.sqrt(shares * (1 - shares) / n_entrants)

    def _fitted_rates(self, model: RateModel, uncertainties: Uncertainties) -> LogLinearRates:
        misclassification = None
        if self._rules.is_hidden:
            misclassification = fitted_misclassification(self._runner, model, uncertainties.misreading_logits)
        return LogLinearRates(
            jumps=self.jumps,
            terms=self._rules.terms,
            coefficients=np.asarray(model.coefficients),
            uncertainty=uncertainties.coefficients,
            free=self._parameters.is_free_coefficient,
            change_times=self._rules.change_times,
            origin=self.overview.window[0] if self._rules.change_times else 0.0,
            misclassification=misclassification,
        )

    def solve(self, requested_errors: str) -> RateSolution:
        """Maximise the likelihood from the crude rates, and compute the errors."""
        start = self._parameters.start(self._crude_log_rates())
        self._refuse_impossible_paths(start)
        errors = kind_of_errors(requested_errors, self.size)
        with serial_blas():
            maximum = maximise(self._value_and_gradient, self._information, start, self._guess_information(start))
            if errors == "robust":
                uncertainty, initial_errors = self._robust_errors(maximum)
            else:
                uncertainty, initial_errors = self._model_errors(maximum)
        model = self._parameters.model_at(maximum.point)
        uncertainties = self._parameters.uncertainties(uncertainty)

        if model.first_states is None:
            initial = self._seen_first / self._seen_first.sum()
        else:
            # First visits may be misread, so the true first states were fitted.
            initial = softmax(model.first_states.logits)
            softmax_jacobian = np.diag(initial) - np.outer(initial, initial)
            initial_errors = uncertainties.first_logits.finite_errors(softmax_jacobian)

        to_effective_size = self.mean_weight * self.scale
        return RateSolution(
            rates=self._fitted_rates(model, uncertainties),
            log_likelihood=float(maximum.log_likelihood * to_effective_size),
            converged=maximum.converged,
            initial=initial,
            initial_errors=initial_errors,
            pairs=self._counts.pairs * to_effective_size,
            errors=errors,
        )


def paths_log_likelihood(runner: Runner, records: Records, rates: LogLinearRates, rules: IntervalRules) -> float:
    """Compute the log-likelihood of some paths under a fitted chain, or raise if it cannot explain one."""
    rows = IntervalRows(runner, [records], records.states, rules)
    model = rates.kernel_model(rules.at_visits)
    log_likelihood = 0.0
    for batch in rows.batches():
        if not rules.is_hidden:
            rates.jumps.refuse_impossible_pairs(batch.records, batch.intervals, rules.at_visits)
        log_likelihood += rows.total_over(in_rows(batch.intervals), VALUE_AND_GRADIENT, model).log_likelihood
        if rules.is_hidden and not np.isfinite(log_likelihood):
            # This raises, and names the paths at fault.
            infer_true_states(runner, batch.records, batch.intervals, model)
    return float(log_likelihood)
