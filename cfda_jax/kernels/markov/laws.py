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
    coefficients: Callable[[Array, Array], tuple[Array, Array, Array]]
    """Of the log rate and the shape. The log density of t is linear in 1, `statistic` and log t, with these."""
    statistic: Callable[[Array, Array], Array]
    """Of t and log t."""
    log_survival: Callable[[Array, Array, Array], Array] | None
    """Of y, the shape and its log gamma. None stands for Weibull's -exp(shape y), which its log density holds too."""
    shape_bounds: tuple[float, float]
    """Without them a cluster of equal sojourns would have an infinite likelihood."""
    scipy_name: str


def capped_exp(y: Array) -> Array:
    return jnp.exp(jnp.minimum(y, 40))


def _gamma_log_survival(y: Array, shape: Array, log_gamma: Array) -> Array:
    """By the series below the mode and the continued fraction above: JAX's own has no second derivative."""
    switch, x = 0.85 * shape + 2, capped_exp(y)
    below = x < switch
    low, high = jnp.where(below, x, switch), jnp.where(below, switch, x)

    def step(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        series, fraction = carry
        return (1 + series * low / (shape + k), high + 2 * k - 1 - shape - k * (k - shape) / fraction), None

    start = jnp.ones_like(low), high + 2 * GAMMA_TERMS + 1 - shape
    series, fraction = jax.lax.scan(step, start, jnp.arange(GAMMA_TERMS, 0, -1, dtype=y.dtype))[0]
    lower = jnp.exp(shape * jnp.where(below, y, jnp.log(switch)) - low - log_gamma) * series / shape
    return jnp.where(below, jnp.log1p(-lower), shape * y - x - log_gamma - jnp.log(fraction))


def _lognormal(log_rate: Array, shape: Array) -> tuple[Array, Array, Array]:
    return (
        -jnp.log(shape * math.sqrt(2 * math.pi)) - (log_rate / shape) ** 2 / 2,
        -0.5 / shape**2,
        -1 - log_rate / shape**2,
    )


LAWS = {
    "gamma": Law(
        lambda log_rate, shape: (shape * log_rate - gammaln(shape), -jnp.exp(log_rate), shape - 1),
        lambda time, _: time,
        _gamma_log_survival,
        (0.01, 100.0),
        "gamma",
    ),
    "weibull": Law(
        lambda log_rate, shape: (shape * log_rate + jnp.log(shape), 0 * shape, shape - 1),
        lambda _, log_time: 0 * log_time,
        None,
        (0.01, 20.0),
        "weibull_min",
    ),
    "lognormal": Law(
        _lognormal, lambda _, log_time: log_time**2, lambda y, shape, _: log_ndtr(-y / shape), (0.05, 100.0), "lognorm"
    ),
}
PIECEWISE = "piecewise"
"""The law of any shape, which pieces.py has."""
SOJOURNS = ("exponential", *LAWS, PIECEWISE)
