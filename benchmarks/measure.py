"""Clocks, a memory gauge, and the simulated workloads."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import cfda_jax as cf

LETTERS = 443_325
# BLAS threads spin for a moment after their work, on the cores that the next measurement needs.
BLAS_SPIN = 0.2


def once(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - started


def warm(work: Callable[[], Any], repeats: int = 7) -> float:
    """The median, after a first call."""
    once(work)
    return float(np.median([once(work) for _ in range(repeats)]))


def in_turn(work: Callable[[], Any], other: Callable[[], Any], repeats: int = 7) -> tuple[float, float]:
    """The warm medians of two jobs that take turns, so that a machine's changes of pace touch both."""
    rounds = []
    for _ in range(repeats):
        rounds.append((warm(work, 1), warm(other, 1)))
        time.sleep(BLAS_SPIN)
    return tuple(np.median(rounds, axis=0))


def _xla_seconds() -> float:
    """The processor time of XLA's threads, which last as long as the process. The one that launches has no name."""
    total = 0
    unnamed = Path("/proc/self/comm").read_text()
    of_python = {str(thread.native_id) for thread in threading.enumerate()}
    for task in Path("/proc/self/task").iterdir():
        with suppress(FileNotFoundError, ProcessLookupError):
            name = (task / "comm").read_text()
            if "XLA" in name or (name == unnamed and task.name not in of_python):
                total += int((task / "schedstat").read_text().split()[0])
    return total / 1e9


def host_share(work: Callable[[], Any], least_seconds: float = 0.5) -> float:
    """The part of a warm job's processor time outside XLA's threads, with BLAS on one thread. NaN off Linux."""
    if not Path("/proc/self/schedstat").exists():
        return np.nan
    with threadpool_limits(1, "blas"):
        time.sleep(BLAS_SPIN)
        in_xla = _xla_seconds()
        in_all = time.process_time()
        while least_seconds > 0:
            least_seconds -= once(work)
        in_all = time.process_time() - in_all
        return 1 - (_xla_seconds() - in_xla) / in_all


@cache
def _factor() -> np.ndarray:
    return np.random.default_rng(0).random((LETTERS, 80))


def one_gram() -> np.ndarray:
    """The unit of work: NumPy's float64 V.T @ V on 443,325 x 80."""
    return _factor().T @ _factor()


def gram() -> float:
    seconds = warm(one_gram, 11)
    time.sleep(BLAS_SPIN)
    return seconds


def in_grams(name: str, work: Callable[[], Any], most: float | None = None, repeats: int = 7) -> None:
    seconds, unit = in_turn(work, one_gram, repeats)
    compare(f"{name}, gram {unit:.3f} s", seconds, unit, most)


def peak_memory(work: Callable[[], Any]) -> tuple[float, float, float]:
    """Seconds, and the process's resident GiB before the work and at its peak."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        seconds = once(work)
    finally:
        done.set()
        watcher.join()
    return seconds, sizes[0] / 2**30, max(sizes) / 2**30


def verdict(value: float, most: float | None) -> str:
    return "" if most is None else f"target {most:g}: {'met' if value <= most else 'MISSED'}"


def report(name: str, value: float, unit: str, most: float | None = None, seconds: float | None = None) -> None:
    duration = "" if seconds is None else f"{seconds:8.3f} s"
    print(f"{name:<56}{value:9.2f} {unit:<10}{duration:<12}{verdict(value, most)}", flush=True)


def compare(name: str, seconds: float, base: float, most: float | None = None, unit: str = "grams") -> None:
    report(name, seconds / base, unit, most, seconds)


def on_log_time(letters: cf.Trajectories) -> cf.Trajectories:
    """The longest simulated letter ends at log(1 + 9e7) = 18.3."""
    return letters.warp_time(np.log1p).cut(18.5)


def busy(n: int = 200_000, n_states: int = 4) -> cf.Trajectories:
    """Ten jumps each, on average."""
    matrix = (1 - np.eye(n_states)) / (n_states - 1)
    return cf.simulate.markov(n, matrix, 1.0, 10, np.ones(n_states) / n_states, random_state=0)
