"""Tables with a row for each epoch or frame, as a hypnogram or the binary table of an ethogram has."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import refuse_cells, rows_of, words
from cfda_jax.data.layouts.indicators import indicator_values
from cfda_jax.data.ragged import run_starts
from cfda_jax.data.records import Records
from cfda_jax.data.roster import Roster
from cfda_jax.data.time_units import read_clock, typed_clock
from cfda_jax.errors import DataError, listing, warn

# Times are evenly spaced if this share of the steps is their path's shortest.
EVEN = 0.75


def counts_epochs(name: Label) -> bool:
    return re.fullmatch("(epoch|frame)( ?(no|nr|num|number|index|idx))?", words(name)) is not None


def _steps(owners: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each row to its owner's next, or 0, and each owner's shortest. One who has none takes that of all."""
    steps = np.diff(times, append=times[-1]) * ~np.roll(run_starts(owners), -1)
    positive = pd.Series(steps[steps > 0])
    shortest = positive.groupby(owners[steps > 0]).min()
    return steps, shortest.reindex(
        range(owners.max() + 1), fill_value=positive.min() if len(positive) else 1
    ).to_numpy()


def are_epochs(name: Label, records: Records) -> bool:
    """An "epoch" may also be a time since 1970, which is uneven."""
    if not counts_epochs(name):
        return False
    steps, shortest = _steps(records.owners, records.times)
    return np.isclose(steps, shortest[records.owners]).sum() >= EVEN * (len(steps) - len(records))


def with_last_epoch(records: Records) -> Records:
    ends = records.ends + _steps(records.owners, records.times)[1]
    longer = records.extended(np.ones(len(records), bool), ends, records.codes[records.lasts])
    return replace(longer, open_ends=True).noted("Each row is an epoch, and a path's last lasts as long as the others.")


class Runs(NamedTuple):
    rows: np.ndarray
    """Those in which a state begins, and then each individual's first."""
    ends: pd.Series
    states: pd.Categorical
    """Missing for unknown time, and for the first rows."""
    is_whole_span: np.ndarray
    """The first rows, which stand for the whole time of observation."""


def runs_of_ones(table: pd.DataFrame, people: Roster, time: Label, names: list[Label], inclusive: bool) -> Runs:
    """A row holds until the next. The last one closes the path, or if `inclusive` lasts as long as the others."""
    times = typed_clock(people.require(table, time, "time"))
    order = np.lexsort((read_clock([times], None, "start").ticks[0], people.owners))
    owners, clock = people.owners[order], times.to_numpy()[order]
    ticks = clock.view(np.int64) if clock.dtype.kind in "mM" else clock
    is_first = run_starts(owners)
    is_last = np.roll(is_first, -1)
    remedy = "List in id= (--id) all the columns that identify a recording."
    refuse_cells(table[time].iloc[order], ~run_starts(owners, ticks), "repeats a time within an individual", remedy)
    lengths = _steps(owners, ticks)[1][owners] * inclusive
    ends = np.where(is_last, ticks + lengths, np.roll(ticks, -1)).view(clock.dtype)

    cells = np.stack([indicator_values(table[name]) for name in names])
    # Where only the 1s are written, a blank row has no state. Otherwise it was not scored.
    is_unscored = np.isnan(cells).all(axis=0) & (cells == 0).any()
    if (holes := np.isnan(cells).any(axis=0) & ~is_unscored).any():
        warn(f"Missing cells in {rows_of(table, holes)} ({people.name(holes)}) count as 0.")
    on = np.vstack([cells == 1, is_unscored])[:, order]
    codes, opens = np.nonzero(on & (is_first | ~np.roll(on, 1, axis=1)))
    closes = np.nonzero(on & (is_last | ~np.roll(on, -1, axis=1)))[1]
    # A path closes in the states of its last row, unless that lasts.
    closing, lasts = np.nonzero(on & is_last & ~is_first & np.roll(on, 1, axis=1) & (not inclusive))
    firsts = np.concatenate([opens, lasts, np.flatnonzero(is_first)])
    stops = np.concatenate([closes, lasts, np.flatnonzero(is_last)])
    labels = pd.Index([name.strip() if isinstance(name, str) else name for name in names])
    if labels.has_duplicates:
        raise DataError(f"Several columns are named {listing(labels[labels.duplicated()])}.", "Rename or remove them.")
    run_codes = np.concatenate([codes, closing, np.full(is_first.sum(), -1)])
    states = pd.Categorical.from_codes(np.where(run_codes == len(names), -1, run_codes), labels)
    return Runs(order[firsts], pd.Series(ends[stops]), states, run_codes == -1)
