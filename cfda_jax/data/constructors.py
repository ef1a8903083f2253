"""The ways to build a cohort from a table. `Trajectories` inherits them."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from cfda_jax.aliases import Label, Table, Times
from cfda_jax.data.columns import IS_BATCH, Columns, as_frame, names_of, roster, warn_of_single_records
from cfda_jax.data.layouts import curves, durations, events, indicators, spells, wide
from cfda_jax.data.records import Records
from cfda_jax.errors import DataError


class Constructors:
    __slots__ = ("_records",)

    def __init__(self, records: Records) -> None:
        if not isinstance(records, Records):
            raise DataError("Trajectories has no public constructor.", "Use Trajectories.from_events or cf.read.")
        self._records = records

    @classmethod
    def _built(cls, records: Records, table: pd.DataFrame) -> Self:
        if len(records.times) == len(records) and not table.attrs.get(IS_BATCH):
            warn_of_single_records()
        return cls(records)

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
        covariates: Columns | None = None,
        changing: Columns | None = None,
    ) -> Self:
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
        covariates : list of labels
            Columns that are constant within an individual. They are kept as `covariates`.
        changing : list of labels
            Covariates whose value on a row holds until the individual's next row, for a `MarkovChain`.

        Returns
        -------
        Trajectories
            The cohort.
        """
        table = as_frame(table)
        return cls._built(
            events.from_events(
                table, roster(table, id, weight, group, covariates, changing), time, state, states, unit, origin
            ),
            table,
        )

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
        covariates: Columns | None = None,
        inclusive: bool | None = None,
        changing: Columns | None = None,
    ) -> Self:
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
            The time over which everyone was observed. A row that holds only an id is then someone who never entered a
            state, and a spell without an end is still going on. By default a path runs from its first spell to its
            last.
        group : label or None
            A column that is constant within an individual. It is kept as `groups`.
        unit : str or None
            The unit in which dates and durations are counted, such as "seconds" or "days".
        origin : {"start", "calendar"} or None
            Whether times count from each individual's first record, or dates from 1970.
        covariates : list of labels
            Columns that are constant within an individual. They are kept as `covariates`.
        inclusive : bool or None
            Whether a spell includes the whole number or the date that it ends at. None is False, with a warning where
            the spells look inclusive.
        changing : list of labels
            Covariates whose value on a row holds until the individual's next row, for a `MarkovChain`.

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
        people = roster(table, id, weight, group, covariates, changing)
        return cls._built(
            spells.from_spells(table, people, start, end, state, states, window, unit, origin, inclusive), table
        )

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
        covariates: Columns | None = None,
    ) -> Self:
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
        covariates : list of labels
            Columns that are constant within an individual. They are kept as `covariates`.

        Returns
        -------
        Trajectories
            The cohort.
        """
        table = as_frame(table)
        return cls._built(
            durations.from_durations(
                table, roster(table, id, weight, group, covariates), duration, state, states, unit
            ),
            table,
        )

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
        covariates: Columns | None = None,
        inclusive: bool | None = None,
    ) -> Self:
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
        covariates : list of labels
            Columns that are constant within an individual. They are kept as `covariates`.
        inclusive : bool or None
            Whether a path's last cell stands for a period too, as long as the one before it.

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
        used = [*names_of(id), weight, group, *names_of(covariates)]
        return cls._built(
            wide.from_wide(
                table, roster(table, id, weight, group, covariates), used, columns, times, states, inclusive
            ),
            table,
        )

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
        covariates: Columns | None = None,
        inclusive: bool | None = None,
    ) -> Self:
        """Build a cohort from a table with a 0/1 row per individual and state, and a column per time.

        The last column closes the path. Someone whose cells are all 0 stays in the cohort. Someone whose cells are all
        missing is left out, with a warning.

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
        covariates : list of labels
            Columns that are constant within an individual. They are kept as `covariates`.
        inclusive : bool or None
            Whether a path's last cell stands for a period too, as long as the one before it.

        Returns
        -------
        Trajectories
            The cohort.
        """
        table = as_frame(table)
        used = [*names_of(id), state, weight, group, *names_of(covariates)]
        return cls._built(
            indicators.from_indicators(
                table, roster(table, id, weight, group, covariates), used, state, columns, times, states, inclusive
            ),
            table,
        )

    @classmethod
    def from_curves(cls, values: Any, times: Times, bins: Any, labels: Sequence[Label] | None = None) -> Self:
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
        return cls._built(
            curves.from_curves(
                table, roster(table, None), None if times is None else table.columns, times, bins, labels
            ),
            table,
        )
