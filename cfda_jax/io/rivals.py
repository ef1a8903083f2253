"""Finds the columns that a reading passes over, although they could play a role beside its own."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of, words
from cfda_jax.data.layouts.ignored_columns import entry_columns
from cfda_jax.data.layouts.status import means_no_event
from cfda_jax.data.layouts.time_codes import may_be_dates
from cfda_jax.errors import show
from cfda_jax.io import layouts
from cfda_jax.io.head import DATED, Head, mostly
from cfda_jax.io.options import Options
from cfda_jax.io.row_rules import rows_hold
from cfda_jax.io.schema import FILE, Schema

# The first state in a printed call, where the table does not name it.
INITIAL = "event-free"
# If more of the rows than this share a bound with another, it belongs to something longer, such as an admission.
MOST_SHARED = 0.25
_DAY = 86_400


class Rival(NamedTuple):
    """Another reading, in which a column has a role that it lacked."""

    column: Label
    meaning: str
    """What is true of the column then, in words that follow "if"."""
    schema: Schema
    is_plain: bool = False
    """Whether the names and the rows leave no doubt, so that this reading is simply taken."""
    options: Mapping[str, Any] = {}
    """What a call needs besides the roles."""


class Rivals:
    """The rivals of one reading. `spare` are the columns that it passes over."""

    def __init__(self, head: Head, schema: Schema, spare: list[Label], options: Options) -> None:
        self._head = head
        self._schema = schema
        self._options = options
        self._ids = schema.ids
        self._spare = spare[:100]

    def first(self) -> list[Rival]:
        """Give the rivals on the first question that has any. A call that settles it meets the next."""
        head, schema, options = self._head, self._schema, self._options
        is_open = options.layout == "auto"
        has_states = schema.layout in ("events", "spells", "durations")
        has_switches = "lifecycle" in schema.roles and head.is_switch(schema.roles["lifecycle"])
        has_events = is_open and schema.layout == "events" and not has_switches
        questions = (
            (True, self._halves_of_times),
            (has_states and not schema.is_log, self._states_after),
            (has_events, self._first_stays),
            (has_events and options.lifecycle is None, self._switches),
            (has_events, self._bounds),
            (has_events, self._lengths),
            (has_states and is_open and not schema.is_log, self._outcomes),
            (has_states and options.state is None, self._other_states),
            (is_open and schema.layout in ("events", "durations") and options.time is None, self._other_clocks),
            (schema.layout in ("outcomes", "milestones", "transitions"), self._entries_and_flags),
            ("weight" not in schema.roles, self._counts),
        )
        # These may be about a column that already has a role, as a date that a start and an end share.
        need_no_spare = self._halves_of_times, self._outcomes
        answers = (list(ask()) for applies, ask in questions if applies and (self._spare or ask in need_no_spare))
        return next(filter(None, answers), [])

    def _of_kind(self, *kinds: str) -> list[Label]:
        return [name for name in self._spare if self._head.kind(name) in kinds]

    def _step(self, values: pd.Series, direction: int = 1) -> pd.Series:
        """Give the change in a value from each row to its individual's next, or from the one before."""
        return direction * (self._head.of_next_row(values, self._schema, direction) - values)

    def _as_spells(self, **roles: Label) -> Schema:
        return self._schema.with_roles("spells", time=None, lifecycle=None, **roles)

    def _halves_of_times(self) -> Iterator[Rival]:
        """A date beside a time of day is part of it."""
        schema = self._schema
        for role in ("time", "start", "end"):
            name = schema.roles.get(role)
            pairs = [] if name is None or name in schema.dates else self._dates_with_clocks(name)
            for date, clock in pairs:
                joined = schema.with_roles(schema.layout, **{role: clock})._replace(dates={**schema.dates, clock: date})
                belong_together = role == "time" or _stem(date) in ("", _stem(clock))
                is_plain = belong_together and getattr(self._options, role) is None
                meaning = f"{show(date)} and {show(clock)} together are the {role}"
                yield Rival(date if name == clock else clock, meaning, joined, is_plain)
            if pairs:
                return

    def _dates_with_clocks(self, name: Label) -> list[tuple[Label, Label]]:
        """Pair a date with each spare time of day, or the reverse. Those that are named alike come alone."""
        head, pairs = self._head, []
        if head.kind(name) == "timestamp":
            return []
        coded = [date for date in self._of_kind("number") if may_be_dates(date, head.ticks(date).dropna().to_numpy())]
        if head.kind(name) == "day":
            pairs = [(name, clock) for clock in self._of_kind("clock") if not layouts.LENGTH.match(clock)]
        elif head.kind(name) == "clock" or (coded and head.ticks(name).dropna().between(0, 1).all()):
            dates = *self._of_kind("day"), *coded, *self._schema.dates.values()
            pairs = [(date, name) for date in dict.fromkeys(dates)]
        alike = [(date, clock) for date, clock in pairs if _stem(date) == _stem(clock)]
        # A date of birth is no part of a row's time.
        return alike or [pair for pair in pairs if pair[0] == name or not self._is_covariate(pair[0])]

    def _is_covariate(self, date: Label) -> bool:
        return bool(_stem(date)) and not self._head.varies(date, self._ids)

    def _states_after(self) -> Iterator[Rival]:
        """A column with the states' labels could be the state that each row leads to, or comes from."""
        head, schema, options = self._head, self._schema, self._options
        has_spans = {"start", "end"} <= set(schema.roles) and options.layout == "auto"
        if not has_spans and (schema.layout != "events" or options.state is not None):
            return
        state = schema.roles["state"]
        labels = set(head.labels(state)) - {""}
        alike = [name for name in self._spare if not labels.isdisjoint(head.labels(name))]
        if not alike:
            return
        states = head.text(state)
        following = head.of_next_row(states, schema)
        for name in alike:
            others = head.text(name)
            if others.equals(states):
                continue
            jumps = schema.with_roles("transitions", state=name, to=state)
            is_old = layouts.OLD_STATE.match(name) and layouts.NEW_STATE.match(state)
            if has_spans and (is_old or rows_hold(head, jumps, options)):
                yield Rival(name, f"each row is spent in {show(name)} and ends in {show(state)}", jumps)
            is_chain = mostly(others.eq(following)[following.notna()].fillna(False)) and not mostly(others == states)
            is_named = layouts.NEXT_STATE.match(name)
            # If the last rows lead nowhere, the column only looks ahead, and says nothing new.
            if not (is_named or is_chain) or others[following.isna()].isna().all():
                continue
            if has_spans:
                jumps = schema.with_roles("transitions", to=name)
                yield Rival(name, f"each row ends in {show(name)}", jumps, is_named and is_chain)
            else:
                is_new = layouts.NEW_STATE.match(name) and is_chain
                yield Rival(name, f"each row begins {show(name)}", schema.with_roles("events", state=name), is_new)

    def _first_stays(self) -> Iterator[Rival]:
        """A table of R's etm has each path in its first `from` since time 0. A history would lose that stay."""
        head, schema = self._head, self._schema
        source = next((name for name in self._spare if words(name) == layouts.ETM[0]), None)
        time, target = schema.roles["time"], schema.roles["state"]
        in_order = tuple(words(name) for name in head.names if name in (source, target, time))
        if in_order != layouts.ETM or head.kind(time) != "number":
            return
        is_first = head.of_next_row(head.ticks(time), schema, -1).isna()
        if not (head.ticks(time)[is_first] > 0).any():
            return
        meaning = f"each path starts at time 0 in its first {show(source)}"
        initial, *others = head.cells(source)[is_first].astype(str).str.strip().unique()
        if others:
            # Paths that start in different states need a column of starts, which trying this reading will say.
            yield Rival(source, meaning, schema.with_roles("transitions", time=None, end=time, state=source, to=target))
        else:
            options = {"layout": "outcomes", "initial": initial}
            yield Rival(source, meaning, schema.with_roles("outcomes"), options=options)

    def _switches(self) -> Iterator[Rival]:
        """A column may say whether each row starts or stops its state."""
        head, state = self._head, self._schema.roles["state"]
        pairs = [(state, name) for name in self._of_kind("label") if head.is_switch(name)]
        if self._options.state is None and head.is_switch(state):
            pairs += [(name, state) for name in layouts.ANY_STATE.among(head, self._spare)]
        for name, status in pairs:
            switches = self._schema.with_roles("switches", state=name, status=status, lifecycle=None)
            yield Rival(status if name == state else name, f"{show(status)} starts and stops {show(name)}", switches)

    def _second_times(self) -> Iterator[tuple[Label, pd.Series, pd.Series]]:
        """Yield each spare column on the rows' clock, with the rows' times and by how much it is later."""
        head, schema = self._head, self._schema
        time = schema.roles["time"]
        is_dated = head.kind(time) in DATED or time in schema.dates
        for name in self._of_kind(head.kind(time), *(DATED if is_dated else ())):
            is_named = any(names.match(name) for names in (*layouts.START, *layouts.END, layouts.ANY_TIME))
            if (head.kind(name) == "number" and not is_named) or layouts.LENGTH.match(name) or head.is_flag(name):
                continue
            times = head.row_times(schema) if head.kind(name) in DATED else head.ticks(time)
            lead = (head.ticks(name) - times).dropna()
            is_its_day = head.kind(name) == "day" != head.kind(time) and mostly(lead.between(-_DAY, 0))
            if lead.any() and not is_its_day:
                yield name, times, lead

    def _bounds(self) -> Iterator[Rival]:
        """A second time could be the end of each row, its start, or the end of the follow-up."""
        head, schema = self._head, self._schema
        for name, times, lead in self._second_times():
            is_end = layouts.ANY_END.match(name) or layouts.COMPLETION.match(name)
            if head.is_fixed(name, self._ids):
                beyond_last_row = lead.groupby(head.owners(self._ids)).min()
                if is_end and mostly(lead >= 0) and (beyond_last_row > 0).mean() > 0.5:
                    followed = schema.with_roles("events", end=name)
                    yield Rival(name, f"follow-up ends at {show(name)}", followed, options={"layout": "events"})
                continue
            is_shared = head.share_repeated([*self._ids, name]) > MOST_SHARED and lead.size == times.size
            sides = (1, "end", "start", is_end), (-1, "start", "end", layouts.ANY_START.match(name))
            for direction, role, role_of_time, is_named in sides:
                room = self._step(times, direction) - direction * lead
                is_between = mostly(room.dropna() >= 0)
                if mostly(direction * lead >= 0) and (is_between or (is_named and not is_shared)):
                    spells = self._as_spells(**{role: name, role_of_time: schema.roles["time"]})
                    is_plain = is_named and (is_between or layouts.PLAIN_BOUND.match(name))
                    meaning = f"{show(name)} is the {role} of each row"
                    yield Rival(name, meaning, spells, is_plain and self._options.time is None)

    def _lengths(self) -> Iterator[Rival]:
        """A number whose name suggests a length could be how long each row lasts."""
        head, schema = self._head, self._schema
        time = schema.roles["time"]
        for name in layouts.LENGTH.among(head, self._of_kind("number", "clock", "duration")):
            lengths, times = head.ticks(name), head.row_times(schema)
            until_next, since_last = self._step(times), self._step(times, -1)
            is_named = layouts.ANY_DURATION.match(name)
            has_one_scale = (head.kind(name) == "number") == (head.kind(time) == "number")
            fits = mostly((until_next * (1 + 1e-6) - lengths).dropna() >= 0) or until_next.isna().all()
            # Elapsed minutes are a second clock, and the working hours in a yearly panel are a covariate.
            is_other = _are_proportional(self._step(lengths), until_next) or (layouts.PERIOD.match(time) and not fits)
            if (is_other and not is_named) or not mostly(lengths.dropna() >= 0) or not lengths.any():
                continue
            # One length for all of an individual's rows is that of an epoch, or else of the whole path.
            is_epoch = is_named and not schema.is_log and (fits if has_one_scale else lengths.nunique() == 1)
            if head.is_fixed(name, self._ids) and not is_epoch:
                continue
            is_plain = is_named and (fits or not has_one_scale) and self._options.time is None
            meaning = f"each row lasts {show(name)}"
            yield Rival(name, f"{meaning} from {show(time)}", self._as_spells(duration=name, start=time), is_plain)
            looks_back = _are_proportional(lengths, since_last) and not _are_proportional(lengths, until_next)
            if looks_back or schema.is_log or layouts.COMPLETION.match(time):
                yield Rival(name, f"{meaning} until {show(time)}", self._as_spells(duration=name, end=time))

    def _outcomes(self) -> Iterator[Rival]:
        """A row of a table for survival analysis says what happened at its end."""
        head, schema = self._head, self._schema
        state = schema.roles["state"]
        listed = set(map(str, names_of(self._options.states)))
        quiet = [label for label in layouts.quiet_labels(head, state) if label not in listed]
        flags = [name for name in layouts.HAPPENED.among(head, self._spare) if head.varies(name, self._ids)]
        status = flags[0] if flags else None
        has_censored, is_event = any(map(means_no_event, quiet)), layouts.OUTCOME.match(state)
        options: dict[str, Any] = {"initial": INITIAL} | ({"censored": quiet} if quiet and not flags else {})
        if {"start", "end"} <= set(schema.roles):
            if has_censored or (is_event and (quiet or flags or words(schema.roles["start"]) == "tstart")):
                jumps = schema.with_roles("transitions", state=None, to=state, status=status)
                yield Rival(state, f"{show(state)} says what happened at each row's end", jumps, options=options)
        elif schema.layout != "spells":
            time = schema.clocks[0]
            may_be_single = is_event and not head.repeats([name for name in self._ids if name != FILE])
            if flags or has_censored or (may_be_single and len(head.labels(time)) > 1):
                outcomes = schema.with_roles("outcomes", duration=None, time=time, status=status)
                meaning = f"{show(state)} says what happened at each row's time"
                yield Rival(status or state, meaning, outcomes, options=options | {"layout": "outcomes"})

    def _other_states(self) -> Iterator[Rival]:
        """A column that is named like a state could be meant, if the chosen one never changes or is a log's second."""
        head, schema = self._head, self._schema
        state = schema.roles["state"]
        has_own_name = words(state) == "state"
        for name in [*layouts.ANY_STATE.among(head, self._spare), *layouts.NEW_STATE.among(head, self._spare)]:
            is_covariate = head.is_fixed(state, self._ids) and head.owners(self._ids).nunique() > 1
            is_activity = schema.is_log and has_own_name and words(name) in layouts.LOG["state"]
            if (is_covariate or is_activity) and head.varies(name, self._ids) and name not in schema.columns:
                yield Rival(name, f"{show(name)} is the state", schema.with_roles(schema.layout, state=name))

    def _other_clocks(self) -> Iterator[Rival]:
        """Dates could be the times, if they put the rows in another order than a number does, or stand by durations."""
        head, schema = self._head, self._schema
        for name in self._of_kind(*DATED, "clock"):
            if not (layouts.ANY_TIME.match(name) or layouts.ANY_START.match(name)) or not head.varies(name, self._ids):
                continue
            if schema.layout == "durations":
                yield Rival(name, f"each row starts at {show(name)}", schema.with_roles("spells", start=name))
                continue
            is_beside_number = head.kind(name) in DATED and head.kind(schema.clocks[0]) == "number"
            if is_beside_number and not mostly(self._step(head.ticks(name)).dropna() >= 0):
                yield Rival(name, f"{show(name)} is the time", schema.with_roles("events", time=name))

    def _entries_and_flags(self) -> Iterator[Rival]:
        """Beside outcomes, a column could hold the time of late entry, or say who is censored."""
        head, schema = self._head, self._schema
        if "start" not in schema.roles:
            numbers = self._of_kind("number")
            table = pd.DataFrame({name: head.cells(name) for name in [*schema.clocks, *numbers]})
            for name in entry_columns(table, schema.clocks, numbers):
                late = schema.with_roles(schema.layout, start=name)
                yield Rival(name, f"{show(name)} is the time of late entry", late)
        outcome = schema.roles.get("to", schema.roles.get("state"))
        if outcome is None or schema.statuses or self._options.censored is not None:
            return
        if not layouts.quiet_labels(head, outcome):
            for name in layouts.CENSORING_FLAG.among(head, self._spare):
                yield Rival(name, f"{show(name)} says who is censored", schema.with_roles(schema.layout, status=name))

    def _counts(self) -> Iterator[Rival]:
        """A count beside each distinct path says how many individuals took it, unless it counts the path's rows."""
        head, schema = self._head, self._schema
        has_people = any(layouts.PERSON.match(name) or words(name) == "id" for name in self._ids)
        names = layouts.FREQUENCY if has_people or head.repeats(self._ids) else layouts.COUNT
        for name in names.among(head, self._spare):
            counts, owners = head.ticks(name), head.owners(self._ids)
            if head.kind(name) != "number" or head.varies(name, self._ids) or (counts < 0).any():
                continue
            if counts.nunique() > 1 and not mostly(counts == owners.map(owners.value_counts())):
                meaning = f"{show(name)} says how many took each path (then declare frequency weights by with_design)"
                yield Rival(name, meaning, schema.with_roles(schema.layout, weight=name))


def _stem(name: Label) -> str:
    """Give what a name says besides that it is a date or a time: "start" for "Start Date" and "start_time"."""
    return " ".join(word for word in words(name).split() if word not in layouts.DATE_OR_TIME)


def _are_proportional(first: pd.Series, second: pd.Series) -> bool:
    """Tell whether two series are the same lengths of time, perhaps in different units and rounded."""
    ratios = (first / second)[second > 0].dropna()
    return len(ratios) >= 2 and ratios.median() > 0 and mostly((ratios / ratios.median() - 1).abs() < 0.02)
