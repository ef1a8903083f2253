"""Converts what `fit` takes, which is one cohort or an iterable of them, to the records that the engine takes."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cfda_jax.cohort.trajectories import Trajectories, is_table, records_as_read
from cfda_jax.data.implied import as_modelled
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window
from cfda_jax.engine.sources import Rereading


def as_records(data: Any) -> Records | Iterable[Records]:
    """Give the records as the models take them: a dated log until its latest record, and blank cells as unknown time.

    A stream can be read as often as the one that was given.
    """
    if isinstance(data, Records):
        return as_modelled(data)
    is_stream = isinstance(data, Iterable) and not is_table(data) and not isinstance(data, str | bytes | np.ndarray)
    if not is_stream:
        return as_modelled(records_as_read(data))
    if isinstance(data, Iterator):
        return _modelled_batches(data)
    if isinstance(data, list | tuple):
        data = _with_blanks_alike(list(_batches_as_read(data)))
    return Rereading(lambda: _modelled_batches(data))


def _batches_as_read(stream: Iterable[Any]) -> Iterator[Records]:
    """Give the records of each batch, and skip the empty cohorts that a filter may leave."""
    for batch in stream:
        if isinstance(batch, Trajectories) and not len(batch):
            continue
        yield batch if isinstance(batch, Records) else records_as_read(batch)


def _modelled_batches(stream: Iterable[Any]) -> Iterator[Records]:
    """Give the records of each batch as the models take them."""
    return (as_modelled(batch, is_batch=True) for batch in _batches_as_read(stream))


def _with_blanks_alike(batches: list[Records]) -> list[Records]:
    """Censor the whole cohorts of a list too, if any other has blank cells, since a model takes one kind of batch."""
    if not any(batch.gaps_are_unknown and batch.censoring is None for batch in batches):
        return batches
    joint_window = _joint_table_window(batches)
    alike = []
    for batch in batches:
        if batch.censoring is None and (batch.missing_cells or batch.is_exclusive):
            table_window = None if batch.table_window is None else joint_window
            batch = replace(batch, missing_cells=True, table_window=table_window)
        alike.append(batch)
    return alike


def _joint_table_window(batches: list[Records]) -> Window | None:
    """Give the time that the wide tables among the batches cover together, or None if there are none."""
    windows = [batch.table_window for batch in batches if batch.table_window is not None]
    if not windows:
        return None
    starts, ends = zip(*windows, strict=True)
    return min(starts), max(ends)
