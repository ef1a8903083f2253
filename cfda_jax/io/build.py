"""A file's table as a cohort."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.data.aliases import Label
from cfda_jax.data.checks import warn_of_single_records
from cfda_jax.data.covariates import with_calendar
from cfda_jax.data.layouts.until import LatestRecord, is_export, is_last
from cfda_jax.data.records import Records
from cfda_jax.data.time_units import full_unit
from cfda_jax.data.window import check_window
from cfda_jax.errors import DataError
from cfda_jax.io.builders import TypedRows
from cfda_jax.io.clocks import checked_times, with_ends
from cfda_jax.io.doubtful_cells import warn_of_ids
from cfda_jax.io.layouts import LAYOUTS
from cfda_jax.io.lifecycle import as_the_rows_say, row_kinds
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.parsing.numbers import is_text, starts_below
from cfda_jax.io.schema import ROW_NAMES, Schema
from cfda_jax.io.typed import adopted, typed
from cfda_jax.io.zones import began_as_written, has_written_zones, settled_export, telling_times


def id_name(column: Label) -> Label:
    """What results call an id column, however its header was typed."""
    return "id" if normalised(column) in ("id", *ROW_NAMES) else column.strip() if isinstance(column, str) else column


def no_rows() -> DataError:
    return DataError("It has column names but no rows.", "Check the export that made it.")


def _blank(cells: pd.Series) -> np.ndarray:
    blank = cells.isna().to_numpy(copy=True)
    if is_text(cells) and len(spaced := np.flatnonzero(starts_below(cells, "!") & ~blank)):
        blank[spaced] = cells.iloc[spaced].str.strip() == ""
    return blank


def without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    rows = np.flatnonzero(_blank(frame.iloc[:, 0]))
    for place in range(1, frame.shape[1]):
        if not len(rows):
            break
        rows = rows[_blank(frame.iloc[rows, place])]
    return frame.take(np.delete(np.arange(len(frame)), rows)) if len(rows) else frame


def _export(frame: pd.DataFrame, table: pd.DataFrame, schema: Schema, options: Options) -> Any:
    """What `until` stands for. Text has lost its zone in the table, which gets it back as UTC."""
    until, name = options.until, schema.instants[0]
    if options.settled:
        until = options.export
    elif not is_last(until):
        until = settled_export(until, telling_times(until, frame[name], table[name]), name)
    if any(has_written_zones(frame[own], table[own]) for own in schema.instants):
        for own in schema.instants:
            table[own] = table[own].dt.tz_localize("UTC")
    return until


def _records(frame: pd.DataFrame, table: pd.DataFrame, ids: list[Label], schema: Schema, options: Options) -> Records:
    roles = schema.roles
    until = options.until if options.latest is None else LatestRecord(options.latest)
    if is_export(options.until):
        until = _export(frame, table, schema, options)
    if schema.layout == "spells" and "duration" in roles:
        table = with_ends(table, schema, options)
    rows = TypedRows(table, schema._replace(ids=tuple(ids)), options, until, options.settled)
    records = LAYOUTS[schema.layout].build(rows)
    if len(records.times) == len(records) and not rows.is_batch:
        warn_of_single_records()
    return records


def _with_starts(frame: pd.DataFrame, table: pd.DataFrame, schema: Schema) -> tuple[pd.DataFrame, pd.DataFrame]:
    """In a log, an activity that is completed without a start lasts no time."""
    start, end = schema.roles["start"], schema.roles["end"]
    lacking = table[start].isna() & table[end].notna()
    if not lacking.any():
        return frame, table
    frame = frame.copy(deep=False)
    frame[start] = frame[start].astype(object).mask(lacking, frame[end].astype(object))
    table[start] = table[start].mask(lacking, table[end])
    return frame, table


class Typed(NamedTuple):
    """A file's table with its types."""

    table: pd.DataFrame
    schema: Schema
    written: pd.DataFrame
    """The few columns of the file that are still needed as they were written."""
    is_zoned: bool


def typed_table(frame: pd.DataFrame, schema: Schema, options: Options) -> Typed:
    table = typed(frame, schema, options)
    schema = as_the_rows_say(schema, options.row_kinds or row_kinds(frame, table, schema), options)
    if schema.is_log and schema.layout == "spells" and "duration" not in schema.roles:
        frame, table = _with_starts(frame, table, schema)
    for name in schema.ids:
        warn_of_ids(frame[name], table[name], schema.is_text)
    table = adopted(checked_times(frame, table, schema, options), options)
    first = schema.roles.get("start", schema.roles.get("time"))
    is_zoned = first is not None and has_written_zones(frame[first], table[first])
    needed = schema.instants if is_zoned or is_export(options.until) else []
    return Typed(table, schema, frame[needed], is_zoned)


def build(frame: pd.DataFrame, schema: Schema, options: Options) -> Trajectories:
    return cohort_of(typed_table(frame, schema, options), options)


def cohort_of(found: Typed, options: Options) -> Trajectories:
    table, schema, frame, is_zoned = found
    ids = list(map(id_name, schema.ids))
    renamed = table.rename(columns=dict(zip(schema.ids, ids, strict=True)))
    # An id column may have another role too.
    for name in (own for own in schema._replace(ids=()).columns if own in table and own not in renamed):
        renamed[name] = table[name]
    records = _records(frame, renamed, ids, schema, options)
    if is_zoned:
        first = schema.roles.get("start", schema.roles.get("time"))
        records = began_as_written(records, frame[first], renamed, ids, first)
    if schema.calendar:
        records = with_calendar(records, schema.calendar)
    own = [note for note in records.notes if not note.startswith("Columns ")]
    scale = records.scale._replace(unit=full_unit(options.unit))
    paths = Trajectories(replace(records, notes=(*options.notes, *own), scale=scale))
    if options.window is None or not len(paths) or schema.layout in ("spells", "switches", "binary"):
        return paths
    start, end = check_window(options.window)
    try:
        return paths.cut(end, start)
    except DataError as error:
        raise DataError(
            error.cause, f"Leave window= out. {error.remedy}", f"Leave --window out. {error.flags}"
        ) from None
