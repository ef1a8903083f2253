"""Finds individuals by position, mask or id, for `paths[key]`, `paths.select(ids)` and values that go with a cohort."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label, Rows
from cfda_jax.data.records import Records
from cfda_jax.errors import DataError, listing, show

# Cross-validation may be nested, and may split a selection.
REMEMBERED_SELECTIONS = 4


def is_by_position(values: Any) -> bool:
    """Tell whether values carry no ids, as an array does, or a Series or a frame with pandas' default index."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        return True
    index = values.index
    return isinstance(index, pd.RangeIndex) and index.name is None and index.start == 0 and index.step == 1


def by_id(
    values: Any, ids: pd.Index | None, name: str, is_whole: bool = True, row_numbers: Sequence[np.ndarray] = ()
) -> Any:
    """Put a Series or a frame in the order of the ids. This is the one rule for all that the library takes.

    It goes by position if it has pandas' default index, or the row numbers that are left of one after a split, and
    otherwise by id. `is_whole` says that the ids are those of a whole cohort and not of a batch; only then can the
    values have been split with them. A cohort that was split knows its `row_numbers`.
    """
    if ids is None or is_by_position(values) or values.index.equals(ids):
        return values
    index = values.index
    is_comparable = index.nlevels == ids.nlevels
    is_lacking = ~ids.isin(index) if is_comparable else np.ones(len(ids), bool)
    if is_lacking.any() and is_whole and _are_row_numbers(index, ids, row_numbers):
        return values

    remedy = "Index it by the ids, or give .to_numpy() to go by position."
    if not index.is_unique:
        raise DataError(f"{name} has ids more than once: {listing(index[index.duplicated()].unique())}.", remedy)
    if is_lacking.any():
        cause = f"{name} lacks ids {listing(ids[is_lacking])}"
        foreign_ids = index[~index.isin(ids)] if is_whole and is_comparable else []
        if len(foreign_ids):
            cause += f", and has {listing(foreign_ids)} instead"
        raise DataError(f"{cause}.", remedy)
    return values.iloc[index.get_indexer(ids)]


def _are_row_numbers(index: pd.Index, ids: pd.Index, row_numbers: Sequence[np.ndarray]) -> bool:
    """Tell whether an index must hold the places of the ids in a larger table, of which scikit-learn took a part."""
    if index.name is not None or index.dtype.kind != "i" or len(index) != len(ids):
        return False
    if any(np.array_equal(index, rows) for rows in row_numbers):
        return True
    if ids.nlevels > 1 or ids.dtype.kind not in "iu":
        return not index.astype(str).isin(ids.astype(str)).any()

    # In a table that is sorted by whole ids, the row numbers rise with the ids, and never faster.
    order = np.argsort(ids, kind="stable")
    rows = index.to_numpy(np.int64)[order]
    sorted_ids = ids.to_numpy(np.int64)[order]
    row_steps = np.diff(rows)
    rises_with_ids = ((row_steps > 0) & (row_steps <= np.diff(sorted_ids))).all()
    return bool(0 <= rows[0] <= sorted_ids[0] and rises_with_ids)


def positions_of(key: Any, ids: pd.Index) -> Rows:
    """Convert what stands in square brackets to a slice or to checked positions among the ids."""
    if isinstance(key, tuple) and len(key) == 2 and key[1] is Ellipsis:  # scikit-learn indexes with [rows, ...]
        key = key[0]
    if isinstance(key, slice):
        return key
    if isinstance(key, pd.Series) and pd.api.types.is_bool_dtype(key):
        key = _mask_by_position(key, ids)

    size = len(ids)
    positions = np.atleast_1d(np.asarray(key))
    if positions.dtype == bool:
        if positions.shape != (size,):
            raise DataError(f"The mask has {len(positions):,} entries for {size:,} individuals.", "Give one for each.")
        return np.flatnonzero(positions)
    if positions.ndim != 1 or (len(positions) and positions.dtype.kind not in "iu"):
        raise DataError("Square brackets take positions, a slice or a mask.", "For ids use .select(ids).")
    is_outside = (positions >= size) | (positions < -size)
    if is_outside.any():
        raise IndexError(f"Position {listing(positions[is_outside])} is outside a cohort of {size:,}.")
    return positions.astype(np.int64)


def _mask_by_position(mask: pd.Series, ids: pd.Index) -> np.ndarray:
    """Put a boolean Series in the order of the ids. Raise if any of its entries is missing."""
    mask = by_id(mask, ids, "The mask")
    if mask.hasnans:
        raise DataError(f"The mask is missing for ids {listing(ids[mask.isna()])}.", "Fill it, as with .fillna(False).")
    return mask.to_numpy(bool)


def selected(records: Records, positions: Rows) -> Records:
    """Take some paths, and remember their row numbers, by which `by_id` knows a Series that was split with them."""
    size = len(records)
    # Negative positions count from the end.
    rows = np.arange(*positions.indices(size)) if isinstance(positions, slice) else positions % max(size, 1)
    earlier_rows = [numbers[rows] for numbers in records.row_numbers[: REMEMBERED_SELECTIONS - 1]]
    return replace(records.take(positions), row_numbers=(rows, *earlier_rows))


def positions_of_ids(known: pd.Index, ids: Any) -> np.ndarray:
    """Give the positions of one or several ids among the known ones. Raise if any is unknown."""
    is_composite_id = isinstance(known, pd.MultiIndex) and isinstance(ids, tuple)
    if is_composite_id or not pd.api.types.is_list_like(ids):
        ids = [ids]
    wanted = pd.Index(ids if hasattr(ids, "dtype") else list(ids))
    unknown = wanted[~wanted.isin(known)]
    if len(unknown):
        example = f" They look like {show(known[0])}." if len(known) else ""
        raise DataError(f"There is no individual with id {listing(unknown)}.", f"See .ids for those present.{example}")
    return known.get_indexer_for(wanted)


def align(ids: pd.Index, other_ids: pd.Index, name: Label) -> np.ndarray:
    """Give the position of each of `ids` among the `other_ids` of channel `name`. Raise unless both hold the same."""
    if ids.equals(other_ids):
        return np.arange(len(ids))
    if not (ids.is_unique and other_ids.is_unique):
        raise DataError(f"{show(name)} cannot be matched by id, because ids repeat.", "Give each individual one id.")
    positions = other_ids.get_indexer(ids)
    remedy = "Select the individuals that all have in common first, with .select(ids)."
    if (positions < 0).any():
        raise DataError(f"{show(name)} lacks ids {listing(ids[positions < 0])}.", remedy)
    if len(other_ids) > len(ids):
        surplus = other_ids[~other_ids.isin(ids)]
        raise DataError(f"Ids {listing(surplus)} of {show(name)} are missing elsewhere.", remedy)
    return positions
