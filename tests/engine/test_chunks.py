import logging

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from support import assert_close, cohort, events, plain_eigenvalues, plain_integrals

import cfda_jax as cf
from cfda_jax.engine.buckets import buckets, length_buckets
from cfda_jax.engine.chunks import TileRange
from cfda_jax.engine.compiling import call_compiled
from cfda_jax.kernels.components.eigen import Eigenproblem, leading_eigenpairs

SINGLE = cf.Compute("float32")


@pytest.fixture(scope="module")
def letters():
    return cf.simulate.discharge_letters(60_000)


@pytest.fixture(scope="module")
def logged(letters):
    return letters.warp_time(np.log1p).cut(18.5)


@pytest.mark.parametrize("basis", [cf.BSpline(10), cf.Fourier(3)])
@pytest.mark.filterwarnings("ignore:The scores of 1 paths")  # it has weight 0
def test_shared_single_jumps_equal_the_plain_kernel(logged, basis, x64):
    table = logged[:20_000].to_events()
    paths = cf.Trajectories.from_events(table.assign(w=table["id"] % 3), weight="w")
    model = cf.OptimalEncoding(basis, 5).fit(paths)
    assert buckets(paths._records)[0].pair
    plain, moments = (
        cf.kernels.encode(paths.pad(), model.basis_, 8, 5),
        cf.kernels.moments(paths.pad(), model.basis_, 8),
    )
    assert_close(model.G_, moments.G)
    assert_close(model.F_, block_diag(*moments.F))
    assert_close(model.eigenvalues_, plain.eigenvalues)
    assert_close(model.transform(paths), plain.scores, 1e-7)


def test_many_alike_paths_may_stay_in_one_state_or_have_a_gap():
    rows = np.repeat([[0, 0, 0, 0], [1, 0, 0, 0], [0, np.nan, 0, 1]], 2100, axis=0)
    paths = cf.Trajectories.from_wide(pd.DataFrame(np.column_stack([rows, rows[:, -1]]))).censor(4, gaps="empty")
    assert_close(cf.CategoricalMFPCA(cf.Step(4)).fit(paths).G_, np.cov(np.hstack([rows == 0, rows == 1]).T, ddof=0))


def test_one_very_long_path_gets_its_own_bucket():
    long = pd.DataFrame({"id": -1, "time": np.linspace(0, 6, 3001), "state": np.resize(list("abc"), 3001)})
    paths, basis = cf.Trajectories.from_events(pd.concat([events(100), long])), cf.Step(4)
    assert [(len(bucket.rows), bucket.width) for bucket in length_buckets(paths._records)] == [(1, 4097), (100, 9)]
    expected = plain_eigenvalues(*plain_integrals(paths, basis), paths.weights)
    assert_close(cf.OptimalEncoding(basis).fit(paths).eigenvalues_, expected[:12])


@pytest.mark.parametrize(("most", "width"), [(7, 9), (15, 17)])
def test_the_buckets_for_short_and_for_longer_paths(most, width):
    paths, basis = cohort(80, most=most, weighted=True), cf.BSpline(17)
    assert [bucket.width for bucket in length_buckets(paths._records)] == [width]
    V = plain_integrals(paths, basis)[0].reshape(80, -1)
    assert_close(cf.OptimalEncoding(basis).fit(paths).G_, np.cov(V.T, aweights=paths.weights, ddof=0))


@pytest.mark.parametrize("n_states", [15, 60])
def test_many_states_of_which_one_is_common(n_states, monkeypatch):
    monkeypatch.setattr("cfda_jax.components.solving.LARGE_SIDE", 400)
    paths = cf.simulate.markov(900, (1 - np.eye(n_states)) / (n_states - 1), 1.0, 6, random_state=0)
    paths = cf.Trajectories.from_events(paths.to_events().eval("w = id % 3"), weight="w")
    V, U = plain_integrals(paths, basis := cf.Step(8))
    whole, few = (cf.OptimalEncoding(basis, count).fit(paths) for count in (None, 3))
    assert_close(whole.G_, np.cov(V.reshape(900, -1).T, aweights=paths.weights, ddof=0))
    assert_close(whole.eigenvalues_[:50], plain_eigenvalues(V, U + 1e-13 * np.eye(8), paths.weights)[:50], 1e-9)
    assert_close(few.coefficients_, whole.coefficients_[:3], 1e-9)
    assert_close(few.explained_variance_ratio_, whole.explained_variance_ratio_[:3])


def test_a_few_eigenpairs_may_be_equal(x64):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0]
    values = np.append([5, 3, 3, 3 - 1e-12], np.linspace(2, 0, 36))
    G, F = turn * values @ turn.T, np.tile(np.eye(4), (10, 1, 1))
    (found, vectors), rest = jax.jit(leading_eigenpairs, static_argnums=1)(Eigenproblem(G, F, 1e-11 * F[:, 0, :1]), 5)
    assert_close(found, values[:5])
    assert_close(rest, values[5:].sum())
    assert_close(vectors @ G @ vectors.T, np.diag(values[:5]))


def test_a_cohort_of_another_size_compiles_nothing(caplog):
    def compilations(n, end):
        paths = cf.simulate.markov(n, (1 - np.eye(5)) / 4, 1.0, end, np.ones(5) / 5, random_state=0)
        caplog.clear()
        with caplog.at_level(logging.DEBUG, "jax._src.dispatch"):
            cf.OptimalEncoding(cf.BSpline(11), 2).fit_transform(paths)
        return caplog.text.count("Finished XLA compilation")

    assert compilations(50_000, 4) >= 2
    assert compilations(45_000, 3.9) == 0


def fits(paths, compute):
    encoding = cf.OptimalEncoding(cf.BSpline(5), 3, 5, random_state=0, compute=compute).fit(paths)
    return (
        encoding.G_,
        encoding.eigenvalue_errors_,
        encoding.transform(paths),
        cf.MarkovChain(compute=compute).fit(paths).rates_,
    )


@pytest.mark.parametrize("memory", ["1GiB", "2MB"])
def test_an_accelerators_tiles_and_sums_give_the_same(memory, logged, monkeypatch):
    expected = fits(logged[:6000], None)
    monkeypatch.setattr("cfda_jax.engine.runner.is_accelerator", lambda device: True)
    for found, wanted in zip(fits(logged[:6000], cf.Compute(memory=memory)), expected, strict=True):
        assert_close(found, wanted, 1e-7)


@pytest.mark.filterwarnings("ignore:The eigenvalues of")
def test_a_full_device_gets_smaller_chunks_and_then_an_error(monkeypatch):
    paths, room, refused = cohort(300), [1 << 14], []
    expected = fits(paths, None)

    def within_room(function, *arguments):
        leaves = jax.tree.leaves(arguments, lambda node: isinstance(node, TileRange))
        if any(isinstance(leaf, TileRange) and leaf.paths.times.size > room[0] for leaf in leaves):
            refused.append(function)
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return call_compiled(function, *arguments)

    monkeypatch.setattr("cfda_jax.engine.runner.is_accelerator", lambda device: True)
    monkeypatch.setattr("cfda_jax.engine.runner.call_compiled", within_room)
    for found, wanted in zip(fits(paths, cf.Compute(memory="64MB")), expected, strict=True):
        assert_close(found, wanted, 1e-9)
    assert refused
    room[0] = 0
    with pytest.raises(cf.DataError, match=r"run out of memory.*memory="):
        fits(paths, None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .* law misses the sojourns")
def test_float32_agrees_on_the_letters(letters, logged):
    single, double = (cf.OptimalEncoding(n_components=10, compute=own).fit(logged) for own in (SINGLE, None))
    np.testing.assert_allclose(single.eigenvalues_, double.eigenvalues_, rtol=1e-4)
    assert not np.array_equal(single.eigenvalues_, double.eigenvalues_)
    single, double = (
        cf.MarkovMixture(4, "exponential", random_state=0, compute=own).fit_predict(letters) for own in (SINGLE, None)
    )
    assert (single == double).mean() >= 0.999


def test_float32_warns_where_it_cannot_resolve():
    brief = pd.DataFrame({"id": -1, "time": [0, 5, 5 + 1e-8, 6], "state": ["a", "e", "a", "a"]})
    with pytest.warns(cf.DataWarning, match="float32 cannot resolve the sojourns in state 'e'"):
        cf.OptimalEncoding(cf.BSpline(7), compute=SINGLE).fit(pd.concat([events(), brief]))


def test_progress_goes_to_standard_error(capsys):
    cf.OptimalEncoding(cf.BSpline(7), compute=cf.Compute(progress=True)).fit(cohort())
    out, err = capsys.readouterr()
    assert (out, "Fitting" in err) == ("", True)


@pytest.mark.parametrize("options", [{"dtype": "float16"}, {"memory": "lots"}, {"memory": 0}, {"progress": "yes"}])
def test_bad_choices(options):
    with pytest.raises(cf.DataError, match=next(iter(options))):
        cf.Compute(**options)


def test_an_absent_gpu_names_the_extra():
    if jax.default_backend() == "gpu":
        pytest.skip("there is a GPU")
    with pytest.raises(cf.DataError, match="cuda13"):
        cf.MarkovChain(compute=cf.Compute(devices="gpu")).fit(cohort())


def test_a_few_long_paths_share_a_bucket():
    lengths = np.repeat([5, 14, 25, 50, 100, 200], [9000, 900, 60, 20, 5, 1])
    ids = np.repeat(np.arange(len(lengths)), lengths)
    paths = cf.Trajectories.from_events({"id": ids, "time": np.arange(len(ids)), "state": np.arange(len(ids)) % 2})
    assert [(own.width, len(own.rows)) for own in buckets(paths._records)] == [(257, 86), (17, 9900)]
