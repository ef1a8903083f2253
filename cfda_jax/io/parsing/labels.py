"""Columns of ids and states, kept as they were typed."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cfda_jax.data.aliases import Label
from cfda_jax.data.labels import sort_labels
from cfda_jax.data.records import MAX_STATES
from cfda_jax.data.text import TEXT
from cfda_jax.errors import listing, show
from cfda_jax.io.parsing.columns import Parsed
from cfda_jax.io.parsing.numbers import arrow_cast, is_text, starts_below


def _whole_numbers(text: pd.Series) -> pd.Series | None:
    """Give the labels as integers, if that changes how none of them is written: 007 is not 7."""
    numbers = None if text.hasnans else arrow_cast(text, pa.int64())
    if numbers is None:
        return None
    # Only what starts with a sign or a zero can be written in another way.
    doubtful = np.flatnonzero(starts_below(text, "1"))
    return numbers if (numbers.iloc[doubtful].astype(TEXT).array == text.array[doubtful]).all() else None


def parse_ids(values: pd.Series, untyped: bool, as_text: bool = False) -> pd.Series:
    """Strip the ids. In a file without types, whole numbers become integers, also if all are written as 7.0."""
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


def _factorize(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Give the codes and the distinct labels. Text with too many labels gets no codes."""
    if values.dtype == "category":
        return values.cat.codes.to_numpy(), values.cat.categories
    if not isinstance(values.dtype, pd.StringDtype):
        return pd.factorize(values)
    # Coding a chunk at a time takes a tenth of the memory of `pd.factorize`.
    cells = pa.chunked_array(pa.array(values))
    labels = cells.unique().drop_null()
    chunks = cells.chunks if len(labels) <= MAX_STATES else []
    codes = [np.asarray(pc.index_in(chunk, labels).fill_null(-1).cast(pa.int16())) for chunk in chunks]
    return np.concatenate([np.empty(0, np.int16), *codes]), pd.Index(labels.to_pandas())


def _labels_of(spellings: list[Label], untyped: bool, states: Iterable[Label] | None) -> list[Label]:
    """Give the label that each spelling stands for."""
    labels = [int(label) if isinstance(label, float) and label.is_integer() else label for label in spellings]
    trimmed = [label.strip() if isinstance(label, str) else label for label in labels]
    if len(set(trimmed)) == len(trimmed):
        labels = trimmed
    if untyped and labels:
        # A table's column with a missing cell is often written as 1.0 where its neighbours have 1.
        numbers = _whole_numbers(pd.Series(labels, dtype=TEXT).str.removesuffix(".0"))
        labels = labels if numbers is None else numbers.tolist()
    if states is None:
        return labels
    state_by_text = {str(state): state for state in states}
    return [
        state_by_text.get(str(spelling), state_by_text.get(str(label).strip(), label))
        for spelling, label in zip(spellings, labels, strict=True)
    ]


def parse_states(
    values: pd.Series, untyped: bool, missing: Iterable[Label] = (), states: Iterable[Label] | None = None
) -> Parsed:
    """Make categories of a column, unless it has too many labels. Given `states` are matched as they are written.

    Spaces around labels go, unless that would merge two states.
    """
    codes, distinct = _factorize(values)
    if len(distinct) > MAX_STATES:
        return Parsed(values)
    missing_texts = {"", *map(str, missing)}
    spellings = [label for label in distinct.tolist() if str(label).strip() not in missing_texts]
    labels = _labels_of(spellings, untyped, states)
    order = list(dict.fromkeys(labels if values.dtype == "category" else sort_labels(labels)))
    places = {spelling: order.index(label) for spelling, label in zip(spellings, labels, strict=True)}

    notes = []
    for place in np.flatnonzero(np.bincount(list(places.values())) > 1):
        merged = sorted((spelling for spelling in spellings if places[spelling] == place), key=str)
        notes.append(f"In column {show(values.name)}, {listing(merged)} are all read as {show(order[place])}.")
    # A missing cell has the code -1, which takes the appended entry.
    new_codes = np.array([*(places.get(spelling, -1) for spelling in distinct.tolist()), -1], np.int16)
    categories = pd.Categorical.from_codes(new_codes[codes], pd.Index(order, tupleize_cols=False))
    return Parsed(pd.Series(categories, values.index, name=values.name, copy=False), notes=tuple(notes))
