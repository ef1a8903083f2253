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
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from cfda_jax.arrays import usual_arithmetic
from cfda_jax.data.sizes import ceil_divide
from cfda_jax.engine.compiling import Effort, call_compiled, compiler_options, effort_for, made_once
from cfda_jax.engine.compute import Compute, find_devices, parse_memory, refuse_fork, require_float64
from cfda_jax.engine.processes import IS_EXCHANGING, process_count
from cfda_jax.engine.programs import kept_effort, with_kept_traces
from cfda_jax.engine.progress import SECONDS_BETWEEN_LINES, ProgressLines, is_watched
from cfda_jax.errors import DataError, show
from cfda_jax.kernels.devices import ACCELERATOR_SCALE, TILE_SCALE, is_accelerator

T = TypeVar("T")
Progress: TypeAlias = tqdm | ProgressLines
SECONDS_BEFORE_BAR = 2
MAX_CPU_WORKERS = 8
# A GPU needs one chunk packed while another runs.
ACCELERATOR_WORKERS = 3
# The records in a tile and in a chunk. On a CPU a tile fits in one core's cache, and a GPU needs many to be busy.
CPU_SIZES = 1 << 12, 1 << 17
ACCELERATOR_SIZES = CPU_SIZES[0] * ACCELERATOR_SCALE, 1 << 21
# A number has 8 bytes, and the budget leaves room for eight times the numbers that a kernel is known to hold.
BUDGET_BYTES_PER_NUMBER = 64
# On matrices up to this side BLAS threads gain nothing, and then spin on the cores that the workers need.
MAX_SERIAL_SIDE = 512
# On a CPU, a batch of decompositions holds one of XLA's threads while it waits for the others. If enough programs did
# so at once, they would wait for ever. So they take turns, and no kernel has two that are independent of each other.
_SOLVING = threading.Lock()
# The cancellation events of the enclosing thread pools.
_CANCELLATIONS: ContextVar[tuple[threading.Event, ...]] = ContextVar("cancellations", default=())


class DeviceFull(DataError):
    """A device has run out of memory."""


def _available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class _SerialBlas:
    """Limits BLAS to one thread.

    The limit holds for the whole process, so the first thread to enter sets it and the last to leave lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_inside = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_inside:
                self._limit.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            self._n_inside += 1

    def __exit__(self, *failure: object) -> None:
        with self._lock:
            self._n_inside -= 1
            if not self._n_inside:
                self._limit.close()


_SERIAL_BLAS = _SerialBlas()


def serial_blas(side: int = 0) -> AbstractContextManager[object]:
    """Keep BLAS to one thread within a block, unless it works on large matrices with this side."""
    return _SERIAL_BLAS if side <= MAX_SERIAL_SIDE else nullcontext()


@made_once
def _with_static_arguments(kernel: Callable[..., T], static: tuple[tuple[str, Hashable], ...]) -> Callable[..., T]:
    """Bind keywords to a kernel. The same ones give the very same function, whose trace JAX then keeps."""
    return with_kept_traces(wraps(kernel)(partial(kernel, **dict(static))))


@made_once
def _jitted(kernel: Callable[..., T], in_place: bool, effort: Effort, device: jax.Device) -> Callable[..., T]:
    donated = (0,) if in_place else ()
    return jax.jit(kernel, donate_argnums=donated, compiler_options=compiler_options(effort, device))


class Runner:
    """Launches kernels as a user's `Compute` asks, on the devices of this machine."""

    def __init__(self, compute: Compute | None) -> None:
        compute = Compute() if compute is None else compute
        if not isinstance(compute, Compute):
            raise DataError(f"compute is {show(compute)}.", "Give cf.Compute(...) or None.")
        self.dtype = np.dtype(compute.dtype)
        self.memory = parse_memory(compute.memory)
        refuse_fork()
        self.devices = find_devices(compute.devices)
        self._progress = compute.progress
        if is_accelerator(self.devices[0]):
            for device in self.devices:
                require_float64(device)
            self.tile_records, self.chunk_records = ACCELERATOR_SIZES
            self.tile_scale = ACCELERATOR_SCALE
            self.workers = ACCELERATOR_WORKERS
        else:
            self.tile_records, self.chunk_records = CPU_SIZES
            self.tile_scale = 1
            # Cores work on separate tiles.
            self.workers = max(2, min(_available_cores(), MAX_CPU_WORKERS))
        self.workers_per_device = ceil_divide(self.workers, len(self.devices))

    @property
    def numbers_per_worker(self) -> float:
        """How many numbers a worker's kernel may hold within the memory budget."""
        return self.memory / (BUDGET_BYTES_PER_NUMBER * self.workers)

    @property
    def can_overlap_totals(self) -> bool:
        """Whether threads may take totals side by side. Several processes must exchange theirs in one order."""
        return process_count() == 1

    def with_less_room(self) -> "Runner":
        """Give a runner with a quarter of the memory, and tiles and chunks to match."""
        smaller = copy(self)
        smaller.memory //= 4
        smaller.tile_records //= 4
        smaller.chunk_records //= 4
        return smaller

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Turn on float64 and the first device, for this thread and this block. A full device raises `DeviceFull`."""
        with (
            jax.enable_x64(True),
            jax.default_device(self.devices[0]),
            usual_arithmetic(),
            TILE_SCALE(self.tile_scale),
        ):
            try:
                yield
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                # A program that has run before reports a full device as a ValueError.
                if isinstance(error, DataError) or "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                raise self._device_full() from error

    def _device_full(self) -> DeviceFull:
        lower_budget = f"{max(1, self.memory // 4 // 2**20)}MiB"
        return DeviceFull(
            f"Device {self.devices[0]} has run out of memory.",
            f'Lower the budget, as with Compute(memory="{lower_budget}"), or free the device of other work.',
            f"Lower the budget, as with --memory {lower_budget}, or free the device of other work.",
        )

    def call(
        self,
        kernel: Callable[..., T],
        /,
        *arguments: PyTree,
        in_place: bool = False,
        effort: Effort | None = None,
        **static: Hashable,
    ) -> T:
        """Launch a kernel in float64. It is compiled once for each shape, and for each value of the keywords.

        `in_place` gives up the first argument, whose memory then holds the result. Only the passes name an `effort`.
        """
        if any(cancellation.is_set() for cancellation in _CANCELLATIONS.get()):
            raise CancelledError
        bound_kernel = _with_static_arguments(kernel, tuple(static.items()))
        # A worker may have chosen another of the runner's devices.
        device = jax.config.values["jax_default_device"]
        if device not in self.devices:
            device = self.devices[0]
        with self.scope(), jax.default_device(device):
            effort = effort or effort_for(bound_kernel, arguments, kept_effort)
            return call_compiled(_jitted(bound_kernel, in_place, effort, self.devices[0]), *arguments)

    def run(self, kernel: Callable[..., T], /, *arguments: PyTree, **options: Any) -> Any:
        """Launch a kernel as `call` does, and bring its result to the host."""
        with self.scope():
            return jax.device_get(self.call(kernel, *arguments, **options))

    def solve(self, kernel: Callable[..., T], *arguments: PyTree, side: int, **options: Any) -> Any:
        """Run a kernel that decomposes matrices with this side. Such kernels take turns."""
        with _SOLVING, serial_blas(side):
            return self.run(kernel, *arguments, **options)

    @contextmanager
    def threads(self, n_threads: int) -> Iterator[Callable[[Callable[[], Any]], Future[Any]]]:
        """Give a function that starts a task in a thread.

        If the block fails or is interrupted, each task stops at its next launch.
        """
        cancellation = threading.Event()
        cancellations = (*_CANCELLATIONS.get(), cancellation)
        is_exchanging = IS_EXCHANGING.get()

        def run_task(task: Callable[[], Any]) -> Any:
            _CANCELLATIONS.set(cancellations)
            IS_EXCHANGING.set(is_exchanging)
            with self.scope():
                return task()

        pool = ThreadPoolExecutor(n_threads)
        try:
            yield lambda task: pool.submit(run_task, task)
        except BaseException as error:
            cancellation.set()
            # A compilation cannot be stopped, and the user should not wait for it.
            pool.shutdown(wait=not isinstance(error, KeyboardInterrupt), cancel_futures=True)
            raise
        pool.shutdown()

    def map(self, tasks: Iterable[Callable[[], T]], n_threads: int | None = None) -> Iterator[T]:
        """Run tasks in threads, and yield their results in the tasks' order, so that no sum depends on timing.

        Only a few tasks are ever under way, which bounds the memory that their results take.
        """
        n_threads = n_threads or self.workers
        pending: deque[Future[T]] = deque()
        with self.threads(n_threads) as start:
            for task in tasks:
                pending.append(start(task))
                if len(pending) > 2 * n_threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

    def progress(self, task: str, total: int | None, unit: str = " paths") -> Progress:
        """Start to show the progress of a task, as far as the user has asked for that."""
        only_if_long = self._progress == "auto"
        if self._progress and not is_watched():
            return ProgressLines(task, total, unit, delay=SECONDS_BETWEEN_LINES if only_if_long else 0)
        delay = SECONDS_BEFORE_BAR if only_if_long else 0
        is_hidden = not self._progress
        return tqdm(desc=task, total=total, unit=unit, unit_scale=True, disable=is_hidden, delay=delay, leave=False)
