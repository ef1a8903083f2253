"""Columns of text as dates, with or without a time of day.

One column may mix spellings, as "1 Feb 2024" and "03MAR2024", so no single format of strptime would do. Each distinct
day is read once.
"""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cfda_jax.data.columns import refuse_cells, rows_of
from cfda_jax.data.layouts.header_times import month_number
from cfda_jax.errors import DataError, Reading, ambiguous, show
from cfda_jax.io.options import Options
from cfda_jax.io.parsing.columns import Parsed

YEAR_FIRST = "y-m-d"
GIVE_FORMAT = 'Correct it, or give time_format=, such as "%d.%m.%Y %H:%M".', "Correct it, or give --time-format."
TIME_OF_DAY = (
    r"(?P<hour>[0-9]{1,2}) ?:(?P<minute>[0-9]{2})(?: ?:(?P<second>[0-9]{2})(?:[.,](?P<fraction>[0-9]{1,9}))?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+][0-9]{2}:?(?:[0-9]{2})?)?"
)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_DAY = (
    f"([0-9]{{1,4}}|{_MONTH})(?:st|nd|rd|th)?[-./ ]{{0,2}}?"
    f"([0-9]{{1,2}}|{_MONTH})(?:st|nd|rd|th)?[-./, ]{{0,2}}?"
    "([0-9]{1,4})"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DATE = rf"{_WEEKDAY}(?P<day>{re.sub(r'[(](?![?])', '(?:', _DAY)})(?:(?:t|,? +|:){TIME_OF_DAY})?"
_SEPARATED = r"[0-9][-./ ]+[0-9]+[-./ ]+[0-9]|[a-z]{3}"
# A year of two digits is in this century, up to this one.
_LAST_SHORT_YEAR = 68
# Days that are taken for years spread over at least so many.
_SPREAD_OF_DAYS = datetime.timedelta(days=15 * 365)


class Day(NamedTuple):
    """The three parts of a date, in the order in which they are written."""

    first: str
    second: str
    third: str

    @classmethod
    def of(cls, text: str) -> "Day":
        """Split the text of a date without a time of day."""
        return cls(*re.findall(f"^{_DAY}$", text)[0])

    @property
    def is_open(self) -> bool:
        """Whether neither a month's name nor a leading year shows the order of the parts."""
        return self.first.isdigit() and self.second.isdigit() and len(self.first) != 4

    def date(self, dayfirst: bool | None = None, yearfirst: bool = False) -> datetime.date | None:
        """Give the date, or None if there is no such day."""
        day, month, year = self
        if self.first.isdigit() and (yearfirst or len(self.first) == 4):
            year, month, day = self
        elif self.first.isalpha() or (self.is_open and not dayfirst):
            month, day, year = self
        full_year = int(year)
        if len(year) <= 2:
            full_year += 2000 if full_year <= _LAST_SHORT_YEAR else 1900
        try:
            date = datetime.date(full_year, int(month) if month.isdigit() else month_number(month) or 0, int(day))
        except ValueError:
            return None
        return None if len(year) == 3 else date


def matched_parts(text: pd.Series, pattern: str) -> tuple[pa.StructArray, np.ndarray]:
    """Give the named groups of each cell, and a mask of the cells that match as a whole."""
    parts = pc.extract_regex(pa.array(text, pa.large_string()), f"^(?:{pattern})$")
    return parts, np.asarray(parts.is_valid())


def _integers(digits: pa.Array) -> np.ndarray:
    return np.array(pc.utf8_lpad(digits, 1, "0").cast(pa.int64()))


def utc_offsets(zones: pd.Series) -> np.ndarray:
    """Give the offset at which each text ends, such as +01:00, or else none."""
    codes, endings = pd.factorize(zones)
    parts = pd.Series(endings).str.extract(r"([-+])([0-9]{2}):?([0-9]{2})?$").fillna("0")
    minutes = (60 * parts[1].astype(int) + parts[2].astype(int)) * np.where(parts[0] == "-", -1, 1)
    return np.append(minutes, 0).astype("m8[m]")[codes]


def times_of_day(cells: pd.Series, parts: pa.StructArray) -> np.ndarray:
    """Give the time since midnight, less the offset of its zone, from the parts of `TIME_OF_DAY`."""
    hour, minute, second = (_integers(pc.struct_field(parts, name)) for name in ("hour", "minute", "second"))
    half, zone = (pc.struct_field(parts, name).to_pandas().astype("category") for name in ("half", "zone"))
    has_half, has_zone = (half != "").to_numpy(), (zone != "").to_numpy()
    offsets = utc_offsets(zone)
    is_wrong = (hour > np.where(has_half, 12, 24)) | (minute > 59) | (second > 60)
    is_wrong |= abs(offsets) >= np.timedelta64(15, "h")
    refuse_cells(cells, is_wrong, "has a date or time that does not exist", *GIVE_FORMAT)
    if has_zone.any():
        refuse_cells(cells, ~has_zone, "has times with a zone and without", "Give all of them a zone, or none.")

    hour = np.where(has_half, hour % 12 + 12 * (half == "pm").to_numpy(), hour)
    seconds = (3600 * hour + 60 * minute + second).astype("m8[s]") - offsets
    nanoseconds = _integers(pc.utf8_rpad(pc.struct_field(parts, "fraction"), 9, "0"))
    # Microseconds reach the year 9999, and nanoseconds do not.
    return (seconds + nanoseconds.astype("m8[ns]")).astype("m8[ns]" if (nanoseconds % 1000).any() else "m8[us]")


def _day_first(cells: pd.Series, days: list[Day], codes: np.ndarray) -> bool | None:
    """Tell from the days above 12 whether the day comes first. Give None if that makes no difference."""
    numbers = np.array([(int(day.first), int(day.second)) if day.is_open else (0, 0) for day in days])
    first, second = numbers[codes].T
    if (first == second).all():
        return None
    if (first > 12).any() and (second > 12).any():
        one, other = (
            f"{show(cells[mask].iloc[0])} in {rows_of(cells[mask][:1], [True])}" for mask in (first > 12, second > 12)
        )
        raise DataError(f"Column {show(cells.name)} has the day first ({one}) and second ({other}).", "Correct it.")
    if numbers.max() > 12:
        return bool((first > 12).any())
    readings = [Reading("the day is first", {"dayfirst": True}), Reading("the month is first", {"dayfirst": False})]
    if _year_first_dates(days):
        readings.append(Reading("the year is first", {"time_format": YEAR_FIRST}))
    place = f"{show(cells[first != second].iloc[0])} in {rows_of(cells, first != second)}"
    raise ambiguous(f"Column {show(cells.name)} has dates whose day may be first or second: {place}.", *readings)


def parse_dates(cells: pd.Series, text: pd.Series, options: Options) -> tuple[Parsed | None, np.ndarray]:
    """Parse text in lower case if all of it is dates, and mask the cells that are. Times with a zone become UTC."""
    text = text.str.replace(r"^([0-9]{4})[-/]([0-9]{2})$", r"\1-\2-01", regex=True)
    parts, is_date = matched_parts(text, _DATE)
    is_date = is_date & text.str.contains(_SEPARATED).to_numpy(bool)
    if not is_date.all():
        return None, is_date
    codes, spellings = pd.factorize(pc.struct_field(parts, "day").to_pandas())
    days = [Day.of(spelling) for spelling in spellings]
    yearfirst = options.time_format == YEAR_FIRST
    dayfirst = options.dayfirst
    if dayfirst is None and not yearfirst:
        dayfirst = _day_first(cells, days, codes)

    dates = np.array([day.date(dayfirst, yearfirst) for day in days], "M8[D]")[codes]
    refuse_cells(cells, np.isnat(dates), "has a date or time that does not exist", *GIVE_FORMAT)
    clocks = times_of_day(cells, parts)
    if clocks.dtype == "m8[ns]":
        is_beyond = (dates < np.datetime64("1678", "D")) | (dates >= np.datetime64("2262", "D"))
        refuse_cells(cells, is_beyond, "has nanoseconds, and a year outside 1678 to 2261", "Correct it.")

    notes = []
    if dayfirst is not None and not yearfirst and any(day.is_open for day in days):
        notes.append(f"Dates have the {'day' if dayfirst else 'month'} first.")
    if any(len(day.first) != 4 and len(day.third) <= 2 for day in days):
        notes.append(f"Two-digit years come {'first' if yearfirst else 'last'}, and are 1969 to 2068.")
    settled = {} if dayfirst is None else {"dayfirst": dayfirst}
    return Parsed(pd.Series(dates + clocks, cells.index), settled, tuple(notes), tuple(spellings)), is_date


def _year_first_dates(days: Sequence[Day]) -> list[datetime.date]:
    """Give the dates that these would be with a year of two digits first, or none if any could not be."""
    dates = [day.date(yearfirst=True) for day in days if day.is_open and len(day.first) == len(day.third) == 2]
    return list(filter(None, dates)) if all(dates) and len(dates) == len(days) else []


def refuse_year_first(name: object, spellings: Sequence[str], dayfirst: bool | None) -> None:
    """Raise if dates such as 24-03-15 may start with their year. Days that are taken for years scatter the dates."""
    days = [Day.of(spelling) for spelling in spellings]
    year_first, year_last = _year_first_dates(days), [day.date(dayfirst) or datetime.date.min for day in days]
    if not year_first or year_first == year_last:
        return
    spread = max(year_first) - min(year_first)
    # Those who put the year first mostly write dashes.
    if spread < max(year_last) - min(year_last) or ("-" in spellings[0] and spread < _SPREAD_OF_DAYS):
        raise ambiguous(
            f"Column {show(name)} has dates such as {show(spellings[0])}, whose year may be first or last.",
            Reading("the year is first", {"time_format": YEAR_FIRST}),
            Reading("the year is last", {"dayfirst": bool(dayfirst)}),
        )


def refuse_half_converted(name: object, spellings: Sequence[str]) -> None:
    """Raise if a spreadsheet has converted just those dates that it could read with day and month swapped."""
    days = [Day.of(spelling) for spelling in spellings]
    converted = [date for day in days if len(day.first) == 4 and (date := day.date())]
    left = [day for day in days if day.is_open]
    could_be_swapped = all(date.day <= 12 for date in converted) and any(date.day != date.month for date in converted)
    if left and could_be_swapped and all(max(int(day.first), int(day.second)) > 12 for day in left):
        raise DataError(
            f"Column {show(name)} mixes dates whose days are all up to 12, such as {converted[0]}, with text whose "
            f"days are all above, such as {'/'.join(left[0])}. A spreadsheet that expects the other order leaves this, "
            "with day and month swapped in the former.",
            "Read the file that the spreadsheet was made from, or write all dates in one way.",
        )
