"""Reads tables with a whole path in one cell, as TraMineR writes them: A-B-B-C, (A,1)-(B,2) or A/1-B/2."""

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
_ELEMENTS_WITH_DURATION = rf"\((?P<state>[^()]*),{_AMOUNT}\)", rf"(?P<state>[^-/]+)/{_AMOUNT}"
# A column is judged by so many of its first cells.
_N_INSPECTED_CELLS = 200


def looks_like_sequences(cells: pd.Series) -> bool:
    """Tell whether most cells are elements joined by hyphens, and are neither dates nor ids with hyphens."""
    text = cells.dropna().astype(TEXT).iloc[:_N_INSPECTED_CELLS]
    elements = text.str.split("-").explode()
    has_dates = text.str.match(r"\d{4}-\d\d|\d\d?-\w+-\d{4}").any()
    # States recur, whereas the parts of ids hardly do. A few elements cannot show that.
    elements_recur = len(elements) < 20 or elements.nunique() < 0.8 * len(elements)
    return not has_dates and text.str.contains("-").mean() > 0.5 and elements_recur


def sequences_as_sojourns(cells: pd.Series) -> pd.DataFrame:
    """Give a row for each element, with its `state` as text and its `duration`, indexed by the position of its cell."""
    text = cells.astype(TEXT).str.strip().reset_index(drop=True)
    refuse_cells(cells, text.fillna("") == "", "has an empty sequence", "Fill it in, or remove the row.")
    for element in _ELEMENTS_WITH_DURATION:
        # A pattern cannot have a named group twice.
        unnamed = re.sub(r"\?P<\w+>", "?:", element)
        fits = text.str.fullmatch(rf"{unnamed}(?:\s*-?\s*{unnamed})*")
        if fits.any():
            refuse_cells(cells, ~fits, "has a sequence that is written unlike the others", "Write all in one way.")
            sojourns = text.str.extractall(element).droplevel("match")
            return sojourns.assign(duration=sojourns["duration"].astype(float))
    states = text.str.split("-").explode().astype(TEXT)
    return states.to_frame("state").assign(duration=1.0)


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
