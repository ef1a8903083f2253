"""Compiles programs and launches them on the chosen devices, from several threads."""

import os
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from copy import copy
from functools import cache, partial, wraps
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from cfda_jax.engine.compiling import Effort, call_compiled, compiler_options, effort_for, made_once
from cfda_jax.engine.compute import Compute, find_devices, parse_memory, refuse_fork, require_float64
from cfda_jax.engine.progress import SECONDS_BETWEEN_LINES, Lines, is_watched
from cfda_jax.errors import DataError, show
from cfda_jax.kernels.common import TILE_SCALE

T = TypeVar("T")
MAX_CPU_WORKERS = 8
# The records in a tile and in a chunk. On a CPU a tile fits in one core's cache, and a GPU needs many to be busy.
CPU_SIZES = 1 << 12, 1 << 17
ACCELERATOR_SIZES = 1 << 18, 1 << 21
ACCELERATOR_SCALE = ACCELERATOR_SIZES[0] // CPU_SIZES[0]
# On a CPU, a batch of decompositions holds one of XLA's threads while it waits for the others. If enough programs did
# so at once, they would wait for ever. So they take turns, and no kernel has two that are independent of each other.
_SOLVING = threading.Lock()
# Those of the blocks of `Runner.threads` for which this thread works.
_GIVEN_UP: ContextVar[tuple[threading.Event, ...]] = ContextVar("given_up", default=())


class DeviceFull(DataError):
    """A device has run out of memory."""


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class _SerialBlas:
    """The limit holds for the whole process, so the first thread to enter sets it and the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *failure: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_SERIAL_BLAS = _SerialBlas()


def serial_blas(size: int = 0) -> AbstractContextManager[object]:
    """For matrices of this size. On small ones BLAS threads gain nothing, and then spin on the cores that we need."""
    return _SERIAL_BLAS if size <= 512 else nullcontext()


@made_once
def _bound(function: Callable[..., T], static: tuple[tuple[str, Hashable], ...]) -> Callable[..., T]:
    return wraps(function)(partial(function, **dict(static)))


@made_once
def _compiled(function: Callable[..., T], in_place: bool, effort: Effort, device: jax.Device) -> Callable[..., T]:
    return jax.jit(function, donate_argnums=(0,) * in_place, compiler_options=compiler_options(effort, device))


class Runner:
    """A `Compute` choice, resolved on this machine."""

    def __init__(self, compute: Compute | None) -> None:
        compute = Compute() if compute is None else compute
        if not isinstance(compute, Compute):
            raise DataError(f"compute is {show(compute)}.", "Give cf.Compute(...) or None.")
        self.dtype = np.dtype(compute.dtype)
        self.memory = parse_memory(compute.memory)
        refuse_fork()
        self.devices = find_devices(compute.devices)
        self._progress = compute.progress
        on_cpu = not is_accelerator(self.devices[0])
        for device in () if on_cpu else self.devices:
            require_float64(device)
        self.tile_records, self.chunk_records = CPU_SIZES if on_cpu else ACCELERATOR_SIZES
        self.tile_scale = 1 if on_cpu else ACCELERATOR_SCALE
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        # Cores work on separate tiles. A GPU needs one chunk packed while one runs.
        self.workers = max(2, min(cores, MAX_CPU_WORKERS)) if on_cpu else 3
        self.lanes_per_device = -(-self.workers // len(self.devices))

    def with_less_room(self) -> "Runner":
        smaller = copy(self)
        smaller.memory //= 4
        smaller.tile_records //= 4
        smaller.chunk_records //= 4
        return smaller

    @contextmanager
    def scope(self) -> Iterator[None]:
        """JAX's settings hold per thread and for this block only."""
        with (
            jax.enable_x64(True),
            jax.default_device(self.devices[0]),
            jax.default_matmul_precision("highest"),
            TILE_SCALE(self.tile_scale),
        ):
            try:
                yield
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                # A program that has run before reports it as a ValueError.
                if isinstance(error, DataError) or "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                lower = f"{max(1, self.memory >> 22)}MiB"
                raise DeviceFull(
                    f"Device {self.devices[0]} has run out of memory.",
                    f'Lower the budget, as with Compute(memory="{lower}"), or free the device of other work.',
                    f"Lower the budget, as with --memory {lower}, or free the device of other work.",
                ) from error

    def call(
        self,
        function: Callable[..., T],
        /,
        *arguments: PyTree,
        in_place: bool = False,
        effort: Effort | None = None,
        **static: Hashable,
    ) -> T:
        """Launch a kernel in float64. It is compiled once for each shape, and for each value of the keywords.

        `in_place` gives up the first argument, whose memory then holds the result. Only the passes name an `effort`.
        """
        if any(event.is_set() for event in _GIVEN_UP.get()):
            raise CancelledError
        bound = _bound(function, tuple(static.items()))
        device = jax.config.values["jax_default_device"]
        with self.scope(), jax.default_device(device if device in self.devices else self.devices[0]):
            compiled = _compiled(bound, in_place, effort or effort_for(bound, arguments), self.devices[0])
            return call_compiled(compiled, *arguments)

    def run(self, function: Callable[..., T], /, *arguments: PyTree, **options: Any) -> Any:
        """As `call`, with the result on the host."""
        with self.scope():
            return jax.device_get(self.call(function, *arguments, **options))

    def solve(self, function: Callable[..., T], *arguments: PyTree, side: int, **options: Any) -> Any:
        """As `run`, for a kernel that decomposes matrices with this side."""
        with _SOLVING, serial_blas(side):
            return self.run(function, *arguments, **options)

    @contextmanager
    def threads(self, count: int) -> Iterator[Callable[[Callable[[], Any]], Future[Any]]]:
        """Gives a function that starts a task. If the block fails or is interrupted, each stops at its next launch."""
        given_up = threading.Event()
        events = (*_GIVEN_UP.get(), given_up)

        def scoped(task: Callable[[], Any]) -> Any:
            _GIVEN_UP.set(events)
            with self.scope():
                return task()

        pool = ThreadPoolExecutor(count)
        try:
            yield lambda task: pool.submit(scoped, task)
        except BaseException as error:
            given_up.set()
            # A compilation cannot be stopped, and the user should not wait for it.
            pool.shutdown(wait=not isinstance(error, KeyboardInterrupt), cancel_futures=True)
            raise
        pool.shutdown()

    def map(self, tasks: Iterable[Callable[[], T]], workers: int | None = None) -> Iterator[T]:
        """Results in the order of the tasks, so that sums do not depend on timing. Few tasks are ever under way."""
        workers = workers or self.workers
        pending: deque[Future[T]] = deque()
        with self.threads(workers) as start:
            for task in tasks:
                pending.append(start(task))
                if len(pending) > 2 * workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

    def progress(self, task: str, total: int | None, unit: str = " paths") -> tqdm | Lines:
        automatic = self._progress == "auto"
        if self._progress and not is_watched():
            return Lines(task, total, unit, delay=SECONDS_BETWEEN_LINES * automatic)
        hidden = not self._progress
        return tqdm(
            desc=task, total=total, unit=unit, unit_scale=True, disable=hidden, delay=2 * automatic, leave=False
        )
