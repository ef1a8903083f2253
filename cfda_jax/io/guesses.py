"""Guesses the roles from the cells, where the names fit no layout. Such a reading is only ever printed."""

from collections.abc import Iterator
from itertools import islice, pairwise, permutations

from cfda_jax.data.aliases import Label
from cfda_jax.errors import Reading, listing, show
from cfda_jax.io import layouts
from cfda_jax.io.calls import as_options, described
from cfda_jax.io.head import DATED, Head, mostly
from cfda_jax.io.ids import Ids, is_one_recording, likely_ids, with_repeats_apart
from cfda_jax.io.matcher import Matcher
from cfda_jax.io.rivals import INITIAL
from cfda_jax.io.row_rules import has_flags
from cfda_jax.io.schema import FILE, Schema

MAX_GUESSES = 3


def guessed_readings(matcher: Matcher) -> list[Reading]:
    """Give the likeliest readings: of a grid, of outcomes, or else of rows with an id, times and a state."""
    return _as_grid(matcher) or list(_as_outcomes(matcher)) or _as_rows(matcher)


def _as_grid(matcher: Matcher) -> list[Reading]:
    head, schema = matcher.head, Schema("indicators", grid=matcher.header_grid)
    others = matcher.spare(schema)
    if len(schema.grid) <= 2 or not others or matcher.candidates("time", layouts.TIME[:1]):
        return []
    if len(others) > 1 and has_flags(head, schema):
        state = (matcher.candidates("state", layouts.STATE) or others)[-1]
        schema = schema._replace(ids=matcher.named.ids or (others[0],), roles={"state": state})
        return described([schema._replace(ids=with_repeats_apart(head, schema, matcher.spare(schema)))])
    ids = layouts.ANY_ID.among(head, others)
    for name in others:
        if name not in ids and head.repeats(ids):
            ids.append(name)
    return described([Schema("wide", tuple(ids))])


def _as_outcomes(matcher: Matcher) -> Iterator[Reading]:
    """Read the rows as a time of follow-up and an event, one for each individual."""
    head, options = matcher.head, matcher.options
    if options.layout != "auto" or any(head.repeats([name]) for name in layouts.PATH_ID.among(head, head.names)):
        return
    flags, causes = layouts.DIED.among(head, matcher.free), layouts.OUTCOME.among(head, matcher.free)
    if len(flags) > 1:
        # Each endpoint has a time, and then a flag.
        flags = [name for time, name in pairwise(head.names) if name in flags and layouts.FOLLOW_UP.match(time)]
    status = flags[0] if len(flags) == 1 and not causes else options.status
    initial = options.initial or INITIAL
    for schema in matcher.given(layout="outcomes", initial=initial, status=status).readings()[:MAX_GUESSES]:
        call = {"layout": "outcomes", **as_options(schema), "initial": initial}
        outcome = schema.roles.get("status", schema.roles.get("state"))
        meaning = f"{show(outcome)} says what happened at {show(schema.roles['time'])}"
        # R's survival also writes 1 for censoring and 2 for the event.
        is_coded = sorted(head.labels(outcome)) == ["1", "2"] and not _has_paths(head, schema, matcher.spare(schema))
        censored = ["1"] if is_coded else layouts.quiet_labels(head, outcome)
        if schema.statuses:
            yield Reading(meaning, call)
        elif censored:
            yield Reading(f"{meaning}, where {listing(censored)} is no event", call | {"censored": censored})


def _has_paths(head: Head, schema: Schema, spare: list[Label]) -> bool:
    return any(_increases(head, schema.roles["time"], (name,)) for name in likely_ids(head, spare))


def _as_rows(matcher: Matcher) -> list[Reading]:
    """Read the rows with the likeliest id that gives any reading."""
    head = matcher.head
    likely = [name for name in matcher.candidates("id", layouts.ID[:1]) if head.repeats([name])]
    likely = likely or [name for name in likely_ids(head, matcher.free) if head.repeats([name])][:MAX_GUESSES]
    choices: list[Ids] = [(name,) for name in [*likely, *matcher.candidates("id", layouts.ID), FILE]]
    if matcher.named.ids:
        choices = [matcher.named.ids]
    for ids in choices:
        schemas = []
        for schema in islice(_schemas_with(matcher, ids), MAX_GUESSES):
            rivals = matcher.rivals(schema)
            is_state_by_name = layouts.ANY_STATE.among(head, [schema.roles["state"]])
            if rivals and rivals[0].schema.layout == "transitions" and not is_state_by_name:
                return [Reading(rivals[0].meaning, {**as_options(rivals[0].schema), **rivals[0].options})]
            if schema not in schemas:
                schemas.append(schema)
        if schemas:
            # All roles are guesses here, so each clause names them all.
            return [reading for schema in schemas for reading in described([schema])]
    return []


def _schemas_with(matcher: Matcher, ids: Ids) -> Iterator[Schema]:
    head = matcher.head
    free = [name for name in matcher.free[:60] if name not in ids]
    for clocks in _clocks(matcher, ids, free):
        layout = "events" if "time" in clocks else "durations" if len(clocks) == 1 else "spells"
        for state in _states(matcher, ids, [name for name in free if name not in clocks.values()]):
            schema = matcher.with_plain_rivals(Schema(layout, ids, {**clocks, "state": state}))
            if not matcher.named.ids:
                schema = schema._replace(ids=with_repeats_apart(head, schema, matcher.spare(schema)))
            if ids == (FILE,) and not is_one_recording(head, schema, []):
                continue
            if layout == "spells" or head.repeats(ids):
                yield schema


def _clocks(matcher: Matcher, ids: Ids, free: list[Label]) -> list[dict[str, Label]]:
    """List the columns for a row's times. Where dates change within an individual, a counter is no time."""
    head = matcher.head
    starts, ends = matcher.candidates("start", layouts.START), matcher.candidates("end", layouts.END)
    durations = matcher.candidates("duration", layouts.DURATION)
    if matcher.options.time is None and starts and (ends or durations):
        return [{"start": starts[0], "end": ends[0]} if ends else {"start": starts[0], "duration": durations[0]}]
    changing = [name for name in free if head.varies(name, ids)]
    dated = [name for name in changing if head.kind(name) in (*DATED, "clock")]
    named = [
        name for name in matcher.candidates("time", layouts.TIME) if name in (dated or changing) or name not in free
    ]
    if durations and not (named or dated):
        return [{"duration": durations[0]}]
    if ids != matcher.named.ids and not layouts.ANY_ID.match(ids[0]):
        # Under a wrong id, numbers are in no order.
        named = [name for name in named if head.kind(name) != "number" or _increases(head, name, ids)]
    times = named or dated or [name for name in changing if _increases(head, name, ids)]
    spans = [{"start": start, "end": end} for start, end in permutations(times[:6], 2)]
    spans = [span for span in spans if _are_spells(head, Schema("spells", ids, span))]
    if spans:
        # The second of two such times may also be a deadline.
        return [spans[0], {"time": spans[0]["start"]}]
    return [{"time": name} for name in times]


def _increases(head: Head, name: Label, ids: Ids) -> bool:
    return mostly(head.ticks(name).groupby(head.owners(ids)).diff().dropna() >= 0)


def _are_spells(head: Head, schema: Schema) -> bool:
    """Tell whether each row's end lies between its start and the next."""
    start, end = schema.roles["start"], schema.roles["end"]
    lengths = (head.ticks(end) - head.ticks(start)).dropna()
    pauses = (head.of_next_row(head.ticks(start), schema) - head.ticks(end)).dropna()
    return head.kind(start) == head.kind(end) and bool(lengths.any()) and mostly(lengths >= 0) and mostly(pauses >= 0)


def _states(matcher: Matcher, ids: Ids, free: list[Label]) -> list[Label]:
    """List the columns for the state: by name, or else those with few values that change, and words before numbers."""
    head = matcher.head
    named = matcher.candidates("state", layouts.STATE) or layouts.OUTCOME.among(head, free)
    if named:
        return [name for name in named if not head.is_switch(name)] or named
    other_names = (
        layouts.ANY_LIFECYCLE,
        layouts.OLD_STATE,
        layouts.ANY_ID,
        layouts.STAFF,
        layouts.REMARK,
        layouts.TIME[0],
    )
    columns = [name for name in free if not any(names.match(name) for names in other_names)]
    columns = [name for name in columns if head.varies(name, ids) or not head.repeats(ids)]
    labels = [name for name in columns if head.kind(name) == "label" and not head.is_switch(name)]
    numbers = [name for name in columns if head.kind(name) == "number"]
    return sorted(labels or numbers, key=lambda name: len(head.labels(name)))[:MAX_GUESSES]
