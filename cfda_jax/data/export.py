"""A cohort as a table or as padded tensors."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Times
from cfda_jax.data.censoring import refuse_censored
from cfda_jax.data.checks import refuse_overlaps
from cfda_jax.data.labels import label_index
from cfda_jax.data.packed import Padded
from cfda_jax.data.precision import are_too_large, rounded_times
from cfda_jax.data.ragged import ranges
from cfda_jax.data.records import NO_STATE, Records
from cfda_jax.errors import DataError


def as_times(times: Times) -> np.ndarray:
    """One or several times as a vector."""
    try:
        vector = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        vector = np.array([np.nan])
    if vector.ndim != 1 or not len(vector) or not np.isfinite(vector).all():
        raise DataError("times is not a list of finite numbers.", "Give a number or a one-dimensional array of them.")
    return vector


def as_labels(records: Records, codes: np.ndarray) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, label_index(records.states, None))


def _table(records: Records, owners: np.ndarray, codes: np.ndarray, **times: np.ndarray) -> pd.DataFrame:
    table = records.ids[owners].to_frame(index=False).assign(**times, state=as_labels(records, codes))
    return table.assign(weight=records.weights[owners]) if records.is_weighted else table


def to_events(records: Records) -> pd.DataFrame:
    refuse_overlaps(records, "An events table")
    return _table(records, records.owners, records.codes, time=records.times)


def to_spells(records: Records) -> pd.DataFrame:
    spells = records.spells()
    keys = spells.owners * len(records.states) + spells.codes
    ends, lasting = records.ends[spells.owners], spells.ends > spells.starts
    # That a path closes in the state of its last spell goes without saying.
    spells = spells.take((spells.starts < ends) | ~np.isin(keys, keys[lasting & (spells.ends == ends)]))
    idle = np.setdiff1d(np.arange(len(records)), spells.owners)
    nothing = np.full(len(idle), np.nan)
    spells = spells.joined(type(spells)(idle, nothing, nothing, np.full(len(idle), NO_STATE)))
    spells = spells.take(np.argsort(spells.owners, kind="stable"))
    return _table(records, spells.owners, spells.codes, start=spells.starts, end=spells.ends)


def codes_at(records: Records, times: np.ndarray, prolong: bool = False) -> np.ndarray:
    """Each individual's state code at each time: -1 in a gap, before the start and, unless prolonged, after the end."""
    order = np.argsort(times)
    grid = times[order]
    firsts = np.searchsorted(grid, records.times)
    stops = np.roll(firsts, -1)
    stops[records.lasts] = len(grid) if prolong else np.searchsorted(grid, records.ends, side="right")
    heads = firsts[records.offsets[:-1]]
    codes = np.full((len(records), len(grid)), NO_STATE, records.codes.dtype)
    places = np.arange(len(grid))
    codes[(places >= heads[:, None]) & (places < stops[records.lasts, None])] = np.repeat(records.codes, stops - firsts)
    return codes[:, np.argsort(order)]


def wide_frame(records: Records, codes: np.ndarray, times: np.ndarray) -> pd.DataFrame:
    columns = {place: as_labels(records, column) for place, column in enumerate(codes.T)}
    return pd.DataFrame(columns, records.ids).set_axis(pd.Index(times, name="time"), axis=1)


def to_wide(records: Records, times: Times) -> pd.DataFrame:
    refuse_overlaps(records, "A wide table")
    grid = as_times(times)
    return wide_frame(records, codes_at(records, grid), grid)


def needs_float64(records: Records) -> bool:
    """Tell whether float32 would blur the stays of this cohort."""
    starts_far_from_0 = len(records) and abs(records.extremes[0, 0]) > np.ptp(records.extremes)
    return bool(starts_far_from_0) and are_too_large(records.times, records.next_times - records.times)


def refuse_rounding(records: Records) -> None:
    """Refuse times that JAX would round on their way into a kernel, where a `Padded` can no longer tell."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64 and needs_float64(records):
        raise rounded_times("Export and use them inside jax.enable_x64(True)")


def pad(records: Records, least_width: int = 2) -> Padded:
    refuse_censored(
        records, "pad, in which a gap is time in no state,", "For a censored cohort, or blank cells, use paths.pack()."
    )
    lengths = records.lengths
    width = max(least_width, lengths.max(initial=0))
    times: Any = np.repeat(records.ends[:, None], width, axis=1)
    states: Any = np.full(times.shape, NO_STATE, np.int32)
    places = ranges(np.arange(len(records)) * width, lengths)
    times.reshape(-1)[places], states.reshape(-1)[places] = records.times, records.codes
    weights: Any = records.weights.copy()
    return Padded(times, states, weights)
