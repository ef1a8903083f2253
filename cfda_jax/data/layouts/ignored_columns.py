"""Finds the columns of a table of outcomes that have no role, although their names and their cells suggest one."""

import re
from collections.abc import Iterable

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import Columns, names_of, words
from cfda_jax.data.layouts.status import are_flags, may_mark_censoring
from cfda_jax.errors import Reading, ambiguous, show

# A column is judged by so many of its first rows.
N_INSPECTED_ROWS = 100_000
# Times of entry are at most those of exit in this share of the rows. The others may be mistyped.
IN_ORDER_SHARE = 0.99
_CLOCK = "(t|time|age|day|week|month|year)s?"
_ENTERING = r"((late|delayed|study|left) )?(entry|enter|start|begin|0|trunc\w*)"
_ENTRY = rf"({_CLOCK} ?(at |of )?)?{_ENTERING}( ?{_CLOCK})?"


def _first_cells(table: pd.DataFrame, name: Label) -> pd.Series:
    """Give the first cells of the first column with this name."""
    return table.iloc[:N_INSPECTED_ROWS, list(table.columns).index(name)]


def _as_numbers(cells: pd.Series) -> pd.Series:
    """Give cells as numbers, which are missing where a cell is no plain number."""
    if cells.dtype.kind not in "iuf":
        cells = cells.astype(str).str.replace(",", ".")
    return pd.to_numeric(cells, errors="coerce")


def entry_columns(table: pd.DataFrame, times: list[Label], candidates: Iterable[Label]) -> list[Label]:
    """Give the candidates that seem to say from when each individual was at risk, on the clock of these `times`."""
    exits = [_first_cells(table, time) for time in times]
    return [name for name in candidates if _is_named_as_entry(name) and holds_entries(_first_cells(table, name), exits)]


def _is_named_as_entry(name: Label) -> bool:
    return not words(name).isdigit() and re.fullmatch(_ENTRY, words(name)) is not None


def holds_entries(cells: pd.Series, times: list[pd.Series]) -> bool:
    """Tell whether a column has positive numbers that come before the latest of each row's `times`."""
    entries = _as_numbers(cells)
    exits = pd.concat(map(_as_numbers, times), axis=1).max(axis=1)
    # An age at entry is no time of entry, unless the other times are ages too.
    is_on_other_clock = "age" in words(cells.name) and not any("age" in words(time.name) for time in times)
    # A cell that is blank or mistyped says nothing against the column.
    is_in_order = (entries <= exits)[entries.notna() & exits.notna()]
    is_plausible = len(is_in_order) > 0 and is_in_order.mean() >= IN_ORDER_SHARE
    return bool((entries > 0).any() and is_plausible and not is_on_other_clock)


def censoring_flags(table: pd.DataFrame, candidates: Iterable[Label]) -> list[Label]:
    """Give the candidates that seem to say who is censored."""
    return [name for name in candidates if may_mark_censoring(name) and holds_flags(_first_cells(table, name))]


def holds_flags(cells: pd.Series) -> bool:
    """Tell whether a column holds only 0 and 1 or their words, or else CDISC's numbered reasons for censoring."""
    distinct = cells.dropna().drop_duplicates()
    distinct = distinct[distinct.astype(str).str.strip() != ""]
    if are_flags(distinct):
        return True
    return words(cells.name).endswith("cnsr") and _as_numbers(cells).notna().any()


def refuse_unused_entry(table: pd.DataFrame, times: list[Label], used: list[Label], covariates: Columns | None) -> None:
    """Raise if a column that is neither `used` nor a covariate seems to hold times of late entry."""
    names = entry_columns(table, times, _unused(table, used, covariates))
    if names:
        raise ambiguous(
            f"Column {show(names[0])} could play a role. Without it, everyone is at risk from time 0.",
            Reading("it is the time of late entry", {"start": names[0]}),
            _as_covariate(names[0], covariates),
        )


def refuse_unused_flags(table: pd.DataFrame, used: list[Label], covariates: Columns | None) -> None:
    """Raise if a column that is neither `used` nor a covariate seems to say who is censored."""
    names = censoring_flags(table, _unused(table, used, covariates))
    if names:
        raise ambiguous(
            f"Column {show(names[0])} could play a role. Without it, nobody is censored.",
            Reading("it says who is censored", {"status": names[0]}),
            _as_covariate(names[0], covariates),
        )


def _unused(table: pd.DataFrame, used: list[Label], covariates: Columns | None) -> list[Label]:
    return [name for name in table.columns if name not in [*used, *names_of(covariates)]]


def _as_covariate(name: Label, covariates: Columns | None) -> Reading:
    return Reading(
        "it has no role, and you do not drop it from the table", {"covariates": [*names_of(covariates), name]}
    )
