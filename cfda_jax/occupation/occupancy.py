"""How much of a cohort is in each state over time."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cfda_jax.data.records import CODE, NO_STATE, Records
from cfda_jax.data.window import Window, tolerance

MAX_JUMP_STATES = 15


def states_left(records: Records) -> np.ndarray:
    """The state that ends at each record. States that close a path never end."""
    left = np.empty_like(records.codes)
    left[1:] = records.codes[:-1]
    if records.has_overlaps:
        left[1:][(records.times == records.spread(records.ends))[:-1]] = NO_STATE
    left[records.offsets[:-1]] = NO_STATE
    return left


def net_flows(records: Records, cells: np.ndarray, n_cells: int, weights: np.ndarray | None) -> np.ndarray:
    """Entries minus exits, of shape (cell, state), given each record's cell and each individual's weight."""
    slots = len(records.states) + 1
    keys, each = cells * slots + 1, None if weights is None else records.spread(weights)
    entries, exits = (
        np.bincount(keys + codes, each, n_cells * slots) for codes in (records.codes, states_left(records))
    )
    return (entries - exits).reshape(n_cells, slots)[:, 1:].astype(float)


def _grid(window: Window, n_states: int) -> np.ndarray:
    return np.linspace(*window, (8192 if n_states <= 256 else 1024) + 1)


def _grid_cells(times: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The first grid point at or after each time."""
    window = grid[0], grid[-1]
    places = times - (window[0] + tolerance(window))
    places *= (len(grid) - 1) / (window[1] - window[0])
    return np.ceil(places.clip(0, len(grid) - 1, out=places), out=places).astype(np.intp)


def is_even(points: np.ndarray) -> bool:
    return (
        np.abs(points - np.linspace(points[0], points[-1], len(points))).max() <= tolerance((points[0], points[-1])) / 4
    )


def cells_of(times: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The first grid point at or after each time. Even points need no search."""
    return (
        _grid_cells(times, grid)
        if is_even(grid)
        else np.searchsorted(grid[:-1], times - tolerance((grid[0], grid[-1])))
    )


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
    def of(cls, records: Records, window: Window) -> "Occupancy":
        times = grid = _grid(window, len(records.states))
        if len(pd.unique(records.times[: 8 * len(grid)])) <= len(grid):
            distinct = pd.unique(records.times)
            times = np.sort(distinct) if len(distinct) <= len(grid) else grid
        if len(records.states) <= MAX_JUMP_STATES and not records.has_overlaps:
            return cls._from_jumps(records, times, window)
        flows, counts = np.zeros((2, len(times), len(records.states)))
        for rows in records.slices():
            part = records.take(rows)
            cells = _grid_cells(part.times, grid) if times is grid else np.searchsorted(times, part.times)
            counts += net_flows(part, cells, len(times), part.weights > 0 if records.is_weighted else None)
            if records.is_weighted:
                flows += net_flows(part, cells, len(times), part.weights)
        return cls(times, flows if records.is_weighted else counts, counts, window)

    @classmethod
    def _from_jumps(cls, records: Records, times: np.ndarray, window: Window) -> "Occupancy":
        slots = len(records.states) + 1
        tables: np.ndarray = np.zeros((1 + records.is_weighted, len(times) * slots**2))
        even = is_even(times)
        for rows in records.slices(1 << 15):
            part = records.take(rows)
            left = states_left(part)
            moves = np.flatnonzero(left != part.codes)
            keys = (_grid_cells if even else cells_of)(part.times.take(moves), times)
            keys *= slots**2
            keys += ((left + 1) * CODE(slots) + part.codes + 1).take(moves)
            weights = part.spread(part.weights).take(moves) if records.is_weighted else None
            np.add.at(tables[0], keys, 1.0 if weights is None else (weights > 0).astype(float))
            if weights is not None:
                np.add.at(tables[1], keys, weights)
        tables = tables.reshape(len(tables), -1, slots, slots)
        net = (np.einsum("wtxy->wty", tables) - np.einsum("wtxy->wtx", tables))[..., 1:]
        return cls(times, net[-1], net[0], window, tables[-1])

    def merged(self, other: "Occupancy") -> "Occupancy":
        both = np.concatenate([self.times, other.times])
        (times, cells), grid = np.unique(both, return_inverse=True), _grid(self.window, self.flows.shape[1])
        if len(times) > len(grid):
            times, cells = grid, _grid_cells(both, grid)
        gathering = sparse.csr_array((np.ones(len(both)), (cells, np.arange(len(both)))), (len(times), len(both)))

        def added(own: np.ndarray, more: np.ndarray) -> np.ndarray:
            return (gathering @ np.concatenate([own, more]).reshape(len(both), -1)).reshape(-1, *own.shape[1:])

        jumps = None if self.jumps is None or other.jumps is None else added(self.jumps, other.jumps)
        return Occupancy(times, added(self.flows, other.flows), added(self.counts, other.counts), self.window, jumps)

    def levels(self) -> np.ndarray:
        return np.where(np.cumsum(self.counts, axis=0) > 0, np.cumsum(self.flows, axis=0).clip(0), 0)

    def at(self, times: np.ndarray, closing: bool = True) -> np.ndarray:
        """The weight in each state. Without `closing`, the window's end takes the value just before it."""
        slack = tolerance(self.window)
        times = times if closing else np.minimum(times, self.window[1] - 4 * slack)
        return self.levels()[np.searchsorted(self.times, times + slack, side="right").clip(1) - 1]

    def shared_time(self, records: Records) -> np.ndarray:
        """For each individual and state, the integral of the cohort's weight in that state while they are in it."""
        levels, spells = self.levels(), records.spells()
        areas = np.pad(np.cumsum(levels[:-1] * np.diff(self.times)[:, None], axis=0), ((1, 0), (0, 0)))

        def area_until(times: np.ndarray) -> np.ndarray:
            cells = np.searchsorted(self.times, times, side="right").clip(1) - 1
            return areas[cells, spells.codes] + levels[cells, spells.codes] * (times - self.times[cells])

        return records.by_state(spells, area_until(spells.ends) - area_until(spells.starts))
