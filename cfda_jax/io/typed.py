"""Gives each column of a file's table the type that its role needs."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of
from cfda_jax.data.text import TEXT
from cfda_jax.errors import identifying, listing, show
from cfda_jax.io.clocks import settled_unit, typed_times
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.parsing.columns import Parsed, stacked, unstacked
from cfda_jax.io.parsing.labels import parse_ids, parse_states
from cfda_jax.io.parsing.numbers import is_text, looks_numeric, parse_numbers, stripped
from cfda_jax.io.schema import Schema
from cfda_jax.io.state_cells import typed_states
from cfda_jax.io.time_survey import TimeSurvey

MAX_CODES = 200


class Inferred(NamedTuple):
    """What holds for all parts of a stream."""

    options: Options
    """The user's options, with the states, the unit and the way in which numbers and dates are written."""
    notes: tuple[str, ...]
    text_columns: frozenset[Label]
    """The ids and covariates that are text in some part, and so in all."""
    row_kinds: Mapping[str, int]
    until: Any
    """The time that `options.until` stands for, or the latest record if it was not given."""
    latest: Any
    """The latest real time, until which open ends go on."""
    has_blanks: bool
    """Whether a state is missing in some part of a stream of events or of a wide table."""


class Findings:
    """What the columns that were parsed so far have shown. Later columns keep to it, as to one decimal mark."""

    def __init__(self, options: Options) -> None:
        self.options = options
        """The user's options, with what was left open filled in."""
        self.notes: list[str] = []

    def adopt(self, parsed: Parsed) -> Any:
        """Keep what a parser has shown, and give its values."""
        if parsed.settled:
            self.options = replace(self.options, **parsed.settled)
        self.notes += [note for note in parsed.notes if note not in self.notes]
        return parsed.values


def typed(
    frame: pd.DataFrame, schema: Schema, findings: Findings, text_columns: Collection[Label] | None = None
) -> pd.DataFrame:
    """Parse the columns that have a role. A stream names the ids and covariates that are text in any of its parts."""
    roles = schema.roles
    # Arrow's conversions use one core each, so ids, times and states are parsed side by side.
    with ThreadPoolExecutor(2) as workers:
        times = workers.submit(typed_times, frame, schema, findings.options)
        ids = {
            name: workers.submit(parse_ids, frame[name], schema.is_text, as_text=name in (text_columns or ()))
            for name in schema.ids
        }
        if schema.layout == "sequences":
            states = {roles["state"]: frame[roles["state"]].array}
        else:
            states = findings.adopt(typed_states(frame, schema, findings.options))
    if text_columns is None:
        # A stream has been surveyed as a whole.
        survey = TimeSurvey(findings.options)
        survey.observe(frame, times.result(), schema)
        findings.adopt(Parsed(None, survey.settled()))
    columns = {name: parsing.result().array for name, parsing in ids.items()} | states | findings.adopt(times.result())
    instants = [pd.Series(columns[name], copy=False) for name in schema.instants]
    findings.options = replace(findings.options, unit=settled_unit(instants, findings.options))

    columns |= {roles[role]: frame[roles[role]].array for role in ("lifecycle", "instance") if role in roles}
    if schema.layout in ("indicators", "curves", "binary"):
        names = list(schema.grid or schema.marks)
        measurements = _measurements(stacked(frame, names), findings.options, schema.sep)
        columns |= unstacked(findings.adopt(measurements), names)
    if "weight" in roles:
        weights = parse_numbers(frame[roles["weight"]], findings.options, schema.sep)
        columns[roles["weight"]] = findings.adopt(weights).array
    for name in (*schema.statuses, *schema.covariates):
        if name not in columns:
            columns[name] = _covariate(frame[name], schema, findings, text_columns).array
    if "group" in roles and roles["group"] not in columns:
        columns[roles["group"]] = findings.adopt(parse_states(frame[roles["group"]], schema.is_text)).array
    return pd.DataFrame(columns, frame.index, copy=False)


def _measurements(cells: pd.Series, options: Options, sep: str | None) -> Parsed:
    """Parse numbers, among which true and false are 1 and 0."""
    if is_text(cells):
        is_missing = cells.isin(list(map(str, names_of(options.missing))))
        cells = stripped(cells.mask(is_missing)).str.lower().replace({"true": "1", "false": "0"})
    return parse_numbers(cells, options, sep)


def _covariate(
    cells: pd.Series, schema: Schema, findings: Findings, text_columns: Collection[Label] | None
) -> pd.Series:
    if not schema.is_text:
        return _without_blanks(cells)
    if text_columns is None:
        stays_text = findings.adopt(are_codes(cells.name, spellings_of(cells), findings.options))
    else:
        stays_text = cells.name in text_columns
    return stripped(cells) if stays_text else findings.adopt(numbers_or_text(cells, findings.options, schema.sep))


def _without_blanks(cells: pd.Series) -> pd.Series:
    """Make blank text missing, since Stata, SAS and SPSS have no other way to say so."""
    if cells.dtype == "category":
        return cells.cat.remove_categories([label for label in cells.cat.categories if not str(label).strip()])
    if not is_text(cells):
        return cells
    text = cells.astype(TEXT).str.strip()
    return text.mask(text == "")


def numbers_or_text(cells: pd.Series, options: Options, sep: str | None) -> Parsed:
    """Parse a column of text as numbers, if all its cells are."""
    text = stripped(cells).mask(cells == "None", "None")
    return parse_numbers(text, options, sep) if looks_numeric(text.dropna()).all() else Parsed(text)


def spellings_of(cells: pd.Series) -> set[str]:
    """Give the distinct texts of a column if they are as few as codes are, and otherwise none."""
    if cells.iloc[: 20 * MAX_CODES].nunique() > MAX_CODES:
        return set()
    distinct = pd.Series(cells.unique())
    return set(stripped(distinct).dropna()) if len(distinct) <= MAX_CODES else set()


def are_codes(name: Label, spellings: set[str], options: Options) -> Parsed:
    """Tell whether a covariate that looks like numbers must stay text, so that its labels are kept apart."""
    if not all(re.fullmatch(r"-?[0-9]+([.,][0-9]+)?", text) for text in spellings):
        return Parsed(False)
    if options.class_column is not None and normalised(name) == normalised(options.class_column):
        return Parsed(not all(re.fullmatch(r"(0|-?[1-9][0-9]*)(\.0)?", text) for text in spellings))
    by_number = defaultdict(list)
    for text in sorted(spellings):
        by_number[float(text.replace(",", "."))].append(text)
    notes = []
    for number, texts in by_number.items():
        if sum(text.isdecimal() for text in texts) > 1:
            note = f"Covariate {show(name)} has {identifying(listing(texts))}, which are kept apart as labels."
            return Parsed(True, notes=(note,))
        if len(texts) > 1 and number % 1:
            notes.append(f"In column {show(name)}, {listing(texts)} are all read as the number {show(number)}.")
    return Parsed(False, notes=tuple(notes))
