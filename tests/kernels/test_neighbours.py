"""The library beside a user's own JAX code, and that code's settings."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from support import TWO_CHAINS, assert_close, cohort

import cfda_jax as cf
from cfda_jax.kernels import devices

FIRST_USE = """
import jax, numpy as np, cfda_jax as cf
traces = []

@jax.jit
def likelihood(rates):
    traces.append(rates)
    return cf.kernels.hidden_states(rates, np.array([[0.0, 1]]), np.zeros((1, 2, 2)), np.ones(2) / 2).log_likelihoods

likelihood(np.ones((2, 2)))
likelihood(np.ones((2, 2)))
cf.MarkovChain().fit(cf.simulate.birth_death(20, 0))
likelihood(np.ones((2, 2)))
print(len(traces))
"""


def test_neither_the_first_kernel_nor_a_fit_makes_a_function_trace_again():
    assert subprocess.check_output([sys.executable, "-c", FIRST_USE], text=True).strip() == "1"


@pytest.fixture
def strict():
    """Set for the whole process, so that the engine's threads see it too."""
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    yield
    jax.config.update("jax_numpy_rank_promotion", "allow")
    jax.config.update("jax_numpy_dtype_promotion", "standard")


def test_a_fit_under_strict_promotion(strict):
    table = {"id": [1, 1, 1, 2, 2, 2], "time": [0, 1, 5, 0, 3, 5], "state": list("abbabb")}
    assert cf.MarkovChain().fit(cf.Trajectories.from_events(table)).rates_.tolist() == [0.5, 0]
    assert (jax.config.jax_numpy_rank_promotion, jax.config.jax_numpy_dtype_promotion) == ("raise", "strict")


@pytest.mark.parametrize("basis", [cf.BSpline(5), cf.Fourier(3), cf.Polynomial(3), cf.Step(2)], ids=repr)
def test_a_basis_and_its_gradient_under_strict_promotion(basis, strict):
    bound = basis.bind((0, 6))
    times = jax.numpy.linspace(0.5, 5.5, 4)
    assert_close(bound(times), bound(np.asarray(times, float)), 1e-5)
    slopes = jax.grad(lambda times: (bound(times) ** 2).sum())(times)
    higher, lower = ((bound(np.asarray(times, float) + step) ** 2).sum(axis=1) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(slopes, (higher - lower) / 2e-6, atol=1e-4)


PADDED, BASIS = cohort(16).pad(), cf.BSpline(5).bind((0, 6))
CHAINS = cf.kernels.MixtureParameters(*(np.array(field, float) for field in TWO_CHAINS.values()), np.ones((2, 4)))
LOSSES = {
    "encode": lambda paths: cf.kernels.encode(paths, BASIS, 4, 2).scores[0].sum(),
    "em": lambda paths: cf.kernels.em(CHAINS, paths).weights[0],
    "visits": lambda paths: cf.kernels.visit_log_likelihood(np.ones((4, 4)), paths).sum(),
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.slow
def test_derivatives_trace_under_strict_promotion(name, strict):
    def loss(times, weights):
        return LOSSES[name](PADDED._replace(times=times, weights=weights))

    hessian = jax.eval_shape(jax.hessian(loss, argnums=1), PADDED.times, PADDED.weights)
    gradient = jax.eval_shape(jax.grad(loss), PADDED.times, PADDED.weights)
    assert (hessian.shape, gradient.shape) == ((16, 16), PADDED.times.shape)


def test_a_kernel_that_a_user_calls_on_a_gpu_takes_large_blocks(monkeypatch):
    assert devices.TILE_SCALE.value == 1
    monkeypatch.setattr(devices, "is_accelerator", lambda device: True)
    for choice in (None, "cpu", jax.devices()[0]):
        with jax.default_device(choice):
            assert devices.TILE_SCALE.value == 64
