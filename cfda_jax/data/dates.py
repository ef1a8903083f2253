"""Turns a cohort's times back into dates, on the clock as it was written."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cfda_jax.data.metadata import Zone
from cfda_jax.data.records import Records
from cfda_jax.data.time_units import MONTHS_IN, SECONDS


def local_dates(records: Records, owners: Int[np.ndarray, " time"], times: Float[np.ndarray, " time"]) -> np.ndarray:
    """Give the date at each time of these paths. The cohort must have dates, and count its times in a plain unit."""
    assert records.began is not None
    unit = str(records.scale.unit)
    began = records.began.astype("M8[us]")[owners]
    elapsed = times - records.starts[owners]
    if unit in MONTHS_IN and _are_calendar_months(records):
        return _months_later(began, np.round(elapsed * MONTHS_IN[unit]).astype(int))
    # Times since 1970 are not exact to the microsecond, and one that falls just short of midnight would lose a day.
    milliseconds = np.round(elapsed * SECONDS[unit] * 1000).astype("m8[ms]")
    if records.zone is None:
        return began + milliseconds
    return _later_in_zone(began, milliseconds, records.zone)


def _are_calendar_months(records: Records) -> bool:
    """Tell whether the times were counted in the calendar's months, as they are if all dates start or end one."""
    began = pd.DatetimeIndex(records.began)
    months = records.times * MONTHS_IN[str(records.scale.unit)]
    return bool((began.is_month_start | began.is_month_end).all() and np.allclose(months, months.round()))


def _months_later(began: np.ndarray, n_months: np.ndarray) -> np.ndarray:
    """Move the starts of months to the starts of later ones, and the ends to the ends."""
    to_start = pd.DatetimeIndex(began).is_month_end.astype("m8[D]")
    return ((began + to_start).astype("M8[M]") + n_months).astype("M8[us]") - to_start


def _later_in_zone(began: np.ndarray, elapsed: np.ndarray, zone: Zone) -> np.ndarray:
    """Give what a clock shows after some time has passed, in which it may have been put forward or back."""
    if isinstance(zone, pd.Series):
        offsets = zone.to_numpy()
        changes = zone.index.to_numpy()[1:]
        first_offsets = offsets[np.searchsorted(changes + offsets[1:], began, side="right")]
        instants = began - first_offsets + elapsed
        return instants + offsets[np.searchsorted(changes, instants, side="right")]
    starts = pd.DatetimeIndex(began).tz_localize(zone, ambiguous=np.ones(len(began), bool))
    return (starts + pd.TimedeltaIndex(elapsed)).tz_localize(None).to_numpy()
