import numpy as np
import pandas as pd
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score
from support import answers, assert_close, cohort, paths_of, reference

import cfda_jax as cf


@pytest.fixture(scope="module")
def tds():
    with pytest.warns(cf.DataWarning, match="9 individuals have only missing cells"):
        return cf.read(reference("data/orange_juice_tds.csv"), id=["cons", "samp"], state="attribute")


@pytest.mark.parametrize("scheme", ["equal", "variance", "probability"])
@pytest.mark.parametrize("protocol", ["tds", "tcata"])
def test_orange_juice(protocol, scheme, request):
    paths, expected = request.getfixturevalue(protocol), answers("orange_juice")[protocol]
    model = cf.CategoricalMFPCA(cf.Step(20), 10, scheme).fit(paths)
    assert (len(paths), list(model.states_)) == (expected["n"], expected["states"])
    for name, value in expected[scheme].items():
        found = model.importance_[:3] if name == "importance" else getattr(model, f"{name}_")
        np.testing.assert_allclose(found, value, rtol=0, atol=1e-9)


def test_all_components_rebuild_overlapping_paths(tcata):
    model, times = cf.CategoricalMFPCA(cf.Step(20), state_weights="variance").fit(tcata), np.arange(20) + 0.5
    table = pd.read_csv(reference("data/orange_juice_tcata.csv")).filter(like="time_").to_numpy()[:, :20]
    indicators, scores = table.reshape(300, 6, 20).swapaxes(1, 2), model.transform(tcata)
    assert_close(model.inverse_transform(scores, times), indicators, 1e-9)
    assert_close(model.mean(times), indicators.mean(axis=0))
    distances = ((indicators - indicators.mean(axis=0)) ** 2).sum(axis=1) @ model.state_weights_
    assert_close(model.outlyingness(tcata), distances)
    assert model.outlyingness(tcata, residual=True).max() < 1e-9
    assert_close(model.explained_variance_ratio_.sum(), 1)
    with pytest.raises(cf.DataError, match=r"spells overlap.*CategoricalMFPCA"):
        cf.OptimalEncoding().fit(tcata)


def test_crisps_run_after_normalisation():
    paths = cf.read(
        reference("data/crisps_tds.csv"), id=["product", "rep", "subject"], state="descriptor"
    ).normalize_time()
    model = cf.CategoricalMFPCA(n_components=3).fit(paths)
    assert_close(np.cov(model.transform(paths).T, ddof=0), np.diag(model.eigenvalues_))
    assert_close(model.outlyingness(paths).mean(), model.total_variance_)


@pytest.mark.parametrize("weighted", [False, True])
def test_total_variance_is_exact_in_continuous_time(weighted):
    paths, weights = cohort(weighted=weighted), {"d": 4, "a": 1, "b": 2, "c": 3}
    model, times = (
        cf.CategoricalMFPCA(cf.BSpline(7), state_weights=weights).fit(paths),
        np.unique(paths.to_events()["time"]),
    )
    p = cf.describe.state_probabilities(paths, times[:-1]).to_numpy()
    assert_close(model.total_variance_, np.diff(times) @ (p * (1 - p)) @ [0.1, 0.2, 0.3, 0.4])
    assert_close(model.importance_.sum(axis=1), np.ones(model.n_components_))


@pytest.mark.parametrize(("is_accelerator", "memory"), [(False, "1GiB"), (True, "1GiB"), (True, "2MB")])
def test_total_variance_is_exact_over_many_tiles_of_changes(is_accelerator, memory, monkeypatch):
    monkeypatch.setattr("cfda_jax.engine.runner.is_accelerator", lambda device: is_accelerator)
    paths = cf.simulate.markov(1500, (1 - np.eye(3)) / 2, 1, 4, random_state=0)
    times = np.unique(paths.to_events()["time"])
    p = cf.describe.state_probabilities(paths, times[:-1]).to_numpy()
    for data in (paths, paths.to_device(), [paths[:700], paths[700:]]):
        model = cf.CategoricalMFPCA(cf.Step(2), 1, compute=cf.Compute(memory=memory)).fit(data)
        assert_close(model.total_variance_, np.diff(times) @ (p * (1 - p)).mean(axis=1))


def test_birth_and_death_is_a_brownian_bridge():
    paths, t = cf.simulate.birth_death(30_000, 0), np.linspace(0.1, 0.9, 9)
    model = cf.CategoricalMFPCA(n_components=3, n_bootstrap=100, random_state=0).fit(paths)
    np.testing.assert_allclose(model.eigenvalues_, (np.pi * np.arange(1, 4)) ** -2.0, rtol=0.03)
    assert_close(model.mean(t)[1], t, 0.01)
    (lower, upper), truth = model.confidence_band(t, level=0.999), np.sqrt(2) * np.sin(np.pi * t)
    assert ((lower[0] < truth) & (truth < upper[0]) & (upper[0] - lower[0] < 0.1)).all()


def test_two_scores_separate_the_papers_three_stimuli():
    stimuli = [("Lemon", "Acid", "Sweet"), ("Sweet", "Acid", "Salty"), ("Acid", "Sweet", "Salty")]
    descriptors, rng, rows = (
        ["Acid", "Sweet", "Lemon", "Basil", "Salty", "Mint", "Licorice", "Bitter"],
        np.random.default_rng(0),
        [],
    )
    for tasting in range(150):
        breaks = [rng.uniform(0, 0.1), *(np.array([0.35, 0.68]) + rng.uniform(-0.12, 0.12, 2)), 1]
        for start, end, felt in zip(breaks, breaks[1:], stimuli[tasting % 3], strict=False):
            rows.append((tasting, start, end, felt if rng.random() > 0.08 else rng.choice(descriptors)))
    paths = cf.Trajectories.from_spells(pd.DataFrame(rows, columns=["id", "start", "end", "state"]), window=(0, 1))
    scores = cf.CategoricalMFPCA(n_components=2).fit_transform(paths)
    assert cross_val_score(LinearDiscriminantAnalysis(), scores, np.arange(150) % 3).mean() > 0.95


def test_bad_state_weights():
    with pytest.raises(cf.DataError, match="positive number for each of the states 'a'"):
        cf.CategoricalMFPCA(cf.BSpline(7), state_weights=[1, 2]).fit(cohort())
    paths = paths_of("0 a, 1 b, 2 b; 0 b, 2 b", states="abcd")
    model = cf.CategoricalMFPCA(cf.BSpline(7), state_weights="variance").fit(paths)
    assert model.state_weights_.tolist() == [0.5, 0.5, 0, 0]
