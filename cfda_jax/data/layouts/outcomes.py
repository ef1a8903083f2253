"""Builds a cohort from a table in which a row says what happened at its time, or that nothing had by then."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label, States
from cfda_jax.data.columns import column, names_of, refuse_cells
from cfda_jax.data.labels import code_states, sort_labels, spelling_of
from cfda_jax.data.layouts.status import censored_values, event_name, happened, may_mean_no_event
from cfda_jax.data.layouts.timed_outcomes import NO_OUTCOME, TimedOutcomes, from_timed_outcomes, require_initial
from cfda_jax.data.records import Records
from cfda_jax.data.roster import Roster
from cfda_jax.errors import listing, show, warn


class OutcomeStates(NamedTuple):
    """The states of a table of outcomes."""

    initial_code: int
    codes: np.ndarray
    """The state that each row enters, or `NO_OUTCOME`."""
    labels: States


def outcome_states(
    table: pd.DataFrame, state: Label, status: Label, censored: Any, initial: Label, states: Iterable[Label] | None
) -> OutcomeStates:
    """Code the initial state and each row's outcome. Unless `states` are given, the initial one comes first."""
    require_initial(initial)
    censoring = censored_values(names_of(censored), status, has_states=state is not None)
    outcomes = _outcome_labels(table, state, status, censoring.of_status, censoring.of_states)
    if states is None:
        seen = outcomes.dropna().unique().tolist()
        if status is None:
            _warn_of_doubtful_outcomes(state, [label for label in seen if label != initial], censoring.of_states)
        _warn_if_nobody_is_censored(table, state, censoring.of_states)
        if outcomes.dtype == "category":
            in_order = [label for label in outcomes.cat.categories if label in seen]
        else:
            in_order = sort_labels(seen)
        states = dict.fromkeys([initial, *in_order])

    # The initial state is checked with the outcomes, as a row that a message would call 'initial'.
    initial_row = pd.Series([initial], index=["initial"], dtype=object)
    cells = pd.concat([initial_row, outcomes.astype(object)]).rename(outcomes.name)
    codes, labels = code_states(cells, states)
    return OutcomeStates(codes[0], np.where(codes[1:] < 0, NO_OUTCOME, codes[1:]), labels)


def from_outcomes(
    table: pd.DataFrame,
    people: Roster,
    time: Label,
    start: Label,
    states: OutcomeStates,
    unit: str | None,
    origin: str | None,
) -> Records:
    """Build paths that start in the initial state, and enter each row's outcome at its time."""
    outcomes = TimedOutcomes(people.owners, people.require(table, time, "time"), states.codes)
    starts = None if start is None else people.require(table, start, "start")
    return from_timed_outcomes(
        people, [outcomes], starts, states.initial_code, states.labels, unit, origin, noun="outcome"
    )


def _outcome_labels(
    table: pd.DataFrame, state: Label, status: Label, censored_statuses: list[Label], censored_states: list[Label]
) -> pd.Series:
    """Give the label of each row's outcome, which is missing where nothing happened."""
    if status is None:
        has_outcome = np.ones(len(table), bool)
    else:
        has_outcome = happened(column(table, status, "status"), censored_statuses)
        if state is None:
            events = pd.Series(event_name(status, censored_statuses), index=table.index, dtype=object, name=status)
            return events.where(has_outcome)

    cells = column(table, state, "state")
    if not any(_is_blank(label) for label in censored_states):
        refuse_cells(
            cells,
            has_outcome & cells.isna(),
            "has no outcome",
            'Fill it in. If an empty cell means that nothing happened, add "" to censored=.',
            'Fill it in. If an empty cell means that nothing happened, give --censored "".',
        )
    return cells.where(has_outcome & ~cells.isin(censored_states))


def _is_blank(label: Label) -> bool:
    """Tell whether a label in `censored` stands for an empty cell."""
    return pd.isna(label) or label == ""


def _warn_of_doubtful_outcomes(state: Label, outcomes: list[Label], censored: list[Label]) -> None:
    """Warn of outcomes that sound like none, or are spelled nearly as 0 or as a label that means none."""
    spellings_of_none = {"0", *map(spelling_of, censored)}
    doubtful = [
        label
        for label in outcomes
        if may_mean_no_event(label) or spelling_of(label).removesuffix(".0") in spellings_of_none
    ]
    if doubtful:
        warn(
            f"{listing(doubtful)} in column {show(state)} is read as an outcome. If it means that nothing "
            "happened, list it in censored= (--censored). Otherwise list it in states=."
        )


def _warn_if_nobody_is_censored(table: pd.DataFrame, state: Label, censored: list[Label]) -> None:
    """Warn if none of the labels that are said to mean no outcome is in the column of states."""
    if not censored:
        return
    written = [] if state is None else table[state].dropna().unique().tolist()
    if not any(_is_blank(label) or label in written for label in censored):
        warn(f"No row is censored: column {show(state)} has {listing(written, 8)}, and not {listing(censored)}.")
