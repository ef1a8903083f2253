import pickle

import numpy as np
import pytest
from support import assert_close, cohort, plain_eigenvalues, plain_integrals

import cfda_jax as cf
from benchmarks.studies.bootstrap import ratios
from cfda_jax.components.bootstrap import Bootstrap
from cfda_jax.engine.buckets import buckets


def test_bands_and_intervals_cover_the_truth():
    t, bands, intervals = np.linspace(0.1, 0.9, 9), [], []
    for seed in range(150):
        model = cf.OptimalEncoding(cf.BSpline(5), 1, 100, random_state=seed).fit(cf.simulate.birth_death(500, seed))
        truth = np.sqrt(6) * np.column_stack([t, t - 1]) * np.sign(model.encoding([0.5]).iloc[0, 0])
        (lower, upper), (low, high) = model.confidence_band(t), model.eigenvalue_intervals().iloc[0]
        bands.append((lower <= truth) & (truth <= upper))
        intervals.append(low <= 0.5 <= high)
    assert 0.90 <= np.mean(bands) <= 0.98
    assert 0.90 <= np.mean(intervals) <= 0.99


@pytest.mark.filterwarnings("ignore:The eigenvalues of")
def test_a_small_cohort_gets_the_papers_bootstrap():
    paths, basis = cohort(120, weighted=True), cf.Step(4)
    V, U = plain_integrals(paths, basis)
    bootstrap = Bootstrap(30, 1.0, 5)
    bootstrap.start(paths._records)
    counts = bootstrap.counts[:, :120]
    assert (counts.sum(axis=1) == 120).all()
    expected = np.std([plain_eigenvalues(V, U, paths.weights * row)[:3] for row in counts], axis=0, ddof=1)
    for memory in ("1GiB", "200kB"):
        model = cf.OptimalEncoding(basis, 3, 30, random_state=5, compute=cf.Compute(memory=memory)).fit(paths)
        assert_close(model.eigenvalue_errors_, expected, 1e-8)


def test_grouped_errors_match_the_individual_bootstrap_on_a_sorted_cohort(x64):
    paths = cf.simulate.markov(20_000, [[0, 1], [1, 0]], [1.0, 0.4], end=3, random_state=0)
    paths, basis = paths[np.argsort(cf.describe.jump_counts(paths).to_numpy())], cf.Step(3)
    V, rng = (
        np.asarray(cf.kernels.basis_integrals(paths.pad(), basis.bind((0, 3)), 2)).reshape(-1, 6),
        np.random.default_rng(0),
    )
    samples = []
    for _ in range(1500):
        resample = V[rng.integers(len(V), size=len(V))]
        scale = resample.mean(axis=0) ** -0.5  # F is diagonal for a step basis
        samples.append(np.linalg.eigvalsh(np.cov(resample.T, ddof=0) * np.outer(scale, scale))[:-4:-1])
    for fraction in (1.0, 0.5):
        model = cf.OptimalEncoding(basis, 3, 1500, fraction, random_state=0).fit(paths)
        np.testing.assert_allclose(model.eigenvalue_errors_, np.std(samples, axis=0), rtol=0.1)


@pytest.mark.parametrize("kind", ["close", "rare"])
@pytest.mark.slow
def test_resamples_in_a_subspace_have_the_errors_of_the_individual_bootstrap(kind):
    for found in ratios(kind, 5000, 1500)[1:]:
        np.testing.assert_allclose(found, 1, rtol=0.1)


@pytest.mark.slow
def test_single_jumps_streams_and_later_batches_share_their_resamples(monkeypatch):
    paths = cf.simulate.discharge_letters(12_000).warp_time(np.log1p).cut(18.5)
    model = cf.CategoricalMFPCA(cf.BSpline(6), 2, n_bootstrap=500, random_state=0)
    errors, batches = model.fit(paths).eigenvalue_errors_, [paths[:2500], paths[2500:]]
    assert model._running.defers
    assert_close(model.fit(batches).eigenvalue_errors_, errors, 1e-8)
    in_one_pass = model.fit(iter(batches)).eigenvalue_errors_
    np.testing.assert_allclose(errors, in_one_pass, rtol=0.01)
    assert_close(
        pickle.loads(pickle.dumps(model.fit(batches[0]))).partial_fit(batches[1]).eigenvalue_errors_, in_one_pass, 1e-8
    )
    assert buckets(paths._records)[0].pair
    monkeypatch.setattr("cfda_jax.engine.buckets.MIN_SHARED_JUMPS", 10**9)
    assert_close(model.fit(paths).eigenvalue_errors_, errors, 1e-8)


@pytest.mark.filterwarnings("ignore:The eigenvalues of")
@pytest.mark.slow
def test_directions_where_nobody_was_do_not_shape_the_bands():
    paths = cf.simulate.discharge_letters(30_000).warp_time(np.log1p).cut(18.5)
    model = cf.OptimalEncoding(cf.BSpline(10), 4, 200, random_state=0)
    whole = model.fit(paths).coefficient_covariances_
    assert_close(model.fit([paths[:11_000], paths[11_000:]]).coefficient_covariances_, whole, 1e-7)
