"""Fits a mixture to visits. The M step has no closed form there, so BFGS maximises the likelihood itself.

A point of the optimiser holds the log rates of each cluster, and then the coefficients of the log odds of each cluster
but the first.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from cfda_jax.covariates.terms import Terms
from cfda_jax.data.records import Records
from cfda_jax.data.visits import as_visits
from cfda_jax.engine.processes import process_count
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.engine.sampling import CohortSampler, seed_for_paths
from cfda_jax.errors import warn
from cfda_jax.kernels.markov.mixture import MixtureParameters
from cfda_jax.kernels.markov.visit_mixture import (
    MIXTURE_VALUE_AND_GRADIENT,
    TABULATED_MIXTURE_VALUE_AND_GRADIENT,
    Clusters,
    MixtureValueAndGradient,
)
from cfda_jax.markov.bfgs import Matrix, Maximum, Point, bfgs_steps, information_by_differences, maximise
from cfda_jax.markov.chain.intervals import IntervalRules
from cfda_jax.markov.chain.jumps import Jumps
from cfda_jax.markov.chain.parameters import Structure
from cfda_jax.markov.chain.problem import RateProblem
from cfda_jax.markov.chain.rates import EmbeddedChain, LogLinearRates, rate_errors
from cfda_jax.markov.chain.undetermined import undetermined_rates
from cfda_jax.markov.mixture.membership import Membership, checked_membership
from cfda_jax.markov.mixture.panels import Panels
from cfda_jax.markov.sandwich import Sandwich, model_uncertainty
from cfda_jax.markov.uncertainty import Uncertainty

# The starts take so many steps on at most so many individuals, who are drawn from this stream of the fit's seed.
START_STEPS = 25
SAMPLE_SIZE = 2048
SAMPLE_STREAM = 2
# Their log rates scatter around the pooled ones with this standard deviation.
SCATTER = 0.7
# A rate that the pooled chain has let run off would hold all clusters there, so it is kept so near the median log rate.
MAX_START_DISTANCE = 6
# A start stops once a step promises a hundredth of this in log-likelihood, far less than the sample can tell apart.
START_TOLERANCE = 1.0


class VisitMixture(NamedTuple):
    """What a model keeps of a mixture that was fitted to visits."""

    jumps: Jumps
    log_rates: Float[np.ndarray, "cluster jump"]
    errors: MixtureParameters
    """The standard errors of the model's parameters."""


class VisitFit(NamedTuple):
    """The maximum for one number of clusters. Its log-likelihoods are scaled to the cohort's effective size."""

    maximum: Maximum
    log_likelihood: float
    log_classification: float
    """The sum of the logarithms of each individual's largest posterior."""
    trace: Float[np.ndarray, " step"]
    shares: Float[np.ndarray, " cluster"]
    """The mean posterior of each cluster."""

    @property
    def converged(self) -> bool:
        return self.maximum.converged


class VisitResults(NamedTuple):
    """The estimates of a fit, with the largest cluster first."""

    parameters: MixtureParameters
    mixture: VisitMixture
    membership: Membership | None
    """None without membership covariates."""


class _Likelihood:
    """The likelihood of a cohort under mixtures of any number of clusters."""

    def __init__(
        self, runner: Runner, data: Iterable[Records], pooled: RateProblem, terms: Terms, mean_weight: float
    ) -> None:
        self._n_jumps = pooled.jumps.n_jumps
        self._n_columns = len(terms.names)
        self.panels = Panels(runner, data, pooled.jumps, terms, mean_weight)
        self._rows = self.panels.held_rows()
        # A few kinds of pair need no tables.
        is_tabulated = pooled.is_tabulated and self.panels.kinds is None
        self._fold = TABULATED_MIXTURE_VALUE_AND_GRADIENT if is_tabulated else MIXTURE_VALUE_AND_GRADIENT

    def model_at(self, n_clusters: int, point: Point) -> Clusters:
        """Give the mixture at a point. The first cluster is the reference, whose log odds are 0."""
        log_rates, later_log_odds = np.split(point, [n_clusters * self._n_jumps])
        log_odds = np.vstack([np.zeros(self._n_columns), later_log_odds.reshape(n_clusters - 1, self._n_columns)])
        return self.panels.clusters(log_rates.reshape(n_clusters, -1), log_odds)

    def value_and_gradient(self, n_clusters: int, point: Point) -> MixtureValueAndGradient:
        return self._rows.total(self._fold, self.model_at(n_clusters, point))


def _scattered_log_rates(
    rng: np.random.Generator, centre: Float[np.ndarray, " jump"], n_clusters: int
) -> Float[np.ndarray, "cluster jump"]:
    """Draw log rates around a centre. Half of their variance is each jump's own, and half is the cluster's pace."""
    by_jump = rng.normal(size=(n_clusters, len(centre)))
    pace = rng.normal(size=(n_clusters, 1))
    return centre + SCATTER * (by_jump + pace) / 2**0.5


class VisitSearch:
    """The search for mixtures of a cohort's visits. The pooled chain checks the data, and is the starts' centre."""

    def __init__(
        self,
        runner: Runner,
        data: Iterable[Records],
        structure: Structure,
        terms: Terms | None,
        seed: int,
        is_unit_inferred: bool,
    ) -> None:
        self._terms = terms or Terms.intercept()
        self._seed = seed
        self._are_jumps_guessed = structure.allowed is None
        sampler = CohortSampler(SAMPLE_SIZE, seed_for_paths(seed, SAMPLE_STREAM))

        def observe(records: Records) -> None:
            sampler.observe(as_visits(records))

        rules = IntervalRules(Terms.intercept(), at_visits=True)
        self.problem = RateProblem(runner, data, rules, structure, observe, is_unit_inferred)
        self.pooled = self.problem.solve("model")

        sample = sampler.sample(self.problem.overview.states).records
        assert sample is not None
        self._n_sampled = len(sample)
        # Each process holds the whole sample, and their sums are added. Dividing by their number undoes that.
        sample_weight = sample.weights.mean() * process_count()
        self._sample = _Likelihood(runner, [sample], self.problem, Terms.intercept(), sample_weight)
        self._cohort = _Likelihood(runner, data, self.problem, self._terms, self.problem.mean_weight)

    def _starting_points(self, n_clusters: int, n_init: int) -> list[Point]:
        """Draw points around the pooled chain, with clusters of equal size. One cluster starts from that chain."""
        pooled = self.pooled.rates.coefficients[:, 0]
        median = np.median(pooled)
        centre = pooled.clip(median - MAX_START_DISTANCE, median + MAX_START_DISTANCE)
        if n_clusters == 1:
            return [centre]
        rng = np.random.default_rng([self._seed, n_clusters])
        equal_log_odds = np.zeros(n_clusters - 1)
        return [np.append(_scattered_log_rates(rng, centre, n_clusters), equal_log_odds) for _ in range(n_init)]

    def _best_start(self, n_clusters: int, n_init: int) -> Point:
        """Run each start briefly on the sample, without the membership covariates, and give the best point."""
        # Each individual is taken to make one jump, whose information its cluster's rates share.
        n_jumps = self.problem.jumps.n_jumps
        per_individual = np.append(np.full(n_clusters * n_jumps, 1 / n_jumps), np.ones(n_clusters - 1))
        inverse_information = np.diag(1 / (per_individual * self._n_sampled / n_clusters))

        value_and_gradient = partial(self._sample.value_and_gradient, n_clusters)
        runs = [
            bfgs_steps(
                value_and_gradient, point, value_and_gradient(point), inverse_information, START_STEPS, START_TOLERANCE
            )
            for point in self._starting_points(n_clusters, n_init)
        ]
        return max(runs, key=lambda run: run.evaluation.log_likelihood).point

    def _start_for_cohort(self, n_clusters: int, sample_point: Point) -> tuple[Point, Matrix]:
        """Extend the sample's best point by membership effects of 0, and guess the cohort's information there."""
        n_paths = self.problem.overview.n_counted
        n_rates = n_clusters * self.problem.jumps.n_jumps
        n_columns = len(self._terms.names)
        intercept_positions = n_rates + n_columns * np.arange(n_clusters - 1)
        sample_positions = np.append(np.arange(n_rates), intercept_positions)
        point = np.zeros(n_rates + n_columns * (n_clusters - 1))
        point[sample_positions] = sample_point

        # An effect gets the information that a cluster's members would give a logistic regression at even odds.
        information = np.eye(len(point)) * n_paths / (4 * n_clusters)
        on_sample = information_by_differences(partial(self._sample.value_and_gradient, n_clusters), sample_point)
        scaled_up = on_sample * n_paths / self._n_sampled
        symmetric = (scaled_up + scaled_up.T) / 2
        information[np.ix_(sample_positions, sample_positions)] = symmetric + np.eye(len(sample_point))
        return point, information

    def solve(self, n_clusters: int, n_init: int, max_iter: int, tol: float) -> VisitFit:
        """Fit so many clusters: the best of some starts on the sample goes on with the whole cohort."""
        value_and_gradient = partial(self._cohort.value_and_gradient, n_clusters)
        information_at = partial(information_by_differences, value_and_gradient)
        tolerance = tol * self.problem.overview.n_counted
        with serial_blas():
            start, information = self._start_for_cohort(n_clusters, self._best_start(n_clusters, n_init))
            maximum = maximise(value_and_gradient, information_at, start, information, tolerance, max_iter)

        at_maximum = value_and_gradient(maximum.point)
        to_effective_size = self.problem.mean_weight * self.problem.scale
        return VisitFit(
            maximum=maximum,
            log_likelihood=float(at_maximum.log_likelihood * to_effective_size),
            log_classification=float(at_maximum.log_classification * to_effective_size),
            trace=maximum.trace * to_effective_size,
            shares=at_maximum.sizes / at_maximum.sizes.sum(),
        )

    def _uncertainty(self, fit: VisitFit, kind_of_errors: str) -> Uncertainty:
        maximum = fit.maximum
        if kind_of_errors == "model":
            return model_uncertainty(maximum.information, self.problem.size)
        sandwich = Sandwich(self.problem.size, len(maximum.point))
        model = self._cohort.model_at(len(fit.shares), maximum.point)
        return sandwich.uncertainty(maximum.information, self._cohort.panels.group_scores(sandwich, model))

    def _maps_from_point(
        self, order: np.ndarray, n_parameters: int
    ) -> tuple[Float[np.ndarray, "cluster jump parameter"], Float[np.ndarray, "cluster column parameter"]]:
        """Give the matrices that turn a point into the log rates and the log odds of the clusters in this order.

        The cluster that comes first becomes the reference of the log odds.
        """
        n_clusters = len(order)
        to_log_rates, to_log_odds = np.split(np.eye(n_parameters), [n_clusters * self.problem.jumps.n_jumps])
        to_log_rates = to_log_rates.reshape(n_clusters, -1, n_parameters)[order]
        to_log_odds = to_log_odds.reshape(n_clusters - 1, len(self._terms.names), n_parameters)
        to_log_odds = np.pad(to_log_odds, ((1, 0), (0, 0), (0, 0)))[order]
        return to_log_rates, to_log_odds - to_log_odds[0]

    def _warn_of_undetermined(self, chains: list[LogLinearRates]) -> None:
        clauses = []
        for cluster, chain in enumerate(chains):
            for clause in undetermined_rates(chain, self._are_jumps_guessed):
                clauses.append(f"{clause} in cluster {cluster}")
        if clauses:
            warn(f"In these data {'; '.join(clauses)}. There is no finite error for that. Use fewer clusters or jumps.")

    def results(self, fit: VisitFit, kind_of_errors: str) -> VisitResults:
        """Sort the clusters of a fit by size, and compute their parameters and errors."""
        jumps = self.problem.jumps
        point = fit.maximum.point
        uncertainty = self._uncertainty(fit, kind_of_errors)
        order = np.argsort(-fit.shares, kind="stable")
        to_log_rates, to_log_odds = self._maps_from_point(order, len(point))

        chains = [
            LogLinearRates(jumps, Terms.intercept(), (matrix @ point)[:, None], uncertainty.transformed(matrix))
            for matrix in to_log_rates
        ]
        self._warn_of_undetermined(chains)

        to_intercepts = to_log_odds[:, 0]
        shares = softmax(to_intercepts @ point)
        share_gradients = shares[:, None] * (to_intercepts - shares @ to_intercepts)
        errors = _parameter_errors(chains, uncertainty.errors(share_gradients))

        membership = None
        if len(self._terms.names) > 1:
            effect_errors = uncertainty.errors(self._terms.to_user_units @ to_log_odds)
            membership = checked_membership(Membership(self._terms, to_log_odds @ point, effect_errors))
            # The intercepts give the shares of an average individual, and the posteriors those of the cohort.
            shares = fit.shares[order]

        jump_rates = np.stack([chain.jump_rates(np.ones(1))[0] for chain in chains])
        transition_matrices, exit_rates = EmbeddedChain.from_jump_rates(jump_rates)
        # Exponential sojourns have the shape 1.
        parameters = MixtureParameters._make([shares, transition_matrices, exit_rates, np.ones_like(exit_rates)])
        return VisitResults(parameters, VisitMixture(jumps, to_log_rates @ point, errors), membership)


def _parameter_errors(chains: list[LogLinearRates], share_errors: Float[np.ndarray, " cluster"]) -> MixtureParameters:
    """Gather the standard errors of all clusters. The shapes are fixed, and have none."""
    by_cluster = [rate_errors(chain) for chain in chains]
    matrix_errors = np.array([errors.transition_matrix for errors in by_cluster])
    exit_rate_errors = np.array([errors.exit_rates for errors in by_cluster])
    return MixtureParameters._make([share_errors, matrix_errors, exit_rate_errors, np.zeros_like(exit_rate_errors)])
