"""Are the periods of difference true, and is each law recovered?

All cohorts are simulated.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import cfda_jax as cf


class Design(NamedTuple):
    """Each path is open until a time that its group's law draws, and then done."""

    laws: dict[str, object]
    sizes: tuple[int, ...]
    end: float
    is_censored: bool = False
    has_weights: bool = False

    def cohort(self, rng: np.random.Generator) -> cf.Trajectories:
        groups = np.repeat(list(self.laws), self.sizes)
        jumps = np.concatenate(
            [law.rvs(size, random_state=rng) for law, size in zip(self.laws.values(), self.sizes, strict=True)]
        )
        count = len(jumps)
        ends = rng.uniform(0.1, 1.5, count).clip(max=1) * self.end if self.is_censored else np.full(count, self.end)
        last = np.where(jumps < ends, "done", "open")
        table = pd.DataFrame(
            {
                "id": np.arange(count).repeat(3),
                "time": np.column_stack([0 * ends, np.where(jumps < ends, jumps, ends / 2), ends]).ravel(),
                "state": np.column_stack([np.full(count, "open"), last, last]).ravel(),
                "w": (rng.lognormal(0, 0.7, count) if self.has_weights else np.ones(count)).repeat(3),
            }
        )
        paths = cf.Trajectories.from_events(table, weight="w").with_covariates({"group": groups})
        return (paths.censor(self.end) if self.is_censored else paths).with_design("sampling")

    def effect(self, group: str, start: float, end: float) -> float:
        """The true one on being done, on average over a period."""
        times = np.linspace(start, end, 401)
        return float(np.mean(self.laws[group].cdf(times) - self.laws["a"].cdf(times)))


class Joined:
    """A mixture of laws."""

    def __init__(self, shares: list[float], *laws: object) -> None:
        self.shares, self.laws = shares, laws

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        rng = random_state
        draws = np.stack([law.rvs(size, random_state=rng) for law in self.laws])
        return draws[rng.choice(len(self.laws), size, p=self.shares), np.arange(size)]

    def cdf(self, times: np.ndarray) -> np.ndarray:
        return sum(share * law.cdf(times) for share, law in zip(self.shares, self.laws, strict=True))


def between(low: float, high: float) -> object:
    return stats.uniform(low, high - low)


def delayed(share: float) -> Joined:
    """Of those who are done between 30 and 36, so many are 4 later."""
    return Joined(
        [0.3, 0.4 * (1 - share), 0.4 * share, 0.3], *(between(*own) for own in ((0, 20), (30, 36), (34, 40), (45, 70)))
    )


SCALES = [stats.loguniform(1e-3, 0.1), stats.loguniform(0.1, 1), stats.loguniform(1, 10), stats.loguniform(10, 3e3)]
USUAL = stats.expon(scale=25)
RARE = stats.expon(scale=600)
DESIGNS = {
    "sharp onsets": Design({"a": delayed(0), "b": delayed(1)}, (1000, 1000), 60),
    "times over many scales": Design(
        {"a": Joined([0.25] * 4, *SCALES), "b": Joined([0.25, 0.45, 0.05, 0.25], *SCALES)}, (500, 500), 1000
    ),
    "censoring": Design({"a": delayed(0), "b": delayed(1)}, (1000, 1000), 60, is_censored=True),
    "levels of 4, 12 and 30, and a rare state": Design(dict.fromkeys("abcd", RARE), (500, 4, 12, 30), 60),
    "levels of 4, 12 and 30, censored": Design(dict.fromkeys("abcd", USUAL), (500, 4, 12, 30), 60, is_censored=True),
    "no effect": Design(dict.fromkeys("abc", USUAL), (200, 200, 200), 60),
    "no effect, with weights": Design(dict.fromkeys("ab", USUAL), (200, 200), 60, has_weights=True),
}


def differences_in(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    found = cf.StateRegression("group", cf.BSpline(6), 0).fit(design.cohort(rng)).differences()
    periods = zip(found["term"].str[-2], found["start"], found["end"], strict=True)
    signs = np.where(found["state"] == "done", 1, -1)
    return found.assign(truth=[design.effect(*own) for own in periods] * signs)


def false_and_true(design: Design, repeats: int) -> tuple[float, float]:
    """The shares of cohorts with a period whose true effect is absent or of the other sign, and with a true one."""
    rng = np.random.default_rng(29)
    found = [differences_in(design, rng) for _ in range(repeats)]
    agreement = [own["truth"] * np.sign(own["effect"]) for own in found]
    return np.mean([(own <= 1e-9).any() for own in agreement]), np.mean([(own > 1e-9).any() for own in agreement])


def of_five_errors(size: int, is_censored: bool) -> Design:
    """From time 20 to 30 the groups differ by five standard errors of whole paths' shares, times those of censoring."""
    seen = (1.5 - 20 / 60) / 1.4 if is_censored else 1
    effect = 5 * np.sqrt(2 * 0.25 / (size * seen))
    parts = between(0, 19), between(19, 20), between(30, 31), between(31, 70)
    early, late = ([0.5 - effect / 2, own, effect - own, 0.5 - effect / 2] for own in (effect, 0))
    return Design({"a": Joined(late, *parts), "b": Joined(early, *parts)}, (size, size), 60, is_censored)


def repeated_paths(rng: np.random.Generator, n_subjects: int = 30, has_effect: bool = False) -> cf.Trajectories:
    """Each subject mostly repeats a sequence of its own. With an effect, those of arm b all start in state 0."""
    n_reps = 10
    ids = pd.MultiIndex.from_product([range(n_subjects), range(n_reps)], names=["subject", "rep"])
    habits = rng.integers(3, size=(n_subjects, 7))
    if has_effect:
        habits[1::2, 0] = 0
    habits = habits.repeat(n_reps, axis=0)
    states = np.where(rng.random(habits.shape) < 0.9, habits, rng.integers(3, size=habits.shape))
    times = np.linspace(0, 10, 7) + np.pad(rng.uniform(-0.3, 0.3, (len(ids), 5)), ((0, 0), (1, 1)))
    table = ids.repeat(7).to_frame(index=False).assign(time=times.ravel(), state=states.ravel())
    table["arm"] = np.where(table["subject"] % 2, "b", "a")
    return cf.Trajectories.from_events(table, id=["subject", "rep"], covariates=["arm"])


MOVING = [[0, 0.6, 0.4], [0.5, 0, 0.5], [0.7, 0.3, 0]]


def weibull_clusters(rng: np.random.Generator, size: int = 2000) -> tuple[cf.Trajectories, np.ndarray]:
    """With the same routes and nearly the same mean sojourns."""
    shapes = [[0.7], [3.0]]
    return cf.simulate.markov_mixture(
        size,
        [0.6, 0.4],
        MOVING,
        [[1.3], [0.9]],
        15,
        sojourn="weibull",
        shapes=shapes,
        random_state=rng,
        return_labels=True,
    )


def bimodal_clusters(rng: np.random.Generator, size: int = 2000) -> tuple[cf.Trajectories, np.ndarray]:
    """Each of ten sojourns is short or long at random, and the clusters' modes take turns."""
    labels = rng.integers(2, size=size)
    modes = np.array([[0.1, 3.0], [0.5, 15.0]])[labels[:, None], rng.integers(2, size=(size, 10))]
    times = np.cumsum(np.pad(modes * rng.lognormal(0, 0.4, modes.shape), ((0, 0), (1, 0))), axis=1)
    table = {"id": np.arange(size).repeat(11), "time": times.ravel(), "state": np.tile(np.arange(11) % 2, size)}
    return cf.Trajectories.from_events(table), labels


def recovery(draw: Callable[[np.random.Generator], tuple], law: str, repeats: int, size: int = 2) -> list[float]:
    rngs = map(np.random.default_rng, range(repeats))
    cohorts = ((rng, *draw(rng)) for rng in rngs)
    return [
        adjusted_rand_score(labels, cf.MarkovMixture(size, law, random_state=rng).fit_predict(paths))
        for rng, paths, labels in cohorts
    ]


def report_differences(repeats: int) -> None:
    print(f"Of {repeats} cohorts, those with a false period (at most 7%), and with a true one")
    powers = {
        f"five errors, 2 x {size}{', censored' * own}": of_five_errors(size, own)
        for size in (200, 2000)
        for own in (False, True)
    }
    for name, design in (DESIGNS | powers).items():
        print("{:<44}{:>7.1%}{:>8.1%}".format(name, *false_and_true(design, repeats)), flush=True)


def report_units(repeats: int) -> None:
    print(f"In {repeats} cohorts with 10 paths a subject, for an arm without effect: significant at 5%, with a period")
    print("of difference, and the coverage of 95% intervals. By default, and with the paths taken as independent.")
    print("Last, how often a true period is found by default")
    for n_subjects in (12, 20, 30, 100):
        rng = np.random.default_rng(34)
        findings = []
        for _ in range(repeats):
            paths = repeated_paths(rng, n_subjects)
            for cohort in (paths, paths.with_design(unit=False)):
                model = cf.StateRegression("arm", cf.BSpline(5), 199, random_state=rng).fit(cohort)
                lower, upper = model.confidence_band("arm", [1, 3, 5, 7, 9])
                coverage = ((lower <= 0) & (upper >= 0)).mean(axis=None)
                findings += [model.anova_.loc["arm", "p_value"] <= 0.05, len(model.differences()) > 0, coverage]
        shares = np.reshape(findings, (repeats, 6)).mean(axis=0).tolist()
        model = cf.StateRegression("arm", cf.BSpline(5), 0)
        tables = (model.fit(repeated_paths(rng, n_subjects, True)).differences() for _ in range(repeats))
        shares.append(np.mean([(table["start"] < 1).any() for table in tables]))
        print(f"{n_subjects} subjects" + "".join(f"{share:>8.1%}" for share in shares), flush=True)


def report_laws(repeats: int) -> None:
    print(f"The least and the mean adjusted Rand index, of {repeats // 20} cohorts and seeds")
    draws = {
        "Weibull": (weibull_clusters, 2, ("exponential", "weibull", "piecewise")),
        "bimodal": (bimodal_clusters, 2, ("exponential", "lognormal", "piecewise")),
        "letters": (
            lambda rng: cf.simulate.discharge_letters(random_state=rng, return_labels=True),
            4,
            ("exponential", "piecewise"),
        ),
    }
    for name, (draw, size, laws) in draws.items():
        for law in laws:
            found = recovery(draw, law, repeats // 20, size)
            print(f"{name:<10}{law:<14}{min(found):>6.2f}{np.mean(found):>6.2f}", flush=True)


STUDIES = {
    "differences": report_differences,
    "units": report_units,
    "laws": report_laws,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", cf.DataWarning)
    for name in sys.argv[2:] or STUDIES:
        STUDIES[name](int(sys.argv[1]) if sys.argv[1:] else 200)
