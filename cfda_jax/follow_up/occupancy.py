"""How much of a cohort is in each state over time, as a fitted model keeps it."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from cfda_jax.data.records import MAX_TIMES, NO_STATE, Records
from cfda_jax.data.window import Window, tolerance
from cfda_jax.follow_up.grid import is_even
from cfda_jax.kernels.occupancy import Counting, Flows, Ticks

# A model of whole paths with at most so many states keeps their chain, to score paths with unknown time.
MAX_JUMP_STATES = 15
# With more states than this, the occupancy is held at no more than so many times.
MANY_STATES = 256
TIMES_OF_MANY_STATES = 1025


def states_left(records: Records) -> Int[np.ndarray, " record"]:
    """Give the state that ends at each record, or `NO_STATE`. States that close a path never end."""
    left = np.empty_like(records.codes)
    left[1:] = records.codes[:-1]
    if records.has_overlaps:
        is_at_end = records.times == records.spread(records.ends)
        left[1:][is_at_end[:-1]] = NO_STATE
    left[records.offsets[:-1]] = NO_STATE
    return left


def _even_grid(window: Window, n_states: int) -> Float[np.ndarray, " time"]:
    """Give the times at which the occupancy is held if the data have more distinct times."""
    n_times = MAX_TIMES if n_states <= MANY_STATES else TIMES_OF_MANY_STATES
    return np.linspace(*window, n_times)


def _as_ticks(times: Float[np.ndarray, " time"], window: Window, room: int) -> Ticks:
    uneven = None if is_even(times) else np.pad(times, (0, room - len(times)), constant_values=np.inf)
    return Ticks(float(times[0]), float(times[-1]), count=len(times), slack=tolerance(window), uneven=uneven, room=room)


def counting_of(records: Records, window: Window) -> tuple[Float[np.ndarray, " time"], Counting]:
    """Choose the times at which a batch's occupancy is held, and give the settings for counting it there."""
    n_states = len(records.states)
    even_grid = _even_grid(window, n_states)
    times = records.distinct_times
    if times is None or len(times) > len(even_grid):
        times = even_grid
    counting = Counting(
        ticks=_as_ticks(times, window, room=len(even_grid)),
        n_states=n_states,
        by_pair=n_states <= MAX_JUMP_STATES and not records.has_overlaps,
        weighted=records.is_weighted,
        overlaps=records.has_overlaps,
    )
    return times, counting


class Occupancy(NamedTuple):
    """The weight in each state, as a step function of time.

    It is exact while the data have no more distinct times than a fine grid, and is held on that grid beyond.
    """

    times: Float[np.ndarray, " time"]
    flows: Float[np.ndarray, "time state"]
    """The weight that enters each state at each time, less the weight that leaves."""
    counts: Float[np.ndarray, "time state"]
    """The same in individuals, whose running sum is exactly 0 where a state is empty."""
    window: Window
    jumps: Float[np.ndarray, "time from to"] | None = None
    """The weight that moves between each two states at each time, if the states are few. Index 0 is no state."""

    @classmethod
    def of(cls, flows: Flows, times: Float[np.ndarray, " time"], window: Window) -> "Occupancy":
        """Take the kernel's tables, without their spare rows."""
        trimmed = jax.tree.map(lambda table: table[: len(times)].copy(), flows)
        return cls(times, trimmed.weights, trimmed.counts, window, trimmed.jumps)

    def merged(self, later: "Occupancy") -> "Occupancy":
        """Add the occupancy of another batch, on the union of the times, or on the even grid if these are too many."""
        all_times = np.concatenate([self.times, later.times])
        times, rows = np.unique(all_times, return_inverse=True)
        even_grid = _even_grid(self.window, n_states=self.flows.shape[1])
        if len(times) > len(even_grid):
            times = even_grid
            rows = _as_ticks(even_grid, self.window, room=len(even_grid)).at_or_after(all_times)
        have_same_times = np.array_equal(self.times, later.times)

        def add(table: np.ndarray, later_table: np.ndarray) -> np.ndarray:
            if have_same_times:
                return table + later_table
            total = np.zeros((len(times), *table.shape[1:]))
            np.add.at(total, rows, np.concatenate([table, later_table]))
            return total

        jumps = None
        if self.jumps is not None and later.jumps is not None:
            jumps = add(self.jumps, later.jumps)
        return Occupancy(times, add(self.flows, later.flows), add(self.counts, later.counts), self.window, jumps)

    def levels(self) -> Float[np.ndarray, "time state"]:
        """Give the weight in each state from each of `times` on. It is exactly 0 where the state is empty."""
        is_occupied = np.cumsum(self.counts, axis=0) > 0
        return np.where(is_occupied, np.cumsum(self.flows, axis=0).clip(0), 0)

    def at(self, times: Float[np.ndarray, " time"], closing: bool = True) -> Float[np.ndarray, "time state"]:
        """Give the weight in each state at these times. Without `closing`, the window's end has that just before it."""
        slack = tolerance(self.window)
        if not closing:
            times = np.minimum(times, self.window[1] - 4 * slack)
        rows = np.searchsorted(self.times, times + slack, side="right").clip(1) - 1
        return self.levels()[rows]
