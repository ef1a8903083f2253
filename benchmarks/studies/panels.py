"""Do chains with changing covariates, periods or misread states converge and cover, and do mixtures of visits?"""

import sys
from itertools import pairwise

import numpy as np
import pandas as pd

import cfda_jax as cf

KINDS = ("changing", "periods", "misread", "mixture")
DEAD = 3
JUMPS = {(0, 1): 0.3, (0, 3): 0.08, (1, 0): 0.2, (1, 2): 0.3, (1, 3): 0.15, (2, 3): 0.3}
PROGRESSIVE = {jump: rate for jump, rate in JUMPS.items() if jump[0] < jump[1]}
FORMULAS = {(0, 1): "dose + treated", (1, 2): "dose"}
EFFECTS = {(0, 1, "dose"): 0.4, (0, 1, "treated"): -0.5, (1, 2, "dose"): -0.3}
CHANGE = 2.5
LATER = dict(zip(JUMPS, [0.5, 0.12, 0.2, 0.2, 0.15, 0.45], strict=True))
MISREADINGS = {(0, 1): 0.05, (1, 0): 0.12, (1, 2): 0.08, (2, 1): 0.1}
SHARES = np.array([0.6, 0.4])
CLUSTERS = np.array([[[0, 0.1, 0], [0.3, 0, 0.1], [0, 0.4, 0]], [[0, 0.6, 0], [0.15, 0, 0.4], [0, 0.1, 0]]])


def matrix_of(entries: dict) -> np.ndarray:
    matrix = np.zeros((4, 4))
    matrix[*np.transpose(list(entries))] = list(entries.values())
    return matrix


def _draw(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    sums = weights.cumsum(axis=1)
    return (rng.random((len(sums), 1)) * sums[:, -1:] > sums).sum(axis=1)


def _advance(
    state: np.ndarray, clock: np.ndarray, until: np.ndarray, flows: np.ndarray, rng: np.random.Generator
) -> None:
    """In place, under constant rates. The clocks of the dead stop."""
    while len(rows := np.flatnonzero((state != DEAD) & (clock < until))):
        own = flows[rows, state[rows]]
        jump_times = clock[rows] + rng.exponential(1 / own.sum(axis=1))
        state[rows] = np.where(jump_times < until[rows], _draw(own, rng), state[rows])
        clock[rows] = np.minimum(jump_times, until[rows])


def patients(kind: str, n: int, rng: np.random.Generator, n_visits: int = 8) -> cf.Trajectories:
    """Irregular visits, with a dose that is set anew at each. Death is dated."""
    visits = np.cumsum(rng.uniform(0.3, 1.2, (n_visits, n)) * (np.arange(n_visits) > 0)[:, None], axis=0)
    treated = rng.integers(2, size=n)
    state = np.zeros(n, int)
    clock = np.zeros(n)
    misreadings = matrix_of(MISREADINGS) * (kind == "misread")
    emissions = misreadings + np.diag(1 - misreadings.sum(axis=1))
    table = pd.DataFrame({"id": range(n), "time": 0.0, "state": 0, "dose": rng.normal(size=n), "treated": treated})
    tables = [table]
    for _, next_visit in pairwise(visits):
        flows = np.tile(matrix_of(PROGRESSIVE if kind == "misread" else JUMPS), (n, 1, 1))
        for (before, after, name), effect in EFFECTS.items() if kind == "changing" else ():
            flows[:, before, after] *= np.exp(effect * table[name].to_numpy())
        was_alive = state != DEAD
        if kind == "periods":
            _advance(state, clock, np.minimum(next_visit, CHANGE), flows, rng)
            flows[:] = matrix_of(LATER)
        _advance(state, clock, next_visit, flows, rng)
        seen = _draw(emissions[state], rng)
        # The dose answers to what is seen, as a doctor's would.
        table = table.assign(time=clock.copy(), state=seen, dose=0.5 * table["dose"] + 0.3 * seen + rng.normal(size=n))
        tables.append(table[was_alive])
    events = pd.concat(tables).sort_values("id", kind="stable")
    return cf.Trajectories.from_events(events, states=range(4), covariates=["treated"], changing=["dose"])


def chain(kind: str) -> cf.MarkovChain:
    own = {
        "changing": {"formula": FORMULAS},
        "periods": {"change_times": [CHANGE]},
        "misread": {"misclassification": list(MISREADINGS), "allowed": list(PROGRESSIVE)},
    }
    return cf.MarkovChain(observation="visits", allowed=list(JUMPS), exact_states=[DEAD]).set_params(**own[kind])


def waves(
    n: int, rng: np.random.Generator, flows: np.ndarray = CLUSTERS, shares: np.ndarray = SHARES, n_waves: int = 16
) -> tuple[cf.Trajectories, np.ndarray]:
    """A yearly panel, and each individual's cluster."""
    rates = flows.sum(axis=-1)
    initial = np.ones(rates.shape[1]) / rates.shape[1]
    paths, labels = cf.simulate.markov_mixture(
        n, shares, flows / rates[..., None], rates, n_waves - 1, initial, random_state=rng, return_labels=True
    )
    return cf.Trajectories.from_wide(paths.to_wide(range(n_waves)), states=paths.states), labels


def _log_scores(estimates: pd.DataFrame, errors: pd.DataFrame, truth: dict) -> list[float]:
    return [np.log(estimates.loc[at] / true) * estimates.loc[at] / errors.loc[at] for at, true in truth.items()]


def _of_mixture(n: int, rng: np.random.Generator) -> tuple[list[float], bool]:
    paths = waves(n, rng)[0]
    model = cf.MarkovMixture(2, n_init=2, random_state=0, observation="visits", allowed=np.argwhere(CLUSTERS[0]))
    errors = model.fit(paths).standard_errors(paths)
    of_rates = np.log(model.rates_ / CLUSTERS.sum(axis=-1)) * model.rates_ / errors.rates
    return [*of_rates.ravel(), (model.weights_[0] - SHARES[0]) / errors.weights[0]], model.converged_


def _of_chain(kind: str, n: int, rng: np.random.Generator) -> tuple[list[float], bool]:
    model = chain(kind).fit(patients(kind, n, rng))
    scores = _log_scores(model.generator_, model.generator_errors_, PROGRESSIVE if kind == "misread" else JUMPS)
    if kind == "periods":
        scores += _log_scores(model.generator(CHANGE), model.generator_errors(CHANGE), LATER)
    elif kind == "misread":
        scores += _log_scores(model.misclassification_, model.misclassification_errors_, MISREADINGS)
    else:
        effects = model.effects_.loc[list(EFFECTS)]
        scores += list((effects["estimate"] - list(EFFECTS.values())) / effects["standard_error"])
    return scores, model.converged_


def standardised_errors(kind: str, repeats: int, n: int = 2000) -> tuple[np.ndarray, np.ndarray]:
    """Each estimate less the truth, over its standard error, and whether each fit converged."""
    rng = np.random.default_rng(24)
    fits = [_of_mixture(n, rng) if kind == "mixture" else _of_chain(kind, n, rng) for _ in range(repeats)]
    return tuple(map(np.array, zip(*fits, strict=True)))


if __name__ == "__main__":
    for name in sys.argv[1:] or KINDS:
        scores, converged = standardised_errors(name, 200)
        covered = (np.abs(scores) < 1.96).mean(axis=0)
        print(
            f"{name}: {converged.mean():.1%} converged; bias at most {np.abs(scores.mean(axis=0)).max():.2f} errors; "
            f"{len(covered)} intervals covered {covered.mean():.3f}, from {covered.min():.3f} to {covered.max():.3f}",
            flush=True,
        )
