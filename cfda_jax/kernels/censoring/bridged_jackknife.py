"""The infinitesimal jackknife of a cohort with gaps.

An individual moves the estimate by their own flows, and also by the jumps that are then expected in everyone's gaps.
Reverse differentiation gives an estimate's slope in each sum, and a path's influence is the slopes of its entries.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.data.packed import WithValues
from cfda_jax.kernels.censoring.bridges import bridge_places
from cfda_jax.kernels.censoring.events import Clock, find_events
from cfda_jax.kernels.censoring.product_integral import estimate_chain
from cfda_jax.kernels.censoring.tallies import SeenFlows
from cfda_jax.kernels.folds import Fold
from cfda_jax.pytrees import Leaf


class Estimands(NamedTuple):
    """Each is a weighted sum over the steps of one state's probability, and is taken in every process."""

    step_weights: Float[Leaf, "estimand step"]
    states: Int[Leaf, " estimand"]


class Slopes(NamedTuple):
    """The derivatives of the cohort's estimates in one stratum's sums."""

    clock: Clock
    in_flows: SeenFlows
    """With a last axis of estimands."""
    in_weight: Float[Array, "process estimand"]
    """The stratum's share grows with its weight."""


def slopes_of(
    seen: SeenFlows,
    clock: Clock,
    estimands: Estimands,
    weight: float,
    cohort_weight: float,
    cohort_laws: Float[Array, "step process state"],
) -> Slopes:
    laws, pull_back = jax.vjp(lambda seen: estimate_chain(seen.completed(clock), clock).probabilities, seen)
    is_state = jax.nn.one_hot(estimands.states, clock.coding.n_local)
    directions = jnp.einsum("es,ex,p->espx", estimands.step_weights, is_state, jnp.ones(laws.shape[1]))
    (in_flows,) = jax.vmap(pull_back, out_axes=-1)(directions * weight / cohort_weight)
    return Slopes(clock, in_flows, jnp.einsum("espx,spx->pe", directions, laws - cohort_laws) / cohort_weight)


def _no_influence(inputs: tuple[Slopes, Float[Array, " group"]]) -> Float[Array, "group process estimand"]:
    slopes, groups = inputs
    return jnp.zeros((len(groups), *slopes.in_weight.shape))


def _add_influence(
    influence: Float[Array, "group process estimand"], tile: WithValues, inputs: tuple[Slopes, Array]
) -> Float[Array, "group process estimand"]:
    clock, (of_flows, of_bridges), in_weight = inputs[0]
    assert of_bridges is not None
    groups, weights = tile.values
    events = find_events(tile.paths, clock)
    places = bridge_places(events, clock)

    def look_up(table: Array, index: tuple[Array, ...]) -> Float[Array, "slot path estimand"]:
        return table.at[index].get(mode="fill", fill_value=0)

    slopes = of_flows[events.steps, events.processes, events.sources, events.targets]
    slopes += look_up(of_bridges.weights, places.cell)
    slopes += look_up(of_bridges.hidden, places.departure) - look_up(of_bridges.hidden, places.arrival)
    amounts = events.is_real * events.leaving * weights
    influence = influence.at[groups[None], events.processes].add(amounts[..., None] * slopes)
    return influence.at[groups].add(weights[:, None, None] * in_weight)


BRIDGED_INFLUENCE = Fold(_no_influence, _add_influence)
"""The influence of each group of individuals. The second input has an entry for each."""
