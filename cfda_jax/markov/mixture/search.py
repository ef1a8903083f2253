"""Fits a mixture for each number of clusters: short runs on a sample, and the best continued on the whole cohort."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from cfda_jax.data.sizes import ceil_divide
from cfda_jax.engine.processes import from_first_process
from cfda_jax.errors import DataError
from cfda_jax.kernels.markov.em.coordinates import ParameterSpace, parameters_at, row_offsets, to_point
from cfda_jax.kernels.markov.laws import LAWS, PIECEWISE
from cfda_jax.kernels.markov.mixture import MixtureParameters, as_reported, piecewise_starts, take_clusters
from cfda_jax.markov.mixture.bins import pooled_pieces
from cfda_jax.markov.mixture.cohort import MixtureCohort
from cfda_jax.markov.mixture.likelihood import Likelihood, SojournModel
from cfda_jax.markov.mixture.misfit import PLAIN_MISFIT, MisfitThreshold, describe_misfit
from cfda_jax.markov.mixture.sojourn_laws import FittedLaw
from cfda_jax.markov.mixture.solvers import (
    SOLVERS,
    MixtureFit,
    Progress,
    Start,
    best_start,
    compile_em,
    parameter_space,
    single_chain_start,
)

AUTO = "auto"
"""The value of `sojourn` that has the law chosen."""
# With the fit's seed, this number seeds the draws of the starts.
START_STREAM = 3
# So many successive numbers of clusters share a compiled program. Spare clusters cost more under the other laws.
SHARED_SIZES_IF_EXPONENTIAL = 8
SHARED_SIZES = 4


class Settings(NamedTuple):
    """The estimator's parameters that steer the search."""

    n_init: int
    solver: str
    max_iter: int
    tol: float


class Size(NamedTuple):
    """A number of clusters, and the number for which its arrays have room. The spare clusters have the share 0."""

    n_clusters: int
    n_slots: int


class SampleFit(NamedTuple):
    """The best start for one number of clusters, as the sample judges it."""

    parameters: MixtureParameters
    log_likelihood: float


def _pooled_mixture(cohort: MixtureCohort, sojourn: str) -> MixtureParameters:
    """Give the pooled chain as a mixture of one cluster. A law with a shape starts from the shape 1."""
    shapes: Any = np.ones((1, len(cohort.pooled_rates)))
    if sojourn == PIECEWISE:
        shapes = pooled_pieces(cohort)
    return MixtureParameters._make([np.ones(1), cohort.pooled_matrix[None], cohort.pooled_rates[None], shapes])


class MixtureSearch:
    """The search under one law. The starts need only the sample, so the cohort's statistics wait until `solve`."""

    def __init__(self, cohort: MixtureCohort, sojourn: str, settings: Settings) -> None:
        self.cohort = cohort
        self.sojourn = sojourn
        self._settings = settings
        self._pooled = _pooled_mixture(cohort, sojourn)
        self._model = SojournModel(
            law=sojourn,
            is_transient=cohort.pooled_rates > 0,
            instant_length=cohort.counts.instant_length,
            bin_starts=piecewise_starts(self._pooled),
        )
        self._sample_likelihood = Likelihood(cohort.runner, lambda: [cohort.sample], cohort.counts, self._model)
        self._sample_likelihood.rows.hold_sample_for_loops(self._sample_likelihood.repack)
        self._starts: dict[Size, Start] = {}
        self._sample_fits: dict[int, SampleFit] = {}

    @cached_property
    def likelihood(self) -> Likelihood:
        """The statistics of the whole cohort, which take a pass on their first use."""
        cohort = self.cohort
        likelihood = Likelihood(cohort.runner, cohort.batches, cohort.counts, self._model, cohort.terms)
        likelihood.rows.hold_for_loops(likelihood.repack)
        return likelihood

    @property
    def n_shapes(self) -> int:
        """The number of parameters in a cluster's laws, beyond one rate for each state that is left."""
        if self.sojourn == PIECEWISE:
            return int(np.isfinite(self._pooled.shapes.starts[:, 1:]).sum())
        if self.sojourn in LAWS:
            return int(np.count_nonzero(self.cohort.pooled_rates))
        return 0

    def fit_sample(self, cluster_counts: list[int]) -> dict[int, SampleFit]:
        """Fit each number of clusters approximately, to the sample alone, unless that has been done."""
        sizes = [size for size in self._sizes(cluster_counts) if size.n_clusters not in self._sample_fits]
        fits = self.cohort.runner.map([partial(self._fit_sample, size) for size in sizes])
        for size, fit in zip(sizes, fits, strict=True):
            self._sample_fits[size.n_clusters] = fit
        return {n_clusters: self._sample_fits[n_clusters] for n_clusters in cluster_counts}

    def solve(self, cluster_counts: list[int]) -> dict[int, MixtureFit]:
        """Fit each number of clusters to the whole cohort, and give the fits from the fewest clusters to the most."""
        runner = self.cohort.runner
        sizes = self._sizes(cluster_counts)
        # Processes must exchange their sums in one order. Even one thread leaves this one free for Ctrl-C.
        n_threads = runner.workers if self.likelihood.rows.can_loop else 1
        with runner.progress("Clustering", None, " iterations") as bar:
            fits = list(runner.map([partial(self._solve, size, bar.update) for size in sizes], n_threads))
        fit_by_size = dict(zip(sizes, fits, strict=True))
        return {size.n_clusters: fit_by_size[size] for size in sorted(sizes)}

    def misfit(self, parameters: MixtureParameters, threshold: MisfitThreshold = PLAIN_MISFIT) -> str | None:
        """Say how the law misses the sojourns of the sample, if it does so by more than the threshold."""
        if self.sojourn == PIECEWISE:
            return None
        sample = self.cohort.sample
        posterior = softmax(self._sample_likelihood.joint_log_densities(sample, parameters), axis=1)
        law = FittedLaw(self.sojourn, parameters)
        return describe_misfit(law, sample, posterior, self.cohort.counts.instant_length, threshold)

    def _sizes(self, cluster_counts: list[int]) -> list[Size]:
        """Give each number of clusters the room of its largest neighbour, so that they share a compiled program.

        Those that fill their room come first, since it is they who compile it.
        """
        n_individuals = self.cohort.counts.n_counted
        if max(cluster_counts) > n_individuals:
            raise DataError(
                f"{max(cluster_counts)} clusters are more than the {n_individuals} individuals.", "Ask for fewer."
            )
        n_shared = SHARED_SIZES_IF_EXPONENTIAL if self.sojourn == "exponential" else SHARED_SIZES
        sizes = []
        for n_clusters in cluster_counts:
            most_in_program = ceil_divide(n_clusters, n_shared) * n_shared
            n_slots = max(count for count in cluster_counts if count <= most_in_program)
            sizes.append(Size(n_clusters, n_slots))
        return sorted(sizes, key=lambda size: (size.n_slots - size.n_clusters, -size.n_clusters))

    def _space(self, size: Size, n_individuals: float) -> ParameterSpace:
        """Give the space around copies of the pooled chain that have equal shares, to fit so many individuals."""
        counts = self.cohort.counts
        shares: Any = (np.arange(size.n_slots) < size.n_clusters) / size.n_clusters
        pooled = take_clusters(self._pooled, np.zeros(size.n_slots, int))._replace(weights=shares)
        tolerance = self._settings.tol * n_individuals
        return parameter_space(pooled, self.sojourn, counts.instant_length, tolerance, self.cohort.runner.dtype)

    def _sample_space(self, size: Size) -> ParameterSpace:
        return self._space(size, self.cohort.sample.n_counted)

    def _start(self, size: Size) -> Start:
        """Find the best start on the sample, once."""
        if size not in self._starts:
            space = self._sample_space(size)
            if size.n_slots == 1:
                self._starts[size] = single_chain_start(self._sample_likelihood, space, self._settings.max_iter)
            else:
                self._starts[size] = best_start(self._sample_likelihood, space, self._noises(size, space))
        return self._starts[size]

    def _noises(self, size: Size, space: ParameterSpace) -> Float[np.ndarray, "start cluster coordinate"]:
        """Draw the normal noise that each start adds to the log jumps and rates of the pooled chain."""
        n_init = self._settings.n_init
        offsets = row_offsets(len(self.cohort.pooled_rates))
        rng = np.random.default_rng([self.cohort.seed, START_STREAM, size.n_clusters])
        draws = rng.standard_normal((n_init, size.n_clusters, offsets.shapes - offsets.jumps))
        noises = np.zeros((n_init, *to_point(space.pooled).shape))
        noises[:, : size.n_clusters, offsets.jumps : offsets.shapes] = draws
        return noises

    def _fit_sample(self, size: Size) -> SampleFit:
        start = self._start(size)
        parameters = jax.device_get(parameters_at(start.point, self._sample_space(size), self.sojourn))
        scale = self._sample_likelihood.mean_weight * self.cohort.scale
        return SampleFit(parameters, start.log_likelihood * scale)

    def _with_zero_slopes(self, point: Any) -> Any:
        return np.pad(point, ((0, 0), (0, self.cohort.n_slopes)))

    def _solve(self, size: Size, progress: Progress) -> MixtureFit:
        settings = self._settings
        space = self._space(size, self.cohort.counts.n_counted)
        tasks: list[Callable[[], Any]] = [partial(self._start, size)]
        if settings.solver == "em" and self.likelihood.rows.can_loop and size.n_clusters == size.n_slots:
            # The program for the whole cohort compiles beside that of the starts.
            any_point = self._with_zero_slopes(np.zeros(to_point(space.pooled).shape))
            tasks.append(partial(compile_em, self.likelihood, space, any_point, settings.max_iter))
        start, *_ = self.cohort.runner.map(tasks)
        start = self._with_zero_slopes(from_first_process(start.point))
        fit = SOLVERS[settings.solver](self.likelihood, space, start, settings.max_iter, progress)
        return self._as_reported(fit, size.n_clusters)

    def _as_reported(self, fit: MixtureFit, n_clusters: int) -> MixtureFit:
        """Drop the spare clusters, put the largest first, and undo the scaling of the weights."""
        # With covariates, the parameters hold only the shares at the mean covariates.
        cluster_sizes = fit.counts[:, 0] if self.cohort.terms else fit.parameters.weights
        order = np.argsort(-cluster_sizes[:n_clusters], kind="stable")
        scale = self.likelihood.mean_weight * self.cohort.scale
        return MixtureFit(
            parameters=as_reported(take_clusters(jax.device_get(fit.parameters), order)),
            slopes=fit.slopes[order],
            log_likelihood=fit.log_likelihood * scale,
            log_classification=fit.log_classification * scale,
            trace=fit.trace * scale,
            converged=fit.converged,
            counts=fit.counts[order],
        )
