"""The effects on the whole time in each state."""

import numpy as np
import pandas as pd
import pytest

import cfda_jax as cf
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.time_text import period_in_one_unit
from cfda_jax.report import comparison

N = 400
RNG = np.random.default_rng(0)
CASES = pd.DataFrame({"id": range(N), "team": np.tile(["east", "west"], N // 2), "age": RNG.normal(50, 10, N)})
CASES["wait"] = RNG.exponential(np.where(CASES["team"] == "east", 5, 2))
pytestmark = pytest.mark.filterwarnings("ignore::cfda_jax.DataWarning")


def cohort(follow_up=np.inf):
    is_done = CASES["wait"] <= follow_up
    last_rows = CASES.assign(time=np.minimum(CASES["wait"], follow_up), state=np.where(is_done, "done", "open"))
    events = pd.concat([CASES.assign(time=0.0, state="open"), last_rows])
    events["time"] = pd.to_timedelta(events["time"], "D")
    paths = cf.Trajectories.from_events(events, covariates=["team", "age"], unit="days", until=False)
    return paths.censor(10, absorbing=["done"])


def fit(formula, paths):
    return cf.StateRegression(formula, cf.Step(2), n_bootstrap=99, random_state=0).fit(paths)


def test_totals_are_the_regression_of_the_time_spent():
    totals = fit("team + age", cohort()).totals().xs("open", level="state")
    design = np.column_stack([np.ones(N), CASES["team"] == "west", CASES["age"]])
    time_open = CASES["wait"].clip(upper=10).to_numpy()
    bread = np.linalg.pinv(design)
    effects = bread @ time_open
    squares = (time_open - design @ effects) ** 2
    variances = np.maximum(bread**2 @ squares, (bread**2).sum(axis=1) * squares.mean())
    np.testing.assert_allclose(totals["effect"], effects, rtol=1e-6)
    np.testing.assert_allclose(totals["standard_error"], variances**0.5, rtol=1e-6)
    np.testing.assert_allclose(totals.loc["team[T.west]", "reference"], effects @ [1, 0, CASES["age"].mean()])


def test_censored_totals_are_differences_of_restricted_means():
    follow_up = np.random.default_rng(1).uniform(0, np.where(CASES["team"] == "east", 12, 600))
    means = {}
    for team, rows in CASES.assign(end=np.minimum(CASES["wait"], follow_up)).sort_values("end").groupby("team"):
        survival = np.cumprod(1 - (rows["wait"] == rows["end"]).to_numpy() / np.arange(len(rows), 0, -1))
        means[team] = np.append(1, survival[:-1]) @ np.diff(rows["end"].clip(upper=10), prepend=0)
    model = fit("team", cohort(follow_up))
    assert model.loss_strata_
    total = model.totals().loc[("team[T.west]", "open")]
    assert total["effect"] == pytest.approx(means["west"] - means["east"], abs=0.02)
    assert total["reference"] == pytest.approx(means["east"], abs=0.02)


def test_a_level_that_is_lost_early_has_no_total():
    totals = fit("team", cohort(np.where(CASES["team"] == "east", 4, np.inf))).totals()
    assert totals.isna().all(axis=None)


def test_a_report_opens_with_the_totals_against_the_named_reference(tmp_path):
    paths = cohort()
    fit("C(team, Treatment('west'))", paths).save(tmp_path / "model.cfda")
    east, west = CASES["wait"].clip(upper=10).groupby(CASES["team"]).mean()
    first = next(comparison.findings(cf.load(tmp_path / "model.cfda"), paths))
    assert first.startswith("Those with team 'east' spend ")
    assert f"{east:.1f} days in 'open'" in first
    assert f"{west:.1f}" in first
    assert f"which is {east - west:.1f} more (95% interval" in first


def test_a_period_has_one_unit():
    assert period_in_one_unit(0.0069, 0.109, 0, TimeScale("days")) == "from 0.166 to 2.6 hours"
    assert period_in_one_unit(0.0069, 12, 0, TimeScale("days")) == "from 0.0069 to 12 days"
