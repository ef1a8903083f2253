"""The schema of a table: its only reading, or else a refusal whose calls have been tried on its first rows."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd

from cfda_jax.data.columns import blank_cells, names_of
from cfda_jax.data.layouts.epochs import EVEN_SHARE, are_even
from cfda_jax.data.layouts.time_columns import time_columns
from cfda_jax.data.layouts.until import is_export
from cfda_jax.data.roster import with_ids
from cfda_jax.data.text import TEXT
from cfda_jax.errors import DataError, Reading, ambiguous, listing, show, warn
from cfda_jax.io import layouts
from cfda_jax.io.build import build
from cfda_jax.io.calls import tried
from cfda_jax.io.formats.table import Table
from cfda_jax.io.guesses import guessed_readings
from cfda_jax.io.head import N_ID_ROWS, Head
from cfda_jax.io.matcher import Matcher, NoReadingError
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.rows import without_empty_rows
from cfda_jax.io.schema import FILE, Schema

N_TRIAL_ROWS = 500


def schema_of(table: Table, options: Options, is_one_of_several: bool = False) -> tuple[Schema, list[str]]:
    """Match a table with the layouts. Give its schema, and notes that say how it was understood."""
    first_rows = without_empty_rows(table.cells.iloc[:N_ID_ROWS])
    head = Head(first_rows, options)
    matcher = Matcher(head, options, table.roles, is_one_of_several)
    try:
        schema, notes = _completed(matcher, table)
    except DataError as error:
        is_unread = isinstance(error, NoReadingError)
        if is_unread:
            _require_header(head, ())
        readings = guessed_readings(matcher) if is_unread else error.readings
        working = tried(readings, lambda further: _attempt(matcher, further, table._replace(cells=first_rows), table))
        raise DataError(error.cause, error.remedy, error.flags, working or error.readings) from None

    spare = matcher.spare(schema)
    for name in layouts.WEIGHT.among(head, spare)[: "weight" not in schema.roles]:
        warn(f'Column "{name}" is ignored. If it holds case weights, give weight="{name}", or --weight {name}.')
    ignored = [*spare, *filter(None, names_of(options.ignore))]
    return schema, notes + [f"Ignored columns: {listing(ignored, 12)}."] * bool(ignored)


def _completed(matcher: Matcher, table: Table) -> tuple[Schema, list[str]]:
    """Add to the only reading what follows from it: the times of its grid, its lifecycle and its epochs."""
    head, options = matcher.head, matcher.options
    schema = matcher.only_reading()._replace(is_text=table.is_text, sep=table.sep)
    matcher.check_options(schema)
    notes = []
    if schema.layout in layouts.GRIDS:
        _require_header(head, schema.grid if options.columns is None else ())
        _require_names(head, schema, options)
        candidates = [name for name in matcher.free if name not in schema._replace(grid=()).columns]
        named = None if options.columns is None else schema.grid
        grid, times, grid_notes = time_columns(candidates, (), named, options.times, options.time_format, options.unit)
        # Bands are read again from their names, which also give their end.
        schema = schema._replace(grid=tuple(grid), times=times if len(times) == len(grid) else None)
        notes.append(grid_notes[0])
    if schema.layout == "binary":
        notes.append(f"The states are the columns {listing(schema.marks, 20)}.")
    if schema.layout in ("events", "binary"):
        schema = schema._replace(is_inclusive=True if _has_epochs(matcher, schema) else options.inclusive)
    schema = _with_lifecycle(matcher, schema)
    roles = [f"id = {listing(schema.ids) if schema.ids else 'the row number'}"]
    for role, name in schema.roles.items():
        roles.append(f"{role} = {' with '.join(map(show, [*names_of(schema.dates.get(name)), name]))}")
    return schema, [*notes, f"Layout: {schema.layout}, with {', '.join(roles)}."]


def _with_lifecycle(matcher: Matcher, schema: Schema) -> Schema:
    """Whether the steps of a lifecycle are switches is settled only once all rows have been seen."""
    if matcher.options.lifecycle is False:
        return schema
    if schema.layout == "switches":
        status = schema.roles["status"]
        is_lifecycle = any(names.among(matcher.head, [status]) for names in layouts.LIFECYCLE)
        steps = schema.roles.get("lifecycle", status if is_lifecycle else None)
        return schema if steps is None else schema.with_roles("events", status=None, lifecycle=steps)
    if schema.layout == "spells" and schema.is_log and matcher.options.start is None and matcher.options.end is None:
        # pm4py and Disco give a start to events too.
        steps = next(iter(matcher.candidates("lifecycle", layouts.LIFECYCLE)), None)
        return schema.with_roles("spells", lifecycle=steps)
    return schema


def _has_epochs(matcher: Matcher, schema: Schema) -> bool:
    """Tell whether the rows are numbered as epochs, while another column gives their times."""
    head, options = matcher.head, matcher.options
    epochs = layouts.NUMBERED_EPOCH.among(head, matcher.spare(schema))
    if len(epochs) != 1 or options.inclusive is not None or is_export(options.until) or schema.is_log:
        return False
    time = schema.roles["time"]
    is_counted = (head.ticks(epochs[0]).diff() == 1).mean() >= EVEN_SHARE / 2
    return bool(is_counted and (head.kind(time) != "number" or are_even(head.ticks(time))))


def _require_header(head: Head, grid: tuple[Any, ...]) -> None:
    """Raise if the first row looks like the others: a name recurs below it, or bare numbers are in no order."""
    numbers = pd.to_numeric(pd.Series(grid, dtype=object), errors="coerce")
    is_unordered = (
        len(grid) > 2 and numbers.notna().all() and numbers.diff().abs().sum() > numbers.max() - numbers.min()
    )
    names = [name for name in head.names[:10] if normalised(name) not in layouts.HEADER_NAMES]
    recurs = any(head.kind(name) == "label" and (head.text(name) == normalised(name)).any() for name in names)
    if recurs or (is_unordered and len(grid) == len(head.names)):
        raise DataError(
            f"Its first row ({listing(head.names, 6)}) seems to hold data, and no column names.",
            "Add a header above it, such as id,time,state.",
        )


def _require_names(head: Head, schema: Schema, options: Options) -> None:
    """Raise if a column among those of a grid has values but no name."""
    if options.columns is not None or "" in names_of(options.ignore):
        return
    for place, name in enumerate(head.names):
        if place and not normalised(name) and not blank_cells(head.rows.iloc[:, place].astype(TEXT)).all():
            cause = f"Column {place + 1} has values but no name. If it is a time, give it its name."
            raise ambiguous(cause, Reading("it is no time", {"ignore": [*names_of(options.ignore), ""]}))


def _attempt(matcher: Matcher, further: Mapping[str, Any], first_rows: Table, table: Table) -> object:
    """Build a cohort from the first rows with further options. Give what tells it from the cohorts of other calls."""
    # The first rows need not have begun by the export.
    options = {**further, "until": "last"} if is_export(matcher.options.until) else further
    trial = matcher.given(**options)
    with warnings.catch_warnings(action="ignore"):
        schema, _ = _completed(trial, table)
        if trial.options.missing_id == "refuse" and _lacks_ids(table.cells, schema):
            raise ambiguous("An id is missing.", Reading("rows without an id are left out", {"missing_id": "drop"}))
        rows = first_rows.cells.iloc[:N_TRIAL_ROWS].copy()
        with suppress(ValueError):  # it may have such a column
            rows.insert(0, FILE, FILE)
        rows, _ = with_ids(rows[schema.columns], schema.ids, "drop")
        paths = build(rows, schema, trial.options)
    if not paths.durations.any():
        raise DataError("No path lasts any time.")
    return repr(schema), paths.states, paths.ends.tolist(), len(paths.to_spells())


def _lacks_ids(cells: pd.DataFrame, schema: Schema) -> bool:
    lacks_id = [blank_cells(cells[name]) for name in schema.ids if name in cells]
    return any(len(without_empty_rows(cells[is_blank])) for is_blank in lacks_id)
