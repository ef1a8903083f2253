"""Fits a mixture to visits. The M step has no closed form there, so BFGS climbs the likelihood itself."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from cfda_jax.arrays import ratio
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.records import Records
from cfda_jax.data.visits import as_visits
from cfda_jax.engine.processes import process_count
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.engine.sampling import CohortSampler, seed_for_paths
from cfda_jax.errors import warn
from cfda_jax.kernels.markov.mixture import MixtureParameters
from cfda_jax.kernels.markov.visit_mixture import MIXTURE_VALUE_AND_GRADIENT, Clusters, MixtureValueAndGradient
from cfda_jax.markov.bfgs import Maximum, Uncertainty, climb, differenced, maximum_of
from cfda_jax.markov.chain.intervals import Reading
from cfda_jax.markov.chain.jumps import Jumps
from cfda_jax.markov.chain.problem import RateProblem, Structure
from cfda_jax.markov.chain.rates import Rates, rate_errors
from cfda_jax.markov.chain.undetermined import loose_rates
from cfda_jax.markov.mixture.membership import Membership, checked_membership
from cfda_jax.markov.mixture.panels import Panels, clusters_of
from cfda_jax.markov.sandwich import Sandwich, model_uncertainty

# The starts take so many steps on at most so many individuals. Their log rates scatter so far around the pooled ones.
START_STEPS = 25
SUBSAMPLE = 2048
SCATTER = 0.7
# A start stops once a step promises a hundredth of this in log-likelihood, far less than the sample can tell apart.
START_TOLERANCE = 1.0


class VisitMixture(NamedTuple):
    """What a fitted model keeps."""

    jumps: Jumps
    log_rates: Float[np.ndarray, "cluster jump"]
    errors: MixtureParameters


class VisitFit(NamedTuple):
    maximum: Maximum
    log_likelihood: float
    log_classification: float
    trace: np.ndarray
    sizes: np.ndarray

    @property
    def converged(self) -> bool:
        return self.maximum.converged


class _Likelihood:
    def __init__(self, runner: Runner, data: Iterable[Records], jumps: Jumps, terms: Terms, unit: float) -> None:
        self._jumps = jumps
        self._n_columns = len(terms.names)
        self.panels = Panels(runner, data, jumps, terms, unit)
        self._passes = self.panels.held()

    def at(self, size: int, point: np.ndarray) -> Clusters:
        log_rates, log_odds = np.split(point, [size * len(self._jumps.origins)])
        log_odds = np.vstack([np.zeros(self._n_columns), log_odds.reshape(size - 1, self._n_columns)])
        return clusters_of(self._jumps, log_rates.reshape(size, -1), log_odds, self.panels.kinds)

    def slope_at(self, size: int, point: np.ndarray) -> MixtureValueAndGradient:
        return self._passes.total(MIXTURE_VALUE_AND_GRADIENT, self.at(size, point))


class VisitSearch:
    """The pooled chain checks the data, and gives the starts their centre."""

    def __init__(
        self,
        runner: Runner,
        data: Iterable[Records],
        structure: Structure,
        terms: Terms | None,
        seed: int,
        is_inferred: bool,
    ) -> None:
        self._terms = terms or Terms.intercept()
        self._seed = seed
        self._are_jumps_guessed = structure.allowed is None
        sampler = CohortSampler(SUBSAMPLE, seed_for_paths(seed, 2))

        def observe(records: Records) -> None:
            sampler.observe(as_visits(records))

        reading = Reading(Terms.intercept(), True)
        self.problem = problem = RateProblem(runner, data, reading, structure, observe, is_inferred)
        self.pooled = problem.solve("model")
        sample = sampler.sample(problem.overview.states).records
        assert sample is not None
        # Each process holds the whole sample, and their sums are added.
        self._n_sampled = len(sample)
        self._few = _Likelihood(
            runner, [sample], problem.jumps, Terms.intercept(), sample.weights.mean() * process_count()
        )
        self._all = _Likelihood(runner, data, problem.jumps, self._terms, problem.unit)

    def _best_start(self, size: int, n_init: int) -> np.ndarray:
        rng = np.random.default_rng([self._seed, size])
        pooled = self.pooled.rates.coefficients[:, 0]
        # A rate that the pooled chain has let run off would hold all clusters there.
        pooled = pooled.clip(np.median(pooled) - 6, np.median(pooled) + 6)
        # Each rate is taken to rest on a jump for each individual of its cluster, shared among the rates.
        rough = np.append(np.full(size * len(pooled), 1 / len(pooled)), np.ones(size - 1)) * self._n_sampled / size
        found = []
        for _ in range(n_init if size > 1 else 1):
            scatter = (
                SCATTER * (size > 1) * (rng.normal(size=(size, len(pooled))) + rng.normal(size=(size, 1))) / 2**0.5
            )
            point = np.append(pooled + scatter, np.zeros(size - 1))
            slope_at = partial(self._few.slope_at, size)
            found.append(climb(slope_at, point, slope_at(point), np.diag(1 / rough), START_STEPS, START_TOLERANCE))
        return max(found, key=lambda own: own.slope.log_likelihood).point

    def solve(self, size: int, n_init: int, max_iter: int, tol: float) -> VisitFit:
        n_paths = self.problem.overview.n_counted
        with serial_blas():
            start = self._best_start(size, n_init)
            rough = differenced(partial(self._few.slope_at, size), start) * n_paths / self._n_sampled
            # The starts have only an intercept for each cluster's odds. The slopes are taken to be as well known.
            n_rates = len(start) - (size - 1)
            n_columns = len(self._terms.names)
            places = np.append(np.arange(n_rates), n_rates + n_columns * np.arange(size - 1))
            point = np.zeros(n_rates + n_columns * (size - 1))
            point[places] = start
            information = np.eye(len(point)) * n_paths / (4 * size)
            information[np.ix_(places, places)] = (rough + rough.T) / 2 + np.eye(len(start))
            slope_at = partial(self._all.slope_at, size)
            found = maximum_of(slope_at, partial(differenced, slope_at), point, information, tol * n_paths, max_iter)
        last = slope_at(found.point)
        scale = self.problem.unit * self.problem.scale
        sizes = last.sizes / last.sizes.sum()
        return VisitFit(
            found,
            float(last.log_likelihood * scale),
            float(last.log_classification * scale),
            found.trace * scale,
            sizes,
        )

    def _uncertainty(self, size: int, maximum: Maximum, errors: str) -> Uncertainty:
        if errors == "model":
            return model_uncertainty(maximum.information, self.problem.size)
        sandwich = Sandwich(self.problem.size, len(maximum.point))
        scores = self._all.panels.group_scores(sandwich, self._all.at(size, maximum.point))
        return sandwich.uncertainty(maximum.information, scores)

    def results(
        self, solution: VisitFit, kind_of_errors: str
    ) -> tuple[MixtureParameters, VisitMixture, Membership | None]:
        """With the largest cluster first."""
        size = len(solution.sizes)
        jumps = self.problem.jumps
        point = solution.maximum.point
        uncertainty = self._uncertainty(size, solution.maximum, kind_of_errors)
        order = np.argsort(-solution.sizes, kind="stable")
        # How the log rates and the log odds follow from the point.
        to_rates, to_odds = np.split(np.eye(len(point)), [size * len(jumps.origins)])
        to_rates = to_rates.reshape(size, -1, len(point))[order]
        to_odds = np.pad(to_odds.reshape(size - 1, len(self._terms.names), len(point)), ((1, 0), (0, 0), (0, 0)))[order]
        to_odds = to_odds - to_odds[0]

        chains = [
            Rates(jumps, Terms.intercept(), (own @ point)[:, None], uncertainty.of_linear(own)) for own in to_rates
        ]
        loose = [loose_rates(chain, self._are_jumps_guessed) for chain in chains]
        if said := [f"{text} in cluster {number}" for number, texts in enumerate(loose) for text in texts]:
            warn(f"In these data {'; '.join(said)}. There is no finite error for that. Use fewer clusters or jumps.")
        _, of_matrices, of_rates = map(np.array, zip(*map(rate_errors, chains), strict=True))
        shares = softmax(to_odds[:, 0] @ point)
        of_shares = uncertainty.errors(shares[:, None] * (to_odds[:, 0] - shares @ to_odds[:, 0]))
        errors = MixtureParameters(of_shares, of_matrices, of_rates, np.zeros_like(of_rates))  # type: ignore[arg-type]

        flows = np.stack([own.flows(np.ones(1))[0] for own in chains])
        exits = flows.sum(axis=-1)
        membership = None
        if len(self._terms.names) > 1:
            of_effects = uncertainty.errors(self._terms.to_user_units @ to_odds)
            membership = checked_membership(Membership(self._terms, to_odds @ point, of_effects))
            shares = solution.sizes[order]
        parameters = MixtureParameters(shares, ratio(flows, exits[..., None]), exits, np.ones_like(exits))
        return parameters, VisitMixture(jumps, to_rates @ point, errors), membership
