"""The product of many small matrices, whose derivatives of all orders are again such products.

Small matrices multiply fastest as a sum of outer products. Autodiff of that sum would keep each of its slices and sum
over short axes, which makes a gradient's program several times as large. So the product is a primitive.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

# Up to this inner size, a product of matrices is quicker as a few vector operations.
MAX_UNROLLED_SIZE = 8

_PRODUCT = Primitive("small_matrix_product")


def matrix_product(
    left: Float[Array, "*batch row inner"], right: Float[Array, "*batch inner column"]
) -> Float[Array, "*batch row column"]:
    """Compute `left @ right`."""
    if left.shape[-1] > MAX_UNROLLED_SIZE:
        return jnp.matmul(left, right, precision="highest")
    batch_shape = jnp.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    dtype = jnp.result_type(left, right)
    factors = (jnp.broadcast_to(factor.astype(dtype), batch_shape + factor.shape[-2:]) for factor in (left, right))
    return _PRODUCT.bind(*factors)


def _sum_outer_products(
    left: Float[Array, "*batch row inner"], right: Float[Array, "*batch inner column"]
) -> Float[Array, "*batch row column"]:
    inner_indices = range(left.shape[-1])
    columns = (jax.lax.index_in_dim(left, inner, axis=-1) for inner in inner_indices)
    rows = (jax.lax.index_in_dim(right, inner, axis=-2) for inner in inner_indices)
    return reduce(jax.lax.add, map(jax.lax.mul, columns, rows))


def _product_type(left: Any, right: Any) -> Any:
    return left.update(shape=(*left.shape[:-1], right.shape[-1]))


def _batch(factors: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    """Make the axis of a `vmap` the first axis of the batch."""
    left, right = (
        factor[None] if axis is None else jnp.moveaxis(factor, axis, 0)
        for factor, axis in zip(factors, axes, strict=True)
    )
    return matrix_product(left, right), 0


_PRODUCT.def_impl(_sum_outer_products)
_PRODUCT.def_abstract_eval(_product_type)
mlir.register_lowering(_PRODUCT, mlir.lower_fun(_sum_outer_products, multiple_results=False))
ad.defbilinear(
    _PRODUCT,
    lambda cotangent, _, right: matrix_product(cotangent, right.mT),
    lambda cotangent, left, _: matrix_product(left.mT, cotangent),
)
batching.primitive_batchers[_PRODUCT] = _batch
