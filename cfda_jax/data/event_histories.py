"""The constructors for the tables of survival analysis."""

from collections.abc import Iterable
from typing import Any, Self

from cfda_jax.aliases import Label, Table
from cfda_jax.data.columns import Columns, as_frame, roster
from cfda_jax.data.constructors import Constructors
from cfda_jax.data.layouts import outcomes, transitions
from cfda_jax.data.layouts.milestones import Milestones, from_milestones


class EventHistoryConstructors(Constructors):
    __slots__ = ()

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
        people = roster(table, "id" if id is None and "id" in table.columns else id, weight, group, covariates)
        return cls._built(from_milestones(table, people, milestones, initial, start, end, states, unit, origin), table)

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
            The column that holds the state that a row leads to. Without `status`, a missing cell, "censor", or a 0 that
            is no state means no jump. With `status` it may be the one state that all events lead to.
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
        people = roster(table, id, weight, group, covariates, changing)
        return cls._built(
            transitions.from_transitions(
                table, people, start, end, state, to, status, initial, states, unit, origin, censored
            ),
            table,
        )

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
            A 0/1 column that says whether the row's outcome happened.
        censored : label or list of labels
            The labels in the column `state` which mean that nothing happened. "" stands for an empty cell.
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
        people = roster(table, "id" if id is None and "id" in table.columns else id, weight, group, covariates)
        state = None if state == "state" and state not in table.columns and status is not None else state
        codes, labels = outcomes.outcome_states(table, state, status, censored, initial, states)
        return cls._built(outcomes.from_outcomes(table, people, time, start, codes, labels, unit, origin), table)
