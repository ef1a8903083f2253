"""Rows that are derived from a cohort, for a solver that sums over them many times.

They come in stacks: ranges of tiles that are stacked along the first axis of each array. The stacks stay on the devices
if they fit in half the memory budget, and are otherwise made anew in each pass.
"""

import math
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
from cfda_jax.data.sizes import ceil_divide, next_power_of_two
from cfda_jax.engine.chunks import Chunk, TileRange
from cfda_jax.engine.compiling import Effort
from cfda_jax.engine.feeds import Feed, Worker, share_out
from cfda_jax.engine.passes import add_tiles, batch_total, total
from cfda_jax.engine.processes import failing_together, process_count
from cfda_jax.engine.resident import cached_if_resident
from cfda_jax.engine.runner import DeviceFull, Runner
from cfda_jax.kernels.folds import Fold

State = TypeVar("State")
Repack = Callable[[list[TileRange]], list[TileRange]]
"""Moves the rows of stacks on the host into other stacks."""
# A stack holds about so many numbers for each record that a chunk of paths would.
NUMBERS_PER_RECORD = 16
# Passes over more rows than these run for long enough to repay the compiler's full effort.
FEW_ROWS = 1 << 14
FEW_ROWS_IN_A_LOOP = 1 << 17
# A compiled loop cannot be interrupted, so it returns to Python about so often.
SECONDS_PER_LAUNCH = 0.4
# Its first launch takes so many steps, and each later one at most so many times as many as the one before.
FIRST_STEPS = 2
MAX_GROWTH = 32


class Total(Protocol):
    """A pass over the rows, from within a compiled loop."""

    def __call__(self, fold: Fold, inputs: PyTree, /) -> Any: ...


def _take_steps(
    stacks: tuple[TileRange, ...], state: State, inputs: PyTree, n_steps: int, program: Callable[..., State]
) -> State:
    """Run a solver's program, and give it a way to sum over the stacks without returning to the host."""

    def sum_over_stacks(fold: Fold, fold_inputs: PyTree) -> Any:
        running_sum = fold.start(fold_inputs)
        for stack in stacks:
            if stack.capacity == 1:  # a GPU would wait for the host even in a loop of one step
                running_sum = fold.step(running_sum, jax.tree.map(lambda array: array[0], stack.paths), fold_inputs)
            else:
                running_sum = add_tiles(running_sum, (stack,), fold_inputs, fold)
        return fold.finish(running_sum, fold_inputs)

    return program(sum_over_stacks, state, inputs, n_steps)


def _n_bytes(stack: TileRange) -> int:
    return sum(array.nbytes for array in jax.tree.leaves(stack.paths))


def _n_rows(stack: TileRange) -> int:
    return jax.tree.leaves(stack.paths)[0].shape[1] * stack.count


def _send(stack: TileRange, device: jax.Device) -> TileRange:
    return replace(stack, paths=jax.device_put(stack.paths, device))


def _concatenate(stacks: list[TileRange]) -> TileRange:
    """Join stacks whose tiles have the same shape."""
    if len(stacks) == 1:
        return stacks[0]
    count = sum(stack.count for stack in stacks)
    capacity = next_power_of_two(count)

    def concatenate_tiles(*arrays: np.ndarray) -> np.ndarray:
        filled_tiles = [array[: stack.count] for array, stack in zip(arrays, stacks, strict=True)]
        spare_tiles = np.zeros((capacity - count, *arrays[0].shape[1:]), arrays[0].dtype)
        return np.concatenate([*filled_tiles, spare_tiles])

    arrays = jax.tree.map(concatenate_tiles, *(stack.paths for stack in stacks))
    return TileRange(arrays, first=0, count=count, tile_rows=None, capacity=capacity)


def _joined_by_shape(stacks: list[TileRange]) -> list[TileRange]:
    by_shape: dict[Hashable, list[TileRange]] = defaultdict(list)
    for stack in stacks:
        tile_shapes = tuple(array.shape[1:] for array in jax.tree.leaves(stack.paths))
        by_shape[tile_shapes].append(stack)
    return [_concatenate(alike) for alike in by_shape.values()]


class DerivedRows:
    """Rows that `make_stacks` derives anew on each call, as a list of stacks for each batch.

    A row of zeros must add nothing to any sum.
    """

    def __init__(self, runner: Runner, make_stacks: Callable[[], Iterable[list[TileRange]]]) -> None:
        self._runner = runner
        self._make_stacks = make_stacks
        self._held: list[TileRange] | None = None
        self.can_loop = False
        """Whether all the rows lie on one device, in a stack for each shape."""

    @property
    def is_held(self) -> bool:
        """Whether the rows lie on the devices, so that a pass does not derive them."""
        return self._held is not None

    def hold(self) -> None:
        """Keep the rows on the devices if they fit."""
        self._held = failing_together(self._send_if_room)

    def hold_beside(self, records: Records, name: str, key: Hashable) -> None:
        """Hold the rows of a whole cohort. If that is resident, the next fit with the same key finds them with it."""
        full_key = (key, *self._runner.devices, self._runner.memory)
        self._held = cached_if_resident(records, name, full_key, self._send_if_room)

    def hold_for_loops(self, repack: Repack) -> None:
        """Keep the rows on the devices if they fit, and ready for `loop` if there is one device in one process."""
        if len(self._runner.devices) > 1 or process_count() > 1:
            self.hold()
            return
        self._hold_on_first_device(repack, self._runner.memory / 2, must_fit=False)

    def hold_sample_for_loops(self, repack: Repack) -> None:
        """Get the rows of a sample ready for `loop`. A sample is small, and every process has all of it."""
        self._hold_on_first_device(repack, math.inf, must_fit=True)

    def _all_stacks(self) -> Iterator[TileRange]:
        return chain.from_iterable(self._make_stacks())

    def _send_if_room(self) -> list[TileRange] | None:
        """Send the stacks to the devices in turn. Give None if the budget or a device has no room for them."""
        devices = self._runner.devices
        bytes_left = self._runner.memory / 2
        sent: list[TileRange] = []
        with suppress(DeviceFull), self._runner.scope():
            for stack in self._all_stacks():
                bytes_left -= _n_bytes(stack)
                if bytes_left < 0:
                    return None
                sent.append(_send(stack, devices[len(sent) % len(devices)]))
            return sent
        return None

    def _hold_on_first_device(self, repack: Repack, bytes_left: float, must_fit: bool) -> None:
        stacks = []
        for stack in self._all_stacks():
            stacks.append(stack)
            # Joining may double the filled tiles.
            bytes_left -= 2 * _n_bytes(stack) * stack.count / stack.capacity
            if bytes_left < 0:
                return
        stacks = repack(stacks)
        stacks = _joined_by_shape(stacks)
        on_full_device = nullcontext() if must_fit else suppress(DeviceFull)
        with on_full_device, self._runner.scope():
            self._held = [_send(stack, self._runner.devices[0]) for stack in stacks]
            self.can_loop = bool(stacks)

    def _holds_at_most(self, n_rows: int) -> bool:
        return self._held is not None and sum(map(_n_rows, self._held)) <= n_rows

    def _feed(self, stacks: list[TileRange]) -> Feed:
        """Feed each stack as a chunk."""
        effort = Effort.SOME if self._holds_at_most(FEW_ROWS) else Effort.FULL

        def plan_workers(runner: Runner) -> list[Worker]:
            return share_out(runner, [partial(Chunk, ranges=(stack,), rows=(), effort=effort) for stack in stacks])

        return plan_workers

    def total(self, fold: Fold, inputs: PyTree) -> Any:
        """Sum a fold over the rows of the whole cohort. The result is on the host."""
        batches = self._make_stacks() if self._held is None else [self._held]
        return total(self._runner, map(self._feed, batches), fold, inputs)

    def loop(
        self, program: Callable[[Total, State, Any, Any], State], state: State, inputs: PyTree, n_steps: int
    ) -> Iterator[State]:
        """Take up to `n_steps` of a solver in a compiled loop, and yield its state after each launch.

        `program(total, state, inputs, n)` takes `n` steps. With no steps at all, the program is only compiled.
        """
        assert self._held is not None and self.can_loop
        stacks = tuple(self._held)
        effort = Effort.MUCH if self._holds_at_most(FEW_ROWS_IN_A_LOOP) else Effort.FULL
        steps_left = n_steps
        steps_per_launch = FIRST_STEPS
        while True:
            steps = min(steps_per_launch, steps_left)
            started = time.perf_counter()
            state = self._runner.run(_take_steps, stacks, state, inputs, steps, effort=effort, program=program)
            affordable_steps = int(steps * SECONDS_PER_LAUNCH / (time.perf_counter() - started))
            steps_per_launch = max(1, min(MAX_GROWTH * steps, affordable_steps))
            yield state
            steps_left -= steps
            if not steps_left:
                return


class HostRows(DerivedRows):
    """Rows that the host derives. `make_tables` gives a table for each batch: a pytree of arrays with a row each."""

    def __init__(self, runner: Runner, make_tables: Callable[[], Iterable[PyTree]], tile_rows: int) -> None:
        super().__init__(runner, lambda: map(self._stacks_of, make_tables()))
        self._tile_rows = tile_rows

    def _stacks_of(self, table: PyTree) -> list[TileRange]:
        """Cut a table into stacks, whose shape does not depend on its number of rows."""
        arrays = jax.tree.leaves(table)
        numbers_per_row = sum(math.prod(array.shape[1:]) for array in arrays)
        numbers_per_stack = min(NUMBERS_PER_RECORD * self._runner.chunk_records, self._runner.numbers_per_worker)
        # Rounding up may double the number of tiles.
        n_tiles = next_power_of_two(numbers_per_stack / (2 * self._tile_rows * numbers_per_row))
        first_rows = range(0, len(arrays[0]), n_tiles * self._tile_rows)
        return [self._stack_from(table, first_row, n_tiles) for first_row in first_rows]

    def _stack_from(self, table: PyTree, first_row: int, n_tiles: int) -> TileRange:
        """Stack so many tiles of a table, with rows of zeros beyond its end."""
        n_slots = n_tiles * self._tile_rows
        n_rows = min(n_slots, len(jax.tree.leaves(table)[0]) - first_row)

        def as_tiles(array: np.ndarray) -> np.ndarray:
            row_shape = array.shape[1:]
            rows = array[first_row : first_row + n_rows]
            if n_rows < n_slots:
                rows = np.concatenate([rows, np.zeros((n_slots - n_rows, *row_shape), rows.dtype)])
            return rows.reshape(n_tiles, self._tile_rows, *row_shape)

        n_filled = ceil_divide(n_rows, self._tile_rows)
        return TileRange(jax.tree.map(as_tiles, table), first=0, count=n_filled, tile_rows=None, capacity=n_tiles)

    def total_over(self, table: PyTree, fold: Fold, inputs: PyTree) -> Any:
        """Sum a fold over one other table of the same kind, and no more. The result is on the host."""
        return jax.device_get(batch_total(self._runner, self._feed(self._stacks_of(table)), fold, inputs))
