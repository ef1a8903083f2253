"""Puts a dated cohort on a clock that stops outside working hours, and takes it back to the calendar."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cfda_jax.data.covariates import WEEKDAYS
from cfda_jax.data.dates import local_dates
from cfda_jax.data.metadata import TimeScale, WorkingHours
from cfda_jax.data.records import Records
from cfda_jax.data.time_text import seconds_in
from cfda_jax.data.time_units import SECONDS
from cfda_jax.errors import DataError, show

HOURS = ("08:00", "18:00")
DAYS = "Mon Tue Wed Thu Fri"
DAY = int(SECONDS["days"])
_TIME_OF_DAY = re.compile(r"([0-9]{1,2})(?::([0-5][0-9])(?::00)?)?")
_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")


def working_hours(hours: Any, days: Any, holidays: Any) -> WorkingHours:
    """Check the arguments of `working_time`."""
    bounds = hours.split("-") if isinstance(hours, str) else hours
    seconds = [_seconds_of_day(bound) for bound in bounds] if isinstance(bounds, Iterable) else []
    if len(seconds) != 2 or None in seconds or seconds[0] in (seconds[1], DAY):
        raise DataError(
            f"The working hours {show(hours)} are not two different times of day.",
            'Give such as hours=("08:00", "18:00"), or ("00:00", "24:00") for whole days.',
            "Give such as --working-hours 08:00-18:00, or 00:00-24:00 for whole days.",
        )
    opens, closes = (bound or 0 for bound in seconds)
    length = closes - opens if closes > opens else closes + DAY - opens
    return WorkingHours(opens, length, _weekmask(days), _holidays(holidays))


def _seconds_of_day(time: Any) -> int | None:
    """Read a time of day such as "08:30" or 8, or give None if it is none."""
    match = _TIME_OF_DAY.fullmatch(str(time).strip())
    if match is None:
        return None
    seconds = 3600 * int(match[1]) + 60 * int(match[2] or 0)
    return seconds if seconds <= DAY else None


def _weekmask(days: Any) -> str:
    """Read the names of days, or ranges of them such as "Sun-Thu", as NumPy's seven digits."""
    text = " ".join(map(str, days)) if isinstance(days, list | tuple | set) else str(days)
    numbers = {name.lower(): number for number, day in enumerate(WEEKDAYS) for name in (day, day[:3])}
    ranges = [word.split("-") for word in text.lower().replace(",", " ").split()]
    if not ranges or any(len(names) > 2 or not set(names) <= set(numbers) for names in ranges):
        raise DataError(
            f"The working days {show(days)} are not days of the week.",
            'Give such as days="Mon Tue Wed Thu Fri" or "Sun-Thu".',
            "Give such as --working-days Mon,Tue,Wed,Thu,Fri or Sun-Thu.",
        )
    is_working = np.zeros(7, int)
    for names in ranges:
        first = numbers[names[0]]
        n_days = (numbers[names[-1]] - first) % 7 + 1
        is_working[(first + np.arange(n_days)) % 7] = 1
    return "".join(map(str, is_working))


def _holidays(holidays: Any) -> tuple[str, ...]:
    """Write the holidays as sorted ISO dates. Other text is refused, since 01/05 may be in January or in May."""
    is_one = isinstance(holidays, str) or not isinstance(holidays, Iterable)
    listed = [holidays] if is_one else holidays
    dates = set()
    for holiday in listed:
        text = str(holiday).strip()[: len("YYYY-MM-DD")]
        if not _ISO_DATE.fullmatch(text) or pd.isna(pd.to_datetime(text, format="%Y-%m-%d", errors="coerce")):
            raise DataError(f"The holiday {show(holiday)} is no date with its year first.", "Write it as 2024-12-25.")
        dates.add(text)
    return tuple(sorted(dates))


def _business_days(working: WorkingHours) -> np.busdaycalendar:
    return np.busdaycalendar(working.weekmask, np.array(working.holidays, "M8[D]"))


def _shifts(dates: np.ndarray, working: WorkingHours) -> tuple[np.ndarray, Float[np.ndarray, " date"]]:
    """Give the day of the latest opening time up to each date, and the seconds that were worked since then."""
    since_opening = dates - np.timedelta64(working.opens, "s")
    days = since_opening.astype("M8[D]")
    seconds = np.minimum((since_opening - days) / np.timedelta64(1, "s"), working.length)
    return days, np.where(np.is_busday(days, busdaycal=_business_days(working)), seconds, 0)


def _working_times(
    records: Records, owners: Int[np.ndarray, " time"], times: Float[np.ndarray, " time"], scale: TimeScale
) -> Float[np.ndarray, " time"]:
    """Convert times of the calendar to the working time since their paths began."""
    working = scale.working
    assert working is not None
    first_days, first_seconds = _shifts(local_dates(records, np.arange(len(records)), records.starts), working)
    days, seconds = _shifts(local_dates(records, owners, times), working)
    n_days = np.busday_count(first_days[owners], days, busdaycal=_business_days(working))
    # Rounding to the dates' milliseconds makes equal working times equal numbers.
    worked = np.round(n_days * working.length + seconds - first_seconds[owners], 3).clip(0)
    if records.zone is not None:
        # When summer time ends, the working clock waits until the written one has caught up.
        order = np.lexsort((times, owners))
        worked[order] = pd.Series(worked[order]).groupby(owners[order]).cummax().to_numpy()
    return worked / scale.working_seconds


def working_time(records: Records, working: WorkingHours) -> Records:
    """Count every time of a cohort in working time since its path began. The calendar's times are kept beside them."""
    _check_plain_dates(records)
    scale = TimeScale(f"working {records.scale.unit}", working=working)
    times = _working_times(records, records.owners, records.times, scale)
    converted = replace(
        records,
        times=times,
        scale=scale,
        calendar_times=records.times,
        calendar_until=records.ends if records.observed_until is None else records.observed_until,
        table_window=None,
    )
    if records.observed_until is not None:
        exports = _working_times(records, np.arange(len(records)), records.observed_until, scale)
        converted = replace(converted, observed_until=np.maximum(exports, converted.ends))
    if records.changing is not None:
        changes = records.changing
        change_times = _working_times(records, changes.owners, changes.times, scale)
        converted = replace(converted, changing=changes._replace(times=change_times))
    return converted.noted(f"Times are in {scale.unit}. {working.sentence()}")


def _check_plain_dates(records: Records) -> None:
    """Raise unless the times count from each path's date, in days or less, as they were read."""
    scale = records.scale
    if scale.working is not None:
        raise DataError("These times are working time already.", "Start from the paths as they were read.")
    if records.began is None or records.column_times is not None:
        raise DataError(
            "Working time needs the date of each record, and these paths have none.",
            "Read rows with dates, giving time_format= if they look like numbers.",
            "Give --time-format if the times are dates that look like numbers.",
        )
    seconds_per_unit = seconds_in(scale)
    if seconds_per_unit is None or scale.logged or records.censoring is not None or records.lengthened is not None:
        raise DataError("These paths were cut, censored or rescaled.", "Call working_time first, and then edit them.")
    if scale.calendar:
        raise DataError(
            "Working time counts from each path's start, and these times count from 1970.",
            'Read the paths with origin="start".',
            "Give --origin start.",
        )
    if seconds_per_unit > DAY:
        raise DataError(
            f"Working time is not counted in {scale.unit}.", 'Read the paths with unit="days".', "Give --unit days."
        )


def has_calendar(records: Records) -> bool:
    """Tell whether a cohort in working time still has the records whose calendar times it kept."""
    if records.scale.working is None or records.calendar_times is None:
        return False
    expected = _working_times(_with_calendar_times(records), records.owners, records.calendar_times, records.scale)
    return bool(np.array_equal(expected, records.times))


def _calendar_scale(scale: TimeScale) -> TimeScale:
    return TimeScale(str(scale.unit).removeprefix("working "))


def _with_calendar_times(records: Records) -> Records:
    assert records.calendar_times is not None
    return replace(
        records,
        times=records.calendar_times,
        observed_until=None if records.observed_until is None else records.calendar_until,
        scale=_calendar_scale(records.scale),
        changing=None,
    )


def on_calendar(records: Records) -> Records:
    """Take a cohort in working time back to the times that it was read with. Any other stays as it is."""
    if records.scale.working is None:
        return records
    if not has_calendar(records):
        raise DataError(
            "These paths were edited in working time, which does not tell on which dates things happened.",
            "Make the edits first and call working_time last, or give the paths without it.",
            "Leave --working-hours, --working-days and --holidays out.",
        )
    return _with_calendar_times(records)


def working_dates(records: Records, times: Float[np.ndarray, " path"]) -> np.ndarray:
    """Give the date at which each path's working clock moves on from a time. The export keeps its own date."""
    working = records.scale.working
    assert working is not None and records.began is not None
    first_days, first_seconds = _shifts(records.began.astype("M8[us]"), working)
    worked = np.round(first_seconds + times * records.scale.working_seconds, 3)
    n_days, seconds = np.divmod(worked, working.length)
    days = np.busday_offset(first_days, n_days.astype(int), roll="forward", busdaycal=_business_days(working))
    dates = days + np.round(1000 * (working.opens + seconds)).astype("m8[ms]")

    assert records.calendar_until is not None
    paths = np.arange(len(records))
    dated = replace(records, scale=_calendar_scale(records.scale))
    is_export = np.isclose(times, _working_times(dated, paths, records.calendar_until, records.scale), rtol=1e-12)
    return np.where(is_export, local_dates(dated, paths, records.calendar_until), dates)
