"""Tells from all the rows of a log whether they are events, stays or the steps of a lifecycle."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.layouts.switches import STARTS, STEPS, WITHOUT_WORK, step_words
from cfda_jax.errors import Reading, ambiguous, show
from cfda_jax.io.options import Options
from cfda_jax.io.parsing.columns import Parsed
from cfda_jax.io.schema import Schema

# Rows are events if this share of them completes, or if less than this share has steps that XES knows.
NEARLY_ALL = 0.95
KNOWN_STEPS = 0.9


def _may_be_events(schema: Schema, options: Options) -> bool:
    """Tell whether a log's starts were only guessed, since pm4py and Disco give one to events too."""
    is_guessed = options.layout == "auto" and options.start is None and options.end is None
    return schema.layout == "spells" and schema.is_log and is_guessed


def row_kinds(frame: pd.DataFrame, times: Mapping[Label, Any], schema: Schema) -> Counter[str]:
    """Count the rows of each kind. The counts add up over the parts of a stream."""
    counts = Counter(rows=len(frame))
    if schema.is_log and schema.layout == "spells" and "duration" not in schema.roles:
        starts, ends = (pd.Series(times[schema.roles[role]]) for role in ("start", "end"))
        counts["lasting"] = int((starts.notna() & (starts != ends)).sum())
    if "lifecycle" in schema.roles:
        steps = step_words(frame[schema.roles["lifecycle"]])
        kinds = {
            "blank": [""],
            "complete": ["complete"],
            "starting": STARTS,
            "without work": WITHOUT_WORK,
            "known": [*STEPS, "0", "1", "true", "false"],
        }
        counts.update({kind: int(steps.isin(words).sum()) for kind, words in kinds.items()})
    return counts


def _why_events(name: Label, counts: Counter[str], options: Options) -> str | None:
    """Say why each row is an event although it has a step, or give None if the steps are a lifecycle."""
    n_steps = counts["rows"] - counts["blank"]
    if counts["complete"] == n_steps:
        return f"All steps in column {show(name)} are complete, so each row is an event."
    if options.lifecycle is not None or options.status is not None or options.layout == "switches":
        return None
    if counts["known"] <= KNOWN_STEPS * n_steps or not counts["complete"] + counts["starting"]:
        if counts["starting"]:
            raise ambiguous(
                f"Some rows say start in column {show(name)}, but {n_steps - counts['known']:,} have a step "
                "that XES does not know. If this is a lifecycle, correct them.",
                Reading("each row is an event", {"lifecycle": False}),
            )
        return f"The values in column {show(name)} are not the lifecycle of XES, so each row is an event."
    if counts["complete"] + counts["blank"] >= NEARLY_ALL * counts["rows"]:
        return (
            f"All but {n_steps - counts['complete']:,} steps in column {show(name)} are complete, so each row is an "
            f"event. To read them as steps, give lifecycle={show(name)} (--lifecycle)."
        )
    return None


def as_the_rows_say(schema: Schema, kinds: Mapping[str, int], options: Options) -> Parsed:
    """Give the schema that fits the `row_kinds` of a whole table."""
    counts = Counter(kinds)
    steps = schema.roles.get("lifecycle")
    schema = schema.with_roles(schema.layout, lifecycle=None)
    notes = []
    if _may_be_events(schema, options) and not counts["lasting"]:
        start, end = schema.roles["start"], schema.roles["end"]
        notes.append(f"No row lasts from {show(start)} to {show(end)}, so they are no spells.")
        schema = schema.with_roles("events", start=None, end=None, time=end)
    if schema.layout != "events" or "end" in schema.roles or steps is None or counts["blank"] == counts["rows"]:
        return Parsed(schema, notes=tuple(notes))
    reason = _why_events(steps, counts, options)
    if reason is not None:
        return Parsed(schema, notes=(*notes, reason))

    notes.append(
        f"Column {show(steps)} has the steps of a lifecycle. An activity lasts from its start to its end, or no time "
        "if it was never started, and between activities a case is in no state. To read each row as an event, give "
        "lifecycle=False (--no-lifecycle)."
    )
    if counts["without work"]:
        notes.append(
            f"In {counts['without work']:,} of {counts['rows']:,} rows the step is no work, such as schedule or "
            "assign. They show that the case was observed, and are no visit to their activity."
        )
    return Parsed(schema.with_roles("switches", status=steps)._replace(is_log=True), notes=tuple(notes))
