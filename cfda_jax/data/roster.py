"""Finds out who is in a table: the ids, and each individual's weight, group and covariates."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.changes import Changes
from cfda_jax.data.columns import Columns, blank_cells, column, names_of, refuse_cells, rows_of
from cfda_jax.data.ragged import run_starts
from cfda_jax.data.records import CODE, Records, name_ids
from cfda_jax.errors import DataError, check_choice, listing, show, warn


class VaryingColumnError(DataError):
    """A covariate or a group has several values within an individual."""


class Roster(NamedTuple):
    """The individuals of a table: who owns each row, and what holds for each individual."""

    owners: np.ndarray
    """For each row of the table, the position of its individual among the `ids`."""
    ids: pd.Index
    weights: np.ndarray
    groups: pd.Categorical | None
    covariates: pd.DataFrame | None = None
    """The constant covariates, with a row for each individual."""
    changing: pd.DataFrame | None = None
    """The covariates that change, with a row for each row of the table."""
    notes: tuple[str, ...] = ()

    def of_rows(self, rows: np.ndarray) -> "Roster":
        """Give the roster that goes with a selection of the table's rows. It keeps all individuals."""
        changing = None if self.changing is None else self.changing.iloc[rows]
        return self._replace(owners=self.owners[rows], changing=changing)

    def name(self, rows: np.ndarray) -> str:
        """Word the ids that own these rows, for a message."""
        return name_ids(self.ids[pd.unique(self.owners[rows])])

    def require(self, table: pd.DataFrame, name: Label, role: str) -> pd.Series:
        """Give a column of the table, and raise if any of its cells is missing."""
        cells = column(table, name, role)
        is_missing = cells.isna().to_numpy()
        if is_missing.any():
            raise DataError(
                f"The {role} is missing in {rows_of(cells, is_missing)} ({self.name(is_missing)}; column "
                f"{show(name)}).",
                "Fill in these cells or remove the rows.",
            )
        return cells

    def constant(self, by_row: np.ndarray, description: str, error: type[DataError] = DataError) -> np.ndarray:
        """Reduce a column to one value for each individual, and raise if it varies within any."""
        by_individual = np.empty(len(self.ids), by_row.dtype)
        by_individual[self.owners] = by_row
        varies = by_individual[self.owners] != by_row
        if varies.any():
            raise error(
                f"The {description} varies within {self.name(varies)}.",
                "Give it one value in all rows of an individual.",
            )
        return by_individual

    def changes(self, times: np.ndarray) -> Changes | None:
        """Give the covariates that change, if there are any, with the time from which each row holds."""
        if self.changing is None:
            return None
        return Changes.of(self.owners, times, self.changing, len(self.ids))

    def records(self, times: np.ndarray, codes: np.ndarray, offsets: np.ndarray, states: Iterable[Label]) -> Records:
        """Build the cohort of these individuals with the given paths."""
        return Records(
            times=times,
            codes=codes.astype(CODE),
            offsets=offsets,
            ids=self.ids,
            states=tuple(states),
            weights=self.weights,
            groups=self.groups,
            covariates=self.covariates,
            notes=self.notes,
        )

    def without_paths(self, states: Iterable[Label]) -> Records:
        """Build a cohort of these individuals that has no records yet, for `spells.lay_out` to fill."""
        return self.records(np.empty(0), np.empty(0), np.zeros(len(self.ids) + 1, np.int64), states)


def with_ids(
    table: pd.DataFrame, id: Columns | None, missing_id: str, is_batch: bool = False
) -> tuple[pd.DataFrame, list[str]]:
    """Drop the rows without an id if `missing_id` is "drop". Give the table that is left, and a note of that."""
    check_choice("missing_id", missing_id, ("refuse", "drop"))
    id_names = names_of(id)
    if missing_id == "refuse" or not id_names:
        return table, []
    lacks_id = np.logical_or.reduce([blank_cells(column(table, name, "id")) for name in id_names])
    if not lacks_id.any():
        return table, []
    if lacks_id.all() and not is_batch:
        raise DataError(f"No row has an id in column {listing(id_names)}.", "Name the right one with id= (--id).")
    verb = "is" if lacks_id.sum() == 1 else "are"
    note = f"The id is missing in {rows_of(table, lacks_id)}, which {verb} left out."
    warn(note)
    return table[~lacks_id], [note]


def roster(
    table: pd.DataFrame,
    id: Columns | None,
    weight: Label = None,
    group: Label = None,
    covariates: Columns | None = None,
    changing: Columns | None = None,
) -> Roster:
    """List the individuals of a table in order of first appearance. Without `id`, the table's index names them."""
    owners, ids = _owners_and_ids(table, id)
    people = Roster(owners, ids, weights=np.ones(len(ids)), groups=None)
    if weight is not None:
        people = people._replace(weights=_weights(table, weight, people))
    if group is not None:
        people = people._replace(groups=_groups(table, group, people))
    changing_names = names_of(changing)
    if changing_names:
        by_row = {name: column(table, name, "changing").array for name in changing_names}
        people = people._replace(changing=pd.DataFrame(by_row))
    constant_names = [name for name in names_of(covariates) if name not in changing_names]
    if constant_names:
        by_individual = {name: _covariate(column(table, name, "covariates"), people) for name in constant_names}
        people = people._replace(covariates=pd.DataFrame(by_individual))
    return people


def _owners_and_ids(table: pd.DataFrame, id: Columns | None) -> tuple[np.ndarray, pd.Index]:
    """Number the individuals. Give the number of each row's individual, and the id of each number."""
    id_columns = [column(table, name, "id") for name in names_of(id)]
    if not id_columns:
        id_columns = [table.index.to_series(name=table.index.name or "id")]
    owners, distinct = _factorize_ids(id_columns[0])
    if len(id_columns) == 1:
        return owners, _plain_index(distinct, id_columns[0].name)

    for cells in id_columns[1:]:
        codes, distinct = _factorize_ids(cells)
        owners, _ = pd.factorize(owners * len(distinct) + codes)
    _, first_rows = np.unique(owners, return_index=True)
    levels = [_plain_index(pd.Index(cells.iloc[first_rows]), cells.name) for cells in id_columns]
    return owners, pd.MultiIndex.from_arrays(levels)


def _factorize_ids(cells: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Give the codes and the distinct values of a column of ids. Raise if an id is missing."""
    codes, distinct = _factorize(cells)
    if codes.min() < 0:
        raise DataError(
            f"The id is missing in {rows_of(cells, codes < 0)} (column {show(cells.name)}).",
            'Fill in these cells, or leave the rows out with missing_id="drop" in cf.read, from_events or from_spells.',
            "Fill in these cells, or leave the rows out with --missing-id drop.",
        )
    return codes, distinct


def _factorize(cells: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Do what `pd.factorize` does, but without hashing for sorted whole numbers, which are the usual ids."""
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "iu":
        numbers = cells.to_numpy()
        if (numbers[1:] >= numbers[:-1]).all():
            is_new = run_starts(numbers)
            codes = is_new.astype(np.intp)
            codes[0] = 0
            return np.cumsum(codes, out=codes), pd.Index(numbers.compress(is_new), copy=False)
    return pd.factorize(cells)


def _plain_index(labels: pd.Index, name: Label) -> pd.Index:
    """Give an index this name, and the type of its categories if it is categorical."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories.take(labels.codes)
    return labels.rename(name)


def _weights(table: pd.DataFrame, name: Label, people: Roster) -> np.ndarray:
    """Read and check the weight of each individual."""
    cells = people.require(table, name, "weight")
    weights = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    is_bad = ~np.isfinite(weights) | (weights < 0)
    if is_bad.any():
        fault = f"has a weight that is negative or no finite number ({people.name(is_bad)})"
        refuse_cells(cells, is_bad, fault, "Give each individual a weight of 0 or more.")
    if not weights.any():
        raise DataError(f"All weights in column {show(name)} are 0.", "Give some individuals a positive weight.")
    return people.constant(weights, "weight")


def _groups(table: pd.DataFrame, name: Label, people: Roster) -> pd.Categorical:
    """Read the group of each individual."""
    by_row = pd.Categorical(column(table, name, "group"))
    codes = people.constant(by_row.codes, f"group column {show(name)}", VaryingColumnError)
    return pd.Categorical.from_codes(codes, by_row.categories)


def _covariate(cells: pd.Series, people: Roster) -> pd.Series:
    """Read each individual's value of a constant covariate, which may be missing in some of their rows."""
    codes, _ = pd.factorize(cells)
    known_rows = np.flatnonzero(codes >= 0)
    # An individual's value comes from their last row that has one, or else from their last row.
    source_rows = np.empty(len(people.ids), np.intp)
    source_rows[people.owners] = np.arange(len(codes))
    source_rows[people.owners[known_rows]] = known_rows

    differs = codes[source_rows][people.owners] != codes
    conflicting_rows = known_rows[differs[known_rows]]
    if len(conflicting_rows):
        raise VaryingColumnError(
            f"Covariate {show(cells.name)} changes within {people.name(conflicting_rows)}.",
            "A covariate has one value for each individual, unless it is named in changing= for a MarkovChain.",
            "A covariate has one value for each individual, unless it is named in --changing for a chain.",
        )
    if differs.any():
        warn(
            f"Covariate {show(cells.name)} is missing in some rows of {people.name(differs)}. Their other rows give it."
        )
    return cells.iloc[source_rows].reset_index(drop=True)
