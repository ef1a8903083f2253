"""Outcomes, weights and classes, however they are given."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold, cross_val_score
from support import assert_close

import cfda_jax as cf
from cfda_jax.cli.app import main
from cfda_jax.data.selection import by_id

RNG = np.random.default_rng(0)
EVENTS = cf.simulate.birth_death(120, random_state=0).to_events().assign(id=lambda table: table["id"] + 5001)
PATHS = cf.Trajectories.from_events(EVENTS)
OUTCOMES = cf.describe.time_spent(PATHS)[0] + RNG.normal(0, 0.2, 120)
WEIGHTS = pd.Series(RNG.integers(1, 5, 120), PATHS.ids)


def regressor():
    return cf.EncodingRegressor(cf.BSpline(5), 0.01)


@pytest.mark.parametrize("typo", [50007, 507, 5121])
@pytest.mark.parametrize("order", ["sort_index", "sort_values"])
def test_one_mistyped_id_is_refused_by_name(typo, order):
    outcomes = getattr(OUTCOMES.rename({5007: typo}).rename_axis(None), order)()
    with pytest.raises(cf.DataError, match=f"y lacks ids 5007, and has {typo} instead"):
        regressor().fit(PATHS, outcomes)


@pytest.mark.parametrize(
    "ids", [np.arange(1, 101), np.cumsum(np.arange(100) % 3 + 1), [f"p{own}" for own in range(100)]]
)
def test_row_numbers_that_a_split_has_left_go_by_position(ids):
    column = pd.Series(np.arange(100.0))
    for rows in (np.arange(20, 100), np.array([7]), RNG.permutation(100)[:70]):
        assert by_id(column.iloc[rows], pd.Index(ids)[rows], "y").tolist() == rows.tolist()


def test_row_numbers_among_shuffled_ids_are_refused():
    with pytest.raises(cf.DataError, match=r"y lacks ids.*to_numpy"):
        by_id(pd.Series(range(100)).iloc[20:], pd.Index(RNG.permutation(100)[20:]), "y")


def test_cross_validation_splits_a_default_index_whatever_the_ids():
    shuffled = PATHS[np.random.default_rng(1).permutation(120)]
    outcomes = OUTCOMES.loc[shuffled.ids].reset_index(drop=True)
    scores = [cross_val_score(regressor(), shuffled, y, cv=KFold(2)) for y in (outcomes, outcomes.to_numpy())]
    assert_close(*scores)


def test_weights_go_by_id_and_are_not_broadcast():
    model = regressor().fit(PATHS, OUTCOMES)
    errors, spread = OUTCOMES - model.predict(PATHS), OUTCOMES - np.average(OUTCOMES, weights=WEIGHTS)
    expected = 1 - WEIGHTS @ errors**2 / (WEIGHTS @ spread**2)
    for data in (PATHS, [PATHS[:50], PATHS[50:]]):
        assert_close(model.score(data, OUTCOMES[::-1], WEIGHTS.sample(frac=1, random_state=0)), expected)
        assert_close(model.score(data, OUTCOMES, WEIGHTS.to_numpy()), expected)
    for bad, message in (([2], "1 weights in sample_weight for 120"), (2, "shape"), (-WEIGHTS, "0 or more")):
        with pytest.raises(cf.DataError, match=message):
            model.score(PATHS, OUTCOMES, bad)


def test_a_weight_in_the_fit_is_a_repeated_individual():
    rows = np.repeat(np.arange(120), WEIGHTS)
    repeated = regressor().fit(PATHS[rows], OUTCOMES.to_numpy()[rows])
    assert_close(regressor().fit(PATHS, OUTCOMES, WEIGHTS[::-1]).predict(PATHS), repeated.predict(PATHS), 1e-8)
    scores = cross_val_score(regressor(), PATHS, OUTCOMES, cv=KFold(3), params={"sample_weight": WEIGHTS})
    assert (scores > 0.3).all()


@pytest.mark.slow
def test_balanced_classes_have_equal_mean_probabilities(tmp_path):
    classes = np.where(OUTCOMES > 0.9, 296.2, 300.4)
    model = cf.EncodingClassifier(cf.BSpline(5), 0.01, class_weight="balanced").fit([PATHS[:50], PATHS[50:]], classes)
    chances = model.predict_proba(PATHS)
    assert_close(pd.Series(chances[:, 0]).groupby(classes).mean().mean(), 0.5, 1e-3)
    weights = (60 / pd.Series(classes).value_counts()).to_dict()
    model.set_params(class_weight=weights).fit(PATHS, classes).save(tmp_path / "m")
    assert_close(cf.load(tmp_path / "m").predict_proba(PATHS), chances, 1e-5)
    with pytest.raises(cf.DataError, match="class_weight has 'x', which is no class"):
        model.set_params(class_weight={"x": 2}).fit(PATHS, classes)


@pytest.mark.slow
@pytest.mark.parametrize("codes", [["296.2", "296.20", "300.4"], ["001", "01", "1"], ["kept"] * 119 + ["lost"]])
def test_the_command_keeps_classes_as_typed(codes, tmp_path, capsys):
    EVENTS.assign(code=np.resize(codes, 120)[EVENTS["id"] - 5001]).to_csv(tmp_path / "x.csv", index=False)
    flags = ["--outcome", "code", "--kind", "class", "--basis", "step:2", "--penalty", "0.1", "--no-report"]
    assert main(["predict", str(tmp_path / "x.csv"), *flags, "--out", str(tmp_path)]) == 0
    assert cf.load(tmp_path / "model.cfda").classes_.tolist() == sorted(set(codes))
    assert ("Class 'lost' has 1 individual, which is too rare" in capsys.readouterr().err) == ("lost" in codes)


@pytest.mark.parametrize("kind", [cf.OptimalEncoding, cf.CategoricalMFPCA, cf.EncodingClassifier, cf.StateRegression])
def test_the_default_basis_has_parameters_to_set(kind):
    model = kind("x") if kind is cf.StateRegression else kind()
    assert model.set_params(basis__n_basis=5).basis.get_params() == cf.BSpline(5).get_params()


def test_a_class_of_weight_zero_is_left_out():
    classes = np.arange(len(PATHS)) % 3
    model = cf.EncodingClassifier(cf.BSpline(5), 0.01, class_weight={0: 0}).fit(PATHS, classes)
    without = cf.EncodingClassifier(cf.BSpline(5), 0.01).fit(PATHS[classes > 0], classes[classes > 0])
    assert model.classes_.tolist() == [1, 2]
    assert_close(model.predict_proba(PATHS), without.predict_proba(PATHS), 1e-6)
    with pytest.raises(cf.DataError, match="fewer than two classes"):
        model.set_params(class_weight={0: 0, 1: 0}).fit(PATHS, classes)
