"""Columns that say whether an event happened."""

import re

import numpy as np
import pandas as pd

from cfda_jax.data.columns import refuse_cells

WORDS = {"true": 1, "yes": 1, "t": 1, "y": 1, "false": 0, "no": 0, "f": 0, "n": 0}


def means_no_event(label: object) -> bool:
    return re.fullmatch(r"(right[ _-]?)?cens(or(ed|ing)?)?", str(label).strip().lower()) is not None


def happened(values: pd.Series) -> np.ndarray:
    codes, found = pd.factorize(values)
    meanings = pd.to_numeric(
        pd.Series([WORDS.get(str(own).strip().lower(), own) for own in found], dtype=object), errors="coerce"
    )
    flags = np.append(meanings.to_numpy(float), np.nan)[codes]
    refuse_cells(
        values, ~np.isin(flags, (0, 1)), "has a status that is neither 0 nor 1", "Give 1 for an event, and 0 for none."
    )
    return flags == 1
