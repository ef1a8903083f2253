"""The cohort that users hold."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data import edit, export
from cfda_jax.data.channels import combine
from cfda_jax.data.columns import Columns, as_frame, names_of, roster
from cfda_jax.data.layouts import curves, durations, events, indicators, spells, wide
from cfda_jax.data.padded import Padded
from cfda_jax.data.records import Records
from cfda_jax.data.selection import positions_of, positions_of_ids
from cfda_jax.errors import DataError, listing, warn


class Trajectories:
    """Individuals who move between states over time. Immutable: every edit gives a new object.

    Build one with a `from_*` constructor or `cf.read`. The constructors take pandas, Polars and Arrow tables, and
    share these arguments:

    - `id`: the column, or list of columns, that names an individual. Individuals keep their order of first appearance.
    - `weight`: a column of case weights. `group`: a column that is constant within an individual, kept as `groups`.
    - `states`: all labels, in order. The default is a categorical column's order, else sorted order.
    - `unit`, `origin`: how dates and durations become numbers. `unit` is "seconds", "days" and so on; `origin` is
      "start" (each individual's first record) or "calendar".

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
        table: Any,
        id: Columns = "id",
        time: Hashable = "time",
        state: Hashable = "state",
        weight: Hashable | None = None,
        states: Iterable[Any] | None = None,
        *,
        group: Hashable | None = None,
        unit: str | None = None,
        origin: str | None = None,
    ) -> Trajectories:
        """A row per change of state, in any order. An individual's last row closes the path."""
        table = as_frame(table)
        return cls(events.from_events(table, roster(table, id, weight, group), time, state, states, unit, origin))

    @classmethod
    def from_spells(
        cls,
        table: Any,
        id: Columns = "id",
        start: Hashable = "start",
        end: Hashable = "end",
        state: Hashable = "state",
        weight: Hashable | None = None,
        states: Iterable[Any] | None = None,
        *,
        window: tuple[float, float] | None = None,
        group: Hashable | None = None,
        unit: str | None = None,
        origin: str | None = None,
    ) -> Trajectories:
        """A row per stay in a state. Gaps and overlaps are allowed.

        A path runs from its first spell to its last, or over the common `window`. With a window, a row that holds
        only an id is someone who was observed and never entered a state.
        """
        table = as_frame(table)
        people = roster(table, id, weight, group)
        return cls(spells.from_spells(table, people, start, end, state, states, window, unit, origin))

    @classmethod
    def from_durations(
        cls,
        table: Any,
        id: Columns = "id",
        duration: Hashable = "duration",
        state: Hashable = "state",
        weight: Hashable | None = None,
        states: Iterable[Any] | None = None,
        *,
        group: Hashable | None = None,
        unit: str | None = None,
    ) -> Trajectories:
        """Sojourns in row order, from time 0. A last row without a duration closes the path in its state."""
        table = as_frame(table)
        return cls(durations.from_durations(table, roster(table, id, weight, group), duration, state, states, unit))

    @classmethod
    def from_wide(
        cls,
        table: Any,
        id: Columns | None = None,
        columns: Sequence[Hashable] | None = None,
        times: Any = None,
        weight: Hashable | None = None,
        states: Iterable[Any] | None = None,
        *,
        group: Hashable | None = None,
    ) -> Trajectories:
        """A row per individual and a column per time; the last column closes the path.

        Times are read from the column names unless given. Ids default to a column named "id", else the index.
        Missing cells at either end shorten a path, and those inside it are a gap.
        """
        table = as_frame(table)
        id = "id" if id is None and "id" in table.columns else id
        used = [*names_of(id), weight, group]
        return cls(wide.from_wide(table, roster(table, id, weight, group), used, columns, times, states))

    @classmethod
    def from_indicators(
        cls,
        table: Any,
        id: Columns = "id",
        state: Hashable = "state",
        columns: Sequence[Hashable] | None = None,
        times: Any = None,
        weight: Hashable | None = None,
        states: Iterable[Any] | None = None,
        *,
        group: Hashable | None = None,
    ) -> Trajectories:
        """A 0/1 row per individual and state, and a column per time; the last column closes the path.

        Someone whose cells are all 0 stays in the cohort. Someone whose cells are all missing is left out, with a
        warning.
        """
        table = as_frame(table)
        used = [*names_of(id), state, weight, group]
        return cls(
            indicators.from_indicators(table, roster(table, id, weight, group), used, state, columns, times, states)
        )

    @classmethod
    def from_curves(cls, values: Any, times: Any, bins: Any, labels: Sequence[Any] | None = None) -> Trajectories:
        """Real curves of shape (individual, time), binned as `pandas.cut` does. A frame's index gives the ids."""
        table = as_frame(np.array(values) if isinstance(values, list | tuple) else values)
        return cls(
            curves.from_curves(
                table, roster(table, None), None if times is None else table.columns, times, bins, labels
            )
        )

    @classmethod
    def combine(cls, channels: Mapping[Any, Trajectories]) -> Trajectories:
        """Several channels of the same individuals, matched by id, as one cohort with states `"channel:state"`."""
        if not isinstance(channels, Mapping):
            raise DataError("The channels have no names.", 'Give a dict such as {"job": jobs, "family": families}.')
        return cls(combine({name: records_of(paths) for name, paths in channels.items()}))

    @property
    def ids(self) -> pd.Index:
        return self._records.ids

    @property
    def states(self) -> tuple[Any, ...]:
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
        """The individuals with these ids, in this order."""
        return self[positions_of_ids(self.ids, ids)]

    def cut(
        self, end: float, start: float | None = None, prolong: Any = "all", fill: Any = "Not observed"
    ) -> Trajectories:
        """Make every path end at `end` and, if given, start at `start`.

        A path that ends early goes on in its last state if `prolong` is "all" or lists that state. Otherwise, and
        before a late start, it is in the state `fill`, or in a gap if `fill` is None.
        """
        return Trajectories(edit.cut(self._records, end, start, prolong, fill))

    def normalize_time(self) -> Trajectories:
        """Stretch each path to run from 0 to 1."""
        return Trajectories(edit.normalize_time(self._records))

    def warp_time(self, f: Callable[[np.ndarray], Any]) -> Trajectories:
        """Apply an increasing function of arrays, such as `np.log1p`, to all times."""
        return Trajectories(edit.warp_time(self._records, f))

    def merge_repeats(self) -> Trajectories:
        """Drop the records that repeat the current state, except the one that closes a path."""
        return Trajectories(edit.merge_repeats(self._records))

    def recode(self, mapping: Mapping[Any, Any]) -> Trajectories:
        """Rename or merge states. States outside the mapping stay; one mapped to None becomes a gap."""
        return Trajectories(edit.recode(self._records, mapping))

    def fill_gaps(self, state: Any = "No state") -> Trajectories:
        """Put individuals in `state` wherever they are in none."""
        return Trajectories(edit.fill_gaps(self._records, state))

    def to_events(self) -> pd.DataFrame:
        """Columns id, time, state (missing where a gap starts) and, for a weighted cohort, weight."""
        return export.to_events(self._records)

    def to_spells(self) -> pd.DataFrame:
        """Columns id, start, end, state and, for a weighted cohort, weight."""
        return export.to_spells(self._records)

    def to_wide(self, times: Any) -> pd.DataFrame:
        """An individual x time frame of states, missing outside a path and in its gaps."""
        return export.to_wide(self._records, times)

    def pad(self) -> Padded:
        """One row per individual, as wide as the longest path, for `cf.kernels`."""
        return export.pad(self._records)


def is_table(data: Any) -> bool:
    return isinstance(data, pd.DataFrame | dict) or hasattr(data, "to_pandas")


def records_of(paths: Any) -> Records:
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
