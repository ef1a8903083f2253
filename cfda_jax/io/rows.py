"""Finds the rows of a file that belong to no individual."""

import numpy as np
import pandas as pd

from cfda_jax.errors import DataError, identifying, listing, show, warn
from cfda_jax.io.parsing.numbers import is_text, starts_below
from cfda_jax.io.schema import Schema


def no_rows() -> DataError:
    """Word the error that a file has only a header."""
    return DataError("It has column names but no rows.", "Check the export that made it.")


def _are_blank(cells: pd.Series) -> np.ndarray:
    is_blank = cells.isna().to_numpy(copy=True)
    if is_text(cells):
        # Stripping all cells would be slow.
        spaced_rows = np.flatnonzero(starts_below(cells, "!") & ~is_blank)
        if len(spaced_rows):
            is_blank[spaced_rows] = cells.iloc[spaced_rows].str.strip() == ""
    return is_blank


def without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Leave out the rows in which all cells are blank."""
    empty_rows = np.flatnonzero(_are_blank(frame.iloc[:, 0]))
    for place in range(1, frame.shape[1]):
        if not len(empty_rows):
            break
        empty_rows = empty_rows[_are_blank(frame.iloc[empty_rows, place])]
    return frame.take(np.delete(np.arange(len(frame)), empty_rows)) if len(empty_rows) else frame


def notes_on_spaces(frame: pd.DataFrame, schema: Schema) -> list[str]:
    """Say which ids differ only in outer spaces."""
    notes = []
    for name in schema.ids:
        cells = frame[name]
        if is_text(cells) and (starts_below(cells, "!").any() or cells.str.endswith((" ", "\t", "\u00a0")).any()):
            spellings = pd.Series(cells.dropna().unique())
            alike = spellings[spellings.str.strip().duplicated(keep=False)].tolist()
            if alike:
                examples = identifying(listing(alike, 6))
                notes.append(
                    f"Ids in column {show(name)} that differ only in outer spaces are one individual: {examples}."
                )
                warn(notes.pop())
    return notes
