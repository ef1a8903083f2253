"""Columns of ids and states, kept as they were typed."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cfda_jax.data.aliases import Label
from cfda_jax.data.labels import sort_labels
from cfda_jax.data.records import MAX_STATES
from cfda_jax.data.text import TEXT
from cfda_jax.errors import listing, show
from cfda_jax.io.parsing.numbers import arrow_cast, is_text, starts_below


def _whole_numbers(text: pd.Series) -> pd.Series | None:
    """The labels as integers, if that changes how none of them is written: 007 is not 7."""
    numbers = None if text.hasnans else arrow_cast(text, pa.int64())
    if numbers is None:
        return None
    # Only what starts with a sign or a zero can be written in another way.
    doubtful = np.flatnonzero(starts_below(text, "1"))
    return numbers if (numbers.iloc[doubtful].astype(TEXT).array == text.array[doubtful]).all() else None


def parse_ids(values: pd.Series, untyped: bool, as_text: bool = False) -> pd.Series:
    """In a file without types, whole numbers become integers, also if all are written as 7.0."""
    if as_text:
        return values.str.strip().replace("", None) if is_text(values) else values
    if values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < 2**53)).all():
        return values.astype(np.int64)
    if not is_text(values):
        return values
    if untyped and (numbers := _whole_numbers(values)) is not None:
        return numbers
    values = values.str.strip()
    if untyped:
        plain = values.str.removesuffix(".0") if values.str.endswith(".0").all() else values
        if (numbers := _whole_numbers(plain)) is not None:
            return numbers
    return values.mask(values == "")


def _coded_text(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """As `pd.factorize`, a chunk at a time, which takes a tenth of its memory. Of too many labels, these alone."""
    cells = pa.chunked_array(pa.array(values))
    labels = cells.unique().drop_null()
    chunks = cells.chunks if len(labels) <= MAX_STATES else []
    codes = [np.asarray(pc.index_in(own, labels).fill_null(-1).cast(pa.int16())) for own in chunks]
    return np.concatenate([np.empty(0, np.int16), *codes]), pd.Index(labels.to_pandas())


def parse_states(
    values: pd.Series,
    untyped: bool,
    missing: Iterable[str],
    states: Iterable[Label] | None,
    note: Callable[[str], None],
) -> pd.Series:
    """Spaces around labels go, unless that would merge two states. Given `states` are matched as they are written."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, found = values.cat.codes.to_numpy(), values.cat.categories
    elif isinstance(values.dtype, pd.StringDtype):
        codes, found = _coded_text(values)
    else:
        codes, found = pd.factorize(values)
    if len(found) > MAX_STATES:
        return values
    absent = {"", *missing}
    kept = [label for label in found.tolist() if str(label).strip() not in absent]
    labels = [int(label) if isinstance(label, float) and label.is_integer() else label for label in kept]
    trimmed = [label.strip() if isinstance(label, str) else label for label in labels]
    labels = trimmed if len(set(trimmed)) == len(trimmed) else labels
    if untyped and labels:
        # A table's column with a missing cell is often written as 1.0 where its neighbours have 1.
        numbers = _whole_numbers(pd.Series(labels, dtype=TEXT).str.removesuffix(".0"))
        labels = labels if numbers is None else numbers.tolist()
    if states is not None:
        written = {str(state): state for state in states}
        labels = [
            written.get(str(raw), written.get(str(label).strip(), label))
            for raw, label in zip(kept, labels, strict=True)
        ]
    order = list(dict.fromkeys(labels if isinstance(values.dtype, pd.CategoricalDtype) else sort_labels(labels)))
    places = {raw: order.index(label) for raw, label in zip(kept, labels, strict=True)}
    for place in np.flatnonzero(np.bincount(list(places.values())) > 1):
        spellings = sorted((raw for raw in kept if places[raw] == place), key=str)
        note(f"In column {show(values.name)}, {listing(spellings)} are all read as {show(order[place])}.")
    codes = np.array([*(places.get(raw, -1) for raw in found.tolist()), -1], np.int16)[codes]
    categories = pd.Index(order, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(codes, categories), values.index, name=values.name, copy=False)
