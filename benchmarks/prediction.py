"""The classifier and the regressor: how well and how fast they predict. Learned bases."""

import os
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from sklearn.model_selection import StratifiedKFold, cross_val_score

import cfda_jax as cf
from benchmarks.measure import busy, compare, in_turn, on_log_time

DATA = Path(os.environ.get("CFDA_JAX_REFERENCE", "../shared/reference"), "data")
CRISPS = {"id": ["product", "rep", "subject"], "state": "descriptor", "start": "start", "end": "stop"}
REAL = {
    "skating.csv": ("label", {}, 0.98),
    "biofam_wide.csv": ("sex", {"layout": "wide"}, 0.605),
    "crisps_tds.csv": ("product", CRISPS, 0.43),
}


def at_least(name: str, value: float, least: float) -> None:
    print(f"{name:<56}{value:9.3f}{'':23}target {least:g}: {'met' if value >= least else 'MISSED'}", flush=True)


def accuracy(name: str) -> float:
    outcome, options, _ = REAL[name]
    with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
        paths = cf.read(DATA / name, covariates=[outcome], **options).normalize_time()
        folds = StratifiedKFold(5, shuffle=True, random_state=0)
        return cross_val_score(cf.EncodingClassifier(cf.BSpline(8)), paths, paths.covariates[outcome], cv=folds).mean()


def with_known_effect(n: int, noise: float = 1.0) -> tuple[cf.Trajectories, np.ndarray]:
    """Time in state 0 is worth sin(t / 2) more than that in the others."""
    paths = busy(n, 3)
    spells = paths.to_spells().query("state == 0")
    sums = np.bincount(spells["id"], 2 * (np.cos(spells["start"] / 2) - np.cos(spells["end"] / 2)), n)
    return paths, sums + noise * sums.std() * np.random.default_rng(0).normal(size=n)


def recovery(n: int) -> float:
    times = np.linspace(0, 10, 101)
    effect = cf.EncodingRegressor(cf.BSpline(8)).fit(*with_known_effect(n)).effect(times)
    return np.corrcoef(effect[0] - effect[[1, 2]].mean(axis=1), np.sin(times / 2))[0, 1]


def crowded(n: int, seed: int) -> cf.Trajectories:
    """All jumps fall into two periods, each of which is a twentieth of the window."""
    rng = np.random.default_rng(seed)
    jumps = np.sort(np.repeat([0.2, 0.7], 3) + rng.uniform(0, 0.05, (n, 6)), axis=1)
    times = np.column_stack([np.zeros(n), jumps, np.ones(n)])
    table = {"id": np.repeat(range(n), 8), "time": times.ravel(), "state": rng.choice(["a", "b"], 8 * n)}
    return cf.Trajectories.from_events(table)


def network(layers: dict[str, jax.Array], u: jax.Array) -> jax.Array:
    return jnp.tanh(8 * jnp.exp(layers["steep"]) * (u - layers["centre"])) @ layers["mix"] + layers["bias"]


def small_network(seed: int = 0) -> cf.FunctionBasis:
    rng = np.random.default_rng(seed)
    layers = {"centre": np.linspace(0, 1, 12), "steep": np.zeros(12), "mix": rng.normal(size=(12, 6))}
    return cf.FunctionBasis(network, layers | {"bias": rng.normal(size=6)}, cells=64)


def learned_over_splines(n: int, steps: int = 200) -> float:
    train, test = crowded(n, 0), crowded(5000, 1)
    bases = cf.learn_basis(train, small_network(), 3, steps), cf.BSpline(12)
    learned, splines = (cf.OptimalEncoding(basis, 3).fit(train).score(test) for basis in bases)
    return learned / splines


def speed(letters: cf.Trajectories) -> None:
    rng = np.random.default_rng(0)
    spent = cf.describe.time_spent(letters).to_numpy()
    number = spent[:, 1] - spent[:, 3] + rng.normal(0, 3, len(letters))
    fit = partial(cf.OptimalEncoding(cf.BSpline(8)).fit, letters)
    jobs = {
        "regressor": (partial(cf.EncodingRegressor(cf.BSpline(8)).fit, letters, number), 4),
        "classifier": (partial(cf.EncodingClassifier(cf.BSpline(8)).fit, letters, number > 0), 30),
        "4 classes": (partial(cf.EncodingClassifier(cf.BSpline(8)).fit, letters, pd.qcut(number, 4).codes), None),
    }
    for name, (job, most) in jobs.items():
        compare(f"{name} on the letters, over the encoding's fit", *in_turn(job, fit, 2), most, "times")


def main() -> None:
    letters = on_log_time(cf.simulate.discharge_letters())
    speed(letters)
    at_least("correlation with a known effect, 20,000 paths", recovery(20_000), 0.98)
    at_least("held-out variance, 6 learned over 12 B-splines", learned_over_splines(2000), 1)
    for name, (outcome, _, least) in REAL.items():
        if (DATA / name).exists():
            at_least(f"accuracy for {outcome} in {name}", accuracy(name), least)


if __name__ == "__main__":
    main()
