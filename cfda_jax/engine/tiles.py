"""Packs a cohort into chunks of padded tiles, in a few shapes that do not depend on its size."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import zip_longest
from operator import itemgetter
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cfda_jax.arrays import next_power_of_two
from cfda_jax.data.padded import Padded
from cfda_jax.data.records import NO_STATE, Records, offsets_of, ranges
from cfda_jax.engine.runner import SHORT_PATH, Runner

MIN_BUCKET_WIDTH = SHORT_PATH - 1
# Padding so many records costs less than compiling one more shape.
AFFORDABLE_PADDING = 1 << 17
# With so many paths that make the same single jump, a bucket of their own pays.
MIN_SHARED_JUMPS = 4096
FEW_RECORDS = 1 << 18
PADDING_ROW = -1
Pair = tuple[int, int] | None
T = TypeVar("T")
Tile = TypeVar("Tile", bound="Weighted")


class Weighted(Protocol):
    """Any named tuple of arrays with a row per path, in which padding rows have weight 0."""

    @property
    def weights(self) -> Array: ...


class Bucket(NamedTuple):
    """Paths that fit `width` records. If `pair` is given, all start in its first state and end in its second."""

    rows: np.ndarray
    width: int
    pair: Pair = None


class Chunk(NamedTuple):
    """What one call of a kernel takes: a path number for each slot, and each tile's group if paths are grouped."""

    bucket: Bucket
    slots: np.ndarray
    groups: np.ndarray | None = None

    @property
    def n_paths(self) -> int:
        return int(np.count_nonzero(self.slots != PADDING_ROW))

    def split(self, most: int, n_devices: int) -> list["Chunk"]:
        """Chunks with a part of each tile's rows, still as many for each device."""
        parts = np.split(self.slots, math.gcd(most, self.slots.shape[1] // n_devices), axis=1)
        return [part for slots in parts if (part := self._replace(slots=slots)).n_paths]


def is_light(bucket: Bucket) -> bool:
    """Whether NumPy is done with these paths before a kernel for them would pay."""
    return len(bucket.rows) * bucket.width <= FEW_RECORDS


def buckets(records: Records) -> list[Bucket]:
    lengths, n_states = records.lengths, len(records.states)
    found, rest = [], np.ones(len(records), bool)
    if len(records) >= MIN_SHARED_JUMPS and n_states < 180:
        # The key of a path with two or three records is its first two states; 0 and gaps make no pair.
        firsts, slots = records.offsets[:-1], np.int16(n_states + 1)
        seconds = records.codes.take(firsts + 1, mode="clip")
        keys = (records.codes.take(firsts) + 1) * slots + seconds + 1
        keys *= (lengths == 2) | ((lengths == 3) & (records.codes.take(firsts + 2, mode="clip") == seconds))
        for key in np.flatnonzero(np.bincount(keys) >= MIN_SHARED_JUMPS):
            before, after = divmod(int(key), int(slots))
            if before and after and before != after:
                members = keys == key
                found.append(Bucket(np.flatnonzero(members), 3, (before - 1, after - 1)))
                rest &= ~members
    return found + length_buckets(records, np.flatnonzero(rest))


def length_buckets(records: Records, rows: np.ndarray | None = None) -> list[Bucket]:
    found, lengths, rows = [], records.lengths, np.arange(len(records)) if rows is None else rows
    while len(rows):
        own = lengths[rows]
        width = max(MIN_BUCKET_WIDTH, next_power_of_two(own.max() - 1))
        shorter = own <= width // 2 + 1
        if width == MIN_BUCKET_WIDTH or shorter.sum() * width // 2 <= AFFORDABLE_PADDING:
            shorter[:] = False
        found.append(Bucket(rows[~shorter], width + 1))
        rows = rows[shorter]
    return found


def _floor_power_of_two(count: float) -> int:
    return 1 << max(1, int(count)).bit_length() - 1


def chunk_shape(runner: Runner, bucket: Bucket, per_record: int, per_path: int) -> tuple[int, int]:
    """Tiles per chunk and rows per tile, for a kernel that holds so many numbers per record and per path."""
    width, budget = 1 if bucket.pair else bucket.width - 1, runner.memory // (8 * runner.workers)
    tile_records, chunk_records = (1 << 12, 1 << 17) if runner.on_cpu else (1 << 18, 1 << 21)
    # A product with a per_path x per_path result needs as many rows to run at full speed.
    wanted = max(tile_records // width, min(per_path, chunk_records // width))
    rows = _floor_power_of_two(min(wanted, budget / (8 * (width * per_record + per_path))))
    tiles = _floor_power_of_two(min(chunk_records >> bool(bucket.pair), budget / 32) / (rows * width))
    return tiles, rows * len(runner.devices)


def chunks(bucket: Bucket, shape: tuple[int, int]) -> Iterator[Chunk]:
    size = shape[0] * shape[1]
    for first in range(0, len(bucket.rows), size):
        slots = np.full(size, PADDING_ROW)
        slots[: len(bucket.rows) - first] = bucket.rows[first : first + size]
        yield Chunk(bucket, slots.reshape(shape))


def grouped_chunks(bucket: Bucket, shape: tuple[int, int], groups: np.ndarray) -> Iterator[Chunk]:
    """Chunks in which each tile holds paths of one group only."""
    n_tiles, rows = shape
    groups = groups[bucket.rows]
    sizes = np.bincount(groups)
    tiles = -(-sizes // rows)
    owners = np.repeat(np.arange(len(sizes)), tiles)
    owners = np.pad(owners, (0, -len(owners) % n_tiles))
    slots = np.full(len(owners) * rows, PADDING_ROW)
    slots[ranges(offsets_of(tiles)[:-1] * rows, sizes)] = bucket.rows[np.argsort(groups, kind="stable")]
    for part, owner in zip(slots.reshape(-1, *shape), owners.reshape(-1, n_tiles), strict=True):
        yield Chunk(bucket, part, owner)


def interleaved(streams: Iterable[Iterable[T]]) -> Iterator[T]:
    """One from each in turn, so that shapes compile side by side. Single jumps compile soonest, and go last."""
    return (item for items in zip_longest(*streams) for item in reversed(items) if item is not None)


def plan(found: Iterable[Bucket], shape_of: Callable[[Bucket], tuple[int, int]]) -> Iterator[Chunk]:
    """The chunks of all these buckets."""
    return interleaved(chunks(bucket, shape_of(bucket)) for bucket in found)


def pack(records: Records, chunk: Chunk, weighted: bool = True) -> Padded:
    """The paths of a chunk, as arrays of shape (tile, row, record)."""
    real = chunk.slots != PADDING_ROW
    paths = chunk.slots * real
    places = records.offsets.take(paths)[..., None] + np.arange(chunk.bucket.width)
    lasts = records.offsets[1:].take(paths)[..., None] - 1
    padding = places > lasts
    np.minimum(places, lasts, out=places)
    states = records.codes.take(places)
    np.putmask(states, padding, NO_STATE)
    weights = records.weights.take(paths) * real if weighted and records.is_weighted else real.astype(float)
    return Padded(records.times.take(places), states, weights)


def fold_tiles(step: Callable[[T, Array, Tile], T], start: T, tiles: Tile) -> T:
    """`step(carry, number, tile)` for each tile, but for the padding at the end of a chunk, which costs nothing."""
    # As `any`, this would be a third of the code that XLA generates for a small kernel.
    live = tiles.weights.sum(axis=1) > 0
    count = jnp.max(live * jnp.arange(1, len(live) + 1))

    def body(number: Array, carry: T) -> T:
        return step(carry, number, jax.tree.map(lambda leaf: leaf[number], tiles))

    return jax.lax.fori_loop(0, count, body, start)


def zeros_like_result(function: Callable[[Tile], T], tiles: Tile, *leading: int) -> T:
    tile = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), tiles)
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), jax.eval_shape(function, tile))


def map_tiles(function: Callable[[Tile], T], tiles: Tile) -> T:
    """The function's results on the tiles, stacked. On NumPy arrays it is not compiled."""
    if isinstance(tiles.weights, np.ndarray):
        live = max(1, len(np.trim_zeros(tiles.weights.any(axis=1), "b")))
        results = [function(jax.tree.map(itemgetter(number), tiles)) for number in range(live)]
        spare = [jax.tree.map(np.zeros_like, results[0])] * (len(tiles.weights) - live)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results, *spare)
    function = jax.jit(function)  # traced once, for its shapes and for the loop

    def step(stack: T, number: Array, tile: Tile) -> T:
        return jax.tree.map(lambda rows, row: rows.at[number].set(row), stack, function(tile))

    return fold_tiles(step, zeros_like_result(function, tiles, len(tiles.weights)), tiles)


def reduce_tiles(function: Callable[[Tile], T], combine: Callable[[T, T], T], tiles: Tile) -> T:
    function = jax.jit(function)
    return fold_tiles(lambda total, _, tile: combine(total, function(tile)), zeros_like_result(function, tiles), tiles)
