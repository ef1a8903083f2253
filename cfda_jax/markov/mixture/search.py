"""Fits a mixture for each number of clusters: short runs on a subsample, and the best continued on all the data."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import DTypeLike
from scipy.special import logsumexp, softmax

from cfda_jax.cohort.trajectories import Cohorts
from cfda_jax.covariates.groups import EffectiveSize
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.aliases import RandomState
from cfda_jax.data.records import Records
from cfda_jax.engine.processes import from_first_process
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sampling import CohortSampler, seed_for_paths, seed_of_fit
from cfda_jax.engine.sources import batches_of, is_stream
from cfda_jax.engine.totals import RunningTotal
from cfda_jax.errors import DataError
from cfda_jax.kernels.markov.em import ParameterSpace, Point, parameters_at, point_of
from cfda_jax.kernels.markov.laws import LAWS, PIECEWISE
from cfda_jax.kernels.markov.mixture import MixtureParameters, as_reported, bin_starts_of, in_order
from cfda_jax.markov.assumptions import DropOutCheck
from cfda_jax.markov.chain.plain import closed_form_chain
from cfda_jax.markov.counts import Counts, pooled_counts, require_known_entries, unknown_entries
from cfda_jax.markov.mixture.likelihood import Likelihood
from cfda_jax.markov.mixture.sojourn_laws import PLAIN_MISS, FittedLaw, Miss, misfit, pooled_pieces
from cfda_jax.markov.mixture.solvers import (
    MixtureFit,
    best_start,
    compile_em,
    solve_by_em,
    solve_by_gradient,
)

# The starts run on at most so many individuals.
SUBSAMPLE = 8192
SOLVERS = {"em": solve_by_em, "gradient": solve_by_gradient}
AUTO = "auto"


class Settings(NamedTuple):
    n_init: int
    solver: str
    max_iter: int
    tol: float


def parameter_space(
    pooled: MixtureParameters, sojourn: str, instant_length: float, tolerance: float, dtype: DTypeLike
) -> ParameterSpace:
    # A peaked law has a rate far above 1 over its mean.
    highest = (1 if sojourn == "exponential" else 1e3) / instant_length
    rounding = np.finfo(dtype).eps * (4.0 if dtype == np.float64 else 0.25)
    return ParameterSpace(pooled, *(np.asarray(value, float) for value in (highest, tolerance, rounding)))  # type: ignore[arg-type]


class MixtureData:
    """The first pass, which gives the counts and the subsample. It serves the searches under all laws.

    A unit that `is_inferred` from the ids changes the errors only, so that log-likelihoods can be compared.
    """

    def __init__(
        self,
        runner: Runner,
        data: Cohorts,
        sojourn: str,
        random_state: RandomState,
        terms: Terms | None = None,
        is_inferred: bool = False,
    ) -> None:
        self.runner = runner
        self.terms = terms
        self.seed = seed_of_fit(random_state)
        self._data = data
        self._held: list[Records] | None = []
        self._room = runner.memory / 4
        sampler = CohortSampler(SUBSAMPLE, seed_for_paths(self.seed, 2))
        size = EffectiveSize()
        endings = DropOutCheck()
        n_unknown_entries = RunningTotal(0)

        def observe(records: Records) -> None:
            if sojourn != AUTO:
                require_known_entries(records, sojourn)
            n_unknown_entries.add(len(unknown_entries(records)))
            sampler.observe(records)
            size.observe(records)
            endings.observe(records)
            self._hold(records)

        self.counts: Counts = pooled_counts(runner, data, observe)
        self.size = size.settle()
        self.scale = self.size.path_scale if is_inferred else self.size.scale
        endings.check()
        self.matrix, self.rates = closed_form_chain(self.counts, self.counts.jumps.sum(axis=1))
        self.knows_entries = not n_unknown_entries.result()
        sample = sampler.sample(self.counts.states, with_scale=True).records
        assert sample is not None
        self.sample = sample

    @property
    def sample_weights(self) -> Float[np.ndarray, " path"]:
        """The weights of the sample, scaled so that they count independent individuals."""
        return self.sample.weights * self.scale

    def _hold(self, records: Records) -> None:
        self._room -= 16 * len(records.times) * is_stream(self._data)
        if self._held is not None and self._room >= 0:
            self._held.append(records)
        elif isinstance(self._data, Iterator):
            raise DataError(
                "The stream is too large to hold, and an iterator cannot be read again for each step of EM.",
                "Give cf.scan(...) or a list, or raise Compute(memory=...).",
            )
        else:
            self._held = None

    def batches(self) -> Iterable[Records]:
        each = batches_of(self._data) if self._held is None else self._held
        return (records.in_states(self.counts.states) for records in each)


class SampleFit(NamedTuple):
    """The best start for one number of clusters, as the sample judges it."""

    parameters: MixtureParameters
    log_likelihood: float


class MixtureSearch:
    """Under one law. The starts need only the sample, and a further pass gives the statistics that EM works on."""

    def __init__(self, cohort: MixtureData, sojourn: str) -> None:
        self.cohort = cohort
        self.sojourn = sojourn
        runner, counts, rates = cohort.runner, cohort.counts, cohort.rates
        shapes: Any = np.ones((1, len(rates)))
        if sojourn == PIECEWISE:
            shapes = pooled_pieces(runner, cohort.batches(), counts, rates, cohort.scale)
        self._pooled = MixtureParameters._make([np.ones(1), cohort.matrix[None], rates[None], shapes])
        self._layout = counts, sojourn, rates > 0, counts.instant_length, bin_starts_of(self._pooled)
        self._sample = Likelihood(runner, lambda: [cohort.sample], *self._layout)
        self._sample.rows.hold_sample_for_loops()
        self._starts: dict[tuple[int, int, int], Point] = {}

    @cached_property
    def data(self) -> Likelihood:
        data = Likelihood(self.cohort.runner, self.cohort.batches, *self._layout, self.cohort.terms)
        data.rows.hold_for_loops()
        return data

    @property
    def n_shapes(self) -> int:
        """The parameters of a cluster's laws, beyond one rate for each state that is left."""
        if self.sojourn == PIECEWISE:
            return int(np.isfinite(self._pooled.shapes.starts[:, 1:]).sum())
        return int(np.count_nonzero(self.cohort.rates)) * (self.sojourn in LAWS)

    def _space(self, size: int, slots: int, settings: Settings) -> ParameterSpace:
        counts = self.cohort.counts
        shares: Any = (np.arange(slots) < size) / size
        pooled = in_order(self._pooled, np.zeros(slots, int))._replace(weights=shares)
        tolerance = settings.tol * counts.n_counted
        return parameter_space(pooled, self.sojourn, counts.instant_length, tolerance, self.cohort.runner.dtype)

    def _start(self, size: int, slots: int, settings: Settings) -> Point:
        """Find the best of the short runs on the sample, once."""
        key = size, slots, settings.n_init
        if key not in self._starts:
            space = self._space(size, slots, settings)
            noises = np.zeros((settings.n_init, *point_of(space.pooled).shape))
            n_moved = self.cohort.matrix.size + len(self.cohort.rates)
            rng = np.random.default_rng([self.cohort.seed, 3, size])
            noises[:, :size, 1 : 1 + n_moved] = rng.standard_normal((settings.n_init, size, n_moved))
            self._starts[key] = best_start(self._sample, space, noises)
        return self._starts[key]

    def _slots(self, sizes: list[int]) -> dict[int, int]:
        """Let sizes share a compiled shape with their neighbours, with the spare clusters at weight 0."""
        if max(sizes) > (count := self.cohort.counts.n_counted):
            raise DataError(f"{max(sizes)} clusters are more than the {count} individuals.", "Ask for fewer.")
        span = 8 if self.sojourn == "exponential" else 4
        slots = {size: max(other for other in sizes if (other - 1) // span == (size - 1) // span) for size in sizes}
        return {size: slots[size] for size in sorted(sizes, key=lambda size: (slots[size] - size, -size))}

    def _sample_fit(self, size: int, slots: int, settings: Settings) -> SampleFit:
        start = self._start(size, slots, settings)
        parameters = jax.device_get(parameters_at(start, self._space(size, slots, settings), self.sojourn))
        joint = self._sample.joint_log_densities(self.cohort.sample, parameters)
        return SampleFit(parameters, float(self.cohort.sample_weights @ logsumexp(joint, axis=1)))

    def on_sample(self, sizes: list[int], settings: Settings) -> dict[int, SampleFit]:
        """Fit each number of clusters roughly, to the sample alone."""
        slots = self._slots(sizes)
        tasks = [partial(self._sample_fit, size, slots[size], settings) for size in slots]
        return dict(zip(slots, self.cohort.runner.map(tasks), strict=True))

    def _solve(self, size: int, slots: int, settings: Settings, progress: Callable[[int], object]) -> MixtureFit:
        cohort = self.cohort
        space = self._space(size, slots, settings)
        slopes = (0, 0), (0, len(cohort.terms.names) - 1 if cohort.terms else 0)
        tasks: list[Callable[[], Any]] = [partial(self._start, size, slots, settings)]
        if settings.solver == "em" and self.data.rows.can_loop and size == slots:
            # The program for all the data compiles beside that of the starts.
            point = np.pad(np.zeros(point_of(space.pooled).shape), slopes)
            tasks.append(partial(compile_em, self.data, space, point, settings.max_iter))
        best, *_ = cohort.runner.map(tasks)
        start: Any = np.pad(from_first_process(best), slopes)
        found = SOLVERS[settings.solver](self.data, space, start, settings.max_iter, progress)
        order = np.argsort(-(found.counts[:, 0] if cohort.terms else found.parameters.weights)[:size], kind="stable")
        unit = self.data.unit * cohort.scale
        return MixtureFit(
            as_reported(in_order(jax.device_get(found.parameters), order)),
            found.log_likelihood * unit,
            found.log_classification * unit,
            found.trace * unit,
            found.converged,
            found.counts[order],
            found.slopes[order],
        )

    def solve(self, sizes: list[int], settings: Settings) -> dict[int, MixtureFit]:
        runner, slots = self.cohort.runner, self._slots(sizes)
        # Processes must exchange their sums in one order. Even one thread leaves this one free for Ctrl-C.
        workers = runner.workers if self.data.rows.can_loop else 1
        with runner.progress("Clustering", None, " iterations") as bar:
            tasks = [partial(self._solve, size, slots[size], settings, bar.update) for size in slots]
            solutions = list(runner.map(tasks, workers))
        return dict(sorted(zip(slots, solutions, strict=True)))

    def misfit(self, parameters: MixtureParameters, miss: Miss = PLAIN_MISS) -> str | None:
        """Word how the law misses the sojourns of the sample, if it does by as much as `miss`."""
        if self.sojourn == PIECEWISE:
            return None
        sample = self.cohort.sample
        posterior = softmax(self._sample.joint_log_densities(sample, parameters), axis=1)
        return misfit(FittedLaw(self.sojourn, parameters), sample, posterior, self.cohort.counts.instant_length, miss)
