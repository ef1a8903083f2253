"""Do the tests of `StateRegression` hold their level, and do simultaneous bands cover? All cohorts are simulated."""

import sys

import numpy as np
import pandas as pd

import cfda_jax as cf

END, BASIS, TIMES = 10.0, cf.BSpline(6), np.linspace(0.5, 9.5, 19)
DESIGNS = ("plain", "1 to 9", "censored", "weights", "subjects")


def walks(
    rates: np.ndarray, rng: np.random.Generator, laws: np.ndarray | None = None, ends: np.ndarray | float = END
) -> pd.DataFrame:
    """Each path draws its state anew from its own law at its own rate. So the rate does not touch the probabilities."""
    count, most = len(rates), int(2.5 * rates.max() * END) + 10
    times = np.cumsum(rng.exponential(1, (count, most)), axis=1) / rates[:, None]
    times = np.column_stack([np.zeros(count), times[:, :-1], np.full(count, np.inf)])
    bounds = np.cumsum(np.tile([0.5, 0.3, 0.2], (count, 1)) if laws is None else laws, axis=1)
    states = (rng.random((*times.shape, 1)) > bounds[:, None, :2]).sum(axis=2)
    ends = np.broadcast_to(ends, count)[:, None]
    states = np.where(times < ends, states, np.roll(states, 1, axis=1))
    owners, places = np.nonzero(np.roll(times < ends, 1, axis=1) | (times == 0))
    return pd.DataFrame(
        {"id": owners, "time": np.minimum(times, ends)[owners, places], "state": states[owners, places]}
    )


def cohort(design: str, rng: np.random.Generator, n: int = 300, effect: float = 0.0) -> cf.Trajectories:
    """The treated have `effect` more of state 0, and as much less of state 1."""
    size = 10 if design == "subjects" else 1
    n, share = n // 5 if size > 1 else n, 0.1 if design == "1 to 9" else 0.5
    people = pd.DataFrame({"treated": np.arange(n) < share * n, "age": rng.normal(50, 10, n), "subject": np.arange(n)})
    people = people.assign(w=rng.lognormal(0, 0.6, n) if design == "weights" else 1.0).loc[np.arange(n * size) // size]
    laws = np.repeat(rng.dirichlet([5, 3, 2], n), size, axis=0) if size > 1 else np.tile([0.5, 0.3, 0.2], (n, 1))
    rates = np.where(people["treated"] & (design == "1 to 9"), 0.15, 0.8)
    table = walks(
        rates,
        rng,
        laws + np.outer(people["treated"], [effect, -effect, 0]),
        rng.uniform(2, 2 * END, n).clip(0, END) if design == "censored" else END,
    )
    paths = cf.Trajectories.from_events(table.assign(w=people["w"].to_numpy()[table["id"]]), weight="w")
    paths = paths.with_covariates(people.reset_index(drop=True)).with_design(
        "sampling", "subject" if size > 1 else None
    )
    return paths.censor(END) if design == "censored" else paths


def rejections_and_coverage(design: str, repeats: int, effect: float = 0.0) -> tuple[float, float]:
    rng, found = np.random.default_rng(15), []
    for _ in range(repeats):
        model = cf.StateRegression("treated + age", BASIS, 199, rng).fit(cohort(design, rng, effect=effect))
        lower, upper = model.confidence_band("treated", TIMES, simultaneous=True)
        truth = np.array([effect, -effect, 0])
        found.append(
            (model.anova_.loc["treated", "p_value"] <= 0.05, ((lower <= truth) & (truth <= upper)).all().mean())
        )
    return tuple(np.mean(found, axis=0).round(3).tolist())


def encoding_coverage(repeats: int, n: int = 1000) -> float:
    """Of the first encoding of the birth-and-death process, which is known."""
    times, hits = np.linspace(0.1, 0.9, 33), []
    for seed in range(repeats):
        model = cf.OptimalEncoding(cf.BSpline(6), 1, 100, random_state=seed).fit(cf.simulate.birth_death(n, seed))
        truth = np.sqrt(6) * np.column_stack([times, times - 1]) * np.sign(model.encoding([0.5]).iloc[0, 0])
        lower, upper = model.confidence_band(times, simultaneous=True)
        hits.append(((lower <= truth) & (truth <= upper)).all().mean())
    return float(np.mean(hits))


if __name__ == "__main__":
    for name in sys.argv[1:] or DESIGNS:
        print(f"{name}: rejected, covered {rejections_and_coverage(name, 1000)}", flush=True)
    print(f"an effect of 0.08: rejected, covered {rejections_and_coverage('plain', 300, 0.08)}")
    print(f"the encoding's band covers {encoding_coverage(400):.3f}")
