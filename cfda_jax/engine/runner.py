"""Runs chunks on the devices, several at a time, and hands back their results in order."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from operator import itemgetter
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from cfda_jax.engine.compiling import call_compiled, made_once, short_path_options
from cfda_jax.engine.compute import Compute, Devices, parse_memory
from cfda_jax.errors import DataError, check_choice, show

T = TypeVar("T")
AXIS = "rows"
ROWS = PartitionSpec(None, AXIS)
MAX_CPU_WORKERS = 8
# The records of the narrowest tile. Paths are padded to 8, 16, 32, ... sojourns.
SHORT_PATH = 9


class DeviceFull(DataError):
    """A device has run out of memory."""


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def find_devices(choice: Devices) -> list[jax.Device]:
    if choice is None:
        default = jax.config.values["jax_default_device"]
        return [default] if isinstance(default, jax.Device) else jax.local_devices(backend=default)[:1]
    if isinstance(choice, str):
        check_choice("devices", choice, ("cpu", "gpu"))
        try:
            return jax.local_devices(backend=choice)
        except RuntimeError:
            raise DataError(
                f"JAX finds no {choice.upper()}.",
                'For an NVIDIA GPU, install the CUDA extra from a checkout of cfda-jax: pip install ".[cuda13]", or '
                '".[cuda12]" for older drivers. Check with nvidia-smi that the driver sees the card.',
            ) from None
    devices = list(choice) if isinstance(choice, list | tuple) else [choice]
    if not devices or any(
        device not in jax.local_devices(backend=getattr(device, "platform", None)) for device in devices
    ):
        raise DataError(f"devices is {show(choice)}.", 'Give "cpu", "gpu" or some of jax.local_devices().')
    return devices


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
def _compiled(kernel: Callable[[PyTree, PyTree], T], mesh: Mesh, short: bool) -> Callable[[PyTree, PyTree], T]:
    def on_one_device(tiles: PyTree, inputs: PyTree) -> T:
        with jax.default_matmul_precision("highest"):
            return jax.tree.map(lambda leaf: leaf[None], kernel(tiles, inputs))

    specs: dict[str, Any] = {"in_specs": (ROWS, PartitionSpec()), "out_specs": PartitionSpec(AXIS)}
    on_all = jax.shard_map(on_one_device, mesh=mesh, check_vma=False, **specs) if mesh.size > 1 else on_one_device
    return jax.jit(on_all, compiler_options=short_path_options(mesh.devices[0]) if short else None)


class Runner:
    """A `Compute` choice, resolved on this machine."""

    def __init__(self, compute: Compute | None) -> None:
        compute = Compute() if compute is None else compute
        if not isinstance(compute, Compute):
            raise DataError(f"compute is {show(compute)}.", "Give cf.Compute(...) or None.")
        self.dtype, self.memory = np.dtype(compute.dtype), parse_memory(compute.memory)
        self.devices, self._progress = find_devices(compute.devices), compute.progress
        self.mesh = Mesh(np.array(self.devices), (AXIS,))
        self.on_cpu = not is_accelerator(self.devices[0])
        self.uses_numpy = self.on_cpu and len(self.devices) == 1 and self.dtype == np.float64
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        # A tile fits in one core's cache, so cores work on separate chunks. A GPU needs one packed while one runs.
        self.workers = max(2, min(cores, MAX_CPU_WORKERS)) if self.on_cpu else 3

    @contextmanager
    def scope(self) -> Iterator[None]:
        """JAX's settings hold per thread and for this block only."""
        with jax.enable_x64(True), jax.default_device(self.devices[0]), jax.default_matmul_precision("highest"):
            try:
                yield
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                lower = f"{max(1, self.memory >> 22)}MiB"
                raise DeviceFull(
                    f"Device {self.devices[0]} has run out of memory.",
                    f'Lower the budget, as with Compute(memory="{lower}"), or free the device of other work.',
                    f"Lower the budget, as with --memory {lower}, or free the device of other work.",
                ) from error

    def shard(self, tiles: T) -> T:
        """Arrays of shape (tile, row, ...) on the devices, each with its share of every tile's rows."""
        return jax.device_put(tiles, NamedSharding(self.mesh, ROWS) if self.mesh.size > 1 else self.devices[0])

    def launch(self, kernel: Callable[[PyTree, PyTree], T], tiles: PyTree, inputs: PyTree) -> T:
        """Start the compiled kernel on one chunk. The results stay on the devices, with a leading axis for these."""
        compiled = _compiled(kernel, self.mesh, tiles.times.shape[-1] <= SHORT_PATH)
        return call_compiled(compiled, self.shard(tiles), inputs)

    def fetch(self, stacked: T) -> list[T]:
        stacked = jax.device_get(stacked)
        return [jax.tree.map(itemgetter(place), stacked) for place in range(self.mesh.size)]

    def run(
        self, kernel: Callable[[PyTree, PyTree], T], tiles: PyTree, inputs: PyTree, in_numpy: bool = True
    ) -> list[T]:
        """The kernel on each device's rows of one chunk: a result per device, on the host. See `Pass` for a cohort."""
        if in_numpy and self.uses_numpy and hasattr(kernel, "in_numpy"):
            with serial_blas():
                return [kernel.in_numpy(tiles, inputs)]
        return self.fetch(self.launch(kernel, tiles, inputs))

    def map(self, tasks: Iterable[Callable[[], T]], workers: int | None = None) -> Iterator[T]:
        """Results in the order of the tasks, so that sums do not depend on timing. Few tasks are ever under way."""

        def scoped(task: Callable[[], T]) -> T:
            with self.scope():
                return task()

        workers = workers or self.workers
        pending: deque[Future[T]] = deque()
        pool = ThreadPoolExecutor(workers)
        try:
            for task in tasks:
                pending.append(pool.submit(scoped, task))
                if len(pending) > 2 * workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def progress(self, task: str, total: int | None, unit: str = " paths") -> tqdm:
        automatic = self._progress == "auto"
        shown = (sys.stderr.isatty() or "ipykernel" in sys.modules) if automatic else self._progress
        return tqdm(
            desc=task, total=total, unit=unit, unit_scale=True, disable=not shown, delay=2 * automatic, leave=False
        )
