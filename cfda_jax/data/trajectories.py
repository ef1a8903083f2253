"""The cohort that users hold."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cfda_jax.aliases import Label, States, Table, Times
from cfda_jax.data import edit, export
from cfda_jax.data.channels import combine
from cfda_jax.data.columns import Columns, as_frame, names_of, roster
from cfda_jax.data.layouts import curves, durations, events, indicators, spells, wide
from cfda_jax.data.padded import Padded
from cfda_jax.data.records import Records
from cfda_jax.data.selection import positions_of, positions_of_ids
from cfda_jax.errors import DataError, listing, warn


class Trajectories:
    """A cohort of individuals who move between states over time.

    Build one with `cf.read` or with a `from_*` constructor. Individuals keep the order in which they first appear. A
    cohort is immutable, so every edit returns a new one.

    Attributes
    ----------
    ids : Index
        The id of each individual.
    states : tuple
        The labels of the states, in order.
    weights : ndarray of shape (individual,)
        The case weights, which are 1 unless a weight column was named.
    starts, ends, durations : ndarray of shape (individual,)
        When each path starts and ends, and how long it lasts.
    notes : tuple of str
        How the data were understood, and what has been done to them since.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> table = {"id": [1, 1, 2, 2], "time": [0, 3, 0, 5], "state": ["ill", "well", "ill", "ill"]}
    >>> cf.Trajectories.from_events(table).cut(4)
    Trajectories(2 paths, 5 records, times 0 to 4, states 'ill', 'well')
    """

    __slots__ = ("_records",)

    def __init__(self, records: Records) -> None:
        if not isinstance(records, Records):
            raise DataError("Trajectories has no public constructor.", "Use Trajectories.from_events or cf.read.")
        self._records = records

    @classmethod
    def from_events(
        cls,
        table: Table,
        id: Columns = "id",
        time: Hashable = "time",
        state: Hashable = "state",
        weight: Hashable | None = None,
        states: Iterable[Label] | None = None,
        *,
        group: Hashable | None = None,
        unit: str | None = None,
        origin: str | None = None,
    ) -> Trajectories:
        """Build a cohort from a table with a row for each change of state.

        The rows may be in any order. An individual's last row closes the path.

        Parameters
        ----------
        table : DataFrame, Polars or Arrow table, or dict
            The data.
        id : label or list of labels
            The column, or columns, that name an individual.
        time : label
            The column that holds the times.
        state : label
            The column that holds the states.
        weight : label or None
            A column of case weights.
        states : list or None
            All states, in order. By default they follow a categorical column's order, or else are sorted.
        group : label or None
            A column that is constant within an individual. It is kept as `groups`.
        unit : str or None
            The unit in which dates and durations are counted, such as "seconds" or "days".
        origin : {"start", "calendar"} or None
            Whether times count from each individual's first record, or dates from 1970.

        Returns
        -------
        Trajectories
            The cohort.
        """
        table = as_frame(table)
        return cls(events.from_events(table, roster(table, id, weight, group), time, state, states, unit, origin))

    @classmethod
    def from_spells(
        cls,
        table: Table,
        id: Columns = "id",
        start: Hashable = "start",
        end: Hashable = "end",
        state: Hashable = "state",
        weight: Hashable | None = None,
        states: Iterable[Label] | None = None,
        *,
        window: tuple[float, float] | None = None,
        group: Hashable | None = None,
        unit: str | None = None,
        origin: str | None = None,
    ) -> Trajectories:
        """Build a cohort from a table with a row for each stay in a state.

        Spells may leave gaps and may overlap.

        Parameters
        ----------
        table : DataFrame, Polars or Arrow table, or dict
            The data.
        id : label or list of labels
            The column, or columns, that name an individual.
        start : label
            The column that holds the start of each spell.
        end : label
            The column that holds the end of each spell.
        state : label
            The column that holds the states.
        weight : label or None
            A column of case weights.
        states : list or None
            All states, in order. By default they follow a categorical column's order, or else are sorted.
        window : (float, float) or None
            The time over which everyone was observed. A row that holds only an id is then someone who never entered
            a state. By default a path runs from its first spell to its last.
        group : label or None
            A column that is constant within an individual. It is kept as `groups`.
        unit : str or None
            The unit in which dates and durations are counted, such as "seconds" or "days".
        origin : {"start", "calendar"} or None
            Whether times count from each individual's first record, or dates from 1970.

        Returns
        -------
        Trajectories
            The cohort.

        Examples
        --------
        >>> import cfda_jax as cf
        >>> cf.Trajectories.from_spells({"id": [1, 1], "start": [0, 3], "end": [2, 5], "state": ["a", "b"]}).durations
        array([5.])
        """
        table = as_frame(table)
        people = roster(table, id, weight, group)
        return cls(spells.from_spells(table, people, start, end, state, states, window, unit, origin))

    @classmethod
    def from_durations(
        cls,
        table: Table,
        id: Columns = "id",
        duration: Hashable = "duration",
        state: Hashable = "state",
        weight: Hashable | None = None,
        states: Iterable[Label] | None = None,
        *,
        group: Hashable | None = None,
        unit: str | None = None,
    ) -> Trajectories:
        """Build a cohort from a table with a row for each sojourn, in order, from time 0.

        A last row without a duration closes the path in its state.

        Parameters
        ----------
        table : DataFrame, Polars or Arrow table, or dict
            The data.
        id : label or list of labels
            The column, or columns, that name an individual.
        duration : label
            The column that holds the length of each sojourn.
        state : label
            The column that holds the states.
        weight : label or None
            A column of case weights.
        states : list or None
            All states, in order. By default they follow a categorical column's order, or else are sorted.
        group : label or None
            A column that is constant within an individual. It is kept as `groups`.
        unit : str or None
            The unit in which dates and durations are counted, such as "seconds" or "days".

        Returns
        -------
        Trajectories
            The cohort.
        """
        table = as_frame(table)
        return cls(durations.from_durations(table, roster(table, id, weight, group), duration, state, states, unit))

    @classmethod
    def from_wide(
        cls,
        table: Table,
        id: Columns | None = None,
        columns: Sequence[Hashable] | None = None,
        times: Times | None = None,
        weight: Hashable | None = None,
        states: Iterable[Label] | None = None,
        *,
        group: Hashable | None = None,
    ) -> Trajectories:
        """Build a cohort from a table with a row per individual and a column per time.

        The last column closes the path. Missing cells at either end shorten a path, and those inside it are a gap.

        Parameters
        ----------
        table : DataFrame, Polars or Arrow table, or dict
            The data.
        id : label, list of labels or None
            The columns that name an individual. By default it is the column "id", or else the index.
        columns : list of labels or None
            The columns that stand for times. By default they are found from their names.
        times : array-like or None
            The times of these columns. By default they are read from the names.
        weight : label or None
            A column of case weights.
        states : list or None
            All states, in order. By default they follow a categorical column's order, or else are sorted.
        group : label or None
            A column that is constant within an individual. It is kept as `groups`.

        Returns
        -------
        Trajectories
            The cohort.

        Examples
        --------
        >>> import cfda_jax as cf
        >>> cf.Trajectories.from_wide({"t0": ["a", "a"], "t1": ["a", "b"], "t2": ["b", "b"]}).ends
        array([2., 2.])
        """
        table = as_frame(table)
        id = "id" if id is None and "id" in table.columns else id
        used = [*names_of(id), weight, group]
        return cls(wide.from_wide(table, roster(table, id, weight, group), used, columns, times, states))

    @classmethod
    def from_indicators(
        cls,
        table: Table,
        id: Columns = "id",
        state: Hashable = "state",
        columns: Sequence[Hashable] | None = None,
        times: Times | None = None,
        weight: Hashable | None = None,
        states: Iterable[Label] | None = None,
        *,
        group: Hashable | None = None,
    ) -> Trajectories:
        """Build a cohort from a table with a 0/1 row per individual and state, and a column per time.

        The last column closes the path. Someone whose cells are all 0 stays in the cohort. Someone whose cells are
        all missing is left out, with a warning.

        Parameters
        ----------
        table : DataFrame, Polars or Arrow table, or dict
            The data.
        id : label or list of labels
            The column, or columns, that name an individual.
        state : label
            The column that holds the states.
        columns : list of labels or None
            The columns that stand for times. By default they are found from their names.
        times : array-like or None
            The times of these columns. By default they are read from the names.
        weight : label or None
            A column of case weights.
        states : list or None
            All states, in order. By default they follow a categorical column's order, or else are sorted.
        group : label or None
            A column that is constant within an individual. It is kept as `groups`.

        Returns
        -------
        Trajectories
            The cohort.
        """
        table = as_frame(table)
        used = [*names_of(id), state, weight, group]
        return cls(
            indicators.from_indicators(table, roster(table, id, weight, group), used, state, columns, times, states)
        )

    @classmethod
    def from_curves(cls, values: Any, times: Times, bins: Any, labels: Sequence[Label] | None = None) -> Trajectories:
        """Build a cohort by binning real-valued curves, as `pandas.cut` does.

        Parameters
        ----------
        values : array-like of shape (individual, time)
            The curves. A frame's index gives the ids.
        times : array-like
            The time of each column.
        bins : array-like
            The edges of the bins, which are closed on the right.
        labels : list or None
            The state that each bin stands for.

        Returns
        -------
        Trajectories
            The cohort.
        """
        table = as_frame(np.array(values) if isinstance(values, list | tuple) else values)
        return cls(
            curves.from_curves(
                table, roster(table, None), None if times is None else table.columns, times, bins, labels
            )
        )

    @classmethod
    def combine(cls, channels: Mapping[Label, Trajectories]) -> Trajectories:
        """Join several channels of the same individuals, such as job and family, into one cohort.

        Parameters
        ----------
        channels : mapping of names to Trajectories
            The channels. Their individuals are matched by id.

        Returns
        -------
        Trajectories
            A cohort whose states are named `"channel:state"`, and overlap.
        """
        if not isinstance(channels, Mapping):
            raise DataError("The channels have no names.", 'Give a dict such as {"job": jobs, "family": families}.')
        return cls(combine({name: records_of(paths) for name, paths in channels.items()}))

    @property
    def ids(self) -> pd.Index:
        return self._records.ids

    @property
    def states(self) -> States:
        """The labels, in order. A selection keeps them all, so that subsets stay comparable."""
        return self._records.states

    @property
    def weights(self) -> np.ndarray:
        return self._records.weights

    @property
    def groups(self) -> pd.Series | None:
        """Each individual's value in the `group` column, if one was named."""
        groups = self._records.groups
        return None if groups is None else pd.Series(groups, self.ids, name="group", copy=True)

    @property
    def notes(self) -> tuple[str, ...]:
        """How the data were understood, and what has been done to them since."""
        return self._records.notes

    @property
    def starts(self) -> np.ndarray:
        return self._records.starts

    @property
    def ends(self) -> np.ndarray:
        return self._records.ends

    @property
    def durations(self) -> np.ndarray:
        return self.ends - self.starts

    @property
    def shape(self) -> tuple[int]:
        """`(len(paths),)`, which makes scikit-learn split a cohort as it does an array."""
        return (len(self),)

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, key: Any) -> Trajectories:
        """The individuals at these positions, in this slice or under this mask."""
        return Trajectories(self._records.take(positions_of(key, len(self))))

    def __repr__(self) -> str:
        span = f"times {self.starts.min():g} to {self.ends.max():g}, " if len(self) else ""
        counts = f"{len(self):,} paths, {len(self._records.times):,} records"
        return f"Trajectories({counts}, {span}states {listing(self.states, 8)})"

    def select(self, ids: Any) -> Trajectories:
        """Choose individuals by id.

        Parameters
        ----------
        ids : label or list of labels
            The ids.

        Returns
        -------
        Trajectories
            These individuals, in the order given.
        """
        return self[positions_of_ids(self.ids, ids)]

    def cut(
        self, end: float, start: float | None = None, prolong: Any = "all", fill: Label = "Not observed"
    ) -> Trajectories:
        """Make every path end at one time and, if asked, start at one time.

        Parameters
        ----------
        end : float
            The common end.
        start : float or None
            The common start.
        prolong : "all", list of labels or None
            The states in which a path that ends early goes on.
        fill : label or None
            The state of other paths after their end, and of all before a late start. None leaves a gap.

        Returns
        -------
        Trajectories
            The new cohort.
        """
        return Trajectories(edit.cut(self._records, end, start, prolong, fill))

    def normalize_time(self) -> Trajectories:
        """Stretch each path to run from 0 to 1.

        Returns
        -------
        Trajectories
            The new cohort.
        """
        return Trajectories(edit.normalize_time(self._records))

    def warp_time(self, f: Callable[[np.ndarray], Any]) -> Trajectories:
        """Put all times on another scale.

        Parameters
        ----------
        f : callable
            An increasing function of arrays, such as `np.log1p`.

        Returns
        -------
        Trajectories
            The new cohort.
        """
        return Trajectories(edit.warp_time(self._records, f))

    def merge_repeats(self) -> Trajectories:
        """Drop the records that repeat the current state, except the one that closes a path.

        Returns
        -------
        Trajectories
            The new cohort.
        """
        return Trajectories(edit.merge_repeats(self._records))

    def recode(self, mapping: Mapping[Label, Label]) -> Trajectories:
        """Rename or merge states.

        Parameters
        ----------
        mapping : mapping
            New labels by old label. States outside it stay, and one that is mapped to None becomes a gap.

        Returns
        -------
        Trajectories
            The new cohort.
        """
        return Trajectories(edit.recode(self._records, mapping))

    def fill_gaps(self, state: Any = "No state") -> Trajectories:
        """Put individuals in a state wherever they are in none.

        Parameters
        ----------
        state : label
            The state of the gaps.

        Returns
        -------
        Trajectories
            The new cohort.
        """
        return Trajectories(edit.fill_gaps(self._records, state))

    def to_events(self) -> pd.DataFrame:
        """Export a table with a row for each change of state.

        Returns
        -------
        DataFrame
            The columns id, time, state and, for a weighted cohort, weight. The state is missing where a gap starts.
        """
        return export.to_events(self._records)

    def to_spells(self) -> pd.DataFrame:
        """Export a table with a row for each stay in a state.

        Returns
        -------
        DataFrame
            The columns id, start, end, state and, for a weighted cohort, weight.
        """
        return export.to_spells(self._records)

    def to_wide(self, times: Times) -> pd.DataFrame:
        """Export the state of each individual at some times.

        Parameters
        ----------
        times : array-like
            The times.

        Returns
        -------
        DataFrame
            A row per individual and a column per time. Cells outside a path and in its gaps are missing.
        """
        return export.to_wide(self._records, times)

    def pad(self) -> Padded:
        """Export the tensors that `cf.kernels` take.

        Returns
        -------
        Padded
            A row per individual, as wide as the longest path.
        """
        return export.pad(self._records)


Cohort: TypeAlias = Trajectories | Table
"""Paths, or an events table with the columns id, time and state."""
Cohorts: TypeAlias = Cohort | Iterable[Cohort]
"""One cohort, or a stream of them."""


def is_table(data: object) -> bool:
    return isinstance(data, pd.DataFrame | dict) or hasattr(data, "to_pandas")


def records_of(paths: Cohort) -> Records:
    """The records of a non-empty cohort or of an events table."""
    if is_table(paths):
        table = as_frame(paths)
        if "weight" in table.columns:
            warn("Column 'weight' is ignored. For case weights, give Trajectories.from_events(table, weight='weight').")
        paths = Trajectories.from_events(table)
    if not isinstance(paths, Trajectories):
        raise DataError(
            f"Expected Trajectories or an events table, not {type(paths).__name__}.",
            "Build a cohort with Trajectories.from_events(table) or cf.read(path).",
        )
    if not len(paths):
        raise DataError("The cohort is empty.", "Check the selection that made it.", "Check --min-duration.")
    return paths._records
