"""The filter and the smoother of a hidden chain, for a tile of paths.

The filter is that of `visits`, with the density of what was seen in place of E[:, y]. Here it runs on logarithms,
because emissions can make a state less likely than the smallest number, and later ones can show that it was the true
one all along. The smoother then needs no logarithms. It runs the chain backwards from the last visit, by

    Bᵢ[x, y] = αᵢ₋₁(x) Aᵢ[x, y] / (αᵢ₋₁ Aᵢ)(y)      the chance of x at visit i - 1, given y at visit i and the past
    γᵢ₋₁     = Bᵢ γᵢ                                 the smoothed probabilities
"""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from cfda_jax.kernels.markov.scaled_transitions import ScaledTransitions, log_sum_exp, scaled_transitions
from cfda_jax.kernels.markov.shared_exponential import Tables

BLOCK_START = "block_start"
"""The name of the filtered probabilities from which a block of visits starts, for the policy of a checkpoint."""

ByState: TypeAlias = Float[Array, "state path"]


class Visits(NamedTuple):
    """The visits of a tile's paths, in blocks whose transition matrices are computed together."""

    lengths: Float[Array, "*block visit path"]
    """The time since the visit before."""
    log_emissions: Float[Array, "*block visit state path"]


class Smoothed(NamedTuple):
    """What the recursions give for each visit."""

    log_normalisers: Float[Array, "visit path"]
    """The terms log Zᵢ, which add up to the log-likelihood."""
    probs: Float[Array, "visit state path"]


class _Filtered(NamedTuple):
    """What the filter leaves at a visit."""

    log_normaliser: Float[Array, "*visit path"]
    backward_transitions: Float[Array, "*visit from to path"]


def _predict(log_probs: ByState, transitions: ScaledTransitions) -> tuple[ByState, Float[Array, "from to path"]]:
    """Carry a distribution from one visit to the next, and give Bᵢ too."""
    # Each state is scaled by the largest term that leads to it, so it may be any amount less likely than another.
    log_terms = log_probs[:, None] + transitions.log_scales
    largest = jax.lax.stop_gradient(log_terms).max(axis=0)
    is_impossible = jnp.isneginf(largest)
    joint = jnp.exp(log_terms - jnp.where(is_impossible, 0, largest)) * transitions.factors
    totals = jnp.where(is_impossible, 1, joint.sum(axis=0))
    return largest + jnp.log(totals), joint / totals


def _condition_on(log_probs: ByState, log_emissions: ByState) -> tuple[ByState, Float[Array, " path"]]:
    """Multiply a distribution by the emissions and scale it to add up to 1. Give the logarithm of the divisor too."""
    # Very low emissions are shifted before they are added, or the sum would round the distribution away.
    largest = jax.lax.stop_gradient(log_probs + log_emissions).max(axis=0)
    shift = jnp.where(jnp.isneginf(largest), 0, largest)
    log_joint = log_probs + (log_emissions - shift)
    log_total = log_sum_exp(log_joint, axis=0)
    return log_joint - jnp.where(jnp.isneginf(log_total), 0, log_total), log_total + shift


def _filter_step(log_filtered_probs: ByState, step: tuple[ScaledTransitions, ByState]) -> tuple[ByState, _Filtered]:
    """Compute αᵢ = αᵢ₋₁ Aᵢ Dᵢ / Zᵢ. The scan carries log αᵢ on, and stacks log Zᵢ and Bᵢ."""
    transitions, log_emissions = step
    log_predicted_probs, backward_transitions = _predict(log_filtered_probs, transitions)
    log_filtered_probs, log_normaliser = _condition_on(log_predicted_probs, log_emissions)
    return log_filtered_probs, _Filtered(log_normaliser, backward_transitions)


def _filter_block(
    rates: Float[Array, "from to #path"], tables: Tables | None, log_filtered_probs: ByState, block: Visits
) -> tuple[ByState, _Filtered]:
    """Run the filter through a block of visits."""
    transitions = scaled_transitions(rates, tables, block.lengths)
    return jax.lax.scan(_filter_step, log_filtered_probs, (transitions, block.log_emissions))


def _smoother_step(probs: ByState, backward_transitions: Float[Array, "from to path"]) -> tuple[ByState, ByState]:
    """Compute γᵢ₋₁ = Bᵢ γᵢ. The scan carries γᵢ₋₁ back, and stacks γᵢ."""
    earlier_probs = (backward_transitions * probs).sum(axis=1)
    # The total is 1 but for rounding, which would add up along a path. It is 0 for a path that cannot happen.
    totals = jax.lax.stop_gradient(earlier_probs.sum(axis=0))
    return earlier_probs / jnp.where(totals == 0, 1, totals), probs


def smooth(
    rates: Float[Array, "from to #path"], tables: Tables | None, log_initial_probs: ByState, blocks: Visits
) -> Smoothed:
    """Run both recursions. A gradient computes each block anew, so that it keeps no matrices."""
    filter_block = jax.checkpoint(partial(_filter_block, rates, tables), prevent_cse=False)

    def take_block(log_filtered_probs: ByState, block: Visits) -> tuple[ByState, _Filtered]:
        return filter_block(checkpoint_name(log_filtered_probs, BLOCK_START), block)

    log_last_probs, by_block = jax.lax.scan(take_block, log_initial_probs, blocks)
    filtered = jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:]), by_block)
    _, probs = jax.lax.scan(_smoother_step, jnp.exp(log_last_probs), filtered.backward_transitions, reverse=True)
    return Smoothed(filtered.log_normaliser, probs)
