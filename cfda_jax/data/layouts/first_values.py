"""Reads the argument `first_value`, which settles a covariate or a group that changes within some individuals."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import Columns, column, names_of
from cfda_jax.data.layouts.row_order import is_newest_first
from cfda_jax.data.roster import Roster, VaryingColumnError, roster
from cfda_jax.data.time_units import typed_clock
from cfda_jax.errors import DataError, Reading, show


class RowOrder(NamedTuple):
    """What puts an individual's rows in order of time."""

    time: Label
    """The column of times. With None, the rows are in order as they stand."""
    newest_first: bool | None = None
    """How a stream lists its rows. A whole table shows that itself."""


def roster_over_time(
    table: pd.DataFrame,
    id: Columns | None,
    weight: Label,
    group: Label,
    covariates: Columns | None,
    changing: Columns | None,
    order: RowOrder,
    first_value: bool,
) -> Roster:
    """List the individuals of a table whose rows follow each other in time.

    With `first_value`, each has the group and the covariates of their earliest row that gives them. Without it, the
    refusal of a column that changes offers that.
    """
    if not first_value:
        try:
            return roster(table, id, weight, group, covariates, changing)
        except VaryingColumnError as error:
            reading = Reading("each individual's first value counts", {"first_value": True})
            raise DataError(error.cause, error.remedy, error.flags, [reading]) from None

    people = roster(table, id, weight, changing=changing)
    rows = _rows_in_time(table, people.owners, order)
    constant_names = [name for name in names_of(covariates) if name not in names_of(changing)]
    first_values, notes = {}, []
    for name in dict.fromkeys([*names_of(group), *constant_names]):
        cells = column(table, name, "group" if name == group else "covariates")
        first_values[name], n_changed = _first_values(cells, people, rows)
        if n_changed:
            notes.append(f"Column {show(name)} changes within {n_changed:,} individuals, whose first value is taken.")
    if group is not None:
        people = people._replace(groups=pd.Categorical(first_values[group]))
    if constant_names:
        people = people._replace(covariates=pd.DataFrame({name: first_values[name] for name in constant_names}))
    return people._replace(notes=tuple(notes))


def _rows_in_time(table: pd.DataFrame, owners: np.ndarray, order: RowOrder) -> np.ndarray:
    """Sort the rows by time. Tied rows follow the table's sense, and those without a time are last."""
    rows = np.arange(len(table))
    if order.time is None:
        return rows
    times = column(table, order.time, "time")
    newest_first = is_newest_first(owners, times) if order.newest_first is None else order.newest_first
    if newest_first:
        rows = rows[::-1]
    has_time = times.notna().to_numpy()[rows]
    timed_rows = rows[has_time]
    clock = typed_clock(times.iloc[timed_rows]).to_numpy()
    return np.append(timed_rows[np.argsort(clock, kind="stable")], rows[~has_time])


def _first_values(cells: pd.Series, people: Roster, rows_in_time: np.ndarray) -> tuple[pd.Series, int]:
    """Give each individual's earliest value that is not missing, and the number of those who have another too."""
    codes, _ = pd.factorize(cells)
    is_known = codes >= 0
    known_first = rows_in_time[np.argsort(~is_known[rows_in_time], kind="stable")]
    _, positions = np.unique(people.owners[known_first], return_index=True)
    source_rows = known_first[positions]
    differs = is_known & (codes != codes[source_rows][people.owners])
    return cells.iloc[source_rows].reset_index(drop=True), len(np.unique(people.owners[differs]))
