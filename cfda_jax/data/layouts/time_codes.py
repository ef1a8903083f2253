"""Reads and recognises numbers that stand for calendar periods or clock times, such as 199312 or 0430."""

import re

import numpy as np
import pandas as pd

from cfda_jax.data.columns import words
from cfda_jax.data.time_units import read_clock
from cfda_jax.errors import DataError, Reading, ambiguous, show

SPREADSHEET_EPOCH = pd.Timestamp("1899-12-30").as_unit("us")
# A clock time with a leading zero, such as 0430.
PADDED_CLOCK = r"0\d[1-5]\d"
_PLAIN_NUMBERS = Reading("they are plain numbers", {"time_format": "number"})
# The number of digits of each of strptime's numeric codes, and of %q for the quarter.
_WIDTHS = {"Y": 4, "y": 2, "m": 2, "d": 2, "H": 2, "M": 2, "S": 2, "j": 3, "q": 1}


def is_compact(time_format: str) -> bool:
    """Tell whether a format has only numeric codes and nothing between them, so that its times look like numbers."""
    return bool(re.fullmatch(f"(%[{''.join(_WIDTHS)}])+", time_format))


def writes_periods(time_format: str) -> bool:
    """Tell whether a format is one of numeric codes, whose periods are then the natural unit."""
    return is_compact(time_format) or "%q" in time_format or time_format == "%Y.%m"


def period_of(time_format: str) -> str | None:
    """Give the unit of a format that has no day, or None for any other."""
    codes = set(re.findall("%(.)", time_format))
    if not codes <= set("YymbBq"):
        return None
    if "q" in codes:
        return "quarters"
    return "years" if codes <= set("Yy") else "months"


def formatted_times(text: pd.Series, time_format: str) -> pd.Series:
    """Parse text into timestamps, which are missing where it does not fit. Beside strptime's codes, %q is a quarter."""
    if is_compact(time_format):
        # As numbers, codes have lost their leading zeros.
        n_digits = sum(_WIDTHS[code] for code in time_format[1::2])
        text = text.str.removesuffix(".0").str.zfill(n_digits)
    elif time_format == "%Y.%m":
        # As a number, October has lost its last zero.
        text = text.str.replace(r"\.1$", ".10", regex=True)
    try:
        return _parse_quarters(text, time_format) if "%q" in time_format else _parse_times(text, time_format)
    except (ValueError, re.error) as error:
        raise DataError(f"time_format {show(time_format)} cannot be used: {error}.", "Use strptime's codes.") from None


def _parse_quarters(text: pd.Series, time_format: str) -> pd.Series:
    """Give the start of each quarter. Quarter q is parsed as month q, and then moved to month 3 q - 2."""
    stamps = pd.to_datetime(text, format=time_format.replace("%q", "%m"), errors="coerce")
    quarters = stamps.dt.month
    months = stamps.to_numpy("M8[M]") + (2 * (quarters.fillna(1).to_numpy(int) - 1)).astype("m8[M]")
    return pd.Series(months.astype("M8[us]"), index=text.index).where(quarters <= 4)


def _parse_times(text: pd.Series, time_format: str) -> pd.Series:
    """Parse as strptime does, except that a leading hour of 24 is hour 0 of the next day."""
    is_next_day = text.str.match("24").fillna(False).to_numpy(bool) & time_format.startswith("%H")
    if is_next_day.any():
        text = text.mask(is_next_day, "00" + text.str[2:])
    stamps = pd.to_datetime(text, format=time_format, errors="coerce", utc=True).dt.tz_localize(None)
    if is_next_day.any():
        stamps = stamps + pd.to_timedelta(is_next_day.astype(int), unit="D")
    return stamps


def may_be_dates(name: object, numbers: np.ndarray) -> bool:
    """Tell whether numbers are called dates, and could be a spreadsheet's days or codes such as 20240301."""
    is_named = re.search(r"(?<!up)date|datum|fecha", words(name)) is not None
    return is_named and (_within(numbers, 10_000, 73_050) or _within(numbers, 19000101, 21001231))


def refuse_coded_column(times: pd.Series, is_padded: bool, is_log: bool) -> None:
    """Raise if these distinct numbers may be the days of a spreadsheet, or have a `suspected_format`."""
    numbers = times.to_numpy(float)
    name = words(times.name)
    is_date = may_be_dates(name, numbers) and numbers.max() < 19000101
    # Seconds or milliseconds may be called timestamps too, so these must be days of the years 1980 to 2050.
    is_timestamp = (is_log or "timestamp" in name.replace(" ", "")) and _within(numbers, 29_221, 55_153)
    if is_date or is_timestamp:
        date = SPREADSHEET_EPOCH + pd.Timedelta(days=numbers[0])
        raise ambiguous(
            f"Column {show(times.name)} holds plain numbers, which may be dates.",
            Reading(
                f"they are a spreadsheet's days, where {show(numbers[0])} is {date:%Y-%m-%d}", {"time_format": "excel"}
            ),
            _PLAIN_NUMBERS,
        )
    refuse_codes(f"column {show(times.name)}", numbers, is_padded)


def refuse_codes(place: str, numbers: np.ndarray, is_padded: bool, is_file: bool = True) -> None:
    """Raise if the times in this `place` have a `suspected_format`. In memory, the way out is to list the times."""
    time_format = suspected_format(numbers, is_padded)
    if time_format is None:
        return
    cause = f"The times in {place} ({numbers.min():.15g} to {numbers.max():.15g}) may be numbers or dates or clocks."
    meaning = f"they are written as {time_format}"
    if is_file:
        raise ambiguous(cause, Reading(meaning, {"time_format": time_format}), _PLAIN_NUMBERS)
    stamps = formatted_times(pd.Series([f"{number:.15g}" for number in numbers]), time_format)
    clock = read_clock([stamps], period_of(time_format), origin="start")
    decoded = clock.times(clock.ticks[0], clock.ticks[0].min())
    raise ambiguous(
        cause,
        Reading(f"{meaning}, to count {clock.scale.unit}", {"times": decoded.tolist()}),
        Reading(_PLAIN_NUMBERS.meaning, {"times": numbers.tolist()}),
    )


def suspected_format(numbers: np.ndarray, padded: bool = False) -> str | None:
    """Give the format that the distinct numbers fit too well for chance. `padded` says that some had a leading zero."""
    values = np.unique(numbers[np.isfinite(numbers)])
    # Among dates, 99991231 is an open end.
    values = values[values != 99991231]
    if len(values) and _within(values, 19000101, 21001231) and not (values % 1).any() and _end_in_month_and_day(values):
        return "%Y%m%d"
    if len(values) < 2 or values[0] < 0:
        return None
    if (values % 1).any():
        return _format_with_point(values)
    steps = np.diff(values)

    if _within(values, 1900e10, 2101e10) and _end_in_day_and_time(values // 100) and _within(values % 100, 0, 59):
        return "%Y%m%d%H%M%S"
    if _within(values, 1900e8, 2101e8) and _end_in_day_and_time(values):
        return "%Y%m%d%H%M"
    end_in_month = _within(values % 100, 1, 12)
    if _within(values, 190001, 210012) and end_in_month:
        return "%Y%m"

    # Shorter codes must show the turn of a year: from 19994 to 20001, from 9312 to 9401, or from 99 to 00.
    if _within(values, 19001, 21004) and _within(values % 10, 1, 4) and (steps == 7).any():
        return "%Y%q"
    if _within(values, 101, 9912) and end_in_month and (steps == 89).any() and (steps == 1).any():
        return "%y%m"
    if _are_clock_times(values, padded):
        return "%H%M"
    has_one_large_step = steps.max() >= 40 and np.sort(steps)[:-1].max(initial=1) <= 2
    if values[0] == 0 and values[-2] == 98 and values[-1] == 99 and has_one_large_step:
        return "%y"
    return None


def _format_with_point(values: np.ndarray) -> str | None:
    """Recognise several years with a quarter or a month after the point, as in 1993.4 or 1993.12."""
    hundredths = np.round(values * 100)
    if not _within(values, 1900, 2100) or not np.allclose(values * 100, hundredths, rtol=1e-12):
        return None
    decimals = hundredths % 100
    # A few tenths fit by chance, unless they show the turn of a year.
    shows_turn = np.isin(np.diff(hundredths), (70, 89)).any()
    if np.ptp(values // 1) == 0 or not (shows_turn or len(values) >= 6):
        return None
    if set(decimals) <= {10, 20, 30, 40}:
        return "%Y.%q"
    return "%Y.%m" if _within(decimals, 1, 12) else None


def _are_clock_times(values: np.ndarray, padded: bool) -> bool:
    """Tell whether sorted whole numbers are hours and minutes, as 430 and 1215 may be."""
    hours, minutes = np.divmod(values, 100)
    if not (_within(minutes, 0, 59) and 100 <= values[-1] <= 2400 and minutes.any()):
        return False
    are_even_only_as_times = (
        len(values) >= 4 and np.ptp(np.diff(values)) > 0 and np.ptp(np.diff(hours * 60 + minutes)) == 0
    )
    # So many numbers over several hundreds would hardly all end below 60, unless they go in steps of 50.
    are_too_many_for_chance = (values >= 100).sum() >= 25 and np.ptp(values) >= 300 and (minutes % 50).any()
    return bool(padded or are_even_only_as_times or are_too_many_for_chance)


def _end_in_month_and_day(values: np.ndarray) -> bool:
    """Tell whether the last four digits of all numbers are a month and a day."""
    return _within(values // 100 % 100, 1, 12) and _within(values % 100, 1, 31)


def _end_in_day_and_time(values: np.ndarray) -> bool:
    """Tell whether the last eight digits of all numbers are a month, a day, an hour and a minute."""
    end_in_time = _within(values // 100 % 100, 0, 23) and _within(values % 100, 0, 59)
    return end_in_time and _end_in_month_and_day(values // 10_000)


def _within(values: np.ndarray, low: float, high: float) -> bool:
    """Tell whether all values lie from `low` to `high`."""
    return bool(((values >= low) & (values <= high)).all())
