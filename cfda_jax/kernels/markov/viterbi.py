"""Viterbi's most likely sequence of true states, for the steps and in the symbols of `visits`.

The sequence has a state for each visit. Where the rates change between two visits, the state at that change is summed
over and not chosen. With M the product of Aᵢ Dᵢ over the steps from one visit to the next, the recursion is

    v(y) at the next visit = max over x of v(x) M[x, y]
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from cfda_jax.arrays import ratio
from cfda_jax.kernels.censoring.events import following
from cfda_jax.kernels.markov.exponential import exponential
from cfda_jax.kernels.markov.matrix_functions import Matrices, batch_identity, batch_product
from cfda_jax.kernels.markov.visits import ByState, EmissionMatrix, Steps, condition_on, restart_probs


class _BestSequences(NamedTuple):
    """What the forward pass carries from step to step."""

    probs: ByState
    """v, the probability of the best sequence that ends in each state at the last visit. The largest is scaled to 1."""
    since_visit: Matrices
    """The part of M that has been multiplied since that visit."""


class _BackPointers(NamedTuple):
    """What the forward pass leaves at a step, so that the best sequence can be traced back."""

    best_end: Int[Array, "*step batch"]
    """The last state of the best sequence, if the path ends with this step."""
    best_predecessors: Int[Array, "*step state batch"]
    """For each state at the step's end, the state before it in the best sequence that ends there."""


def _forward_step(
    best: _BestSequences, step: Steps, emission_matrix: EmissionMatrix, identity: Matrices
) -> tuple[_BestSequences, _BackPointers]:
    """Extend the best sequences by a step. One that ends without a visit leaves them as they are."""
    start_probs = jnp.where(step.continues, best.probs, restart_probs(step))
    transition_matrix = exponential(step.rates * step.lengths).value
    since_visit = batch_product(best.since_visit, condition_on(transition_matrix, step, emission_matrix))

    is_visit = step.after >= 0
    candidates = start_probs[:, None] * jnp.where(is_visit, since_visit, identity)
    probs = ratio(candidates.max(axis=0), candidates.max(axis=(0, 1)))

    extended = _BestSequences(probs, since_visit=jnp.where(is_visit, identity, since_visit))
    return extended, _BackPointers(best_end=probs.argmax(axis=0), best_predecessors=candidates.argmax(axis=0))


def _trace_back(
    state: Int[Array, " batch"], step: tuple[Bool[Array, " batch"], _BackPointers]
) -> tuple[Int[Array, " batch"], Int[Array, " batch"]]:
    """Follow one pointer. The scan carries back the state at the step's start, and stacks the state at its end."""
    is_continued, pointers = step
    end_state = jnp.where(is_continued, state, pointers.best_end)
    start_state = jnp.take_along_axis(pointers.best_predecessors, end_state[None], axis=0)[0]
    return start_state, end_state


def most_likely_states(steps: Steps, emission_matrix: EmissionMatrix) -> Int[Array, "step batch"]:
    """Find the most likely sequence of true states, and give its state at each step that ends with a visit."""
    identity = jnp.broadcast_to(batch_identity(len(emission_matrix), steps.rates.dtype), steps.rates.shape[1:])
    forward_step = partial(_forward_step, emission_matrix=emission_matrix, identity=identity)
    # The first step restarts, and the last is not continued. So each scan ignores the states that it starts from.
    _, pointers = jax.lax.scan(forward_step, _BestSequences(probs=identity[0], since_visit=identity), steps)
    is_continued = following(steps.continues, False)
    _, states = jax.lax.scan(_trace_back, pointers.best_end[0], (is_continued, pointers), reverse=True)
    return states
