"""Exports a cohort as a table of events, a table of spells or a wide table."""

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Times
from cfda_jax.data.checks import refuse_overlaps
from cfda_jax.data.labels import label_index
from cfda_jax.data.records import NO_STATE, Records, Spells
from cfda_jax.errors import DataError


def as_times(times: Times) -> np.ndarray:
    """Convert one or several times to a vector. Raise unless they are finite numbers."""
    try:
        vector = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        vector = np.array([np.nan])
    if vector.ndim != 1 or not len(vector) or not np.isfinite(vector).all():
        raise DataError("times is not a list of finite numbers.", "Give a number or a one-dimensional array of them.")
    return vector


def as_labels(records: Records, codes: np.ndarray) -> pd.Categorical:
    """Convert codes to the cohort's states, which are missing where there is no state."""
    return pd.Categorical.from_codes(codes, label_index(records.states, name=None))


def to_events(records: Records) -> pd.DataFrame:
    """Give a table with a row for each record."""
    refuse_overlaps(records, "An events table")
    return _long_table(records, records.owners, records.codes, time=records.times)


def to_spells(records: Records) -> pd.DataFrame:
    """Give a table with a row for each spell. Someone who was never in a state gets a row with only an id."""
    spells = records.spells()

    # That a path closes in the state of its last spell goes without saying.
    path_ends = records.ends[spells.owners]
    owner_and_state = spells.owners * len(records.states) + spells.codes
    lasts_to_end = (spells.ends > spells.starts) & (spells.ends == path_ends)
    is_implied = (spells.starts >= path_ends) & np.isin(owner_and_state, owner_and_state[lasts_to_end])
    spells = spells.take(~is_implied)

    without_spells = np.setdiff1d(np.arange(len(records)), spells.owners)
    no_times = np.full(len(without_spells), np.nan)
    no_states = np.full(len(without_spells), NO_STATE)
    spells = spells.joined(Spells(without_spells, no_times, no_times, no_states))
    spells = spells.take(np.argsort(spells.owners, kind="stable"))
    return _long_table(records, spells.owners, spells.codes, start=spells.starts, end=spells.ends)


def _long_table(records: Records, owners: np.ndarray, codes: np.ndarray, **time_columns: np.ndarray) -> pd.DataFrame:
    """Build a table with the id, the given columns of times, the state and, for a weighted cohort, the weight."""
    table = records.ids[owners].to_frame(index=False).assign(**time_columns, state=as_labels(records, codes))
    return table.assign(weight=records.weights[owners]) if records.is_weighted else table


def to_wide(records: Records, times: Times) -> pd.DataFrame:
    """Give a table with a row for each individual, and a column with their state at each time."""
    refuse_overlaps(records, "A wide table")
    grid = as_times(times)
    return wide_frame(records, codes_at(records, grid), grid)


def wide_frame(records: Records, codes: np.ndarray, times: np.ndarray) -> pd.DataFrame:
    """Label a matrix of codes by individual and time with the cohort's states, its ids and these times."""
    # The columns are numbered at first, since a time may come twice.
    columns = {number: as_labels(records, column) for number, column in enumerate(codes.T)}
    return pd.DataFrame(columns, index=records.ids).set_axis(pd.Index(times, name="time"), axis=1)


def codes_at(records: Records, times: np.ndarray, prolong: bool = False) -> np.ndarray:
    """Give the code of each individual's state at each time.

    It is `NO_STATE` in a gap, before the path's start and, unless the path is to be prolonged, after its end.
    """
    order = np.argsort(times)
    grid = times[order]
    # Each record holds in the columns from its first up to its stop, where the next record takes over.
    first_columns = np.searchsorted(grid, records.times)
    stop_columns = np.roll(first_columns, -1)
    stop_columns[records.lasts] = len(grid) if prolong else np.searchsorted(grid, records.ends, side="right")

    columns = np.arange(len(grid))
    is_in_path = (columns >= first_columns[records.firsts, None]) & (columns < stop_columns[records.lasts, None])
    codes = np.full((len(records), len(grid)), NO_STATE, records.codes.dtype)
    codes[is_in_path] = np.repeat(records.codes, stop_columns - first_columns)
    return codes[:, np.argsort(order)]
