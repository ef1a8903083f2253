"""Finds the columns of a user's table, and words messages about their cells."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cfda_jax.data.aliases import Label, Table
from cfda_jax.errors import DataError, listing, show

BLANKS_ARE_UNKNOWN = "That time is unknown."
Columns = Hashable | Sequence[Hashable]
"""The name of one column, or the names of several."""


def as_frame(table: Table) -> pd.DataFrame:
    """Convert a pandas, Polars or Arrow table, or a dict of columns, to a pandas frame. Raise if it has no rows."""
    if hasattr(table, "to_pandas"):
        table = table.to_pandas()
    elif isinstance(table, dict | np.ndarray):
        table = pd.DataFrame(table)
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            f"Expected a table, not {type(table).__name__}.",
            "Give a pandas, Polars or Arrow table; for a file use cf.read(path).",
        )
    if table.empty:
        raise DataError("The table has no rows.", "Check the file or the filter that made it.")
    return table


def names_of(columns: Columns | None) -> list[Label]:
    """Give None, one name or several names as a list."""
    if columns is None:
        return []
    if isinstance(columns, list | tuple | pd.Index | np.ndarray):
        return list(columns)
    return [columns]


def words(name: Label) -> str:
    """Split a name into words in lower case, so that `caseID` and `Case_id` both give "case id"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[a-z0-9]+", spaced.lower()))


def column(table: pd.DataFrame, name: Label, role: str) -> pd.Series:
    """Give the one column of this name. `role` is the argument with which the user names it."""
    is_plain = table.columns.is_unique and isinstance(name, str) and name in table.columns
    n_matches = 1 if is_plain else list(table.columns).count(name)
    if n_matches > 1:
        raise DataError(f"{n_matches} columns are named {show(name)}.", "Rename or remove all but one.")
    if n_matches == 0:
        raise DataError(
            f"There is no {role} column {show(name)}; the columns are {listing(table.columns, 15)}.",
            f"Name the right one with {role}=.",
            f"Name the right one with --{role}.",
        )
    return table[name]


def blank_cells(cells: pd.Series) -> np.ndarray:
    """Mask the cells that are missing, or hold nothing but spaces."""
    codes, distinct = pd.factorize(cells)
    may_be_text = distinct.dtype.kind == "O" and distinct.inferred_type != "bytes"
    is_blank = distinct.astype(str).str.strip() == "" if may_be_text else np.zeros(len(distinct), bool)
    # A missing cell has the code -1, which takes the appended entry.
    return np.append(is_blank, True)[codes]


def rows_of(table: pd.Series | pd.DataFrame, mask: ArrayLike) -> str:
    """Word the masked rows for a message, by their index labels. For a file these are its row numbers."""
    rows = table.index[np.asarray(mask)].unique()
    noun = "row" if len(rows) == 1 else "rows"
    return f"{noun} {listing(rows)}"


def refuse_cells(cells: pd.Series, is_bad: ArrayLike, fault: str, remedy: str, flags: str | None = None) -> None:
    """Raise if any cell is bad, and quote the first. `flags` words the remedy for the command line."""
    is_bad = np.asarray(is_bad)
    if is_bad.any():
        first = show(cells.iloc[int(is_bad.argmax())])
        raise DataError(f"Column {show(cells.name)} {fault}: {first} in {rows_of(cells, is_bad)}.", remedy, flags)


def missing_state_note(table: pd.DataFrame, is_missing: np.ndarray) -> str:
    """Say where the state is missing, and what that is taken to mean."""
    return f"The state is missing in {rows_of(table, is_missing)}. {BLANKS_ARE_UNKNOWN}"
