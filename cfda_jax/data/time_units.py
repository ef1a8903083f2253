"""Columns of numbers, dates or durations as times in one unit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.columns import refuse_cells
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.records import Records
from cfda_jax.errors import DataError, check_choice, listing, show, warn

SECONDS = {
    "nanoseconds": 1e-9,
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 7 * 86400.0,
    "months": 365.25 / 12 * 86400.0,
    "quarters": 365.25 / 4 * 86400.0,
    "years": 365.25 * 86400.0,
}
MONTHS_IN = {"months": 1, "quarters": 3, "years": 12}
# Under these names they keep their mean length even where all dates start a month.
SECONDS |= {f"mean {unit}": SECONDS[unit] for unit in MONTHS_IN}
_SHORT = {"ns": "nanoseconds", "us": "microseconds", "ms": "milliseconds", "s": "seconds", "min": "minutes"}
_SHORT |= {"h": "hours", "d": "days", "D": "days"} | {unit[:-1]: unit for unit in SECONDS}
# Larger whole numbers do not fit a float.
EXACT = 2**53
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


class TimeReading(NamedTuple):
    """Time columns as exact ticks, and how ticks become times. Dates stay integers so that no order is lost."""

    ticks: list[np.ndarray]
    ticks_per_unit: float
    from_start: bool
    notes: tuple[str, ...]
    scale: TimeScale = TimeScale()
    dates: pd.Series | None = None
    """The first column, if it holds dates."""

    def times(self, ticks: np.ndarray, starts: np.ndarray | None = None) -> np.ndarray:
        """Ticks in the chosen unit. `starts` are the first ticks of their owners."""
        if self.from_start and starts is not None:
            ticks = ticks - starts
        return np.true_divide(ticks, self.ticks_per_unit, dtype=float)

    def label(self, records: Records, owners: np.ndarray | None) -> Records:
        """The paths with their unit and, given the owners of the first column's rows, the dates on which they began."""
        records = replace(records, scale=self.scale).noted(*self.notes)
        if self.dates is None or owners is None:
            return records
        rows = earliest_rows(owners, self.ticks[0], len(records))
        began = as_written(self.dates.iloc[rows]).to_numpy()
        return replace(records, began=np.where(rows >= 0, began, np.datetime64("NaT")))


def earliest_rows(owners: np.ndarray, ticks: np.ndarray, n_paths: int) -> np.ndarray:
    """The row of each individual's earliest time, or -1 if they have none."""
    firsts = np.full(n_paths, ticks.max())
    np.minimum.at(firsts, owners, ticks)
    earliest = np.flatnonzero(ticks == firsts[owners])
    rows = np.full(n_paths, -1)
    rows[owners[earliest]] = earliest
    return rows


def as_written(dates: pd.Series) -> pd.Series:
    """What the clock showed, without its zone."""
    if isinstance(dates.dtype, pd.DatetimeTZDtype):
        return dates.dt.tz_localize(None)
    if getattr(dates.iloc[0], "tzinfo", None) is not None:
        # Where summer time changes the offset, pandas has no type for the column.
        return pd.to_datetime(pd.Series([own.replace(tzinfo=None) for own in dates], dates.index))
    return typed_clock(dates)


def typed_clock(values: pd.Series) -> pd.Series:
    """Give a column of Python objects or Arrow values its NumPy type."""
    if isinstance(values.dtype, pd.ArrowDtype | pd.CategoricalDtype):
        values = pd.Series(values.to_numpy(), values.index, name=values.name)
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    kind = pd.api.types.infer_dtype(values)
    if kind in ("date", "datetime", "datetime64"):
        zoned = getattr(values.iloc[0], "tzinfo", None) is not None
        return pd.to_datetime(values, utc=True).dt.tz_localize(None) if zoned else pd.to_datetime(values)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(values)
    numbers = pd.to_numeric(values, errors="coerce").astype(float)
    if kind == "integer" and values.dtype.kind != "i" and EXACT < numbers.abs().max() < 2.0**63 and not values.hasnans:
        return values.astype(np.int64)
    refuse_cells(
        values,
        ~np.isfinite(numbers),
        "has a time that is no finite number",
        "Correct it. Dates and durations held as text need pandas.to_datetime, pandas.to_timedelta or cf.read.",
        "Correct it.",
    )
    return values if values.dtype.kind == "i" else numbers


def natural_unit(columns: Sequence[pd.Series]) -> str:
    """Days for dates without a time of day, and seconds for other timestamps and for durations."""
    stamps = [typed_clock(values.dropna()).to_numpy() for values in columns if values.notna().any()]
    return "days" if all(s.dtype.kind == "M" and (s == s.astype("M8[D]")).all() for s in stamps) else "seconds"


def full_unit(unit: str | None) -> str | None:
    unit = _SHORT.get(unit, unit) if isinstance(unit, str) else unit
    check_choice("unit", unit, (None, *SECONDS))
    return unit


def whole_months(columns: Sequence[pd.Series]) -> bool:
    """Whether all are dates that start a month, or all dates that end one. Months are then counted by the calendar."""
    stamps = [typed_clock(values.dropna()).to_numpy() for values in columns if values.notna().any()]
    if any(own.dtype.kind != "M" for own in stamps):
        return False
    shifts = np.timedelta64(0, "D"), np.timedelta64(1, "D")
    return any(all((own + shift == (own + shift).astype("M8[M]")).all() for own in stamps) for shift in shifts)


def past_the_end(starts: pd.Series, ends: pd.Series, unit: str | None) -> tuple[pd.Series, str | None]:
    """Inclusive ends as the instants at which their periods are over, and the unit in which to count."""
    starts, ends, unit = typed_clock(starts), typed_clock(ends), full_unit(unit)
    remedy = "Leave inclusive out: it is for whole numbers and for dates without a time of day."
    if ends.dtype.kind != "M":
        refuse_cells(
            ends,
            ends % 1 != 0 if ends.dtype.kind in "if" else ends.notna(),
            "has an end that is no whole period",
            remedy,
        )
        return ends + 1, unit
    refuse_cells(ends, ends != ends.dt.normalize(), "has an end that is no whole period", remedy)
    both = pd.concat([starts, ends])
    if not (both.dtype.kind == "M" and both.dt.is_month_start.all() and unit in (None, *MONTHS_IN)):
        return ends + pd.Timedelta(days=1), unit
    months = MONTHS_IN[unit := unit or "months"]
    return ends + pd.DateOffset(months=months if ((both.dt.month - 1) % months == 0).all() else 1), unit


def _warn_of_rounding(columns: Sequence[pd.Series], harmless: float = np.inf) -> None:
    """Of whole numbers, unless the times lie `harmless` times as far apart as they are moved."""
    for values in (own for own in columns if own.dtype.kind == "i" and len(own)):
        ticks = values.to_numpy(np.int64)
        if max(ticks.max(), -ticks.min()) <= EXACT or (ticks.astype(float).astype(np.int64) == ticks).all():
            continue
        spacing = np.spacing(float(np.abs(ticks).max()))
        if np.isinf(harmless) or (np.diff(np.unique(ticks)) < harmless * spacing).any():
            warn(
                f"The times in column {show(values.name)} are too large to be held exactly, and are rounded to steps "
                f'of {spacing:,.0f} of their smallest unit. Give origin="start" (--origin start), which counts exactly '
                "from each path's start."
            )
            return


def read_clock(columns: Sequence[pd.Series], unit: str | None, origin: str | None) -> TimeReading:
    """Numbers stay as they are. Dates count from each individual's start, in days, or seconds if they have a time."""
    check_choice("origin", origin, (None, "start", "calendar"))
    unit = full_unit(unit)
    typed = [typed_clock(values) for values in columns]
    kinds = {values.dtype.kind.replace("i", "f") for values in typed}
    if len(kinds) > 1:
        names = listing([values.name for values in columns])
        raise DataError(f"Columns {names} mix numbers, dates and durations.", "Write them all in the same way.")
    if kinds == {"f"}:
        if unit is not None:
            raise DataError(
                f"A unit was given, but {show(columns[0].name)} holds plain numbers, whose own unit is unknown.",
                "Leave unit= out; to rescale numbers use paths.warp_time.",
                "Leave --unit out: it applies to dates and durations.",
            )
        if origin != "start":
            _warn_of_rounding(typed)
        return TimeReading([values.to_numpy() for values in typed], 1.0, origin == "start", ())
    finest = max((values.dt.unit for values in typed), key=_TICKS_PER_SECOND.__getitem__)
    ticks = [values.dt.as_unit(finest).to_numpy().view(np.int64) for values in typed]
    per_second, dated = _TICKS_PER_SECOND[finest], kinds == {"M"}
    if unit is None:
        unit = natural_unit(typed)
    from_start = origin == "start" or (dated and origin is None)
    since = " since each individual's start" if from_start else " since 1970-01-01" if dated else ""
    notes = (f"Times are in {unit.removeprefix('mean ')}{since}.",)
    scale = TimeScale(unit, calendar=dated and not from_start)
    clock = TimeReading(ticks, per_second * SECONDS[unit], from_start, notes, scale, columns[0] if dated else None)
    if scale.calendar and finest == "ns":
        _warn_of_rounding([pd.Series(own, name=values.name) for own, values in zip(ticks, typed, strict=True)], 1000)
    if unit in MONTHS_IN and whole_months(typed):
        months = [values.to_numpy().astype("M8[M]").view(np.int64) for values in typed]
        return clock._replace(ticks=months, ticks_per_unit=MONTHS_IN[unit])
    return clock
