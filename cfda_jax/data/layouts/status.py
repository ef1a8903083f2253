"""Columns that say whether an event happened, and labels that say that none did."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import refuse_cells, words
from cfda_jax.errors import show, warn

WORDS = {"true": 1, "yes": 1, "t": 1, "y": 1, "false": 0, "no": 0, "f": 0, "n": 0}
# Under the first names 1 means censored, as in CDISC. Under the others, some data sets mean that and some the event.
CENSORED_FLAG = r"(\w+ )?cnsr|((is|was|right) )?censored"
UNSURE_FLAG = r"(?!(not|non|un)\b)(\w+ )?(cens|cen|censor|censored|censoring)( ?(flag|ind|indicator|status|\d+))?"
_UNEVENTFUL = (
    r"(\d+ )?((still )?(alive|living)( .*)?|surviv(ed|or|ing)|no|none|false|nothing"
    r"|no ?(event|failure|relapse|recurrence)s?|\w+ ?free|ongoing|ltfu|lost to follow ?up"
    r"|end of (study|follow ?up)|(admin\w* |right )?cens(or(ed|ing)?)?)"
)


def means_no_event(label: object) -> bool:
    return re.fullmatch(r"(right[ _-]?)?cens(or(ed|ing)?)?", str(label).strip().lower()) is not None


def may_mean_no_event(label: object) -> bool:
    """Such as "Alive" or "0:LIVING", which some tables do hold as a state."""
    return means_no_event(label) or re.fullmatch(_UNEVENTFUL, words(label)) is not None


def marks_censoring(name: Label) -> bool:
    return re.fullmatch(CENSORED_FLAG, words(name)) is not None


def may_mark_censoring(name: Label) -> bool:
    return marks_censoring(name) or re.fullmatch(UNSURE_FLAG, words(name)) is not None


def _meanings(labels: Collection[Label]) -> np.ndarray:
    plain = pd.Series([WORDS.get(str(own).strip().lower(), own) for own in labels], dtype=object)
    return pd.to_numeric(plain, errors="coerce").to_numpy(float)


def are_flags(labels: Collection[Label]) -> bool:
    return len(labels) > 0 and bool(np.isin(_meanings(labels), (0, 1)).all())


def happened(values: pd.Series, censored: Collection[Label] = ()) -> np.ndarray:
    """`censored` are the values which mean that nothing did. By default that is 0, unless the column's name says 1."""
    codes, found = pd.factorize(values)
    meanings = _meanings(found)
    if len(censored):
        is_quiet = np.isin(meanings, _meanings(censored)) | found.astype(str).isin(list(map(str, censored)))
        refuse_cells(values, codes < 0, "has no status", "Fill it in.")
        _refuse_several_events(values, ~is_quiet, codes)
        return ~is_quiet[codes]
    flags = np.append(meanings, np.nan)[codes]
    if marks_censoring(values.name):
        # CDISC numbers the reasons for censoring.
        refuse_cells(values, ~(flags >= 0), "has a status that is no number", "Give 0 for an event, and 1 for none.")
        return flags == 0
    remedy = "Give 1 for an event and 0 for none, or list in censored= (--censored) the values which mean none."
    refuse_cells(values, ~np.isin(flags, (0, 1)), "has a status that is neither 0 nor 1", remedy)
    if may_mark_censoring(values.name):
        warn(
            f"1 in column {show(values.name)} is read as an event, though the name may say that it means censored. "
            "Say which value means censored, with censored=1 or censored=0 (--censored). Among milestones, call the "
            "column 'censored' or 'event'."
        )
    return flags == 1


def _refuse_several_events(values: pd.Series, is_event: np.ndarray, codes: np.ndarray) -> None:
    if is_event.sum() > 1:
        is_further = is_event & (np.arange(len(is_event)) != is_event.argmax())
        remedy = "List in censored= all values which mean no event, or name the column with state= (--state)."
        refuse_cells(values, is_further[codes], "is a status, and has more than one value for an event", remedy)


def split_censored(status: Label, has_states: bool, censored: list[Label]) -> tuple[list[Label], list[Label]]:
    """Those of these labels that belong to the status column, and those that belong to the column of states."""
    is_of_status = status is not None and (not has_states or (may_mark_censoring(status) and are_flags(censored)))
    return (censored, []) if is_of_status else ([], censored)


def event_name(status: Label, censored: list[Label]) -> Label:
    """The state that a status column leads to is named after it, unless it marks those who never get there."""
    is_reversed = 1 in _meanings(censored) if censored else marks_censoring(status)
    return "event" if is_reversed and may_mark_censoring(status) else status
