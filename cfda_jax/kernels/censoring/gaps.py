"""What the Aalen-Johansen chain expects of a path in its gaps, given the states that were seen around them.

The symbols are those of docs/methods.md, under "State probabilities under censoring". Step s of the chain has the
transition matrix P_s and leads to the state X_s, and P(a, b) = P_a ... P_(b-1). A gap holds the steps a <= s < b, and
the state x was seen before it. There are two kinds of gap:

- A *bridge* ends when the path is seen again, in a state y. The time before a late entry is a bridge too.
- A *final gap* lasts to the window's end, so nothing is known after it.

`find_gaps` lists both kinds. `probabilities_in_gaps` says where a path was in them, and `ExpectedReward` what it earned
there, which is how an incomplete path gets its scores. The products P(a, b) come from segment_tree.py.

The chain is estimated from `flows`, the table of the jumps N_s and of the entries and exits. A `Clock` holds its grid.
Step s is taken at edge s, the window runs from `ticks.first` to `ticks.last`, and times that differ by less than
`ticks.slack` are the same. The K states of a process are numbered from 0, and the number K stands for unknown.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.data.packed import Paths
from cfda_jax.kernels.censoring.events import Clock, ProcessRecords, decode_records, latest_before, previous
from cfda_jax.kernels.censoring.product_integral import Chain, estimate_chain
from cfda_jax.kernels.censoring.segment_tree import SegmentTree, build_tree, propagate
from cfda_jax.kernels.censoring.small_matrices import matrix_product
from cfda_jax.pytrees import Leaf, as_pytree, static

# Every jump gets this probability at every step, so that a new path may make one that the fit never saw.
MIN_PROBABILITY = 1e-14
# If a process, a state x and steps a and b can be chosen in at most so many ways, all such bridges are tabulated once.
MAX_TABULATED_BRIDGES = 1 << 15


class Gaps(NamedTuple):
    """Stretches of unknown time, each in one process of one path."""

    processes: Int[Leaf, "*gap"]
    start_times: Float[Leaf, "*gap"]
    end_times: Float[Leaf, "*gap"]
    states_before: Int[Leaf, "*gap"]
    """The state x. It is 0 if nothing was seen before, where any state would do, since all rows of P_0 are equal."""
    states_after: Int[Leaf, "*gap"]
    """The state y, which is the unknown state after a final gap."""
    first_steps: Int[Leaf, "*gap"]
    """The step a."""
    stop_steps: Int[Leaf, "*gap"]
    """The step b, which is the first one after the gap."""
    is_real: Bool[Leaf, "*gap"]
    """False where the entry only pads a path that has fewer gaps than others."""


class PathGaps(NamedTuple):
    """The gaps of a tile of paths, in arrays of the shape (gap, path)."""

    final: Gaps
    """The final gap of each process. It lasts no time if the process was seen to the window's end."""
    bridges: Gaps


def find_gaps(paths: Paths, clock: Clock, n_bridges: int) -> PathGaps:
    """List the final gaps and the bridges of paths that have at most `n_bridges` bridges each."""
    records = decode_records(paths, clock.coding)
    ticks = clock.steps.ticks
    is_known = records.states < clock.coding.n_local
    last_seen = latest_before(is_known)
    ends_bridge = is_known & ~previous(is_known, False) & (records.times > ticks.first + ticks.slack)

    n_processes = len(clock.coding.states)
    # A bridge takes two records: the one that starts it, and the one that ends it.
    n_bridges = min(n_bridges, len(records.times) // 2)
    return PathGaps(
        final=_gaps_ending_at(records.is_end, n_processes, records, is_known, last_seen, clock),
        bridges=_gaps_ending_at(ends_bridge, n_bridges, records, is_known, last_seen, clock),
    )


def _gaps_ending_at(
    ends_gap: Bool[Array, "record path"],
    n_gaps: int,
    records: ProcessRecords,
    is_known: Bool[Array, "record path"],
    last_seen: Int[Array, "record path"],
    clock: Clock,
) -> Gaps:
    """Describe the gaps that end at the first `n_gaps` marked records of each path.

    `last_seen` holds, for each record, the row of the latest earlier record whose state is known, or -1.
    """
    steps = clock.steps
    ticks = steps.ticks

    def take(field: Array, rows: Int[Array, "gap path"]) -> Array:
        return jnp.take_along_axis(field, rows, axis=0, mode="clip")

    # Find the records on both sides. Gap g (from 0) ends at the first row by which more than g gaps have ended.
    n_ended = jnp.cumsum(ends_gap, axis=0, dtype=jnp.int32)
    gap_numbers = jnp.arange(n_gaps, dtype=jnp.int32)[:, None, None]
    row_after = (n_ended <= gap_numbers).sum(axis=1)
    row_before = take(last_seen, row_after)
    processes = take(records.processes, row_after)
    was_seen_before = (row_before >= 0) & (take(records.processes, row_before) == processes)

    # A gap starts at the record after the last known one. Where a side is not known, it reaches the window's edge.
    start_times = jnp.where(was_seen_before, take(records.times, row_before + 1), ticks.first)
    end_times = jnp.where(take(is_known, row_after), take(records.times, row_after), ticks.last)

    # A step at the very start belongs to the gap, unless the state was seen at that instant, as at a visit.
    is_seen_at_start = (take(records.times, row_before) == start_times) & ~clock.coding.open_ends
    last_seen_times = start_times - 2 * ticks.slack * ~is_seen_at_start
    first_steps = jnp.where(was_seen_before, steps.taken_by(last_seen_times) + 1, 0)
    stop_steps = jnp.maximum(steps.taken_by(end_times) + 1, first_steps)
    has_length = end_times > start_times + ticks.slack

    return Gaps(
        processes=processes,
        start_times=start_times,
        end_times=end_times,
        states_before=jnp.where(was_seen_before, take(records.states, row_before), 0),
        states_after=take(records.states, row_after),
        first_steps=jnp.where(has_length, first_steps, stop_steps),
        stop_steps=stop_steps,
        is_real=row_after < len(records.times),
    )


def estimate_positive_chain(flows: Float[Array, "step process source target"], clock: Clock) -> Chain:
    """Estimate the chain, and make every jump possible, so that no bridge has P(a, b)[x, y] = 0."""
    chain = estimate_chain(flows, clock)
    matrices = chain.matrices + MIN_PROBABILITY
    return chain._replace(matrices=matrices / matrices.sum(axis=-1, keepdims=True))


def probabilities_in_gaps(
    tree: SegmentTree,
    processes: Int[Array, " gap"],
    states_before: Int[Array, " gap"],
    states_after: Int[Array, " gap"],
    first_steps: Int[Array, " gap"],
    next_steps: Int[Array, " gap"],
    stop_steps: Int[Array, " gap"],
) -> Float[Array, "gap state"]:
    """Compute the distribution of the state inside each gap, just before a step c of `next_steps`, with a <= c <= b.

    This is the smoothed distribution of the forward-backward algorithm:

        Pr(X_(c-1) = z | x, y) = P(a, c)[x, z] P(c, b)[z, y] / P(a, b)[x, y].

    In a final gap there is no y to condition on, and it is P(a, c)[x, z].
    """
    n_gaps = len(processes)
    n_states = tree.n_states
    identity = jnp.eye(n_states)

    # Forward: the row P(a, c)[x, :].
    from_state_before = identity[states_before, None]
    predicted = propagate(tree, from_state_before, processes, first_steps, next_steps).probabilities[:, 0]

    # Backward: the column P(c, b)[:, y].
    from_every_state = jnp.tile(identity, (n_gaps, 1, 1))
    to_gap_end = propagate(tree, from_every_state, processes, next_steps, stop_steps).probabilities
    likelihoods = to_gap_end[jnp.arange(n_gaps), :, states_after]

    # A bridge that holds no step stays in x, whatever is seen after it.
    is_conditioned = (states_after < n_states) & (stop_steps > first_steps)
    smoothed = predicted * jnp.where(is_conditioned[:, None], likelihoods, 1)
    return smoothed / smoothed.sum(axis=1, keepdims=True)


class Reward(Protocol):
    """Something that a path earns over time, at a rate that depends on its state, such as its scores."""

    def until(self, times: Float[Array, "*time"], states: Int[Array, "*time"]) -> Float[Array, "*time reward"]:
        """Give what is earned by staying in a state of the cohort up to a time. State -1 earns nothing."""


def _final_gap_moments(
    chain: Chain, step_rewards: Float[Array, "step process state reward"], order: int
) -> Float[Array, "edge process state moment reward"]:
    """Compute E[R^k | x] for k = 1 to `order`, where R is the reward of a final gap, for every first step a.

    With r_s for the reward of step s, the two moments u and v follow backward recursions from 0 at the window's end:

        u_a = P_a (r_a + u_(a+1)),    v_a = P_a (r_a (r_a + 2 u_(a+1)) + v_(a+1)).
    """

    def expected_sum(terms: Float[Array, "step process state reward"]) -> Float[Array, "edge process state reward"]:
        given_state_before = matrix_product(chain.matrices, chain.expected(terms))
        return jnp.pad(given_state_before, ((0, 1), (0, 0), (0, 0), (0, 0)))

    means = expected_sum(step_rewards)
    moments = [means]
    if order == 2:
        moments.append(expected_sum(step_rewards * (step_rewards + 2 * means[1:])))
    return jnp.stack(moments, axis=3)


def _bridge_moments(
    tree: SegmentTree,
    processes: Int[Array, " gap"],
    states_before: Int[Array, " gap"],
    first_steps: Int[Array, " gap"],
    stop_steps: Int[Array, " gap"],
) -> Float[Array, "gap after moment reward"]:
    """Compute the moments of a bridge's reward R, for every state y in which it may end.

    With M_k(a, b)[x, y] = E[R^k 1(X_(b-1) = y) | x], of which M_0(a, b) is P(a, b), they are

        E[R^k | x, y] = M_k(a, b)[x, y] / M_0(a, b)[x, y].
    """
    from_state_before = jax.nn.one_hot(states_before, tree.n_states, dtype=tree.dtype)[:, None]
    joint = propagate(tree, from_state_before, processes, first_steps, stop_steps)
    # The orders k >= 1 are laid along the axis of rows, which has length 1.
    conditional = ratio(jnp.concatenate(joint.by_order[1:], axis=2), joint.by_order[0])
    return conditional.transpose(0, 3, 2, 1)


def tabulate_bridges(
    tree: SegmentTree, n_edges: int
) -> Float[Array, "process before first stop after moment reward"] | None:
    """Compute E[R^k | x, y] in every possible bridge, or give None if these are too many."""
    n_processes = tree.nodes.probabilities.shape[1]
    table_shape = (n_processes, tree.n_states, n_edges, n_edges)
    if math.prod(table_shape) > MAX_TABULATED_BRIDGES:
        return None
    processes, states_before, first_steps, stop_steps = jnp.indices(table_shape).reshape(4, -1)
    moments = _bridge_moments(tree, processes, states_before, first_steps, stop_steps)
    return moments.reshape(*table_shape, *moments.shape[1:])


def moments_in_bridges(
    tree: SegmentTree, table: Float[Array, "process before first stop after moment reward"] | None, bridges: Gaps
) -> Float[Array, "gap path moment reward"]:
    """Give E[R^k | x, y] for each bridge, from the table if there is one, and otherwise from the tree."""
    if table is not None:
        return table[
            bridges.processes, bridges.states_before, bridges.first_steps, bridges.stop_steps, bridges.states_after
        ]
    flat = jax.tree.map(jnp.ravel, bridges)
    by_state_after = _bridge_moments(tree, flat.processes, flat.states_before, flat.first_steps, flat.stop_steps)
    moments = by_state_after[jnp.arange(len(by_state_after)), flat.states_after]
    return moments.reshape(*bridges.processes.shape, *moments.shape[1:])


@as_pytree
@dataclass(frozen=True, eq=False)
class ExpectedReward:
    """The tables from which the mean of a path's reward in its unknown time follows, and at order 2 its variance.

    `tabulate_expected_reward` builds them once for a chain. They are then called on each tile of paths.
    """

    clock: Clock
    reward: Reward
    earned_by_edge: Float[Array, "edge process state reward"]
    """What staying in each state earns up to each edge between steps. Its differences are the r_s."""
    final_moments: Float[Array, "edge process state moment reward"]
    """E[R^k | x] in a final gap, by its first step."""
    tree: SegmentTree | None
    """The matrices M_k of runs of steps, if any path has a bridge."""
    bridge_moments: Float[Array, "process before first stop after moment reward"] | None
    """E[R^k | x, y] in every possible bridge, if these are few."""
    n_bridges: int = static()

    def __call__(self, paths: Paths) -> Float[Array, "path moment reward"]:
        """Compute the mean of what each path earns in its unknown time, followed at order 2 by the variance.

        Both add up over a path's gaps, since these are independent given the states around them. Different processes
        are taken to be independent too.
        """
        final, bridges = find_gaps(paths, self.clock, self.n_bridges)

        # The last step ends with the window, so it does not overshoot a final gap.
        moments = self.final_moments[final.first_steps, final.processes, final.states_before]
        in_final_gaps = self._sum_over_gaps(final, moments, end_correction=jnp.zeros_like(moments[:, :, 0]))
        if not self.n_bridges:
            return in_final_gaps

        # A bridge's last step earns up to edge b, which is after the bridge's end. That excess is taken back.
        has_steps = bridges.stop_steps > bridges.first_steps
        last_states = jnp.where(has_steps, bridges.states_after, bridges.states_before)
        end_correction = self._earned_since_edge(bridges.stop_steps, bridges.end_times, bridges.processes, last_states)
        assert self.tree is not None
        moments = moments_in_bridges(self.tree, self.bridge_moments, bridges)
        return in_final_gaps + self._sum_over_gaps(bridges, moments, end_correction)

    def _earned_since_edge(
        self,
        edges: Int[Array, "gap path"],
        times: Float[Array, "gap path"],
        processes: Int[Array, "gap path"],
        states: Int[Array, "gap path"],
    ) -> Float[Array, "gap path reward"]:
        """Give what staying in a state earns from an edge to a time. The sign is reversed if the time comes first."""
        cohort_states = jnp.asarray(self.clock.coding.states)[processes, states]
        return self.reward.until(times, cohort_states) - self.earned_by_edge[edges, processes, states]

    def _sum_over_gaps(
        self,
        gaps: Gaps,
        moments: Float[Array, "gap path moment reward"],
        end_correction: Float[Array, "gap path reward"],
    ) -> Float[Array, "path moment reward"]:
        """Turn each gap's moments of R into a mean and a variance, and add these up by path.

        R is earned between the edges a and b, whereas a gap starts and ends at any time. The states in the pieces
        between the two are known, so that the corrections move the mean and leave the variance.
        """
        # The path stays in x from the gap's start to edge a.
        start_correction = self._earned_since_edge(
            gaps.first_steps, gaps.start_times, gaps.processes, gaps.states_before
        )
        correction = end_correction - start_correction

        means = moments[:, :, :1]
        mean_squares = moments[:, :, 1:]  # This is empty at order 1.
        variances = jnp.maximum(mean_squares - means**2, 0)
        by_gap = jnp.concatenate([means + correction[:, :, None], variances], axis=2)

        is_counted = gaps.is_real & (gaps.end_times > gaps.start_times)
        return jnp.where(is_counted[..., None, None], by_gap, 0).sum(axis=0)


def tabulate_expected_reward(
    flows: Float[Array, "step process source target"], clock: Clock, reward: Reward, order: int, n_bridges: int
) -> ExpectedReward:
    """Build the tables of a reward under the chain of these flows, for paths with at most `n_bridges` bridges.

    Order 1 gives means, and order 2 variances too.
    """
    chain = estimate_positive_chain(flows, clock)
    earned_by_edge = reward.until(clock.steps.edges[:, None, None], clock.coding.states[None])
    step_rewards = jnp.diff(earned_by_edge, axis=0)
    final_moments = _final_gap_moments(chain, step_rewards, order)

    tree = None
    bridge_moments = None
    if n_bridges:
        tree = build_tree(chain.matrices, step_rewards, order)
        bridge_moments = tabulate_bridges(tree, n_edges=len(earned_by_edge))
    return ExpectedReward(clock, reward, earned_by_edge, final_moments, tree, bridge_moments, n_bridges)
