"""Cohorts that are packed whole: to stay on the devices, or as a pytree for the kernels."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from cfda_jax.data.packed import Packed, Paths, UnknownTime
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two, snug_size
from cfda_jax.engine.buckets import Bucket, buckets, pack, slots_of
from cfda_jax.engine.runner import DeviceFull, Runner
from cfda_jax.errors import DataError
from cfda_jax.kernels.common import cast

T = TypeVar("T")
# A time and a state for each record, twice padded, and the indices with which they are packed.
BYTES_PER_RECORD = 64
# Passing batches of fewer records than this share one shape.
LEAST_PASSING_RECORDS = 1 << 15


class Share(NamedTuple):
    """The part of a cohort that lies on one device."""

    device: jax.Device
    buckets: tuple[Paths, ...]
    rows: tuple[np.ndarray, ...]
    """For each bucket, the places of its paths in the cohort."""
    pairs: tuple[tuple[int, int] | None, ...]


def _snug_size(bucket: Bucket) -> int:
    return snug_size(len(bucket.rows))


def _common_size(bucket: Bucket) -> int:
    return next_power_of_two(max(len(bucket.rows), LEAST_PASSING_RECORDS // bucket.width))


def _shares(runner: Runner, records: Records, size_of: Callable[[Bucket], int], first: int = 0) -> list[Share]:
    """Each device gets a run of each bucket. `first` is the place of these paths in the cohort."""
    found = buckets(records)
    shares = []
    for number, device in enumerate(runner.devices):
        parts = (own._replace(rows=np.array_split(own.rows, len(runner.devices))[number]) for own in found)
        if filled := [part for part in parts if len(part.rows)]:
            with runner.scope():
                sent = tuple(jax.device_put(pack(records, part, size_of(part)), device) for part in filled)
                jax.block_until_ready(sent)
            rows = tuple(part.rows + first for part in filled)
            shares.append(Share(device, sent, rows, tuple(part.pair for part in filled)))
    return shares


def move(runner: Runner, records: Records) -> None:
    """Pack these very records onto the runner's devices."""
    records.on_device.clear()
    try:
        records.on_device.update(shares=_shares(runner, records, _snug_size), devices=runner.devices)
    except DeviceFull as error:
        raise DataError(
            f"These {len(records):,} paths, with {len(records.times):,} records, do not fit on device "
            f"{runner.devices[0]}.",
            "Fit the cohort plainly, without to_device, which sends it in chunks.",
        ) from error


def to_device(runner: Runner, records: Records) -> Records:
    resident = replace(records)
    move(runner, resident)
    return resident


def resident_shares(runner: Runner, records: Records) -> list[Share] | None:
    """None for a plain cohort. One that lies on other devices is moved to the runner's."""
    held = dict(records.on_device)
    if not held:
        return None
    if held["devices"] == runner.devices:
        return held["shares"]
    move(runner, records)
    return records.on_device["shares"]


def remembered(records: Records, name: str, key: Hashable, make: Callable[[], T]) -> T:
    """Another order of a cohort's paths or jumps. A cohort on the device keeps the last one of each name there."""
    if not records.on_device:
        return make()
    kept = records.on_device.get(name)
    if kept is None or kept[0] != key:
        kept = records.on_device[name] = key, make()
    return kept[1]


def whole_shares(runner: Runner, records: Records) -> Iterator[list[Share]]:
    """For a kernel that picks paths at will: the cohort where it lies, or in as few parts as the budget allows."""
    if (shares := resident_shares(runner, records)) is not None:
        yield shares
        return
    n_parts = -(-len(records.times) * BYTES_PER_RECORD // runner.memory)
    for rows in records.slices(-(-len(records) // n_parts)):
        yield _shares(runner, records.take(rows) if n_parts > 1 else records, _common_size, rows.start)


def packed(runner: Runner, records: Records, unknown: UnknownTime | None = None) -> Packed:
    found = buckets(records)
    tensors = tuple(pack(records, bucket, _snug_size(bucket)) for bucket in found)
    rows = tuple(slots_of(bucket.rows, _snug_size(bucket)).astype(np.int32) for bucket in found)
    result = cast(Packed(tensors, rows, records.weights, runner.tile_records, unknown), runner.dtype)
    # Unless the caller has turned float64 on, sending would round for good.
    can_send = jax.dtypes.canonicalize_dtype(runner.dtype) == runner.dtype
    return jax.device_put(result, runner.devices[0]) if can_send else result
