"""Fits a mixture for each number of clusters: short runs on a subsample, and the best continued on all the data."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from cfda_jax.aliases import RandomState
from cfda_jax.cohort.trajectories import Cohorts
from cfda_jax.covariates.groups import EffectiveSize
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.records import Records
from cfda_jax.data.subsample import Subsample
from cfda_jax.engine.processes import agreed, process_number, together
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of, is_stream, of_all_processes
from cfda_jax.errors import DataError
from cfda_jax.estimator.seeds import seed_of
from cfda_jax.kernels.markov.em import ParameterSpace
from cfda_jax.kernels.markov.mixture import MixtureParameters
from cfda_jax.markov.assumptions import Assumptions
from cfda_jax.markov.chain.plain import chain_of
from cfda_jax.markov.counts import Counts, pooled_counts, require_known_entries
from cfda_jax.markov.mixture.likelihood import Likelihood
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


def parameter_space(
    pooled: MixtureParameters, sojourn: str, instant_length: float, tolerance: float, dtype: DTypeLike
) -> ParameterSpace:
    # A peaked law has a rate far above 1 over its mean.
    highest = (1 if sojourn == "exponential" else 1e3) / instant_length
    rounding = np.finfo(dtype).eps * (4.0 if dtype == np.float64 else 0.25)
    return ParameterSpace(pooled, *(np.asarray(value, float) for value in (highest, tolerance, rounding)))  # type: ignore[arg-type]


class MixtureSearch:
    """A first pass gives the counts and the subsample, and a second the statistics that EM works on."""

    def __init__(
        self, runner: Runner, data: Cohorts, sojourn: str, random_state: RandomState, terms: Terms | None = None
    ) -> None:
        self.runner, self.sojourn, self.seed = runner, sojourn, agreed(seed_of(random_state))
        subsample, held, room = Subsample(SUBSAMPLE, [self.seed, 2, process_number() or 0]), [], runner.memory / 4

        self.terms = terms
        size = EffectiveSize()
        assumptions = Assumptions(terms.variables if terms else ())

        def observe(records: Records) -> None:
            nonlocal room
            require_known_entries(records, sojourn)
            subsample.observe(records)
            size.observe(records)
            assumptions.observe(records)
            room -= 16 * len(records.times) * is_stream(data)
            if room >= 0:
                held.append(records)
            elif isinstance(data, Iterator):
                raise DataError(
                    "The stream is too large to hold, and an iterator cannot be read again for each step of EM.",
                    "Give cf.scan(...) or a list, or raise Compute(memory=...).",
                )
            else:
                held.clear()

        self.counts: Counts = pooled_counts(runner, data, observe)
        self.design, self.scale = size.settle()
        assumptions.warn()
        self.matrix, self.rates = chain_of(self.counts, self.counts.jumps.sum(axis=1))

        def batches() -> Iterable[Records]:
            return (records.in_states(self.counts.states) for records in (held if room >= 0 else batches_of(data)))

        sample = of_all_processes(subsample, self.counts.states).kept
        assert sample is not None
        rest = self.counts, sojourn, self.rates > 0, self.counts.instant_length
        self.data, self.sample = Likelihood(runner, batches, *rest, terms), Likelihood(runner, lambda: [sample], *rest)
        together(self.data.rows.hold_for_loops)
        self.sample.rows.hold_for_loops(is_sample=True)

    def _solve(
        self,
        size: int,
        slots: int,
        n_init: int,
        solver: str,
        max_iter: int,
        tol: float,
        progress: Callable[[int], object],
    ) -> MixtureFit:
        matrices, rates = np.tile(self.matrix, (slots, 1, 1)), np.tile(self.rates, (slots, 1))
        pooled = MixtureParameters((np.arange(slots) < size) / size, matrices, rates, np.ones_like(rates))  # type: ignore[arg-type]
        space = parameter_space(
            pooled, self.sojourn, self.counts.instant_length, tol * self.counts.n_counted, self.runner.dtype
        )
        n_states = len(self.rates)
        noises = np.zeros((n_init, slots, 1 + n_states * (n_states + 2)))
        rng = np.random.default_rng([self.seed, 3, size])
        noises[:, :size, 1:-n_states] = rng.standard_normal((n_init, size, n_states * (n_states + 1)))
        slopes = (0, 0), (0, len(self.terms.names) - 1 if self.terms else 0)
        tasks: list[Callable[[], Any]] = [partial(best_start, self.sample, space, noises)]
        if solver == "em" and self.data.rows.can_loop and size == slots:
            # The program for all the data compiles beside that of the starts.
            tasks.append(partial(compile_em, self.data, space, np.pad(noises[0], slopes), max_iter))
        best, *_ = self.runner.map(tasks)
        start: Any = np.pad(agreed(best), slopes)
        found = SOLVERS[solver](self.data, space, start, max_iter, progress)
        order = np.argsort(-(found.counts[:, 0] if self.terms else found.parameters.weights)[:size], kind="stable")
        parameters = jax.tree.map(lambda field: np.asarray(field)[order], found.parameters)
        unit = self.data.unit * self.scale
        return MixtureFit(
            parameters,
            found.log_likelihood * unit,
            found.log_classification * unit,
            found.trace * unit,
            found.converged,
            found.counts[order],
            found.slopes[order],
        )

    def solve(self, sizes: list[int], n_init: int, solver: str, max_iter: int, tol: float) -> dict[int, MixtureFit]:
        if max(sizes) > self.counts.n_counted:
            raise DataError(
                f"{max(sizes)} clusters are more than the {self.counts.n_counted} individuals.", "Ask for fewer."
            )
        # Sizes share a compiled shape with their neighbours, with the spare clusters at weight 0.
        span = 8 if self.sojourn == "exponential" else 4
        slots = {size: max(other for other in sizes if (other - 1) // span == (size - 1) // span) for size in sizes}
        order = sorted(sizes, key=lambda size: (slots[size] - size, -size))
        # Processes must exchange their sums in one order. Even one thread leaves this one free for Ctrl-C.
        workers = self.runner.workers if self.data.rows.can_loop else 1
        with self.runner.progress("Clustering", None, " iterations") as bar:
            tasks = [
                partial(self._solve, size, slots[size], n_init, solver, max_iter, tol, bar.update) for size in order
            ]
            solutions = list(self.runner.map(tasks, workers))
        return dict(sorted(zip(order, solutions, strict=True)))
