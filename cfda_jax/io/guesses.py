"""Guesses the roles from the cells, where the names fit no layout. Such a reading is only ever printed."""

from collections.abc import Iterator
from itertools import permutations
from typing import Any

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of
from cfda_jax.data.layouts.header_times import header_times
from cfda_jax.errors import Reading
from cfda_jax.io import layouts
from cfda_jax.io.head import DATED, Head, mostly
from cfda_jax.io.ids import likely_ids, with_repeats_apart
from cfda_jax.io.matcher import Matcher, as_options, described
from cfda_jax.io.rivals import INITIAL, Rivals
from cfda_jax.io.schema import Schema

MAX_GUESSES = 3


def guessed_readings(matcher: Matcher) -> list[Reading]:
    """Give the likeliest readings: of a grid, of outcomes, or else of rows with an id, times and a state."""
    for guess in (_of_grid, _of_outcomes, _of_rows):
        readings = list(guess(matcher))
        if readings:
            return readings
    return []


def _of_grid(matcher: Matcher) -> Iterator[Reading]:
    head = matcher.head
    grid = tuple(header_times(matcher.free).names)
    others = [name for name in matcher.free if name not in grid]
    if len(grid) <= 2 or not others or matcher.candidates("time", layouts.TIME[:1]):
        return
    if len(others) > 1 and all(map(head.is_flag, grid[:20])):
        state = (matcher.candidates("state", layouts.STATE) or others)[-1]
        schema = Schema("indicators", matcher.named.ids or (others[0],), {"state": state}, grid=grid)
        yield from described([schema._replace(ids=with_repeats_apart(head, schema, matcher.spare(schema)))])
        return
    ids = layouts.ANY_ID.among(head, others)
    for name in [name for name in others if name not in ids]:
        ids += [name] * head.repeats(ids)
    yield from described([Schema("wide", tuple(ids))])


def _of_outcomes(matcher: Matcher) -> Iterator[Reading]:
    """Rows with a time of follow-up and an event, one for each individual."""
    head = matcher.head
    if matcher.options.layout != "auto" or any(head.repeats([name]) for name in layouts.ANY_ID.among(head, head.names)):
        return
    flags = layouts.DIED.among(head, matcher.free)
    has_outcome = layouts.OUTCOME.among(head, matcher.free)
    status = flags[0] if len(flags) == 1 and not has_outcome else matcher.options.status
    initial = matcher.options.initial or INITIAL
    for schema in matcher.given(layout="outcomes", initial=initial, status=status).readings()[:MAX_GUESSES]:
        quiet = layouts.quiet_labels(head, schema.roles["state"]) if not schema.statuses else []
        if quiet or schema.statuses:
            options = {"layout": "outcomes", **as_options(schema), "initial": initial}
            yield Reading("these roles are right", options | ({"censored": quiet} if quiet else {}))


def _of_rows(matcher: Matcher) -> Iterator[Reading]:
    head = matcher.head
    for name in (
        names_of(matcher.options.id)[:1]
        or matcher.candidates("id", layouts.ID[:1])
        or likely_ids(head, matcher.free)[:3]
    ):
        ids = matcher.named.ids or (name,)
        free = [column for column in matcher.free[:60] if column not in ids]
        schemas = []
        for clocks in _clocks(matcher, ids, free):
            layout = "events" if "time" in clocks else "durations" if len(clocks) == 1 else "spells"
            for state in _states(matcher, ids, [column for column in free if column not in clocks.values()]):
                schema = Schema(layout, ids, {**clocks, "state": state})
                rivals = Rivals(head, schema, free, matcher.options).first()
                schema = rivals[0].schema if len(rivals) == 1 and rivals[0].is_plain else schema
                if rivals and rivals[0].schema.layout == "transitions" and not layouts.ANY_STATE.among(head, [state]):
                    # A column that is no state by its name or by its cells can only say what happened.
                    yield Reading(rivals[0].meaning, {**as_options(rivals[0].schema), **rivals[0].options})
                    return
                if not matcher.named.ids:
                    schema = schema._replace(ids=with_repeats_apart(head, schema, matcher.spare(schema)))
                if schema not in schemas and (layout == "spells" or head.repeats(ids)):
                    schemas.append(schema)
        if schemas:
            yield from described(schemas[:MAX_GUESSES])
            return


def _clocks(matcher: Matcher, ids: tuple[Label, ...], free: list[Label]) -> list[dict[str, Any]]:
    """List the columns for a row's times. Where dates change within an individual, a counter is no time."""
    head = matcher.head
    starts, ends = matcher.candidates("start", layouts.START), matcher.candidates("end", layouts.END)
    if matcher.options.time is None and starts and ends:
        return [{"start": starts[0], "end": ends[0]}]
    changing = [name for name in free if head.varies(name, ids)]
    dated = [name for name in changing if head.kind(name) in (*DATED, "clock")]
    named = [
        name for name in matcher.candidates("time", layouts.TIME) if name in (dated or changing) or name not in free
    ]
    durations = matcher.candidates("duration", layouts.DURATION)
    if durations and not (named or dated or starts):
        return [{"duration": durations[0]}]
    times = named or dated or [name for name in changing if _increases(head, name, ids)]
    spans = [{"start": start, "end": end} for start, end in permutations(times, 2) if _is_span(head, start, end)]
    # Two times of which one is never the earlier may be a spell, though the second may also be a deadline.
    return [*spans, {"time": spans[0]["start"]}] if len(spans) == 1 else [{"time": name} for name in times]


def _increases(head: Head, name: Label, ids: tuple[Label, ...]) -> bool:
    return mostly(head.ticks(name).groupby(head.owners(ids)).diff().dropna() >= 0)


def _is_span(head: Head, start: Label, end: Label) -> bool:
    lengths = (head.ticks(end) - head.ticks(start)).dropna()
    return head.kind(start) == head.kind(end) and mostly(lengths >= 0) and bool(lengths.any())


def _states(matcher: Matcher, ids: tuple[Label, ...], free: list[Label]) -> list[Label]:
    """List the columns for the state: by name, or else those with few values that change, and words before numbers."""
    head = matcher.head
    named = matcher.candidates("state", layouts.STATE) or layouts.OUTCOME.among(head, free)
    if named:
        return named
    others = [name for name in free if not layouts.ANY_LIFECYCLE.match(name) and not layouts.OLD_STATE.match(name)]
    for kind in ("label", "number"):
        columns = [name for name in others if head.kind(name) == kind and not head.is_switch(name)]
        columns = [name for name in columns if head.varies(name, ids) or not head.repeats(ids)]
        if columns:
            return sorted(columns, key=lambda name: head.text(name).nunique())
    return []
