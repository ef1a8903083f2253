"""Small algebra that is written once: it runs in NumPy on host arrays, and in JAX on device arrays and tracers."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

T = TypeVar("T")


@contextmanager
def usual_arithmetic() -> Iterator[None]:
    """Broadcast and promote as JAX does by default, whatever checks the user has turned on for their own code.

    Matrix products are taken in full precision, where a GPU would otherwise round float32 to TF32.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def precise(function: Callable[..., T]) -> Callable[..., T]:
    """Make a function run under `usual_arithmetic`.

    A custom derivative needs this too, since it is traced after the kernel that uses it has returned.
    """

    @wraps(function)
    def with_usual_arithmetic(*args: Any, **kwargs: object) -> T:
        with usual_arithmetic():
            return function(*args, **kwargs)

    return with_usual_arithmetic


def namespace(*arrays: Any) -> Any:
    """Give `jax.numpy` if any of the arrays is JAX's, and otherwise NumPy.

    NumPy spares the estimators a compilation for each small step, and JAX makes the same step differentiable.
    """
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def outer(left: Any, right: Any) -> Any:
    """Compute the outer products along the last axis."""
    return left[..., :, None] * right[..., None, :]


def ratio(numerator: Any, denominator: Any) -> Any:
    """Divide, and give 0 with a finite gradient where the denominator is not positive."""
    xp = namespace(numerator, denominator)
    positive = denominator > 0
    return xp.where(positive, numerator / xp.where(positive, denominator, 1), 0)


def stacked(trees: Iterable[T]) -> T:
    """Stack pytrees of one shape into one, with a leading axis on each array."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def segment_sum(values: Any, keys: Any, size: int) -> Any:
    """Sum the values of each key from 0 to `size - 1`. Key -1 is dropped."""
    return jax.ops.segment_sum(values.ravel(), keys.ravel(), size)


def row_sums(values: Any, keys: Any, size: int) -> Any:
    """Sum the values of each key within each row."""
    return jax.vmap(partial(jax.ops.segment_sum, num_segments=size))(values, keys)


def safe_log(values: Any, at_zero: float = 0.0) -> Any:
    """Take the logarithm, and give `at_zero` with a finite gradient where the value is not positive."""
    xp = namespace(values)
    return xp.where(values > 0, xp.log(xp.where(values > 0, values, 1)), at_zero)


def as_columns(values: Float[Array, "*row"], count: int) -> Float[Array, "*row column"]:
    """Repeat values as `count` equal columns, in a way that suits tangents.

    A broadcast would transpose to a sum over a short axis, which is slower than this product.
    """
    return jnp.matmul(values[..., None], jnp.ones((1, count), values.dtype), precision="highest")


@jax.custom_jvp
def scaled_rows(rows: Float[Array, "row column"], factors: Float[Array, " row"]) -> Float[Array, "row column"]:
    """Multiply each row by its factor, with a gradient that is faster than a broadcast's."""
    return rows * factors[:, None]


scaled_rows.defjvps(
    lambda rows_tangent, _, rows, factors: rows_tangent * factors[:, None],
    lambda factors_tangent, _, rows, factors: rows * as_columns(factors_tangent, rows.shape[1]),
)
