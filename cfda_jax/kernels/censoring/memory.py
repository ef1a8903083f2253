"""The memory of paths: how the states at two times go together, beyond what a Markov chain implies.

Each landmark cohort of landmarks.py is followed on by its own Aalen-Johansen chain (Putter and Spitoni), and by the
whole cohort's. The axis `cohort` runs over the landmark cohorts: by their landmark, and then by their state at it.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cfda_jax.arrays import ratio
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.landmarks import pair_shape
from cfda_jax.kernels.censoring.product_integral import Chain, loss_weights
from cfda_jax.kernels.censoring.recursions import Algebra, max_block_steps, scan_in_blocks, solve_block


class _LandmarkCohorts(NamedTuple):
    """Where the members of each landmark cohort are at a landmark. Both distributions are 0 before its own."""

    present: Float[Array, "process state cohort"]
    """Their weight under observation."""
    estimated: Float[Array, "process state cohort"]
    """Their distribution by their own Aalen-Johansen chain."""
    markov: Float[Array, "process state cohort"]
    """Their distribution by the whole cohort's chain."""


class _Landmarks(NamedTuple):
    """What happens on the way to each of some consecutive landmarks from the one before."""

    is_new: Bool[Array, "later cohort"]
    """Marks the landmark cohorts that start there."""
    pairs: Float[Array, "later process source target earlier origin"]
    transitions: Float[Array, "later process state state"]
    """The whole cohort's transition matrices."""
    probabilities: Float[Array, "later process state"]
    """The whole cohort's state probabilities."""
    loss_weights: Float[Array, "later process state+1"]


def _net_flows(
    flows: Float[Array, "later process source target cohort"], units: Float[Array, "later process state+1 1"]
) -> Float[Array, "later process state cohort"]:
    """Compute the weight that each state gains. Inflows are converted to the units of its weight for losses."""
    inflows = (units[:, :, :, None] * flows[:, :, :, :-1]).sum(axis=2) / units[:, :, :-1]
    outflows = flows[:, :, :-1].sum(axis=3)
    return inflows - outflows


def _cohort_transitions(
    jumps: Float[Array, "later process source target cohort"],
    at_risk: Float[Array, "later process source cohort"],
    min_at_risk: Float[Array, "process 1 1"],
    transitions: Float[Array, "later process source target"],
) -> Float[Array, "later process source target cohort"]:
    """Estimate each landmark cohort's matrices, as its own jumps over its own weight at risk."""
    is_observed = at_risk > min_at_risk
    inverse_at_risk = 1 / jnp.where(is_observed, at_risk, 1)
    staying = 1 - jumps.sum(axis=3) * inverse_at_risk
    is_diagonal = jnp.eye(transitions.shape[-1], dtype=bool)[..., None]
    rows = jnp.where(is_diagonal, staying[:, :, :, None], jumps * inverse_at_risk[:, :, :, None])
    # Where none of them is observed in a state, the whole cohort's chain stands in.
    return jnp.where(is_observed[:, :, :, None], rows, transitions[..., None])


def _predict(
    matrices: Float[Array, "*batch source target cohort"], distributions: Float[Array, "*batch source cohort"]
) -> Float[Array, "*batch target cohort"]:
    """Multiply each landmark cohort's distribution by its own transition matrix."""
    return (distributions[..., None, :] * matrices).sum(axis=-3)


def _chain_together(
    later: Float[Array, "*batch via target cohort"], earlier: Float[Array, "*batch source via cohort"]
) -> Float[Array, "*batch source target cohort"]:
    """Give each landmark cohort's transition matrix over two stretches, of which the later one is named first."""
    return _predict(later[..., None, :, :, :], earlier)


# The cohorts are many and the states few, so the cohorts stay on the last axis, along which the devices vectorise.
_BY_COHORT = Algebra(multiply=_chain_together, act=_predict, transpose=partial(jnp.swapaxes, axis1=-3, axis2=-2))


def _markov_starts(
    probabilities: Float[Array, "later process state"], n_landmarks: int
) -> Float[Array, "later process state cohort"]:
    """Put each landmark cohort in its origin. Under the chains, the other processes are independent of that."""
    _, n_processes, n_states = probabilities.shape
    is_origin = np.tile(np.eye(n_processes * n_states, dtype=bool), n_landmarks).reshape(n_processes, n_states, -1)
    is_origin_process = is_origin.any(axis=1, keepdims=True)
    return jnp.where(is_origin_process, is_origin.astype(probabilities.dtype), probabilities[..., None])


def _advance(
    min_at_risk: Float[Array, "process 1 1"], before: _LandmarkCohorts, block: _Landmarks
) -> tuple[_LandmarkCohorts, Float[Array, "later process state cohort"]]:
    """Take all landmark cohorts through a block of landmarks, start those of these, and give their departures."""
    *flows_shape, n_landmarks, _ = block.pairs.shape
    flows = jnp.cumsum(block.pairs, axis=-2).reshape(*flows_shape, -1)
    net_flows = _net_flows(flows, block.loss_weights[..., None])
    present = before.present + jnp.cumsum(net_flows, axis=0)
    exits = flows[:, :, :-1, -1]
    at_risk = present - net_flows - exits
    matrices = _cohort_transitions(flows[:, :, :-1, :-1], at_risk, min_at_risk, block.transitions)

    is_new = block.is_new[:, None, None]
    markov_starts = _markov_starts(block.probabilities, n_landmarks)
    total_present = present.sum(axis=2, keepdims=True)
    estimated_starts = jnp.where(total_present > min_at_risk, ratio(present, total_present), markov_starts)

    # A landmark cohort's distributions enter their recursions at its landmark.
    markov = solve_block(block.transitions.mT, jnp.where(is_new, markov_starts, 0), before.markov)
    estimated = solve_block(matrices, jnp.where(is_new, estimated_starts, 0), before.estimated, algebra=_BY_COHORT)

    # A landmark's pair with itself is halved, since the transpose will add the other half.
    departures = (estimated - markov) * jnp.where(is_new, 0.5, 1.0)
    return _LandmarkCohorts(present[-1], estimated[-1], markov[-1]), departures


def _departures_from_markov(
    pairs: Float[Array, " pair"], chain: Chain, landmarks: Clock
) -> Float[Array, "later process state cohort"]:
    """Compute each landmark cohort's distribution at each later landmark, less the one that the chain gives it."""
    assert landmarks.chosen is not None and landmarks.log_weights is not None
    shape = pair_shape(landmarks)
    every_landmark = _Landmarks(
        is_new=jnp.eye(shape.later, dtype=bool).repeat(shape.origin, axis=1),
        pairs=pairs.reshape(shape),
        transitions=chain.to_anchors(landmarks.chosen).from_anchors,
        probabilities=chain.probabilities[landmarks.chosen],
        loss_weights=loss_weights(landmarks.log_weights),
    )
    nobody = jnp.zeros((*landmarks.coding.states.shape, shape.earlier * shape.origin), pairs.dtype)
    advance = partial(_advance, chain.min_at_risk[:, None, None])
    _, departures = scan_in_blocks(advance, _LandmarkCohorts(nobody, nobody, nobody), every_landmark, max_block_steps())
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
