from itertools import pairwise

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import logsumexp
from support import assert_close

import cfda_jax as cf
from benchmarks.studies import panels as study

ALLOWED = [(0, 1), (1, 0), (1, 2), (2, 1)]


def mixture(n_clusters=2, **options):
    options = {"n_init": 3, "random_state": 0, "observation": "visits", "allowed": ALLOWED} | options
    return cf.MarkovMixture(n_clusters, **options)


def flows_of(model):
    return model.transition_matrices_ * model.rates_[..., None]


@pytest.fixture(scope="module")
def two():
    return study.waves(3000, np.random.default_rng(0))


def test_one_chain_noted_every_half_unit_is_one_cluster():
    exact = cf.simulate.markov(3000, (1 - np.eye(3)) / 2, 1.0, 10, np.ones(3) / 3, random_state=0)
    paths = cf.Trajectories.from_wide(exact.to_wide(np.arange(21) / 2))
    model = mixture(range(1, 4), allowed=None).fit(paths)
    assert model.n_clusters_ == 1
    np.testing.assert_allclose(model.rates_, 1, rtol=0.05)
    chain = cf.MarkovChain(observation="visits").fit(paths)
    assert model.log_likelihood_ == pytest.approx(chain.log_likelihood_, rel=1e-9)
    assert_close(model.standard_errors(paths).rates[0], chain.standard_errors().rates, 1e-4)


def test_two_clusters_are_recovered(two):
    paths, labels = two
    model = mixture(range(1, 4)).fit(paths)
    assert model.selection_["n_parameters"].tolist() == [4, 9, 14]
    np.testing.assert_allclose(flows_of(model), study.CLUSTERS, rtol=0.12)
    np.testing.assert_allclose(model.weights_, study.SHARES, atol=0.03)
    assert (model.predict(paths) == labels).mean() > 0.9
    assert model.bic(paths) == pytest.approx(model.selection_["bic"][2])


def plain_joint(model, paths):
    generators = flows_of(model) - model.rates_[..., None] * np.eye(4)
    rows = []
    for _, visits in paths.to_events().groupby("id"):
        logs = np.log(model.weights_)
        for earlier, later in pairwise(visits.itertuples()):
            laws = expm(generators * (later.time - earlier.time))[:, earlier.state]
            dies = (laws * generators[..., study.DEAD]).sum(axis=1)
            logs = logs + np.log(dies if later.state == study.DEAD else laws[:, later.state])
        rows.append(logs)
    return np.array(rows)


@pytest.mark.filterwarnings("ignore:In these data")
@pytest.mark.slow
def test_irregular_visits_with_dated_deaths():
    rng = np.random.default_rng(0)
    slow, fast = (study.patients("plain", 300, rng, size).to_events() for size in (6, 12))
    fast = fast.assign(id=fast["id"] + 300, time=fast["time"] / 6)
    paths = cf.Trajectories.from_events({name: np.append(slow[name], fast[name]) for name in slow})
    model = mixture(allowed=list(study.JUMPS), exact_states=[study.DEAD]).fit(paths)
    joint = plain_joint(model, paths)
    assert model.converged_
    assert model.log_likelihood_ == pytest.approx(logsumexp(joint, axis=1).sum(), rel=1e-10)
    assert_close(model.predict_proba(paths), np.exp(joint - logsumexp(joint, axis=1, keepdims=True)), 1e-9)
    assert_close(model.predict_proba(paths).mean(axis=0), model.weights_, 1e-4)


def test_membership(two):
    paths, labels = two
    # A normal covariate whose mean differs by d gives log odds of slope d.
    paths = paths.with_covariates({"x": np.random.default_rng(1).normal(0.8 * labels)})
    model = mixture(membership="x", tol=1e-13).fit(paths)
    estimate, error = model.membership_effects_.loc[1, "x"]
    assert abs(estimate - 0.8) < 2.5 * error < 0.15
    columns = np.column_stack([np.ones(len(paths)), paths.covariates])
    prior = 1 / (1 + np.exp(-columns @ model.membership_effects_["estimate"]))
    assert np.abs(columns.T @ (model.predict_proba(paths)[:, 1] - prior)).max() < 1e-3
    assert model.score(paths) * len(paths) == pytest.approx(model.log_likelihood_)


@pytest.mark.slow
def test_weights_units_and_streams(two):
    paths = two[0][:1500]
    wide = paths.to_wide(range(16))

    def results(data, **options):
        model = mixture(tol=1e-13, **options).fit(data)
        return model.rates_, *model.standard_errors(data)[:3], model.selection_["bic"]

    weighted = cf.Trajectories.from_wide(wide.assign(w=1 + np.arange(1500) % 2), weight="w").with_design("frequency")
    streamed = results([paths, paths[1::2]], compute=cf.Compute(memory="200kB"))
    for first, second in zip(results(weighted), streamed, strict=True):
        assert_close(first, second, 1e-5)
    twice = paths[np.arange(3000) // 2].with_covariates({"home": np.arange(3000) // 2}).with_design(unit="home")
    for first, second, by_hessian in zip(results(twice), results(paths), results(paths, errors="model"), strict=True):
        assert_close(first, second, 1e-5)
        assert_close(second, by_hessian, 0.15)


def test_bad_requests(two):
    paths = two[0][:200]
    for options, message in (
        ({"sojourn": "gamma"}, "Visits do not show how long"),
        ({"allowed": [(0, 1), (1, 2)]}, "cannot join"),
        ({"observation": "panel"}, "observation"),
    ):
        with pytest.raises(cf.DataError, match=message):
            mixture(**options).fit(paths)
    with pytest.raises(cf.DataError, match="cannot join"):
        mixture(observation="exact").fit(cf.simulate.markov(50, (1 - np.eye(3)) / 2, 1.0, 5, random_state=0))
