"""Cohorts from tables with a row per change of state."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from cfda_jax.aliases import Label
from cfda_jax.data.columns import GAP_REMEDY, Roster, code_states, column, rows_of
from cfda_jax.data.records import Records
from cfda_jax.data.time_units import read_clock
from cfda_jax.errors import warn


def from_events(
    table: pd.DataFrame,
    people: Roster,
    time: Label,
    state: Label,
    states: Iterable[Label] | None,
    unit: str | None,
    origin: str | None,
) -> Records:
    clock = read_clock([people.require(table, time, "time")], unit, origin)
    codes, labels = code_states(column(table, state, "state"), states)
    missing = codes < 0
    if missing.all():
        people.require(table, state, "state")
    if missing.any():
        warn(f"The state is missing in {rows_of(table, missing)} ({people.name(missing)}). {GAP_REMEDY}")
    owners, ticks = people.owners, clock.ticks[0]
    same = owners[1:] == owners[:-1]
    if (owners[1:] < owners[:-1]).any() or (same & (ticks[1:] < ticks[:-1])).any():
        order = np.lexsort((ticks, owners))
        owners, ticks, codes = owners[order], ticks[order], codes[order]
        same = owners[1:] == owners[:-1]
    offsets = np.flatnonzero(np.concatenate([[True], ~same, [True]]))
    times = clock.times(ticks, ticks[offsets[:-1]][owners] if clock.from_start else None)
    records = replace(people.records(times, codes, offsets, labels), missing_cells=bool(missing.any())).noted(
        *clock.notes
    )
    if people.changing is not None:
        by_row = clock.times(clock.ticks[0], ticks[offsets[:-1]][people.owners])
        records = replace(records, changing=people.changes(by_row))
    tied = same & (ticks[1:] == ticks[:-1])
    if missing.any():
        tied &= codes[1:] >= 0
    if tied.any():
        warn(
            f"{tied.sum():,} records have the same time as the one before ({records.name(records.owners_of(tied))}). "
            "They keep their row order, so the earlier state lasts no time."
        )
    return records
