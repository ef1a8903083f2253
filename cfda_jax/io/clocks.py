"""The columns of times of a file's table: a date beside its clock, zones, durations and the unit."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of, refuse_cells
from cfda_jax.data.layouts import local_time
from cfda_jax.data.layouts.epochs import counts_epochs, timed_by_epochs, with_unscored_rows
from cfda_jax.data.layouts.placeholders import OPEN_YEAR, masked_placeholders, resolve_placeholders
from cfda_jax.data.layouts.spell_lengths import as_durations, lengths_added, unit_in_header
from cfda_jax.data.layouts.time_codes import period_of, writes_periods
from cfda_jax.data.layouts.until import is_export
from cfda_jax.data.time_units import MONTHS_IN, full_unit, natural_unit, whole_months
from cfda_jax.errors import Reading, ambiguous, show
from cfda_jax.io.options import Options
from cfda_jax.io.parsing.columns import Parsed, stacked, unstacked
from cfda_jax.io.parsing.numbers import parse_numbers
from cfda_jax.io.parsing.times import SHORT_CLOCKS, parse_times
from cfda_jax.io.schema import Schema
from cfda_jax.io.zones import has_written_zones

START = "start of spell"
END = "end of spell"
# strptime gives this date to a time without one.
_NO_DATE = pd.Timestamp("1900-01-01").as_unit("us")


def first_clock(schema: Schema) -> Label:
    """Give the column whose times put the rows in order, if there is one."""
    roles = schema.roles
    return None if schema.layout == "milestones" else roles.get("start", roles.get("time", roles.get("end")))


def has_epochs(schema: Schema) -> bool:
    """Tell whether each row of a binary table is an epoch, so that the last one lasts as the others do."""
    return counts_epochs(schema.roles["time"]) if schema.is_inclusive is None else schema.is_inclusive


def _has_no_date(time_format: str | None) -> bool:
    return bool(re.search("%[HI]", time_format or "")) and not re.search("%[YydjcxF]", time_format or "")


def is_wall_clock(times: pd.Series, schema: Schema, options: Options) -> bool:
    """Tell whether a column may pass midnight unseen. Full dates do not."""
    return times.dtype.kind == "m" or times.name in schema.dates or _has_no_date(options.time_format)


def owners_of(table: pd.DataFrame, schema: Schema) -> np.ndarray:
    """Number the individuals, and give each row's."""
    if not schema.ids:
        return np.arange(len(table))
    return table.groupby(list(schema.ids), sort=False, dropna=False, observed=True).ngroup().to_numpy()


def written_dates(frame: pd.DataFrame, schema: Schema) -> list[np.ndarray]:
    """Give codes for the dates that stand beside the first clock, as one key to group by, or else no key."""
    return [pd.factorize(frame[date])[0] for date in names_of(schema.dates.get(first_clock(schema)))]


def shares_date(frame: pd.DataFrame, schema: Schema) -> np.ndarray:
    """Mask the rows whose end has no date but that of their start."""
    start_date, end_date = (schema.dates.get(name) for name in (first_clock(schema), schema.roles.get("end")))
    if end_date is None:
        return np.ones(len(frame), bool)
    return (frame[end_date].astype(str) == frame[start_date or end_date].astype(str)).to_numpy()


def typed_times(frame: pd.DataFrame, schema: Schema, options: Options) -> Parsed:
    """Parse the columns of times, in any part of a table. The values are their arrays, by name."""
    if not schema.clocks:
        return Parsed({})
    parsed = _instants(frame, schema, options)
    columns: dict[Label, Any] = {}
    for name, array in parsed.values.items():
        columns |= masked_placeholders(pd.Series(array, frame.index, name=name, copy=False), options.missing_time)
        times = pd.Series(columns[name], frame.index, name=name, copy=False)
        if options.timezone is not None and _is_local(frame[name], times, options):
            columns[name] = local_time.in_zone(times, options.timezone).array
    if schema.epochs is not None:
        columns[schema.epochs] = parse_numbers(frame[schema.epochs], options, schema.sep).values.array

    duration = schema.roles.get("duration")
    if duration in columns:
        unit = unit_in_header(duration)
        if unit is not None and columns[duration].dtype.kind in "iuf":
            columns[duration] = as_durations(pd.Series(columns[duration], frame.index, name=duration), unit).array
            parsed = parsed._replace(settled={**parsed.settled, "unit": options.unit or unit})
    elif duration is not None:
        time_format = options.time_format if options.time_format in SHORT_CLOCKS else None
        lengths = parse_times(frame[duration], replace(options, time_format=time_format, **parsed.settled), schema.sep)
        columns[duration] = lengths.values.array
        parsed = parsed.beside(lengths)
    return parsed._replace(values=columns)


def _instants(frame: pd.DataFrame, schema: Schema, options: Options) -> Parsed:
    """Parse the instants, with one decision for all their columns. A clock is added to its date."""
    date_format, clock_format = options.time_format, "h:m"
    if schema.dates and (split := re.fullmatch(r"(.*?)[ T,]*(%[HI].*)", date_format or "")):
        date_format, clock_format = split[1] or None, split[2]
    whole = [name for name in schema.instants if name not in schema.dates]
    parsed = Parsed({})
    if whole:
        parsed = parse_times(stacked(frame, whole), options, schema.sep)
        parsed = parsed._replace(values=unstacked(parsed.values, whole))
    if not schema.dates:
        return parsed

    date_names = list(dict.fromkeys(schema.dates.values()))
    dates = parse_times(stacked(frame, date_names), replace(options, time_format=date_format), schema.sep)
    days_by_name = unstacked(dates.values, date_names)
    for clock, date in schema.dates.items():
        days = pd.Series(days_by_name[date], frame.index, name=date)
        clocks = _times_of_day(frame[clock], replace(options, time_format=clock_format), schema.sep)
        is_shared = list(schema.dates.values()).count(date) > 1
        parsed.values[clock] = _joined(days, clocks, is_shared, options).array
    return parsed.beside(dates)


def _times_of_day(cells: pd.Series, options: Options, sep: str | None) -> pd.Series:
    """Parse a clock as the time since midnight. Spreadsheets may give it a date, or hold it as a part of a day."""
    clocks = parse_times(cells, options, sep).values
    if clocks.dtype.kind == "M":
        is_typed = cells.dtype.kind == "M" or options.time_format in SHORT_CLOCKS
        return clocks - (clocks.dt.normalize() if is_typed else _NO_DATE)
    if clocks.dtype.kind == "m":
        return clocks
    if (clocks > 1).any():
        time_format = "%H%M" if clocks.max() <= 2400 else "%H%M%S"
        cause = f"Column {show(cells.name)} holds numbers such as {show(clocks.max())}, and no times of day."
        raise ambiguous(cause, Reading("they are the digits of a clock", {"time_format": time_format}))
    return as_durations(clocks, "days").dt.round("ms")


def _joined(days: pd.Series, clocks: pd.Series, is_shared: bool, options: Options) -> pd.Series:
    """Add times of day to their dates. Raise if one lacks the other, unless the date serves another clock too."""
    if days.dtype.kind != "M":
        if days.notna().any():
            time_format = "%Y%m%d" if days.min() > 1e7 else "excel"
            cause = f"Column {show(days.name)} holds no dates for the clock in column {show(clocks.name)}."
            raise ambiguous(cause, Reading("its numbers stand for dates", {"time_format": time_format}))
        days = pd.Series(pd.NaT, days.index, "M8[us]", days.name)
    days = days.dt.tz_localize(None).dt.normalize()
    if not (clocks.dt.nanoseconds > 0).any():
        clocks = clocks.dt.as_unit("us")
    lacks_clock = days.notna() & clocks.isna() & (not is_shared)
    is_placeholder = lacks_clock & ((days.dt.year >= OPEN_YEAR) | bool(options.missing_time))
    refuse_cells(days, lacks_clock & ~is_placeholder, f"has no clock in {show(clocks.name)}", "Fill it in.")
    refuse_cells(clocks, days.isna() & clocks.notna(), f"has no date in {show(days.name)}", "Fill it in.")
    return days + clocks.mask(is_placeholder, local_time.NO_TIME)


def _is_local(cells: pd.Series, times: pd.Series, options: Options) -> bool:
    """Tell whether a column has dates that were written without a zone."""
    has_zone = getattr(cells.dtype, "tz", None) is not None or has_written_zones(cells, times)
    return times.dtype.kind == "M" and not has_zone and not _has_no_date(options.time_format)


def ordered_times(frame: pd.DataFrame, table: pd.DataFrame, schema: Schema, options: Options) -> Parsed:
    """Correct the clocks of a typed table by the order of each individual's rows. The values are that table."""
    first = first_clock(schema)
    if first is None or table[first].dtype.kind not in "mM":
        if options.overnight and first is not None and table[first].notna().any():
            cause = f"overnight is for clock times, which column {show(first)} does not hold."
            raise ambiguous(cause, Reading("numbers such as 2330 are clock times", {"time_format": "%H%M"}))
        return Parsed(table)
    table = table.copy(deep=False)
    if schema.epochs is not None:
        times = timed_by_epochs(table[first], table[schema.epochs], owners_of(table, schema))
        note = f"The times follow the numbers in {show(schema.epochs)}, where the clock does not."
        notes = () if times.equals(table[first]) else (note,)
        table[first] = times
        return Parsed(table, notes=notes)

    bounds = dict.fromkeys([first, schema.roles.get("end", first)])
    columns = [table[name] for name in bounds if table[name].dtype.kind == table[first].dtype.kind]
    is_local = _is_local(frame[first], table[first], options)
    is_clock = is_wall_clock(table[first], schema, options)
    zone = options.timezone if is_local else None
    if zone is not None:
        columns = [times.dt.tz_localize(None) for times in columns]
    may_repeat = options.timezone is None and (is_local or is_clock)
    if may_repeat and local_time.may_go_back(table[first], table[list(schema.ids)]):
        local_time.refuse_repeated_hour(table[first], owners_of(table, schema))
    if options.overnight and is_clock:
        keys = [owners_of(table, schema), *written_dates(frame, schema)]
        columns = local_time.over_midnight(columns, keys, shares_date(frame, schema), has_zone=zone is not None)
    if zone is not None:
        columns = local_time.in_zone_by_order(columns, owners_of(table, schema), zone)
    for times in columns:
        table[times.name] = times.array
    return Parsed(table)


def timed_rows(table: pd.DataFrame, schema: Schema, options: Options, latest: Any) -> Parsed:
    """Give the table with the rows and ends that its times imply. `latest` is that of a stream."""
    first = first_clock(schema)
    # A time beside a status is the end of the follow-up, if nothing happened.
    ends = [time for time, *status in schema.milestones.values() if status]
    if schema.layout == "outcomes":
        first, ends = schema.roles.get("start"), [schema.roles["time"]]
    elif schema.roles.get("end") not in (None, first):
        ends.append(schema.roles["end"])
    is_log = schema.is_log and options.until is not False
    has_window = schema.layout == "spells" and options.window is not None
    is_extended = is_export(options.until) or is_log or has_window
    ids = schema.ids if schema.layout in ("events", "binary") else ()
    table, notes = resolve_placeholders(table, ids, first, ends, is_extended, latest)
    if schema.layout == "binary" and has_epochs(schema):
        table = with_unscored_rows(table, owners_of(table, schema), first, list(schema.marks))
    if schema.layout == "spells" and "duration" in schema.roles:
        duration = schema.roles["duration"]
        if table[first].dtype.kind in "mM" and table[duration].dtype.kind in "if":
            notes.append(f"The durations are in {unit_in_header(duration) or options.unit}.")
        table = with_ends(table, schema, options)
    return Parsed(table, notes=tuple(notes))


def with_ends(table: pd.DataFrame, schema: Schema, options: Options) -> pd.DataFrame:
    """Add the `END` of spells that are given by their starts and durations, or the `START` beside their ends."""
    times, lengths = table[schema.instants[0]], table[schema.roles["duration"]]
    if "start" in schema.roles:
        return table.assign(**{END: lengths_added(times, lengths, options.unit)})
    return table.assign(**{START: lengths_added(times, -lengths, options.unit)})


def settled_unit(times: list[pd.Series], options: Options) -> str | None:
    """Give the unit of these times, so named that other parts of the data will be counted alike."""
    if not times or times[0].dtype.kind not in "mM":
        return options.unit
    time_format = options.time_format or ""
    are_months = times[0].dtype.kind == "M" and whole_months(times)
    unit = full_unit(options.unit) or (period_of(time_format) if writes_periods(time_format) else None)
    if unit is None and are_months and options.inclusive and times[0].dropna().dt.is_month_start.all():
        return "months"
    if unit in MONTHS_IN and not are_months:
        return f"mean {unit}"
    return unit or natural_unit(times)
