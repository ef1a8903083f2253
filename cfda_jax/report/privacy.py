"""Which clusters and groups are so small that to show them would be to show individuals."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.covariates.groups import has_frequencies, unit_keys

# A cluster is tiny with fewer members than the first number, or than the second if it has under 1% of all.
TINY = 10, 50
SMALL_GROUPS = f"groups of under {TINY[0]}"


def _head_counts(paths: Trajectories) -> np.ndarray:
    return paths.weights if has_frequencies(records_of(paths)) else paths.weights > 0


def are_tiny(
    labels: Int[np.ndarray, " path"], paths: Trajectories, n_clusters: int = 0
) -> Bool[np.ndarray, " cluster"]:
    sizes = np.bincount(labels, _head_counts(paths), n_clusters)
    return sizes < np.clip(sizes.sum() / 100, *TINY)


def _are_people(groups: pd.Categorical, paths: Trajectories) -> bool:
    """Tell whether the groups are the unit of the design, or the part of the id that has the most values."""
    parts = paths.ids.to_frame(index=False)
    candidates = [parts[parts.nunique().idxmax()]]
    if (units := unit_keys(records_of(paths))) is not None:
        candidates.append(units)
    codes = pd.factorize(groups)[0]
    return any(np.array_equal(pd.factorize(candidate)[0], codes) for candidate in candidates)


def shown_groups(paths: Trajectories, show_ids: bool) -> pd.Categorical | None:
    """Give the groups for a picture. Small ones are pooled, since their labels may be those of individuals."""
    if paths.groups is None:
        return None
    groups = pd.Categorical(paths.groups).remove_unused_categories()
    if show_ids:
        return groups
    if _are_people(groups, paths):
        return None
    sizes = pd.Series(_head_counts(paths)).groupby(groups, observed=True).sum()
    small = sizes.index[sizes < TINY[0]]
    groups = groups.add_categories([SMALL_GROUPS])
    groups[groups.isin(small)] = SMALL_GROUPS
    return groups.remove_unused_categories()
