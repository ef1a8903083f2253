"""Builds a cohort from a table with a row for each spell. Spells may leave gaps and overlap."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import column, missing_state_note, refuse_cells, rows_of
from cfda_jax.data.labels import code_states
from cfda_jax.data.layouts.inclusive_ends import refuse_inclusive_ends
from cfda_jax.data.layouts.placeholders import marks_column
from cfda_jax.data.layouts.tiny_gaps import close_tiny_gaps
from cfda_jax.data.layouts.until import Export, clock_until, export_time, is_export, latest_tick
from cfda_jax.data.log_signs import as_log
from cfda_jax.data.records import Records, Spells
from cfda_jax.data.roster import Roster
from cfda_jax.data.spells import covered_time, hand_over_spells, lay_out, merge_spells, with_closing_spells
from cfda_jax.data.time_units import TableClock, past_the_end, read_clock
from cfda_jax.data.window import Window, check_window, tolerance
from cfda_jax.errors import DataError, Reading, show

NO_WORK = "cfda_jax.no_work"
"""A column that marks the rows which only show that their case was observed, as when work is scheduled."""


class _SpellTimes(NamedTuple):
    """The starts and the ends of a table's rows. A row that is ongoing has its start in place of its end."""

    start_cells: pd.Series
    end_cells: pd.Series
    """The instants at which the spells are over, even where the table's ends are inclusive."""
    is_ongoing: np.ndarray
    clock: TableClock
    export: Export | None
    path_start_ticks: np.ndarray
    """For each row, the earliest start of its individual."""

    @property
    def start_ticks(self) -> np.ndarray:
        return self.clock.ticks[0]

    @property
    def end_ticks(self) -> np.ndarray:
        return self.clock.ticks[1]

    def on_path_clocks(self, ticks: Any) -> np.ndarray:
        """Convert a tick for each row, or one for all, to times on the clock of each row's individual."""
        return self.clock.times(np.broadcast_to(ticks, len(self.path_start_ticks)), self.path_start_ticks)


def from_spells(
    table: pd.DataFrame,
    people: Roster,
    start: Label,
    end: Label,
    state: Label,
    states: Iterable[Label] | None,
    window: Window | None,
    unit: str | None,
    origin: str | None,
    inclusive: bool | None = None,
    until: Any = None,
    is_log: bool = False,
    is_batch: bool = False,
) -> Records:
    """Make a spell of each row. A path is observed over the `window`, until the export, or else over its spells.

    In a log, an activity without an end is usual. A batch of a stream may lie wholly after the export, and
    only the stream can tell whether the ends seem inclusive.
    """
    if is_export(until) and window is not None:
        raise DataError("window and until both say when observation ended.", "Give one of them.")

    # Read the rows.
    codes, labels = code_states(column(table, state, "state"), states)
    has_spell = _rows_with_spells(table, start, end, codes)
    if not labels:
        people.require(table, state, "state")  # this raises
    table, people, codes = table[has_spell], people.of_rows(has_spell), codes[has_spell]
    may_be_ongoing = window is not None or is_export(until) or is_log
    times = _read_times(table, people, start, end, may_be_ongoing, unit, origin, inclusive, until)
    if inclusive is None and not is_log and not is_batch:
        refuse_inclusive_ends(people.owners, table[start], table[end])
    spells = Spells(
        people.owners, times.on_path_clocks(times.start_ticks), times.on_path_clocks(times.end_ticks), codes
    )
    cohort = replace(people.without_paths(labels), changing=people.changes(spells.starts), open_ends=bool(inclusive))
    cohort = times.clock.annotate(cohort, people.owners)

    # Find out when each path was observed, and which rows count.
    starts, ends = _span_of_spells(cohort, spells) if window is None else _whole_window(cohort, spells, window, table)
    is_kept = ~table[NO_WORK].to_numpy() if NO_WORK in table else np.ones(len(table), bool)
    is_missing = (codes < 0) & is_kept
    export = times.export
    if export is not None:
        if not is_batch:
            export.refuse_all_later(times.start_ticks)
        ends[people.owners] = times.on_path_clocks(export.tick)
        is_kept &= times.start_ticks <= export.tick
    is_ongoing = times.is_ongoing & is_kept
    is_dated_log = is_log and times.clock.dates is not None
    if is_dated_log and window is None and export is None and until is not False:
        cohort = _as_dated_log(cohort, spells, times, is_ongoing, until, origin)
    if is_ongoing.any():
        cohort = cohort.noted(_ongoing_note(cohort, table, is_ongoing, window, export))

    # Fix the end of each spell.
    path_ends = ends[spells.owners]
    spells = spells._replace(ends=np.where(times.is_ongoing, path_ends, spells.ends))
    closed_ends, tiny_gap_notes = close_tiny_gaps(spells.take(is_kept), [times.start_cells, times.end_cells], ends)
    spells.ends[is_kept] = closed_ends
    is_cut_off = spells.ends > path_ends
    spells = spells._replace(ends=np.where(is_cut_off, path_ends, spells.ends))
    cohort = cohort.noted(*tiny_gap_notes)

    # Lay the spells out.
    if is_missing.any():
        has_other_gaps = _leave_gaps(spells.take(is_kept), starts, ends)
        cohort = replace(cohort, missing_cells=True, has_other_gaps=has_other_gaps)
        cohort = cohort.noted(missing_state_note(table, is_missing))
    is_open = np.asarray(table.get(marks_column(end), 0)) != 0
    is_unfinished = is_ongoing | ((is_cut_off | is_open) & is_kept)
    cohort = replace(cohort, unfinished=np.bincount(people.owners[is_unfinished], minlength=len(cohort)) > 0)
    n_empty = int(((times.start_ticks == times.end_ticks) & is_kept & ~is_ongoing).sum())
    records = _laid_out(cohort, spells.take(is_kept & (codes >= 0)), starts, np.maximum(starts, ends), n_empty, is_log)
    if export is None:
        return records
    begun = records.take(np.flatnonzero(starts <= ends))
    return export.annotate(begun, n_later_records=int(is_cut_off.sum()), n_later_paths=len(records) - len(begun))


def _rows_with_spells(table: pd.DataFrame, start: Label, end: Label, codes: np.ndarray) -> np.ndarray:
    """Mask the rows that hold more than an id. Any other is someone who was observed and never entered a state."""
    has_start = column(table, start, "start").notna().to_numpy()
    has_end = column(table, end, "end").notna().to_numpy()
    has_spell = (codes >= 0) | has_start | has_end
    if not has_spell.any():
        raise DataError("No row holds a spell.", "Name the columns that hold the start, the end and the state.")
    return has_spell


def _read_times(
    table: pd.DataFrame,
    people: Roster,
    start: Label,
    end: Label,
    may_be_ongoing: bool,
    unit: str | None,
    origin: str | None,
    inclusive: bool | None,
    until: Any,
) -> _SpellTimes:
    """Read and check the starts and the ends. Where the ends are inclusive, so is `until`."""
    start_cells = people.require(table, start, "start")
    is_ongoing = table[end].isna().to_numpy()
    if not is_ongoing.any():
        end_cells = table[end]
    elif not may_be_ongoing:
        raise _missing_ends(table, people, end, is_ongoing)
    elif is_ongoing.all():
        # An empty column does not have the type of the starts.
        end_cells = start_cells.rename(end)
    else:
        end_cells = table[end].mask(is_ongoing, start_cells)

    export_cell = export_time(until, [start_cells, end_cells]) if is_export(until) else None
    if inclusive:
        end_cells, unit = past_the_end(start_cells, end_cells, unit)
        if export_cell is not None:
            export_cell, _ = past_the_end(start_cells, export_cell, unit)
    export = None
    if export_cell is None:
        clock = read_clock([start_cells, end_cells], unit, origin)
    else:
        clock, export = clock_until([start_cells, end_cells], export_cell, unit, origin)

    _refuse_backwards(table[end], people, clock)
    path_start_ticks = pd.Series(clock.ticks[0]).groupby(people.owners).transform("min").to_numpy()
    return _SpellTimes(start_cells, end_cells, is_ongoing, clock, export, path_start_ticks)


def _missing_ends(table: pd.DataFrame, people: Roster, end: Label, is_ongoing: np.ndarray) -> DataError:
    """Word the error that some spells have no end, and nothing says until when they were observed."""
    return DataError(
        f"The end is missing in {rows_of(table, is_ongoing)} ({people.name(is_ongoing)}; column {show(end)}).",
        "If these spells were still going on, give the date of the export with until=, or the window=(start, end) of "
        "observation. Otherwise fill them in.",
        "If these spells were still going on, give the date of the export with --until, or the --window START,END of "
        "observation. Otherwise fill them in.",
        [Reading("spells without an end go on to the latest time in the table", {"until": "last"})],
    )


def _refuse_backwards(end_cells: pd.Series, people: Roster, clock: TableClock) -> None:
    """Raise if a spell ends before it starts."""
    start_ticks, end_ticks = clock.ticks
    is_backwards = end_ticks < start_ticks
    if is_backwards.any():
        remedy = "Correct these rows."
        refuse_cells(end_cells, is_backwards, f"ends a spell before it starts ({people.name(is_backwards)})", remedy)


def _span_of_spells(cohort: Records, spells: Spells) -> tuple[np.ndarray, np.ndarray]:
    """Give each individual's earliest start and latest end. Raise if anyone has no spell."""
    starts = np.full(len(cohort), np.inf)
    ends = np.full(len(cohort), -np.inf)
    np.minimum.at(starts, spells.owners, spells.starts)
    np.maximum.at(ends, spells.owners, spells.ends)
    has_no_spell = np.isinf(starts)
    if has_no_spell.any():
        raise DataError(
            f"There is no spell for {cohort.name(has_no_spell)}, so their time under observation is unknown.",
            "Give window=(start, end).",
            "Give --window START,END.",
        )
    return starts, ends


def _whole_window(
    cohort: Records, spells: Spells, window: Window, table: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """Give the window's start and end to each individual. Raise if a spell reaches outside it."""
    start, end = check_window(window)
    is_outside = (spells.starts < start) | (spells.ends > end + tolerance((start, end)))
    if is_outside.any():
        raise DataError(
            f"Spells in {rows_of(table, is_outside)} ({cohort.name(np.unique(spells.owners[is_outside]))}) "
            f"reach outside the window {show(start)} to {show(end)}.",
            "Widen the window, then shorten the paths with paths.cut(end, start).",
            "Widen --window, and shorten the paths with --cut.",
        )
    return np.full(len(cohort), start), np.full(len(cohort), end)


def _as_dated_log(
    cohort: Records, spells: Spells, times: _SpellTimes, is_ongoing: np.ndarray, until: Any, origin: str | None
) -> Records:
    """Record until when each case of a log is observed, and which of its activities go on after its last row."""
    tick = latest_tick([times.start_cells, times.end_cells], times.clock, until, origin)
    observed_until = np.empty(len(cohort))
    observed_until[spells.owners] = times.on_path_clocks(tick)

    ongoing = spells.take(is_ongoing & (spells.codes >= 0))
    states_after = np.empty(len(cohort), object)
    states_after.fill(())
    for owner, code in dict.fromkeys(zip(ongoing.owners.tolist(), ongoing.codes.tolist(), strict=True)):
        states_after[owner] += (cohort.states[code],)
    return as_log(replace(cohort, observed_until=observed_until, states_after=states_after))


def _ongoing_note(
    cohort: Records, table: pd.DataFrame, is_ongoing: np.ndarray, window: Window | None, export: Export | None
) -> str:
    """Say how long the spells without an end last."""
    if export is not None:
        return f"{is_ongoing.sum():,} spells have no end, and last to the export."
    if window is not None:
        return f"{is_ongoing.sum():,} spells have no end, and last to the end of the window."
    cause = f"{is_ongoing.sum():,} activities have no end ({rows_of(table, is_ongoing)})"
    if cohort.observed_until is not None:
        return f"{cause}, and go on for as long as their case is observed."
    return f"{cause}, and last until the last record of their case."


def _leave_gaps(spells: Spells, starts: np.ndarray, ends: np.ndarray) -> bool:
    """Tell whether any path has time that none of its spells covers."""
    covered = covered_time(spells, touching=True)
    covers_path = (covered.starts == starts[covered.owners]) & (covered.ends == ends[covered.owners])
    # A path that began after the export has its start after its end, and does not count.
    n_paths = (starts <= ends).sum()
    return bool(covers_path.sum() < n_paths)


def _laid_out(
    cohort: Records, spells: Spells, starts: np.ndarray, ends: np.ndarray, n_empty: int, is_log: bool
) -> Records:
    """Merge the spells that overlap in one state, make them the cohort's paths, and note what was unusual.

    In a log each row is a step of its case, so there they follow one another and are not merged.
    """
    merged = merge_spells(spells)
    n_overlapping = len(spells.owners) - len(merged.owners)
    if n_overlapping:
        cohort = cohort.noted(f"{n_overlapping:,} spells overlap another in the same state, and count once.")
    if n_overlapping and is_log:
        merged = hand_over_spells(spells)
    if n_empty:
        cohort = cohort.noted(f"{n_empty:,} spells are empty: they count as visits and add no time.")
    return lay_out(cohort, with_closing_spells(merged, ends), starts, ends)
