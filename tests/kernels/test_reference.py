"""Earlier coefficients keep the signs of the components steady."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, cohort

import cfda_jax as cf
from cfda_jax import kernels

pytestmark = pytest.mark.usefixtures("x64")
STATE_WEIGHTS = np.array([100.0, 1, 0, 3])
BASIS = cf.Step(2).bind((0, 6))
KERNELS = {"encode": kernels.encode, "mfpca": partial(kernels.mfpca, state_weights=STATE_WEIGHTS)}


@pytest.mark.parametrize("name", KERNELS)
def test_coefficients_and_scores_follow_the_reference_and_zeros_change_nothing(name):
    paths = cohort(weighted=True)
    components = partial(KERNELS[name], paths.pad(), BASIS, 4, 3)
    default = components()
    # A reference need not be a solution. It agrees as a function, weighted as the model weights states and times.
    noisy = np.random.default_rng(0).normal(size=(8, 3, 4, 2))
    metrics = {"encode": kernels.moments(paths.pad(), BASIS, 4).F, "mfpca": STATE_WEIGHTS[:, None, None] * BASIS.gram()}
    for reference in (0 * noisy[0], -default.coefficients, *noisy):
        signs = np.where(np.einsum("cxi,xij,cxj->c", reference, metrics[name], default.coefficients) < 0, -1, 1)
        aligned = components(reference=reference)
        assert_close(aligned.eigenvalues, default.eigenvalues)
        assert_close(aligned.coefficients, default.coefficients * signs[:, None, None])
        assert_close(aligned.scores, default.scores * signs)


def test_scores_and_their_gradients_are_steady_where_the_default_sign_flips():
    times = np.tile([0.0, 1.0], (40, 1))
    leans = np.linspace(-0.2, 0.2, 40)

    def first_score(share, reference):
        soft = jnp.stack([share + leans, 1 - share - leans], axis=-1)[:, None].repeat(2, axis=1)
        components = kernels.encode(cf.Padded(times, soft, np.ones(40)), cf.Step(1).bind((0, 1)), 2, 1, reference)
        return components.scores[0, 0], components.coefficients

    def step(earlier, share):
        (score, coefficients), gradient = jax.value_and_grad(first_score, has_aux=True)(share, earlier)
        return coefficients, (score, gradient)

    shares = np.array([0.49, 0.499, 0.501, 0.51])
    _, (scores, gradients) = jax.jit(partial(jax.lax.scan, step))(np.zeros((1, 2, 1)), shares)
    assert first_score(0.499, None)[0] * first_score(0.501, None)[0] < 0
    # With one cell and two states, a score is the lean over the root of share (1 - share).
    variances = shares * (1 - shares)
    expected = np.sign(first_score(0.49, None)[0]) * 0.2 / np.sqrt(variances)
    assert_close(scores, expected)
    assert_close(gradients, expected * (shares - 0.5) / variances, 1e-8)
