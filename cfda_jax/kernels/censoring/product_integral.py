"""The Aalen-Johansen chain: at each step, the jumps that were seen over the weight that was at risk.

In a table of flows, the last source and the last target are unknown.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.data.packed import Coding
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.grid import Steps
from cfda_jax.kernels.common import TILE_SCALE
from cfda_jax.pytrees import Leaf

# Running sums of weights leave this share of their total where nobody is left.
ROUNDING = 1e-12
# Up to this side, a product of matrices is quicker as a few vector operations.
SMALL_SIDE = 8


def product(left: Float[Array, "*batch row inner"], right: Float[Array, "*batch inner column"]) -> Array:
    if left.shape[-1] > SMALL_SIDE:
        return left @ right
    return reduce(jnp.add, (left[..., inner, None] * right[..., None, inner, :] for inner in range(left.shape[-1])))


def integrate(
    matrices: Float[Array, "step *batch state state"],
    sources: Array,
    reverse: bool = False,
    act: Callable[[Array, Array], Array] = product,
) -> Array:
    """The product integral, with sources: x = source + act(matrix, x), from 0 through all steps.

    The steps of a block are composed side by side, and the blocks follow one another.
    """
    size = min(TILE_SCALE.value, len(sources))

    def in_blocks(steps: Array) -> Array:
        spare = [(0, -len(steps) % size)] + [(0, 0)] * (steps.ndim - 1)
        return jnp.pad(steps, spare).reshape(-1, size, *steps.shape[1:])

    def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return product(then[0], first[0]), then[1] + act(then[0], first[1])

    def take_block(before: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        moves, gains = jax.lax.associative_scan(compose, block, reverse)
        after = gains + act(moves, before)
        return after[0 if reverse else -1], after

    blocks = in_blocks(matrices), in_blocks(sources)
    found = jax.lax.scan(take_block, jnp.zeros_like(sources[0]), blocks, reverse=reverse)[1]
    return found.reshape(-1, *sources.shape[1:])[: len(sources)]


def scales_of(log_weights: Float[Array, "*batch state"]) -> Float[Array, "*batch state+1"]:
    return jnp.exp(jnp.pad(log_weights, [(0, 0)] * (log_weights.ndim - 1) + [(0, 1)]))


def _net_flows(
    flows: Float[Array, "step process source target"], log_weights: Float[Array, "step process state"] | None
) -> Float[Array, "step process state"]:
    scales = jnp.ones(flows.shape[:-1], flows.dtype) if log_weights is None else scales_of(log_weights)
    return ((scales[..., None] * flows).sum(axis=-2) / scales - flows.sum(axis=-1))[..., :-1]


def present_after_steps(
    flows: Float[Array, "step process source target"], clock: Clock
) -> Float[Array, "step process state"]:
    return jnp.cumsum(_net_flows(flows, clock.log_weights), axis=0)


def risk_sets(
    flows: Float[Array, "step process source target"], log_weights: Float[Array, "step process state"] | None = None
) -> Float[Array, "step process state"]:
    """Who is at risk in each step: all who were observed after the step before, but for those who exit."""
    net = _net_flows(flows, log_weights)
    return jnp.cumsum(net, axis=0) - net - flows[..., :-1, -1]


class Chain(NamedTuple):
    matrices: Float[Array, "step process source target"]
    """The first has the initial law in every row. A state in which nobody is observed keeps its probability."""
    probabilities: Float[Array, "step process state"]
    leverage: Float[Array, "step process state"]
    """The probability that a unit of weight at risk stands for."""
    initial: Float[Array, " process"]
    """The weight that is observed at the start."""
    least: Float[Array, " process"]
    """A weight at risk below this is rounding."""

    def expected(
        self, rewards: Float[Array, "step process state reward"], anchors: Int[Array, " anchor"] | None = None
    ) -> Float[Array, "step process state reward"]:
        """The expected sum of rewards from each step on, up to the next anchor if there are any."""
        onward = jnp.roll(self.matrices, -1, axis=0)
        return integrate(onward if anchors is None else onward.at[anchors].set(0), rewards, reverse=True)

    def to_anchors(self, anchors: Int[Array, " anchor"]) -> tuple[Array, Float[Array, "anchor process state state"]]:
        """The transition matrices from each step to its next anchor, and to each anchor from the one before."""
        arrivals = (
            jnp.zeros_like(self.matrices)
            .at[anchors]
            .set(jnp.eye(self.probabilities.shape[-1], dtype=self.probabilities.dtype))
        )
        onward = self.expected(arrivals, anchors)
        firsts = jnp.append(0, anchors[:-1] + 1)
        return onward, product(self.matrices[firsts], onward[firsts])

    def covariances(self) -> Float[Array, "step process state state"]:
        """Greenwood's, of the laws. It assumes the Markov property and takes weights as frequencies."""
        sizes = (jnp.roll(self.probabilities, 1, axis=0) * self.leverage).at[0, :, 0].set(ratio(1, self.initial))
        scaled = self.matrices * sizes[..., None]
        shocks = scaled.sum(axis=-2)[..., None] * jnp.eye(sizes.shape[-1]) - product(scaled.mT, self.matrices)
        return integrate(self.matrices.mT, shocks, act=lambda move, spread: product(product(move, spread), move.mT))


def _steps_of(flows: Array, log_weights: Array | None) -> tuple[Array, Array, Array]:
    """The chain's matrices, the weight at risk, and the least such weight that counts."""
    rounding = max(ROUNDING, 4 * float(jnp.finfo(flows.dtype).eps))
    least = rounding * flows[:, :, -1].sum(axis=(0, 2))
    at_risk = risk_sets(flows, log_weights)
    at_risk = jnp.where(at_risk > least[:, None], at_risk, 0)
    jumps = ratio(flows[..., :-1, :-1], at_risk[..., None])
    staying = 1 - jumps.sum(axis=-1, keepdims=True)
    jumps = jnp.where(jnp.eye(at_risk.shape[-1], dtype=bool), jnp.where(staying > 1e-9, staying, 0), jumps)
    jumps = jumps.at[0].set(flows[0, :, -1:, :-1])
    return ratio(jumps, jumps.sum(axis=-1, keepdims=True)), at_risk, least


def estimate_chain(flows: Float[Array, "step process source target"], clock: Clock) -> Chain:
    """`clock` is the one that the flows were counted with."""
    matrices, at_risk, least = _steps_of(flows, clock.log_weights)
    initial = flows[0, :, -1].sum(axis=-1)
    if clock.fallback is not None:
        is_seen = (at_risk > 0).at[0].set(initial[:, None] > 0)
        matrices = jnp.where(is_seen[..., None], matrices, _steps_of(clock.fallback, None)[0])
    first = jnp.zeros_like(at_risk).at[0].set(matrices[0, :, 0])
    laws = integrate(matrices.mT, first[..., None])[..., 0]
    return Chain(matrices, laws, ratio(jnp.roll(laws, 1, axis=0), at_risk), initial, least)


class Occupation(NamedTuple):
    by_process: Float[Leaf, "step process state"]
    probabilities: Float[Leaf, "step cohort_state"]
    occupied: Float[Leaf, " cohort_state"]
    """The integral of p."""
    variances: Float[Leaf, " cohort_state"]
    """That of p (1 - p)."""


def integrate_occupation(own: Float[Array, "step process state"], steps: Steps, coding: Coding) -> Occupation:
    laws = coding.in_cohort_states(own)
    widths = jnp.diff(steps.edges)
    return Occupation(own, laws, widths @ laws, jnp.maximum(widths @ (laws * (1 - laws)), 0))


def occupation(flows: Float[Array, "step process source target"], clock: Clock) -> Occupation:
    return integrate_occupation(estimate_chain(flows, clock).probabilities, clock.steps, clock.coding)


def transitions(flows: Array, clock: Clock, anchors: Int[Array, " anchor"]) -> Array:
    return estimate_chain(flows, clock).to_anchors(anchors)[1]


def covariances_over_time(
    flows: Array, clock: Clock, anchors: Int[Array, " anchor"]
) -> Float[Array, "anchor anchor cohort_state"]:
    """Greenwood's, of each state's probability at two anchors."""
    chain = estimate_chain(flows, clock)
    own = chain.covariances()[anchors]
    numbers = jnp.arange(len(anchors))

    def step(carried: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        later, matrix = now
        carried = product(carried, matrix).at[later].set(own[later])
        return carried, jnp.diagonal(carried, axis1=-2, axis2=-1)

    lower = jax.lax.scan(step, jnp.zeros_like(own), (numbers, chain.to_anchors(anchors)[1]))[1]
    lower = clock.coding.in_cohort_states(lower)
    return jnp.where((numbers[:, None] >= numbers)[..., None], lower, lower.swapaxes(0, 1))


def flows_of_jumps(jumps: Float[Array, "step from to"], weight: float, size: int) -> Float[Array, "step source target"]:
    """A whole cohort's chain on the first `size` states. All its weight comes from the last state at step 0.

    Where more leave a state in a step than were in it, those who enter it leave with the same chance.
    """
    net = jumps.sum(axis=1) - jumps.sum(axis=2)
    levels = jnp.cumsum(net, axis=0).at[:, -1].add(weight).clip(0)[:, :size]
    before = levels[:-1]
    jumps = jumps[1:, :size, :size]
    passing = before + jumps.sum(axis=1)
    moves = ratio(jumps, passing[..., None]) * (1 - 1e-12)
    matrices = jnp.linalg.inv(jnp.eye(size) - moves) * (1 - moves.sum(axis=2)).clip(0)[:, None]
    is_direct = (jumps.sum(axis=2) <= before + ROUNDING * weight).all(axis=1)
    moved = jnp.where(is_direct[:, None, None], jumps, before[..., None] * matrices * (1 - jnp.eye(size)))
    return jnp.pad(moved, ((1, 0), (0, 1), (0, 1))).at[0, -1, :-1].set(levels[0])


def step_matrices(flows: Float[Array, "step process source target"], clock: Clock) -> Array:
    return _steps_of(flows, clock.log_weights)[0]
