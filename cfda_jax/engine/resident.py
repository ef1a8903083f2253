"""Cohorts that are packed whole: to stay on the devices, or as a pytree for the kernels."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from cfda_jax.data.packed import Packed, Paths, UnknownTime
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import ceil_divide, next_power_of_two, snug_size
from cfda_jax.engine.buckets import Bucket, buckets, pack, slots_of
from cfda_jax.engine.runner import DeviceFull, Runner
from cfda_jax.errors import DataError
from cfda_jax.kernels.common import cast

T = TypeVar("T")
# A time and a state for each record, twice padded, and the indices with which they are packed.
BYTES_PER_RECORD = 64
# Batches that only pass through the device share one shape if they have fewer records than this.
LEAST_PASSING_RECORDS = 1 << 15


class Shard(NamedTuple):
    """The part of a cohort that lies on one device. The tuples have an entry for each bucket."""

    device: jax.Device
    buckets: tuple[Paths, ...]
    rows: tuple[np.ndarray, ...]
    """The positions of the paths in the cohort."""
    pairs: tuple[tuple[int, int] | None, ...]
    """The single jump that all the paths make, if they do."""


class _Cached(NamedTuple):
    key: Hashable
    value: Any


def _resident_size(bucket: Bucket) -> int:
    """Pad little, since a resident bucket keeps its memory."""
    return snug_size(len(bucket.rows))


def _passing_size(bucket: Bucket) -> int:
    """Pad to one of very few sizes, so that the batches of a stream share their programs."""
    return next_power_of_two(max(len(bucket.rows), LEAST_PASSING_RECORDS // bucket.width))


def _send(runner: Runner, records: Records, padded_size: Callable[[Bucket], int], first_row: int = 0) -> list[Shard]:
    """Send an equal part of each bucket to each device. `first_row` is the position of these paths in the cohort."""
    whole_buckets = buckets(records)
    shards = []
    for number, device in enumerate(runner.devices):
        device_buckets = []
        for bucket in whole_buckets:
            rows = np.array_split(bucket.rows, len(runner.devices))[number]
            if len(rows):
                device_buckets.append(bucket._replace(rows=rows))
        if not device_buckets:
            continue
        with runner.scope():
            tensors = tuple(
                jax.device_put(pack(records, bucket, padded_size(bucket)), device) for bucket in device_buckets
            )
            jax.block_until_ready(tensors)
        positions = tuple(bucket.rows + first_row for bucket in device_buckets)
        shards.append(Shard(device, tensors, positions, tuple(bucket.pair for bucket in device_buckets)))
    return shards


def make_resident(runner: Runner, records: Records) -> None:
    """Pack these very records onto the runner's devices."""
    records.on_device.clear()
    try:
        records.on_device.update(shards=_send(runner, records, _resident_size), devices=runner.devices)
    except DeviceFull as error:
        raise DataError(
            f"These {len(records):,} paths, with {len(records.times):,} records, do not fit on device "
            f"{runner.devices[0]}.",
            "Fit the cohort plainly, without to_device, which sends it in chunks.",
        ) from error


def to_device(runner: Runner, records: Records) -> Records:
    """Give a copy of the cohort that is resident: its packed paths stay on the runner's devices."""
    resident = replace(records)
    make_resident(runner, resident)
    return resident


def resident_shards(runner: Runner, records: Records) -> list[Shard] | None:
    """Give a resident cohort's shards, or None for a plain one. A cohort on other devices is moved to the runner's."""
    on_device = dict(records.on_device)  # another thread may move the cohort meanwhile
    if not on_device:
        return None
    if on_device["devices"] == runner.devices:
        return on_device["shards"]
    make_resident(runner, records)
    return records.on_device["shards"]


def cached_if_resident(records: Records, name: str, key: Hashable, make: Callable[[], T]) -> T:
    """Give `make()`, which derives something from a cohort.

    A resident cohort keeps the last value of each `name`, and gives it again for as long as the `key` is the same.
    """
    if not records.on_device:
        return make()
    cached = records.on_device.get(name)
    if cached is None or cached.key != key:
        cached = _Cached(key, make())
        records.on_device[name] = cached
    return cached.value


def whole_shards(runner: Runner, records: Records) -> Iterator[list[Shard]]:
    """Give the cohort where it lies, or send it in as few parts as the memory budget allows.

    This serves a kernel that picks paths at will, and so cannot take them tile by tile.
    """
    shards = resident_shards(runner, records)
    if shards is not None:
        yield shards
        return
    n_parts = ceil_divide(len(records.times) * BYTES_PER_RECORD, runner.memory)
    for rows in records.slices(ceil_divide(len(records), n_parts)):
        batch = records.take(rows) if n_parts > 1 else records
        yield _send(runner, batch, _passing_size, rows.start)


def packed(runner: Runner, records: Records, unknown: UnknownTime | None = None) -> Packed:
    """Pack a cohort as the pytree that the public kernels take."""
    whole_buckets = buckets(records)
    tensors = tuple(pack(records, bucket, _resident_size(bucket)) for bucket in whole_buckets)
    rows = tuple(slots_of(bucket.rows, _resident_size(bucket)).astype(np.int32) for bucket in whole_buckets)
    cohort = cast(Packed(tensors, rows, records.weights, runner.tile_records, unknown), runner.dtype)
    # Unless the caller has turned float64 on, sending would round for good.
    can_send = jax.dtypes.canonicalize_dtype(runner.dtype) == runner.dtype
    return jax.device_put(cohort, runner.devices[0]) if can_send else cohort
