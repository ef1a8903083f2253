import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold
from support import ROOT, assert_close, cohort, plain_eigenvalues, plain_integrals

import cfda_jax as cf
from benchmarks.studies import groups


def weighted(paths, weights):
    return cf.Trajectories.from_events(paths.to_events().assign(w=lambda table: weights[table["id"]]), weight="w")


def errors(paths):
    return cf.OptimalEncoding(cf.BSpline(5), 1, 400, random_state=0).fit(paths).eigenvalue_errors_


def test_simultaneous_bands_cover():
    assert 0.9 <= groups.encoding_coverage(80) <= 0.99


def test_a_file_of_version_1_gives_simultaneous_bands():
    model, times = cf.load(ROOT / "tests/io/version-1/OptimalEncoding.cfda"), [1, 2, 3, 4]
    with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
        assert (model.confidence_band(times, simultaneous=True)[1] > model.confidence_band(times)[1]).all(axis=None)
    assert (model.bootstrap_eigenvalues_, model.coefficient_covariances_.shape) == (None, (2, 3, 5, 5))


def test_close_eigenvalues_draw_a_warning():
    paths = cf.simulate.markov(900, (1 - np.eye(3)) / 2, 1.0, 2, np.ones(3) / 3, random_state=0)
    with pytest.warns(cf.DataWarning, match="PC1 and PC2 are too close"):
        model = cf.OptimalEncoding(cf.Step(3), 1, 50, random_state=0).fit(paths)
    assert_close(model.bootstrap_eigenvalues_.std(axis=0, ddof=1), model.eigenvalue_errors_)


def test_the_bootstrap_honours_the_design():
    paths = cf.simulate.birth_death(400, 0)
    copies = paths[np.arange(4000) // 10].with_covariates({"subject": np.arange(4000) // 10})
    assert_close(errors(copies.with_design(unit="subject")), errors(paths), 1e-8)
    assert_close(errors(weighted(paths, np.full(400, 1000)).with_design("sampling")), errors(paths), 1e-8)
    assert_close(errors(weighted(paths, np.full(400, 100)).with_design("frequency")), errors(paths) / 10, 0.03)


@pytest.mark.parametrize("model", [cf.OptimalEncoding(cf.Step(6), 3), cf.CategoricalMFPCA(cf.Step(6), 3, "variance")])
def test_an_effect_integrates_to_the_prediction(model):
    paths, slopes = cohort(), np.array([1, -2, 0.5])
    curve, V = model.fit(paths).effect(slopes, np.arange(0.5, 6)).to_numpy(), plain_integrals(paths, cf.Step(6))[0]
    assert_close(np.einsum("ixt,tx->i", V - V.mean(axis=0), curve), model.transform(paths) @ slopes)


def test_smoothing_adds_imagined_individuals():
    paths, basis = cohort(), cf.BSpline(6)
    model, (V, U) = cf.OptimalEncoding(basis, 4, smoothing=2).fit(paths), plain_integrals(paths, basis)
    assert_close(model.eigenvalues_, plain_eigenvalues(V, U + 2 * U[0].sum(axis=0) / 60, paths.weights)[:4])
    moved = cf.OptimalEncoding(basis, 4, smoothing=2).fit(weighted(paths, 1 + 1e-6 * (np.arange(60) == 0)))
    assert_close(model.influence(paths)[0], (moved.eigenvalues_ - model.eigenvalues_) * 1e6, 1e-5)


def test_smoothing_keeps_new_scores_in_range(care):
    for number, (train, test) in enumerate(KFold(5, shuffle=True, random_state=0).split(care)):
        model = cf.OptimalEncoding(cf.BSpline(20), smoothing="auto").fit(care[train])
        assert (
            np.abs(model.transform(care[test])).max(axis=0) < 2 * np.abs(model.transform(care[train])).max(axis=0)
        ).all()
        if number == 4:
            with pytest.warns(cf.DataWarning, match=r"id 5826.*barely saw state 'S'.*smoothing"):
                model.set_params(smoothing=0).fit(care[train]).transform(care[test])


def test_smoothing_is_chosen_for_streams_and_censored_cohorts():
    paths, model = (
        groups.cohort("censored", np.random.default_rng(0), 600),
        cf.OptimalEncoding(cf.BSpline(6), 2, smoothing="auto"),
    )
    assert model.fit(paths).smoothing_ == model.fit([paths[:200], paths[200:]]).smoothing_ >= 1
    with pytest.raises(cf.DataError, match="reads all the data twice"):
        model.fit(iter([cohort()]))


def test_the_correlation_ratio_is_that_of_an_analysis_of_variance():
    paths = cf.Trajectories.from_wide(cohort(200).to_wide(range(7)))
    model = cf.OptimalEncoding(cf.Step(6), 2).fit(paths)
    scores = pd.Series(model.transform(paths)[:, 1])
    expected = [
        scores.groupby(paths.to_wide(time).iloc[:, 0].array).transform("mean").var() / scores.var() for time in range(6)
    ]
    assert_close(model.correlation_ratio(range(6), 1), expected)


@pytest.mark.parametrize("design", ["plain", "censored"])
@pytest.mark.slow
def test_copies_of_a_channel_multiply_the_eigenvalues(design):
    paths = (
        cf.simulate.birth_death(2000, 0) if design == "plain" else groups.cohort(design, np.random.default_rng(0), 2000)
    )
    one, two = (
        cf.OptimalEncoding(cf.BSpline(6), 2).fit(own)
        for own in (paths, cf.Trajectories.combine(dict.fromkeys("abc", paths)))
    )
    assert_close(two.eigenvalues_, 3 * one.eigenvalues_, 1e-10 if design == "plain" else 0.02)
