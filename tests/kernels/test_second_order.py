"""Second derivatives of every public kernel, against differences of its gradient."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close

import cfda_jax as cf
from cfda_jax import kernels

pytestmark = pytest.mark.usefixtures("x64")
JUMPS = np.array([[0, 0.7, 0.3], [0.4, 0, 0.6], [0.5, 0.5, 0]])
RATES = np.array([[2, 3, 1.5], [12, 9, 14]])
PADDED = cf.simulate.markov_mixture(60, [0.5, 0.5], JUMPS, RATES, 1.0, initial=[0.4, 0.3, 0.3], random_state=0).pad()
START = kernels.MixtureParameters(np.array([0.5, 0.5]), np.stack([JUMPS] * 2), RATES)
BASIS = cf.BSpline(5).bind((0, 1))
NOISE = np.random.default_rng(1).normal(size=(2, 60))
MATRIX = np.random.default_rng(2).normal(size=(5, 5))


def moved(step):
    """In the weights and the times."""
    return PADDED._replace(weights=1 + step[0] * NOISE[0], times=PADDED.times + step[1] * np.sin(np.pi * PADDED.times))


def generator(step):
    return JUMPS * RATES[0, :, None] * jnp.exp(step[0] * MATRIX[:3, :3])


def emissions(step):
    return -jnp.square(PADDED.states[:, :5, None] - np.arange(3) + step[0])


CALLS = {
    "basis_integrals": lambda step: kernels.basis_integrals(moved(step), replace(BASIS, knots=0.5 + step[:1]), 3),
    "moments": lambda step: kernels.moments(moved(step), BASIS, 3)[:4],
    "top_eigenpairs": lambda step: kernels.top_eigenpairs(
        np.diag([4.0, 2, 0, 0, -1]) + step[0] * (MATRIX + MATRIX.T), np.eye(5) + step[1] * MATRIX @ MATRIX.T, 2
    ),
    "encode": lambda step: kernels.encode(moved(step), BASIS, 3, 2),
    "mfpca": lambda step: kernels.mfpca(moved(step), BASIS, 3, 2),
    "bootstrap": lambda step: kernels.bootstrap(moved(step), BASIS, 3, 2, np.exp(NOISE / 4)),
    "state_probabilities": lambda step: kernels.state_probabilities(moved(step), 3, np.array([0.3, 0.8])),
    "markov_statistics": lambda step: kernels.markov_statistics(moved(step), 3),
    "visit_log_likelihood": lambda step: kernels.visit_log_likelihood(
        generator(step), moved(step), (2,), np.eye(3) * 0.7 + 0.1
    ),
    "hidden_states": lambda step: kernels.hidden_states(
        generator(step), moved(step).times[:, :5], emissions(step), np.ones(3) / 3
    ),
    "mixture_log_likelihood": lambda step: kernels.mixture_log_likelihood(START, moved(step)),
    "path_log_likelihoods": lambda step: kernels.path_log_likelihoods(
        START._replace(rates=RATES + step[0]), moved(step)
    ),
    "em_step": lambda step: kernels.em_step(START, moved(step)),
    "em": lambda step: kernels.em(START, moved(step), tol=1e-13),
}


def as_number(call):
    return lambda step: sum(jnp.sin(leaf).sum() for leaf in jax.tree.leaves(call(step)))


def nested(function):
    """Within all three at once, and with data that do not change in the loop."""
    inner = jax.vmap(jax.checkpoint(function))
    return lambda step: (
        jax.lax.scan(lambda total, scales: (total + inner(scales * step).sum(), None), 0.0, np.ones((2, 1, 2)))[0] / 2
    )


def check_hessian(function, second=jax.jacfwd):
    gradient = jax.jit(jax.grad(function))
    expected = [(gradient(own) - gradient(-own)) / 2e-6 for own in 1e-6 * np.eye(2)]
    assert_close(jax.jit(second(gradient))(np.zeros(2)), expected, 1e-5)


def test_no_kernel_is_left_out():
    assert {*CALLS, "MixtureParameters"} == set(kernels.__all__)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_within_vmap_scan_and_checkpoint(name):
    check_hessian(nested(as_number(CALLS[name])))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["top_eigenpairs", "visit_log_likelihood", "em"])
def test_the_rules_of_our_own_run_backwards_twice(name):
    check_hessian(as_number(CALLS[name]), jax.jacrev)


@pytest.mark.parametrize("spectrum", [[3, 3, 1, 0, 0], [4, 2, 2, 1, 1]])
def test_at_tied_eigenvalues_for_their_span_and_their_sum(spectrum):
    def of_span(step):
        G, F = np.diag(spectrum) + step[0] * (MATRIX + MATRIX.T), np.eye(5) + step[1] * MATRIX @ MATRIX.T
        values, vectors = kernels.top_eigenpairs(G + step[1] * MATRIX.T @ MATRIX, F, 2 + (spectrum[0] == 4))
        return jnp.sin(vectors.T @ vectors + MATRIX).sum() + values.sum()

    def second_difference(along, size=1e-4):
        return (of_span(size * along) - 2 * of_span(0 * along) + of_span(-size * along)) / size**2

    hessian = jax.jit(jax.hessian(nested(of_span)))(np.zeros(2))
    directions = np.array([[1.0, 0], [0, 1], [1, 1]])
    assert_close(
        np.einsum("di,ij,dj->d", directions, hessian, directions), list(map(second_difference, directions)), 1e-4
    )
    assert_close(hessian, hessian.T, 1e-9)
