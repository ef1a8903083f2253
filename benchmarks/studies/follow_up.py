"""Follow-up that depends on covariates: are the estimates unbiased, and do their intervals cover?"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import cfda_jax as cf

END, N = 10.0, 4000
DESIGNS = ("arm", "birth", "both")
TIMES = np.array([3.0, 6.0, 9.0])
BASIS = cf.Step(5)


def covariates(n: int, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame({"treated": rng.integers(2, size=n), "birth": rng.uniform(-1, 1, n)})


def follow_up(design: str, people: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    n = len(people)
    if design == "arm":
        return np.where(people["treated"], rng.uniform(1, 11, n), rng.uniform(9, 30, n))
    if design == "none":
        return rng.uniform(1, 20, n)
    logs = 1.2 * people["birth"] + (design == "both") * (people["treated"] - 0.5)
    return rng.exponential(14 * np.exp(-logs))


def cohort(design: str | None, n: int, rng: np.random.Generator) -> cf.Trajectories:
    """The treated and the later born fall ill and die sooner. Without a design, everyone is followed to the end."""
    people = covariates(n, rng)
    scales = 1 / (0.1 * np.exp(0.9 * people["treated"] + 0.8 * people["birth"]))
    ill = rng.exponential(scales)
    dead = ill + rng.exponential(scales / 2)
    lost = np.full(n, END) if design is None else follow_up(design, people, rng)
    table = people.assign(ill=np.where(ill < lost, ill, np.nan), dead=np.where(dead < lost, dead, np.nan))
    table["end"] = np.minimum(dead, lost)
    milestones = {"ill": "ill", "dead": "dead"}
    return cf.Trajectories.from_milestones(table, milestones, "well", end="end", covariates=list(people))


def censored(paths: cf.Trajectories, depends_on: tuple[str, ...] = ("treated", "birth")) -> cf.Trajectories:
    return paths.censor(END, absorbing="dead", depends_on=depends_on)


def effects(paths: cf.Trajectories) -> np.ndarray:
    """As all estimates here: their values, and then their errors."""
    model = cf.StateRegression("treated + birth", BASIS, n_bootstrap=0).fit(censored(paths, ()))
    results = model.effect, model.standard_errors
    return np.array([[own(term, TIMES)["dead"] for term in ("treated", "birth")] for own in results]).reshape(2, -1)


def shares(paths: cf.Trajectories) -> np.ndarray:
    model = cf.AalenJohansen().fit(censored(paths))
    return np.array([own(TIMES)[["well", "dead"]] for own in (model.probabilities, model.standard_errors)]).reshape(
        2, -1
    )


def eigenvalues(paths: cf.Trajectories) -> np.ndarray:
    resamples = 30 if paths.observed.min() < 1 and len(paths) <= N else 0
    models = [
        kind(BASIS, 1, n_bootstrap=resamples, random_state=0) for kind in (cf.OptimalEncoding, cf.CategoricalMFPCA)
    ]
    found = [model.fit(censored(paths)) for model in models]
    errors = [own.eigenvalue_errors_[0] if resamples else np.nan for own in found]
    return np.array([[own.eigenvalues_[0] for own in found], errors])


def study(estimate: Callable[[cf.Trajectories], np.ndarray], design: str, repeats: int, n: int = N) -> pd.DataFrame:
    """By estimate, the bias in standard errors, and the coverage of 95% intervals. The truth is a whole cohort's."""
    rng = np.random.default_rng(0)
    truth = estimate(cohort(None, 1_000_000, rng))[0]
    with warnings.catch_warnings(action="ignore", category=cf.DataWarning):  # a small stratum may be unseen at the end
        values, errors = np.swapaxes([estimate(cohort(design, n, rng)) for _ in range(repeats)], 0, 1)
    bias = (values.mean(axis=0) - truth) / errors.mean(axis=0)
    return pd.DataFrame({"bias": bias, "coverage": (np.abs(values - truth) < 1.96 * errors).mean(axis=0)})


def main(names: list[str]) -> None:
    cohorts = {
        effects: {"arm": 300, "birth": 1000, "both": 300},
        shares: dict.fromkeys(DESIGNS, 300),
        eigenvalues: {"both": 100},
    }
    for estimate, designs in cohorts.items():
        for design, repeats in designs.items() if estimate.__name__ in names else ():
            table = study(estimate, design, repeats)
            low, mean, high = table["coverage"].agg(["min", "mean", "max"])
            print(f"{estimate.__name__}, {design}: bias at most {table['bias'].abs().max():.2f} errors; ", end="")
            print(f"coverage {mean:.3f}, from {low:.3f} to {high:.3f}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["effects", "shares", "eigenvalues"])
