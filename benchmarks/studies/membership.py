"""Do the intervals of `describe.membership` cover, and are the mean times of censored types right?"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import softmax

import cfda_jax as cf

# The log odds of three types: a row for the intercept, a coin and a standard normal age.
LOG_ODDS = np.array([[0, -0.5, -1.0], [0, 0.7, -0.4], [0, 0.3, 0.6]])
TRUTH = LOG_ODDS[1:, 1:].T.ravel()
PATHS_PER_SUBJECT = 4
# A further path of a subject copies the first one's type with this chance.
COPY_CHANCE = 0.7
# The chance of being sampled, by coin and type.
SAMPLED = np.array([[0.15, 0.6, 0.9], [0.5, 0.2, 0.9]])
END = 10.0


def draw_types(people: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Draw each row's type from the logit."""
    chances = softmax(np.column_stack([np.ones(len(people)), people["coin"], people["age"]]) @ LOG_ODDS, axis=1)
    return (rng.random((len(people), 1)) > chances.cumsum(axis=1)).sum(axis=1)


def typed_cohort(design: str, n: int, rng: np.random.Generator) -> tuple[cf.Trajectories, np.ndarray]:
    """Simulate n individuals or subjects with their types. Their paths play no part."""
    n_drawn = 10 * n if design == "sampling weights" else n
    people = pd.DataFrame({"coin": rng.integers(2, size=n_drawn), "age": rng.normal(size=n_drawn)})
    people = people.assign(subject=np.arange(n_drawn), visit=0, type=draw_types(people, rng), w=1.0)
    if design == "sampling weights":
        chances = SAMPLED[people["coin"], people["type"]]
        people = people.assign(w=1 / chances)[rng.random(n_drawn) < chances][:n]
    if design == "subjects":
        people = people.loc[people.index.repeat(PATHS_PER_SUBJECT)].reset_index(drop=True)
        people["visit"] = people.index % PATHS_PER_SUBJECT
        people["type"] = np.where(rng.random(len(people)) < COPY_CHANCE, people["type"], draw_types(people, rng))

    events = people.loc[people.index.repeat(2)].assign(time=np.tile([0.0, 1.0], len(people)), state="a")
    ids = ["subject", "visit"] if design == "subjects" else "subject"
    paths = cf.Trajectories.from_events(events, id=ids, covariates=["coin", "age"], weight="w")
    return paths, people["type"].to_numpy()


def odds_ratios(design: str, n: int, repeats: int) -> pd.DataFrame:
    """Stack the tables of so many cohorts, with whether each interval `covers` and each estimate's `error`."""
    rng = np.random.default_rng(37)
    tables = []
    for _ in range(repeats):
        with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
            table = cf.describe.membership(*typed_cohort(design, n, rng), "coin + age")
        if len(table) == len(TRUTH):
            covers = (table["lower"] < np.exp(TRUTH)) & (np.exp(TRUTH) < table["upper"])
            tables.append(table.assign(covers=covers, error=table["estimate"] - TRUTH))
    return pd.concat(tables)


def lose_paths(whole: cf.Trajectories, rng: np.random.Generator) -> cf.Trajectories:
    """End each path's follow-up at a random time, so that about a quarter reach `END`."""
    events = whole.to_events()
    follow_up = pd.Series(rng.uniform(0.05 * END, 1.3 * END, len(whole)).clip(max=END), whole.ids)
    seen = events[events["time"] < events["id"].map(follow_up)]
    lasts = seen.groupby("id").tail(1)
    closing = lasts.assign(time=lasts["id"].map(follow_up))
    events = pd.concat([seen, closing]).sort_values(["id", "time"])
    return cf.Trajectories.from_events(events, states=whole.states).censor(END)


def errors_of_mean_times(whole: cf.Trajectories, n_types: int) -> dict[str, float]:
    """Find types in the censored paths, and give three estimates' largest errors as shares of the window."""
    paths = lose_paths(whole, np.random.default_rng(1))
    labels = cf.Typology(n_types, random_state=0).fit(paths).labels_
    truth = cf.describe.time_spent(whole).groupby(labels).mean().to_numpy()
    middles = (np.arange(500) + 0.5) * END / 500
    by_type = [cf.describe.state_probabilities(paths[labels == label], middles) for label in range(n_types)]
    estimates = {
        "expected times": cf.describe.types(paths, labels).filter(like="time in ").to_numpy(),
        "the type's Aalen-Johansen estimate": END * np.array([shares.mean() for shares in by_type]),
        "the time that was seen": cf.describe.time_spent(paths).groupby(labels).mean().to_numpy(),
    }
    return {name: np.abs(times - truth).max() / END for name, times in estimates.items()}


def errors_of_route_shares(whole: cf.Trajectories, n_types: int) -> dict[str, float]:
    """Give the largest errors of the shares of the types' commonest routes, as expected and as they were seen."""
    paths = lose_paths(whole, np.random.default_rng(1))
    labels = cf.Typology(n_types, random_state=0).fit(paths).labels_
    errors = []
    for row in cf.describe.types(paths, labels).itertuples():
        truth, as_seen = (route_share(cohort[labels == row.Index], row.route) for cohort in (whole, paths))
        errors.append({"expected routes": row.route_share - truth, "the routes that were seen": as_seen - truth})
    return pd.DataFrame(errors).abs().max().to_dict()


def route_share(paths: cf.Trajectories, route: tuple) -> float:
    """Count the share of the paths that were seen to take just this route."""
    routes = cf.describe.routes(paths, n=None)
    return dict(zip(routes["route"], routes["share"], strict=True))[route]


def whole_cohort(process: str, n: int) -> cf.Trajectories:
    """Simulate whole paths from "one chain", or from "two chains" that favour different states."""
    jumps = (1 - np.eye(3)) / 2
    if process == "one chain":
        return cf.simulate.markov(n, jumps, np.full(3, 0.15), END, random_state=0)
    return cf.simulate.markov_mixture(n, [0.6, 0.4], jumps, [[0.5, 0.1, 0.4], [0.05, 0.5, 0.15]], END, random_state=0)


if __name__ == "__main__":
    for process in ("one chain", "two chains"):
        whole_paths = whole_cohort(process, 20_000)
        errors = errors_of_mean_times(whole_paths, n_types=4) | errors_of_route_shares(whole_paths, n_types=4)
        print(f"{process}:", "; ".join(f"{name} {error:.1%}" for name, error in errors.items()), flush=True)
    for design, size in [(name, size) for name in ("plain", "sampling weights", "subjects") for size in (40, 400)]:
        ratios = odds_ratios(design, size, repeats=400)
        bounded = ratios.dropna(subset="odds_ratio")
        by_ratio = bounded.groupby(["type", "term"])
        print(
            f"{design}, {size}: covered {bounded['covers'].mean():.3f}, least {by_ratio['covers'].mean().min():.3f}; "
            f"largest median error {by_ratio['error'].median().abs().max():.2f}; "
            f"unbounded {1 - len(bounded) / len(ratios):.1%}",
            flush=True,
        )
