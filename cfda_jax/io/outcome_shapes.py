"""Tells the tables of survival analysis, whose events happen at a row's end, from tables of states."""

import re

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of, words
from cfda_jax.data.layouts.status import means_no_event
from cfda_jax.errors import show
from cfda_jax.io.synonyms import head_of, is_binary, named_like

# In a column of events, these too mean that there was none.
QUIET = r"0(\.0)?|none|no|nothing|no[ _-]?event|event[ _-]?free|alive|lost|(0:)?living"
HEAD = 2000


def quiet_labels(frame: pd.DataFrame, name: Label) -> list[str]:
    """The labels that seem to say that nothing happened, as they are written."""
    cells = frame.iloc[: 50 * HEAD, list(frame.columns).index(name)].dropna().drop_duplicates().head(HEAD)
    labels = [str(own).strip().removesuffix(".0") for own in cells.tolist()]
    plain = [own for own in labels if means_no_event(own)]
    return plain or [own for own in labels if named_like("outcome", [name]) and re.fullmatch(QUIET, own.lower())]


def _head(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.iloc[:HEAD].loc[:, ~frame.columns.duplicated()]


def source_and_target(frame: pd.DataFrame, ids: list[Label], taken: list[Label]) -> tuple[Label, Label] | None:
    """The columns of the state that a row starts in, such as survival's istate, and of the one that it leads to."""
    free = [own for own in frame.columns if own not in taken]
    sources = named_like("source", free)
    targets = [own for own in free if own not in sources and (named_like("state", [own]) or words(own) == "to")]
    targets = [own for own in targets if words(own) != "status"] or targets
    if len(sources) != 1 or len(targets) != 1:
        return None
    source, target = (head_of(_head(frame), own) for own in (*sources, *targets))
    firsts = _head(frame).drop_duplicates(ids).index if ids else source.index
    # A table of spells may keep each individual's first state beside them.
    is_baseline = (source.reindex(firsts) == target.reindex(firsts)).all() and (
        not ids or source.groupby([_head(frame)[own] for own in ids], observed=True).nunique().max() == 1
    )
    related = source.isin(target).any() or quiet_labels(frame, targets[0]) or words(sources[0]) == "istate"
    return (sources[0], targets[0]) if related and not is_baseline else None


def _unused_status(frame: pd.DataFrame, ids: list[Label], others: list[Label]) -> Label:
    """A column of 0 and 1 that may say which rows happened. A covariate would be constant within individuals."""
    head = _head(frame)
    for name in named_like("happened", others):
        if name not in ids and is_binary(head, name) and head.groupby(ids, observed=True)[name].nunique().max() > 1:
            return name
    return None


def doubt_of_outcomes(
    frame: pd.DataFrame, layout: str, ids: list[Label], roles: dict[str, Label], others: list[Label], states: object
) -> str | None:
    """Why a table that is read as states may be one of outcomes. `others` are its unused columns."""
    if layout not in ("events", "spells", "durations") or frame.empty or not set(ids) <= set(frame.columns):
        return None
    state = roles["state"]
    listed = set(map(str, names_of(states)))
    quiet = [own for own in quiet_labels(frame, state) if own not in listed]
    names_events = bool(named_like("outcome", [state]))
    one_row_each = not _head(frame).duplicated(ids).any()
    status = _unused_status(frame, ids, others)
    confirm = f'If it does hold states, confirm that with layout="{layout}".'
    if layout == "spells":
        counts = words(roles["start"]) == "tstart"
        if sources := named_like("source", others) if source_and_target(frame, ids, []) else None:
            return (
                f"Column {show(sources[0])} is ignored. If it holds the state during each row, and {show(state)} the "
                f'next one, give layout="transitions", state={show(sources[0])} and to={show(state)}. {confirm}'
            )
        if any(map(means_no_event, quiet)) or (names_events and (quiet or status or counts)):
            with_status = "" if status is None else f", status={show(status)}"
            return (
                f"Column {show(state)} seems to say what happened at each row's end, but is read as the state during "
                f'the row. Give layout="transitions", to={show(state)}{with_status} and initial= with the first state '
                f"(--layout, --to, --initial). {confirm}"
            )
        return None
    if status is None and not any(map(means_no_event, quiet)) and not (one_row_each and (quiet or names_events)):
        return None
    clock = roles.get("time", roles.get("duration"))
    cause = f"Column {show(state)} seems to hold outcomes, but each row is read as the start of a state."
    if status is not None:
        cause = f"Column {show(status)} is ignored, so each row of {show(state)} counts as having happened."
    options = f", status={show(status)}" if status is not None else f", censored={show(quiet[0])}" if quiet else ""
    return (
        f'{cause} For rows that say what happened at their time, give layout="outcomes", time={show(clock)}{options} '
        f"and initial= with the first state (--layout, --time, --status, --censored, --initial). {confirm}"
    )
