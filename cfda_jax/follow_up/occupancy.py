"""How much of a cohort is in each state over time."""

from typing import NamedTuple

import jax
import numpy as np

from cfda_jax.data.records import MAX_TIMES, NO_STATE, Records
from cfda_jax.data.window import Window, tolerance
from cfda_jax.kernels.occupancy import Counting, Flows, Ticks

# A model of whole paths with at most so many states keeps their chain, to score paths with unknown time.
MAX_JUMP_STATES = 15


def states_left(records: Records) -> np.ndarray:
    """The state that ends at each record. States that close a path never end."""
    left = np.empty_like(records.codes)
    left[1:] = records.codes[:-1]
    if records.has_overlaps:
        left[1:][(records.times == records.spread(records.ends))[:-1]] = NO_STATE
    left[records.offsets[:-1]] = NO_STATE
    return left


def _grid(window: Window, n_states: int) -> np.ndarray:
    return np.linspace(*window, MAX_TIMES if n_states <= 256 else 1025)


def is_even(points: np.ndarray) -> bool:
    return (
        np.abs(points - np.linspace(points[0], points[-1], len(points))).max() <= tolerance((points[0], points[-1])) / 4
    )


def ticks_of(times: np.ndarray, window: Window, room: int) -> Ticks:
    uneven = None if is_even(times) else np.pad(times, (0, room - len(times)), constant_values=np.inf)
    return Ticks(float(times[0]), float(times[-1]), len(times), tolerance(window), uneven, room)


def counting_of(records: Records, window: Window) -> tuple[np.ndarray, Counting]:
    """The times at which a cohort's occupancy is held, and how the kernel is to count there."""
    n_states = len(records.states)
    grid = _grid(window, n_states)
    distinct = records.distinct_times
    times = grid if distinct is None or len(distinct) > len(grid) else distinct
    by_pair = n_states <= MAX_JUMP_STATES and not records.has_overlaps
    ticks = ticks_of(times, window, len(grid))
    return times, Counting(ticks, n_states, by_pair, records.is_weighted, records.has_overlaps)


class Occupancy(NamedTuple):
    """Step functions: exact while the data have no more distinct times than a fine grid, and on that grid beyond."""

    times: np.ndarray
    flows: np.ndarray
    """The weight that enters each state at each time, less the weight that leaves."""
    counts: np.ndarray
    """The same in individuals, whose running sum is exactly 0 where a state is empty."""
    window: Window
    jumps: np.ndarray | None = None
    """The weight that moves between each two states at each time, with no state first. Few states only have them."""

    @classmethod
    def of(cls, flows: Flows, times: np.ndarray, window: Window) -> "Occupancy":
        """From the kernel's tables, which have spare rows."""
        weights, counts, jumps = jax.tree.map(lambda table: table[: len(times)].copy(), flows)
        return cls(times, weights, counts, window, jumps)

    def merged(self, other: "Occupancy") -> "Occupancy":
        both = np.concatenate([self.times, other.times])
        (times, cells), grid = np.unique(both, return_inverse=True), _grid(self.window, self.flows.shape[1])
        if len(times) > len(grid):
            times, cells = grid, ticks_of(grid, self.window, len(grid)).at_or_after(both)

        def added(own: np.ndarray, more: np.ndarray) -> np.ndarray:
            if np.array_equal(self.times, other.times):
                return own + more
            table = np.zeros((len(times), *own.shape[1:]))
            np.add.at(table, cells, np.concatenate([own, more]))
            return table

        jumps = None if self.jumps is None or other.jumps is None else added(self.jumps, other.jumps)
        return Occupancy(times, added(self.flows, other.flows), added(self.counts, other.counts), self.window, jumps)

    def levels(self) -> np.ndarray:
        return np.where(np.cumsum(self.counts, axis=0) > 0, np.cumsum(self.flows, axis=0).clip(0), 0)

    def at(self, times: np.ndarray, closing: bool = True) -> np.ndarray:
        """The weight in each state. Without `closing`, the window's end takes the value just before it."""
        slack = tolerance(self.window)
        times = times if closing else np.minimum(times, self.window[1] - 4 * slack)
        return self.levels()[np.searchsorted(self.times, times + slack, side="right").clip(1) - 1]
