"""Do a Markov model's intervals cover when individuals move at their own pace, and when they have weights or units?"""

import numpy as np
import pandas as pd

import cfda_jax as cf

END = 20.0
# The standard deviation of the logarithm of the paces.
SPREAD = 0.6
DESIGNS = ("plain", "coin", "weights", "subjects", "visits")


def paced(paces: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Simulate the events of individuals who leave each of two states at their own rate, until `END`."""
    n_jumps = rng.poisson(paces * END)
    owners = np.repeat(np.arange(len(paces)), n_jumps + 2)
    table = pd.DataFrame({"id": owners, "time": rng.uniform(0, END, len(owners))})
    places = table.groupby("id").cumcount()
    table["time"] = np.select([places == 0, places == 1], [0, END], table["time"])
    table = table.sort_values(["id", "time"], ignore_index=True)
    return table.assign(state=(rng.integers(2, size=len(paces))[owners] + np.minimum(places, n_jumps[owners])) % 2)


def cohort(design: str, n: int, rng: np.random.Generator) -> cf.Trajectories:
    """Simulate n individuals with a coin that has no effect. As "subjects" each has three paths of one pace."""
    n_paths = 3 if design == "subjects" else 1
    paces = rng.lognormal(0, SPREAD, n) * (0.3 if design == "visits" else 1)
    table = paced(paces.repeat(n_paths), rng)
    coins = rng.permutation(n) % 2
    if design == "visits":
        wide = cf.Trajectories.from_events(table).to_wide(np.arange(END + 1))
        return cf.Trajectories.from_wide(wide).with_covariates({"coin": coins})
    subjects, visits = np.divmod(table["id"], n_paths)
    table = table.assign(subject=subjects, visit=visits, coin=coins[subjects], w=rng.uniform(200, 1800, n)[subjects])
    ids = ["subject", "visit"] if design == "subjects" else "id"
    return cf.Trajectories.from_events(table, id=ids, covariates=["coin"], weight="w" if design == "weights" else None)


def standardised_errors(design: str, errors: str, repeats: int, n: int = 200) -> np.ndarray:
    """Give each estimate less the truth, over its error: the log rates of a plain chain, or the coin's effects."""
    rng, scores = np.random.default_rng(34), []
    for _ in range(repeats):
        model = cf.MarkovChain(formula=None if design == "plain" else "coin", errors=errors).fit(cohort(design, n, rng))
        if design == "plain":
            scores.append((np.log(model.rates_) - SPREAD**2 / 2) * model.rates_ / model.standard_errors().rates)
        else:
            scores.append(model.effects_["estimate"] / model.effects_["standard_error"])
    return np.array(scores)


if __name__ == "__main__":
    for name, size in [*((name, 200) for name in DESIGNS), ("coin", 40), ("subjects", 12)]:
        robust, of_model = (standardised_errors(name, errors, 200, size) for errors in ("robust", "model"))
        print(
            f"{name}, {size} individuals: bias {robust.mean():.2f} errors; "
            f"covered {(np.abs(robust) < 1.96).mean():.3f}, "
            f"and with the model's errors {(np.abs(of_model) < 1.96).mean():.3f}",
            flush=True,
        )
