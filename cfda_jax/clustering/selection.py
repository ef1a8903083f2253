"""The rule by which Ward and the typology choose a number of clusters."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfda_jax.errors import DataError

# A cluster is tiny if it has less than this share of the cohort, and less than this part of an equal share.
TINY_SHARE = 0.05
TINY_PART_OF_EQUAL_SHARE = 0.2

Shares = Float[np.ndarray, " cluster"]


def _adds_tiny_cluster(shares: Shares, shares_before: Shares) -> bool:
    """Tell whether a clustering has more tiny clusters than the one before it."""
    least_share = min(TINY_SHARE, TINY_PART_OF_EQUAL_SHARE / len(shares))
    return bool((shares < least_share).sum() > (shares_before < least_share).sum())


def choose_count(silhouettes: pd.Series, shares: Mapping[int, Shares]) -> int:
    """Choose the number with the best silhouette, among those that add no tiny cluster to the number before.

    The silhouette alone would favour everyone against a few outliers. Both arguments go by ascending numbers.
    """
    eligible = []
    shares_before = np.ones(1)
    for count, cluster_shares in shares.items():
        if not _adds_tiny_cluster(cluster_shares, shares_before):
            eligible.append(count)
        shares_before = cluster_shares
    if not eligible:
        fewest, most = min(shares), max(shares)
        raise DataError(
            f"Every number of clusters from {fewest} to {most} only splits off a tiny cluster: with {fewest}, the "
            f"smallest holds {shares[fewest].min():.2%} of the cohort.",
            f"To see such clusters, give one number, as in n_clusters={fewest}.",
            f"To see such clusters, give one number, as in --clusters {fewest}.",
        )
    return int(silhouettes[eligible].fillna(-1).idxmax())
