"""How a reader of a large file learns which columns have a role, so that it holds no others, and what they cost."""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

IS_PARTIAL = "lacks the unused columns"
"""In the `attrs` of a frame."""
# The bytes that it takes to make a record of a row of events, of a stay, and of a cell of a wide table.
EVENT, STAY, CELL = 80, 250, 16
# Those of a cell that has its type.
TYPED = 12
# While they get their types, cells are held so many times over.
HELD = 2.5


class Choice(NamedTuple):
    places: list[int]
    row_bytes: int = EVENT
    """What making a cohort takes for each row."""

    def cost(self, n_rows: float, held: float) -> float:
        """The most memory that reading takes. The cells as they are `held` are let go before the cohort is made."""
        return n_rows * TYPED * len(self.places) + max(HELD * held, n_rows * self.row_bytes)


Chooser = Callable[[pd.DataFrame], Choice]
"""From a file's first rows."""


def all_columns(head: pd.DataFrame) -> Choice:
    return Choice(list(range(head.shape[1])))
