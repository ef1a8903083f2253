"""Reads tables with a whole path in one cell, as TraMineR writes them: A-B-B-C, (A,1)-(B,2) or A/1-B/2.

Other tools join the elements by arrows or bars, as in A > B > C.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import States
from cfda_jax.data.columns import refuse_cells
from cfda_jax.data.layouts.wide import leave_out_unseen
from cfda_jax.data.ragged import run_starts
from cfda_jax.data.records import Records, Spells
from cfda_jax.data.roster import Roster
from cfda_jax.data.spells import lay_out, merge_spells, with_closing_spells
from cfda_jax.data.text import TEXT

_AMOUNT = r"\s*(?P<duration>\d+(?:\.\d+)?)\s*"
# An element with a duration is written as (A,1) or as A/1.
_BRACKETED = rf"\((?P<state>[^()]*),{_AMOUNT}\)"
_SLASHED = rf"(?P<state>[^/]+)/{_AMOUNT}"
HYPHEN = "-"
# These seldom stand in a label, so they outrank hyphens, which often do. Of two that overlap, the longer is first.
_ARROWS_AND_BARS = ("-->", "->", "=>", "→", ">>", ">", "|")
# These are common in any text, so they count only where there is no better separator.
_PUNCTUATION = (";", ",", " ")
# A column is judged by so many of its first cells.
_N_INSPECTED_CELLS = 200


def _first_texts(cells: pd.Series) -> pd.Series:
    return cells.dropna().iloc[:_N_INSPECTED_CELLS].astype(TEXT).str.strip()


def separator_of(cells: pd.Series) -> str:
    """Find what stands between the elements of these sequences."""
    text = _first_texts(cells)
    has_hyphen = text.str.contains(HYPHEN, regex=False)
    for separator in _ARROWS_AND_BARS:
        # In "<18->65" and ">65-<18" the signs belong to labels.
        starts_a_label = text.str.startswith((separator, ">", "<")).any()
        is_spaced = text.str.contains(f" {separator} ", regex=False).any()
        is_usual = text.str.contains(separator, regex=False).sum() > has_hyphen.sum() / 2
        if is_spaced or (is_usual and not starts_a_label):
            return separator
    if text.str.startswith("(").all():
        return HYPHEN
    # Beside any hyphen, a space is part of a label.
    candidates = _PUNCTUATION[:-1] if has_hyphen.any() else _PUNCTUATION
    least_count = max(has_hyphen.sum(), len(text) / 2)
    return next((mark for mark in candidates if text.str.contains(mark, regex=False).sum() > least_count), HYPHEN)


def looks_like_sequences(cells: pd.Series) -> bool:
    """Tell whether most cells are elements joined by hyphens, arrows or bars, and are neither dates nor ids."""
    text = _first_texts(cells)
    separator = separator_of(text)
    elements = text.str.split(separator, regex=False).explode().str.strip()
    has_dates = text.str.match(r"\d{4}-\d\d|\d\d?-\w+-\d{4}").any()
    # States recur, whereas the parts of ids hardly do. A few elements cannot show that.
    elements_recur = len(elements) < 20 or elements.nunique() < 0.8 * len(elements)
    are_joined = separator not in _PUNCTUATION and text.str.contains(separator, regex=False).mean() > 0.5
    return bool(not has_dates and are_joined and elements_recur)


def sequences_as_sojourns(cells: pd.Series, separator: str) -> pd.DataFrame:
    """Give a row for each element, with its `state` as text and its `duration`, indexed by the position of its cell."""
    text = cells.astype(TEXT).str.strip().reset_index(drop=True)
    refuse_cells(cells, text.fillna("") == "", "has an empty sequence", "Fill it in, or remove the row.")
    unlike = "has a sequence that is written unlike the others", "Write all in one way."
    # A pattern cannot have a named group twice.
    bracketed, slashed = (re.sub(r"\?P<\w+>", "?:", element) for element in (_BRACKETED, _SLASHED))
    is_bracketed = text.str.fullmatch(rf"{bracketed}(?:\s*(?:{re.escape(separator)})?\s*{bracketed})*")
    if is_bracketed.any():
        refuse_cells(cells, ~is_bracketed, *unlike)
        return text.str.extractall(_BRACKETED).droplevel("match").astype({"duration": float})

    elements = text.str.split(None if separator == " " else separator, regex=False).explode().astype(TEXT).str.strip()
    is_slashed = elements.str.fullmatch(slashed).groupby(level=0).all()
    if is_slashed.any():
        refuse_cells(cells, ~is_slashed, *unlike)
        return elements.str.extract(_SLASHED).astype({"duration": float})
    return elements.to_frame("state").assign(duration=1.0)


def from_sojourns(people: Roster, codes: np.ndarray, durations: np.ndarray, states: States) -> Records:
    """Lay sorted sojourns end to end from time 0. Those without a state at either end of a path shorten it."""
    ends = pd.Series(durations).groupby(people.owners).cumsum().to_numpy()
    starts = np.where(run_starts(people.owners), 0, np.roll(ends, 1))
    spells = merge_spells(Spells(people.owners, starts, ends, codes).take(codes >= 0), touching=True)

    path_starts = np.full(len(people.ids), np.inf)
    path_ends = np.zeros(len(people.ids))
    np.minimum.at(path_starts, spells.owners, spells.starts)
    np.maximum.at(path_ends, spells.owners, spells.ends)
    is_seen = np.isfinite(path_starts)
    path_starts[~is_seen] = 0

    cohort = lay_out(people.without_paths(states), with_closing_spells(spells, path_ends), path_starts, path_ends)
    cohort = leave_out_unseen(cohort, is_seen)
    return replace(cohort, open_ends=True, missing_cells=not cohort.is_exclusive)
