"""Cohorts from tables in which a row says what happened at its time, or that nothing had by then."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label, States
from cfda_jax.data.columns import column, names_of, refuse_cells
from cfda_jax.data.labels import code_states, sort_labels, spelling_of
from cfda_jax.data.layouts.dated import NOTHING, Dated, from_dated
from cfda_jax.data.layouts.status import event_name, happened, may_mean_no_event, split_censored
from cfda_jax.data.records import Records
from cfda_jax.data.roster import Roster
from cfda_jax.errors import DataError, listing, show, warn


def _outcomes(
    table: pd.DataFrame, state: Label, status: Label, of_status: list[Label], censored: list[Label]
) -> pd.Series:
    """Missing where nothing happened."""
    occurred = np.ones(len(table), bool) if status is None else happened(column(table, status, "status"), of_status)
    if state is None and status is not None:
        return pd.Series(event_name(status, of_status), table.index, object, status).where(occurred)
    cells = column(table, state, "state")
    if not any(pd.isna(label) or label == "" for label in censored):
        refuse_cells(
            cells,
            occurred & cells.isna(),
            "has no outcome",
            'Fill it in. If an empty cell means that nothing happened, add "" to censored=.',
            'Fill it in. If an empty cell means that nothing happened, give --censored "".',
        )
    return cells.where(occurred & ~cells.isin(censored))


def outcome_states(
    table: pd.DataFrame, state: Label, status: Label, censored: Any, initial: Label, states: Iterable[Label] | None
) -> tuple[np.ndarray, States]:
    """The code of the initial state and then that of each row's outcome, and the labels."""
    if initial is None:
        raise DataError("The state in which the paths start is not given.", "Give initial=.", "Give --initial.")
    of_status, censored = split_censored(status, state is not None, names_of(censored))
    outcomes = _outcomes(table, state, status, of_status, censored)
    if states is None:
        seen = outcomes.dropna().unique().tolist()
        written = [] if state is None else table[state].dropna().unique().tolist()
        quiet = {"0", *map(spelling_of, censored)}
        doubtful = [
            own
            for own in seen
            if own != initial and (may_mean_no_event(own) or spelling_of(own).removesuffix(".0") in quiet)
        ]
        absent = [label for label in censored if label not in (*written, "") and not pd.isna(label)]
        if doubtful and status is None:
            warn(
                f"{listing(doubtful)} in column {show(state)} is read as an outcome. If it means that nothing "
                "happened, list it in censored= (--censored). Otherwise list it in states=."
            )
        if absent and absent == censored:
            warn(f"No row is censored: column {show(state)} has {listing(written, 8)}, and not {listing(absent)}.")
        ordered = [own for own in outcomes.cat.categories if own in seen] if outcomes.dtype == "category" else None
        states = dict.fromkeys([initial, *(sort_labels(seen) if ordered is None else ordered)])
    first = pd.Series([initial], ["initial"], object)
    return code_states(pd.concat([first, outcomes.astype(object)]).rename(outcomes.name), states)


def from_outcomes(
    table: pd.DataFrame,
    people: Roster,
    time: Label,
    start: Label,
    codes: np.ndarray,
    states: States,
    unit: str | None,
    origin: str | None,
) -> Records:
    """`codes` and `states` are those of `outcome_states`."""
    rows = Dated(people.owners, people.require(table, time, "time"), np.where(codes[1:] < 0, NOTHING, codes[1:]))
    starts = None if start is None else people.require(table, start, "start")
    return from_dated(people, [rows], starts, codes[0], states, unit, origin, "outcome")
