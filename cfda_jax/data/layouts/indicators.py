"""Builds a cohort from a table with a 0/1 row for each individual and state, and a column for each time."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label, Times
from cfda_jax.data.columns import BLANKS_ARE_UNKNOWN, column, refuse_cells, rows_of
from cfda_jax.data.labels import code_states
from cfda_jax.data.layouts.time_columns import time_columns
from cfda_jax.data.layouts.wide import extended_times, leave_out_unseen, observed_span, with_last_period
from cfda_jax.data.records import Records, Spells
from cfda_jax.data.roster import Roster
from cfda_jax.data.spells import lay_out
from cfda_jax.errors import DataError, warn


class _Blanks(NamedTuple):
    """What the blank cells inside the paths mean."""

    make_gaps: bool
    """Whether someone has a blank cell at a time at which they are in no state."""
    has_other_gaps: bool
    """Whether some gaps may be time in no state, so that the gaps cannot all be taken for unknown time."""
    notes: tuple[str, ...]


def from_indicators(
    table: pd.DataFrame,
    people: Roster,
    used: Sequence[Label],
    state: Label,
    columns: Sequence[Label] | None,
    times: Times | None,
    states: Iterable[Label] | None,
    inclusive: bool | None = None,
) -> Records:
    """Make a spell of each run of 1s. The columns that are `used` for other roles are no times."""
    names, grid, notes = time_columns(table.columns, used, columns, times)
    codes, labels = code_states(people.require(table, state, "state"), states)
    _refuse_repeated_states(table, people, people.owners * len(labels) + codes)
    cells = np.column_stack([indicator_values(column(table, name, "columns")) for name in names])

    has_cell = _any_by_individual(~np.isnan(cells), people)
    is_seen = np.any(has_cell, axis=1)
    first_columns, last_columns = observed_span(has_cell)
    has_bands = len(grid) > len(names)
    inclusive = bool(inclusive) or has_bands
    if inclusive:
        cells = with_last_period(cells, last_columns[people.owners], missing=np.nan)
        grid = extended_times(grid, len(names))
        last_columns = last_columns + 1

    column_numbers = np.arange(len(grid))
    is_in_path = (column_numbers >= first_columns[:, None]) & (column_numbers <= last_columns[:, None])
    is_on = cells == 1
    blanks = _judge_blanks(table, people, np.isnan(cells), is_on, is_in_path, is_seen)
    spells = _spells_of_ones(is_on, people.owners, codes, grid, last_columns[people.owners])
    cohort = lay_out(people.without_paths(labels), spells, grid[first_columns], grid[last_columns])
    cohort = replace(cohort, open_ends=inclusive, missing_cells=blanks.make_gaps, has_other_gaps=blanks.has_other_gaps)
    return leave_out_unseen(cohort.noted(*notes, *blanks.notes), is_seen)


def indicator_values(cells: pd.Series) -> np.ndarray:
    """Convert a column to 0, 1 and NaN for a missing cell. Raise if it holds anything else."""
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    is_bad = cells.notna().to_numpy() & ~np.isin(values, (0, 1))
    refuse_cells(cells, is_bad, "has an indicator that is neither 0 nor 1", "Correct it, or leave the cell empty.")
    return values


def _refuse_repeated_states(table: pd.DataFrame, people: Roster, owner_and_state: np.ndarray) -> None:
    is_repeated = pd.Series(owner_and_state).duplicated().to_numpy()
    if is_repeated.any():
        raise DataError(
            f"{people.name(is_repeated)} have a second row for the same state, in {rows_of(table, is_repeated)}.",
            "List in id= all the columns that identify an individual.",
            "List in --id all the columns that identify an individual.",
        )


def _any_by_individual(mask: np.ndarray, people: Roster) -> np.ndarray:
    """Reduce a mask by row and time to one by individual and time, which is True where any of their rows is."""
    return pd.DataFrame(mask).groupby(people.owners).any().to_numpy()


def _judge_blanks(
    table: pd.DataFrame,
    people: Roster,
    is_blank: np.ndarray,
    is_on: np.ndarray,
    is_in_path: np.ndarray,
    is_seen: np.ndarray,
) -> _Blanks:
    """Decide whether the blank cells are unknown time, and warn of those that count as 0.

    `is_blank` and `is_on` are by row and time, `is_in_path` is by individual and time, and `is_seen` by individual.
    """
    has_blank = _any_by_individual(is_blank, people)
    has_state = _any_by_individual(is_on, people)
    is_observed = is_in_path & is_seen[:, None]
    make_gaps = bool((has_blank & ~has_state & is_observed).any())
    has_gap_of_zeros = bool((~has_blank & ~has_state & is_in_path).any())
    # A blank beside a state suggests a sheet on which only the 1s were written, so its blanks may mean no state.
    has_blank_beside_state = bool((has_blank & has_state & is_in_path).any())
    has_other_gaps = make_gaps and (has_gap_of_zeros or has_blank_beside_state)

    rows_with_blanks = (is_blank & is_observed[people.owners]).any(axis=1)
    notes: tuple[str, ...] = ()
    if has_blank_beside_state:
        warn(
            f"Missing cells inside the paths of {people.name(rows_with_blanks)} ({rows_of(table, rows_with_blanks)}) "
            "count as 0."
        )
    elif make_gaps and not has_other_gaps:
        notes = (f"Cells are missing in {rows_of(table, rows_with_blanks)}. {BLANKS_ARE_UNKNOWN}",)
    return _Blanks(make_gaps, has_other_gaps, notes)


def _spells_of_ones(
    is_on: np.ndarray, owners: np.ndarray, codes: np.ndarray, grid: np.ndarray, last_columns: np.ndarray
) -> Spells:
    """Give a spell for each run of 1s before a row's last column, and an empty spell for a 1 in that column."""
    is_lasting = is_on & (np.arange(len(grid)) < last_columns[:, None])
    switches = np.diff(is_lasting.astype(np.int8), axis=1, prepend=0)
    rows, start_columns = np.nonzero(switches == 1)
    _, end_columns = np.nonzero(switches == -1)
    runs = Spells(owners[rows], grid[start_columns], grid[end_columns], codes[rows])

    closing_rows = np.flatnonzero(is_on[np.arange(len(is_on)), last_columns])
    path_ends = grid[last_columns[closing_rows]]
    return runs.joined(Spells(owners[closing_rows], path_ends, path_ends, codes[closing_rows]))
