"""Shares a cohort's chunks among workers. A worker is a thread that launches chunks on one device, in order."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
from jaxtyping import PyTree

from cfda_jax.data.packed import Paths, WithValues
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import ceil_divide
from cfda_jax.engine.buckets import buckets
from cfda_jax.engine.chunks import Chunk, ChunkPlan, Footprint, TileRange, plan_buckets, resident_tile_rows, with_values
from cfda_jax.engine.resident import Shard, resident_shards
from cfda_jax.engine.runner import Runner

Loader: TypeAlias = Callable[[], Chunk]
"""A function that packs a chunk. It is called only when the chunk's turn comes, so few chunks are held at once."""


class Worker(NamedTuple):
    """The work of one thread."""

    device: jax.Device
    loaders: Sequence[Loader]


Feed: TypeAlias = Callable[[Runner], list[Worker]]
"""A function that plans a pass over one batch. A full device has it called again, with a runner of less memory."""


def share_out(runner: Runner, loaders: list[Loader]) -> list[Worker]:
    """Give the chunks in turn to the workers of all devices."""
    n_workers = min(len(loaders), runner.workers_per_device * len(runner.devices))
    workers = []
    for number in range(n_workers):
        worker_loaders = loaders[number::n_workers]
        if number % 2:
            # Workers then begin with different buckets, whose shapes compile side by side.
            worker_loaders.reverse()
        workers.append(Worker(runner.devices[number % len(runner.devices)], worker_loaders))
    return workers


def share_out_plans(runner: Runner, plans: list[ChunkPlan], load: Callable[[ChunkPlan], Chunk]) -> list[Worker]:
    """Share out planned chunks, for a pass whose inputs differ between buckets. Resident ones stay on their device."""
    if not any(plan.resident for plan in plans):
        return share_out(runner, [partial(load, plan) for plan in plans])
    workers = []
    for device in runner.devices:
        plans_here = [plan for plan in plans if plan.resident and plan.resident.paths.weights.device == device]
        loaders = [partial(load, plan) for plan in plans_here]
        n_workers = min(len(loaders), runner.workers_per_device)
        workers += [Worker(device, loaders[number::n_workers]) for number in range(n_workers)]
    return workers


def _resident_chunk(
    runner: Runner, shard: Shard, tensors: list[Paths | WithValues], footprint: Footprint, worker_number: int
) -> Chunk:
    """Give one worker its tiles of all a shard's buckets, as a single chunk."""
    n_workers = runner.workers_per_device
    ranges = []
    positions = []
    for paths, tensor, rows in zip(shard.buckets, tensors, shard.rows, strict=True):
        tile_rows = resident_tile_rows(runner, paths, footprint)
        n_filled = ceil_divide(len(rows), tile_rows)
        first = n_filled * worker_number // n_workers
        stop = n_filled * (worker_number + 1) // n_workers
        capacity = ceil_divide(len(paths.weights), tile_rows * n_workers)
        ranges.append(TileRange(tensor, first, stop - first, tile_rows, capacity))
        positions.append(rows[first * tile_rows : stop * tile_rows])
    return Chunk(tuple(ranges), tuple(positions))


def _resident_workers(runner: Runner, shard: Shard, footprint: Footprint, values: PyTree) -> list[Worker]:
    tensors = [with_values(paths, rows, values) for paths, rows in zip(shard.buckets, shard.rows, strict=True)]
    load = partial(_resident_chunk, runner, shard, tensors, footprint)
    return [Worker(shard.device, [partial(load, number)]) for number in range(runner.workers_per_device)]


def cohort_feed(records: Records, footprint: Footprint, values: PyTree = None) -> Feed:
    """Feed every path of a batch to a kernel.

    The arrays of `values` have a row for each path. If they are given, the kernel's tiles are `WithValues`.
    """

    def plan_workers(runner: Runner) -> list[Worker]:
        shards = resident_shards(runner, records)
        if shards is not None:
            return [worker for shard in shards for worker in _resident_workers(runner, shard, footprint, values)]
        values_per_path = sum(array[0].size for array in jax.tree.leaves(values))
        plans = plan_buckets(runner, buckets(records), footprint._replace(result=footprint.result + values_per_path))
        return share_out(runner, [partial(plan.load, records, values=values) for plan in plans])

    return plan_workers
