"""The pass that sums a batch's resamples. Unlike the engine's passes, it takes the paths group by group."""

from collections.abc import Iterator
from functools import partial, reduce
from itertools import chain, pairwise

import jax
import numpy as np
from jaxtyping import Float, Int

from cfda_jax.covariates.groups import GroupAssignment, has_frequencies
from cfda_jax.data.packed import width_of
from cfda_jax.data.ragged import offsets_of
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import ceil_divide, next_power_of_two
from cfda_jax.engine.buckets import slots_of
from cfda_jax.engine.resident import Shard, cached_if_resident, whole_shards
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.components.group_sums import Frame, FrameSums, GroupRows, ResampleCounts, resampled_sums
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.folds import add_trees, largest_divisor

# This many groups make a product with the counts that runs at full speed.
GROUPS_PER_BLOCK = 200
# A step takes the records of at most this many ordinary tiles.
TILES_PER_STEP = 8
# In the budget of a step, each path counts as at least this many records.
LEAST_RECORDS = 8


def _records_per_step(runner: Runner, features: Features) -> int:
    """Give the number of records that a step may take from all groups of a block together."""
    # A path of LEAST_RECORDS has one V, and Phi and its difference for each record.
    numbers_per_path = features.size + LEAST_RECORDS * 2 * features.n_basis
    in_budget = LEAST_RECORDS * int(runner.numbers_per_worker) // numbers_per_path
    return min(TILES_PER_STEP * runner.tile_records, in_budget)


def _sort_by_group(
    shard: Shard, groups: Int[np.ndarray, " path"], n_groups: int, max_records: int
) -> tuple[GroupRows, ...]:
    """Order the rows of each bucket by group, on the shard's device. A step takes at most `max_records` of a group."""
    by_bucket = []
    for paths, rows in zip(shard.buckets, shard.rows, strict=True):
        bucket_groups = groups.take(rows)
        group_sizes = np.bincount(bucket_groups, minlength=n_groups)
        order = slots_of(np.argsort(bucket_groups, kind="stable").astype(np.int32), len(paths.weights))
        # All groups take as many steps as the largest, so long steps would be mostly padding.
        mean_size = len(rows) / np.count_nonzero(group_sizes)
        max_rows = max_records / max(LEAST_RECORDS, width_of(paths))
        rows_per_step = next_power_of_two(min(mean_size / 2, max_rows))
        by_bucket.append(GroupRows(order, offsets_of(group_sizes).astype(np.int32), rows_per_step))
    return jax.device_put(tuple(by_bucket), shard.device)


def _in_blocks(
    counts: Float[np.ndarray, "resample group"], block_size: int
) -> Float[np.ndarray, "block resample group"]:
    """Split the groups into blocks, each of which is contiguous in memory."""
    return np.ascontiguousarray(counts.reshape(len(counts), -1, block_size).swapaxes(0, 1))


def sum_resamples(
    runner: Runner,
    records: Records,
    features: Features,
    frame: Frame,
    assignment: GroupAssignment,
    n_before: int,
    counts: Float[np.ndarray, "resample group"],
    fraction: float | None,
) -> FrameSums:
    """Sum the resamples of a batch that follows `n_before` individuals, and give the sums on the host.

    Of frequency weights only a part varies with the counts, and each resample holds `fraction` times the rest. Without
    a `fraction`, frequencies vary as other weights do.
    """
    n_groups = assignment.n_groups
    block_size = largest_divisor(n_groups, min(GROUPS_PER_BLOCK, int(runner.numbers_per_worker) // frame.size))
    max_records = _records_per_step(runner, features) // block_size

    # A small cohort fills only the first groups. The workers of a device share the blocks that hold any.
    n_filled_groups = assignment.n_separate if n_before < assignment.n_separate else n_groups
    n_blocks = ceil_divide(n_filled_groups, block_size)
    worker_edges = np.linspace(0, n_blocks, runner.workers_per_device + 1).round().astype(int)

    splits_frequencies = fraction is not None and has_frequencies(records)
    varying_part = ResampleCounts(
        counts=_in_blocks(counts, block_size),
        first_block=0,
        stop_block=n_blocks,
        has_frequencies=splits_frequencies,
        takes_fixed_part=False,
    )
    weight_parts = [varying_part]
    if splits_frequencies:
        # The fixed part is summed once, and is broadcast to all resamples.
        fixed_counts = _in_blocks(np.full((1, n_groups), fraction), block_size)
        weight_parts.append(varying_part._replace(counts=fixed_counts, takes_fixed_part=True))

    def sort(shards: list[Shard]) -> list[tuple[GroupRows, ...]]:
        groups = assignment.groups(records, n_before).astype(np.int16)  # NumPy sorts these by radix.
        with runner.scope():
            return [_sort_by_group(shard, groups, n_groups, max_records) for shard in shards]

    def launches(shards: list[Shard]) -> Iterator[partial[FrameSums]]:
        key = assignment, n_before, max_records
        rows_by_shard = cached_if_resident(records, "groups", key, partial(sort, shards))
        for weight_part in weight_parts:
            for shard, group_rows in zip(shards, rows_by_shard, strict=True):
                for first, stop in pairwise(worker_edges):
                    resamples = weight_part._replace(first_block=first, stop_block=stop)
                    yield partial(runner.run, resampled_sums, shard.buckets, group_rows, resamples, features, frame)

    tasks = chain.from_iterable(launches(shards) for shards in whole_shards(runner, records))
    return reduce(add_trees, runner.map(tasks))
