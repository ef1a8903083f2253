"""Do the intervals of `describe.time_to` cover in a live log? All logs are simulated."""

import sys

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import quad

import cfda_jax as cf

DESIGNS = ("plain", "1 to 9", "weights", "units", "late entry")
N_CASES = 300
HORIZON = 15.0
# The logarithm of a case's duration is normal, with this spread about its group's centre.
CENTRES = (1.0, 1.4)
SPREAD = 0.8
# Cases arrive evenly over so many days before the export.
DAYS_OF_ARRIVALS = 40.0
CASES_PER_UNIT = 5


def live_log(design: str, rng: np.random.Generator) -> cf.Trajectories:
    """Simulate two groups of cases. Under "units", five cases share half of their variance."""
    cases = np.arange(N_CASES)
    groups = (cases >= (0.9 if design == "1 to 9" else 0.6) * N_CASES).astype(int)
    units = cases // CASES_PER_UNIT
    noise = rng.normal(size=N_CASES)
    if design == "units":
        noise = (noise + rng.normal(size=N_CASES)[units]) / np.sqrt(2)
    durations = np.exp(np.take(CENTRES, groups) + SPREAD * noise)
    weights = rng.lognormal(0, 0.6, N_CASES) if design == "weights" else np.ones(N_CASES)
    starts = rng.uniform(0, 4, N_CASES) * (cases % 2) if design == "late entry" else np.zeros(N_CASES)
    exports = starts + rng.uniform(0, DAYS_OF_ARRIVALS, N_CASES)

    people = pd.DataFrame({"id": cases, "group": groups, "unit": units, "weight": weights})
    first_rows = people.assign(time=starts, state="waiting")
    last_rows = people.assign(
        time=np.minimum(durations, exports), state=np.where(durations <= exports, "done", "waiting")
    )
    is_seen = durations > starts
    table = pd.concat([first_rows[is_seen], last_rows[is_seen]])
    paths = cf.Trajectories.from_events(table, weight="weight", covariates=["group", "unit"])
    if design == "units":
        return paths.with_design(unit="unit")
    return paths.censor(DAYS_OF_ARRIVALS) if design == "late entry" else paths


def coverage(design: str, n_logs: int) -> dict[str, float]:
    """Give how often the smaller group's intervals hold the truth, and the bias of its median and its difference.

    A bound that the data do not reach is infinite.
    """
    laws = [stats.lognorm(SPREAD, scale=np.exp(centre)) for centre in CENTRES]
    means = [quad(law.sf, 0, HORIZON)[0] for law in laws]
    truths = {"median": laws[1].median(), "q90": laws[1].ppf(0.9), "difference": means[1] - means[0]}
    rng = np.random.default_rng(DESIGNS.index(design))
    tables = (cf.describe.time_to(live_log(design, rng), "done", "group", HORIZON) for _ in range(n_logs))
    rows = pd.DataFrame([table.loc[1] for table in tables])

    results = {}
    for name, truth in truths.items():
        given = rows[rows[f"{name}_lower"].notna()]
        results[name] = 1 - ((given[f"{name}_lower"] > truth) | (given[f"{name}_upper"] < truth)).mean()
    results["bias of median"] = rows["median"].mean() / truths["median"] - 1
    results["bias of difference"] = rows["difference"].mean() / truths["difference"] - 1
    results["unknown difference"] = rows["difference"].isna().mean()
    return results


if __name__ == "__main__":
    n_logs = int(sys.argv[1]) if len(sys.argv) > 1 else 600
    print(pd.DataFrame({design: coverage(design, n_logs) for design in DESIGNS}).T.round(3).to_string())
