"""Which layout a table has, and which of its columns play which role."""

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of, words
from cfda_jax.data.covariates import CALENDAR
from cfda_jax.data.layouts.header_times import header_times
from cfda_jax.data.layouts.ignored_columns import censoring_flags, entry_columns
from cfda_jax.data.layouts.milestones import milestone_columns
from cfda_jax.data.layouts.sequences import looks_like_sequences
from cfda_jax.data.layouts.status import marks_censoring
from cfda_jax.data.layouts.time_columns import time_columns
from cfda_jax.data.layouts.until import is_export
from cfda_jax.errors import DataError, listing, show
from cfda_jax.io.layout import FILE, GRIDS, ROW_NAMES, Layout, find_column, require_column
from cfda_jax.io.logs import log_layout, with_lifecycle
from cfda_jax.io.options import ROLES, Options, normalised
from cfda_jax.io.outcome_shapes import quiet_labels, source_and_target
from cfda_jax.io.recordings import (
    are_inclusive,
    boris_layout,
    epoch_column,
    is_one_recording,
    looks_binary,
    marks_of,
    with_marks,
)
from cfda_jax.io.standard_names import standard_columns
from cfda_jax.io.synonyms import PATTERNS, head_of, is_binary, is_mostly_binary, named_like, switch_columns

NEEDS = {
    "events": ("time", "state"),
    "spells": ("start", "end", "state"),
    "durations": ("duration", "state"),
    "indicators": ("state",),
    "wide": (),
    "curves": (),
    "milestones": (),
    "transitions": ("start", "end"),
    "switches": ("time", "state", "status"),
    "sequences": ("state",),
    "outcomes": ("time",),
    "binary": ("time",),
}
# In a table of outcomes, a column with such a name is the start if its numbers fit.
LATE_ENTRY = ("entry", "tstart", "entry time")


class UnclearColumns(DataError):
    """The columns' names do not settle their roles."""


def _by_names(present: dict[str, Label], options: Options) -> list[str]:
    """The layouts of rows that the columns with these roles could have. Those that the user named go first."""
    timed = ("events", "spells", "durations")
    named = [name for name in timed if any(getattr(options, role) for role in NEEDS[name][:-1])]
    plain = [name for name in timed if all(role in present for role in NEEDS[name][:-1])]
    found = named or ([] if options.columns is not None or options.times is not None else plain)
    if "durations" in found and "start" in present and ("spells" in found or not named):
        return [name for name in found if name not in ("durations", "spells")] + ["spells"]
    return [*found, "spells"] if found == ["durations"] and "end" in present and not named else found


def _guesses(frame: pd.DataFrame, present: dict[str, Label], taken: list[Label]) -> dict[str, Label]:
    """The roles that are open, and for which just one column has an ordinary name."""
    free = [own for own in frame.columns if own not in (*present.values(), *taken)]
    switches = switch_columns(frame, named_like("state", free) + [own for own in free if "lifecycle" in words(own)])
    found = {role: named_like(role, (own for own in free if own not in switches)) for role in ROLES[1:]} | {
        "status": switches
    }
    # A 0/1 status or event says whether something happened, and is no state.
    found["state"] = [
        own for own in found["state"] if not (words(own) in ("status", "event") and is_binary(frame, own))
    ]
    for role in ("start", "end"):
        found[role] = [own for own in found[role] if words(own) not in ("from", "to")] or found[role]
    completions = [own for own in named_like("completion", free) if not is_binary(frame, own)]
    if not found["end"] and set(found["time"]) <= set(completions):
        has_start = bool(found["start"]) or "start" in present
        found |= {"end": completions, "time": []} if has_start else {"time": completions}
    if not found["time"] and not (found["start"] and found["end"]) and not {"start", "duration"} & set(present):
        found["time"] = [] if found["duration"] else names_of(epoch_column(free))
    standard = standard_columns(free)
    for role in ("state", "time") if "id" in standard_columns(list(frame.columns)) else ():
        found[role] = [standard[role]] if standard.get(role) in found[role] else found[role]
    return {role: own[0] for role, own in found.items() if len(own) == 1 and role not in present}


def _recognise(frame: pd.DataFrame, present: dict[str, Label], guesses: dict[str, Label], options: Options) -> str:
    header, both = list(frame.columns), guesses | present
    if options.bins is not None:
        return "curves"
    if options.milestones is not None:
        return "milestones"
    has_spans = options.to is not None or {"start", "end"} <= set(both)
    if (options.censored is not None or options.initial is not None) and (options.time is not None or not has_spans):
        return "outcomes"
    jumps = [find_column(header, name) for name in ("from", "to")]
    listed = (
        all(jumps) and "state" not in present and {"start", "end"} <= set(both) and not set(jumps) & set(both.values())
    )
    if options.to is not None or options.initial is not None or options.censored is not None or listed:
        return "transitions"
    candidates, grid = _by_names(present, options), header_times(header).names
    gridded = options.columns is not None or options.times is not None or len(grid) >= 2
    gridded |= "%" in (options.time_format or "") and "state" not in both
    if options.columns is not None and options.time is not None and "state" not in both:
        return "binary"
    if not candidates and not (gridded and ("state" in present or not _is_long(frame, both))):
        candidates = _by_names(both, options)
    if candidates == ["durations"] and "start" in guesses and options.duration is None:
        return "spells"
    if candidates == ["events"] and (options.status is not None or ("status" in guesses and "state" in guesses)):
        return "switches"
    if candidates == ["events"] and "state" not in both and _is_binary_table(frame, both, options):
        return "binary"
    if len(candidates) > 1:
        raise DataError(
            f"Columns {listing(both.values(), 8)} could be {' or '.join(candidates)}.",
            f'Give layout="{candidates[0]}" or layout="{candidates[1]}".',
            f"Give --layout {candidates[0]} or --layout {candidates[1]}.",
        )
    if candidates:
        return candidates[0]
    if gridded:
        marked = (
            "state" in guesses
            and grid
            and all(is_binary(frame, own) for own in grid[:20])
            and _repeats(frame, header[0])
        )
        return "indicators" if "state" in present or marked else "wide"
    if (cells := _sequence_column(frame, present)) is not None and looks_like_sequences(head_of(frame, cells)):
        return "sequences"
    raise UnclearColumns(
        f"No layout is plain from the columns {listing(header, 15)}.",
        "Name the columns with id=, state= and time= (or start= and end=, or duration=, or columns= and times=).",
        "Name the columns with --id, --state and --time (or --start and --end, or --duration, or --columns).",
    )


def _is_binary_table(frame: pd.DataFrame, roles: dict[str, Label], options: Options) -> bool:
    header = list(frame.columns)
    ids = [require_column(header, name, "id") for name in names_of(options.id)] or named_like("id", header)
    taken = [*roles.values(), *ids, *names_of(options.covariates)]
    return looks_binary(frame, roles["time"], ids, marks_of(frame, taken, options))


def _repeats(frame: pd.DataFrame, name: Label) -> bool:
    return bool(head_of(frame, name).duplicated().any())


def _is_long(frame: pd.DataFrame, roles: dict[str, Label]) -> bool:
    """Whether individuals have several rows, with a time and a state, whatever numbered columns there are besides."""
    ids = named_like("id", frame.columns)
    return "state" in roles and len(roles) > 1 and bool(ids) and all(_repeats(frame, own) for own in ids)


def _sequence_column(frame: pd.DataFrame, present: dict[str, Label]) -> Label:
    others = [own for own in frame.columns if normalised(own) not in ROW_NAMES and not named_like("id", [own])]
    found = names_of(present.get("state")) or named_like("sequence", others) or others
    return found[0] if len(found) == 1 else None


def _unclear(header: list[Label], role: str) -> UnclearColumns:
    alike = named_like(role, header) if role in PATTERNS else []
    cause = f"the {role} could be {listing(alike)}" if len(alike) > 1 else f"the columns are {listing(header, 15)}"
    return UnclearColumns(
        f"There is no {role} column {show(role)}; {cause}.",
        f"Name the right one with {role}=.",
        f"Name the right one with --{role}.",
    )


def _no_state_for_events(frame: pd.DataFrame, found: dict[str, Label]) -> UnclearColumns:
    """A stray cell or a row of totals hides a binary table. Read as one, it gets a refusal that names that cell."""
    error = _unclear(list(frame.columns), "state")
    free = [own for own in frame.columns if own not in found.values()]
    if sum(is_mostly_binary(frame, own) for own in free) < 2:
        return error
    advice = "If each state has a column of 0 and 1, name these with"
    return UnclearColumns(
        error.cause,
        f"{error.remedy} {advice} columns= and the time with time=.",
        f"{error.flags} {advice} --columns and the time with --time.",
    )


def _outcome_roles(frame: pd.DataFrame, found: dict[str, Label], options: Options) -> dict[str, Label]:
    """A column that is called year or age is more likely a covariate here than the time."""
    header = list(frame.columns)
    free = [own for own in header if own not in names_of(options.covariates)]
    clocks = named_like("follow-up", free) or [own for own in named_like("time", free) if "time" in words(own)]
    time = found["time"] if options.time else find_column(header, "time") or found.get("duration")
    time = time or (clocks[0] if len(clocks) == 1 else None)
    status = found["status"] if options.status else None
    causes = [own for own in named_like("outcome", free) if own not in (status, time)]
    flags = [own for own in causes if len(frame) and is_binary(frame, own) and options.censored is None]
    flags += [own for own in causes if own not in flags and words(own) == "status" and len(causes) - len(flags) > 1]
    causes = [own for own in causes if own not in flags]
    state = found["state"] if options.state else find_column(header, "state")
    if state is None and len(causes) > 1:
        raise _unclear(header, "state")
    state = state or next(iter(causes), None)
    if status is None and len(flags := [own for own in flags if own != state]) == 1:
        status = flags[0]
    if status is None and len(flags := censoring_flags(frame, (own for own in free if own != state))) == 1:
        has_quiet_state = state is not None and (options.censored is not None or quiet_labels(frame, state))
        status = flags[0] if state is None or (marks_censoring(flags[0]) and not has_quiet_state) else None
    if state is None and status is None:
        raise _unclear(header, "state")
    if status is not None and marks_censoring(status) and options.censored is None:
        options.note(f"0 in column {show(status)} is an event, and any other value means censored.")
    roles = {"time": time, "state": state, "status": status}
    if options.start is None and time is not None:
        plain = (own for own in free if words(own) in LATE_ENTRY)
        return roles | {"start": next(iter(entry_columns(frame, [time], plain)), None)}
    return roles


def _roles(name: str, frame: pd.DataFrame, found: dict[str, Label], options: Options) -> dict[str, Label]:
    header, needs = list(frame.columns), NEEDS[name]
    if name == "spells" and "duration" in found and options.end is None and ("end" not in found or options.duration):
        needs = ("start", "duration", "state")
    if name == "outcomes":
        found = found | _outcome_roles(frame, found, options)
    if name == "sequences":
        found = found | {"state": _sequence_column(frame, {"state": options.state and found["state"]})}
    if name == "switches" and "status" not in found:
        found = found | {"status": find_column(header, "status")}
    for role in (role for role in needs if found.get(role) is None):
        raise _no_state_for_events(frame, found) if (name, role) == ("events", "state") else _unclear(header, role)
    named = ("weight", "group", *{"milestones": ("start", "end"), "outcomes": ("start",)}.get(name, ()))
    roles = {role: found[role] for role in (*needs, *(role for role in named if getattr(options, role) is not None))}
    if name == "outcomes":
        roles |= {role: found.get(role) for role in ("state", "status", "start")}
    if name == "transitions" and "to" in found:
        status = found["status"] if options.status else find_column(header, "status")
        roles |= {"state": found["from"], "to": found["to"], "status": None if status == found["to"] else status}
    elif name == "transitions":
        roles["state"] = (
            find_column(header, "from" if find_column(header, "from") else "state")
            if options.state is None
            else found["state"]
        )
        roles["status"] = (
            found["status"] if options.status else find_column(header, "status") if options.to is None else None
        )
        # With a status, `to` may be the state that all events lead to.
        constant = roles["status"] and options.to is not None
        roles["to"] = find_column(header, options.to) if constant else require_column(header, options.to or "to", "to")
    return {role: own for role, own in roles.items() if own is not None}


def _ids(frame: pd.DataFrame, layout: Layout, options: Options, fallback: Label) -> list[Label]:
    """For a table in which no column is called id."""
    header, one_row_each = list(frame.columns), layout.name in ("wide", "curves", "milestones", "sequences")
    others = [own for own in header if own not in layout.columns and own != fallback]
    if one_row_each and normalised(header[0]) in ROW_NAMES and header.count(header[0]) == 1:
        return [header[0]]
    alike = named_like("id", others)
    if layout.name == "outcomes" and len(alike) <= 1 and fallback is None:
        return alike or [own for own in header[:1] if normalised(own) in ROW_NAMES]
    if one_row_each:
        if options.layout != "auto" and layout.grid:
            return []
        if len(alike) > 1 or (alike and _repeats(frame, alike[0])) or _may_be_indicators(frame, layout, others):
            raise _unclear(header, "id")
        return alike
    standard = standard_columns(header)
    if standard.get("id") in others and standard.get("state") == layout.roles.get("state") and not layout.grid:
        return [standard["id"]]
    if not alike and FILE not in header and is_one_recording(frame, layout):
        return [FILE]
    if (len(alike) == 1 and not _holds_several_paths(frame, layout, alike[0], others)) or (
        fallback is not None and not alike
    ):
        return alike or [fallback]
    raise _unclear(header, "id")


def _holds_several_paths(frame: pd.DataFrame, layout: Layout, id: Label, others: list[Label]) -> bool:
    """Whether times recur within this id, and other columns could tell the repeats apart, as with several tastings."""
    key = layout.roles.get("time", layout.roles.get("start", layout.roles.get("state") if layout.grid else None))
    head = frame.loc[:, ~frame.columns.duplicated()].iloc[:2000]
    if (
        key is None
        or layout.name in ("transitions", "switches", "outcomes")
        or head.duplicated([id, key]).mean() <= 0.05
    ):
        return False
    return any(head.groupby(id)[own].nunique().max() > 1 for own in others if own != id)


def _may_be_indicators(frame: pd.DataFrame, layout: Layout, others: list[Label]) -> bool:
    """0/1 cells, in rows that run through the same few labels again and again."""
    if layout.name != "wide" or not all(is_binary(frame, own) for own in layout.grid[:20]):
        return False
    labels = (pd.factorize(head_of(frame, own))[0] for own in others)
    return any(
        len(own) > 5 and 0 < own.max() < len(own) / 2 and (own == np.arange(len(own)) % (own.max() + 1)).all()
        for own in labels
    )


def _named_roles(header: list[Label], options: Options) -> dict[str, Label]:
    roles = (role for role in (*ROLES[1:], "weight", "group", "status") if getattr(options, role) is not None)
    return {role: require_column(header, getattr(options, role), role) for role in roles}


def _as_named(header: list[Label], options: Options) -> Layout:
    """What the user has said of the columns."""
    wanted = names_of(options.covariates)
    calendar = tuple(own for own in wanted if own in CALENDAR and find_column(header, own) is None)
    covariates = [require_column(header, own, "covariates") for own in wanted if own not in calendar]
    changing = tuple(require_column(header, own, "changing") for own in names_of(options.changing))
    ids = [require_column(header, own, "id") for own in names_of(options.id)]
    kept = tuple(dict.fromkeys([*covariates, *changing]))
    return Layout(options.layout, ids, _named_roles(header, options), [], None, kept, None, changing, calendar)


def _any_layout(frame: pd.DataFrame, named: Layout, options: Options, fallback_id: Label) -> Layout:
    header, covariates = list(frame.columns), named.covariates
    own_names = {role: find_column(header, role) for role in ROLES[1:] if role not in named.roles}
    if "end" in own_names:
        own_names["end"] = own_names["end"] or find_column(header, "stop")
    present = {role: own for role, own in own_names.items() if own} | named.roles
    ids = named.ids or names_of(find_column(header, "id"))
    steps = [require_column(header, options.lifecycle, "lifecycle")] if options.lifecycle else []
    guesses = _guesses(frame, present, [*ids, *covariates, *steps])
    if options.lifecycle is False:
        guesses.pop("status", None)
    name = _recognise(frame, present, guesses, options) if options.layout == "auto" else options.layout
    is_open = options.state is None and options.to is None and "end" in guesses | present
    if is_open and (name == "transitions" or (name == "spells" and options.layout == "auto")):
        pair = source_and_target(frame, ids or named_like("id", header)[:1], list(covariates))
        if pair and find_column(header, "from") is None:
            name = "transitions"
            guesses |= dict(zip(("from", "to"), pair, strict=True))
    layout = named._replace(name=name, ids=ids, roles=_roles(name, frame, guesses | present, options))
    if name == "milestones":
        milestones = milestone_columns(options.milestones).items()
        layout = layout._replace(
            milestones={
                state: tuple(require_column(header, own, "milestones") for own in names if own is not None)
                for state, names in milestones
            }
        )
    if name == "binary":
        layout = with_marks(frame, layout, options)
    if name in GRIDS:
        columns = (
            None
            if options.columns is None
            else [require_column(header, own, "columns") for own in names_of(options.columns)]
        )
        used = [*layout.columns, *(own for own in header if normalised(own) in ROW_NAMES)]
        grid, times, notes = time_columns(
            header, used, columns or None, options.times, options.time_format, options.unit
        )
        # Bands are read again from their names, which also give their end.
        layout = layout._replace(grid=grid, times=times if len(times) == len(grid) else None)
        options.note(notes[0])
    return layout._replace(ids=ids or _ids(frame, layout, options, fallback_id))


def find_layout(frame: pd.DataFrame, options: Options, fallback_id: Label = None) -> Layout:
    named = _as_named(list(frame.columns), options)
    layout = log_layout(frame, named, options) or boris_layout(frame, named, options)
    layout = layout or _any_layout(frame, named, options, fallback_id)
    if layout.name in ("events", "binary"):
        layout = layout._replace(is_inclusive=are_inclusive(frame, layout, options))
    layout = with_lifecycle(frame, layout, options)
    if is_export(options.until) and layout.name not in ("events", "spells", "switches"):
        raise DataError(f"until is for events and spells, and the layout is {layout.name}.", "Leave it out.")
    described = [
        f"id = {listing(layout.ids) if layout.ids else 'the row number'}",
        *(f"{role} = {show(own)}" for role, own in layout.roles.items()),
    ]
    options.note(f"Layout: {layout.name}, with {', '.join(described)}.")
    return layout
