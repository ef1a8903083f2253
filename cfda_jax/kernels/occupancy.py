"""How much of a cohort of whole paths is in each state over time."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import namespace
from cfda_jax.data.packed import Paths, as_padded
from cfda_jax.kernels.folds import Fold, tile_of
from cfda_jax.pytrees import Leaf, as_pytree, static


@as_pytree
@dataclass(frozen=True, eq=False)
class Ticks:
    """The times of a grid, at which records are counted. Tables have `room` for more, so cohorts share a program."""

    first: Float[Leaf, ""]
    last: Float[Leaf, ""]
    count: Int[Leaf, ""]
    slack: Float[Leaf, ""]
    """Times that differ by less than this are the same."""
    uneven: Float[Leaf, " room"] | None
    """The times, padded with infinity, or None if they are evenly spaced."""
    room: int = static()

    def at_or_after(self, times: Float[Leaf, "*time"]) -> Int[Leaf, "*time"]:
        """Give the number of the first tick that is not before each time, or else of the last tick."""
        xp = namespace(times, self.first)
        if self.uneven is None:
            ticks_per_time = (self.count - 1) / (self.last - self.first)
            numbers = xp.ceil((times - (self.first + self.slack)) * ticks_per_time)
        else:
            numbers = xp.searchsorted(self.uneven, times - self.slack)
        return xp.clip(numbers, 0, self.count - 1).astype("int32")


@as_pytree
@dataclass(frozen=True, eq=False)
class Counting:
    """The settings with which `FLOWS` counts a cohort's changes of state."""

    ticks: Ticks
    n_states: int = static()
    by_pair: bool = static()
    """Whether to keep the jumps between each two states, and not only the net flows."""
    weighted: bool = static()
    """Whether the weights differ from 1, so that individuals must be counted apart from them."""
    overlaps: bool = static()
    """Whether a path may be in several states at once."""


class Flows(NamedTuple):
    """The changes of state at each tick. The cumulative sum of the net flows is the occupancy."""

    weights: Float[Leaf, "tick state"]
    """The weight that enters each state, less the weight that leaves it."""
    counts: Float[Leaf, "tick state"]
    """The same net flows in individuals."""
    jumps: Float[Leaf, "tick from to"] | None
    """The weight that moves between each two states. Index 0 is no state, and state x has the index x + 1."""


def _no_flows(counting: Counting) -> Float[Array, "kind tick *state"]:
    """Give the table of no paths. Its first kind is in individuals and its last in weights, which may be the same."""
    n_kinds = 2 if counting.weighted else 1
    n_codes = counting.n_states + 1
    state_axes = (n_codes, n_codes) if counting.by_pair else (n_codes,)
    return jnp.zeros((n_kinds, counting.ticks.room, *state_axes))


def _add_flows(
    table: Float[Array, "kind tick *state"], paths: Paths, counting: Counting
) -> Float[Array, "kind tick *state"]:
    """Count each record as a move from the state before it to its own. Code 0 is no state, where each path starts."""
    times, states, weights = as_padded(paths)
    targets = states.astype(jnp.int32) + 1
    sources = jnp.pad(targets[:, :-1], ((0, 0), (1, 0)))
    if counting.overlaps:
        # The states that close a path follow one another at its end, and none of them ends.
        follows_closing = jnp.pad(times[:, :-1] == times[:, -1:], ((0, 0), (1, 0)))
        targets = jnp.where(follows_closing & (targets == sources), 0, targets)
        sources = jnp.where(follows_closing, 0, sources)

    # A record that changes nothing gets a tick beyond the table, and is dropped.
    ticks = jnp.where(sources == targets, counting.ticks.room, counting.ticks.at_or_after(times))
    kinds = [weights > 0, weights] if counting.weighted else [weights]
    amounts = jnp.stack(kinds)[..., None]

    n_codes = counting.n_states + 1
    flat = table.reshape(len(table), -1)
    if counting.by_pair:
        flat = flat.at[:, (ticks * n_codes + sources) * n_codes + targets].add(amounts, mode="drop")
    else:
        flat = flat.at[:, ticks * n_codes + targets].add(amounts, mode="drop")
        flat = flat.at[:, ticks * n_codes + sources].add(-amounts, mode="drop")
    return flat.reshape(table.shape)


def _finish_flows(table: Float[Array, "kind tick *state"], counting: Counting) -> Flows:
    if counting.by_pair:
        net_flows = table.sum(axis=2) - table.sum(axis=3)
        jumps = table[-1]
    else:
        net_flows = table
        jumps = None
    return Flows(weights=net_flows[-1, :, 1:], counts=net_flows[0, :, 1:], jumps=jumps)


FLOWS = Fold(_no_flows, _add_flows, finish=_finish_flows)
"""Sums the `Flows` of a cohort, as its `Counting` says."""


class LevelChanges(NamedTuple):
    """Rows of the times at which the weight in one state changes. The rows of each state are in order of time."""

    states: Int[Leaf, " row"]
    """The state of each row, or -1 for a spare row, whose flows are 0."""
    times: Float[Leaf, "row change"]
    flows: Float[Leaf, "row change"]


class Sweep(NamedTuple):
    """How far a sweep through time has come in each state, and its integrals up to there."""

    time: Float[Leaf, " state"]
    level: Float[Leaf, " state"]
    """The weight in the state at that time."""
    occupied: Float[Leaf, " state"]
    """The integral of p."""
    variances: Float[Leaf, " state"]
    """The integral of p (1 - p)."""


def _sweep_tile(so_far: Sweep, tile: LevelChanges, weight: float) -> Sweep:
    """Sweep some rows side by side. Each starts from where the earlier rows of its state end."""
    levels_within_row = jnp.cumsum(tile.flows, axis=1)
    row_flows = levels_within_row[:, -1]
    end_times = tile.times[:, -1]
    is_earlier = (tile.states[:, None] == tile.states) & jnp.tri(len(tile.states), k=-1, dtype=bool)
    start_levels = so_far.level[tile.states] + jnp.where(is_earlier, row_flows, 0).sum(axis=1)
    start_times = jnp.where(is_earlier, end_times, so_far.time[tile.states, None]).max(axis=1)

    levels_before_change = start_levels[:, None] + jnp.pad(levels_within_row[:, :-1], ((0, 0), (1, 0)))
    durations = jnp.diff(tile.times, axis=1, prepend=start_times[:, None])
    occupied = durations * levels_before_change / weight
    variances = occupied * (weight - levels_before_change) / weight

    def by_state(by_row: Float[Array, " row"]) -> Float[Array, " state"]:
        return jax.ops.segment_sum(by_row, tile.states, len(so_far.time))

    return Sweep(
        time=jnp.maximum(so_far.time, jax.ops.segment_max(end_times, tile.states, len(so_far.time))),
        level=so_far.level + by_state(row_flows),
        occupied=so_far.occupied + by_state(occupied.sum(axis=1)),
        variances=so_far.variances + by_state(variances.sum(axis=1)),
    )


def sweep(so_far: Sweep, changes: LevelChanges, n_tiles: int, weight: float, tile_rows: int) -> Sweep:
    """Extend the exact integrals of p and of p (1 - p) through the first `n_tiles` tiles of rows of changes.

    Here p is a state's level over the cohort's `weight`. The second integral is no sum over paths, which is why it
    needs all changes in order of time.
    """

    def add_tile(number: Int[Array, ""], so_far: Sweep) -> Sweep:
        return _sweep_tile(so_far, tile_of(changes, number, tile_rows), weight)

    return jax.lax.fori_loop(0, n_tiles, add_tile, so_far)
