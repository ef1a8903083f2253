"""The reading of a table: its layout, and the columns that play each role in it."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of
from cfda_jax.errors import DataError, listing, show
from cfda_jax.io.options import normalised

FILE = "file"
"""The column that holds the name of each row's file. It is the id of an individual who has a file of their own."""
ROW_NAMES = ("", "unnamed: 0", "...1")
CLOCK_ROLES = ("time", "start", "end", "duration")


class Schema(NamedTuple):
    """What each column of a table means."""

    layout: str
    ids: tuple[Label, ...] = ()
    roles: Mapping[str, Label] = MappingProxyType({})
    """The columns by role, apart from the id."""
    dates: Mapping[Label, Label] = MappingProxyType({})
    """For each column that holds only a time of day, the column with its date."""
    grid: tuple[Label, ...] = ()
    """The columns that stand for times."""
    times: Any = None
    """The times of the grid."""
    marks: tuple[Label, ...] = ()
    """In a binary table, the 0/1 column of each state."""
    milestones: Mapping[Label, tuple[Label, ...]] = MappingProxyType({})
    """By state, the column of its time and perhaps that of its status."""
    covariates: tuple[Label, ...] = ()
    changing: tuple[Label, ...] = ()
    """The covariates that change."""
    calendar: tuple[str, ...] = ()
    """The covariates that are no columns, and come from the dates."""
    is_log: bool = False
    """Whether the table has the standard names or the lifecycle of a workflow's log."""
    is_inclusive: bool | None = None
    """Whether each row of events, or of a binary table, is an epoch."""
    sequence_separator: str = "-"
    """What stands between the elements of a sequence."""
    epochs: Label = None
    """The column that numbers the epochs, where another gives their times."""
    is_text: bool = False
    """Whether the cells have no types yet, as in CSV."""
    sep: str | None = None
    """The character between the cells of a text file, which hints at its decimal mark."""

    def with_roles(self, layout: str, **roles: Label) -> "Schema":
        """Give the reading with this layout and these roles. None takes a role away."""
        merged = {**self.roles, **roles}
        return self._replace(layout=layout, roles={role: name for role, name in merged.items() if name is not None})

    @property
    def clocks(self) -> list[Label]:
        """The columns that hold times."""
        of_roles = [self.roles[role] for role in CLOCK_ROLES if role in self.roles]
        of_milestones = [names[0] for names in self.milestones.values()]
        return list(dict.fromkeys([*of_roles, *of_milestones]))

    @property
    def instants(self) -> list[Label]:
        """The clocks without the durations, unless there are no others."""
        return [name for name in self.clocks if name != self.roles.get("duration")] or self.clocks

    @property
    def statuses(self) -> list[Label]:
        """The columns that say whether something happened, or whether a state starts or stops."""
        of_milestones = [name for names in self.milestones.values() for name in names[1:]]
        return [*names_of(self.roles.get("status")), *of_milestones]

    @property
    def columns(self) -> list[Label]:
        """All columns that are read."""
        of_paths = *self.roles.values(), *self.dates.values(), *self.grid, *self.marks, *self.clocks, *self.statuses
        return list(dict.fromkeys([*self.ids, *of_paths, *names_of(self.epochs), *self.covariates]))


def find_column(header: Sequence[Label], name: Label) -> Label:
    """Give the column of this name, in any letter case, or None."""
    matches = [column for column in header if column == name]
    matches = matches or [column for column in header if normalised(column) == normalised(name)]
    if len(matches) > 1:
        raise DataError(f"Columns {listing(matches)} have the same name.", "Rename or remove all but one.")
    return matches[0] if matches else None


def require_column(header: Sequence[Label], name: Label, role: str) -> Label:
    """Give the column that the user has named with the option `role`."""
    column = find_column(header, name)
    if column is None:
        raise DataError(
            f"There is no {role} column {show(name)}; the columns are {listing(header, 15)}.",
            f"Name the right one with {role}=.",
            f"Name the right one with --{role}.",
        )
    return column
