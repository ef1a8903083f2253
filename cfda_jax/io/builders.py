"""The builder of each layout, which hands the typed columns of a file to their module in data/layouts."""

from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from cfda_jax.data.labels import code_states
from cfda_jax.data.layouts import curves, durations, events, indicators, milestones, outcomes, spells, transitions, wide
from cfda_jax.data.layouts.closing_rows import with_closing_rows
from cfda_jax.data.layouts.epochs import runs_of_ones
from cfda_jax.data.layouts.first_values import RowOrder, roster_over_time
from cfda_jax.data.layouts.inclusive_ends import refuse_inclusive_ends
from cfda_jax.data.layouts.row_order import is_newest_first, oldest_first
from cfda_jax.data.layouts.sequences import from_sojourns, sequences_as_sojourns
from cfda_jax.data.layouts.switches import switches_as_spells
from cfda_jax.data.layouts.until import is_export
from cfda_jax.data.records import Records
from cfda_jax.data.roster import Roster, roster
from cfda_jax.errors import DataError
from cfda_jax.io.clocks import END, START, has_epochs
from cfda_jax.io.options import Options
from cfda_jax.io.schema import Schema
from cfda_jax.io.state_cells import outcome_arguments, transition_arguments, typed_states

STATE = "state of spell"
# In these layouts, the rows of an individual follow each other in time.
_ROWS_OVER_TIME = ("events", "spells", "durations", "transitions", "outcomes", "switches", "binary")


class TypedRows(NamedTuple):
    """A table with typed columns, and what a builder must know of it."""

    table: pd.DataFrame
    schema: Schema
    options: Options
    until: Any
    """What `options.until` stands for, on the clock of the table."""
    is_batch: bool
    newest_first: bool | None = None
    """How a stream lists its rows. A whole table shows that itself."""

    def people(self) -> Roster:
        """List the individuals of the table."""
        schema, roles = self.schema, self.schema.roles
        columns = schema.ids, roles.get("weight"), roles.get("group"), schema.covariates, schema.changing
        if schema.layout not in _ROWS_OVER_TIME:
            return roster(self.table, *columns)
        time = None if schema.layout == "durations" else roles.get("time", roles.get("start", START))
        return roster_over_time(self.table, *columns, RowOrder(time, self.newest_first), self.options.first_value)

    def oldest_first(self, clock: Any) -> tuple[pd.DataFrame, Roster, list[str]]:
        """Give the table with its tied rows in order of time, its individuals, and notes."""
        return oldest_first(self.table, self.people(), self.table[clock], self.newest_first)


def judge_leading_rows(rows: TypedRows) -> bool:
    """Tell whether a stream with these first rows is listed newest first. Raise if its ends seem inclusive."""
    table, schema, roles = rows.table, rows.schema, rows.schema.roles
    owners = roster(table, schema.ids).owners
    if schema.layout == "spells" and "end" in roles and rows.options.inclusive is None and not schema.is_log:
        refuse_inclusive_ends(owners, table[roles.get("start", START)], table[roles["end"]])
    return is_newest_first(owners, table[roles.get("time", roles.get("start", START))])


def assumptions(schema: Schema) -> list[str]:
    """Give the notes on what the builder of a layout takes for granted."""
    if schema.layout == "sequences":
        return ["Each element of a sequence lasts one unit of time, or its count, from time 0."]
    if schema.layout == "binary" and not has_epochs(schema):
        return ["The last row closes a path. For it to last as the others do, give inclusive=True (--inclusive)."]
    return []


def build_events(rows: TypedRows) -> Records:
    """Build paths from changes of state. An end is that of the follow-up."""
    schema, options, until, is_batch = rows.schema, rows.options, rows.until, rows.is_batch
    time, state = schema.roles["time"], schema.roles["state"]
    table, people, notes = rows.oldest_first(time)
    inclusive, has_end = schema.is_inclusive, None
    if "end" in schema.roles:
        table, people, has_end = with_closing_rows(table, people, time, schema.roles["end"], options.until)
        inclusive = bool(options.inclusive)
        until = until if is_export(until) else False
    records = events.from_events(
        table, people, time, state, options.states, options.unit, options.origin, until, is_batch, has_end
    )
    return events.decide_ends(records, time, until, inclusive, schema.is_log, is_batch).noted(*notes)


def build_spells(rows: TypedRows) -> Records:
    """Build paths from stays. Only an end that the file gives can be inclusive."""
    roles = rows.schema.roles
    start, end = roles.get("start", START), roles.get("end", END)
    inclusive = rows.options.inclusive if "end" in roles else False
    table, people, notes = rows.oldest_first(start)
    return _from_spells(rows._replace(table=table), people, start, end, roles["state"], inclusive).noted(*notes)


def _from_spells(
    rows: TypedRows, people: Roster, start: Any, end: Any, state: Any, inclusive: bool | None = False
) -> Records:
    options = rows.options
    clock = options.window, options.unit, options.origin, inclusive, rows.until
    return spells.from_spells(
        rows.table, people, start, end, state, options.states, *clock, rows.schema.is_log, rows.is_batch
    )


def build_switches(rows: TypedRows) -> Records:
    """Build paths from rows that start and stop states."""
    time, state, status, instance = map(rows.schema.roles.get, ("time", "state", "status", "instance"))
    table, people, notes = rows.oldest_first(time)
    starting, ends, is_idle = switches_as_spells(table, people, time, state, status, rows.schema.is_log, instance)
    stays = table.iloc[starting].assign(**{END: ends.array, spells.NO_WORK: is_idle})
    return _from_spells(rows._replace(table=stays), people.of_rows(starting), time, END, state).noted(*notes)


def build_binary(rows: TypedRows) -> Records:
    """Build paths from a column of 0 and 1 for each state."""
    schema, time = rows.schema, rows.schema.roles["time"]
    people = rows.people()
    runs = runs_of_ones(rows.table, people, time, list(schema.marks), has_epochs(schema))
    added = {END: runs.ends.array, STATE: runs.states, spells.NO_WORK: runs.is_whole_span}
    stays = rows._replace(table=rows.table.iloc[runs.rows].assign(**added))
    return _from_spells(stays, people.of_rows(runs.rows), time, END, STATE)


def build_durations(rows: TypedRows) -> Records:
    """Build paths from sojourns in their order."""
    roles, options = rows.schema.roles, rows.options
    return durations.from_durations(
        rows.table, rows.people(), roles["duration"], roles["state"], options.states, options.unit
    )


def build_transitions(rows: TypedRows) -> Records:
    """Build paths from times at risk and the jumps that end them."""
    table, schema, options = rows.table, rows.schema, rows.options
    arguments = transition_arguments(table, schema, options)
    arguments |= {"states": options.states, "unit": options.unit, "origin": options.origin}
    return transitions.from_transitions(table, rows.people(), schema.roles["start"], schema.roles["end"], **arguments)


def build_outcomes(rows: TypedRows) -> Records:
    """Build paths from rows that say what happened at their time."""
    table, schema, options = rows.table, rows.schema, rows.options
    coded = outcomes.outcome_states(table, **outcome_arguments(table, schema, options), states=options.states)
    time, start = schema.roles["time"], schema.roles.get("start")
    return outcomes.from_outcomes(table, rows.people(), time, start, coded, options.unit, options.origin)


def build_milestones(rows: TypedRows) -> Records:
    """Build paths from a time and a status for each state."""
    table, schema, options = rows.table, rows.schema, rows.options
    start, end = schema.roles.get("start"), schema.roles.get("end")
    coding = options.states, options.unit, options.origin
    follow_up = options.censored, rows.until, rows.is_batch
    return milestones.from_milestones(
        table, rows.people(), dict(schema.milestones), options.initial, start, end, *coding, *follow_up
    )


def sojourn_cells(sequences: pd.Series, separator: str) -> pd.DataFrame:
    """Split sequences into a row for each sojourn: its state, its duration and the position of its sequence."""
    sojourns = sequences_as_sojourns(sequences, separator).set_axis([sequences.name, END], axis=1)
    return sojourns.assign(**{START: sojourns.index}).set_axis(sequences.index[sojourns.index])


def build_sequences(rows: TypedRows) -> Records:
    """Build paths from cells that each hold a whole sequence."""
    people, state = rows.people(), rows.schema.roles["state"]
    wide.require_one_row_each(rows.table, people)
    sojourns = sojourn_cells(rows.table[state], rows.schema.sequence_separator)
    columns, _, notes, _ = typed_states(sojourns, rows.schema, rows.options)
    codes, labels = code_states(pd.Series(columns[state], sojourns.index, name=state), rows.options.states)
    records = from_sojourns(people.of_rows(sojourns[START].to_numpy()), codes, sojourns[END].to_numpy(), labels)
    return replace(records, records_are_as_seen=False).noted(*notes)


def build_wide(rows: TypedRows) -> Records:
    """Build paths from a column of states for each time."""
    table, schema, options = rows.table, rows.schema, rows.options
    return wide.from_wide(table, rows.people(), (), list(schema.grid), schema.times, options.states, options.inclusive)


def build_indicators(rows: TypedRows) -> Records:
    """Build paths from a row of 0 and 1 for each individual and state."""
    table, schema, options = rows.table, rows.schema, rows.options
    state, grid = schema.roles["state"], list(schema.grid)
    return indicators.from_indicators(
        table, rows.people(), (), state, grid, schema.times, options.states, options.inclusive
    )


def build_curves(rows: TypedRows) -> Records:
    """Build paths by binning a column of measurements for each time."""
    table, schema, options = rows.table, rows.schema, rows.options
    if options.bins is None:
        raise DataError("Curves become paths by binning.", "Give bins=.", "Give --bins.")
    return curves.from_curves(
        table, rows.people(), list(schema.grid), schema.times, options.bins, options.labels, options.inclusive
    )
