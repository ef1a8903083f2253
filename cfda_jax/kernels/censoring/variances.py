"""The jackknife's variances of the state probabilities and of the expected times, for a cohort without gaps.

A variance is the sum, over groups of individuals, of each group's squared influence. The probabilities are taken at
some steps, the anchors. A pass over the paths sums the influence that arises in each stretch between two anchors, and
`add_stratum` then carries it from each anchor to the next.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.data.packed import WithValues
from cfda_jax.data.sizes import ceil_divide
from cfda_jax.kernels.censoring.events import Clock, find_events
from cfda_jax.kernels.censoring.jackknife import Influence, influence_by_stretch, whole_influence
from cfda_jax.kernels.censoring.product_integral import Chain, estimate_chain
from cfda_jax.kernels.censoring.small_matrices import matrix_product
from cfda_jax.kernels.devices import TILE_SCALE
from cfda_jax.kernels.folds import Fold
from cfda_jax.pytrees import Leaf, as_pytree, static

# The influences of so many groups stay in a core's cache.
GROUPS_AT_ONCE = 256
# A probability p is 0 or 1 but for rounding if p (1 - p) is no more than this.
CERTAIN = 1e-14


def greenwood_variances(chain: Chain) -> Float[Array, "step process state"]:
    """Compute Greenwood's variance of each probability. It is exactly 0 where the probability is 0 or 1."""
    variances = jnp.diagonal(chain.covariances(), axis1=-2, axis2=-1)
    is_uncertain = chain.probabilities * (1 - chain.probabilities) > CERTAIN
    return jnp.where(is_uncertain, jnp.maximum(variances, 0), 0)


class Jackknife(NamedTuple):
    """The tables that give the influence on one stratum's probabilities at the anchors, and on its expected times."""

    clock: Clock
    influence: Influence
    """Its rewards are the probability of each state at the next anchor, and then the time in each state."""
    stretches: Int[Array, " step"]
    """The number of the first anchor that is not before each step."""
    transitions: Float[Array, "anchor process state state"]
    """The transition matrix of each stretch."""
    staying: Float[Array, "anchor process state state"]
    """The influence, on the probabilities at an anchor, of staying in a state through the stretch before it."""
    greenwood: Float[Array, "step process state"]


def tabulate_jackknife(
    flows: Float[Array, "step process source target"], clock: Clock, anchors: Int[Array, " anchor"]
) -> Jackknife:
    """Build the jackknife's tables for the chain of these flows."""
    chain = estimate_chain(flows, clock)
    transitions = chain.to_anchors(anchors)
    on_probabilities, staying = influence_by_stretch(chain, transitions.from_steps, anchors)

    durations = jnp.diff(clock.steps.edges)[:, None, None, None] * jnp.eye(clock.coding.n_local)
    on_times = whole_influence(chain, jnp.broadcast_to(durations, transitions.from_steps.shape))

    influence = Influence(
        entering=jnp.concatenate([on_probabilities.entering, on_times.entering], axis=-1),
        leaving=jnp.concatenate([on_probabilities.leaving, on_times.leaving], axis=-1),
        expected=jnp.concatenate([on_probabilities.expected, on_times.expected], axis=-1),
        leverage=on_probabilities.leverage,
    )
    stretches = jnp.searchsorted(anchors, jnp.arange(len(flows)))
    return Jackknife(clock, influence, stretches, transitions.from_anchors, staying, greenwood_variances(chain))


@as_pytree
@dataclass(frozen=True, eq=False)
class GroupLayout:
    """The layout of a flat table, in which anchor a and group g have the cell a * `n_groups` + g.

    Only the bounds are static, so that cohorts of many sizes share a program.
    """

    n_anchors: int
    n_groups: int
    max_cells: int = static()
    max_groups: int = static()

    @property
    def block_size(self) -> int:
        """The number of groups that are carried through the anchors together."""
        return min(GROUPS_AT_ONCE * TILE_SCALE.value, self.max_groups)


class GroupSums(NamedTuple):
    """The sums over the paths of each group in one stratum."""

    by_stretch: Float[Leaf, "cell process 2*state"]
    """The events' influence on the probabilities at the stretch's end, and then each state's net gain in weight."""
    on_times: Float[Leaf, "group process state"]
    weights: Float[Leaf, " group"]


def _no_group_sums(inputs: tuple[Jackknife, GroupLayout]) -> GroupSums:
    jackknife, layout = inputs
    n_processes, n_states = jackknife.clock.coding.states.shape
    # The last block of groups may reach beyond the last cell.
    n_cells = layout.max_cells + layout.block_size
    return GroupSums(
        by_stretch=jnp.zeros((n_cells, n_processes, 2 * n_states)),
        on_times=jnp.zeros((layout.max_groups, n_processes, n_states)),
        weights=jnp.zeros(layout.max_groups),
    )


def _add_group_sums(sums: GroupSums, tile: WithValues, inputs: tuple[Jackknife, GroupLayout]) -> GroupSums:
    jackknife, layout = inputs
    groups, weights = tile.values
    n_states = jackknife.clock.coding.n_local
    events = find_events(tile.paths, jackknife.clock)

    influence = jackknife.influence.of_events(events) * weights[:, None]
    on_probabilities, on_times = jnp.split(influence, 2, axis=-1)
    gained = jax.nn.one_hot(events.targets, n_states) * (events.entering * weights)[..., None]
    lost = jax.nn.one_hot(events.sources, n_states) * (events.leaving * weights)[..., None]
    by_stretch = jnp.concatenate([on_probabilities, gained - lost], axis=-1)

    # Empty slots get indices beyond the tables, and are dropped.
    cells = jackknife.stretches[events.steps] * layout.n_groups + groups
    event_cells = jnp.where(events.is_real, cells, len(sums.by_stretch))
    event_groups = jnp.where(events.is_real, groups, len(sums.on_times))
    return GroupSums(
        by_stretch=sums.by_stretch.at[event_cells, events.processes].add(by_stretch, mode="drop"),
        on_times=sums.on_times.at[event_groups, events.processes].add(on_times, mode="drop"),
        weights=sums.weights.at[groups].add(weights),
    )


GROUP_SUMS = Fold(_no_group_sums, _add_group_sums)
"""Sums the influence by group. Each tile comes with its `Grouping`."""


class StratumOffset(NamedTuple):
    """A stratum's weight beside the cohort's, and its estimates less the cohort's."""

    weight: float
    cohort_weight: float
    probabilities: Float[Leaf, "step state"]
    at_anchors: Float[Leaf, "anchor state"]
    times: Float[Leaf, " state"]

    @property
    def share(self) -> float:
        """The stratum's share of the cohort's weight."""
        return self.weight / self.cohort_weight

    def variance_contribution(self, within: Float[Array, "step state"]) -> Float[Array, "step state"]:
        """Give what the stratum adds to the cohort's variances, by those `within` it and by its random share."""
        share = self.share
        return share**2 * within + share * self.probabilities**2 / self.cohort_weight


def stratum_greenwood(
    flows: Float[Array, "step process source target"], clock: Clock, offset: StratumOffset
) -> Float[Array, "step state"]:
    """Compute what a stratum adds to Greenwood's variances of the cohort's probabilities."""
    within = greenwood_variances(estimate_chain(flows, clock))
    return offset.variance_contribution(clock.coding.in_cohort_states(within))


class GroupInfluence(NamedTuple):
    """Each group's influence on the cohort's estimates, and Greenwood's variances. Both add up over the strata."""

    at_anchors: Float[Leaf, "cell state"]
    on_times: Float[Leaf, "group state"]
    greenwood: Float[Leaf, "step state"]


class Variances(NamedTuple):
    """The jackknife's variances of the probabilities at the anchors and of the expected times, beside Greenwood's."""

    at_anchors: Float[Leaf, "anchor state"]
    of_times: Float[Leaf, " state"]
    greenwood: Float[Leaf, "step state"]


class _AtAnchors(NamedTuple):
    """Each group's influence on the cohort's probabilities at the anchors, and the sums of its squares."""

    influence: Float[Array, "cell state"]
    squares: Float[Array, "anchor state"]


class _Block(NamedTuple):
    """A block of groups on its way through the anchors."""

    totals: _AtAnchors
    influence: Float[Array, "group process 1 state"]
    """The influence on the stratum's probabilities at the latest anchor."""
    at_risk: Float[Array, "group process 1 state"]
    """The weight that each group has in each state then."""


def _influence_at_anchors(
    earlier: GroupInfluence | None,
    sums: GroupSums,
    group_shares: Float[Array, "group 1"],
    jackknife: Jackknife,
    layout: GroupLayout,
    offset: StratumOffset,
) -> _AtAnchors:
    """Carry each group's influence from anchor to anchor, and add it to that within the `earlier` strata.

    The influence at an anchor has three terms: the influence at the anchor before times the transition matrix, that of
    staying for those who were at risk then, and that of the events in between.
    """
    block_size = layout.block_size
    coding = jackknife.clock.coding
    share = offset.share

    def add_block(block_number: Array, totals: _AtAnchors) -> _AtAnchors:
        first_group = block_number * block_size
        is_group = first_group + jnp.arange(block_size) < layout.n_groups
        block_shares = jax.lax.dynamic_slice_in_dim(group_shares, first_group, block_size)

        def advance(anchor: Array, block: _Block) -> _Block:
            first_cell = anchor * layout.n_groups + first_group
            in_stretch = jax.lax.dynamic_slice_in_dim(sums.by_stretch, first_cell, block_size)
            of_events, net_gains = jnp.split(in_stretch[..., None, :], 2, axis=-1)
            carried = matrix_product(block.influence, jackknife.transitions[anchor])
            of_staying = matrix_product(block.at_risk, jackknife.staying[anchor])
            on_stratum = carried + of_staying + of_events

            on_cohort = share * coding.in_cohort_states(on_stratum[..., 0, :])
            on_cohort += block_shares * offset.at_anchors[anchor]
            if earlier is not None:
                on_cohort += jax.lax.dynamic_slice_in_dim(earlier.at_anchors, first_cell, block_size)

            # The earlier strata have a table of their own: if a step read the one that it writes, XLA would copy it.
            cells = jnp.where(is_group, first_cell + jnp.arange(block_size), len(block.totals.influence))
            totals = _AtAnchors(
                influence=block.totals.influence.at[cells].set(on_cohort, mode="drop"),
                squares=block.totals.squares.at[anchor].add((is_group[:, None] * on_cohort**2).sum(axis=0)),
            )
            return _Block(totals, on_stratum, block.at_risk + net_gains)

        zeros = jnp.zeros_like(sums.on_times[:block_size])[..., None, :]
        return jax.lax.fori_loop(0, layout.n_anchors, advance, _Block(totals, zeros, zeros)).totals

    n_blocks = ceil_divide(layout.n_groups, block_size)
    start = _AtAnchors(jnp.zeros((len(sums.by_stretch), len(coding.places))), jnp.zeros_like(offset.at_anchors))
    return jax.lax.fori_loop(0, n_blocks, add_block, start)


class StrataSoFar(NamedTuple):
    """The influence within the strata that have been added, and the variances that it gives."""

    influence: GroupInfluence
    variances: Variances


def add_stratum(
    earlier: GroupInfluence | None, sums: GroupSums, jackknife: Jackknife, layout: GroupLayout, offset: StratumOffset
) -> StrataSoFar:
    """Add the influence within one stratum to that within the `earlier` ones.

    The cohort's estimate is the mean of the strata's, and an individual moves both their stratum's estimate and its
    share. So a group's influence is the stratum's share times its influence there, plus its own share of the cohort's
    weight times the stratum's offset.
    """
    coding = jackknife.clock.coding
    group_shares = sums.weights[:, None] / offset.cohort_weight
    on_times = offset.share * coding.in_cohort_states(sums.on_times) + group_shares * offset.times
    greenwood = offset.variance_contribution(coding.in_cohort_states(jackknife.greenwood))
    if earlier is not None:
        on_times = earlier.on_times + on_times
        greenwood = earlier.greenwood + greenwood

    at_anchors = _influence_at_anchors(earlier, sums, group_shares, jackknife, layout, offset)
    return StrataSoFar(
        influence=GroupInfluence(at_anchors.influence, on_times, greenwood),
        variances=Variances(at_anchors.squares, jnp.square(on_times).sum(axis=0), greenwood),
    )
