"""The regression of the cells' shares, against least squares on each path's shares."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close, awkward_cohort, cohort, plain_integrals

import cfda_jax as cf


def overlapping_cohort(n_paths):
    rng = np.random.default_rng(0)
    starts = rng.uniform(0, 4, 3 * n_paths)
    spells = {"id": np.repeat(range(n_paths), 3), "state": np.tile(list("abc"), n_paths), "start": starts}
    return cf.Trajectories.from_spells(pd.DataFrame(spells).assign(end=starts + 2), window=(0, 6))


COHORTS = {
    "gaps and ties": lambda: awkward_cohort(0, 60),
    "frequencies": lambda: cohort(60, weighted=True).with_design(weights="frequency"),
    "overlaps": lambda: overlapping_cohort(60),
}


@pytest.mark.filterwarnings("ignore::cfda_jax.DataWarning")
@pytest.mark.parametrize("name", COHORTS)
def test_effects_and_errors_are_those_of_each_paths_shares(name):
    ages = np.random.default_rng(1).normal(50, 10, 60)
    paths = COHORTS[name]().with_covariates({"age": ages})
    cells = cf.StateRegression("age", cf.Step(2), n_bootstrap=0).fit(paths)._cells

    shares = plain_integrals(paths, cf.Step(cells.edges))[0] / np.diff(cells.edges)
    weights = np.asarray(paths.weights)
    design = np.column_stack([np.ones(60), ages])
    bread = np.linalg.solve(design.T * weights @ design, design.T)
    effects = np.tensordot(bread * weights, shares, 1)
    assert_close(cells.effects[1], effects[1])

    squared_weights = weights if name == "frequencies" else weights**2
    squared_residuals = (shares - np.tensordot(design, effects, 1)) ** 2
    leverages = bread[1] ** 2 * squared_weights
    sandwich = np.tensordot(leverages, squared_residuals, 1)
    if_all_varied_alike = leverages.sum() * np.average(squared_residuals, axis=0, weights=squared_weights)
    assert_close(cells.errors[1], np.sqrt(np.maximum(sandwich, if_all_varied_alike)))
