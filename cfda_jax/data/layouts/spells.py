"""Cohorts from tables with a row per spell. Spells may leave gaps and overlap."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from cfda_jax.aliases import Label
from cfda_jax.data.columns import Roster, code_states, column, refuse_cells, rows_of
from cfda_jax.data.records import Records, Spells
from cfda_jax.data.spells import closed, lay_out, merge_spells, without_paths
from cfda_jax.data.time_units import read_clock
from cfda_jax.data.window import check_window
from cfda_jax.errors import DataError, show


def from_spells(
    table: pd.DataFrame,
    people: Roster,
    start: Label,
    end: Label,
    state: Label,
    states: Iterable[Label] | None,
    window: tuple[float, float] | None,
    unit: str | None,
    origin: str | None,
) -> Records:
    codes, labels = code_states(column(table, state, "state"), states)
    # A row with an id and nothing else: someone who was observed and never entered a state.
    idle = (codes < 0) & column(table, start, "start").isna().to_numpy() & column(table, end, "end").isna().to_numpy()
    if idle.all():
        raise DataError("No row holds a spell.", "Name the columns that hold the start, the end and the state.")
    cohort = without_paths(people, labels)
    table, people = table[~idle], people._replace(owners=people.owners[~idle])
    people.require(table, state, "state")
    clock = read_clock([people.require(table, start, "start"), people.require(table, end, "end")], unit, origin)
    opens, closes = clock.ticks
    backwards = closes < opens
    if backwards.any():
        fault = f"ends a spell before it starts ({people.name(backwards)})"
        refuse_cells(table[end], backwards, fault, "Correct these rows.")
    firsts = pd.Series(opens).groupby(people.owners).transform("min").to_numpy()
    spells = Spells(people.owners, clock.times(opens, firsts), clock.times(closes, firsts), codes[~idle])
    starts, ends = _observed(cohort, spells, window, table)
    merged = merge_spells(spells)
    notes = list(clock.notes)
    if len(merged.owners) < len(spells.owners):
        count = len(spells.owners) - len(merged.owners)
        notes.append(f"{count:,} spells overlap another in the same state, and count once.")
    if empty := int((opens == closes).sum()):
        notes.append(f"{empty:,} spells are empty: they count as visits and add no time.")
    return lay_out(cohort, closed(merged, ends), starts, ends).noted(*notes)


def _observed(
    cohort: Records, spells: Spells, window: tuple[float, float] | None, table: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """When each individual was observed: the common window, or else the span of their spells."""
    if window is None:
        starts, ends = np.full(len(cohort), np.inf), np.full(len(cohort), -np.inf)
        np.minimum.at(starts, spells.owners, spells.starts)
        np.maximum.at(ends, spells.owners, spells.ends)
        if np.isinf(starts).any():
            raise DataError(
                f"There is no spell for {cohort.name(np.isinf(starts))}, so their time under observation is unknown.",
                "Give window=(start, end).",
                "Give --window START,END.",
            )
        return starts, ends
    low, high = check_window(window)
    outside = (spells.starts < low) | (spells.ends > high)
    if outside.any():
        raise DataError(
            f"Spells in {rows_of(table, outside)} ({cohort.name(np.unique(spells.owners[outside]))}) "
            f"reach outside the window {show(low)} to {show(high)}.",
            "Widen the window, then shorten the paths with paths.cut(end, start).",
            "Widen --window, and shorten the paths with --cut.",
        )
    return np.full(len(cohort), low), np.full(len(cohort), high)
