"""How a cohort reaches the devices: in chunks of a few fixed shapes, or where it lies after `to_device`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from cfda_jax.data.packed import Paths, WithValues, width_of
from cfda_jax.data.records import Records
from cfda_jax.engine.buckets import LEAST_SOJOURNS, Bucket, buckets, pack, slots_of
from cfda_jax.engine.compiling import Effort
from cfda_jax.engine.resident import Share, resident_shares
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.folds import even_part
from cfda_jax.pytrees import as_pytree, static

# A bucket with more records than these runs for long enough to repay the compiler's full effort.
FEW_RECORDS = 1 << 18


class Footprint(NamedTuple):
    """About how many numbers a kernel holds, from which the sizes of its tiles and chunks follow."""

    per_record: int
    per_path: int
    total: int = 0
    """In the sum to which each tile is added."""
    result: int = 0
    """In the result of each path."""


@as_pytree
@dataclass(frozen=True, eq=False)
class Span:
    """`count` tiles of `rows` paths, from tile number `first` on. The shapes leave room for `most` of them.

    If `rows` is None, the tiles are stacked along the first axis of each array.
    """

    paths: PyTree
    first: int
    count: int
    rows: int | None = static()
    most: int = static()


class Portion(NamedTuple):
    """What one launch of a program takes."""

    spans: tuple[Span, ...]
    rows: tuple[np.ndarray, ...]
    """For each span, the places of its paths in the cohort."""
    inputs: PyTree = None
    """If given, these stand in for the inputs of the pass."""
    effort: Effort = Effort.FULL


class Lane(NamedTuple):
    """A thread that loads portions and launches them on one device, in order."""

    device: jax.Device
    loads: Sequence[Callable[[], Portion]]


Feed: TypeAlias = Callable[[Runner], list[Lane]]


class Chunk(NamedTuple):
    """Some paths of a bucket, for `tiles` tiles of `rows` rows."""

    bucket: Bucket
    tiles: int
    rows: int
    effort: Effort
    held: Span | None = None
    """Where they lie, if the cohort is on the devices."""

    @property
    def filled(self) -> int:
        """The tiles that hold a path."""
        return -(-len(self.bucket.rows) // self.rows)

    @property
    def slots(self) -> np.ndarray:
        return slots_of(self.bucket.rows, self.tiles * self.rows).reshape(self.tiles, self.rows)

    def portion(self, paths: PyTree, inputs: PyTree = None) -> Portion:
        span = Span(paths, self.held.first if self.held else 0, self.filled, self.rows, self.tiles)
        return Portion((span,), (self.bucket.rows,), inputs, self.effort)

    def load(self, records: Records, inputs: PyTree = None, values: PyTree = None) -> Portion:
        if self.held:
            return self.portion(self.held.paths, inputs)
        paths = pack(records, self.bucket, self.tiles * self.rows)
        return self.portion(_with_values(paths, self.bucket.rows, values), inputs)


def _with_values(paths: Paths, rows: np.ndarray, values: PyTree) -> Paths | WithValues:
    def in_slots(field: np.ndarray) -> np.ndarray:
        found = np.zeros((len(paths.weights), *field.shape[1:]), field.dtype)
        found[: len(rows)] = field.take(rows, axis=0)
        return found

    return paths if values is None else WithValues(paths, jax.tree.map(in_slots, values))


def _floor_power_of_two(count: float) -> int:
    return 1 << max(1, int(count)).bit_length() - 1


def _lane_budget(runner: Runner) -> float:
    """In numbers."""
    return runner.memory / (64 * runner.workers)


def tile_rows(runner: Runner, width: int, footprint: Footprint) -> int:
    sojourns = max(1, width - 1)
    per_path = sojourns * footprint.per_record + footprint.per_path
    # Adding a tile to the total should cost less than the tile itself.
    wanted = max(
        runner.tile_records // sojourns, min(2 * footprint.total // per_path, runner.chunk_records // sojourns)
    )
    return _floor_power_of_two(min(wanted, _lane_budget(runner) / per_path))


def _tiles_per_chunk(runner: Runner, width: int, footprint: Footprint, rows: int) -> int:
    room = 2 * _lane_budget(runner) / (4 * width + footprint.result)
    return _floor_power_of_two(min(runner.chunk_records / max(2, width - 1), room) / rows)


def _effort(n_paths: int, width: int) -> Effort:
    """The programs of short paths, and of few, take longer to compile than to run."""
    is_light = width <= LEAST_SOJOURNS + 1 or n_paths * width <= FEW_RECORDS
    return Effort.SOME if is_light else Effort.FULL


def chunks_of(runner: Runner, found: Iterable[Bucket], footprint: Footprint) -> list[Chunk]:
    """Their shapes do not depend on the cohort's size, so a new cohort compiles nothing. Empty tiles cost nothing."""
    chunks = []
    for bucket in found:
        rows = tile_rows(runner, bucket.width, footprint)
        tiles = _tiles_per_chunk(runner, bucket.width, footprint, rows)
        parts = np.array_split(bucket.rows, -(-len(bucket.rows) // (tiles * rows)))
        effort = _effort(len(bucket.rows), bucket.width)
        chunks += [Chunk(bucket._replace(rows=part), tiles, rows, effort) for part in parts]
    return chunks


def _held_chunks(runner: Runner, share: Share, footprint: Footprint) -> Iterator[Chunk]:
    for paths, places, pair in zip(share.buckets, share.rows, share.pairs, strict=True):
        width = width_of(paths)
        rows = even_part(len(paths.weights), tile_rows(runner, width, footprint))
        tiles = min(_tiles_per_chunk(runner, width, footprint, rows), len(paths.weights) // rows)
        for first in range(0, -(-len(places) // rows), tiles):
            bucket = Bucket(places[first * rows : (first + tiles) * rows], width, pair)
            yield Chunk(bucket, tiles, rows, _effort(len(places), width), Span(paths, first, 0, rows, tiles))


def cohort_chunks(runner: Runner, records: Records, footprint: Footprint) -> list[Chunk]:
    """For a pass whose inputs differ between the buckets. A cohort on the devices is taken where it lies."""
    if (shares := resident_shares(runner, records)) is None:
        return chunks_of(runner, buckets(records), footprint)
    return [chunk for share in shares for chunk in _held_chunks(runner, share, footprint)]


def in_lanes(runner: Runner, loads: list[Callable[[], Portion]]) -> list[Lane]:
    """Every other lane goes backwards, so that the shapes of the buckets compile side by side."""
    count = min(len(loads), runner.lanes_per_device * len(runner.devices))
    return [
        Lane(runner.devices[number % len(runner.devices)], loads[number::count][:: -1 if number % 2 else 1])
        for number in range(count)
    ]


def chunk_lanes(runner: Runner, chunks: list[Chunk], load: Callable[[Chunk], Portion]) -> list[Lane]:
    """Chunks that lie on a device stay there."""
    if not any(chunk.held for chunk in chunks):
        return in_lanes(runner, [partial(load, chunk) for chunk in chunks])
    lanes = []
    for device in runner.devices:
        own = [partial(load, chunk) for chunk in chunks if chunk.held and chunk.held.paths.weights.device == device]
        count = min(len(own), runner.lanes_per_device)
        lanes += [Lane(device, own[number::count]) for number in range(count)]
    return lanes


def _part_of(
    share: Share, tensors: list[Paths | WithValues], runner: Runner, footprint: Footprint, number: int
) -> Portion:
    """One lane's tiles of each bucket."""
    spans, places = [], []
    for paths, tensor, own in zip(share.buckets, tensors, share.rows, strict=True):
        rows = even_part(len(paths.weights), tile_rows(runner, width_of(paths), footprint))
        n_tiles = -(-len(own) // rows)
        first, stop = (n_tiles * edge // runner.lanes_per_device for edge in (number, number + 1))
        most = -(-len(paths.weights) // rows // runner.lanes_per_device)
        spans.append(Span(tensor, first, stop - first, rows, most))
        places.append(own[first * rows : stop * rows])
    return Portion(tuple(spans), tuple(places))


def _resident_lanes(runner: Runner, share: Share, footprint: Footprint, values: PyTree) -> list[Lane]:
    tensors = [_with_values(paths, rows, values) for paths, rows in zip(share.buckets, share.rows, strict=True)]
    loads = (partial(_part_of, share, tensors, runner, footprint, number) for number in range(runner.lanes_per_device))
    return [Lane(share.device, [load]) for load in loads]


def cohort_feed(records: Records, footprint: Footprint, values: PyTree = None) -> Feed:
    """With `values`, whose arrays have a row for each path, the tiles are `WithValues`."""

    def lanes(runner: Runner) -> list[Lane]:
        if (shares := resident_shares(runner, records)) is not None:
            return [lane for share in shares for lane in _resident_lanes(runner, share, footprint, values)]
        per_slot = sum(field[0].size for field in jax.tree.leaves(values))
        chunks = chunks_of(runner, buckets(records), footprint._replace(result=footprint.result + per_slot))
        return in_lanes(runner, [partial(chunk.load, records, None, values) for chunk in chunks])

    return lanes
