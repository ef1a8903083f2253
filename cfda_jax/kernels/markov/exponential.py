"""The transition matrix of a generator, accurate in every entry however stiff or defective the generator is."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from cfda_jax.kernels.common import precise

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
    return Moving(value / jax.lax.stop_gradient(value.sum(axis=1, keepdims=True)), change)


def _uniformised(generators: Float[Array, "from to batch"], direction: Array | None) -> Moving:
    """A short step is found by uniformisation, in which no term is negative and so none cancels. It is then squared."""
    identity = jnp.eye(len(generators), dtype=generators.dtype)[..., None]
    # A short step reaches only so many states, so long chains need a few squarings.
    largest = jnp.maximum(jax.lax.stop_gradient(-generators.min()) / SMALL, len(generators) / 4)
    halvings = jnp.clip(jnp.ceil(jnp.log2(largest)), 0, MAX_HALVINGS).astype(jnp.int32)
    scale = jnp.ldexp(jnp.ones((), generators.dtype), -halvings)
    series = _series(Moving(generators * scale + identity * SMALL, None if direction is None else direction * scale))
    return jax.lax.fori_loop(jnp.int32(0), halvings, _squared, jax.tree.map(lambda own: own * math.exp(-SMALL), series))


# The number of squarings depends on the data, and JAX cannot run such a loop backwards. So the exponential together
# with its derivative in any number of directions is a primitive. Its own derivative is one more direction.
_DERIVATIVE = Primitive("exponential")
_DERIVATIVE.multiple_results = True


@precise
def _derivative(generators: Array, *directions: Array) -> list[Array]:
    """The exponential and, if there are directions, its derivative in all of them in turn."""
    if len(directions) > 1:
        *first, last = directions
        lower, higher = jax.jvp(lambda moved: _derivative(moved, *first), (generators,), (last,))
        return [lower[0], higher[1]]
    return jax.tree.leaves(_uniformised(generators, *directions or [None]))


def _in_directions(generators: Array, *directions: Array) -> Array:
    return _DERIVATIVE.bind(generators, *directions)[1]


def _differentiated(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Any]]:
    generators, *directions = primals
    results = _DERIVATIVE.bind(*primals)
    moves = {place: tangent for place, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}
    of_value = _in_directions(generators, moves[0]) if 0 in moves else jnp.zeros_like(generators)
    if not directions:
        return results, [of_value]
    terms = (
        _in_directions(generators, *(own for other, own in enumerate(directions, 1) if other != place), move)
        for place, move in moves.items()
    )
    return results, [of_value, reduce(jnp.add, terms)]


def _transposed(cotangents: Sequence[Any], generators: Array, *directions: Any) -> list[Array | None]:
    """The trace of W' times the derivative is symmetric in W' and all the directions."""
    known = [own for own in directions if not ad.is_undefined_primal(own)]
    pulled = _in_directions(generators, *known, ad.instantiate_zeros(cotangents[1]).swapaxes(0, 1)).swapaxes(0, 1)
    return [None, *(pulled if ad.is_undefined_primal(own) else None for own in directions)]


def _batched(arrays: Sequence[Array], axes: Sequence[int | None]) -> tuple[list[Array], list[int]]:
    """The new axis joins the batch."""
    moved = [
        own[..., None] if axis is None else jnp.moveaxis(own, axis, -1) for own, axis in zip(arrays, axes, strict=True)
    ]
    moved = jnp.broadcast_arrays(*moved)
    results = _DERIVATIVE.bind(*(own.reshape(*own.shape[:2], -1) for own in moved))
    return [own.reshape(moved[0].shape) for own in results], [3] * len(results)


_DERIVATIVE.def_impl(jax.jit(_derivative))
_DERIVATIVE.def_abstract_eval(lambda generators, *directions: [generators] * (1 + bool(directions)))
mlir.register_lowering(_DERIVATIVE, mlir.lower_fun(_derivative))
ad.primitive_jvps[_DERIVATIVE] = _differentiated
ad.primitive_transposes[_DERIVATIVE] = _transposed
batching.primitive_batchers[_DERIVATIVE] = _batched


def exponential(
    intensities: Float[Array, "from to batch"], direction: Float[Array, "from to batch"] | None = None
) -> Moving:
    """Of the generator with these rates times time off its diagonal, and perhaps the derivative in one direction."""
    identity = jnp.eye(len(intensities), dtype=intensities.dtype)[..., None]
    generators = intensities - identity * intensities.sum(axis=1, keepdims=True)
    if direction is None:
        return Moving(_DERIVATIVE.bind(generators)[0], None)
    return Moving(*_DERIVATIVE.bind(*jnp.broadcast_arrays(generators, direction.astype(generators.dtype))))
