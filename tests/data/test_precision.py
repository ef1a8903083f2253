"""Unix times are not rounded to float32 on their way into a kernel."""

import jax
import pytest
from support import assert_close

import cfda_jax as cf

START = 1.7e9


@pytest.fixture(scope="module")
def paths():
    from_zero = cf.simulate.markov(100, [[0, 1], [1, 0]], [0.01, 0.01], end=600, random_state=0)
    return from_zero.warp_time(lambda seconds: seconds + START)


def eigenvalues(tensors, basis):
    return cf.kernels.encode(tensors, basis, n_states=2, n_components=2).eigenvalues


def test_unix_times_need_float64(paths):
    model = cf.OptimalEncoding(cf.BSpline(5), 2).fit(paths)
    for call in (paths.pad, lambda: paths.batches(32), lambda: eigenvalues(paths.pack(), model.basis_)):
        with pytest.raises(cf.DataError, match=r"float32.*enable_x64.*warp_time"):
            call()
    with jax.enable_x64(True):
        assert_close(eigenvalues(paths.pad(), model.basis_), model.eigenvalues_, 1e-6)


def test_times_from_the_windows_start_need_none(paths):
    shifted = paths.warp_time(lambda seconds: seconds - START)
    model = cf.OptimalEncoding(cf.BSpline(5), 2).fit(shifted)
    assert_close(eigenvalues(shifted.pack(), model.basis_), model.eigenvalues_, 1e-3)
