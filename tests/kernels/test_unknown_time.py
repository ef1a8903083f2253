"""The kernels on a censored `paths.pack()`: the estimators' results, and gradients that finite differences confirm."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from support import assert_close

import cfda_jax as cf
from benchmarks.studies import censoring as study

pytestmark = pytest.mark.usefixtures("x64")
K = cf.kernels
BASIS = cf.BSpline(6, knots=[3.3, 7.1])
TIMES = np.array([0, 2.5, 7, 12])


def cohort(design, n=300, seed=0):
    rng = np.random.default_rng(seed)
    return study.censored(study.hidden(study.whole_cohort(n, True, rng, design == "cells"), design, rng))


def with_weights(paths, weights):
    table = paths.to_events()
    return study.censored(cf.Trajectories.from_events(table.assign(w=weights[table["id"]]), weight="w"))


@pytest.mark.parametrize(("design", "n"), [("by state", 2500), ("cells", 300)])
@pytest.mark.slow
def test_the_kernels_give_the_estimators_results(design, n):
    paths = cohort(design, n)
    model = cf.OptimalEncoding(BASIS, 2).fit(paths)
    mfpca = cf.CategoricalMFPCA(BASIS, 2).fit(paths)
    packed = paths.pack()
    found = K.encode(packed, model.basis_, 4, 2)
    assert_close(found.eigenvalues, model.eigenvalues_)
    assert_close(found.scores, model.transform(paths), 1e-8)
    assert_close(K.moments(packed, model.basis_, 4).G, model.G_)
    assert_close(K.mfpca(packed, model.basis_, 4, 2).eigenvalues, mfpca.eigenvalues_)
    assert_close(K.state_probabilities(packed, 4, TIMES), cf.AalenJohansen().fit(paths).probabilities(TIMES))


@pytest.mark.filterwarnings("ignore:The state is missing")
@pytest.mark.slow
def test_a_resample_is_a_fit_with_its_weights():
    paths = cohort("long gap")
    counts = np.random.default_rng(0).integers(1, 4, (2, len(paths)))
    found = K.bootstrap(paths.pack(), BASIS.bind((0, 12)), 4, 2, counts)
    expected = [cf.OptimalEncoding(BASIS, 2).fit(with_weights(paths, own)).eigenvalues_ for own in counts]
    assert_close(found.eigenvalues, expected, 1e-8)


def test_whole_paths_give_the_plain_shares():
    paths = study.whole_cohort(200, True, np.random.default_rng(0)).cut(12)
    found = K.state_probabilities(paths.pad(), 4, np.append(TIMES, 13))
    assert_close(found[:-1], cf.describe.state_probabilities(paths, TIMES))
    assert np.isnan(found[-1]).all()


@pytest.mark.slow
def test_gradients_in_the_weights_and_the_knots():
    packed = cohort("long gap").pack()
    basis = BASIS.bind((0, 12))
    rng = np.random.default_rng(1)

    def objective(weights, knots):
        data = packed.with_weights(weights)
        found = K.encode(data, replace(basis, knots=knots), 4, 2)
        shares = K.state_probabilities(data, 4, TIMES)
        return found.eigenvalues.sum() + (found.scores[:20] ** 2).mean() + (shares**2).sum()

    value_and_gradients = jax.jit(jax.value_and_grad(objective, (0, 1)))
    weights, knots = rng.uniform(0.5, 2, len(packed.weights)), np.asarray(basis.knots)
    by_weight, by_knot = value_and_gradients(weights, knots)[1]
    for up, along in (rng.normal(size=len(weights)), np.zeros(2)), (np.zeros(len(weights)), rng.normal(size=2)):
        lower, upper = (value_and_gradients(weights + step * up, knots + step * along)[0] for step in (-1e-6, 1e-6))
        np.testing.assert_allclose(by_weight @ up + by_knot @ along, (upper - lower) / 2e-6, rtol=1e-5)
