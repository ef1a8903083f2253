"""Keeps the time spent on compilation short."""

import gc
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from enum import Enum, auto
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import PyTree

T = TypeVar("T")
SMALL_ARRAY = 1 << 15
# Of the memory mappings that Linux allows a process, the share at which the compiled programs are dropped.
MOST_MAPPINGS = 0.6
_COMPILING: dict[Hashable, threading.Lock] = {}
_READY: set[Any] = set()
_EFFORTS: dict[Hashable, "Effort"] = {}
_TRACING = threading.Lock()


def made_once(function: Callable[..., T]) -> Callable[..., T]:
    """`functools.cache` lets threads that come together each make their own, which would each be compiled."""
    cached, lock = cache(function), threading.Lock()

    @wraps(function)
    def in_turn(*arguments: Any) -> T:
        with lock:
            return cached(*arguments)

    return in_turn


def _make_room_for_a_program() -> None:
    """Each program for a CPU holds some hundred mappings, and a process that runs out of them is ended."""
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return
    if used > MOST_MAPPINGS * allowed:
        _READY.clear()
        jax.clear_caches()
        gc.collect()


def _shapes_of(arguments: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


def call_compiled(function: Callable[..., T], *arguments: Any) -> T:
    """Call a jitted function. Threads that need the same new shape wait for one compilation, not start one each."""
    key = function, _shapes_of(arguments)
    if key not in _READY:
        with _COMPILING.setdefault(key, threading.Lock()):
            if key not in _READY:
                # Tracing holds the interpreter and compiling does not, so shapes are traced in turn to overlap the two.
                with _TRACING:
                    _make_room_for_a_program()
                    function.lower(*arguments)  # type: ignore[attr-defined]
                result = function(*arguments)
                _READY.add(key)
                return result
    return function(*arguments)


class Effort(Enum):
    """How hard the compiler tries on a CPU. It changes no formula."""

    LEAST = auto()
    """For algebra on small matrices, which takes a hundred times longer to compile than to run."""
    SOME = auto()
    """Half the time to compile, for code that runs up to a fifth slower."""
    MUCH = auto()
    """For a loop that has no lanes beside it. Exponentials run three times as fast as with `SOME`."""
    FULL = auto()


def _inner_programs(step: JaxprEqn) -> Iterator[Jaxpr]:
    for value in jax.tree.leaves(list(step.params.values()), lambda node: isinstance(node, dict)):
        if isinstance(program := getattr(value, "jaxpr", value), Jaxpr):
            yield program


def _largest_step(program: Jaxpr) -> float:
    """The most numbers that one operation makes, in all the turns of its loops."""

    def numbers(step: JaxprEqn) -> float:
        if step.primitive.name == "exponential":  # it holds a loop of any length
            return math.inf
        turns = math.inf if step.primitive.name == "while" else step.params.get("length", 1)
        inner = (turns * _largest_step(own) for own in _inner_programs(step))
        made = (getattr(value.aval, "size", 1) for value in step.outvars)
        return max([1, *inner, *made])

    return max(map(numbers, program.eqns), default=1)


def effort_for(function: Callable[..., Any], arguments: PyTree) -> Effort:
    """For a kernel outside the passes. JAX keeps the trace, so looking at it costs little."""
    key = function, _shapes_of(arguments)
    if key not in _EFFORTS:
        with _TRACING:
            program = jax.jit(function).trace(*arguments).jaxpr
        _EFFORTS[key] = Effort.LEAST if _largest_step(program.jaxpr) <= SMALL_ARRAY else Effort.SOME
    return _EFFORTS[key]


@made_once
def _older_generator(device: jax.Device) -> dict[str, Any]:
    """It compiles faster. Later releases of JAX do not have it."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda value: value, compiler_options=options)(jax.device_put(np.int32(0), device))
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def compiler_options(effort: Effort, device: jax.Device) -> dict[str, Any]:
    if device.platform != "cpu" or effort is Effort.FULL:
        return {}
    if effort is Effort.MUCH:
        return _older_generator(device)
    # Each core has a lane of its own, so XLA only loses time if it splits small loops between threads.
    unsplit = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    return _older_generator(device) | unsplit | {"xla_backend_optimization_level": int(effort is Effort.SOME)}
