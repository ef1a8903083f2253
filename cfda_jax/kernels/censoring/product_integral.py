"""The Aalen-Johansen estimator: a Markov chain whose matrices are the jumps seen over the weight at risk.

In the symbols of docs/methods.md, N_s[x, y] is the weight that jumps from x to y in step s, and Y_s(x) the weight at
risk in x. Then P_s[x, y] = N_s[x, y] / Y_s(x) for y != x, and the state probabilities are the product integral
p_s = p_(s-1) P_s.

Everything follows from a table of *flows*, which is N with one more source and one more target for the unknown state.
So the last row of each step holds the entries into observation, and the last column holds the exits. An *anchor* is one
of an increasing list of steps at which a result is wanted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.data.packed import Coding
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.grid import Steps
from cfda_jax.kernels.censoring.recursions import Algebra, solve_recursion
from cfda_jax.kernels.censoring.small_matrices import matrix_product
from cfda_jax.pytrees import Leaf

# Running sums of weights leave this share of their total where nobody is left.
ROUNDING = 1e-12
# A smaller probability of staying is what rounding leaves where everyone at risk has jumped.
MIN_STAYING = 1e-9


def loss_weights(log_weights: Float[Leaf, "*batch state"]) -> Float[Array, "*batch state+1"]:
    """Give the weights that make up for losses, followed by a weight of 1 for the unknown state."""
    padding = [(0, 0)] * (log_weights.ndim - 1) + [(0, 1)]
    return jnp.exp(jnp.pad(log_weights, padding))


def _net_flows(
    flows: Float[Leaf, "step process source target"], log_weights: Float[Leaf, "step process state"] | None
) -> Float[Leaf, "step process state"]:
    """Compute the weight that each state gains in each step, less the weight that it loses.

    A flow is counted in units of its source's weight for losses, so an inflow is converted to those of its target.
    """
    if log_weights is None:
        inflows = flows.sum(axis=-2)
    else:
        units = loss_weights(log_weights)
        inflows = (units[..., None] * flows).sum(axis=-2) / units
    outflows = flows.sum(axis=-1)
    return (inflows - outflows)[..., :-1]


def present_after_steps(
    flows: Float[Array, "step process source target"], clock: Clock
) -> Float[Array, "step process state"]:
    """Compute the weight that is under observation in each state after each step."""
    return jnp.cumsum(_net_flows(flows, clock.log_weights), axis=0)


def risk_sets(
    flows: Float[Leaf, "step process source target"], log_weights: Float[Leaf, "step process state"] | None = None
) -> Float[Leaf, "step process state"]:
    """Compute the weight at risk Y_s(x): all who were observed in x after the step before, but for those who exit."""
    net_flows = _net_flows(flows, log_weights)
    present_before = net_flows.cumsum(axis=0) - net_flows
    exits = flows[..., :-1, -1]
    return present_before - exits


def first_steps_after(anchors: Int[Array, " anchor"]) -> Int[Array, " anchor"]:
    """Give the first step of the stretch that ends at each anchor: 0, and then the step after the anchor before."""
    return jnp.append(0, anchors[:-1] + 1)


def _is_first_step(table: Float[Array, "step ..."]) -> Bool[Array, "step ..."]:
    """Mark step 0, in a shape that broadcasts against the table. XLA fuses a choice by it, unlike an update."""
    return jnp.arange(len(table)).reshape(-1, *[1] * (table.ndim - 1)) == 0


class AnchorTransitions(NamedTuple):
    """The transition matrices that lead to the anchors."""

    from_steps: Float[Array, "step process state state"]
    """From the state after each step to the state after the first anchor that is not before it."""
    from_anchors: Float[Array, "anchor process state state"]
    """To the state after each anchor, from the state after the anchor before."""


class Chain(NamedTuple):
    """The estimated chain of each process."""

    matrices: Float[Array, "step process source target"]
    """The P_s. Every row of P_0 is the initial distribution. A state with nobody at risk keeps its probability."""
    probabilities: Float[Array, "step process state"]
    """The state probabilities p_s after each step."""
    leverage: Float[Array, "step process state"]
    """The probability that a unit of weight at risk stands for, p_(s-1)(x) / Y_s(x)."""
    initial_weight: Float[Array, " process"]
    """The weight that is observed at the window's start."""
    min_at_risk: Float[Array, " process"]
    """A weight at risk below this is rounding."""

    @property
    def _next_matrices(self) -> Float[Array, "step process source target"]:
        """The P_(s+1), which are 0 after the last step."""
        return jnp.pad(self.matrices[1:], ((0, 1), (0, 0), (0, 0), (0, 0)))

    def expected(self, rewards: Float[Array, "step process state reward"]) -> Float[Array, "step process state reward"]:
        """Compute the expected sum of the rewards from each step on, given the state after that step.

        It follows the backward recursion e_s = r_s + P_(s+1) e_(s+1).
        """
        return solve_recursion(self._next_matrices, rewards, reverse=True)

    def to_anchors(self, anchors: Int[Array, " anchor"]) -> AnchorTransitions:
        """Compute the transition matrices that lead to the anchors."""
        # The backward recursion starts afresh at each anchor, from the identity.
        is_anchor = jnp.zeros(len(self.matrices), bool).at[anchors].set(True)[:, None, None, None]
        identities = jnp.broadcast_to(jnp.eye(self.matrices.shape[-1], dtype=self.matrices.dtype), self.matrices.shape)
        within_stretches = jnp.where(is_anchor, 0, self._next_matrices)
        from_steps = solve_recursion(within_stretches, jnp.where(is_anchor, identities, 0), reverse=True)
        first_steps = first_steps_after(anchors)
        return AnchorTransitions(from_steps, matrix_product(self.matrices[first_steps], from_steps[first_steps]))

    def covariances(self) -> Float[Array, "step process state state"]:
        """Compute Greenwood's covariance C_s of the state probabilities after each step.

        Row x of P_s is a multinomial share among Y_s(x) individuals, so that with P_sx for that row,

            C_s = P_s' C_(s-1) P_s + sum over x of p_(s-1)(x)^2 / Y_s(x) (diag(P_sx) - P_sx' P_sx).

        This assumes the Markov property, and takes the weights as frequencies.
        """
        row_factors = jnp.roll(self.probabilities, 1, axis=0) * self.leverage
        # The initial distribution is a single multinomial share, for which the first row of P_0 stands.
        row_factors = row_factors.at[0, :, 0].set(ratio(1, self.initial_weight))
        scaled_rows = self.matrices * row_factors[..., None]
        diagonals = scaled_rows.sum(axis=-2)[..., None] * jnp.eye(row_factors.shape[-1])
        innovations = diagonals - matrix_product(scaled_rows.mT, self.matrices)
        return solve_recursion(self.matrices.mT, innovations, algebra=Algebra(multiply=matrix_product, act=_sandwich))


def _sandwich(
    matrix: Float[Array, "*batch state state"], covariance: Float[Array, "*batch state state"]
) -> Float[Array, "*batch state state"]:
    """Compute A C A', the covariance after the linear map A."""
    return matrix_product(matrix_product(matrix, covariance), matrix.mT)


class _StepEstimates(NamedTuple):
    """The P_s and the Y_s of all steps, and the least Y_s that is more than rounding."""

    matrices: Float[Array, "step process source target"]
    at_risk: Float[Array, "step process state"]
    min_at_risk: Float[Array, " process"]


def _estimate_steps(
    flows: Float[Array, "step process source target"], log_weights: Float[Array, "step process state"] | None
) -> _StepEstimates:
    """Compute P_s[x, y] = N_s[x, y] / Y_s(x), with the rest of each row on its diagonal."""
    rounding = max(ROUNDING, 4 * float(jnp.finfo(flows.dtype).eps))
    total_entries = flows[:, :, -1].sum(axis=(0, 2))
    min_at_risk = rounding * total_entries
    at_risk = risk_sets(flows, log_weights)
    at_risk = jnp.where(at_risk > min_at_risk[:, None], at_risk, 0)

    hazards = ratio(flows[..., :-1, :-1], at_risk[..., None])
    staying = 1 - hazards.sum(axis=-1, keepdims=True)
    staying = jnp.where(staying > MIN_STAYING, staying, 0)
    rows = jnp.where(jnp.eye(at_risk.shape[-1], dtype=bool), staying, hazards)

    initial_entries = flows[0, :, -1:, :-1]
    rows = jnp.where(_is_first_step(rows), initial_entries, rows)
    return _StepEstimates(ratio(rows, rows.sum(axis=-1, keepdims=True)), at_risk, min_at_risk)


def step_matrices(
    flows: Float[Array, "step process source target"], clock: Clock
) -> Float[Array, "step process source target"]:
    """Compute the matrices P_s of these flows alone, without the clock's fallback."""
    return _estimate_steps(flows, clock.log_weights).matrices


def estimate_chain(flows: Float[Array, "step process source target"], clock: Clock) -> Chain:
    """Estimate the chain and its probabilities p_s = p_(s-1) P_s, from flows that were counted with this clock."""
    matrices, at_risk, min_at_risk = _estimate_steps(flows, clock.log_weights)
    initial_weight = flows[0, :, -1].sum(axis=-1)
    if clock.fallback is not None:
        is_observed = (at_risk > 0).at[0].set(initial_weight[:, None] > 0)
        cohort_matrices = _estimate_steps(clock.fallback, log_weights=None).matrices
        matrices = jnp.where(is_observed[..., None], matrices, cohort_matrices)

    # The initial distribution enters the recursion at step 0, and nothing enters later.
    entering = jnp.where(_is_first_step(at_risk), matrices[0, :, 0], 0)
    probabilities = solve_recursion(matrices.mT, entering[..., None])[..., 0]
    leverage = ratio(jnp.roll(probabilities, 1, axis=0), at_risk)
    return Chain(matrices, probabilities, leverage, initial_weight, min_at_risk)


class Occupation(NamedTuple):
    """The state probabilities p after each step, and their integrals over the window."""

    by_process: Float[Leaf, "step process state"]
    probabilities: Float[Leaf, "step cohort_state"]
    occupied: Float[Leaf, " cohort_state"]
    """The integral of p, which is the expected time in each state."""
    variances: Float[Leaf, " cohort_state"]
    """The integral of p (1 - p)."""


def integrate_occupation(by_process: Float[Array, "step process state"], steps: Steps, coding: Coding) -> Occupation:
    """Arrange the processes' probabilities by the cohort's states, and integrate them over the window."""
    probabilities = coding.in_cohort_states(by_process)
    durations = jnp.diff(steps.edges)
    occupied = durations @ probabilities
    variances = jnp.maximum(durations @ (probabilities * (1 - probabilities)), 0)
    return Occupation(by_process, probabilities, occupied, variances)


def occupation(flows: Float[Array, "step process source target"], clock: Clock) -> Occupation:
    """Estimate the state probabilities and their integrals."""
    return integrate_occupation(estimate_chain(flows, clock).probabilities, clock.steps, clock.coding)


def transitions(
    flows: Float[Array, "step process source target"], clock: Clock, anchors: Int[Array, " anchor"]
) -> Float[Array, "anchor process state state"]:
    """Estimate the transition matrix to each anchor from the one before."""
    return estimate_chain(flows, clock).to_anchors(anchors).from_anchors


def covariances_over_time(
    flows: Float[Array, "step process source target"], clock: Clock, anchors: Int[Array, " anchor"]
) -> Float[Array, "anchor anchor cohort_state"]:
    """Compute Greenwood's covariance of each state's probability at any two anchors.

    For steps s <= t, the covariance of p_s and p_t is C_s P_(s+1) ... P_t, of which this takes the diagonal.
    """
    chain = estimate_chain(flows, clock)
    at_anchors = chain.covariances()[anchors]
    anchor_numbers = jnp.arange(len(anchors))

    def advance(with_earlier: Array, anchor: tuple[Array, Array]) -> tuple[Array, Array]:
        number, transition = anchor
        with_earlier = matrix_product(with_earlier, transition).at[number].set(at_anchors[number])
        return with_earlier, jnp.diagonal(with_earlier, axis1=-2, axis2=-1)

    between_anchors = chain.to_anchors(anchors).from_anchors
    _, lower_triangle = jax.lax.scan(advance, jnp.zeros_like(at_anchors), (anchor_numbers, between_anchors))
    lower_triangle = clock.coding.in_cohort_states(lower_triangle)
    is_lower = anchor_numbers[:, None] >= anchor_numbers
    return jnp.where(is_lower[..., None], lower_triangle, lower_triangle.swapaxes(0, 1))


def flows_of_jumps(
    jumps: Float[Array, "step from to"], weight: float, n_states: int
) -> Float[Array, "step source target"]:
    """Turn the jumps of a cohort of whole paths into the flows of a chain on the first `n_states` states.

    In `jumps`, all of the cohort's `weight` comes from the last state at step 0. A path may make several jumps in one
    step, which a chain cannot. So where more leave a state in a step than were in it, those who enter it are taken to
    leave it with the same probability, and the flows go straight to where they end up.
    """
    net_flows = jumps.sum(axis=1) - jumps.sum(axis=2)
    present = jnp.cumsum(net_flows, axis=0).at[:, -1].add(weight).clip(0)[:, :n_states]
    present_before = present[:-1]
    jumps = jumps[1:, :n_states, :n_states]

    # Within a step, paths move as an absorbing chain Q, which ends in y with probability (I - Q)^-1 (1 - Q 1)(y).
    # Shrinking Q a little keeps I - Q invertible where paths go round a cycle.
    passing_through = present_before + jumps.sum(axis=1)
    moving_on = ratio(jumps, passing_through[..., None]) * (1 - ROUNDING)
    identity = jnp.eye(n_states)
    stopping = (1 - moving_on.sum(axis=2)).clip(0)
    destinations = jnp.linalg.inv(identity - moving_on) * stopping[:, None]
    net_jumps = present_before[..., None] * destinations * (1 - identity)

    is_direct = (jumps.sum(axis=2) <= present_before + ROUNDING * weight).all(axis=1)
    later_flows = jnp.where(is_direct[:, None, None], jumps, net_jumps)
    flows = jnp.pad(later_flows, ((1, 0), (0, 1), (0, 1)))
    return flows.at[0, -1, :-1].set(present[0])
