"""The transition matrix of a generator, accurate in every entry however stiff or defective the generator is."""

import math
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from cfda_jax.arrays import namespace

TERMS = 9
# Rates times time are halved until they are below this, where so many terms are exact to rounding.
SMALL = 0.1


def halvings_for(largest: float) -> int:
    return max(0, math.ceil(math.log2(max(largest, SMALL) / SMALL)))


def batch_product(left: Any, right: Any) -> Any:
    """With the batch along the last axis, small matrices multiply as a few vector operations."""
    if len(left) > 8:
        return namespace(left, right).einsum("xy...,yz...->xz...", left, right, optimize=True)
    return reduce(add, (left[:, inner, None] * right[None, inner] for inner in range(len(left))))


def _stochastic(matrices: Any) -> Any:
    return matrices / matrices.sum(axis=1, keepdims=True)


def squared(matrices: Float[Array, "from to batch"]) -> Float[Array, "from to batch"]:
    """Rows are rescaled to sum to 1, which keeps rounding from doubling with each squaring."""
    return _stochastic(batch_product(matrices, matrices))


def short_step(intensities: Float[Array, "from to batch"]) -> Float[Array, "from to batch"]:
    """By uniformisation, whose terms are all positive. The jumps' rates times time are small, and the diagonal is 0."""
    xp = namespace(intensities)
    identity = xp.eye(len(intensities), dtype=intensities.dtype)[..., None]
    shifted, series = intensities + identity * (SMALL - intensities.sum(axis=1, keepdims=True)), identity
    for order in range(TERMS, 0, -1):
        series = identity + batch_product(shifted, series) / order
    return _stochastic(series)


def transition_matrices(
    generator: Float[np.ndarray, "from to"], times: Float[np.ndarray, " time"]
) -> Float[np.ndarray, "time from to"]:
    rates = generator * (1 - np.eye(len(generator)))
    halvings = halvings_for(rates.sum(axis=1).max() * times.max())
    matrices: Any = short_step(rates[..., None] * np.ldexp(times, -halvings))
    for _ in range(halvings):
        matrices = squared(matrices)
    return np.moveaxis(matrices, -1, 0)
