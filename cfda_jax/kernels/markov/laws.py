"""The laws of a sojourn's length t that have a rate λ and a shape α: gamma, Weibull and lognormal.

The rate is 1 over SciPy's `scale`, and the shape is that of `scipy.stats.gamma`, `weibull_min` or `lognorm`. Each law
writes its log density as

    log f(t) = a(λ, α) + b(λ, α) g(t) + c(λ, α) log t,

so that a path's whole sojourns in a state enter only through their number and their sums of g(t) and log t. Weibull's
density has the further term -(λ t)^α, for which no sum can stand. Survival functions take y = log(λ t).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, log_ndtr
from jaxtyping import Array

from cfda_jax.kernels.devices import TILE_SCALE

# The series and the continued fraction of the incomplete gamma function are cut after so many terms.
GAMMA_TERMS = 56
# An accelerator takes so many of them in a step, since it launches kernels for each step.
TERMS_IN_A_BLOCK = 4
MAX_EXPONENT = 40


class Coefficients(NamedTuple):
    """The coefficients a, b and c of a log density."""

    constant: Array
    statistic: Array
    log_time: Array


class Law(NamedTuple):
    """A family of sojourn distributions."""

    coefficients: Callable[[Array, Array], Coefficients]
    """Gives a, b and c from log λ and α."""
    statistic: Callable[[Array, Array], Array]
    """Gives g(t) from t and log t."""
    log_survival: Callable[[Array, Array, Array], Array] | None
    """Gives log S(t) from y, α and log Γ(α). None stands for Weibull's -exp(α y), which its log density holds too."""
    shape_bounds: tuple[float, float]
    """The range of α. Without it a cluster of equal sojourns would have an infinite likelihood."""
    scipy_name: str

    @property
    def is_weibull(self) -> bool:
        return self.log_survival is None


def capped_exp(exponents: Array) -> Array:
    """Exponentiate, with a cap that keeps the result and its derivatives finite in float32."""
    return jnp.exp(jnp.minimum(exponents, MAX_EXPONENT))


def _gamma_coefficients(log_rate: Array, shape: Array) -> Coefficients:
    """Expand log f(t) = α log λ - log Γ(α) - λ t + (α - 1) log t, in which g(t) = t."""
    return Coefficients(constant=shape * log_rate - gammaln(shape), statistic=-jnp.exp(log_rate), log_time=shape - 1)


def _gamma_log_survival(y: Array, shape: Array, log_gamma: Array) -> Array:
    """Compute the logarithm of the regularised upper incomplete gamma function Q(α, x), at x = exp(y).

    JAX's version has no second derivative. Below a point near the mode this uses the series, and above it the
    continued fraction:

        1 - Q = x^α exp(-x) / Γ(α + 1) (1 + x / (α + 1) (1 + x / (α + 2) (1 + ...)))
            Q = x^α exp(-x) / Γ(α) / (x + 1 - α - 1 (1 - α) / (x + 3 - α - 2 (2 - α) / ...))
    """
    x = capped_exp(y)
    switch = 0.85 * shape + 2
    uses_series = x < switch
    # Both are evaluated everywhere, so each gets an argument at which it and its derivatives are finite.
    series_x = jnp.where(uses_series, x, switch)
    fraction_x = jnp.where(uses_series, switch, x)

    def prepend_term(tails: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        series, fraction = tails
        series = 1 + series * series_x / (shape + k)
        fraction = fraction_x + 2 * k - 1 - shape - k * (k - shape) / fraction
        return (series, fraction), None

    last_terms = jnp.ones_like(series_x), fraction_x + 2 * GAMMA_TERMS + 1 - shape
    term_numbers = jnp.arange(GAMMA_TERMS, 0, -1, dtype=y.dtype)
    block = min(TERMS_IN_A_BLOCK, TILE_SCALE.value)
    (series, fraction), _ = jax.lax.scan(prepend_term, last_terms, term_numbers, unroll=block)

    series_y = jnp.where(uses_series, y, jnp.log(switch))
    lower_tail = jnp.exp(shape * series_y - series_x - log_gamma) * series / shape
    log_upper_tail = shape * y - x - log_gamma - jnp.log(fraction)
    return jnp.where(uses_series, jnp.log1p(-lower_tail), log_upper_tail)


def _weibull_coefficients(log_rate: Array, shape: Array) -> Coefficients:
    """Expand log f(t) + (λ t)^α = α log λ + log α + (α - 1) log t, which needs no g(t)."""
    return Coefficients(constant=shape * log_rate + jnp.log(shape), statistic=0 * shape, log_time=shape - 1)


def _lognormal_coefficients(log_rate: Array, shape: Array) -> Coefficients:
    """Expand log f(t) = -log(α t sqrt(2 π)) - (log λ + log t)^2 / (2 α^2), in which g(t) = (log t)^2."""
    return Coefficients(
        constant=-jnp.log(shape * math.sqrt(2 * math.pi)) - (log_rate / shape) ** 2 / 2,
        statistic=-0.5 / shape**2,
        log_time=-1 - log_rate / shape**2,
    )


LAWS = {
    "gamma": Law(
        coefficients=_gamma_coefficients,
        statistic=lambda time, log_time: time,
        log_survival=_gamma_log_survival,
        shape_bounds=(0.01, 100.0),
        scipy_name="gamma",
    ),
    "weibull": Law(
        coefficients=_weibull_coefficients,
        statistic=lambda time, log_time: 0 * log_time,
        log_survival=None,
        shape_bounds=(0.01, 20.0),
        scipy_name="weibull_min",
    ),
    "lognormal": Law(
        coefficients=_lognormal_coefficients,
        statistic=lambda time, log_time: log_time**2,
        log_survival=lambda y, shape, log_gamma: log_ndtr(-y / shape),
        shape_bounds=(0.05, 100.0),
        scipy_name="lognorm",
    ),
}
"""The laws that have one shape."""
PIECEWISE = "piecewise"
"""The name of the law whose hazard is constant within bins. Its formulas are in pieces.py."""
SOJOURNS = ("exponential", *LAWS, PIECEWISE)
"""The names of all laws."""
