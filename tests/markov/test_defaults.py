"""First visits that may be misread, the covariates of a forecast, and what a model must not leave out."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit
from support import ROOT, assert_close

import cfda_jax as cf


def test_a_first_visit_is_misread_as_the_others_are():
    rng = np.random.default_rng(0)
    onsets = np.where(rng.random(3000) < 0.3, 0, rng.exponential(10, 3000))
    seen = (onsets[:, None] <= np.arange(6)) ^ (rng.random((3000, 6)) < 0.12)
    paths = cf.Trajectories.from_wide(pd.DataFrame(seen.astype(int)), states=[0, 1])

    def minus_log_likelihood(point):
        """Sum over the first visit at which each is truly ill."""
        ill, stays, false_alarm, missed = expit(point)
        chances = np.append(ill, (1 - ill) * np.append(stays ** np.arange(5) * (1 - stays), stays**5))
        positive = np.where(np.arange(7)[:, None] <= np.arange(6), 1 - missed, false_alarm)
        return -np.log(np.where(seen[:, None], positive, 1 - positive).prod(axis=2) @ chances).sum()

    best = minimize(minus_log_likelihood, [0, 2, -2, -2])
    ill, stays, *misread = expit(best.x)
    model = cf.MarkovChain(allowed=[(0, 1)], misclassification=[(0, 1), (1, 0)], errors="model").fit(paths)
    assert_close(model.log_likelihood_, -best.fun, 1e-8)
    assert_close([model.initial_[1], model.rates_[0]], [ill, -np.log(stays)], 1e-4)
    assert_close(np.fliplr(model.misclassification_).diagonal(), misread, 1e-4)
    np.testing.assert_allclose([ill, -np.log(stays), *misread], [0.3, 0.1, 0.12, 0.12], rtol=0.1)
    assert_close(model.score(paths) * 3000, model.log_likelihood_)
    firsts = model.true_states(paths).xs(0, level="time")
    assert firsts[1].mean() == pytest.approx(ill, abs=1e-4)
    assert (firsts["most_likely"] != seen[:, 0]).mean() > 0.05
    assert model.set_params(exact_first_visit=True).fit(paths).initial_[1] == pytest.approx(seen[:, 0].mean())


@pytest.fixture(scope="module")
def patients():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": rng.uniform(60, 90, 1000), "sex": rng.choice(["F", "M"], 1000, p=[0.7, 0.3])})
    deaths = rng.exponential(6 * np.exp(-0.08 * (table["age"] - 75) - 0.4 * (table["sex"] == "M")))
    table = table.assign(time=deaths.clip(max=10), dead=deaths < 10, w=rng.uniform(1, 3, 1000))
    return table, cf.Trajectories.from_outcomes(
        table, status="dead", initial="alive", covariates=["age", "sex"], weight="w"
    )


def test_a_forecast_is_for_the_means_of_the_covariates_that_it_is_not_given(patients, tmp_path):
    table, paths = patients
    cf.MarkovChain(formula="age + sex").fit([paths[:300], paths[300:]]).save(tmp_path / "chain")
    model = cf.load(tmp_path / "chain")
    age, men = np.average(np.column_stack([table["age"], table["sex"] == "M"]), axis=0, weights=table["w"])
    assert model.profile_ == {"age": pytest.approx(age), "sex": pytest.approx({"F": 1 - men, "M": men})}
    assert f"forecasts are for age at its mean of {age:.4g}, sex as in the cohort" in repr(model)
    effects = model.effects_["estimate"].droplevel(["from", "to"])
    for given, at in (None, age), ({"age": 80}, 80):
        rate = model.rates_["alive"] * np.exp(effects["age"] * at + effects.drop("age").item() * men)
        assert_close(model.generator(0, given).loc["alive", "dead"], rate)
        assert_close(model.first_passage("dead", covariates=given)["alive"], 1 / rate)
        assert_close(model.state_probabilities([5], given)["alive"], [np.exp(-5 * rate)])
        assert_close(model.expected_time(5, given).loc["alive", "time"], -np.expm1(-5 * rate) / rate)
        assert model.sample(5000, None, 0, given).ends.mean() == pytest.approx(1 / rate, rel=0.05)
    with pytest.raises(cf.DataError, match="needs 'age', and has no 'Age'"):
        model.first_passage("dead", covariates={"Age": 80, "sex": "F"})


@pytest.mark.parametrize(
    ("model", "remedy"),
    [(cf.MarkovChain(formula="age"), r"formula='age \+ sex'"), (cf.MarkovMixture(), "membership='sex'")],
)
def test_a_model_must_hold_what_being_observed_depends_on(patients, model, remedy):
    with pytest.raises(cf.DataError, match=f"may depend on 'sex', which this model lacks.*{remedy}"):
        model.fit(patients[1].censor(10, absorbing="dead", depends_on="sex"))


def test_a_chain_that_a_release_saved_keeps_its_meaning():
    model = cf.load(ROOT / "tests/io/version-4/panel.cfda")
    assert (model.errors, model.exact_first_visit, model.observation_) == ("model", True, "visits")
    assert model.profile_ == {"x": 0}
    assert_close(model.state_probabilities([2]), model.state_probabilities([2], {"x": 0}))
