"""A first pass over a stream, so that each batch is read as the whole file would be."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of
from cfda_jax.data.labels import code_states
from cfda_jax.data.layouts.outcomes import outcome_states
from cfda_jax.data.layouts.transitions import transition_states
from cfda_jax.data.layouts.until import is_export, is_last
from cfda_jax.data.time_units import MONTHS_IN, typed_clock
from cfda_jax.errors import DataError
from cfda_jax.io.builders import sojourn_cells
from cfda_jax.io.clocks import END, settled_unit, typed_times, with_ends
from cfda_jax.io.files import naming
from cfda_jax.io.lifecycle import row_kinds
from cfda_jax.io.options import Options
from cfda_jax.io.parsing.labels import parse_ids
from cfda_jax.io.parsing.numbers import is_text
from cfda_jax.io.pieces import joined
from cfda_jax.io.schema import Schema
from cfda_jax.io.typed import (
    MAX_CODES,
    MAYBE_MISSING,
    adopted,
    are_codes,
    outcome_arguments,
    spellings_of,
    state_columns,
    transition_arguments,
    typed_states,
    typed_values,
)
from cfda_jax.io.zones import settled_export, telling_times


def _settle_types(frame: pd.DataFrame, schema: Schema, options: Options) -> None:
    untyped, sep = schema.is_text, schema.sep
    for name in schema.ids:
        if name not in options.text_columns and parse_ids(frame[name], untyped).dtype.kind not in "iu":
            options.text_columns.add(name)
    # What this part cannot settle, a later one may. If none does, building the batch will say so.
    for name in (*schema.covariates, *names_of(schema.roles.get("weight"))) if untyped else ():
        with suppress(DataError):
            if is_text(typed_values(frame[name], options, sep)):
                options.text_columns.add(name)


class _Clocks:
    """The unit, the export and the kinds of rows, as all parts together have them."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._units: set[str | None] = set()
        self._row_kinds = Counter[str]()
        self._telling: list[Any] = []
        self._latest: list[pd.Timestamp] = []
        self._name: Label = None

    def observe(self, frame: pd.DataFrame, schema: Schema) -> None:
        options = self._options
        times = pd.DataFrame(adopted(typed_times(frame, schema, options), options), frame.index, copy=False)
        unit = settled_unit([times[name] for name in schema.instants], options)
        self._units.add(unit)
        self._row_kinds += row_kinds(frame, times, schema)
        if options.until is None and schema.layout in ("events", "spells", "switches"):
            instants = [typed_clock(times[name].dropna()) for name in schema.instants if times[name].notna().any()]
            self._latest += [dates.max() for dates in instants if dates.dtype.kind == "M"]
        if not is_export(options.until):
            return
        self._name = schema.instants[0]
        for name in schema.instants:
            self._telling += telling_times(options.until, frame[name], times[name])
        if "duration" in schema.roles and is_last(options.until):
            ends = with_ends(times, schema, replace(options, unit=options.unit or unit))[END]
            self._telling += telling_times(options.until, frame[self._name], ends)

    def settle(self) -> None:
        options = self._options
        options.row_kinds = self._row_kinds
        options.export = settled_export(options.until, self._telling, self._name)
        options.latest = max(self._latest, default=None)
        # The finest reading that any part needs holds for all.
        order = ["seconds", "days", *(f"mean {unit}" for unit in MONTHS_IN), *self._units]
        options.unit = min(filter(None, self._units), key=order.index, default=options.unit)


def _settle_states(cells: pd.DataFrame, schema: Schema, options: Options) -> None:
    columns = typed_states(cells, schema._replace(is_text=True) if schema.layout == "sequences" else schema, options)
    if schema.layout in ("transitions", "outcomes"):
        for name, own in columns.items():
            cells[name] = own
    if schema.layout == "outcomes":
        options.states = list(outcome_states(cells, **outcome_arguments(cells, schema, options), states=None).labels)
        return
    if schema.layout == "transitions":
        options.states = list(
            transition_states(cells, **transition_arguments(cells, schema, options), states=None).labels
        )
        return
    name, found = next(iter(columns.items()))
    options.states = list(code_states(pd.Series(found, name=name), None, quiet=True)[1])
    if schema.layout in ("wide", "sequences") and options.missing is None:
        options.missing = [text for text in MAYBE_MISSING if text not in options.states]


def _has_blanks(frame: pd.DataFrame, schema: Schema, options: Options) -> bool:
    """Tell whether a state may be missing, in a layout whose gaps can be nothing else."""
    if schema.layout not in ("events", "wide", "curves"):
        return False
    markers = {"", *map(str, names_of(options.missing))}
    if schema.layout != "events":
        markers |= set(MAYBE_MISSING)
    distinct = (frame[name].drop_duplicates() for name in schema.grid or state_columns(schema))
    return any(cells.isna().any() or cells.astype(str).str.strip().isin(markers).any() for cells in distinct)


def settle(pieces: Callable[[], Iterator[tuple[Path, pd.DataFrame, Schema]]], options: Options, name: object) -> None:
    distinct, clocks = [], _Clocks(options)
    spellings = defaultdict[Label, set[str]](set)
    is_unsettled = False
    for file, frame, schema in pieces():
        with naming(file):
            _settle_types(frame, schema, options)
            for own in schema.covariates if schema.is_text else ():
                spellings[own] |= spellings_of(frame[own]) if len(spellings[own]) <= MAX_CODES else set()
            options.has_blanks = options.has_blanks or _has_blanks(frame, schema, options)
            try:
                clocks.observe(frame, schema)
            except DataError:
                is_unsettled = True
            if options.states is None and (
                names := state_columns(schema) or schema.statuses * (schema.layout == "outcomes")
            ):
                frame = sojourn_cells(frame[names[0]]) if schema.layout == "sequences" else frame
                names = list(dict.fromkeys([*names, *schema.statuses]))
                distinct.append(
                    frame.loc[~frame[names[0]].duplicated() if len(names) == 1 else ~frame.duplicated(names), names]
                )
                code_states(distinct[-1][names[0]], None, quiet=True)
    options.text_columns |= {own for own, seen in spellings.items() if are_codes(own, seen, options)}
    if distinct:
        with naming(name):
            _settle_states(joined(distinct), schema, options)
    if is_unsettled:
        # A later part may have shown how the times are written, and what the earlier ones hold still counts.
        clocks = _Clocks(options)
        for file, frame, schema in pieces():
            with naming(file):
                clocks.observe(frame, schema)
    with naming(name):
        clocks.settle()
    options.settled = True
