"""How often each path makes each jump: as it was seen to, and as the Aalen-Johansen chain expects in its unknown time.

A jump is a change of one process's local state, so a repeated record is none. Tiles are laid out as `Coding` says, and
the symbols of the chain are those of `censoring.gaps`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.data.packed import Coding, Paths
from cfda_jax.kernels.censoring.events import Clock, decode_records, following, latest_before, previous
from cfda_jax.kernels.censoring.gaps import (
    Gaps,
    estimate_positive_chain,
    find_gaps,
    moments_in_bridges,
    tabulate_bridges,
)
from cfda_jax.kernels.censoring.recursions import solve_recursion
from cfda_jax.kernels.censoring.segment_tree import MomentMatrices, SegmentTree, tree_of_steps
from cfda_jax.kernels.folds import Fold
from cfda_jax.pytrees import Leaf, as_pytree, static


class JumpList(NamedTuple):
    """The jumps that are to be counted. An entry whose source is its target is spare, and is never made."""

    processes: Int[Leaf, " jump"]
    sources: Int[Leaf, " jump"]
    targets: Int[Leaf, " jump"]

    def indicators(self, coding: Coding) -> Bool[Array, "process jump source target"]:
        """Mark each jump's cell in the transition matrix of its process."""
        table = jnp.zeros((len(coding.states), len(self.sources), coding.n_local, coding.n_local), bool)
        cells = self.processes, jnp.arange(len(self.sources)), self.sources, self.targets
        return table.at[cells].set(self.sources != self.targets)


class _Changes(NamedTuple):
    """Each record of a tile, beside the state that its process was last seen in before."""

    processes: Int[Array, "record path"]
    sources: Int[Array, "record path"]
    targets: Int[Array, "record path"]
    is_change: Bool[Array, "record path"]
    follows_gap: Bool[Array, "record path"]


def _find_changes(paths: Paths, coding: Coding) -> _Changes:
    records = decode_records(paths, coding)
    is_known = records.states < coding.n_local
    last_seen = latest_before(is_known)
    sources = jnp.take_along_axis(records.states, last_seen, axis=0, mode="clip")
    source_processes = jnp.take_along_axis(records.processes, last_seen, axis=0, mode="clip")
    was_seen_before = (last_seen >= 0) & (source_processes == records.processes)

    # A spell that stops when its path does was not seen to end.
    is_in_no_state = jnp.asarray(coding.states)[records.processes, records.states] < 0
    only_closes_path = is_in_no_state & following(records.is_end, False)
    is_change = is_known & was_seen_before & (sources != records.states) & ~only_closes_path
    return _Changes(records.processes, sources, records.states, is_change, follows_gap=~previous(is_known, False))


def _zero_changes(coding: Coding) -> Float[Array, "process source target"]:
    return jnp.zeros((len(coding.states), coding.n_local, coding.n_local))


def _add_changes(
    totals: Float[Array, "process source target"], tile: Paths, coding: Coding
) -> Float[Array, "process source target"]:
    changes = _find_changes(tile, coding)
    weights = jnp.where(changes.is_change, tile.weights, 0)
    return totals.at[changes.processes, changes.sources, changes.targets].add(weights, mode="drop")


CHANGES = Fold(_zero_changes, _add_changes)
"""The weighted number of changes between each two states, with those across a gap. Its input is the `Coding`."""


class JumpCounter(NamedTuple):
    """What `seen_counts` needs."""

    coding: Coding
    jumps: JumpList


def seen_counts(paths: Paths, counter: JumpCounter) -> Float[Array, "path jump"]:
    """Count the listed jumps that each path was seen to make. Other jumps are passed over."""
    coding, jumps = counter
    n_jumps = len(jumps.sources)
    n_paths = len(paths.weights)
    unlisted = jnp.full((len(coding.states), coding.n_local, coding.n_local), n_jumps, jnp.int32)
    columns = unlisted.at[jumps.processes, jumps.sources, jumps.targets].set(jnp.arange(n_jumps, dtype=jnp.int32))

    changes = _find_changes(paths, coding)
    is_jump = changes.is_change & ~changes.follows_gap
    record_columns = jnp.where(is_jump, columns[changes.processes, changes.sources, changes.targets], n_jumps)
    return jnp.zeros((n_paths, n_jumps)).at[jnp.arange(n_paths), record_columns].add(1, mode="drop")


@as_pytree
@dataclass(frozen=True, eq=False)
class ExpectedJumps:
    """The tables from which the expected numbers of jumps in a path's gaps follow."""

    clock: Clock
    jumps: JumpList
    in_final_gaps: Float[Array, "edge process state jump"]
    """E[N | x] in a final gap, by its first step."""
    tree: SegmentTree | None
    """The matrices M_0 and M_1 of runs of steps, with the count N as the reward, if any path has a bridge."""
    in_bridges: Float[Array, "process before first stop after 1 jump"] | None
    """E[N | x, y] in every possible bridge, if these are few."""
    n_bridges: int = static()


def tabulate_expected_jumps(
    flows: Float[Array, "step process source target"], clock: Clock, jumps: JumpList, n_bridges: int
) -> ExpectedJumps:
    """Build the tables for the chain of these flows, and for paths with at most `n_bridges` bridges.

    Step s makes the jump from x to y with the probability P_s[x, y], if it starts in x. With g_s for that as a vector
    over the starting states, the expected count in a final gap follows u_a = g_a + P_a u_(a+1).
    """
    matrices = estimate_positive_chain(flows, clock).matrices
    indicators = jumps.indicators(clock.coding).astype(matrices.dtype)
    # The first step only draws the initial state.
    jumping = matrices.at[0].set(0)
    by_step = jnp.einsum("spxy,pjxy->spxj", jumping, indicators)
    in_final_gaps = jnp.pad(solve_recursion(matrices, by_step, reverse=True), ((0, 1), (0, 0), (0, 0), (0, 0)))
    if not n_bridges:
        return ExpectedJumps(clock, jumps, in_final_gaps, tree=None, in_bridges=None, n_bridges=0)
    tree = tree_of_steps(MomentMatrices([matrices[:, :, None], jumping[:, :, None] * indicators]))
    return ExpectedJumps(clock, jumps, in_final_gaps, tree, tabulate_bridges(tree, len(in_final_gaps)), n_bridges)


def _counts_in_bridges(bridges: Gaps, expected: ExpectedJumps) -> Float[Array, "gap path jump"]:
    """Compute E[N | x, y]. A bridge that is too short to hold a step has just the jump from x to y, if these differ."""
    assert expected.tree is not None
    jumps = expected.jumps
    by_chain = moments_in_bridges(expected.tree, expected.in_bridges, bridges)[:, :, 0]
    is_direct = (
        (bridges.processes[..., None] == jumps.processes)
        & (bridges.states_before[..., None] == jumps.sources)
        & (bridges.states_after[..., None] == jumps.targets)
        & (jumps.sources != jumps.targets)
    )
    has_steps = bridges.stop_steps > bridges.first_steps
    return jnp.where(has_steps[..., None], by_chain, is_direct)


def expected_counts(paths: Paths, expected: ExpectedJumps) -> Float[Array, "path jump"]:
    """Add to the jumps that were seen those that are expected in each path's gaps, given the states around them."""
    counts = seen_counts(paths, JumpCounter(expected.clock.coding, expected.jumps))
    final, bridges = find_gaps(paths, expected.clock, expected.n_bridges)

    in_final_gaps = expected.in_final_gaps[final.first_steps, final.processes, final.states_before]
    lasts_any_time = final.is_real & (final.end_times > final.start_times)
    counts += jnp.where(lasts_any_time[..., None], in_final_gaps, 0).sum(axis=0)
    if expected.n_bridges:
        counts += jnp.where(bridges.is_real[..., None], _counts_in_bridges(bridges, expected), 0).sum(axis=0)
    return counts
