"""The derivatives of EM's fixed point where a cluster never makes some jump, or never visits some state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close

import cfda_jax as cf
from cfda_jax import kernels

FREE = (1 - np.eye(3)) / 2
RATES = [[1.0] * 3, [3.0] * 3]
SECOND_CLUSTERS = {"cycle": np.roll(np.eye(3), 1, axis=1), "two states": np.array([[0, 1.0, 0], [1, 0, 0], [1, 0, 0]])}
TILT = np.random.default_rng(0).normal(size=60).tolist()
SHAPES = {
    "exponential": None,
    "weibull": np.ones((2, 3)),
    "gamma": np.ones((2, 3)),
    "lognormal": np.ones((2, 3)),
    "piecewise": (np.tile([0, 0.3], (3, 1)), np.ones((2, 3, 2))),
}
PADDED = {
    name: cf.simulate.markov_mixture(60, [0.5, 0.5], [FREE, jumps], RATES, 20, initial=[1, 0, 0], random_state=0).pad()
    for name, jumps in SECOND_CLUSTERS.items()
}


def log_odds(step, padded, sojourn):
    start = kernels.MixtureParameters(np.array([0.5, 0.5]), np.array([FREE, FREE]), np.array(RATES), SHAPES[sojourn])
    fit = kernels.em(start, padded._replace(weights=jnp.exp(step * jnp.asarray(TILT))), sojourn, tol=1e-14)
    logs = kernels.path_log_likelihoods(fit, padded, sojourn)
    return jnp.mean(logs[:, 1] - logs[:, 0])


def compare_with_differences(function):
    both = jax.jit(lambda step, padded: jax.jvp(lambda step: function(step, padded), (step,), (1.0,)))
    width = max(padded.times.shape[1] for padded in PADDED.values())
    for padded in PADDED.values():
        spare = ((0, 0), (0, width - padded.times.shape[1]))
        wide = padded._replace(times=np.pad(padded.times, spare, "edge"), states=np.pad(padded.states, spare, "edge"))
        assert_close(both(0.0, wide)[1], (both(1e-4, wide)[0] - both(-1e-4, wide)[0]) / 2e-4, 1e-4)


@pytest.mark.parametrize(
    "sojourn", ["exponential", *(pytest.param(name, marks=pytest.mark.slow) for name in list(SHAPES)[1:])]
)
def test_the_first_derivative(sojourn, x64):
    compare_with_differences(lambda step, padded: log_odds(step, padded, sojourn))


@pytest.mark.slow
@pytest.mark.parametrize("sojourn", ["exponential", "weibull"])
def test_the_second_derivative(sojourn, x64):
    compare_with_differences(lambda step, padded: jax.grad(log_odds)(step, padded, sojourn))


@pytest.mark.slow
def test_single_precision_gives_the_same_gradient():
    gradient = jax.jit(jax.grad(log_odds), static_argnums=2)
    for padded in PADDED.values():
        with jax.enable_x64(True):
            expected = gradient(0.0, padded, "exponential")
        assert_close(gradient(0.0, padded, "exponential"), expected, 1e-2)
