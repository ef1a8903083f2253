"""Covariates that change: each value holds from its time until the individual's next one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label


class Changes(NamedTuple):
    """Sorted by owner and time. They are kept apart from the records of states, which edits add and drop."""

    owners: np.ndarray
    times: np.ndarray
    table: pd.DataFrame

    @classmethod
    def of(cls, owners: np.ndarray, times: np.ndarray, table: pd.DataFrame, n_paths: int) -> "Changes":
        """From rows in any order. Whoever has none gets a row without values."""
        absent = np.setdiff1d(np.arange(n_paths), owners)
        owners = np.append(owners, absent)
        times = np.append(times, np.zeros(len(absent)))
        table = table.reset_index(drop=True).reindex(range(len(owners)))
        return cls(owners, times, table).rows(np.lexsort((times, owners)))

    def rows(self, rows: np.ndarray) -> "Changes":
        return Changes(self.owners[rows], self.times[rows], self.table.iloc[rows].reset_index(drop=True))

    @property
    def is_first(self) -> np.ndarray:
        return np.diff(self.owners, prepend=-1) != 0

    @property
    def is_known(self) -> np.ndarray:
        return self.table.notna().all(axis=1).to_numpy()

    def take(self, individuals: np.ndarray) -> "Changes":
        firsts, stops = (np.searchsorted(self.owners, individuals, side) for side in ("left", "right"))
        counts = stops - firsts
        rows = np.repeat(stops - np.cumsum(counts), counts) + np.arange(counts.sum())
        return self.rows(rows)._replace(owners=np.arange(len(individuals)).repeat(counts))

    def mapped(self, function: Callable[[np.ndarray], np.ndarray], starts: np.ndarray, ends: np.ndarray) -> "Changes":
        """On another time scale, which need be defined only within each path."""
        return self._replace(times=np.array(function(self.times.clip(starts[self.owners], ends[self.owners])), float))

    def search(self, owners: np.ndarray, times: np.ndarray, side: str = "right") -> np.ndarray:
        """As `searchsorted`, within each owner's rows. NumPy orders complex numbers by their real part first."""
        return np.searchsorted(self.owners + 1j * self.times, owners + 1j * times, side)  # type: ignore[call-overload]

    def in_force(self, owners: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The rows that hold just after these times. Before an individual's first row, that one does."""
        return np.maximum(self.search(owners, times) - 1, np.searchsorted(self.owners, owners))

    def needed(self, names: Sequence[Label], starts: np.ndarray, ends: np.ndarray) -> "Changes":
        """These covariates, in the rows that change one of them and hold for some of their path."""
        changes = self._replace(table=self.table[list(names)])
        following = np.where(np.roll(self.is_first, -1), np.inf, np.roll(self.times, -1))
        holds = (self.times < ends[self.owners]) & (following > np.maximum(self.times, starts[self.owners]))
        holds[self.in_force(np.arange(len(starts)), starts)] = True
        changes = changes.rows(np.flatnonzero(holds))
        codes = np.column_stack([pd.factorize(cells)[0] for _, cells in changes.table.items()])
        return changes.rows(np.flatnonzero(changes.is_first | (codes != np.roll(codes, 1, axis=0)).any(axis=1)))


def joined(parts: Sequence[Changes], sizes: Sequence[int]) -> Changes:
    """Of cohorts with so many individuals, one after the other."""
    firsts = np.cumsum([0, *sizes[:-1]])
    owners = np.concatenate([part.owners + first for part, first in zip(parts, firsts, strict=True)])
    table = pd.concat([part.table for part in parts], ignore_index=True)
    return Changes(owners, np.concatenate([part.times for part in parts]), table)


def by_id_and_time(ids: pd.Index, times: np.ndarray) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([*map(ids.get_level_values, range(ids.nlevels)), pd.Index(times, name="time")])
