"""Small algebra that is written once: it runs in NumPy on host arrays, and in JAX on device arrays and tracers."""

from collections.abc import Iterable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

T = TypeVar("T")


def namespace(*arrays: Any) -> Any:
    """NumPy spares the estimators a compilation for each small step; JAX makes the same step differentiable."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def outer(left: Any, right: Any) -> Any:
    return left[..., :, None] * right[..., None, :]


def ratio(numerator: Any, denominator: Any) -> Any:
    """The quotient, and 0 with a finite gradient where the denominator is not positive."""
    xp = namespace(numerator, denominator)
    positive = denominator > 0
    return xp.where(positive, numerator / xp.where(positive, denominator, 1), 0)


def stacked(trees: Iterable[T]) -> T:
    """Pytrees of one shape as one, with a leading axis on each array."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def segment_sum(values: Any, keys: Any, size: int) -> Any:
    """The sum of the values of each key from 0 to `size - 1`. Key -1 is dropped."""
    return jax.ops.segment_sum(values.ravel(), keys.ravel(), size)


def row_sums(values: Any, keys: Any, size: int) -> Any:
    """`segment_sum` of each row."""
    return jax.vmap(partial(jax.ops.segment_sum, num_segments=size))(values, keys)


def safe_log(values: Any, at_zero: float = 0.0) -> Any:
    xp = namespace(values)
    return xp.where(values > 0, xp.log(xp.where(values > 0, values, 1)), at_zero)


def as_columns(values: Float[Array, "*row"], count: int) -> Float[Array, "*row column"]:
    """For tangents. A broadcast would transpose to a sum over a short axis, which is slower than this product."""
    return jnp.matmul(values[..., None], jnp.ones((1, count), values.dtype), precision="highest")


@jax.custom_jvp
def scaled_rows(rows: Float[Array, "row column"], factors: Float[Array, " row"]) -> Float[Array, "row column"]:
    return rows * factors[:, None]


scaled_rows.defjvps(
    lambda change, _, rows, factors: change * factors[:, None],
    lambda change, _, rows, factors: rows * as_columns(change, rows.shape[1]),
)
