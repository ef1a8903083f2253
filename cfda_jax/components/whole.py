"""The running sums of whole paths, over batches, `partial_fit` calls and the processes of a distributed job."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce

import jax
import numpy as np

from cfda_jax.basis.base import BasisChoice, BoundBasis, bind_basis
from cfda_jax.basis.bspline import BSpline
from cfda_jax.components.bootstrap import N_GROUPS, Bootstrap, Problem, solve_in_full
from cfda_jax.components.resampling import sum_resamples
from cfda_jax.components.smoothing import N_FOLDS
from cfda_jax.components.subspace import choose_subspace
from cfda_jax.components.summary import Summary, merge_summaries, summarise
from cfda_jax.components.total_variance import JumpRuns, Runs, StateIntegrals, occupancy_runs, sorted_runs
from cfda_jax.covariates.groups import GroupAssignment
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import ceil_divide
from cfda_jax.data.window import common_window, require_window
from cfda_jax.engine.processes import failing_together, gather
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of, is_rereadable, peek_batches, whole_cohort
from cfda_jax.engine.totals import empty_stream, list_over_batches, sum_over_batches
from cfda_jax.errors import DataError
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.kernels.components.eigen import Eigenpairs
from cfda_jax.kernels.components.group_sums import Frame, FrameSums
from cfda_jax.kernels.components.spectrum import Rounding
from cfda_jax.kernels.components.subspace import solve_in_subspace
from cfda_jax.kernels.components.sums import Sums

# Resamples whose matrices G hold at most this many numbers in all are summed in the fit's first pass.
CHEAP_RESAMPLES = 1 << 20
# An eigenvalue below this share of the first is null.
NULL_EIGENVALUE = 1e-13
BYTES_PER_NUMBER = 8

BatchCheck = Callable[[Records], None]
"""Raises if a model cannot take a batch."""


def _resamples_in_memory(runner: Runner, numbers_per_resample: int) -> int:
    """Count the resamples whose sums fit in memory, with the copies that are under way."""
    n_copies = 2 * runner.workers + 4
    return max(1, runner.memory // (BYTES_PER_NUMBER * numbers_per_resample * n_copies))


class WholePaths:
    """A `SummedCohort` of whole paths, which grows with each `add`.

    Resamples are summed with each batch, unless there are many and the data can be read again. They are then deferred
    to a separate pass, which is cheaper once the components are known.
    """

    summary: Summary
    """It exists once some data have been added."""
    chains: ProductLimit | None = None
    observed = 1.0

    def __init__(self, basis: BasisChoice, bootstrap: Bootstrap, jumps: JumpRuns | None) -> None:
        """Start without any paths. Without `jumps` to collect in, `state_integrals` are those of the occupancy."""
        self._basis = BSpline() if basis is None else basis
        self._bootstrap = bootstrap
        self._jumps = jumps
        self._n_local_paths = 0
        """The number of individuals that this process has taken in."""
        self._data: object = None
        """All the data, for as long as they may be needed again."""

    def __getstate__(self) -> dict[str, object]:
        # A stream cannot be relied on in the program that unpickles it.
        data = self._data if isinstance(self._data, Records) else None
        return vars(self) | {"_data": data}

    @property
    def resample_fraction(self) -> float:
        return self._bootstrap.fraction

    @property
    def defers(self) -> bool:
        """Whether there are resamples that have not been summed with the data."""
        return hasattr(self, "summary") and self._bootstrap.n_resamples > 0 and self.summary.resamples is None

    @property
    def can_grow(self) -> bool:
        """Whether more data can be added. Deferred resamples must first be summed, which needs the earlier data."""
        return not self.defers or self._data is not None

    def add(self, runner: Runner, data: object, check: BatchCheck, is_all: bool) -> None:
        """Take in more data. `is_all` says that they are likely to be all there will be."""
        earlier = self._summary_with_resamples(runner) if hasattr(self, "summary") else None
        first_batches, data = peek_batches(data)
        cohort = whole_cohort(data)
        if earlier is None:
            self._bootstrap.start(cohort if is_all else None)

        # The first batch fixes the basis. A process that has no batch needs none.
        basis = None if earlier is None else earlier.basis

        def bind_and_count_features(records: Records) -> int:
            nonlocal basis
            check(records)
            if basis is None:
                basis = bind_basis(self._basis, common_window(records), cohort)
            return basis.size * len(records.states)

        n_features = max(list_over_batches(bind_and_count_features, first_batches), default=0)
        can_reread = is_all and is_rereadable(data)
        with_resamples = self._resamples_at_once(runner, n_features, can_reread)

        def read() -> tuple[Summary | None, Runs]:
            if basis is None or not any(first_batches):
                return None, {}
            return self._read(runner, data, basis, check, with_resamples)

        # Nothing is kept until all processes have read all their batches.
        local_summary, local_runs = failing_together(read)
        summaries = [summary for summary in (earlier, *gather(lambda: local_summary)) if summary is not None]
        if not summaries:
            raise empty_stream()
        self.summary = reduce(partial(merge_summaries, runner), summaries)
        self._data = data if can_reread else None
        if local_summary is not None:
            self._n_local_paths += local_summary.n_paths
        if self._jumps is not None:
            for runs in gather(lambda: local_runs):
                self._jumps.add(runs)

    def release_data(self) -> None:
        """Let go of the data after the fit, unless deferred resamples will need them should `partial_fit` follow."""
        if not self.defers:
            self._data = None

    def _resamples_at_once(self, runner: Runner, n_features: int, can_reread: bool) -> bool:
        """Tell whether to sum resamples in the first pass: if there is no other, or if they cost little."""
        if not self._bootstrap.n_resamples:
            return False
        if not can_reread:
            return True
        numbers_per_resample = max(1, n_features**2)
        n_cheap = min(CHEAP_RESAMPLES // numbers_per_resample, _resamples_in_memory(runner, numbers_per_resample))
        return self._bootstrap.n_resamples <= n_cheap

    def _read(
        self, runner: Runner, data: object, basis: BoundBasis, check: BatchCheck, with_resamples: bool
    ) -> tuple[Summary | None, Runs]:
        """Summarise this process's batches, the first of which has been checked, and sort their jumps meanwhile."""
        total: Summary | None = None
        jumps = JumpRuns(runner.memory)
        n_before = self._n_local_paths
        n_paths = len(data) if isinstance(data, Records) else None
        with runner.progress("Fitting", n_paths) as bar, ThreadPoolExecutor(1) as sorter:
            for records in batches_of(data):
                if total is not None:
                    check(records)
                require_window(records, basis.window)
                sorting = None if self._jumps is None else sorter.submit(sorted_runs, records, basis.window)

                summary = summarise(runner, records, basis, bar)
                if with_resamples:
                    frame = Frame(summary.sums.centred.mean)
                    resamples = self._bootstrap.sums(runner, records, summary.features(runner), frame, n_before)
                    summary = summary._replace(resamples=resamples.as_sums(frame.centre))
                total = summary if total is None else merge_summaries(runner, total, summary)
                n_before += summary.n_paths

                if sorting is not None:
                    jumps.add(sorting.result())
        return total, jumps.runs

    def _batches_again(self, runner: Runner, task: str) -> Iterator[tuple[Records, int]]:
        """Yield each batch on the states of the fit, with the number of individuals before it."""
        n_before = 0
        with runner.progress(task, self._n_local_paths) as bar:
            for records in batches_of(self._data):
                yield records.in_states(self.summary.states), n_before
                n_before += len(records)
                bar.update(len(records))
        if n_before != self._n_local_paths:
            raise DataError(
                f"The stream held {self._n_local_paths:,} individuals in the fit, and holds {n_before:,} when it is "
                "read again.",
                "Give a list or cf.scan of files that stay as they are, or iter(stream) to have it read once.",
            )

    def _sum_again(self, runner: Runner, task: str, batch_sums: Callable[[Records, int], FrameSums]) -> FrameSums:
        """Read the whole cohort again, and add up `batch_sums(records, n_before)`. `task` labels the progress bar."""
        return sum_over_batches(lambda numbered: batch_sums(*numbered), self._batches_again(runner, task))

    def _deferred_resamples(self, runner: Runner, frame: Frame) -> Iterator[FrameSums]:
        """Sum the resamples in as many passes as memory demands, and yield those of each pass."""
        features = self.summary.features(runner)

        def batch_sums(resamples: slice, records: Records, n_before: int) -> FrameSums:
            return self._bootstrap.sums(runner, records, features, frame, n_before, resamples)

        n_resamples = self._bootstrap.n_resamples
        n_passes = ceil_divide(n_resamples, _resamples_in_memory(runner, frame.size))
        per_pass = ceil_divide(n_resamples, n_passes)
        for first in range(0, n_resamples, per_pass):
            yield self._sum_again(runner, "Resampling", partial(batch_sums, slice(first, first + per_pass)))

    def _resample_sums(self, runner: Runner) -> Iterable[Sums]:
        """Give the sums of the resamples in all directions, several resamples at a time."""
        if self.summary.resamples is not None:
            return [self.summary.resamples]
        frame = Frame(self.summary.sums.centred.mean)
        return (resamples.as_sums(frame.centre) for resamples in self._deferred_resamples(runner, frame))

    def _summary_with_resamples(self, runner: Runner) -> Summary:
        """Give the summary with any deferred resamples in it, so that later data can be merged with them."""
        if not self.defers:
            return self.summary
        resamples = jax.tree.map(lambda *by_pass: np.concatenate(by_pass), *self._resample_sums(runner))
        return self.summary._replace(resamples=resamples)

    def solve_resamples(self, runner: Runner, problem: Problem) -> Iterable[Eigenpairs]:
        subspace = None
        if self.defers and self._bootstrap.assignment.n_separate == 0 and self.summary.n_paths > N_GROUPS:
            subspace = choose_subspace(runner, self.summary, problem)
        if subspace is None:
            return solve_in_full(runner, self._resample_sums(runner), problem)

        features, metric, reference = problem
        return (
            runner.solve(solve_in_subspace, resamples, subspace, features, metric, reference, side=0)
            for resamples in self._deferred_resamples(runner, subspace.frame)
        )

    def fold_sums(self, runner: Runner) -> Sums:
        if self._data is None:
            raise DataError(
                'smoothing="auto" reads all the data twice, which partial_fit and iterators cannot.',
                "Give a number, such as smoothing=1.",
            )
        frame = Frame(self.summary.sums.centred.mean)
        features = self.summary.features(runner)
        # A fold is a resample that holds one of N_FOLDS random groups, once.
        assignment = GroupAssignment(N_FOLDS)
        counts = np.eye(N_FOLDS)

        def batch_sums(records: Records, n_before: int) -> FrameSums:
            return sum_resamples(runner, records, features, frame, assignment, n_before, counts, fraction=None)

        return self._sum_again(runner, "Validating", batch_sums).as_sums(frame.centre)

    def rounding(self, runner: Runner) -> Rounding:
        return Rounding(entries=float(np.finfo(runner.dtype).eps), eigenvalues=NULL_EIGENVALUE)

    def state_integrals(self, runner: Runner) -> StateIntegrals:
        summary = self.summary
        if self._jumps is None:
            on_grid = JumpRuns(runner.memory)
            on_grid.add(occupancy_runs(summary.occupancy, summary.states))
            return on_grid.integrate(runner, summary.states, summary.weight, summary.basis.length, cohort=None)
        cohort = whole_cohort(self._data)
        return self._jumps.integrate(runner, summary.states, summary.weight, summary.basis.length, cohort)
