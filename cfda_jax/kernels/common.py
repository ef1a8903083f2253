"""What all public kernels do at their door."""

import inspect
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree
from numpy.typing import DTypeLike

from cfda_jax.data.packed import Padded, Tensors
from cfda_jax.kernels.folds import buckets_of
from cfda_jax.kernels.rounding import refuse_rounded_window, refuse_rounding, void_if_rounded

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
    """Compile a function. It then takes NumPy arrays and numbers too, where its annotations name JAX arrays.

    Times that float32 cannot tell apart are refused. If they are traced and no basis shows it, the results are NaN.
    """

    def compiled(function: Callable[..., R]) -> Callable[..., R]:
        signature = inspect.signature(function)
        with_times = next((name for name in ("padded", "data", "times") if name in signature.parameters), None)
        if with_times is None:
            return jax.jit(precise(function), static_argnames=static)

        @partial(jax.jit, static_argnames=static)
        @wraps(function)
        def traced(*args: Any, **kwargs: Any) -> R:
            arguments = signature.bind(*args, **kwargs).arguments
            result = precise(function)(*args, **kwargs)
            if "basis" in arguments:
                refuse_rounded_window(arguments["basis"], arguments[with_times])
                return result
            return void_if_rounded(result, arguments[with_times])

        @wraps(function)
        def checked(*args: Any, **kwargs: Any) -> R:
            refuse_rounding(signature.bind(*args, **kwargs).arguments[with_times])
            return traced(*args, **kwargs)

        vars(checked).update(lower=traced.lower, trace=traced.trace, eval_shape=traced.eval_shape)
        return checked

    return compiled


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
