"""Reads the cells of states, and tells them from the texts that stand for a missing one."""

from typing import Any

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of, refuse_cells, rows_of
from cfda_jax.data.text import TEXT
from cfda_jax.errors import DataError, listing, show, warn
from cfda_jax.io.options import Options
from cfda_jax.io.parsing.columns import Parsed, stacked, unstacked
from cfda_jax.io.parsing.labels import parse_states
from cfda_jax.io.parsing.numbers import looks_numeric
from cfda_jax.io.schema import Schema

MAYBE_MISSING = ("NA", "N/A", "NaN", "nan", "NULL", "#N/A", "*", "%")
ODD_STATES = (".", "?", "n/a", "null", "<NA>")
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
    """List the texts that stand for a missing state."""
    if options.missing is not None:
        return list(map(str, names_of(options.missing)))
    if schema.layout not in ("wide", "sequences", "curves"):
        return []
    return [text for text in MAYBE_MISSING if text not in _listed(options) and (schema.is_text or text in "*%")]


def _listed(options: Options) -> set[str]:
    """Give the labels that the user has confirmed."""
    return set(map(str, [*names_of(options.states), *names_of(options.censored)]))


def typed_states(frame: pd.DataFrame, schema: Schema, options: Options) -> Parsed:
    """Parse all columns of states as one. The values are their arrays, by name."""
    names = state_columns(schema)
    if not names:
        return Parsed({})
    cells = stacked(frame, names)
    if schema.layout == "sequences":
        schema = schema._replace(is_text=True)
    states, _, notes, _ = parse_states(cells, schema.is_text, names_of(options.missing), options.states)
    if states.dtype != "category":
        # There are too many labels, which building the cohort will say.
        return Parsed(unstacked(states, names))

    unlisted = [label for label in states.cat.categories if label not in _listed(options)]
    errors = [label for label in unlisted if label in SPREADSHEET_ERRORS]
    if errors:
        fault = "has a spreadsheet's error, or a formula without a value"
        refuse_cells(cells, states.isin(errors), fault, "Correct it, or list it in missing= (--missing).")
    if options.missing is None:
        # BEGIN
        odd = [label for label in unlisted if label in ODD_STATES]
        if odd:
            warn(f"{listing(odd)} in column {show(cells.name)} is read as a state. List it in missing= or states=.")
        marks = [label for label in unlisted if label in MAYBE_MISSING and (schema.is_text or label in "*%")]
        if marks:
            is_missing = schema.layout in ("wide", "sequences")
            where = f"{listing(marks)} in column {show(cells.name)} ({rows_of(cells, states.isin(marks))})"
            warn(f"{where} is read as {'missing' if is_missing else 'a state'}. Confirm that with missing= or states=.")
            if is_missing:
                states, _, notes, _ = parse_states(cells, schema.is_text, marks, options.states)
        # END
    if schema.layout == "wide" and options.layout == "auto":
        _refuse_measurements(states.cat.categories)
    return Parsed(unstacked(states, names), notes=notes)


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
