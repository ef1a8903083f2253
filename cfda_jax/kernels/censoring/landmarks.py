"""How the states at two times go together, beyond what a Markov chain implies.

Those who were in a state at a landmark time are followed on by their own Aalen-Johansen chain (Putter and Spitoni).
In it they carry a weight that makes up for the losses from the states that they have been in. They are not at risk
in a gap, unless it is one of those that sit at the jumps, which are closed.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.arrays import ratio
from cfda_jax.data.packed import Paths
from cfda_jax.kernels.censoring.events import Clock, find_events
from cfda_jax.kernels.censoring.grid import LogWeights
from cfda_jax.kernels.censoring.product_integral import Chain, scales_of

# There are so many landmarks, or as many as a table of so many numbers has room for, but no fewer than the least.
LANDMARKS = 128
MAX_TABLE = 1 << 22
LEAST_LANDMARKS = 12
# Landmarks move in whole steps, which makes tiny jumps in G. Knots within this share of the window of even ones keep
# the even landmarks, so that G is smooth around the usual basis.
NEARLY_EVEN = 1e-3
# A landmark says too little if under this part of the usual share is seen at it.
SKIPPED = 0.5


def landmark_count(sizes: Sequence[int], most: int = LANDMARKS) -> int:
    """For processes with so many states."""
    room = (MAX_TABLE / (sum(sizes) * sum((size + 1) ** 2 for size in sizes))) ** 0.5
    return int(min(max(room, LEAST_LANDMARKS), most))


def choose_landmarks(
    clock: Clock, breaks: Float[Array, " break"], losses: LogWeights, longest_closed: Array | None, count: int
) -> Clock:
    """All steps if they are few, or else `count` of them, closer where the basis's breaks are."""
    steps = clock.steps
    even = jnp.linspace(breaks[0], breaks[-1], len(breaks))
    breaks = jnp.where(jnp.abs(breaks - even).max() < NEARLY_EVEN * (breaks[-1] - breaks[0]), even, breaks)
    wanted = steps.taken_by(jnp.interp(jnp.linspace(0, 1, count), jnp.linspace(0, 1, len(breaks)), breaks))
    numbers = jnp.arange(len(steps.times))
    is_chosen = ((numbers < steps.ticks.count) & (steps.ticks.count <= count + 1)).at[wanted].set(True)
    so_far = jnp.cumsum(is_chosen, dtype=jnp.int32)
    chosen = (so_far <= jnp.arange(min(count + 1, len(numbers)))[:, None]).sum(axis=1)
    chosen = jnp.minimum(chosen, steps.ticks.count - 1)
    log_weights = losses.at(jnp.asarray(steps.times)[chosen])
    return Clock(steps, clock.coding, log_weights, chosen, so_far - is_chosen, longest_closed=longest_closed)


def interpolation_over_gaps(
    seen: Float[Array, "step process state"], followed: Float[Array, "step process state"], landmarks: Clock
) -> Float[Array, "used landmark"]:
    """Give the matrix that takes the memory at a skipped wave from the landmarks on its sides.

    `seen` and `followed` are the weights after each step, without those in gaps and with them.
    """
    assert landmarks.chosen is not None
    seen, followed = (weights[landmarks.chosen].sum(axis=(1, 2)) for weights in (seen, followed))
    is_skipped = seen < SKIPPED * followed * seen.sum() / followed.sum()
    is_skipped &= (landmarks.chosen > 0) & (landmarks.chosen < landmarks.chosen[-1])
    numbers = jnp.arange(len(is_skipped))
    earlier = jax.lax.cummax(jnp.where(is_skipped, 0, numbers))
    later = jax.lax.cummin(jnp.where(is_skipped, numbers[-1], numbers), reverse=True)
    times = landmarks.steps.times[landmarks.chosen]
    later_shares = ratio(times - times[earlier], times[later] - times[earlier])
    return (numbers[:, None] == earlier) * (1 - later_shares) + (numbers[:, None] == later) * later_shares


def _pair_axes(landmarks: Clock) -> tuple[int, ...]:
    """Later landmark, process, source, target, earlier landmark, and a state of any process."""
    assert landmarks.chosen is not None
    count = len(landmarks.chosen)
    n_processes, size = landmarks.coding.states.shape
    return count, n_processes, size + 1, size + 1, count, n_processes * size


def no_pairs(landmarks: Clock, n_kinds: int) -> Float[Array, "pair kind"]:
    """The table stays flat while it is filled, or XLA would copy it for each tile."""
    return jnp.zeros((math.prod(_pair_axes(landmarks)), n_kinds), landmarks.steps.times.dtype)


def add_pairs(
    table: Float[Array, "pair kind"], paths: Paths, weights: Float[Array, "path kind"], landmarks: Clock
) -> Float[Array, "pair kind"]:
    """Each event of a path, by each change in the path's indicators."""
    size = landmarks.coding.n_local
    count, n_states = _pair_axes(landmarks)[-2:]
    # However long a path is, each of its processes has at most a change and an exit at each landmark.
    events = find_events(paths, landmarks).in_slots(2 * count * len(landmarks.coding.states))
    rows = jnp.where(events.is_real, events.places(landmarks.coding) * (count * n_states), len(table))
    amounts = events.leaving[..., None] * weights
    changed = jnp.stack([events.targets, events.sources])
    columns = jnp.where(changed < size, events.steps * n_states + events.processes * size + changed, len(table))
    signs = jnp.repeat(jnp.array([1, -1], table.dtype), len(rows))

    # In one scatter, XLA would work the events out anew for each pair, which takes ten times as long.
    def add_change(table: Array, change: tuple[Array, Array]) -> tuple[Array, None]:
        column, sign = change
        return table.at[rows + column].add(sign * amounts, mode="drop", wrap_negative_indices=False), None

    return jax.lax.scan(add_change, table, (columns.reshape(len(signs), -1), signs))[0]


class _Followed(NamedTuple):
    """For those in each state at each landmark so far, where they are now."""

    present: Float[Array, "process own earlier state"]
    """Their weight under observation."""
    law: Float[Array, "process own earlier state"]
    markov: Float[Array, "process own earlier state"]
    """The law that the cohort's chain gives them."""


def _departures(pairs: Array, chain: Chain, landmarks: Clock) -> Float[Array, "later process own earlier state"]:
    """The law at each landmark of those in each state at an earlier one, less the law that the chain gives them."""
    assert landmarks.chosen is not None and landmarks.log_weights is not None
    n_processes, size = landmarks.coding.states.shape
    numbers = jnp.arange(len(landmarks.chosen))
    least = chain.least[:, None, None, None]
    itself = jnp.eye(n_processes * size, dtype=pairs.dtype).reshape(n_processes, size, 1, -1)
    same_process = itself.any(axis=1, keepdims=True)

    def moved(laws: Array, matrix: Array) -> Array:
        return (laws[:, :, None] * matrix[..., None, None]).sum(axis=1)

    def step(before: _Followed, now: tuple[Array, ...]) -> tuple[_Followed, Array]:
        later, flows, matrix, laws, scales = now
        jumps = flows[:, :-1, :-1]
        at_risk = before.present - flows[:, :-1, -1]
        followed = at_risk > least
        share = before.law * followed / jnp.where(followed, at_risk, 1)
        law = before.law * followed + (share[:, :, None] * jumps).sum(axis=1) - share * jumps.sum(axis=2)
        # Where none of them is observed in a state, the whole cohort's chain stands in.
        law += moved(before.law * ~followed, matrix)
        scales = scales[..., None, None]
        entered = (scales[:, :, None] * flows[:, :, :-1]).sum(axis=1) / scales[:, :-1]
        present = before.present + entered - flows[:, :-1].sum(axis=2)

        starts = (numbers == later)[:, None]
        fresh = jnp.where(same_process, itself, laws[..., None, None])
        markov = jnp.where(starts, fresh, moved(before.markov, matrix))
        everyone = present.sum(axis=1, keepdims=True)
        law = jnp.where(starts, jnp.where(everyone > least, ratio(present, everyone), fresh), law)
        # The transpose will add the other half.
        return _Followed(present, law, markov), (law - markov) / (1 + starts)

    between = chain.to_anchors(landmarks.chosen)[1]
    flows = jnp.cumsum(pairs.reshape(_pair_axes(landmarks)), axis=-2)
    nobody = jnp.zeros_like(flows[0, :, 1:, 0])
    tables = numbers, flows, between, chain.probabilities[landmarks.chosen], scales_of(landmarks.log_weights)
    return jax.lax.scan(step, _Followed(nobody, nobody, nobody), tables)[1]


def memory_covariances(pairs: Array, chain: Chain, landmarks: Clock) -> Float[Array, "time state time state"]:
    """The covariance of the indicators at two landmarks, less the chain's. The states are those of all processes."""
    laws = chain.probabilities[landmarks.chosen]
    departures = _departures(pairs, chain, landmarks).reshape(len(laws), -1, *laws.shape)
    half = laws * (departures - (departures * laws).sum(axis=-1, keepdims=True))
    half = half.reshape(*half.shape[:2], len(laws), -1)
    return half + half.transpose(2, 3, 0, 1)
