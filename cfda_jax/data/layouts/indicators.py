"""Cohorts from tables with a 0/1 row per individual and state."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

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
    names, grid, notes = time_columns(table.columns, used, columns, times)
    codes, labels = code_states(people.require(table, state, "state"), states)
    repeated = pd.Series(people.owners * len(labels) + codes).duplicated().to_numpy()
    if repeated.any():
        raise DataError(
            f"{people.name(repeated)} have a second row for the same state, in {rows_of(table, repeated)}.",
            "List in id= all the columns that identify an individual.",
            "List in --id all the columns that identify an individual.",
        )
    cells = np.column_stack([indicator_values(column(table, name, "columns")) for name in names])
    present = pd.DataFrame(~np.isnan(cells)).groupby(people.owners).any().to_numpy()
    first, last = observed_span(present)
    inclusive = inclusive or len(grid) > len(names)
    if inclusive:
        cells, grid, last = (
            with_last_period(cells, last[people.owners], np.nan),
            extended_times(grid, len(names)),
            last + 1,
        )
    places = np.arange(len(grid))
    inside = (places >= first[people.owners, None]) & (places <= last[people.owners, None])
    holes = (np.isnan(cells) & inside & present.any(axis=1)[people.owners, None]).any(axis=1)
    on = cells == 1
    has_state, has_blank, is_observed = (
        pd.DataFrame(mask).groupby(people.owners).any().to_numpy() for mask in (on, np.isnan(cells), inside)
    )
    has_blank_gaps = bool((has_blank & ~has_state & is_observed & present.any(axis=1)[:, None]).any())
    # A blank beside a state suggests a sheet on which only the 1s were written, so its blanks may mean no state.
    has_other_gaps = has_blank_gaps and bool(((has_blank == has_state) & is_observed).any())
    if (has_blank & has_state & is_observed).any():
        warn(f"Missing cells inside the paths of {people.name(holes)} ({rows_of(table, holes)}) count as 0.")
    elif has_blank_gaps and not has_other_gaps:
        notes = (*notes, f"Cells are missing in {rows_of(table, holes)}. {BLANKS_ARE_UNKNOWN}")

    closing = np.flatnonzero(on[np.arange(len(on)), last[people.owners]])
    steps = np.diff((on & (places < last[people.owners, None])).astype(np.int8), axis=1, prepend=0)
    (rows, opens), closes = np.nonzero(steps == 1), np.nonzero(steps == -1)[1]
    at_end = grid[last[people.owners[closing]]]
    spells = Spells(people.owners[rows], grid[opens], grid[closes], codes[rows])
    spells = spells.joined(Spells(people.owners[closing], at_end, at_end, codes[closing]))
    cohort = lay_out(people.without_paths(labels), spells, grid[first], grid[last])
    cohort = replace(cohort, open_ends=bool(inclusive), missing_cells=has_blank_gaps, has_other_gaps=has_other_gaps)
    return leave_out_unseen(cohort.noted(*notes), present.any(axis=1))


def indicator_values(cells: pd.Series) -> np.ndarray:
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    bad = cells.notna().to_numpy() & ~np.isin(values, (0, 1))
    refuse_cells(cells, bad, "has an indicator that is neither 0 nor 1", "Correct it, or leave the cell empty.")
    return values
