"""Builds a cohort from a table with a row for each individual and a column for each time."""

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


def from_wide(
    table: pd.DataFrame,
    people: Roster,
    used: Sequence[Label],
    columns: Sequence[Label] | None,
    times: Times | None,
    states: Iterable[Label] | None,
    inclusive: bool | None = None,
) -> Records:
    """Make a path of each row. The columns that are `used` for other roles are no times."""
    names, grid, notes = time_columns(table.columns, used, columns, times)
    require_one_row_each(table, people)
    codes, labels = code_states(stacked_cells(table, names), states)
    return from_grid(people, codes.reshape(len(names), -1).T, grid, labels, bool(inclusive)).noted(*notes)


def require_one_row_each(table: pd.DataFrame, people: Roster) -> None:
    """Raise if an individual has several rows."""
    is_repeated = pd.Series(people.owners).duplicated().to_numpy()
    if is_repeated.any():
        raise DataError(
            f"This layout has a row per individual, but {people.name(is_repeated)} recur in "
            f"{rows_of(table, is_repeated)}.",
            "List in id= all the columns that identify a row.",
            "List in --id all the columns that identify a row.",
        )


def stacked_cells(table: pd.DataFrame, names: Sequence[Label]) -> pd.Series:
    """Join these columns into one, each below the one before. Categorical columns keep the order of their labels."""
    columns = [column(table, name, "columns") for name in names]
    cells = pd.concat(columns).rename(f"{names[0]} to {names[-1]}")
    dtypes = [series.dtype for series in columns]
    if all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes):
        # A column may lack some categories, so the one with most sets the order.
        longest_first = sorted((dtype.categories for dtype in dtypes), key=len, reverse=True)
        labels = list(dict.fromkeys(label for categories in longest_first for label in categories))
        return cells.astype(object).astype(pd.CategoricalDtype(labels))
    # Missing cells turn a column of whole numbers into floats.
    if cells.dtype.kind == "f" and (cells.dropna() % 1 == 0).all():
        return cells.astype("Int64")
    return cells


def from_grid(
    people: Roster, codes: np.ndarray, times: np.ndarray, states: Sequence[Label], inclusive: bool = False
) -> Records:
    """Build a cohort from a matrix of codes by individual and time. A path runs from its first cell to its last.

    The last cell closes the path. If `inclusive`, or if the columns are bands, it stands for a period instead.
    """
    n_columns = codes.shape[1]
    column_times = np.array(times[:n_columns], float)
    first_columns, last_columns = observed_span(codes >= 0)
    has_bands = len(times) > n_columns
    inclusive = inclusive or has_bands
    if inclusive:
        times = extended_times(times, n_columns)
        codes = with_last_period(codes, last_columns, missing=NO_STATE)
        last_columns = last_columns + 1

    # Within a path, a cell needs a record if it differs from the one before, or is the last.
    column_numbers = np.arange(len(times))
    is_kept = np.ones(codes.shape, bool)
    is_kept[:, 1:] = codes[:, 1:] != codes[:, :-1]
    is_kept &= (column_numbers >= first_columns[:, None]) & (column_numbers < last_columns[:, None])
    is_kept |= column_numbers == last_columns[:, None]
    record_times = np.broadcast_to(times, codes.shape)[is_kept]
    records = people.records(record_times, codes[is_kept], offsets_of(is_kept.sum(axis=1)), states)
    records = replace(records, open_ends=inclusive, column_times=column_times)

    is_seen = codes.max(axis=1) >= 0
    if is_seen.any():
        records = _with_blanks_noted(records, times, first_columns[is_seen], last_columns[is_seen], is_seen)
    return leave_out_unseen(records, is_seen)


def _with_blanks_noted(
    records: Records, times: np.ndarray, first_columns: np.ndarray, last_columns: np.ndarray, is_seen: np.ndarray
) -> Records:
    """Record the table's window and whether it has blanks. The first and last columns are those of the seen paths."""
    has_inner_blanks = bool((records.codes[records.spread(is_seen)] < 0).any())
    is_ragged = bool(np.ptp(first_columns) or np.ptp(last_columns))
    start = float(times[first_columns.min()])
    end = float(times[last_columns.max()])
    records = replace(
        records, missing_cells=has_inner_blanks or is_ragged, table_window=(start, end) if start < end else None
    )
    if has_inner_blanks:
        n_paths = np.count_nonzero(is_seen[records.owners_of(records.codes < 0)])
        records = records.noted(f"Cells are missing inside {n_paths:,} paths. {BLANKS_ARE_UNKNOWN}")
    n_shortened = np.count_nonzero((first_columns > 0) | (last_columns < len(times) - 1))
    if n_shortened:
        records = records.noted(f"{n_shortened:,} paths are shorter, because their first or last cells are missing.")
    return records


def leave_out_unseen(cohort: Records, is_seen: np.ndarray) -> Records:
    """Drop the individuals whose cells are all missing, with a warning. Raise if that is everyone."""
    if is_seen.all():
        return cohort
    if not is_seen.any():
        raise DataError("All cells are missing.", "Name the columns that hold the paths.")
    unseen_ids = cohort.ids[~is_seen]
    message = f"{len(unseen_ids):,} individuals have only missing cells and are left out: {listing(unseen_ids, 20)}."
    warn(message)
    return cohort.take(np.flatnonzero(is_seen)).noted(message)


def observed_span(has_cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the first and the last column in which each row has a cell. A row without any spans all columns."""
    first_columns = has_cell.argmax(axis=1)
    last_columns = has_cell.shape[1] - 1 - has_cell[:, ::-1].argmax(axis=1)
    return first_columns, last_columns


def extended_times(times: np.ndarray, n_columns: int) -> np.ndarray:
    """Add the end of an inclusive last column, which lasts as long as the one before it. Bands have their end."""
    if len(times) > n_columns:
        return times
    return np.append(times, 2 * times[-1] - times[-2])


def with_last_period(cells: np.ndarray, last_columns: np.ndarray, missing: float) -> np.ndarray:
    """Add a column of `missing` cells, and repeat each row's last cell to close the period that it stands for."""
    cells = np.pad(cells, ((0, 0), (0, 1)), constant_values=missing)
    rows = np.arange(len(cells))
    cells[rows, last_columns + 1] = cells[rows, last_columns]
    return cells


def with_all_columns(records: Records) -> Records:
    """Widen the `table_window` of a stream's batch to the columns in which only other batches may have cells."""
    times = records.column_times
    if times is None or records.table_window is None:
        return records
    if records.open_ends:
        times = extended_times(times, len(times))
    _, batch_end = records.table_window
    return replace(records, table_window=(float(times[0]), max(float(times[-1]), batch_end)))
