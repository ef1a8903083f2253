"""A table's layout, with the columns that play each role in it."""

from typing import Any, NamedTuple

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of
from cfda_jax.errors import DataError, listing, show
from cfda_jax.io.options import normalised

FILE = "file"
"""The id of an individual who has a file of their own."""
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
    changing: tuple[Label, ...] = ()
    """Those of the covariates that change."""
    calendar: tuple[str, ...] = ()
    """Covariates that are no columns, and come from the dates."""
    is_log: bool = False
    """Whether it has the standard names or the lifecycle of a workflow's log."""
    marks: tuple[Label, ...] = ()
    """In a binary table, the 0/1 column of each state."""
    is_inclusive: bool | None = None
    """Whether each row of events, or of a binary table, is an epoch."""

    @property
    def clocks(self) -> list[Label]:
        """The columns that hold times."""
        roles = (self.roles[role] for role in ("time", "start", "end", "duration") if role in self.roles)
        return list(dict.fromkeys([*roles, *(own[0] for own in (self.milestones or {}).values())]))

    @property
    def instants(self) -> list[Label]:
        """The clocks without the durations, unless there are no others."""
        return [name for name in self.clocks if name != self.roles.get("duration")] or self.clocks

    @property
    def statuses(self) -> list[Label]:
        return [
            *names_of(self.roles.get("status")),
            *(name for own in (self.milestones or {}).values() for name in own[1:]),
        ]

    @property
    def columns(self) -> list[Label]:
        roles = *self.roles.values(), *self.grid, *self.marks, *self.clocks, *self.statuses
        return list(dict.fromkeys([*self.ids, *roles, *self.covariates]))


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
