"""Cohorts from tables with a column per time."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.columns import Roster, code_states, column, refuse_cells, rows_of
from cfda_jax.data.headers import time_columns
from cfda_jax.data.records import Records, Spells, offsets_of
from cfda_jax.data.spells import lay_out, without_paths
from cfda_jax.errors import DataError, listing, warn


def stacked(table: pd.DataFrame, names: Sequence[Any]) -> pd.Series:
    """All cells, column after column, keeping the order of categories."""
    parts = [column(table, name, "columns") for name in names]
    name = f"{names[0]} to {names[-1]}"
    cells = pd.concat(parts).rename(name)
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
        richest_first = sorted((part.cat.categories for part in parts), key=len, reverse=True)
        order = list(dict.fromkeys(label for categories in richest_first for label in categories))
        return cells.astype(object).astype(pd.CategoricalDtype(order))
    # Missing cells turn a column of whole numbers into floats.
    if cells.dtype.kind == "f" and (cells.dropna() % 1 == 0).all():
        return cells.astype("Int64")
    return cells


def _leave_out(cohort: Records, seen: np.ndarray) -> Records:
    """Drop the individuals whose cells are all missing."""
    if seen.all():
        return cohort
    if not seen.any():
        raise DataError("All cells are missing.", "Name the columns that hold the paths.")
    message = (
        f"{(~seen).sum():,} individuals have only missing cells and are left out: {listing(cohort.ids[~seen], 20)}."
    )
    warn(message)
    return cohort.take(np.flatnonzero(seen)).noted(message)


def _span(present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last column that each row has."""
    return present.argmax(axis=1), present.shape[1] - 1 - present[:, ::-1].argmax(axis=1)


def _from_grid(people: Roster, codes: np.ndarray, times: np.ndarray, states: Sequence[Any]) -> Records:
    first, last = _span(codes >= 0)
    places = np.arange(len(times))
    kept = np.ones(codes.shape, bool)
    kept[:, 1:] = codes[:, 1:] != codes[:, :-1]
    kept = (kept & (places >= first[:, None]) & (places < last[:, None])) | (places == last[:, None])
    records = people.records(np.broadcast_to(times, codes.shape)[kept], codes[kept], offsets_of(kept.sum(1)), states)
    seen = codes.max(axis=1) >= 0
    if shortened := int((seen & ((first > 0) | (last < len(times) - 1))).sum()):
        records = records.noted(f"{shortened:,} paths are shorter, because their first or last cells are missing.")
    return _leave_out(records, seen)


def require_one_row_each(table: pd.DataFrame, people: Roster) -> None:
    repeated = pd.Series(people.owners).duplicated().to_numpy()
    if repeated.any():
        raise DataError(
            f"A wide table has a row per individual, but {people.name(repeated)} recur in {rows_of(table, repeated)}.",
            "List in id= all the columns that identify a row.",
            "List in --id all the columns that identify a row.",
        )


def from_wide(
    table: pd.DataFrame, people: Roster, used: Sequence[Any], columns: Any, times: Any, states: Iterable[Any] | None
) -> Records:
    names, grid, notes = time_columns(table.columns, used, columns, times)
    require_one_row_each(table, people)
    codes, labels = code_states(stacked(table, names), states)
    return _from_grid(people, codes.reshape(len(names), -1).T, grid, labels).noted(*notes)


def from_curves(
    table: pd.DataFrame, people: Roster, columns: Any, times: Any, bins: Any, labels: Sequence[Any] | None
) -> Records:
    names, grid, notes = time_columns(table.columns, (), columns, times)
    require_one_row_each(table, people)
    cells = pd.concat([table[name] for name in names]).rename("of a curve")
    values = pd.to_numeric(cells, errors="coerce").astype(float)
    refuse_cells(cells, values.isna() & cells.notna(), "has a value that is no number", "Correct it.")
    try:
        binned = pd.cut(values, bins, labels=labels)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The curves cannot be binned: {error}.", "Give increasing edges and a label per bin."
        ) from None
    remedy = "Widen the bins; -inf and inf are allowed. Bins are closed on the right."
    refuse_cells(cells, binned.isna() & values.notna(), "has a value outside the bins", remedy)
    states = binned.cat.categories.map(str) if labels is None else binned.cat.categories
    codes = binned.cat.codes.to_numpy().reshape(len(names), -1).T
    return _from_grid(people, codes, grid, states.tolist()).noted(*notes)


def from_indicators(
    table: pd.DataFrame,
    people: Roster,
    used: Sequence[Any],
    state: Any,
    columns: Any,
    times: Any,
    states: Iterable[Any] | None,
) -> Records:
    names, grid, notes = time_columns(table.columns, used, columns, times)
    codes, labels = code_states(people.require(table, state, "state"), states)
    repeated = pd.Series(people.owners * len(labels) + codes).duplicated().to_numpy()
    if repeated.any():
        raise DataError(
            f"{people.name(repeated)} have a second row for the same state, in {rows_of(table, repeated)}.",
            "List in id= all the columns that identify an individual.",
            "List in --id all the columns that identify an individual.",
        )
    cells = np.column_stack([_indicator(column(table, name, "columns")) for name in names])
    present = pd.DataFrame(~np.isnan(cells)).groupby(people.owners).any().to_numpy()
    first, last = _span(present)
    places = np.arange(len(grid))
    inside = (places >= first[people.owners, None]) & (places <= last[people.owners, None])
    holes = (np.isnan(cells) & inside & present.any(axis=1)[people.owners, None]).any(axis=1)
    if holes.any():
        warn(f"Missing cells inside the paths of {people.name(holes)} ({rows_of(table, holes)}) count as 0.")

    on = cells == 1
    closing = np.flatnonzero(on[np.arange(len(on)), last[people.owners]])
    steps = np.diff((on & (places < last[people.owners, None])).astype(np.int8), axis=1, prepend=0)
    (rows, opens), closes = np.nonzero(steps == 1), np.nonzero(steps == -1)[1]
    at_end = grid[last[people.owners[closing]]]
    spells = Spells(people.owners[rows], grid[opens], grid[closes], codes[rows])
    spells = spells.joined(Spells(people.owners[closing], at_end, at_end, codes[closing]))
    cohort = lay_out(without_paths(people, labels), spells, grid[first], grid[last])
    return _leave_out(cohort.noted(*notes), present.any(axis=1))


def _indicator(cells: pd.Series) -> np.ndarray:
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    bad = cells.notna().to_numpy() & ~np.isin(values, (0, 1))
    refuse_cells(cells, bad, "has an indicator that is neither 0 nor 1", "Correct it, or leave the cell empty.")
    return values
