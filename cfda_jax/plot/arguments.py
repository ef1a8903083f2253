"""Checks the arguments `states` and `groups`, which several plots take."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.selection import by_id
from cfda_jax.describe.grouping import as_categories
from cfda_jax.errors import DataError, listing

MAX_GROUPS = 100


def chosen_codes(states: Sequence[Label], chosen: Any) -> list[int]:
    """Give the positions among `states` of one label or of a list of them, or all positions for None."""
    if chosen is None:
        return list(range(len(states)))
    is_one_label = not pd.api.types.is_list_like(chosen) or (isinstance(chosen, tuple) and chosen in states)
    labels = [chosen] if is_one_label else list(chosen)
    unknown = [label for label in labels if label not in states]
    if unknown:
        raise DataError(f"There is no state {listing(unknown)}.", f"The states are {listing(states, 12)}.")
    return [states.index(label) for label in labels]


def as_groups(groups: Any, ids: Any) -> pd.Categorical:
    """Give the group of each individual, of which -1 is none. A Series is matched by id if its index holds the ids."""
    groups = getattr(groups, "labels_", groups)
    grouping = as_categories(by_id(groups, ids if isinstance(ids, pd.Index) else None, "groups"))
    if len(grouping) != len(ids):
        raise DataError(f"There are {len(grouping):,} groups for {len(ids):,} individuals.", "Give one for each.")
    n_groups = len(grouping.categories)
    if not 1 <= n_groups <= MAX_GROUPS:
        raise DataError(f"There are {n_groups:,} groups.", f"A picture can show 1 to {MAX_GROUPS}.")
    return grouping
