"""The running sums of a fit, over batches, `partial_fit` calls and processes."""

from collections.abc import Callable, Iterator
from functools import reduce

import jax
import numpy as np

from cfda_jax.aliases import RandomState
from cfda_jax.base.seeds import seed_of
from cfda_jax.basis.bspline import BSpline
from cfda_jax.basis.family import BasisChoice, bind_basis
from cfda_jax.components.bootstrap import Resamples, Resampling
from cfda_jax.components.summary import Summary, summarise
from cfda_jax.components.total_variance import JumpTimes, Runs
from cfda_jax.data.records import Records
from cfda_jax.data.window import common_window, require_window
from cfda_jax.engine.processes import agreed, gather, process_number
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of, empty_stream, is_stream
from cfda_jax.errors import DataError, check_count, check_positive, show
from cfda_jax.kernels.sums import Sums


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
        self.seen = 0

    @property
    def holds_all_resamples(self) -> bool:
        return self.summary is None or len(self.summary.sums.weight) == self.n_bootstrap + 1

    def _resamples(self, seen: int, count: int, rows: slice) -> Resamples | None:
        if self.resampling is None:
            return None
        counts = self.resampling.counts[rows]
        return Resamples(self.resampling.deal(seen, count), np.vstack([np.ones_like(counts[:1]), counts]))

    def _room(self, runner: Runner, n_features: int) -> int:
        """How many resamples' sums fit in memory, with the copies that are under way."""
        return max(1, runner.memory // (8 * n_features**2 * (2 * runner.workers + 4)))

    def add(
        self, runner: Runner, data: object, basis: BasisChoice, check: Callable[[Records], None], once: bool
    ) -> Iterator[Sums]:
        """Take in more data, and give the sums of all resamples so far.

        A cohort in memory that is all there will be (`once`) is passed over again if its resamples do not fit at once.
        """
        whole = None if is_stream(data) or process_number() is not None else next(batches_of(data))
        if self.n_bootstrap and self.resampling is None:
            size = len(whole) if whole is not None and once else None
            self.resampling = Resampling(self.n_bootstrap, self.fraction, self.seed, size, process_number())
        cohorts = data if whole is None else whole
        # Nothing is kept until all processes have read all their batches.
        fresh = JumpTimes(runner.memory) if self.jumps else None

        def summarise_own() -> tuple[Summary | None, Runs]:
            total, bound = None, self.summary and self.summary.basis
            with runner.progress("Fitting", None if whole is None else len(whole)) as bar:
                for records in batches_of(cohorts):
                    check(records)
                    if bound is None:
                        bound = bind_basis(BSpline() if basis is None else basis, common_window(records), whole)
                    else:
                        require_window(records, bound.window)
                    room = self._room(runner, bound.size * len(records.states)) if once and whole else self.n_bootstrap
                    resamples = self._resamples(self.seen + (total.n_paths if total else 0), len(records), slice(room))
                    part, runs = summarise(runner, records, bound, bar, resamples, fresh is not None)
                    total = total.merged(part) if total else part
                    if fresh:
                        fresh.add(runs)
            return total, fresh.runs if fresh else {}

        shares = gather(summarise_own)
        parts = [part for part in (self.summary, *(summary for summary, _ in shares)) if part]
        if not parts:
            raise empty_stream()
        self.summary = summary = reduce(Summary.merged, parts)
        own = shares[process_number() or 0][0]
        self.seen += own.n_paths if own else 0
        for _, runs in shares if self.jumps else ():
            self.jumps.add(runs)  # type: ignore[union-attr]
        return self._all_resamples(runner, summary, whole)

    def _all_resamples(self, runner: Runner, summary: Summary, whole: Records | None) -> Iterator[Sums]:
        held = len(summary.sums.weight) - 1
        yield jax.tree.map(lambda field: field[1:], summary.sums)
        for first in range(held, self.n_bootstrap, max(1, held)) if whole else ():
            assert whole is not None
            with runner.progress("Resampling", len(whole)) as bar:
                resamples = self._resamples(0, len(whole), slice(first, first + held))
                sums = summarise(runner, whole, summary.basis, bar, resamples)[0].sums
            yield jax.tree.map(lambda field: field[1:], sums)
