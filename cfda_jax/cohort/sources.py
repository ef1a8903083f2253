"""What `fit` takes, which is one cohort or an iterable of them, as the records that the engine takes."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cfda_jax.cohort.trajectories import Trajectories, is_table, records_of
from cfda_jax.data.records import Records
from cfda_jax.engine.sources import Rereading


def _batches(stream: Iterable[Any]) -> Iterator[Records]:
    """A stream may hold empty cohorts, as a filter leaves them."""
    for batch in stream:
        if isinstance(batch, Records):
            yield batch
        elif not isinstance(batch, Trajectories) or len(batch):
            yield records_of(batch)


def as_records(data: Any) -> Records | Iterable[Records]:
    """A stream can be read as often as the one that was given."""
    if isinstance(data, Records):
        return data
    if not isinstance(data, Iterable) or is_table(data) or isinstance(data, str | bytes | np.ndarray):
        return records_of(data)
    return _batches(data) if isinstance(data, Iterator) else Rereading(lambda: _batches(data))
