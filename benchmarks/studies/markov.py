"""Are simulated rates and membership effects recovered, and do their intervals cover?"""

import numpy as np
import pandas as pd

import cfda_jax as cf

ALLOWED = [(0, 1), (0, 3), (1, 0), (1, 2), (1, 3), (2, 3)]
RATES = np.array([0.3, 0.03, 0.2, 0.25, 0.06, 0.25])
EFFECTS = np.array([[0.4, 0.0], [0.0, 0.3], [-0.3, 0.0], [0.2, -0.4], [0.0, 0.0], [0.3, 0.2]])
ODDS = np.array([-0.7, 0.8, -0.5])


def patients(n: int, rng: np.random.Generator, n_visits: int = 10) -> cf.Trajectories:
    """Irregular visits, with covariates x and treated. Death, state 3, is dated."""
    covariates = pd.DataFrame({"x": rng.normal(size=n), "treated": rng.integers(2, size=n)})
    flows = np.zeros((n, 4, 4))
    flows[:, *np.transpose(ALLOWED)] = RATES * np.exp(covariates.to_numpy() @ EFFECTS.T)
    visits = np.cumsum(rng.uniform(0.2, 1.0, (n, n_visits)) * (np.arange(n_visits) > 0), axis=1)
    seen, (clock, death), state, rows = (
        np.zeros(visits.shape, int),
        np.full((2, n), [[0], [np.inf]]),
        np.zeros(n, int),
        np.arange(n),
    )
    while len(rows):
        own = flows[rows, state[rows]].cumsum(axis=1)
        clock[rows] += rng.exponential(1 / own[:, -1])
        state[rows] = (rng.random((len(rows), 1)) * own[:, -1:] > own).sum(axis=1)
        seen[rows] = np.where(visits[rows] >= clock[rows, None], state[rows, None], seen[rows])
        death[rows] = np.where(state[rows] == 3, clock[rows], np.inf)
        rows = rows[(state[rows] < 3) & (clock[rows] < visits[rows, -1])]
    owners, places = np.nonzero((seen == 3).cumsum(axis=1) <= 1)
    table = {"id": owners, "time": np.minimum(visits[owners, places], death[owners]), "state": seen[owners, places]}
    return cf.Trajectories.from_events(table, states=range(4)).with_covariates(covariates)


def visit_model() -> cf.MarkovChain:
    return cf.MarkovChain(formula="x + treated", observation="visits", allowed=ALLOWED, exact_states=[3])


def members(n: int, rng: np.random.Generator) -> cf.Trajectories:
    covariates = pd.DataFrame({"x": rng.normal(size=n), "treated": rng.integers(2, size=n)})
    fast = rng.random(n) < 1 / (1 + np.exp(-ODDS[0] - covariates.to_numpy() @ ODDS[1:]))
    slow, quick = (
        cf.simulate.markov(n, [[0, 1], [1, 0]], rates, 4, random_state=rng).to_events()
        for rates in ([0.3, 0.4], [1.5, 1.2])
    )
    return cf.Trajectories.from_events(pd.concat([slow[~fast[slow["id"]]], quick[fast[quick["id"]]]])).with_covariates(
        covariates.rename_axis("id")
    )


def standardised_errors(kind: str, repeats: int, n: int = 1500) -> np.ndarray:
    """Each estimate less the truth, over its standard error."""
    rng, found = np.random.default_rng(16), []
    for _ in range(repeats):
        if kind == "membership":
            effects = (
                cf.MarkovMixture(2, n_init=2, random_state=0, membership="x + treated")
                .fit(members(n, rng))
                .membership_effects_
            )
            found.append((effects["estimate"] - ODDS) / effects["standard_error"])
        else:
            model = visit_model().fit(patients(n, rng))
            rates, errors = (
                own.to_numpy()[*np.transpose(ALLOWED)] for own in (model.generator_, model.generator_errors_)
            )
            effects = (model.effects_["estimate"] - EFFECTS.ravel()) / model.effects_["standard_error"]
            found.append(np.append(np.log(rates / RATES) * rates / errors, effects))
    return np.array(found)


if __name__ == "__main__":
    for name in ("visits", "membership"):
        scores = standardised_errors(name, 200)
        covered = (np.abs(scores) < 1.96).mean(axis=0)
        print(
            f"{name}: bias at most {np.abs(scores.mean(axis=0)).max():.2f} errors; covered {covered.mean():.3f}, "
            f"from {covered.min():.3f} to {covered.max():.3f}"
        )
