"""What the reader of a format gives, and how it learns which columns of a large file to keep."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from cfda_jax.data.aliases import Label

# The bytes that it takes to make a record of a row of events, of a stay, and of a cell of a wide table.
EVENT, STAY, CELL = 80, 250, 16
# Those of a cell that has its type.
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
    notes: tuple[str, ...] = ()
    """How the file was understood."""


class Choice(NamedTuple):
    places: list[int]
    row_bytes: int = EVENT
    """What making a cohort takes for each row."""

    def cost(self, n_rows: float, held: float) -> float:
        """The most memory that reading takes. The cells as they are `held` are let go before the cohort is made."""
        return n_rows * TYPED * len(self.places) + max(HELD * held, n_rows * self.row_bytes)


Chooser = Callable[[Table], Choice]
"""From a file's first rows."""


def all_columns(head: Table) -> Choice:
    return Choice(list(range(head.cells.shape[1])))
