import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from support import answers, assert_close, cohort, reference, signed_like

import cfda_jax as cf

C = cf.curves


def test_canadian_weather():
    weather = [
        C.read_csv(reference(f"data/canadian_{name}_daily.csv")).normalize_time()
        for name in ("temperature", "precipitation")
    ]
    expected = answers("canadian_weather")
    np.testing.assert_allclose(C.UFPCA(6).fit(weather[0]).eigenvalues_, expected["temperature"], rtol=1e-8)
    model = C.MFPCA().fit(weather)
    np.testing.assert_allclose(model.eigenvalues_[:6], expected["temperature_and_precipitation"], rtol=1e-8)
    # The recorded answer of FDApy lies between what it gives with smoothing and without; the second is written here.
    smoothed, raw = (C.MFPCA(2, C.UFPCA(0.99, smoothing=own)).fit(weather).eigenvalues_ for own in ("pspline", None))
    np.testing.assert_allclose(smoothed, expected["fdapy_mfpca_99_percent"][:2], rtol=0.01)
    np.testing.assert_allclose(raw, [43.64825193, 4.71009307], rtol=1e-3)
    for rebuilt, original in zip(
        model.inverse_transform(model.transform(weather)).components.values(), weather, strict=True
    ):
        assert_close(rebuilt.values, original.values)


def test_cd4_runs_through_pace():
    counts = C.read_csv(reference("data/cd4.csv"))
    model = C.UFPCA(3).set_output(transform="pandas").fit(counts.to_irregular())
    assert (len(counts), model.method_) == (366, "pace")
    assert model.mean_[0] > 900 > 650 > model.mean_[-1]
    residuals = model.inverse_transform(model.transform(counts)).to_frame() - counts.to_frame()
    assert np.nanmean(residuals**2) < model.noise_variance_ < np.nanvar(counts.values) / 2


def test_pace_beats_integration_on_sparse_noisy_curves():
    clean, truth = C.karhunen_loeve(
        500, np.linspace(0, 1, 201), n_functions=3, decay=[4, 2, 1], random_state=0, return_truth=True
    )
    sparse = C.sparsify(C.add_noise(clean, 0.5, random_state=1), 0.03, 0.01, random_state=2)
    pace, integration = (
        np.mean((signed_like(C.UFPCA(3, method).fit_transform(sparse), truth.scores) - truth.scores) ** 2)
        for method in ("pace", "integration")
    )
    assert pace < 0.7 * integration


def test_eigenfunctions_in_a_basis_and_in_a_pipeline():
    curves = C.karhunen_loeve(200, basis="legendre", n_functions=3, centers=[[-3, 0, 0], [3, 0, 0]], random_state=0)
    assert_close(C.UFPCA(basis=cf.BSpline(6)).fit(curves).eigenvalues_, C.UFPCA().fit(curves).eigenvalues_)
    assert C.UFPCA(basis=cf.Polynomial(2)).fit(curves).n_components_ == 2
    assert cross_val_score(make_pipeline(C.UFPCA(2), LogisticRegression()), curves, curves.groups).mean() > 0.95


def test_fcptpa_recovers_planted_eigenimages():
    grids = np.linspace(0, 1, 30), np.linspace(0, 2, 25)
    clean, truth = C.karhunen_loeve(400, grids, "wiener", 2, [9, 3, 0, 1], random_state=0, return_truth=True)
    noisy = C.add_noise(clean, 1.0, random_state=1)
    model, planted = C.FCPTPA(3).fit(noisy), truth.functions[[0, 1, 3]]
    overlaps = np.trapezoid(np.trapezoid(model.eigenimages_ * planted, grids[1]), grids[0])
    assert (np.abs(overlaps) > 0.99).all()
    np.testing.assert_allclose(model.eigenvalues_, truth.scores.var(axis=0)[[0, 1, 3]], rtol=0.05)
    assert np.mean((model.inverse_transform(model.transform(noisy)).values - clean.values) ** 2) < 0.03


@pytest.mark.parametrize("weighted", [False, True])
def test_a_lone_categorical_component_is_the_categorical_mfpca(weighted):
    paths = cohort(weighted=weighted)
    own, joint = cf.CategoricalMFPCA(n_components=4).fit(paths), C.MFPCA(4, component_weights=[3]).fit([paths])
    assert_close(joint.eigenvalues_, own.eigenvalues_ * 3 * 60 / 59)
    assert_close(joint.transform([paths]), own.transform(paths) * 3**0.5)
    assert_close(joint.explained_variance_ratio_, own.explained_variance_ratio_)


def test_paths_curves_and_images_together_are_one_pca():
    grid = np.linspace(0, 1, 9)
    data = {
        "care": cohort(),
        "lab": C.brownian(60, grid, random_state=0)[::-1],
        "scan": C.karhunen_loeve(60, (grid, grid), random_state=0),
    }
    model = C.MFPCA(
        expansions={"care": cf.CategoricalMFPCA(cf.Step(4)), "scan": C.FCPTPA(3, 0)}, component_weights="variance"
    ).fit(data)
    care, scan, roots = model.expansions_["care"], model.expansions_["scan"], np.sqrt(np.r_[0.5, np.ones(7), 0.5] / 8)
    images = scan.inverse_transform(scan.transform(data["scan"])).values * np.outer(roots, roots)
    parts = care.transform(data["care"]), data["lab"].values[::-1] * roots, images.reshape(60, -1)
    stacked = np.hstack([part * weight**0.5 for part, weight in zip(parts, model.component_weights_, strict=True)])
    assert_close(model.eigenvalues_[:10], np.linalg.eigvalsh(np.cov(stacked.T))[:-11:-1])
    assert_close(model.total_variance_, 3)
    assert_close(
        model.inverse_transform(model.transform(data)).components["lab"].values, data["lab"].values[::-1], 1e-8
    )
    assert model.eigenfunctions_.components["care"].values.shape == (model.n_components_, 101, 4)


@pytest.mark.parametrize("seed", range(3))
def test_fcubt_finds_three_clusters_and_leaves_one_whole(seed):
    centers = [[6, 0, 0], [-4, 5, 0], [-4, -5, 0]]
    curves = C.add_noise(
        C.karhunen_loeve(600, basis="wiener", n_functions=3, centers=centers, random_state=seed), 0.05, seed
    )
    model = C.FCUBT(random_state=0).fit(curves[:300])
    assert model.n_clusters_ == 3
    assert adjusted_rand_score(model.labels_, curves.groups[:300]) >= 0.9
    assert adjusted_rand_score(model.predict(curves[300:]), curves.groups[300:]) >= 0.9
    assert_close(model.predict_proba(curves).sum(axis=1), np.ones(600))
    assert C.FCUBT(random_state=0).fit(C.karhunen_loeve(300, random_state=seed)).n_clusters_ == 1


def test_joining_mends_a_cluster_that_the_first_split_cut():
    centers = [[-7, 0], [0, 0], [7, 0]]
    curves = C.karhunen_loeve(
        600, n_functions=2, centers=centers, cluster_std=[1, 1], cluster_weights=[0.45, 0.1, 0.45], random_state=0
    )
    grown, joined = (C.FCUBT(2, join=join, random_state=0).fit(curves) for join in (False, True))
    assert grown.n_clusters_ > joined.n_clusters_ == 3


def test_fcubt_takes_paths():
    paths = cf.simulate.birth_death(200, 0)
    curves = C.karhunen_loeve(200, n_functions=2, centers=[[-9, 0], [9, 0]], random_state=0)
    labels = C.FCUBT(1, random_state=0).fit_predict({"care": paths, "lab": curves})
    assert adjusted_rand_score(labels, curves.groups) == 1


def test_fcubt_follows_the_case_weights():
    curves = C.karhunen_loeve(200, n_functions=2, centers=[[-9, 0], [9, 0]], random_state=0)
    table, is_first = cf.simulate.birth_death(200, 0).to_events(), np.asarray(curves.groups == curves.groups.iloc[0])

    def fit(weights):
        paths = cf.Trajectories.from_events(table.assign(w=weights[table["id"]]), weight="w")
        return C.FCUBT(1, random_state=0).fit({"care": paths.with_design("frequency"), "lab": curves})

    assert fit(1.0 * is_first).n_clusters_ == 1
    model = fit(np.where(is_first, 1, 3))
    assert [model.node_sizes_[side] for side in ("", "0", "1")].count(3 * (~is_first).sum()) == 1
    assert (model.labels_ == is_first).all()


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_fcubt_is_cut_to_a_number_of_clusters(count):
    curves = cf.curves.karhunen_loeve(240, n_functions=2, centers=[[-30, 0], [20, 6], [20, -6]], random_state=0)
    model = cf.curves.FCUBT(2, random_state=0, n_clusters=count).fit(curves)
    table = pd.crosstab(curves.groups.to_numpy(), model.labels_).to_numpy()
    assert table.shape == (3, count) == (3, model.n_clusters_)
    assert np.count_nonzero(table) == max(3, count)
    assert count != 2 or table[1].argmax() == table[2].argmax()


def test_irregularly_sampled_images():
    grid, rng = np.linspace(0, 1, 24), np.random.default_rng(0)
    images = cf.curves.karhunen_loeve(80, (grid, grid), "wiener", 2, [9, 3, 0, 1], random_state=0)
    whole = cf.curves.FCPTPA(3).fit(images)
    places = [[np.unique([0, 23, *rng.choice(24, 16, False)]) for _ in range(2)] for _ in range(80)]
    own = cf.curves.DenseCurves.from_images(
        [image[np.ix_(*pair)] for image, pair in zip(images.values, places, strict=True)],
        [[grid[axis] for axis in pair] for pair in places],
    )
    for data in (own, cf.curves.sparsify(images, 0.3, random_state=1)):
        model = cf.curves.FCPTPA(3).fit(data)
        np.testing.assert_allclose(model.eigenvalues_, whole.eigenvalues_, rtol=0.05)
        assert (
            np.std(model.inverse_transform(model.transform(data)).values - images.values) < 0.05 * images.values.std()
        )
