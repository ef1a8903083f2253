"""The layouts of recordings: hypnograms, binary tables of behaviours, and the aggregated export of BORIS."""

import re

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of, words
from cfda_jax.data.layouts.epochs import EVEN_SHARE, counts_epochs
from cfda_jax.data.layouts.ignored_columns import numbers_in
from cfda_jax.data.layouts.status import may_mark_censoring
from cfda_jax.data.layouts.until import is_export
from cfda_jax.errors import DataError, listing
from cfda_jax.io.layout import Layout, require_column
from cfda_jax.io.options import Options
from cfda_jax.io.synonyms import COVARIATES, head_of, is_binary, named_like

BORIS = {"id": "observation id", "state": "behavior", "start": "start s", "end": "stop s"}
OTHER_LAYOUTS = ("time", "duration", "to", "status", "initial", "milestones", "censored", "bins", "columns", "times")
# Beside a time, such a column of 0 and 1 belongs to a table of outcomes.
_OUTCOME = r"dead|death|died|fail(ed|ure)?|relapsed?|\w*stat"


def boris_layout(frame: pd.DataFrame, named: Layout, options: Options) -> Layout | None:
    """A path is one subject in one observation."""
    by_words = {words(name): name for name in frame.columns}
    if named.name != "auto" or not set(BORIS.values()) <= set(by_words):
        return None
    if any(getattr(options, name) is not None for name in OTHER_LAYOUTS):
        return None
    roles = {role: by_words[name] for role, name in BORIS.items()}
    ids = [roles.pop("id")]
    if "subject" in by_words and len(head_of(frame, by_words["subject"])):
        ids.append(by_words["subject"])
    return named._replace(name="spells", ids=named.ids or ids, roles=roles | named.roles)


def epoch_column(header: list[Label]) -> Label:
    found = [name for name in header if counts_epochs(name)]
    return found[0] if len(found) == 1 else None


def _are_even(times: pd.Series) -> bool:
    steps = times.diff().round(6)
    return bool((steps > 0).any() and steps[steps > 0].value_counts(normalize=True).max() >= EVEN_SHARE)


def are_inclusive(frame: pd.DataFrame, layout: Layout, options: Options) -> bool | None:
    """Rows that are numbered as epochs are such, whichever column gives their times."""
    epoch = epoch_column([name for name in frame.columns if name not in layout.columns])
    if options.inclusive is None and not is_export(options.until) and epoch is not None and not layout.is_log:
        is_counted = (numbers_in(frame, epoch).diff() == 1).mean() >= EVEN_SHARE / 2
        times = numbers_in(frame, layout.roles["time"])
        if is_counted and words(epoch).startswith("epoch") and (times.isna().all() or _are_even(times)):
            return True
    return options.inclusive


def is_one_recording(frame: pd.DataFrame, layout: Layout) -> bool:
    """Whether a table without an id has a row for each epoch of one individual."""
    time = layout.roles.get("time")
    has_epochs = layout.name == "events" and epoch_column(list(frame.columns)) is not None
    return (has_epochs or layout.name == "binary") and head_of(frame, time).is_unique


def marks_of(frame: pd.DataFrame, taken: list[Label], options: Options) -> tuple[Label, ...]:
    """The columns of 0 and 1, each of which stands for a state."""
    header = list(frame.columns)
    if options.columns is not None:
        return tuple(require_column(header, name, "columns") for name in names_of(options.columns))
    free = [name for name in header if name not in taken and words(name) not in COVARIATES and words(name)]
    return tuple(name for name in free if is_binary(frame, name) and len(head_of(frame, name)))


def looks_binary(frame: pd.DataFrame, time: Label, ids: list[Label], marks: tuple[Label, ...]) -> bool:
    """A table of survival times has a time and columns of 0 and 1 too, but one row for each individual."""
    if len(marks) < 2 or named_like("happened", marks):
        return False
    if any(may_mark_censoring(name) or re.fullmatch(_OUTCOME, words(name)) for name in marks):
        return False
    if ids:
        return bool(frame[ids].iloc[:2000].duplicated().any())
    times = numbers_in(frame, time)
    return times.isna().all() or _are_even(times)


def with_marks(frame: pd.DataFrame, layout: Layout, options: Options) -> Layout:
    marks = marks_of(frame, [*layout.columns, *named_like("id", frame.columns)], options)
    if not marks:
        raise DataError(
            f"No column holds 0 and 1 alone; the columns are {listing(frame.columns, 15)}.",
            "Name those of the states with columns= (--columns).",
        )
    options.note(f"The states are the columns {listing(marks, 20)}.")
    return layout._replace(marks=marks)
