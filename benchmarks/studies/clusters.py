"""Does `cluster_test` hold its level, and does it find two chains? All cohorts are simulated.

Any arguments name the clusterings to study.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np

import cfda_jax as cf

END = 10.0
MOVING = [[0, 0.6, 0.4], [0.5, 0, 0.5], [0.7, 0.3, 0]]
ILLNESS = [[0, 0.6, 0.4], [0.4, 0, 0.6], [0, 0, 0]]
RARE_STATE = [[0, 0.98, 0.02], [0.98, 0, 0.02], [0.5, 0.5, 0]]
RARE_DEATH = [[0, 0.97, 0.03], [0.97, 0, 0.03], [0, 0, 0]]
# Each population has a matrix of jumps, and the rates of each of its chains.
POPULATIONS = {
    "one chain": (MOVING, [[0.5, 0.4, 0.6]]),
    "one chain, with an absorbing state": (ILLNESS, [[0.2, 0.2, 0]]),
    "one chain, with a rare state": (RARE_STATE, [[0.4, 0.4, 0.4]]),
    "two chains": (MOVING, [[0.2, 2, 2], [2, 0.2, 2]]),
    "two chains, with a rare absorbing state": (RARE_DEATH, [[0.3, 3, 0], [3, 0.3, 0]]),
}
# Each clustering is tried on so many cohorts from one chain, and on a fifth as many from two.
CLUSTERINGS = {"typology": 200, "range": 50, "ward": 50, "ward_mfpca": 50}
# The test rejects at 5% if none of 19 null cohorts is as sharp. They are drawn in these stages, so that most
# cohorts from one chain are settled after a few.
STAGES = 2, 5, 12


class Design(NamedTuple):
    """How a cohort is observed."""

    size: int
    is_censored: bool = False
    is_weighted: bool = False


DESIGNS = {
    "200 whole": Design(200),
    "800 censored": Design(800, is_censored=True),
    "200 weighted": Design(200, is_weighted=True),
}
# A range takes seven fits of every null cohort, so its censored cohorts are smaller.
RANGE_DESIGNS = {
    "200 whole": Design(200),
    "200 censored": Design(200, is_censored=True),
    "200 weighted": Design(200, is_weighted=True),
}


def draw_cohort(population: str, design: Design, rng: np.random.Generator) -> cf.Trajectories:
    """Simulate a cohort. Its sampling weights, if it has any, are lognormal and leave it 60% of its size."""
    jumps, rates = POPULATIONS[population]
    ends = rng.uniform(2, 1.5 * END, design.size).clip(max=END) if design.is_censored else END
    shares = np.full(len(rates), 1 / len(rates))
    paths = cf.simulate.markov_mixture(design.size, shares, jumps, rates, ends, random_state=rng)
    if design.is_weighted:
        events = paths.to_events()
        events["weight"] = rng.lognormal(0, 0.7, design.size)[events["id"]]
        paths = cf.Trajectories.from_events(events, weight="weight").with_design("sampling")
    if design.is_censored:
        paths = paths.censor(END, absorbing=[2] if rates[0][2] == 0 else [])
    return paths


def is_rejected(paths: cf.Trajectories, clustering: str, n_clusters: int, rng: np.random.Generator) -> bool:
    """Cluster a cohort, and tell whether the test rejects one population at 5%."""
    if clustering.startswith("ward"):
        model = (cf.CategoricalMFPCA if clustering == "ward_mfpca" else cf.OptimalEncoding)(cf.BSpline(6), 4)
    else:
        model = cf.Typology(range(2, 9) if clustering == "range" else n_clusters, random_state=rng).fit(paths)
        n_clusters = model.n_clusters_
    tests = (cf.cluster_test(paths, model, n_clusters, n_null, rng) for n_null in STAGES)
    return all(test.p_value == 1 / (1 + len(test.null)) for test in tests)


def rejections(clustering: str, population: str, design: Design, repeats: int) -> float:
    """Give the share of cohorts that are rejected. A fixed number of clusters is 3 for one chain, and 2 for two."""
    rng = np.random.default_rng(4)
    n_clusters = 3 if population.startswith("one") else 2
    cohorts = (draw_cohort(population, design, rng) for _ in range(repeats))
    return float(np.mean([is_rejected(paths, clustering, n_clusters, rng) for paths in cohorts]))


def report(clustering: str) -> None:
    """Print the table of one clustering. Ward on the MFPCA's scores is tried on two chains only."""
    designs = RANGE_DESIGNS if clustering == "range" else DESIGNS
    print(f"{clustering:<44}" + "".join(f"{name:>14}" for name in designs))
    for population in POPULATIONS:
        is_one_chain = population.startswith("one")
        if is_one_chain and clustering == "ward_mfpca":
            continue
        n_cohorts = CLUSTERINGS[clustering] if is_one_chain else CLUSTERINGS[clustering] // 5
        shares = [rejections(clustering, population, design, n_cohorts) for design in designs.values()]
        print(f"{population:<44}" + "".join(f"{share:>14.1%}" for share in shares), f" of {n_cohorts}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cf.DataWarning)
    for name in sys.argv[1:] or CLUSTERINGS:
        report(name)
