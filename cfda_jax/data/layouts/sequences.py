"""Tables with a whole path in one cell, as TraMineR writes them: A-B-B-C, (A,1)-(B,2) or A/1-B/2."""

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
_COUNTED = rf"\((?P<state>[^()]*),{_AMOUNT}\)", rf"(?P<state>[^-/]+)/{_AMOUNT}"


def looks_like_sequences(cells: pd.Series) -> bool:
    text = cells.dropna().astype(TEXT).iloc[:200]
    parts = text.str.split("-").explode()
    dates = text.str.match(r"\d{4}-\d\d|\d\d?-\w+-\d{4}").any()
    return not dates and text.str.contains("-").mean() > 0.5 and (len(parts) < 20 or parts.nunique() < 0.8 * len(parts))


def sequences_as_sojourns(cells: pd.Series) -> pd.DataFrame:
    """A row for each element, with its `state` as text and its `duration`, indexed by the position of its cell."""
    text = cells.astype(TEXT).str.strip().reset_index(drop=True)
    refuse_cells(cells, text.fillna("") == "", "has an empty sequence", "Fill it in, or remove the row.")
    for pattern in _COUNTED:
        plain = re.sub(r"\?P<\w+>", "?:", pattern)
        fits = text.str.fullmatch(rf"{plain}(?:\s*-?\s*{plain})*")
        if fits.any():
            refuse_cells(cells, ~fits, "has a sequence that is written unlike the others", "Write all in one way.")
            found = text.str.extractall(pattern).droplevel("match")
            return found.assign(duration=found["duration"].astype(float))
    return text.str.split("-").explode().astype(TEXT).to_frame("state").assign(duration=1.0)


def from_sojourns(people: Roster, codes: np.ndarray, durations: np.ndarray, states: States) -> Records:
    """Sojourns in order from time 0, with an owner each. Missing ones at the end of a path shorten it."""
    ends = pd.Series(durations).groupby(people.owners).cumsum().to_numpy()
    starts = np.where(run_starts(people.owners), 0, np.roll(ends, 1))
    spells = merge_spells(Spells(people.owners, starts, ends, codes).take(codes >= 0), touching=True)
    first, last = np.full(len(people.ids), np.inf), np.zeros(len(people.ids))
    np.minimum.at(first, spells.owners, spells.starts)
    np.maximum.at(last, spells.owners, spells.ends)
    cohort = lay_out(people.without_paths(states), with_closing_spells(spells, last), np.minimum(first, last), last)
    cohort = leave_out_unseen(cohort, np.isfinite(first))
    return replace(cohort, open_ends=True, missing_cells=not cohort.is_exclusive)
