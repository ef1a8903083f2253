"""Reads tables with a row for each epoch or frame, as a hypnogram or the binary table of an ethogram has."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import BLANKS_ARE_UNKNOWN, refuse_cells, rows_of, words
from cfda_jax.data.layouts.indicators import indicator_values
from cfda_jax.data.ragged import offsets_of, run_ends, run_starts
from cfda_jax.data.records import NO_STATE, Records
from cfda_jax.data.roster import Roster
from cfda_jax.data.time_units import DATES, DURATIONS, SECONDS, read_clock, typed_clock
from cfda_jax.errors import DataError, listing, warn

# Times are evenly spaced if this share of the steps is their path's shortest.
EVEN_SHARE = 0.75
# A step of more epochs than this leaves one out.
_GAP_IN_EPOCHS = 1.5
# A clock that is set forward gains at most so many seconds.
_LONGEST_JUMP = 2 * 3600
EPOCH_NAME = "(epoch|frame)( ?(no|nr|num|number|index|idx))?"


def counts_epochs(name: Label) -> bool:
    """Tell whether a column's name says that it numbers epochs or frames."""
    return re.fullmatch(EPOCH_NAME, words(name)) is not None


def are_even(times: pd.Series) -> bool:
    """Tell whether most steps forward, from one row to the next, are equally long."""
    steps = times.diff().round(6)
    return bool((steps > 0).any() and steps[steps > 0].value_counts(normalize=True).max() >= EVEN_SHARE)


def are_epochs(name: Label, records: Records) -> bool:
    """Tell whether the times from the column of this name number epochs.

    They must be evenly spaced, since an "epoch" may also be a time since 1970.
    """
    if not counts_epochs(name):
        return False
    owners = records.owners
    steps = _steps(owners, records.times)
    n_even_steps = np.isclose(steps, _epoch_lengths(owners, steps)[owners]).sum()
    n_steps = len(steps) - len(records)
    gaps = _gaps(owners, records.times, np.diff(records.codes) == 0)
    return bool(n_even_steps >= EVEN_SHARE * n_steps or gaps.has_gap.any())


def with_last_epoch(records: Records) -> Records:
    """Let the last record of each path last for one epoch. The time of missing epochs is unknown."""
    owners = records.owners
    gaps = _gaps(owners, records.times, np.diff(records.codes) == 0)
    ends = records.ends + _epoch_lengths(owners, _steps(owners, records.times))
    longer = records.extended(np.ones(len(records), bool), ends, records.last_codes)
    longer = replace(longer, open_ends=True).noted(
        "Each row is an epoch, and a path's last lasts as long as the others."
    )
    if not gaps.has_gap.any():
        return longer
    # Each earlier path has gained a record.
    places = np.flatnonzero(gaps.has_gap) + owners[gaps.has_gap] + 1
    return replace(
        longer,
        times=np.insert(longer.times, places, gaps.starts),
        codes=np.insert(longer.codes, places, NO_STATE),
        offsets=longer.offsets + offsets_of(np.bincount(owners[gaps.has_gap], minlength=len(records))),
        missing_cells=True,
    ).noted(f"Epochs are missing ({records.name(np.unique(owners[gaps.has_gap]))}). {BLANKS_ARE_UNKNOWN}")


class _Gaps(NamedTuple):
    """The places at which a recording lacks epochs."""

    has_gap: np.ndarray
    """For each sorted row, whether epochs are missing after it."""
    starts: np.ndarray
    """The time of the first missing epoch of each gap."""


def _gaps(owners: np.ndarray, times: np.ndarray, repeats_state: np.ndarray) -> _Gaps:
    """Find the missing epochs between sorted rows. A path that lists only its changes of state has none.

    `repeats_state` tells for all rows but the last whether the next has the same state.
    """
    steps = _steps(owners, times)
    is_step = steps > 0
    if not (steps > _GAP_IN_EPOCHS * _epoch_lengths(owners, steps)[owners]).any():
        return _Gaps(np.zeros(len(times), bool), times[:0])
    usual_steps = pd.Series(steps[is_step]).groupby(owners[is_step]).quantile(0.5, interpolation="lower")
    lengths = usual_steps.reindex(range(owners.max() + 1), fill_value=0).to_numpy()[owners]
    is_even = is_step & (abs(steps - lengths) <= lengths / 10)
    n_steps, n_even_steps = np.bincount(owners, is_step), np.bincount(owners, is_even)
    n_repeats = np.bincount(owners, is_even & np.append(repeats_state, False))
    is_recording = (n_even_steps >= EVEN_SHARE * n_steps) | ((2 * n_even_steps >= n_steps) & (n_repeats > 0))
    has_gap = is_recording[owners] & (steps > _GAP_IN_EPOCHS * lengths)
    return _Gaps(has_gap, (times + lengths)[has_gap])


def with_unscored_rows(table: pd.DataFrame, owners: np.ndarray, time: Label, names: list[Label]) -> pd.DataFrame:
    """Add to a binary table a blank row where each run of missing epochs begins."""
    if table[time].hasnans:
        return table
    ticks = read_clock([table[time]], unit=None, origin="start").ticks[0]
    order = np.lexsort((ticks, owners))
    repeats_state = (np.diff(table[names].to_numpy(float, na_value=0)[order], axis=0) == 0).all(axis=1)
    gaps = _gaps(owners[order], ticks[order], repeats_state)
    if not gaps.has_gap.any():
        return table
    unscored = table.iloc[order[gaps.has_gap]].copy()
    lengths = gaps.starts - ticks[order][gaps.has_gap]
    if table[time].dtype.kind in (DATES, DURATIONS):
        lengths = lengths.astype(f"m8[{table[time].dt.unit}]")
    unscored[time] = unscored[time] + lengths
    unscored[names] = np.nan
    return pd.concat([table, unscored])


def timed_by_epochs(times: pd.Series, numbers: pd.Series, owners: np.ndarray) -> pd.Series:
    """Give the dates or clock times that follow from the epochs' numbers, where an individual's clock jumps.

    A clock that rests for hours has seen a pause, and is believed.
    """
    if times.dtype.kind not in (DATES, DURATIONS) or times.hasnans or numbers.hasnans:
        return times
    steps = times.reset_index(drop=True).groupby(owners).diff().dt.total_seconds()
    n_epochs = numbers.reset_index(drop=True).groupby(owners).diff()
    # A clock without its date starts anew at midnight.
    forward_steps = steps.mask(steps < -SECONDS["days"] / 2, steps + SECONDS["days"])
    lengths = (forward_steps / n_epochs).groupby(owners).transform("median")
    is_regular = ~((n_epochs <= 0) | (steps == 0)).groupby(owners).transform("any") & (lengths > 0)
    leads = forward_steps - n_epochs * lengths
    is_jump = (leads.abs() > lengths / 2) & (leads <= _LONGEST_JUMP)
    corrections = (forward_steps - steps - leads.where(is_jump, 0)).where(is_regular).fillna(0)
    shifts = pd.to_timedelta(corrections.groupby(owners).cumsum(), unit="s").dt.round("us")
    return times + shifts.to_numpy("m8[us]") if corrections.any() else times


def _steps(owners: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Give the time from each sorted row to its individual's next, or 0 for a last row."""
    return np.where(run_ends(owners), 0, np.diff(times, append=times[-1]))


def _epoch_lengths(owners: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Give each individual's shortest positive step. Someone who has none gets the shortest of all, or else 1."""
    is_positive = steps > 0
    positive_steps = pd.Series(steps[is_positive])
    shortest = positive_steps.groupby(owners[is_positive]).min()
    fallback = positive_steps.min() if len(positive_steps) else 1
    return shortest.reindex(range(owners.max() + 1), fill_value=fallback).to_numpy()


class Runs(NamedTuple):
    """The spells of a binary table, followed by one for each individual that spans their whole time of observation."""

    rows: np.ndarray
    """The row of the table in which each begins."""
    ends: pd.Series
    states: pd.Categorical
    """The state, which is missing for unknown time and for the whole spans."""
    is_whole_span: np.ndarray


def runs_of_ones(table: pd.DataFrame, people: Roster, time: Label, names: list[Label], inclusive: bool) -> Runs:
    """Find the spells in a table with a row for each time, and a 0/1 column of one of these `names` for each state.

    A row holds until the next. The last one closes the path, or if `inclusive` lasts as long as the others.
    """
    times = typed_clock(people.require(table, time, "time"))
    order = np.lexsort((read_clock([times], unit=None, origin="start").ticks[0], people.owners))
    owners = people.owners[order]
    row_ends = _row_ends(table[time].iloc[order], owners, times.to_numpy()[order], inclusive)
    is_on = _states_on(table, people, names)[:, order]
    labels = _state_labels(names)

    is_first = run_starts(owners)
    is_last = np.roll(is_first, -1)
    was_on = np.roll(is_on, 1, axis=1) & ~is_first
    stays_on = np.roll(is_on, -1, axis=1) & ~is_last
    run_codes, first_rows = np.nonzero(is_on & ~was_on)
    _, last_rows = np.nonzero(is_on & ~stays_on)
    if not inclusive:
        # A path closes in the states that go on into its last row, and these get an empty spell there.
        closing_codes, closing_rows = np.nonzero(is_on & was_on & is_last)
        run_codes = np.append(run_codes, closing_codes)
        first_rows = np.append(first_rows, closing_rows)
        last_rows = np.append(last_rows, closing_rows)

    n_runs = len(run_codes)
    is_unknown = run_codes == len(names)
    codes = np.append(np.where(is_unknown, NO_STATE, run_codes), np.full(is_first.sum(), NO_STATE))
    first_rows = np.append(first_rows, np.flatnonzero(is_first))
    last_rows = np.append(last_rows, np.flatnonzero(is_last))
    return Runs(
        rows=order[first_rows],
        ends=pd.Series(row_ends[last_rows]),
        states=pd.Categorical.from_codes(codes, labels),
        is_whole_span=np.arange(len(codes)) >= n_runs,
    )


def _row_ends(cells: pd.Series, owners: np.ndarray, times: np.ndarray, inclusive: bool) -> np.ndarray:
    """Give the time at which each sorted row is over. Raise if a time repeats; its `cells` are for that message."""
    ticks = times.view(np.int64) if times.dtype.kind in (DATES, DURATIONS) else times
    remedy = "List in id= (--id) all the columns that identify a recording."
    refuse_cells(cells, ~run_starts(owners, ticks), "repeats a time within an individual", remedy)
    ends_if_last = ticks
    if inclusive:
        ends_if_last = ticks + _epoch_lengths(owners, _steps(owners, ticks))[owners]
    return np.where(run_ends(owners), ends_if_last, np.roll(ticks, -1)).view(times.dtype)


def _states_on(table: pd.DataFrame, people: Roster, names: list[Label]) -> np.ndarray:
    """Mask for each state the rows in which it is on. One more mask, at the end, has the rows that were not scored."""
    cells = np.stack([indicator_values(table[name]) for name in names])
    # Where only the 1s are written, a blank row has no state. Otherwise it was not scored.
    is_unscored = np.isnan(cells).all(axis=0) & (cells == 0).any()
    has_blanks = np.isnan(cells).any(axis=0) & ~is_unscored
    if has_blanks.any():
        warn(f"Missing cells in {rows_of(table, has_blanks)} ({people.name(has_blanks)}) count as 0.")
    return np.vstack([cells == 1, is_unscored])


def _state_labels(names: list[Label]) -> pd.Index:
    """Give the columns' names without spaces around them. Raise if two are then the same."""
    labels = pd.Index([name.strip() if isinstance(name, str) else name for name in names])
    if labels.has_duplicates:
        raise DataError(f"Several columns are named {listing(labels[labels.duplicated()])}.", "Rename or remove them.")
    return labels
