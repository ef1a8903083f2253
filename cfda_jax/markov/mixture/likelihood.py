"""Passes over the statistics of a cohort, which stay on the devices if they fit, or are rebuilt on each pass."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from operator import itemgetter
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int, PyTree

from cfda_jax.arrays import next_power_of_two
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.padded import Padded
from cfda_jax.data.records import Records
from cfda_jax.engine.buckets import pack
from cfda_jax.engine.compiling import Effort, call_compiled, compiler_options, made_once
from cfda_jax.engine.feeds import Chunk, Lane, in_lanes
from cfda_jax.engine.passes import map_spans, per_path
from cfda_jax.engine.processes import gather, process_number
from cfda_jax.engine.runner import DeviceFull, Runner
from cfda_jax.kernels.common import cast
from cfda_jax.kernels.folds import add_trees
from cfda_jax.kernels.laws import LAWS
from cfda_jax.kernels.mixture import MixtureParameters, Statistics, joint_log_densities, statistics_of
from cfda_jax.markov.counts import Counts, markov_chunks
from cfda_jax.markov.mixture.condensing import condensed
from cfda_jax.pytrees import Leaf

AXIS = "rows"
FEW_PATHS = 1 << 17
Inputs = TypeVar("Inputs")
Result = TypeVar("Result")


class Total(Protocol):
    """Sums a function of a tile over all tiles."""

    def __call__(self, function: Callable[[Statistics], Result]) -> Result: ...


class Selection(NamedTuple):
    """The columns of the statistics that are kept, and how long a sojourn of no length is taken to last."""

    columns: Int[Leaf, " feature"]
    instant_length: float


class Scoring(NamedTuple):
    selection: Selection
    parameters: MixtureParameters


@dataclass(frozen=True)
class TileStatistics:
    n_states: int
    sojourn: str
    censored: bool
    dtype: np.dtype

    def __call__(self, tile: Padded, kept: Selection) -> Statistics:
        # Durations are differences of times, so they are taken in float64.
        found = statistics_of(tile, self.n_states, kept.columns, self.sojourn, self.censored, kept.instant_length)
        return cast(found, self.dtype)


@dataclass(frozen=True)
class TileJoint:
    statistics: TileStatistics

    def __call__(self, tile: Padded, inputs: Scoring) -> Float[Array, "path cluster"]:
        own = self.statistics
        return joint_log_densities(cast(inputs.parameters, own.dtype), own(tile, inputs.selection), own.sojourn).T


def _sum_of_tiles(function: Callable[[Statistics], Result], block: Statistics) -> Result:
    """The padding at the end of a block costs nothing."""
    function = jax.jit(function)  # traced once, for its shapes and for the loop

    def of_tile(number: Array) -> Result:
        return function(jax.tree.map(itemgetter(number), block))

    # As `any`, this would be a third of the code that XLA generates for a small kernel.
    live = block.weights.sum(axis=1) > 0
    count = jnp.max(live * jnp.arange(1, len(live) + 1))
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_tile, count))
    return jax.lax.fori_loop(0, count, lambda number, sums: add_trees(sums, of_tile(number)), zeros)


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
                (_sum_of_tiles(lambda tile: cast(function(tile), float), block) for block in blocks),
            )
            return jax.lax.psum(sums, AXIS) if mesh.size > 1 else sums

        return program(*static, total, inputs)

    def on_all(blocks: list[Statistics], inputs: PyTree) -> Result:
        specs = [_specs(block) for block in blocks], PartitionSpec()
        sharded = jax.shard_map(on_one_device, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False)
        return sharded(blocks, inputs)

    options = compiler_options(Effort.SOME if quick else Effort.FULL, mesh.devices[0])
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
            TileStatistics(self.n_states, sojourn, censored, runner.dtype),
            instant_length,
        )
        self._moving, self._terms = moving, terms
        self.mesh = Mesh(np.array(runner.devices), (AXIS,))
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
        paths = pack(records, chunk.bucket, chunk.tiles * chunk.rows)
        portion = chunk.portion(paths._replace(weights=paths.weights / self.unit))
        (block,) = self.runner.run(
            map_spans, portion.spans, self._selection(chunk), effort=portion.effort, function=self._kernel
        )
        covariates = None if columns is None else columns[chunk.slots, 1:].mT.astype(self.runner.dtype)
        return block._replace(covariates=covariates)

    def tasks(self, work: Callable[[Statistics, Chunk], Result], records: Records) -> Iterator[Callable[[], Result]]:
        columns = self._terms.of_paths(records) if self._terms else None
        for chunk in markov_chunks(self.runner, records, len(self.columns)):
            yield partial(lambda chunk: work(self._block(records, chunk, columns), chunk), chunk)

    def _tasks(self, work: Callable[[Statistics, Chunk], Result]) -> Iterator[Callable[[], Result]]:
        for records in self.batches():
            yield from self.tasks(work, records if self._terms else condensed(records, self._moving))

    def _placed(self, block: Statistics) -> Statistics:
        mesh = self.mesh
        places = jax.tree.map(lambda spec: NamedSharding(mesh, spec), _specs(block))
        return jax.device_put(block, places if mesh.size > 1 else self.runner.devices[0])

    def keep(self, memory: float) -> None:
        """Hold the statistics on the devices, unless they need more than this."""

        def live_tiles(block: Statistics, chunk: Chunk) -> Statistics:
            return jax.tree.map(lambda leaf: leaf[: chunk.filled], block)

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
            compiled = _compiled(program, static, self.mesh, quick)
            return jax.device_get(call_compiled(compiled, blocks or self.blocks, inputs))

    def total(self, function: Callable[[str, Statistics, Inputs], Result], inputs: Inputs) -> Result:
        """The sum of `function(sojourn, tile, inputs)` over the tiles of all processes."""
        one_pass: Callable[..., Result] = partial(self.run, _one_pass, (function, self.sojourn), inputs)

        def own() -> Result | None:
            if self.blocks:
                return one_pass()
            tasks = self._tasks(lambda block, _: one_pass([self._placed(block)]))
            # Sums across devices must not run side by side.
            parts = self.runner.map(tasks, 1 if self.mesh.size > 1 else None)
            first = next(parts, None)
            return None if first is None else reduce(add_trees, parts, first)

        return reduce(add_trees, (part for part in gather(own) if part is not None))

    def joint_log_densities(self, records: Records, parameters: MixtureParameters) -> np.ndarray:
        def feed(runner: Runner) -> list[Lane]:
            chunks = markov_chunks(runner, records, len(self.columns))
            return in_lanes(
                runner, [partial(own.load, records, Scoring(self._selection(own), parameters)) for own in chunks]
            )

        joint = np.empty((len(records), len(parameters.weights)))
        return per_path(self.runner, feed, TileJoint(self._kernel), None, joint)
