"""A cohort as the moments at which its paths enter a state."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from cfda_jax.data.ragged import run_starts
from cfda_jax.data.records import Records
from cfda_jax.errors import check_choice


class Waits(NamedTuple):
    """The completed waits, each of which runs from one entry to the next."""

    positions: Int[np.ndarray, " wait"]
    """The position of the entry with which each begins."""
    lengths: Float[np.ndarray, " wait"]


class Entries(NamedTuple):
    """The entries into states, sorted by path and time. Spells that overlap are in the order of their starts."""

    owners: Int[np.ndarray, " entry"]
    codes: Int[np.ndarray, " entry"]
    times: Float[np.ndarray, " entry"]
    is_completed: Bool[np.ndarray, " entry"]
    """Whether the next entry is the same path's, and the wait for it was seen from its beginning to its end."""
    has_known_start: Bool[np.ndarray, " entry"]
    """Whether the state was seen to begin here, and not only found after unknown time or at a window's start."""
    known_until: Float[np.ndarray, " entry"]
    """The time at which unknown time next begins. It is infinite in a cohort without unknown gaps."""

    @property
    def lasts(self) -> np.ndarray:
        """The position of the last entry of each path that has any."""
        return np.flatnonzero(np.diff(self.owners, append=-1))

    def take(self, rows: np.ndarray) -> "Entries":
        """Select entries by position or by mask."""
        return Entries(*(column[rows] for column in self))

    def first_of(self, is_wanted: Bool[np.ndarray, " entry"], n_paths: int) -> Int[np.ndarray, " path"]:
        """Find the position of each path's first wanted entry. A path without one gets the number of entries."""
        positions = np.full(n_paths, len(is_wanted))
        np.minimum.at(positions, self.owners[is_wanted], np.flatnonzero(is_wanted))
        return positions

    def waits(self) -> Waits:
        """Give the waits that are completed."""
        positions = np.flatnonzero(self.is_completed)
        return Waits(positions, self.times[positions + 1] - self.times[positions])


def _unknown_gaps(
    records: Records, is_kept: Bool[np.ndarray, " record"], owners: Int[np.ndarray, " kept"]
) -> tuple[Bool[np.ndarray, " kept"], Float[np.ndarray, " kept"]]:
    """Tell of each kept record whether it comes right after unknown time, and when unknown time next begins."""
    if records.is_exclusive or not records.gaps_are_unknown:
        return np.zeros(len(owners), bool), np.broadcast_to(np.inf, len(owners))
    covered_until = pd.Series(records.next_times[is_kept]).groupby(owners).cummax()
    begins_path = run_starts(owners)
    follows_gap = (records.times[is_kept] > np.roll(covered_until, 1)) & ~begins_path
    stretches = np.cumsum(follows_gap | begins_path)
    return follows_gap, covered_until.groupby(stretches).transform("last").to_numpy()


def entries_of(records: Records, repeats: bool = False) -> Entries:
    """List a cohort's entries into states.

    With `repeats`, a record that repeats its state enters it again, unless it only closes the path.
    """
    check_choice("repeats", repeats, (False, True))
    is_kept = (records.codes >= 0) & ~records.is_closing
    kept_owners = records.owners[is_kept]
    kept_codes = records.codes[is_kept]
    follows_gap, known_until = _unknown_gaps(records, is_kept, kept_owners)

    entering = np.arange(len(kept_owners)) if repeats else np.flatnonzero(run_starts(kept_owners, kept_codes))
    owners = kept_owners[entering]
    n_gaps_before = np.cumsum(follows_gap)[entering]

    times = records.times[is_kept][entering]
    has_known_start = ~follows_gap[entering]
    if records.starts_midway is not None:
        has_known_start &= ~(records.starts_midway[owners] & (times == records.starts[owners]))

    has_next_entry = owners[1:] == owners[:-1]
    has_no_gap = n_gaps_before[1:] == n_gaps_before[:-1]
    is_completed = np.zeros(len(entering), bool)
    is_completed[:-1] = has_next_entry & has_no_gap & has_known_start[:-1]
    return Entries(owners, kept_codes[entering], times, is_completed, has_known_start, known_until[entering])
