"""Totals of a whole cohort, however it is split into batches and among processes.

A method says what it needs of one batch, and how two such results merge. Each process goes through the batches that it
was given, and all get the same total. If a batch fails in one process, the call fails in all.
"""

import operator
from collections.abc import Callable, Hashable, Iterable
from contextlib import AbstractContextManager
from functools import reduce
from typing import Any, Generic, TypeVar

from cfda_jax.engine.processes import gather, sum_in_earlier_processes, without_exchanges
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError
from cfda_jax.kernels.folds import add_trees

Batch = TypeVar("Batch")
Key = TypeVar("Key", bound=Hashable)
T = TypeVar("T")


def empty_stream() -> DataError:
    """Word the refusal of a cohort without any batch."""
    return DataError("The stream holds no individuals.", "Check the selection, and whether it was read before.")


def add_by_key(first: dict[Key, Any], second: dict[Key, Any]) -> dict[Key, Any]:
    """Add two tables of sums whose keys may differ, as the states of two batches do."""
    return first | {key: first.get(key, 0) + amount for key, amount in second.items()}


def _merge_present(summaries: Iterable[T | None], merge: Callable[[T, T], T]) -> T | None:
    """Merge in order, holding only the running total. Give None if there is nothing to merge."""
    present = (summary for summary in summaries if summary is not None)
    first = next(present, None)
    return None if first is None else reduce(merge, present, first)


def merge_if_any(
    summarise: Callable[[Batch], T | None], batches: Iterable[Batch], merge: Callable[[T, T], T]
) -> T | None:
    """Merge the summaries of all batches. A batch may have None, and the result is None if all do."""
    by_process = gather(lambda: _merge_present(map(summarise, batches), merge))
    return _merge_present(by_process, merge)


def merge_over_batches(summarise: Callable[[Batch], T], batches: Iterable[Batch], merge: Callable[[T, T], T]) -> T:
    """Merge the summaries of all batches, and refuse a cohort that has none."""
    merged = merge_if_any(summarise, batches, merge)
    if merged is None:
        raise empty_stream()
    return merged


def sum_over_batches(summarise: Callable[[Batch], T], batches: Iterable[Batch]) -> T:
    """Add up the summaries of all batches, which are pytrees of one shape."""
    return merge_over_batches(summarise, batches, add_trees)


def sum_over_tasks(runner: Runner, tasks: Iterable[Callable[[], T]]) -> T:
    """Add up what some tasks return, which run in threads. Each summarises a part of a batch."""
    return sum_over_batches(lambda summary: summary, runner.map(tasks))


def list_over_batches(summarise: Callable[[Batch], T], batches: Iterable[Batch]) -> list[T]:
    """List the summaries of all batches, in the cohort's order."""
    return merge_if_any(lambda batch: [summarise(batch)], batches, operator.iadd) or []


def for_each_batch(visit: Callable[[Batch], object], batches: Iterable[Batch]) -> None:
    """Call a function on all batches for its effect, such as a refusal."""

    def visit_all() -> None:
        for batch in batches:
            visit(batch)

    gather(visit_all)


class RunningTotal(Generic[T]):
    """A total that is taken on the side, while a pass for something else goes through the batches.

    `zero` is the total of no batches, and `merge` joins two totals without changing them.
    """

    def __init__(self, zero: T, merge: Callable[[T, T], T] = add_trees) -> None:
        self._so_far = zero
        self._merge = merge

    def add(self, summary: T) -> None:
        """Take in the summary of a batch."""
        self._so_far = self._merge(self._so_far, summary)

    def result(self) -> T:
        """Give the total of the whole cohort, once the pass has ended."""
        return reduce(self._merge, gather(lambda: self._so_far))


class PathCounter:
    """Finds where the batches that pass by lie in the whole cohort."""

    def __init__(self) -> None:
        self._n_paths = 0

    def add(self, n_paths: int) -> None:
        """Count the paths of a batch."""
        self._n_paths += n_paths

    def first_position(self) -> int:
        """Give the position in the whole cohort of the first path that was counted, once the pass has ended."""
        return sum_in_earlier_processes(self._n_paths)


def as_separate_cohort() -> AbstractContextManager[None]:
    """Within the block, take the data that are given as a whole cohort, and not as a part of a larger one.

    Scoring and packing need this, because their caller asks about the very paths that it holds.
    """
    return without_exchanges()
