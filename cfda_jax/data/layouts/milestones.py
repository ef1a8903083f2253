"""Builds a cohort from a table with a row for each individual, and a time and a status for each state."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import column, names_of, refuse_cells
from cfda_jax.data.labels import code_states
from cfda_jax.data.layouts.status import CensoredValues, happened, is_unsure_flag
from cfda_jax.data.layouts.timed_outcomes import NO_OUTCOME, TimedOutcomes, from_timed_outcomes, require_initial
from cfda_jax.data.layouts.until import is_export
from cfda_jax.data.layouts.wide import require_one_row_each
from cfda_jax.data.records import Records
from cfda_jax.data.roster import Roster
from cfda_jax.errors import DataError, Reading, ambiguous, show

Milestones: TypeAlias = Mapping[Label, Any]
"""By state, the column of its time, or the columns of its time and its status."""


class MilestoneColumns(NamedTuple):
    """The names of one milestone's columns. Without a status, it is reached wherever it has a time."""

    time: Label
    status: Label = None


def milestone_columns(milestones: Milestones | None) -> dict[Label, MilestoneColumns]:
    """Check the argument `milestones`, and give the columns of each state."""
    names_by_state = {}
    if isinstance(milestones, Mapping):
        names_by_state = {state: names_of(columns) for state, columns in milestones.items()}
    if not names_by_state or any(len(names) not in (1, 2) for names in names_by_state.values()):
        raise DataError(
            f"milestones is {show(milestones)}.",
            'Give a dict such as {"Ill": ("ptime", "pstat"), "Dead": ("futime", "death")}, and initial="Well".',
            "Give --milestones Ill=ptime:pstat,Dead=futime:death.",
        )
    return {state: MilestoneColumns(*names) for state, names in names_by_state.items()}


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
    censored: Any = (),
    until: Any = None,
    is_batch: bool = False,
) -> Records:
    """Build paths that start in `initial`, and enter each milestone's state at its time if they reach it.

    `censored` are the statuses which say that they did not. If some columns have a name such as "cens", which leaves
    that open, it is about these alone.
    """
    columns_by_state = milestone_columns(milestones)
    require_initial(initial)
    require_one_row_each(table, people)
    named_states = [initial, *columns_by_state]
    if states is None:
        states = dict.fromkeys(named_states)
    codes, labels = code_states(pd.Series(named_states, dtype=object, name="milestones"), states)
    initial_code, *milestone_codes = codes

    statuses = [columns.status for columns in columns_by_state.values() if columns.status is not None]
    explained_statuses = list(filter(is_unsure_flag, statuses)) or statuses
    outcomes = []
    for columns, code in zip(columns_by_state.values(), milestone_codes, strict=True):
        censored_statuses = names_of(censored) if columns.status in explained_statuses else []
        outcomes.append(_milestone(table, people, columns, code, censored_statuses))
    if end is not None:
        outcomes.append(_end_of_follow_up(table, people, end))
    starts = None if start is None else people.require(table, start, "start")
    has_end = None
    if statuses:
        has_end = np.ones(len(table), bool)
    elif end is not None:
        has_end = table[end].notna().to_numpy()
    if until is None and not is_batch and len(outcomes[len(columns_by_state) - 1].owners) == len(table):
        # Everyone has a time for the last milestone, so no case is open.
        until = False
    records = from_timed_outcomes(
        people, outcomes, starts, initial_code, labels, unit, origin, "milestone", until, has_end, is_batch
    )

    if until is False or is_export(until):
        return records
    if has_end is not None and records.began is not None:
        _refuse_open_cases(records, has_end, end, final_code=milestone_codes[-1])
    elif has_end is None and records.observed_until is None:
        _refuse_unknown_follow_up(records, last_column=list(columns_by_state.values())[-1].time)
    return records


def _milestone(
    table: pd.DataFrame, people: Roster, columns: MilestoneColumns, code: int, censored: list[Label]
) -> TimedOutcomes:
    """Read one milestone. A time at which it was not reached says that the path lasts until then."""
    times = column(table, columns.time, "milestones")
    has_time = times.notna().to_numpy()
    is_reached = has_time
    if columns.status is not None:
        statuses = column(table, columns.status, "milestones")
        is_filled_in = has_time | statuses.notna().to_numpy()
        is_reached = np.zeros(len(table), bool)
        is_reached[is_filled_in] = happened(statuses[is_filled_in], CensoredValues(censored, of_states=[]))
        fault = f"has an event without a time in {show(columns.time)}"
        refuse_cells(statuses, is_reached & ~has_time, fault, "Fill in the time.")
    codes = np.where(is_reached, code, NO_OUTCOME)
    return TimedOutcomes(people.owners[has_time], times[has_time], codes[has_time])


def _end_of_follow_up(table: pd.DataFrame, people: Roster, end: Label) -> TimedOutcomes:
    """Read the column of the times until which the paths last at least."""
    times = column(table, end, "end")
    has_time = times.notna().to_numpy()
    return TimedOutcomes(people.owners[has_time], times[has_time], np.full(has_time.sum(), NO_OUTCOME))


def _refuse_open_cases(records: Records, has_end: np.ndarray, end: Label, final_code: int) -> None:
    """Raise if a dated path without an end stops in a state that is no final one."""
    is_left = records.next_times > records.times
    moves_on = is_left & (np.roll(records.codes, -1) != records.codes)
    transient_codes = {records.codes[0], *np.unique(records.codes[moves_on])} - {final_code}
    is_open = ~has_end & np.isin(records.last_codes, list(transient_codes))
    if is_open.any():
        raise ambiguous(
            f"The end of follow-up is missing for {records.name(is_open)} (column {show(end)}), in a state that others "
            "leave. If the table has a date of export, give it as until= (--until).",
            Reading("they were still followed at the latest time in the table", {"until": "last"}),
            Reading("their paths end at their last dates", {"until": False}),
        )


def _refuse_unknown_follow_up(records: Records, last_column: Label) -> None:
    """Raise if someone reaches no milestone, in a table that does not say for how long they were followed."""
    has_start_only = records.lengths == 1
    if has_start_only.any():
        raise DataError(
            f"No time is given for {records.name(has_start_only)}, so their time at risk is unknown.",
            "If a column has the end of follow-up, name it with end=.",
            "If a column has the end of follow-up, name it with --end.",
            [Reading("each path ends at its latest milestone, and theirs at once", {"end": last_column})],
        )
