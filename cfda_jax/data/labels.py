"""The labels of states: their order, their codes and their spelling."""

import numbers
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label, States
from cfda_jax.data.columns import refuse_cells
from cfda_jax.data.records import CODE, MAX_STATES, NO_STATE
from cfda_jax.errors import DataError, listing, show, warn


def labels_of(given: Any) -> list[Label]:
    """Give None, one label or several labels as a list."""
    if given is None:
        return []
    if isinstance(given, str | numbers.Number):
        return [given]
    return list(given)


def label_index(labels: Iterable[Label], name: str | None = "state") -> pd.Index:
    """Build a flat index of labels, even if they are tuples."""
    return pd.Index(list(labels), name=name, tupleize_cols=False)


def state_mask(states: States, chosen: Collection[Label]) -> np.ndarray:
    """Mask the chosen states. A further entry, which is False, lets any code index the mask, even `NO_STATE`."""
    is_chosen = [label in chosen for label in states]
    return np.array([*is_chosen, False])


def sort_labels(labels: Iterable[Label]) -> list[Label]:
    """Sort labels: first the numbers by size, and then all others as text."""
    return sorted(labels, key=_sort_key)


def _sort_key(label: Label) -> tuple[int, Any]:
    return (0, label) if isinstance(label, numbers.Real) else (1, str(label))


def union_of_states(first: Sequence[Label], second: Sequence[Label]) -> States:
    """Unite two sets of states, in the order of whichever holds them all, or else in sorted order."""
    union = {*first, *second}
    for states in (first, second):
        if len(states) == len(union):
            return tuple(states)
    return tuple(sort_labels(union))


def code_states(cells: pd.Series, states: Iterable[Label] | None, quiet: bool = False) -> tuple[np.ndarray, States]:
    """Give the code of each cell's state, which is `NO_STATE` where it is missing, and the labels.

    The labels are the given `states`, or else the column's categories, or else its values in sorted order. Unless
    `quiet`, labels that are spelled nearly alike get a warning.
    """
    is_categorical = isinstance(cells.dtype, pd.CategoricalDtype)
    if is_categorical:
        value_codes, distinct = cells.cat.codes.to_numpy(), cells.cat.categories
    else:
        value_codes, distinct = pd.factorize(cells)
    _refuse_too_many_states(cells.name, distinct)

    values = distinct.tolist()
    if states is not None:
        labels = [label.item() if isinstance(label, np.generic) else label for label in states]
    else:
        labels = values if is_categorical else sort_labels(values)
    code_by_label = {label: code for code, label in enumerate(labels)}
    if len(code_by_label) < len(labels):
        raise DataError(f"states repeats a label: {listing(labels, 12)}.", "List each state once.")

    code_by_value = [code_by_label.get(value, NO_STATE) for value in values]
    codes = np.array([*code_by_value, NO_STATE], CODE)[value_codes]
    if states is not None:
        refuse_cells(
            cells,
            (codes < 0) & (value_codes >= 0),
            f"has a state that is not among {listing(labels, 12)}",
            "Add it to states=, or correct these rows.",
            "Add it to --states, or correct these rows.",
        )
    if not quiet:
        _warn_of_similar_labels(labels)
    return codes, tuple(labels)


def _refuse_too_many_states(name: Label, distinct: pd.Index) -> None:
    if len(distinct) > MAX_STATES:
        raise DataError(
            f"Column {show(name)} has {len(distinct):,} different values ({listing(distinct, 3)}), "
            f"and the limit is {MAX_STATES:,} states.",
            "Name the column that holds the states with state=, or bin measurements with from_curves.",
            "Name the column that holds the states with --state, or bin measurements with --bins.",
        )


def spelling_of(label: Label) -> str:
    """Give a text that is the same for labels which differ only in how they were typed."""
    folded = unicodedata.normalize("NFKC", str(label)).casefold()
    return "".join(folded.split()).rstrip(".")


def _warn_of_similar_labels(labels: Sequence[Label]) -> None:
    by_spelling = defaultdict(list)
    for label in labels:
        by_spelling[spelling_of(label)].append(label)
    similar = [listing(group) for group in by_spelling.values() if len(group) > 1]
    if similar:
        warn(
            "Some states differ only in case or spaces or in how a sign is typed, and are kept apart: "
            f"{'; '.join(similar)}. If they are the same, correct the data or merge them with paths.recode."
        )


def states_in_order(columns: list[pd.Series], leading: list[Label], categorical: list[pd.Series]) -> list[Label]:
    """Order the states: the `leading` ones, then those of categorical columns in their order, then the rest sorted."""
    seen = dict.fromkeys(label for cells in columns for label in cells.dropna().unique().tolist())
    in_categories = [label for cells in categorical for label in cells.cat.categories.tolist() if label in seen]
    return list(dict.fromkeys([*leading, *in_categories, *sort_labels(seen)]))
