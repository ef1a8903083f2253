"""The ways to build a cohort from a table. `Trajectories` inherits them."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label, Table, Times
from cfda_jax.data.checks import warn_of_single_records
from cfda_jax.data.columns import Columns, as_frame, column, names_of
from cfda_jax.data.implied import as_recorded
from cfda_jax.data.layouts import (
    curves,
    durations,
    events,
    ignored_columns,
    indicators,
    outcomes,
    spells,
    transitions,
    wide,
)
from cfda_jax.data.layouts.first_values import RowOrder, roster_over_time
from cfda_jax.data.layouts.milestones import Milestones, from_milestones, milestone_columns
from cfda_jax.data.layouts.placeholders import with_open_ends
from cfda_jax.data.layouts.row_order import oldest_first
from cfda_jax.data.layouts.until import is_export, may_have_later_states, states_in_use
from cfda_jax.data.records import Records
from cfda_jax.data.roster import roster, with_ids
from cfda_jax.errors import DataError


def _id_or_default(table: pd.DataFrame, id: Columns | None) -> Columns | None:
    """Give the id columns that the user named, or else the column "id" if there is one. None stands for the index."""
    return "id" if id is None and "id" in table.columns else id


class Constructors:
    """The `from_*` methods of `Trajectories`.

    Each finds the table's individuals with `roster`, and leaves their paths to the module of its layout.
    """

    __slots__ = ("_records",)

    def __init__(self, records: Records) -> None:
        if not isinstance(records, Records):
            raise DataError("Trajectories has no public constructor.", "Use Trajectories.from_events or cf.read.")
        self._records = as_recorded(records)

    @classmethod
    def _built(cls, records: Records) -> Self:
        """Wrap the records that were read from a table, and warn if no path has more than one."""
        if len(records.times) == len(records):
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
        until: Any = None,
        missing_id: str = "refuse",
        inclusive: bool | None = None,
        first_value: bool = False,
    ) -> Self:
        """Build a cohort from a table with a row for each change of state.

        The rows may be in any order. Those at one time follow the table's sense, oldest or newest first. An
        individual's last row closes the path, and a missing state is unknown.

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
        until : date, number, "last", False or None
            When a log was exported, or "last" for its latest time. Each path stays in its last state until then, and
            later records are left out. False ends each path at its last row. By default a dated log keeps its
            `durations`, and `censor`, `cut` and the models take it as observed until its latest record. Follow-up with
            closing rows, visits and recordings are no logs. `notes` say which was found.
        missing_id : {"refuse", "drop"}
            Whether rows without an id are refused, or left out with a warning.
        inclusive : bool or None
            Whether each row stands for an epoch, so that a path's last one lasts as long as the others. By default it
            does if the times are evenly spaced, in a column that is called "epoch".
        first_value : bool
            Whether a covariate or a group that changes within an individual has its earliest value, or is refused.

        Returns
        -------
        Trajectories
            The cohort.
        """
        table, notes = with_ids(as_frame(table), id, missing_id)
        table, open_notes = with_open_ends(table, id, time, None, is_export(until))
        people = roster_over_time(table, id, weight, group, covariates, changing, RowOrder(time), first_value)
        table, people, order_notes = oldest_first(table, people, column(table, time, "time"))
        records = events.from_events(table, people, time, state, states, unit, origin, until)
        records = events.decide_ends(records, time, until, inclusive)
        if may_have_later_states(until, states, table[state]):
            records = records.in_states(states_in_use(records))
        return cls._built(records.noted(*notes, *open_notes, *order_notes))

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
        until: Any = None,
        missing_id: str = "refuse",
        first_value: bool = False,
    ) -> Self:
        """Build a cohort from a table with a row for each stay in a state.

        Spells may leave gaps and may overlap. An end and a start that differ by rounding meet, and a stay goes on
        through a gap that is tiny beside the stays on both sides.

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
            Whether a spell includes the whole number or the date that it ends at. By default it does not, and
            spells that look inclusive are refused.
        changing : list of labels
            Covariates whose value on a row holds until the individual's next row, for a `MarkovChain`.
        until : date, number, "last" or None
            When a log was exported, or "last" for its latest time. Everyone is observed until then, a spell without an
            end goes on until then, and what came later is left out.
        missing_id : {"refuse", "drop"}
            Whether rows without an id are refused, or left out with a warning.
        first_value : bool
            Whether a covariate or a group that changes within an individual has its earliest value, or is refused.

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
        table, notes = with_ids(as_frame(table), id, missing_id)
        table, open_notes = with_open_ends(table, id, start, end, is_export(until) or window is not None)
        people = roster_over_time(table, id, weight, group, covariates, changing, RowOrder(start), first_value)
        table, people, order_notes = oldest_first(table, people, column(table, start, "start"))
        records = spells.from_spells(table, people, start, end, state, states, window, unit, origin, inclusive, until)
        if may_have_later_states(until, states, table[state]):
            records = records.in_states(states_in_use(records))
        return cls._built(records.noted(*notes, *open_notes, *order_notes))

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
        first_value: bool = False,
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
        first_value : bool
            Whether a covariate or a group that changes within an individual has its earliest value, or is refused.

        Returns
        -------
        Trajectories
            The cohort.
        """
        table = as_frame(table)
        people = roster_over_time(table, id, weight, group, covariates, None, RowOrder(None), first_value)
        records = durations.from_durations(table, people, duration, state, states, unit)
        return cls._built(records)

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

        The last column closes the path. Missing cells at either end shorten a path, and those inside it are a gap. The
        models take both for unknown time.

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
        id = _id_or_default(table, id)
        people = roster(table, id, weight, group, covariates)
        used = [*names_of(id), weight, group, *names_of(covariates)]
        records = wide.from_wide(table, people, used, columns, times, states, inclusive)
        return cls._built(records)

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
        people = roster(table, id, weight, group, covariates)
        used = [*names_of(id), state, weight, group, *names_of(covariates)]
        records = indicators.from_indicators(table, people, used, state, columns, times, states, inclusive)
        return cls._built(records)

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
        columns = None if times is None else table.columns
        records = curves.from_curves(table, roster(table, id=None), columns, times, bins, labels)
        return cls._built(records)

    @classmethod
    def from_milestones(
        cls,
        table: Table,
        milestones: Milestones,
        initial: Label,
        id: Columns | None = None,
        weight: Label = None,
        states: Iterable[Label] | None = None,
        *,
        start: Label = None,
        end: Label = None,
        group: Label = None,
        unit: str | None = None,
        origin: str | None = None,
        covariates: Columns | None = None,
        censored: Any = (),
        until: Any = None,
    ) -> Self:
        """Build a cohort from a table with a row per individual, and a time and a status for each state.

        A path ends at the latest of its times. Milestones at the same time are passed in the order given.

        Parameters
        ----------
        table : DataFrame, Polars or Arrow table, or dict
            The data.
        milestones : mapping
            By state, the columns of its time and its 0/1 status. A time alone will do where a missing time means "not
            reached".
        initial : label
            The state in which all paths start.
        id : label, list of labels or None
            The columns that name an individual. By default it is the column "id", or else the index.
        weight : label or None
            A column of case weights.
        states : list or None
            All states, in order. By default they follow a categorical column's order, or else are sorted.
        start : label or None
            A column with the start of each path, which is otherwise 0. Dates need it.
        end : label or None
            A column with the end of each follow-up.
        group : label or None
            A column that is constant within an individual. It is kept as `groups`.
        unit : str or None
            The unit in which dates and durations are counted, such as "seconds" or "days".
        origin : {"start", "calendar"} or None
            Whether times count from each individual's first record, or dates from 1970.
        covariates : list of labels
            Columns that are constant within an individual. They are kept as `covariates`.
        censored : label or list of labels
            The statuses which say that a milestone was not reached. If some columns have a name such as "cens", under
            which 1 may mean either, it is about these alone.
        until : date, number, "last", False or None
            When the table was exported, as in `from_events`. Each path lasts until then, unless `end` or a status ends
            its follow-up sooner. By default a table of dates alone is a log, which is observed until its latest date.

        Returns
        -------
        Trajectories
            The cohort.

        Examples
        --------
        >>> import cfda_jax as cf
        >>> table = {"futime": [5, 8], "death": [1, 0]}
        >>> cf.Trajectories.from_milestones(table, {"dead": ("futime", "death")}, initial="alive").ends
        array([5., 8.])
        """
        table = as_frame(table)
        people = roster(table, _id_or_default(table, id), weight, group, covariates)
        records = from_milestones(table, people, milestones, initial, start, end, states, unit, origin, censored, until)
        if start is None:
            times = [columns.time for columns in milestone_columns(milestones).values()]
            used = [*times, end, weight, group, *names_of(id)]
            ignored_columns.refuse_unused_entry(table, times, used, covariates)
        return cls._built(records)

    @classmethod
    def from_transitions(
        cls,
        table: Table,
        id: Columns = "id",
        start: Label = "start",
        end: Label = "end",
        state: Label = "from",
        to: Label = "to",
        status: Label = None,
        initial: Label = None,
        weight: Label = None,
        states: Iterable[Label] | None = None,
        *,
        group: Label = None,
        unit: str | None = None,
        origin: str | None = None,
        covariates: Columns | None = None,
        censored: Any = (),
        changing: Columns | None = None,
        first_value: bool = False,
    ) -> Self:
        """Build a cohort from the rows of R's mstate or survival: a time at risk, and the jump that may end it.

        Rows that list the possible jumps out of one stay count as one.

        Parameters
        ----------
        table : DataFrame, Polars or Arrow table, or dict
            The data.
        id : label or list of labels
            The column, or columns, that name an individual.
        start : label
            The column that holds the start of each row.
        end : label
            The column that holds the end of each row.
        state : label or None
            The column that holds the state during each row. Without it, `initial` starts each path.
        to : label
            The column that holds the state that a row leads to. Without `status`, a missing cell means no jump, as
            do 0, "censor", "Alive" and the like unless they are states. With `status` it may be the one state that all
            events lead to.
        status : label or None
            A 0/1 column that says whether the jump happened.
        initial : label or None
            The state in which all paths start, if there is no `state` column.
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
        censored : label or list of labels
            More labels in the column `to` that mean no jump.
        changing : list of labels
            Covariates whose value on a row holds until the individual's next row, for a `MarkovChain`.
        first_value : bool
            Whether a covariate or a group that changes within an individual has its earliest value, or is refused.

        Returns
        -------
        Trajectories
            The cohort.

        Examples
        --------
        >>> import cfda_jax as cf
        >>> table = {"id": [1, 1], "start": [0, 2], "end": [2, 7], "event": ["ill", "dead"]}
        >>> cf.Trajectories.from_transitions(table, to="event", initial="well").states
        ('well', 'dead', 'ill')
        """
        table = as_frame(table)
        people = roster_over_time(table, id, weight, group, covariates, changing, RowOrder(start), first_value)
        records = transitions.from_transitions(
            table, people, start, end, state, to, status, initial, states, unit, origin, censored
        )
        return cls._built(records)

    @classmethod
    def from_outcomes(
        cls,
        table: Table,
        time: Label = "time",
        state: Label = "state",
        id: Columns | None = None,
        status: Label = None,
        censored: Any = (),
        initial: Label = None,
        weight: Label = None,
        states: Iterable[Label] | None = None,
        *,
        start: Label = None,
        group: Label = None,
        unit: str | None = None,
        origin: str | None = None,
        covariates: Columns | None = None,
        first_value: bool = False,
    ) -> Self:
        """Build a cohort from a table in which a row says what happened at its time.

        There may be one row for each individual, with a time and a cause, or one for each event or kind of event. A
        row that did not happen only says that the path lasts until then.

        Parameters
        ----------
        table : DataFrame, Polars or Arrow table, or dict
            The data.
        time : label
            The column that holds the times.
        state : label or None
            The column that holds the state that is entered. With None, the state is named as the `status` column is.
        id : label, list of labels or None
            The columns that name an individual. By default it is the column "id", or else the index.
        status : label or None
            A 0/1 column that says whether the row's outcome happened. Under the names "CNSR" and "censored", 1 says
            that it did not.
        censored : label or list of labels
            The labels in the column `state` which mean that nothing happened. "" stands for an empty cell. Without
            that column, they are values of `status`. 0, "censored", "Alive", "No event" and the like need no listing:
            they mean so unless they are `initial` or among `states`.
        initial : label
            The state in which all paths start.
        weight : label or None
            A column of case weights.
        states : list or None
            All states, in order. By default `initial` is first, and the others follow a categorical column's order, or
            else are sorted.
        start : label or None
            A column with the start of each path, which is otherwise 0. Dates need it.
        group : label or None
            A column that is constant within an individual. It is kept as `groups`.
        unit : str or None
            The unit in which dates and durations are counted, such as "seconds" or "days".
        origin : {"start", "calendar"} or None
            Whether times count from each individual's first record, or dates from 1970.
        covariates : list of labels
            Columns that are constant within an individual. They are kept as `covariates`.
        first_value : bool
            Whether a covariate or a group that changes within an individual has its earliest value, or is refused.

        Returns
        -------
        Trajectories
            The cohort.

        Examples
        --------
        >>> import cfda_jax as cf
        >>> table = {"time": [5, 8, 2], "cause": ["relapse", "none", "death"]}
        >>> cf.Trajectories.from_outcomes(table, state="cause", censored="none", initial="well").states
        ('well', 'death', 'relapse')
        """
        table = as_frame(table)
        people = roster_over_time(
            table, _id_or_default(table, id), weight, group, covariates, None, RowOrder(time), first_value
        )
        if state == "state" and state not in table.columns and status is not None:
            state = None
        coded = outcomes.outcome_states(table, state, status, censored, initial, states)
        records = outcomes.from_outcomes(table, people, time, start, coded, unit, origin)

        used = [time, state, status, weight, group, *names_of(id)]
        if start is None:
            ignored_columns.refuse_unused_entry(table, [time], used, covariates)
        if status is None and (coded.codes >= 0).all():
            ignored_columns.refuse_unused_flags(table, used, covariates)
        return cls._built(records)
