"""Being observed that depends on covariates."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close

import cfda_jax as cf
from benchmarks.studies import follow_up as study

TIMES = study.TIMES


@pytest.fixture(scope="module")
def paths():
    return study.cohort("arm", 3000, np.random.default_rng(0))


def arms(paths):
    return [paths[(paths.covariates["treated"] == arm).to_numpy()] for arm in (0, 1)]


def test_the_effect_of_an_arm_that_is_followed_for_less_long():
    rng, n = np.random.default_rng(1), 20_000
    treated = np.arange(n) % 2
    death = rng.exponential(1 / np.where(treated, 0.15, 0.05))
    lost = np.where(treated, rng.uniform(1, 11, n), rng.uniform(9, 30, n))
    table = pd.DataFrame({"time": np.minimum(death, lost), "dead": death <= lost, "treated": treated})
    paths = cf.Trajectories.from_outcomes(table, status="dead", initial="alive", covariates=["treated"])
    model = cf.StateRegression("treated", cf.BSpline(6), 0).fit(paths.censor(10, absorbing="dead"))
    effect, error = (own("treated", [9])["dead"].item() for own in (model.effect, model.standard_errors))
    assert abs(effect - (np.exp(-0.45) - np.exp(-1.35))) < 3 * error < 0.04
    assert model.loss_strata_ == ("treated 0", "treated 1")


@pytest.mark.filterwarnings("ignore:Being observed depends")
@pytest.mark.parametrize("estimate", [study.effects, study.shares, study.eigenvalues])
@pytest.mark.slow
def test_continuous_covariates_leave_no_bias(estimate):
    rng = np.random.default_rng(2)
    truth = estimate(study.cohort(None, 200_000, rng))[0]
    np.testing.assert_allclose(estimate(study.cohort("both", 40_000, rng))[0], truth, rtol=0.02, atol=0.012)


def test_without_the_covariates_the_same_cohort_is_biased():
    rng = np.random.default_rng(2)
    whole, seen = (study.censored(study.cohort(design, 40_000, rng), ()) for design in (None, "both"))
    truth, found = (cf.AalenJohansen().fit(own).probabilities([9])["dead"].item() for own in (whole, seen))
    assert truth - found > 0.04


def test_strata_are_averaged_by_their_shares(paths):
    model = cf.AalenJohansen().fit(study.censored(paths, "treated"))
    parts = [study.censored(own, ()) for own in arms(paths)]
    each, sizes = [cf.AalenJohansen().fit(own) for own in parts], np.array(list(map(len, parts)))
    laws, errors = (
        np.array([getattr(own, name)(TIMES) for own in each]) for name in ("probabilities", "standard_errors")
    )
    mean = np.average(laws, axis=0, weights=sizes)
    assert_close(model.probabilities(TIMES), mean)
    variances = np.average(errors**2 * sizes[:, None, None] + (laws - mean) ** 2, axis=0, weights=sizes) / len(paths)
    np.testing.assert_allclose(model.standard_errors(TIMES) ** 2, variances, rtol=5e-3)
    assert_close(model.transition_probabilities(0, 9).loc["well"], mean[-1])
    assert_close(model.forecast(parts[1], TIMES), each[1].forecast(parts[1], TIMES), 1e-9)
    assert_close(cf.describe.state_probabilities(study.censored(paths, "treated"), TIMES), mean)
    pointwise, whole = (np.diff(model.confidence_band(TIMES, simultaneous=own), axis=0) for own in (False, True))
    assert (whole > pointwise).all()
    assert (whole < 1.23 * pointwise).all()


@pytest.mark.slow
def test_components_streams_files_and_kernels_agree(paths, tmp_path, x64):
    seen = study.censored(paths, "treated")
    model = cf.OptimalEncoding(study.BASIS, 2, 10, random_state=0).fit(seen)
    streamed = cf.OptimalEncoding(study.BASIS, 2, 10, random_state=0).fit([seen[:900], seen[900:]])
    assert_close(streamed.eigenvalues_, model.eigenvalues_)
    assert_close(streamed.eigenvalue_errors_, model.eigenvalue_errors_, 1e-8)
    model.save(tmp_path / "m")
    scores = cf.load(tmp_path / "m").transform(seen)
    found = cf.kernels.encode(seen.pack(), model.basis_, 3, 2)
    assert_close(found.eigenvalues, model.eigenvalues_)
    assert_close(found.scores, scores, 1e-8)
    assert_close(
        cf.kernels.state_probabilities(seen.pack(), 3, TIMES), cf.AalenJohansen().fit(seen).probabilities(TIMES)
    )

    direction = np.random.default_rng(0).normal(size=len(paths))
    moved = (seen.pack().with_weights(1 + step * direction) for step in (-1e-5, 1e-5))
    lower, upper = (cf.kernels.encode(own, model.basis_, 3, 2).eigenvalues for own in moved)
    assert_close(direction @ model.influence(seen), (upper - lower) / 2e-5, 1e-5)
    with pytest.raises(cf.DataError, match=r"depends on covariates.*treated"):
        model.transform(cf.Trajectories.from_events(paths.to_events()))


def test_loss_that_shows_no_dependence_changes_nothing():
    paths = study.cohort("none", 3000, np.random.default_rng(0))
    plain, model = (cf.AalenJohansen().fit(study.censored(paths, own)) for own in ((), ("treated", "birth")))
    assert model.loss_strata_ == ()
    assert_close(model.standard_errors(TIMES), plain.standard_errors(TIMES), 0)
    assert cf.StateRegression("treated * birth", study.BASIS, 0).fit(study.censored(paths, ())).loss_strata_ == ()


def test_values_that_are_never_observed_are_named():
    rng = np.random.default_rng(0)
    born, death = rng.integers(1990, 2015, 3000), rng.exponential(20, 3000)
    table = {"time": np.minimum(death, 2020 - born), "dead": death < 2020 - born, "born": born}
    paths = cf.Trajectories.from_outcomes(table, status="dead", initial="alive", covariates=["born"])
    with pytest.warns(cf.DataWarning, match=r"nobody .* those with born 2014 between times 6 and 10"):
        model = cf.StateRegression("born", study.BASIS, 0).fit(paths.censor(10, absorbing="dead"))
    assert np.abs(model.effect("born", TIMES)).max(axis=None) < 0.003


def test_late_entry_counts_too():
    rng = np.random.default_rng(0)
    late, death = np.arange(3000) % 2, rng.exponential(np.resize([20, 5], 3000))
    entry = np.where(late & (rng.random(3000) < 0.8), 2.0, 0.0)
    rows = {"time": entry, "state": death < entry}, {"time": np.where(death < entry, np.nan, death), "state": True}
    table = pd.concat(pd.DataFrame(own).assign(id=np.arange(3000), late=late) for own in rows).dropna()
    paths = cf.Trajectories.from_events(table, covariates=["late"]).censor(6, absorbing=[True], depends_on="late")
    found = cf.AalenJohansen().fit(paths).probabilities([2])[True].item()
    assert found == pytest.approx(1 - (np.exp(-0.1) + np.exp(-0.4)) / 2, abs=0.03)


def test_bad_requests_and_models_that_cannot_allow_for_it(paths):
    with pytest.raises(cf.DataError, match="'age', and the covariates are 'treated', 'birth'"):
        study.censored(paths, "age")
    with pytest.raises(cf.DataError, match="which 1 individuals lack"):
        study.censored(paths[:2].with_covariates({"age": [1, np.nan]}), "age")
    with pytest.raises(cf.DataError, match="may depend on 'birth', which this model lacks"):
        cf.MarkovChain(formula="treated").fit(study.censored(paths))
    assert cf.AalenJohansen().fit(study.censored(arms(paths)[0], "treated")).loss_strata_ == ()
