"""What `fit` takes, which is one cohort or an iterable of them, as the records that the engine takes."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cfda_jax.cohort.trajectories import Trajectories, is_table, records_as_read
from cfda_jax.data.implied import as_modelled
from cfda_jax.data.records import Records
from cfda_jax.engine.sources import Rereading


def _batches(stream: Iterable[Any]) -> Iterator[Records]:
    """A stream may hold empty cohorts, as a filter leaves them."""
    for batch in stream:
        if isinstance(batch, Records):
            yield batch
        elif not isinstance(batch, Trajectories) or len(batch):
            yield records_as_read(batch)


def _with_blanks_alike(batches: list[Records]) -> list[Records]:
    """Censor the whole cohorts of a list too, if any other has blank cells, since a model takes one kind of batch."""
    if not any(batch.gaps_are_unknown and not batch.censoring for batch in batches):
        return batches
    windows = np.array([batch.table_window for batch in batches if batch.table_window])
    window = (float(windows[:, 0].min()), float(windows[:, 1].max())) if len(windows) else None
    return [
        replace(batch, missing_cells=True, table_window=batch.table_window and window)
        if not batch.censoring and (batch.missing_cells or batch.is_exclusive)
        else batch
        for batch in batches
    ]


def as_records(data: Any) -> Records | Iterable[Records]:
    """Give the records as the models take them: a dated log until its latest record, and blank cells as unknown time.

    A stream can be read as often as the one that was given.
    """
    if isinstance(data, Records):
        return as_modelled(data)
    if not isinstance(data, Iterable) or is_table(data) or isinstance(data, str | bytes | np.ndarray):
        return as_modelled(records_as_read(data))
    modelled = partial(as_modelled, is_batch=True)
    if isinstance(data, Iterator):
        return map(modelled, _batches(data))
    if isinstance(data, list | tuple):
        data = _with_blanks_alike(list(_batches(data)))
    return Rereading(lambda: map(modelled, _batches(data)))
