"""Columns of text as numbers, dates or durations. The kind and the order of day and month hold for a whole column."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from cfda_jax.data.columns import refuse_cells, rows_of
from cfda_jax.data.layouts.time_codes import SPREADSHEET_EPOCH, formatted_times
from cfda_jax.data.text import TEXT
from cfda_jax.errors import DataError, Reading, ambiguous, show
from cfda_jax.io.options import Options
from cfda_jax.io.parsing.columns import Parsed
from cfda_jax.io.parsing.dates import GIVE_FORMAT, TIME_OF_DAY, YEAR_FIRST, matched_parts, parse_dates, times_of_day
from cfda_jax.io.parsing.numbers import arrow_cast, is_text, looks_numeric, parse_numbers, plain_numbers, stripped

N_FIRST_CELLS = 1000
# How pandas is to read the two parts of a time such as 12:05.
SHORT_CLOCKS = {"h:m": r"\1h\2m", "m:s": r"\1m\2s"}
_AMOUNT = r"[0-9]{1,15}(?:\.[0-9]{1,18})?"
_SIXTY = r"[0-5]?[0-9](?:\.[0-9]{1,18})?"
_SHORT_CLOCK = rf"^([0-9]{{1,9}}):({_SIXTY})$"
# Other spellings of durations, each with what turns it into the one that pandas is given, such as 1D2h30m.
_RESPELLINGS = (
    (r"^0$", "0s"),
    (r"([0-9]),([0-9])", r"\1.\2"),
    (r"^p((?:[0-9.]+[wd])*)(?:t((?:[0-9.]+[hms])*))?$", r"\1\2"),
    (rf"([0-9]) ?:([0-5]?[0-9]) ?:({_SIXTY})$", r"\1h\2m\3s"),
    (r" ?(?:(ms)|(w)(?:eeks?)?|(d)(?:ays?)?|(h)(?:rs?|ours?)?|(m)(?:inutes?|ins?)?|(s)(?:econds?|ecs?)?),? ?",
     r"\1\2\3\4\5\6"),
    ("w", "W"),
    ("d", "D"),
)  # fmt: skip
_DURATION = "-?" + "".join(f"(?:{_AMOUNT}{unit})?" for unit in ("W", "D", "h", "m", "s", "ms"))
_BASIC_DATE = "([0-9]{4})([0-9]{2})([0-9]{2})"


def _durations(cells: pd.Series, text: pd.Series, time_format: str | None) -> tuple[pd.Series, np.ndarray]:
    """Parse text in lower case, and mask the cells that are durations. By itself, pandas would read 1,5h as 15h."""
    codes, distinct = pd.factorize(text)
    spellings = pd.Series(distinct)
    for pattern, replacement in _RESPELLINGS:
        spellings = spellings.str.replace(pattern, replacement, regex=True)
    if time_format in SHORT_CLOCKS:
        spellings = spellings.str.replace(_SHORT_CLOCK, SHORT_CLOCKS[time_format], regex=True)
    is_duration = (spellings.str.fullmatch(_DURATION) & spellings.str.contains("[0-9]")).to_numpy(bool)
    try:
        durations = pd.to_timedelta(spellings.where(is_duration).astype(object)).dt.as_unit("ns")
    except (OverflowError, ValueError):
        raise DataError(f"Column {show(cells.name)} has a duration beyond 292 years.", "Correct it.") from None
    return durations.take(codes).set_axis(cells.index), is_duration[codes]


def _with_separators(text: pd.Series) -> pd.Series:
    """Give ISO 8601's basic times, such as 20210914T0630, their extended form."""
    if not text.iloc[:N_FIRST_CELLS].str.match(_BASIC_DATE + "[Tt ][0-9]{2}").any():
        return text
    text = text.str.replace(f"^{_BASIC_DATE}([Tt ]|$)", r"\1-\2-\3\4", regex=True)
    text = text.str.replace(r"([Tt ][0-9]{2})([0-9]{2})([0-9]{2})", r"\1:\2:\3", regex=True)
    text = text.str.replace(r"([Tt ][0-9]{2})([0-9]{2})", r"\1:\2", regex=True)
    return text.str.replace(r"([Tt ][0-9]{2})([-+Zz]|$)", r"\1:00\2", regex=True)


def _are_times_of_day(clocks: pd.Series, time_format: str) -> bool:
    """Tell whether clocks start with an hour of the day. Seconds, "am" and "pm" show that they are no minutes."""
    start_with_hours = time_format == "h:m" or clocks.str.contains(":.*:|m$").all()
    return bool(start_with_hours and clocks.str.match("([01]?[0-9]|2[0-4]) ?:").all())


def _parse_present(cells: pd.Series, text: pd.Series, options: Options, sep: str | None) -> Parsed:
    """Parse the stripped `text` of cells that all have a value."""
    time_format = options.time_format or ""
    if "%" in time_format:
        stamps = formatted_times(text, time_format)
        refuse_cells(cells, stamps.isna(), f"has a time that does not fit {show(time_format)}", "Correct one of them.")
        return Parsed(stamps)
    if time_format == "number" or looks_numeric(text.iloc[:N_FIRST_CELLS]).mean() > 0.9:
        return parse_numbers(text, options, sep)
    text = _with_separators(text)
    for kind in (pa.timestamp("ns"), pa.timestamp("ns", "UTC")):
        if (stamps := arrow_cast(text, kind)) is not None:
            return Parsed(stamps.dt.tz_localize(None), days=tuple(text.iloc[:N_FIRST_CELLS].str[:10].unique()))

    text = text.str.lower()
    dates, is_date = parse_dates(cells, text, options)
    if dates is not None:
        return dates
    parts, is_clock = matched_parts(text, TIME_OF_DAY)
    if is_clock.all() and _are_times_of_day(text, time_format):
        return Parsed(pd.Series(times_of_day(cells, parts).astype("m8[ns]"), cells.index))
    durations, is_duration = _durations(cells, text, time_format)
    if is_duration.all():
        return Parsed(durations)

    is_short = ~is_duration & text.str.replace(",", ".").str.match(_SHORT_CLOCK).to_numpy(bool)
    if is_short.any():
        raise ambiguous(
            f"Column {show(cells.name)} has a time that may be hours and minutes, or minutes and seconds: "
            f"{show(cells[is_short].iloc[0])} in {rows_of(cells, is_short)}.",
            Reading("these are hours and minutes", {"time_format": "h:m"}),
            Reading("these are minutes and seconds", {"time_format": "m:s"}),
        )
    is_usual = max((looks_numeric(text).to_numpy(), is_date, is_duration), key=np.count_nonzero)
    refuse_cells(cells, ~is_usual, "has a time that is no number, date or duration like the others", *GIVE_FORMAT)
    return parse_numbers(text, options, sep)


def _from_day_numbers(days: pd.Series) -> pd.Series:
    if days.dtype.kind not in "iuf":
        return days
    milliseconds = (days.astype(float) * 86_400_000).round()
    return SPREADSHEET_EPOCH + pd.Series(milliseconds.to_numpy().astype("m8[ms]"), days.index, name=days.name)


def parse_times(cells: pd.Series, options: Options, sep: str | None = None) -> Parsed:
    """Give numbers, timestamps in UTC or durations, with the missing cells missing."""
    if options.time_format == "excel":
        days = parse_times(cells, replace(options, time_format="number"), sep)
        return days._replace(values=_from_day_numbers(days.values))
    has_codes = "%" in (options.time_format or "")
    if options.time_format not in (None, "number", YEAR_FIRST, *SHORT_CLOCKS) and not has_codes:
        remedy = f"Give number, excel, h:m, m:s, {YEAR_FIRST} or strptime's codes."
        raise DataError(f"time_format is {show(options.time_format)}.", remedy)
    if isinstance(cells.dtype, pd.PeriodDtype):
        period = {"M": "months", "Q": "quarters", "Y": "years"}.get(cells.dt.freq.rule_code[0])
        return Parsed(cells.dt.to_timestamp(), {"unit": options.unit or period})
    if isinstance(cells.dtype, pd.CategoricalDtype) or pd.api.types.infer_dtype(cells) in ("time", "date"):
        return parse_times(cells.astype(TEXT), replace(options, time_format=_format_of_objects(cells, options)), sep)
    if not is_text(cells) and not (has_codes and cells.dtype.kind in "iuf"):
        return Parsed(cells)
    if not has_codes and (numbers := plain_numbers(cells, options, sep)) is not None:
        return Parsed(numbers)

    text = stripped(cells)
    is_present = text.notna().to_numpy()
    if not is_present.any():
        return Parsed(pd.Series(np.nan, cells.index, name=cells.name))
    parsed = _parse_present(cells[is_present], text[is_present], options, sep)
    times = parsed.values.set_axis(np.flatnonzero(is_present))
    if times.dtype.kind == "i" and times.max() > 2**53:
        # Beside missing cells they would become floats, and be rounded.
        times = times.astype("Int64")
    return parsed._replace(values=times.reindex(range(len(cells))).set_axis(cells.index).rename(cells.name))


def _format_of_objects(cells: pd.Series, options: Options) -> str | None:
    """Give the format of a column once it is text. Python's dates and clocks are written by ISO 8601."""
    return options.time_format if isinstance(cells.dtype, pd.CategoricalDtype) else None
