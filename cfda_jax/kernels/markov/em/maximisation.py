"""The M step: the parameters that maximise the expected log-likelihood, or for some laws only raise it.

From the sums of the E step, which are weighted by the posteriors,

    π_c ∝ the size of cluster c,    P_cxy ∝ its jumps from x to y,    a constant hazard = exits / time at risk.

Each sum first gets a faint pseudo-count from a fallback mixture, which so decides what the data leave open, as in an
empty cluster.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.arrays import ratio, safe_log
from cfda_jax.kernels.markov.em.expectation import Expectations, LawDerivatives, OddsDerivatives
from cfda_jax.kernels.markov.laws import LAWS
from cfda_jax.kernels.markov.mixture import MixtureParameters
from cfda_jax.kernels.markov.pieces import bin_hazards
from cfda_jax.kernels.markov.sojourns import split_columns

# The weight of the fallback, in individuals.
SMOOTHING = 1e-8
# A shape within this share of a bound is taken to lie on it.
BOUND_MARGIN = 1e-4
# Newton's steps add a ridge: for a law this share of its curvature, and for the prior odds this much per individual.
LAW_RIDGE = 1e-6
ODDS_RIDGE = 1e-9


def _smoothed_hazards(exits: Array, times: Array, fallback: Array, smoothing: Array | float) -> Array:
    """Compute exits / time, with `smoothing` more exits and the time that these would take at the fallback's hazard."""
    return fallback * (exits + smoothing) / (fallback * times + smoothing)


def _newton_update(
    parameters: MixtureParameters, derivatives: LawDerivatives, fallback: MixtureParameters, sojourn: str
) -> tuple[Float[Array, "cluster state"], Float[Array, "cluster state"]]:
    """Give the rates and the shapes after an uphill Newton step of at most 1 in their logarithms.

    A shape that presses on its bound stays there. A faint normal prior about the fallback determines the law of a state
    that a cluster never visits, or never leaves.
    """
    rates, shapes = parameters.rates, parameters.shapes
    rate_gradient = derivatives.gradient[..., 0] - SMOOTHING * (safe_log(rates) - safe_log(fallback.rates))
    shape_gradient = derivatives.gradient[..., 1] - SMOOTHING * (safe_log(shapes) - safe_log(fallback.shapes))

    least_shape, most_shape = LAWS[sojourn].shape_bounds
    presses_down = (shapes <= least_shape * (1 + BOUND_MARGIN)) & (shape_gradient < 0)
    presses_up = (shapes >= most_shape * (1 - BOUND_MARGIN)) & (shape_gradient > 0)
    is_free = ~(presses_down | presses_up)
    shape_gradient = shape_gradient * is_free

    # Minus the Hessian is [[a, b], [b, d]]. A ridge makes it positive definite, so that the step leads uphill.
    a = -derivatives.hessian[..., 0, 0]
    b = -derivatives.hessian[..., 0, 1] * is_free
    d = -derivatives.hessian[..., 1, 1] * is_free
    least_eigenvalue = (a + d) / 2 - jnp.sqrt((a - d) ** 2 / 4 + b**2 + SMOOTHING**2)
    ridge = 2 * jnp.maximum(-least_eigenvalue, 0) + LAW_RIDGE * (jnp.abs(a) + jnp.abs(d)) + SMOOTHING
    a = a + ridge
    d = d + ridge

    # Cramer's rule gives the shape's step. The rate's is the best beside it, or a step cut short could lead downhill.
    shape_step = (a * shape_gradient - b * rate_gradient) / (a * d - b**2)
    shape_step = shape_step.clip(math.log(least_shape) - safe_log(shapes), math.log(most_shape) - safe_log(shapes))
    steps = jnp.stack([(rate_gradient - b * shape_step) / a, shape_step])
    rate_step, shape_step = steps / jnp.maximum(jnp.abs(steps).max(axis=0), 1)
    return rates * jnp.exp(rate_step), jnp.clip(shapes * jnp.exp(shape_step), least_shape, most_shape)


def m_step(
    parameters: MixtureParameters,
    expectations: Expectations,
    fallback: MixtureParameters,
    sojourn: str,
    smoothing: Array | float,
) -> MixtureParameters:
    """Take the M step. It is exact for the shares, the jumps and constant hazards, and Newton's for the other laws."""
    jumps, times = split_columns(expectations.totals, n_states=parameters.rates.shape[1])
    sizes = expectations.sizes + smoothing * fallback.weights
    weights = sizes / sizes.sum()
    smoothed_jumps = jumps + smoothing * fallback.transition_matrices
    transition_matrices = ratio(smoothed_jumps, smoothed_jumps.sum(axis=-1, keepdims=True))

    rates, shapes = parameters.rates, parameters.shapes
    if expectations.laws is not None:
        rates, shapes = _newton_update(parameters, expectations.laws, fallback, sojourn)
    elif expectations.bins is not None:
        # Under the piecewise law the rates stay, and the factors take up the change.
        fallback_hazards = bin_hazards(fallback.rates, fallback.shapes)
        hazards = _smoothed_hazards(expectations.bins.exits, expectations.bins.times, fallback_hazards, smoothing)
        shapes = shapes._replace(factors=ratio(hazards, rates[..., None]))
    else:
        rates = _smoothed_hazards(jumps.sum(axis=-1), times, fallback.rates, smoothing)
    return MixtureParameters(weights, transition_matrices, rates, shapes)


def odds_step(odds: OddsDerivatives, sizes: Float[Array, " cluster"]) -> Float[Array, "cluster term"]:
    """Give Newton's step, of at most 1, for the intercepts and the slopes of the prior log odds.

    A shift that all clusters share changes no probability, so a ridge keeps the step from taking one.
    """
    ridge = (ODDS_RIDGE * sizes.sum()) * jnp.eye(len(odds.information))
    step = jnp.linalg.solve(odds.information + ridge, odds.gradient.ravel()).reshape(odds.gradient.shape)
    return step / jnp.maximum(1, jnp.abs(step).max())
