"""Cohorts from tables with a row per individual, and a time and a status for each state."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cfda_jax.aliases import Label
from cfda_jax.data.columns import Roster, code_states, column, names_of, refuse_cells
from cfda_jax.data.layouts.status import happened
from cfda_jax.data.layouts.wide import require_one_row_each
from cfda_jax.data.records import Records, offsets_of, run_starts
from cfda_jax.data.time_units import read_clock
from cfda_jax.errors import DataError, show, warn

Milestones: TypeAlias = Mapping[Label, Any]
"""By state, the column of its time, or the columns of its time and its status."""

_EXAMPLE = 'Give a dict such as {"Ill": ("ptime", "pstat"), "Dead": ("futime", "death")}, and initial="Well".'


def milestone_columns(milestones: Milestones | None) -> dict[Label, tuple[Label, Label]]:
    given = {state: names_of(own) for state, own in milestones.items()} if isinstance(milestones, Mapping) else {}
    if not given or any(len(names) not in (1, 2) for names in given.values()):
        raise DataError(
            f"milestones is {show(milestones)}.", _EXAMPLE, "Give --milestones Ill=ptime:pstat,Dead=futime:death."
        )
    return {state: (names[0], names[1] if len(names) == 2 else None) for state, names in given.items()}


def from_milestones(
    table: pd.DataFrame,
    people: Roster,
    milestones: Milestones,
    initial: Label,
    start: Label,
    end: Label,
    states: Iterable[Label] | None,
    unit: str | None,
    origin: str | None,
) -> Records:
    columns = milestone_columns(milestones)
    if initial is None:
        raise DataError("The state in which the paths start is not given.", "Give initial=.", "Give --initial.")
    require_one_row_each(table, people)
    rows, count = np.arange(len(table)), len(columns)
    # Each piece is some rows, their times, and the place of their state among the milestones. -1 changes no state.
    pieces = [] if start is None else [(rows, people.require(table, start, "start"), np.zeros_like(rows))]
    for place, (time, status) in enumerate(columns.values(), 1):
        times = column(table, time, "milestones")
        reached = dated = times.notna().to_numpy()
        if status is not None:
            flags, reached = column(table, status, "milestones"), np.zeros(len(table), bool)
            said = dated | flags.notna().to_numpy()
            reached[said] = happened(flags[said])
            refuse_cells(flags, reached & ~dated, f"has an event without a time in {show(time)}", "Fill in the time.")
        pieces.append((rows[dated], times[dated], np.where(reached, place, -1)[dated]))
    if end is not None:
        dated = column(table, end, "end").notna().to_numpy()
        pieces.append((rows[dated], table[end][dated], np.full(dated.sum(), -1)))
    pieces = [piece for piece in pieces if len(piece[0])]
    if not pieces:
        raise DataError("No milestone has a time.", "Name the columns that hold the times.")
    clock = read_clock([piece[1] for piece in pieces], unit, origin)
    ticks, (owners, places) = clock.ticks, ([piece[field] for piece in pieces] for field in (0, 2))
    if start is None:
        if clock.from_start and origin is None:
            raise DataError(
                "The milestones are dates, and the paths' start is not given.",
                "Name its column with start=.",
                "Name its column with --start.",
            )
        ticks, owners, places = [np.zeros(len(table), ticks[0].dtype), *ticks], [rows, *owners], [0 * rows, *places]
    firsts = ticks[0]
    tick, owner, reached = map(np.concatenate, (ticks, owners, places))
    if (early := tick < firsts[owner]).any():
        raise DataError(f"A milestone of {people.name(owner[early])} is before the path's start.", "Correct its time.")
    order = np.lexsort((np.where(reached < 0, count + 1, reached), tick, owner))
    tick, owner, reached = tick[order], owner[order], reached[order]
    closing = np.roll(run_starts(owner), -1) & (
        tick > tick[np.maximum.accumulate(np.arange(len(tick)) * (reached >= 0))]
    )
    kept = (reached >= 0) | closing
    tick, owner, reached = tick[kept], owner[kept], reached[kept]
    reached = np.where(reached < 0, np.roll(reached, 1), reached)
    named = [initial, *columns]
    codes, labels = code_states(
        pd.Series(named, dtype=object, name="milestones"), dict.fromkeys(named) if states is None else states
    )
    records = people.records(clock.times(tick, firsts[owner]), codes[reached], offsets_of(np.bincount(owner)), labels)
    if end is None and (unfollowed := records.lengths == 1).any() and all(own is None for _, own in columns.values()):
        warn(
            f"No time is given for {records.name(unfollowed)}, so their paths end at once. If they were followed, name "
            "the column of the follow-up's end with end= (--end)."
        )
    return records.noted(*clock.notes)
