"""Reads wall clocks, which pass midnight and change with summer time. The order of the rows tells what they do not."""

import zoneinfo
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cfda_jax.data.columns import refuse_cells, rows_of
from cfda_jax.data.time_units import DATES
from cfda_jax.errors import DataError, Reading, ambiguous, show, warn

NO_TIME = np.timedelta64(0, "s")
HOUR = np.timedelta64(1, "h")
DAY = np.timedelta64(1, "D")
# Rows that follow one another so closely, and evenly, are a recording.
_LONGEST_EPOCH = np.timedelta64(5, "m")
_MOST_CHANGES = 100
# A zone for each of the commonest rules by which clocks change.
_ZONES = ("Europe/Paris", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney", "Pacific/Auckland")


def steps_within(times: pd.Series, keys: Sequence[np.ndarray]) -> np.ndarray:
    """Give the time since the row before that has the same keys. It is missing for a first row."""
    return times.reset_index(drop=True).groupby(list(keys), sort=False, dropna=False).diff().to_numpy()


def _days_passed(steps: np.ndarray, keys: Sequence[np.ndarray], least_step: np.timedelta64 = NO_TIME) -> np.ndarray:
    """Give each row a day for each time that the clock has gone back, by more than `least_step`, under its keys."""
    return pd.Series(steps < -least_step).groupby(list(keys), sort=False, dropna=False).cumsum().to_numpy() * DAY


def over_midnight(
    columns: Sequence[pd.Series], keys: Sequence[np.ndarray], shares_date: np.ndarray, has_zone: bool
) -> list[pd.Series]:
    """Move starts that are earlier than the one before, and ends that are earlier than their start, to the next day.

    `columns` are the starts and perhaps the ends. In a zone, a clock may go back by an hour within one night.
    """
    starts, *others = columns
    least_step = HOUR if has_zone else NO_TIME
    days = _days_passed(steps_within(starts, keys), keys, least_step)
    moved = [starts + days]
    for ends in others:
        is_next_day = (ends < starts - least_step).to_numpy()
        moved.append(ends + np.where(shares_date, days + is_next_day * DAY, NO_TIME))
    return moved


def in_zone(times: pd.Series, zone: str, is_repeat: np.ndarray | bool = False) -> pd.Series:
    """Give local times their zone. In the hour that comes twice, `is_repeat` masks those of the second."""
    try:
        rules = zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError, TypeError, OSError):
        raise DataError(f"The time zone {show(zone)} is unknown.", "Give a name such as Europe/Paris.") from None
    zoned = times.dt.tz_localize(rules, ambiguous=~np.broadcast_to(is_repeat, len(times)), nonexistent="NaT")
    fault = f"has a time that the clocks of {zone} skipped"
    refuse_cells(times, zoned.isna() & times.notna(), fault, "Correct it, or name another zone.")
    return zoned


def _come_twice(times: pd.Series, zone: str) -> np.ndarray:
    """Mask the local times of the hour that is repeated when summer time ends."""
    return (times.dt.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna() & times.notna()).to_numpy()


def in_zone_by_order(columns: Sequence[pd.Series], owners: np.ndarray, zone: str) -> list[pd.Series]:
    """Give columns of local times their zone. An hour is repeated from where an individual's clock goes back in it."""
    by_row = pd.Series(np.column_stack([times.to_numpy() for times in columns]).ravel())
    places = np.flatnonzero(_come_twice(by_row, zone))
    is_repeat = np.zeros(len(by_row), bool)
    if len(places):
        nights = [owners[places // len(columns)], by_row.to_numpy("M8[D]")[places]]
        is_repeat[places] = _days_passed(steps_within(by_row[places], nights), nights) > NO_TIME
        is_told = pd.Series(is_repeat[places]).groupby(nights).transform("any").to_numpy()
        if not is_told.all():
            rows = rows_of(columns[0], np.isin(np.arange(len(owners)), places[~is_told] // len(columns)))
            warn(f"The times in {rows} came twice in {zone}. Nothing tells which is meant, so the earlier is taken.")
    masks = is_repeat.reshape(-1, len(columns)).T
    return [in_zone(times, zone, mask) for times, mask in zip(columns, masks, strict=True)]


def may_go_back(times: pd.Series, ids: pd.DataFrame) -> bool:
    """Tell quickly whether anyone's row may be up to an hour before the one above it."""
    steps = np.diff(times.to_numpy())
    rows = np.flatnonzero((steps < NO_TIME) & (steps >= -HOUR))
    is_same_id = (ids.iloc[rows].reset_index(drop=True) == ids.iloc[rows + 1].reset_index(drop=True)).all(axis=1)
    # A table that is sorted by time goes back only now and then, and perhaps between two individuals.
    return bool(is_same_id.any() or 0 < len(rows) <= _MOST_CHANGES)


def refuse_repeated_hour(times: pd.Series, owners: np.ndarray) -> None:
    """Raise if someone's rows are in order, except where their clock goes back as it does when summer time ends."""
    steps = steps_within(times, [owners])
    is_back = (steps < NO_TIME) & (steps > -12 * HOUR)
    is_only = np.bincount(owners, is_back)[owners] == 1
    is_suspect = is_back & is_only & (steps >= -HOUR)
    steps_before = pd.Series(steps).groupby(owners).shift().to_numpy()
    is_change = is_suspect & (steps_before <= _LONGEST_EPOCH) & (steps_before - steps == HOUR)

    readings = []
    suspects = times[is_suspect]
    zones = _ZONES if times.dtype.kind == DATES else ()
    for zone in zones:
        fits_zone = _come_twice(suspects, zone) & _come_twice(suspects - steps[is_suspect], zone)
        if fits_zone.any():
            is_change[np.flatnonzero(is_suspect)[fits_zone]] = True
            readings.append(Reading(f"the clocks change as in {zone}", {"timezone": zone}))
    if is_change.any():
        raise ambiguous(
            f"The clock in column {show(times.name)} goes back to {show(times[is_change].iloc[0])} in "
            f"{rows_of(times, is_change)}, as when summer time ends. Dates with their timezone, or numbered epochs, "
            "would tell the true times.",
            *readings,
            Reading("the clock never changes, and the rows are out of order", {"timezone": "UTC"}),
        )
