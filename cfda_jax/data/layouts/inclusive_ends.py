"""Refuses spells whose ends seem to name their last period, as in 1943 to 1951 and then 1952 to 1958."""

import numpy as np
import pandas as pd

from cfda_jax.data.layouts.row_order import leading_rows
from cfda_jax.data.layouts.tiny_gaps import close_tiny_gaps
from cfda_jax.data.records import Spells
from cfda_jax.data.time_units import past_the_end, read_clock
from cfda_jax.errors import DataError, Reading, ambiguous, show

# Gaps of one period stand out if they are so many times as common as no gap, and as gaps of two periods.
TIMES_AS_COMMON = 4
# They must follow half of the spells. Where there are so many of them, the smaller share will do.
MANY_GAPS = 20
SMALL_SHARE = 0.1


def refuse_inclusive_ends(owners: np.ndarray, start_cells: pd.Series, end_cells: pd.Series) -> None:
    """Raise if spells tend to start one period after the one before them ends. Those without an end do not count."""
    rows = leading_rows(owners)
    rows = rows[start_cells.iloc[rows].notna().to_numpy() & end_cells.iloc[rows].notna().to_numpy()]
    if not len(rows):
        return
    owners, start_cells, end_cells = owners[rows], start_cells.iloc[rows], end_cells.iloc[rows]
    try:
        one_later, _ = past_the_end(start_cells, end_cells, unit=None)
        two_later, _ = past_the_end(start_cells, one_later, unit=None)
        clock = read_clock([start_cells, end_cells, one_later, two_later], unit=None, origin="start")
    except DataError:  # the ends are no whole periods
        return

    order = np.lexsort((clock.ticks[0], owners))
    starts, ends, one_after_ends, two_after_ends = (ticks[order] for ticks in clock.ticks)
    has_next = np.append(np.diff(owners[order]) == 0, False)
    next_starts = np.roll(starts, -1)
    has_gap_of_one = has_next & (next_starts == one_after_ends)
    n_gaps_of_one = has_gap_of_one.sum()
    n_touching = (has_next & (next_starts == ends)).sum()
    n_gaps_of_two = (has_next & (next_starts == two_after_ends)).sum()

    # Between plain numbers, a single gap of 1 may well be meant.
    least_count = 2 if start_cells.dtype.kind in "iuf" else 1
    least_share = SMALL_SHARE if n_gaps_of_one >= MANY_GAPS else 0.5
    are_common = n_gaps_of_one >= max(least_count, least_share * has_next.sum())
    if not are_common or n_gaps_of_one <= TIMES_AS_COMMON * max(n_touching, n_gaps_of_two):
        return
    origin = np.full(len(rows), starts.min())
    spells = Spells(owners[order], clock.times(starts, origin), clock.times(ends, origin), np.zeros(len(rows), int))
    closed_ends, _ = close_tiny_gaps(spells, [start_cells, end_cells])
    if (closed_ends != spells.ends)[has_gap_of_one].any():  # beside long stays, these gaps are closed anyway
        return
    raise ambiguous(
        f"Spells tend to start one period after the one before them ends (column {show(end_cells.name)}).",
        Reading("a spell includes the period that it ends at", {"inclusive": True}),
        Reading("these gaps are real", {"inclusive": False}),
    )
