"""Chains with changing covariates, periods and misread states, and mixtures of visits."""

import os
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import cfda_jax as cf
from benchmarks.measure import compare, in_turn, once, peak_memory, report, warm
from benchmarks.studies.panels import CLUSTERS, chain, patients, waves

CAV = Path(os.environ.get("CFDA_JAX_REFERENCE", "../shared/reference"), "data", "cav.csv")
PROGRESSIVE = [(1, 2), (2, 3), (1, 4), (2, 4), (3, 4)]
CAV_MODELS = {
    "age": {"formula": {(1, 2): "age + dage", (1, 4): "age"}},
    "change_at_5": {"change_times": [5]},
    "misclassified": {"allowed": PROGRESSIVE, "misclassification": [(1, 2), (2, 1), (2, 3), (3, 2)]},
}


def read_cav(path: Path = CAV) -> cf.Trajectories:
    return cf.read(path, id="PTNUM", time="years", covariates=["dage"], changing=["age"])


def cav_model(name: str) -> cf.MarkovChain:
    """Make one of the models of msm's manual, with the options that match msm."""
    model = cf.MarkovChain(observation="visits", allowed=[*PROGRESSIVE, (2, 1), (3, 2)], exact_states=[4])
    return model.set_params(errors="model", exact_first_visit=True, **CAV_MODELS[name])


def cav(name: str) -> None:
    fit = partial(cav_model(name).fit, read_cav())
    report(f"cav, {name}, cold", once(fit), "s")
    report("the same, warm", warm(fit, 3), "s")


def misread() -> None:
    paths = patients("misread", 100_000, np.random.default_rng(0), 6)
    tenth = warm(partial(chain("misread").fit, paths[:10_000]), 3)
    seconds, before, peak = peak_memory(partial(chain("misread").fit, paths))
    compare("100,000 patients of 6 misread visits, over 10,000", seconds, tenth, 12, "times")
    report("its working memory", peak - before, "GiB", 1)
    report("peak memory of the process", peak, "GiB", 1)


def mixture() -> None:
    third = [[0, 0.3, 0], [0.9, 0, 0.6], [0, 0.7, 0]]
    paths = waves(100_000, np.random.default_rng(0), np.array([*CLUSTERS, third]), np.array([0.5, 0.3, 0.2]))[0]
    visits = cf.MarkovMixture(3, random_state=0, observation="visits", allowed=np.argwhere(third))
    exact = cf.MarkovMixture(3, "exponential", random_state=0, observation="exact")
    with warnings.catch_warnings(action="ignore", category=cf.DataWarning):  # the law misses stays of whole years
        times = in_turn(partial(visits.fit, paths), partial(exact.fit, paths), 2)
    compare("mixture of 3 from 100,000 panels, over exact times", *times, 5, "times")


if __name__ == "__main__":
    if sys.argv[1:]:
        cav(sys.argv[1])
    else:
        for name in CAV_MODELS if CAV.exists() else ():
            subprocess.run([sys.executable, "-m", "benchmarks.panels", name], check=True)
        misread()
        mixture()
