"""Reads columns of numbers, dates or durations as times in one unit."""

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
_ABBREVIATIONS = {
    "ns": "nanoseconds",
    "us": "microseconds",
    "ms": "milliseconds",
    "s": "seconds",
    "min": "minutes",
    "h": "hours",
    "d": "days",
    "D": "days",
}
_SINGULARS = {unit.removesuffix("s"): unit for unit in SECONDS}
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# Larger whole numbers do not fit a float.
_LARGEST_EXACT = 2**53
# The rounding of dates does no harm if they lie so many times as far apart as it moves them.
_HARMLESS_DISTANCE = 1000
# The clocks of one place do not change twice within this time.
_LEAST_SEASON = np.timedelta64(7, "D")

# The kinds of times, under NumPy's letters for their types.
NUMBERS = "f"
DATES = "M"
DURATIONS = "m"


class TableClock(NamedTuple):
    """A table's time columns as exact ticks, and the rule by which ticks become times.

    Numbers are their own ticks. Dates and durations are counted in whole ticks, so that no order is lost by rounding.
    """

    ticks: list[np.ndarray]
    """An array for each column."""
    ticks_per_unit: float
    from_start: bool
    """Whether times count from each individual's start."""
    notes: tuple[str, ...] = ()
    scale: TimeScale = TimeScale()
    dates: pd.Series | None = None
    """The first column, if it holds dates."""

    def times(self, ticks: np.ndarray, start_ticks: np.ndarray | None = None) -> np.ndarray:
        """Convert ticks to times in the chosen unit. `start_ticks` has, for each, the first tick of its individual."""
        if self.from_start and start_ticks is not None:
            ticks = ticks - start_ticks
        return np.true_divide(ticks, self.ticks_per_unit, dtype=float)

    def annotate(self, records: Records, owners: np.ndarray | None) -> Records:
        """Give paths their time scale and, given the owners of the first column's rows, their first dates."""
        records = replace(records, scale=self.scale).noted(*self.notes)
        if self.dates is None or owners is None:
            return records
        rows = earliest_rows(owners, self.ticks[0], len(records))
        began = as_written(self.dates.iloc[rows]).to_numpy()
        zone = getattr(self.dates.dtype, "tz", None)
        if zone is None and has_zone(self.dates):
            sample = self.dates.iloc[hourly_rows(typed_clock(self.dates).to_numpy())]
            instants = typed_clock(sample).to_numpy()
            zone = written_zone(instants, as_written(sample).to_numpy() - instants)
        return replace(records, began=np.where(rows >= 0, began, np.datetime64("NaT", "s")), zone=zone)


def read_clock(columns: Sequence[pd.Series], unit: str | None, origin: str | None) -> TableClock:
    """Read time columns of one kind.

    Numbers stay as they are, unless a float would round them. By default, dates count from each individual's start,
    in their `natural_unit`.
    """
    check_choice("origin", origin, (None, "start", "calendar"))
    unit = full_unit(unit)
    typed = [typed_clock(cells) for cells in columns]
    kinds = {kind_of(cells) for cells in typed}
    if len(kinds) > 1:
        names = listing([cells.name for cells in columns])
        raise DataError(f"Columns {names} mix numbers, dates and durations.", "Write them all in the same way.")
    if kinds == {NUMBERS}:
        return _clock_of_numbers(typed, unit, origin)
    dates = columns[0] if kinds == {DATES} else None
    return _clock_with_unit(typed, unit or natural_unit(typed), origin, dates)


def _clock_of_numbers(columns: Sequence[pd.Series], unit: str | None, origin: str | None) -> TableClock:
    """Read columns of plain numbers, which take no unit."""
    if unit is not None:
        raise DataError(
            f"A unit was given, but {show(columns[0].name)} holds plain numbers, whose own unit is unknown.",
            "Leave unit= out; to rescale numbers use paths.warp_time.",
            "Leave --unit out: it applies to dates and durations.",
        )
    ticks = [cells.to_numpy() for cells in columns]
    if origin is None and any(array.dtype.kind == "i" and array.max(initial=0) > _LARGEST_EXACT for array in ticks):
        note = "Times count from each individual's start, since the numbers are too large to be held exactly."
        return TableClock(ticks, ticks_per_unit=1.0, from_start=True, notes=(note,))
    if origin != "start":
        _warn_of_rounding(columns)
    return TableClock(ticks, ticks_per_unit=1.0, from_start=origin == "start")


def _clock_with_unit(
    columns: Sequence[pd.Series], unit: str, origin: str | None, dates: pd.Series | None
) -> TableClock:
    """Read typed columns of dates or durations. `dates` is the first column as it was given, or None for durations."""
    resolution = max((cells.dt.unit for cells in columns), key=_TICKS_PER_SECOND.__getitem__)
    ticks = [cells.dt.as_unit(resolution).to_numpy().view(np.int64) for cells in columns]
    ticks_per_unit = _TICKS_PER_SECOND[resolution] * SECONDS[unit]

    from_start = origin == "start" or (dates is not None and origin is None)
    is_calendar = dates is not None and not from_start
    if is_calendar and resolution == "ns":
        named_ticks = [pd.Series(array, name=cells.name) for array, cells in zip(ticks, columns, strict=True)]
        _warn_of_rounding(named_ticks, _HARMLESS_DISTANCE)
    if unit in MONTHS_IN and whole_months(columns):
        ticks = [cells.to_numpy().astype("M8[M]").view(np.int64) for cells in columns]
        ticks_per_unit = MONTHS_IN[unit]

    note = f"Times are in {unit.removeprefix('mean ')}"
    if from_start:
        note += " since each individual's start"
    elif is_calendar:
        note += " since 1970-01-01"
    return TableClock(ticks, ticks_per_unit, from_start, (f"{note}.",), TimeScale(unit, calendar=is_calendar), dates)


def _warn_of_rounding(columns: Sequence[pd.Series], harmless_distance: float | None = None) -> None:
    """Warn once of whole numbers that a float cannot hold, unless all lie `harmless_distance` rounding steps apart."""
    for cells in columns:
        if cells.dtype.kind != "i" or not len(cells):
            continue
        ticks = cells.to_numpy(np.int64)
        if max(ticks.max(), -ticks.min()) <= _LARGEST_EXACT or (ticks.astype(float).astype(np.int64) == ticks).all():
            continue
        step = np.spacing(float(np.abs(ticks).max()))
        if harmless_distance is None or (np.diff(np.unique(ticks)) < harmless_distance * step).any():
            warn(
                f"The times in column {show(cells.name)} are too large to be held exactly, and are rounded to steps "
                f"of {step:,.0f} of their smallest unit."
            )
            return


def earliest_rows(owners: np.ndarray, ticks: np.ndarray, n_paths: int) -> np.ndarray:
    """Give the row of each individual's earliest time, or -1 if they have none."""
    earliest_ticks = np.full(n_paths, ticks.max())
    np.minimum.at(earliest_ticks, owners, ticks)
    candidates = np.flatnonzero(ticks == earliest_ticks[owners])
    rows = np.full(n_paths, -1)
    rows[owners[candidates]] = candidates
    return rows


def kind_of(typed: pd.Series) -> str:
    """Tell whether a column from `typed_clock` holds `NUMBERS`, `DATES` or `DURATIONS`."""
    return NUMBERS if typed.dtype.kind == "i" else typed.dtype.kind


def has_zone(dates: pd.Series) -> bool:
    """Tell by its first cell whether a column holds dates with a time zone."""
    return getattr(dates.iloc[0], "tzinfo", None) is not None


def typed_clock(cells: pd.Series) -> pd.Series:
    """Give a column of times its NumPy type, also if it holds Python objects or Arrow values. Zones become UTC."""
    if isinstance(cells.dtype, pd.ArrowDtype | pd.CategoricalDtype):
        cells = pd.Series(cells.to_numpy(), index=cells.index, name=cells.name)
    if isinstance(cells.dtype, pd.PeriodDtype):
        return cells.dt.to_timestamp()
    inferred = pd.api.types.infer_dtype(cells)
    if inferred in ("date", "datetime", "datetime64"):
        return pd.to_datetime(cells, utc=True).dt.tz_localize(None) if has_zone(cells) else pd.to_datetime(cells)
    if inferred in ("timedelta", "timedelta64"):
        return pd.to_timedelta(cells)

    numbers = pd.to_numeric(cells, errors="coerce").astype(float)
    # Unsigned and Python integers become floats, unless that would round them and int64 can hold them.
    are_other_integers = inferred == "integer" and cells.dtype.kind != "i"
    if are_other_integers and _LARGEST_EXACT < numbers.abs().max() < 2.0**63 and not cells.hasnans:
        return cells.astype(np.int64)
    refuse_cells(
        cells,
        ~np.isfinite(numbers),
        "has a time that is no finite number",
        "Correct it. Dates and durations held as text need pandas.to_datetime, pandas.to_timedelta or cf.read.",
        "Correct it.",
    )
    return cells if cells.dtype.kind == "i" else numbers


def hourly_rows(instants: np.ndarray) -> np.ndarray:
    """Pick a row from each hour that has any, in the order of time. That is enough to see when the clocks change."""
    hours = pd.Series(instants.astype("M8[h]").view(np.int64))
    return hours.drop_duplicates().sort_values().index.to_numpy()


def written_zone(instants: np.ndarray, offsets: np.ndarray) -> pd.Series | None:
    """Tabulate the offsets of the `hourly_rows`. Give None if they change too often to be those of one place."""
    hours = instants.astype("M8[h]").astype("M8[us]")
    changes = hours[1:][offsets[1:] != offsets[:-1]]
    if (np.diff(changes) < _LEAST_SEASON).any():
        return None
    return pd.Series(offsets, hours)


def as_written(dates: pd.Series) -> pd.Series:
    """Give the dates as the local clock showed them, without their zone."""
    if isinstance(dates.dtype, pd.DatetimeTZDtype):
        return dates.dt.tz_localize(None)
    if has_zone(dates):
        # Where summer time changes the offset, pandas has no type for the column.
        local_dates = [date.replace(tzinfo=None) for date in dates]
        return pd.to_datetime(pd.Series(local_dates, index=dates.index))
    return typed_clock(dates)


def full_unit(unit: str | None) -> str | None:
    """Give the full name of a unit that may be abbreviated or in the singular. Raise if it is unknown."""
    if isinstance(unit, str):
        unit = (_ABBREVIATIONS | _SINGULARS).get(unit, unit)
    check_choice("unit", unit, (None, *SECONDS))
    return unit


def natural_unit(columns: Sequence[pd.Series]) -> str:
    """Give days for dates without a time of day, and seconds for other timestamps and for durations."""
    for times in _present_times(columns):
        if times.dtype.kind != DATES or not (times == times.astype("M8[D]")).all():
            return "seconds"
    return "days"


def whole_months(columns: Sequence[pd.Series]) -> bool:
    """Tell whether all times are dates that start a month, or all end one. Months are then counted by the calendar."""
    all_dates = _present_times(columns)
    if any(dates.dtype.kind != DATES for dates in all_dates):
        return False
    if all(_start_months(dates) for dates in all_dates):
        return True
    one_day = np.timedelta64(1, "D")
    return all(_start_months(dates + one_day) for dates in all_dates)


def _start_months(dates: np.ndarray) -> bool:
    # The conversion is slow, and the first dates nearly always show that the answer is no.
    return all((part == part.astype("M8[M]")).all() for part in (dates[:100], dates))


def _present_times(columns: Sequence[pd.Series]) -> list[np.ndarray]:
    """Give the times of each column that has any, typed and without the missing ones."""
    return [typed_clock(cells.dropna()).to_numpy() for cells in columns if cells.notna().any()]


def past_the_end(starts: pd.Series, ends: pd.Series, unit: str | None) -> tuple[pd.Series, str | None]:
    """Move inclusive ends to the instants at which their periods are over. Give these, and the unit to count in.

    A period is a whole number or a day. If all dates start a month, it is a month, a quarter or a year.
    """
    starts = typed_clock(starts)
    ends = typed_clock(ends)
    unit = full_unit(unit)
    fault = "has an end that is no whole period"
    remedy = "Leave inclusive out: it is for whole numbers and for dates without a time of day."
    if kind_of(ends) != DATES:
        is_no_period = ends % 1 != 0 if kind_of(ends) == NUMBERS else ends.notna()
        refuse_cells(ends, is_no_period, fault, remedy)
        return ends + 1, unit
    refuse_cells(ends, ends != ends.dt.normalize(), fault, remedy)

    dates = pd.concat([starts, ends])
    are_months = dates.dtype.kind == DATES and dates.dt.is_month_start.all() and unit in (None, *MONTHS_IN)
    if not are_months:
        return ends + pd.Timedelta(days=1), unit
    unit = unit or "months"
    all_start_a_unit = ((dates.dt.month - 1) % MONTHS_IN[unit] == 0).all()
    return ends + pd.DateOffset(months=MONTHS_IN[unit] if all_start_a_unit else 1), unit
