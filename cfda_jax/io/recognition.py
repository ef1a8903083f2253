"""The schema of a table: its only reading, or else a refusal whose calls have been tried on its first rows."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import blank_cells, names_of
from cfda_jax.data.layouts.epochs import EVEN_SHARE, are_even
from cfda_jax.data.layouts.sequences import separator_of
from cfda_jax.data.layouts.time_columns import time_columns
from cfda_jax.data.layouts.until import is_export
from cfda_jax.data.roster import with_ids
from cfda_jax.errors import DataError, Reading, ambiguous, listing, show, warn
from cfda_jax.io import layouts
from cfda_jax.io.build import build
from cfda_jax.io.calls import tried
from cfda_jax.io.formats.table import Table
from cfda_jax.io.guesses import guessed_readings
from cfda_jax.io.head import N_ROWS, Head
from cfda_jax.io.matcher import Matcher, NoReadingError
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.rows import without_empty_rows
from cfda_jax.io.schema import FILE, Schema
from cfda_jax.wording import joined

N_TRIAL_PATHS = 100


def schema_of(table: Table, options: Options, is_one_of_several: bool = False) -> tuple[Schema, list[str]]:
    """Match a table with the layouts. Give its schema, and notes that say how it was understood."""
    head = Head(without_empty_rows(table.cells.iloc[:N_ROWS]), options)
    matcher = Matcher(head, options, table.roles, is_one_of_several)
    try:
        schema, notes = _completed(matcher, table)
    except DataError as error:
        raise _with_tried_calls(error, matcher, table) from None

    spare = matcher.spare(schema)
    weights = layouts.WEIGHT.among(head, spare)
    if weights and "weight" not in schema.roles:
        name = weights[0]
        warn(f'Column "{name}" is ignored. If it holds case weights, give weight="{name}", or --weight {name}.')
    ignored = [*spare, *filter(None, names_of(options.ignore))]
    if ignored:
        notes.append(f"Ignored columns: {listing(ignored, 12)}.")
    return schema, notes


def _with_tried_calls(error: DataError, matcher: Matcher, table: Table) -> DataError:
    """Give a refusal the readings that work. Where the names fit no layout, these are guessed from the cells."""
    attempt = partial(_attempt, matcher, table)
    if isinstance(error, NoReadingError):
        _require_header(matcher.head, ())
        working, _ = tried(guessed_readings(matcher), attempt)
        return DataError(error.cause, error.remedy, error.flags, working)
    working, failures = tried(error.readings, attempt)
    if not working:
        return error
    return DataError(" ".join([error.cause, *failures]), error.remedy, error.flags, working)


def _completed(matcher: Matcher, table: Table) -> tuple[Schema, list[str]]:
    """Add to the only reading what follows from it: the times of its grid, its lifecycle and its epochs."""
    head, options = matcher.head, matcher.options
    schema = matcher.only_reading()._replace(is_text=table.is_text, sep=table.sep)
    _check_options(schema, options)
    _require_plain_cells(head, schema)
    notes = []
    if schema.layout in layouts.GRIDS:
        _require_header(head, schema.grid if options.columns is None else ())
        _require_names(head, schema, options)
        candidates = [name for name in matcher.free if name not in schema._replace(grid=()).columns]
        named = None if options.columns is None else schema.grid
        grid, times, grid_notes = time_columns(
            candidates, (), named, options.times, options.time_format, options.unit, is_file=True
        )
        # Bands are read again from their names, which also give their end.
        schema = schema._replace(grid=tuple(grid), times=times if len(times) == len(grid) else None)
        notes.append(grid_notes[0])
    if schema.layout == "binary":
        notes.append(f"The states are the columns {listing(schema.marks, 20)}.")
    if schema.layout in ("events", "binary"):
        schema = schema._replace(epochs=_numbered_epochs(matcher, schema), is_inclusive=options.inclusive)
        if schema.epochs is not None and options.inclusive is None and not is_export(options.until):
            schema = schema._replace(is_inclusive=True)
    if schema.layout == "sequences":
        schema = schema._replace(sequence_separator=separator_of(head.cells(schema.roles["state"])))
    schema = _with_lifecycle(matcher, schema)
    if "lifecycle" in schema.roles or schema.layout == "switches":
        instances = layouts.INSTANCE.among(head, matcher.spare(schema))
        schema = schema.with_roles(schema.layout, instance=next(iter(instances), None))
    roles = [f"id = {listing(schema.ids) if schema.ids else 'the row number'}"]
    for role, name in schema.roles.items():
        roles.append(f"{role} = {' with '.join(map(show, [*names_of(schema.dates.get(name)), name]))}")
    return schema, [*notes, f"Layout: {schema.layout}, with {', '.join(roles)}."]


def _check_options(schema: Schema, options: Options) -> None:
    """Raise if an option was given that the layout does not take."""
    given = {
        "until": is_export(options.until),
        "inclusive": options.inclusive,
        "changing": schema.changing,
        "censored": options.censored is not None,
    }
    for option, is_given in given.items():
        takers = [name for name, layout in layouts.LAYOUTS.items() if option in layout.options]
        if is_given and schema.layout not in takers:
            raise DataError(f"{option} is for {joined(takers)}, and the layout is {schema.layout}.", "Leave it out.")
    if options.lifecycle and schema.layout not in ("events", "switches"):
        raise DataError(f"lifecycle is for rows with one time, and the layout is {schema.layout}.", "Leave it out.")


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


def _numbered_epochs(matcher: Matcher, schema: Schema) -> Label:
    """Give the column that numbers the rows as epochs while another gives their times, if there is one."""
    head = matcher.head
    epochs = layouts.NUMBERED_EPOCH.among(head, matcher.spare(schema))
    if len(epochs) != 1 or schema.is_log:
        return None
    time = schema.roles["time"]
    is_counted = (head.ticks(epochs[0]).diff() == 1).mean() >= EVEN_SHARE / 2
    return epochs[0] if is_counted and (head.kind(time) != "number" or are_even(head.ticks(time))) else None


def _require_header(head: Head, grid: tuple[Any, ...]) -> None:
    """Raise if the first row looks like the others: a name recurs below it, or bare numbers are in no order."""
    numbers = pd.to_numeric(pd.Series(grid, dtype=object), errors="coerce")
    is_ordered = numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
    has_only_numbers = len(grid) == len(head.names) and numbers.notna().all()
    names = [name for name in head.names[:10] if normalised(name) not in layouts.HEADER_NAMES]
    recurs = any(head.kind(name) == "label" and (head.text(name) == normalised(name)).any() for name in names)
    if recurs or (has_only_numbers and not is_ordered):
        raise DataError(
            f"Its first row ({listing(head.names, 6)}) seems to hold data, and no column names.",
            "Add a header above it, such as id,time,state.",
        )


def _require_plain_cells(head: Head, schema: Schema) -> None:
    """Raise if a column with a role holds lists or records, as one in Parquet may."""
    used = set(schema.columns)
    for place, (name, dtype) in enumerate(head.rows.dtypes.items()):
        may_be_nested = name in used and pd.api.types.is_object_dtype(dtype)
        if may_be_nested and head.rows.iloc[:100, place].map(pd.api.types.is_list_like).any():
            raise DataError(f"Column {show(name)} has several values in a cell.", "Give each value a row of its own.")


def _require_names(head: Head, schema: Schema, options: Options) -> None:
    """Raise if a column among those of a grid has values but no name."""
    if options.columns is not None or "" in names_of(options.ignore):
        return
    for place, name in enumerate(head.names):
        if (
            place
            and not normalised(name)
            and not blank_cells(head.rows.iloc[:, place].map(str, na_action="ignore")).all()
        ):
            cause = f"Column {place + 1} has values but no name. If it is a time, give it its name."
            raise ambiguous(cause, Reading("it is no time", {"ignore": [*names_of(options.ignore), ""]}))


def _attempt(matcher: Matcher, table: Table, further: Mapping[str, Any]) -> object:
    """Build the first paths with further options. Give what tells them from the cohorts of other calls."""
    trial = matcher.given(**further)
    with warnings.catch_warnings(action="ignore"):
        schema, _ = _completed(trial, table)
        if trial.options.missing_id == "refuse" and _lacks_ids(table.cells, schema):
            raise ambiguous("An id is missing.", Reading("rows without an id are left out", {"missing_id": "drop"}))
        rows = matcher.head.rows[matcher.head.owners(schema.ids).to_numpy() < N_TRIAL_PATHS]
        if FILE not in rows:
            rows = rows.assign(**{FILE: FILE})
        rows, _ = with_ids(rows[schema.columns], schema.ids, "drop")
        # These paths need not have begun by the export, and their stops may come after the first rows.
        is_cut = schema.layout == "switches" and len(table.cells) >= N_ROWS
        until = "last" if is_cut or is_export(trial.options.until) else trial.options.until
        paths = build(rows, schema, replace(trial.options, until=until))
    if not paths.durations.any():
        raise DataError("No path lasts any time.")
    return paths.to_spells().to_csv(header=False), paths.ends.tobytes(), schema.roles.get("weight")


def _lacks_ids(cells: pd.DataFrame, schema: Schema) -> bool:
    lacks_id = [blank_cells(cells[name]) for name in schema.ids if name in cells]
    return any(len(without_empty_rows(cells[is_blank])) for is_blank in lacks_id)
