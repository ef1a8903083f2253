"""Cohorts from tables with a column per time."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label, Times
from cfda_jax.data.columns import BLANKS_ARE_UNKNOWN, column, rows_of
from cfda_jax.data.labels import code_states
from cfda_jax.data.layouts.time_columns import time_columns
from cfda_jax.data.ragged import offsets_of
from cfda_jax.data.records import NO_STATE, Records
from cfda_jax.data.roster import Roster
from cfda_jax.errors import DataError, listing, warn


def stacked(table: pd.DataFrame, names: Sequence[Label]) -> pd.Series:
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


def leave_out_unseen(cohort: Records, seen: np.ndarray) -> Records:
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


def observed_span(present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last column that each row has."""
    return present.argmax(axis=1), present.shape[1] - 1 - present[:, ::-1].argmax(axis=1)


def extended_times(times: np.ndarray, n_columns: int) -> np.ndarray:
    """An inclusive last column lasts as long as the one before it, unless it is a band that has an end."""
    return times if len(times) > n_columns else np.append(times, 2 * times[-1] - times[-2])


def with_last_period(cells: np.ndarray, last: np.ndarray, missing: float) -> np.ndarray:
    """Each row's last cell once more, to close the period that it stands for."""
    cells, rows = np.pad(cells, ((0, 0), (0, 1)), constant_values=missing), np.arange(len(cells))
    cells[rows, last + 1] = cells[rows, last]
    return cells


def from_grid(
    people: Roster, codes: np.ndarray, times: np.ndarray, states: Sequence[Label], inclusive: bool = False
) -> Records:
    first, last = observed_span(codes >= 0)
    column_times = np.array(times[: codes.shape[1]], float)
    inclusive = inclusive or len(times) > len(column_times)
    if inclusive:
        times = extended_times(times, len(column_times))
        codes = with_last_period(codes, last, NO_STATE)
        last = last + 1
    places = np.arange(len(times))
    kept = np.ones(codes.shape, bool)
    kept[:, 1:] = codes[:, 1:] != codes[:, :-1]
    kept = (kept & (places >= first[:, None]) & (places < last[:, None])) | (places == last[:, None])
    records = people.records(np.broadcast_to(times, codes.shape)[kept], codes[kept], offsets_of(kept.sum(1)), states)
    seen = codes.max(axis=1) >= 0
    records = replace(records, open_ends=inclusive, column_times=column_times)
    if seen.any():
        has_holes = bool((records.codes[records.spread(seen)] < 0).any())
        is_ragged = bool(np.ptp(first[seen]) or np.ptp(last[seen]))
        window = float(times[first[seen].min()]), float(times[last[seen].max()])
        records = replace(
            records, missing_cells=has_holes or is_ragged, table_window=window if window[0] < window[1] else None
        )
        if has_holes:
            n_paths = np.count_nonzero(seen[records.owners_of(records.codes < 0)])
            records = records.noted(f"Cells are missing inside {n_paths:,} paths. {BLANKS_ARE_UNKNOWN}")
    if shortened := int((seen & ((first > 0) | (last < len(times) - 1))).sum()):
        records = records.noted(f"{shortened:,} paths are shorter, because their first or last cells are missing.")
    return leave_out_unseen(records, seen)


def with_all_columns(records: Records) -> Records:
    """Widen the `table_window` of a stream's batch to the columns in which only other batches may have cells."""
    times = records.column_times
    if times is None or records.table_window is None:
        return records
    end = extended_times(times, len(times))[-1] if records.open_ends else times[-1]
    return replace(records, table_window=(float(times[0]), max(float(end), records.table_window[1])))


def require_one_row_each(table: pd.DataFrame, people: Roster) -> None:
    repeated = pd.Series(people.owners).duplicated().to_numpy()
    if repeated.any():
        raise DataError(
            f"This layout has a row per individual, but {people.name(repeated)} recur in {rows_of(table, repeated)}.",
            "List in id= all the columns that identify a row.",
            "List in --id all the columns that identify a row.",
        )


def from_wide(
    table: pd.DataFrame,
    people: Roster,
    used: Sequence[Label],
    columns: Sequence[Label] | None,
    times: Times | None,
    states: Iterable[Label] | None,
    inclusive: bool | None = None,
) -> Records:
    names, grid, notes = time_columns(table.columns, used, columns, times)
    require_one_row_each(table, people)
    codes, labels = code_states(stacked(table, names), states)
    return from_grid(people, codes.reshape(len(names), -1).T, grid, labels, bool(inclusive)).noted(*notes)
