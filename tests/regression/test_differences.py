"""The periods in which an effect is clear."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close

import cfda_jax as cf
from benchmarks.studies import findings
from cfda_jax.estimator.bands import chain_quantile

DESKS = findings.Design({"a": findings.between(30, 36), "b": findings.between(34, 40)}, (1000, 1000), 60)


@pytest.fixture(scope="module")
def paths():
    return DESKS.cohort(np.random.default_rng(0))


@pytest.fixture(scope="module")
def model(paths):
    return cf.StateRegression("group", n_bootstrap=0).fit(paths)


def test_a_sharp_onset_gives_one_period_with_the_mean_difference(paths, model):
    found = model.differences().set_index("state")
    assert found.columns.tolist() == ["term", "start", "end", "effect"]
    assert sorted(found.index) == ["done", "open"]
    term, start, end, effect = found.loc["done"]
    assert term == "group[T.b]"
    assert 30 <= start < 31 < 39 < end <= 40
    shares = cf.describe.time_spent(paths.cut(end, start))["done"].groupby(paths.covariates["group"]).mean()
    assert_close(effect, (shares["b"] - shares["a"]) / (end - start))


def test_the_curve_is_thick_in_that_period_alone(model):
    start, end = model.differences().loc[0, ["start", "end"]]
    thick = [line.get_xdata() for line in cf.plot.effects(model).lines if line.get_linewidth() == 3]
    assert [(np.nanmin(own), np.nanmax(own)) for own in thick] == [(start, end)] * 2


@pytest.mark.slow
def test_streams_other_bases_and_saved_models_give_the_same(paths, model, tmp_path):
    model.save(tmp_path / "model.cfda")
    streamed = cf.StateRegression("group", cf.Step(3), 0).fit([paths[:700], paths[700:]])
    for other in (streamed, cf.load(tmp_path / "model.cfda")):
        pd.testing.assert_frame_equal(other.differences(), model.differences())


def test_a_model_of_an_earlier_release_asks_for_a_new_fit(request):
    model = cf.load(request.config.rootpath / "tests/io/version-3/StateRegression.cfda")
    with pytest.raises(cf.DataError, match="Fit it again"):
        model.differences()


@pytest.mark.slow
def test_a_small_level_is_named_and_gets_no_period():
    design = DESKS._replace(sizes=(1000, 4))
    with pytest.warns(cf.DataWarning, match=r"group\[T.b\]") as caught:
        found = findings.differences_in(design, np.random.default_rng(0))
    assert found.empty
    assert "too few to judge" in str(caught[-1].message)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sharp onsets", "times over many scales", "censoring"])
def test_periods_are_rarely_false(name):
    false, true = findings.false_and_true(findings.DESIGNS[name], 30)
    assert false <= 0.1
    assert true >= 0.9


@pytest.mark.parametrize("correlation", [0, 0.9, 0.99])
def test_the_bound_holds_a_simulated_chain_of_estimates(correlation):
    lags = np.abs(np.subtract.outer(*[np.arange(30)] * 2))
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(30), correlation**lags, 50_000)
    bound = chain_quantile(np.append(0, np.full(29, correlation)), 0.95)
    assert 0.025 < np.mean(np.abs(draws).max(axis=1) > bound) < 0.053
