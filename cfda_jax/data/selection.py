"""What `cohort[key]` and `cohort.select(ids)` mean, and how values are matched by id."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.records import Records
from cfda_jax.errors import DataError, listing, show

# Cross-validation may be nested, and may split a selection.
REMEMBERED_SELECTIONS = 4


def is_by_position(values: Any) -> bool:
    """An array, or a Series or a frame with pandas' default index."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        return True
    index = values.index
    return isinstance(index, pd.RangeIndex) and index.name is None and (index.start, index.step) == (0, 1)


def _are_row_numbers(index: pd.Index, ids: pd.Index) -> bool:
    """Whether these must be the places of the ids in a larger table, of which scikit-learn has taken a part."""
    if ids.nlevels > 1 or ids.dtype.kind not in "iu":
        return not index.astype(str).isin(ids.astype(str)).any()
    order = np.argsort(ids, kind="stable")
    rows, numbers = index.to_numpy(np.int64)[order], ids.to_numpy(np.int64)[order]
    return bool(0 <= rows[0] <= numbers[0] and ((np.diff(rows) > 0) & (np.diff(rows) <= np.diff(numbers))).all())


def by_id(
    values: Any, ids: pd.Index | None, name: str, is_whole: bool = True, row_numbers: Sequence[np.ndarray] = ()
) -> Any:
    """Put a Series or a frame in the order of the ids. This is the one rule for all that the library takes.

    It goes by position if it has pandas' default index, or the row numbers that are left of one after a split, and
    otherwise by id. Unless the ids are the `whole` cohort's, there can have been no split. A cohort that was split
    knows its `row_numbers`.
    """
    if ids is None or is_by_position(values) or values.index.equals(ids):
        return values
    index = values.index
    remedy = "Index it by the ids, or give .to_numpy() to go by position."
    is_lacking = ~ids.isin(index) if index.nlevels == ids.nlevels else np.ones(len(ids), bool)
    may_be_rows = is_whole and index.name is None and index.dtype.kind == "i" and len(index) == len(ids)
    if is_lacking.any() and may_be_rows:
        was_split_alike = any(np.array_equal(index, rows) for rows in row_numbers)
        if was_split_alike or _are_row_numbers(index, ids):
            return values
    if not index.is_unique:
        raise DataError(f"{name} has ids more than once: {listing(index[index.duplicated()].unique())}.", remedy)
    if is_lacking.any():
        strays = index[~index.isin(ids)] if is_whole and index.nlevels == ids.nlevels else []
        others = f", and has {listing(strays)} instead" * bool(len(strays))
        raise DataError(f"{name} lacks ids {listing(ids[is_lacking])}{others}.", remedy)
    return values.iloc[index.get_indexer(ids)]


def positions_of(key: Any, ids: pd.Index) -> np.ndarray | slice:
    size = len(ids)
    if isinstance(key, tuple) and len(key) == 2 and key[1] is Ellipsis:  # how scikit-learn indexes
        key = key[0]
    if isinstance(key, slice):
        return key
    if isinstance(key, pd.Series) and pd.api.types.is_bool_dtype(key):
        key = by_id(key, ids, "The mask")
        if key.hasnans:
            raise DataError(
                f"The mask is missing for ids {listing(ids[key.isna()])}.", "Fill it, as with .fillna(False)."
            )
        key = key.to_numpy(bool)
    positions = np.atleast_1d(np.asarray(key))
    if positions.dtype == bool:
        if positions.shape != (size,):
            raise DataError(f"The mask has {len(positions):,} entries for {size:,} individuals.", "Give one for each.")
        return np.flatnonzero(positions)
    if positions.ndim != 1 or (len(positions) and positions.dtype.kind not in "iu"):
        raise DataError("Square brackets take positions, a slice or a mask.", "For ids use .select(ids).")
    outside = (positions >= size) | (positions < -size)
    if outside.any():
        raise IndexError(f"Position {listing(positions[outside])} is outside a cohort of {size:,}.")
    return positions.astype(np.int64)


def selected(records: Records, positions: np.ndarray | slice) -> Records:
    """Take some paths, and remember their row numbers, by which `by_id` knows a Series that was split with them."""
    size = len(records)
    rows = np.arange(*positions.indices(size)) if isinstance(positions, slice) else positions % max(size, 1)
    earlier = (numbers[rows] for numbers in records.row_numbers[: REMEMBERED_SELECTIONS - 1])
    return replace(records.take(positions), row_numbers=(rows, *earlier))


def positions_of_ids(known: pd.Index, ids: Any) -> np.ndarray:
    one = not pd.api.types.is_list_like(ids) or (isinstance(known, pd.MultiIndex) and isinstance(ids, tuple))
    wanted = pd.Index([ids] if one else ids if hasattr(ids, "dtype") else list(ids))
    unknown = wanted[~wanted.isin(known)]
    if len(unknown):
        example = f" They look like {show(known[0])}." if len(known) else ""
        raise DataError(f"There is no individual with id {listing(unknown)}.", f"See .ids for those present.{example}")
    return known.get_indexer_for(wanted)


def align(ids: pd.Index, others: pd.Index, name: Label) -> np.ndarray:
    """Where each of `ids` is in `others`, which must hold the same individuals."""
    if ids.equals(others):
        return np.arange(len(ids))
    remedy = "Select the individuals that all have in common first, with .select(ids)."
    if not (ids.is_unique and others.is_unique):
        raise DataError(f"{show(name)} cannot be matched by id, because ids repeat.", "Give each individual one id.")
    places = others.get_indexer(ids)
    if (places < 0).any():
        raise DataError(f"{show(name)} lacks ids {listing(ids[places < 0])}.", remedy)
    if len(others) > len(ids):
        raise DataError(f"Ids {listing(others[~others.isin(ids)])} of {show(name)} are missing elsewhere.", remedy)
    return places


def refuse_split_paths(table: pd.DataFrame) -> None:
    """A shuffled split of a table's rows leaves holes in its index, inside the runs of each individual's rows."""
    if "id" not in table.columns or isinstance(table.index, pd.RangeIndex) or table.index.dtype.kind != "i":
        return
    order = np.argsort(table.index, kind="stable")
    owners, steps = pd.factorize(table["id"])[0][order], np.diff(table.index[order])
    same, count = owners[1:] == owners[:-1], owners.max() + 1
    torn = len(np.unique(owners[1:][same & (steps > 1)]))
    if (~same).sum() < count and torn > count / 10:
        raise DataError(
            f"Rows seem to be missing inside {torn:,} of {count:,} paths, as when cross-validation shuffles the rows "
            "of a table.",
            "To split the individuals, give it Trajectories.from_events(table). If these are all the rows that you "
            "mean, give table.reset_index(drop=True).",
        )
