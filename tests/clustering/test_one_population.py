import numpy as np
import pytest
from support import assert_close, paths_of

import cfda_jax as cf
from benchmarks.studies import findings
from cfda_jax.engine.runner import Runner
from cfda_jax.simulate.null_cohorts import draw_null_cohort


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
    drawn = cf.Trajectories(draw_null_cohort(rng, Runner(None), chains, paths[np.tile(np.arange(2000), 10)]._records))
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
