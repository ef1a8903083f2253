"""Do the intervals of `StateRegression.totals` cover, and how often does a report state a total that is not there?"""

import warnings

import numpy as np
import pandas as pd

import cfda_jax as cf
from cfda_jax.report.totals import clear_totals

END = 10.0
MEAN_WAITS = np.array([3.0, 5.0])
PATHS_PER_SUBJECT = 5
DESIGNS = ("whole", "censored by arm", "sampling weights", "subjects", "a small arm", "no effect, censored by arm")


def time_open(mean_wait: float) -> float:
    """Give the mean of an exponential wait that is cut at `END`."""
    return mean_wait * (1 - np.exp(-END / mean_wait))


def cohort(design: str, n: int, rng: np.random.Generator) -> tuple[cf.Trajectories, float]:
    """Simulate cases that are open for an exponential time, in two arms. Give the true effect on that time too."""
    mean_waits = MEAN_WAITS[[0, 0]] if design.startswith("no effect") else MEAN_WAITS
    n_drawn = 5 * n if design == "sampling weights" else n
    subjects = np.arange(n_drawn) // (PATHS_PER_SUBJECT if design == "subjects" else 1)
    arms = subjects % 10 == 0 if design == "a small arm" else subjects % 2 == 0
    # The paths of a subject mostly share their draw.
    draws = np.where(rng.random(n_drawn) < 0.8, rng.exponential(size=n_drawn)[subjects], rng.exponential(size=n_drawn))
    cases = pd.DataFrame({"subject": subjects, "case": np.arange(n_drawn), "arm": arms.astype(int), "weight": 1.0})
    cases["wait"] = draws * mean_waits[cases["arm"]]
    cases["follow_up"] = np.inf
    if design.endswith("censored by arm"):
        cases["follow_up"] = rng.uniform(0, np.where(arms, 1.6 * END, 3 * END))
    if design == "sampling weights":
        chances = np.where(arms & (cases["wait"] > 4), 0.8, 0.25)
        cases = cases.assign(weight=1 / chances)[rng.random(n_drawn) < chances][:n]

    last_states = np.where(cases["wait"] <= cases["follow_up"], "done", "open")
    last_rows = cases.assign(time=cases[["wait", "follow_up"]].min(axis=1), state=last_states)
    events = pd.concat([cases.assign(time=0.0, state="open"), last_rows])
    ids = ["subject", "case"] if design == "subjects" else "case"
    paths = cf.Trajectories.from_events(events, id=ids, weight="weight", covariates=["arm"], until=False)
    return paths.censor(END, absorbing=["done"]), time_open(mean_waits[1]) - time_open(mean_waits[0])


def summary(design: str, n: int, repeats: int) -> dict[str, float]:
    """Give the truth, the mean error, and the shares of cohorts that cover, have no total, and have a clear one."""
    rng = np.random.default_rng(38)
    rows = []
    for _ in range(repeats):
        with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
            paths, truth = cohort(design, n, rng)
            model = cf.StateRegression("arm", cf.Step(2), n_bootstrap=0).fit(paths)
        total = model.totals().loc[("arm", "open")]
        is_unknown = np.isnan(total["effect"])
        covers = np.nan if is_unknown else total["lower"] <= truth <= total["upper"]
        rows.append([truth, total["effect"] - truth, covers, is_unknown, len(clear_totals(model)) > 0])
    return pd.DataFrame(rows, columns=["truth", "bias", "covered", "unknown", "stated"], dtype=float).mean().to_dict()


if __name__ == "__main__":
    for name in DESIGNS:
        figures = summary(name, n=300, repeats=300)
        print(f"{name}:", ", ".join(f"{figure} {value:.3f}" for figure, value in figures.items()), flush=True)
