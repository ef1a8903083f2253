import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support import assert_close, paths_of

import cfda_jax as cf
from benchmarks.studies import findings
from cfda_jax.data.concatenation import concatenate
from cfda_jax.engine.runner import Runner
from cfda_jax.simulate import null_cohorts
from cfda_jax.simulate.null_cohorts import draw_null_cohorts


@pytest.mark.slow
@pytest.mark.parametrize("is_censored", [False, True])
def test_one_chain_is_rarely_rejected_and_two_are(is_censored):
    assert findings.rejections("one chain, with an absorbing state", 200, is_censored, 20) <= 0.15
    assert findings.rejections("two chains", 200, is_censored, 5) == 1


@pytest.mark.slow
@pytest.mark.parametrize("is_censored", [False, True])
def test_null_cohorts_keep_the_state_probabilities_and_the_follow_up(is_censored):
    rng = np.random.default_rng(0)
    paths = findings.population("two chains, with an absorbing state", 2000, is_censored, rng)
    chains = cf.CategoricalMFPCA(cf.Step(2), 1).fit(paths)._kept_chains()
    drawn = cf.Trajectories(concatenate(list(draw_null_cohorts(rng, Runner(None), chains, paths._records, 10))))
    real, simulated = (cf.AalenJohansen().fit(own).probabilities([1, 4, 9]) for own in (paths, drawn))
    assert_close(simulated, real, 0.03)
    assert_close(drawn.observed.mean(), paths.observed.mean(), 0.01)


def test_the_p_value_is_the_rank_of_the_silhouette_and_a_seed_repeats_it():
    paths = findings.population("one chain", 100, False, np.random.default_rng(0))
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
