"""The transition matrix of a generator, accurate in every entry however stiff or defective the generator is."""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# The series is summed in so many blocks of three terms (Paterson and Stockmeyer), and one term more.
BLOCKS = 4
# Rates times time are halved until they are below this, where so many terms are exact to rounding.
SMALL = 0.25
MAX_HALVINGS = 200


def batch_product(left: Float[Array, "from inner batch"], right: Float[Array, "inner to batch"]) -> Array:
    """With the batch along the last axis, small matrices multiply as a few vector operations."""
    if len(right) > 8:
        return jnp.einsum("xyb,yzb->xzb", left, right)
    return reduce(jnp.add, (left[:, inner, None] * right[None, inner] for inner in range(len(right))))


class Moving(NamedTuple):
    """Matrices, and perhaps their derivative in one direction."""

    value: Float[Array, "from to batch"]
    change: Float[Array, "from to batch"] | None

    def times(self, other: "Moving") -> "Moving":
        value = batch_product(self.value, other.value)
        if self.change is None or other.change is None:
            return Moving(value, None)
        return Moving(value, batch_product(self.change, other.value) + batch_product(self.value, other.change))


def _series(first: Moving) -> Moving:
    """The exponential of small matrices."""
    identity = jnp.eye(len(first.value), dtype=first.value.dtype)[..., None]
    unit = Moving(identity, None if first.change is None else 0 * identity)
    # The loop keeps XLA from working the square out anew in each entry of the cube.
    second, third = jax.lax.fori_loop(0, 2, lambda _, powers: (powers[1], powers[1].times(first)), (first, first))
    factors = jnp.array([1 / math.factorial(order) for order in range(3 * BLOCKS + 1)], identity.dtype)

    def plus_block(rest: Moving, own: Float[Array, " 3"]) -> Moving:
        return jax.tree.map(lambda *terms: terms[3] + sum(map(jnp.multiply, own, terms)), unit, first, second, rest)

    def step(rest: Moving, own: Float[Array, " 3"]) -> tuple[Moving, None]:
        return plus_block(third.times(rest), own), None

    blocks = factors[:-1].reshape(BLOCKS, 3)
    last = plus_block(jax.tree.map(lambda own: own * factors[-1], third), blocks[-1])
    return jax.lax.scan(step, last, blocks[:-1], reverse=True)[0]


def _squared(_: Array, matrices: Moving) -> Moving:
    value, change = matrices.times(matrices)
    # Rows are rescaled to sum to 1, which keeps rounding from doubling with each squaring.
    return Moving(value / value.sum(axis=1, keepdims=True), change)


def exponential(
    intensities: Float[Array, "from to batch"], direction: Float[Array, "from to batch"] | None = None
) -> Moving:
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
    series = _series(Moving(shifted, None if direction is None else direction * scale))
    return jax.lax.fori_loop(jnp.int32(0), halvings, _squared, jax.tree.map(lambda own: own * math.exp(-SMALL), series))
