"""Columns of text as numbers, dates or durations. The kind and the order of day and month hold for a whole column."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cfda_jax.data.columns import refuse_cells, rows_of
from cfda_jax.data.layouts.header_times import month_number
from cfda_jax.data.layouts.time_codes import formatted_times
from cfda_jax.data.text import TEXT
from cfda_jax.errors import DataError, show
from cfda_jax.io.options import Options
from cfda_jax.io.parsing.columns import Parsed
from cfda_jax.io.parsing.numbers import arrow_cast, is_text, looks_numeric, parse_numbers, plain_numbers, stripped

_AMOUNT = r"[0-9]{1,15}(?:[.,][0-9]{1,18})?"
_UNITS = {"w": "w|weeks?", "d": "d|days?", "h": "h|hrs?|hours?", "m": "m|mins?|minutes?", "s": "s|secs?|seconds?"}
_UNITS["ms"] = "ms"
_NANOSECONDS = {"w": 604800 * 10**9, "d": 86400 * 10**9, "h": 3600 * 10**9, "m": 60 * 10**9, "s": 10**9, "ms": 10**6}
_WORDED = "(?P<sign>-)?" + "".join(rf"(?:(?P<{key}>{_AMOUNT}) ?(?:{words}),? ?)?" for key, words in _UNITS.items())
_ISO = "p{}{}(?:t{}{}{})?".format(*(rf"(?:(?P<{key}>{_AMOUNT}){key})?" for key in "wdhms"))
_SIXTY = r"[0-5]?[0-9](?:[.,][0-9]{1,18})?"
_CLOCK = (
    rf"(?:(?P<sign>-)|(?P<d>[0-9]{{1,9}}) ?(?:d|days?),? )?(?P<h>[0-9]{{1,9}}) ?:(?P<m>[0-5]?[0-9]) ?:(?P<s>{_SIXTY})"
)
_SHORT_CLOCKS = {"h:m": rf"(?P<h>[0-9]{{1,9}}):(?P<m>{_SIXTY})", "m:s": rf"(?P<m>[0-9]{{1,9}}):(?P<s>{_SIXTY})"}
_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>[0-9]{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?[-./ ]{0,2}?(?P<b>[0-9]{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-./, ]{0,2}?"
    r"(?P<c>[0-9]{1,4})(?:(?:t|,? +|:)(?P<h>[0-9]{1,2}) ?:(?P<m>[0-9]{2})"
    r"(?: ?:(?P<s>[0-9]{2})(?:[.,](?P<f>[0-9]{1,9}))?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>(?:z|utc|gmt)|(?:utc|gmt)?(?P<sign>[-+])(?P<zh>[0-9]{2}):?(?P<zm>[0-9]{2})?)?)?"
)
_BASIC_DATE = "([0-9]{4})([0-9]{2})([0-9]{2})"
SPREADSHEET_EPOCH = pd.Timestamp("1899-12-30").as_unit("us")
_SEPARATED = r"[0-9][-./ ]+[0-9]+[-./ ]+[0-9]|[a-z]{3}"
_SETTLE_ORDER = "Give dayfirst=True or dayfirst=False.", "Give --dayfirst or --monthfirst."
_GIVE_FORMAT = 'Correct it, or give time_format=, such as "%d.%m.%Y %H:%M".', "Correct it, or give --time-format."


def _parts(text: pd.Series, pattern: str) -> tuple[dict[str, Any], np.ndarray]:
    """The named groups of the cells that match as a whole, empty elsewhere, and which cells these are."""
    found = pc.extract_regex(pa.array(text, pa.large_string()), f"^(?:{pattern})$")
    groups = {name: pc.struct_field(found, name).fill_null("") for name in re.compile(pattern).groupindex}
    return groups, np.asarray(found.is_valid())


def _integers(digits: pa.Array) -> np.ndarray:
    return np.array(pc.utf8_lpad(digits, 1, "0").cast(pa.int64()))


def _is(cells: pa.Array, text: str) -> np.ndarray:
    return np.asarray(pc.equal(cells, text))


def _durations(values: pd.Series, text: pd.Series, patterns: list[str]) -> tuple[pd.Series, np.ndarray]:
    total, size, matched = np.zeros(len(text), np.int64), np.zeros(len(text)), np.zeros(len(text), bool)
    for pattern in patterns:
        groups, fits = _parts(text, pattern)
        fits = fits & ~matched & text.str.contains("[0-9]").to_numpy(bool)
        sign = np.where(_is(groups.pop("sign"), "-"), -1, 1) * fits if "sign" in groups else fits.astype(int)
        for unit, amounts in groups.items() if fits.any() else ():
            whole = _integers(pc.replace_substring_regex(amounts, "[.,].*", ""))
            digits = pc.utf8_rpad(pc.replace_substring_regex(amounts, "^[0-9]*[.,]?", ""), 18, "0")
            fraction = np.rint(_integers(digits) * (_NANOSECONDS[unit] / 1e18)).astype(np.int64)
            size += fits * (whole + 1.0) * _NANOSECONDS[unit]
            total += sign * (whole * _NANOSECONDS[unit] + fraction)
        matched |= fits
        if matched.all():
            break
    refuse_cells(values, size > 9e18, "has a duration beyond 285 years", "Correct it.")
    return pd.Series(total.view("m8[ns]"), values.index), matched


def _day_first(values: pd.Series, a: np.ndarray, b: np.ndarray, open_: np.ndarray, options: Options) -> bool | None:
    if options.dayfirst is None and (open_ & (a != b)).any():
        days, months = open_ & (a > 12), open_ & (b > 12)
        if days.any() and months.any():
            one, other = (
                f"{show(values[mask].iloc[0])} in {rows_of(values[mask].iloc[:1], [True])}" for mask in (days, months)
            )
            raise DataError(
                f"Column {show(values.name)} has the day first ({one}) and second ({other}).", "Correct it."
            )
        if not (days.any() or months.any()):
            refuse_cells(values, open_ & (a != b), "has dates whose day may be first or second", *_SETTLE_ORDER)
        return bool(days.any())
    return options.dayfirst


def _number_or_month(cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    codes, words = pd.factorize(cells.to_pandas())
    numbers = np.array([int(word) if word.isdigit() else month_number(word) or 0 for word in words])
    return numbers[codes], np.array([word.isalpha() for word in words])[codes]


def _dates(values: pd.Series, text: pd.Series, options: Options) -> tuple[Parsed, np.ndarray]:
    text = text.str.replace(r"^([0-9]{4})[-/]([0-9]{2})$", r"\1-\2-01", regex=True)
    groups, matched = _parts(text, _DATE)
    matched = matched & text.str.contains(_SEPARATED).to_numpy(bool)
    if not matched.all():
        return Parsed(values), matched
    (a, a_named), (b, b_named), c = _number_or_month(groups["a"]), _number_or_month(groups["b"]), _integers(groups["c"])
    year_first = (np.asarray(pc.utf8_length(groups["a"])) == 4) & ~a_named
    open_ = ~(year_first | a_named | b_named)
    dayfirst = _day_first(values, a, b, open_, options)
    settled = {} if dayfirst is None else {"dayfirst": dayfirst}
    notes = [f"Dates have the {'day' if dayfirst else 'month'} first."] if settled and open_.any() else []
    month_first = a_named | (open_ & (not dayfirst))
    year, month = np.where(year_first, a, c), np.where(month_first, a, b)
    day = np.where(year_first, c, np.where(month_first, b, a))
    if (short := ~year_first & (np.asarray(pc.utf8_length(groups["c"])) <= 2)).any():
        year = year + short * np.where(year < 69, 2000, 1900)
        notes.append("Two-digit years come last, and are 1969 to 2068.")
    hour, minute, second, zone_hours, zone_minutes = (_integers(groups[name]) for name in ("h", "m", "s", "zh", "zm"))
    halved, zoned = ~_is(groups["half"], ""), ~_is(groups["zone"], "")
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    wrong = (month < 1) | (month > 12) | (days.astype("M8[M]") != months) | (year < 1000) | (zone_hours > 14)
    wrong |= (hour > np.where(halved, 12, 24)) | (minute > 59) | (second > 60) | (a_named & b_named)
    refuse_cells(values, wrong, "has a date or time that does not exist", *_GIVE_FORMAT)
    if zoned.any():
        refuse_cells(values, ~zoned, "has times with a zone and without", "Give all of them a zone, or none.")
    hour = np.where(halved, hour % 12 + 12 * _is(groups["half"], "pm"), hour)
    offset = (60 * zone_hours + zone_minutes) * np.where(_is(groups["sign"], "-"), -1, 1)
    stamps = days.astype("M8[s]") + (3600 * hour + 60 * (minute - offset) + second)
    fraction = _integers(pc.utf8_rpad(groups["f"], 9, "0"))
    if not (fraction % 1000).any():
        return Parsed(
            pd.Series(stamps.astype("M8[us]") + fraction // 1000, values.index), settled, tuple(notes)
        ), matched
    refuse_cells(
        values, (year < 1678) | (year > 2261), "has nanoseconds, and a year outside 1678 to 2261", "Correct it."
    )
    return Parsed(pd.Series(stamps.astype("M8[ns]") + fraction, values.index), settled, tuple(notes)), matched


def _with_format(values: pd.Series, text: pd.Series, time_format: str) -> pd.Series:
    stamps = formatted_times(text, time_format)
    refuse_cells(values, stamps.isna(), f"has a time that does not fit {show(time_format)}", "Correct one of them.")
    return stamps


def _refuse_compact_dates(numbers: pd.Series, options: Options) -> pd.Series:
    if (
        options.time_format is None
        and numbers.dtype.kind in "if"
        and 19000101 <= numbers.min() <= numbers.max() <= 21001231
    ):
        known = numbers.dropna()
        if (known % 1 == 0).all() and (known // 100 % 100).between(1, 12).all() and (known % 100).between(1, 31).all():
            refuse_cells(
                known,
                known.notna(),
                "may hold numbers or dates",
                'Give time_format="%Y%m%d" or time_format="number".',
                "Give --time-format %Y%m%d or --time-format number.",
            )
    return numbers


def _with_separators(text: pd.Series) -> pd.Series:
    """ISO 8601's basic times, such as 20210914T0630, in its extended form."""
    if not text.iloc[:1000].str.match(_BASIC_DATE + "[Tt ][0-9]{2}").any():
        return text
    text = text.str.replace(f"^{_BASIC_DATE}([Tt ]|$)", r"\1-\2-\3\4", regex=True)
    text = text.str.replace(r"([Tt ][0-9]{2})([0-9]{2})([0-9]{2})", r"\1:\2:\3", regex=True)
    text = text.str.replace(r"([Tt ][0-9]{2})([0-9]{2})", r"\1:\2", regex=True)
    return text.str.replace(r"([Tt ][0-9]{2})([-+Zz]|$)", r"\1:00\2", regex=True)


def _parse_present(values: pd.Series, text: pd.Series, options: Options, sep: str | None) -> Parsed:
    if "%" in (options.time_format or ""):
        return Parsed(_with_format(values, text, str(options.time_format)))
    if options.time_format == "number" or looks_numeric(text.iloc[:1000]).mean() > 0.9:
        return parse_numbers(text, options, sep)
    text = _with_separators(text)
    for kind in (pa.timestamp("ns"), pa.timestamp("ns", "UTC")):
        if (stamps := arrow_cast(text, kind)) is not None:
            return Parsed(stamps.dt.tz_localize(None))
    text = text.str.lower()
    stamps, dated = _dates(values, text, options)
    if dated.all():
        return stamps
    short = _SHORT_CLOCKS.get(options.time_format or "")
    # A bare 0 is the same in any unit.
    durations, timed = _durations(values, text.replace("0", "0s"), [_WORDED, _CLOCK, _ISO, *filter(None, [short])])
    if timed.all():
        return Parsed(durations)
    refuse_cells(
        values,
        ~timed & _parts(text, _SHORT_CLOCKS["m:s"])[1],
        "has a time that may be hours and minutes, or minutes and seconds",
        'Give time_format="h:m" or time_format="m:s".',
        "Give --time-format h:m or --time-format m:s.",
    )
    commonest = max((looks_numeric(text).to_numpy(), dated, timed), key=np.count_nonzero)
    refuse_cells(values, ~commonest, "has a time that is no number, date or duration like the others", *_GIVE_FORMAT)
    return parse_numbers(text, options, sep)


def _from_day_numbers(days: pd.Series) -> pd.Series:
    if days.dtype.kind not in "iuf":
        return days
    return SPREADSHEET_EPOCH + pd.to_timedelta((days.astype(float) * 86_400_000).round(), unit="ms")


def parse_times(values: pd.Series, options: Options, sep: str | None = None) -> Parsed:
    """Numbers, timestamps in UTC or durations, with the missing cells missing."""
    if options.time_format == "excel":
        days = parse_times(values, replace(options, time_format="number"), sep)
        return days._replace(values=_from_day_numbers(days.values))
    formatted = "%" in (options.time_format or "")
    if options.time_format not in (None, "number", *_SHORT_CLOCKS) and not formatted:
        raise DataError(
            f"time_format is {show(options.time_format)}.", "Give number, excel, h:m, m:s or strptime's codes."
        )
    if isinstance(values.dtype, pd.PeriodDtype):
        period = {"M": "months", "Q": "quarters", "Y": "years"}.get(values.dt.freq.rule_code[0])
        return Parsed(values.dt.to_timestamp(), {"unit": options.unit or period})
    if isinstance(values.dtype, pd.CategoricalDtype) or pd.api.types.infer_dtype(values) == "time":
        values = values.astype(TEXT)
    if not is_text(values) and not (formatted and values.dtype.kind in "iuf"):
        return Parsed(_refuse_compact_dates(values, options))
    if not formatted and (numbers := plain_numbers(values, options, sep)) is not None:
        return Parsed(_refuse_compact_dates(numbers, options))
    text = stripped(values)
    present = text.notna().to_numpy()
    if not present.any():
        return Parsed(pd.Series(np.nan, values.index, name=values.name))
    parsed = _parse_present(values[present], text[present], options, sep)
    times = parsed.values.set_axis(np.flatnonzero(present)).reindex(range(len(values)))
    return parsed._replace(values=_refuse_compact_dates(times.set_axis(values.index).rename(values.name), options))
