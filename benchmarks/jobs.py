"""Jobs that use only released names, so that any commit can run them. A process does one per line of its input."""

import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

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


class Job(NamedTuple):
    prepare: Callable[[], Work]
    cold: bool = False
    rounds: int = 7
    most: float | None = None
    """The target, as a share of the time of commit fa5db80."""


JOBS = {
    "fit": Job(lambda: encoding(logged()), rounds=15),
    "first-fit": Job(lambda: encoding(logged()), cold=True, rounds=3),
    "200-resamples": Job(lambda: encoding(logged(), 200)),
    "transform": Job(lambda: partial(encoding(logged())().transform, logged())),
    "mfpca": Job(lambda: partial(cf.CategoricalMFPCA(None, 10).fit, logged())),
    "busy": Job(lambda: encoding(busy())),
    "chain": Job(lambda: partial(cf.MarkovChain().fit, letters())),
    "mixture": Job(lambda: partial(cf.MarkovMixture(4, random_state=0).fit, letters()), rounds=3),
    "read": Job(reading),
}

if __name__ == "__main__":
    assert Path(cf.__file__).is_relative_to(sys.argv[1]), f"{cf.__file__} is not the tree to be timed"
    prepared = cache(lambda name: JOBS[name].prepare())
    for line in sys.stdin:
        print(once(prepared(line.strip())), flush=True)
