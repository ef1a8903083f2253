"""Checked columns of a user's table: ids, states, weights and groups."""

import numbers
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cfda_jax.data.aliases import Label, States, Table
from cfda_jax.data.changes import Changes
from cfda_jax.data.records import CODE, MAX_STATES, Records, run_starts
from cfda_jax.errors import DataError, check_choice, listing, show, warn

BLANKS_ARE_UNKNOWN = "That time is unknown."
IS_BATCH = "cfda_jax.is_batch"
"""In the `attrs` of a table that is part of a stream, which is judged as a whole."""
Columns = Hashable | Sequence[Hashable]


def as_frame(table: Table) -> pd.DataFrame:
    """A pandas, Polars or Arrow table, or a dict of columns, as a pandas frame with at least one row."""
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
    if columns is None:
        return []
    return list(columns) if isinstance(columns, list | tuple | pd.Index | np.ndarray) else [columns]


def words(name: Label) -> str:
    return " ".join(re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()))


def column(table: pd.DataFrame, name: Label, role: str) -> pd.Series:
    matches = list(table.columns).count(name)
    if matches > 1:
        raise DataError(f"{matches} columns are named {show(name)}.", "Rename or remove all but one.")
    if not matches:
        raise DataError(
            f"There is no {role} column {show(name)}; the columns are {listing(table.columns, 15)}.",
            f"Name the right one with {role}=.",
            f"Name the right one with --{role}.",
        )
    return table[name]


def rows_of(values: pd.Series | pd.DataFrame, mask: ArrayLike) -> str:
    """The masked rows, by their index labels. For a file these are its row numbers."""
    rows = values.index[np.asarray(mask)].unique()
    return f"{'row' if len(rows) == 1 else 'rows'} {listing(rows)}"


def refuse_cells(values: pd.Series, bad: ArrayLike, fault: str, remedy: str, flags: str | None = None) -> None:
    """Raise if any cell is bad, quoting the first."""
    bad = np.asarray(bad)
    if bad.any():
        first = show(values.iloc[int(bad.argmax())])
        raise DataError(f"Column {show(values.name)} {fault}: {first} in {rows_of(values, bad)}.", remedy, flags)


def warn_of_single_records() -> None:
    warn(
        "Every path is a single record, so none lasts any time or makes a jump. If a row says what happened at its "
        'time, give layout="outcomes" (--layout), or use Trajectories.from_outcomes. Otherwise check the id column.'
    )


def sort_labels(labels: Iterable[Label]) -> list[Label]:
    """Numbers in their order, then all other labels as text."""
    return sorted(labels, key=lambda label: (0, label, "") if isinstance(label, numbers.Real) else (1, 0, str(label)))


def union_of_states(first: Sequence[Label], second: Sequence[Label]) -> States:
    """The order of whichever holds all the labels, else sorted order."""
    labels = {*first, *second}
    return next((tuple(own) for own in (first, second) if len(own) == len(labels)), tuple(sort_labels(labels)))


def label_index(labels: Iterable[Label], name: str | None = "state") -> pd.Index:
    return pd.Index(list(labels), name=name, tupleize_cols=False)


def _plain_index(labels: pd.Index, name: Label) -> pd.Index:
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories.take(labels.codes)
    return labels.rename(name)


class Roster(NamedTuple):
    """Who is in a table: the owner of each row, and what holds for each individual."""

    owners: np.ndarray
    ids: pd.Index
    weights: np.ndarray
    groups: pd.Categorical | None
    covariates: pd.DataFrame | None = None
    changing: pd.DataFrame | None = None
    """With the table's own rows."""

    def name(self, rows: np.ndarray) -> str:
        """The ids that own these rows, for a message."""
        ids = self.ids[pd.unique(self.owners[rows])]
        return f"{'id' if len(ids) == 1 else 'ids'} {listing(ids)}"

    def require(self, table: pd.DataFrame, name: Label, role: str) -> pd.Series:
        """A column in which nothing is missing."""
        values = column(table, name, role)
        missing = values.isna().to_numpy()
        if missing.any():
            raise DataError(
                f"The {role} is missing in {rows_of(values, missing)} ({self.name(missing)}; column {show(name)}).",
                "Fill in these cells or remove the rows.",
            )
        return values

    def constant(self, values: np.ndarray, what: str) -> np.ndarray:
        """One value per individual, from a column that must not vary within any."""
        each = np.empty(len(self.ids), values.dtype)
        each[self.owners] = values
        varying = each[self.owners] != values
        if varying.any():
            raise DataError(
                f"The {what} varies within {self.name(varying)}.", "Give it one value in all rows of an individual."
            )
        return each

    def changes(self, times: np.ndarray) -> Changes | None:
        """Given the time from which each row holds."""
        return None if self.changing is None else Changes.of(self.owners, times, self.changing, len(self.ids))

    def records(self, times: np.ndarray, codes: np.ndarray, offsets: np.ndarray, states: Sequence[Label]) -> Records:
        paths = times, codes.astype(CODE), offsets
        return Records(*paths, self.ids, tuple(states), self.weights, self.groups, covariates=self.covariates)


def _factorize(key: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Sorted whole numbers, the usual ids, need no hashing."""
    if isinstance(key.dtype, np.dtype) and key.dtype.kind in "iu":
        values = key.to_numpy()
        if (values[1:] >= values[:-1]).all():
            starts = run_starts(values)
            codes = starts.astype(np.intp)
            codes[0] = 0
            return np.cumsum(codes, out=codes), pd.Index(values.compress(starts), copy=False)
    return pd.factorize(key)


def blank_cells(cells: pd.Series) -> np.ndarray:
    """Missing, or nothing but spaces."""
    codes, found = pd.factorize(cells)
    is_blank = np.zeros(len(found), bool) if found.dtype.kind != "O" else found.astype(str).str.strip() == ""
    return np.append(is_blank, True)[codes]


def with_ids(table: pd.DataFrame, id: Columns | None, missing_id: str) -> tuple[pd.DataFrame, list[str]]:
    """The rows that have an id, if the others are to be dropped, and a note of that."""
    check_choice("missing_id", missing_id, ("refuse", "drop"))
    if missing_id == "refuse" or not names_of(id):
        return table, []
    lacking = np.logical_or.reduce([blank_cells(column(table, name, "id")) for name in names_of(id)])
    if not lacking.any():
        return table, []
    if lacking.all() and not table.attrs.get(IS_BATCH):
        raise DataError(f"No row has an id in column {listing(names_of(id))}.", "Name the right one with id= (--id).")
    note = f"The id is missing in {rows_of(table, lacking)}, which {'is' if lacking.sum() == 1 else 'are'} left out."
    warn(note)
    return table[~lacking], [note]


def roster(
    table: pd.DataFrame,
    id: Columns | None,
    weight: Label = None,
    group: Label = None,
    covariates: Columns | None = None,
    changing: Columns | None = None,
) -> Roster:
    """Individuals in order of first appearance. Without `id`, the table's index names them."""
    keys = [column(table, name, "id") for name in names_of(id)]
    keys = keys or [table.index.to_series(name=table.index.name or "id")]
    factors = [_factorize(key) for key in keys]
    for key, (codes, _) in zip(keys, factors, strict=True):
        if codes.min() < 0:
            raise DataError(
                f"The id is missing in {rows_of(key, codes < 0)} (column {show(key.name)}).",
                'Fill in these cells, or leave the rows out with missing_id="drop" in cf.read, from_events or '
                "from_spells.",
                "Fill in these cells, or leave the rows out with --missing-id drop.",
            )
    owners, ids = factors[0][0], _plain_index(factors[0][1], keys[0].name)
    if len(keys) > 1:
        for codes, labels in factors[1:]:
            owners = pd.factorize(owners * len(labels) + codes)[0]
        firsts = np.unique(owners, return_index=True)[1]
        ids = pd.MultiIndex.from_arrays([_plain_index(pd.Index(key.iloc[firsts]), key.name) for key in keys])
    people = Roster(owners, ids, np.ones(len(ids)), None)
    if weight is not None:
        people = people._replace(weights=_weights(table, weight, people))
    if group is not None:
        groups = pd.Categorical(column(table, group, "group"))
        codes = people.constant(groups.codes, f"group column {show(group)}")
        people = people._replace(groups=pd.Categorical.from_codes(codes, groups.categories))
    if names := names_of(changing):
        people = people._replace(changing=pd.DataFrame({name: column(table, name, "changing").array for name in names}))
    if names := [name for name in names_of(covariates) if name not in names_of(changing)]:
        values = {name: _covariate(column(table, name, "covariates"), people) for name in names}
        people = people._replace(covariates=pd.DataFrame(values))
    return people


def _covariate(values: pd.Series, people: Roster) -> pd.Series:
    codes, rows = pd.factorize(values)[0], np.empty(len(people.ids), np.intp)
    known = np.flatnonzero(codes >= 0)
    rows[people.owners] = np.arange(len(codes))
    rows[people.owners[known]] = known
    differing = codes[rows][people.owners] != codes
    if differing[known].any():
        raise DataError(
            f"Covariate {show(values.name)} changes within {people.name(known[differing[known]])}.",
            "A covariate has one value for each individual. Give its first value, or make it part of the state. For a "
            "MarkovChain, name it in changing= (--changing).",
        )
    if differing.any():
        warn(
            f"Covariate {show(values.name)} is missing in some rows of {people.name(differing)}. Their other rows "
            f"give it."
        )
    return values.iloc[rows].reset_index(drop=True)


def _weights(table: pd.DataFrame, name: Label, people: Roster) -> np.ndarray:
    values = people.require(table, name, "weight")
    weights = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    bad = ~np.isfinite(weights) | (weights < 0)
    if bad.any():
        fault = f"has a weight that is negative or no finite number ({people.name(bad)})"
        refuse_cells(values, bad, fault, "Give each individual a weight of 0 or more.")
    if not weights.any():
        raise DataError(f"All weights in column {show(name)} are 0.", "Give some individuals a positive weight.")
    return people.constant(weights, "weight")


def code_states(values: pd.Series, states: Iterable[Label] | None, quiet: bool = False) -> tuple[np.ndarray, States]:
    """State numbers, -1 where missing, and the labels: `states`, else the categories, else sorted."""
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    codes, found = (values.cat.codes.to_numpy(), values.cat.categories) if categorical else pd.factorize(values)
    if len(found) > MAX_STATES:
        raise DataError(
            f"Column {show(values.name)} has {len(found):,} different values ({listing(found, 3)}), "
            f"and the limit is {MAX_STATES:,} states.",
            "Name the column that holds the states with state=, or bin measurements with from_curves.",
            "Name the column that holds the states with --state, or bin measurements with --bins.",
        )
    seen = found.tolist()
    if states is None:
        labels = seen if categorical else sort_labels(seen)
    else:
        labels = [label.item() if isinstance(label, np.generic) else label for label in states]
    known = {label: code for code, label in enumerate(labels)}
    if len(known) < len(labels):
        raise DataError(f"states repeats a label: {listing(labels, 12)}.", "List each state once.")
    recoded = np.array([*(known.get(label, -1) for label in seen), -1], CODE)[codes]
    if states is not None:
        refuse_cells(
            values,
            (recoded < 0) & (codes >= 0),
            f"has a state that is not among {listing(labels, 12)}",
            "Add it to states=, or correct these rows.",
            "Add it to --states, or correct these rows.",
        )
    if not quiet:
        _warn_of_lookalikes(labels)
    return recoded, tuple(labels)


def spelling_of(label: Label) -> str:
    """The same for labels that differ only in how they were typed."""
    return "".join(unicodedata.normalize("NFKC", str(label)).casefold().split()).rstrip(".")


def _warn_of_lookalikes(labels: Sequence[Label]) -> None:
    spellings: dict[str, list[Label]] = {}
    for label in labels:
        spellings.setdefault(spelling_of(label), []).append(label)
    alike = [listing(group) for group in spellings.values() if len(group) > 1]
    if alike:
        warn(
            "Some states differ only in case or spaces or in how a sign is typed, and are kept apart: "
            f"{'; '.join(alike)}. If they are the same, correct the data or merge them with paths.recode."
        )


def missing_state_note(table: pd.DataFrame, is_missing: np.ndarray) -> str:
    """Say where the state is missing, and what that is taken to mean."""
    return f"The state is missing in {rows_of(table, is_missing)}. {BLANKS_ARE_UNKNOWN}"
