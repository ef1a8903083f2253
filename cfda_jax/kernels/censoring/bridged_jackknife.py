"""The infinitesimal jackknife of a cohort with gaps.

An individual moves the estimate by their own flows, and also by the jumps that are then expected in everyone's gaps.
Reverse differentiation gives an estimate's gradient in the tables of sums. These are linear in the weights, so a path's
influence is the sum of the gradient's entries at the cells that the path adds to.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.data.packed import WithValues
from cfda_jax.kernels.censoring.bridges import bridge_indices
from cfda_jax.kernels.censoring.events import Clock, find_events
from cfda_jax.kernels.censoring.product_integral import estimate_chain
from cfda_jax.kernels.censoring.tallies import SeenFlows
from cfda_jax.kernels.folds import Fold
from cfda_jax.pytrees import Leaf


class Estimands(NamedTuple):
    """Weighted sums over the steps of one local state's probability p_s(x). Each is taken in every process."""

    step_weights: Float[Leaf, "estimand step"]
    states: Int[Leaf, " estimand"]


class Gradients(NamedTuple):
    """One stratum's estimands, and their derivatives in its sums."""

    clock: Clock
    values: Float[Array, "process estimand"]
    in_flows: SeenFlows
    """The derivatives in the flows and the bridges, with a last axis of estimands."""


def differentiate_estimands(seen: SeenFlows, clock: Clock, estimands: Estimands) -> Gradients:
    """Differentiate a stratum's estimands in its sums, through the rounds of EM."""

    def estimate_probabilities(sums: SeenFlows) -> Float[Array, "step process state"]:
        return estimate_chain(sums.completed(clock), clock).probabilities

    probabilities, pull_back = jax.vjp(estimate_probabilities, seen)

    # The axes are estimand (e), step (s), process (p) and state (x).
    is_state = jax.nn.one_hot(estimands.states, clock.coding.n_local)
    every_process = jnp.ones(probabilities.shape[1])
    cotangents = jnp.einsum("es,ex,p->espx", estimands.step_weights, is_state, every_process)
    (in_flows,) = jax.vmap(pull_back, out_axes=-1)(cotangents)
    return Gradients(clock, jnp.einsum("espx,spx->pe", cotangents, probabilities), in_flows)


class StratumInfluence(NamedTuple):
    """Each group's influence on one stratum's estimands, and its weight in that stratum."""

    on_estimands: Float[Leaf, "group process estimand"]
    weights: Float[Leaf, " group"]


def _no_influence(inputs: tuple[Gradients, Float[Array, " group"]]) -> StratumInfluence:
    gradients, group_slots = inputs
    return StratumInfluence(jnp.zeros((len(group_slots), *gradients.values.shape)), jnp.zeros(len(group_slots)))


def _look_up(table: Array, indices: tuple[Int[Array, "slot path"], ...]) -> Float[Array, "slot path estimand"]:
    """Read a table, with 0 where the indices are out of range."""
    return table.at[indices].get(mode="fill", fill_value=0)


def _add_influence(
    influence: StratumInfluence, tile: WithValues, inputs: tuple[Gradients, Float[Array, " group"]]
) -> StratumInfluence:
    gradients, _ = inputs
    in_flows, in_bridges = gradients.in_flows
    assert in_bridges is not None
    groups, weights = tile.values
    events = find_events(tile.paths, gradients.clock)
    indices = bridge_indices(events, gradients.clock)

    # These are the cells to which `tallies.add_flows` adds an event, with the same signs.
    by_event = in_flows[events.steps, events.processes, events.sources, events.targets]
    by_event += _look_up(in_bridges.weights, indices.cell)
    by_event += _look_up(in_bridges.hidden, indices.departure) - _look_up(in_bridges.hidden, indices.arrival)

    amounts = events.is_real * events.leaving * weights
    return StratumInfluence(
        on_estimands=influence.on_estimands.at[groups[None], events.processes].add(amounts[..., None] * by_event),
        weights=influence.weights.at[groups].add(weights),
    )


BRIDGED_INFLUENCE = Fold(_no_influence, _add_influence)
"""Sums the influence by group. Each tile comes with its `Grouping`, and the second input's length counts the groups."""
