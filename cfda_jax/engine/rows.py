"""Rows that are derived from a cohort. They stay on the devices if they fit, or are made anew in each pass."""

import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.compiling import Effort
from cfda_jax.engine.feeds import Lane, Portion, Span, in_lanes
from cfda_jax.engine.passes import add_spans, total
from cfda_jax.engine.processes import added_in_all, process_number
from cfda_jax.engine.resident import remembered
from cfda_jax.engine.runner import DeviceFull, Runner
from cfda_jax.kernels.folds import Fold

T = TypeVar("T")
# A stack holds about so many numbers for each record that a chunk of paths would.
NUMBERS_PER_RECORD = 16
# Passes over more rows than these run for long enough to repay the compiler's full effort.
FEW_ROWS = 1 << 14
FEW_ROWS_IN_A_LOOP = 1 << 17
# A compiled loop cannot be interrupted, so it returns to Python about so often.
SECONDS_PER_LAUNCH = 0.4


class Total(Protocol):
    """A pass over the rows, from within a compiled loop."""

    def __call__(self, fold: Fold, inputs: PyTree, /) -> Any: ...


def _program(spans: tuple[Span, ...], state: T, inputs: PyTree, n_steps: int, program: Callable[..., T]) -> T:
    def one_pass(fold: Fold, own: PyTree) -> Any:
        return fold.finish(add_spans(fold.start(own), spans, own, fold), own)

    return program(one_pass, state, inputs, n_steps)


def _n_bytes(stack: Span) -> int:
    return sum(field.nbytes for field in jax.tree.leaves(stack.paths))


def _sent(stack: Span, device: jax.Device) -> Span:
    return replace(stack, paths=jax.device_put(stack.paths, device))


def _joined(stacks: list[Span]) -> Span:
    """Of stacks with the same shape of tile."""
    if len(stacks) == 1:
        return stacks[0]
    count = sum(stack.count for stack in stacks)
    most = next_power_of_two(count)

    def join(*fields: np.ndarray) -> np.ndarray:
        live = [field[: stack.count] for field, stack in zip(fields, stacks, strict=True)]
        return np.concatenate([*live, np.zeros((most - count, *fields[0].shape[1:]), fields[0].dtype)])

    return Span(jax.tree.map(join, *(stack.paths for stack in stacks)), 0, count, None, most)


class Derived:
    """`parts` gives the rows anew on each call, as lists of stacks of tiles. A row of zeros adds nothing."""

    def __init__(self, runner: Runner, parts: Callable[[], Iterable[list[Span]]]) -> None:
        self._runner = runner
        self._parts = parts
        self._held: list[Span] | None = None
        self.can_loop = False
        """Whether all the rows lie on one device, in a stack for each shape."""

    def _each_stack(self) -> Iterator[Span]:
        return chain.from_iterable(self._parts())

    def hold(self) -> None:
        """If the devices lack room after all, the rows are made anew in each pass."""
        held: list[Span] = []
        room = self._runner.memory / 2
        devices = self._runner.devices
        with suppress(DeviceFull), self._runner.scope():
            for stack in self._each_stack():
                room -= _n_bytes(stack)
                if room < 0:
                    return
                held.append(_sent(stack, devices[len(held) % len(devices)]))
            self._held = held

    def hold_beside(self, records: Records, name: str, key: Hashable) -> None:
        """These are all the data. If they are on the device, the next fit with this key finds the rows there."""

        def held() -> list[Span] | None:
            self.hold()
            return self._held

        self._held = remembered(records, name, (key, *self._runner.devices, self._runner.memory), held)

    def hold_for_loops(self, is_sample: bool = False) -> None:
        """A sample is small, and the same in all processes, so each holds it whole on its first device."""
        if not is_sample and (len(self._runner.devices) > 1 or process_number() is not None):
            self.hold()
            return
        by_shape: dict[Hashable, list[Span]] = defaultdict(list)
        room = np.inf if is_sample else self._runner.memory / 2
        for stack in self._each_stack():
            by_shape[tuple(field.shape[1:] for field in jax.tree.leaves(stack.paths))].append(stack)
            # Joining may double them.
            room -= 2 * _n_bytes(stack) * stack.count / stack.most
            if room < 0:
                return
        joined = [_joined(by_shape.pop(shape)) for shape in list(by_shape)]
        # A sample cannot do without its loop, so a full device is an error there.
        with nullcontext() if is_sample else suppress(DeviceFull), self._runner.scope():
            self._held = [_sent(stack, self._runner.devices[0]) for stack in joined]
            self.can_loop = bool(joined)

    @property
    def _n_held(self) -> float:
        if self._held is None:
            return np.inf
        return sum(jax.tree.leaves(stack.paths)[0].shape[1] * stack.count for stack in self._held)

    def _total(self, stacks: list[Span], fold: Fold, inputs: PyTree) -> Any:
        effort = Effort.SOME if self._n_held <= FEW_ROWS else Effort.FULL

        def feed(runner: Runner) -> list[Lane]:
            return in_lanes(runner, [partial(Portion, (stack,), (), None, effort) for stack in stacks])

        return jax.device_get(total(self._runner, feed, fold, inputs))

    def total(self, fold: Fold, inputs: PyTree) -> Any:
        """Over the rows of all processes, on the host."""
        parts = self._parts() if self._held is None else [self._held]
        return added_in_all(self._total(stacks, fold, inputs) for stacks in parts)

    def loop(self, program: Callable[[Total, T, Any, Any], T], state: T, inputs: PyTree, n_steps: int) -> Iterator[T]:
        """The states after ever more steps, up to `n_steps`. `program(total, state, inputs, n)` takes `n` of them.

        With no steps at all, the program is only compiled.
        """
        assert self._held is not None and self.can_loop
        options = {"effort": Effort.MUCH if self._n_held <= FEW_ROWS_IN_A_LOOP else Effort.FULL, "program": program}
        at_once = 2
        while True:
            taken = min(at_once, n_steps)
            started = time.perf_counter()
            state = self._runner.run(_program, tuple(self._held), state, inputs, taken, **options)
            affordable = int(taken * SECONDS_PER_LAUNCH / (time.perf_counter() - started))
            at_once = max(1, min(32 * taken, affordable))
            yield state
            if not (n_steps := n_steps - taken):
                return


class Table(Derived):
    """`pieces` gives the rows in parts: pytrees of arrays with a row each."""

    def __init__(self, runner: Runner, pieces: Callable[[], Iterable[PyTree]], tile_rows: int) -> None:
        super().__init__(runner, lambda: map(self._stacks, pieces()))
        self._tile_rows = tile_rows

    def _stacks(self, piece: PyTree) -> list[Span]:
        """Of one shape, whatever the number of rows."""
        fields = jax.tree.leaves(piece)
        rows = self._tile_rows
        width = sum(int(np.prod(field.shape[1:])) for field in fields)
        numbers = min(
            NUMBERS_PER_RECORD * self._runner.chunk_records, self._runner.memory / (64 * self._runner.workers)
        )
        tiles = next_power_of_two(numbers / (2 * rows * width))

        def stack(first: int) -> Span:
            count = min(tiles * rows, len(fields[0]) - first)

            def filled(field: np.ndarray) -> np.ndarray:
                own = field[first : first + count]
                if spare := tiles * rows - count:
                    own = np.concatenate([own, np.zeros((spare, *own.shape[1:]), own.dtype)])
                return own.reshape(tiles, rows, *own.shape[1:])

            return Span(jax.tree.map(filled, piece), 0, -(-count // rows), None, tiles)

        return list(map(stack, range(0, len(fields[0]), tiles * rows)))

    def total_over(self, piece: PyTree, fold: Fold, inputs: PyTree) -> Any:
        """Over other rows of the same kind, in this process alone."""
        return self._total(self._stacks(piece), fold, inputs)
