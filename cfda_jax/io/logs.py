"""The layout of a workflow's log. Its names give the roles, and its rows tell events from stays and from steps."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.layouts.switches import STARTS, STEPS, WITHOUT_WORK, step_words
from cfda_jax.errors import DataError, show, warn
from cfda_jax.io.layout import Layout, require_column
from cfda_jax.io.options import Options
from cfda_jax.io.standard_names import lifecycle_column, log_roles

# Rows are events if this share of them completes, or if less than this share has steps that XES knows.
NEARLY_ALL = 0.95
KNOWN_STEPS = 0.9
CLOCKS = ("time", "start", "end")
OTHER_LAYOUTS = ("duration", "to", "status", "initial", "milestones", "censored", "bins", "columns", "times")


def log_layout(frame: pd.DataFrame, named: Layout, options: Options) -> Layout | None:
    """None unless the table is plainly a log, and what the user has `named` fits one."""
    if named.name not in ("auto", "events", "spells") or any(
        getattr(options, own) is not None for own in OTHER_LAYOUTS
    ):
        return None
    if not (found := log_roles(frame)):
        return None
    given = named.roles
    others = {"state": found["state"]} | {role: own for role, own in given.items() if role not in CLOCKS}
    stays = {"start": given.get("start", found.get("start")), "end": given.get("end", found["time"])}
    layout = named._replace(ids=named.ids or [found["id"]], is_log=True)
    is_events = named.name == "events" or (named.name == "auto" and ("time" in given or options.lifecycle))
    if is_events or (named.name == "auto" and stays["start"] is None and "end" not in given):
        return layout._replace(name="events", roles={"time": given.get("time", found["time"])} | others)
    if stays["start"] in (None, stays["end"]):
        return None
    return layout._replace(name="spells", roles=stays | others)


def _may_be_events(layout: Layout, options: Options) -> bool:
    """pm4py and Disco give a start to events too."""
    is_guessed = options.layout == "auto" and options.start is None and options.end is None
    return layout.name == "spells" and layout.is_log and is_guessed


def with_lifecycle(frame: pd.DataFrame, layout: Layout, options: Options) -> Layout:
    """The role `lifecycle` is settled once all rows have been seen."""
    if options.lifecycle is False:
        return layout
    roles = {role: own for role, own in layout.roles.items() if role != "status"}
    if options.lifecycle is not None:
        if layout.name not in ("events", "switches"):
            raise DataError(f"lifecycle is for rows with one time, and the layout is {layout.name}.", "Leave it out.")
        name = require_column(list(frame.columns), options.lifecycle, "lifecycle")
    elif layout.name == "switches":
        name = lifecycle_column(frame, layout.statuses)
    elif _may_be_events(layout, options) or (layout.name == "events" and options.layout == "auto"):
        name = lifecycle_column(frame, [own for own in frame.columns if own not in layout.columns])
    else:
        name = None
    if name is None:
        return layout
    return layout._replace(name="spells" if "end" in roles else "events", roles=roles | {"lifecycle": name})


def row_kinds(frame: pd.DataFrame, times: Mapping[Label, Any], layout: Layout) -> Counter[str]:
    """Counts that add up over the parts of a stream."""
    counts = Counter(rows=len(frame))
    if layout.is_log and layout.name == "spells":
        starts, ends = (pd.Series(times[layout.roles[role]]) for role in ("start", "end"))
        counts["lasting"] = int((starts.notna() & (starts != ends)).sum())
    if "lifecycle" in layout.roles:
        steps = step_words(frame[layout.roles["lifecycle"]])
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


def as_the_rows_say(layout: Layout, counts: Counter[str], options: Options) -> Layout:
    roles = dict(layout.roles)
    steps = roles.pop("lifecycle", None)
    if _may_be_events(layout, options) and not counts["lasting"]:
        options.note(f"No row lasts from {show(roles['start'])} to {show(roles['end'])}, so they are no spells.")
        del roles["start"]
        roles["time"] = roles.pop("end")
    if "end" in roles or layout.name not in ("events", "spells") or "start" in roles:
        return layout._replace(roles=roles)
    if steps is None or not _are_steps(steps, counts, options):
        return layout._replace(name="events", roles=roles)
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
    return layout._replace(name="switches", roles=roles | {"status": steps}, is_log=True)
