"""Finds the rows of a file that belong to no individual."""

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import blank_cells, names_of, rows_of
from cfda_jax.data.roster import with_ids
from cfda_jax.data.text import TEXT
from cfda_jax.errors import DataError, Reading, ambiguous, identifying, listing, show
from cfda_jax.io.layouts import SUMMARY_ROWS
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.parsing.columns import Parsed
from cfda_jax.io.parsing.numbers import is_text, starts_below
from cfda_jax.io.schema import FILE, ROW_NAMES, Schema
from cfda_jax.io.state_cells import MISSING_WORDS

_SUMMARY = rf"(?i:\s*(?:{'|'.join(SUMMARY_ROWS)}):?\s*)"
_NO_ID = rf"\s*(?:{'|'.join(MISSING_WORDS)})?\s*"
_LEAVE_OUT = Reading("rows without an id are left out", {"missing_id": "drop"})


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


def _worded_labels(cells: pd.Series) -> pd.Series:
    """Give the distinct texts of a column, or none if all start with a digit, as most ids do."""
    is_worded = cells.dtype == "category" or (
        is_text(cells) and (starts_below(cells, "!").any() or not starts_below(cells, ":").all())
    )
    return pd.Series(cells.unique() if is_worded else []).dropna().astype(TEXT)


def _summary_words(labels: pd.Series) -> list[str]:
    """List the labels such as "Total". Where cases are lettered, SUM is only the one after SUL."""
    words = labels[labels.str.fullmatch(_SUMMARY)].tolist()
    return [word for word in words if not (labels == word[:-1] + chr(ord(word[-1]) - 1)).any()]


def without_summaries(frame: pd.DataFrame) -> pd.DataFrame:
    """Leave out the rows that seem to be totals, before it is known which of the first columns names them."""
    for place in range(min(3, frame.shape[1])):
        cells = frame.iloc[:, place]
        frame = frame[~cells.isin(_summary_words(_worded_labels(cells)))]
    return frame


def rows_of_individuals(frame: pd.DataFrame, schema: Schema, options: Options, is_batch: bool = False) -> Parsed:
    """Refuse the totals and the rows without an id, or leave them out if the options say so."""
    ids = [name for name in schema.ids if name != FILE]
    first = frame.columns[0]
    names_rows = first not in schema.columns and (not schema.ids or normalised(first) in ROW_NAMES)
    columns = {name: frame[name] for name in ids} | ({first: frame.iloc[:, 0]} if names_rows else {})
    labels = {name: _worded_labels(cells) for name, cells in columns.items()}
    suspects = [
        name for name, texts in labels.items() if len(texts) and texts.str.fullmatch(f"(?:{_SUMMARY}|{_NO_ID})").any()
    ]

    notes: list[str] = []
    for name in suspects:
        if options.totals is not False and not schema.is_log:
            frame = _without_totals(frame, columns[name].loc[frame.index], labels[name], options, notes)
    for name in ids:
        if name in suspects and schema.is_text:
            frame = _without_missing_words(frame, name, labels[name], options, notes)
        if options.missing_id == "refuse" and (name in suspects or frame[name].hasnans):
            lacks_id = blank_cells(frame[name])
            if lacks_id.any():
                cause = f"The id is missing in {rows_of(frame, lacks_id)} (column {show(name)})."
                raise ambiguous(f"{cause} If it is an individual's, fill it in.", _LEAVE_OUT)
    frame, notes_on_ids = with_ids(frame, ids, options.missing_id, is_batch)
    return Parsed(frame, notes=(*notes, *notes_on_ids))


def _without_totals(
    frame: pd.DataFrame, cells: pd.Series, labels: pd.Series, options: Options, notes: list[str]
) -> pd.DataFrame:
    words = _summary_words(labels)
    is_total = cells.isin(words).to_numpy()
    if not is_total.any():
        return frame
    where = f"{listing(words)} in {rows_of(frame, is_total)}"
    if options.totals is None:
        raise ambiguous(
            f"{where} may be no individual.",
            Reading("it sums up the others", {"totals": True}),
            Reading("it is an individual", {"totals": False}),
        )
    notes.append(f"{where} sums up the others, and is left out.")
    return frame[~is_total]


def _without_missing_words(
    frame: pd.DataFrame, name: Label, labels: pd.Series, options: Options, notes: list[str]
) -> pd.DataFrame:
    """Blank an id such as NA, unless it is a code among others of capital letters."""
    is_word = labels.isin(MISSING_WORDS)
    lacks_id = frame[name].isin(labels[is_word])
    if not lacks_id.any():
        return frame
    where = f"{listing(labels[is_word].tolist())} in column {show(name)} ({rows_of(frame, lacks_id)})"
    is_code = labels.str.fullmatch("[A-Z]+")
    is_lettered = is_code[is_word].all() and (is_word.all() or is_code[~is_word].any())
    is_confirmed = options.missing is not None and not any(names_of(options.missing))
    if is_lettered or is_confirmed:
        notes.append(f"{where} is read as one individual's id.")
        return frame
    if options.missing_id == "refuse":
        raise ambiguous(f"{where} may stand for a missing id.", _LEAVE_OUT, Reading("it is an id", {"missing": []}))
    frame = frame.copy(deep=False)
    frame[name] = frame[name].mask(lacks_id)
    return frame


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
    return notes
