"""Passes over the statistics of a cohort, which stay on the devices if they fit, or are rebuilt on each pass."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cfda_jax.arrays import next_power_of_two
from cfda_jax.components.moments import per_path
from cfda_jax.data.padded import Padded
from cfda_jax.data.records import Records
from cfda_jax.engine.compiling import call_compiled, made_once, quick_options
from cfda_jax.engine.processes import gather, process_number
from cfda_jax.engine.runner import AXIS, Runner
from cfda_jax.engine.tiles import PADDING_ROW, Chunk, map_tiles, reduce_tiles
from cfda_jax.kernels.common import cast
from cfda_jax.kernels.mixture import MixtureParameters, Statistics, joint_log_densities, statistics_of
from cfda_jax.markov.counts import Counts, markov_chunks, pack_whole

FEW_PATHS = 1 << 17
Total = Callable[[Callable[[Statistics], Any]], Any]
"""Sums a function of a tile over all tiles."""


def add(first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: a + b, first, second)


def chunk_statistics(n_states: int, sojourn: str, censored: bool, dtype: Any, tiles: Padded, shared: Any) -> Statistics:
    # Durations are differences of times, so they are taken in float64.
    columns, shortest = shared
    return map_tiles(
        lambda tile: cast(statistics_of(tile, n_states, columns, sojourn, censored, shortest), dtype), tiles
    )


def chunk_joint(n_states: int, sojourn: str, censored: bool, dtype: Any, tiles: Padded, shared: Any) -> Any:
    columns, shortest, parameters = shared

    def of_tile(tile: Padded) -> Any:
        statistics = statistics_of(tile, n_states, columns, sojourn, censored, shortest)
        return joint_log_densities(cast(parameters, dtype), cast(statistics, dtype), sojourn).T

    return map_tiles(of_tile, tiles)


def _specs(block: Statistics) -> Statistics:
    by_path = jax.tree.map(lambda leaf: PartitionSpec(*[None] * (leaf.ndim - 1), AXIS), block)
    return by_path._replace(columns=PartitionSpec())


@made_once
def _compiled(program: Callable[..., Any], static: tuple[Any, ...], mesh: Mesh, quick: bool) -> Callable[..., Any]:
    def on_one_device(blocks: list[Statistics], shared: Any) -> Any:
        def total(function: Callable[[Statistics], Any]) -> Any:
            sums = reduce(add, (reduce_tiles(lambda tile: cast(function(tile), float), add, block) for block in blocks))
            return jax.lax.psum(sums, AXIS) if mesh.size > 1 else sums

        return program(*static, total, shared)

    def on_all(blocks: list[Statistics], shared: Any) -> Any:
        specs = [_specs(block) for block in blocks], PartitionSpec()
        sharded = jax.shard_map(on_one_device, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False)
        return sharded(blocks, shared)

    options = quick_options(mesh.devices[0]) if quick else None
    return jax.jit(on_all if mesh.size > 1 else on_one_device, compiler_options=options)


def _one_pass(function: Callable[..., Any], sojourn: str, total: Total, shared: Any) -> Any:
    return total(lambda tile: function(sojourn, tile, shared))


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
    ) -> None:
        self.runner, self.batches, self.sojourn = runner, batches, sojourn
        self.unit, self.n_states = counts.weight / max(1, counts.n_counted), len(counts.states)
        self.columns = np.flatnonzero(np.concatenate([counts.jumps.ravel() > 0, moving]))
        censored = sojourn != "exponential" and bool(counts.cut_off[moving].any())
        self._static, self._instant_length = (self.n_states, sojourn, censored, runner.dtype), instant_length
        self.blocks: list[Statistics] | None = None
        self.shared_among_processes = process_number() is not None

    def _columns(self, chunk: Chunk) -> np.ndarray:
        if chunk.bucket.pair is None:
            return self.columns
        before, after = chunk.bucket.pair
        return np.array([before * self.n_states + after, self.n_states**2 + before, self.n_states**2 + after])

    def _block(self, records: Records, chunk: Chunk) -> Statistics:
        tiles = pack_whole(records, chunk)
        shared = self._columns(chunk), self._instant_length
        parts = self.runner.run(
            chunk_statistics, self._static, tiles._replace(weights=tiles.weights / self.unit), shared
        )
        block = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *parts)
        return block._replace(columns=np.tile(shared[0], (len(chunk.slots), 1)))

    def _tasks(self, work: Callable[[Records, Chunk], Any]) -> Iterator[Callable[[], Any]]:
        for records in self.batches():
            for chunk in markov_chunks(self.runner, records, len(self.columns)):
                yield partial(work, records, chunk)

    def _placed(self, block: Statistics) -> Statistics:
        mesh = self.runner.mesh
        places = jax.tree.map(lambda spec: NamedSharding(mesh, spec), _specs(block))
        return jax.device_put(block, places if mesh.size > 1 else self.runner.devices[0])

    def keep(self, memory: float) -> None:
        """Hold the statistics on the devices, unless they need more than this."""

        def live_tiles(records: Records, chunk: Chunk) -> Statistics:
            count = np.count_nonzero(chunk.slots[:, 0] != PADDING_ROW)
            return jax.tree.map(lambda leaf: leaf[:count], self._block(records, chunk))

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
        with self.runner.scope():
            self.blocks = [self._placed(jax.tree.map(stack, *by_shape.pop(shape))) for shape in sorted(by_shape)]

    @property
    def resident(self) -> bool:
        return bool(self.blocks) and not self.shared_among_processes

    def run(self, program: Callable[..., Any], static: tuple[Any, ...], shared: Any, blocks: Any = None) -> Any:
        """`program(*static, total, shared)` as one compiled computation on the statistics that are held."""
        with self.runner.scope():
            # Quickly compiled EM runs at half the speed.
            quick = sum(block.weights.size for block in blocks or self.blocks or ()) <= FEW_PATHS
            compiled = _compiled(program, static, self.runner.mesh, quick)
            return jax.device_get(call_compiled(compiled, blocks or self.blocks, shared))

    def total(self, function: Callable[..., Any], shared: Any) -> Any:
        """The sum of `function(sojourn, tile, shared)` over the tiles of all processes."""
        one_pass = partial(self.run, _one_pass, (function, self.sojourn), shared)

        def own() -> Any:
            if self.blocks:
                return one_pass()
            tasks = self._tasks(lambda records, chunk: one_pass([self._placed(self._block(records, chunk))]))
            # Sums across devices must not run side by side.
            parts = self.runner.map(tasks, 1 if self.runner.mesh.size > 1 else None)
            return reduce(lambda total, part: part if total is None else add(total, part), parts, None)

        return reduce(add, (part for part in gather(own) if part is not None))

    def joint_log_densities(self, records: Records, parameters: MixtureParameters) -> np.ndarray:
        def work(chunk: Chunk) -> list[Any]:
            shared = self._columns(chunk), self._instant_length, parameters
            return self.runner.run(chunk_joint, self._static, pack_whole(records, chunk, False), shared)

        plan = markov_chunks(self.runner, records, len(self.columns))
        return per_path(self.runner, plan, work, np.empty((len(records), len(parameters.weights))))
