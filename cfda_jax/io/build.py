"""Builds a cohort from the cells of a file's table, once its schema is known."""

from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.data.aliases import Label
from cfda_jax.data.checks import warn_of_single_records
from cfda_jax.data.covariates import with_calendar
from cfda_jax.data.layouts.until import is_export, is_last, may_have_later_states, states_in_use
from cfda_jax.data.time_units import full_unit
from cfda_jax.data.window import check_window
from cfda_jax.errors import DataError
from cfda_jax.io.builders import TypedRows, assumptions
from cfda_jax.io.clocks import first_clock, ordered_times, timed_rows
from cfda_jax.io.layouts import LAYOUTS
from cfda_jax.io.lifecycle import as_the_rows_say, row_kinds
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.rows import notes_on_spaces
from cfda_jax.io.schema import ROW_NAMES, Schema
from cfda_jax.io.typed import Findings, Inferred, typed
from cfda_jax.io.zones import WRITTEN, began_as_written, has_written_zones, settled_export, telling_times


class Typed(NamedTuple):
    """A file's table with its types, and without the text of its cells."""

    rows: TypedRows
    zoned_starts: pd.DataFrame | None
    """The ids and the first column of times, parsed and as it was `WRITTEN`, if its cells name their zones."""
    notes: tuple[str, ...]
    drops_later_states: bool = False
    """Whether the cohort has only the states that were in use at the export. A stream sees to that itself."""


def id_name(column: Label) -> Label:
    """Give the name by which results call an id column, however its header was typed."""
    if normalised(column) in ("id", *ROW_NAMES):
        return "id"
    return column.strip() if isinstance(column, str) else column


def build(frame: pd.DataFrame, schema: Schema, options: Options) -> Trajectories:
    """Build the cohort of a whole table."""
    return cohort_of(typed_table(frame, schema, options))


def typed_table(frame: pd.DataFrame, schema: Schema, options: Options, stream: Inferred | None = None) -> Typed:
    """Parse a whole table, or a batch of a `stream`."""
    findings = Findings(options)
    table = typed(frame, schema, findings, stream.text_columns if stream else None)
    kinds = stream.row_kinds if stream else row_kinds(frame, table, schema)
    schema = findings.adopt(as_the_rows_say(schema, kinds, options))
    if schema.is_log and schema.layout == "spells" and "duration" not in schema.roles:
        frame, table = _with_starts(frame, table, schema)
    table = findings.adopt(ordered_times(frame, table, schema, findings.options))

    first = first_clock(schema)
    is_zoned = first is not None and has_written_zones(frame[first], table[first])
    until = stream.until if stream else _until(frame, table, schema, options)
    if is_export(until) and any(has_written_zones(frame[name], table[name]) for name in schema.instants):
        # Parsing took the zones away, and the export has one.
        for name in schema.instants:
            table[name] = table[name].dt.tz_localize("UTC")
    zoned_starts = None
    if is_zoned:
        zoned_starts, _ = _with_id_names(table[[*schema.ids, first]], schema)
        zoned_starts[WRITTEN] = frame[first].array
    table = findings.adopt(timed_rows(table, schema, findings.options, stream.latest if stream else None))

    notes = *findings.notes, *notes_on_spaces(frame, schema), *assumptions(schema)
    table, schema = _with_id_names(table, schema)
    rows = TypedRows(table, schema, findings.options, until, is_batch=stream is not None)
    return Typed(rows, zoned_starts, notes, stream is None and has_later_states(frame, schema, options))


def has_later_states(frame: pd.DataFrame, schema: Schema, options: Options) -> bool:
    """Tell whether a file's column of states may hold some that were first used after the export."""
    return "state" in schema.roles and may_have_later_states(
        options.until, options.states, frame[schema.roles["state"]]
    )


def _with_starts(frame: pd.DataFrame, table: pd.DataFrame, schema: Schema) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Let a log's activity that is completed without a start last no time."""
    start, end = schema.roles["start"], schema.roles["end"]
    lacks_start = table[start].isna() & table[end].notna()
    if not lacks_start.any():
        return frame, table
    frame = frame.copy(deep=False)
    frame[start] = frame[start].astype(object).mask(lacks_start, frame[end].astype(object))
    table[start] = table[start].mask(lacks_start, table[end])
    return frame, table


def _until(frame: pd.DataFrame, table: pd.DataFrame, schema: Schema, options: Options) -> Any:
    """Give a date in `until` the zone of the record that is nearest to it."""
    if not is_export(options.until) or is_last(options.until):
        return options.until
    name = schema.instants[0]
    return settled_export(options.until, telling_times(options.until, frame[name], table[name]), name)


def _with_id_names(table: pd.DataFrame, schema: Schema) -> tuple[pd.DataFrame, Schema]:
    """Add the id columns under their `id_name`. The old names stay, since such a column may have another role too."""
    table = table.copy(deep=False)
    for name in schema.ids:
        table[id_name(name)] = table[name]
    return table, schema._replace(ids=tuple(map(id_name, schema.ids)))


def cohort_of(parsed: Typed, earlier_notes: tuple[str, ...] = ()) -> Trajectories:
    """Build the paths of a typed table with the builder of its layout."""
    rows = parsed.rows
    schema, options = rows.schema, rows.options
    records = LAYOUTS[schema.layout].build(rows)
    if parsed.drops_later_states:
        records = records.in_states(states_in_use(records))
    if len(records.times) == len(records) and not rows.is_batch:
        warn_of_single_records()
    if parsed.zoned_starts is not None:
        records = began_as_written(records, parsed.zoned_starts, list(schema.ids), first_clock(schema))
    if schema.calendar:
        records = with_calendar(records, schema.calendar)

    # The matcher has said already which columns stand for times.
    layout_notes = [note for note in records.notes if not note.startswith("Columns ")]
    notes = tuple(dict.fromkeys([*earlier_notes, *parsed.notes, *layout_notes]))
    paths = Trajectories(replace(records, notes=notes, scale=records.scale._replace(unit=full_unit(options.unit))))
    if options.window is None or not len(paths) or schema.layout in ("spells", "switches", "binary"):
        return paths
    start, end = check_window(options.window)
    try:
        return paths.cut(end, start)
    except DataError as error:
        remedy, flags = f"Leave window= out. {error.remedy}", f"Leave --window out. {error.flags}"
        raise DataError(error.cause, remedy, flags) from None
