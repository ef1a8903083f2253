"""What the reader of a format gives, and how it learns which columns of a large file to keep."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.errors import Reading, ambiguous, listing, show

# The bytes that it takes to make a record of a row of events, of a stay, and of a cell of a wide table.
EVENT, STAY, CELL = 80, 250, 16
# The bytes of a cell that has its type.
TYPED = 12
# While they get their types, cells are held so many times over.
HELD = 2.5


class Table(NamedTuple):
    """The cells of a file or of a piece of it, and what the file says beside them."""

    cells: pd.DataFrame
    is_text: bool = False
    """Whether the cells have no types yet."""
    sep: str | None = None
    is_partial: bool = False
    """Whether the columns without a role were left out."""
    faults: Mapping[Label, str] = {}
    """Why some columns could not be read. That matters only if they are used."""
    labels: Mapping[Label, dict[Any, str]] = {}
    """The labels of each column's codes."""
    are_labels_optional: bool = False
    factors: tuple[Label, ...] = ()
    """The columns that were categories, although they are stored as numbers."""
    roles: Mapping[str, Label] = {}
    """The columns by role, as a bupaR log names them. "order" ranks the rows that have the same time."""
    zones: Mapping[Label, str] = {}
    """The time zones of columns whose cells are in UTC."""
    is_1904: bool = False
    """Whether the workbook counts its serial days from 1904, as Excel for the Mac did."""
    notes: tuple[str, ...] = ()
    """How the file was understood."""


class Choice(NamedTuple):
    """The columns to keep of a large file."""

    places: list[int]
    row_bytes: int = EVENT
    """What making a cohort takes for each row."""

    def cost(self, n_rows: float, held: float) -> float:
        """Give the most memory that reading takes. The `held` bytes of cells are let go before the cohort is made."""
        return n_rows * TYPED * len(self.places) + max(HELD * held, n_rows * self.row_bytes)


Chooser = Callable[[Table], Choice]
"""A function that chooses the columns from a file's first rows."""


def all_columns(head: Table) -> Choice:
    """Keep every column."""
    return Choice(list(range(head.cells.shape[1])))


def choose_table(names: list[str], likely: list[str], kind: str, named: str | int | None) -> str:
    """Give the sheet or R object that was `named`, also by its number, or else the only `likely` one."""
    if named is None and len(likely) == 1:
        return likely[0]
    if isinstance(named, str) and named in names:
        return named
    if str(named).isdigit() and 1 <= int(str(named)) <= len(names):
        return names[int(str(named)) - 1]
    cause = f"It has {len(names)} {kind}s ({listing(names, 10)})"
    cause += "." if named is None else f", and none is {show(named)}."
    raise ambiguous(cause, *(Reading(f"{show(name)} holds the paths", {"sheet": name}) for name in likely[:10]))
