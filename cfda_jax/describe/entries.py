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

    @property
    def lasts(self) -> np.ndarray:
        """The position of the last entry of each path that has any."""
        return np.flatnonzero(np.diff(self.owners, append=-1))

    def waits(self) -> Waits:
        """Give the waits that are completed."""
        positions = np.flatnonzero(self.is_completed)
        return Waits(positions, self.times[positions + 1] - self.times[positions])


def _follows_unknown_time(
    records: Records, is_kept: Bool[np.ndarray, " record"], owners: Int[np.ndarray, " kept"]
) -> Bool[np.ndarray, " kept"]:
    """Tell of each kept record whether it comes right after a gap in which its path's state is unknown."""
    if records.is_exclusive or not records.gaps_are_unknown:
        return np.zeros(len(owners), bool)
    known_until = pd.Series(records.next_times[is_kept]).groupby(owners).cummax().to_numpy()
    follows_gap = records.times[is_kept] > np.roll(known_until, 1)
    return follows_gap & ~run_starts(owners)


def entries_of(records: Records, repeats: bool = False) -> Entries:
    """List a cohort's entries into states.

    With `repeats`, a record that repeats its state enters it again, unless it only closes the path.
    """
    check_choice("repeats", repeats, (False, True))
    is_kept = (records.codes >= 0) & ~records.is_closing
    kept_owners = records.owners[is_kept]
    kept_codes = records.codes[is_kept]
    follows_gap = _follows_unknown_time(records, is_kept, kept_owners)

    entering = np.arange(len(kept_owners)) if repeats else np.flatnonzero(run_starts(kept_owners, kept_codes))
    owners = kept_owners[entering]
    n_gaps_before = np.cumsum(follows_gap)[entering]

    has_next_entry = owners[1:] == owners[:-1]
    has_no_gap = n_gaps_before[1:] == n_gaps_before[:-1]
    has_known_start = ~follows_gap[entering[:-1]]
    is_completed = np.zeros(len(entering), bool)
    is_completed[:-1] = has_next_entry & has_no_gap & has_known_start
    return Entries(owners, kept_codes[entering], records.times[is_kept][entering], is_completed)
