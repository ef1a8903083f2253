"""The kernels on `paths.pack()` and on `paths.pad()`, beside plain NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from support import TWO_CHAINS, assert_close, awkward_cohort, cohort, plain_eigenvalues, plain_integrals, two_chains

import cfda_jax as cf

pytestmark = pytest.mark.usefixtures("x64")
K = cf.kernels


@pytest.fixture(autouse=True)
def several_buckets(monkeypatch):
    monkeypatch.setattr("cfda_jax.engine.buckets.AFFORDABLE_PADDING", 0)
    monkeypatch.setattr("cfda_jax.engine.buckets.MIN_SHARED_JUMPS", 10)


def with_single_jumps(seed):
    times = np.random.default_rng(seed).uniform(0, 6, 30)
    rows = [(100 + i, *record, 1 + i % 3) for i, t in enumerate(times) for record in ((0, "a"), (t, "c"), (6, "c"))]
    table = pd.DataFrame(rows, columns=["id", "time", "state", "weight"])
    both = pd.concat([cohort(40, seed, most=14, weighted=True).to_events(), table], ignore_index=True)
    paths = cf.Trajectories.from_events(both, weight="weight")
    return paths[np.random.default_rng(seed).permutation(len(paths))]


@pytest.mark.parametrize(
    ("make", "basis"),
    [(awkward_cohort, cf.BSpline(6)), (awkward_cohort, cf.Fourier(3)), (with_single_jumps, cf.Step(4))],
)
def test_the_kernels_equal_plain_numpy(make, basis):
    paths, bound = make(0), basis.bind((0, 6))
    V, U = plain_integrals(paths, basis)
    flat, weights = V.reshape(len(V), -1), paths.weights
    assert len(paths.pack().buckets) > 1

    @jax.jit
    def results(data):
        return K.basis_integrals(data, bound, 4), K.moments(data, bound, 4), K.encode(data, bound, 4, 3)

    for data in (paths.pack(), paths.pad()):
        integrals, moments, found = results(data)
        assert_close(integrals, V)
        assert_close(moments.G, np.cov(flat.T, aweights=weights, ddof=0))
        assert_close(moments.F, np.average(U, axis=0, weights=weights))
        assert_close(found.eigenvalues, plain_eigenvalues(V, U, weights)[:3])
        assert_close(found.scores, (flat - np.average(flat, 0, weights)) @ found.coefficients.reshape(3, -1).T)


@pytest.mark.parametrize("make", [awkward_cohort, with_single_jumps])
def test_the_estimators_equal_plain_numpy_on_random_cohorts(make):
    basis = cf.BSpline(6)
    for seed in range(8):
        paths = make(seed)
        flat = plain_integrals(paths, basis)[0].reshape(len(paths), -1)
        G = np.cov(flat.T, aweights=paths.weights, ddof=0)
        model = cf.CategoricalMFPCA(basis, 3).fit(paths)
        gram = linalg.block_diag(*[4 * model.basis_.gram()] * 4)
        assert_close(model.eigenvalues_, linalg.eigvalsh(G, gram)[:-4:-1])
        centred = flat - np.average(flat, 0, paths.weights)
        assert_close(model.transform(paths), centred @ model.coefficients_.reshape(3, -1).T / 4)
    assert_close(model.fit(paths.to_device()).G_, G)
    assert_close(K.mfpca(paths.pack(), model.basis_, 4, 3).eigenvalues, model.eigenvalues_)


def test_resamples_are_fits_with_other_weights():
    paths, basis = with_single_jumps(0), cf.Step(3)
    V, U = plain_integrals(paths, basis)
    counts = np.random.default_rng(0).multinomial(70, np.ones(70) / 70, size=6)
    whole = cf.OptimalEncoding(basis, 2).fit(paths)
    for data in (paths.pack(), paths.pad()):
        found = K.bootstrap(data, whole.basis_, 4, 2, counts)
        assert_close(found.eigenvalues, [plain_eigenvalues(V, U, paths.weights * row)[:2] for row in counts])
        vectors = np.asarray(found.coefficients).reshape(6, 2, -1)
        assert (np.einsum("rcf,cf->rc", vectors, whole.coefficients_.reshape(2, -1) @ whole.F_) > 0).all()
        scores = V.reshape(70, -1) @ vectors[3].T
        assert_close(np.cov(scores.T, aweights=paths.weights * counts[3], ddof=0), np.diag(found.eigenvalues[3]))
    with pytest.raises(ValueError, match=r"counts the shape \(resample, path=70\)"):
        K.bootstrap(paths.pack(), whole.basis_, 4, 2, counts[0])


def test_gradients_in_the_weights_and_the_time_scale():
    paths, basis = with_single_jumps(1), cf.BSpline(5)
    packed = paths.pack()

    def first(weights, power):
        changed = packed.with_weights(weights).map_times(lambda times: times + power * times * (6 - times))
        return K.encode(changed, basis.bind((0, 6)), 4, 1).eigenvalues[0]

    def plain(weights, power):
        warped = paths.warp_time(lambda times: times + power * times * (6 - times))
        return plain_eigenvalues(*plain_integrals(warped, basis), weights)[0]

    by_weight, by_power = jax.jit(jax.grad(first, (0, 1)))(packed.weights, 0.0)
    direction, step = np.random.default_rng(0).normal(size=len(paths)), 1e-5
    moved = [plain(paths.weights + sign * step * direction, 0) for sign in (1, -1)]
    assert_close(by_weight @ direction, (moved[0] - moved[1]) / (2 * step), 1e-6)
    assert_close(by_power, (plain(paths.weights, step) - plain(paths.weights, -step)) / (2 * step), 1e-6)
    assert_close(by_weight * paths.weights, np.asarray(cf.OptimalEncoding(basis, 1).fit(paths).influence(paths))[:, 0])
    with pytest.raises(cf.DataError, match="one weight for each path"):
        packed.with_weights(np.ones(3))


def test_the_markov_kernels_take_packed_paths():
    paths = two_chains(80, end=8.0)
    packed, padded = paths.pack(), paths.pad()
    start = K.MixtureParameters(*(np.array(own, float) for own in TWO_CHAINS.values()))
    generator = np.ones((4, 4)) - 4 * np.eye(4)
    assert len(packed.buckets) > 1
    for kernel in (
        lambda data: K.markov_statistics(data, 4),
        lambda data: K.mixture_log_likelihood(start, data),
        lambda data: K.em_step(start, data),
        lambda data: K.visit_log_likelihood(generator, data),
    ):
        jax.tree.map(assert_close, kernel(packed), kernel(padded))


def test_packing_keeps_float64_for_a_caller_who_turns_it_on_later():
    with jax.enable_x64(False):
        packed = cohort().pack()
    assert_close(K.moments(packed, cf.Step(3).bind((0, 6)), 4).G, cf.OptimalEncoding(cf.Step(3)).fit(cohort()).G_)
