"""Optimal matching, by which sequence analysts judge a typology. A substitution costs 2 and an insertion 1."""

import numpy as np
import pandas as pd


def matching_distances(sequences: np.ndarray) -> np.ndarray:
    """Compute the distances between sequences of one length, which is at most 64.

    At these costs a distance is twice the number of positions outside the longest common subsequence. That is found
    with a bit for each position.
    """
    codes = pd.factorize(sequences.ravel())[0].reshape(sequences.shape)
    bits = np.uint64(1) << np.arange(codes.shape[1], dtype=np.uint64)
    positions_by_state = np.stack([((codes == code) * bits).sum(axis=1) for code in range(codes.max() + 1)])
    unmatched = np.full((len(codes), len(codes)), ~np.uint64(0))
    for column in codes.T:
        matches = unmatched & positions_by_state[column]
        unmatched = (unmatched + matches) | (unmatched - matches)
    return 2.0 * np.bitwise_count(unmatched & bits.sum())


def explained_share(distances: np.ndarray, labels: np.ndarray) -> float:
    """Compute the share of the discrepancy that lies between the clusters, which is called the pseudo R squared."""
    members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    within = sum(distances[np.ix_(rows, rows)].sum() / len(rows) for rows in members)
    return 1 - within * len(distances) / distances.sum()
