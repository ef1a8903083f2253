"""Cohorts from tables with a row per spell. Spells may leave gaps and overlap."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import column, missing_state_note, refuse_cells, rows_of
from cfda_jax.data.labels import code_states
from cfda_jax.data.layouts.seams import closed_seams
from cfda_jax.data.layouts.until import Export, clock_until, export_time, is_export, latest_tick
from cfda_jax.data.log_signs import as_log
from cfda_jax.data.records import Records, Spells
from cfda_jax.data.roster import Roster
from cfda_jax.data.spells import lay_out, merge_spells, with_closing_spells
from cfda_jax.data.time_units import TimeReading, past_the_end, read_clock
from cfda_jax.data.window import check_window, tolerance
from cfda_jax.errors import DataError, show, warn

SAMPLE = 50_000
IS_LOG = "cfda_jax.is_log"
"""In the `attrs` of a workflow's log, where an activity without an end is usual."""
NO_WORK = "cfda_jax.no_work"
"""A column that marks the rows which only show that their case was observed, as when work is scheduled."""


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
    until: Any = None,
) -> Records:
    if is_export(until) and window is not None:
        raise DataError("window and until both say when observation ended.", "Give one of them.")
    codes, labels = code_states(column(table, state, "state"), states)
    # A row with an id and nothing else: someone who was observed and never entered a state.
    idle = (codes < 0) & column(table, start, "start").isna().to_numpy() & column(table, end, "end").isna().to_numpy()
    if idle.all():
        raise DataError("No row holds a spell.", "Name the columns that hold the start, the end and the state.")
    if not labels:
        people.require(table, state, "state")
    cohort = people.without_paths(labels)
    table = table[~idle]
    people = people._replace(
        owners=people.owners[~idle], changing=None if people.changing is None else people.changing[~idle]
    )
    codes, begins, ongoing = codes[~idle], people.require(table, start, "start"), table[end].isna().to_numpy()
    if ongoing.any() and window is None and not is_export(until) and not table.attrs.get(IS_LOG):
        raise _open_spells(table, people, end, ongoing)
    finishes = (begins if ongoing.all() else table[end].mask(ongoing, begins) if ongoing.any() else table[end]).rename(
        end
    )
    clock, export, finishes = _clock(begins, finishes, unit, origin, inclusive, until)
    opens, closes = clock.ticks
    backwards = closes < opens
    if backwards.any():
        fault = f"ends a spell before it starts ({people.name(backwards)})"
        overnight = " If they run past midnight, give overnight=True (--overnight) to cf.read." * bool(clock.notes)
        refuse_cells(table[end], backwards, fault, f"Correct these rows.{overnight}")
    firsts = pd.Series(opens).groupby(people.owners).transform("min").to_numpy()
    spells = Spells(people.owners, clock.times(opens, firsts), clock.times(closes, firsts), codes)
    cohort = clock.label(replace(cohort, changing=people.changes(spells.starts)), people.owners)
    starts, ends = _observed(cohort, spells, window, table)
    is_kept = ~table[NO_WORK].to_numpy() if NO_WORK in table else np.ones(len(table), bool)
    is_missing = (codes < 0) & is_kept
    if export:
        export.refuse_all_later(table, opens)
        ends[people.owners] = clock.times(np.full(len(opens), export.tick), firsts)
        is_kept &= opens <= export.tick
    is_dated_log = bool(table.attrs.get(IS_LOG)) and clock.dates is not None
    goes_on = is_dated_log and window is None and export is None and until is not False
    if goes_on:
        observed_until = ends.copy()
        latest = np.full(len(opens), latest_tick([begins, finishes], clock, until, origin))
        observed_until[people.owners] = clock.times(latest, firsts)
        states_after = _states_by_path(cohort, spells.take(ongoing & is_kept & (codes >= 0)))
        cohort = as_log(replace(cohort, observed_until=observed_until, states_after=states_after))
    if (ongoing & is_kept).any():
        cohort = cohort.noted(_going_on(table, ongoing & is_kept, window, export, goes_on))
    limits = ends[spells.owners]
    spells = spells._replace(ends=np.where(ongoing, limits, spells.ends))
    spells.ends[is_kept], seam_notes = closed_seams(spells.take(is_kept), [begins, finishes], ends)
    is_cut_off = spells.ends > limits
    spells = spells._replace(ends=np.where(is_cut_off, limits, spells.ends))
    cohort = cohort.noted(*seam_notes)

    if inclusive is None and not table.attrs.get(IS_LOG) and not ongoing.all() and not seam_notes:
        _warn_of_inclusive_ends(people.owners[~ongoing], begins[~ongoing], finishes[~ongoing])
    if is_missing.any():
        has_other_gaps = _leave_gaps(spells.take(is_kept), starts, ends)
        cohort = replace(cohort, missing_cells=True, has_other_gaps=has_other_gaps)
        cohort = cohort.noted(missing_state_note(table, is_missing))
    unfinished = np.bincount(people.owners[is_kept & (ongoing | is_cut_off)], minlength=len(cohort)) > 0
    cohort = replace(cohort, open_ends=bool(inclusive), unfinished=unfinished)
    n_empty = int(((opens == closes) & is_kept & ~ongoing).sum())
    records = _laid_out(cohort, spells.take(is_kept & (codes >= 0)), starts, np.maximum(starts, ends), n_empty)
    if export is None:
        return records
    stood = records.take(np.flatnonzero(starts <= ends))
    return export.noted(stood, int(is_cut_off.sum()), len(records) - len(stood))


def _open_spells(table: pd.DataFrame, people: Roster, end: Label, ongoing: np.ndarray) -> DataError:
    return DataError(
        f"The end is missing in {rows_of(table, ongoing)} ({people.name(ongoing)}; column {show(end)}).",
        "If these spells were still going on, give the date of the export with until=, or the window=(start, end) of "
        "observation. Otherwise fill them in.",
        "If these spells were still going on, give the date of the export with --until, or the --window START,END of "
        "observation. Otherwise fill them in.",
    )


def _clock(
    begins: pd.Series, finishes: pd.Series, unit: str | None, origin: str | None, inclusive: bool | None, until: Any
) -> tuple[TimeReading, Export | None, pd.Series]:
    """With the instants at which the spells are over. Where their ends are inclusive, so is `until`."""
    exported = export_time(until, [begins, finishes]) if is_export(until) else None
    if inclusive:
        finishes, unit = past_the_end(begins, finishes, unit)
        exported = None if exported is None else past_the_end(begins, exported, unit)[0]
    if exported is None:
        return read_clock([begins, finishes], unit, origin), None, finishes
    return *clock_until([begins, finishes], exported, unit, origin), finishes


def _going_on(table: pd.DataFrame, ongoing: np.ndarray, window: object, export: Export | None, is_log: bool) -> str:
    """Say how long the spells without an end last."""
    if window is not None or export:
        return (
            f"{ongoing.sum():,} spells have no end, and last to {'the export' if export else 'the end of the window'}."
        )
    cause = f"{ongoing.sum():,} activities have no end ({rows_of(table, ongoing)})"
    if is_log:
        return f"{cause}, and go on for as long as their case is observed."
    return f"{cause}, and last until the last record of their case."


def _states_by_path(cohort: Records, spells: Spells) -> np.ndarray:
    """Give each path a tuple of the labels of its spells."""
    labels = np.empty(len(cohort), object)
    labels.fill(())
    for owner, code in dict.fromkeys(zip(spells.owners.tolist(), spells.codes.tolist(), strict=True)):
        labels[owner] += (cohort.states[code],)
    return labels


def _leave_gaps(spells: Spells, starts: np.ndarray, ends: np.ndarray) -> bool:
    """Tell whether any path has time that none of its spells covers."""
    covered = merge_spells(spells._replace(codes=np.zeros_like(spells.codes)), touching=True)
    is_whole = (covered.starts == starts[covered.owners]) & (covered.ends == ends[covered.owners])
    return bool(is_whole.sum() < (starts <= ends).sum())


def _laid_out(cohort: Records, spells: Spells, starts: np.ndarray, ends: np.ndarray, n_empty: int) -> Records:
    merged = merge_spells(spells)
    if count := len(spells.owners) - len(merged.owners):
        cohort = cohort.noted(f"{count:,} spells overlap another in the same state, and count once.")
    if n_empty:
        cohort = cohort.noted(f"{n_empty:,} spells are empty: they count as visits and add no time.")
    return lay_out(cohort, with_closing_spells(merged, ends), starts, ends)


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
    outside = (spells.starts < low) | (spells.ends > high + tolerance((low, high)))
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
        opens, closes, past = read_clock(
            [begins, finishes, past_the_end(begins, finishes, None)[0]], None, "start"
        ).ticks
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
