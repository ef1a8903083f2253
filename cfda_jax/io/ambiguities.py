"""Warnings for a file that can be read as it is, but may have been meant otherwise."""

import re

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import rows_of, words
from cfda_jax.data.layouts.ignored_columns import numbers_in, warn_of_entry, warn_of_flags
from cfda_jax.data.layouts.time_codes import warn_of_codes
from cfda_jax.data.text import TEXT
from cfda_jax.errors import identifying, listing, show, warn
from cfda_jax.io.layout import ROW_NAMES, Layout
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.outcome_shapes import doubt_of_outcomes, quiet_labels
from cfda_jax.io.parsing.numbers import is_text, starts_below
from cfda_jax.io.parsing.times import SPREADSHEET_EPOCH
from cfda_jax.io.standard_names import standard_columns
from cfda_jax.io.synonyms import head_of, is_timestamp, named_like, switch_columns, varies_within

SAMPLE = 20_000
# In fewer rows, the cells of a column other than the first may all differ by chance.
NAMED_ROWS = 10
SUMMARY_ROWS = ("total", "totals", "grand total", "sum", "mean", "average")
# What databases and statisticians write for "has not ended".
OPEN_YEAR = 2999
OPEN_NUMBERS = (9999, 99999, 999999, 99991231)


def _unused(frame: pd.DataFrame, layout: Layout) -> list[Label]:
    used = layout.columns
    return [own for own in frame.columns if own not in used and normalised(own) not in ROW_NAMES]


def doubt_of_shape(frame: pd.DataFrame, layout: Layout, options: Options) -> str | None:
    if options.layout != "auto" or layout.is_log:
        return None
    return doubt_of_outcomes(frame, layout.name, layout.ids, layout.roles, _unused(frame, layout), options.states)


def _warn_of_names(frame: pd.DataFrame, others: list[Label]) -> None:
    """For a table whose rows go by their numbers."""
    for name in others[:30]:
        cells = head_of(frame, name)
        is_telling = len(cells) >= NAMED_ROWS or (
            name == frame.columns[0] and len(cells) > 1 and cells.str.len().max() > 1
        )
        if is_telling and cells.is_unique and cells.str.contains(r"^[^\W\d]").mean() > 0.9:
            warn(
                f"The individuals go by their row numbers, and column {show(name)}, which seems to name them, is "
                f'ignored. To keep the names give id="{name}" (--id).'
            )
            return


def _warn_of_later_ends(frame: pd.DataFrame, layout: Layout, others: list[Label]) -> None:
    """For events with plain times, beside which stands an end that reaches beyond the paths."""
    time = layout.roles["time"]
    for name in named_like("end", others) if set(layout.ids) <= set(frame.columns) else ():
        beyond = numbers_in(frame, name) - numbers_in(frame, time)
        owners = [frame[own].iloc[: len(beyond)] for own in layout.ids]
        if (beyond >= 0).all() and (beyond.groupby(owners).min() > 0).mean() > 0.5:
            warn(
                f"Column {show(name)} is ignored, so each path ends at its last {show(time)}. If a row is a stay, give "
                f"start={show(time)} and end={show(name)} (--start, --end). If it is the end of follow-up, add a last "
                'row for that time. Otherwise give layout="events".'
            )
            return


def _warn_of_outcome_roles(frame: pd.DataFrame, layout: Layout, options: Options, others: list[Label]) -> None:
    if layout.name in ("outcomes", "milestones") and "start" not in layout.roles:
        warn_of_entry(frame, layout.clocks, others)
    outcome = layout.roles.get("to", layout.roles.get("state"))
    if not layout.statuses and options.censored is None and not (outcome and quiet_labels(frame, outcome)):
        warn_of_flags(frame, others)


def _warn_of_rivals(frame: pd.DataFrame, layout: Layout, options: Options, others: list[Label]) -> None:
    """For events, beside whose time or state stands another column that may be meant."""
    time = layout.roles["time"]
    for role, other in (("start", "end"), ("end", "start"), ("completion", "start")) if options.time is None else ():
        for name in named_like(role, others):
            if is_timestamp(frame, name) and is_timestamp(frame, time) and varies_within(frame, name, layout.ids):
                own = "start" if role == "start" else "end"
                warn(
                    f"Column {show(name)} is ignored, so each state lasts from {show(time)} until the next row. If a "
                    f"row is a stay, give {own}={show(name)} and {other}={show(time)} (--start, --end), or else "
                    'layout="events".'
                )
                return
    if options.time is None and not layout.is_log:
        _warn_of_later_ends(frame, layout, others)
    activity = standard_columns(others).get("state")
    if layout.is_log and options.state is None and activity and normalised(layout.roles["state"]) == "state":
        warn(
            f"Column {show(activity)} is ignored, and the states are those of column {show(layout.roles['state'])}. "
            "Name the one that is meant with state= (--state)."
        )


def warn_of_unused_columns(frame: pd.DataFrame, layout: Layout, options: Options) -> None:
    header = list(frame.columns)
    others = _unused(frame, layout)
    if doubt := doubt_of_shape(frame, layout, options):
        warn(doubt)
    if not layout.ids:
        _warn_of_names(frame, others)
    if others:
        options.note(f"Ignored columns: {listing(others, 12)}.")
    for place in (place for place, own in enumerate(header) if layout.grid and place and normalised(own) == ""):
        if (frame.iloc[:, place].astype(TEXT).str.strip().fillna("") != "").any():
            warn(f"Column {place + 1} has values but no name, and is ignored. If it is a time, give it its name.")
    for name in () if "weight" in layout.roles else named_like("weight", others)[:1]:
        warn(f'Column "{name}" is ignored. If it holds case weights, give weight="{name}", or --weight {name}.')
    if layout.name in ("outcomes", "milestones", "transitions"):
        _warn_of_outcome_roles(frame, layout, options, others)
    if layout.name == "durations" and options.layout == "auto":
        for name in named_like("start", others)[:1]:
            warn(
                f"Column {show(name)} is ignored, so each sojourn follows the one before from time 0. If it holds "
                f'their starts, give start={show(name)} (--start), or else layout="durations".'
            )
    if layout.name == "events" and options.layout == "auto":
        _warn_of_rivals(frame, layout, options, others)
    if layout.name == "events" and options.layout == "auto" and options.lifecycle is None:
        for name in switch_columns(frame, others[:30])[:1]:
            warn(
                f"Column {show(name)} seems to say when states start and stop, but each row is read as a start. Give "
                f'layout="switches" and status={show(name)} (--layout, --status), or else layout="events".'
            )
    if (
        not doubt
        and layout.name in ("spells", "events")
        and options.layout == "auto"
        and "from" in words(layout.roles["state"]).split()
    ):
        for name in [own for own in others if "to" in words(own).split()][:1]:
            warn(
                f"Column {show(name)} is ignored, so the states that paths end in are lost. For rows of transitions, "
                f"give to={show(name)} and, if a column says which happened, status= (--to, --status)."
            )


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


def warn_of_times(frame: pd.DataFrame, table: pd.DataFrame, layout: Layout, options: Options) -> None:
    for name in (own for own in layout.clocks if own != layout.roles.get("duration")):
        times = table[name]
        if options.time_format != "number":
            _warn_of_open_ends(times)
        if times.dtype.kind in "if" and options.time_format is None:
            _warn_of_numbers(frame[name], times)
    first = layout.roles.get("time", layout.roles.get("start"))
    if first is not None and options.overnight is None and table[first].dtype.kind in "mM" and layout.ids:
        times = table[first]
        clock = (
            times.max() <= pd.Timedelta(days=1)
            if times.dtype.kind == "m"
            else times.dt.year.max() == 1900 == times.dt.year.min()
        )
        steps = (
            times.groupby([table[own].to_numpy() for own in layout.ids], sort=False).diff()
            if clock
            else pd.Series([], dtype="m8[s]")
        )
        back = steps < pd.Timedelta(hours=-12)
        if back.any() and back.sum() > 0.8 * (steps < pd.Timedelta(0)).sum():
            warn(
                f"The clock in column {show(first)} goes back in {rows_of(times, back)}, and the rows are sorted by "
                f"it. If they run past midnight, give overnight=True (--overnight), or else overnight=False."
            )
