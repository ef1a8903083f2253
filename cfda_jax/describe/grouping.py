"""The groups that an argument such as `labels` or `groups` stands for."""

from typing import Any

import pandas as pd

from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.data.records import Records
from cfda_jax.data.selection import by_id
from cfda_jax.errors import DataError

# A typology gives this label to someone who was seen for no time.
NO_TYPE = -1


def is_typology(labels: Any) -> bool:
    """Tell whether labels are given as a `Typology`, which lies beside this package and cannot be imported."""
    return hasattr(labels, "mfpca_")


def as_categories(labels: Any) -> pd.Categorical:
    """Give labels, or those of a fitted clustering, as categories. The label -1 becomes a missing one."""
    labels = getattr(labels, "labels_", labels)
    if not pd.api.types.is_list_like(labels) or getattr(labels, "ndim", 1) > 1:
        raise DataError(
            f"The labels are a {type(labels).__name__}, and not one for each individual.",
            'Give a fitted Typology, or a column such as paths.covariates["sex"].',
        )
    grouping = pd.Categorical(labels).remove_unused_categories()
    categories = grouping.categories
    is_coded_by_sign = set(categories) == {-1, 1}
    if categories.dtype.kind == "i" and categories.min() == NO_TYPE and not is_coded_by_sign:
        return grouping.remove_categories(NO_TYPE)
    return grouping


def groups_of(records: Records, labels: Any, name: str = "labels") -> pd.Categorical:
    """Give each path's group, which is missing for those who have none.

    A typology is asked for the types of these very paths, since they may be others than those of its fit.
    """
    if is_typology(labels):
        labels = labels.predict(Trajectories(records))
    labels = getattr(labels, "labels_", labels)
    grouping = as_categories(by_id(labels, records.ids, name, row_numbers=records.row_numbers))
    check_one_each(grouping, len(records), name)
    return grouping


def check_one_each(grouping: pd.Categorical, n_individuals: int, name: str = "labels") -> None:
    """Raise unless there is a label for each individual, and somebody is in a group."""
    if len(grouping) != n_individuals:
        raise DataError(f"There are {len(grouping):,} {name} for {n_individuals:,} individuals.", "Give one for each.")
    if not len(grouping.categories):
        raise DataError(f"All {name} are missing or -1, so nobody is in a group.", "Check how they were made.")
