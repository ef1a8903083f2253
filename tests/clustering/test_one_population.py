import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import silhouette_score
from support import assert_close, paths_of

import cfda_jax as cf
from benchmarks.studies.clusters import DESIGNS, Design, draw_cohort, rejections
from cfda_jax.clustering.null_silhouettes import k_means_silhouette, ward_silhouette
from cfda_jax.data.concatenation import concatenate
from cfda_jax.engine.runner import Runner
from cfda_jax.simulate import null_cohorts
from cfda_jax.simulate.null_cohorts import draw_null_cohorts


@pytest.mark.slow
@pytest.mark.parametrize("clustering", ["ward", "range"])
@pytest.mark.parametrize("design", [Design(200), Design(200, is_censored=True), Design(200, is_weighted=True)])
def test_one_chain_is_rarely_rejected_and_two_are(clustering, design):
    assert rejections(clustering, "one chain, with an absorbing state", design, 20) <= 0.15
    assert rejections(clustering, "two chains", design, 5) == 1


@pytest.mark.slow
@pytest.mark.parametrize("is_censored", [False, True])
def test_null_cohorts_keep_the_state_probabilities_and_the_follow_up(is_censored):
    rng = np.random.default_rng(0)
    paths = draw_cohort("two chains, with a rare absorbing state", Design(2000, is_censored), rng)
    chains = cf.CategoricalMFPCA(cf.Step(2), 1).fit(paths)._kept_chains()
    drawn = cf.Trajectories(concatenate(list(draw_null_cohorts(rng, Runner(None), chains, paths._records, 10))))
    real, simulated = (cf.AalenJohansen().fit(cohort).probabilities([1, 4, 9]) for cohort in (paths, drawn))
    assert_close(simulated, real, 0.03)
    assert_close(drawn.observed.mean(), paths.observed.mean(), 0.01)


def test_the_p_value_is_the_rank_of_the_silhouette_and_a_seed_repeats_it():
    paths = draw_cohort("one chain", Design(100), np.random.default_rng(0))
    model = cf.OptimalEncoding(cf.BSpline(5), 2).fit(paths)
    first, second = (cf.cluster_test(paths, model, 3, 9, random_state=1) for _ in range(2))
    assert first.p_value == (1 + (first.null >= first.silhouette).sum()) / 10
    assert first.null.tolist() == second.null.tolist()
    assert_close(first.silhouette, cf.Ward(3).fit(model.transform(paths)).selection_["silhouette"][3], 1e-6)


def test_what_cannot_be_tested_is_refused():
    paths = paths_of("0 a, 1 b, 2 b; 0 b, 2 b; 0 a, 2 a")
    with pytest.raises(cf.DataError, match=r"Give cf\.OptimalEncoding"):
        cf.cluster_test(paths, cf.Ward(), 2)
    with pytest.raises(cf.DataError, match=r"n_clusters \(for 3 individuals\)"):
        cf.cluster_test(paths, cf.CategoricalMFPCA(cf.Step(2), 1), 3)


def test_a_typology_is_tested_only_with_its_own_paths_and_number():
    paths = draw_cohort("one chain", DESIGNS["200 whole"], np.random.default_rng(0))
    typology = cf.Typology(3, random_state=0).fit(paths)
    with pytest.raises(cf.DataError, match="fitted to 200 paths, and these are 50"):
        cf.cluster_test(paths[:50], typology)
    with pytest.raises(cf.DataError, match="n_clusters is 4, and the typology has 3"):
        cf.cluster_test(paths, typology, 4)


@pytest.mark.parametrize("design", [Design(1700), DESIGNS["200 weighted"]])
def test_one_silhouette_stands_for_one_clustering(design):
    paths = draw_cohort("two chains", design, np.random.default_rng(0))
    typology = cf.Typology(range(2, 4), random_state=0).fit(paths)
    test = cf.cluster_test(paths, typology, n_resamples=3, random_state=0)
    assert (test.silhouette, test.p_value) == (typology.selection_["silhouette"][2], 0.25)
    model = cf.CategoricalMFPCA(cf.BSpline(5), 2)
    ward = cf.Ward(13).fit(model.fit_transform(paths), sample_weight=paths.weights)
    assert cf.cluster_test(paths, model, 13, 1, 0).silhouette == ward.silhouette_ == ward.selection_["silhouette"][13]


def test_null_cohorts_choose_their_number_if_the_typology_did():
    paths = draw_cohort("one chain, with an absorbing state", DESIGNS["200 whole"], np.random.default_rng(0))
    chosen = cf.Typology(range(2, 6), random_state=0).fit(paths)
    fixed = cf.Typology(chosen.n_clusters_, random_state=0)
    gains = cf.cluster_test(paths, chosen, random_state=0).null - cf.cluster_test(paths, fixed, random_state=0).null
    assert gains.min() > -1e-9
    assert gains.max() > 1e-3


def test_a_null_cohorts_silhouette_is_that_of_the_best_number():
    groups = np.arange(90) % 3
    scores = np.random.default_rng(0).normal(size=(90, 3)) + 9 * np.eye(3)[groups]
    assert_close(k_means_silhouette(Runner(None), [2, 3, 4], 0, scores), silhouette_score(scores, groups), 1e-6)
    assert_close(ward_silhouette([2, 3, 4], 3, False, scores), silhouette_score(scores, groups), 1e-9)
    of_many_copies = silhouette_score(np.tile(scores, (20, 1)), np.tile(groups, 20))
    assert_close(ward_silhouette([3], 3, True, scores), of_many_copies, 1e-3)


@pytest.mark.filterwarnings("ignore::cfda_jax.DataWarning")
def test_those_who_were_never_seen_change_nothing():
    rng = np.random.default_rng(0)
    ends = np.append(rng.uniform(5, 15, 150), np.zeros(50))
    rates = [[0.2, 2], [2, 0.2]]
    paths = cf.simulate.markov_mixture(200, [0.5, 0.5], [[0, 1], [1, 0]], rates, ends, random_state=rng).censor(10)
    typology = cf.Typology(2, random_state=0)
    everyone, seen = (cf.cluster_test(cohort, typology, random_state=0) for cohort in (paths, paths[:150]))
    assert_close(everyone.silhouette, seen.silhouette, 1e-6)
    assert everyone.p_value == seen.p_value == 0.05
    assert_close(cf.cluster_stability(typology, paths, 5, 0), cf.cluster_stability(typology, paths[:150], 5, 0), 1e-9)


def null_batches(paths, n_cohorts):
    chains = cf.CategoricalMFPCA(cf.Step(2), 1).fit(paths)._kept_chains()
    return draw_null_cohorts(np.random.default_rng(0), Runner(None), chains, paths._records, n_cohorts)


def test_the_memory_of_null_cohorts_does_not_grow_with_the_jumps(monkeypatch):
    monkeypatch.setattr(null_cohorts, "BATCH_RECORDS", 5000)
    peaks = []
    for n_jumps in (30, 240):
        paths = cf.simulate.markov(100, [[0, 1], [1, 0]], [1, 1], n_jumps, random_state=0)
        batches = null_batches(paths, 6)
        n_paths = len(next(batches))  # The first compiles.
        tracemalloc.start()
        n_paths += sum(map(len, batches))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert n_paths == 600
    assert peaks[1] < 1.5 * peaks[0]


def test_null_paths_have_the_gaps_of_the_real_ones_in_every_batch(monkeypatch):
    monkeypatch.setattr(null_cohorts, "BATCH_RECORDS", 200)
    rng = np.random.default_rng(0)
    cells = pd.DataFrame(rng.choice(["a", "b", None], (40, 12), p=[0.4, 0.4, 0.2]))
    paths = cf.Trajectories.from_wide(cells).censor(11)
    drawn = cf.Trajectories(concatenate(list(null_batches(paths, 3))))
    times = np.arange(11) + 0.5
    is_unknown = paths.to_wide(times).isna().to_numpy()
    assert 0.1 < is_unknown.mean() < 0.3
    assert drawn.to_wide(times).isna().to_numpy().tolist() == np.tile(is_unknown, (3, 1)).tolist()
