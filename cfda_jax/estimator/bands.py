"""How many standard errors a band needs, to hold one point or a whole curve."""

from functools import reduce
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri, owens_t, stdtrit

from cfda_jax.arrays import ratio
from cfda_jax.errors import check_share

# A simultaneous band takes its quantile from so many normal draws.
DRAWS = 20_000


def pointwise_quantile(level: float) -> float:
    check_share("level", level)
    return float(ndtri((1 + level) / 2))


def square_root(covariance: Float[np.ndarray, "size size"]) -> Float[np.ndarray, "size rank"]:
    """A factor L with L L' = covariance, whatever the scales of the variables."""
    scales = np.sqrt(np.diagonal(covariance).clip(0))
    sizes, directions = np.linalg.eigh(ratio(covariance, np.outer(scales, scales)))
    kept = sizes > 1e-12 * sizes[-1]
    return scales[:, None] * directions[:, kept] * np.sqrt(sizes[kept])


def simultaneous_quantile(loadings: Float[np.ndarray, "time rank"], level: float) -> float:
    """The quantile of the largest standardised deviation of `loadings` times normal draws, with a fixed seed."""
    least, sizes = pointwise_quantile(level), np.linalg.norm(loadings, axis=1)
    rows = loadings[sizes > 0] / sizes[sizes > 0, None]
    if len(rows) < 2:
        return least
    draws = np.random.default_rng(0).standard_normal((rows.shape[1], DRAWS), np.float32)
    blocks = np.array_split(rows.astype(np.float32), -(-len(rows) // 128))
    largest = reduce(np.maximum, (np.abs(block @ draws).max(axis=0) for block in blocks))
    return max(least, float(np.quantile(largest, level)))


def chain_quantile(correlations: Float[np.ndarray, " estimate"], level: float) -> float:
    """A bound that holds all of some normal estimates, given each one's correlation with the one before.

    It adds up the chances that an estimate is the first of a run beyond the bound (Hunter and Worsley).
    """
    least = pointwise_quantile(level)
    slopes = np.tan(np.arccos(np.abs(correlations).clip(0, 1)) / 2)
    bounds = np.linspace(least, least + 5, 251)
    coarse, counts = np.unique(np.ceil(slopes * 256) / 256, return_counts=True)
    chances = 4 * owens_t(bounds[:, None], coarse) @ counts
    return float(bounds[min(int(np.count_nonzero(chances > 1 - level)), len(bounds) - 1)])


def widened_for(quantiles: Any, freedom: float) -> Any:
    """For errors that are themselves estimates, with so many degrees of freedom, and with the divisor n."""
    rest = max(freedom - 1, 1)
    return stdtrit(rest, ndtr(quantiles)) * (1 + 1 / rest) ** 0.5


def curve_errors(
    values: Float[np.ndarray, "time basis"], covariances: Float[np.ndarray, "state basis basis"]
) -> Float[np.ndarray, "time state"]:
    return np.sqrt(((values @ covariances) * values).sum(axis=-1).T.clip(0))


def half_widths(
    values: Float[np.ndarray, "time basis"],
    covariances: Float[np.ndarray, "state basis basis"],
    level: float,
    simultaneous: bool,
    shown: np.ndarray | bool = True,
    freedom: float | None = None,
) -> Float[np.ndarray, "time state"]:
    """Of the band of each state's curve. A simultaneous one holds it at all the times where it is `shown`."""
    errors = curve_errors(values, covariances)
    if not simultaneous:
        quantile = pointwise_quantile(level)
        return errors * (quantile if freedom is None else widened_for(quantile, freedom))
    # Where the curve is the same in everyone, its errors are rounding.
    counted = (shown & (errors > 1e-9 * errors.max())).T
    quantiles = np.array(
        [
            simultaneous_quantile(values[rows] @ square_root(own), level)
            for own, rows in zip(covariances, counted, strict=True)
        ]
    )
    return errors * (quantiles if freedom is None else widened_for(quantiles, freedom))
