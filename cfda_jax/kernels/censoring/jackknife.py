"""The infinitesimal jackknife: the derivative of an Aalen-Johansen estimate in each individual's weight.

It is a sum over the individual's events of values that depend on the step and the state alone.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.data.packed import Paths, WithValues
from cfda_jax.kernels.censoring.events import Clock, Events, find_events
from cfda_jax.kernels.censoring.product_integral import Chain, estimate_chain, product
from cfda_jax.kernels.common import TILE_SCALE
from cfda_jax.kernels.folds import Fold
from cfda_jax.pytrees import Leaf, as_pytree, static

# The influences of so many groups stay in a core's cache.
GROUPS_AT_ONCE = 256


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


def greenwood_variances(chain: Chain) -> Float[Array, "step process state"]:
    variances = jnp.diagonal(chain.covariances(), axis1=-2, axis2=-1)
    return jnp.where(chain.probabilities * (1 - chain.probabilities) > 1e-14, jnp.maximum(variances, 0), 0)


def jackknife_of(flows: Array, clock: Clock, anchors: Int[Array, " anchor"]) -> Jackknife:
    chain = estimate_chain(flows, clock)
    onward, between = chain.to_anchors(anchors)
    of_laws, staying = influence_of(chain, onward, anchors)
    spent = jnp.diff(clock.steps.edges)[:, None, None, None] * jnp.eye(clock.coding.n_local)
    of_times = whole_influence(chain, jnp.broadcast_to(spent, onward.shape))
    both = (jnp.concatenate(pair, axis=-1) for pair in zip(of_laws[:3], of_times[:3], strict=True))
    influence = Influence._make([*both, of_laws.leverage])
    stretches = jnp.searchsorted(anchors, jnp.arange(len(onward)))
    return Jackknife(clock, influence, stretches, between, staying, greenwood_variances(chain))


@as_pytree
@dataclass(frozen=True, eq=False)
class GroupLayout:
    """Anchor a and group g have the cell a * `n_groups` + g of a flat table. So many cohorts share its shape."""

    n_anchors: int
    n_groups: int
    room: int = static()
    """For so many cells."""
    most_groups: int = static()


class GroupSums(NamedTuple):
    by_stretch: Float[Leaf, "cell process 2*state"]
    """The events' influence, and then the weight that comes under observation less the weight that leaves it."""
    times: Float[Leaf, "group process state"]
    weights: Float[Leaf, " group"]


class Grouping(NamedTuple):
    """What errors need to know of each path."""

    groups: Int[Leaf, " path"]
    weights: Float[Leaf, " path"]


def _block_size(cells: GroupLayout) -> int:
    return min(GROUPS_AT_ONCE * TILE_SCALE.value, cells.most_groups)


def _no_group_sums(inputs: tuple[Jackknife, GroupLayout]) -> GroupSums:
    knife, cells = inputs
    n_processes, size = knife.clock.coding.states.shape
    # The last block of groups may reach beyond the last cell.
    by_stretch = jnp.zeros((cells.room + _block_size(cells), n_processes, 2 * size))
    return GroupSums(by_stretch, jnp.zeros((cells.most_groups, n_processes, size)), jnp.zeros(cells.most_groups))


def _add_group_sums(sums: GroupSums, tile: WithValues, inputs: tuple[Jackknife, GroupLayout]) -> GroupSums:
    knife, cells = inputs
    groups, weights = tile.values
    events = find_events(tile.paths, knife.clock)
    size = knife.clock.coding.n_local
    of_laws, of_times = jnp.split(knife.influence.of_events(events) * weights[:, None], 2, axis=-1)
    entries = jax.nn.one_hot(events.targets, size) * (events.entering * weights)[..., None]
    entries -= jax.nn.one_hot(events.sources, size) * (events.leaving * weights)[..., None]
    places = jnp.where(events.is_real, knife.stretches[events.steps] * cells.n_groups + groups, len(sums.by_stretch))
    return GroupSums(
        sums.by_stretch.at[places, events.processes].add(jnp.concatenate([of_laws, entries], axis=-1), mode="drop"),
        sums.times.at[jnp.where(events.is_real, groups, len(sums.times)), events.processes].add(of_times, mode="drop"),
        sums.weights.at[groups].add(weights),
    )


GROUP_SUMS = Fold(_no_group_sums, _add_group_sums)


class StratumOffset(NamedTuple):
    """A stratum beside the cohort. The estimates are the stratum's less the cohort's."""

    weight: float
    cohort_weight: float
    laws: Float[Leaf, "step state"]
    at_anchors: Float[Leaf, "anchor state"]
    times: Float[Leaf, " state"]

    def part_of_variances(self, within: Float[Array, "step state"]) -> Float[Array, "step state"]:
        """Give what the stratum adds to the cohort's variances, by its own and by its share."""
        share = self.weight / self.cohort_weight
        return share**2 * within + share * self.laws**2 / self.cohort_weight


def stratum_greenwood(flows: Array, clock: Clock, offset: StratumOffset) -> Float[Array, "step state"]:
    return offset.part_of_variances(clock.coding.in_cohort_states(greenwood_variances(estimate_chain(flows, clock))))


class GroupInfluence(NamedTuple):
    """On the cohort's estimates, by its states. Those of its strata add up."""

    at_anchors: Float[Leaf, "cell state"]
    times: Float[Leaf, "group state"]
    greenwood: Float[Leaf, "step state"]


class Variances(NamedTuple):
    at_anchors: Float[Leaf, "anchor state"]
    of_times: Float[Leaf, " state"]
    greenwood: Float[Leaf, "step state"]


def add_stratum(
    earlier: GroupInfluence | None, sums: GroupSums, knife: Jackknife, cells: GroupLayout, offset: StratumOffset
) -> tuple[GroupInfluence, Variances]:
    """The influence of the strata so far, and its squares. An individual moves its stratum's estimate and share."""
    in_cohort_states = knife.clock.coding.in_cohort_states
    size = _block_size(cells)
    share = offset.weight / offset.cohort_weight
    parts = sums.weights[:, None] / offset.cohort_weight
    times = share * in_cohort_states(sums.times) + parts * offset.times
    greenwood = offset.part_of_variances(in_cohort_states(knife.greenwood))
    if earlier is not None:
        times, greenwood = earlier.times + times, earlier.greenwood + greenwood

    def add_block(number: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        is_group = number * size + jnp.arange(size) < cells.n_groups
        own_parts = jax.lax.dynamic_slice_in_dim(parts, number * size, size)

        def step(anchor: Array, so_far: tuple[Array, ...]) -> tuple[Array, ...]:
            table, squares, influence, at_risk = so_far
            first = anchor * cells.n_groups + number * size
            own, entries = jnp.split(jax.lax.dynamic_slice_in_dim(sums.by_stretch, first, size)[..., None, :], 2, -1)
            influence = product(influence, knife.between[anchor]) + product(at_risk, knife.staying[anchor]) + own
            whole = share * in_cohort_states(influence[..., 0, :]) + own_parts * offset.at_anchors[anchor]
            if earlier is not None:
                whole += jax.lax.dynamic_slice_in_dim(earlier.at_anchors, first, size)
            # If a step read the table that it writes, XLA would copy all of it.
            table = table.at[jnp.where(is_group, first + jnp.arange(size), len(table))].set(whole, mode="drop")
            squares = squares.at[anchor].add((is_group[:, None] * whole**2).sum(axis=0))
            return table, squares, influence, at_risk + entries

        nothing = jnp.zeros_like(sums.times[:size])[..., None, :]
        return jax.lax.fori_loop(0, cells.n_anchors, step, (*totals, nothing, nothing))[:2]

    n_blocks = -(-cells.n_groups // size)
    zeros = jnp.zeros((len(sums.by_stretch), times.shape[1])), jnp.zeros_like(offset.at_anchors)
    table, squares = jax.lax.fori_loop(0, n_blocks, add_block, zeros)
    return GroupInfluence(table, times, greenwood), Variances(squares, jnp.square(times).sum(axis=0), greenwood)


def feature_rewards(gains: Float[Array, "step basis"], chain: Chain) -> Float[Array, "step process state feature"]:
    """What a step in each state adds to its process's part of V."""
    n_steps, n_processes, size = chain.probabilities.shape
    rewards = (jnp.eye(size, dtype=gains.dtype)[:, :, None] * gains[:, None, None]).reshape(n_steps, 1, size, -1)
    return jnp.broadcast_to(rewards, (n_steps, n_processes, *rewards.shape[2:]))


class PseudoValues(NamedTuple):
    """The estimated mean of V, plus the total weight times that mean's derivative in the individual's weight."""

    clock: Clock
    influence: Influence
    mean: Float[Array, "state basis"]
    weight: float

    @classmethod
    def of(
        cls,
        laws: Float[Array, "step state"],
        flows: Array,
        clock: Clock,
        gains: Float[Array, "step basis"],
        weight: float,
    ) -> "PseudoValues":
        """Centre on the estimated `laws`, and take the derivatives from flows in which no gap is bridged.

        A bridge borrows from everyone else, which would pull each individual's value towards the mean.
        """
        chain = estimate_chain(flows, clock)
        return cls(clock, whole_influence(chain, feature_rewards(gains, chain)), laws.T @ gains, weight)

    def __call__(self, paths: Paths) -> Float[Array, "path state basis"]:
        coding = self.clock.coding
        events = find_events(paths, self.clock)
        by_process = jax.nn.one_hot(events.processes, len(coding.states))
        own = (by_process[..., None] * self.influence.of_events(events)[:, :, None]).sum(axis=0)
        own = own.reshape(len(own), coding.states.size, -1)
        return self.mean + self.weight * own[:, coding.places]
