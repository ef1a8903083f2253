"""What a typed file says beside its cells: value labels, and columns that cannot be read."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.labels import sort_labels
from cfda_jax.io.formats.table import Table


def annotated(
    columns: dict[Label, Any], labels: dict[Label, dict[Any, str]] | None = None, index: pd.Index | None = None
) -> Table:
    """A column that is an exception stays empty, and matters only if it is used."""
    faults = {name: str(own) for name, own in columns.items() if isinstance(own, Exception)}
    frame = pd.DataFrame({name: own for name, own in columns.items() if name not in faults}, index, copy=False)
    frame = frame.reindex(columns=list(columns)) if faults else frame
    return Table(frame, faults=faults, labels=labels or {})


def attempt(convert: Callable[[], Any]) -> Any:
    try:
        return convert()
    except MemoryError:
        raise
    except Exception as error:  # each library has its own errors for a type that it lacks
        return error


def with_labels(
    frame: pd.DataFrame, names: list[Label], labels: dict[Label, dict[Any, str]]
) -> dict[Label, pd.Categorical]:
    """Columns of the same codes as categories, in the order of the codes. One without labels takes the others'."""
    shared = {code: label for name in reversed(names) for code, label in labels.get(name, {}).items()}
    if not shared:
        return {}
    pairs = {
        name: {
            code: labels.get(name, {}).get(code, shared.get(code, code))
            for code in frame[name].dropna().unique().tolist()
        }
        for name in names
    }
    order = list(
        dict.fromkeys(
            own[code]
            for code in sort_labels({code for own in pairs.values() for code in own})
            for own in pairs.values()
            if code in own
        )
    )
    return {
        name: pd.Categorical(frame[name].map(own).astype(object), pd.Index(order, object))
        for name, own in pairs.items()
    }
