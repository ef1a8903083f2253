"""Reads the cells of states, and tells them from the texts that stand for a missing one."""

from typing import Any

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of, refuse_cells, rows_of
from cfda_jax.data.text import TEXT
from cfda_jax.errors import DataError, Reading, ambiguous, listing, show
from cfda_jax.io.options import Options
from cfda_jax.io.parsing.columns import Parsed, stacked, unstacked
from cfda_jax.io.parsing.labels import parse_states
from cfda_jax.io.parsing.numbers import looks_numeric
from cfda_jax.io.schema import Schema

# Programs write these for a missing value. A file with types has no need of the words.
MISSING_WORDS = ("NA", "N/A", "n/a", "NULL", "null", "NaN", "nan", "#N/A", "<NA>")
MISSING_SIGNS = ("*", "%", ".", "?")
# Nobody gives a state such a name.
NEVER_STATES = ("NaN", "nan", "#N/A", "<NA>")
# These may be states even in a table of sequences, where R and TraMineR write the others for a missing cell.
PUNCTUATION = (".", "?")
# The reader of workbooks puts this in place of a formula that was never computed.
NO_STORED_VALUE = "#FORMULA!"
SPREADSHEET_ERRORS = ("#VALUE!", "#DIV/0!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", NO_STORED_VALUE)
MANY_NUMBERS = 64


def state_columns(schema: Schema) -> list[Label]:
    """List the columns whose cells are states."""
    if schema.layout == "wide":
        return list(schema.grid)
    return list(dict.fromkeys(schema.roles[role] for role in ("state", "to") if role in schema.roles))


def missing_texts(schema: Schema, options: Options) -> list[str]:
    """List the texts that plainly stand for a missing state."""
    if options.missing is not None:
        return list(map(str, names_of(options.missing)))
    marks = _possible_marks(schema, options)
    if options.states is not None:
        return marks
    if schema.layout in ("wide", "sequences"):
        return [mark for mark in marks if mark not in PUNCTUATION]
    return [mark for mark in marks if mark in NEVER_STATES]


def _possible_marks(schema: Schema, options: Options) -> list[str]:
    """List the texts that may stand for a missing state, if the user has not said which do."""
    marks = (*MISSING_WORDS, *MISSING_SIGNS) if schema.is_text else MISSING_SIGNS
    confirmed = _confirmed(options)
    return [mark for mark in marks if mark not in confirmed]


def _confirmed(options: Options) -> set[str]:
    """Give the labels that the user has named."""
    return set(map(str, [*names_of(options.states), *names_of(options.censored), options.initial]))


def typed_states(frame: pd.DataFrame, schema: Schema, options: Options) -> Parsed:
    """Parse all columns of states as one. The values are their arrays, by name."""
    names = state_columns(schema)
    if not names:
        return Parsed({})
    cells = stacked(frame, names)
    if schema.layout == "sequences":
        schema = schema._replace(is_text=True)
    parsed = parse_states(cells, schema.is_text, names_of(options.missing), options.states)
    states, notes = parsed.values, parsed.notes
    if states.dtype != "category":
        # There are too many labels, which building the cohort will say.
        return Parsed(unstacked(states, names))

    unlisted = [label for label in states.cat.categories if label not in _confirmed(options)]
    errors = [label for label in unlisted if label in SPREADSHEET_ERRORS]
    if errors:
        fault = "has a spreadsheet's error, or a formula without a value"
        refuse_cells(cells, states.isin(errors), fault, "Correct it, or list it in missing= (--missing).")
    if options.missing is None:
        marks = [label for label in _possible_marks(schema, options) if label in unlisted]
        if marks:
            _refuse_doubtful_marks(states, marks, schema, options)
            note = f"{_where(states, marks)} is read as missing. For a state, list it in states= (--states)."
            parsed = parse_states(cells, schema.is_text, marks, options.states)
            states, notes = parsed.values, (*parsed.notes, note)
    if schema.layout == "wide" and options.layout == "auto":
        _refuse_measurements(states.cat.categories)
    return Parsed(unstacked(states, names), notes=notes)


def _where(states: pd.Series, labels: list[str]) -> str:
    return f"{listing(labels)} in column {show(states.name)} ({rows_of(states, states.isin(labels))})"


def _refuse_doubtful_marks(states: pd.Series, marks: list[str], schema: Schema, options: Options) -> None:
    """Raise if any of these marks may as well be a state."""
    plain = [mark for mark in marks if mark in missing_texts(schema, options)]
    doubtful = [mark for mark in marks if mark not in plain]
    if not doubtful:
        return
    cause = f"{_where(states, doubtful)} may stand for a missing value."
    as_state = Reading("it is a state", {"missing": plain})
    if schema.layout in ("durations", "indicators", "switches"):
        raise ambiguous(f"{cause} If it does, fill in these cells or remove the rows.", as_state)
    raise ambiguous(cause, Reading("it is missing", {"missing": marks}), as_state)


def _refuse_measurements(labels: pd.Index) -> None:
    if len(labels) > MANY_NUMBERS and looks_numeric(pd.Series(labels, dtype=TEXT)).all():
        raise DataError(
            f"The cells hold {len(labels):,} different numbers, which look like measurements.",
            'Bin them with bins=, or give layout="wide" if they are states.',
            "Bin them with --bins, or give --layout wide if they are states.",
        )


def _as_in_file(table: pd.DataFrame, schema: Schema, given: list[Label]) -> list[Label]:
    """Match states that the user may have typed as text to the labels of the file."""
    labels = {str(label): label for name in state_columns(schema) for label in table[name].dropna().unique().tolist()}
    return [None if label is None else labels.get(str(label), label) for label in given]


def outcome_arguments(table: pd.DataFrame, schema: Schema, options: Options) -> dict[str, Any]:
    """Give the arguments that say which state each row of outcomes leads to."""
    initial, *censored = _as_in_file(table, schema, [options.initial, *names_of(options.censored)])
    roles = {role: schema.roles.get(role) for role in ("state", "status")}
    return roles | {"initial": initial, "censored": censored}


def transition_arguments(table: pd.DataFrame, schema: Schema, options: Options) -> dict[str, Any]:
    """Give the arguments that say between which states each row of transitions leads."""
    (to,) = _as_in_file(table, schema, [options.to])
    return outcome_arguments(table, schema, options) | {"to": schema.roles.get("to", to)}
