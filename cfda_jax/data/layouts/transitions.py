"""Cohorts from the rows of mstate and survival: a time at risk in a state, and the jump that may end it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label, States
from cfda_jax.data.columns import column, names_of, refuse_cells, rows_of
from cfda_jax.data.labels import code_states, sort_labels
from cfda_jax.data.layouts.seams import closed_seams
from cfda_jax.data.layouts.status import happened, may_mean_no_event, means_no_event, split_censored
from cfda_jax.data.ragged import offsets_of, run_starts
from cfda_jax.data.records import NO_STATE, Records, Spells
from cfda_jax.data.roster import Roster
from cfda_jax.data.time_units import read_clock
from cfda_jax.errors import DataError, listing, show, warn

# survival gives a row without an event the first level of its factor, which is named like this.
NO_EVENT = ("0", "0.0", "false")


def _targets(
    table: pd.DataFrame, to: Label, status: Label, held: set[Label], censored: list[Label]
) -> tuple[pd.Series, list[str]]:
    """The state that each row jumps to, missing where it makes no jump."""
    if status is not None:
        jumped = happened(column(table, status, "status"), split_censored(status, to in table.columns, censored)[0])
        if to not in table.columns and to != "to":
            return pd.Series(to, table.index, name="to").where(jumped), [f"Each event leads to the state {show(to)}."]
        refuse_cells(
            table[status], jumped & column(table, to, "to").isna(), "has an event that leads to no state", "Fill it in."
        )
        return table[to].astype(object).where(jumped), []
    targets = column(table, to, "to").astype(object)
    found = targets.dropna().unique()
    if set(found) == {0, 1} <= held and str(to).lower() in ("event", "status", "death", "dead"):
        warn(
            f"Column {show(to)} is read as the states 0 and 1. If it marks an event, give status={show(to)} and name "
            'the state that it leads to, such as to="dead".'
        )
    quiet = [own for own in found if (str(own).lower() in NO_EVENT or means_no_event(own)) and own not in held]
    quiet += [own for own in found if own in censored and own not in quiet]
    if doubtful := [own for own in found if may_mean_no_event(own) and own not in (*held, *quiet)]:
        warn(
            f"{listing(doubtful)} in column {show(to)} is read as a state that is entered. If it means that nothing "
            "happened, list it in censored= (--censored). Otherwise list it in states=."
        )
    return targets.mask(targets.isin(quiet)), [f"{listing(quiet)} in column {show(to)} is no jump."] * bool(quiet)


def _refuse(people: Roster, table: pd.DataFrame, rows: np.ndarray, fault: str, remedy: str) -> None:
    if len(rows):
        raise DataError(f"{fault} ({people.name(rows)}; {rows_of(table, rows)}).", remedy)


def transition_states(
    table: pd.DataFrame,
    state: Label,
    to: Label,
    status: Label,
    initial: Label,
    states: Iterable[Label] | None,
    censored: Any,
) -> tuple[np.ndarray, States, bool, list[str]]:
    """The codes of all rows' states and then of their targets, the labels, whether `initial` starts the paths, and
    notes.
    """
    carried = state is None or (state not in table.columns and initial is not None)
    if initial is None and (carried or (state == "from" and state not in table.columns)):
        raise DataError(
            "No column gives the state that each row starts in.",
            "Name it with state=, or give the paths' first state with initial=.",
            "Name it with --state, or give the paths' first state with --initial.",
        )
    sources = pd.Series(initial, table.index) if carried else column(table, state, "state")
    refuse_cells(sources, sources.isna(), "has a missing state", "Fill it in.")
    states = None if states is None else list(states)
    targets, notes = _targets(table, to, status, {*sources.unique(), *(states or ())}, names_of(censored))
    both = pd.concat([sources.astype(object), targets]).rename(to)
    ordered = [table[name].cat.categories for name in (state, to) if name in table and table[name].dtype == "category"]
    if states is None and (ordered or carried):
        seen = both.dropna().unique().tolist()
        first = [initial] * carried + [own for found in ordered for own in found if own in seen]
        states = dict.fromkeys([*first, *sort_labels(seen)])
    codes, labels = code_states(both, states)
    return codes, labels, carried, notes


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
    codes, labels, carried, notes = transition_states(table, state, to, status, initial, states, censored)
    clock = read_clock([people.require(table, start, "start"), people.require(table, end, "end")], unit, origin)
    refuse_cells(table[end], clock.ticks[1] < clock.ticks[0], "ends a spell before it starts", "Correct these rows.")

    # mstate has a row for each possible jump out of one stay. Together they are one stay, with at most one jump.
    rows = np.lexsort((clock.ticks[1], clock.ticks[0], people.owners))
    fields = [field[rows] for field in (people.owners, *clock.ticks, codes[: len(table)])]
    heads, jumps = np.flatnonzero(run_starts(*fields)), codes[len(table) :][rows]
    many = np.add.reduceat((jumps >= 0).astype(int), heads) > 1
    _refuse(
        people,
        table,
        rows[heads[many]],
        "One stay has several jumps",
        "Name the column that tells which happened with status= (--status).",
    )
    (owners, opens, closes, held), after = (field[heads] for field in fields), np.maximum.reduceat(jumps, heads)
    rows, follows = rows[heads], ~run_starts(owners)
    if carried:
        entered = np.where(follows, np.roll(after, 1), held)
        held = entered[np.maximum.accumulate(np.arange(len(held)) * (entered >= 0))]
        if status is None and initial == 0 and (back := (after == labels.index(initial)) & (held != after)).any():
            warn(
                f"0 in column {show(to)} is read as a return to state 0 ({people.name(rows[back])}). If it means no "
                f"event, give another initial=."
            )
    after = np.where(after < 0, held, after)
    firsts = opens[~follows][owners]
    stays = Spells(owners, clock.times(opens, firsts), clock.times(closes, firsts), held)
    ends, seam_notes = closed_seams(stays, [table[start], table[end]])
    is_moved = ends != stays.ends
    closes = np.where(is_moved, np.roll(opens, -1), closes)
    notes += seam_notes
    _refuse(people, table, rows[follows & (opens < np.roll(closes, 1))], "Rows overlap in time", "Correct their times.")
    joined = follows & (opens == np.roll(closes, 1))
    astray = joined & np.roll(after != held, 1) & (held != np.roll(after, 1))
    _refuse(
        people,
        table,
        rows[astray],
        "A row does not start in the state that the one before led to",
        "Correct its state.",
    )

    if instants := int((joined & (opens == closes) & (after != held) & np.roll(after != held, 1)).sum()):
        notes.append(f"{instants:,} stays last no time. paths.merge_repeats(drop_instants=True) would leave them out.")

    kept = np.column_stack([np.ones(len(held), bool), ~np.roll(joined, -1), np.roll(follows & ~joined, -1)])
    ticks = np.column_stack([opens, closes, closes])
    codes = np.column_stack([held, after, np.full_like(held, NO_STATE)])[kept]
    offsets = offsets_of(np.bincount(owners, kept.sum(axis=1)).astype(int))
    records = people.records(clock.times(ticks, firsts[:, None])[kept], codes, offsets, labels)
    changing = people.changes(clock.times(clock.ticks[0], opens[~follows][people.owners]))
    records = replace(records, missing_cells=bool(kept[:, 2].any()), changing=changing)
    return clock.label(records, people.owners).noted(*notes)
