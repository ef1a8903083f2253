"""Keeps what a typed file says beside its cells: value labels, and why some columns cannot be read."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.labels import sort_labels
from cfda_jax.io.formats.table import Table

ValueLabels = dict[Label, dict[Any, str]]


def attempt(convert: Callable[[], Any]) -> Any:
    """Give the result of a conversion, or the error that it raises."""
    try:
        return convert()
    except MemoryError:
        raise
    except Exception as error:  # each library has its own errors for a type that it lacks
        return error


def annotated(columns: dict[Label, Any], n_rows: int, labels: ValueLabels | None = None) -> Table:
    """Make a table of columns. One that is an error stays empty, and matters only if it is used."""
    faults = {name: str(cells) for name, cells in columns.items() if isinstance(cells, Exception)}
    readable = {name: cells for name, cells in columns.items() if name not in faults}
    frame = pd.DataFrame(readable, pd.RangeIndex(n_rows), copy=False)
    if faults:
        frame = frame.reindex(columns=list(columns))
    return Table(frame, faults=faults, labels=labels or {})


def with_labels(frame: pd.DataFrame, names: list[Label], labels: ValueLabels) -> dict[Label, pd.Categorical]:
    """Give columns of the same codes as categories, in the codes' order. One without labels takes the others'."""
    shared = {code: label for name in reversed(names) for code, label in labels.get(name, {}).items()}
    if not shared:
        return {}
    used = {}
    for name in names:
        known = shared | labels.get(name, {})
        used[name] = {code: known.get(code, code) for code in frame[name].dropna().unique().tolist()}
    codes = sort_labels(set().union(*used.values()))
    in_order = dict.fromkeys(used[name][code] for code in codes for name in names if code in used[name])
    categories = pd.Index(list(in_order), object)
    return {name: pd.Categorical(frame[name].map(used[name]).astype(object), categories) for name in names}
