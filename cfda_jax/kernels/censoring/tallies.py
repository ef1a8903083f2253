"""The sums over paths from which the Aalen-Johansen chain and the hazards of loss follow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.data.packed import Paths, as_padded
from cfda_jax.kernels.censoring.bridges import Bridges, add_bridges, completed_flows, no_bridges
from cfda_jax.kernels.censoring.events import Clock, Events, find_events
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


def _start_tally(clock: Clock) -> SeenFlows:
    return no_flows(clock, n_kinds=2)


def add_to_tally(seen: SeenFlows, events: Events, paths: Paths, clock: Clock) -> SeenFlows:
    """Add the events of a tile to the flows, in weights and in individuals."""
    in_weights, in_individuals = jnp.broadcast_arrays(events.leaving * paths.weights, _individuals(paths, clock))
    return add_flows(seen, events, jnp.stack([in_weights, in_individuals], axis=-1), clock)


def _add_tally(seen: SeenFlows, paths: Paths, clock: Clock) -> SeenFlows:
    return add_to_tally(seen, find_events(paths, clock), paths, clock)


TALLY = Fold(_start_tally, _add_tally)
"""Sums a cohort's `SeenFlows` on a clock, with the kinds `IN_WEIGHTS` and `IN_INDIVIDUALS`."""


class LossCounts(NamedTuple):
    """The counts of individuals from which the hazards of loss follow, on a coarse grid."""

    seen: SeenFlows
    """The flows, whose one kind is individuals."""
    lost: Float[Leaf, "step state"]


def _start_losses(clock: Clock) -> LossCounts:
    return LossCounts(no_flows(clock, n_kinds=1), jnp.zeros((len(clock.steps.times), clock.coding.n_local)))


def _add_losses(counts: LossCounts, paths: Paths, clock: Clock) -> LossCounts:
    individuals = _individuals(paths, clock)
    events = find_events(paths, clock)
    seen = add_flows(counts.seen, events, jnp.broadcast_to(individuals, events.steps.shape)[..., None], clock)

    # Padding repeats a path's last record. If its state is unknown, the index -1 is dropped.
    padded = as_padded(paths)
    end_times = padded.times[:, -1]
    loss_steps = (end_times >= clock.steps.times[1:, None]).sum(axis=0) + 1
    n_lost = individuals * (end_times < clock.steps.ticks.last - clock.steps.ticks.slack)
    lost = counts.lost.at[loss_steps, padded.states[:, -1]].add(n_lost, mode="drop", wrap_negative_indices=False)
    return LossCounts(seen, lost)


LOSSES = Fold(_start_losses, _add_losses)
"""Sums the `LossCounts` of a cohort that has a single process."""
