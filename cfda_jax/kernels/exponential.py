"""The transition matrix of a generator, accurate in every entry however stiff or defective the generator is."""

import math
from functools import reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

TERMS = 9
# Rates times time are halved until they are below this, where so many terms are exact to rounding.
SMALL = 0.1
MAX_HALVINGS = 200
# A leak so slow moves no probability, and what it collects measures the time in each state.
LEAK = 1e-30


def batch_product(left: Float[Array, "from inner batch"], right: Float[Array, "inner to batch"]) -> Array:
    """With the batch along the last axis, small matrices multiply as a few vector operations."""
    if len(right) > 8:
        return jnp.einsum("xyb,yzb->xzb", left, right)
    return reduce(jnp.add, (left[:, inner, None] * right[None, inner] for inner in range(len(right))))


def exponential(
    intensities: Float[Array, "from to batch"], direction: Float[Array, "from to batch"] | None = None
) -> tuple[Float[Array, "from to batch"], Float[Array, "from to batch"] | None]:
    """Of the generator with these rates times time off its diagonal, and perhaps the derivative in one direction.

    A short step is found by uniformisation, in which no term is negative and so none cancels. It is then squared.
    """
    identity = jnp.eye(len(intensities), dtype=intensities.dtype)[..., None]
    exits = intensities.sum(axis=1, keepdims=True)
    # A short step reaches only so many states, so long chains need a few squarings.
    largest = jnp.maximum(jax.lax.stop_gradient(exits.max()) / SMALL, len(intensities) / 4)
    halvings = jnp.clip(jnp.ceil(jnp.log2(largest)), 0, MAX_HALVINGS).astype(jnp.int32)
    scale = jnp.ldexp(jnp.ones((), intensities.dtype), -halvings)
    shifted = (intensities - identity * exits) * scale + identity * SMALL
    direction = None if direction is None else direction * scale

    def term(number: Array, pair: tuple[Array, Array | None]) -> tuple[Array, Array | None]:
        series, change = pair
        share = 1 / (TERMS - number).astype(shifted.dtype)
        if direction is not None and change is not None:
            change = (batch_product(direction, series) + batch_product(shifted, change)) * share
        return identity + batch_product(shifted, series) * share, change

    def double(_: Array, pair: tuple[Array, Array | None]) -> tuple[Array, Array | None]:
        matrices, change = pair
        if change is not None:
            change = batch_product(matrices, change) + batch_product(change, matrices)
        squared = batch_product(matrices, matrices)
        # Rows are rescaled to sum to 1, which keeps rounding from doubling with each squaring.
        return squared / squared.sum(axis=1, keepdims=True), change

    start = jnp.broadcast_to(identity, shifted.shape), jax.tree.map(jnp.zeros_like, direction)
    series = jax.lax.fori_loop(jnp.int32(0), jnp.int32(TERMS), term, start)
    return jax.lax.fori_loop(jnp.int32(0), halvings, double, jax.tree.map(lambda own: own * math.exp(-SMALL), series))


def transition_matrices(rates: Float[Array, "from to"], times: Float[Array, " time"]) -> Float[Array, "time from to"]:
    """The diagonal of `rates` is ignored."""
    return jnp.moveaxis(exponential((rates * (1 - jnp.eye(len(rates))))[..., None] * times)[0], -1, 0)


def mean_times(rates: Float[Array, "from to"], end: Float[Array, ""]) -> Float[Array, "from to"]:
    """The integral of the transition matrices up to `end`."""
    size = len(rates)
    leaking = jnp.block([[rates * end, LEAK * jnp.eye(size)], [jnp.zeros((size, 2 * size))]])
    return transition_matrices(leaking, jnp.ones(1))[0, :size, size:] * (end / LEAK)
