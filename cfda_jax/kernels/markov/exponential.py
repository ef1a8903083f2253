"""The transition matrix exp(QΔt) of a generator Q, accurate in every entry however stiff or defective Q is.

The method is scaling and squaring. Δt is halved until the step is short. The short step's matrix comes from
uniformisation, a series in which no term is negative, and is then squared back to Δt.

A batch of matrices lies along the last axis, so that small matrices multiply as a few vector operations.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from cfda_jax.kernels.common import precise

# Taylor's series is summed in so many blocks of three terms, and one term more.
N_BLOCKS = 4
# A step is short if no rate of leaving times its length is above this. So many terms are then exact to rounding.
SHORT_STEP = 0.25
# The series holds paths of a few jumps only, so a chain takes at least one short step for so many of its states.
STATES_PER_SHORT_STEP = 4
MAX_HALVINGS = 200
# The product of matrices with up to so many rows is written out as a sum.
MAX_UNROLLED_ROWS = 8

Matrices: TypeAlias = Float[Array, "from to batch"]


def batch_identity(n_states: int, dtype: DTypeLike | None) -> Float[Array, "from to 1"]:
    """Make an identity matrix that broadcasts against a batch."""
    return jnp.eye(n_states, dtype=dtype)[..., None]


def batch_product(left: Float[Array, "from inner batch"], right: Float[Array, "inner to batch"]) -> Matrices:
    """Multiply two batches of matrices."""
    if len(right) > MAX_UNROLLED_ROWS:
        return jnp.einsum("xyb,yzb->xzb", left, right)
    outer_products = (left[:, inner, None] * right[None, inner] for inner in range(len(right)))
    return reduce(jnp.add, outer_products)


class Dual(NamedTuple):
    """A batch of matrices together with their derivative in one direction, as a dual number holds them."""

    value: Matrices
    tangent: Matrices | None
    """None if no derivative is wanted."""

    def times(self, right: "Dual") -> "Dual":
        """Multiply the matrices, and differentiate by the product rule."""
        value = batch_product(self.value, right.value)
        if self.tangent is None or right.tangent is None:
            return Dual(value, None)
        return Dual(value, batch_product(self.tangent, right.value) + batch_product(self.value, right.tangent))

    def scaled(self, factor: Float[Array, ""] | float) -> "Dual":
        """Multiply by a constant."""
        return jax.tree.map(lambda matrices: matrices * factor, self)


def exponential(intensities: Matrices, direction: Matrices | None = None) -> Dual:
    """Compute exp(QΔt) and, for a direction V, the derivative of exp(QΔt + εV) at ε = 0.

    `intensities` is QΔt with 0 on its diagonal, which is filled in here so that each row adds up to 0.
    """
    identity = batch_identity(len(intensities), intensities.dtype)
    generators = intensities - identity * intensities.sum(axis=1, keepdims=True)
    if direction is None:
        (value,) = _EXPONENTIAL.bind(generators)
        return Dual(value, None)
    generators, direction = jnp.broadcast_arrays(generators, direction.astype(generators.dtype))
    value, tangent = _EXPONENTIAL.bind(generators, direction)
    return Dual(value, tangent)


def _taylor_series(matrices: Dual) -> Dual:
    """Sum Bⁿ / n! for small matrices B, by Horner's rule in B³ (Paterson and Stockmeyer)."""
    identity = batch_identity(len(matrices.value), matrices.value.dtype)
    zeroth_power = Dual(identity, None if matrices.tangent is None else 0 * identity)

    def next_two_powers(_: Array, powers: tuple[Dual, Dual]) -> tuple[Dual, Dual]:
        _lower, higher = powers
        return higher, higher.times(matrices)

    # The loop keeps XLA from working the square out anew in each entry of the cube.
    square, cube = jax.lax.fori_loop(0, 2, next_two_powers, (matrices, matrices))

    def plus_block(higher_terms: Dual, block: Float[Array, " 3"]) -> Dual:
        def add(higher: Matrices, *powers: Matrices) -> Matrices:
            return higher + sum(coefficient * power for coefficient, power in zip(block, powers, strict=True))

        return jax.tree.map(add, higher_terms, zeroth_power, matrices, square)

    def horner_step(higher_terms: Dual, block: Float[Array, " 3"]) -> tuple[Dual, None]:
        return plus_block(cube.times(higher_terms), block), None

    coefficients = jnp.array([1 / math.factorial(order) for order in range(3 * N_BLOCKS + 1)], identity.dtype)
    blocks = coefficients[:-1].reshape(N_BLOCKS, 3)
    highest_terms = plus_block(cube.scaled(coefficients[-1]), blocks[-1])
    series, _ = jax.lax.scan(horner_step, highest_terms, blocks[:-1], reverse=True)
    return series


def _squared(transition_matrices: Dual) -> Dual:
    """Double the step of transition matrices."""
    value, tangent = transition_matrices.times(transition_matrices)
    # Rows are rescaled to sum to 1, which keeps rounding from doubling with each squaring.
    row_sums = jax.lax.stop_gradient(value.sum(axis=1, keepdims=True))
    return Dual(value / row_sums, tangent)


def _scale_and_square(generators: Matrices, direction: Matrices | None = None) -> Dual:
    """Compute exp(G) as the 2ʰ-th power of exp(-s) exp(G / 2ʰ + sI), for h halvings and s = SHORT_STEP.

    G / 2ʰ + sI has no negative entry, so no term of its series cancels another.
    """
    n_states = len(generators)
    most_exits = jax.lax.stop_gradient(-generators.min())
    n_short_steps = jnp.maximum(most_exits / SHORT_STEP, n_states / STATES_PER_SHORT_STEP)
    n_halvings = jnp.clip(jnp.ceil(jnp.log2(n_short_steps)), 0, MAX_HALVINGS).astype(jnp.int32)
    scale = jnp.ldexp(jnp.ones((), generators.dtype), -n_halvings)

    shifted = generators * scale + batch_identity(n_states, generators.dtype) * SHORT_STEP
    scaled_direction = None if direction is None else direction * scale
    short_step = _taylor_series(Dual(shifted, scaled_direction)).scaled(math.exp(-SHORT_STEP))
    return jax.lax.fori_loop(jnp.int32(0), n_halvings, lambda _, matrices: _squared(matrices), short_step)


# The number of squarings depends on the data, and JAX cannot run such a loop backwards. So the exponential together
# with its derivative in any number of directions is a primitive, whose derivative is the same with one direction more.
# Bound to G alone, it gives [exp(G)]. Bound to G, V₁, ..., Vₙ, it gives [exp(G), Dⁿexp(G)[V₁, ..., Vₙ]].
_EXPONENTIAL = Primitive("exponential")
_EXPONENTIAL.multiple_results = True


@precise
def _evaluate(generators: Matrices, *directions: Matrices) -> list[Matrices]:
    """Compute the primitive. The first derivative is a dual number's, and forward mode adds each further one."""
    if len(directions) <= 1:
        return jax.tree.leaves(_scale_and_square(generators, *directions))
    *earlier_directions, last_direction = directions
    (value, _), (_, derivative) = jax.jvp(
        lambda moved: _evaluate(moved, *earlier_directions), (generators,), (last_direction,)
    )
    return [value, derivative]


def _output_shapes(generators: Any, *directions: Any) -> list[Any]:
    """Give the primitive's abstract results, which are like the generators."""
    return [generators, generators] if directions else [generators]


def _derivative(generators: Matrices, *directions: Matrices) -> Matrices:
    """Compute Dⁿexp(G)[V₁, ..., Vₙ], which is linear in each direction and symmetric in them."""
    _, derivative = _EXPONENTIAL.bind(generators, *directions)
    return derivative


def _jvp_rule(primals: Sequence[Matrices], tangents: Sequence[Any]) -> tuple[list[Matrices], list[Matrices]]:
    """Differentiate the primitive. A tangent of G is one more direction, and that of a direction takes its place."""
    generators, *directions = primals
    generator_tangent, *direction_tangents = tangents
    outputs = _EXPONENTIAL.bind(*primals)

    derivative_terms = []
    if isinstance(generator_tangent, ad.Zero):
        value_tangent = jnp.zeros_like(generators)
    else:
        value_tangent = _derivative(generators, generator_tangent)
        if directions:
            derivative_terms.append(_derivative(generators, *directions, generator_tangent))
    if not directions:
        return outputs, [value_tangent]

    for position, tangent in enumerate(direction_tangents):
        if not isinstance(tangent, ad.Zero):
            fixed_directions = directions[:position] + directions[position + 1 :]
            derivative_terms.append(_derivative(generators, *fixed_directions, tangent))
    return outputs, [value_tangent, reduce(jnp.add, derivative_terms)]


def _transpose_rule(cotangents: Sequence[Any], generators: Matrices, *directions: Any) -> list[Matrices | None]:
    """Transpose the primitive in one of its directions.

    For a cotangent W, the trace of W' Dⁿexp(G)[V₁, ..., Vₙ] is symmetric in W' and all the directions. So the
    cotangent of a direction is the transpose of the derivative that has W' in that direction's place.
    """
    _, derivative_cotangent = cotangents
    fixed_directions = [direction for direction in directions if not ad.is_undefined_primal(direction)]
    transposed_cotangent = ad.instantiate_zeros(derivative_cotangent).swapaxes(0, 1)
    pulled_back = _derivative(generators, *fixed_directions, transposed_cotangent).swapaxes(0, 1)
    direction_cotangents = [pulled_back if ad.is_undefined_primal(direction) else None for direction in directions]
    return [None, *direction_cotangents]


def _batching_rule(operands: Sequence[Array], mapped_axes: Sequence[int | None]) -> tuple[list[Array], list[int]]:
    """Map the primitive over a new axis, by joining that axis to the batch."""
    mapped_last = [
        operand[..., None] if axis is None else jnp.moveaxis(operand, axis, -1)
        for operand, axis in zip(operands, mapped_axes, strict=True)
    ]
    mapped_last = jnp.broadcast_arrays(*mapped_last)
    shape = mapped_last[0].shape
    in_one_batch = [operand.reshape(*shape[:2], -1) for operand in mapped_last]
    outputs = [output.reshape(shape) for output in _EXPONENTIAL.bind(*in_one_batch)]
    return outputs, [len(shape) - 1] * len(outputs)


_EXPONENTIAL.def_impl(jax.jit(_evaluate))
_EXPONENTIAL.def_abstract_eval(_output_shapes)
mlir.register_lowering(_EXPONENTIAL, mlir.lower_fun(_evaluate))
ad.primitive_jvps[_EXPONENTIAL] = _jvp_rule
ad.primitive_transposes[_EXPONENTIAL] = _transpose_rule
batching.primitive_batchers[_EXPONENTIAL] = _batching_rule
