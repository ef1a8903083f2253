"""For columns whose roles are unclear, a call that does read the file."""

import shlex
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import fields
from itertools import islice, product
from pathlib import Path
from typing import Any

import pandas as pd

from cfda_jax.aliases import Label
from cfda_jax.data.columns import names_of
from cfda_jax.data.layouts.status import means_no_event
from cfda_jax.data.layouts.time_columns import header_times
from cfda_jax.errors import DataError
from cfda_jax.io.build import build, without_empty_rows
from cfda_jax.io.doubts import doubt_of_shape
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.outcome_shapes import quiet_labels
from cfda_jax.io.roles import ROW_NAMES, find_column, find_layout
from cfda_jax.io.synonyms import head_of, is_binary, named_like, words

MAX_TRIALS = 40
INITIAL = "event-free"
COVARIATES = ("sex", "gender", "group", "arm", "treatment", "site", "centre", "center")


def _identifying(frame: pd.DataFrame, ids: list[Label], key: Label, others: list[Label]) -> Any:
    """The id, with as few other columns as tell apart the rows that have the same key."""
    frame = frame.loc[:, ~frame.columns.duplicated()]
    while others and (repeats := frame.duplicated([*ids, key]).mean()) > 0.01:
        best = min(others, key=lambda own: frame.duplicated([*ids, key, own]).mean())
        if frame.duplicated([*ids, key, best]).mean() == repeats:
            break
        ids = [*ids, best]
    return ids[0] if len(ids) == 1 else ids


def _could_be_id(name: Label, cells: pd.Series) -> bool:
    """By its name, or else because it is no time and each value's rows lie together."""
    if named_like("id", [name]):
        return True
    is_covariate = named_like("time", [name]) or words(name) in COVARIATES
    return not is_covariate and (cells != cells.shift()).sum() == cells.nunique()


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


def _candidates(frame: pd.DataFrame, options: Options) -> Iterator[dict[str, Any]]:
    """The likeliest roles first: by the columns' names, and then by their cells."""
    heads = {name: head_of(frame, name) for name in list(frame.columns)[:60] if normalised(name) not in ROW_NAMES}
    clocks = [name for name, cells in heads.items() if cells.str.match(r"-?\d").mean() > 0.9 and cells.nunique() > 1]
    clocks.sort(key=lambda name: -heads[name].nunique())
    few = sorted(heads, key=lambda name: (heads[name].nunique() < 2, name in clocks, heads[name].nunique()))

    def ranked(role: str, others: Iterable[Label]) -> list[Label]:
        named = names_of(getattr(options, role)) or names_of(find_column(list(heads), role))
        alike = sorted(named_like(role, heads), key=lambda name: role == "time" and not heads[name].eq("0").any())
        return named[:1] or list(dict.fromkeys([*alike, *others]))[:3]

    grid = header_times(list(frame.columns))[0]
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
    people = ranked("id", (name for name, cells in heads.items() if _could_be_id(name, cells)))
    for roles in (("start", "end"), ("duration",), ("time",)):
        times = [ranked(role, clocks * (role == "time")) for role in roles]
        for who, state, *when in product(people, ranked("state", few), *times):
            if len({who, state, *when}) == len(when) + 2 and (len(when) == 2 or heads[who].duplicated().any()):
                quiet = quiet_labels(frame, state)
                jumps = len(when) == 2 and quiet and (is_binary(frame, state) or any(map(means_no_event, quiet)))
                meaning = {"to": state, "initial": INITIAL} if jumps else {"state": state}
                repeats = [own for own in heads if own not in (who, state, *when) and heads[own].nunique() <= 20]
                ids = _identifying(frame, [who], when[0], repeats)
                yield {"id": options.id or ids, **dict(zip(roles, when, strict=True)), **meaning}


def with_working_call(error: DataError, path: Path, frame: pd.DataFrame, options: Options) -> DataError:
    head = without_empty_rows(frame.iloc[:500])
    given = {
        own.name: getattr(options, own.name)
        for own in fields(options)
        if own.init and getattr(options, own.name) is not None
    }
    if options.layout == "auto":
        del given["layout"]
    for roles in islice(_candidates(head, options), MAX_TRIALS) if len(head) else ():
        with suppress(DataError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            trial = Options.of(**given | roles)
            layout = find_layout(head, trial)
            if doubt_of_shape(head, layout, trial) or not build(head, layout, trial).durations.any():
                continue
            call = ", ".join([repr(str(path)), *(f"{name}={value!r}" for name, value in (given | roles).items())])
            flags = shlex.join(
                word for name, value in roles.items() for word in (f"--{name}", ",".join(map(str, names_of(value))))
            )
            return DataError(
                error.cause,
                f"{error.remedy} If these roles are right, this reads it: cf.read({call})",
                f"{error.flags} If these roles are right, add: {flags}",
            )
    return DataError(error.cause, error.remedy, error.flags)
