"""A cohort as processes that are each in one state at a time, and how these reach the kernels."""

from collections.abc import Callable
from dataclasses import replace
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


class Processes(NamedTuple):
    """There is one, or one for each channel, or else one for each state that may overlap others."""

    states: States
    sets: tuple[States, ...]
    with_none: bool
    """Whether each process has a last state that stands for none of its set."""

    @property
    def sizes(self) -> list[int]:
        return [len(labels) + self.with_none for labels in self.sets]

    def coding(self, open_ends: bool) -> Coding:
        states = np.full((len(self.sets), max(self.sizes)), -1, np.int32)
        for row, labels in zip(states, self.sets, strict=True):
            row[: len(labels)] = [self.states.index(label) for label in labels]
        places = np.argsort(states.ravel())[-len(self.states) :]
        return Coding(states, places.astype(np.int32), np.bool_(open_ends))

    def split(self, records: Records) -> list[Records]:
        records = records.in_states(self.states)
        if len(self.sets) == 1:
            refuse_overlaps(records, "A model of paths in one state at a time")
            parts = [records]
        else:
            parts = [only_states(records, labels) for labels in self.sets]
        if not self.with_none:
            if not records.gaps_are_unknown:
                for part in parts:
                    require_exclusive(part.take(np.flatnonzero(part.lengths > 1)), "A model of paths without gaps")
            return parts
        unknown = _time_in_no_state(records) if records.gaps_are_unknown else None
        return [_with_none(part, unknown) for part in parts]


def _time_in_no_state(records: Records) -> Spells:
    spells = records.spells()
    union = merge_spells(spells._replace(codes=np.zeros_like(spells.codes)), touching=True)
    gaps = lay_out(replace(records, states=(0,)), union, records.starts, records.ends).recoded([1], (0, 1))
    spells = Spells(gaps.owners, gaps.times, gaps.next_times, gaps.codes)
    return spells.take((spells.codes < 0) & (spells.ends > spells.starts))


def _with_none(part: Records, unknown: Spells | None) -> Records:
    none = len(part.states)
    if unknown is not None:
        unknown = unknown._replace(codes=np.full_like(unknown.codes, none + 1))
        part = lay_out(part, part.spells().joined(unknown), part.starts, part.ends)
    # A lone record without state is someone who was never seen.
    codes = np.where((part.codes < 0) & part.spread(part.lengths > 1), CODE(none), part.codes)
    return replace(part, codes=np.where(codes > none, CODE(NO_STATE), codes), states=(*part.states, None))


def _end_to_end(parts: list[Records], size: int) -> Records:
    """Each path's processes one after another, coded as `Coding` says."""
    parts = [part.extended(np.ones(len(part), bool), part.ends, NO_STATE) for part in parts[:-1]] + parts[-1:]
    offsets = offsets_of(np.sum([part.lengths for part in parts], axis=0))
    times = np.empty(offsets[-1])
    codes = np.empty(offsets[-1], CODE)
    firsts = offsets[:-1]
    for number, part in enumerate(parts):
        places = ranges(firsts, part.lengths)
        times[places] = part.times
        codes[places] = np.where(part.codes < 0, size, part.codes) + number * (size + 1)
        firsts = firsts + part.lengths
    return replace(parts[0], times=times, codes=codes, offsets=offsets, states=(), n_closing=None)


def laid_out(runner: Runner, records: Records, processes: Processes) -> Records:
    """The records from which the tiles are packed. They lie on the device if the cohort does."""

    def other() -> Records | None:
        parts = processes.split(records)
        found = parts[0] if len(parts) == 1 else _end_to_end(parts, max(processes.sizes))
        if found is records:
            return None
        return to_device(runner, found) if records.on_device else found

    return cached_if_resident(records, "processes", processes, other) or records


def most_bridges(records: Records, processes: Processes, window: Window) -> int:
    """No path comes under observation more often than this, after the window's start."""

    def count() -> int:
        returns = np.zeros(len(records), int)
        for part in processes.split(records):
            returns += part.starts > window[0] + tolerance(window)
            if not part.is_exclusive:
                resumes = np.append(False, (part.codes[:-1] < 0) & (part.codes[1:] >= 0))
                resumes[part.offsets[:-1]] = False
                returns += np.add.reduceat(resumes, part.offsets[:-1], dtype=int)
        return returns.max() and next_power_of_two(returns.max())

    return int(cached_if_resident(records, "bridges", (processes, window), count))


class Batch(NamedTuple):
    """A part of a cohort, as the kernels take it."""

    records: Records
    laid_out: Records
    coding: Coding

    @classmethod
    def of(cls, runner: Runner, records: Records, processes: Processes) -> "Batch":
        return cls(records, laid_out(runner, records, processes), processes.coding(records.open_ends))

    def feed(self, footprint: Footprint, values: PyTree = None) -> Feed:
        return cohort_feed(self.laid_out, footprint, values)

    def with_coding(self, inputs: PyTree) -> PyTree:
        """Batches may differ in what their ends mean."""
        return jax.tree.map(lambda node: self.coding if _is_coding(node) else node, inputs, is_leaf=_is_coding)


def _is_coding(node: object) -> bool:
    return isinstance(node, Coding)


def total_of(
    runner: Runner,
    data: object,
    processes: Processes,
    fold: Fold,
    inputs: PyTree,
    footprint: Footprint,
    values: Callable[[Records], PyTree] = lambda records: None,
) -> Any:
    """Sum a fold over the whole cohort. Tiles come with their `values`."""
    with runner.progress("Fitting", len(data) if isinstance(data, Records) else None) as bar:

        def of_batch(records: Records) -> Any:
            batch = Batch.of(runner, records, processes)
            feed = batch.feed(footprint, values(records))
            return jax.device_get(batch_total(runner, feed, fold, batch.with_coding(inputs), bar))

        return sum_over_batches(of_batch, batches_of(data))
