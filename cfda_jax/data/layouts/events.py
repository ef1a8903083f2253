"""Cohorts from tables with a row per change of state."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import column, missing_state_note
from cfda_jax.data.labels import code_states
from cfda_jax.data.layouts.until import clock_until, export_time, is_export, latest_tick
from cfda_jax.data.records import Records
from cfda_jax.data.roster import Roster
from cfda_jax.data.time_units import read_clock
from cfda_jax.errors import warn


def _warn_of_ties(records: Records, tied: np.ndarray) -> None:
    if tied.any():
        warn(
            f"{tied.sum():,} records have the same time as the one before ({records.name(records.owners_of(tied))}). "
            "They keep their row order, so the earlier state lasts no time."
        )


def _as_they_stood(records: Records, is_known: np.ndarray, limits: np.ndarray) -> Records:
    """The known records, after which each path stays in its state until its limit."""
    had_begun = is_known[records.offsets[:-1]]
    if not had_begun.all():
        is_known = is_known[records.spread(had_begun)]
        records = records.take(np.flatnonzero(had_begun))
        limits = limits[had_begun]
    records = records.keep(is_known)
    return records.extended(records.ends < limits, limits, records.codes[records.lasts])


def from_events(
    table: pd.DataFrame,
    people: Roster,
    time: Label,
    state: Label,
    states: Iterable[Label] | None,
    unit: str | None,
    origin: str | None,
    until: Any = None,
) -> Records:
    cells = [people.require(table, time, "time")]
    if not is_export(until):
        clock, export = read_clock(cells, unit, origin), None
    else:
        clock, export = clock_until(cells, export_time(until, cells), unit, origin)
    codes, labels = code_states(column(table, state, "state"), states)
    missing = codes < 0
    if missing.all():
        people.require(table, state, "state")
    notes = [missing_state_note(table, missing)] if missing.any() else []
    owners, ticks = people.owners, clock.ticks[0]
    same = owners[1:] == owners[:-1]
    if (owners[1:] < owners[:-1]).any() or (same & (ticks[1:] < ticks[:-1])).any():
        order = np.lexsort((ticks, owners))
        owners, ticks, codes = owners[order], ticks[order], codes[order]
        same = owners[1:] == owners[:-1]
    offsets = np.flatnonzero(np.concatenate([[True], ~same, [True]]))
    firsts = ticks[offsets[:-1]]
    times = clock.times(ticks, firsts[owners] if clock.from_start else None)
    records = replace(people.records(times, codes, offsets, labels), missing_cells=bool(missing.any()))
    records = clock.label(records, people.owners).noted(*notes)
    if people.changing is not None:
        records = replace(records, changing=people.changes(clock.times(clock.ticks[0], firsts[people.owners])))
    tied = same & (ticks[1:] == ticks[:-1])
    if missing.any():
        tied &= codes[1:] >= 0
    if export is None:
        _warn_of_ties(records, tied)
        if until is False or clock.dates is None:
            return replace(records, may_be_log=until is not False)
        latest = np.full(len(firsts), latest_tick(cells, clock, until, origin))
        return replace(records, may_be_log=True, observed_until=clock.times(latest, firsts))
    export.refuse_all_later(table, firsts)
    is_known = ticks <= export.tick
    _warn_of_ties(records, tied & is_known[1:])
    stood = _as_they_stood(records, is_known, clock.times(np.full(len(firsts), export.tick), firsts))
    return export.noted(stood, int((~is_known).sum()), len(records) - len(stood))
