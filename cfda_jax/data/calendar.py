"""Covariates from the date on which each path began."""

from collections.abc import Iterable

import pandas as pd

from cfda_jax.data.covariates import with_covariates
from cfda_jax.data.records import Records
from cfda_jax.errors import DataError, listing, warn

CALENDAR = ("weekday", "hour", "month", "year")
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def with_calendar(records: Records, names: Iterable[str] = CALENDAR) -> Records:
    names = list(names)
    if records.began is None:
        raise DataError(
            f"The calendar's {listing(names)} would come from the date on which each path began, but the times are "
            "no dates.",
            "Read rows with dates, giving time_format= if they look like numbers, or use paths.with_covariates.",
            "Name a column of the file, or give --time-format if the times are dates that look like numbers.",
        )
    dates = pd.DatetimeIndex(records.began)
    calendar = pd.DataFrame(
        {
            "weekday": pd.Categorical(dates.day_name(), WEEKDAYS, ordered=True),
            "hour": dates.hour,
            # December is not twelve times January, so a formula must take the month for a factor.
            "month": pd.Categorical(dates.month, range(1, 13), ordered=True),
            "year": dates.year,
        }
    )
    earlier = pd.DataFrame() if records.covariates is None else records.covariates
    if replaced := [name for name in names if name in earlier and earlier[name].tolist() != calendar[name].tolist()]:
        warn(f"Covariate {listing(replaced)} is replaced by the calendar's. To keep it, give it another name first.")
    return with_covariates(records, calendar[names])
