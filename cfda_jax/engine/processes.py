"""Exchanges results among the processes of a `jax.distributed` job. Without such a job, nothing is exchanged.

Every process must make the same exchanges in the same order. Methods seldom call these functions: they use
`engine.totals` and `engine.passes.total`, which give results for the whole cohort.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.messages import decode_message, encode_message
from cfda_jax.errors import DataError

T = TypeVar("T")
IS_EXCHANGING: ContextVar[bool] = ContextVar("is_exchanging", default=True)
"""It is false within `without_exchanges`."""


def process_count() -> int:
    """Count the processes of the job, without starting a backend if there is no job."""
    return jax.process_count() if jax.distributed.is_initialized() else 1


def process_index() -> int:
    """Give this process's number in the job, from 0."""
    return jax.process_index() if process_count() > 1 else 0


@contextmanager
def without_exchanges() -> Iterator[None]:
    """Let this process work alone within the block, as if there were no job."""
    token = IS_EXCHANGING.set(False)
    try:
        yield
    finally:
        IS_EXCHANGING.reset(token)


def _identity(rows: jax.Array) -> jax.Array:
    return rows


def _all_gather(row: np.ndarray) -> np.ndarray:
    """Stack a row from every process. Only one device of each takes part, since their numbers of devices may differ."""
    first_devices = {device.process_index: device for device in reversed(jax.devices())}
    mesh = Mesh(np.array([first_devices[index] for index in sorted(first_devices)]), ("process",))
    by_process = NamedSharding(mesh, PartitionSpec("process"))
    replicated = NamedSharding(mesh, PartitionSpec())

    local_row = jax.device_put(row[None], first_devices[jax.process_index()])
    rows = jax.make_array_from_single_device_arrays((mesh.size, len(row)), by_process, [local_row])
    gathered = jax.jit(_identity, out_shardings=replicated)(rows)
    return np.asarray(gathered.addressable_data(0))


def _exchange(message: bytes) -> list[bytes]:
    """Send a message to all processes, and give theirs in order."""
    try:
        lengths = _all_gather(np.array([len(message)], np.int32)).ravel()
        padded = message.ljust(next_power_of_two(lengths.max()), b"\0")
        rows = _all_gather(np.frombuffer(padded, np.uint8))
    except (RuntimeError, ValueError) as error:
        raise RuntimeError("Another process of this job has died or cannot be reached. See its log.") from error
    return [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]


def gather(work: Callable[[], T]) -> list[T]:
    """Give what `work` returns in each process, in order. If it fails in one it fails in all, so that none waits."""
    if process_count() == 1 or not IS_EXCHANGING.get():
        return [work()]

    message: dict[str, Any]
    local_failure = None
    try:
        message = {"value": work()}
    except Exception as error:
        local_failure = error
        message = {"error": str(error), "is_data_error": isinstance(error, DataError)}
    replies = [decode_message(raw) for raw in _exchange(encode_message(message))]

    if local_failure is not None:
        raise local_failure
    for index, reply in enumerate(replies):
        if "error" in reply:
            error_class = DataError if reply["is_data_error"] else RuntimeError
            raise error_class(f"Process {index} failed: {reply['error']}")
    return [reply["value"] for reply in replies]


def failing_together(work: Callable[[], T]) -> T:
    """Give what `work` returns in this process. If it fails in one process it fails in all."""
    returned: list[T] = []
    gather(lambda: returned.append(work()))
    return returned[0]


def from_first_process(value: T) -> T:
    """Give the first process's value, so that all go on alike even if their devices round differently."""
    return gather(lambda: value)[0]


def sum_in_earlier_processes(count: int) -> int:
    """Add up the counts of the processes that come before this one."""
    if not IS_EXCHANGING.get():
        return 0
    return sum(gather(lambda: count)[: process_index()])
