"""Reads the times that stand for none, such as 9999-12-31 for "has not ended" or 1900-01-01 for "unknown"."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of, rows_of
from cfda_jax.data.time_units import DATES, as_written, typed_clock
from cfda_jax.errors import DataError, Reading, ambiguous, show

# The values of a column of marks, besides 0.
OPEN = 1
UNKNOWN = -1
# No real record is as late, so such a date always means "not yet".
OPEN_YEAR = 2999
_OPEN_NUMBERS = (9999, 99999, 999999, 9999999, 99999999, 99991231)
# The earliest days of spreadsheets and databases lie before this year, and the latest from the other on.
_EARLY_YEAR = 1905
_LATE_YEAR = 2049
# The days from which SAS and Stata, and Unix, count. They may well be real.
_ZERO_DAYS = ("1960-01-01", "1970-01-01")
# A placeholder lies at least so many years from all real dates.
_DISTANT_YEARS = 20


def marks_column(name: Label) -> str:
    """Name the column that says which times of this one were `OPEN` or `UNKNOWN`."""
    return f"cfda_jax.placeholders of {name}"


def masked_placeholders(times: pd.Series, missing_time: Any = None) -> dict[Label, Any]:
    """Give the array of a column without its placeholders and, if it has any, the `marks_column` too."""
    marks = np.zeros(len(times), np.int8)
    is_dated = times.dtype.kind == DATES
    if is_dated and times.max().year >= OPEN_YEAR:
        marks[(times.dt.year >= OPEN_YEAR).to_numpy()] = OPEN
    listed = [] if missing_time is False or times.isna().all() else names_of(missing_time)
    for placeholder in listed:
        try:
            value = np.datetime64(str(placeholder), "D") if is_dated else float(str(placeholder))
        except ValueError:
            cause = f"missing_time is {show(placeholder)}, which column {show(times.name)} cannot hold."
            raise DataError(cause, "Give a date such as 1900-01-01 for dates, and a number for numbers.") from None
        is_late = value >= np.datetime64(str(_LATE_YEAR), "D") if is_dated else value > 0
        is_placeholder = (as_written(times).to_numpy("M8[D]") if is_dated else times.to_numpy()) == value
        marks[is_placeholder] = OPEN if is_late else UNKNOWN
    if not marks.any():
        return {times.name: times.array}
    return {times.name: times.mask(marks != 0).array, marks_column(times.name): marks}


def resolve_placeholders(
    table: pd.DataFrame,
    ids: Sequence[Label],
    first: Label,
    ends: Sequence[Label],
    is_extended: bool,
    latest: Any = None,
) -> tuple[pd.DataFrame, list[str]]:
    """Act on the marks of the rows' `first` times, if they have such a column, and of their `ends`. Give notes too.

    A row without its first time is left out. What has not ended goes on until the `latest` record, by default the
    table's. If the paths are extended anyway, as to an export, an open end stays missing.
    """
    marked = [name for name in (*names_of(first), *ends) if marks_column(name) in table]
    if not marked:
        return table, []
    if latest is None:
        known = [table[name].dropna() for name in (*names_of(first), *ends)]
        latest = max((typed_clock(times).max() for times in known if len(times)), default=None)
    zone = getattr(table[marked[0]].dtype, "tz", None)
    if zone is not None and latest is not None:
        latest = latest.tz_localize("UTC").tz_convert(zone)
    ends_at_latest = not is_extended and latest is not None

    table, notes, n_open = table.copy(deep=False), [], 0
    for end in (name for name in marked if name in ends):
        is_open = table[marks_column(end)].to_numpy() != 0
        notes.append(f"The end in column {show(end)} is open in {rows_of(table, is_open)}.")
        if ends_at_latest:
            table[end] = table[end].mask(is_open, latest)
            n_open += is_open.sum()
    if first in marked:
        marks = table[marks_column(first)].to_numpy()
        is_left_out = (marks != 0) & table[first].isna().to_numpy()
        notes.append(f"Left out for lack of a real time in column {show(first)}: {rows_of(table, is_left_out)}.")
        closing = _closing_rows(table, ids, first, marks == OPEN, latest) if ends_at_latest else table[:0]
        table = pd.concat([table[~is_left_out], closing])
        n_open += len(closing)
    if n_open:
        notes.append(f"What has not ended goes on until the latest record, {show(latest).removesuffix(' 00:00:00')}.")
    return table, notes


def _closing_rows(
    table: pd.DataFrame, ids: Sequence[Label], time: Label, is_awaited: np.ndarray, latest: Any
) -> pd.DataFrame:
    """Repeat, at the latest time, the last real row of everyone whose next event is still awaited."""
    if not ids:
        return table[:0]
    owners = [table[name].to_numpy() for name in ids]
    is_waiting = pd.Series(is_awaited).groupby(owners).transform("any").to_numpy()
    in_order = table[is_waiting & table[time].notna().to_numpy()].sort_values(time, kind="stable")
    last_rows = in_order.drop_duplicates(list(ids), keep="last")
    closing = last_rows[last_rows[time] < latest].copy()
    closing[time] = closing[time].mask(closing[time].notna(), latest)
    return closing


def with_open_ends(
    table: pd.DataFrame, ids: Any, first: Label, end: Label, is_extended: bool
) -> tuple[pd.DataFrame, list[str]]:
    """Read dates such as 9999-12-31 in a table in memory as `resolve_placeholders` does."""
    table = table.copy(deep=False)
    for name in (first, end):
        if list(table.columns).count(name) == 1 and table[name].dtype.kind == DATES:
            for masked_name, cells in masked_placeholders(table[name]).items():
                table[masked_name] = cells
    return resolve_placeholders(table, names_of(ids) if end is None else (), first, names_of(end), is_extended)


def may_be_placeholders(times: pd.Series) -> bool:
    """Tell whether any of these times has a value that is used as a placeholder."""
    if times.dtype.kind != DATES:
        return bool(times.isin(_OPEN_NUMBERS).any())
    dates = as_written(times)
    return bool((_are_turns_of_years(dates) | np.isin(dates.to_numpy("M8[D]"), np.array(_ZERO_DAYS, "M8[D]"))).any())


def _are_turns_of_years(dates: pd.Series) -> np.ndarray:
    return (100 * dates.dt.month + dates.dt.day).isin([1230, 1231, 101]).to_numpy()


def refuse_placeholders(times: pd.Series) -> None:
    """Raise if any of these distinct times, which include the extremes, may stand for none."""
    is_dated = times.dtype.kind == DATES
    is_suspect = _are_distant_marks(as_written(times)) if is_dated else _are_large_nines(times)
    if is_suspect.any():
        suspects = times[is_suspect]
        values = sorted({str(date.date()) for date in suspects}) if is_dated else [int(suspects.iloc[0])]
        raise ambiguous(
            f"{show(values[0])} in column {show(times.name)} ({rows_of(suspects[:1], [True])}) lies far from all other "
            "times, as a placeholder does.",
            Reading("it stands for an open end or an unknown time", {"missing_time": values}),
            Reading("it is a real time", {"missing_time": False}),
        )


def _are_large_nines(times: pd.Series) -> np.ndarray:
    """Mask the largest number if it is such as 9999, and far above all others."""
    if times.dtype.kind not in "if" or times.max() not in _OPEN_NUMBERS:
        return np.zeros(len(times), bool)
    is_largest = (times == times.max()).to_numpy()
    return is_largest & bool(times[~is_largest].max() < times.max() / 4)


def _are_distant_marks(dates: pd.Series) -> np.ndarray:
    """Mask the days at the turn of a year that lie decades before, or after, the recent dates."""
    years = dates.dt.year.to_numpy()
    is_turn = _are_turns_of_years(dates)
    is_zero = np.isin(dates.to_numpy("M8[D]"), np.array(_ZERO_DAYS, "M8[D]"))
    is_early, is_late = is_turn & (years < _EARLY_YEAR), is_turn & (years >= _LATE_YEAR)
    real_years = years[~(is_early | is_zero | is_late)]
    if not len(real_years) or real_years.min() < _EARLY_YEAR:
        return np.zeros(len(dates), bool)
    distances = np.maximum(real_years.min() - years, years - real_years.max())
    # A first date of 1970 may be a birth, if the others span a life as well.
    least_distances = np.where(is_zero, max(_DISTANT_YEARS, 2 * np.ptp(real_years)), _DISTANT_YEARS)
    return (is_early | is_zero | is_late) & (distances >= least_distances)
