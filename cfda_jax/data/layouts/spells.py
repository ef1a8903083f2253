"""Cohorts from tables with a row per spell. Spells may leave gaps and overlap."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from cfda_jax.aliases import Label
from cfda_jax.data.columns import GAP_REMEDY, Roster, code_states, column, refuse_cells, rows_of
from cfda_jax.data.records import Records, Spells
from cfda_jax.data.spells import closed, lay_out, merge_spells, without_paths
from cfda_jax.data.time_units import past_the_end, read_clock
from cfda_jax.data.window import check_window
from cfda_jax.errors import DataError, show, warn

SAMPLE = 50_000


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
    inclusive: bool | None = None,
) -> Records:
    codes, labels = code_states(column(table, state, "state"), states)
    # A row with an id and nothing else: someone who was observed and never entered a state.
    idle = (codes < 0) & column(table, start, "start").isna().to_numpy() & column(table, end, "end").isna().to_numpy()
    if idle.all():
        raise DataError("No row holds a spell.", "Name the columns that hold the start, the end and the state.")
    cohort = without_paths(people, labels)
    table = table[~idle]
    people = people._replace(
        owners=people.owners[~idle], changing=None if people.changing is None else people.changing[~idle]
    )
    codes, begins, ongoing = codes[~idle], people.require(table, start, "start"), table[end].isna().to_numpy()
    if ongoing.any() and window is None:
        raise DataError(
            f"The end is missing in {rows_of(table, ongoing)} ({people.name(ongoing)}; column {show(end)}).",
            "If these spells were still going on, give the window=(start, end) of observation. Otherwise fill them in.",
            "If these spells were still going on, give the --window START,END of observation. Otherwise fill them in.",
        )
    finishes = (begins if ongoing.all() else table[end].mask(ongoing, begins) if ongoing.any() else table[end]).rename(
        end
    )
    if inclusive:
        finishes, unit = past_the_end(begins, finishes, unit)
    clock = read_clock([begins, finishes], unit, origin)
    opens, closes = clock.ticks
    backwards = closes < opens
    if backwards.any():
        fault = f"ends a spell before it starts ({people.name(backwards)})"
        overnight = " If they run past midnight, give overnight=True (--overnight) to cf.read." * bool(clock.notes)
        refuse_cells(table[end], backwards, fault, f"Correct these rows.{overnight}")
    firsts = pd.Series(opens).groupby(people.owners).transform("min").to_numpy()
    spells = Spells(people.owners, clock.times(opens, firsts), clock.times(closes, firsts), codes)
    cohort = replace(cohort, changing=people.changes(spells.starts))
    notes = list(clock.notes)
    if ongoing.any():
        spells = spells._replace(
            ends=np.where(ongoing, np.maximum(spells.starts, check_window(window)[1]), spells.ends)
        )
        notes.append(f"{ongoing.sum():,} spells have no end, and last to the end of the window.")
    starts, ends = _observed(cohort, spells, window, table)
    if inclusive is None:
        _warn_of_inclusive_ends(people.owners[~ongoing], begins[~ongoing], finishes[~ongoing])
    if (codes < 0).any():
        warn(f"The state is missing in {rows_of(table, codes < 0)} ({people.name(codes < 0)}). {GAP_REMEDY}")
    cohort, spells = (
        replace(cohort, open_ends=bool(inclusive), missing_cells=bool((codes < 0).any())),
        spells.take(codes >= 0),
    )
    merged = merge_spells(spells)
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


def _warn_of_inclusive_ends(owners: np.ndarray, begins: pd.Series, finishes: pd.Series) -> None:
    """Where most spells start one period after the one before them ends, their ends are likely to be inclusive."""
    owners, begins, finishes = owners[:SAMPLE], begins.iloc[:SAMPLE], finishes.iloc[:SAMPLE]
    try:
        opens, closes, past = read_clock([begins, finishes, past_the_end(begins, finishes, None)[0]], None, None).ticks
    except DataError:  # the ends are no whole periods
        return
    order = np.lexsort((opens, owners))
    earlier, later = (rows[np.diff(owners[order]) == 0] for rows in (order[:-1], order[1:]))
    adjacent, touching = (int((opens[later] == ends[earlier]).sum()) for ends in (past, closes))
    if adjacent > max(len(later) / 2 - 0.5, 4 * touching, begins.dtype.kind in "if"):
        warn(
            "Most spells start one period after the one before them ends, which leaves a gap at each jump. If a spell "
            "includes its last period, give inclusive=True (--inclusive), or else inclusive=False (--exclusive)."
        )
