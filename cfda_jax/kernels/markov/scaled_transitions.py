"""Transition matrices whose entries may lie far below the smallest number, for the recursions of `hidden`.

Each entry is a moderate number times the exponential of a scale. The scale is -inf exactly where a move is impossible.
"""

import math
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.kernels.markov.exponential import exponential
from cfda_jax.kernels.markov.matrix_functions import batch_identity
from cfda_jax.kernels.markov.shared_exponential import Tables, count_halvings, halved, shared_exponential

# A step in which a chance of staying could underflow is halved, up to so many times.
MAX_HALVINGS = 24

T = TypeVar("T")
LogTransitions: TypeAlias = Float[Array, "visit from to path"]


class ScaledTransitions(NamedTuple):
    """The transition probabilities `factors * exp(log_scales)`. The factors carry the derivatives."""

    factors: Float[Array, "*visit from to path"]
    log_scales: Float[Array, "*visit from to path"]


def log_sum_exp(terms: Array, axis: int) -> Array:
    """Compute log Σ exp. Where all terms are -inf, so is the result, and its derivative is 0 and not NaN."""
    largest = jax.lax.stop_gradient(terms.max(axis))
    is_impossible = jnp.isneginf(largest)
    shift = jnp.where(is_impossible, 0, largest)
    total = jnp.exp(terms - jnp.expand_dims(shift, axis)).sum(axis)
    return largest + jnp.log(jnp.where(is_impossible, 1, total))


def _reachable(rates: Float[Array, "from to path"]) -> Bool[Array, "from to path"]:
    """Tell which states can be reached from which, in any number of jumps."""
    reaches = (rates > 0) | batch_identity(len(rates), bool)
    # Each squaring doubles the number of jumps, and no route needs more than one for each other state.
    for _ in range((len(rates) - 1).bit_length()):
        reaches = (reaches[:, :, None] & reaches).any(axis=1)
    return reaches


@jax.custom_batching.custom_vmap
def _most(counts: Int[Array, "..."]) -> Int[Array, ""]:
    """Give the largest count, also over the axes of `vmap`, which would otherwise take both branches of a `cond`."""
    return counts.max()


@_most.def_vmap
def _most_over_all(_size: int, _is_mapped: list[bool], counts: Int[Array, "..."]) -> tuple[Int[Array, ""], bool]:
    return _most(counts), False


def _unchanged(transitions: T, _: Array) -> T:
    return transitions


def _undo_halvings(transitions: ScaledTransitions, n_halvings: Int[Array, "visit path"]) -> ScaledTransitions:
    """Square each matrix, on the log scale, as many times as its step was halved."""
    most_halvings = _most(n_halvings)

    def square(log_matrices: LogTransitions, n_done: Array) -> LogTransitions:
        log_squares = log_sum_exp(log_matrices[:, :, :, None] + log_matrices[:, None], axis=2)
        # Rows are rescaled to sum to 1, which keeps rounding from doubling with each squaring, in derivatives too.
        log_squares -= log_sum_exp(log_squares, axis=2)[:, :, None]
        return jnp.where(n_done < n_halvings[:, None, None], log_squares, log_matrices)

    @jax.checkpoint
    def square_if_needed(log_matrices: LogTransitions, n_done: Array) -> tuple[LogTransitions, None]:
        return jax.lax.cond(n_done < most_halvings, square, _unchanged, log_matrices, n_done), None

    # The loop has a fixed length, so that it can be differentiated in reverse.
    log_probs = jnp.log(transitions.factors) + transitions.log_scales
    log_probs, _ = jax.lax.scan(square_if_needed, log_probs, jnp.arange(MAX_HALVINGS))
    log_scales = jax.lax.stop_gradient(log_probs)
    log_factors = jnp.where(jnp.isneginf(log_scales), 0, log_probs - log_scales)
    return ScaledTransitions(jnp.exp(log_factors), log_scales)


def _scaled(
    probs: Float[Array, "visit from to path"], is_possible: Bool[Array, "visit from to path"]
) -> ScaledTransitions:
    """Scale probabilities so that their squares do not underflow. One that did itself counts as the smallest number."""
    tiny = float(jnp.finfo(probs.dtype).tiny)
    root = math.sqrt(tiny)
    is_small = probs < root
    factors = jnp.where(probs < tiny, tiny, probs) * jnp.where(is_small, 1 / root, 1).astype(probs.dtype)
    log_scales = jnp.where(is_possible, jnp.where(is_small, math.log(root), 0), -jnp.inf)
    return ScaledTransitions(factors, log_scales.astype(probs.dtype))


def _exponentials(
    rates: Float[Array, "from to #path"], tables: Tables | None, lengths: Float[Array, "visit path"]
) -> Float[Array, "visit from to path"]:
    """Compute exp(QΔt) for each step, from the tables of a shared generator if there are any."""
    if tables is None:
        return jax.lax.map(lambda step_lengths: exponential(rates * step_lengths).value, lengths)
    matrices = shared_exponential(tables, lengths.ravel())
    return jnp.moveaxis(matrices.reshape(*rates.shape[:2], *lengths.shape), 2, 0)


def scaled_transitions(
    rates: Float[Array, "from to #path"], tables: Tables | None, lengths: Float[Array, "visit path"]
) -> ScaledTransitions:
    """Compute exp(QΔt) for each step, also where the probability itself would underflow."""
    # A step of no length changes nothing, and has no derivative in its length.
    is_moving = lengths > 0
    lengths = jnp.where(is_moving, lengths, 0)
    is_possible = jnp.where(is_moving[:, None, None], _reachable(rates), batch_identity(len(rates), bool))

    # The chance of staying is exp(-λΔt). A step is halved until that is above the root of the smallest number.
    most_exits = -math.log(jnp.finfo(rates.dtype).tiny) / 2
    exits = rates.sum(axis=1).max(axis=0) * lengths
    n_halvings = jnp.minimum(count_halvings(exits / most_exits), MAX_HALVINGS)
    transitions = _scaled(_exponentials(rates, tables, halved(lengths, n_halvings)), is_possible)
    return jax.lax.cond(_most(n_halvings) > 0, jax.checkpoint(_undo_halvings), _unchanged, transitions, n_halvings)
