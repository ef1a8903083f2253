"""Keeps the time spent on compilation short."""

import threading
from collections.abc import Callable, Hashable
from functools import cache, wraps
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")
_COMPILING: dict[Hashable, threading.Lock] = {}
_READY: set[Any] = set()
_TRACING = threading.Lock()


def made_once(function: Callable[..., T]) -> Callable[..., T]:
    """`functools.cache` lets threads that come together each make their own, which would each be compiled."""
    cached, lock = cache(function), threading.Lock()

    @wraps(function)
    def in_turn(*arguments: Any) -> T:
        with lock:
            return cached(*arguments)

    return in_turn


def call_compiled(function: Callable[..., T], *arguments: Any) -> T:
    """Call a jitted function. Threads that need the same new shape wait for one compilation, not start one each."""
    leaves, structure = jax.tree.flatten(arguments)
    key = function, structure, tuple(np.shape(leaf) for leaf in leaves)
    if key not in _READY:
        with _COMPILING.setdefault(key, threading.Lock()):
            if key not in _READY:
                # Tracing holds the interpreter and compiling does not, so shapes are traced in turn to overlap the two.
                with _TRACING:
                    function.lower(*arguments)  # type: ignore[attr-defined]
                result = function(*arguments)
                _READY.add(key)
                return result
    return function(*arguments)


@made_once
def quick_options(device: jax.Device) -> dict[str, Any]:
    """On the CPU, XLA's older code generator takes half the time to compile, and its code runs up to a fifth slower.

    Later releases of JAX do not have it.
    """
    options = {"xla_cpu_use_fusion_emitters": False}
    if device.platform != "cpu":
        return {}
    try:
        jax.jit(lambda value: value, compiler_options=options)(jax.device_put(np.int32(0), device))
    except jax.errors.JaxRuntimeError:
        return {}
    return options
