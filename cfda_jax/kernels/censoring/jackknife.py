"""The infinitesimal jackknife: the derivative of an Aalen-Johansen estimate in each individual's weight.

The estimate is an expected sum of rewards, the sum over s of p_s r_s. Let e_s(x) be the expected sum from step s on,
given the state x after that step. Someone who is at risk in x in step s, and is in y after it, adds

    p_(s-1)(x) / Y_s(x) (e_s(y) - (P_s e_s)(x))

to the derivative, with y = x for staying. The symbols are those of docs/methods.md. The terms of a stay are a
difference of cumulative sums, so an individual's derivative is a sum over their events of values in a few tables.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.data.packed import Paths
from cfda_jax.kernels.censoring.events import Clock, Events, find_events
from cfda_jax.kernels.censoring.product_integral import Chain, estimate_chain, first_steps_after
from cfda_jax.kernels.censoring.small_matrices import matrix_product
from cfda_jax.pytrees import Leaf


class Grouping(NamedTuple):
    """The group in which each path's influence is summed, and the weight with which it counts in errors."""

    groups: Int[Leaf, " path"]
    weights: Float[Leaf, " path"]


class Influence(NamedTuple):
    """The tables that give each event's influence on an expected sum of rewards. Their last state, unknown, is 0."""

    entering: Float[Array, "step process state reward"]
    """What entering the state adds: the terms for staying in it through all later steps."""
    leaving: Float[Array, "step process state 2 reward"]
    """What leaving the state adds, by a jump and by an exit from observation: it takes such terms back."""
    expected: Float[Array, "step process state reward"]
    """The expected sums e_s."""
    leverage: Float[Array, "step process state"]
    """The factors p_(s-1)(x) / Y_s(x)."""

    def of_events(self, events: Events) -> Float[Array, "slot path reward"]:
        """Look up the influence of each event, for a path of weight 1."""
        at_source = events.steps, events.processes, events.sources
        at_target = events.steps, events.processes, events.targets
        unknown = self.leverage.shape[-1] - 1
        is_exit = (events.targets == unknown).astype(jnp.int32)
        of_leaving = self.leaving[*at_source, is_exit] + self.leverage[at_source][..., None] * self.expected[at_target]
        return events.entering[..., None] * self.entering[at_target] + events.leaving[..., None] * of_leaving


class StretchInfluence(NamedTuple):
    """The influence that arises within each stretch of steps, from one anchor to the next."""

    of_events: Influence
    of_staying: Float[Array, "anchor process state reward"]
    """What staying in a state through a whole stretch adds."""


def _with_unknown_state(table: Float[Array, "step process state ..."]) -> Float[Array, "step process state+1 ..."]:
    return jnp.concatenate([table, 0 * table[:, :, :1]], axis=2)


def influence_by_stretch(
    chain: Chain, expected: Float[Array, "step process state reward"], anchors: Int[Array, " anchor"]
) -> StretchInfluence:
    """Tabulate the influence on sums of rewards that stop at the next anchor, given their expectations e_s."""
    leverage = chain.leverage[..., None]
    innovations = expected - matrix_product(chain.matrices, expected)
    staying = leverage * innovations

    staying_so_far = jnp.cumsum(staying, axis=0)
    next_anchors = anchors[jnp.searchsorted(anchors, jnp.arange(len(staying)))]
    staying_later = staying_so_far[next_anchors] - staying_so_far
    staying_from_now = staying_later + staying

    # Those who are observed from the start also move the initial distribution.
    entering = staying_later.at[0].add(ratio(innovations[0], chain.initial_weight[:, None, None]))
    # A jump replaces e_s(x) by e_s(y) in this step's term, and an exit drops the term.
    leaving = -jnp.stack([staying_later + leverage * expected, staying_from_now], axis=-2)
    of_events = jax.tree.map(_with_unknown_state, Influence(entering, leaving, expected, chain.leverage))
    return StretchInfluence(of_events, staying_from_now[first_steps_after(anchors)])


def whole_influence(chain: Chain, rewards: Float[Array, "step process state reward"]) -> Influence:
    """Tabulate the influence on the expected sum of rewards over the whole window."""
    last_step = jnp.array([len(rewards) - 1])
    return influence_by_stretch(chain, chain.expected(rewards), last_step).of_events


def feature_rewards(gains: Float[Array, "step basis"], chain: Chain) -> Float[Array, "step process state feature"]:
    """Give the rewards whose sum is a process's part of V.

    `gains` holds the integral of each basis function over each step. A step in state x adds it to the features of x.
    """
    n_steps, n_processes, n_states = chain.probabilities.shape
    by_state_and_basis = jnp.eye(n_states, dtype=gains.dtype)[:, :, None] * gains[:, None, None]
    rewards = by_state_and_basis.reshape(n_steps, 1, n_states, -1)
    return jnp.broadcast_to(rewards, (n_steps, n_processes, *rewards.shape[2:]))


class PseudoValues(NamedTuple):
    """The tables that give a path's pseudo-value of V.

    This is the estimated mean of V, plus the total weight times that mean's derivative in the path's weight.
    """

    clock: Clock
    influence: Influence
    mean: Float[Array, "state basis"]
    weight: float

    @classmethod
    def of(
        cls,
        probabilities: Float[Array, "step state"],
        flows: Float[Array, "step process source target"],
        clock: Clock,
        gains: Float[Array, "step basis"],
        weight: float,
    ) -> "PseudoValues":
        """Centre on the estimated `probabilities`, and take the derivatives from flows in which no gap is bridged.

        A bridge borrows from everyone else, which would pull each individual's value towards the mean.
        """
        chain = estimate_chain(flows, clock)
        influence = whole_influence(chain, feature_rewards(gains, chain))
        return cls(clock, influence, probabilities.T @ gains, weight)

    def __call__(self, paths: Paths) -> Float[Array, "path state basis"]:
        """Compute the pseudo-values of a tile of paths."""
        coding = self.clock.coding
        events = find_events(paths, self.clock)
        n_paths = len(paths.weights)
        n_processes = len(coding.states)
        # There is a segment for each path and process. segment_sum drops -1, so empty slots cost little.
        segments = jnp.where(events.is_real, jnp.arange(n_paths) * n_processes + events.processes, -1)
        by_event = self.influence.of_events(events).reshape(segments.size, -1)
        by_process = jax.ops.segment_sum(by_event, segments.ravel(), n_paths * n_processes)
        by_local_state = by_process.reshape(n_paths, coding.states.size, -1)
        return self.mean + self.weight * by_local_state[:, coding.places]
