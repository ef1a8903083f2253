"""Keeps the time spent on compilation short."""

import gc
import itertools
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
# A kernel that never makes more numbers than these at once is small algebra.
SMALL_ARRAY = 1 << 15
# Of the memory mappings that Linux allows a process, the share at which the compiled programs are dropped.
MOST_MAPPINGS = 0.6
# Counting the mappings takes as long as loading a kept program, so it is done once for so many.
PROGRAMS_PER_COUNT = 8
# These three are keyed by a function and the shapes of its arguments.
_COMPILING: dict[Hashable, threading.Lock] = {}
_READY: set[Any] = set()
_EFFORTS: dict[Hashable, "Effort"] = {}
_TRACING = threading.Lock()
_PROGRAM_NUMBERS = itertools.count()


def made_once(function: Callable[..., T]) -> Callable[..., T]:
    """Cache a function's results, and make each only once.

    `functools.cache` alone lets threads that arrive together each make a result, and each would then be compiled.
    """
    cached = cache(function)
    lock = threading.Lock()

    @wraps(function)
    def in_turn(*arguments: Any) -> T:
        with lock:
            return cached(*arguments)

    return in_turn


def _make_room_for_programs() -> None:
    """Drop all compiled programs if memory mappings are running short.

    Each program for a CPU holds some hundred mappings, and a process that runs out of them is ended.
    """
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
            # Another thread may have compiled it while this one waited.
            if key not in _READY:
                output = _trace_and_call(function, arguments)
                _READY.add(key)
                return output
    return function(*arguments)


def _trace_and_call(function: Any, arguments: tuple[Any, ...]) -> Any:
    """Make a first call. Tracing holds the interpreter and compiling does not, so threads take turns only to trace."""
    with _TRACING:
        if next(_PROGRAM_NUMBERS) % PROGRAMS_PER_COUNT == 0:
            _make_room_for_programs()
        function.lower(*arguments)
    return function(*arguments)


class Effort(Enum):
    """How hard the compiler tries on a CPU. It changes no formula."""

    LEAST = auto()
    """It suits algebra on small matrices, which takes a hundred times longer to compile than to run."""
    SOME = auto()
    """It halves the time to compile, and the code runs up to a fifth slower."""
    MUCH = auto()
    """It suits a loop with no workers beside it. Exponentials run three times as fast as with `SOME`."""
    FULL = auto()
    """It is XLA's default."""


def _inner_programs(operation: JaxprEqn) -> Iterator[Jaxpr]:
    """Give the programs within an operation, such as a loop's body or a condition's branches."""
    parameters = jax.tree.leaves(list(operation.params.values()), is_leaf=lambda node: isinstance(node, dict))
    for parameter in parameters:
        program = getattr(parameter, "jaxpr", parameter)
        if isinstance(program, Jaxpr):
            yield program


def _numbers_made_by(operation: JaxprEqn) -> float:
    if operation.primitive.name == "exponential":  # it holds a loop of any length
        return math.inf
    n_iterations = math.inf if operation.primitive.name == "while" else operation.params.get("length", 1)
    inner_sizes = [n_iterations * _largest_operation(program) for program in _inner_programs(operation)]
    output_sizes = [getattr(output.aval, "size", 1) for output in operation.outvars]
    return max([1, *inner_sizes, *output_sizes])


def _largest_operation(program: Jaxpr) -> float:
    """Give the most numbers that one operation of a program makes, over all the iterations of the loops around it."""
    return max(map(_numbers_made_by, program.eqns), default=1)


def effort_from_trace(function: Callable[..., Any], arguments: PyTree) -> Effort:
    """Choose the effort for a kernel outside the passes, from its trace. JAX keeps that, so looking costs little."""
    program = jax.jit(function).trace(*arguments).jaxpr
    return Effort.LEAST if _largest_operation(program.jaxpr) <= SMALL_ARRAY else Effort.SOME


def effort_for(function: Callable[..., Any], arguments: PyTree, choose: Callable[[Any, PyTree], Effort]) -> Effort:
    """Give `choose(function, arguments)`, which may have to trace the function, and is asked once for each shape."""
    key = function, _shapes_of(arguments)
    if key not in _EFFORTS:
        with _TRACING:
            _EFFORTS[key] = choose(function, arguments)
    return _EFFORTS[key]


@made_once
def _older_code_generator(device: jax.Device) -> dict[str, Any]:
    """Give the option for XLA's older code generator, which compiles faster, if this release of JAX still has it."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda value: value, compiler_options=options)(jax.device_put(np.int32(0), device))
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def compiler_options(effort: Effort, device: jax.Device) -> dict[str, Any]:
    """Translate an effort into XLA's options."""
    if device.platform != "cpu" or effort is Effort.FULL:
        return {}
    if effort is Effort.MUCH:
        return _older_code_generator(device)
    # Each core has a worker of its own, so XLA only loses time if it splits small loops between threads.
    unsplit = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    level = 1 if effort is Effort.SOME else 0
    return _older_code_generator(device) | unsplit | {"xla_backend_optimization_level": level}
