"""Ward's tree for weighted points, in SciPy's format. SciPy itself takes no weights, and stores all distances."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist


def ward_linkage(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By the nearest-neighbour chain, which needs the distances from one cluster at a time."""
    count = len(points)
    centres, inverse_weights, nodes = np.array(points, order="C"), 1 / weights, np.arange(count)
    merges, chain = [], [0]
    # The clusters that are left fill the first rows.
    for alive in range(count, 1, -1):
        while True:
            here = chain[-1]
            costs = cdist(centres[here, None], centres[:alive], "sqeuclidean")[0]
            costs /= inverse_weights[:alive] + inverse_weights[here]
            costs[here] = np.inf
            nearest = int(costs.argmin())
            if len(chain) > 1 and costs[chain[-2]] <= costs[nearest]:
                break
            chain.append(nearest)
        cost, (kept, freed), last = costs[chain[-2]], sorted(chain[-2:]), alive - 1
        merges.append((nodes[kept], nodes[freed], np.sqrt(2 * cost)))
        share = inverse_weights[kept] / (inverse_weights[kept] + inverse_weights[freed])
        centres[kept] += share * (centres[freed] - centres[kept])
        inverse_weights[kept], nodes[kept] = share * inverse_weights[freed], 2 * count - alive
        centres[freed], inverse_weights[freed], nodes[freed] = centres[last], inverse_weights[last], nodes[last]
        chain = [freed if place == last else place for place in chain[:-2]] or [kept]
    return _in_order_of_height(np.array(merges).reshape(-1, 3))


def _in_order_of_height(merges: np.ndarray) -> np.ndarray:
    count, pairs = len(merges) + 1, merges[:, :2].astype(int)
    heights, sizes = np.zeros(2 * count - 1), np.ones(2 * count - 1)
    for node, (pair, height) in enumerate(zip(pairs, merges[:, 2], strict=True), count):
        # Rounding must not put a merge below those that it builds on.
        heights[node], sizes[node] = max(height, *heights[pair]), sizes[pair].sum()
    order = np.argsort(heights[count:], kind="stable")
    names = np.concatenate([np.arange(count), count + np.argsort(order)])
    return np.column_stack([np.sort(names[pairs], axis=1), heights[count:], sizes[count:]])[order]


def cut_tree(linkage: np.ndarray, n_clusters: int, weights: np.ndarray) -> np.ndarray:
    """Each leaf's cluster, numbered from the largest."""
    count = len(linkage) + 1
    parents = np.arange(2 * count - 1)
    parents[linkage[: count - n_clusters, :2].astype(int)] = count + np.arange(count - n_clusters)[:, None]
    while (parents != parents[parents]).any():
        parents = parents[parents]
    labels = pd.factorize(parents[:count])[0]
    return np.argsort(np.argsort(-np.bincount(labels, weights), kind="stable"))[labels]


def with_duplicates(linkage: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    """The tree with a leaf per individual: equal rows first merge at height 0."""
    count, order = len(leaves), np.argsort(leaves, kind="stable")
    repeated = np.diff(leaves[order], prepend=-1) == 0
    tops = np.where(repeated, count + np.cumsum(repeated) - 1, order)
    ties = np.column_stack([np.roll(tops, 1), order, np.zeros(count)])[repeated]
    names = np.concatenate([tops[~np.roll(repeated, -1)], count + len(ties) + np.arange(len(linkage))])
    return _in_order_of_height(np.vstack([ties, np.column_stack([names[linkage[:, :2].astype(int)], linkage[:, 2]])]))
