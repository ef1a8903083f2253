"""The day as the unit of errors. Cases that begin on one day share its pace, so they observe its weekday only once."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cfda_jax.covariates.columns import covariates_of
from cfda_jax.covariates.id_parts import part_names
from cfda_jax.data.covariates import calendar_of
from cfda_jax.data.metadata import Design
from cfda_jax.data.records import Records

DAY = "day"
# The unit has this name where the cohort has a column "day" of its own.
DAY_BEGUN = "day begun"
# A covariate of the user's follows the date if so many paths, beside those with its commonest value, bear that out.
LEAST_REPEATS = 30


def start_days(records: Records) -> np.ndarray:
    """Give the day on which each path began."""
    assert records.began is not None
    return records.began.astype("M8[D]")


def calendar_terms(records: Records, variables: pd.DataFrame) -> list[str]:
    """Name the variables that follow from when a path began: the calendar's own, and such as a weekend or a holiday."""
    if records.began is None:
        return []
    calendar = calendar_of(records.began)
    days = start_days(records)
    terms = []
    for name, values in variables.items():
        is_of_calendar = name in calendar and values.tolist() == calendar[name].tolist()
        if is_of_calendar or _follows_day(values, days):
            terms.append(str(name))
    return terms


def _follows_day(values: pd.Series, days: np.ndarray) -> bool:
    """Tell whether the paths of a day always share their value, in too many cases for that to be chance."""
    by_day = values.groupby(days)
    if by_day.nunique().max() != 1:
        return False
    repeats_by_value = (by_day.count() - 1).groupby(by_day.first(), observed=True).sum()
    return bool(repeats_by_value.sum() - repeats_by_value.max() >= LEAST_REPEATS)


def day_unit(records: Records) -> str:
    """Name the unit of days so that it hides none of the cohort's columns."""
    is_taken = DAY in covariates_of(records) or DAY in part_names(records.ids)
    return DAY_BEGUN if is_taken else DAY


def in_days(records: Records, unit: str) -> Records:
    """Make the day on which a path began the unit of the design, under this name."""
    covariates = covariates_of(records).assign(**{unit: start_days(records).astype(np.int64)})
    kind_of_weights = "sampling" if records.design is None else records.design.weights
    return replace(records, covariates=covariates, design=Design(kind_of_weights, unit))
