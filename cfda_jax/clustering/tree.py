"""Builds and cuts Ward's tree of weighted points.

A tree is SciPy's linkage matrix. Its n leaves are the nodes 0 to n - 1, and row k makes node n + k. A row holds the two
nodes that it merges, the height of the merge, and the number of leaves below it.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.spatial.distance import cdist

Linkage = Float[np.ndarray, "merge 4"]
Merges = Float[np.ndarray, "merge 3"]
"""The first three columns of a linkage, in any order in which each merge follows those that it builds on."""


class _Clusters:
    """The clusters that have not been merged yet. They fill the first `count` rows of the arrays."""

    def __init__(self, points: Float[np.ndarray, "leaf component"], weights: Float[np.ndarray, " leaf"]) -> None:
        self.count = len(points)
        self.nodes = np.arange(len(points))
        self._centres = np.array(points, order="C")
        self._inverse_weights = 1 / weights

    def costs_from(self, row: int) -> Float[np.ndarray, " cluster"]:
        """Compute what merging one cluster with each other adds to the sum of squares: |c - c'|^2 / (1/w + 1/w')."""
        costs = cdist(self._centres[row, None], self._centres[: self.count], "sqeuclidean")[0]
        costs /= self._inverse_weights[: self.count] + self._inverse_weights[row]
        costs[row] = np.inf
        return costs

    def merge(self, kept: int, freed: int, node: int) -> None:
        """Put the union of two clusters in the row `kept`, and move the last cluster to the row `freed`."""
        centres, inverse_weights = self._centres, self._inverse_weights
        share_of_freed = inverse_weights[kept] / (inverse_weights[kept] + inverse_weights[freed])
        centres[kept] += share_of_freed * (centres[freed] - centres[kept])
        inverse_weights[kept] = share_of_freed * inverse_weights[freed]
        self.nodes[kept] = node

        self.count -= 1
        centres[freed] = centres[self.count]
        inverse_weights[freed] = inverse_weights[self.count]
        self.nodes[freed] = self.nodes[self.count]


def _extend_to_mutual_neighbours(chain: list[int], clusters: _Clusters) -> float:
    """Append nearest neighbours to the chain until its last two are each other's, and give their merge's cost."""
    while True:
        costs = clusters.costs_from(chain[-1])
        nearest = int(costs.argmin())
        # A tie goes to the cluster before, so that the chain cannot run in a circle.
        if len(chain) > 1 and costs[chain[-2]] <= costs[nearest]:
            return costs[chain[-2]]
        chain.append(nearest)


def ward_linkage(points: Float[np.ndarray, "leaf component"], weights: Float[np.ndarray, " leaf"]) -> Linkage:
    """Build Ward's tree by the nearest-neighbour chain, which needs the distances from one cluster at a time.

    The height of a merge is the square root of twice its cost, as in R's `ward.D2`.
    """
    n_leaves = len(points)
    clusters = _Clusters(points, weights)
    chain = [0]
    merges = []
    for node in range(n_leaves, 2 * n_leaves - 1):
        cost = _extend_to_mutual_neighbours(chain, clusters)
        kept, freed = sorted(chain[-2:])
        merges.append((clusters.nodes[kept], clusters.nodes[freed], np.sqrt(2 * cost)))
        clusters.merge(kept, freed, node)
        moved = clusters.count
        chain = [freed if row == moved else row for row in chain[:-2]]
        if not chain:
            chain = [kept]
    return _as_linkage(np.array(merges).reshape(-1, 3))


def _as_linkage(merges: Merges) -> Linkage:
    """Sort merges by height, number their nodes in that order, and count the leaves below each."""
    n_leaves = len(merges) + 1
    children = merges[:, :2].astype(int)
    heights = np.zeros(2 * n_leaves - 1)
    sizes = np.ones(2 * n_leaves - 1)
    for node, (pair, height) in enumerate(zip(children, merges[:, 2], strict=True), start=n_leaves):
        # Rounding must not put a merge below those that it builds on.
        heights[node] = max(height, *heights[pair])
        sizes[node] = sizes[pair].sum()
    order = np.argsort(heights[n_leaves:], kind="stable")
    new_nodes = np.concatenate([np.arange(n_leaves), n_leaves + np.argsort(order)])
    return np.column_stack([np.sort(new_nodes[children], axis=1), heights[n_leaves:], sizes[n_leaves:]])[order]


def cut_tree(linkage: Linkage, n_clusters: int, weights: Float[np.ndarray, " leaf"]) -> Int[np.ndarray, " leaf"]:
    """Give each leaf's cluster when the highest merges are undone. Clusters are numbered from the heaviest."""
    n_leaves = len(linkage) + 1
    n_merges = n_leaves - n_clusters
    ancestors = np.arange(2 * n_leaves - 1)
    ancestors[linkage[:n_merges, :2].astype(int)] = n_leaves + np.arange(n_merges)[:, None]
    # Each round doubles how far up a node looks, until it has reached its root.
    while (ancestors != ancestors[ancestors]).any():
        ancestors = ancestors[ancestors]
    labels, _ = pd.factorize(ancestors[:n_leaves])
    heaviest_first = np.argsort(-np.bincount(labels, weights), kind="stable")
    return np.argsort(heaviest_first)[labels]


def with_duplicates(linkage: Linkage, leaves: Int[np.ndarray, " individual"]) -> Linkage:
    """Expand a tree to have a leaf for each individual. Those who shared a leaf first merge at height 0, one by one."""
    n_individuals = len(leaves)
    order = np.argsort(leaves, kind="stable")
    is_repeat = np.diff(leaves[order], prepend=-1) == 0
    # In that order, this is the node that holds an individual and all before it in its leaf.
    nodes_so_far = np.where(is_repeat, n_individuals + np.cumsum(is_repeat) - 1, order)
    ties = np.column_stack([np.roll(nodes_so_far, 1), order, np.zeros(n_individuals)])[is_repeat]

    is_last_in_leaf = ~np.roll(is_repeat, -1)
    inner_nodes = n_individuals + len(ties) + np.arange(len(linkage))
    new_nodes = np.concatenate([nodes_so_far[is_last_in_leaf], inner_nodes])
    upper_merges = np.column_stack([new_nodes[linkage[:, :2].astype(int)], linkage[:, 2]])
    return _as_linkage(np.vstack([ties, upper_merges]))
