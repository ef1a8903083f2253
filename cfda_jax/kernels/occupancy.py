"""How much of a cohort of whole paths is in each state over time."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import namespace
from cfda_jax.data.packed import Paths, as_padded
from cfda_jax.kernels.folds import Fold
from cfda_jax.pytrees import Leaf, as_pytree, static


@as_pytree
@dataclass(frozen=True, eq=False)
class Ticks:
    """The times at which records are counted. There is `room` for more, so that all cohorts share a program."""

    first: Float[Leaf, ""]
    last: Float[Leaf, ""]
    count: Int[Leaf, ""]
    slack: Float[Leaf, ""]
    """Times that differ by less are the same."""
    uneven: Float[Leaf, " room"] | None
    """The times, followed by infinity, unless they are even."""
    room: int = static()

    def at_or_after(self, times: Float[Leaf, "*time"]) -> Int[Leaf, "*time"]:
        xp = namespace(times, self.first)
        if self.uneven is None:
            found = xp.ceil((times - (self.first + self.slack)) * ((self.count - 1) / (self.last - self.first)))
        else:
            found = xp.searchsorted(self.uneven, times - self.slack)
        return xp.clip(found, 0, self.count - 1).astype("int32")


@as_pytree
@dataclass(frozen=True, eq=False)
class Counting:
    ticks: Ticks
    n_states: int = static()
    by_pair: bool = static()
    """Whether to keep the jumps between each two states, and not only the net flows."""
    weighted: bool = static()
    overlaps: bool = static()


class Flows(NamedTuple):
    weights: Float[Leaf, "tick state"]
    counts: Float[Leaf, "tick state"]
    jumps: Float[Leaf, "tick from to"] | None
    """With no state first."""


def _no_flows(counting: Counting) -> Float[Array, "kind tick *state"]:
    """The last kind is in weights, and the first in individuals."""
    slots = [counting.n_states + 1] * (1 + counting.by_pair)
    return jnp.zeros((1 + counting.weighted, counting.ticks.room, *slots))


def _add_flows(table: Float[Array, "kind tick *state"], paths: Paths, counting: Counting) -> Array:
    times, states, weights = as_padded(paths)
    entered = states.astype(jnp.int32) + 1
    left = jnp.pad(entered[:, :-1], ((0, 0), (1, 0)))
    if counting.overlaps:
        # The states that close a path follow one another at its end, and none of them ends.
        closed = jnp.pad(times[:, :-1] == times[:, -1:], ((0, 0), (1, 0)))
        entered = jnp.where(closed & (entered == left), 0, entered)
        left = jnp.where(closed, 0, left)
    slots = counting.n_states + 1
    ticks = jnp.where(left == entered, counting.ticks.room, counting.ticks.at_or_after(times))
    amounts = jnp.stack([weights > 0, weights] if counting.weighted else [weights])[..., None]
    flat = table.reshape(len(table), -1)
    if counting.by_pair:
        flat = flat.at[:, (ticks * slots + left) * slots + entered].add(amounts, mode="drop")
    else:
        flat = flat.at[:, ticks * slots + entered].add(amounts, mode="drop")
        flat = flat.at[:, ticks * slots + left].add(-amounts, mode="drop")
    return flat.reshape(table.shape)


def _net_flows(table: Float[Array, "kind tick *state"], counting: Counting) -> Flows:
    net = table.sum(axis=2) - table.sum(axis=3) if counting.by_pair else table
    return Flows(net[-1, :, 1:], net[0, :, 1:], table[-1] if counting.by_pair else None)


FLOWS = Fold(_no_flows, _add_flows, finish=_net_flows)


class LevelChanges(NamedTuple):
    """Runs of the times at which the weight in one state changes. Those of a state are in order."""

    states: Int[Leaf, " run"]
    times: Float[Leaf, "run change"]
    flows: Float[Leaf, "run change"]


class Sweep(NamedTuple):
    clock: Float[Leaf, " state"]
    level: Float[Leaf, " state"]
    occupied: Float[Leaf, " state"]
    """The integral of p so far."""
    variances: Float[Leaf, " state"]
    """That of p (1 - p)."""


def sweep(so_far: Sweep, changes: LevelChanges, n_runs: int, weight: float) -> Sweep:
    """The exact integrals, which need all changes in order of time."""

    def add_run(number: Array, so_far: Sweep) -> Sweep:
        state, times, flows = (field[number] for field in changes)
        clock, level, occupied, variances = (field[state] for field in so_far)
        levels = jnp.cumsum(jnp.append(level, flows))
        spent = jnp.diff(times, prepend=clock) * levels[:-1] / weight
        varied = spent * (weight - levels[:-1]) / weight
        now = Sweep(times[-1], levels[-1], occupied + spent.sum(), variances + varied.sum())
        return jax.tree.map(lambda field, value: field.at[state].set(value), so_far, now)

    return jax.lax.fori_loop(0, n_runs, add_run, so_far)
