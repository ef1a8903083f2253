"""The running sums of whole paths, over batches, `partial_fit` calls and processes."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce

import jax
import numpy as np

from cfda_jax.basis.base import BasisChoice, BoundBasis, bind_basis
from cfda_jax.basis.bspline import BSpline
from cfda_jax.components.bootstrap import N_GROUPS, Bootstrap, Problem, resample, solved_whole
from cfda_jax.components.smoothing import N_FOLDS
from cfda_jax.components.subspace import subspace_for
from cfda_jax.components.summary import Summary, summarise
from cfda_jax.components.total_variance import JumpTimes, Runs, sorted_runs
from cfda_jax.covariates.groups import GroupAssignment
from cfda_jax.data.records import Records
from cfda_jax.data.window import common_window, require_window
from cfda_jax.engine.processes import failing_together, gather
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of, is_rereadable, peek_batches, whole_cohort
from cfda_jax.engine.totals import empty_stream, list_over_batches, sum_over_batches
from cfda_jax.errors import DataError
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.kernels.components.eigen import Eigenpairs
from cfda_jax.kernels.components.resamples import Frame, Resampled
from cfda_jax.kernels.components.spectrum import Rounding
from cfda_jax.kernels.components.subspace import solve_in_subspace
from cfda_jax.kernels.components.sums import Sums

# Up to so many numbers in all resamples' G, they are summed in the fit's own pass.
CHEAP_RESAMPLES = 1 << 20


def _room(runner: Runner, size: int) -> int:
    """How many resamples of this size fit in memory, with the copies that are under way."""
    return max(1, runner.memory // (8 * size * (2 * runner.workers + 4)))


class WholePaths:
    """A `Sample` that grows with each `add`.

    Resamples are summed with each batch, unless there are many and the data can be read again. They are then deferred
    to a pass of their own, which is cheaper once the components are known.
    """

    summary: Summary
    chains: ProductLimit | None = None
    observed = 1.0

    def __init__(self, basis: BasisChoice, bootstrap: Bootstrap, jumps: JumpTimes | None) -> None:
        self._basis = BSpline() if basis is None else basis
        self._bootstrap = bootstrap
        self._jumps = jumps
        self._seen = 0
        """The individuals that this process has taken in."""
        self.data: object = None
        """All the data, for as long as they may be needed again."""

    def __getstate__(self) -> dict[str, object]:
        # A stream cannot be relied on in another process.
        return vars(self) | {"data": self.data if isinstance(self.data, Records) else None}

    @property
    def fraction(self) -> float:
        return self._bootstrap.fraction

    @property
    def defers(self) -> bool:
        return hasattr(self, "summary") and bool(self._bootstrap.n_resamples) and self.summary.resamples is None

    @property
    def can_go_on(self) -> bool:
        return not self.defers or self.data is not None

    def add(self, runner: Runner, data: object, check: Callable[[Records], None], once: bool) -> None:
        """Take in more data. `once` says that they are likely to be all there will be."""
        earlier = [self._with_resamples(runner)] if hasattr(self, "summary") else []
        leading, data = peek_batches(data)
        whole = whole_cohort(data)
        if not earlier:
            self._bootstrap.start(whole if once else None)

        bound: list[BoundBasis] = [summary.basis for summary in earlier]

        def bind(first: Records) -> int:
            """Gives the numbers in one resample's G."""
            check(first)
            bound.append(bound[0] if bound else bind_basis(self._basis, common_window(first), whole))
            return (bound[0].size * len(first.states)) ** 2

        size = max(list_over_batches(bind, leading), default=0)
        can_reread = once and is_rereadable(data)
        cheap = min(CHEAP_RESAMPLES // max(1, size), _room(runner, max(1, size)))
        in_pass = bool(self._bootstrap.n_resamples) and (not can_reread or self._bootstrap.n_resamples <= cheap)

        # Nothing is kept until all processes have read all their batches.
        own, runs = failing_together(
            lambda: self._read(runner, data, bound[0], check, in_pass) if any(leading) else (None, {})
        )
        parts = earlier + [summary for summary in gather(lambda: own) if summary]
        if not parts:
            raise empty_stream()
        self.summary = reduce(partial(Summary.merged, runner=runner), parts)
        self.data = data if can_reread else None
        self._seen += own.n_paths if own else 0
        if self._jumps:
            for each in gather(lambda: runs):
                self._jumps.add(each)

    def _read(
        self, runner: Runner, data: object, basis: BoundBasis, check: Callable[[Records], None], with_resamples: bool
    ) -> tuple[Summary | None, Runs]:
        """This process's batches, the first of which has been checked."""
        found: Summary | None = None
        jumps = JumpTimes(runner.memory)
        n_paths = len(data) if isinstance(data, Records) else None
        with runner.progress("Fitting", n_paths) as bar, ThreadPoolExecutor(1) as sorter:
            for records in batches_of(data):
                if found:
                    check(records)
                require_window(records, basis.window)
                runs = sorter.submit(sorted_runs, records, basis.window) if self._jumps else None
                part = summarise(runner, records, basis, bar)
                if with_resamples:
                    frame = Frame(part.sums.spread.mean)
                    seen = self._seen + (found.n_paths if found else 0)
                    resampled = self._bootstrap.sums(runner, records, part.features(runner), frame, seen)
                    part = part._replace(resamples=resampled.as_sums(frame.centre))
                found = found.merged(part, runner) if found else part
                jumps.add(runs.result() if runs else {})
        return found, jumps.runs

    def release(self) -> None:
        """After the fit, only deferred resamples can need the data, should `partial_fit` follow."""
        self.data = self.data if self.defers else None

    def _read_again(self, runner: Runner, task: str, work: Callable[[Records, int], Resampled]) -> Resampled:
        """The sum of `work(batch, individuals before it)` over the whole cohort."""

        def numbered_batches() -> Iterator[tuple[Records, int]]:
            seen = 0
            with runner.progress(task, self._seen) as bar:
                for records in batches_of(self.data):
                    yield records.in_states(self.summary.states), seen
                    seen += len(records)
                    bar.update(len(records))
            if seen != self._seen:
                raise DataError(
                    f"The stream held {self._seen:,} individuals in the fit, and holds {seen:,} when it is read again.",
                    "Give a list or cf.scan of files that stay as they are, or iter(stream) to have it read once.",
                )

        return sum_over_batches(lambda batch: work(*batch), numbered_batches())

    def _deferred_resamples(self, runner: Runner, frame: Frame) -> Iterator[Resampled]:
        """In as many passes as memory demands."""
        features = self.summary.features(runner)

        def work(rows: slice, records: Records, seen: int) -> Resampled:
            return self._bootstrap.sums(runner, records, features, frame, seen, rows)

        count = self._bootstrap.n_resamples
        step = -(-count // -(-count // _room(runner, frame.size)))
        for first in range(0, count, step):
            yield self._read_again(runner, "Resampling", partial(work, slice(first, first + step)))

    def _resamples(self, runner: Runner) -> Iterable[Sums]:
        if self.summary.resamples is not None:
            return [self.summary.resamples]
        frame = Frame(self.summary.sums.spread.mean)
        return (found.as_sums(frame.centre) for found in self._deferred_resamples(runner, frame))

    def _with_resamples(self, runner: Runner) -> Summary:
        if not self.defers:
            return self.summary
        return self.summary._replace(
            resamples=jax.tree.map(lambda *parts: np.concatenate(parts), *self._resamples(runner))
        )

    def solved_resamples(self, runner: Runner, problem: Problem) -> Iterable[Eigenpairs]:
        is_large = self.defers and not self._bootstrap.assignment.n_separate and self.summary.n_paths > N_GROUPS
        space = subspace_for(runner, self.summary, problem) if is_large else None
        if space is None:
            return solved_whole(runner, self._resamples(runner), problem)
        resamples = self._deferred_resamples(runner, space.frame)
        solve = partial(runner.solve, solve_in_subspace, side=0)
        return (solve(found, space, *problem) for found in resamples)

    def folds(self, runner: Runner) -> Sums:
        if self.data is None:
            raise DataError(
                'smoothing="auto" reads all the data twice, which partial_fit and iterators cannot.',
                "Give a number, such as smoothing=1.",
            )
        frame = Frame(self.summary.sums.spread.mean)
        features = self.summary.features(runner)
        assignment = GroupAssignment(N_FOLDS)

        def work(records: Records, seen: int) -> Resampled:
            return resample(runner, records, features, frame, assignment, seen, np.eye(N_FOLDS), None)

        return self._read_again(runner, "Validating", work).as_sums(frame.centre)

    def rounding(self, runner: Runner) -> Rounding:
        return Rounding(float(np.finfo(runner.dtype).eps), 1e-13)

    def integrals(self, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        assert self._jumps is not None
        summary = self.summary
        weight = float(summary.sums.spread.weight)
        return self._jumps.integrals(runner, summary.states, weight, summary.basis.length, whole_cohort(self.data))
