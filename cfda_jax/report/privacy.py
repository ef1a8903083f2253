"""Which clusters, groups and levels would show individuals, because they are small or are the individuals."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.covariates.columns import is_factor
from cfda_jax.covariates.groups import has_frequencies, unit_keys
from cfda_jax.data.aliases import Label
from cfda_jax.errors import WITHHELD
from cfda_jax.io.layouts import ANY_ID

# No group or cluster with fewer members is shown.
MIN_MEMBERS = 10
# A cluster with so many is always shown. Between the two sizes, it must hold 1% of all.
ENOUGH_MEMBERS = 50
SMALL_GROUPS = f"groups of under {MIN_MEMBERS}"


def _head_counts(paths: Trajectories) -> np.ndarray:
    """Give the number of people that each path stands for. A sampling weight does not hide anyone in a crowd."""
    return paths.weights if has_frequencies(records_of(paths)) else paths.weights > 0


def are_tiny(
    labels: Int[np.ndarray, " path"], paths: Trajectories, n_clusters: int = 0
) -> Bool[np.ndarray, " cluster"]:
    """Tell of each cluster whether it has too few members to be shown. `n_clusters` counts empty ones too."""
    has_cluster = labels >= 0
    return are_tiny_sizes(np.bincount(labels[has_cluster], _head_counts(paths)[has_cluster], minlength=n_clusters))


def are_tiny_sizes(sizes: Float[np.ndarray, " cluster"]) -> Bool[np.ndarray, " cluster"]:
    """Tell the same from the clusters' numbers of members."""
    one_percent = sizes.sum() / 100
    return sizes < np.clip(one_percent, MIN_MEMBERS, ENOUGH_MEMBERS)


def are_outside_tiny_clusters(labels: Int[np.ndarray, " path"], paths: Trajectories) -> Bool[np.ndarray, " path"]:
    """Tell of each path whether its cluster is large enough for it to be drawn."""
    return ~are_tiny(labels, paths)[labels]


def _are_people(labels: pd.Series, paths: Trajectories) -> bool:
    """Tell whether a column's labels stand for individuals.

    They do if the column is named like an id, or if it divides the paths as the design's unit does, or as a part of
    the id does that is named like one or has the most values.
    """
    if ANY_ID.match(labels.name):
        return True
    id_columns = paths.ids.to_frame(index=False)
    finest = id_columns.nunique().idxmax()
    identifiers = [id_columns[name] for name in (finest, *filter(ANY_ID.match, id_columns))]
    units = unit_keys(records_of(paths))
    if units is not None:
        identifiers.append(units)
    codes, _ = pd.factorize(labels)
    return any(np.array_equal(pd.factorize(identifier)[0], codes) for identifier in identifiers)


def personal_covariates(paths: Trajectories) -> list[str]:
    """Name the covariates whose levels stand for individuals, such as the subject in "product + subject"."""
    return [str(name) for name, labels in paths.covariates.items() if _are_people(labels, paths)]


def small_levels(paths: Trajectories) -> list[tuple[Label, Label]]:
    """List the levels that too few have for them to be shown, each with its covariate."""
    head_counts = pd.Series(_head_counts(paths))
    levels: list[tuple[Label, Label]] = []
    for name, values in paths.covariates.items():
        if is_factor(values):
            sizes = head_counts.groupby(values.array, observed=True).sum()
            levels += [(name, level) for level in sizes.index[sizes < MIN_MEMBERS]]
    return levels


def hidden_levels(labels: pd.Series, paths: Trajectories) -> pd.Index:
    """List the levels of one column that may not be shown, because they are small or stand for individuals."""
    sizes = pd.Series(_head_counts(paths)).groupby(pd.Categorical(labels), observed=True).sum()
    return sizes.index if _are_people(labels, paths) else sizes.index[sizes < MIN_MEMBERS]


def without_levels(text: str, covariates: Collection[str]) -> str:
    """Withhold the levels of some covariates wherever a text has a column of a formula, such as subject[T.Ann]."""
    level = r"\[[^\]]*\]"
    for name in covariates:
        # The name may stand in backticks, or in a call such as C(subject, Sum).
        factor = rf"(?<!\w){re.escape(name)}`?(?:,[^\[]*)?\)?"
        text = re.sub(f"({factor}){level}", rf"\1{WITHHELD}", text)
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
    small_groups = sizes.index[sizes < MIN_MEMBERS]
    groups = groups.add_categories([SMALL_GROUPS])
    groups[groups.isin(small_groups)] = SMALL_GROUPS
    return groups.remove_unused_categories()
