import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score, silhouette_score
from support import assert_close, cohort, reference

import cfda_jax as cf
from benchmarks.matching import explained_share, matching_distances
from cfda_jax.clustering.k_means import cluster_scores
from cfda_jax.clustering.sample import as_sample, draw
from cfda_jax.engine.runner import Runner

BASIS = cf.Step(5)


def closing_at(times, n_odd=0, **options):
    """Cases that are closed at these times within [0, 10], and then some that stay in a state of their own."""
    rows = [(case, 0, "open") for case in range(len(times))]
    rows += [(case, time, "closed") for case, time in enumerate(np.clip(times, 0.1, 9.9))]
    rows += [(len(times) + case, 0, "odd") for case in range(n_odd)]
    table = pd.DataFrame(rows, columns=["id", "time", "state"]).sort_values(["id", "time"])
    if "weights" in options:
        table["w"] = options["weights"][table["id"]]
    return cf.Trajectories.from_events(table, weight="w" if "w" in table else None).cut(10, prolong="all")


def planted(n, means=(2.5, 5, 7.5), shares=None, n_odd=0):
    rng = np.random.default_rng(0)
    truth = rng.choice(len(means), n, p=shares)
    return closing_at(rng.normal(np.take(means, truth), 0.3), n_odd), truth


def with_losses(n):
    """A wide table of movers and stayers, of whom the first three were never seen and a third are lost early."""
    rng = np.random.default_rng(1)
    cells = np.where(np.arange(11) < rng.choice([2, 5, 9], n)[:, None], "a", "b").astype(object)
    cells[rng.random(cells.shape) < 0.2] = "c"
    cells[np.arange(11) > np.where(rng.random(n) < 1 / 3, rng.integers(1, 9, n), 11)[:, None]] = None
    cells[:3, 1:] = None
    return cf.Trajectories.from_wide(pd.DataFrame(cells)).censor(10)


def assert_same_types(first, second):
    assert_close(first.selection_, second.selection_, 1e-6)
    assert_close(first.shares_, second.shares_, 1e-8)


def test_the_types_are_those_of_scikit_learns_k_means():
    paths = cohort(300, weighted=True)
    types = cf.Typology(4, BASIS, random_state=0).fit(paths)
    scores, weights = types.mfpca_.transform(paths), paths.weights
    settled = KMeans(4, init=types.cluster_centers_, n_init=1, tol=0).fit(scores, sample_weight=weights)
    np.testing.assert_array_equal(types.labels_, settled.labels_)
    assert_close(types.cluster_centers_, settled.cluster_centers_)
    assert settled.inertia_ < 1.01 * KMeans(4, n_init=20, random_state=0).fit(scores, sample_weight=weights).inertia_
    assert_close(types.selection_.loc[4, "explained"], 1 - settled.inertia_ / (weights @ (scores**2).sum(axis=1)))
    assert_close(types.shares_, np.bincount(types.labels_, weights) / weights.sum())
    assert (np.diff(types.shares_) <= 0).all()


def test_the_silhouette_is_scikit_learns_and_a_range_holds_the_single_fits():
    paths, _ = planted(200)
    paths = cf.Trajectories.from_wide(pd.concat([paths.to_wide(np.arange(11))] * 2, ignore_index=True))
    types = cf.Typology(range(2, 5), BASIS, random_state=0).fit(paths)
    assert_close(types.silhouette_, silhouette_score(types.mfpca_.transform(paths), types.labels_), 1e-6)
    assert_close(cf.Typology(4, BASIS, random_state=0).fit(paths).selection_, types.selection_.loc[[4]], 1e-6)


@pytest.mark.parametrize(
    ("means", "shares"), [((3, 7), None), ((2, 5, 8), (0.7, 0.22, 0.08)), ((1, 3, 5, 7, 9), None)], ids=str
)
def test_plain_types_are_found(means, shares):
    paths, truth = planted(600, means, shares)
    types = cf.Typology(random_state=0).fit(paths)
    assert types.n_clusters_ == len(means)
    assert adjusted_rand_score(types.labels_, truth) > 0.98


@pytest.mark.parametrize("n_odd", [1, 12])
def test_no_choice_only_splits_off_a_tiny_cluster(n_odd):
    paths, truth = planted(600, n_odd=n_odd)
    ward = cf.Ward(None).fit(cf.OptimalEncoding(n_components=0.9).fit_transform(paths))
    assert np.bincount(ward.labels_).max() < 0.7 * len(paths)
    assert adjusted_rand_score(cf.Typology(random_state=0).fit_predict(paths)[:600], truth) > 0.98


def test_a_range_with_nothing_but_tiny_clusters_is_refused():
    paths = closing_at(np.full(200, 5.0), n_odd=2)
    with pytest.raises(cf.DataError, match=r"only splits off a tiny cluster.*0\.99%.*n_clusters=2"):
        cf.Typology(basis=BASIS).fit(paths)
    assert np.bincount(cf.Typology(2, BASIS).fit_predict(paths)).tolist() == [200, 2]


@pytest.mark.parametrize("most_copies", [4, 80])
def test_frequencies_are_repeated_paths_in_any_order(most_copies):
    rng = np.random.default_rng(0)
    times, copies = rng.uniform(0, 10, 200), rng.integers(most_copies, size=200)
    model = cf.Typology(range(2, 6), BASIS, random_state=0)
    weighted = clone(model).fit(closing_at(times, weights=copies).with_design(weights="frequency"))
    order = rng.permutation(np.arange(200).repeat(copies))
    repeated = clone(model).fit(closing_at(times[order]))
    assert_same_types(weighted, repeated)
    np.testing.assert_array_equal(weighted.labels_[order], repeated.labels_)


@pytest.mark.parametrize("n", [200, 6000])
def test_the_scale_of_sampling_weights_changes_nothing(n):
    rng = np.random.default_rng(0)
    times, weights = rng.uniform(0, 10, n), rng.lognormal(size=n)
    small, large = (
        cf.Typology(3, BASIS, random_state=0).fit(
            closing_at(times, weights=weights * scale).with_design(weights="sampling")
        )
        for scale in (1e-4, 1e4)
    )
    assert_same_types(small, large)
    np.testing.assert_array_equal(small.labels_, large.labels_)


def test_a_sample_stands_for_a_weighted_cohort():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(100_000, 1))
    weights = np.exp(1.5 * scores[:, 0])
    points = as_sample(draw(weights, False, scores.__getitem__, rng), np.dtype(float)).points
    assert points.weights @ points.scores[:, 0] == pytest.approx(np.average(scores[:, 0], weights=weights), abs=0.05)


@pytest.mark.parametrize(
    "make", [lambda: cohort(6000, weighted=True), lambda: with_losses(12_000)], ids=["whole", "lost"]
)
def test_a_large_cohort_is_refined_alike_as_a_stream_and_on_the_device(make):
    paths = make()
    model = cf.Typology(3, BASIS, random_state=0)
    types = clone(model).fit(paths)
    is_seen = types.labels_ >= 0
    scores, weights = types.mfpca_.transform(paths)[is_seen], paths.weights[is_seen]
    settled = KMeans(3, init=types.cluster_centers_, n_init=1, tol=0).fit(scores, sample_weight=weights)
    squares = ((scores - types.cluster_centers_[types.labels_[is_seen]]) ** 2).sum(axis=1)
    assert weights @ squares < 1.002 * settled.inertia_
    assert_close(types.shares_, np.bincount(types.labels_[is_seen], weights) / weights.sum())

    little_memory = clone(model).set_params(compute=cf.Compute(memory="1MiB"))
    for other in (little_memory.fit([paths[:3], paths[3:2500], paths[2500:]]), model.fit(paths.to_device())):
        assert_same_types(other, types)
        np.testing.assert_array_equal(other.labels_, types.labels_)


def test_those_never_seen_have_no_type_and_the_lost_their_expected_one():
    paths = with_losses(300)
    types = cf.Typology(3, BASIS, random_state=0).fit(paths)
    assert np.flatnonzero(types.labels_ < 0).tolist() == [0, 1, 2]
    settled = KMeans(3, init=types.cluster_centers_, n_init=1, tol=0).fit(types.mfpca_.transform(paths)[3:])
    np.testing.assert_array_equal(types.labels_[3:], settled.labels_)
    assert_close(types.cluster_centers_, settled.cluster_centers_)
    np.testing.assert_array_equal(types.predict(paths[::-1]), types.labels_[::-1])


def test_channels_are_clustered_together():
    rng = np.random.default_rng(0)
    is_late = rng.random((2, 200)) < 0.5
    work, home = (closing_at(rng.normal(np.where(late, 8, 2), 0.3)) for late in is_late)
    types = cf.Typology(range(2, 7), BASIS, random_state=0).fit(cf.Trajectories.combine({"work": work, "home": home}))
    assert adjusted_rand_score(types.labels_, 2 * is_late[0] + is_late[1]) == 1


def test_float32_finds_the_same_types():
    paths, truth = planted(6000)
    types = cf.Typology(3, random_state=0, compute=cf.Compute(dtype="float32")).fit(paths)
    assert adjusted_rand_score(types.labels_, truth) > 0.99


def test_given_scores_are_clustered_as_the_cohort_is():
    paths, _ = planted(6000)
    types = cf.Typology(3, BASIS, random_state=0).fit(paths)
    again = cluster_scores(Runner(None), types.mfpca_.transform(paths), paths.weights, 3, seed=1)
    assert (again.labels == types.labels_).mean() > 0.999


def test_the_hosts_memory_grows_by_little_more_than_the_labels():
    model = cf.Typology(3, random_state=0)
    batch = cf.simulate.birth_death(50_000, random_state=0)
    model.fit([batch])
    peaks = []
    for n_batches in (2, 10):
        tracemalloc.start()
        model.fit([batch] * n_batches)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 2 * model.labels_.nbytes
    assert len(pickle.dumps(model.mfpca_)) < model.labels_.nbytes


@pytest.mark.parametrize(("n", "tolerance"), [(200, 1e-10), (6000, 1e-3)])
def test_the_mfpca_is_the_cohorts(n, tolerance):
    paths = cohort(n, weighted=True)
    kept, alone = cf.Typology(2, BASIS).fit(paths).mfpca_, cf.CategoricalMFPCA(BASIS).fit(paths)
    assert_close(kept.transform(paths), alone.transform(paths))
    assert_close(kept.total_variance_, alone.total_variance_, tolerance)


def test_the_types_of_care_explain_optimal_matching_as_medoids_do():
    care = cf.read(reference("data/care.csv"))
    care = care[care.durations >= 18].cut(18)
    distances = matching_distances(care.to_wide(np.arange(18) + 0.5).to_numpy())
    # Four medoids in these distances explain 0.594.
    assert explained_share(distances, cf.Typology(4, random_state=0).fit_predict(care)) > 0.95 * 0.594


@pytest.mark.parametrize(
    ("n_clusters", "message"),
    [(0, "is 0"), (2.5, "is 2.5"), ("2-8", "'2-8'"), (None, "is None"), ([], "empty"), (range(1, 4), "cluster_test")],
)
def test_bad_numbers_of_types(n_clusters, message):
    with pytest.raises(cf.DataError, match=message):
        cf.Typology(n_clusters).fit(cohort())


def test_bad_cohorts():
    three = closing_at(np.resize([2.0, 5.0, 8.0], 30))
    assert cf.Typology(basis=BASIS).fit(three).selection_.index.tolist() == [2, 3]
    with pytest.raises(cf.DataError, match=r"only 3 paths.*n_clusters=3"):
        cf.Typology(4, BASIS).fit(three)
    with pytest.raises(cf.DataError, match="All individuals are alike"):
        cf.Typology(2, BASIS).fit(closing_at(np.full(30, 5.0)))
    with pytest.raises(cf.DataError, match="only once"):
        cf.Typology(2).fit(iter([three]))
    with pytest.raises(cf.DataError, match="Expected Trajectories"):
        cf.Typology(2).fit(np.ones((30, 2)))
    with pytest.raises(NotFittedError):
        cf.Typology().predict(three)
