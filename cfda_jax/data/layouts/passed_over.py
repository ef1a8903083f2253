"""Columns of a table of outcomes that have no role, although their names and their cells suggest one."""

import re
from collections.abc import Iterable

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import words
from cfda_jax.data.layouts.status import are_flags, may_mark_censoring
from cfda_jax.errors import show, warn

HEAD = 100_000
_CLOCK = "(t|time|age|day|week|month|year)s?"
_ENTERING = r"((late|delayed|study|left) )?(entry|enter|start|begin|0|trunc\w*)"
_ENTRY = rf"({_CLOCK} ?(at |of )?)?{_ENTERING}( ?{_CLOCK})?"


def _cells(table: pd.DataFrame, name: Label) -> pd.Series:
    return table.iloc[:HEAD, list(table.columns).index(name)]


def numbers_in(table: pd.DataFrame, name: Label) -> pd.Series:
    """The first cells, which are missing where they are no plain numbers."""
    cells = _cells(table, name)
    return pd.to_numeric(cells if cells.dtype.kind in "iuf" else cells.astype(str).str.replace(",", "."), "coerce")


def entry_columns(table: pd.DataFrame, times: list[Label], others: Iterable[Label]) -> list[Label]:
    """Those that seem to say from when each individual was at risk, on the clock of these times."""
    found = []
    for name in (own for own in others if not words(own).isdigit() and re.fullmatch(_ENTRY, words(own))):
        entries = numbers_in(table, name)
        exits = pd.concat([numbers_in(table, own) for own in times], axis=1).max(axis=1)
        is_other_clock = "age" in words(name) and not any("age" in words(own) for own in times)
        # A cell that is blank or mistyped says nothing against the column.
        is_in_time = (entries <= exits)[entries.notna() & exits.notna()]
        is_plausible = len(is_in_time) > 0 and is_in_time.mean() >= 0.99
        if (entries > 0).any() and is_plausible and not is_other_clock:
            found.append(name)
    return found


def censoring_flags(table: pd.DataFrame, others: Iterable[Label]) -> list[Label]:
    def is_flag(name: Label) -> bool:
        seen = _cells(table, name).dropna().drop_duplicates()
        seen = seen[seen.astype(str).str.strip() != ""]
        return are_flags(seen) or (words(name).endswith("cnsr") and numbers_in(table, name).notna().any())

    return [name for name in others if may_mark_censoring(name) and is_flag(name)]


def warn_of_entry(table: pd.DataFrame, times: list[Label], others: Iterable[Label]) -> None:
    for name in entry_columns(table, times, others)[:1]:
        warn(
            f"Column {show(name)} is ignored, so everyone is at risk from time 0. If it holds the time of late entry, "
            f"give start={show(name)} (--start). Otherwise list it in covariates=."
        )


def warn_of_flags(table: pd.DataFrame, others: Iterable[Label]) -> None:
    """For a table in which every row counts as an event."""
    for name in censoring_flags(table, others)[:1]:
        warn(
            f"Column {show(name)} is ignored, so nobody is censored. If it says who is, give status={show(name)} and "
            "censored= with the value that means so (--status, --censored). Otherwise list it in covariates=."
        )
