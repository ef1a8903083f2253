"""For columns whose roles are unclear, a call that does read the file."""

import shlex
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import fields
from itertools import islice, permutations, product
from pathlib import Path
from typing import Any

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import blank_cells, names_of, words
from cfda_jax.data.layouts.header_times import header_times
from cfda_jax.data.layouts.status import means_no_event
from cfda_jax.data.roster import with_ids
from cfda_jax.errors import DataError
from cfda_jax.io.ambiguities import doubt_of_shape
from cfda_jax.io.build import build, without_empty_rows
from cfda_jax.io.layout import ROW_NAMES, find_column
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.outcome_shapes import quiet_labels
from cfda_jax.io.roles import find_layout
from cfda_jax.io.synonyms import COVARIATES, head_of, is_binary, is_timestamp, named_like, varies_within

MAX_TRIALS = 40
TRIAL_ROWS = 500
ID_ROWS = 20_000
# An individual has at least so many rows on average.
LEAST_ROWS = 1.5
INITIAL = "event-free"


def _identifying(frame: pd.DataFrame, ids: list[Label], key: Label, others: list[Label]) -> Any:
    """The id, with as few other columns as tell apart the rows that have the same key."""
    frame = frame.loc[:, ~frame.columns.duplicated()]
    while others and (repeats := frame.duplicated([*ids, key]).mean()) > 0.01:
        best = min(others, key=lambda own: frame.duplicated([*ids, key, own]).mean())
        if frame.duplicated([*ids, key, best]).mean() == repeats:
            break
        ids = [*ids, best]
    return ids[0] if len(ids) == 1 else ids


def _likely_ids(frame: pd.DataFrame, names: list[Label]) -> list[Label]:
    """An id has many values, where any column has. It is named like one, or each value's rows lie together."""
    ranks = {}
    columns = {name: head_of(frame, name, ID_ROWS) for name in names}
    for name, cells in columns.items():
        count = cells.nunique()
        is_named = bool(named_like("id", [name]))
        is_together = count > 1 and (cells != cells.shift()).sum() == count
        has_many = max(2, len(frame) ** 0.5 / 2) <= count <= len(cells) / LEAST_ROWS and len(cells) > len(frame) / 2
        is_other = any(named_like(role, [name]) for role in ("time", "state")) or words(name) in COVARIATES
        is_other |= is_timestamp(frame, name) or (not is_together and cells.str.fullmatch(r"-?\d*[.,]\d*[1-9]").any())
        if is_named or ((is_together or has_many) and not is_other):
            ranks[name] = has_many, is_together, is_named, count
    kept = [name for name in ranks if ranks[name][0]] or [name for name in ranks if ranks[name][-1] > 1] or list(ranks)
    kept.sort(key=ranks.__getitem__, reverse=True)
    # A customer has several tickets, and the path is the ticket's.
    for name in kept[1:] if kept and ranks[kept[0]][0] and not ranks[kept[0]][1] else ():
        if ranks[name][-1] > ranks[kept[0]][-1] and columns[kept[0]].groupby(columns[name]).nunique().max() == 1:
            return [name, *(own for own in kept if own != name)]
    return kept


def _as_outcomes(frame: pd.DataFrame, names: list[Label]) -> Iterator[dict[str, Any]]:
    """Rows with a time of follow-up and an event."""
    times = named_like("follow-up", names) or names_of(find_column(names, "time"))
    ids = named_like("id", names)
    for time, event in product(times[:1], named_like("outcome", names)):
        quiet = quiet_labels(frame, event)
        roles = (
            {"status": event}
            if is_binary(frame, event)
            else {"state": event} | ({"censored": quiet[0]} if quiet else {})
        )
        if quiet and len(ids) <= 1:
            yield {"layout": "outcomes", "time": time, **roles, "initial": INITIAL}


def _clocks(
    ranked: Callable[[str, Iterable[Label]], list[Label]], stamps: list[Label], numbers: list[Label], options: Options
) -> Iterator[dict[str, Label]]:
    """The columns for a row's times. Where timestamps change within an individual, a counter is no time."""
    if options.time is None:
        for start, end in product(ranked("start", []), ranked("end", []) or ranked("completion", [])):
            if not stamps or {start, end} & set(stamps) or options.start:
                yield {"start": start, "end": end}
        for start, end in permutations(stamps) if len(stamps) == 2 else ():
            yield {"start": start, "end": end}
    if not stamps or options.duration:
        yield from ({"duration": name} for name in ranked("duration", []))
    times = ranked("time", stamps or numbers)
    if stamps and options.time is None:
        times = [name for name in times if name in stamps] or stamps
    yield from ({"time": name} for name in times)


def _candidates(frame: pd.DataFrame, sample: pd.DataFrame, options: Options) -> Iterator[dict[str, Any]]:
    """The likeliest roles first: by the columns' names, and then by their cells. `sample` has more of the rows."""
    heads = {name: head_of(frame, name) for name in list(frame.columns)[:60] if normalised(name) not in ROW_NAMES}
    clocks = [name for name, cells in heads.items() if cells.str.match(r"-?\d").mean() > 0.9 and cells.nunique() > 1]
    clocks.sort(key=lambda name: -heads[name].nunique())
    few = sorted(heads, key=lambda name: (heads[name].nunique() < 2, name in clocks, heads[name].nunique()))

    def ranked(role: str, others: Iterable[Label]) -> list[Label]:
        named = names_of(getattr(options, role, None)) or names_of(find_column(list(heads), role))
        alike = sorted(named_like(role, heads), key=lambda name: role == "time" and not heads[name].eq("0").any())
        return named[:1] or list(dict.fromkeys([*alike, *others]))[:3]

    grid = header_times(list(frame.columns)).names
    if len(grid) > 2:
        others = [name for name in heads if name not in grid]
        yield from (
            {"id": _identifying(frame, others[:1], state, [own for own in others[1:] if own != state]), "state": state}
            for state in ranked("state", reversed(others))
        )
        yield from (
            {"id": ids, "layout": "wide"} for ids in [*named_like("id", others), named_like("id", others)] if ids
        )
        yield {"layout": "wide"}
    if not named_like("end", heads) and not any(heads[own].duplicated().any() for own in ranked("id", [])):
        yield from _as_outcomes(frame, list(heads))
    named = names_of(options.id) or names_of(find_column(list(heads), "id"))
    for who in named[:1] or _likely_ids(sample, list(heads))[:3]:
        changing = [name for name in few if name != who and varies_within(frame, name, [who])]
        stamps = [name for name in heads if name in changing and is_timestamp(frame, name)]
        states = ranked("state", (name for name in changing or few if not named_like("lifecycle", [name])))
        states = [name for name in states if name in changing or options.state] or states
        for when in _clocks(ranked, stamps, clocks, options):
            first = next(iter(when.values()))
            for state in states:
                if len({who, state, *when.values()}) < len(when) + 2 or (len(when) == 1 and heads[who].is_unique):
                    continue
                quiet = quiet_labels(frame, state)
                jumps = len(when) == 2 and quiet and (is_binary(frame, state) or any(map(means_no_event, quiet)))
                meaning = {"to": state, "initial": INITIAL} if jumps else {"state": state}
                repeats = [
                    own for own in heads if own not in (who, state, *when.values()) and heads[own].nunique() <= 20
                ]
                # Equal dates are ties. Only a clock that starts anew shows several paths under one id.
                ids = who if first in stamps else _identifying(frame, [who], first, repeats)
                yield {"id": options.id or ids, **when, **meaning}


def _lacks_ids(frame: pd.DataFrame, ids: list[Label]) -> bool:
    header = list(frame.columns)
    return any(blank_cells(frame.iloc[:, header.index(name)]).any() for name in ids)


def with_working_call(error: DataError, path: Path, frame: pd.DataFrame, options: Options) -> DataError:
    frame = without_empty_rows(frame)
    head = frame.iloc[:TRIAL_ROWS]
    given = {own.name: getattr(options, own.name) for own in fields(options) if own.init}
    defaults = {name: getattr(Options, name) for name in given}
    given = {
        name: own for name, own in given.items() if own is not None and not (defaults[name] and own == defaults[name])
    }
    for roles in islice(_candidates(head, frame.iloc[:ID_ROWS], options), MAX_TRIALS) if len(head) else ():
        with suppress(DataError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # The first rows need not have begun by the export.
            trial = Options.of(**given | roles | {"until": options.until and "last"})
            layout = find_layout(head, trial)
            if not set(layout.ids) <= set(head.columns):
                continue
            rows = with_ids(head, layout.ids, "drop")[0]
            if doubt_of_shape(rows, layout, trial) or not build(rows, layout, trial).durations.any():
                continue
            if options.missing_id == "refuse" and _lacks_ids(frame, layout.ids):
                roles["missing_id"] = "drop"
            call = ", ".join([repr(str(path)), *(f"{name}={value!r}" for name, value in (given | roles).items())])
            flags = shlex.join(
                word
                for name, value in roles.items()
                for word in (f"--{name.replace('_', '-')}", ",".join(map(str, names_of(value))))
            )
            return DataError(
                error.cause,
                f"{error.remedy} If these roles are right, this reads it: cf.read({call})",
                f"{error.flags} If these roles are right, add: {flags}",
            )
    return DataError(error.cause, error.remedy, error.flags)
