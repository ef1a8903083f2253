"""Finds the columns that a reading passes over, although they could play a role beside its own."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of, words
from cfda_jax.data.layouts.ignored_columns import entry_columns
from cfda_jax.data.layouts.status import means_no_event
from cfda_jax.errors import show
from cfda_jax.io import layouts
from cfda_jax.io.head import DATED, Head, mostly
from cfda_jax.io.options import Options
from cfda_jax.io.schema import FILE, Schema

# The first state in a printed call, where the table does not name it.
INITIAL = "event-free"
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
    """The rivals of one reading. `free` are the columns for which the user has named no other purpose."""

    def __init__(self, head: Head, schema: Schema, free: list[Label], options: Options) -> None:
        self._head = head
        self._schema = schema
        self._options = options
        self._ids = schema.ids
        used = set(schema.columns)
        self._spare = [name for name in free if name not in used][:100]

    def first(self) -> list[Rival]:
        """Give the rivals on the first question that has any. A call that settles it meets the next."""
        layout = self._schema.layout
        is_open = self._options.layout == "auto"
        has_states = layout in ("events", "spells", "durations")
        steps = self._schema.roles.get("lifecycle")
        has_events = layout == "events" and (steps is None or not self._head.is_switch(steps))
        questions = (
            (bool(self._schema.clocks), self._halves_of_times),
            (has_states, self._states_after),
            (has_events and is_open and self._options.lifecycle is None, self._switches),
            (has_events and is_open, self._bounds),
            (has_events and is_open, self._lengths),
            (has_states and is_open and not self._schema.is_log, self._outcomes),
            (has_states and self._options.state is None, self._other_states),
            (layout in ("events", "durations") and is_open, self._other_clocks),
            (layout in ("outcomes", "milestones", "transitions"), self._entries_and_flags),
            ("weight" not in self._schema.roles, self._counts),
        )
        answers = (list(ask()) for applies, ask in questions if applies)
        return next(filter(None, answers), [])

    def _of_kind(self, *kinds: str) -> list[Label]:
        return [name for name in self._spare if self._head.kind(name) in kinds]

    def _step(self, values: pd.Series, direction: int = 1) -> pd.Series:
        """Give the change in a value from each row to its individual's next, or from the one before."""
        return direction * (self._head.of_next_row(values, self._schema, direction) - values)

    def _halves_of_times(self) -> Iterator[Rival]:
        """A date beside a time of day is part of it."""
        head, schema = self._head, self._schema
        for role, name in schema.roles.items():
            if role not in ("time", "start", "end") or name in schema.dates:
                continue
            pairs = []
            if head.kind(name) == "clock":
                dates = [*self._of_kind("day"), *dict.fromkeys(schema.dates.values())]
                pairs = [(date, name) for date in dates if not _stem(date) or head.varies(date, self._ids)]
                pairs = [(date, name) for date in dates if _stem(date) == _stem(name)] or pairs
            elif head.kind(name) == "day":
                pairs = [(name, clock) for clock in self._of_kind("clock") if not _is_length(clock)]
                pairs = [(name, clock) for _, clock in pairs if _stem(clock) == _stem(name)] or pairs
            for date, clock in pairs:
                joined = schema.with_roles(schema.layout, **{role: clock})._replace(dates={**schema.dates, clock: date})
                is_plain = getattr(self._options, role) is None and (
                    role == "time" or _stem(date) in ("", _stem(clock))
                )
                meaning = f"{show(date)} and {show(clock)} together are the {role}"
                yield Rival(date if name == clock else clock, meaning, joined, is_plain)
            if pairs:
                return

    def _states_after(self) -> Iterator[Rival]:
        """A column with the states' labels could be the state that each row leads to."""
        head, schema = self._head, self._schema
        state = schema.roles["state"]
        states = head.text(state)
        has_spans = schema.layout == "spells" and {"start", "end"} <= set(schema.roles)
        is_open = self._options.layout == "auto" if has_spans else self._options.state is None
        if schema.is_log or not is_open or not (has_spans or schema.layout == "events"):
            return
        for name in self._of_kind("label", "number"):
            others = head.text(name)
            if not others.dropna().isin(states).any() or others.equals(states):
                continue
            jumps = schema.with_roles("transitions", state=name, to=state)
            is_old = layouts.OLD_STATE.match(name) and layouts.NEW_STATE.match(state)
            is_source = layouts.SOURCE.match(name) and layouts.LAYOUTS["transitions"].holds(head, jumps, self._options)
            if has_spans and (is_old or is_source):
                yield Rival(name, f"each row is spent in {show(name)} and ends in {show(state)}", jumps)
            following = head.of_next_row(states, schema)
            is_chain = mostly((others == following)[following.notna()]) and not mostly(others == states)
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

    def _switches(self) -> Iterator[Rival]:
        """A column may say whether each row starts or stops its state."""
        state = self._schema.roles["state"]
        pairs = [(state, name) for name in self._of_kind("label") if self._head.is_switch(name)]
        if self._options.state is None and self._head.is_switch(state):
            pairs += [(name, state) for name in layouts.ANY_STATE.among(self._head, self._spare)]
        for name, status in pairs:
            switches = self._schema.with_roles("switches", state=name, status=status, lifecycle=None)
            yield Rival(status if name == state else name, f"{show(status)} starts and stops {show(name)}", switches)

    def _bounds(self) -> Iterator[Rival]:
        """A second time could be the end of each row, its start, or the end of the follow-up."""
        head, schema = self._head, self._schema
        time = schema.roles["time"]
        is_dated = head.kind(time) in DATED or time in schema.dates
        for name in self._of_kind(head.kind(time), *(DATED if is_dated else ())):
            is_end, is_start = (
                layouts.ANY_END.match(name) or layouts.COMPLETION.match(name),
                layouts.ANY_START.match(name),
            )
            is_timely = head.kind(name) != "number" or layouts.ANY_TIME.match(name)
            if not (is_end or is_start or is_timely) or _is_length(name) or head.is_flag(name):
                continue
            times = head.row_times(schema) if head.kind(name) in DATED else head.ticks(time)
            lead = (head.ticks(name) - times).dropna()
            is_its_day = head.kind(name) == "day" and mostly(lead.between(-_DAY, 0))
            if not lead.any() or (is_its_day and head.kind(time) != "day"):
                continue
            if head.is_fixed(name, self._ids):
                beyond_last_row = lead.groupby(head.owners(self._ids)).min()
                if is_end and mostly(lead >= 0) and (beyond_last_row > 0).mean() > 0.5:
                    followed = schema.with_roles("events", end=name)
                    yield Rival(name, f"follow-up ends at {show(name)}", followed, options={"layout": "events"})
                continue
            for direction, role, other, is_named in ((1, "end", "start", is_end), (-1, "start", "end", is_start)):
                room = self._step(times, direction) - direction * lead
                is_between = mostly(room.dropna() >= 0)
                if mostly(direction * lead >= 0) and (is_named or is_between):
                    spells = schema.with_roles("spells", time=None, lifecycle=None, **{role: name, other: time})
                    is_plain = is_named and (is_between or layouts.PLAIN_BOUND.match(name))
                    meaning = f"{show(name)} is the {role} of each row"
                    yield Rival(name, meaning, spells, is_plain and self._options.time is None)

    def _lengths(self) -> Iterator[Rival]:
        """A number whose name suggests a length could be how long each row lasts."""
        head, schema = self._head, self._schema
        time = schema.roles["time"]
        times = head.row_times(schema)
        for name in [name for name in self._of_kind("number", "clock", "duration") if _is_length(name)]:
            lengths = head.ticks(name)
            until_next, since_last = self._step(times), self._step(times, -1)
            is_named = layouts.ANY_DURATION.match(name)
            has_one_scale = (head.kind(name) == "number") == (head.kind(time) == "number")
            fits = mostly((until_next * (1 + 1e-6) - lengths).dropna() >= 0) or until_next.isna().all()
            is_clock = not is_named and _are_proportional(self._step(lengths), until_next)
            if is_clock or not mostly(lengths.dropna() >= 0) or not lengths.any():
                continue
            if head.is_fixed(name, self._ids):
                # It is then the length of the whole path, unless it fits between the rows.
                is_epoch = fits if has_one_scale else lengths.nunique() == 1
                if schema.is_log or not (is_named and is_epoch):
                    continue
            may_end = _are_proportional(lengths, since_last) and not _are_proportional(lengths, until_next)
            may_end |= schema.is_log or layouts.COMPLETION.match(time)
            is_plain = is_named and (fits or not has_one_scale) and self._options.time is None
            roles = ("start", "end") if may_end else ("start",)
            for role in roles:
                spells = schema.with_roles("spells", time=None, lifecycle=None, duration=name, **{role: time})
                yield Rival(name, f"each row lasts {show(name)} and {role}s at {show(time)}", spells, is_plain)

    def _outcomes(self) -> Iterator[Rival]:
        """In the tables of survival analysis, a row says what happened at its end."""
        head, schema = self._head, self._schema
        state = schema.roles["state"]
        listed = set(map(str, names_of(self._options.states)))
        quiet = [label for label in layouts.quiet_labels(head, state) if label not in listed]
        flags = [name for name in layouts.HAPPENED.among(head, self._spare) if head.varies(name, self._ids)]
        status = next(iter(flags), None)
        is_censored, is_event = any(map(means_no_event, quiet)), layouts.OUTCOME.match(state)
        options: dict[str, Any] = {"initial": INITIAL} | ({"censored": quiet} if quiet and status is None else {})
        if schema.layout == "spells" and {"start", "end"} <= set(schema.roles):
            if is_censored or (is_event and (quiet or flags or words(schema.roles["start"]) == "tstart")):
                jumps = schema.with_roles("transitions", state=None, to=state, status=status)
                yield Rival(state, f"{show(state)} says what happened at each row's end", jumps, options=options)
        elif schema.layout != "spells":
            has_one_row_each = not head.repeats([name for name in self._ids if name != FILE])
            if flags or is_censored or (has_one_row_each and (quiet or is_event)):
                outcomes = schema.with_roles("outcomes", duration=None, time=schema.clocks[0], status=status)
                meaning = f"{show(state)} says what happened at each row's time"
                yield Rival(status or state, meaning, outcomes, options=options | {"layout": "outcomes"})

    def _other_states(self) -> Iterator[Rival]:
        """A column that is named like a state could be meant, if the chosen one never changes or is a log's second."""
        head, schema = self._head, self._schema
        is_fixed = head.is_fixed(schema.roles["state"], self._ids) and head.owners(self._ids).nunique() > 1
        is_beside_activity = schema.is_log and words(schema.roles["state"]) == "state"
        for name in layouts.ANY_STATE.among(head, self._spare):
            if (is_fixed or (is_beside_activity and words(name) in layouts.LOG["state"])) and head.varies(
                name, self._ids
            ):
                yield Rival(name, f"{show(name)} is the state", schema.with_roles(schema.layout, state=name))

    def _other_clocks(self) -> Iterator[Rival]:
        """Dates could be the times, if they put the rows in another order than a number does, or stand by durations."""
        head, schema = self._head, self._schema
        if schema.layout == "events" and (self._options.time is not None or head.kind(schema.clocks[0]) != "number"):
            return
        for name in self._of_kind(*DATED, "clock"):
            if not (layouts.ANY_TIME.match(name) or layouts.ANY_START.match(name)) or not head.varies(name, self._ids):
                continue
            if schema.layout == "durations":
                yield Rival(name, f"each row starts at {show(name)}", schema.with_roles("spells", start=name))
            elif head.kind(name) in DATED and not mostly(self._step(head.ticks(name)).dropna() >= 0):
                yield Rival(name, f"{show(name)} is the time", schema.with_roles("events", time=name))

    def _entries_and_flags(self) -> Iterator[Rival]:
        """Beside outcomes, a column could hold the time of late entry, or say who is censored."""
        head, schema = self._head, self._schema
        if "start" not in schema.roles:
            table = pd.DataFrame({name: head.cells(name) for name in [*schema.clocks, *self._of_kind("number")]})
            for name in entry_columns(table, schema.clocks, self._of_kind("number")):
                late = schema.with_roles(schema.layout, start=name)
                yield Rival(name, f"{show(name)} is the time of late entry", late)
        outcome = schema.roles.get("to", schema.roles.get("state"))
        if outcome is None or schema.statuses or self._options.censored is not None:
            return
        if not layouts.quiet_labels(head, outcome):
            for name in layouts.CENSORING_FLAG.among(head, self._spare):
                yield Rival(name, f"{show(name)} says who is censored", schema.with_roles(schema.layout, status=name))

    def _counts(self) -> Iterator[Rival]:
        """A count beside each distinct path says how many individuals took it."""
        head, schema = self._head, self._schema
        has_several_rows = head.repeats(self._ids)
        is_anonymous = not any(layouts.PERSON.match(name) or words(name) == "id" for name in self._ids)
        names = layouts.COUNT if is_anonymous and not has_several_rows else layouts.FREQUENCY
        n_rows = head.owners(self._ids).groupby(head.owners(self._ids)).transform("size")
        for name in names.among(head, self._spare):
            counts = head.ticks(name)
            if head.kind(name) != "number" or head.varies(name, self._ids) or (counts < 0).any():
                continue
            if counts.nunique() > 1 and not mostly(counts == n_rows):
                meaning = f"{show(name)} says how many took each path (then declare frequency weights by with_design)"
                yield Rival(name, meaning, schema.with_roles(schema.layout, weight=name))


def _stem(name: Label) -> str:
    """Give what a name says besides that it is a date or a time: "start" for "Start Date" and "start_time"."""
    return " ".join(word for word in words(name).split() if word not in layouts.DATE_OR_TIME)


def _is_length(name: Label) -> bool:
    if layouts.ANY_DURATION.match(name):
        return True
    return layouts.LENGTH.match(name) and not (layouts.ANY_START.match(name) or layouts.ANY_END.match(name))


def _are_proportional(first: pd.Series, second: pd.Series) -> bool:
    """Tell whether two series are the same lengths of time, perhaps in different units and rounded."""
    ratios = (first / second)[second > 0].dropna()
    return len(ratios) >= 2 and ratios.median() > 0 and mostly((ratios / ratios.median() - 1).abs() < 0.02)
