"""Reads columns that say whether an event happened, and knows the labels which say that none did."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import refuse_cells, words
from cfda_jax.data.labels import spelling_of
from cfda_jax.errors import DataError, Reading, ambiguous, listing, show

_FLAG_WORDS = {"true": 1, "yes": 1, "t": 1, "y": 1, "false": 0, "no": 0, "f": 0, "n": 0}
# Under the first names 1 means censored, as in CDISC. Under the others, some data sets mean that and some the event.
_CENSORED_FLAG = r"(\w+ )?cnsr|((is|was|right) )?censored"
_UNSURE_FLAG = r"(?!(not|non|un)\b)(\w+ )?(cens|cen|censor|censored|censoring)( ?(flag|ind|indicator|status|\d+))?"
# A registry may put a code first, as in "0:LIVING".
_CODE = r"(\d+ )?"
_UNEVENTFUL = (
    r"(still )?(alive|living)( at (the )?(last|end)( .*)?)?|surviv(ed|or|ing)|no|none|false|nothing"
    r"|no ?(event|failure|relapse|recurrence|progression)s?|(event|failure) ?free|ltfu|lost to follow ?up"
    r"|end of (study|follow ?up)|(admin\w* |right )?cens(or(ed|ing)?)?"
)
# These may also be states that are entered, as "Alive with disease" and "disease-free" may.
_PERHAPS_UNEVENTFUL = r"(still )?(alive|living) .*|\w+ ?free|ongoing"


class CensoredValues(NamedTuple):
    """The values that the user says mean no event, by the column to which they belong."""

    of_status: list[Label]
    of_states: list[Label]


def censored_values(censored: list[Label], status: Label, has_states: bool) -> CensoredValues:
    """Split the argument `censored` into values of the column `status`, and labels in the column of states."""
    if status is not None and not has_states:
        return CensoredValues(of_status=censored, of_states=[])
    if status is None or not may_mark_censoring(status):
        return CensoredValues(of_status=[], of_states=censored)
    flags = [label for label in censored if are_flags([label])]
    return CensoredValues(of_status=flags, of_states=[label for label in censored if label not in flags])


def means_no_event(label: object) -> bool:
    """Tell whether a label surely stands for censoring."""
    return re.fullmatch(r"(right[ _-]?)?cens(or(ed|ing)?)?", str(label).strip().lower()) is not None


def may_mean_no_event(label: object) -> bool:
    """Tell whether a label may stand for censoring, as "Alive" or "0:LIVING" may. Some tables hold these as states."""
    return re.fullmatch(f"{_CODE}({_UNEVENTFUL}|{_PERHAPS_UNEVENTFUL})", words(label)) is not None


def is_zero(label: Label) -> bool:
    """Tell whether a label is the code 0, which R's survival and cmprsk write for no event."""
    return _spelling(label) == "0"


def doubtful_return(name: Label, who: str) -> DataError:
    """Word the refusal of a 0 that follows another outcome, in paths whose initial state is called 0."""
    return ambiguous(
        f"0 in column {show(name)} may be no event, or a return to state 0 ({who}).",
        Reading("it is no event", {"censored": 0}),
        Reading("it is a return, and only an empty cell is no event", {"censored": ""}),
    )


def _spelling(label: Label) -> str:
    return spelling_of(label).removesuffix(".0")


def censoring_labels(
    cells: pd.Series, censored: list[Label], real_states: Collection[Label], all_states: list[Label]
) -> list[Label]:
    """List the labels in a column of outcomes which say that nothing happened. Raise if a label may or may not.

    Those in `censored` always do, and otherwise the `real_states` never do. `all_states` are the states that there
    would be if no label said so, in order, for the refusal to offer.
    """
    spellings = set(map(_spelling, censored))
    uneventful, doubtful = [], []
    for label in cells.dropna().unique().tolist():
        if label in censored:
            uneventful.append(label)
        elif label in real_states:
            continue
        elif _spelling(label) in spellings or is_zero(label) or re.fullmatch(f"{_CODE}({_UNEVENTFUL})", words(label)):
            uneventful.append(label)
        elif may_mean_no_event(label):
            doubtful.append(label)
    if doubtful:
        raise ambiguous(
            f"{listing(doubtful)} in column {show(cells.name)} may be a state that is entered, or say that nothing "
            "happened.",
            Reading("nothing happened", {"censored": [*censored, *doubtful]}),
            Reading("it is a state", {"states": [label for label in all_states if label not in uneventful]}),
        )
    return uneventful


def marks_censoring(name: Label) -> bool:
    """Tell whether 1 surely means censored in a column of this name."""
    return re.fullmatch(_CENSORED_FLAG, words(name)) is not None


def may_mark_censoring(name: Label) -> bool:
    """Tell whether 1 may mean censored in a column of this name."""
    return marks_censoring(name) or re.fullmatch(_UNSURE_FLAG, words(name)) is not None


def is_unsure_flag(name: Label) -> bool:
    """Tell whether a column's name leaves it open if 1 means censored or the event, as "cens" does."""
    return may_mark_censoring(name) and not marks_censoring(name)


def are_flags(labels: Collection[Label]) -> bool:
    """Tell whether there are labels, and all are 0, 1 or words for these."""
    return len(labels) > 0 and bool(np.isin(_as_numbers(labels), (0, 1)).all())


def _as_numbers(labels: Collection[Label]) -> np.ndarray:
    """Convert labels to numbers. Words such as "yes" and "no" give 1 and 0, and any other text gives NaN."""
    translated = [_FLAG_WORDS.get(str(label).strip().lower(), label) for label in labels]
    return pd.to_numeric(pd.Series(translated, dtype=object), errors="coerce").to_numpy(float)


def happened(statuses: pd.Series, censoring: CensoredValues) -> np.ndarray:
    """Mask the rows whose status says that the event happened.

    Unless the user has said otherwise, 0 means that it did not, or 1 if the column's name says so.
    """
    censored = censoring.of_status
    codes, distinct = pd.factorize(statuses)
    numbers = _as_numbers(distinct)
    if len(censored):
        is_censored = np.isin(numbers, _as_numbers(censored)) | distinct.astype(str).isin(list(map(str, censored)))
        refuse_cells(statuses, codes < 0, "has no status", "Fill it in.")
        _refuse_several_events(statuses, codes, ~is_censored)
        return ~is_censored[codes]

    # A missing status has the code -1, which takes the appended NaN.
    flags = np.append(numbers, np.nan)[codes]
    if marks_censoring(statuses.name):
        # CDISC numbers the reasons for censoring, so any positive number will do.
        refuse_cells(statuses, ~(flags >= 0), "has a status that is no number", "Give 0 for an event, and 1 for none.")
        return flags == 0
    remedy = "Give 1 for an event and 0 for none, or list in censored= (--censored) the values which mean none."
    refuse_cells(statuses, ~np.isin(flags, (0, 1)), "has a status that is neither 0 nor 1", remedy)
    if is_unsure_flag(statuses.name):
        raise ambiguous(
            f"In column {show(statuses.name)}, 1 may mean censored or the event: both are usual under that name.",
            Reading("1 means censored", {"censored": [*censoring.of_states, 1] if censoring.of_states else 1}),
            Reading("1 means the event", {"censored": [*censoring.of_states, 0] if censoring.of_states else 0}),
        )
    return flags == 1


def _refuse_several_events(statuses: pd.Series, codes: np.ndarray, is_event: np.ndarray) -> None:
    """Raise if several distinct values would mean the event. `is_event` masks these values, which `codes` index."""
    if is_event.sum() > 1:
        is_further_event = is_event.copy()
        is_further_event[is_event.argmax()] = False
        remedy = "List in censored= all values which mean no event, or name the column with state= (--state)."
        refuse_cells(statuses, is_further_event[codes], "is a status, and has more than one value for an event", remedy)


def event_name(status: Label, censored: list[Label]) -> Label:
    """Name the state that a status column leads to after that column, unless it marks those who never get there."""
    one_means_censored = 1 in _as_numbers(censored) if censored else marks_censoring(status)
    return "event" if one_means_censored and may_mark_censoring(status) else status
