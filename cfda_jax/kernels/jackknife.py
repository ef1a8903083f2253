"""The infinitesimal jackknife: the derivative of an Aalen-Johansen estimate in each individual's weight.

It is a sum over the individual's events of values that depend on the step and the state alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.data.packed import Paths, WithValues
from cfda_jax.kernels.events import Clock, Events, events_of
from cfda_jax.kernels.folds import Fold
from cfda_jax.kernels.product_integral import Chain, chain_of, product
from cfda_jax.pytrees import Leaf


class Influence(NamedTuple):
    """Of an expected sum of rewards. Each table has a last state of zeros, for unknown."""

    entering: Float[Array, "step process state reward"]
    """What being at risk in the state adds after this step."""
    leaving: Float[Array, "step process state 2 reward"]
    """What a jump from the state adds, and what an exit from observation does."""
    expected: Float[Array, "step process state reward"]
    leverage: Float[Array, "step process state"]

    def of_events(self, events: Events) -> Float[Array, "slot path reward"]:
        source = events.steps, events.processes, events.sources
        target = events.steps, events.processes, events.targets
        is_exit = events.targets == self.leverage.shape[-1] - 1
        jump = (
            self.leaving[*source, is_exit.astype(jnp.int32)] + self.leverage[source][..., None] * self.expected[target]
        )
        return events.entering[..., None] * self.entering[target] + events.leaving[..., None] * jump


def influence_of(
    chain: Chain, expected: Float[Array, "step process state reward"], anchors: Int[Array, " anchor"]
) -> tuple[Influence, Float[Array, "anchor process state reward"]]:
    """The part that arises between two anchors, and what being at risk through all of each such stretch adds."""
    leverage = chain.leverage[..., None]
    surprise = expected - product(chain.matrices, expected)
    staying = leverage * surprise
    running = jnp.cumsum(staying, axis=0)
    later = running[anchors[jnp.searchsorted(anchors, jnp.arange(len(running)))]] - running
    entering = later.at[0].add(ratio(surprise[0], chain.initial[:, None, None]))
    leaving = -jnp.stack([later + leverage * expected, later + staying], axis=-2)
    tables = Influence(entering, leaving, expected, chain.leverage)
    with_unknown = jax.tree.map(lambda table: jnp.concatenate([table, 0 * table[:, :, :1]], axis=2), tables)
    return with_unknown, (later + staying)[jnp.append(0, anchors[:-1] + 1)]


def whole_influence(chain: Chain, rewards: Float[Array, "step process state reward"]) -> Influence:
    return influence_of(chain, chain.expected(rewards), jnp.array([len(rewards) - 1]))[0]


class Jackknife(NamedTuple):
    """Of the laws at some anchors, and of the expected times."""

    clock: Clock
    influence: Influence
    """Of the law at the next anchor, and then of the times."""
    stretches: Int[Array, " step"]
    between: Float[Array, "anchor process state state"]
    staying: Float[Array, "anchor process state state"]
    greenwood: Float[Array, "step process state"]
    groups: Float[Array, " group"]
    """Only their number counts."""


def jackknife_of(flows: Array, clock: Clock, anchors: Int[Array, " anchor"], n_groups: int) -> Jackknife:
    chain = chain_of(flows, clock)
    onward, between = chain.to_anchors(anchors)
    of_laws, staying = influence_of(chain, onward, anchors)
    spent = jnp.diff(clock.steps.edges)[:, None, None, None] * jnp.eye(clock.coding.n_own)
    of_times = whole_influence(chain, jnp.broadcast_to(spent, onward.shape))
    both = (jnp.concatenate(pair, axis=-1) for pair in zip(of_laws[:3], of_times[:3], strict=True))
    influence = Influence._make([*both, of_laws.leverage])
    variances = jnp.diagonal(chain.covariances(), axis1=-2, axis2=-1)
    greenwood = jnp.where(chain.laws * (1 - chain.laws) > 1e-14, jnp.maximum(variances, 0), 0)
    stretches = jnp.searchsorted(anchors, jnp.arange(len(onward)))
    return Jackknife(clock, influence, stretches, between, staying, greenwood, jnp.zeros(n_groups))


class GroupSums(NamedTuple):
    by_stretch: Float[Leaf, "anchor group process 2*state"]
    """The events' influence, and then the weight that comes under observation less the weight that leaves it."""
    times: Float[Leaf, "group process state"]
    weights: Float[Leaf, " group"]


class Membership(NamedTuple):
    """What errors need to know of each path."""

    groups: Int[Leaf, " path"]
    weights: Float[Leaf, " path"]


def _no_group_sums(knife: Jackknife) -> GroupSums:
    n_anchors, n_processes, size, _ = knife.between.shape
    times = jnp.zeros((len(knife.groups), n_processes, size))
    return GroupSums(
        jnp.zeros((n_anchors, len(knife.groups), n_processes, 2 * size)), times, jnp.zeros_like(knife.groups)
    )


def _add_group_sums(sums: GroupSums, tile: WithValues, knife: Jackknife) -> GroupSums:
    groups, weights = tile.values
    events = events_of(tile.paths, knife.clock)
    size = knife.clock.coding.n_own
    of_laws, of_times = jnp.split(knife.influence.of_events(events) * weights[:, None], 2, axis=-1)
    entries = jax.nn.one_hot(events.targets, size) * (events.entering * weights)[..., None]
    entries -= jax.nn.one_hot(events.sources, size) * (events.leaving * weights)[..., None]
    totals = sums.weights.at[groups].add(weights)
    groups = jnp.where(events.is_real, groups, len(knife.groups))
    places = knife.stretches[events.steps], groups, events.processes
    return GroupSums(
        sums.by_stretch.at[places].add(jnp.concatenate([of_laws, entries], axis=-1), mode="drop"),
        sums.times.at[groups, events.processes].add(of_times, mode="drop"),
        totals,
    )


GROUP_SUMS = Fold(_no_group_sums, _add_group_sums)


class Contrast(NamedTuple):
    """A stratum beside the cohort. The estimates are the stratum's less the cohort's."""

    weight: float
    cohort_weight: float
    laws: Float[Leaf, "step state"]
    at_anchors: Float[Leaf, "anchor state"]
    times: Float[Leaf, " state"]


class GroupInfluence(NamedTuple):
    """On the cohort's estimates, by its states. Those of its strata add up."""

    at_anchors: Float[Leaf, "anchor group state"]
    times: Float[Leaf, "group state"]
    greenwood: Float[Leaf, "step state"]


def group_influence(sums: GroupSums, knife: Jackknife, contrast: Contrast) -> GroupInfluence:
    """An individual moves the estimate of its stratum, and that stratum's share."""

    def step(so_far: tuple[Array, Array], now: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], Array]:
        influence, at_risk = so_far
        between, staying, stretch = now
        own, entries = jnp.split(stretch[..., None, :], 2, axis=-1)
        influence = product(influence, between) + product(at_risk, staying) + own
        return (influence, at_risk + entries), influence[..., 0, :]

    nothing = jnp.zeros_like(sums.times)[..., None, :]
    own = jax.lax.scan(step, (nothing, nothing), (knife.between, knife.staying, sums.by_stretch))[1]
    at_anchors, times, greenwood = map(knife.clock.coding.in_cohort_states, (own, sums.times, knife.greenwood))
    share = contrast.weight / contrast.cohort_weight
    parts = sums.weights[:, None] / contrast.cohort_weight
    return GroupInfluence(
        share * at_anchors + parts * contrast.at_anchors[:, None],
        share * times + parts * contrast.times,
        share**2 * greenwood + share * contrast.laws**2 / contrast.cohort_weight,
    )


class Variances(NamedTuple):
    at_anchors: Float[Leaf, "anchor state"]
    of_times: Float[Leaf, " state"]
    greenwood: Float[Leaf, "step state"]


def variances_of(influence: GroupInfluence) -> Variances:
    return Variances(
        jnp.square(influence.at_anchors).sum(axis=1), jnp.square(influence.times).sum(axis=0), influence.greenwood
    )


def feature_rewards(gains: Float[Array, "step basis"], chain: Chain) -> Float[Array, "step process state feature"]:
    """What a step in each state adds to its process's part of V."""
    n_steps, n_processes, size = chain.laws.shape
    rewards = (jnp.eye(size, dtype=gains.dtype)[:, :, None] * gains[:, None, None]).reshape(n_steps, 1, size, -1)
    return jnp.broadcast_to(rewards, (n_steps, n_processes, *rewards.shape[2:]))


class PseudoValues(NamedTuple):
    """The estimated mean of V, plus the total weight times that mean's derivative in the individual's weight."""

    clock: Clock
    influence: Influence
    mean: Float[Array, "state basis"]
    weight: float

    @classmethod
    def of(cls, flows: Array, clock: Clock, gains: Float[Array, "step basis"], weight: float) -> "PseudoValues":
        chain = chain_of(flows, clock)
        mean = clock.coding.in_cohort_states(chain.laws).T @ gains
        return cls(clock, whole_influence(chain, feature_rewards(gains, chain)), mean, weight)

    def __call__(self, paths: Paths) -> Float[Array, "path state basis"]:
        coding = self.clock.coding
        events = events_of(paths, self.clock)
        by_process = jax.nn.one_hot(events.processes, len(coding.states))
        own = (by_process[..., None] * self.influence.of_events(events)[:, :, None]).sum(axis=0)
        own = own.reshape(len(own), coding.states.size, -1)
        return self.mean + self.weight * own[:, coding.places]
