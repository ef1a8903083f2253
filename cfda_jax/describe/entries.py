"""A cohort as the moments at which its paths enter a state."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.ragged import run_starts
from cfda_jax.data.records import Records
from cfda_jax.errors import check_choice


class Entries(NamedTuple):
    """By individual and time. Spells that overlap are in the order of their starts."""

    owners: np.ndarray
    codes: np.ndarray
    times: np.ndarray
    is_completed: np.ndarray
    """Whether the next entry is the same path's, and the wait for it was seen from its beginning to its end."""

    @property
    def lasts(self) -> np.ndarray:
        """The last entry of each path that has any."""
        return np.flatnonzero(np.diff(self.owners, append=-1))

    def waits(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries whose wait is completed, and how long each lasted."""
        places = np.flatnonzero(self.is_completed)
        return places, self.times[places + 1] - self.times[places]


def _follow_unknown_time(records: Records, owners: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """For each of the kept records."""
    if records.is_exclusive or not records.gaps_are_unknown:
        return np.zeros(len(owners), bool)
    covered = pd.Series(records.next_times[kept]).groupby(owners).cummax().to_numpy()
    return (records.times[kept] > np.roll(covered, 1)) & ~run_starts(owners)


def entries_of(records: Records, repeats: bool = False) -> Entries:
    """With `repeats`, a record that repeats its state enters it again, unless it only closes the path."""
    check_choice("repeats", repeats, (False, True))
    kept = (records.codes >= 0) & ~records.is_closing
    owners, codes = records.owners[kept], records.codes[kept]
    is_resumed = _follow_unknown_time(records, owners, kept)
    entered = np.arange(len(owners)) if repeats else np.flatnonzero(run_starts(owners, codes))
    n_gaps = np.cumsum(is_resumed)[entered]
    owners = owners[entered]
    is_completed = np.zeros(len(entered), bool)
    is_completed[:-1] = (owners[1:] == owners[:-1]) & (n_gaps[1:] == n_gaps[:-1]) & ~is_resumed[entered[:-1]]
    return Entries(owners, codes[entered], records.times[kept][entered], is_completed)
