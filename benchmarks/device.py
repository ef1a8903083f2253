"""One table of JAX's default device beside the CPU: how fast it is, and whether it gives the same answers."""

import platform
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import cfda_jax as cf
from benchmarks.jobs import letters, logged
from benchmarks.measure import busy, once, warm

ROW = "{:<26}{:<9}{:>8}{:>8}{:>8}{:>10}{:>12}  {}"
# The largest difference from float64 on the CPU, as a share of the largest result.
LIMITS = {"float64": 1e-7, "float32": 1e-3}


class Job(NamedTuple):
    cohort: Callable[[], cf.Trajectories]
    result: Callable[[cf.Trajectories, cf.Compute], object]
    resident: bool = True


def encoding(paths: cf.Trajectories, compute: cf.Compute, n_bootstrap: int = 0) -> cf.OptimalEncoding:
    return cf.OptimalEncoding(cf.BSpline(10), 10, n_bootstrap, random_state=0, compute=compute).fit(paths)


def eigenvalues(paths: cf.Trajectories, compute: cf.Compute) -> np.ndarray:
    return encoding(paths, compute).eigenvalues_


JOBS = {
    "letters, sent in chunks": Job(logged, eigenvalues, resident=False),
    "letters": Job(logged, eigenvalues),
    "  and their scores": Job(logged, lambda paths, compute: encoding(paths, compute).transform(paths)[:, 0]),
    "  and 1,000 resamples": Job(logged, lambda paths, compute: encoding(paths, compute, 1000).eigenvalue_errors_[:3]),
    "  MFPCA": Job(
        logged, lambda paths, compute: cf.CategoricalMFPCA(None, 10, compute=compute).fit(paths).eigenvalues_
    ),
    "10 jumps among 6 states": Job(lambda: busy(100_000, 6), eigenvalues),
    "200 states": Job(lambda: busy(50_000, 200), eigenvalues),
    "chain": Job(letters, lambda paths, compute: cf.MarkovChain(compute=compute).fit(paths).rates_, resident=False),
    "mixture of 4": Job(
        letters,
        lambda paths, compute: cf.MarkovMixture(4, "exponential", random_state=0, compute=compute).fit(paths).weights_,
        resident=False,
    ),
}


def measured(job: Job, paths: cf.Trajectories, compute: cf.Compute) -> tuple[float, float, np.ndarray]:
    """The seconds of a first and of a warm call, and the result."""
    paths = paths.to_device(compute) if job.resident else paths
    first = once(lambda: job.result(paths, compute))
    return first, warm(lambda: job.result(paths, compute), 3), np.asarray(job.result(paths, compute))


def main() -> int:
    warnings.filterwarnings("ignore", category=cf.DataWarning)
    device = jax.local_devices()[0]
    print(
        f"{device.device_kind}, beside {platform.machine()}; JAX {jax.__version__}, Python {platform.python_version()}"
    )
    print(ROW.format("job", "dtype", "first s", "warm s", "CPU s", "speed-up", "differs by", ""))
    failures = 0
    for name, job in JOBS.items():
        paths = job.cohort()
        on_device = {dtype: measured(job, paths, cf.Compute(dtype)) for dtype in LIMITS}
        _, on_cpu, expected = measured(job, paths, cf.Compute(devices=jax.local_devices(backend="cpu")[0]))
        for dtype, (first, seconds, found) in on_device.items():
            error = np.abs(found - expected).max() / np.abs(expected).max()
            failures += not error <= LIMITS[dtype]
            times = f"{first:.2f}", f"{seconds:.3f}", f"{on_cpu:.3f}", f"{on_cpu / seconds:.1f}"
            print(ROW.format(name, dtype, *times, f"{error:.0e}", "ok" if error <= LIMITS[dtype] else "FAILED"))
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
