"""Gives a cohort covariates, from a table or from the calendar, and a sampling design."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label, Table
from cfda_jax.data.changes import Changes
from cfda_jax.data.columns import as_frame
from cfda_jax.data.metadata import Design
from cfda_jax.data.records import Records
from cfda_jax.data.selection import by_id
from cfda_jax.errors import DataError, check_choice, listing, show

CALENDAR = ("weekday", "hour", "month", "year", "year_month")
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def with_covariates(records: Records, table: Table | pd.Series) -> Records:
    """Add constant covariates. They replace any of the same names, whether these were constant or changing."""
    covariates = _by_position(_as_covariates(table), records)
    if records.covariates is not None:
        earlier = records.covariates.reset_index(drop=True)
        covariates = earlier.drop(columns=covariates.columns, errors="ignore").join(covariates)
    records = replace(records, covariates=covariates, changing=_without(records.changing, covariates.columns))
    if records.design is None or records.design.unit is None:
        return records
    # The design's unit may have been replaced, so it is checked again.
    return with_design(records, records.design.weights, records.design.unit)


def _as_covariates(table: Table | pd.Series) -> pd.DataFrame:
    """Convert a table or a Series to a frame. Raise unless its columns have distinct names."""
    if isinstance(table, pd.Series):
        if table.name is None:
            raise DataError("The covariate has no name.", 'Give it one, as with .rename("sex").')
        return table.to_frame()
    frame = table if isinstance(table, pd.DataFrame) else as_frame(table)
    if not frame.columns.is_unique:
        raise DataError(f"Covariate {listing(frame.columns[frame.columns.duplicated()])} comes twice.", "Keep one.")
    return frame


def _by_position(frame: pd.DataFrame, records: Records) -> pd.DataFrame:
    """Put the rows in the cohort's order, by the ids in their columns or their index, and number them from 0."""
    id_names = records.ids.names
    has_id_columns = set(id_names) <= set(frame.columns)
    if has_id_columns and frame.index.names != id_names:
        frame = frame.set_index(list(id_names))
    frame = by_id(frame, records.ids, "The table of covariates", row_numbers=records.row_numbers)
    if len(frame) != len(records):
        raise DataError(
            f"There are {len(frame):,} rows of covariates for {len(records):,} individuals.", "Index them by the ids."
        )
    return frame.reset_index(drop=True)


def _without(changes: Changes | None, names: pd.Index) -> Changes | None:
    """Drop these covariates from those that change. Give None if none is left."""
    if changes is None:
        return None
    table = changes.table.drop(columns=names, errors="ignore")
    return changes._replace(table=table) if len(table.columns) else None


def with_design(records: Records, weights: str, unit: Label) -> Records:
    """Set what the weights mean, and the unit that joins dependent paths. False declares all paths independent."""
    check_choice("weights", weights, ("sampling", "frequency"))
    if unit is False:
        return replace(records, design=Design(weights, unit=None, is_independent=True))
    records.refuse_changing([unit])
    if unit is not None:
        records = _with_unit_as_covariate(records, unit)
        assert records.covariates is not None
        is_missing = records.covariates[unit].isna().to_numpy()
        if is_missing.any():
            raise DataError(
                f"The unit {show(unit)} is missing for {is_missing.sum():,} paths ({records.name(is_missing)}).",
                "Give each path its unit.",
            )
    return replace(records, design=Design(weights, unit))


def _with_unit_as_covariate(records: Records, unit: Label) -> Records:
    """Copy the unit from the ids into the covariates, unless it is there. Raise if it is in neither."""
    names = [] if records.covariates is None else list(records.covariates.columns)
    if unit in names:
        return records
    if unit not in records.ids.names:
        raise DataError(
            f"The unit {show(unit)} is neither a covariate ({listing(names) or 'there are none'}) nor part of the id.",
            f"Read it with covariates=[{show(unit)}], or add it with paths.with_covariates.",
        )
    return with_covariates(records, pd.DataFrame({unit: records.ids.get_level_values(unit)}, index=records.ids))


def calendar_of(began: np.ndarray) -> pd.DataFrame:
    """Tabulate the `CALENDAR` covariates of some dates."""
    dates = pd.DatetimeIndex(began)
    return pd.DataFrame(
        {
            "weekday": pd.Categorical(dates.day_name(), WEEKDAYS, ordered=True),
            "hour": dates.hour,
            # December is not twelve times January, so a formula must take the month for a factor.
            "month": pd.Categorical(dates.month, range(1, 13), ordered=True),
            "year": dates.year,
            "year_month": pd.Categorical(dates.to_period("M")).rename_categories(str).astype(object),
        }
    )


def with_calendar(records: Records, names: Iterable[Any]) -> Records:
    """Add covariates from the date on which each path began. A covariate that has one of these names is kept."""
    names = list(names)
    for name in names:
        check_choice("A name of the calendar", name, CALENDAR)
    if records.began is None:
        raise DataError(
            f"The calendar's {listing(names)} would come from the date on which each path began, but the times are "
            "no dates.",
            "Read rows with dates, giving time_format= if they look like numbers, or use paths.with_covariates.",
            "Name a column of the file, or give --time-format if the times are dates that look like numbers.",
        )
    calendar = calendar_of(records.began)
    earlier = pd.DataFrame() if records.covariates is None else records.covariates
    clashing = [name for name in names if name in earlier and earlier[name].tolist() != calendar[name].tolist()]
    if clashing:
        note = f"Covariate {listing(clashing)} was there already, and is kept in place of the calendar's."
        records = records.noted(note)
    return with_covariates(records, calendar[[name for name in names if name not in clashing]])
