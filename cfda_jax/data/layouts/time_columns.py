"""The times that the column names of a wide table stand for."""

import datetime
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.layouts.time_codes import formatted_times, period_of, warn_of_codes
from cfda_jax.data.text import TEXT
from cfda_jax.data.time_units import full_unit, natural_unit, read_clock
from cfda_jax.errors import DataError, listing, show, warn

MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august", "september"]
MONTHS += ["october", "november", "december"]
_NUMBERED = re.compile(r"(\D*?)((?:(?<![^\W\d])-)?\d{1,15}(?:[.,]\d{1,20})?(?:e[-+]?\d{1,2})?)(\D*)")
_LAST_NUMBER = re.compile(r"(.*\d\D+)(\d{1,15})(\D*)")
_CLOCK = re.compile(r"\D*(\d{1,2})[:h](\d{2})(?::(\d{2}))?\D*")
_QUARTER = re.compile(r"\D*(\d{4})[-_ .]?q([1-4])|\D*q([1-4])[-_ .]?(\d{4})")
_MONTHLY = re.compile(r"([a-z]{3,9})[-._ /]?(\d{1,2}|\d{4})")
_ISO = re.compile(r"x?(\d{4})[-./](\d{2})(?:[-./](\d{2})(?:[ t]00:00:00)?)?")
_BAND = re.compile(r"(\D*?)(\d{1,4})(?:\s*(-|\u2013|/|to|_to_|_|\.)\s*(\d{1,4})|\s*(?:\+|plus))(\D*)")
# The months of some other languages, where they do not begin as the English ones do.
_FOREIGN_MONTH = re.compile(
    r"(ene|gen|janv|j\u00e4n|f[e\u00e9]v|m\u00e4r|mae|mrz|mrt|maa|mars|abr|avr|mai|mag|mei|maj|giu|jui|lug|ago|ao[u\u00fb]|set|"
    r"okt|ott|out|dez|dic|d\u00e9c|des|jun|jul|sept)[^\W\d_]{0,6}[-._ /]?(\d{1,2}|\d{4})"
)
BANDS = "bands"

_Reading = tuple[list[Label], list[float], str]


def month_number(word: str) -> int | None:
    """1 for `jan` or `January`; None for a word that is no month."""
    matches = [number for number, name in enumerate(MONTHS, 1) if len(word) >= 3 and name.startswith(word.lower())]
    return matches[0] if matches else None


def _text(name: Label) -> str:
    return str(name).strip().lower()


def _families(names: Sequence[Label], pattern: re.Pattern[str]) -> list[list[tuple[Label, float]]]:
    """The sets of names that differ only in a number, largest first."""
    families = defaultdict(list)
    for name in names:
        if (match := pattern.fullmatch(_text(name))) and not match[1].startswith("unnamed"):
            families[match[1], match[3]].append((name, float(match[2].replace(",", "."))))
    return sorted((own for own in families.values() if len(own) > 1), key=len, reverse=True)


def _numbered(names: Sequence[Label]) -> _Reading:
    """The largest family, such as `0`, `time_0.5s` or `a15`, or else one such as `act1_2`."""
    ranked = _families(names, _NUMBERED) or _families(names, _LAST_NUMBER) or [[]]
    if len(ranked) > 1 and len(ranked[0]) == len(ranked[1]):
        return [], [], ""
    return [name for name, _ in ranked[0]], [time for _, time in ranked[0]], ""


def _rivals(names: Sequence[Label], chosen: Sequence[Label]) -> str:
    others = [name for name in names if name not in chosen]
    families = [*_families(others, _NUMBERED), *_families(others, _LAST_NUMBER)]
    spans = [f"{show(own[0][0])} to {show(own[-1][0])}" for own in families if 2 * len(own) >= len(chosen)]
    return f"; {' and '.join(spans[:4])} could be the times" if spans else ""


def _warn_of_passed_over(candidates: Sequence[Label], names: Sequence[Label]) -> None:
    if len(names) < 2:
        return
    places = sorted(map(list(candidates).index, names))
    is_monthly = bool(_monthly(names)[0])
    passed = [
        name
        for place, name in enumerate(candidates)
        if name not in names
        and _text(name)
        and (places[0] < place < places[-1] or (is_monthly and _FOREIGN_MONTH.fullmatch(_text(name))))
    ]
    taken = f"Columns {show(names[0])} to {show(names[-1])} are read as the path"
    if rivals := _rivals(candidates, names):
        warn(f"{taken}{rivals} too. Choose with columns= (--columns).")
    elif passed:
        warn(
            f"{taken}, and {listing(passed)} among them are ignored. Say which are times with columns= and times= "
            f"(--columns, --times)."
        )


def _over_midnight(seconds: np.ndarray) -> np.ndarray:
    """A diary's columns are in order, and may run on into the next day."""
    wraps = np.diff(seconds, prepend=seconds[:1]) < -43200
    return seconds + 86400 * np.cumsum(wraps) * (wraps.sum() == 1) - seconds[np.argmin(seconds) * (wraps.sum() != 1)]


def _clocked(names: Sequence[Label]) -> _Reading:
    found = [(name, match) for name in names if (match := _CLOCK.fullmatch(_text(name)))]
    if not found:
        return [], [], ""
    seconds = _over_midnight(np.array([3600.0 * int(m[1]) + 60 * int(m[2]) + int(m[3] or 0) for _, m in found]))
    return (
        [name for name, _ in found],
        list(seconds),
        f"seconds since {found[int(seconds.argmin())][0]}, as hours and minutes",
    )


def _quarterly(names: Sequence[Label]) -> _Reading:
    found = {
        name: 4.0 * int(m[1] or m[4]) + int(m[2] or m[3]) for name in names if (m := _QUARTER.fullmatch(_text(name)))
    }
    first = min(found, key=found.__getitem__, default=None)
    return list(found), [count - found[first] for count in found.values()], f"quarters since {first}"


def _formatted(names: Sequence[Label], time_format: str, unit: str | None) -> _Reading:
    """The names that fit a format, as they are or after a common prefix."""
    text = pd.Series([str(name).strip() for name in names], dtype=TEXT)
    stamps, prefixes = formatted_times(text, time_format), text.str.extract(r"^(\D*)")[0]
    if stamps.count() < 2:
        stamps = formatted_times(text.str.replace(r"^\D*", "", regex=True), time_format)
        stamps = stamps.where(prefixes.isin(prefixes[stamps.notna()].mode()[:1]))
    stamps = stamps.dropna()
    if stamps.empty:
        return [], [], ""
    if not re.search("%[Yydj]", time_format) and "%H" in time_format:
        stamps = pd.to_timedelta(
            pd.Series(_over_midnight((stamps - stamps.min()).dt.total_seconds().to_numpy()), stamps.index), unit="s"
        )
    unit = full_unit(unit) or period_of(time_format) or natural_unit([stamps])
    clock = read_clock([stamps], unit, "start")
    times = clock.times(clock.ticks[0], clock.ticks[0].min())
    return [names[place] for place in stamps.index], list(times), f"{unit} since {names[stamps.idxmin()]}"


def _monthly(names: Sequence[Label]) -> _Reading:
    """A month with its year, as in `Jul.93`, or with its day, as in `jan01`."""
    matches = ((name, _MONTHLY.fullmatch(_text(name))) for name in names)
    found = [(name, month, int(m[2])) for name, m in matches if m and (month := month_number(m[1]))]
    if not found:
        return [], [], ""
    kept, months, numbers = (list(values) for values in zip(*found, strict=True))
    if len(found) > 1 and months[0] == months[1] and max(numbers) <= 31 and min(numbers) >= 1:
        leap = (2, 29) in zip(months, numbers, strict=True)
        firsts = [datetime.date(2000 if leap else 2001, month, 1).timetuple().tm_yday for month in months]
        return kept, [first + day - 1.0 for first, day in zip(firsts, numbers, strict=True)], "days of the year"
    # Two-digit years wrap at the turn of the century.
    wrap = 1200 if max(numbers) < 100 else np.inf
    counts = [12.0 * year + month for year, month in zip(numbers, months, strict=True)]
    steps = [count - counts[0] for count in counts]
    steps = [step + wrap if step < -wrap / 2 else step for step in steps]
    return kept, [step - min(steps) for step in steps], f"months since {kept[int(np.argmin(steps))]}"


def _dated(names: Sequence[Label]) -> _Reading:
    """ISO dates or months: `2021-03-01`, `2021-03`."""
    found = [(name, match) for name in names if (match := _ISO.fullmatch(_text(name)))]
    kept = [name for name, _ in found]
    dates = pd.to_datetime([f"{m[1]}-{m[2]}-{m[3] or '01'}" for _, m in found], format="%Y-%m-%d", errors="coerce")
    if not found or dates.hasnans or any(re.fullmatch(r"\d+\.\d+", _text(name)) for name in kept):
        return [], [], ""
    if all(match[3] is None for _, match in found):
        months = 12.0 * dates.year + dates.month
        return kept, list(months - months.min()), f"months since {dates.min():%Y-%m}"
    return kept, list((dates - dates.min()).days.astype(float)), f"days since {dates.min():%Y-%m-%d}"


def _banded(names: Sequence[Label]) -> _Reading:
    """Bands that follow one another, such as `15-19`, `1980-82` or `15-20`. There is one more time, for their end."""
    found = [(name, match) for name in names if (match := _BAND.fullmatch(_text(name)))]
    kinds = [(match[1], match[5]) for _, match in found]
    found = [own for own, kind in zip(found, kinds, strict=True) if kind == max(kinds, key=kinds.count)]
    found.sort(key=lambda own: int(own[1][2]))
    closed = [match for _, match in found if match[4]]
    if len(found) < 2 or not closed or any(not match[4] for _, match in found[:-1]):
        return [], [], ""
    lows = np.array([float(match[2]) for _, match in found])
    highs = np.array([float(match[2][: -len(match[4])] * (len(match[2]) == 4) + match[4]) for match in closed])
    highs += 100 * ((highs < lows[: len(highs)]) & (highs > 1000) & (highs % 100 < 10))
    widths = highs - lows[: len(highs)]
    joins = set(lows[1:] - highs[: len(lows) - 1])
    # 1.2 and 2.3 are more likely numbers, and q1_2 and q2_3 questions.
    is_doubtful = closed[0][3] in "._" and (len(found) < 3 or widths.min() < 2 or not closed[0][1])
    if joins not in ({0}, {1}) or widths.min() + min(joins) <= 0 or is_doubtful:
        return [], [], ""
    end = highs[-1] + joins.pop() if len(closed) == len(found) else 2 * lows[-1] - lows[-2]
    return [name for name, _ in found], [*lows, end], BANDS


def header_times(names: Sequence[Label]) -> _Reading:
    """The names that stand for times, these times, and their unit where the names give one."""
    readers = _banded, _dated, _monthly, _clocked, _quarterly, _numbered
    return max((reader(names) for reader in readers), key=lambda reading: len(reading[0]))


def time_columns(
    header: Sequence[Label],
    used: Sequence[Label],
    columns: Any,
    times: Any,
    time_format: str | None = None,
    unit: str | None = None,
) -> tuple[list[Label], np.ndarray, tuple[str, ...]]:
    """The time columns in order of time, their times, and notes on how they were understood.

    Bands have one more time, at which the last of them ends.
    """
    candidates = [name for name in header if name not in used] if columns is None else list(columns)
    coded = times is None and "%" in (time_format or "")
    names, read, unit = _formatted(candidates, str(time_format), unit) if coded else header_times(candidates)
    if times is None and time_format is None and not unit:
        padded = (
            any(re.search(r"(?<!\d)0\d[1-5]\d(?!\d)", _text(name)) for name in names)
            and min(np.diff(np.sort(read)), default=0) > 1
        )
        warn_of_codes(f"the column names {listing(names, 3)}", np.array(read), padded)
    if times is not None:
        try:
            read, unit = list(np.asarray(times, float).ravel()), ""
        except (TypeError, ValueError):
            raise DataError("times are not all numbers.", "Give one number per column.") from None
        if columns is not None or len(candidates) == len(read) or not names:
            names = candidates
        if len(names) != len(read):
            raise DataError(
                f"There are {len(read)} times for {len(names)} columns ({listing(names)}).",
                "Give one time per column, and name the columns with columns=.",
                "Give one time per column, and name the columns with --columns.",
            )
    elif len(names) < 2 or (columns is not None and len(names) < len(candidates)):
        raise DataError(
            f"No times can be read from the column names {listing(candidates, 8)}{_rivals(candidates, [])}.",
            "Name the columns with columns= and give their times=.",
            "Name the columns with --columns and give their --times.",
        )
    if columns is None:
        _warn_of_passed_over(candidates, names)
    order = np.argsort(read)
    names = [names[place] for place in order[: len(names)]]
    grid = np.array(read)[order]
    if len(grid) < 2 or not np.isfinite(grid).all() or (np.diff(grid) == 0).any():
        raise DataError(
            f"Columns {listing(names)} have the times {listing(grid)}, not two or more distinct finite numbers.",
            "Give times=.",
            "Give --times.",
        )
    notes = [f"Columns {names[0]} to {names[-1]} are the times {show(grid[0])} to {show(grid[-1])}"]
    notes[0] += f", in {unit}." if unit else "."
    if ignored := [name for name in candidates if name not in names]:
        notes.append(f"Columns that are no time, and are ignored: {listing(ignored, 10)}.")
    return names, grid, tuple(notes)
