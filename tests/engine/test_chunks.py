import logging

import jax
import numpy as np
import pandas as pd
import pytest
from support import assert_close, cohort, events, plain_eigenvalues, plain_integrals

import cfda_jax as cf
from cfda_jax.engine.tiles import buckets

SINGLE = cf.Compute("float32")


@pytest.fixture(scope="module")
def letters():
    return cf.simulate.discharge_letters(60_000)


@pytest.fixture(scope="module")
def logged(letters):
    return letters.warp_time(np.log1p).cut(18.5)


def test_the_route_for_single_jumps_equals_the_plain_kernel(logged, x64):
    table = logged[:8000].to_events()
    paths = cf.Trajectories.from_events(table.assign(w=table["id"] % 3), weight="w")
    assert [bucket.pair for bucket in buckets(paths._records)] == [(0, 7), None]
    model = cf.OptimalEncoding(n_components=5).fit(paths)
    plain, moments = (
        cf.kernels.encode(paths.pad(), model.basis_, 8, 5),
        cf.kernels.moments(paths.pad(), model.basis_, 8),
    )
    assert_close(model.G_, moments.G)
    assert_close(model.F_[-10:, -10:], moments.F[-1])
    assert_close(model.eigenvalues_, plain.eigenvalues)
    assert_close(model.transform(paths), plain.scores, 1e-7)


def test_one_very_long_path_gets_its_own_bucket():
    long = pd.DataFrame({"id": -1, "time": np.linspace(0, 6, 3001), "state": np.resize(list("abc"), 3001)})
    paths, basis = cf.Trajectories.from_events(pd.concat([events(100), long])), cf.Step(4)
    assert [(len(bucket.rows), bucket.width) for bucket in buckets(paths._records)] == [(1, 4097), (100, 9)]
    expected = plain_eigenvalues(*plain_integrals(paths, basis), paths.weights)
    assert_close(cf.OptimalEncoding(basis).fit(paths).eigenvalues_, expected[:12])


@pytest.mark.parametrize(("most", "width"), [(7, 9), (15, 17)])
def test_the_routes_for_short_and_for_longer_paths(most, width):
    paths, basis = cohort(80, most=most, weighted=True), cf.BSpline(17)
    assert [bucket.width for bucket in buckets(paths._records)] == [width]
    V = plain_integrals(paths, basis)[0].reshape(80, -1)
    assert_close(cf.OptimalEncoding(basis).fit(paths).G_, np.cov(V.T, aweights=paths.weights, ddof=0))


def test_many_states_take_the_scatter_route_and_the_product_by_halves():
    paths = cf.simulate.markov(400, (1 - np.eye(15)) / 14, 1.0, 6, np.ones(15) / 15, random_state=0)
    expected = plain_eigenvalues(*plain_integrals(paths, basis := cf.Step(15)), paths.weights)
    assert_close(cf.OptimalEncoding(basis).fit(paths).eigenvalues_, expected[:210])


def test_a_new_cohort_size_or_window_compiles_nothing(caplog, logged):
    def compilations(paths):
        caplog.clear()
        with caplog.at_level(logging.DEBUG, "jax._src.dispatch"):
            cf.OptimalEncoding(cf.BSpline(11), 2).fit_transform(paths)
        return caplog.text.count("Finished XLA compilation of jit(on_one_device)")

    assert [compilations(cohort(50)), compilations(cohort(700, end=9.0))] == [2, 0]
    # Two buckets, whose threads start together, compile once each for the sums and for the scores.
    assert [compilations(logged), compilations(logged[:50_000])] == [4, 0]


def test_float32_agrees_on_the_letters(letters, logged):
    single, double = (cf.OptimalEncoding(n_components=10, compute=own).fit(logged) for own in (SINGLE, None))
    np.testing.assert_allclose(single.eigenvalues_, double.eigenvalues_, rtol=1e-4)
    assert not np.array_equal(single.eigenvalues_, double.eigenvalues_)
    single, double = (cf.MarkovMixture(4, random_state=0, compute=own).fit_predict(letters) for own in (SINGLE, None))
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
