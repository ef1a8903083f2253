"""Chains and mixtures of many visits, whose likelihood is looked up in tables."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import log_softmax, logsumexp
from support import assert_close

import cfda_jax as cf
from benchmarks.studies.markov import ALLOWED, RATES, patients, visit_model
from cfda_jax.kernels.markov.pair_tables import Pairs
from cfda_jax.kernels.markov.rates import Misreadings, RateModel
from cfda_jax.kernels.markov.visit_mixture import TABULATED_MIXTURE_VALUE_AND_GRADIENT, Clusters, Panel
from cfda_jax.markov.chain import problem

ORIGINS, TARGETS = np.transpose(ALLOWED)
DEAD = 3
NO_MISREADINGS = Misreadings(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
CHAIN = RateModel(ORIGINS, TARGETS, np.arange(4) == DEAD, np.zeros((6, 1)), NO_MISREADINGS, None, at_visits=True)


def plain_log_likelihood(panel, log_rates, log_odds):
    log_joint = log_softmax(log_odds @ panel.columns.T, axis=0)
    for cluster, rates in enumerate(np.exp(log_rates)):
        generator = np.zeros((4, 4))
        generator[ORIGINS, TARGETS] = rates
        generator -= np.diag(generator.sum(axis=1))
        matrices = expm(generator * panel.visits.lengths[..., None, None])
        matrices[..., :DEAD, DEAD] = (matrices @ generator)[..., :DEAD, DEAD]
        paths, pairs = np.indices(panel.visits.lengths.shape)
        log_joint[cluster] += np.log(matrices[paths, pairs, panel.visits.before, panel.visits.after]).sum(axis=1)
    return logsumexp(log_joint, axis=0) @ panel.weights


@jax.jit
def on_two_workers(panel, model):
    fold = TABULATED_MIXTURE_VALUE_AND_GRADIENT
    halves = jax.tree.map(lambda field: field.reshape(2, -1, *field.shape[1:]), panel)
    totals = jax.lax.map(lambda half: fold.step(fold.start(model), half, model), halves)
    first, second = (jax.tree.map(lambda field, worker=worker: field[worker], totals) for worker in (0, 1))
    return fold.finish(fold.merge(first, second), model)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("pace", [1e-6, 1, 100, 1e4], ids=["slow", "within the table", "partly beyond", "beyond"])
def test_the_value_and_gradient_are_scipys_for_any_rates(pace):
    rng = np.random.default_rng(0)
    pairs = Pairs(rng.integers(2, size=(12, 3)), rng.integers(4, size=(12, 3)), rng.uniform(0.01, 2, (12, 3)))
    for field in pairs:
        field[::3, 2] = 0
    panel = Panel(pairs, np.column_stack([np.ones(12), rng.normal(size=12)]), rng.random(12), np.arange(12))
    log_rates = np.log(RATES) + rng.normal(0, 0.3, (2, 6))
    log_rates[:, [0, 2]] += np.log(pace)
    point = np.append(log_rates, [0.3, -0.2])

    def unpack(point):
        return point[:12].reshape(2, 6), np.vstack([np.zeros(2), point[12:]])

    def expected(point):
        return plain_log_likelihood(panel, *unpack(point))

    total = on_two_workers(panel, Clusters(CHAIN, *unpack(point), None))
    assert_close(total.log_likelihood, expected(point), 1e-11)
    assert_close(
        total.gradient, [(expected(point + by) - expected(point - by)) / 2e-4 for by in 1e-4 * np.eye(14)], 1e-7
    )
    assert_close(total.sizes.sum(), panel.weights.sum())


def test_a_chain_is_the_same_with_and_without_tables(monkeypatch, launches):
    table = patients(300, np.random.default_rng(0)).to_events()
    # One patient's visits lie too far apart for the table.
    table.loc[table["id"] == 0, "time"] *= 300
    paths = cf.Trajectories.from_events(table[["id", "time", "state"]])
    expected = visit_model().set_params(formula=None).fit(paths)
    n_programs = len({launch.function for launch in launches})
    monkeypatch.setattr(problem, "LEAST_TABULATED_TILES", 0)
    model = visit_model().set_params(formula=None).fit([paths[:100], paths[100:]])
    assert len({launch.function for launch in launches}) > n_programs
    assert_close(model.log_likelihood_, expected.log_likelihood_, 1e-12)
    assert_close(model.generator_, expected.generator_, 1e-7)
    assert_close(model.generator_errors_, expected.generator_errors_, 1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cfda_jax.DataWarning")
def test_a_mixture_is_the_same_with_and_without_tables(monkeypatch):
    paths = patients(400, np.random.default_rng(1), 6)
    model = cf.MarkovMixture(2, n_init=1, random_state=0, observation="visits", allowed=ALLOWED, exact_states=[DEAD])
    expected = model.fit(paths).log_likelihood_
    monkeypatch.setattr(problem, "LEAST_TABULATED_TILES", 0)
    assert_close(model.fit(paths).log_likelihood_, expected, 1e-7)
