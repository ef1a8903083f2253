"""Builds a cohort from a table with a row for each sojourn, and its duration."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import refuse_cells
from cfda_jax.data.labels import code_states
from cfda_jax.data.ragged import offsets_of
from cfda_jax.data.records import Records
from cfda_jax.data.roster import Roster
from cfda_jax.data.time_units import TableClock, read_clock
from cfda_jax.errors import DataError, show


def from_durations(
    table: pd.DataFrame, people: Roster, duration: Label, state: Label, states: Iterable[Label] | None, unit: str | None
) -> Records:
    """Lay each individual's sojourns end to end from time 0, in the order of their rows."""
    codes, labels = code_states(people.require(table, state, "state"), states)
    order = np.argsort(people.owners, kind="stable")
    table, codes, people = table.iloc[order], codes[order], people.of_rows(order)
    offsets = offsets_of(np.bincount(people.owners))
    first_rows = offsets[:-1]
    last_rows = offsets[1:] - 1

    clock, ticks = _read_durations(table, people, duration, last_rows, unit)
    ends = clock.times(pd.Series(ticks).groupby(people.owners).cumsum().to_numpy())
    starts = np.roll(ends, 1)
    starts[first_rows] = 0
    records = clock.annotate(people.records(starts, codes, offsets, labels), owners=None)
    # A last sojourn that lasts some time needs a further record at its end.
    return records.extended(ticks[last_rows] > 0, ends[last_rows], codes[last_rows])


def _read_durations(
    table: pd.DataFrame, people: Roster, duration: Label, last_rows: np.ndarray, unit: str | None
) -> tuple[TableClock, np.ndarray]:
    """Give the clock, and each row's duration in its ticks.

    An individual's last row may lack a duration. It then gets 0 and closes the path, as an absorbing state does.
    """
    has_duration = np.ones(len(table), bool)
    if duration in table:
        has_duration[last_rows] = table[duration].iloc[last_rows].notna()
    if not has_duration.any():
        raise DataError(f"Column {show(duration)} is empty.", "Name the column that holds the durations.")
    cells = people.of_rows(has_duration).require(table[has_duration], duration, "duration")
    clock = read_clock([cells], unit, origin=None)
    are_dates = clock.dates is not None
    refuse_cells(cells, (clock.ticks[0] < 0) | are_dates, "has a date or a negative duration", "Correct it.")
    ticks = np.zeros(len(table), clock.ticks[0].dtype)
    ticks[has_duration] = clock.ticks[0]
    return clock, ticks
