"""How the strands of a cohort reach the kernels that follow them through unknown time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from cfda_jax.arrays import next_power_of_two
from cfda_jax.data.packed import Coding
from cfda_jax.data.records import CODE, NO_STATE, Records, offsets_of, ranges
from cfda_jax.data.window import Window, tolerance
from cfda_jax.engine.feeds import Feed, Footprint, cohort_feed
from cfda_jax.engine.passes import added_in_all, total
from cfda_jax.engine.resident import remembered, to_device
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of
from cfda_jax.follow_up.strands import Strands
from cfda_jax.kernels.folds import Fold


def _end_to_end(parts: list[Records], size: int) -> Records:
    """Each path's strands one after another, coded as `Coding` says."""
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


def laid_out(runner: Runner, records: Records, strands: Strands) -> Records:
    """The records from which the tiles are packed. They lie on the device if the cohort does."""

    def other() -> Records | None:
        parts = strands.split(records)
        found = parts[0] if len(parts) == 1 else _end_to_end(parts, max(strands.sizes))
        if found is records:
            return None
        return to_device(runner, found) if records.on_device else found

    return remembered(records, "strands", strands, other) or records


def most_bridges(records: Records, strands: Strands, window: Window) -> int:
    """No path comes under observation more often than this, after the window's start."""

    def count() -> int:
        returns = np.zeros(len(records), int)
        for part in strands.split(records):
            returns += part.starts > window[0] + tolerance(window)
            if not part.is_exclusive:
                resumes = np.append(False, (part.codes[:-1] < 0) & (part.codes[1:] >= 0))
                resumes[part.offsets[:-1]] = False
                returns += np.add.reduceat(resumes, part.offsets[:-1], dtype=int)
        return returns.max() and next_power_of_two(returns.max())

    return int(remembered(records, "bridges", (strands, window), count))


class Batch(NamedTuple):
    """A part of a cohort, as the kernels take it."""

    records: Records
    laid_out: Records
    coding: Coding

    @classmethod
    def of(cls, runner: Runner, records: Records, strands: Strands) -> "Batch":
        return cls(records, laid_out(runner, records, strands), strands.coding(records.open_ends))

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
    strands: Strands,
    fold: Fold,
    inputs: PyTree,
    footprint: Footprint,
    values: Callable[[Records], PyTree] = lambda records: None,
) -> Any:
    """A fold's result for all batches in all processes, on the host. Each tile comes with its paths' `values`."""
    with runner.progress("Fitting", len(data) if isinstance(data, Records) else None) as bar:

        def of_batch(records: Records) -> Any:
            batch = Batch.of(runner, records, strands)
            feed = batch.feed(footprint, values(records))
            return jax.device_get(total(runner, feed, fold, batch.with_coding(inputs), bar))

        return added_in_all(map(of_batch, batches_of(data)))
