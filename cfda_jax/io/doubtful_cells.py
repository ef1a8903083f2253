"""Warnings for a file that can be read as it is, but may have been meant otherwise."""

import re

import numpy as np
import pandas as pd

from cfda_jax.data.columns import rows_of, words
from cfda_jax.data.layouts.time_codes import warn_of_codes
from cfda_jax.data.text import TEXT
from cfda_jax.errors import identifying, listing, show, warn
from cfda_jax.io.layouts import SUMMARY_ROWS
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.parsing.numbers import is_text, starts_below
from cfda_jax.io.parsing.times import SPREADSHEET_EPOCH
from cfda_jax.io.schema import Schema

SAMPLE = 20_000
# What databases and statisticians write for "has not ended".
OPEN_YEAR = 2999
OPEN_NUMBERS = (9999, 99999, 999999, 99991231)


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


def _warn_of_open_ends(times: pd.Series) -> None:
    latest = times.max()
    dated = times.dtype.kind == "M" and pd.notna(latest) and latest.year >= OPEN_YEAR
    if dated or (times.dtype.kind in "if" and latest in OPEN_NUMBERS and times[times < latest].max() < latest / 4):
        warn(
            f"{show(latest)} in column {show(times.name)} ({rows_of(times, times == latest)}) looks like a mark for "
            f'"still open", but is read as a time. '
            "End the paths where observation did, with paths.censor(end) (--censor)."
        )


def _warn_of_numbers(cells: pd.Series, times: pd.Series) -> None:
    numbers, name = times.iloc[:SAMPLE].to_numpy(float, na_value=np.nan), show(times.name)
    known = numbers[np.isfinite(numbers)]
    if (
        re.search("date|datum|fecha", words(times.name))
        and len(known)
        and 10_000 <= known.min() <= known.max() <= 73_050
    ):
        first = SPREADSHEET_EPOCH + pd.Timedelta(days=known[0])
        warn(
            f"Column {name} holds plain numbers. If they are the days of a spreadsheet, where {show(known[0])} is "
            f'{first:%Y-%m-%d}, give time_format="excel" (--time-format), or else "number".'
        )
    else:
        text = cells.iloc[:1000].astype(TEXT).str.strip() if is_text(cells) else pd.Series([], dtype=TEXT)
        warn_of_codes(f"column {name}", numbers, bool(text.str.fullmatch(r"0\d[1-5]\d").any()))


def warn_of_times(frame: pd.DataFrame, table: pd.DataFrame, schema: Schema, options: Options) -> None:
    for name in (own for own in schema.clocks if own != schema.roles.get("duration")):
        times = table[name]
        if options.time_format != "number":
            _warn_of_open_ends(times)
        if times.dtype.kind in "if" and options.time_format is None:
            _warn_of_numbers(frame[name], times)
    first = schema.roles.get("time", schema.roles.get("start"))
    if first is not None and options.overnight is None and table[first].dtype.kind in "mM" and schema.ids:
        times = table[first]
        clock = (
            times.max() <= pd.Timedelta(days=1)
            if times.dtype.kind == "m"
            else times.dt.year.max() == 1900 == times.dt.year.min()
        )
        steps = (
            times.groupby([table[own].to_numpy() for own in schema.ids], sort=False).diff()
            if clock
            else pd.Series([], dtype="m8[s]")
        )
        back = steps < pd.Timedelta(hours=-12)
        if back.any() and back.sum() > 0.8 * (steps < pd.Timedelta(0)).sum():
            warn(
                f"The clock in column {show(first)} goes back in {rows_of(times, back)}, and the rows are sorted by "
                f"it. If they run past midnight, give overnight=True (--overnight), or else overnight=False."
            )
