"""What all public kernels do at their door."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree
from numpy.typing import DTypeLike

from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.padded import Padded

R = TypeVar("R")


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


def in_time_dtype(padded: Padded) -> Padded:
    dtype = jnp.result_type(padded.times, float)
    return cast(Padded(padded.times.astype(dtype), padded.states, padded.weights.astype(dtype)), dtype)


def prepared(padded: Padded, basis: BoundBasis) -> tuple[Padded, BoundBasis]:
    """Weights, soft states and knots follow the dtype of the times."""
    padded = in_time_dtype(padded)
    return padded, cast(basis, padded.times.dtype)
