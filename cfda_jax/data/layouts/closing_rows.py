"""Closes the paths of a table of events at the end of their follow-up, which has a column of its own."""

from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import column, refuse_cells
from cfda_jax.data.roster import Roster
from cfda_jax.data.time_units import read_clock
from cfda_jax.errors import Reading, ambiguous, show


def with_closing_rows(
    table: pd.DataFrame, people: Roster, time: Label, end: Label, until: Any
) -> tuple[pd.DataFrame, Roster, np.ndarray]:
    """Repeat each individual's last row at their `end`, where that is later. One of their rows may give the end.

    Give the table, its roster, and a mask of the individuals who have an end. For any other, `until` must say how long
    they are followed.
    """
    times = people.require(table, time, "time")
    ends = column(table, end, "end")
    is_given = ends.notna().to_numpy()
    has_end = np.bincount(people.owners[is_given], minlength=len(people.ids)) > 0
    if until is None and not has_end.all():
        raise ambiguous(
            f"The end of follow-up is missing for {people.name(~has_end[people.owners])} (column {show(end)}).",
            Reading("they were still followed at the latest time in the table", {"until": "last"}),
            Reading("their paths end at their last rows", {"until": False}),
        )
    if not is_given.any():
        return table, people, has_end

    given_ends = ends[is_given]
    owners = people.owners[is_given]
    ticks, end_ticks = read_clock([times, given_ends], unit=None, origin=None).ticks
    differs = end_ticks != pd.Series(end_ticks).groupby(owners).transform("first").to_numpy()
    fault = "has a second end of follow-up for one individual"
    remedy = "Give each individual one end. If each row has its own, the rows are spells, with a start and an end."
    refuse_cells(given_ends, differs, fault, remedy)

    # Of several rows at the latest time, the lowest gives the last state.
    last_rows = pd.Series(ticks).iloc[::-1].groupby(people.owners[::-1]).idxmax().to_numpy()[owners]
    is_early = end_ticks < ticks[last_rows]
    fault = f"ends the follow-up before the last row ({people.name(last_rows[is_early])})"
    refuse_cells(given_ends, is_early, fault, "Correct the end, or remove the later rows.")

    closes = (end_ticks > ticks[last_rows]) & ~pd.Series(owners).duplicated().to_numpy()
    rows = np.append(np.arange(len(table)), last_rows[closes])
    closed = table.iloc[rows].copy()
    closed[time] = pd.concat([times, given_ends[closes]]).array
    return closed, people.of_rows(rows), has_end
