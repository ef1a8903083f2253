"""The columns of times of a file's table."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from cfda_jax.data.columns import rows_of, words
from cfda_jax.data.layouts.time_codes import is_compact, period_of, warn_of_codes
from cfda_jax.data.roster import roster
from cfda_jax.data.text import TEXT
from cfda_jax.data.time_units import MONTHS_IN, SECONDS, full_unit, natural_unit, whole_months
from cfda_jax.errors import DataError, listing, show, warn
from cfda_jax.io.options import Options
from cfda_jax.io.parsing.columns import Parsed, stacked, unstacked
from cfda_jax.io.parsing.numbers import is_text
from cfda_jax.io.parsing.times import SPREADSHEET_EPOCH, parse_times
from cfda_jax.io.schema import Schema

START = "start of spell"
END = "end of spell"
SAMPLE = 20_000
# What databases and statisticians write for "has not ended".
OPEN_YEAR = 2999
OPEN_NUMBERS = (9999, 99999, 999999, 99991231)


def typed_times(frame: pd.DataFrame, schema: Schema, options: Options) -> Parsed:
    """Parse the columns of times, in any part of a table. The values are their arrays, by name."""
    if not schema.clocks:
        return Parsed({})
    instants = parse_times(stacked(frame, schema.instants), options, schema.sep)
    columns = unstacked(instants.values, schema.instants)
    duration = schema.roles.get("duration")
    if duration is None or duration in columns:
        return instants._replace(values=columns)
    time_format = options.time_format if options.time_format in ("h:m", "m:s") else None
    lengths = parse_times(frame[duration], replace(options, time_format=time_format, **instants.settled), schema.sep)
    columns[duration] = lengths.values.array
    return Parsed(columns, {**instants.settled, **lengths.settled}, instants.notes + lengths.notes)


def checked_times(frame: pd.DataFrame, table: pd.DataFrame, schema: Schema, options: Options) -> Parsed:
    """Complete the times of a typed table that has all rows of its individuals. The values are that table."""
    _warn_of_times(frame, table, schema, options)
    roles = schema.roles
    first = roles.get("time", roles.get("start"))
    if options.overnight and first is not None:
        owners = roster(table, list(schema.ids) or None).owners
        clocks = over_midnight(owners, table[first], table[roles["end"]] if "end" in roles else None)
        for name, clock in zip((first, roles.get("end")), clocks, strict=False):
            table[name] = clock.array
    if schema.layout == "spells" and "duration" in roles:
        are_bare = table[schema.instants[0]].dtype.kind in "mM" and table[roles["duration"]].dtype.kind in "if"
        if are_bare:
            return Parsed(table, notes=(f"The durations are taken to be in {options.unit}.",))
    return Parsed(table)


def settled_unit(times: list[pd.Series], options: Options) -> str | None:
    """The unit of these times, so named that other parts of the data will be counted alike."""
    if not times or times[0].dtype.kind not in "mM":
        return options.unit
    coded, monthly = options.time_format or "", times[0].dtype.kind == "M" and whole_months(times)
    unit = full_unit(options.unit) or (period_of(coded) if is_compact(coded) or "%q" in coded else None)
    if unit is None and monthly and options.inclusive and times[0].dropna().dt.is_month_start.all():
        return "months"
    return f"mean {unit}" if unit in MONTHS_IN and not monthly else unit or natural_unit(times)


def with_ends(table: pd.DataFrame, schema: Schema, options: Options) -> pd.DataFrame:
    """Spells that are given by their starts and durations."""
    starts, lengths = table[schema.instants[0]], table[schema.roles["duration"]]
    if starts.dtype.kind in "mM" and lengths.dtype.kind in "if":
        lengths = pd.to_timedelta(lengths * SECONDS[str(options.unit)], unit="s").dt.round("us")
    if (starts.dtype.kind in "mM") != (lengths.dtype.kind == "m"):
        raise DataError(
            f"Columns {listing([starts.name, lengths.name])} mix numbers, dates and durations.", "Write them alike."
        )
    if "start" not in schema.roles:
        return table.assign(**{START: starts - lengths})
    ends = starts + lengths
    if ends.dtype.kind == "f":
        # A sum that misses the next start by rounding alone would leave a gap.
        following = starts.shift(-1)
        ends = ends.mask((ends - following).abs() <= 1e-12 * ends.abs(), following)
    return table.assign(**{END: ends})


def over_midnight(owners: np.ndarray, starts: pd.Series, ends: pd.Series | None) -> list[pd.Series]:
    """Clock times in row order: one that is earlier than the one before it is on the next day."""
    if starts.dtype.kind not in "mM":
        raise DataError(
            f"overnight is for clock times, which column {show(starts.name)} does not hold.",
            'For numbers such as 2330, give time_format="%H%M" (--time-format).',
        )
    day, starts = np.timedelta64(1, "D"), starts.reset_index(drop=True)
    days = (starts < starts.groupby(owners).shift()).groupby(owners).cumsum().to_numpy() * day
    if ends is None:
        return [starts + days]
    ends = ends.reset_index(drop=True)
    return [starts + days, ends + days + (ends < starts).to_numpy() * day]


def _warn_of_open_ends(times: pd.Series) -> None:
    latest = times.max()
    dated = times.dtype.kind == "M" and pd.notna(latest) and latest.year >= OPEN_YEAR
    if dated or (times.dtype.kind in "if" and latest in OPEN_NUMBERS and times[times < latest].max() < latest / 4):
        warn(
            f"{show(latest)} in column {show(times.name)} ({rows_of(times, times == latest)}) looks like a mark for "
            f'"still open", but is read as a time. '
            "End the paths where observation did, with paths.censor(end) (--censor)."
        )


def _warn_of_numbers(cells: pd.Series, times: pd.Series) -> None:
    numbers, name = times.iloc[:SAMPLE].to_numpy(float, na_value=np.nan), show(times.name)
    known = numbers[np.isfinite(numbers)]
    if (
        re.search("date|datum|fecha", words(times.name))
        and len(known)
        and 10_000 <= known.min() <= known.max() <= 73_050
    ):
        first = SPREADSHEET_EPOCH + pd.Timedelta(days=known[0])
        warn(
            f"Column {name} holds plain numbers. If they are the days of a spreadsheet, where {show(known[0])} is "
            f'{first:%Y-%m-%d}, give time_format="excel" (--time-format), or else "number".'
        )
    else:
        text = cells.iloc[:1000].astype(TEXT).str.strip() if is_text(cells) else pd.Series([], dtype=TEXT)
        warn_of_codes(f"column {name}", numbers, bool(text.str.fullmatch(r"0\d[1-5]\d").any()))


def _warn_of_times(frame: pd.DataFrame, table: pd.DataFrame, schema: Schema, options: Options) -> None:
    for name in (own for own in schema.clocks if own != schema.roles.get("duration")):
        times = table[name]
        if options.time_format != "number":
            _warn_of_open_ends(times)
        if times.dtype.kind in "if" and options.time_format is None:
            _warn_of_numbers(frame[name], times)
    first = schema.roles.get("time", schema.roles.get("start"))
    if first is not None and options.overnight is None and table[first].dtype.kind in "mM" and schema.ids:
        times = table[first]
        clock = (
            times.max() <= pd.Timedelta(days=1)
            if times.dtype.kind == "m"
            else times.dt.year.max() == 1900 == times.dt.year.min()
        )
        steps = (
            times.groupby([table[own].to_numpy() for own in schema.ids], sort=False).diff()
            if clock
            else pd.Series([], dtype="m8[s]")
        )
        back = steps < pd.Timedelta(hours=-12)
        if back.any() and back.sum() > 0.8 * (steps < pd.Timedelta(0)).sum():
            warn(
                f"The clock in column {show(first)} goes back in {rows_of(times, back)}, and the rows are sorted by "
                f"it. If they run past midnight, give overnight=True (--overnight), or else overnight=False."
            )
