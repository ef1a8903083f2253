"""Builds a cohort from a table in which a row says what happened at its time, or that nothing had by then."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label, States
from cfda_jax.data.columns import column, names_of, refuse_cells
from cfda_jax.data.labels import code_states, sort_labels, states_in_order
from cfda_jax.data.layouts.status import (
    CensoredValues,
    censored_values,
    censoring_labels,
    doubtful_return,
    event_name,
    happened,
    is_zero,
)
from cfda_jax.data.layouts.timed_outcomes import NO_OUTCOME, TimedOutcomes, from_timed_outcomes, require_initial
from cfda_jax.data.ragged import run_starts
from cfda_jax.data.records import Records
from cfda_jax.data.roster import Roster
from cfda_jax.errors import Reading, ambiguous, listing, show

# A refusal offers so many labels as the one that may mean censoring.
MAX_OFFERED_LABELS = 4


class OutcomeStates(NamedTuple):
    """The states of a table of outcomes."""

    initial_code: int
    codes: np.ndarray
    """The state that each row enters, or `NO_OUTCOME`."""
    labels: States
    notes: list[str]
    doubtful_column: Label
    """The column of states, if a 0 in it may be the initial state or no event. Otherwise None."""


def outcome_states(
    table: pd.DataFrame, state: Label, status: Label, censored: Any, initial: Label, states: Iterable[Label] | None
) -> OutcomeStates:
    """Code the initial state and each row's outcome. Unless `states` are given, the initial one comes first."""
    require_initial(initial)
    censoring = censored_values(names_of(censored), status, has_states=state is not None)
    states = None if states is None else list(states)
    outcomes = _outcome_labels(table, state, status, censoring)
    categorical = [outcomes] if outcomes.dtype == "category" else []
    all_states = states_in_order([outcomes], [initial], categorical)
    uneventful = censoring.of_states
    if status is None:
        uneventful = censoring_labels(outcomes, censoring.of_states, {initial, *(states or ())}, all_states)
        if states is None:
            _refuse_doubtful_censoring(outcomes, censoring.of_states, uneventful, all_states)
    unasked = [label for label in uneventful if label not in censoring.of_states]
    notes = [f"{listing(unasked)} in column {show(state)} is censoring: nothing happened."] if unasked else []
    outcomes = outcomes.mask(outcomes.isin(uneventful))
    if states is None:
        states = [label for label in all_states if label == initial or label not in uneventful]

    # The initial state is checked with the outcomes, as a row that a message would call 'initial'.
    initial_row = pd.Series([initial], index=["initial"], dtype=object)
    cells = pd.concat([initial_row, outcomes.astype(object)]).rename(outcomes.name)
    codes, labels = code_states(cells, states)
    has_doubtful_zero = status is None and is_zero(initial) and not censoring.of_states
    doubtful_column = state if has_doubtful_zero else None
    return OutcomeStates(codes[0], np.where(codes[1:] < 0, NO_OUTCOME, codes[1:]), labels, notes, doubtful_column)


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
    records = from_timed_outcomes(
        people, [outcomes], starts, states.initial_code, states.labels, unit, origin, noun="outcome"
    )
    if states.doubtful_column is not None:
        is_return = (records.codes == states.initial_code) & run_starts(records.codes)
        is_return[records.firsts] = False
        if is_return.any():
            raise doubtful_return(states.doubtful_column, records.name(records.owners_of(is_return)))
    return records.noted(*states.notes)


def _outcome_labels(table: pd.DataFrame, state: Label, status: Label, censoring: CensoredValues) -> pd.Series:
    """Give the label of each row's outcome, which is missing where its status says that nothing happened."""
    if status is None:
        has_outcome = np.ones(len(table), bool)
    else:
        has_outcome = happened(column(table, status, "status"), censoring)
        if state is None:
            events = pd.Series(event_name(status, censoring.of_status), index=table.index, dtype=object, name=status)
            return events.where(has_outcome)

    cells = column(table, state, "state")
    if not any(_is_blank(label) for label in censoring.of_states):
        refuse_cells(
            cells,
            has_outcome & cells.isna(),
            "has no outcome",
            'Fill it in. If an empty cell means that nothing happened, add "" to censored=.',
            'Fill it in. If an empty cell means that nothing happened, give --censored "".',
        )
    return cells.where(has_outcome)


def _is_blank(label: Label) -> bool:
    """Tell whether a label in `censored` stands for an empty cell."""
    return pd.isna(label) or label == ""


def _refuse_doubtful_censoring(
    outcomes: pd.Series, censored: list[Label], uneventful: list[Label], all_states: list[Label]
) -> None:
    """Raise if `censored` lists nothing that is in the column, or lists other codes while the column has a 0 too."""
    if not censored or any(map(_is_blank, censored)):
        return
    if not uneventful:
        written = sort_labels(outcomes.dropna().unique().tolist())
        offered = written if len(written) <= MAX_OFFERED_LABELS else []
        raise ambiguous(
            f"No row is censored: column {show(outcomes.name)} has {listing(written, 8)}, and not {listing(censored)}.",
            *(Reading(f"{show(label)} means that nothing happened", {"censored": [label]}) for label in offered),
            Reading("nobody is censored", {"states": all_states}),
        )
    zeros = [label for label in uneventful if is_zero(label)]
    if zeros and not any(map(is_zero, censored)):
        states = [label for label in all_states if label in zeros or label not in uneventful]
        raise ambiguous(
            f"Column {show(outcomes.name)} has the code 0, and censored lists only {listing(censored)}.",
            Reading("0 too means that nothing happened", {"censored": [*censored, *zeros]}),
            Reading("0 is an outcome", {"states": states}),
        )
