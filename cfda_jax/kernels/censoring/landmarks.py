"""The memory of paths: how the states at two times go together, beyond what a Markov chain implies.

Those who were in a state at a landmark time, its *landmark cohort*, are followed on by their own Aalen-Johansen chain
(Putter and Spitoni). In it they carry a weight that makes up for the losses from the states that they have been in.
They are not at risk in a gap, unless it is one of those that sit at the jumps, which are closed.

The axes `earlier` and `origin` name a landmark cohort: its landmark, and its state among those of all processes.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.data.packed import Paths
from cfda_jax.kernels.censoring.events import Clock, find_events
from cfda_jax.kernels.censoring.grid import LogWeights
from cfda_jax.kernels.censoring.product_integral import Chain, loss_weights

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
    clock: Clock, breaks: Float[Array, " break"], losses: LogWeights, longest_closed: Array | None, count: int
) -> Clock:
    """Give the clock of the landmarks.

    They are all steps if these are few, and otherwise `count` of them, which lie closer where the basis's breaks do.
    """
    steps = clock.steps
    n_real_steps = steps.ticks.count
    even_breaks = jnp.linspace(breaks[0], breaks[-1], len(breaks))
    is_nearly_even = jnp.abs(breaks - even_breaks).max() < NEARLY_EVEN * (breaks[-1] - breaks[0])
    breaks = jnp.where(is_nearly_even, even_breaks, breaks)
    break_quantiles = jnp.interp(jnp.linspace(0, 1, count), jnp.linspace(0, 1, len(breaks)), breaks)

    step_numbers = jnp.arange(len(steps.times))
    is_chosen = (step_numbers < n_real_steps) & (n_real_steps <= count + 1)
    is_chosen = is_chosen.at[steps.taken_by(break_quantiles)].set(True)

    # Landmark j (from 0) is the first step by which more than j have been chosen. Spare ones repeat the last step.
    n_chosen_so_far = jnp.cumsum(is_chosen, dtype=jnp.int32)
    landmark_numbers = jnp.arange(min(count + 1, len(steps.times)))
    chosen = (n_chosen_so_far <= landmark_numbers[:, None]).sum(axis=1)
    chosen = jnp.minimum(chosen, n_real_steps - 1)
    return Clock(
        steps,
        clock.coding,
        log_weights=losses.at(jnp.asarray(steps.times)[chosen]),
        chosen=chosen,
        cells=n_chosen_so_far - is_chosen,
        longest_closed=longest_closed,
    )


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


class _PairShape(NamedTuple):
    """The shape of the table of pairs, which holds the flows between landmarks of each landmark cohort."""

    later: int
    process: int
    source: int
    target: int
    earlier: int
    origin: int


def _pair_shape(landmarks: Clock) -> _PairShape:
    assert landmarks.chosen is not None
    n_landmarks = len(landmarks.chosen)
    n_processes, n_states = landmarks.coding.states.shape
    return _PairShape(n_landmarks, n_processes, n_states + 1, n_states + 1, n_landmarks, n_processes * n_states)


def no_pairs(landmarks: Clock, n_kinds: int) -> Float[Array, "pair kind"]:
    """Give the table of pairs of no paths. It stays flat while it is filled, or XLA would copy it for each tile."""
    return jnp.zeros((math.prod(_pair_shape(landmarks)), n_kinds), landmarks.steps.times.dtype)


def add_pairs(
    table: Float[Array, "pair kind"], paths: Paths, weights: Float[Array, "path kind"], landmarks: Clock
) -> Float[Array, "pair kind"]:
    """Add each pair of an event of a path and a change in one of that path's state indicators.

    A path belongs to a landmark cohort where its indicator is 1. So a cumulative sum over the earlier landmark turns
    this table into each landmark cohort's flows, and a path costs only the square of its number of events.
    """
    shape = _pair_shape(landmarks)
    n_states = landmarks.coding.n_local
    out_of_range = len(table)
    # However long a path is, each of its processes has at most a change and an exit at each landmark.
    events = find_events(paths, landmarks).in_slots(2 * shape.later * shape.process)
    event_indices = events.flat_indices(landmarks.coding) * (shape.earlier * shape.origin)
    event_indices = jnp.where(events.is_real, event_indices, out_of_range)
    amounts = events.leaving[..., None] * weights

    # An event raises the indicator of its target and lowers that of its source. The unknown state has none.
    changed_states = jnp.stack([events.targets, events.sources])
    change_indices = events.steps * shape.origin + events.processes * n_states + changed_states
    change_indices = jnp.where(changed_states < n_states, change_indices, out_of_range)
    signs = jnp.repeat(jnp.array([1, -1], table.dtype), len(event_indices))

    # In one scatter, XLA would work the events out anew for each pair, which takes ten times as long.
    def add_change(table: Array, change: tuple[Array, Array]) -> tuple[Array, None]:
        change_index, sign = change
        pairs = table.at[event_indices + change_index]
        return pairs.add(sign * amounts, mode="drop", wrap_negative_indices=False), None

    table, _ = jax.lax.scan(add_change, table, (change_indices.reshape(len(signs), -1), signs))
    return table


class _LandmarkCohorts(NamedTuple):
    """Where the members of each landmark cohort are at the current landmark."""

    present: Float[Array, "process state earlier origin"]
    """Their weight under observation."""
    estimated: Float[Array, "process state earlier origin"]
    """Their distribution by their own Aalen-Johansen chain."""
    markov: Float[Array, "process state earlier origin"]
    """Their distribution by the whole cohort's chain."""


class _Landmark(NamedTuple):
    """What happens from the landmark before to this one."""

    number: Int[Array, ""]
    flows: Float[Array, "process source target earlier origin"]
    """The flows of each landmark cohort."""
    transitions: Float[Array, "process state state"]
    """The whole cohort's transition matrix."""
    probabilities: Float[Array, "process state"]
    """The whole cohort's state probabilities at this landmark."""
    loss_weights: Float[Array, "process state+1"]


def _predict(
    distributions: Float[Array, "process state earlier origin"], transitions: Float[Array, "process state state"]
) -> Float[Array, "process state earlier origin"]:
    """Multiply each landmark cohort's distribution by a transition matrix."""
    return (distributions[:, :, None] * transitions[..., None, None]).sum(axis=1)


def _aalen_johansen_step(
    cohorts: _LandmarkCohorts, landmark: _Landmark, min_at_risk: Float[Array, "process 1 1 1"]
) -> Float[Array, "process state earlier origin"]:
    """Move each landmark cohort's estimated distribution by its own jumps over its own weight at risk."""
    jumps = landmark.flows[:, :-1, :-1]
    exits = landmark.flows[:, :-1, -1]
    at_risk = cohorts.present - exits
    is_observed = at_risk > min_at_risk
    observed = cohorts.estimated * is_observed
    leverage = observed / jnp.where(is_observed, at_risk, 1)
    moved = observed + (leverage[:, :, None] * jumps).sum(axis=1) - leverage * jumps.sum(axis=2)
    # Where none of them is observed in a state, the whole cohort's chain stands in.
    return moved + _predict(cohorts.estimated * ~is_observed, landmark.transitions)


def _present_after(cohorts: _LandmarkCohorts, landmark: _Landmark) -> Float[Array, "process state earlier origin"]:
    """Update the weight under observation. Inflows are converted to the units of their target's weight for losses."""
    units = landmark.loss_weights[..., None, None]
    inflows = (units[:, :, None] * landmark.flows[:, :, :-1]).sum(axis=1) / units[:, :-1]
    outflows = landmark.flows[:, :-1].sum(axis=2)
    return cohorts.present + inflows - outflows


def _advance(
    landmark_numbers: Int[Array, " earlier"],
    is_origin: Float[Array, "process state 1 origin"],
    is_origin_process: Bool[Array, "process 1 1 origin"],
    min_at_risk: Float[Array, "process 1 1 1"],
    cohorts: _LandmarkCohorts,
    landmark: _Landmark,
) -> tuple[_LandmarkCohorts, Float[Array, "process state earlier origin"]]:
    """Take all landmark cohorts to the next landmark, start those of that landmark, and give their departures."""
    estimated = _aalen_johansen_step(cohorts, landmark, min_at_risk)
    markov = _predict(cohorts.markov, landmark.transitions)
    present = _present_after(cohorts, landmark)

    # A new landmark cohort is in its origin. Under the chains, the other processes are independent of that.
    is_new = (landmark_numbers == landmark.number)[:, None]
    markov_start = jnp.where(is_origin_process, is_origin, landmark.probabilities[..., None, None])
    total_present = present.sum(axis=1, keepdims=True)
    estimated_start = jnp.where(total_present > min_at_risk, ratio(present, total_present), markov_start)
    markov = jnp.where(is_new, markov_start, markov)
    estimated = jnp.where(is_new, estimated_start, estimated)

    # A landmark's pair with itself is halved, since the transpose will add the other half.
    departures = (estimated - markov) / (1 + is_new)
    return _LandmarkCohorts(present, estimated, markov), departures


def _departures_from_markov(
    pairs: Float[Array, " pair"], chain: Chain, landmarks: Clock
) -> Float[Array, "later process state earlier origin"]:
    """Compute each landmark cohort's distribution at each later landmark, less the one that the chain gives it."""
    assert landmarks.chosen is not None and landmarks.log_weights is not None
    n_processes, n_states = landmarks.coding.states.shape
    landmark_numbers = jnp.arange(len(landmarks.chosen))
    is_origin = jnp.eye(n_processes * n_states, dtype=pairs.dtype).reshape(n_processes, n_states, 1, -1)
    is_origin_process = is_origin.any(axis=1, keepdims=True)
    advance = partial(_advance, landmark_numbers, is_origin, is_origin_process, chain.min_at_risk[:, None, None, None])

    flows = jnp.cumsum(pairs.reshape(_pair_shape(landmarks)), axis=-2)
    every_landmark = _Landmark(
        number=landmark_numbers,
        flows=flows,
        transitions=chain.to_anchors(landmarks.chosen).from_anchors,
        probabilities=chain.probabilities[landmarks.chosen],
        loss_weights=loss_weights(landmarks.log_weights),
    )
    nobody = jnp.zeros_like(flows[0, :, 1:, 0])
    _, departures = jax.lax.scan(advance, _LandmarkCohorts(nobody, nobody, nobody), every_landmark)
    return departures


def memory_covariances(
    pairs: Float[Array, " pair"], chain: Chain, landmarks: Clock
) -> Float[Array, "time state time state"]:
    """Compute the covariance of the state indicators at two landmarks, less the one under the chain.

    Let D(x, y) be the departure, in the later state y, of those who were in x at the earlier landmark. With p for the
    probabilities then, the result is p(x) (D(x, y) - sum over z of p(z) D(z, y)).
    The states are those of all processes.
    """
    probabilities = chain.probabilities[landmarks.chosen]
    n_landmarks = len(probabilities)
    departures = _departures_from_markov(pairs, chain, landmarks).reshape(n_landmarks, -1, *probabilities.shape)
    mean_departures = (departures * probabilities).sum(axis=-1, keepdims=True)
    lower_triangle = probabilities * (departures - mean_departures)
    lower_triangle = lower_triangle.reshape(*lower_triangle.shape[:2], n_landmarks, -1)
    return lower_triangle + lower_triangle.transpose(2, 3, 0, 1)
