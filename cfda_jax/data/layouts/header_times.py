"""Reads the times that a wide table's column names stand for: numbers, dates, months, clock times or bands."""

import datetime
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.layouts.time_codes import formatted_times, period_of
from cfda_jax.data.text import TEXT
from cfda_jax.data.time_units import SECONDS, full_unit, natural_unit, read_clock

MONTHS = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)
# A prefix, a number and a suffix: "time_0.5s".
_NUMBERED = re.compile(r"(\D*?)((?:(?<![^\W\d])-)?\d{1,15}(?:[.,]\d{1,20})?(?:e[-+]?\d{1,2})?)(\D*)")
# The same, with an earlier number in the prefix: "act1_2".
_LAST_NUMBER = re.compile(r"(.*\d\D+)(\d{1,15})(\D*)")
# Hours, minutes and perhaps seconds: "04:30", "4h30".
_CLOCK = re.compile(r"\D*(\d{1,2})[:h](\d{2})(?::(\d{2}))?\D*")
# A year and a quarter, in either order: "2021q3", "q3_2021".
_QUARTER = re.compile(r"\D*(\d{4})[-_ .]?q([1-4])|\D*q([1-4])[-_ .]?(\d{4})")
# A word and a number, which may be a month with its year or its day: "jul.93".
_MONTHLY = re.compile(r"([a-z]{3,9})[-._ /]?(\d{1,2}|\d{4})")
# A year, a month and perhaps a day: "2021-03-01".
_ISO = re.compile(r"x?(\d{4})[-./](\d{2})(?:[-./](\d{2})(?:[ t]00:00:00)?)?")
# A prefix, a lower bound, a separator, an upper bound and a suffix: "age15-19". An open band, "65+", lacks two.
_BAND = re.compile(r"(\D*?)(\d{1,4})(?:\s*(-|\u2013|/|to|_to_|_|\.)\s*(\d{1,4})|\s*(?:\+|plus))(\D*)")
# The months of some other languages, where they do not begin as the English ones do.
_FOREIGN_MONTH = re.compile(
    r"(ene|gen|janv|j\u00e4n|f[e\u00e9]v|m\u00e4r|mae|mrz|mrt|maa|mars|abr|avr|mai|mag|mei|maj|giu|jui|lug|ago|ao[u\u00fb]|set|"
    r"okt|ott|out|dez|dic|d\u00e9c|des|jun|jul|sept)[^\W\d_]{0,6}[-._ /]?(\d{1,2}|\d{4})"
)


class HeaderTimes(NamedTuple):
    """The column names that stand for times, and these times."""

    names: list[Label]
    times: list[float]
    """A time for each name. Bands have one more, at which the last of them ends."""
    unit: str = ""
    """The times' unit and origin in words, or nothing for plain numbers."""


def header_times(names: Sequence[Label]) -> HeaderTimes:
    """Read the names in each known way, and give the way that takes in most. The earlier way wins a tie."""
    best = HeaderTimes([], [])
    for read in (_as_bands, _as_iso_dates, as_named_months, _as_clock_times, _as_quarters, _as_numbers):
        candidate = read(names)
        if candidate is not None and len(candidate.names) > len(best.names):
            best = candidate
    return best


def formatted_header_times(names: Sequence[Label], time_format: str, unit: str | None) -> HeaderTimes:
    """Read the names that fit a given format, as they are or else after their commonest prefix."""
    text = pd.Series([str(name).strip() for name in names], dtype=TEXT)
    stamps = formatted_times(text, time_format)
    if stamps.count() < 2:
        prefixes = text.str.extract(r"^(\D*)")[0]
        stamps = formatted_times(text.str.replace(r"^\D*", "", regex=True), time_format)
        commonest_prefix = prefixes[stamps.notna()].mode()[:1]
        stamps = stamps.where(prefixes.isin(commonest_prefix))
    stamps = stamps.dropna()
    if stamps.empty:
        return HeaderTimes([], [])

    is_time_of_day = "%H" in time_format and not re.search("%[Yydj]", time_format)
    if is_time_of_day:
        seconds = _over_midnight((stamps - stamps.min()).dt.total_seconds().to_numpy())
        stamps = pd.to_timedelta(pd.Series(seconds, index=stamps.index), unit="s")
    unit = full_unit(unit) or period_of(time_format) or natural_unit([stamps])
    clock = read_clock([stamps], unit, origin="start")
    ticks = clock.ticks[0]
    return HeaderTimes(
        names=[names[place] for place in stamps.index],
        times=list(clock.times(ticks, ticks.min())),
        unit=f"{unit} since {names[stamps.idxmin()]}",
    )


def header_text(name: Label) -> str:
    """Give a name as the patterns take it: in lower case, and without spaces around it."""
    return str(name).strip().lower()


def _matches(names: Sequence[Label], pattern: re.Pattern[str]) -> list[tuple[Label, re.Match[str]]]:
    """Give the names that fit a pattern, each with its match."""
    attempts = [(name, pattern.fullmatch(header_text(name))) for name in names]
    return [(name, match) for name, match in attempts if match]


def numbered_families(names: Sequence[Label]) -> list[HeaderTimes]:
    """Give all sets of names that differ only in their one number, and then those that differ only in their last."""
    return [*_families(names, _NUMBERED), *_families(names, _LAST_NUMBER)]


def _families(names: Sequence[Label], pattern: re.Pattern[str]) -> list[HeaderTimes]:
    """Give the sets of several names that fit a pattern with the same prefix and suffix, largest first."""
    by_affixes: dict[tuple[str, str], HeaderTimes] = defaultdict(lambda: HeaderTimes([], []))
    for name, match in _matches(names, pattern):
        prefix, number, suffix = match.groups()
        # pandas calls a column without a name "Unnamed: 3".
        if not prefix.startswith("unnamed"):
            family = by_affixes[prefix, suffix]
            family.names.append(name)
            family.times.append(float(number.replace(",", ".")))
    families = [family for family in by_affixes.values() if len(family.names) > 1]
    return sorted(families, key=lambda family: len(family.names), reverse=True)


def _as_numbers(names: Sequence[Label]) -> HeaderTimes | None:
    """Read the largest family of names such as `0`, `time_0.5s` or `a15`, or else of those such as `act1_2`."""
    families = _families(names, _NUMBERED) or _families(names, _LAST_NUMBER)
    return families[0] if families else None


def _as_clock_times(names: Sequence[Label]) -> HeaderTimes | None:
    """Read names such as `04:30` or `4h30`, as seconds since the first."""
    matches = _matches(names, _CLOCK)
    if not matches:
        return None
    kept = [name for name, _ in matches]
    since_midnight = []
    for _, match in matches:
        hours, minutes, seconds = match.groups(default="0")
        since_midnight.append(3600.0 * int(hours) + 60 * int(minutes) + int(seconds))
    times = _over_midnight(np.array(since_midnight))
    return HeaderTimes(kept, list(times), f"seconds since {kept[int(times.argmin())]}, as hours and minutes")


def _over_midnight(seconds: np.ndarray) -> np.ndarray:
    """Count times of day from the first. A diary's columns are in order, and may run on into the next day."""
    day = SECONDS["days"]
    passes_midnight = np.diff(seconds, prepend=seconds[:1]) < -day / 2
    if passes_midnight.sum() == 1:
        return seconds + day * np.cumsum(passes_midnight) - seconds[0]
    return seconds - seconds.min()


def _as_quarters(names: Sequence[Label]) -> HeaderTimes | None:
    """Read names such as `2021Q3` or `q3_2021`, as quarters since the first."""
    count_by_name = {}
    for name, match in _matches(names, _QUARTER):
        year = match[1] or match[4]
        quarter = match[2] or match[3]
        count_by_name[name] = 4.0 * int(year) + int(quarter)
    if not count_by_name:
        return None
    first = min(count_by_name, key=count_by_name.__getitem__)
    times = [count - count_by_name[first] for count in count_by_name.values()]
    return HeaderTimes(list(count_by_name), times, f"quarters since {first}")


def month_number(word: str) -> int | None:
    """Give 1 for `jan` or `January`, and so on. Give None for a word that is no month."""
    if len(word) >= 3:
        for number, month in enumerate(MONTHS, start=1):
            if month.startswith(word.lower()):
                return number
    return None


def is_foreign_month(name: Label) -> bool:
    """Tell whether a name seems to be a month in another language, with its year or its day."""
    return _FOREIGN_MONTH.fullmatch(header_text(name)) is not None


def as_named_months(names: Sequence[Label]) -> HeaderTimes | None:
    """Read names that have a month with its year, as in `Jul.93`, or with its day, as in `jan01`."""
    kept, months, numbers = [], [], []
    for name, match in _matches(names, _MONTHLY):
        word, number = match.groups()
        month = month_number(word)
        if month is not None:
            kept.append(name)
            months.append(month)
            numbers.append(int(number))
    if not kept:
        return None
    are_days = len(kept) > 1 and months[0] == months[1] and min(numbers) >= 1 and max(numbers) <= 31
    if are_days:
        return HeaderTimes(kept, _days_of_year(months, days=numbers), "days of the year")
    times = _months_since_earliest(months, years=numbers)
    return HeaderTimes(kept, times, f"months since {kept[int(np.argmin(times))]}")


def _days_of_year(months: list[int], days: list[int]) -> list[float]:
    """Number dates from 1 for January 1. The year is a leap year only if February 29 is among them."""
    dates = list(zip(months, days, strict=True))
    year = 2000 if (2, 29) in dates else 2001
    return [datetime.date(year, month, 1).timetuple().tm_yday + day - 1.0 for month, day in dates]


def _months_since_earliest(months: list[int], years: list[int]) -> list[float]:
    """Count months from the earliest. Years of two digits may pass the turn of a century after the first."""
    counts = [12.0 * year + month for year, month in zip(years, months, strict=True)]
    since_first = [count - counts[0] for count in counts]
    if max(years) < 100:
        century = 1200
        since_first = [count + century if count < -century / 2 else count for count in since_first]
    earliest = min(since_first)
    return [count - earliest for count in since_first]


def _as_iso_dates(names: Sequence[Label]) -> HeaderTimes | None:
    """Read names such as `2021-03-01` or `2021-03`, as days or months since the first."""
    matches = _matches(names, _ISO)
    kept = [name for name, _ in matches]
    # 2021.03 may as well be a number.
    if not kept or any(re.fullmatch(r"\d+\.\d+", header_text(name)) for name in kept):
        return None
    iso_dates = ["-".join(match.groups(default="01")) for _, match in matches]
    dates = pd.to_datetime(iso_dates, format="%Y-%m-%d", errors="coerce")
    if dates.hasnans:
        return None
    has_days = any(match[3] is not None for _, match in matches)
    if has_days:
        days = (dates - dates.min()).days.astype(float)
        return HeaderTimes(kept, list(days), f"days since {dates.min():%Y-%m-%d}")
    months = 12.0 * dates.year + dates.month
    return HeaderTimes(kept, list(months - months.min()), f"months since {dates.min():%Y-%m}")


class _Band(NamedTuple):
    """A column name that gives a range, in its parts as they are written. An open band has no separator or top."""

    name: Label
    prefix: str
    bottom: str
    separator: str | None
    top: str | None
    suffix: str


def _as_bands(names: Sequence[Label]) -> HeaderTimes | None:
    """Read bands that follow one another, such as `15-19`, `1980-82` or `15-20`. The last may be open, as `65+` is."""
    bands = _commonest_bands(names)
    if len(bands) < 2 or any(band.top is None for band in bands[:-1]):
        return None
    bottoms = np.array([float(band.bottom) for band in bands])
    tops = np.array([_full_top(band.bottom, band.top) for band in bands if band.top is not None])
    narrowest = (tops - bottoms[: len(tops)]).min()

    # Each band begins at the top of the one before, as after 15-20, or else each begins 1 above it, as after 15-19.
    steps = set(bottoms[1:] - tops[: len(bands) - 1])
    if steps not in ({0}, {1}):
        return None
    step = steps.pop()
    # 1.2 and 2.3 are more likely numbers, and q1_2 and q2_3 questions.
    is_doubtful = bands[0].separator in (".", "_") and (len(bands) < 3 or narrowest < 2 or not bands[0].prefix)
    if narrowest + step <= 0 or is_doubtful:
        return None

    # An open band is taken to be as wide as the one before it.
    end = 2 * bottoms[-1] - bottoms[-2] if bands[-1].top is None else tops[-1] + step
    return HeaderTimes([band.name for band in bands], [*bottoms, end], "bands")


def _commonest_bands(names: Sequence[Label]) -> list[_Band]:
    """Give the bands that have the commonest prefix and suffix, from the lowest to the highest."""
    bands = [_Band(name, *match.groups()) for name, match in _matches(names, _BAND)]
    if not bands:
        return []
    counts = Counter((band.prefix, band.suffix) for band in bands)
    commonest = max(counts, key=counts.__getitem__)
    chosen = [band for band in bands if (band.prefix, band.suffix) == commonest]
    return sorted(chosen, key=lambda band: int(band.bottom))


def _full_top(bottom: str, top: str) -> float:
    """Give the top of a band in full, where that of a year is abbreviated: 1982 for 1980-82, and 2001 for 1999-01."""
    if len(bottom) == 4:
        top = bottom[: -len(top)] + top
    full_top = float(top)
    is_in_next_century = 1000 < full_top < float(bottom) and full_top % 100 < 10
    return full_top + 100 if is_in_next_century else full_top
