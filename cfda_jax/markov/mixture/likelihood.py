"""The statistics of a cohort's paths, which are all that a mixture's likelihood needs of them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from cfda_jax.covariates.terms import Terms
from cfda_jax.data.packed import Paths, as_padded
from cfda_jax.data.records import CODE, Records
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.buckets import Bucket
from cfda_jax.engine.chunks import ChunkPlan, Footprint, TileRange, plan_buckets, plan_chunks
from cfda_jax.engine.feeds import Worker, share_out_plans
from cfda_jax.engine.passes import batch_total, per_path, per_tile
from cfda_jax.engine.rows import DerivedRows
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.common import cast
from cfda_jax.kernels.markov.condensing import BIN, NODES, Bins
from cfda_jax.kernels.markov.laws import LAWS, PIECEWISE
from cfda_jax.kernels.markov.mixture import MixtureParameters, Statistics, joint_log_densities, statistics_of
from cfda_jax.markov.counts import Counts
from cfda_jax.pytrees import Leaf

# So many paths with the same single jump, to a state that nobody leaves, are worth condensing.
MIN_CONDENSED = 1 << 15
# Up to so many paths, compiling takes longer than a fit. Columns for jumps that nobody makes then fill up a multiple of
# so many, so that subgroups and resamples, which lack some rare jumps, share their programs.
FEW_PATHS = 1 << 15
COLUMNS_AT_A_TIME = 32
Result = TypeVar("Result")


class Selection(NamedTuple):
    """The columns that are kept, how long a sojourn of no length is taken to last, and the unit of the weights."""

    columns: Int[Leaf, " feature"]
    instant_length: float
    unit: float
    bin_starts: Float[Leaf, "state bin"] | None


class Scoring(NamedTuple):
    selection: Selection
    parameters: MixtureParameters


@dataclass(frozen=True)
class TileStatistics:
    n_states: int
    sojourn: str
    censored: bool
    dtype: np.dtype

    def __call__(self, tile: Paths, kept: Selection) -> Statistics:
        paths = as_padded(tile)
        paths = paths._replace(weights=paths.weights / kept.unit)
        # Durations are differences of times, so they are taken in float64.
        found = statistics_of(
            paths, self.n_states, kept.columns, self.sojourn, self.censored, kept.instant_length, kept.bin_starts
        )
        return cast(found, self.dtype)


@dataclass(frozen=True)
class TileJoint:
    statistics: TileStatistics

    def __call__(self, tile: Paths, inputs: Scoring) -> Float[Array, "path cluster"]:
        own = self.statistics
        return joint_log_densities(cast(inputs.parameters, own.dtype), own(tile, inputs.selection), own.sojourn).T


def _columns(counts: Counts, moving: np.ndarray, sojourn: str) -> np.ndarray:
    """Of the jumps that occur, and of the times in the states that are left."""
    is_kept = np.concatenate([counts.jumps.ravel() > 0, *[moving & (sojourn != PIECEWISE)] * (1 + (sojourn in LAWS))])
    if counts.n_paths <= FEW_PATHS:
        spare = -is_kept.sum() % COLUMNS_AT_A_TIME if is_kept.sum() > COLUMNS_AT_A_TIME // 2 else 0
        is_kept[np.flatnonzero(counts.jumps.ravel() == 0)[:spare]] = True
    return np.flatnonzero(is_kept)


class Likelihood:
    """`batches` gives the records anew on each call. Weights are divided by their mean, `unit`."""

    def __init__(
        self,
        runner: Runner,
        batches: Callable[[], Iterable[Records]],
        counts: Counts,
        sojourn: str,
        moving: np.ndarray,
        instant_length: float,
        bin_starts: Float[Leaf, "state bin"] | None,
        terms: Terms | None = None,
    ) -> None:
        self.runner = runner
        self.batches = batches
        self.sojourn = sojourn
        self.unit = counts.weight / max(1, counts.n_counted)
        self.n_states = len(counts.states)
        self.columns = _columns(counts, moving, sojourn)
        self.rows = DerivedRows(runner, self._stacks)
        censored = sojourn != "exponential" and bool(counts.cut_off[moving].any())
        self._kernel = TileStatistics(self.n_states, sojourn, censored, runner.dtype)
        self._footprint = Footprint(8, len(self.columns))
        self._instant_length = instant_length
        self._shortest = counts.shortest
        self._moving = moving
        self._bin_starts = bin_starts
        self._terms = terms

    def _selection(self, chunk: ChunkPlan) -> Selection:
        if chunk.bucket.pair is None:
            return Selection(self.columns, self._instant_length, self.unit, self._bin_starts)
        before, after = chunk.bucket.pair
        last = self.n_states + before if self.sojourn in LAWS else after
        columns = np.array([before * self.n_states + after, self.n_states**2 + before, self.n_states**2 + last])
        return Selection(columns, self._instant_length, self.unit, self._bin_starts)

    def _block(self, records: Records, chunk: ChunkPlan, columns: np.ndarray | None = None) -> Statistics:
        (block,) = per_tile(self.runner, chunk.load(records), self._kernel, self._selection(chunk))
        covariates = None if columns is None else columns[chunk.slots, 1:].mT.astype(self.runner.dtype)
        return block._replace(covariates=covariates)

    def tasks(
        self, work: Callable[[Statistics, ChunkPlan], Result], records: Records
    ) -> Iterator[Callable[[], Result]]:
        """One for each chunk of the paths."""
        columns = self._terms.of_paths(records) if self._terms else None
        for chunk in plan_chunks(self.runner, records, self._footprint):
            yield partial(lambda chunk: work(self._block(records, chunk, columns), chunk), chunk)

    def _condensed(self, records: Records, chunks: list[ChunkPlan]) -> Records:
        """The paths of these chunks, which all make the same single jump, as two for each bin of their durations."""
        longest = records.extremes[1, 1] - records.extremes[0, 0]
        first, last = np.round(np.log([self._shortest, longest]) / BIN) + np.array([-2, 2])
        bins = Bins(first, np.zeros(next_power_of_two(last - first)))

        def feed(runner: Runner) -> list[Worker]:
            return share_out_plans(runner, chunks, lambda chunk: chunk.load(records))

        durations, weights = jax.device_get(batch_total(self.runner, feed, NODES, bins))
        durations, weights = durations[weights > 0], weights[weights > 0]
        times = np.column_stack([0 * durations, durations]).ravel()
        codes = np.tile(np.array(chunks[0].bucket.pair, CODE), len(weights))
        offsets = np.arange(0, len(times) + 1, 2)
        return Records(times, codes, offsets, pd.RangeIndex(len(weights)), records.states, weights)

    def _chunks(self, records: Records) -> Iterator[tuple[Records, ChunkPlan]]:
        """With few paths in place of many, where they have the same likelihood."""
        by_pair: dict[tuple[int, int] | None, list[ChunkPlan]] = {}
        for chunk in plan_chunks(self.runner, records, self._footprint):
            by_pair.setdefault(chunk.bucket.pair, []).append(chunk)
        for pair, chunks in by_pair.items():
            is_many = sum(len(chunk.bucket.rows) for chunk in chunks) >= MIN_CONDENSED
            if pair and is_many and not self._moving[pair[1]] and not self._terms and np.isfinite(self._shortest):
                nodes = self._condensed(records, chunks)
                found = [Bucket(np.arange(len(nodes)), 3, pair)] if len(nodes) else []
                yield from ((nodes, chunk) for chunk in plan_buckets(self.runner, found, self._footprint))
            else:
                yield from ((records, chunk) for chunk in chunks)

    def _stacks(self) -> Iterator[list[TileRange]]:
        def stack(records: Records, chunk: ChunkPlan, columns: np.ndarray | None) -> TileRange:
            return TileRange(self._block(records, chunk, columns), 0, chunk.n_filled, None, chunk.n_tiles)

        def tasks() -> Iterator[Callable[[], TileRange]]:
            for batch in self.batches():
                columns = self._terms.of_paths(batch) if self._terms else None
                yield from (partial(stack, records, chunk, columns) for records, chunk in self._chunks(batch))

        return ([own] for own in self.runner.map(tasks()))

    def joint_log_densities(self, records: Records, parameters: MixtureParameters) -> np.ndarray:
        def feed(runner: Runner) -> list[Worker]:
            chunks = plan_chunks(runner, records, self._footprint)
            return share_out_plans(
                runner, chunks, lambda own: own.load(records, Scoring(self._selection(own), parameters))
            )

        joint = np.empty((len(records), len(parameters.weights)))
        return per_path(self.runner, feed, TileJoint(self._kernel), None, joint)
