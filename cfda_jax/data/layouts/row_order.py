"""Finds out whether a table lists each individual's rows newest first, which decides the order of tied rows."""

import numpy as np
import pandas as pd

from cfda_jax.data.roster import Roster
from cfda_jax.data.time_units import typed_clock

# So many rows show the habits of a table.
N_LEADING_ROWS = 50_000
# A table is listed newest first if its times fall in this share of the steps from a row to its individual's next.
FALLING_SHARE = 0.9
NEWEST_FIRST_NOTE = "The rows are listed newest first, so of two at the same time the upper one is the later."


def leading_rows(owners: np.ndarray) -> np.ndarray:
    """Give the rows of the first individuals, one individual after another.

    A stream begins with just these rows, so whatever is judged by them is judged as in the whole table.
    """
    first, others = owners[:N_LEADING_ROWS], owners[N_LEADING_ROWS:]
    if len(others) and (np.diff(first) >= 0).all() and others.min() >= first[-1]:
        return np.arange(N_LEADING_ROWS)
    rows_so_far = np.cumsum(np.bincount(owners))
    last_owner = np.searchsorted(rows_so_far, N_LEADING_ROWS)
    rows = np.flatnonzero(owners <= last_owner)
    return rows[np.argsort(owners[rows], kind="stable")][:N_LEADING_ROWS]


def is_newest_first(owners: np.ndarray, times: pd.Series) -> bool:
    """Tell whether the times fall from each row to its individual's next. Tied rows say nothing of that."""
    rows = leading_rows(owners)
    rows = rows[times.iloc[rows].notna().to_numpy()]
    if not len(rows):
        return False
    clock = typed_clock(times.iloc[rows]).to_numpy()
    is_step = (np.diff(owners[rows]) == 0) & (clock[1:] != clock[:-1])
    falls = (clock[1:] < clock[:-1])[is_step]
    return bool(len(falls) and falls.mean() >= FALLING_SHARE)


def oldest_first(
    table: pd.DataFrame, people: Roster, times: pd.Series, newest_first: bool | None = None
) -> tuple[pd.DataFrame, Roster, list[str]]:
    """Turn a table that is listed newest first upside down. Give it with its roster, and a note of that.

    The individuals keep their order. A batch of a stream is told `newest_first`; otherwise the `times` show it.
    """
    if newest_first is None:
        newest_first = is_newest_first(people.owners, times)
    if not newest_first:
        return table, people, []
    rows = np.arange(len(table))[::-1]
    return table.iloc[rows], people.of_rows(rows), [NEWEST_FIRST_NOTE]
