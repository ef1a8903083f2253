import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from support import STATES, answers, assert_close, cohort, events, paths_of, signed_like

import cfda_jax as cf

SEEDS = st.integers(0, 10**6)


def fit(table, **options):
    paths = cf.Trajectories.from_events(table, weight="w" if "w" in table else None)
    model = cf.OptimalEncoding(cf.BSpline(7), 5, **options).fit(paths)
    return model, pd.DataFrame(model.transform(paths), paths.ids).sort_index()


def assert_same_fit(first, second, tolerance=1e-9):
    assert_close(first[0].eigenvalues_, second[0].eigenvalues_, tolerance)
    assert_close(first[1], second[1], 100 * tolerance)


@pytest.mark.parametrize(
    ("name", "key", "basis"),
    [
        ("care", "bspline_10", cf.BSpline(10)),
        ("care", "fourier_5", cf.Fourier(5)),
        ("biofam", "bspline_8", cf.BSpline(8)),
    ],
)
def test_agrees_with_r(name, key, basis, request):
    paths, expected = request.getfixturevalue(name), answers(name)[key]
    model, values = cf.OptimalEncoding(basis).fit(paths), np.array(expected["eigenvalues"])
    assert len(paths) == expected["n"]
    np.testing.assert_allclose(model.eigenvalues_, values[values > 1e-9], rtol=1e-5)
    coefficients = np.array([[own[state] for state in paths.states] for own in expected["coefficients"]], float)
    signs = np.sign(np.nansum(coefficients * model.coefficients_[:3], axis=(1, 2)))
    np.testing.assert_allclose(model.coefficients_[:3] * signs[:, None, None], np.nan_to_num(coefficients), atol=1e-5)
    assert not model.coefficients_[:3][np.isnan(coefficients)].any()
    scores = model.transform(paths.select(list(map(int, expected["score_ids"]))))[:, :3]
    np.testing.assert_allclose(scores * signs, expected["scores"], atol=1e-5)
    encoding = pd.DataFrame(expected["encoding_1"], dtype=float)[list(paths.states)]
    np.testing.assert_allclose(model.encoding(expected["times"]) * signs[0], encoding, atol=1e-5)


def test_the_papers_table_for_care(care):
    model = cf.OptimalEncoding(cf.BSpline(10)).fit(care)
    np.testing.assert_allclose(model.eigenvalues_[:3], [12.946805, 8.139756, 5.895334], rtol=1e-6)
    paper = {
        "D": "2987 -6074 -12970 -16758 -17813 -18097 -19348 -21336 -23082 -24070 "
        "-24597 -25010 -25322 -25360 -25084 -24813 -24882 -24944 -24091",
        "C": "16949 16332 8833 2041 -757 -1457 -2053 -3236 -5193 -7709 "
        "-9855 -10758 -10798 -11063 -12130 -13211 -13371 -12892 -13070",
        "T": "nan 35644 34226 34652 31652 27436 24250 21810 18880 15015 "
        "11163 8298 6221 4074 1380 -1301 -3279 -4470 -5297",
        "S": "45590 41802 41261 41590 41500 41006 40209 39250 38282 37349 "
        "36307 35009 33475 31821 30183 28739 27665 26921 26292",
    }
    table = pd.DataFrame({state: np.array(text.split(), float) / 1e5 for state, text in paper.items()})
    np.testing.assert_allclose(model.encoding(np.arange(19))[table.columns], table, atol=1e-4)


def test_birth_and_death_has_its_closed_form():
    model, t = cf.OptimalEncoding(cf.BSpline(10)).fit(cf.simulate.birth_death(200_000, 0)), np.linspace(0.1, 0.9, 9)
    np.testing.assert_allclose(model.eigenvalues_[:5], [1 / (i * (i + 1)) for i in range(1, 6)], rtol=0.01)
    first = np.sqrt(6) * np.concatenate([t, t - 1])
    second = np.sqrt(120) * np.concatenate([t**2 - t / 2, t**2 - 1.5 * t + 0.5])
    for component, truth in enumerate([first, second]):
        assert_close(signed_like(model.encoding(t, component).to_numpy().T.ravel(), truth), truth, 0.02)


@pytest.mark.parametrize(
    ("size", "table_1"), [(5, [0.5009, 0.1664, 0.0835, 0.0492, 0.0215]), (10, [0.5009, 0.1665, 0.0837, 0.0501, 0.0336])]
)
def test_the_papers_table_1(size, table_1):
    fits = [cf.OptimalEncoding(cf.BSpline(size), 5).fit(cf.simulate.birth_death(500, seed)) for seed in range(100)]
    np.testing.assert_allclose(np.mean([model.eigenvalues_ for model in fits], axis=0), table_1, rtol=0.03)


@given(SEEDS, st.sampled_from(["100kB", "4MiB"]))
def test_chunk_size_and_order_do_not_matter(seed, memory):
    table = events(seed=seed, weighted=True)
    assert_same_fit(fit(table.sample(frac=1, random_state=seed), compute=cf.Compute(memory=memory)), fit(table))


@given(SEEDS, st.permutations([3, 1, "x", "A"]))
def test_labels_do_not_matter(seed, labels):
    table = events(seed=seed)
    assert_same_fit(fit(table.assign(state=table["state"].map(dict(zip(STATES, labels, strict=True))))), fit(table))


@given(SEEDS, st.sampled_from([-3, 1000, 1.7e9]))
def test_a_shift_of_time_does_not_matter(seed, shift):
    # Times on a binary lattice are shifted without rounding, so that only the method is tested.
    table = (
        events(seed=seed, end=8.0)
        .assign(time=lambda own: (own["time"] * 2**20).round() / 2**20)
        .drop_duplicates(["id", "time"])
    )
    assert_same_fit(fit(table.assign(time=table["time"] + shift)), fit(table))


@given(SEEDS)
def test_weight_2_is_a_duplicate(seed):
    table = events(seed=seed)
    twice = fit(pd.concat([table, table[table["id"] < 9].assign(id=lambda own: own["id"] + 100)]))
    assert_same_fit(fit(table.assign(w=1 + (table["id"] < 9))), (twice[0], twice[1][:60]))


@given(SEEDS, st.integers(3, 40), st.floats(0.01, 5.9))
def test_scores_are_uncorrelated_and_eigenvalues_bounded_with_a_fleeting_state(seed, n, when):
    fleeting = pd.DataFrame({"id": -1, "time": [0, when, when + 6e-9, 6], "state": ["a", "rare", "a", "a"], "w": 1.0})
    table = pd.concat([events(n, seed, weighted=True), fleeting])
    paths = cf.Trajectories.from_events(table, weight="w", states=[*STATES, "rare"])
    model = cf.OptimalEncoding(cf.BSpline(7)).fit(paths)
    assert model.n_components_ <= n
    assert ((model.eigenvalues_ > 0) & (model.eigenvalues_ <= 6)).all()
    assert_close(np.cov(model.transform(paths).T, aweights=paths.weights, ddof=0), np.diag(model.eigenvalues_), 1e-6)
    # A state that lasts 1e-9 of the window can add no more than that to any eigenvalue.
    without = cf.OptimalEncoding(cf.BSpline(7)).fit(paths.recode({"rare": "a"}))
    assert_close(model.eigenvalues_.sum(), without.eigenvalues_.sum(), 1e-5)


def test_shares_of_variance(care):
    model = cf.OptimalEncoding(n_components=0.9).fit(care)
    assert model.n_components_ == answers("care")["components_for_90_percent"] == 13
    assert model.explained_variance_ratio_[:-1].sum() < 0.9 < model.explained_variance_ratio_.sum() < 0.92
    assert_close(model.score(care), model.eigenvalues_.sum())


def test_reconstruction_is_exact_with_a_step_basis(care):
    model, times = cf.OptimalEncoding(cf.Step(18)).fit(care), np.arange(0, 18, 0.5)
    wide = care.to_wide(times)
    indicators = np.stack([(wide == state).to_numpy().ravel() for state in care.states], axis=1)
    assert_close(model.reconstruct(care, times), indicators, 1e-9)
    pd.testing.assert_frame_equal(model.most_likely_state(care, times), wide)


def test_cross_validation_when_a_fold_lacks_a_state():
    table = events(90)
    table.loc[(table["state"] == "d") & (table["id"] != 0), "state"] = "c"
    table.loc[0, "state"] = "d"
    paths = cf.Trajectories.from_events(table)
    y = cf.describe.time_spent(paths)["a"] > 1.5
    with pytest.warns(cf.DataWarning, match="Nobody spent time in state 'd'"):
        accuracy = cross_val_score(
            make_pipeline(cf.OptimalEncoding(n_components=5), LogisticRegression()), paths, y, error_score="raise"
        )
    assert accuracy.mean() > 0.75


def test_scikit_learn_conventions():
    table, model = (
        events().assign(id=lambda own: own["id"] + 500),
        cf.OptimalEncoding(cf.BSpline(7), 2, compute=cf.Compute()),
    )
    scores = clone(model).set_output(transform="pandas").fit_transform(table)
    assert (scores.columns.tolist(), scores.index[0], len(scores)) == (["PC1", "PC2"], 500, 60)
    search = GridSearchCV(model, {"basis__n_basis": [7, 14]}, cv=2, error_score="raise").fit(cohort())
    assert search.best_params_ == {"basis__n_basis": 7}
    with pytest.raises(NotFittedError):
        model.transform(table)


@pytest.mark.parametrize(
    ("paths", "message"),
    [
        (
            paths_of("0 a, 5 b; 0 a, 1 b; 0 b, 5 a"),
            r"1 of 3 paths end before 5 \(id 1 ends at 1\).*censor\(5\).*cut\(5, prolong=",
        ),
        (paths_of("0 a, 5 b; 1 a, 5 b"), "start after 0 .id 1 starts at 1"),
        (paths_of("0 a, 2 b, 5 b"), "1 individual.*two or more"),
        (paths_of("0 a, 5 a; 0 a, 5 b"), "one state, 'a'"),
        (paths_of("0 a, 2 b, 5 b; 0 a, 2 b, 5 b"), "alike"),
        (paths_of("0 a, 2 b, 5 b; 0 c, 5 b").recode({"c": None}), "gaps .id 1.*fill_gaps"),
        (np.zeros((3, 3)), "Expected Trajectories"),
    ],
)
def test_cohorts_that_cannot_be_encoded(paths, message):
    with pytest.raises(cf.DataError, match=message):
        cf.OptimalEncoding().fit(paths)


def test_bad_requests():
    model = cf.OptimalEncoding(cf.BSpline(7)).fit(cohort())
    for call, message in [
        (lambda: model.transform(paths_of("0 a, 6 a; 0 z, 6 a")), "'z' .id 1. is not among.*recode"),
        (lambda: model.transform(paths_of("0 a, 7 a")), "id 0 runs from 0 to 7.*cut"),
        (lambda: model.encoding([7]), "outside"),
        (lambda: model.encoding([1], 99), "from 0 to 20"),
        (lambda: model.confidence_band([1]), "n_bootstrap"),
        (lambda: cf.OptimalEncoding(cf.Step(1025)).fit(cohort()), "4,100 coefficients.*4,096.*at most 1024"),
        (lambda: cf.OptimalEncoding(n_components=1.5).fit(cohort()), "share of variance"),
    ]:
        with pytest.raises(cf.DataError, match=message):
            call()
