"""What a parser gives, and how several columns are parsed as one."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.layouts.wide import stacked_cells


class Parsed(NamedTuple):
    """A typed column or table, with what its cells have shown of how they are written."""

    values: Any
    settled: Mapping[str, Any] = MappingProxyType({})
    """The options that the cells have settled, such as `decimal`. Other parts of the table must keep to them."""
    notes: tuple[str, ...] = ()
    days: tuple[str, ...] = ()
    """The spellings of the days, if the cells were dates."""

    def beside(self, other: "Parsed") -> "Parsed":
        """Add what another column has shown."""
        settled = {**self.settled, **other.settled}
        return Parsed(self.values, settled, self.notes + other.notes, self.days + other.days)


def stacked(frame: pd.DataFrame, names: list[Label]) -> pd.Series:
    """Put columns below one another, so that one decision holds for all."""
    if len(names) == 1:
        return frame[names[0]]
    return stacked_cells(frame, names).rename(f"{names[0]} {'or' if len(names) == 2 else 'to'} {names[-1]}")


def unstacked(cells: pd.Series, names: list[Label]) -> dict[Label, Any]:
    """Split what was `stacked` into the arrays of its columns."""
    n_rows = len(cells) // len(names)
    return {name: cells.array[place * n_rows : (place + 1) * n_rows] for place, name in enumerate(names)}
