"""Chooses the landmark times at which the paths' memory is measured, and sums the flows that memory.py needs for it.

Those who were in a state at a landmark are a *landmark cohort*. In its flows they carry a weight that makes up for the
losses from the states that they have been in. They are not at risk in a gap, unless it is one of those that sit at the
jumps, which are closed.

The axes `earlier` and `origin` name a landmark cohort: its landmark, and its state among those of all processes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import namespace, ratio
from cfda_jax.kernels.censoring.events import Clock, Events
from cfda_jax.kernels.censoring.grid import LogWeights
from cfda_jax.kernels.censoring.recursions import scan_in_blocks
from cfda_jax.kernels.devices import TILE_SCALE
from cfda_jax.pytrees import Leaf

# There are so many landmarks, or as many as a table of so many numbers has room for, but no fewer than the least.
LANDMARKS = 128
MAX_PAIR_NUMBERS = 1 << 22
LEAST_LANDMARKS = 12
# Landmarks move in whole steps, which makes tiny jumps in G. Knots within this share of the window of even ones keep
# the even landmarks, so that G is smooth around the usual basis.
NEARLY_EVEN = 1e-3
# A landmark says too little if under this fraction of the usual share is seen at it.
SKIPPED = 0.5


def landmark_count(process_sizes: Sequence[int], most: int = LANDMARKS) -> int:
    """Choose the number of landmarks for processes with so many states. The table of pairs grows with its square."""
    numbers_per_pair = sum(process_sizes) * sum((n_states + 1) ** 2 for n_states in process_sizes)
    affordable = (MAX_PAIR_NUMBERS / numbers_per_pair) ** 0.5
    return int(min(max(affordable, LEAST_LANDMARKS), most))


def choose_landmarks(
    clock: Clock, breaks: Float[Leaf, " break"], losses: LogWeights, longest_closed: Leaf | None, count: int
) -> Clock:
    """Give the clock of the landmarks.

    They are all steps if these are few, and otherwise `count` of them, which lie closer where the basis's breaks do.
    """
    steps = clock.steps
    xp = namespace(breaks, steps.times)
    n_real_steps = steps.ticks.count
    even_breaks = xp.linspace(breaks[0], breaks[-1], len(breaks))
    is_nearly_even = xp.abs(breaks - even_breaks).max() < NEARLY_EVEN * (breaks[-1] - breaks[0])
    breaks = xp.where(is_nearly_even, even_breaks, breaks)
    break_quantiles = xp.interp(xp.linspace(0, 1, count), xp.linspace(0, 1, len(breaks)), breaks)

    step_numbers = xp.arange(len(steps.times))
    is_one_of_few = (step_numbers < n_real_steps) & (n_real_steps <= count + 1)
    is_chosen = is_one_of_few | xp.isin(step_numbers, steps.taken_by(break_quantiles))

    # Landmark j (from 0) is the first step by which more than j have been chosen. Spare ones repeat the last step.
    n_chosen_so_far = xp.cumsum(is_chosen, dtype="int32")
    landmark_numbers = xp.arange(min(count + 1, len(steps.times)))
    chosen = (n_chosen_so_far <= landmark_numbers[:, None]).sum(axis=1)
    chosen = xp.minimum(chosen, n_real_steps - 1)
    return Clock(
        steps,
        clock.coding,
        log_weights=losses.at(xp.asarray(steps.times)[chosen]),
        chosen=chosen,
        cells=n_chosen_so_far - is_chosen,
        longest_closed=longest_closed,
    )


def hat_functions(landmarks: Clock) -> tuple[Int[Array, "2 step"], Float[Array, "2 step"]]:
    """Give the landmarks before and after each step, and their weights in a linear interpolation at its middle."""
    assert landmarks.chosen is not None and landmarks.cells is not None
    edges = landmarks.steps.edges
    midpoints = (edges[1:] + edges[:-1]) / 2
    neighbours = jnp.stack([landmarks.cells - 1, landmarks.cells]).clip(0, len(landmarks.chosen) - 1)
    time_before, time_after = midpoints[landmarks.chosen[neighbours]]
    fractions = ratio(midpoints - time_before, time_after - time_before)
    return neighbours, jnp.stack([1 - fractions, fractions])


def interpolation_over_gaps(
    seen: Float[Array, "step process state"], followed: Float[Array, "step process state"], landmarks: Clock
) -> Float[Array, "used landmark"]:
    """Give the matrix that takes the memory at a skipped wave from the landmarks on its sides.

    `seen` and `followed` are the weights after each step, without those in gaps and with them. A landmark's column
    holds the weights of a linear interpolation if it is skipped, and otherwise picks the landmark itself.
    """
    assert landmarks.chosen is not None
    seen_weights = seen[landmarks.chosen].sum(axis=(1, 2))
    followed_weights = followed[landmarks.chosen].sum(axis=(1, 2))
    is_thin = seen_weights < SKIPPED * followed_weights * seen_weights.sum() / followed_weights.sum()
    is_inner = (landmarks.chosen > 0) & (landmarks.chosen < landmarks.chosen[-1])
    is_skipped = is_thin & is_inner

    numbers = jnp.arange(len(is_skipped))
    used_before = jax.lax.cummax(jnp.where(is_skipped, 0, numbers))
    used_after = jax.lax.cummin(jnp.where(is_skipped, numbers[-1], numbers), reverse=True)
    times = landmarks.steps.times[landmarks.chosen]
    fractions = ratio(times - times[used_before], times[used_after] - times[used_before])
    return (numbers[:, None] == used_before) * (1 - fractions) + (numbers[:, None] == used_after) * fractions


class PairShape(NamedTuple):
    """The shape of the table of pairs, which holds the flows between landmarks of each landmark cohort."""

    later: int
    process: int
    source: int
    target: int
    earlier: int
    origin: int


def pair_shape(landmarks: Clock) -> PairShape:
    """Give the shape that the flat table of pairs stands for."""
    assert landmarks.chosen is not None
    n_landmarks = len(landmarks.chosen)
    n_processes, n_states = landmarks.coding.states.shape
    return PairShape(n_landmarks, n_processes, n_states + 1, n_states + 1, n_landmarks, n_processes * n_states)


def no_pairs(landmarks: Clock, n_kinds: int) -> Float[Array, "pair kind"]:
    """Give the table of pairs of no paths. It stays flat while it is filled, or XLA would copy it for each tile."""
    return jnp.zeros((math.prod(pair_shape(landmarks)), n_kinds), landmarks.steps.times.dtype)


def add_pairs(
    table: Float[Array, "pair kind"], events: Events, weights: Float[Array, "path kind"], landmarks: Clock
) -> Float[Array, "pair kind"]:
    """Add each pair of an event of a path and a change in one of that path's state indicators.

    A path belongs to a landmark cohort where its indicator is 1. So a cumulative sum over the earlier landmark turns
    this table into each landmark cohort's flows, and a path costs only the square of its number of events.
    """
    shape = pair_shape(landmarks)
    n_states = landmarks.coding.n_local
    out_of_range = len(table)
    # However long a path is, each of its processes has at most a change and an exit at each landmark.
    events = events.in_slots(2 * shape.later * shape.process)
    event_indices = events.flat_indices(landmarks.coding) * (shape.earlier * shape.origin)
    event_indices = jnp.where(events.is_real, event_indices, out_of_range)
    amounts = events.leaving[..., None] * weights

    # An event raises the indicator of its target and lowers that of its source. The unknown state has none.
    changed_states = jnp.stack([events.targets, events.sources])
    change_indices = events.steps * shape.origin + events.processes * n_states + changed_states
    change_indices = jnp.where(changed_states < n_states, change_indices, out_of_range)
    signs = jnp.repeat(jnp.array([1, -1], table.dtype), len(event_indices))

    # In one scatter, a CPU would work the events out anew for each pair, which takes ten times as long.
    def add_changes(table: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        block_indices, block_signs = block
        pairs = table.at[block_indices[:, None] + event_indices]
        return pairs.add(block_signs[:, None, None, None] * amounts, mode="drop", wrap_negative_indices=False), None

    table, _ = scan_in_blocks(add_changes, table, (change_indices.reshape(len(signs), -1), signs), TILE_SCALE.value)
    return table
