"""What the engine takes: the records of one cohort, or a stream of them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label, States
from cfda_jax.data.records import Records
from cfda_jax.data.subsample import Subsample
from cfda_jax.engine.processes import listed_in_all, merged_in_all, process_number, together
from cfda_jax.errors import DataError

T = TypeVar("T")


def is_stream(data: object) -> bool:
    return not isinstance(data, Records)


def require_rereadable(data: object) -> None:
    if isinstance(data, Iterator):
        raise DataError("An iterator can be read only once, and this needs two passes.", "Give a list or cf.scan(...).")


def empty_stream() -> DataError:
    return DataError("The stream holds no individuals.", "Check the selection, and whether it was read before.")


def batches_of(data: Any) -> Iterator[Records]:
    return iter(data if is_stream(data) else [data])


def whole_cohort(data: object) -> Records | None:
    """The records, if they are all that any process has."""
    return data if isinstance(data, Records) and process_number() is None else None


def widened(array: np.ndarray, axes: Sequence[int], old: Sequence[Label], new: Sequence[Label]) -> np.ndarray:
    """An array whose `axes` run over the old states, on the new ones, with zeros for those it lacks."""
    if tuple(old) == tuple(new):
        return array
    places = {label: place for place, label in enumerate(old)}
    for axis in axes:
        padded = np.concatenate([array, np.zeros_like(array.take([0], axis))], axis)
        array = padded.take([places.get(label, -1) for label in new], axis)
    return array


def of_all_processes(subsample: Subsample, states: States) -> Subsample:
    """The subsamples of all processes as one, on these states."""
    own, joint = subsample.kept and subsample.kept.in_states(states), Subsample(subsample.size, 0)
    mine = [(own.times, own.codes, own.offsets, own.weights, own.open_ends, subsample.keys)] if own else []
    for times, codes, offsets, weights, open_ends, keys in listed_in_all(mine):
        joint.add(Records(times, codes, offsets, pd.RangeIndex(len(keys)), states, weights, open_ends=open_ends), keys)
    return joint


def peek(data: object) -> tuple[Records | None, object]:
    """The first batch, and data that still hold it. Reading it starts no further pass."""
    if isinstance(data, Records):
        return data, data
    batches = batches_of(data)
    first = next(batches, None)
    started = chain([] if first is None else [first], batches)
    return first, started if isinstance(data, Iterator) else _Started(started, data)


class _Started:
    """A stream whose first pass is under way."""

    def __init__(self, started: Iterator[Records], data: object) -> None:
        self._passes, self._data = [started], data

    def __iter__(self) -> Iterator[Records]:
        return self._passes.pop() if self._passes else batches_of(self._data)


def peek_in_all(data: object) -> tuple[Records | None, object]:
    """As `peek`, but if one process cannot read its first batch, all fail."""
    return together(partial(peek, data))


def first_pass(data: object, describe: Callable[[Records], T], merge: Callable[[T, T], T], alone: bool = False) -> T:
    """What `describe` says of each batch, merged over all batches in all processes unless this one is `alone`."""

    def parts() -> Iterator[T]:
        yield from map(describe, batches_of(data))

    found = merged_in_all(parts(), merge, alone)
    if found is None:
        raise empty_stream()
    return found


@dataclass(frozen=True)
class Rereading:
    """A stream that calls `batches` for each pass."""

    batches: Callable[[], Iterable[Records]]

    def __iter__(self) -> Iterator[Records]:
        return iter(self.batches())


def only_batch(batches: Iterable[Records]) -> Records | None:
    """`whole_cohort`, for a list with just one."""
    return whole_cohort(batches[0]) if isinstance(batches, list) and len(batches) == 1 else None
