"""Tells from all the rows of a log whether they are events, stays or the steps of a lifecycle."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.layouts.switches import STARTS, STEPS, WITHOUT_WORK, step_words
from cfda_jax.errors import show, warn
from cfda_jax.io.options import Options
from cfda_jax.io.schema import Schema

# Rows are events if this share of them completes, or if less than this share has steps that XES knows.
NEARLY_ALL = 0.95
KNOWN_STEPS = 0.9


def _may_be_events(schema: Schema, options: Options) -> bool:
    """pm4py and Disco give a start to events too."""
    is_guessed = options.layout == "auto" and options.start is None and options.end is None
    return schema.layout == "spells" and schema.is_log and is_guessed


def row_kinds(frame: pd.DataFrame, times: Mapping[Label, Any], schema: Schema) -> Counter[str]:
    """Counts that add up over the parts of a stream."""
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


def _are_steps(name: Label, counts: Counter[str], options: Options) -> bool:
    is_asked = options.lifecycle is not None or options.status is not None or options.layout == "switches"
    written = counts["rows"] - counts["blank"]
    if not written:
        return False
    if counts["complete"] == written:
        options.note(f"All steps in column {show(name)} are complete, so each row is an event.")
    elif is_asked:
        return True
    elif counts["known"] <= KNOWN_STEPS * written or not counts["complete"] + counts["starting"]:
        text = f"The values in column {show(name)} are not the lifecycle of XES, so each row is an event."
        options.note(text)
        if counts["starting"]:
            warn(
                f"{text} Yet some say start. Correct the others, or confirm this with lifecycle=False (--no-lifecycle)."
            )
    elif counts["complete"] + counts["blank"] >= NEARLY_ALL * counts["rows"]:
        options.note(
            f"All but {written - counts['complete']:,} steps in column {show(name)} are complete, so each row is an "
            f"event. To read them as steps, give lifecycle={show(name)} (--lifecycle)."
        )
    else:
        return True
    return False


def as_the_rows_say(schema: Schema, counts: Counter[str], options: Options) -> Schema:
    roles = dict(schema.roles)
    steps = roles.pop("lifecycle", None)
    if _may_be_events(schema, options) and not counts["lasting"]:
        options.note(f"No row lasts from {show(roles['start'])} to {show(roles['end'])}, so they are no spells.")
        del roles["start"]
        roles["time"] = roles.pop("end")
    if "end" in roles or schema.layout not in ("events", "spells") or "start" in roles:
        return schema._replace(roles=roles)
    if steps is None or not _are_steps(steps, counts, options):
        return schema._replace(layout="events", roles=roles)
    options.note(
        f"Column {show(steps)} has the steps of a lifecycle. An activity lasts from its start to its end, or no time "
        "if it was never started, and between activities a case is in no state. To read each row as an event, give "
        "lifecycle=False (--no-lifecycle)."
    )
    if idle := counts["without work"]:
        options.note(
            f"In {idle:,} of {counts['rows']:,} rows the step is no work, such as schedule or assign. They show that "
            "the case was observed, and are no visit to their activity."
        )
    return schema._replace(layout="switches", roles=roles | {"status": steps}, is_log=True)
