"""Watches a job on the CPU: which programs it launches, and how many steps each of their loops takes."""

import sys
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, update_wrapper
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

# JAX's loops, and the position of the body among the arguments of each.
LOOPS = {"scan": 0, "map": 0, "while_loop": 1, "fori_loop": 2}
# The compiler keeps the name of a scope, so this prefix finds a loop's place in the compiled program.
LOOP_SCOPE = "loop_at_"


@dataclass
class Program:
    """A jitted function with one set of shapes, and all its launches in a job."""

    jitted: Any
    arguments: tuple[tuple, dict]
    n_launches: int = 0
    entries: Counter[str] = field(default_factory=Counter)
    """How often the loop at each place in the source began."""
    steps: Counter[str] = field(default_factory=Counter)
    """How many steps it took in all."""

    def mean_steps(self) -> dict[str, float]:
        return {place: self.steps[place] / n_entries for place, n_entries in self.entries.items()}


def _shape_of(leaf: Any) -> Any:
    if not hasattr(leaf, "shape"):
        return leaf
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=getattr(leaf, "weak_type", False))


class Watch:
    """Stands in for `jax.jit` and JAX's loops in the whole process. It must be made before any kernel is imported."""

    def __init__(self) -> None:
        self._programs: dict[Any, Program] = {}
        self._running: Program | None = None
        self._is_counting = False
        self._one_at_a_time = threading.RLock()
        self._outside_any_trace = get_opaque_trace_state()
        self._jit = jax.jit
        jax.jit = self._watched_jit
        for name, body_position in LOOPS.items():
            setattr(jax.lax, name, self._watched_loop(getattr(jax.lax, name), body_position))

    def programs_of(self, job: Callable[[], object]) -> list[Program]:
        """Run a job. Programs that are traced after it has ended hold no counters."""
        self._programs = {}
        jax.clear_caches()
        self._is_counting = True
        try:
            job()
        finally:
            self._is_counting = False
            jax.clear_caches()
        return list(self._programs.values())

    def _watched_jit(self, function: Callable, **options: Any) -> Callable:
        jitted = self._jit(function, **options)

        def call(*arguments: Any, **keywords: Any) -> Any:
            if self._is_counting and get_opaque_trace_state() == self._outside_any_trace:
                return self._launch(jitted, arguments, keywords)
            return jitted(*arguments, **keywords)

        update_wrapper(call, function)
        call.trace = jitted.trace
        call.lower = jitted.lower
        call.eval_shape = jitted.eval_shape
        return call

    def _launch(self, jitted: Any, arguments: tuple, keywords: dict) -> Any:
        """Run a program alone and to its end, so that each step that is counted is known to be its own."""
        trace = jitted.trace(*arguments, **keywords).jaxpr
        shapes = jax.tree.map(_shape_of, (arguments, keywords))
        with self._one_at_a_time:
            self._running = self._programs.setdefault(trace, Program(jitted, shapes))
            self._running.n_launches += 1
            output = jax.block_until_ready(jitted(*arguments, **keywords))
            jax.effects_barrier()
            self._running = None
        return output

    def _count(self, counter: str, place: str) -> None:
        if self._running is not None:
            getattr(self._running, counter)[place] += 1

    def _watched_loop(self, loop: Callable, body_position: int) -> Callable:
        def watched(*arguments: Any, **options: Any) -> Any:
            caller = sys._getframe(1)
            module = caller.f_globals["__name__"]
            if not module.startswith("cfda_jax."):
                return loop(*arguments, **options)
            place = f"{module.removeprefix('cfda_jax.')}.{caller.f_lineno}"
            body = arguments[body_position]

            def counted_body(*values: Any) -> Any:
                jax.debug.callback(partial(self._count, "steps", place))
                return body(*values)

            if self._is_counting:
                jax.debug.callback(partial(self._count, "entries", place))
                arguments = (*arguments[:body_position], counted_body, *arguments[body_position + 1 :])
            with jax.named_scope(LOOP_SCOPE + place):
                return loop(*arguments, **options)

        return watched
