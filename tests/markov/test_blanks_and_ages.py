"""Covariates that are blank on some rows, and chains on the scale of age."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from support import assert_close

import cfda_jax as cf


def yearly_tests(size=400):
    """A marker of 0 or 1 that has no effect, of which a fifth are lost."""
    rng, rows = np.random.default_rng(1), []
    for person, death in enumerate(rng.exponential(10, size)):
        rows += [(person, year, "alive", rng.integers(2)) for year in range(int(min(death, 10)) + 1)]
        rows += [(person, death, "dead", np.nan)] * (death < 10).item()
    table = pd.DataFrame(rows, columns=["id", "time", "state", "marker"])
    return table.assign(marker=table["marker"].mask(rng.random(len(table)) < 0.2))


TABLE = yearly_tests()
PATHS = cf.Trajectories.from_events(TABLE, changing=["marker"])


@pytest.mark.filterwarnings("ignore:.* individuals lack a covariate of")
@pytest.mark.parametrize(
    "options", [{}, pytest.param({"observation": "visits", "exact_states": ["dead"]}, marks=pytest.mark.slow)]
)
def test_only_the_time_without_a_value_is_left_out(options):
    following = TABLE.groupby("id").shift(-1)
    sums = pd.DataFrame({"deaths": following["state"] == "dead", "time": following["time"] - TABLE["time"]})
    known = sums.groupby(TABLE["marker"]).sum()
    model = cf.MarkovChain(formula="marker", missing="drop", **options)
    for data in (PATHS, [PATHS[:150], PATHS[150:]]):
        with pytest.warns(cf.DataWarning, match=r"That time is left out, and is (19|20|21)% of all"):
            model.fit(data)
        rates = [model.generator(0, {"marker": own}).loc["alive", "dead"] for own in (0, 1)]
        assert_close(rates, known["deaths"] / known["time"], 1e-5)
    assert_close(model.score(PATHS) * len(PATHS), model.log_likelihood_)


def test_the_refusal_says_what_dropping_would_do():
    with pytest.raises(cf.DataError, match=r"lack 'marker' for some of their time .* leave out that time"):
        cf.MarkovChain(formula="marker").fit(PATHS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cfda_jax.DataWarning")
def test_a_path_with_misread_states_ends_at_its_first_blank():
    rng = np.random.default_rng(0)
    table = cf.simulate.markov(400, [[0, 1], [0, 0]], [0.2, 0], 8, random_state=0).to_wide(range(9)).stack()
    table = table.astype(int).rename_axis(["id", "time"]).reset_index(name="state")
    table.loc[(rng.random(len(table)) < 0.1) & (table["time"] > 0), "state"] = 0
    table["x"] = np.where(rng.random(len(table)) < 0.1, np.nan, rng.random(len(table)))
    before = table[table["x"].isna().groupby(table["id"]).cumsum() - table["x"].isna() == 0].fillna(0.5)
    model = cf.MarkovChain(
        formula="x", observation="visits", allowed=[(0, 1)], misclassification=[(1, 0)], missing="drop"
    )
    found = [model.fit(cf.Trajectories.from_events(own, changing=["x"])).log_likelihood_ for own in (table, before)]
    assert_close(*found, 1e-9)


@pytest.fixture(scope="module")
def lives():
    rng = np.random.default_rng(0)
    entries = rng.uniform(50, 70, 2000)
    deaths = entries + rng.exponential(50, 2000)
    deaths = np.where(deaths < 70, deaths, 70 + rng.exponential(10, 2000))
    table = {"entry": entries, "time": deaths.clip(max=90), "dead": deaths < 90}
    return cf.Trajectories.from_outcomes(table, status="dead", start="entry", initial="alive")


def test_a_forecast_starts_at_the_given_age(lives):
    model = cf.MarkovChain(change_times=[70]).fit(lives)
    young, old = (model.generator(age).to_numpy() for age in (60, 80))
    expected = (expm(5 * young) @ expm(3 * old))[0]
    assert_close(model.state_probabilities([8], since=65).iloc[0], expected)
    assert_close(model.first_passage("dead", 8, since=65)["alive"], expected[1])
    assert_close(model.first_passage("dead", since=75)["alive"], 1 / old[0, 1])
    assert_close(model.expected_time(4, since=75)["time"]["alive"], -np.expm1(-4 * old[0, 1]) / old[0, 1])
    lower, upper = model.confidence_band([8], since=65)
    assert lower.iloc[0, 1] < expected[1] < upper.iloc[0, 1] < expected[1] + 0.05
    for call in (model.state_probabilities, model.expected_time, lambda time: model.first_passage("dead", time)):
        with pytest.raises(cf.DataError, match=r"paths start at time 50\.\d+ or later.* since="):
            call(5)


def test_without_periods_only_a_time_that_looks_like_an_age_is_refused(lives):
    model = cf.MarkovChain().fit(lives)
    assert_close(model.state_probabilities([10]), model.state_probabilities([10], since=60))
    with pytest.raises(cf.DataError, match="since="):
        model.state_probabilities([70])
