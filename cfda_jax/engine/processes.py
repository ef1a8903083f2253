"""Shares results among the processes of a `jax.distributed` job."""

import operator
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.messages import decode_message, encode_message
from cfda_jax.errors import DataError
from cfda_jax.kernels.folds import add_trees

T = TypeVar("T")


def process_number() -> int | None:
    """This process's number, or None if it works alone."""
    return jax.process_index() if jax.distributed.is_initialized() and jax.process_count() > 1 else None


def _rows_of_all(row: np.ndarray) -> np.ndarray:
    """Through one device of each process, since processes may have different numbers of them."""
    firsts = {device.process_index: device for device in reversed(jax.devices())}
    mesh = Mesh(np.array([firsts[number] for number in sorted(firsts)]), ("process",))
    own = jax.device_put(row[None], firsts[jax.process_index()])
    rows = jax.make_array_from_single_device_arrays(
        (mesh.size, len(row)), NamedSharding(mesh, PartitionSpec("process")), [own]
    )
    return np.asarray(jax.jit(_same, out_shardings=NamedSharding(mesh, PartitionSpec()))(rows).addressable_data(0))


def _same(rows: jax.Array) -> jax.Array:
    return rows


def _exchange(message: bytes) -> list[bytes]:
    try:
        sizes = _rows_of_all(np.array([len(message)], np.int32)).ravel()
        padded = np.frombuffer(message.ljust(next_power_of_two(sizes.max()), b"\0"), np.uint8)
        rows = _rows_of_all(padded)
    except (RuntimeError, ValueError) as error:
        raise RuntimeError("Another process of this job has died or cannot be reached. See its log.") from error
    return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]


def _gather(work: Callable[[], T]) -> list[T]:
    """What `work` gives in each process, in their order. If it fails in one it fails in all, so that none waits."""
    if process_number() is None:
        return [work()]
    message: dict[str, Any]
    failure = None
    try:
        message = {"value": work()}
    except Exception as error:
        failure, message = error, {"error": str(error), "data": isinstance(error, DataError)}
    messages = [decode_message(raw) for raw in _exchange(encode_message(message))]
    if failure is not None:
        raise failure
    for number, other in enumerate(messages):
        if "error" in other:
            raise (DataError if other["data"] else RuntimeError)(f"Process {number} failed: {other['error']}")
    return [other["value"] for other in messages]


def together(work: Callable[[], T]) -> T:
    """This process's own result. If the work fails in one process it fails in all."""
    found: list[T] = []
    _gather(lambda: found.append(work()))
    return found[0]


def merged_in_all(parts: Iterable[T], merge: Callable[[T, T], T], alone: bool = False) -> T | None:
    """The parts of all processes as one, unless this one is `alone`. None if there are none.

    Give a generator: a failure in it then reaches all processes, and only a running total is held.
    """

    def merged(parts: Iterable[T | None]) -> T | None:
        present = (part for part in parts if part is not None)
        first = next(present, None)
        return None if first is None else reduce(merge, present, first)

    return merged(parts if alone else _gather(partial(merged, parts)))


def added_in_all(parts: Iterable[T], alone: bool = False) -> T:
    """The sum of pytrees on the host. Some processes may have none."""
    found = merged_in_all(parts, add_trees, alone)
    assert found is not None
    return found


def listed_in_all(items: Iterable[T], alone: bool = False) -> list[T]:
    """In the order of the processes."""
    return merged_in_all(([item] for item in items), operator.iadd, alone) or []


def anywhere(holds: bool) -> bool:
    return any(listed_in_all([holds]))


def agreed(value: T) -> T:
    """The first process's value."""
    return listed_in_all([value])[0]
