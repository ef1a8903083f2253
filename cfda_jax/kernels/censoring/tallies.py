"""The sums over paths from which the Aalen-Johansen chain and the hazards of loss follow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.data.packed import Paths
from cfda_jax.kernels.censoring.bridges import Bridges, add_bridges, completed_flows, no_bridges
from cfda_jax.kernels.censoring.events import Clock, Events, course_of, find_events, following
from cfda_jax.kernels.censoring.product_integral import risk_sets
from cfda_jax.kernels.folds import Fold
from cfda_jax.pytrees import Leaf


class SeenFlows(NamedTuple):
    """What was seen of a cohort. It is linear in the weights, so the sums of batches add up."""

    flows: Float[Leaf, "step process source target *kind"]
    """The last source and the last target are unknown."""
    bridges: Bridges | None

    def of_kind(self, kind: int) -> "SeenFlows":
        return jax.tree.map(lambda table: table[..., kind], self)

    def completed(self, clock: Clock) -> Float[Array, "step process source target"]:
        """Give the flows with the jumps that are expected inside gaps."""
        return completed_flows(self.flows, self.bridges, clock)


def no_flows(clock: Clock, n_kinds: int) -> SeenFlows:
    n_processes, size = clock.coding.states.shape
    flows = jnp.zeros((len(clock.steps.times), n_processes, size + 1, size + 1, n_kinds), clock.steps.times.dtype)
    return SeenFlows(flows, no_bridges(clock, n_kinds))


def add_flows(seen: SeenFlows, events: Events, amounts: Float[Array, "slot path kind"], clock: Clock) -> SeenFlows:
    # Flattening the table for a single index would make XLA copy all of it for each tile.
    steps = jnp.where(events.is_real, events.steps, len(seen.flows))
    flows = seen.flows.at[steps, events.processes, events.sources, events.targets].add(amounts, mode="drop")
    return SeenFlows(flows, add_bridges(seen.bridges, events, amounts, clock))


def _individuals(paths: Paths, clock: Clock) -> Float[Array, " path"]:
    """Count the individuals that each path stands for."""
    return jnp.where(clock.has_frequencies, paths.weights, paths.weights > 0)


class Tally(NamedTuple):
    """The flows in weights, and what they come to in individuals."""

    seen: SeenFlows
    counts: Float[Leaf, "step process source target"]
    at_risk: Float[Leaf, "step process state"]
    in_bridges: Float[Leaf, "step process"]


def _add_tally(seen: SeenFlows, paths: Paths, clock: Clock) -> SeenFlows:
    events = find_events(paths, clock)
    amounts = jnp.broadcast_arrays(events.leaving * paths.weights, _individuals(paths, clock))
    return add_flows(seen, events, jnp.stack(amounts, axis=-1), clock)


def _as_tally(seen: SeenFlows, clock: Clock) -> Tally:
    counts, bridges = seen.of_kind(1)
    at_risk = risk_sets(counts)
    hidden = jnp.zeros_like(at_risk) if bridges is None else bridges.hidden
    return Tally(seen.of_kind(0), counts, at_risk, jnp.cumsum(hidden.sum(axis=-1), axis=0))


TALLY = Fold(lambda clock: no_flows(clock, 2), _add_tally, finish=_as_tally)


def _no_losses(clock: Clock) -> tuple[SeenFlows, Array]:
    return no_flows(clock, 2), jnp.zeros((len(clock.steps.times), clock.coding.n_local))


def _add_losses(tables: tuple[SeenFlows, Array], paths: Paths, clock: Clock) -> tuple[SeenFlows, Array]:
    seen, lost = tables
    course = course_of(paths, clock.coding)
    ticks = clock.steps.ticks
    states = (course.states * following(course.is_end, False)).sum(axis=0)
    ends = course.times[-1]
    stretches = (ends >= clock.steps.times[1:, None]).sum(axis=0) + 1
    newly_lost = _individuals(paths, clock) * (ends < ticks.last - ticks.slack)
    return _add_tally(seen, paths, clock), lost.at[stretches, states].add(newly_lost, mode="drop")


def _lost_and_exposed(tables: tuple[SeenFlows, Array], clock: Clock) -> Float[Array, "3 stretch state"]:
    seen, lost = tables
    tally = _as_tally(seen, clock)
    return jnp.stack([lost, tally.at_risk[:, 0] + lost / 2, tally.counts[:, 0, :-1, :-1].sum(axis=-1)])


LOSSES = Fold(_no_losses, _add_losses, finish=_lost_and_exposed)
"""For each state of one process: the individuals who were lost, the stretches spent at risk, and the jumps from it."""
