"""Runs a kernel on all the paths of a cohort. One such run is a pass.

A kernel is written for a tile: a few hundred paths of similar length, padded to a rectangle. A pass takes it through
four levels, from the inside out:

- A chunk is the tiles that one launch of a compiled program loops over.
- A worker is a thread that packs its chunks one by one, and launches them on its device.
- A batch is the paths that are in memory at once. Its feed shares their chunks among the workers.
- The cohort is all batches, in all processes.

`total` gives a sum over the cohort, such as the sums from which G and F follow. Its kernel is a `Fold`, which says how
a sum starts, takes in a tile, and merges with another. `per_path` gives a row for each path, such as its scores.
`map_rows` does the same for rows that are not paths.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext, suppress
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from cfda_jax.engine.chunks import Chunk, TileRange
from cfda_jax.engine.compiling import Effort
from cfda_jax.engine.feeds import Feed, Worker
from cfda_jax.engine.runner import DeviceFull, Progress, Runner
from cfda_jax.engine.totals import sum_over_batches
from cfda_jax.kernels.folds import Fold, keep_total, tile_of

T = TypeVar("T")
# A pass that fills a device starts again so many times, each time with smaller chunks.
RETRIES = 3


def total(runner: Runner, feeds: Iterable[Feed], fold: Fold, inputs: PyTree) -> Any:
    """Sum a fold over the whole cohort, given a feed for each batch. The result is on the host."""

    def sum_batch(feed: Feed) -> Any:
        return jax.device_get(batch_total(runner, feed, fold, inputs))

    return sum_over_batches(sum_batch, feeds)


def batch_total(runner: Runner, feed: Feed, fold: Fold, inputs: PyTree, bar: Progress | None = None) -> Any:
    """Sum a fold over one batch. The result is on the first device.

    Each worker keeps a running sum, and these are merged in a fixed order. So the timing of threads changes no result.
    """
    worker_sums = _run_workers(runner, feed, partial(_sum_chunks, runner, fold, inputs), bar)
    if not worker_sums:
        worker_sums = [runner.call(_start_sum, inputs, effort=Effort.SOME, fold=fold)]
    first_sum, *other_sums = worker_sums

    keeps_shape = fold.finish is keep_total
    if keeps_shape and not other_sums:
        return first_sum
    return runner.call(_finish_sum, first_sum, other_sums, inputs, in_place=keeps_shape, effort=Effort.SOME, fold=fold)


def per_path(
    runner: Runner,
    feed: Feed,
    kernel: Callable[[Any, Any], Array],
    inputs: PyTree,
    out: np.ndarray,
    task: str | None = "Scoring",
) -> np.ndarray:
    """Fill a row of `out` for each path of a batch. `kernel(tile, inputs)` gives a row for each path of a tile."""

    def fill_rows(device: jax.Device, chunks: Iterator[Chunk]) -> None:
        for chunk in chunks:
            ranges = _put_on(device, chunk.ranges)
            chunk_inputs = _move_device_arrays(device, inputs if chunk.inputs is None else chunk.inputs)
            stacks = runner.call(_map_tiles, ranges, chunk_inputs, effort=chunk.effort, kernel=kernel)
            for positions, stack in zip(chunk.rows, stacks, strict=True):
                padded_rows = np.asarray(stack, out.dtype).reshape(-1, *out.shape[1:])
                _rows_as_scalars(out)[positions] = _rows_as_scalars(padded_rows)[: len(positions)]

    progress = runner.progress(task, len(out)) if task else nullcontext()
    with progress as bar:
        _run_workers(runner, feed, fill_rows, bar)
    return out


def per_tile(runner: Runner, chunk: Chunk, kernel: Callable[[Any, Any], T], inputs: PyTree) -> list[T]:
    """Give `kernel(tile, inputs)` for the tiles of one chunk, on the host, with a stack for each range of tiles."""
    return runner.run(_map_tiles, chunk.ranges, inputs, effort=chunk.effort, kernel=kernel)


def map_rows(runner: Runner, kernel: Callable[[Any, Any], PyTree], rows: PyTree, inputs: PyTree, tile_rows: int) -> Any:
    """Give `kernel(tile, inputs)` for all the rows of some arrays on the host. It returns a row for each row."""
    n_rows = len(jax.tree.leaves(rows)[0])

    def run_tile(first: int) -> PyTree:
        # The last tile is filled up with copies of the last row, so that all tiles share one program.
        positions = np.arange(first, first + tile_rows).clip(max=n_rows - 1)
        tile = jax.tree.map(lambda array: array.take(positions, axis=0), rows)
        return runner.run(kernel, tile, inputs)

    tile_results = runner.map(partial(run_tile, first) for first in range(0, n_rows, tile_rows))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:n_rows], *tile_results)


# What the workers do, on the host.


def _run_workers(
    runner: Runner, feed: Feed, work: Callable[[jax.Device, Iterator[Chunk]], T], bar: Progress | None
) -> list[T]:
    """Give each worker's `work(device, chunks)`. If a device runs out of memory, start again with smaller chunks."""
    for _ in range(RETRIES):
        with suppress(DeviceFull):
            return _run_workers_once(runner, feed, work, bar)
        runner = runner.with_less_room()
    return _run_workers_once(runner, feed, work, bar)


def _run_workers_once(
    runner: Runner, feed: Feed, work: Callable[[jax.Device, Iterator[Chunk]], T], bar: Progress | None
) -> list[T]:
    tasks = [partial(work, worker.device, _load_chunks(worker, bar)) for worker in feed(runner)]
    if len(tasks) == 1:
        # An optimiser makes hundreds of short passes, and a thread for each would cost as much as they do.
        with runner.scope():
            return [tasks[0]()]
    return list(runner.map(tasks, n_threads=len(tasks)))


def _load_chunks(worker: Worker, bar: Progress | None) -> Iterator[Chunk]:
    """Pack a worker's chunks as they are asked for, and count their paths once they have been launched."""
    for load in worker.loaders:
        chunk = load()
        yield chunk
        if bar is not None:
            bar.update(sum(len(positions) for positions in chunk.rows))


def _sum_chunks(runner: Runner, fold: Fold, inputs: PyTree, device: jax.Device, chunks: Iterator[Chunk]) -> PyTree:
    """Add up one worker's chunks on its device, and bring the sum to the first device."""
    inputs = _move_device_arrays(device, inputs)
    with jax.default_device(device):
        empty_sum = runner.call(_start_sum, inputs, effort=Effort.SOME, fold=fold)
        running_sum = jax.device_put(empty_sum, device)
    for chunk in chunks:
        ranges = _put_on(device, chunk.ranges)
        # One chunk is packed and sent while the one before runs. Waiting here keeps more from piling up.
        jax.block_until_ready(running_sum)
        running_sum = runner.call(add_tiles, running_sum, ranges, inputs, in_place=True, effort=chunk.effort, fold=fold)
    return jax.block_until_ready(_put_on(runner.devices[0], running_sum))


def _put_on(device: jax.Device, tree: T) -> T:
    """Send arrays to a device unless all are there, since `device_put` takes its time even then."""
    leaves = jax.tree.leaves(tree)
    if all(isinstance(leaf, jax.Array) and leaf.committed and leaf.device == device for leaf in leaves):
        return tree
    return jax.device_put(tree, device)


def _move_device_arrays(device: jax.Device, inputs: T) -> T:
    """Move the results of earlier programs, which may lie on another device. Arrays on the host stay there."""
    return jax.tree.map(lambda leaf: jax.device_put(leaf, device) if isinstance(leaf, jax.Array) else leaf, inputs)


def _rows_as_scalars(array: np.ndarray) -> np.ndarray:
    """View each row as one opaque scalar, which NumPy scatters several times faster."""
    table = array.reshape(len(array), -1)
    row_dtype = np.dtype((np.void, table.shape[1] * table.itemsize))
    return table.view(row_dtype)[:, 0]


# The programs that are compiled, and run on the devices.


def _start_sum(inputs: PyTree, fold: Fold) -> PyTree:
    return fold.start(inputs)


def add_tiles(running_sum: T, ranges: tuple[TileRange, ...], inputs: PyTree, fold: Fold) -> T:
    """Add every tile of a chunk to a running sum."""

    def add_tile(tiles: TileRange, number: Int[Array, ""], running_sum: T) -> T:
        return fold.step(running_sum, tile_of(tiles.paths, number, tiles.tile_rows), inputs)

    for tiles in ranges:
        running_sum = jax.lax.fori_loop(tiles.first, tiles.first + tiles.count, partial(add_tile, tiles), running_sum)
    return running_sum


def _finish_sum(first_sum: PyTree, other_sums: list[PyTree], inputs: PyTree, fold: Fold) -> PyTree:
    return fold.finish(reduce(fold.merge, other_sums, first_sum), inputs)


def _map_tiles(ranges: tuple[TileRange, ...], inputs: PyTree, kernel: Callable[[Any, Any], T]) -> list[T]:
    """Stack the kernel's results on the tiles of each range. A stack has zeros beyond the range's last tile."""
    kernel = jax.jit(kernel)  # it is then traced once, both for its shapes and for the loop

    def map_range(tiles: TileRange) -> T:
        def run_tile(number: Int[Array, ""]) -> T:
            return kernel(tile_of(tiles.paths, tiles.first + number, tiles.tile_rows), inputs)

        def store_tile(number: Int[Array, ""], stack: T) -> T:
            return jax.tree.map(lambda array, tile_result: array.at[number].set(tile_result), stack, run_tile(number))

        tile_shapes = jax.eval_shape(run_tile, tiles.count)
        empty_stack = jax.tree.map(lambda leaf: jnp.zeros((tiles.capacity, *leaf.shape), leaf.dtype), tile_shapes)
        return jax.lax.fori_loop(0, tiles.count, store_tile, empty_stack)

    return [map_range(tiles) for tiles in ranges]
