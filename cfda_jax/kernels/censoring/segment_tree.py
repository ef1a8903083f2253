"""Products of a chain's matrices over any run of steps, from a segment tree.

A gap needs P(a, b) = P_a ... P_(b-1) for any steps a and b. Dividing one cumulative product by another would invert
matrices that may be singular. A segment tree holds instead the products over aligned runs of 1, 2, 4, ... steps, and
any run of steps is made of at most two of these from each level.

The tree can carry the moments of a reward along. If R is the sum of the rewards r_s(X_s) over a <= s < b, then

    M_k(a, b)[x, y] = E[R^k 1(X_(b-1) = y) | X_(a-1) = x],

so that M_0(a, b) = P(a, b). The symbols are those of docs/methods.md, under "State probabilities under censoring".
"""

import math
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.kernels.censoring.small_matrices import matrix_product
from cfda_jax.pytrees import Leaf


class MomentMatrices(NamedTuple):
    """The matrices M_0, M_1, ... of some runs of steps."""

    by_order: list[Float[Array, "*run reward from to"]]
    """M_0 does not depend on the reward, so its axis of rewards has length 1."""

    @property
    def probabilities(self) -> Float[Array, "*run from to"]:
        """The transition probabilities M_0."""
        return self.by_order[0][..., 0, :, :]

    def select(self, runs: slice | tuple[Array, ...]) -> "MomentMatrices":
        """Give the matrices of some of the runs."""
        return MomentMatrices([matrices[runs] for matrices in self.by_order])


def _compose(earlier: MomentMatrices, later: MomentMatrices) -> MomentMatrices:
    """Join two consecutive runs by the binomial theorem: M_k(a, c) = sum over j of C(k, j) M_j(a, b) M_(k-j)(b, c)."""
    by_order = []
    for k in range(len(earlier.by_order)):
        terms = (math.comb(k, j) * matrix_product(earlier.by_order[j], later.by_order[k - j]) for j in range(k + 1))
        by_order.append(reduce(jnp.add, terms))
    return MomentMatrices(by_order)


class SegmentTree(NamedTuple):
    """The moment matrices of all aligned runs of 1 step, followed by those of 2 steps, of 4 steps, and so on."""

    nodes: MomentMatrices
    """Their leading axes are (node, process)."""

    @property
    def n_states(self) -> int:
        return self.nodes.by_order[0].shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.nodes.by_order[0].dtype

    @property
    def level_sizes(self) -> Int[np.ndarray, " level"]:
        """The number of nodes at each level. A grid has 2^h + 1 steps, so that its tree has 2^(h+1) nodes."""
        n_leaves = len(self.nodes.by_order[0]) // 2 + 1
        levels = np.arange((n_leaves - 1).bit_length())
        return n_leaves >> levels


def build_tree(
    matrices: Float[Array, "step process from to"],
    step_rewards: Float[Array, "step process state reward"] | None = None,
    order: int = 0,
) -> SegmentTree:
    """Build the tree of M_0 to M_order. The leaf of step s holds M_k[x, y] = P_s[x, y] r_s(y)^k."""
    leaves = [matrices[:, :, None]]
    for _ in range(order):
        assert step_rewards is not None
        leaves.append(leaves[-1] * step_rewards.mT[..., None, :])
    return tree_of_steps(MomentMatrices(leaves))


def tree_of_steps(leaves: MomentMatrices) -> SegmentTree:
    """Build the tree from the moment matrices of the single steps."""
    levels = [leaves]
    n_pairs = len(leaves.probabilities) // 2
    while n_pairs:
        left_children = levels[-1].select(slice(0, 2 * n_pairs, 2))
        right_children = levels[-1].select(slice(1, 2 * n_pairs, 2))
        levels.append(_compose(left_children, right_children))
        n_pairs //= 2
    return SegmentTree(jax.tree.map(lambda *by_level: jnp.concatenate(by_level), *levels))


class _Progress(NamedTuple):
    """How far each gap has been crossed."""

    moments: MomentMatrices
    next_steps: Int[Array, " gap"]


class _Level(NamedTuple):
    """A level of the tree, as it is met on the way up or down."""

    height: Int[Leaf, ""]
    first_node: Int[Leaf, ""]
    is_ascending: Bool[Leaf, ""]


def _advance(
    tree: SegmentTree, processes: Int[Array, " gap"], stop_steps: Int[Array, " gap"], progress: _Progress, level: _Level
) -> tuple[_Progress, None]:
    """Take each gap through the node of this level that starts at its next step, if that node is one of the gap's."""
    node_in_level = progress.next_steps >> level.height
    after_node = progress.next_steps + (1 << level.height)
    # On the way up, a left child is skipped, since its parent starts at the same step.
    is_right_child = (node_in_level & 1) == 1
    is_taken = (after_node <= stop_steps) & (is_right_child | ~level.is_ascending)

    nodes = tree.nodes.select((level.first_node + node_in_level, processes))
    extended = _compose(progress.moments, nodes)
    moments = jax.tree.map(partial(jnp.where, is_taken[:, None, None, None]), extended, progress.moments)
    return _Progress(moments, jnp.where(is_taken, after_node, progress.next_steps)), None


def propagate(
    tree: SegmentTree,
    distributions: Float[Array, "gap row state"],
    processes: Int[Array, " gap"],
    first_steps: Int[Array, " gap"],
    stop_steps: Int[Array, " gap"],
) -> MomentMatrices:
    """Propagate distributions over the steps [first, stop): give `distributions` @ M_k(first, stop) for each order k.

    The results have the shape (gap, reward, row, state). All gaps go up the tree and down again together, and take at
    most one node from each level in each direction.
    """
    level_sizes = tree.level_sizes
    first_nodes = (np.cumsum(level_sizes) - level_sizes).astype(np.int32)
    ascending = np.arange(len(level_sizes), dtype=np.int32)
    heights = np.append(ascending, ascending[::-1])
    levels = _Level(heights, first_nodes[heights], is_ascending=np.arange(len(heights)) < len(ascending))

    # Before the first step nothing has been earned, so all orders but 0 vanish.
    n_gaps, n_rows, n_states = distributions.shape
    by_order = [distributions[:, None]]
    for matrices in tree.nodes.by_order[1:]:
        n_rewards = matrices.shape[2]
        by_order.append(jnp.zeros((n_gaps, n_rewards, n_rows, n_states), distributions.dtype))
    start = _Progress(MomentMatrices(by_order), first_steps.astype(jnp.int32))

    end, _ = jax.lax.scan(partial(_advance, tree, processes, stop_steps), start, levels)
    return end.moments
