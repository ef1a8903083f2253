import html
import json

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone, is_classifier
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from support import assert_close, awkward_cohort, cohort, plain_integrals, reference

import cfda_jax as cf
from benchmarks import prediction
from benchmarks.studies import censoring
from cfda_jax.cli.app import main

RNG = np.random.default_rng(0)
BASIS = cf.Step(3)
PATHS = cohort(200, weighted=True).with_covariates({"x": RNG.normal(size=200)})
SPENT = cf.describe.time_spent(PATHS).to_numpy()
NUMBERS = 1990 + SPENT[:, 0] + PATHS.covariates["x"].to_numpy() + RNG.normal(size=200)
CLASSES = np.array(list("uvw"))[np.digitize(NUMBERS, [1991, 1992])]
TIMES = np.array([0.5, 3.1, 5.5])


def whitened(paths):
    """V of three steps, in units in which the penalty is a sum of squares. Each step's edge has the slope 12."""
    differences = np.diff(np.eye(3), axis=0)
    penalty = 36 * (np.eye(3) / 3 + 12 * differences.T @ differences / (2 * np.pi) ** 2)
    return (plain_integrals(paths, BASIS)[0] @ np.linalg.inv(np.linalg.cholesky(penalty)).T).reshape(len(paths), -1)


def test_the_regressor_is_scikit_learns_ridge():
    for paths, y in (PATHS, NUMBERS), (awkward_cohort(0), NUMBERS[:50]):
        X = whitened(paths)
        theirs = Ridge(0.01 * paths.weights.sum()).fit(X, y, paths.weights)
        ours = cf.EncodingRegressor(BASIS, 0.01, jumps=False).fit(paths, y)
        assert_close(ours.predict(paths) - 1990, theirs.predict(X) - 1990, 1e-8)
        assert ours.score(paths, y) == pytest.approx(theirs.score(X, y, paths.weights))


@pytest.mark.parametrize("y", [CLASSES, CLASSES == "u"])
def test_the_classifier_is_scikit_learns_logistic_regression(y):
    X = whitened(PATHS)
    theirs = LogisticRegression(C=1 / (1e-3 * PATHS.weights.sum()), tol=1e-10).fit(X, y, PATHS.weights)
    ours = cf.EncodingClassifier(BASIS, 1e-3, jumps=False).fit(PATHS, y)
    assert_close(ours.predict_proba(PATHS), theirs.predict_proba(X), 1e-4)
    assert ours.predict(PATHS).tolist() == theirs.predict(X).tolist()
    assert ours.score(PATHS, y) == pytest.approx(theirs.score(X, y, PATHS.weights))
    assert np.shape(ours.effect(TIMES)) == (3, 3, 4)[y.dtype == bool :]


def test_single_jumps_take_their_own_form_to_the_same_result(monkeypatch):
    paths = cf.simulate.birth_death(300, random_state=0)
    y = cf.describe.time_spent(paths)[0] ** 2 + RNG.normal(0, 0.1, 300)
    plain = cf.EncodingRegressor(BASIS).fit(paths, y)
    monkeypatch.setattr("cfda_jax.engine.buckets.MIN_SHARED_JUMPS", 10)
    assert_close(cf.EncodingRegressor(BASIS).fit(paths, y).selection_, plain.selection_, 1e-8)


def test_effects_are_recovered_and_centred():
    assert prediction.recovery(20_000) > 0.98
    model = cf.EncodingRegressor(BASIS, formula="x").fit(PATHS, NUMBERS)
    effect = model.effect(TIMES)
    assert np.abs((effect * cf.describe.state_probabilities(PATHS, TIMES)).sum(axis=1)).max() < 1e-12
    np.testing.assert_allclose(effect["a"] - effect[["b", "c", "d"]].mean(axis=1), 1, atol=0.3)
    assert model.covariate_effects_.loc["x", "effect"] == pytest.approx(1, abs=0.2)


def test_channels_are_centred_apart_and_overlaps_not_at_all():
    both = cf.Trajectories.combine({"one": PATHS, "two": PATHS.recode({"b": "a"})})
    effect = cf.EncodingRegressor(BASIS, 1e-3).fit(both, NUMBERS).effect(TIMES)
    terms = effect * cf.describe.state_probabilities(both, TIMES)
    assert np.abs([terms.filter(like=name).sum(axis=1) for name in ("one", "two")]).max() < 1e-12
    starts = RNG.uniform(0, 4, (200, 2))
    spells = {"id": np.arange(200).repeat(2), "start": starts.ravel(), "state": np.resize(["p", "q"], 400)}
    paths = cf.Trajectories.from_spells(spells | {"end": (starts + RNG.uniform(0, 2, (200, 2))).ravel()}, window=(0, 6))
    effect = cf.EncodingRegressor(BASIS).fit(paths, cf.describe.time_spent(paths) @ [2, 3]).effect(TIMES)
    np.testing.assert_allclose(effect, [[2, 3]] * 3, atol=1e-3)


@pytest.mark.parametrize("kind", [cf.EncodingRegressor, cf.EncodingClassifier])
def test_a_unit_stays_together(kind):
    """Copies of a path in other folds would reward learning its noise by heart."""
    table = cohort(30).to_events()
    copies = pd.concat(table.assign(unit=table["id"], id=table["id"] + 30 * number) for number in range(8))
    paths = cf.Trajectories.from_events(copies, covariates=["unit"])
    y = np.random.default_rng(1).integers(2, size=30)[paths.covariates["unit"]]
    apart, together = (kind(cf.Step(12)).fit(own, y).penalty_ for own in (paths, paths.with_design(unit="unit")))
    assert together > 1000 * apart


@pytest.mark.parametrize(("kind", "y"), [(cf.EncodingRegressor, NUMBERS), (cf.EncodingClassifier, CLASSES)])
@pytest.mark.slow
def test_every_way_to_give_the_outcomes(kind, y):
    paths, model = PATHS.with_covariates({"y": y}), kind(BASIS, formula="x")
    expected = clone(model).fit(paths, y).coefficients_
    stream = [paths[:70], paths[70:]]
    for X, given in (paths, "y"), (paths, paths.covariates["y"][::-1]), (paths, list(y)), (stream, "y"), (stream, y):
        assert_close(clone(model).fit(X, given).coefficients_, expected, 1e-6)
    small = clone(model).set_params(compute=cf.Compute(memory="8kB"))
    assert_close(
        small.set_params(penalty=clone(model).fit(paths, y).penalty_).fit(paths, y).coefficients_, expected, 1e-3
    )


def test_pipelines_and_searches():
    model = cf.EncodingClassifier(BASIS, 1e-3)
    assert is_classifier(model)
    assert cross_val_score(make_pipeline(model), PATHS, pd.Series(CLASSES == "u"), cv=3, scoring="roc_auc").min() > 0.6
    search = GridSearchCV(cf.EncodingRegressor(BASIS), {"penalty": [1e-3, 1e3], "basis__cells": [1, 3]}, cv=3)
    assert search.fit(PATHS, NUMBERS).best_params_["penalty"] == 1e-3


def test_unfinished_paths_count_as_they_are_expected_to_go_on():
    rng = np.random.default_rng(0)
    whole = censoring.whole_cohort(4000, True, rng, speeds=censoring.ALIKE)
    y = cf.describe.time_spent(whole.cut(12))["b"] + rng.normal(size=4000)
    paths = censoring.censored(censoring.hidden(whole, "follow-up", rng))
    model = cf.EncodingRegressor(BASIS).fit(paths, y)
    effect = model.effect([2, 6, 10])
    np.testing.assert_allclose(effect["b"] - effect["a"], 1, atol=0.1)
    assert np.polyfit(model.predict(paths[paths.observed < 1]), y[paths.observed < 1], 1)[0] == pytest.approx(
        1, abs=0.05
    )
    with pytest.raises(cf.DataError, match=r"Fit it again on paths.censor\(12\)"):
        cf.EncodingRegressor(BASIS).fit(whole.cut(12), y).predict(paths)


@pytest.mark.parametrize("penalty", ["auto", 0])
def test_perfect_separation_has_a_finite_answer(penalty):
    for formula, y in (None, SPENT[:, 0] > 1), ("x", PATHS.covariates["x"] > 0):
        model = cf.EncodingClassifier(BASIS, penalty, formula).fit(PATHS, y)
        assert np.isfinite(model.decision_function(PATHS)).all()
        assert model.score(PATHS, y) > 0.97


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (cf.EncodingClassifier(), ["u"] * 200, "one class 'u'"),
        (cf.EncodingClassifier(), NUMBERS, "EncodingRegressor"),
        (cf.EncodingRegressor(), CLASSES, "EncodingClassifier"),
        (cf.EncodingRegressor(), np.where(np.arange(200) == 3, np.nan, 1), r"outcome is missing \(id 3\)"),
        (cf.EncodingClassifier(), [None, *CLASSES[1:]], "outcome is missing"),
        (cf.EncodingRegressor(), NUMBERS[:9], "9 outcomes for 200"),
        (cf.EncodingRegressor(), None, "not given"),
        (cf.EncodingRegressor(), "age", "'age' is no covariate"),
        (cf.EncodingRegressor(formula="x"), "x", "in the formula too"),
        (cf.EncodingRegressor(penalty=-1), NUMBERS, "penalty is -1"),
    ],
)
def test_bad_requests(model, y, message):
    with pytest.raises(cf.DataError, match=message):
        model.fit(PATHS, y)


def test_missing_outcomes_can_be_dropped():
    with pytest.warns(cf.DataWarning, match="1 of 200 individuals lack"):
        model = cf.EncodingRegressor(BASIS, missing="drop").fit(PATHS, [np.nan, *NUMBERS[1:]])
    assert_close(model.coefficients_, cf.EncodingRegressor(BASIS).fit(PATHS[1:], NUMBERS[1:]).coefficients_)


def test_the_plot_shows_the_effects():
    model = cf.EncodingClassifier(BASIS, 1e-3).fit(PATHS, CLASSES)
    assert [ax.get_title() for ax in cf.plot.effects(model)] == ["Class u", "Class v", "Class w"]
    times, drawn = cf.plot.effects(model, "w", states="a").lines[-1].get_data()
    assert_close(drawn, model.effect(times)[2, :, 0])


@pytest.mark.parametrize(
    ("y", "said"), [(NUMBERS, "'a' around"), (CLASSES, "commonest class"), (RNG.normal(size=200), "no clear gain")]
)
def test_the_command(y, said, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = PATHS.to_events().drop(columns="weight")
    table.assign(Y=y[table["id"]]).to_csv("known.csv", index=False)
    table.to_csv("new.csv", index=False)
    assert not main(["predict", "known.csv", "--outcome=y", "--basis=step:3", "--json"])
    facts = json.loads(capsys.readouterr().out)
    assert said in html.unescape((tmp_path / "results/report.html").read_text())
    paths, model = cf.read("new.csv"), cf.load("results/model.cfda")
    found = pd.read_csv("results/predictions.csv", index_col="id")
    held = (found["fold"] == 0).to_numpy()
    expected = clone(model).fit(paths[~held], y[~held]).predict(paths[held])
    assert found["predicted"][held].tolist() == pytest.approx(expected.tolist())
    if y.dtype == float:
        assert facts["skill"][0]["constant guess"] == pytest.approx(y.std())
    assert not main(["transform", "results/model.cfda", "new.csv", "--out=new"])
    assert pd.read_csv("new/predictions.csv")["predicted"].tolist() == pytest.approx(model.predict(paths).tolist())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["biofam_wide.csv", "crisps_tds.csv"])
def test_real_data_are_predicted_as_well_as_by_a_ridge(name, monkeypatch):
    monkeypatch.setattr(prediction, "DATA", reference("data"))
    assert prediction.accuracy(name) >= prediction.REAL[name][2]
