"""Cuts buckets of paths into tiles, and groups the tiles into chunks.

A tile is the paths that a kernel takes at once: few enough for a core's cache, or enough to keep a GPU busy. A chunk is
the tiles that one launch of a compiled program loops over.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from cfda_jax.data.packed import Paths, WithValues, width_of
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import ceil_divide, previous_power_of_two
from cfda_jax.engine.buckets import LEAST_SOJOURNS, Bucket, buckets, pack, slots_of
from cfda_jax.engine.compiling import Effort
from cfda_jax.engine.resident import Shard, resident_shards
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.folds import largest_divisor
from cfda_jax.pytrees import as_pytree, static

# A bucket with more records than these runs for long enough to repay the compiler's full effort.
FEW_RECORDS = 1 << 18
# Packing a record takes about so many numbers: its time, its state, and the indices that fetch them.
NUMBERS_PER_PACKED_RECORD = 4


class Footprint(NamedTuple):
    """About how many numbers a kernel holds. The sizes of its tiles and chunks follow from this."""

    per_record: int
    per_path: int
    total: int = 0
    """The numbers in the sum to which each tile is added."""
    result: int = 0
    """The numbers in the result of each path."""


@as_pytree
@dataclass(frozen=True, eq=False)
class TileRange:
    """Consecutive tiles of some arrays. `first` and `count` are traced, so other values of them compile nothing."""

    paths: PyTree
    first: int
    count: int
    tile_rows: int | None = static()
    """The rows in a tile, or None if the tiles are stacked along the first axis of each array."""
    capacity: int = static()
    """The largest `count` for which a stack of results has room."""


class Chunk(NamedTuple):
    """What one launch of a program takes."""

    ranges: tuple[TileRange, ...]
    rows: tuple[np.ndarray, ...]
    """For each range, the positions of its paths in the cohort."""
    inputs: PyTree = None
    """If given, these stand in for the inputs of the pass."""
    effort: Effort = Effort.FULL


class ChunkPlan(NamedTuple):
    """The paths and the shape of a chunk that has not been packed yet."""

    bucket: Bucket
    n_tiles: int
    tile_rows: int
    effort: Effort
    resident: TileRange | None = None
    """Where the paths already lie, if the cohort is on the devices."""

    @property
    def n_filled(self) -> int:
        """The number of tiles that hold a path."""
        return ceil_divide(len(self.bucket.rows), self.tile_rows)

    @property
    def slots(self) -> np.ndarray:
        """The position in the cohort of each row of each tile."""
        return slots_of(self.bucket.rows, self.n_tiles * self.tile_rows).reshape(self.n_tiles, self.tile_rows)

    def load(self, records: Records, inputs: PyTree = None, values: PyTree = None) -> Chunk:
        """Pack the paths, with their rows of `values`, unless they are resident."""
        if self.resident:
            paths = self.resident.paths
            first = self.resident.first
        else:
            bare_paths = pack(records, self.bucket, self.n_tiles * self.tile_rows)
            paths = with_values(bare_paths, self.bucket.rows, values)
            first = 0
        tiles = TileRange(paths, first, self.n_filled, self.tile_rows, self.n_tiles)
        return Chunk((tiles,), (self.bucket.rows,), inputs, self.effort)


def with_values(paths: Paths, rows: np.ndarray, values: PyTree) -> Paths | WithValues:
    """Attach to packed paths their `rows` of a cohort's `values`, if there are any. Spare rows get zeros."""

    def pack_rows(array: np.ndarray) -> np.ndarray:
        packed_rows = np.zeros((len(paths.weights), *array.shape[1:]), array.dtype)
        packed_rows[: len(rows)] = array.take(rows, axis=0)
        return packed_rows

    return paths if values is None else WithValues(paths, jax.tree.map(pack_rows, values))


def _tile_rows(runner: Runner, width: int, footprint: Footprint) -> int:
    """Choose how many paths of this width make a tile."""
    n_sojourns = max(1, width - 1)
    numbers_per_path = n_sojourns * footprint.per_record + footprint.per_path
    usual_rows = runner.tile_records // n_sojourns
    # Adding a tile to the total should cost less than the tile itself.
    rows_for_total = min(2 * footprint.total // numbers_per_path, runner.chunk_records // n_sojourns)
    affordable_rows = runner.numbers_per_worker / numbers_per_path
    return previous_power_of_two(min(max(usual_rows, rows_for_total), affordable_rows))


def resident_tile_rows(runner: Runner, paths: Paths, footprint: Footprint) -> int:
    """Choose a size of tile that divides the rows of a resident bucket."""
    return largest_divisor(len(paths.weights), _tile_rows(runner, width_of(paths), footprint))


def _tiles_per_chunk(runner: Runner, width: int, footprint: Footprint, tile_rows: int) -> int:
    usual_rows = runner.chunk_records / max(2, width - 1)
    affordable_rows = 2 * runner.numbers_per_worker / (NUMBERS_PER_PACKED_RECORD * width + footprint.result)
    return previous_power_of_two(min(usual_rows, affordable_rows) / tile_rows)


def _effort(n_paths: int, width: int) -> Effort:
    """Spare the compiler for short paths and for few, whose programs take longer to compile than to run."""
    is_light = width <= LEAST_SOJOURNS + 1 or n_paths * width <= FEW_RECORDS
    return Effort.SOME if is_light else Effort.FULL


def plan_buckets(runner: Runner, cohort_buckets: Iterable[Bucket], footprint: Footprint) -> list[ChunkPlan]:
    """Plan the chunks of some buckets.

    Their shapes do not depend on the cohort's size, so a new cohort compiles nothing. Empty tiles cost nothing.
    """
    plans = []
    for bucket in cohort_buckets:
        tile_rows = _tile_rows(runner, bucket.width, footprint)
        n_tiles = _tiles_per_chunk(runner, bucket.width, footprint, tile_rows)
        n_chunks = ceil_divide(len(bucket.rows), n_tiles * tile_rows)
        effort = _effort(len(bucket.rows), bucket.width)
        for rows in np.array_split(bucket.rows, n_chunks):
            plans.append(ChunkPlan(bucket._replace(rows=rows), n_tiles, tile_rows, effort))
    return plans


def _plan_shard(runner: Runner, shard: Shard, footprint: Footprint) -> Iterator[ChunkPlan]:
    for paths, rows, pair in zip(shard.buckets, shard.rows, shard.pairs, strict=True):
        width = width_of(paths)
        tile_rows = resident_tile_rows(runner, paths, footprint)
        n_tiles = min(_tiles_per_chunk(runner, width, footprint, tile_rows), len(paths.weights) // tile_rows)
        effort = _effort(len(rows), width)
        for first in range(0, ceil_divide(len(rows), tile_rows), n_tiles):
            bucket = Bucket(rows[first * tile_rows : (first + n_tiles) * tile_rows], width, pair)
            resident = TileRange(paths, first, count=0, tile_rows=tile_rows, capacity=n_tiles)
            yield ChunkPlan(bucket, n_tiles, tile_rows, effort, resident)


def plan_chunks(runner: Runner, records: Records, footprint: Footprint) -> list[ChunkPlan]:
    """Plan a cohort's chunks, each within one bucket. A resident cohort is taken where it lies."""
    shards = resident_shards(runner, records)
    if shards is None:
        return plan_buckets(runner, buckets(records), footprint)
    return [plan for shard in shards for plan in _plan_shard(runner, shard, footprint)]
