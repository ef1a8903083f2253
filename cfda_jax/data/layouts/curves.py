"""Builds a cohort from real-valued curves, by binning their values."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from cfda_jax.data.aliases import Label, Times
from cfda_jax.data.columns import refuse_cells
from cfda_jax.data.layouts.time_columns import time_columns
from cfda_jax.data.layouts.wide import from_grid, require_one_row_each
from cfda_jax.data.records import Records
from cfda_jax.data.roster import Roster
from cfda_jax.errors import DataError


def from_curves(
    table: pd.DataFrame,
    people: Roster,
    columns: Sequence[Label] | None,
    times: Times | None,
    bins: Any,
    labels: Sequence[Label] | None,
    inclusive: bool | None = None,
) -> Records:
    """Build a cohort from a wide table of numbers. The state is the bin that a number falls in."""
    names, grid, notes = time_columns(table.columns, used=(), columns=columns, times=times)
    require_one_row_each(table, people)
    # A message then begins "Column 'of a curve' ...".
    cells = pd.concat([table[name] for name in names]).rename("of a curve")
    binned = _binned(cells, bins, labels)
    states = binned.cat.categories.map(str) if labels is None else binned.cat.categories
    codes = binned.cat.codes.to_numpy().reshape(len(names), -1).T
    return from_grid(people, codes, grid, states.tolist(), bool(inclusive)).noted(*notes)


def _binned(cells: pd.Series, bins: Any, labels: Sequence[Label] | None) -> pd.Series:
    """Give the bin of each cell that is not missing. Raise if one is no number, or is outside the bins."""
    values = pd.to_numeric(cells, errors="coerce").astype(float)
    refuse_cells(cells, values.isna() & cells.notna(), "has a value that is no number", "Correct it.")
    try:
        binned = pd.cut(values, bins, labels=labels)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The curves cannot be binned: {error}.", "Give increasing edges and a label per bin."
        ) from None
    remedy = "Widen the bins; -inf and inf are allowed. Bins are closed on the right."
    refuse_cells(cells, binned.isna() & values.notna(), "has a value outside the bins", remedy)
    return binned
