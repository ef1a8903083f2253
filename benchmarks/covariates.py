"""Regression, visits and membership, beside what they are built on."""

import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import expm

import cfda_jax as cf
from benchmarks.measure import LETTERS, compare, in_turn, on_log_time, once, peak_memory, report, warm
from benchmarks.studies.markov import patients, visit_model


def with_terms(paths: cf.Trajectories) -> cf.Trajectories:
    rng = np.random.default_rng(0)
    factors = {name: pd.Categorical(rng.choice(["no", "yes"], len(paths))) for name in "de"}
    return paths.with_covariates({name: rng.normal(size=len(paths)) for name in "abc"} | factors)


def regression() -> None:
    paths, model = with_terms(on_log_time(cf.simulate.discharge_letters())), cf.StateRegression("a + b + c + d + e")
    fit = partial(model.fit, paths)
    compare(
        "regression on 5 terms, over the encoding's fit",
        *in_turn(fit, partial(cf.OptimalEncoding(None, 10).fit, paths), 5),
        10,
        "times",
    )
    large = partial(model.fit, with_terms(on_log_time(cf.simulate.discharge_letters(10 * LETTERS))))
    seconds, before, peak = peak_memory(large)
    compare("ten times the cohort, over once", seconds, warm(fit, 3), 12, "times")
    report("its working memory", peak - before, "GiB", 1)


def visits() -> None:
    rng, cav = (
        np.random.default_rng(0),
        Path(os.environ.get("CFDA_JAX_REFERENCE", "../shared/reference"), "data", "cav.csv"),
    )
    if cav.exists():
        allowed = [(1, 2), (2, 1), (2, 3), (3, 2), (1, 4), (2, 4), (3, 4)]
        model = cf.MarkovChain(formula="dage", observation="visits", allowed=allowed, exact_states=[4])
        fit = partial(model.fit, cf.read(cav, id="PTNUM", time="years", covariates=["dage"]))
        report("cav with donor age, cold", once(fit), "s", 6)
        report("the same, warm", warm(fit, 3), "s", 2)
    paths = patients(100_000, rng)
    generators = np.array([[-0.33, 0.3, 0, 0.03], [0.2, -0.51, 0.25, 0.06], [0, 0, -0.25, 0.25], [0, 0, 0, 0]])
    generators = generators * rng.uniform(0.2, 1, ((len(paths.to_events()) - len(paths)) // 10, 1, 1))
    tenth, (seconds, _, peak) = (
        warm(partial(visit_model().fit, paths[:10_000]), 1),
        peak_memory(partial(visit_model().fit, paths)),
    )
    compare(
        "100,000 patients, over expm of a tenth of the intervals",
        seconds,
        warm(partial(expm, generators), 1),
        40,
        "times",
    )
    compare("the same, over 10,000", seconds, tenth, 12, "times")
    report("peak memory of the process", peak, "GiB", 2)


def membership() -> None:
    warnings.filterwarnings("ignore", "The exponential law misses")
    letters = with_terms(cf.simulate.discharge_letters())
    fits = (
        partial(cf.MarkovMixture(4, "exponential", random_state=0, membership=own).fit, letters)
        for own in ("a + b + d", None)
    )
    compare("mixture with 3 terms, over the plain one", *in_turn(*fits, 2), 2, "times")


if __name__ == "__main__":
    visits()
    membership()
    regression()
