"""Which clusters, groups and levels would show individuals, because they are small or are the individuals."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.covariates.groups import has_frequencies, unit_keys
from cfda_jax.errors import WITHHELD
from cfda_jax.io.synonyms import named_like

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


def _are_people(labels: pd.Series, paths: Trajectories) -> bool:
    """Tell whether a column is named like an id, or is the design's unit or the part of the id with most values."""
    if named_like("id", [labels.name]):
        return True
    parts = paths.ids.to_frame(index=False)
    candidates = [parts[parts.nunique().idxmax()], *(parts[name] for name in named_like("id", list(parts)))]
    if (units := unit_keys(records_of(paths))) is not None:
        candidates.append(units)
    codes = pd.factorize(labels)[0]
    return any(np.array_equal(pd.factorize(candidate)[0], codes) for candidate in candidates)


def personal_covariates(paths: Trajectories) -> list[str]:
    """Name the covariates whose levels stand for individuals, such as the subject in "product + subject"."""
    return [str(name) for name, labels in paths.covariates.items() if _are_people(labels, paths)]


def without_levels(text: str, covariates: Collection[str]) -> str:
    """Withhold the levels of some covariates wherever a text has a column of a formula, such as subject[T.Ann]."""
    for name in covariates:
        text = re.sub(rf"((?<!\w){re.escape(name)}`?(?:,[^\[]*)?\)?)\[[^\]]*\]", rf"\1{WITHHELD}", text)
    return text


def shown_groups(paths: Trajectories, show_ids: bool) -> pd.Categorical | None:
    """Give the groups for a picture. Small ones are pooled, since their labels may be those of individuals."""
    if paths.groups is None:
        return None
    groups = pd.Categorical(paths.groups).remove_unused_categories()
    if show_ids:
        return groups
    if _are_people(paths.groups, paths):
        return None
    sizes = pd.Series(_head_counts(paths)).groupby(groups, observed=True).sum()
    small = sizes.index[sizes < TINY[0]]
    groups = groups.add_categories([SMALL_GROUPS])
    groups[groups.isin(small)] = SMALL_GROUPS
    return groups.remove_unused_categories()
