"""Reads the argument `until`, which is the time of a log's export.

A log has no row to say that nothing has happened since, so its cases are observed until then.
"""

import datetime
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import States
from cfda_jax.data.records import Records
from cfda_jax.data.time_units import (
    DATES,
    DURATIONS,
    NUMBERS,
    TableClock,
    as_written,
    has_zone,
    kind_of,
    natural_unit,
    read_clock,
    typed_clock,
)
from cfda_jax.errors import DataError, show

# Dates that are further apart may overflow a clock of nanoseconds.
MAX_YEARS_AWAY = 200
_EXAMPLES = {DATES: "a date such as 2024-03-01", DURATIONS: "a duration such as 36h", NUMBERS: "a number"}


class LatestRecord(NamedTuple):
    """What a batch of a dated stream gets for `until` if none was given: the latest date of all batches, in UTC."""

    date: pd.Timestamp


class Export(NamedTuple):
    """The time at which a log was exported, as a tick of its clock and in words."""

    tick: Any
    text: str

    def refuse_all_later(self, start_ticks: np.ndarray) -> None:
        """Raise if everything in the table began after the export."""
        if start_ticks.min() > self.tick:
            raise nobody_had_begun(self.text)

    def annotate(self, records: Records, n_later_records: int, n_later_paths: int) -> Records:
        """Mark paths as observed until the export, and note how much was left out because it came later."""
        notes = [f"Everyone is observed until {self.text}."]
        if n_later_records:
            whole_paths = f", among them all those of {n_later_paths:,} individuals" if n_later_paths else ""
            notes.append(f"Later records are left out: {n_later_records:,}{whole_paths}.")
        return replace(records, observed_until_export=True).noted(*notes)


def states_in_use(records: Records) -> States:
    """List the states that some record has."""
    return tuple(records.states[code] for code in np.unique(records.codes) if code >= 0)


def may_have_later_states(until: Any, states: Any, state_cells: pd.Series) -> bool:
    """Tell whether the states are those in use at an export, since neither `states` nor a factor declares them."""
    return is_export(until) and not is_last(until) and states is None and state_cells.dtype != "category"


def nobody_had_begun(until: object) -> DataError:
    """Word the error that the export comes before all paths."""
    return DataError(f"Nobody had begun by {until}.", "Give a later until=.", "Give a later --until.")


def is_export(until: object) -> bool:
    """Tell whether `until` names a time up to which the paths are to be written out."""
    return until is not None and until is not False and not isinstance(until, LatestRecord)


def is_last(until: object) -> bool:
    """Tell whether `until` is the word "last", which stands for the latest time in the data."""
    return isinstance(until, str) and until.strip().lower() == "last"


def checked_until(until: Any, times: pd.Series) -> Any:
    """Convert `until` to a date, a duration or a number, whichever the `times` are. Raise if it is none."""
    kind = kind_of(typed_clock(times.iloc[:1]))
    convert = {DATES: _as_date, DURATIONS: _as_duration, NUMBERS: _as_number}[kind]
    try:
        converted = convert(until)
    except (ValueError, OverflowError):
        converted = None
    if pd.isna(converted):
        raise DataError(
            f"until is {show(until)}, and column {show(times.name)} has times such as {show(times.iloc[0])}.",
            f'Give {_EXAMPLES[kind]}, or "last" for the latest time in the data.',
            f"Give --until with {_EXAMPLES[kind]}, or --until last for the latest time in the data.",
        )
    if isinstance(converted, pd.Timestamp):
        _refuse_far_date(converted, typed_clock(times.iloc[:1]).iloc[0])
    return converted


def _refuse_far_date(until: pd.Timestamp, record_date: pd.Timestamp) -> None:
    """Raise if a date such as 9999-12-31 is too far from a log's records to be that of its export."""
    if abs(until.year - record_date.year) > MAX_YEARS_AWAY:
        raise DataError(
            f"until is {until.date()}, over {MAX_YEARS_AWAY} years from records such as that of {record_date.date()}.",
            'Give the date of the export, or "last" for the latest time in the data.',
            "Give --until with the date of the export, or --until last for the latest time in the data.",
        )


def _as_date(until: Any) -> pd.Timestamp | None:
    if isinstance(until, str):
        # Only ISO 8601 leaves no doubt about day and month.
        try:
            return pd.to_datetime(until, format="ISO8601")
        except pd.errors.OutOfBoundsDatetime:  # pandas 2 parses to nanoseconds
            return pd.Timestamp(until)
    return pd.Timestamp(until) if isinstance(until, datetime.date | np.datetime64) else None


def _as_duration(until: Any) -> pd.Timedelta | None:
    # pandas would take a bare number for nanoseconds.
    is_text_with_unit = isinstance(until, str) and not until.replace(".", "").isdecimal()
    if is_text_with_unit or isinstance(until, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(until)
    return None


def _as_number(until: Any) -> float | None:
    # Python counts both of the latter types as real numbers.
    if not isinstance(until, numbers.Real | str) or isinstance(until, bool | np.timedelta64):
        return None
    if isinstance(until, numbers.Integral):
        return int(until)  # a float would round whole nanoseconds
    number = float(until)
    return number if np.isfinite(number) else None


def export_time(until: Any, columns: Sequence[pd.Series]) -> pd.Series:
    """Give `until` as one more column of times, with a single cell. If the dates have zones, it is in UTC."""
    if is_last(until):
        time = max(typed_clock(cells).max() for cells in columns)
    else:
        time = checked_until(until, columns[0])
        if isinstance(time, pd.Timestamp):
            time = _in_utc(time, columns[0])
    return pd.Series([time], name="until")


def _in_utc(until: pd.Timestamp, dates: pd.Series) -> pd.Timestamp:
    """Convert `until` as `typed_clock` does the dates. Without a zone, it has that of the record nearest to it."""
    if not has_zone(dates):
        if until.tzinfo is not None:
            raise DataError(
                f"until is {until}, with a time zone, and the log's times have none.", "Leave the zone out."
            )
        return until
    if until.tzinfo is not None:
        return until.tz_convert(None)
    instants = typed_clock(dates)
    nearest = int((instants - until).abs().argmin())
    utc_offset = as_written(dates.iloc[[nearest]]).iloc[0] - instants.iloc[nearest]
    return until - utc_offset


def clock_until(
    columns: list[pd.Series], export_cell: pd.Series, unit: str | None, origin: str | None
) -> tuple[TableClock, Export]:
    """Read time columns and their `export_time` on one clock. The hour of the export has no say in the unit."""
    if unit is None and export_cell.dtype.kind in (DATES, DURATIONS):
        unit = natural_unit(columns)
    clock = read_clock([*columns, export_cell], unit, origin)
    *column_ticks, export_ticks = clock.ticks
    text = show(export_cell.iloc[0]).removesuffix(" 00:00:00")
    if has_zone(columns[0]):
        text += " UTC"
    return clock._replace(ticks=column_ticks), Export(export_ticks[0], text)


def latest_tick(columns: list[pd.Series], clock: TableClock, until: Any, origin: str | None) -> Any:
    """Give the tick of a dated table's latest record, or of that of the stream which it is a batch of."""
    latest_in_table = max(ticks.max() for ticks in clock.ticks)
    if not isinstance(until, LatestRecord):
        return latest_in_table
    # Ticks may count months, or parts of a second, so the stream's date is read beside the batch's.
    stream_cell = pd.Series(np.array([until.date.to_datetime64()]), name="until")
    joint_clock = read_clock([*columns, stream_cell], clock.scale.unit, origin)
    joint_ticks_per_tick = round(joint_clock.ticks_per_unit / clock.ticks_per_unit)
    latest_in_stream = joint_clock.ticks[-1][0] // joint_ticks_per_tick
    return max(latest_in_table, latest_in_stream)
