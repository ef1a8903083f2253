"""The jumps that are expected inside bridges: gaps after which a path is seen again.

A bridge has a state x before it, a state y after it, and the steps a <= s < b of the grid between them. Its change is
first spread evenly over those steps. Rounds of EM then replace that by the jumps that the resulting chain expects,
given both sides. In the symbols of docs/methods.md, a bridge has the likelihood L = P(a, b)[x, y], and the expected
jumps of step s are the elementwise product

    P_s * d(sum over bridges of weight * log L) / dP_s.

All of it follows from a table of sums, which is linear in the weights. A bridge is held there as at most `MOST_RUNS`
consecutive runs, all of 1 step, or all of 2, 4, ... steps: the *level* of the runs. One that needs longer runs is
trimmed to whole ones, and the states on its sides go on through the trimmed steps.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.kernels.censoring.events import Clock, Events, latest_before
from cfda_jax.kernels.censoring.grid import MOST_RUNS
from cfda_jax.kernels.censoring.product_integral import loss_weights, step_matrices
from cfda_jax.kernels.censoring.small_matrices import matrix_product
from cfda_jax.pytrees import Leaf

# The even spread has no trips there and back. After one round the chain still moves too little.
EM_ROUNDS = 2
# Gaps sit at the jumps if they hold this many times the changes that those who stay under observation make.
EXCESS_CHANGES = 1.1
# Gaps are compared in classes of length, two for each halving of the window.
LENGTH_CLASSES = 64

Join = Callable[[Array, Array], Array]
"""Gives the value of a stretch of steps from the values of its earlier and its later part."""


class Bridges(NamedTuple):
    """The sums over the bridges of a cohort. A last axis may hold several kinds of weight."""

    weights: Float[Leaf, "n_runs first_run process before after *kind"]
    """The weight of the bridges that cover these runs, between these states."""
    hidden: Float[Leaf, "step process state *kind"]
    """The weight that goes into a bridge just before each step, less the weight that has come out of one."""


class BridgeIndices(NamedTuple):
    """Each event's indices into `Bridges`. They are out of range unless the event ends a bridge."""

    cell: tuple[Int[Array, "slot path"], ...]
    """The bridge's index into `weights`."""
    departure: tuple[Int[Array, "slot path"], ...]
    """The index into `hidden` at which the path leaves observation."""
    arrival: tuple[Int[Array, "slot path"], ...]
    """The index into `hidden` at which it is at risk again."""


def _level_sizes(clock: Clock) -> Int[np.ndarray, " level"]:
    """Count the runs of 1 step, of 2, of 4, ... The first step only starts the chain, and is in none."""
    n_steps = len(clock.steps.times) - 1
    levels = np.arange((n_steps // MOST_RUNS).bit_length())
    return n_steps >> levels


def no_bridges(clock: Clock, n_kinds: int) -> Bridges | None:
    """Give the sums of no paths, or None if the cohort has no gaps."""
    if clock.has_gaps is None:
        return None
    n_processes, n_states = clock.coding.states.shape
    dtype = clock.steps.times.dtype
    return Bridges(
        weights=jnp.zeros((MOST_RUNS, _level_sizes(clock).sum(), n_processes, n_states, n_states, n_kinds), dtype),
        hidden=jnp.zeros((len(clock.steps.times), n_processes, n_states, n_kinds), dtype),
    )


def _covering_runs(
    first_steps: Int[Array, "slot path"], last_steps: Int[Array, "slot path"], clock: Clock
) -> tuple[Int[Array, "slot path"], Int[Array, "slot path"]]:
    """Give the number of whole runs within each bridge, and the index of the first among the runs of all levels.

    The level is the lowest at which `MOST_RUNS` runs are as long as the bridge.
    """
    level_sizes = _level_sizes(clock)
    capacities = MOST_RUNS << np.arange(len(level_sizes) - 1)
    n_steps = last_steps - first_steps + 1
    levels = (n_steps[..., None] > capacities).sum(axis=-1, dtype=jnp.int32)

    # Run j of a level starts at step 1 + j 2^level. So this divides first_steps - 1 by 2^level, and rounds up.
    first_runs = (first_steps - 2 + (1 << levels)) >> levels
    stop_runs = last_steps >> levels
    level_starts = jnp.asarray(np.cumsum(level_sizes) - level_sizes, jnp.int32)
    return stop_runs - first_runs, level_starts[levels] + first_runs


def bridge_indices(events: Events, clock: Clock) -> BridgeIndices:
    """Pair each entry into observation with the exit before it, and locate that bridge in the tables."""
    exit_slots = latest_before(events.is_real)
    at_exit = partial(jnp.take_along_axis, indices=jnp.maximum(exit_slots, 0), axis=0)
    is_entry = events.is_real & (events.sources == clock.coding.n_local)
    ends_bridge = is_entry & (exit_slots >= 0) & (at_exit(events.processes) == events.processes)

    n_processes = len(clock.coding.states)
    processes = jnp.where(ends_bridge, events.processes, n_processes)
    first_steps = at_exit(events.steps)
    states_before = at_exit(events.sources)
    n_runs, first_runs = _covering_runs(first_steps, events.steps, clock)
    return BridgeIndices(
        cell=(n_runs - 1, first_runs, processes, states_before, events.targets),
        departure=(first_steps, processes, states_before),
        arrival=(events.steps + 1, processes, events.targets),
    )


def add_bridges(
    bridges: Bridges | None, events: Events, amounts: Float[Array, "slot path kind"], clock: Clock
) -> Bridges | None:
    """Add the bridges among these events to the sums, each with the amounts of the event that ends it."""
    if bridges is None:
        return None
    indices = bridge_indices(events, clock)
    hidden = bridges.hidden.at[indices.departure].add(amounts, mode="drop")
    hidden = hidden.at[indices.arrival].add(-amounts, mode="drop")
    return Bridges(bridges.weights.at[indices.cell].add(amounts, mode="drop"), hidden)


def _join_over_bridges(
    by_step: Float[Array, "step ..."], join: Join, clock: Clock
) -> Float[Array, "n_runs first_run ..."]:
    """Join the steps' values over every bridge that the table has room for. Products of the P_s give P(a, b)."""
    levels = [by_step[1:]]
    for _ in _level_sizes(clock)[1:]:
        levels.append(join(levels[-1][0::2], levels[-1][1::2]))
    by_run = jnp.concatenate(levels)

    # The n + 1 runs from j on are run j, followed by the n runs from j + 1 on.
    def prepend_run(joined: Array, _: None) -> tuple[Array, Array]:
        return join(by_run, jnp.roll(joined, -1, axis=0)), joined

    _, by_bridge = jax.lax.scan(prepend_run, by_run, length=MOST_RUNS)
    return by_bridge


def _expected_jumps(
    bridges: Bridges, matrices: Float[Array, "step process state state"], join: Join, clock: Clock
) -> Float[Array, "step process state state"]:
    """Compute `matrices` * d(sum of weight * log L) / d`matrices` off the diagonal, where L joins them over a bridge.

    With the chain's matrices and their product, this is the E-step. With matrices of ones and their sum, L counts a
    bridge's steps, and each of these gets an equal share of its change.
    """
    likelihoods, pull_back = jax.vjp(partial(_join_over_bridges, join=join, clock=clock), matrices)
    (gradient,) = pull_back(ratio(bridges.weights, likelihoods))
    is_jump = 1 - jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    return matrices * gradient * is_jump


def _with_jumps(
    flows: Float[Array, "step process source target"],
    bridges: Bridges,
    jumps: Float[Array, "step process state state"],
    clock: Clock,
) -> Float[Array, "step process source target"]:
    """Add the bridges' jumps to the flows, and keep those in bridges at risk by taking their exits back."""
    # Flows are counted in units that grow with the weights for losses. A bridge's weight stays what it was.
    units = jnp.ones_like(bridges.hidden) if clock.log_weights is None else loss_weights(clock.log_weights)[..., :-1]
    net_gains = jumps.sum(axis=-2) - jumps.sum(axis=-1)
    hidden_after_step = jnp.cumsum(bridges.hidden + net_gains, axis=0) / units
    hidden_at_risk = hidden_after_step - net_gains / units
    hidden_before_step = jnp.pad(hidden_after_step[:-1], ((1, 0), (0, 0), (0, 0)))
    # This is negative where paths go into a bridge, and cancels the exits that were counted for them.
    exits = hidden_before_step - hidden_at_risk
    flows = flows.at[..., :-1, :-1].add(jumps / units[..., None])
    return flows.at[..., :-1, -1].add(exits)


def completed_flows(
    flows: Float[Array, "step process source target"], bridges: Bridges | None, clock: Clock
) -> Float[Array, "step process source target"]:
    """Give the flows of the cohort in which everyone is followed through their bridges."""
    if bridges is None:
        return flows

    def em_round(completed: Array, _: None) -> tuple[Array, None]:
        matrices = step_matrices(completed, clock)
        jumps = _expected_jumps(bridges, matrices, matrix_product, clock)
        return _with_jumps(flows, bridges, jumps, clock), None

    even_jumps = _expected_jumps(bridges, jnp.ones_like(flows[..., :-1, :-1]), jnp.add, clock)
    completed, _ = jax.lax.scan(em_round, _with_jumps(flows, bridges, even_jumps, clock), length=EM_ROUNDS)
    return completed


def longest_gap_at_jumps(
    flows: Float[Array, "step process source target"], bridges: Bridges, clock: Clock
) -> Float[Array, ""]:
    """Find the length up to which gaps hold more changes than are seen meanwhile. It is 0 if they do not.

    Leaving such gaps out would lose jumps: either they sit at the jumps, or nobody is seen during them. The length is
    the one at which the cumulative excess of the changes across gaps is greatest.
    """
    transitions = _join_over_bridges(step_matrices(flows, clock), matrix_product, clock)
    expected_weights = transitions * bridges.weights.sum(axis=-1, keepdims=True)
    is_change = 1 - jnp.eye(transitions.shape[-1])
    excess = ((bridges.weights - EXCESS_CHANGES * expected_weights) * is_change).sum(axis=(2, 3, 4))

    times = clock.steps.times
    window_length = times[-1] - times[0]
    gap_lengths = _join_over_bridges(jnp.diff(times, prepend=times[0]), jnp.add, clock)
    class_bounds = window_length * 2 ** (-jnp.arange(LENGTH_CLASSES)[::-1] / 2)
    classes = jnp.searchsorted(class_bounds, gap_lengths - clock.steps.ticks.slack)
    cumulative_excess = jnp.cumsum(jax.ops.segment_sum(excess.ravel(), classes.ravel(), LENGTH_CLASSES))
    return jnp.where(cumulative_excess.max() > 0, class_bounds[cumulative_excess.argmax()], 0)
