"""What all public kernels do at their door."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree
from numpy.typing import DTypeLike

from cfda_jax.data.packed import Padded, Tensors
from cfda_jax.kernels.folds import buckets_of

R = TypeVar("R")
Data = TypeVar("Data", bound=Tensors)


def precise(function: Callable[..., R]) -> Callable[..., R]:
    """With full-precision matrix products: a GPU would round float32 to TF32 otherwise.

    A custom derivative needs this too, since it is traced after the kernel that uses it has returned.
    """

    @wraps(function)
    def in_full_precision(*args: Any, **kwargs: object) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return in_full_precision


def kernel(*static: str) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Compile a function. It then takes NumPy arrays and numbers too, where its annotations name JAX arrays."""
    return lambda function: jax.jit(precise(function), static_argnames=static)


def cast(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """The floating-point leaves in another precision."""
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, tree)


def in_time_dtype(data: Data) -> Data:
    """Weights and soft states follow the dtype of the times."""
    dtype = jnp.result_type(*(paths.times for paths in buckets_of(data)), float)
    if isinstance(data, Padded):
        return cast(data._replace(times=data.times.astype(dtype), weights=data.weights.astype(dtype)), dtype)
    return cast(data, dtype)


TILE_SCALE = jax.make_user_context(1)
"""How many times larger than on a CPU the engine's tiles are. The blocks within a kernel grow with them."""
