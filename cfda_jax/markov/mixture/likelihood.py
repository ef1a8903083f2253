"""Turns a cohort's paths into their statistics, which are all that a mixture's likelihood needs of them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.covariates.terms import Terms
from cfda_jax.data.packed import Paths, as_padded
from cfda_jax.data.records import CODE, Records
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.buckets import Bucket
from cfda_jax.engine.chunks import Chunk, ChunkPlan, Footprint, TileRange, plan_buckets, plan_chunks
from cfda_jax.engine.feeds import Worker, share_out_plans
from cfda_jax.engine.passes import batch_total, per_path, per_tile
from cfda_jax.engine.rows import DerivedRows
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.common import cast
from cfda_jax.kernels.markov.condensing import BIN_WIDTH, GAUSS_NODES, LogBins
from cfda_jax.kernels.markov.laws import LAWS, PIECEWISE
from cfda_jax.kernels.markov.mixture import MixtureParameters, Statistics, joint_log_densities, tile_statistics
from cfda_jax.markov.counts import Counts
from cfda_jax.markov.mixture.tiles import repacked
from cfda_jax.pytrees import Leaf

# It pays to condense so many paths with the same single jump, to a state that nobody leaves.
MIN_CONDENSED = 1 << 15
# The bins for condensing reach so far beyond the shortest and the longest duration.
SPARE_BINS = 2
# Up to so many paths, compiling takes longer than a fit. Columns for jumps that nobody makes then fill up a multiple of
# so many, so that subgroups and resamples, which lack some rare jumps, share their programs.
FEW_PATHS = 1 << 15
COLUMNS_AT_A_TIME = 32

Design = Float[np.ndarray, "path term"]
"""The intercept and the covariates of the prior log odds."""


class SojournModel(NamedTuple):
    """What must be known of a mixture before its statistics can be taken."""

    law: str
    is_transient: Bool[np.ndarray, " state"]
    """Whether each state can be left."""
    instant_length: float
    """How long a sojourn of no length is taken to last."""
    bin_starts: Float[Leaf, "state bin"] | None
    """The starts of the piecewise law's bins."""


class StatisticsInputs(NamedTuple):
    """The traced inputs of `StatisticsKernel`."""

    columns: Int[Leaf, " feature"]
    instant_length: float
    mean_weight: float
    bin_starts: Float[Leaf, "state bin"] | None


@dataclass(frozen=True)
class StatisticsKernel:
    """Gives the statistics of a tile of paths. Equal instances share their compiled programs."""

    n_states: int
    sojourn: str
    censored: bool
    dtype: np.dtype

    def __call__(self, tile: Paths, inputs: StatisticsInputs) -> Statistics:
        paths = as_padded(tile)
        statistics = tile_statistics(
            paths._replace(weights=paths.weights / inputs.mean_weight),
            self.n_states,
            inputs.columns,
            self.sojourn,
            censored=self.censored,
            instant_length=inputs.instant_length,
            bin_starts=inputs.bin_starts,
        )
        # Durations are differences of times, so they are taken in float64, and rounded only now.
        return cast(statistics, self.dtype)


class DensityInputs(NamedTuple):
    """The traced inputs of `DensityKernel`."""

    statistics: StatisticsInputs
    parameters: MixtureParameters


@dataclass(frozen=True)
class DensityKernel:
    """Gives the joint log density of each path of a tile and each cluster."""

    statistics: StatisticsKernel

    def __call__(self, tile: Paths, inputs: DensityInputs) -> Float[Array, "path cluster"]:
        parameters = cast(inputs.parameters, self.statistics.dtype)
        statistics = self.statistics(tile, inputs.statistics)
        return joint_log_densities(parameters, statistics, self.statistics.sojourn).T


def _held_columns(counts: Counts, model: SojournModel) -> Int[np.ndarray, " feature"]:
    """Choose the columns of the jumps that occur, and of the law's sums in the states that are left."""
    is_made = counts.jumps.ravel() > 0
    has_sums = model.is_transient & (model.law != PIECEWISE)
    n_sums_per_state = 2 if model.law in LAWS else 1
    is_held = np.concatenate([is_made, np.tile(has_sums, n_sums_per_state)])
    if counts.n_paths <= FEW_PATHS and is_held.sum() > COLUMNS_AT_A_TIME // 2:
        n_spare = -is_held.sum() % COLUMNS_AT_A_TIME
        is_held[np.flatnonzero(~is_made)[:n_spare]] = True
    return np.flatnonzero(is_held)


def _single_jump_columns(origin: int, target: int, n_states: int, law: str) -> Int[np.ndarray, "3"]:
    """Give the only columns that paths with this one jump can fill."""
    jump = origin * n_states + target
    origin_sum = n_states**2 + origin
    if law in LAWS:
        origin_log_times = origin_sum + n_states
        return np.array([jump, origin_sum, origin_log_times])
    target_time = n_states**2 + target
    return np.array([jump, origin_sum, target_time])


class Likelihood:
    """The statistics of a cohort under one law, as `rows` over which a solver can sum.

    `batches` gives the records anew on each call. In the statistics, weights are divided by their mean.
    """

    def __init__(
        self,
        runner: Runner,
        batches: Callable[[], Iterable[Records]],
        counts: Counts,
        model: SojournModel,
        terms: Terms | None = None,
    ) -> None:
        self.runner = runner
        self.batches = batches
        self.sojourn = model.law
        self.mean_weight = counts.weight / max(1, counts.n_counted)
        self.rows = DerivedRows(runner, self._stacks)
        self._model = model
        self._terms = terms
        self._n_states = len(counts.states)
        self._shortest = counts.shortest
        self._columns = _held_columns(counts, model)
        self._footprint = Footprint(per_record=8, per_path=len(self._columns))
        censored = model.law != "exponential" and bool(counts.cut_off[model.is_transient].any())
        self._kernel = StatisticsKernel(self._n_states, model.law, censored, runner.dtype)

    def repack(self, stacks: list[TileRange]) -> list[TileRange]:
        """Move the statistics into the tiles over which EM loops."""
        return repacked(self.runner, self._columns, stacks)

    def plans(self, records: Records) -> list[ChunkPlan]:
        """Plan the chunks of a batch."""
        return plan_chunks(self.runner, records, self._footprint)

    def design(self, records: Records) -> Design | None:
        """Give the design matrix of a batch, if the prior has covariates."""
        return self._terms.of_paths(records) if self._terms else None

    def chunk_statistics(self, records: Records, plan: ChunkPlan, design: Design | None) -> Statistics:
        """Compute the statistics of a chunk's paths, as a stack of tiles on the host."""
        (tiles,) = per_tile(self.runner, plan.load(records), self._kernel, self._inputs(plan))
        if design is None:
            return tiles
        return tiles._replace(covariates=design[plan.slots, 1:].mT.astype(self.runner.dtype))

    def joint_log_densities(self, records: Records, parameters: MixtureParameters) -> Float[np.ndarray, "path cluster"]:
        """Compute the log density of each path of a batch together with each cluster, without any covariates."""

        def load(plan: ChunkPlan) -> Chunk:
            return plan.load(records, DensityInputs(self._inputs(plan), parameters))

        def feed(runner: Runner) -> list[Worker]:
            return share_out_plans(runner, plan_chunks(runner, records, self._footprint), load)

        log_joint = np.empty((len(records), len(parameters.weights)))
        return per_path(self.runner, feed, DensityKernel(self._kernel), inputs=None, out=log_joint)

    def _inputs(self, plan: ChunkPlan) -> StatisticsInputs:
        columns = self._columns
        if plan.bucket.pair is not None:
            origin, target = plan.bucket.pair
            columns = _single_jump_columns(origin, target, self._n_states, self.sojourn)
        return StatisticsInputs(columns, self._model.instant_length, self.mean_weight, self._model.bin_starts)

    def _should_condense(self, pair: tuple[int, int] | None, plans: list[ChunkPlan]) -> bool:
        """Tell whether these chunks hold many paths whose likelihood depends on one duration alone."""
        if pair is None or self._terms or not np.isfinite(self._shortest):
            return False
        _, target = pair
        n_paths = sum(len(plan.bucket.rows) for plan in plans)
        return n_paths >= MIN_CONDENSED and not self._model.is_transient[target]

    def _condensed(self, records: Records, plans: list[ChunkPlan]) -> Records:
        """Replace the paths of these chunks, which all make the same single jump, by two for each bin of duration."""
        longest = records.extremes[1, 1] - records.extremes[0, 0]
        shortest_bin, longest_bin = np.round(np.log([self._shortest, longest]) / BIN_WIDTH)
        n_bins = next_power_of_two(longest_bin - shortest_bin + 2 * SPARE_BINS)
        bins = LogBins(offset=shortest_bin - SPARE_BINS, zeros=np.zeros(n_bins))

        def feed(runner: Runner) -> list[Worker]:
            return share_out_plans(runner, plans, lambda plan: plan.load(records))

        nodes = jax.device_get(batch_total(self.runner, feed, GAUSS_NODES, bins))
        has_weight = nodes.weights > 0
        durations = nodes.durations[has_weight]
        n_nodes = len(durations)
        times = np.column_stack([0 * durations, durations]).ravel()
        codes = np.tile(np.array(plans[0].bucket.pair, CODE), n_nodes)
        offsets = np.arange(0, len(times) + 1, 2)
        return Records(times, codes, offsets, pd.RangeIndex(n_nodes), records.states, nodes.weights[has_weight])

    def _condensed_plans(self, batch: Records) -> Iterator[tuple[Records, ChunkPlan]]:
        """Plan the chunks of a batch, with a few paths in place of many wherever they have the same likelihood."""
        plans_by_pair: dict[tuple[int, int] | None, list[ChunkPlan]] = defaultdict(list)
        for plan in self.plans(batch):
            plans_by_pair[plan.bucket.pair].append(plan)
        for pair, plans in plans_by_pair.items():
            records = batch
            if self._should_condense(pair, plans):
                records = self._condensed(batch, plans)
                buckets = [Bucket(np.arange(len(records)), width=3, pair=pair)] if len(records) else []
                plans = plan_buckets(self.runner, buckets, self._footprint)
            for plan in plans:
                yield records, plan

    def _stack(self, records: Records, plan: ChunkPlan, design: Design | None) -> list[TileRange]:
        tiles = self.chunk_statistics(records, plan, design)
        return [TileRange(tiles, first=0, count=plan.n_filled, tile_rows=None, capacity=plan.n_tiles)]

    def _stacks(self) -> Iterator[list[TileRange]]:
        """Derive the statistics of the whole cohort, chunk by chunk and in threads."""

        def tasks() -> Iterator[Callable[[], list[TileRange]]]:
            for batch in self.batches():
                design = self.design(batch)
                for records, plan in self._condensed_plans(batch):
                    yield partial(self._stack, records, plan, design)

        return self.runner.map(tasks())
