"""How many standard errors a band needs, to hold one point or a whole curve."""

from functools import reduce
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr, ndtri, owens_t, stdtrit

from cfda_jax.arrays import ratio
from cfda_jax.data.sizes import ceil_divide
from cfda_jax.errors import check_share

# A simultaneous band takes its quantile from this many normal draws.
N_DRAWS = 20_000
# The draws are evaluated at this many times at once, which bounds their memory.
TIMES_AT_ONCE = 128
# An eigenvalue of a correlation matrix below this share of the largest is rounding.
NULL_EIGENVALUE = 1e-12
# Where a curve is the same in everyone, its errors are rounding: they are below this share of the largest.
NULL_ERROR = 1e-9
# `chain_quantile` tries this many even bounds, from the pointwise quantile up to this much above it.
N_BOUNDS = 251
MAX_EXCESS = 5
# It rounds the second argument of Owen's T up to this many levels, so that few values need evaluating.
OWEN_LEVELS = 256


def pointwise_quantile(level: float) -> float:
    """Give the q for which P(|Z| <= q) is `level`, if Z is standard normal."""
    check_share("level", level)
    return float(ndtri((1 + level) / 2))


def square_root(covariance: Float[np.ndarray, "size size"]) -> Float[np.ndarray, "size rank"]:
    """Compute a factor L with L L' = covariance, whatever the scales of the variables."""
    scales = np.sqrt(np.diagonal(covariance).clip(0))
    correlations = ratio(covariance, np.outer(scales, scales))
    eigenvalues, eigenvectors = np.linalg.eigh(correlations)
    is_kept = eigenvalues > NULL_EIGENVALUE * eigenvalues[-1]
    return scales[:, None] * eigenvectors[:, is_kept] * np.sqrt(eigenvalues[is_kept])


def simultaneous_quantile(loadings: Float[np.ndarray, "time rank"], level: float) -> float:
    """Simulate the quantile of max_t |L_t Z| / |L_t|, for the rows L_t of `loadings` and a standard normal vector Z.

    The seed is fixed, and the result is never below the pointwise quantile.
    """
    pointwise = pointwise_quantile(level)
    errors = np.linalg.norm(loadings, axis=1)
    varies = errors > 0
    unit_rows = loadings[varies] / errors[varies, None]
    n_times, rank = unit_rows.shape
    if n_times < 2:
        return pointwise

    draws = np.random.default_rng(0).standard_normal((rank, N_DRAWS), np.float32)
    blocks = np.array_split(unit_rows.astype(np.float32), ceil_divide(n_times, TIMES_AT_ONCE))
    maxima_by_block = (np.abs(block @ draws).max(axis=0) for block in blocks)
    maxima = reduce(np.maximum, maxima_by_block)
    return max(pointwise, float(np.quantile(maxima, level)))


def chain_quantile(correlations: Float[np.ndarray, " estimate"], level: float) -> float:
    """Find a bound that holds all of some standard normal estimates, given each one's correlation with the one before.

    It adds up the chances that an estimate is the first of a run beyond the bound b (Hunter and Worsley). With the
    correlation r, each is at most 4 T(b, a), where T is Owen's function and a = tan(arccos(|r|) / 2).
    """
    pointwise = pointwise_quantile(level)
    bounds = np.linspace(pointwise, pointwise + MAX_EXCESS, N_BOUNDS)
    a = np.tan(np.arccos(np.abs(correlations).clip(0, 1)) / 2)
    distinct_a, counts = np.unique(np.ceil(a * OWEN_LEVELS) / OWEN_LEVELS, return_counts=True)
    chances_beyond = 4 * owens_t(bounds[:, None], distinct_a) @ counts
    n_too_narrow = int(np.count_nonzero(chances_beyond > 1 - level))
    return float(bounds[min(n_too_narrow, N_BOUNDS - 1)])


def student_quantiles(normal_quantiles: Any, freedom: float) -> Any:
    """Widen normal quantiles for errors that rest on only `freedom` independent terms, and have the divisor n.

    They become Student's with n - 1 degrees of freedom, times sqrt(n / (n - 1)).
    """
    residual_freedom = max(freedom - 1, 1)
    return stdtrit(residual_freedom, ndtr(normal_quantiles)) * (1 + 1 / residual_freedom) ** 0.5


def curve_errors(
    basis_values: Float[np.ndarray, "time basis"], covariances: Float[np.ndarray, "state basis basis"]
) -> Float[np.ndarray, "time state"]:
    """Compute the standard error sqrt(phi(t)' C phi(t)) of each state's curve, given its coefficients' covariance C."""
    variances = ((basis_values @ covariances) * basis_values).sum(axis=-1).T
    return np.sqrt(variances.clip(0))


def half_widths(
    basis_values: Float[np.ndarray, "time basis"],
    covariances: Float[np.ndarray, "state basis basis"],
    level: float,
    simultaneous: bool,
    is_shown: Bool[np.ndarray, "time state"] | bool = True,
    freedom: float | None = None,
) -> Float[np.ndarray, "time state"]:
    """Compute the half-width of the band around each state's curve.

    A simultaneous band holds the curve at all the times where it is shown. `freedom` is as for `student_quantiles`.
    """
    errors = curve_errors(basis_values, covariances)
    quantiles: float | np.ndarray
    if simultaneous:
        is_counted = is_shown & (errors > NULL_ERROR * errors.max())
        by_state = [
            simultaneous_quantile(basis_values[times] @ square_root(covariance), level)
            for covariance, times in zip(covariances, is_counted.T, strict=True)
        ]
        quantiles = np.array(by_state)
    else:
        quantiles = pointwise_quantile(level)
    if freedom is not None:
        quantiles = student_quantiles(quantiles, freedom)
    return errors * quantiles
