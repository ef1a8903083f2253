"""Which layout a table has, and which of its columns play which role."""

from typing import Any, NamedTuple

import pandas as pd

from cfda_jax.aliases import Label
from cfda_jax.data.columns import names_of
from cfda_jax.data.layouts.milestones import milestone_columns
from cfda_jax.data.layouts.time_columns import header_times, time_columns
from cfda_jax.errors import DataError, listing, show, warn
from cfda_jax.io.options import ROLES, Options, normalised

NEEDS = {
    "events": ("time", "state"),
    "spells": ("start", "end", "state"),
    "durations": ("duration", "state"),
    "indicators": ("state",),
    "wide": (),
    "curves": (),
    "milestones": (),
    "transitions": ("start", "end"),
}
GRIDS = ("indicators", "wide", "curves")
ROW_NAMES = ("", "unnamed: 0", "...1")


class Layout(NamedTuple):
    name: str
    ids: list[Label]
    roles: dict[str, Label]
    """Columns by role, the id apart."""
    grid: list[Label]
    """The columns that stand for times."""
    times: Any
    covariates: tuple[Label, ...] = ()
    milestones: dict[Label, tuple[Label, ...]] | None = None

    @property
    def clocks(self) -> list[Label]:
        """The columns that hold times."""
        roles = (self.roles[role] for role in ("time", "start", "end", "duration") if role in self.roles)
        return list(dict.fromkeys([*roles, *(own[0] for own in (self.milestones or {}).values())]))

    @property
    def statuses(self) -> list[Label]:
        return [
            *names_of(self.roles.get("status")),
            *(name for own in (self.milestones or {}).values() for name in own[1:]),
        ]

    @property
    def columns(self) -> list[Label]:
        return list(
            dict.fromkeys([*self.ids, *self.roles.values(), *self.grid, *self.clocks, *self.statuses, *self.covariates])
        )


def find_column(header: list[Label], name: Label) -> Label:
    matches = [own for own in header if own == name] or [own for own in header if normalised(own) == normalised(name)]
    if len(matches) > 1:
        raise DataError(f"Columns {listing(matches)} have the same name.", "Rename or remove all but one.")
    return matches[0] if matches else None


def require_column(header: list[Label], name: Label, role: str) -> Label:
    found = find_column(header, name)
    if found is None:
        raise DataError(
            f"There is no {role} column {show(name)}; the columns are {listing(header, 15)}.",
            f"Name the right one with {role}=.",
            f"Name the right one with --{role}.",
        )
    return found


def _recognise(header: list[Label], present: dict[str, Label], options: Options) -> str:
    if options.bins is not None:
        return "curves"
    if options.milestones is not None:
        return "milestones"
    if options.to is not None or options.initial is not None:
        return "transitions"
    named = [
        name for name in ("events", "spells", "durations") if any(getattr(options, role) for role in NEEDS[name][:-1])
    ]
    gridded = options.columns is not None or options.times is not None
    plain = [name for name in ("events", "spells", "durations") if all(role in present for role in NEEDS[name][:-1])]
    if "spells" in plain and "durations" in plain:
        plain.remove("durations")
    elif plain == ["durations"] and ("start" in present or "end" in present):
        plain.append("spells")
    candidates = named or ([] if gridded else plain)
    if len(candidates) > 1:
        raise DataError(
            f"Columns {listing(present.values(), 8)} could be {' or '.join(candidates)}.",
            f'Give layout="{candidates[0]}" or layout="{candidates[1]}".',
            f"Give --layout {candidates[0]} or --layout {candidates[1]}.",
        )
    if candidates:
        return candidates[0]
    if gridded or len(header_times(header)[0]) >= 2:
        return "indicators" if "state" in present else "wide"
    raise DataError(
        f"No layout is plain from the columns {listing(header, 15)}.",
        "Name the columns with id=, state= and time= (or start= and end=, or duration=, or columns= and times=).",
        "Name the columns with --id, --state and --time (or --start and --end, or --duration, or --columns).",
    )


def _transition_roles(header: list[Label], options: Options) -> dict[str, Label]:
    roles = {
        "state": find_column(header, "from")
        if options.state is None
        else require_column(header, options.state, "state")
    }
    status = options.status or (find_column(header, "status") if options.to is None else None)
    roles["status"] = status and require_column(header, status, "status")
    # With a status, `to` may be the state that all events lead to.
    roles["to"] = (
        find_column(header, options.to) if status and options.to else require_column(header, options.to or "to", "to")
    )
    return {role: own for role, own in roles.items() if own is not None}


def find_layout(frame: pd.DataFrame, options: Options) -> Layout:
    header = list(frame.columns)
    present = {}
    for role in (*ROLES[1:], "weight", "group"):
        if getattr(options, role) is not None:
            present[role] = require_column(header, getattr(options, role), role)
        elif role in ROLES and (found := find_column(header, role) or (role == "end" and find_column(header, "stop"))):
            present[role] = found
    name = _recognise(header, present, options) if options.layout == "auto" else options.layout
    roles = {role: present.get(role) or require_column(header, role, role) for role in NEEDS[name]}
    roles |= {role: present[role] for role in ("weight", "group") if role in present}
    covariates, milestones = (
        tuple(require_column(header, own, "covariates") for own in names_of(options.covariates)),
        None,
    )
    if name == "transitions":
        roles |= _transition_roles(header, options)
    if name == "milestones":
        roles |= {role: present[role] for role in ("start", "end") if getattr(options, role) is not None}
        milestones = {
            state: tuple(require_column(header, own, "milestones") for own in names if own is not None)
            for state, names in milestone_columns(options.milestones).items()
        }
    ids = [require_column(header, own, "id") for own in names_of(options.id)] or names_of(find_column(header, "id"))
    grid, times = list[Label](), None
    if name in GRIDS:
        columns = options.columns and [require_column(header, own, "columns") for own in names_of(options.columns)]
        unnamed = [own for own in header if normalised(own) in ROW_NAMES]
        grid, times, notes = time_columns(
            header, [*ids, *roles.values(), *covariates, *unnamed], columns, options.times
        )
        options.note(notes[0])
        for place in (place for place, own in enumerate(header) if place and normalised(own) == ""):
            if (frame.iloc[:, place].astype("str").str.strip().fillna("") != "").any():
                warn(f"Column {place + 1} has values but no name, and is ignored. If it is a time, give it its name.")
    used = Layout(name, ids, roles, grid, times, covariates, milestones).columns
    others = [own for own in header if own not in used and normalised(own) not in ROW_NAMES]
    if not ids:
        row_names = normalised(header[0]) in ROW_NAMES and header.count(header[0]) == 1
        # Without an id, rows are taken for individuals only where no other column could say otherwise.
        if name not in ("wide", "curves", "milestones") or (others and options.layout == "auto" and not row_names):
            require_column(header, "id", "id")
        ids = [header[0]] if row_names else []
    described = [
        f"id = {listing(ids) if ids else 'the row number'}",
        *(f"{role} = {show(own)}" for role, own in roles.items()),
    ]
    options.note(f"Layout: {name}, with {', '.join(described)}.")
    if others:
        options.note(f"Ignored columns: {listing(others, 12)}.")
    if "weight" not in roles and "weight" in map(normalised, others):
        warn('Column "weight" is ignored. If it holds case weights, give weight="weight", or --weight weight.')
    return Layout(name, ids, roles, grid, times, covariates, milestones)
