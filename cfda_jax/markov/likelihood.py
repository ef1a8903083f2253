"""Passes over the statistics of a cohort, which stay on the devices if they fit, or are rebuilt on each pass."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int, PyTree

from cfda_jax.arrays import namespace, next_power_of_two
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.padded import Padded
from cfda_jax.data.records import Records
from cfda_jax.engine.compiling import call_compiled, made_once, quick_options
from cfda_jax.engine.passes import Pass, add_trees
from cfda_jax.engine.processes import gather, process_number
from cfda_jax.engine.runner import AXIS, DeviceFull, Runner
from cfda_jax.engine.tiles import PADDING_ROW, Chunk, map_tiles, pack, reduce_tiles
from cfda_jax.kernels.common import cast
from cfda_jax.kernels.laws import LAWS
from cfda_jax.kernels.mixture import MixtureParameters, Statistics, joint_log_densities, statistics_of
from cfda_jax.markov.condensing import condensed
from cfda_jax.markov.counts import Counts, markov_chunks

FEW_PATHS = 1 << 17
Inputs = TypeVar("Inputs")
Result = TypeVar("Result")


class Total(Protocol):
    """Sums a function of a tile over all tiles."""

    def __call__(self, function: Callable[[Statistics], Result]) -> Result: ...


class Selection(NamedTuple):
    """The columns of the statistics that are kept, and how long a sojourn of no length is taken to last."""

    columns: Int[np.ndarray, " feature"]
    instant_length: float


class Scoring(NamedTuple):
    selection: Selection
    parameters: MixtureParameters


@dataclass(frozen=True)
class ChunkStatistics:
    n_states: int
    sojourn: str
    censored: bool
    dtype: np.dtype

    def of_tile(self, tile: Padded, kept: Selection) -> Statistics:
        # Durations are differences of times, so they are taken in float64.
        columns = namespace(tile.times).asarray(kept.columns)
        return cast(
            statistics_of(tile, self.n_states, columns, self.sojourn, self.censored, kept.instant_length), self.dtype
        )

    def __call__(self, tiles: Padded, kept: Selection) -> Statistics:
        return map_tiles(partial(self.of_tile, kept=kept), tiles)

    in_numpy = __call__


@dataclass(frozen=True)
class ChunkJoint:
    statistics: ChunkStatistics

    def __call__(self, tiles: Padded, inputs: Scoring) -> Float[Array, "tile path cluster"]:
        own, parameters = self.statistics, cast(inputs.parameters, self.statistics.dtype)
        return map_tiles(
            lambda tile: joint_log_densities(parameters, own.of_tile(tile, inputs.selection), own.sojourn).T, tiles
        )


def _specs(block: Statistics) -> Statistics:
    by_path = jax.tree.map(lambda leaf: PartitionSpec(*[None] * (leaf.ndim - 1), AXIS), block)
    return by_path._replace(columns=PartitionSpec())


@made_once
def _compiled(
    program: Callable[..., Result], static: tuple[Hashable, ...], mesh: Mesh, quick: bool
) -> Callable[..., Result]:
    def on_one_device(blocks: list[Statistics], inputs: PyTree) -> Result:
        def total(function: Callable[[Statistics], PyTree]) -> PyTree:
            sums = reduce(
                add_trees,
                (reduce_tiles(lambda tile: cast(function(tile), float), add_trees, block) for block in blocks),
            )
            return jax.lax.psum(sums, AXIS) if mesh.size > 1 else sums

        return program(*static, total, inputs)

    def on_all(blocks: list[Statistics], inputs: PyTree) -> Result:
        specs = [_specs(block) for block in blocks], PartitionSpec()
        sharded = jax.shard_map(on_one_device, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False)
        return sharded(blocks, inputs)

    options = quick_options(mesh.devices[0]) if quick else None
    return jax.jit(on_all if mesh.size > 1 else on_one_device, compiler_options=options)


def _one_pass(
    function: Callable[[str, Statistics, Inputs], Result], sojourn: str, total: Total, inputs: Inputs
) -> Result:
    return total(lambda tile: function(sojourn, tile, inputs))


class Likelihood:
    """`batches` gives this process's records anew on each call. Weights are divided by their mean, `unit`."""

    def __init__(
        self,
        runner: Runner,
        batches: Callable[[], Iterable[Records]],
        counts: Counts,
        sojourn: str,
        moving: np.ndarray,
        instant_length: float,
        terms: Terms | None = None,
    ) -> None:
        self.runner, self.batches, self.sojourn = runner, batches, sojourn
        self.unit, self.n_states = counts.weight / max(1, counts.n_counted), len(counts.states)
        self.columns = np.flatnonzero(np.concatenate([counts.jumps.ravel() > 0, *[moving] * (1 + (sojourn in LAWS))]))
        censored = sojourn != "exponential" and bool(counts.cut_off[moving].any())
        self._kernel, self._instant_length = (
            ChunkStatistics(self.n_states, sojourn, censored, runner.dtype),
            instant_length,
        )
        self._moving, self._terms = moving, terms
        self.blocks: list[Statistics] | None = None
        self.shared_among_processes = process_number() is not None

    def _selection(self, chunk: Chunk) -> Selection:
        if chunk.bucket.pair is None:
            return Selection(self.columns, self._instant_length)
        before, after = chunk.bucket.pair
        last = self.n_states + before if self.sojourn in LAWS else after
        columns = np.array([before * self.n_states + after, self.n_states**2 + before, self.n_states**2 + last])
        return Selection(columns, self._instant_length)

    def _block(self, records: Records, chunk: Chunk, columns: np.ndarray | None) -> Statistics:
        tiles, kept = pack(records, chunk), self._selection(chunk)
        parts = self.runner.run(self._kernel, tiles._replace(weights=tiles.weights / self.unit), kept)
        block = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *parts)
        covariates = None if columns is None else columns[chunk.slots, 1:].mT.astype(self.runner.dtype)
        return block._replace(columns=np.tile(kept.columns, (len(chunk.slots), 1)), covariates=covariates)

    def tasks(self, work: Callable[[Statistics, Chunk], Result], records: Records) -> Iterator[Callable[[], Result]]:
        columns = self._terms.of_paths(records) if self._terms else None
        for chunk in markov_chunks(self.runner, records, len(self.columns)):
            yield partial(lambda chunk: work(self._block(records, chunk, columns), chunk), chunk)

    def _tasks(self, work: Callable[[Statistics, Chunk], Result]) -> Iterator[Callable[[], Result]]:
        for records in self.batches():
            yield from self.tasks(work, records if self._terms else condensed(records, self._moving))

    def _placed(self, block: Statistics) -> Statistics:
        mesh = self.runner.mesh
        places = jax.tree.map(lambda spec: NamedSharding(mesh, spec), _specs(block))
        return jax.device_put(block, places if mesh.size > 1 else self.runner.devices[0])

    def keep(self, memory: float) -> None:
        """Hold the statistics on the devices, unless they need more than this."""

        def live_tiles(block: Statistics, chunk: Chunk) -> Statistics:
            count = np.count_nonzero(chunk.slots[:, 0] != PADDING_ROW)
            return jax.tree.map(lambda leaf: leaf[:count], block)

        def stack(*leaves: np.ndarray) -> np.ndarray:
            count = sum(map(len, leaves))
            spare = np.zeros((next_power_of_two(count) - count, *leaves[0].shape[1:]), leaves[0].dtype)
            return np.concatenate([*leaves, spare])

        by_shape = defaultdict(list)
        for block in self.runner.map(self._tasks(live_tiles)):
            leaves = jax.tree.leaves(block)
            by_shape[tuple(leaf.shape[1:] for leaf in leaves)].append(block)
            memory -= 2 * sum(leaf.nbytes for leaf in leaves)
            if memory < 0:
                return
        # If the devices lack room after all, the statistics are rebuilt on each pass.
        with suppress(DeviceFull), self.runner.scope():
            self.blocks = [self._placed(jax.tree.map(stack, *by_shape.pop(shape))) for shape in sorted(by_shape)]

    @property
    def resident(self) -> bool:
        return bool(self.blocks) and not self.shared_among_processes

    def run(
        self,
        program: Callable[..., Result],
        static: tuple[Hashable, ...],
        inputs: PyTree,
        blocks: list[Statistics] | None = None,
    ) -> Result:
        """`program(*static, total, inputs)` as one compiled computation on the statistics that are held."""
        with self.runner.scope():
            # Quickly compiled EM runs at half the speed.
            quick = sum(block.weights.size for block in blocks or self.blocks or ()) <= FEW_PATHS
            compiled = _compiled(program, static, self.runner.mesh, quick)
            return jax.device_get(call_compiled(compiled, blocks or self.blocks, inputs))

    def total(self, function: Callable[[str, Statistics, Inputs], Result], inputs: Inputs) -> Result:
        """The sum of `function(sojourn, tile, inputs)` over the tiles of all processes."""
        one_pass: Callable[..., Result] = partial(self.run, _one_pass, (function, self.sojourn), inputs)

        def own() -> Result | None:
            if self.blocks:
                return one_pass()
            tasks = self._tasks(lambda block, _: one_pass([self._placed(block)]))
            # Sums across devices must not run side by side.
            parts = self.runner.map(tasks, 1 if self.runner.mesh.size > 1 else None)
            first = next(parts, None)
            return None if first is None else reduce(add_trees, parts, first)

        return reduce(add_trees, (part for part in gather(own) if part is not None))

    def joint_log_densities(self, records: Records, parameters: MixtureParameters) -> np.ndarray:
        def load(chunk: Chunk) -> tuple[Padded, Scoring]:
            return pack(records, chunk, False), Scoring(self._selection(chunk), parameters)

        joint = Pass(
            self.runner, ChunkJoint(self._kernel), markov_chunks(self.runner, records, len(self.columns)), load
        )
        return joint.per_path(np.empty((len(records), len(parameters.weights))))
