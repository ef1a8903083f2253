"""Products and functions of batches of small matrices, with their derivatives of any order.

A batch lies along the last axis, so that its matrices multiply as a few vector operations.

The exponential takes a number of squarings that depends on the data, and JAX cannot run such a loop backwards. So such
a function f, together with its derivative in any number of directions, is a primitive, whose derivative is the same
with one direction more. Bound to the matrices M alone, it gives [f(M)]. Bound to M, V₁, ..., Vₙ, it gives
[f(M), Dⁿf(M)[V₁, ..., Vₙ]]. The rules hold for any f that is a power series in M.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import precise

# The product of matrices with up to so many rows is written out as a sum.
MAX_UNROLLED_ROWS = 8

Matrices: TypeAlias = Float[Array, "from to batch"]
Counts: TypeAlias = Int[Array, " batch"]


def batch_identity(n_states: int, dtype: DTypeLike | None) -> Float[Array, "from to 1"]:
    """Make an identity matrix that broadcasts against a batch."""
    return jnp.eye(n_states, dtype=dtype)[..., None]


def batch_product(left: Float[Array, "from inner batch"], right: Float[Array, "inner to batch"]) -> Matrices:
    """Multiply two batches of matrices."""
    if len(right) > MAX_UNROLLED_ROWS:
        return jnp.einsum("xyb,yzb->xzb", left, right)
    outer_products = (left[:, inner, None] * right[None, inner] for inner in range(len(right)))
    return reduce(jnp.add, outer_products)


def reversible_product(left: Matrices, right: Matrices) -> Matrices:
    """Multiply two batches of one shape, in such a way that their gradients are such products too.

    Autodiff of `batch_product` pads and reduces in reverse, which takes ten times as long.
    """
    return _PRODUCT.bind(left, right)


def _transpose_product(cotangent: Any, left: Any, right: Any) -> tuple[Matrices | None, Matrices | None]:
    """Pull a cotangent back to the factor that is not known."""
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(left):
        return reversible_product(cotangent, right.swapaxes(0, 1)), None
    return None, reversible_product(left.swapaxes(0, 1), cotangent)


def _join_to_batch(operands: Sequence[Array], mapped_axes: Sequence[int | None]) -> tuple[list[Array], int]:
    """Join the axis of a `vmap` to the batch of each operand, and give that axis's size too."""
    size = next(operand.shape[axis] for operand, axis in zip(operands, mapped_axes, strict=True) if axis is not None)
    joined = []
    for operand, axis in zip(operands, mapped_axes, strict=True):
        # The mapped axis comes before the batch, whose matrices then stay side by side in memory.
        mapped = jnp.expand_dims(operand, -2) if axis is None else jnp.moveaxis(operand, axis, -2)
        *matrix_shape, _, batch_size = mapped.shape
        mapped = jnp.broadcast_to(mapped, (*matrix_shape, size, batch_size))
        joined.append(mapped.reshape(*matrix_shape, size * batch_size))
    return joined, size


def _map_product(factors: Sequence[Matrices], mapped_axes: Sequence[int | None]) -> tuple[Array, int]:
    """Map the product over a new axis."""
    joined, size = _join_to_batch(factors, mapped_axes)
    product = reversible_product(*joined)
    return product.reshape(*product.shape[:2], size, -1), 2


_PRODUCT = Primitive("reversible_product")
_PRODUCT.def_impl(jax.jit(precise(batch_product)))
_PRODUCT.def_abstract_eval(lambda left, _: left)
mlir.register_lowering(_PRODUCT, mlir.lower_fun(precise(batch_product), multiple_results=False))
ad.defjvp(
    _PRODUCT,
    lambda tangent, _, right: reversible_product(tangent, right),
    lambda tangent, left, _: reversible_product(left, tangent),
)
ad.primitive_transposes[_PRODUCT] = _transpose_product
batching.primitive_batchers[_PRODUCT] = _map_product


class Dual(NamedTuple):
    """A batch of matrices together with their derivative in one direction, as a dual number holds them."""

    value: Matrices
    tangent: Matrices | None = None
    """None if no derivative is wanted."""

    def times(self, right: "Dual") -> "Dual":
        """Multiply the matrices, and differentiate by the product rule."""
        value = batch_product(self.value, right.value)
        if self.tangent is None or right.tangent is None:
            return Dual(value)
        return Dual(value, batch_product(self.tangent, right.value) + batch_product(self.value, right.tangent))

    def scaled(self, factor: Float[Array, ""] | float) -> "Dual":
        """Multiply by a constant."""
        return jax.tree.map(lambda matrices: matrices * factor, self)


MatrixFunction: TypeAlias = Callable[[Dual, Counts], Dual]
"""A function f of dual numbers, which is also told how many squarings each matrix needs."""


def _evaluate(function: MatrixFunction, n_squarings: Counts, matrices: Matrices, *directions: Matrices) -> list[Array]:
    """Compute the primitive. The first derivative is a dual number's, and forward mode adds each further one."""
    if len(directions) <= 1:
        return jax.tree.leaves(function(Dual(matrices, *directions), n_squarings))
    *earlier_directions, last_direction = directions
    (value, _), (_, derivative) = jax.jvp(
        lambda moved: _evaluate(function, n_squarings, moved, *earlier_directions), (matrices,), (last_direction,)
    )
    return [value, derivative]


def _output_shapes(n_squarings: Any, matrices: Any, *directions: Any) -> list[Any]:
    """Give the primitive's abstract results, which are like the matrices."""
    return [matrices, matrices] if directions else [matrices]


def _jvp_rule(primitive: Primitive, primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Differentiate the primitive. A tangent of M is one more direction, and that of a direction takes its place."""
    n_squarings, matrices, *directions = primals
    _, matrix_tangent, *direction_tangents = tangents
    outputs = primitive.bind(*primals)

    def derivative(*directions: Matrices) -> Matrices:
        return primitive.bind(n_squarings, matrices, *directions)[1]

    derivative_terms = []
    if isinstance(matrix_tangent, ad.Zero):
        value_tangent = jnp.zeros_like(matrices)
    else:
        value_tangent = derivative(matrix_tangent)
        if directions:
            derivative_terms.append(derivative(*directions, matrix_tangent))
    if not directions:
        return outputs, [value_tangent]

    for position, tangent in enumerate(direction_tangents):
        if not isinstance(tangent, ad.Zero):
            fixed_directions = directions[:position] + directions[position + 1 :]
            derivative_terms.append(derivative(*fixed_directions, tangent))
    return outputs, [value_tangent, reduce(jnp.add, derivative_terms)]


def _transpose_rule(
    primitive: Primitive, cotangents: Sequence[Any], n_squarings: Counts, matrices: Matrices, *directions: Any
) -> list[Matrices | None]:
    """Transpose the primitive in one of its directions.

    For a cotangent W, the trace of W' Dⁿf(M)[V₁, ..., Vₙ] is symmetric in W' and all the directions. So the
    cotangent of a direction is the transpose of the derivative that has W' in that direction's place.
    """
    _, derivative_cotangent = cotangents
    fixed_directions = [direction for direction in directions if not ad.is_undefined_primal(direction)]
    transposed_cotangent = ad.instantiate_zeros(derivative_cotangent).swapaxes(0, 1)
    _, derivative = primitive.bind(n_squarings, matrices, *fixed_directions, transposed_cotangent)
    pulled_back = derivative.swapaxes(0, 1)
    direction_cotangents = [pulled_back if ad.is_undefined_primal(direction) else None for direction in directions]
    return [None, None, *direction_cotangents]


def _batching_rule(
    primitive: Primitive, operands: Sequence[Array], mapped_axes: Sequence[int | None]
) -> tuple[list[Array], list[int]]:
    """Map the primitive over a new axis."""
    joined, size = _join_to_batch(operands, mapped_axes)
    outputs = [output.reshape(*output.shape[:2], size, -1) for output in primitive.bind(*joined)]
    return outputs, [2] * len(outputs)


def with_all_derivatives(function: MatrixFunction) -> MatrixFunction:
    """Make a primitive of a matrix function, so that it can be differentiated to any order, forwards and in reverse."""
    primitive = Primitive(function.__name__.lstrip("_"))
    primitive.multiple_results = True
    evaluate = precise(partial(_evaluate, function))
    primitive.def_impl(jax.jit(evaluate))
    primitive.def_abstract_eval(_output_shapes)
    mlir.register_lowering(primitive, mlir.lower_fun(evaluate))
    ad.primitive_jvps[primitive] = partial(_jvp_rule, primitive)
    ad.primitive_transposes[primitive] = partial(_transpose_rule, primitive)
    batching.primitive_batchers[primitive] = partial(_batching_rule, primitive)

    def bind(matrices: Dual, n_squarings: Counts) -> Dual:
        return Dual(*primitive.bind(n_squarings, *jax.tree.leaves(matrices)))

    return bind
