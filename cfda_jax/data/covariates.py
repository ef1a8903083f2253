"""Covariates, given or taken from the calendar, and what the weights mean."""

from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from cfda_jax.data.aliases import Label, Table
from cfda_jax.data.columns import as_frame
from cfda_jax.data.metadata import Design
from cfda_jax.data.records import Records
from cfda_jax.data.selection import by_id
from cfda_jax.errors import DataError, check_choice, listing, show

CALENDAR = ("weekday", "hour", "month", "year")
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def with_covariates(records: Records, table: Table | pd.Series) -> Records:
    if isinstance(table, pd.Series) and table.name is None:
        raise DataError("The covariate has no name.", 'Give it one, as with .rename("sex").')
    frame = (
        table.to_frame()
        if isinstance(table, pd.Series)
        else table
        if isinstance(table, pd.DataFrame)
        else as_frame(table)
    )
    if not frame.columns.is_unique:
        raise DataError(f"Covariate {listing(frame.columns[frame.columns.duplicated()])} comes twice.", "Keep one.")
    if set(records.ids.names) <= set(frame.columns) and frame.index.names != records.ids.names:
        frame = frame.set_index(list(records.ids.names))
    frame = by_id(frame, records.ids, "The table of covariates", row_numbers=records.row_numbers)
    if len(frame) != len(records):
        raise DataError(
            f"There are {len(frame):,} rows of covariates for {len(records):,} individuals.", "Index them by the ids."
        )
    frame = frame.reset_index(drop=True)
    if records.covariates is not None:
        frame = records.covariates.reset_index(drop=True).drop(columns=frame.columns, errors="ignore").join(frame)
    changes = records.changing
    if changes:
        changes = changes._replace(table=changes.table.drop(columns=frame.columns, errors="ignore"))
    records = replace(records, covariates=frame, changing=changes if changes and changes.table.shape[1] else None)
    if records.design is None or records.design.unit is None:
        return records
    return with_design(records, records.design.weights, records.design.unit)


def with_design(records: Records, weights: str, unit: Label) -> Records:
    check_choice("weights", weights, ("sampling", "frequency"))
    if unit is False:
        return replace(records, design=Design(weights, None, is_independent=True))
    names = [] if records.covariates is None else list(records.covariates.columns)
    records.refuse_changing([unit])
    if unit is not None and unit not in names:
        if unit not in records.ids.names:
            raise DataError(
                f"The unit {show(unit)} is neither a covariate ({listing(names) or 'there are none'}) nor part of "
                "the id.",
                f"Read it with covariates=[{show(unit)}], or add it with paths.with_covariates.",
            )
        records = with_covariates(records, pd.DataFrame({unit: records.ids.get_level_values(unit)}, records.ids))
    if (
        unit is not None
        and records.covariates is not None
        and (lacking := records.covariates[unit].isna().to_numpy()).any()
    ):
        raise DataError(
            f"The unit {show(unit)} is missing for {lacking.sum():,} paths ({records.name(lacking)}).",
            "Give each path its unit.",
        )
    return replace(records, design=Design(weights, unit))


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
    if kept := [name for name in names if name in earlier and earlier[name].tolist() != calendar[name].tolist()]:
        records = records.noted(f"Covariate {listing(kept)} was there already, and is kept in place of the calendar's.")
    return with_covariates(records, calendar[[name for name in names if name not in kept]])
