"""Gives each column of a file's table the type that its role needs."""

import re
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of, refuse_cells, rows_of
from cfda_jax.data.text import TEXT
from cfda_jax.errors import DataError, identifying, listing, show, warn
from cfda_jax.io.clocks import settled_unit, typed_times
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.parsing.columns import Parsed, stacked, unstacked
from cfda_jax.io.parsing.labels import parse_ids, parse_states
from cfda_jax.io.parsing.numbers import is_text, looks_numeric, parse_numbers, stripped
from cfda_jax.io.schema import Schema


def without_blanks(cells: pd.Series) -> pd.Series:
    """Stata, SAS and SPSS have no other way to say that a text is missing."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return cells.cat.remove_categories([own for own in cells.cat.categories if not str(own).strip()])
    if not is_text(cells):
        return cells
    text = cells.astype(TEXT).str.strip()
    return text.mask(text == "")


MAYBE_MISSING = ("NA", "N/A", "NaN", "nan", "NULL", "#N/A", "*", "%")
# These stay states even in a wide table, with a warning.
ODD_STATES = (".", "?", "n/a", "null", "<NA>")
# The reader of workbooks puts this in place of a formula that was never computed.
NO_STORED_VALUE = "#FORMULA!"
SPREADSHEET_ERRORS = ("#VALUE!", "#DIV/0!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", NO_STORED_VALUE)
MANY_NUMBERS = 64
MAX_CODES = 200


def adopted(parsed: Parsed, options: Options) -> Any:
    """Give a parser's values, and enter what it has settled in the options."""
    vars(options).update(parsed.settled)
    for note in parsed.notes:
        options.note(note)
    return parsed.values


def _together(frame: pd.DataFrame, names: list[Label], parse: Any) -> dict[Label, Any]:
    return unstacked(parse(stacked(frame, names)), names)


def _states(cells: pd.Series, schema: Schema, options: Options, untyped: bool) -> pd.Series:
    missing = list(map(str, names_of(options.missing)))
    states = parse_states(cells, untyped, missing, options.states, options.note)
    if not isinstance(states.dtype, pd.CategoricalDtype):
        return states
    listed = set(map(str, [*names_of(options.states), *names_of(options.censored)]))
    seen = states.cat.categories
    if faulty := [label for label in seen if label in SPREADSHEET_ERRORS and label not in listed]:
        refuse_cells(
            cells,
            states.isin(faulty),
            "has a spreadsheet's error, or a formula without a value",
            "Correct it, or list it in missing= (--missing).",
        )
    if (odd := [label for label in seen if label in ODD_STATES and label not in listed]) and options.missing is None:
        warn(
            f"{listing(odd)} in column {show(cells.name)} is read as a state. List it in missing= (--missing) or in "
            f"states= (--states)."
        )
    doubtful = [label for label in seen if label in MAYBE_MISSING and label not in listed]
    doubtful = doubtful if untyped else [label for label in doubtful if label in ("*", "%")]
    if doubtful and options.missing is None:
        where = f"{listing(doubtful)} in column {show(cells.name)} ({rows_of(cells, states.isin(doubtful))})"
        if schema.layout not in ("wide", "sequences"):
            warn(f"{where} is read as a state. To confirm that, list it in states= (--states); else correct the rows.")
            return states
        warn(f"{where} is read as missing. Confirm that with missing={doubtful!r} (--missing), or list it in states=.")
        states = parse_states(cells, untyped, doubtful, options.states, options.note)
    labels = pd.Series(states.cat.categories, dtype=TEXT)
    if (
        schema.layout == "wide"
        and options.layout == "auto"
        and len(labels) > MANY_NUMBERS
        and looks_numeric(labels).all()
    ):
        raise DataError(
            f"The cells hold {len(labels):,} different numbers, which look like measurements.",
            'Bin them with bins=, or give layout="wide" if they are states.',
            "Bin them with --bins, or give --layout wide if they are states.",
        )
    return states


def state_columns(schema: Schema) -> list[Label]:
    return (
        list(schema.grid)
        if schema.layout == "wide"
        else [*dict.fromkeys(schema.roles[role] for role in ("state", "to") if role in schema.roles)]
    )


def typed_states(frame: pd.DataFrame, schema: Schema, options: Options) -> dict[Label, Any]:
    names, untyped = state_columns(schema), schema.is_text
    return _together(frame, names, lambda cells: _states(cells, schema, options, untyped)) if names else {}


def typed_values(cells: pd.Series, options: Options, sep: str | None) -> pd.Series:
    """A column of text as numbers, if all its cells are."""
    text = stripped(cells).mask(cells == "None", "None")
    return adopted(parse_numbers(text, options, sep), options) if looks_numeric(text.dropna()).all() else text


def spellings_of(cells: pd.Series) -> set[str]:
    """Of a column of text with few values, as codes have. Of any other, none."""
    if cells.iloc[: 20 * MAX_CODES].nunique() > MAX_CODES or len(found := cells.unique()) > MAX_CODES:
        return set()
    return set(stripped(pd.Series(found)).dropna())


def are_codes(name: Label, spellings: set[str], options: Options) -> bool:
    """Whether a covariate that looks like numbers must stay text, so that its labels are kept apart."""
    if not all(re.fullmatch(r"-?[0-9]+([.,][0-9]+)?", own) for own in spellings):
        return False
    if options.class_column is not None and normalised(name) == normalised(options.class_column):
        wholes = {own.removesuffix(".0") for own in spellings}
        return not all(re.fullmatch("0|-?[1-9][0-9]*", own) for own in wholes)
    by_number = defaultdict(list)
    for own in sorted(spellings):
        by_number[float(own.replace(",", "."))].append(own)
    for number, alike in by_number.items():
        if sum(own.isdecimal() for own in alike) > 1:
            warn(
                f"Covariate {show(name)} has {identifying(listing(alike))}, which are kept apart, so it is read as "
                "labels. If it is a number, write it without leading zeros."
            )
            return True
        if len(alike) > 1 and number % 1:
            options.note(f"In column {show(name)}, {listing(alike)} are all read as the number {show(number)}.")
    return False


def _covariate(cells: pd.Series, options: Options, untyped: bool, sep: str | None) -> pd.Series:
    if not untyped:
        return without_blanks(cells)
    is_label = cells.name in options.text_columns
    if is_label or (not options.settled and are_codes(cells.name, spellings_of(cells), options)):
        return stripped(cells)
    return typed_values(cells, options, sep)


def _as_in_file(table: pd.DataFrame, schema: Schema, given: list[Label]) -> list[Label]:
    """A state that was typed as text is matched to the file's own labels."""
    labels = {str(own): own for name in state_columns(schema) for own in table[name].dropna().unique().tolist()}
    return [own if own is None else labels.get(str(own), own) for own in given]


def outcome_arguments(table: pd.DataFrame, schema: Schema, options: Options) -> dict[str, Any]:
    initial, *censored = _as_in_file(table, schema, [options.initial, *names_of(options.censored)])
    roles = {role: schema.roles.get(role) for role in ("state", "status")}
    return roles | {"initial": initial, "censored": censored}


def transition_arguments(table: pd.DataFrame, schema: Schema, options: Options) -> dict[str, Any]:
    (to,) = _as_in_file(table, schema, [options.to])
    return outcome_arguments(table, schema, options) | {"to": schema.roles.get("to", to)}


def typed(frame: pd.DataFrame, schema: Schema, options: Options) -> pd.DataFrame:
    untyped, sep, roles = schema.is_text, schema.sep, schema.roles

    def ids(name: Label) -> pd.Series:
        return parse_ids(frame[name], untyped, name in options.text_columns)

    # Arrow's conversions use one core each, so ids, times and states are parsed side by side.
    with ThreadPoolExecutor(2) as beside:
        times = beside.submit(typed_times, frame, schema, options)
        parsed_ids = {name: beside.submit(ids, name) for name in schema.ids}
        if schema.layout == "sequences":
            states = {roles["state"]: frame[roles["state"]].array}
        else:
            states = typed_states(frame, schema, options)
    columns: dict[Label, Any] = {name: own.result().array for name, own in parsed_ids.items()} | states
    columns |= adopted(times.result(), options)
    if schema.clocks:
        options.unit = settled_unit([pd.Series(columns[name], copy=False) for name in schema.instants], options)
    if "lifecycle" in roles:
        columns[roles["lifecycle"]] = frame[roles["lifecycle"]].array
    if schema.layout in ("indicators", "curves", "binary"):

        def measured(cells: pd.Series) -> pd.Series:
            if is_text(cells):
                cells = stripped(cells.mask(cells.isin(list(map(str, names_of(options.missing))))))
                cells = cells.str.lower().replace({"true": "1", "false": "0"})
            return adopted(parse_numbers(cells, options, sep), options)

        columns |= _together(frame, list(schema.grid or schema.marks), measured)
    if "weight" in roles:
        columns[roles["weight"]] = adopted(parse_numbers(frame[roles["weight"]], options, sep), options).array
    for name in (*schema.statuses, *schema.covariates):
        if name not in columns:
            columns[name] = _covariate(frame[name], options, untyped, sep).array
    if "group" in roles and roles["group"] not in columns:
        columns[roles["group"]] = parse_states(frame[roles["group"]], untyped, (), None, options.note).array
    return pd.DataFrame(columns, frame.index, copy=False)
