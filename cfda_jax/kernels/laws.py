"""Laws of a sojourn time t, each in terms of y = log(rate t) and a shape.

The rate is 1 over SciPy's `scale`, and the shape is that of `scipy.stats.gamma`, `weibull_min` or `lognorm`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, log_ndtr
from jaxtyping import Array

GAMMA_TERMS = 56


class Law(NamedTuple):
    constant: Callable[[Array], Array]
    """The part of the log density of y that depends on the shape alone, and is not evaluated per sojourn."""
    log_density: Callable[[Array, Array], Array]
    log_survival: Callable[[Array, Array, Array], Array]
    """Of y, the shape and the constant."""
    shape_bounds: tuple[float, float]
    """Without them a cluster of equal sojourns would have an infinite likelihood."""
    scipy_name: str


def _exp(y: Array) -> Array:
    return jnp.exp(jnp.minimum(y, 40))


def _gamma_log_survival(y: Array, shape: Array, constant: Array) -> Array:
    """By the series below the mode and the continued fraction above: JAX's own has no second derivative."""
    switch, x = 0.85 * shape + 2, _exp(y)
    below = x < switch
    low, high = jnp.where(below, x, switch), jnp.where(below, switch, x)

    def step(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        series, fraction = carry
        return (1 + series * low / (shape + k), high + 2 * k - 1 - shape - k * (k - shape) / fraction), None

    start = jnp.ones_like(low), high + 2 * GAMMA_TERMS + 1 - shape
    series, fraction = jax.lax.scan(step, start, jnp.arange(GAMMA_TERMS, 0, -1, dtype=y.dtype))[0]
    lower = jnp.exp(shape * jnp.where(below, y, jnp.log(switch)) - low + constant) * series / shape
    return jnp.where(below, jnp.log1p(-lower), shape * y - x + constant - jnp.log(fraction))


LAWS = {
    "gamma": Law(
        lambda shape: -gammaln(shape),
        lambda y, shape: shape * y - _exp(y),
        _gamma_log_survival,
        (0.01, 100.0),
        "gamma",
    ),
    "weibull": Law(
        jnp.log,
        lambda y, shape: shape * y - _exp(shape * y),
        lambda y, shape, _: -_exp(shape * y),
        (0.01, 20.0),
        "weibull_min",
    ),
    "lognormal": Law(
        lambda shape: -jnp.log(shape * math.sqrt(2 * math.pi)),
        lambda y, shape: -((y / shape) ** 2) / 2,
        lambda y, shape, _: log_ndtr(-y / shape),
        (0.05, 100.0),
        "lognorm",
    ),
}
SOJOURNS = ("exponential", *LAWS)
