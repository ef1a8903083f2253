"""The sums over paths from which the Aalen-Johansen chain and the hazards of loss follow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.data.packed import Paths
from cfda_jax.kernels.censoring.bridges import Bridges, add_bridges, completed_flows, no_bridges
from cfda_jax.kernels.censoring.events import Clock, Events, decode_records, find_events, following
from cfda_jax.kernels.censoring.product_integral import risk_sets
from cfda_jax.kernels.folds import Fold
from cfda_jax.pytrees import Leaf

# A tally sums two kinds of amount, side by side.
IN_WEIGHTS = 0
IN_INDIVIDUALS = 1


class SeenFlows(NamedTuple):
    """What was seen of a cohort. It is linear in the weights, so the sums of batches add up.

    A last axis may hold several kinds of amount, such as the weights of several resamples.
    """

    flows: Float[Leaf, "step process source target *kind"]
    """The sum of the events from each source to each target. The last source and the last target are unknown."""
    bridges: Bridges | None

    def of_kind(self, kind: int) -> "SeenFlows":
        """Select the sums of one kind of amount."""
        return jax.tree.map(lambda table: table[..., kind], self)

    def completed(self, clock: Clock) -> Float[Array, "step process source target"]:
        """Give the flows with the jumps that are expected inside gaps."""
        return completed_flows(self.flows, self.bridges, clock)


def no_flows(clock: Clock, n_kinds: int) -> SeenFlows:
    """Give the sums of no paths."""
    n_processes, n_states = clock.coding.states.shape
    shape = (len(clock.steps.times), n_processes, n_states + 1, n_states + 1, n_kinds)
    return SeenFlows(jnp.zeros(shape, clock.steps.times.dtype), no_bridges(clock, n_kinds))


def add_flows(seen: SeenFlows, events: Events, amounts: Float[Array, "slot path kind"], clock: Clock) -> SeenFlows:
    """Add each event's amounts to the flows, and to the bridges if it ends one."""
    # Empty slots get a step beyond the table, and are dropped.
    steps = jnp.where(events.is_real, events.steps, len(seen.flows))
    # Flattening the table for a single index would make XLA copy all of it for each tile.
    flows = seen.flows.at[steps, events.processes, events.sources, events.targets].add(amounts, mode="drop")
    return SeenFlows(flows, add_bridges(seen.bridges, events, amounts, clock))


def _individuals(paths: Paths, clock: Clock) -> Float[Array, " path"]:
    """Count the individuals that each path stands for."""
    return jnp.where(clock.has_frequencies, paths.weights, paths.weights > 0)


class Tally(NamedTuple):
    """The flows of a cohort in weights, and what they come to in individuals."""

    seen: SeenFlows
    """The sums in weights, from which the chain is estimated."""
    counts: Float[Leaf, "step process source target"]
    """The flows in individuals."""
    at_risk: Float[Leaf, "step process state"]
    """The number of individuals who are at risk and under observation."""
    in_bridges: Float[Leaf, "step process"]
    """The number of individuals who are in a gap, and will be seen again."""


def _start_tally(clock: Clock) -> SeenFlows:
    return no_flows(clock, n_kinds=2)


def _add_tally(seen: SeenFlows, paths: Paths, clock: Clock) -> SeenFlows:
    events = find_events(paths, clock)
    in_weights, in_individuals = jnp.broadcast_arrays(events.leaving * paths.weights, _individuals(paths, clock))
    return add_flows(seen, events, jnp.stack([in_weights, in_individuals], axis=-1), clock)


def _finish_tally(seen: SeenFlows, clock: Clock) -> Tally:
    counts, bridge_counts = seen.of_kind(IN_INDIVIDUALS)
    at_risk = risk_sets(counts)
    newly_hidden = jnp.zeros_like(at_risk) if bridge_counts is None else bridge_counts.hidden
    in_bridges = jnp.cumsum(newly_hidden.sum(axis=-1), axis=0)
    return Tally(seen.of_kind(IN_WEIGHTS), counts, at_risk, in_bridges)


TALLY = Fold(_start_tally, _add_tally, finish=_finish_tally)
"""Sums a cohort's flows on a clock, and gives their `Tally`."""


class LifeTable(NamedTuple):
    """The counts of individuals from which the hazards of loss follow, by step of a coarse grid and by state."""

    lost: Float[Leaf, "step state"]
    exposure: Float[Leaf, "step state"]
    """The number at risk, in which someone who is lost during the step counts half."""
    jumps: Float[Leaf, "step state"]
    """The number who jump from the state."""


class _LossSums(NamedTuple):
    seen: SeenFlows
    lost: Float[Array, "step state"]


def _start_losses(clock: Clock) -> _LossSums:
    return _LossSums(_start_tally(clock), jnp.zeros((len(clock.steps.times), clock.coding.n_local)))


def _add_losses(sums: _LossSums, paths: Paths, clock: Clock) -> _LossSums:
    records = decode_records(paths, clock.coding)
    ticks = clock.steps.ticks
    is_last = following(records.is_end, False)
    last_states = (records.states * is_last).sum(axis=0)
    end_times = records.times[-1]
    loss_steps = (end_times >= clock.steps.times[1:, None]).sum(axis=0) + 1
    n_lost = _individuals(paths, clock) * (end_times < ticks.last - ticks.slack)
    seen = _add_tally(sums.seen, paths, clock)
    return _LossSums(seen, sums.lost.at[loss_steps, last_states].add(n_lost, mode="drop"))


def _finish_losses(sums: _LossSums, clock: Clock) -> LifeTable:
    tally = _finish_tally(sums.seen, clock)
    exposure = tally.at_risk[:, 0] + sums.lost / 2
    jumps = tally.counts[:, 0, :-1, :-1].sum(axis=-1)
    return LifeTable(sums.lost, exposure, jumps)


LOSSES = Fold(_start_losses, _add_losses, finish=_finish_losses)
"""Sums the `LifeTable` of a cohort that has a single process."""
