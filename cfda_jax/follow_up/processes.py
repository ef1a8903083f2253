"""Splits paths into processes that are each in one state at a time, and feeds these to the kernels.

A process is meant as in a multi-state model. The Aalen-Johansen estimator follows each with a chain of its own.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from cfda_jax.data.aliases import States
from cfda_jax.data.channels import only_states
from cfda_jax.data.checks import refuse_overlaps, require_exclusive
from cfda_jax.data.packed import Coding
from cfda_jax.data.ragged import offsets_of, ranges
from cfda_jax.data.records import CODE, NO_STATE, Records, Spells
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.data.spells import lay_out, merge_spells
from cfda_jax.data.window import Window, tolerance
from cfda_jax.engine.chunks import Footprint
from cfda_jax.engine.feeds import Feed, cohort_feed
from cfda_jax.engine.passes import batch_total
from cfda_jax.engine.resident import cached_if_resident, to_device
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of
from cfda_jax.engine.totals import sum_over_batches
from cfda_jax.kernels.folds import Fold

# What a kernel holds that only finds the events or the gaps of its paths.
EVENTS_FOOTPRINT = Footprint(per_record=16, per_path=1)


class Processes(NamedTuple):
    """The division of a cohort's states among processes.

    Paths without overlaps are a single process. Otherwise each channel is one, or else each state's being on or off.
    """

    states: States
    """All states of the cohort."""
    sets: tuple[States, ...]
    """The states of each process."""
    with_none: bool
    """Whether each process has one more local state, its last, which stands for being in none of its set."""

    @property
    def sizes(self) -> list[int]:
        """The number of local states of each process."""
        n_extra = 1 if self.with_none else 0
        return [len(states) + n_extra for states in self.sets]

    def coding(self, open_ends: bool) -> Coding:
        """Give the numbering of the local states that the kernels use."""
        cohort_states = np.full((len(self.sets), max(self.sizes)), -1, np.int32)
        for process, states in enumerate(self.sets):
            cohort_states[process, : len(states)] = [self.states.index(state) for state in states]
        # Sorting puts the entries of -1 first, and then each of the cohort's states once.
        places = np.argsort(cohort_states.ravel())[-len(self.states) :]
        return Coding(cohort_states, places.astype(np.int32), np.bool_(open_ends))

    def split(self, records: Records) -> list[Records]:
        """Give the paths of each process, in its local states. A record without state then starts unknown time."""
        records = records.in_states(self.states)
        if len(self.sets) == 1:
            refuse_overlaps(records, "A model of paths in one state at a time")
            by_process = [records]
        else:
            by_process = [only_states(records, states) for states in self.sets]

        if self.with_none:
            unknown_time = _time_in_no_state(records) if records.gaps_are_unknown else None
            return [_with_state_for_none(process, unknown_time) for process in by_process]
        if not records.gaps_are_unknown:
            for process in by_process:
                ever_seen = process.take(np.flatnonzero(process.lengths > 1))
                require_exclusive(ever_seen, "A model of paths without gaps")
        return by_process


def _time_in_no_state(records: Records) -> Spells:
    """Give the spells within each path during which it is in none of the states."""
    spells = records.spells()
    in_any_state = merge_spells(spells._replace(codes=np.zeros_like(spells.codes)), touching=True)
    on_or_off = lay_out(replace(records, states=(0,)), in_any_state, records.starts, records.ends).recoded([1], (0, 1))
    stretches = Spells(on_or_off.owners, on_or_off.times, on_or_off.next_times, on_or_off.codes)
    return stretches.take((stretches.codes < 0) & (stretches.ends > stretches.starts))


def _with_state_for_none(process: Records, unknown_time: Spells | None) -> Records:
    """Put the time that a process spends in none of its states into a new last state, except for `unknown_time`."""
    none_code = len(process.states)
    if unknown_time is not None:
        # A code beyond all states marks the unknown time for now, so that it is not taken for time in none.
        marked = unknown_time._replace(codes=np.full_like(unknown_time.codes, none_code + 1))
        process = lay_out(process, process.spells().joined(marked), process.starts, process.ends)
    # A lone record without state is someone who was never seen.
    is_in_none = (process.codes < 0) & process.spread(process.lengths > 1)
    codes = np.where(is_in_none, CODE(none_code), process.codes)
    codes = np.where(codes > none_code, CODE(NO_STATE), codes)
    return replace(process, codes=codes, states=(*process.states, None))


def _end_to_end(by_process: list[Records], n_local: int) -> Records:
    """Put each path's processes one after another, coded as `Coding` says."""
    everyone = np.ones(len(by_process[0]), bool)
    ending_unknown = [process.extended(everyone, process.ends, NO_STATE) for process in by_process[:-1]]
    by_process = [*ending_unknown, by_process[-1]]

    offsets = offsets_of(np.sum([process.lengths for process in by_process], axis=0))
    times = np.empty(offsets[-1])
    codes = np.empty(offsets[-1], CODE)
    next_free = offsets[:-1]
    for number, process in enumerate(by_process):
        positions = ranges(next_free, process.lengths)
        local_codes = np.where(process.codes < 0, n_local, process.codes)
        times[positions] = process.times
        codes[positions] = local_codes + number * (n_local + 1)
        next_free = next_free + process.lengths
    return replace(by_process[0], times=times, codes=codes, offsets=offsets, states=(), n_closing=None)


def laid_out(runner: Runner, records: Records, processes: Processes) -> Records:
    """Give the records from which a batch's tiles are packed. They lie on the device if the batch does."""

    def recode() -> Records | None:
        by_process = processes.split(records)
        recoded = by_process[0] if len(by_process) == 1 else _end_to_end(by_process, max(processes.sizes))
        if recoded is records:
            return None  # A cohort that cached itself would be a cycle of references.
        return to_device(runner, recoded) if records.on_device else recoded

    return cached_if_resident(records, "processes", processes, recode) or records


def _count_bridges(records: Records, processes: Processes, window: Window) -> int:
    n_bridges = np.zeros(len(records), int)
    for process in processes.split(records):
        enters_late = process.starts > window[0] + tolerance(window)
        n_bridges += enters_late
        if not process.is_exclusive:
            first_records = process.offsets[:-1]
            ends_gap = np.append(False, (process.codes[:-1] < 0) & (process.codes[1:] >= 0))
            ends_gap[first_records] = False
            n_bridges += np.add.reduceat(ends_gap, first_records, dtype=int)
    max_bridges = n_bridges.max()
    return next_power_of_two(max_bridges) if max_bridges else 0


def most_bridges(records: Records, processes: Processes, window: Window) -> int:
    """Bound how often a path comes under observation after the window's start, by 0 or by a power of two."""
    count = partial(_count_bridges, records, processes, window)
    return cached_if_resident(records, "bridges", (processes, window), count)


def _is_coding(node: object) -> bool:
    return isinstance(node, Coding)


class Batch(NamedTuple):
    """A batch of a cohort, as it was given and as the kernels take it."""

    records: Records
    laid_out: Records
    coding: Coding

    @classmethod
    def of(cls, runner: Runner, records: Records, processes: Processes) -> "Batch":
        """Lay out a batch as the cohort's processes."""
        return cls(records, laid_out(runner, records, processes), processes.coding(records.open_ends))

    def feed(self, footprint: Footprint, values: PyTree = None) -> Feed:
        """Give the feed of the batch's tiles. `values` has a row for each path, and comes with the tiles."""
        return cohort_feed(self.laid_out, footprint, values)

    def with_coding(self, inputs: PyTree) -> PyTree:
        """Put this batch's coding into a kernel's inputs, since batches may differ in what their ends mean."""
        return jax.tree.map(lambda node: self.coding if _is_coding(node) else node, inputs, is_leaf=_is_coding)


def total_of(
    runner: Runner,
    data: object,
    processes: Processes,
    fold: Fold,
    inputs: PyTree,
    footprint: Footprint,
    values: Callable[[Records], PyTree] = lambda records: None,
) -> Any:
    """Sum a fold over the whole cohort, laid out as these processes. Tiles come with the `values` of their paths."""
    n_paths = len(data) if isinstance(data, Records) else None
    with runner.progress("Fitting", n_paths) as bar:

        def sum_batch(records: Records) -> Any:
            batch = Batch.of(runner, records, processes)
            feed = batch.feed(footprint, values(records))
            return jax.device_get(batch_total(runner, feed, fold, batch.with_coding(inputs), bar))

        return sum_over_batches(sum_batch, batches_of(data))
