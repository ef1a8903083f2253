"""Clusters the scores of a null cohort as the real ones were clustered, and gives the silhouette."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import pdist, squareform

from cfda_jax.clustering.k_means import silhouettes, start_on_sample
from cfda_jax.clustering.sample import as_sample, draw
from cfda_jax.clustering.selection import Shares, choose_count
from cfda_jax.clustering.tree import cut_tree
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError
from cfda_jax.imports import IMPORTING

Scores = Float[np.ndarray, "path component"]


def _chosen_silhouette(silhouette_by_count: pd.Series, shares: dict[int, Shares]) -> float:
    """Give the silhouette of the number that a fit would choose, or the best one if it would refuse them all."""
    try:
        return float(silhouette_by_count[choose_count(silhouette_by_count, shares)])
    except DataError:
        return float(silhouette_by_count.max())


def k_means_silhouette(runner: Runner, counts: Sequence[int], seed: int, scores: Scores) -> float:
    """Compute the silhouette that a `Typology` with these numbers of types would have."""
    drawn = draw(np.ones(len(scores)), False, partial(np.take, scores, axis=0), np.random.default_rng(seed))
    assert drawn is not None
    sample = as_sample(drawn, runner.dtype)
    if sample.n_distinct == 1:
        return 0.0
    counts = sorted({min(count, sample.n_distinct) for count in counts})
    partitions = start_on_sample(runner, sample, counts, scores.shape[1], seed)
    shares = {len(partition.shares): partition.shares for partition in partitions}
    return _chosen_silhouette(pd.Series(silhouettes(runner, sample, partitions), counts), shares)


def ward_silhouette(counts: Sequence[int], n_components: int, stand_for_many: bool, scores: Scores) -> float:
    """Compute the silhouette that `Ward` would have on the cohort's own first principal components.

    Each cohort needs its own, since components sharpen the clusters of the paths that they were fitted to. Ward takes
    a weighted individual as many equal ones. With `stand_for_many` those of this cohort are taken so too.
    """
    with IMPORTING:
        from sklearn.metrics import silhouette_samples

    left_vectors, singular_values, _ = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
    distances = pdist((left_vectors * singular_values)[:, :n_components])
    tree = linkage(distances, "ward")
    distance_matrix = squareform(distances)
    silhouette_by_count = {}
    shares = {}
    for count in sorted({min(count, len(scores) - 1) for count in counts}):
        labels = cut_tree(tree, count, np.ones(len(scores)))
        sizes = np.bincount(labels)
        widths = silhouette_samples(distance_matrix, labels, metric="precomputed")
        if stand_for_many:
            # Its equals lower an individual's mean distance to its cluster by one part in the cluster's size.
            widths += (1 - np.abs(widths)) / sizes[labels]
        silhouette_by_count[count] = widths.mean()
        shares[count] = sizes / len(scores)
    return _chosen_silhouette(pd.Series(silhouette_by_count), shares)
