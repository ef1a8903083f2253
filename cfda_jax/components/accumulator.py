"""The running sums of a fit, over batches, `partial_fit` calls and processes."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from operator import itemgetter

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

from cfda_jax.aliases import RandomState
from cfda_jax.basis.base import BoundBasis
from cfda_jax.basis.bspline import BSpline
from cfda_jax.basis.family import BasisChoice, bind_basis
from cfda_jax.components.bootstrap import Problem, Solved, in_batches, solved_whole
from cfda_jax.components.resampling import N_GROUPS, Frame, Resampled, Resampling, resampled_sums
from cfda_jax.components.subspace import Subspace
from cfda_jax.components.summary import Summary, summarise
from cfda_jax.components.total_variance import JumpTimes, Runs
from cfda_jax.data.records import Records
from cfda_jax.data.window import common_window, require_window
from cfda_jax.engine.passes import add_trees
from cfda_jax.engine.processes import agreed, gather, process_number
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of, empty_stream, is_stream, peek
from cfda_jax.errors import DataError, check_count, check_positive, show
from cfda_jax.estimator.groups import unit_keys
from cfda_jax.estimator.seeds import seed_of
from cfda_jax.kernels.sums import Sums

# Up to so many numbers in all resamples' G, they are summed in the fit's own pass.
CHEAP_RESAMPLES = 1 << 20


def _appended(sums: Sums, more: Iterable[Sums]) -> Sums:
    return jax.tree.map(lambda *fields: np.concatenate(fields), sums, *more)


class Accumulator:
    def __init__(self, n_bootstrap: int, fraction: float, random_state: RandomState, jumps: JumpTimes | None) -> None:
        if n_bootstrap != 0:
            check_count("n_bootstrap (0 for no bootstrap)", n_bootstrap, 2)
        check_positive("bootstrap_fraction", fraction)
        if fraction > 1:
            raise DataError(f"bootstrap_fraction is {show(fraction)}.", "Give a number above 0 and up to 1.")
        self.n_bootstrap, self.fraction, self.jumps = n_bootstrap, fraction, jumps
        self.seed = agreed(seed_of(random_state)) if n_bootstrap else 0
        self.summary: Summary | None = None
        self.resampling: Resampling | None = None
        self.deferred: object = None
        """Data whose resamples the summary lacks. They get a pass of their own, once the components are known."""
        self.seen = 0

    def __getstate__(self) -> dict[str, object]:
        # A stream cannot be relied on in another process.
        return vars(self) | {"deferred": self.deferred if isinstance(self.deferred, Records) else None}

    @property
    def can_go_on(self) -> bool:
        return self.summary is None or self.deferred is not None or len(self.summary.sums.weight) > self.n_bootstrap

    def _room(self, runner: Runner, size: int) -> int:
        """How many resamples of this size fit in memory, with the copies that are under way."""
        return max(1, runner.memory // (8 * size * (2 * runner.workers + 4)))

    def _resampled(
        self, runner: Runner, records: Records, basis: BoundBasis, bar: tqdm, seen: int, rows: slice, frame: Frame
    ) -> Resampled:
        assert self.resampling is not None
        groups, counts = self.resampling.deal(seen, records), self.resampling.counts[rows]
        return resampled_sums(runner, records, basis, bar, groups, counts, self.fraction, frame)

    def _start_resampling(self, whole: Records | None) -> None:
        keys = None if whole is None else unit_keys(whole)
        units = None if keys is None else pd.unique(keys)
        size = None if whole is None else len(whole if units is None else units)
        self.resampling = Resampling(self.n_bootstrap, self.fraction, self.seed, size, process_number(), units)

    def add(
        self, runner: Runner, data: object, basis: BasisChoice, check: Callable[[Records], None], once: bool
    ) -> None:
        """Take in more data. `once` says that they are likely to be all there will be."""
        whole = None if is_stream(data) or process_number() is not None else next(batches_of(data))
        if self.n_bootstrap and self.resampling is None:
            self._start_resampling(whole if once else None)
        if self.summary and self.deferred is not None:
            self.summary, self.deferred = (
                self.summary._replace(sums=_appended(self.summary.sums, self.resamples(runner))),
                None,
            )
        bound, defers = self.summary and self.summary.basis, False

        def look_ahead() -> int:
            """Binds the basis, and gives the numbers in a resample if the data can be read again."""
            nonlocal bound, data
            first, data = peek(data if whole is None else whole)
            if first is not None and bound is None:
                check(first)
                bound = bind_basis(BSpline() if basis is None else basis, common_window(first), whole)
            return -1 if isinstance(data, Iterator) else (bound.size * len(first.states)) ** 2 if first and bound else 0

        unchecked, sizes = int(bound is None), gather(look_ahead)
        if once and self.n_bootstrap and min(sizes) >= 0 and max(sizes):
            defers = self.n_bootstrap > min(CHEAP_RESAMPLES // max(sizes), self._room(runner, max(sizes)))
        # Nothing is kept until all processes have read all their batches.
        fresh = JumpTimes(runner.memory) if self.jumps else None

        def summarise_own() -> tuple[Summary | None, Runs]:
            total: Summary | None = None
            with runner.progress("Fitting", None if whole is None else len(whole)) as bar:
                for number, records in enumerate(batches_of(data)):
                    assert bound is not None
                    if number >= unchecked:
                        check(records)
                        require_window(records, bound.window)
                    part, runs = summarise(runner, records, bound, bar, fresh is not None)
                    if self.n_bootstrap and not defers:
                        seen, frame = self.seen + (total.n_paths if total else 0), Frame(np.asarray(part.sums.mean[0]))
                        found = self._resampled(runner, records, bound, tqdm(disable=True), seen, slice(None), frame)
                        part = part._replace(sums=_appended(part.sums, found.centred(frame)[:1]))
                    total = total.merged(part) if total else part
                    if fresh:
                        fresh.add(runs)
            return total, fresh.runs if fresh else {}

        shares = gather(summarise_own)
        parts = [part for part in (self.summary, *(summary for summary, _ in shares)) if part]
        if not parts:
            raise empty_stream()
        self.summary, self.deferred = reduce(Summary.merged, parts), data if defers else None
        own = shares[process_number() or 0][0]
        self.seen += own.n_paths if own else 0
        for _, runs in shares if self.jumps else ():
            self.jumps.add(runs)  # type: ignore[union-attr]

    def resampled_in(self, runner: Runner, frame: Frame) -> Iterator[Resampled]:
        """The deferred resamples, in as many passes as memory demands."""
        summary, room = self.summary, self._room(runner, frame.size)
        assert summary is not None

        def own(rows: slice) -> Resampled | None:
            total, seen = None, 0
            with runner.progress("Resampling", self.seen) as bar:
                for records in batches_of(self.deferred):
                    part = self._resampled(
                        runner, records.in_states(summary.states), summary.basis, bar, seen, rows, frame
                    )
                    total, seen = add_trees(total, part) if total else part, seen + len(records)
            if seen != self.seen:
                raise DataError(
                    f"The stream held {self.seen:,} individuals in the fit, and holds {seen:,} when it is read again.",
                    "Give a list or cf.scan of files that stay as they are, or iter(stream) to have it read once.",
                )
            return total

        for first in range(0, self.n_bootstrap, room):
            yield reduce(add_trees, filter(None, gather(partial(own, slice(first, first + room)))))

    def resamples(self, runner: Runner) -> Iterator[Sums]:
        assert self.summary is not None
        if self.deferred is None:
            yield jax.tree.map(lambda field: field[1:], self.summary.sums)
            return
        frame = Frame(np.asarray(self.summary.sums.mean[0]))
        for found in self.resampled_in(runner, frame):
            yield from (batch.centred(frame)[0] for batch in in_batches(found, len(frame.shift)))

    def solved(self, runner: Runner, problem: Problem, count: int) -> Iterator[Solved]:
        summary = self.summary
        assert summary is not None and self.resampling is not None
        if self.deferred is not None and not self.resampling.alone and summary.n_paths > N_GROUPS:
            sums = jax.tree.map(itemgetter(0), summary.sums)
            subspace = Subspace(problem(sums), count, sums, summary.basis, summary.n_counted)
            if subspace.pays:
                return subspace.solved(self.resampled_in(runner, subspace.frame), problem)
        return solved_whole(self.resamples(runner), problem, count)
