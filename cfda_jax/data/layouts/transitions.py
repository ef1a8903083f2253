"""Builds a cohort from the rows of R's mstate and survival: a time at risk in a state, and the jump that may end it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label, States
from cfda_jax.data.columns import column, names_of, refuse_cells, rows_of
from cfda_jax.data.labels import code_states, sort_labels, states_in_order
from cfda_jax.data.layouts.status import censored_values, censoring_labels, doubtful_return, happened, is_zero
from cfda_jax.data.layouts.tiny_gaps import close_tiny_gaps
from cfda_jax.data.ragged import latest_row, offsets_of, run_starts
from cfda_jax.data.records import NO_STATE, Records, Spells
from cfda_jax.data.roster import Roster
from cfda_jax.data.time_units import TableClock, read_clock
from cfda_jax.errors import DataError, Reading, ambiguous, listing, show

# Under these names, a column of 0 and 1 usually says whether an event happened.
_NAMES_OF_FLAGS = ("event", "status", "death", "dead")


class TransitionStates(NamedTuple):
    """The states of a table of transitions."""

    sources: np.ndarray
    """The code of the state during each row."""
    targets: np.ndarray
    """The code of the state that each row jumps to, or `NO_STATE` where it makes no jump."""
    labels: States
    has_sources: bool
    """Whether the table gives the `sources`. If not, they are all the initial state, and must follow from the jumps."""
    notes: list[str]


class _Stays(NamedTuple):
    """The stays of all individuals, in order of time."""

    rows: np.ndarray
    """The table's first row of each stay, for messages."""
    owners: np.ndarray
    start_ticks: np.ndarray
    end_ticks: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    has_previous: np.ndarray
    """A mask of the stays that are not their individual's first."""


def transition_states(
    table: pd.DataFrame,
    state: Label,
    to: Label,
    status: Label,
    initial: Label,
    states: Iterable[Label] | None,
    censored: Any,
) -> TransitionStates:
    """Code the state during each row, and the state that it jumps to."""
    has_sources = state is not None and (state in table.columns or initial is None)
    lacks_default_column = state == "from" and state not in table.columns
    if initial is None and (state is None or lacks_default_column):
        raise DataError(
            "No column gives the state that each row starts in.",
            "Name it with state=, or give the paths' first state with initial=.",
            "Name it with --state, or give the paths' first state with --initial.",
        )
    sources = column(table, state, "state") if has_sources else pd.Series(initial, index=table.index)
    refuse_cells(sources, sources.isna(), "has a missing state", "Fill it in.")
    states = None if states is None else list(states)
    categorical = [table[name] for name in (state, to) if name in table and table[name].dtype == "category"]
    leading = [] if has_sources else [initial]
    if status is None:
        targets = column(table, to, "to").astype(object)
        if states is None and not names_of(censored):
            _refuse_possible_flags(sources, targets)
        real_states = {*sources.unique(), *(states or ())}
        all_states = states_in_order([sources, targets], leading, categorical)
        no_jump = censoring_labels(targets, names_of(censored), real_states, all_states)
        targets = targets.mask(targets.isin(no_jump))
        notes = [f"{listing(no_jump)} in column {show(to)} is no jump."] if no_jump else []
    else:
        targets, notes = _targets_by_status(table, to, status, names_of(censored))

    if states is None and (leading or categorical):
        states = states_in_order([sources, targets], leading, categorical)
    codes, labels = code_states(pd.concat([sources.astype(object), targets]).rename(to), states)
    return TransitionStates(codes[: len(table)], codes[len(table) :], labels, has_sources, notes)


def _targets_by_status(
    table: pd.DataFrame, to: Label, status: Label, censored: list[Label]
) -> tuple[pd.Series, list[str]]:
    """Give the state that each row jumps to, which is missing where the status says that it did not, and notes."""
    statuses = column(table, status, "status")
    has_jumped = happened(statuses, censored_values(censored, status, has_states=to in table.columns))
    if to not in table.columns and to != "to":
        # `to` is then no column, but the one state that all events lead to.
        targets = pd.Series(to, index=table.index, name="to")
        return targets.where(has_jumped), [f"Each event leads to the state {show(to)}."]
    targets = column(table, to, "to")
    refuse_cells(statuses, has_jumped & targets.isna(), "has an event that leads to no state", "Fill it in.")
    return targets.astype(object).where(has_jumped), []


def _refuse_possible_flags(sources: pd.Series, targets: pd.Series) -> None:
    """Raise if the states include 0 and 1, and the column that rows lead to may as well flag an event."""
    name = targets.name
    if str(name).lower() in _NAMES_OF_FLAGS and set(targets.dropna().unique()) == {0, 1} <= set(sources.unique()):
        raise ambiguous(
            f"Column {show(name)} has only 0 and 1, which are also states.",
            Reading("1 marks an event", {"status": name, "to": f"after {name}"}),
            Reading("these are the states that the rows lead to", {"states": sort_labels(sources.unique().tolist())}),
        )


def from_transitions(
    table: pd.DataFrame,
    people: Roster,
    start: Label,
    end: Label,
    state: Label,
    to: Label,
    status: Label,
    initial: Label,
    states: Iterable[Label] | None,
    unit: str | None,
    origin: str | None,
    censored: Any,
) -> Records:
    """Join each individual's stays into a path. The time between two stays that do not meet is unknown."""
    coded = transition_states(table, state, to, status, initial, states, censored)
    time_columns = [people.require(table, start, "start"), people.require(table, end, "end")]
    clock = read_clock(time_columns, unit, origin)
    row_start_ticks, row_end_ticks = clock.ticks
    refuse_cells(table[end], row_end_ticks < row_start_ticks, "ends a spell before it starts", "Correct these rows.")

    stays = _rows_as_stays(table, people, clock, coded)
    if not coded.has_sources:
        stays = _with_sources_from_jumps(stays)
        if status is None and is_zero(initial) and not names_of(censored):
            _refuse_returns_to_zero(people, stays, coded.labels.index(initial), to)
    # From here on, a stay without a jump has its source as its target.
    stays = stays._replace(targets=np.where(stays.targets < 0, stays.sources, stays.targets))
    path_start_ticks = stays.start_ticks[~stays.has_previous]
    stay_origins = path_start_ticks[stays.owners]
    stays, tiny_gap_notes = _without_tiny_gaps(stays, clock, stay_origins, time_columns)
    meets_previous = stays.has_previous & (stays.start_ticks == np.roll(stays.end_ticks, 1))
    instant_notes = _check_sequence(table, people, stays, meets_previous)

    # A stay has up to three records: its start; its end, unless the next stay starts then; and unknown time after it.
    has_end_record = ~np.roll(meets_previous, -1)
    precedes_gap = np.roll(stays.has_previous & ~meets_previous, -1)
    is_kept = np.column_stack([np.ones(len(stays.owners), bool), has_end_record, precedes_gap])
    ticks = np.column_stack([stays.start_ticks, stays.end_ticks, stays.end_ticks])
    times = clock.times(ticks, stay_origins[:, None])[is_kept]
    codes = np.column_stack([stays.sources, stays.targets, np.full_like(stays.sources, NO_STATE)])[is_kept]
    lengths = np.bincount(stays.owners, weights=is_kept.sum(axis=1)).astype(int)

    records = replace(
        people.records(times, codes, offsets_of(lengths), coded.labels),
        missing_cells=bool(precedes_gap.any()),
        changing=people.changes(clock.times(row_start_ticks, path_start_ticks[people.owners])),
    )
    return clock.annotate(records, people.owners).noted(*coded.notes, *tiny_gap_notes, *instant_notes)


def _rows_as_stays(table: pd.DataFrame, people: Roster, clock: TableClock, coded: TransitionStates) -> _Stays:
    """Sort the rows, and join those with the same individual, times and state.

    mstate has a row for each possible jump out of one stay. Together they are one stay, with at most one jump.
    """
    start_ticks, end_ticks = clock.ticks
    order = np.lexsort((end_ticks, start_ticks, people.owners))
    owners, sources, targets = people.owners[order], coded.sources[order], coded.targets[order]
    start_ticks, end_ticks = start_ticks[order], end_ticks[order]
    firsts = np.flatnonzero(run_starts(owners, start_ticks, end_ticks, sources))
    rows = order[firsts]

    n_jumps = np.add.reduceat((targets >= 0).astype(int), firsts)
    remedy = "Name the column that tells which happened with status= (--status)."
    _refuse_rows(table, people, rows[n_jumps > 1], "One stay has several jumps", remedy)
    owners = owners[firsts]
    return _Stays(
        rows=rows,
        owners=owners,
        start_ticks=start_ticks[firsts],
        end_ticks=end_ticks[firsts],
        sources=sources[firsts],
        targets=np.maximum.reduceat(targets, firsts),
        has_previous=~run_starts(owners),
    )


def _with_sources_from_jumps(stays: _Stays) -> _Stays:
    """Put each stay but a path's first in the state that the latest jump before it led to, or else in the first's."""
    entered = np.where(stays.has_previous, np.roll(stays.targets, 1), stays.sources)
    return stays._replace(sources=entered[latest_row(entered >= 0)])


def _refuse_returns_to_zero(people: Roster, stays: _Stays, code_of_zero: int, to: Label) -> None:
    """Raise if a row leads back to an initial state that is called 0, since survival writes 0 for no event."""
    is_return = (stays.targets == code_of_zero) & (stays.sources != stays.targets)
    if is_return.any():
        raise doubtful_return(to, people.name(stays.rows[is_return]))


def _without_tiny_gaps(
    stays: _Stays, clock: TableClock, origins: np.ndarray, time_columns: list[pd.Series]
) -> tuple[_Stays, list[str]]:
    """End each stay at the next one's start if it all but meets that. `origins` are the first ticks of their paths."""
    starts = clock.times(stays.start_ticks, origins)
    ends = clock.times(stays.end_ticks, origins)
    new_ends, notes = close_tiny_gaps(Spells(stays.owners, starts, ends, stays.sources), time_columns)
    end_ticks = np.where(new_ends != ends, np.roll(stays.start_ticks, -1), stays.end_ticks)
    return stays._replace(end_ticks=end_ticks), notes


def _check_sequence(table: pd.DataFrame, people: Roster, stays: _Stays, meets_previous: np.ndarray) -> list[str]:
    """Raise if stays overlap, or one does not start where a jump led. Give a note on the stays that last no time."""
    overlaps_previous = stays.has_previous & (stays.start_ticks < np.roll(stays.end_ticks, 1))
    _refuse_rows(table, people, stays.rows[overlaps_previous], "Rows overlap in time", "Correct their times.")

    ends_in_jump = stays.targets != stays.sources
    begins_with_jump = meets_previous & np.roll(ends_in_jump, 1)
    is_in_wrong_state = begins_with_jump & (stays.sources != np.roll(stays.targets, 1))
    fault = "A row does not start in the state that the one before led to"
    _refuse_rows(table, people, stays.rows[is_in_wrong_state], fault, "Correct its state.")

    n_instants = int((begins_with_jump & ends_in_jump & (stays.start_ticks == stays.end_ticks)).sum())
    if not n_instants:
        return []
    return [f"{n_instants:,} stays last no time. paths.merge_repeats(drop_instants=True) would leave them out."]


def _refuse_rows(table: pd.DataFrame, people: Roster, rows: np.ndarray, fault: str, remedy: str) -> None:
    """Raise if there are any such rows, which are given by position."""
    if len(rows):
        raise DataError(f"{fault} ({people.name(rows)}; {rows_of(table, rows)}).", remedy)
