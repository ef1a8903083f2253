"""What all public kernels share: how they are compiled, and the precision in which they work."""

import inspect
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree
from numpy.typing import DTypeLike

from cfda_jax.arrays import precise
from cfda_jax.data.packed import Padded, Tensors
from cfda_jax.kernels.folds import buckets_of
from cfda_jax.kernels.rounding import refuse_rounded_window, refuse_rounding, void_if_rounded
from cfda_jax.kernels.shapes import check_shapes
from cfda_jax.kernels.state_numbers import check_state_numbers
from cfda_jax.pytrees import Leaf

R = TypeVar("R")
Data = TypeVar("Data", bound=Tensors)

# A kernel takes its times through the first of these parameters that it has.
_TIME_PARAMETERS = ("padded", "data", "times")


def kernel(*static: str) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Give the decorator of a public kernel, which checks its arguments against its annotations and is `jitted`."""

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        signature = inspect.signature(function)
        compiled = jitted(*static)(function)

        @wraps(function)
        def checked(*args: Any, **kwargs: Any) -> R:
            arguments = signature.bind(*args, **kwargs).arguments
            sizes = check_shapes(function, arguments)
            check_state_numbers(arguments, sizes)
            return compiled(*args, **kwargs)

        return _with_stages(checked, compiled)

    return decorate


def _with_stages(wrapper: Callable[..., R], compiled: Any) -> Callable[..., R]:
    """Let users inspect the wrapper of a jitted function as they would that function."""
    vars(wrapper).update(lower=compiled.lower, trace=compiled.trace, eval_shape=compiled.eval_shape)
    return wrapper


def jitted(*static: str) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Give the decorator that compiles a kernel with the named arguments static.

    The kernel then takes NumPy arrays and numbers too, where its annotations name JAX arrays. Times that float32
    cannot tell apart are refused. If they are traced and no basis shows it, the results are NaN.
    """

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        parameters = inspect.signature(function).parameters
        for name in _TIME_PARAMETERS:
            if name in parameters:
                return _jit_with_time_checks(function, static, name)
        return jax.jit(precise(function), static_argnames=static)

    return decorate


def _jit_with_time_checks(function: Callable[..., R], static: tuple[str, ...], time_parameter: str) -> Callable[..., R]:
    """Compile a function, and check its times twice: on the host before JAX rounds them, and again in the trace."""
    signature = inspect.signature(function)

    @partial(jax.jit, static_argnames=static)
    @wraps(function)
    def compiled(*args: Any, **kwargs: Any) -> R:
        arguments = signature.bind(*args, **kwargs).arguments
        outputs = precise(function)(*args, **kwargs)
        if "basis" in arguments:
            refuse_rounded_window(arguments["basis"], arguments[time_parameter])
            return outputs
        return void_if_rounded(outputs, arguments[time_parameter])

    @wraps(function)
    def checked(*args: Any, **kwargs: Any) -> R:
        arguments = signature.bind(*args, **kwargs).arguments
        refuse_rounding(arguments[time_parameter])
        return compiled(*args, **kwargs)

    return _with_stages(checked, compiled)


def cast(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """Convert the floating-point leaves of a pytree to another precision."""

    def cast_leaf(leaf: Leaf) -> Leaf:
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(cast_leaf, tree)


def in_time_dtype(data: Data) -> Data:
    """Convert a cohort's weights and soft states to the floating-point type of its times."""
    times = [paths.times for paths in buckets_of(data)]
    dtype = jnp.result_type(*times, float)
    if isinstance(data, Padded):
        # A user may have given whole numbers, which `cast` would leave as they are.
        in_floats = data._replace(times=data.times.astype(dtype), weights=data.weights.astype(dtype))
        return cast(in_floats, dtype)
    return cast(data, dtype)
