"""A first pass over a stream, so that each batch is read as the whole file would be."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of
from cfda_jax.data.labels import code_states
from cfda_jax.data.layouts.outcomes import outcome_states
from cfda_jax.data.layouts.transitions import transition_states
from cfda_jax.data.layouts.until import LatestRecord, is_export, is_last
from cfda_jax.data.time_units import MONTHS_IN, typed_clock
from cfda_jax.errors import DataError
from cfda_jax.io.builders import sojourn_cells
from cfda_jax.io.clocks import END, settled_unit, typed_times, with_ends
from cfda_jax.io.files import naming
from cfda_jax.io.lifecycle import row_kinds
from cfda_jax.io.options import Options
from cfda_jax.io.parsing.labels import parse_ids
from cfda_jax.io.parsing.numbers import NO_VALUE, is_text
from cfda_jax.io.pieces import Piece, joined
from cfda_jax.io.schema import Schema
from cfda_jax.io.state_cells import missing_texts, outcome_arguments, state_columns, transition_arguments, typed_states
from cfda_jax.io.time_survey import TimeSurvey
from cfda_jax.io.typed import MAX_CODES, Findings, Inferred, are_codes, numbers_or_text, spellings_of
from cfda_jax.io.zones import settled_export, telling_times


def infer(pieces: Callable[[], Iterator[Piece]], options: Options, name: object) -> Inferred:
    """Read through a stream, whose `name` is for messages."""
    findings = Findings(options)
    columns, clocks = _Columns(findings), _Clocks(findings, options)
    has_unread_times = False
    for source, frame, schema in pieces():
        with naming(source.path):
            columns.observe(frame, schema)
            try:
                clocks.observe(frame, schema)
            except DataError:
                has_unread_times = True
    with naming(name):
        text_columns, states = columns.text_columns(), columns.states(schema)
    if has_unread_times:
        # A later part may have shown how the times are written, and what the earlier ones hold still counts.
        clocks = _Clocks(findings, options)
        for source, frame, schema in pieces():
            with naming(source.path):
                clocks.observe(frame, schema)
    with naming(name):
        surveyed = clocks.survey.settled()
        until = clocks.until(schema)
    options = replace(findings.options, states=states, unit=surveyed.get("unit", clocks.unit()))
    return Inferred(
        options, tuple(findings.notes), text_columns, clocks.row_kinds, until, clocks.survey.latest, columns.has_blanks
    )


class _Columns:
    """The types of the ids and covariates, and the states, as all parts together have them."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._text_columns: set[Label] = set()
        self._spellings = defaultdict[Label, set[str]](set)
        self._state_rows: list[pd.DataFrame] = []
        self.has_blanks = False

    def observe(self, frame: pd.DataFrame, schema: Schema) -> None:
        for name in schema.ids:
            if name not in self._text_columns and parse_ids(frame[name], schema.is_text).dtype.kind not in "iu":
                self._text_columns.add(name)
        if schema.is_text:
            self._observe_covariates(frame, schema)
        self.has_blanks = self.has_blanks or _has_blanks(frame, schema, self._findings.options)
        if self._findings.options.states is None and (state_columns(schema) or schema.layout == "outcomes"):
            self._state_rows.append(_distinct_state_rows(frame, schema))

    def _observe_covariates(self, frame: pd.DataFrame, schema: Schema) -> None:
        findings = self._findings
        for name in (*schema.covariates, *names_of(schema.roles.get("weight"))):
            # What this part leaves open, a later one may show. If none does, building the batch will say so.
            with suppress(DataError):
                if is_text(findings.adopt(numbers_or_text(frame[name], findings.options, schema.sep))):
                    self._text_columns.add(name)
        for name in schema.covariates:
            if len(self._spellings[name]) <= MAX_CODES:
                self._spellings[name] |= spellings_of(frame[name])

    def text_columns(self) -> frozenset[Label]:
        findings = self._findings
        for name, spellings in self._spellings.items():
            if findings.adopt(are_codes(name, spellings, findings.options)):
                self._text_columns.add(name)
        return frozenset(self._text_columns)

    def states(self, schema: Schema) -> Any:
        options = self._findings.options
        if not self._state_rows:
            return options.states
        table = joined(self._state_rows)
        columns = self._findings.adopt(typed_states(table, schema, options))
        for name, states in columns.items():
            table[name] = states
        if schema.layout == "outcomes":
            return list(outcome_states(table, **outcome_arguments(table, schema, options), states=None).labels)
        if schema.layout == "transitions":
            return list(transition_states(table, **transition_arguments(table, schema, options), states=None).labels)
        _, labels = code_states(table[state_columns(schema)[0]], None, quiet=True)
        return list(labels)


def _distinct_state_rows(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Give one row for each combination of states and statuses."""
    if schema.layout == "sequences":
        frame = sojourn_cells(frame[schema.roles["state"]], schema.sequence_separator)
    names = list(dict.fromkeys([*state_columns(schema), *schema.statuses]))
    rows = frame[names].drop_duplicates()
    # This refuses too many states, before they fill the memory.
    code_states(rows[names[0]], None, quiet=True)
    return rows


def _has_blanks(frame: pd.DataFrame, schema: Schema, options: Options) -> bool:
    """Tell whether a state may be missing, in a layout whose gaps can be nothing else."""
    if schema.layout not in ("events", "wide", "curves"):
        return False
    texts = ["", *missing_texts(schema, options), *(NO_VALUE if schema.layout == "curves" else ())]
    distinct = (frame[name].drop_duplicates() for name in schema.grid or state_columns(schema))
    return any(cells.isna().any() or cells.astype(str).str.strip().isin(texts).any() for cells in distinct)


class _Clocks:
    """The unit, the export and the kinds of rows, as all parts together have them."""

    def __init__(self, findings: Findings, given: Options) -> None:
        self._findings = findings
        self.survey = TimeSurvey(given)
        self._units: set[str | None] = set()
        self._telling_times: list[Any] = []
        self._latest_dates: list[pd.Timestamp] = []
        self.row_kinds = Counter[str]()

    def observe(self, frame: pd.DataFrame, schema: Schema) -> None:
        parsed = typed_times(frame, schema, self._findings.options)
        self.survey.observe(frame, parsed, schema)
        times = pd.DataFrame(self._findings.adopt(parsed), frame.index, copy=False)
        options = self._findings.options
        unit = settled_unit([times[name] for name in schema.instants], options)
        self._units.add(unit)
        self.row_kinds += row_kinds(frame, times, schema)
        if options.until is None and schema.layout in ("events", "spells", "switches", "milestones"):
            instants = [typed_clock(times[name].dropna()) for name in schema.instants if times[name].notna().any()]
            self._latest_dates += [dates.max() for dates in instants if dates.dtype.kind == "M"]
        if not is_export(options.until):
            return
        for name in schema.instants:
            self._telling_times += telling_times(options.until, frame[name], times[name])
        if "duration" in schema.roles and is_last(options.until):
            ends = with_ends(times, schema, replace(options, unit=options.unit or unit))[END]
            self._telling_times += telling_times(options.until, frame[schema.instants[0]], ends)

    def until(self, schema: Schema) -> Any:
        until = self._findings.options.until
        if is_export(until):
            return settled_export(until, self._telling_times, schema.instants[0])
        return LatestRecord(max(self._latest_dates)) if self._latest_dates else until

    def unit(self) -> str | None:
        """Give the finest unit that any part needs."""
        finest_first = ["seconds", "days", *(f"mean {unit}" for unit in MONTHS_IN), *self._units]
        return min(filter(None, self._units), key=finest_first.index, default=self._findings.options.unit)
