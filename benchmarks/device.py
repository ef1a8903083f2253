"""Checks every model on JAX's default device against float64 on the CPU, and times both. It fails if one differs."""

import argparse
import os
import platform
import sys
import time
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

import cfda_jax as cf
from benchmarks.measure import once
from benchmarks.models import JOBS, Job

ROW = "{:<24}{:<9}{:>8}{:>8}{:>8}{:>10}{:>12}  {}"
# The largest difference from float64 on the CPU, as a share of the largest result.
LIMITS = {"float64": 1e-7, "float32": 1e-3}
# Rounding may end a solver a step sooner or later. One that stops at a gain of 1e-9 knows its result to about the root
# of that, and in float32 it cannot see a gain below 1e-7 of the log-likelihood.
ITERATIVE_LIMITS = {"float64": 1e-4, "float32": 1e-2}


class Run(NamedTuple):
    result: Any
    first_seconds: float
    warm_seconds: float


def run(job: Job, cohort: Any, compute: cf.Compute, repeats: int) -> Run:
    cohort = job.placed(cohort, compute)
    started = time.perf_counter()
    result = job.result(cohort, compute)
    first_seconds = time.perf_counter() - started
    warm_seconds = [once(lambda: job.result(cohort, compute)) for _ in range(repeats)]
    return Run(result, first_seconds, np.median(warm_seconds))


def difference(result: Any, expected: Any) -> float:
    """Give the largest difference in any part of a result, as a share of that part's largest entry.

    Entries that are not finite, as the error of a rate that is not determined, must be the same. If they are not, or
    if there are no others, or if the shapes differ, the difference is infinite.
    """
    if isinstance(expected, tuple):
        return max(difference(*parts) for parts in zip(result, expected, strict=True))
    result = np.asarray(result, float)
    expected = np.asarray(expected, float)
    if result.shape != expected.shape:
        return np.inf
    is_finite = np.isfinite(result) & np.isfinite(expected)
    if not is_finite.any() or not np.array_equal(result[~is_finite], expected[~is_finite], equal_nan=True):
        return np.inf
    largest = max(np.abs(expected[is_finite]).max(), np.finfo(float).tiny)
    return np.abs(result[is_finite] - expected[is_finite]).max() / largest


def check(name: str, job: Job, share: float, repeats: int) -> bool:
    """Print a row for each dtype, and tell whether all agree with the CPU."""
    cohort = job.cohort(share)
    dtypes = list(LIMITS) if job.takes_dtype else ["float64"]
    # The device comes first, so that its first call compiles even where it is the CPU.
    on_device = {dtype: run(job, cohort, cf.Compute(dtype, progress=False), repeats) for dtype in dtypes}
    on_cpu = run(job, cohort, cf.Compute(devices=jax.local_devices(backend="cpu")[0], progress=False), repeats)
    limits = ITERATIVE_LIMITS if job.is_iterative else LIMITS
    verdicts = []
    for dtype, (result, first_seconds, warm_seconds) in on_device.items():
        error = difference(result, on_cpu.result)
        verdicts.append(error <= limits[dtype])
        times = f"{first_seconds:.2f}", f"{warm_seconds:.3f}", f"{on_cpu.warm_seconds:.3f}"
        speed_up = f"{on_cpu.warm_seconds / warm_seconds:.1f}"
        print(ROW.format(name, dtype, *times, speed_up, f"{error:.0e}", "ok" if verdicts[-1] else "FAILED"), flush=True)
    return all(verdicts)


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=os.environ.get("JOBS", "").split(), help="those of models.py")
    parser.add_argument("--share", type=float, default=os.environ.get("SHARE") or 1, help="of each cohort's paths")
    parser.add_argument("--repeats", type=int, default=3, help="of each warm call")
    options = parser.parse_args(arguments)
    if not set(options.jobs) <= set(JOBS):
        parser.error(f"the jobs are {', '.join(JOBS)}")

    device = jax.local_devices()[0]
    print(
        f"{device.device_kind}, beside {platform.machine()}; JAX {jax.__version__}, Python {platform.python_version()}"
    )
    if device.platform == "cpu":
        print("JAX finds no accelerator, so the CPU is compared with itself.")
    print(ROW.format("job", "dtype", "first s", "warm s", "CPU s", "speed-up", "differs by", ""))
    failed = []
    for name in options.jobs or JOBS:
        try:
            with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
                agrees = check(name, JOBS[name], options.share, options.repeats)
        except (jax.errors.JaxRuntimeError, cf.DataError, NotImplementedError) as error:
            print(f"{name} FAILED: {error}")
            agrees = False
        if not agrees:
            failed.append(name)
    print(f"These failed: {', '.join(failed)}." if failed else "All agree with the CPU.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
