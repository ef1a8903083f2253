"""Warnings for a file that can be read as it is, but may have been meant otherwise."""

import pandas as pd

from cfda_jax.data.columns import rows_of
from cfda_jax.errors import identifying, listing, show, warn
from cfda_jax.io.layouts import SUMMARY_ROWS
from cfda_jax.io.options import normalised
from cfda_jax.io.parsing.numbers import is_text, starts_below


def warn_of_ids(cells: pd.Series, parsed: pd.Series, untyped: bool) -> None:
    name = show(cells.name)
    if untyped and is_text(parsed) and (parsed == "NA").any():
        warn(f"'NA' in column {name} ({rows_of(parsed, parsed == 'NA')}) is read as one individual's id.")
    if untyped and normalised(last := parsed.iloc[-1]) in SUMMARY_ROWS:
        row = listing(cells.index[-1:])
        warn(f"{show(last)} in row {row} is read as an individual. If it sums up the others, remove it.")
    if is_text(cells) and (starts_below(cells, "!").any() or cells.str.endswith((" ", "\t", "\u00a0")).any()):
        spellings = pd.Series(cells.dropna().unique())
        alike = spellings[spellings.str.strip().duplicated(keep=False) & (spellings.str.strip() != "")]
        if len(alike):
            warn(
                f"Ids in column {name} that differ only in outer spaces are one individual: "
                f"{identifying(listing(alike.tolist(), 6))}. If they are not, rename them."
            )
