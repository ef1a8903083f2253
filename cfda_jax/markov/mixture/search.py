"""Fits a mixture for each number of clusters: short runs on a subsample, and the best continued on all the data."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import DTypeLike
from scipy.special import softmax

from cfda_jax.aliases import RandomState
from cfda_jax.cohort.trajectories import Cohorts
from cfda_jax.covariates.groups import EffectiveSize
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.records import Records
from cfda_jax.data.subsample import Subsample
from cfda_jax.engine.processes import agreed, anywhere, process_number, together
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of, is_stream, of_all_processes
from cfda_jax.errors import DataError
from cfda_jax.estimator.seeds import seed_of
from cfda_jax.kernels.markov.em import ParameterSpace, point_of
from cfda_jax.kernels.markov.laws import LAWS, PIECEWISE, SOJOURNS
from cfda_jax.kernels.markov.mixture import MixtureParameters, as_reported, bin_starts_of, in_order
from cfda_jax.markov.assumptions import Assumptions
from cfda_jax.markov.chain.plain import chain_of
from cfda_jax.markov.counts import Counts, pooled_counts, require_known_entries, unknown_entries
from cfda_jax.markov.mixture.likelihood import Likelihood
from cfda_jax.markov.mixture.sojourn_laws import FittedLaw, misfit, pooled_pieces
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
    """The first pass, which gives the counts and the subsample. It serves the searches under all `laws`."""

    def __init__(
        self, runner: Runner, data: Cohorts, sojourn: str, random_state: RandomState, terms: Terms | None = None
    ) -> None:
        self.runner = runner
        self.terms = terms
        self.seed = agreed(seed_of(random_state))
        self._data = data
        self._held: list[Records] | None = []
        self._room = runner.memory / 4
        subsample = Subsample(SUBSAMPLE, [self.seed, 2, process_number() or 0])
        size = EffectiveSize()
        assumptions = Assumptions(terms.variables if terms else ())
        lack_entries = []

        def observe(records: Records) -> None:
            if sojourn != AUTO:
                require_known_entries(records, sojourn)
            lack_entries.append(len(unknown_entries(records)))
            subsample.observe(records)
            size.observe(records)
            assumptions.observe(records)
            self._hold(records)

        self.counts: Counts = pooled_counts(runner, data, observe)
        self.design, self.scale = size.settle()
        assumptions.warn()
        self.matrix, self.rates = chain_of(self.counts, self.counts.jumps.sum(axis=1))
        self.knows_entries = not anywhere(any(lack_entries))
        self.laws = (sojourn,) if sojourn != AUTO else SOJOURNS if self.knows_entries else SOJOURNS[:1]
        sample = of_all_processes(subsample, self.counts.states).kept
        assert sample is not None
        self.sample = replace(sample, scale=subsample.kept.scale) if subsample.kept else sample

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


class MixtureSearch:
    """Under one law. A further pass gives the statistics that EM works on."""

    def __init__(self, cohort: MixtureData, sojourn: str) -> None:
        self.cohort = cohort
        self.sojourn = sojourn
        runner, counts, rates = cohort.runner, cohort.counts, cohort.rates
        shapes: Any = np.ones((1, len(rates)))
        if sojourn == PIECEWISE:
            shapes = pooled_pieces(runner, cohort.batches(), counts, rates, cohort.scale)
        self._pooled = MixtureParameters._make([np.ones(1), cohort.matrix[None], rates[None], shapes])
        shared = counts, sojourn, rates > 0, counts.instant_length, bin_starts_of(self._pooled)
        self.data = Likelihood(runner, cohort.batches, *shared, cohort.terms)
        self._sample = Likelihood(runner, lambda: [cohort.sample], *shared)
        together(self.data.rows.hold_for_loops)
        self._sample.rows.hold_for_loops(is_sample=True)

    @property
    def n_shapes(self) -> int:
        """The parameters of a cluster's laws, beyond one rate for each state that is left."""
        if self.sojourn == PIECEWISE:
            return int(np.isfinite(self._pooled.shapes.starts[:, 1:]).sum())
        return int(np.count_nonzero(self.cohort.rates)) * (self.sojourn in LAWS)

    def _solve(self, size: int, slots: int, settings: Settings, progress: Callable[[int], object]) -> MixtureFit:
        cohort = self.cohort
        shares: Any = (np.arange(slots) < size) / size
        pooled = in_order(self._pooled, np.zeros(slots, int))._replace(weights=shares)
        tolerance = settings.tol * cohort.counts.n_counted
        space = parameter_space(pooled, self.sojourn, cohort.counts.instant_length, tolerance, cohort.runner.dtype)
        noises = np.zeros((settings.n_init, *point_of(pooled).shape))
        n_moved = cohort.matrix.size + len(cohort.rates)
        rng = np.random.default_rng([cohort.seed, 3, size])
        noises[:, :size, 1 : 1 + n_moved] = rng.standard_normal((settings.n_init, size, n_moved))
        slopes = (0, 0), (0, len(cohort.terms.names) - 1 if cohort.terms else 0)
        tasks: list[Callable[[], Any]] = [partial(best_start, self._sample, space, noises)]
        if settings.solver == "em" and self.data.rows.can_loop and size == slots:
            # The program for all the data compiles beside that of the starts.
            tasks.append(partial(compile_em, self.data, space, np.pad(noises[0], slopes), settings.max_iter))
        best, *_ = cohort.runner.map(tasks)
        start: Any = np.pad(agreed(best), slopes)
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
        runner, count = self.cohort.runner, self.cohort.counts.n_counted
        if max(sizes) > count:
            raise DataError(f"{max(sizes)} clusters are more than the {count} individuals.", "Ask for fewer.")
        # Sizes share a compiled shape with their neighbours, with the spare clusters at weight 0.
        span = 8 if self.sojourn == "exponential" else 4
        slots = {size: max(other for other in sizes if (other - 1) // span == (size - 1) // span) for size in sizes}
        order = sorted(sizes, key=lambda size: (slots[size] - size, -size))
        # Processes must exchange their sums in one order. Even one thread leaves this one free for Ctrl-C.
        workers = runner.workers if self.data.rows.can_loop else 1
        with runner.progress("Clustering", None, " iterations") as bar:
            tasks = [partial(self._solve, size, slots[size], settings, bar.update) for size in order]
            solutions = list(runner.map(tasks, workers))
        return dict(sorted(zip(order, solutions, strict=True)))

    def misfit(self, parameters: MixtureParameters) -> str | None:
        """A sentence on the sojourns of the subsample, if the law plainly misses them."""
        if self.sojourn == PIECEWISE:
            return None
        sample = self.cohort.sample
        posterior = softmax(self._sample.joint_log_densities(sample, parameters), axis=1)
        return misfit(FittedLaw(self.sojourn, parameters), sample, posterior, self.cohort.counts.instant_length)
