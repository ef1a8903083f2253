"""What must hold of a table's rows for it to have each layout. A layout that the user names need prove little."""

import numpy as np
import pandas as pd

from cfda_jax.data.columns import names_of, words
from cfda_jax.data.layouts.epochs import are_even
from cfda_jax.data.layouts.ignored_columns import holds_entries
from cfda_jax.data.layouts.sequences import looks_like_sequences
from cfda_jax.data.layouts.status import marks_censoring, may_mark_censoring
from cfda_jax.io import layouts
from cfda_jax.io.head import Head, mostly
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.schema import Schema


def rows_hold(head: Head, schema: Schema, options: Options) -> bool:
    """Tell whether the first rows bear a reading out."""
    return schema.layout not in _RULES or _RULES[schema.layout](head, schema, options)


def _is_asked(options: Options, *telling: str) -> bool:
    """Tell whether the user has named the layout, or given one of the options that tell it."""
    return options.layout != "auto" or any(getattr(options, option) is not None for option in telling)


def _bounds_of_rows(head: Head, schema: Schema) -> tuple[pd.Series, pd.Series] | None:
    """Give the start and the end of each row, if columns are named so and are no covariates."""
    starts, ends = (
        [name for name in names.among(head, head.names) if not head.is_fixed(name, schema.ids)]
        for names in (layouts.ANY_START, layouts.ANY_END)
    )
    return (head.ticks(starts[0]), head.ticks(ends[0])) if starts and ends else None


def _events_hold(head: Head, schema: Schema, options: Options) -> bool:
    """Beside a start and an end, a time may be their difference, as in mstate, or a covariate of a single spell."""
    bounds = None if _is_asked(options, "time") or schema.is_log else _bounds_of_rows(head, schema)
    if bounds is None:
        return True
    starts, ends = bounds
    is_length = mostly(pd.Series(np.isclose(ends - starts, head.ticks(schema.roles["time"]))))
    return head.repeats(schema.ids) and not is_length


def _spells_hold(head: Head, schema: Schema, options: Options) -> bool:
    """An end with a duration makes spells only if it is the end of each row, and not of the follow-up."""
    return "start" in schema.roles or not head.is_fixed(schema.roles["end"], schema.ids)


def _durations_hold(head: Head, schema: Schema, options: Options) -> bool:
    """Beside a start and an end, a duration says nothing new."""
    return _is_asked(options, "duration") or _bounds_of_rows(head, schema) is None


def _transitions_hold(head: Head, schema: Schema, options: Options) -> bool:
    """The rows lead from the states of one column to those of another."""
    source, target = schema.roles.get("state"), schema.roles.get("to")
    if "status" in schema.roles and options.status is None and options.to is not None:
        return False
    if _is_asked(options, "to", "initial", "censored"):
        return True
    if source is None or not layouts.SOURCE.match(source):
        return False
    if (normalised(source), normalised(target)) == ("from", "to"):
        return "state" not in map(normalised, head.names)
    sources, targets = head.text(source), head.text(target)
    # A table of spells may keep each individual's first state beside them.
    is_first_row = ~head.owners(schema.ids).duplicated()
    if (sources == targets)[is_first_row].all() and not head.varies(source, schema.ids):
        return False
    return bool(sources.isin(targets).any() or layouts.quiet_labels(head, target) or words(source) == "istate")


def _outcomes_hold(head: Head, schema: Schema, options: Options) -> bool:
    """A cause or a status says what happened, and an entry comes before it."""
    time, cause, status, entry = (schema.roles.get(role) for role in ("time", "state", "status", "start"))
    if entry is not None and options.start is None and not holds_entries(head.cells(entry), [head.cells(time)]):
        return False
    is_cause_found = cause is not None and options.state is None and options.censored is None
    if is_cause_found and layouts.OUTCOME.match(cause) and head.is_flag(cause):
        return False
    return cause is not None if status is None else _is_status_needed(head, schema, options)


def _is_status_needed(head: Head, schema: Schema, options: Options) -> bool:
    """A status is needed unless the labels of the causes already say who is censored."""
    cause, status = schema.roles.get("state"), schema.roles["status"]
    censored = [str(label).lower() for label in names_of(options.censored)]
    if options.status is not None or (marks_censoring(status) and not censored):
        return True
    if not may_mark_censoring(status):
        return not censored
    return cause is None or not (layouts.quiet_labels(head, cause) or head.text(cause).isin(censored).any())


def _switches_hold(head: Head, schema: Schema, options: Options) -> bool:
    return _is_asked(options, "status") or (options.lifecycle is None and head.is_switch(schema.roles["status"]))


def _binary_holds(head: Head, schema: Schema, options: Options) -> bool:
    """Several columns of 0 and 1 follow a clock, and they are neither outcomes nor covariates beside a state."""
    marks, ids, time = schema.marks, schema.ids, schema.roles["time"]
    if _is_asked(options, "columns"):
        return bool(marks) and _is_asked(options, "time")
    if len(marks) < 2 or not head.repeats(ids):
        return False
    if any(layouts.HAPPENED.match(name) or layouts.DIED.match(name) or may_mark_censoring(name) for name in marks):
        return False
    states = layouts.ANY_STATE.among(head, head.names)
    if any(normalised(name) == "state" or not head.is_fixed(name, ids) for name in states):
        return False
    return layouts.ANY_ID.match(ids[0]) or head.kind(time) != "number" or are_even(head.ticks(time))


def _grid_holds(head: Head, schema: Schema, options: Options) -> bool:
    """There are columns for times, and no column is called as the time of a row is."""
    if _is_asked(options, "columns", "times", "bins"):
        return True
    header = set(map(normalised, head.names))
    has_clock = header & {"time", "duration"} or ("start" in header and header & {"end", "stop"})
    return not has_clock and (len(schema.grid) >= 2 or "%" in (options.time_format or ""))


def has_flags(head: Head, schema: Schema) -> bool:
    """Tell whether the cells of a grid are 0 and 1."""
    return all(head.is_flag(name) for name in schema.grid[:20])


def _indicators_hold(head: Head, schema: Schema, options: Options) -> bool:
    """An individual has a row of 0 and 1 for each state."""
    if not _grid_holds(head, schema, options):
        return False
    has_row_per_state = normalised(schema.roles["state"]) == "state" or head.repeats(schema.ids)
    return _is_asked(options, "state") or (has_row_per_state and has_flags(head, schema))


def _wide_holds(head: Head, schema: Schema, options: Options) -> bool:
    """Rows of 0 and 1 without an id, which run through the same few labels again and again, are indicators."""
    if not _grid_holds(head, schema, options):
        return False
    if _is_asked(options) or schema.ids or not has_flags(head, schema):
        return True
    grid = set(schema.grid)
    others = [name for name in head.names if name not in grid]
    return not any(_is_cycle(head.text(name)) for name in others[:30])


def _is_cycle(cells: pd.Series) -> bool:
    codes, labels = pd.factorize(cells)
    period = len(labels)
    return len(codes) > 5 and 1 < period <= len(codes) / 2 and bool((codes[period:] == codes[:-period]).all())


def _sequences_hold(head: Head, schema: Schema, options: Options) -> bool:
    """A column without a telling name must be the only one that could hold the sequences."""
    name = schema.roles["state"]
    is_named = options.state is not None or normalised(name) == "state" or layouts.ANY_SEQUENCE.match(name)
    others = (other for other in head.names if other not in schema.columns and words(other))
    if not is_named and not all(layouts.ANY_ID.match(other) or layouts.COUNT.match(other) for other in others):
        return False
    if _is_asked(options):
        return True
    has_one_row_each = head.share_repeated(schema.ids) < 0.25
    return has_one_row_each and (is_named or head.kind(name) != "number") and looks_like_sequences(head.text(name))


_RULES = {
    "events": _events_hold,
    "spells": _spells_hold,
    "durations": _durations_hold,
    "transitions": _transitions_hold,
    "outcomes": _outcomes_hold,
    "switches": _switches_hold,
    "binary": _binary_holds,
    "sequences": _sequences_hold,
    "wide": _wide_holds,
    "indicators": _indicators_hold,
}
