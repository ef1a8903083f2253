"""Cohorts from tables with a row per individual, and a time and a status for each state."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import column, names_of, refuse_cells
from cfda_jax.data.labels import code_states
from cfda_jax.data.layouts.dated import NOTHING, Dated, from_dated
from cfda_jax.data.layouts.status import happened
from cfda_jax.data.layouts.wide import require_one_row_each
from cfda_jax.data.records import Records
from cfda_jax.data.roster import Roster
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
    named = [initial, *columns]
    codes, labels = code_states(
        pd.Series(named, dtype=object, name="milestones"), dict.fromkeys(named) if states is None else states
    )
    pieces = []
    for code, (time, status) in zip(codes[1:], columns.values(), strict=True):
        times = column(table, time, "milestones")
        reached = dated = times.notna().to_numpy()
        if status is not None:
            flags = column(table, status, "milestones")
            said = dated | flags.notna().to_numpy()
            reached = np.zeros(len(table), bool)
            reached[said] = happened(flags[said])
            refuse_cells(flags, reached & ~dated, f"has an event without a time in {show(time)}", "Fill in the time.")
        pieces.append(Dated(people.owners[dated], times[dated], np.where(reached, code, NOTHING)[dated]))
    if end is not None:
        dated = column(table, end, "end").notna().to_numpy()
        pieces.append(Dated(people.owners[dated], table[end][dated], np.full(dated.sum(), NOTHING)))
    starts = None if start is None else people.require(table, start, "start")
    records = from_dated(people, pieces, starts, codes[0], labels, unit, origin, "milestone")
    if end is None and (unfollowed := records.lengths == 1).any() and all(own is None for _, own in columns.values()):
        warn(
            f"No time is given for {records.name(unfollowed)}, so their paths end at once. If they were followed, name "
            "the column of the follow-up's end with end= (--end)."
        )
    return records
