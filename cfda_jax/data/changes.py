"""Covariates that change: each value holds from its time until the individual's next one."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.ragged import ranges


class Changes(NamedTuple):
    """The values of the covariates that change, in rows that are sorted by individual and time.

    They are kept apart from the records of states, which edits add and drop.
    """

    owners: np.ndarray
    """The position in the cohort of the individual to whom each row belongs."""
    times: np.ndarray
    """The time from which each row holds."""
    table: pd.DataFrame
    """A column for each covariate."""

    @classmethod
    def of(cls, owners: np.ndarray, times: np.ndarray, table: pd.DataFrame, n_paths: int) -> "Changes":
        """Sort rows that come in any order. An individual who has none gets a row without values."""
        absent = np.setdiff1d(np.arange(n_paths), owners)
        owners = np.append(owners, absent)
        times = np.append(times, np.zeros(len(absent)))
        table = table.reset_index(drop=True).reindex(range(len(owners)))
        return cls(owners, times, table).rows(np.lexsort((times, owners)))

    def rows(self, rows: np.ndarray) -> "Changes":
        """Select rows by position."""
        return Changes(self.owners[rows], self.times[rows], self.table.iloc[rows].reset_index(drop=True))

    @property
    def is_first(self) -> np.ndarray:
        """A mask of each individual's first row."""
        return np.diff(self.owners, prepend=-1) != 0

    @property
    def is_known(self) -> np.ndarray:
        """A mask of the rows in which no value is missing."""
        return self.table.notna().all(axis=1).to_numpy()

    def take(self, individuals: np.ndarray) -> "Changes":
        """Select the rows of some individuals, who are then numbered from 0 in the order given."""
        firsts = np.searchsorted(self.owners, individuals, side="left")
        counts = np.searchsorted(self.owners, individuals, side="right") - firsts
        new_owners = np.arange(len(individuals)).repeat(counts)
        return self.rows(ranges(firsts, counts))._replace(owners=new_owners)

    def mapped(self, function: Callable[[np.ndarray], np.ndarray], starts: np.ndarray, ends: np.ndarray) -> "Changes":
        """Put the times on another scale, which need be defined only between each path's start and end."""
        within_paths = self.times.clip(starts[self.owners], ends[self.owners])
        return self._replace(times=np.array(function(within_paths), float))

    def search(self, owners: np.ndarray, times: np.ndarray, side: Literal["left", "right"] = "right") -> np.ndarray:
        """Find where each time belongs among the rows of its owner, as `searchsorted` does."""
        # NumPy orders complex numbers by their real part first.
        return np.searchsorted(self.owners + 1j * self.times, owners + 1j * times, side)

    def in_force(self, owners: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Give the rows that hold just after these times. Before an individual's first row, that one does."""
        first_rows = np.searchsorted(self.owners, owners)
        return np.maximum(self.search(owners, times) - 1, first_rows)

    def needed(self, names: Sequence[Label], starts: np.ndarray, ends: np.ndarray) -> "Changes":
        """Keep only these covariates, in the rows that hold for some of their path and change one of them."""
        is_last = np.roll(self.is_first, -1)
        next_times = np.where(is_last, np.inf, np.roll(self.times, -1))
        holds = (self.times < ends[self.owners]) & (next_times > np.maximum(self.times, starts[self.owners]))
        holds[self.in_force(np.arange(len(starts)), starts)] = True
        holding = self._replace(table=self.table[list(names)]).rows(np.flatnonzero(holds))

        value_codes = np.column_stack([pd.factorize(cells)[0] for _, cells in holding.table.items()])
        differs_from_previous = (value_codes != np.roll(value_codes, 1, axis=0)).any(axis=1)
        return holding.rows(np.flatnonzero(holding.is_first | differs_from_previous))


def by_id_and_time(ids: pd.Index, times: np.ndarray) -> pd.MultiIndex:
    """Build an index that has the levels of the ids, and then the time."""
    id_levels = [ids.get_level_values(level) for level in range(ids.nlevels)]
    return pd.MultiIndex.from_arrays([*id_levels, pd.Index(times, name="time")])
