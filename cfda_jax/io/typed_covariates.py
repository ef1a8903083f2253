"""Covariates that mean the same whichever format stored them."""

from typing import Any

import pandas as pd

from cfda_jax.aliases import Label
from cfda_jax.errors import show, warn
from cfda_jax.io.parsing.numbers import is_text
from cfda_jax.text import TEXT


def is_coded(cells: pd.Series, labels: dict[Any, str]) -> bool:
    """Whether labelled numbers stand for levels. A few labels, as on the code for a refusal, leave them numbers."""
    seen = cells.dropna().unique().tolist()
    return is_text(cells) or 2 * sum(code in labels for code in seen) > len(seen)


def warn_of_labelled_numbers(name: Label, cells: pd.Series, labels: dict[Any, str]) -> None:
    if found := [f"{show(code)} ({text})" for code, text in labels.items() if (cells == code).any()]:
        warn(
            f"Most values of covariate {show(name)} have no label, so it is read as a number, and so is "
            f"{', '.join(found[:5])}. If that is a code for a missing value, declare it as one in the file. For a "
            f"factor, write C({name}) in the formula."
        )


def without_blanks(cells: pd.Series) -> pd.Series:
    """Stata, SAS and SPSS have no other way to say that a text is missing."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return cells.cat.remove_categories([own for own in cells.cat.categories if not str(own).strip()])
    if not is_text(cells):
        return cells
    text = cells.astype(TEXT).str.strip()
    return text.mask(text == "")
