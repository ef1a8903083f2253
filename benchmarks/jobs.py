"""Jobs that use only released names, so that any commit can run them. A process does one per line of its input."""

import os
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import cfda_jax as cf
from benchmarks.measure import busy, on_log_time, once

Work = Callable[[], object]


@cache
def letters() -> cf.Trajectories:
    return cf.simulate.discharge_letters()


@cache
def logged() -> cf.Trajectories:
    return on_log_time(letters())


def encoding(paths: cf.Trajectories, n_bootstrap: int = 0) -> Work:
    return partial(cf.OptimalEncoding(cf.BSpline(10), 10, n_bootstrap, random_state=0).fit, paths)


def reading() -> Work:
    letters().to_events().to_parquet("letters.parquet")
    return partial(cf.read, "letters.parquet")


def mixture(sojourn: str = "exponential", n_clusters: int | range = 4) -> Work:
    return partial(cf.MarkovMixture(n_clusters, sojourn, random_state=0).fit, letters())


def care_like() -> cf.Trajectories:
    """As many paths, states and jumps as in the care data of R's cfda."""
    return cf.simulate.markov(1317, (1 - np.eye(4)) / 3, 0.2, 18, random_state=0)


def basis_sizes() -> Work:
    paths, kind = care_like(), cf.OptimalEncoding
    return lambda: [kind(cf.BSpline(size), 10).fit(paths) for size in range(6, 21, 2)]


def command(cached: bool) -> Work:
    logged().to_events().to_parquet("logged.parquet")
    words = [sys.executable, "-m", "cfda_jax", "encode", "logged.parquet", "--components=10", "--no-report"]
    settings = {"XDG_CACHE_HOME": str(Path.cwd()), "JAX_ENABLE_COMPILATION_CACHE": str(cached)}
    return partial(subprocess.check_output, words, env=os.environ | settings)


class Job(NamedTuple):
    prepare: Callable[[], Work]
    cold: bool = False
    rounds: int = 7
    most: float | None = None
    """The target, as a share of the time of commit fa5db80."""


JOBS = {
    "fit": Job(lambda: encoding(logged()), rounds=15, most=0.75),
    "1000-resamples": Job(lambda: encoding(logged(), 1000), rounds=3, most=0.35),
    "200-states": Job(lambda: encoding(busy(50_000, 200)), rounds=1, most=0.35),
    "lognormal": Job(lambda: mixture("lognormal"), rounds=1, most=0.25),
    "gamma": Job(lambda: mixture("gamma"), rounds=1, most=0.25),
    "weibull": Job(lambda: mixture("weibull"), rounds=1, most=0.6),
    "search": Job(lambda: mixture(n_clusters=range(1, 9)), cold=True, rounds=2, most=0.6),
    "first-fit": Job(lambda: encoding(logged()), cold=True, rounds=3, most=0.6),
    "first-small-fit": Job(lambda: encoding(care_like()), cold=True, rounds=3, most=0.6),
    "basis-sizes": Job(basis_sizes, cold=True, rounds=2, most=0.4),
    "command": Job(lambda: command(False), rounds=3, most=0.75),
    "cached-command": Job(lambda: command(True), rounds=3, most=0.75),
    "transform": Job(lambda: partial(encoding(logged())().transform, logged())),
    "mfpca": Job(lambda: partial(cf.CategoricalMFPCA(None, 10).fit, logged())),
    "busy": Job(lambda: encoding(busy())),
    "chain": Job(lambda: partial(cf.MarkovChain().fit, letters())),
    "mixture": Job(mixture, rounds=3),
    "read": Job(reading),
}

if __name__ == "__main__":
    assert Path(cf.__file__).is_relative_to(sys.argv[1]), f"{cf.__file__} is not the tree to be timed"
    warnings.filterwarnings("ignore", "The eigenvalues of")
    prepared = cache(lambda name: JOBS[name].prepare())
    for line in sys.stdin:
        print(once(prepared(line.strip())), flush=True)
