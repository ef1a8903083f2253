"""What the engine takes: the records of one cohort, or a stream, which is any iterable of such batches."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from cfda_jax.data.aliases import Label
from cfda_jax.data.records import Records
from cfda_jax.engine.processes import failing_together, gather, process_count
from cfda_jax.errors import DataError


def is_stream(data: object) -> bool:
    return not isinstance(data, Records)


def batches_of(data: Any) -> Iterator[Records]:
    """Go through a stream's batches. A plain cohort is one batch."""
    return iter(data if is_stream(data) else [data])


def require_rereadable(data: object) -> None:
    if isinstance(data, Iterator):
        raise DataError("An iterator can be read only once, and this needs two passes.", "Give a list or cf.scan(...).")


def is_rereadable(data: object) -> bool:
    """Tell whether every batch of the whole cohort can be read a second time."""
    return all(gather(lambda: not isinstance(data, Iterator)))


def whole_cohort(data: object) -> Records | None:
    """Give the records if they are the whole cohort, and None for a stream or for one process's part."""
    return data if isinstance(data, Records) and process_count() == 1 else None


def only_batch(batches: Iterable[Records]) -> Records | None:
    """Give the records of a list's only batch, if they are the whole cohort."""
    if isinstance(batches, list) and len(batches) == 1:
        return whole_cohort(batches[0])
    return None


def widened(
    array: np.ndarray, axes: Sequence[int], old_states: Sequence[Label], new_states: Sequence[Label]
) -> np.ndarray:
    """Put an array whose `axes` run over a batch's states on other states, with zeros for those that it lacks."""
    if tuple(old_states) == tuple(new_states):
        return array
    old_codes = {state: code for code, state in enumerate(old_states)}
    sources = [old_codes.get(state, -1) for state in new_states]
    for axis in axes:
        zeros = np.zeros_like(array.take([0], axis))
        array = np.concatenate([array, zeros], axis).take(sources, axis)
    return array


@dataclass(frozen=True)
class Rereading:
    """A stream that calls `batches` for each pass."""

    batches: Callable[[], Iterable[Records]]

    def __iter__(self) -> Iterator[Records]:
        return iter(self.batches())


class _StartedStream:
    """A stream whose first pass is under way. Later passes read it from its source."""

    def __init__(self, first_pass: Iterator[Records], source: object) -> None:
        self._first_pass: Iterator[Records] | None = first_pass
        self._source = source

    def __iter__(self) -> Iterator[Records]:
        if self._first_pass is None:
            return batches_of(self._source)
        first_pass = self._first_pass
        self._first_pass = None
        return first_pass


def _read_ahead(data: object, n_individuals: int) -> tuple[list[Records], Any]:
    if isinstance(data, Records):
        return [data], data
    batches = batches_of(data)
    leading = []
    n_read = 0
    for records in batches:
        leading.append(records)
        n_read += records.n_counted
        if n_read >= n_individuals:
            break
    first_pass = chain(list(leading), batches)
    return leading, first_pass if isinstance(data, Iterator) else _StartedStream(first_pass, data)


def peek_batches(data: object, n_individuals: int = 0) -> tuple[list[Records], Any]:
    """Read the first batch, and more until they hold so many individuals. An empty stream has none.

    Give these batches, and data that still begin with them. Reading those starts no further pass.
    """
    return failing_together(lambda: _read_ahead(data, n_individuals))
