"""A log has no row to say that nothing has happened since, so its cases are observed until its export."""

import datetime
import numbers
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.columns import IS_BATCH
from cfda_jax.data.records import Records
from cfda_jax.data.time_units import TimeReading, as_written, natural_unit, read_clock, typed_clock
from cfda_jax.errors import DataError, show

LAST = "last"
_EXAMPLES = {"M": "a date such as 2024-03-01", "m": "a duration such as 36h", "f": "a number"}


class LatestRecord(NamedTuple):
    """What a batch of a dated stream gets for `until` if none was given: the latest date of all batches, in UTC."""

    date: pd.Timestamp


def is_export(until: object) -> bool:
    """Tell whether `until` names a time up to which the paths are to be written out."""
    return until is not None and until is not False and not isinstance(until, LatestRecord)


def is_last(until: object) -> bool:
    return isinstance(until, str) and until.strip().lower() == LAST


def _as_kind(until: Any, kind: str) -> Any:
    """None if it is of another kind than the times."""
    with suppress(ValueError, OverflowError):
        if kind == "M" and isinstance(until, str):
            # Only ISO 8601 leaves no doubt about day and month.
            return pd.to_datetime(until, format="ISO8601")
        if kind == "M" and isinstance(until, datetime.date | np.datetime64):
            return pd.Timestamp(until)
        if kind == "m" and isinstance(until, datetime.timedelta | np.timedelta64):
            return pd.Timedelta(until)
        if kind == "m" and isinstance(until, str) and not until.replace(".", "").isdecimal():
            return pd.Timedelta(until)
        if kind == "f" and isinstance(until, numbers.Real | str) and not isinstance(until, bool | np.timedelta64):
            return float(until) if np.isfinite(float(until)) else None
    return None


def checked_until(until: Any, times: pd.Series) -> Any:
    """As a date, a duration or a number, whichever the times are."""
    kind = typed_clock(times.iloc[:1]).dtype.kind.replace("i", "f")
    found = _as_kind(until, kind)
    if pd.isna(found):
        raise DataError(
            f"until is {show(until)}, and column {show(times.name)} has times such as {show(times.iloc[0])}.",
            f'Give {_EXAMPLES[kind]}, or "last" for the latest time in the data.',
            f"Give --until with {_EXAMPLES[kind]}, or --until last for the latest time in the data.",
        )
    return found


def zoneless_log(until: pd.Timestamp) -> DataError:
    return DataError(f"until is {until}, with a time zone, and the log's times have none.", "Leave the zone out.")


def _in_utc(until: pd.Timestamp, dates: pd.Series) -> pd.Timestamp:
    """A date without a zone is on the clock of the record that is nearest to it."""
    if getattr(dates.iloc[0], "tzinfo", None) is None:
        if until.tzinfo is not None:
            raise zoneless_log(until)
        return until
    if until.tzinfo is not None:
        return until.tz_convert(None)
    instants = typed_clock(dates)
    nearest = [int((instants - until).abs().argmin())]
    return until - (as_written(dates.iloc[nearest]).iloc[0] - instants.iloc[nearest[0]])


def export_time(until: Any, columns: Sequence[pd.Series]) -> pd.Series:
    """`until` as one more column of times."""
    if is_last(until):
        found = max(typed_clock(values).max() for values in columns)
    else:
        found = checked_until(until, columns[0])
        found = _in_utc(found, columns[0]) if isinstance(found, pd.Timestamp) else found
    return pd.Series([found], name="until")


class Export(NamedTuple):
    """When a log was exported, as a tick of its clock and in words."""

    tick: Any
    text: str

    def refuse_all_later(self, table: pd.DataFrame, firsts: np.ndarray) -> None:
        if firsts.min() > self.tick and not table.attrs.get(IS_BATCH):
            raise nobody_had_begun(self.text)

    def noted(self, records: Records, n_records: int, n_paths: int) -> Records:
        """Given how many records came later, and how many paths began later."""
        notes = [f"Everyone is observed until {self.text}."]
        if n_records:
            wholly = f", among them all those of {n_paths:,} individuals" * bool(n_paths)
            notes.append(f"Later records are left out: {n_records:,}{wholly}.")
        return replace(records, observed_until_export=True).noted(*notes)


def nobody_had_begun(until: object) -> DataError:
    return DataError(f"Nobody had begun by {until}.", "Give a later until=.", "Give a later --until.")


def latest_tick(columns: list[pd.Series], clock: TimeReading, until: Any, origin: str | None) -> Any:
    """Give the tick of a dated table's latest record, or of that of the stream which it is a batch of."""
    latest = max(ticks.max() for ticks in clock.ticks)
    if not isinstance(until, LatestRecord):
        return latest
    # Ticks may count months, or parts of a second, so the stream's date is read beside the batch's.
    streams_date = pd.Series(np.array([until.date.to_datetime64()]), name="until")
    joint = read_clock([*columns, streams_date], clock.scale.unit, origin)
    return max(latest, joint.ticks[-1][0] // round(joint.ticks_per_unit / clock.ticks_per_unit))


def clock_until(
    columns: list[pd.Series], export: pd.Series, unit: str | None, origin: str | None
) -> tuple[TimeReading, Export]:
    """The hour of the export has no say in the unit."""
    if unit is None and export.dtype.kind in "mM":
        unit = natural_unit(columns)
    clock = read_clock([*columns, export], unit, origin)
    text = show(export.iloc[0]).removesuffix(" 00:00:00")
    if getattr(columns[0].iloc[0], "tzinfo", None) is not None:
        text += " UTC"
    return clock._replace(ticks=clock.ticks[:-1]), Export(clock.ticks[-1][0], text)
