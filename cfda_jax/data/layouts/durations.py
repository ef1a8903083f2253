"""Cohorts from tables with a row per sojourn."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import refuse_cells
from cfda_jax.data.labels import code_states
from cfda_jax.data.ragged import offsets_of
from cfda_jax.data.records import Records
from cfda_jax.data.roster import Roster
from cfda_jax.data.time_units import read_clock
from cfda_jax.errors import DataError, show


def from_durations(
    table: pd.DataFrame, people: Roster, duration: Label, state: Label, states: Iterable[Label] | None, unit: str | None
) -> Records:
    codes, labels = code_states(people.require(table, state, "state"), states)
    order = np.argsort(people.owners, kind="stable")
    table, codes, people = table.iloc[order], codes[order], people._replace(owners=people.owners[order])
    offsets = offsets_of(np.bincount(people.owners))
    lasts = offsets[1:] - 1

    # A last row without a duration closes the path, as an absorbing state does.
    given = np.ones(len(table), bool)
    if duration in table:
        given[lasts] = table[duration].iloc[lasts].notna()
    if not given.any():
        raise DataError(f"Column {show(duration)} is empty.", "Name the column that holds the durations.")
    values = people._replace(owners=people.owners[given]).require(table[given], duration, "duration")
    clock = read_clock([values], unit, None)
    refuse_cells(values, (clock.ticks[0] < 0) | clock.from_start, "has a date or a negative duration", "Correct it.")
    ticks = np.zeros(len(table), clock.ticks[0].dtype)
    ticks[given] = clock.ticks[0]

    ends = clock.times(pd.Series(ticks).groupby(people.owners).cumsum().to_numpy())
    starts = np.roll(ends, 1)
    starts[offsets[:-1]] = 0
    records = clock.label(people.records(starts, codes, offsets, labels), None)
    return records.extended(ticks[lasts] > 0, ends[lasts], codes[lasts])
