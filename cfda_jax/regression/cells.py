"""Cuts the window into the cells of time within which effects are averaged. They are narrow where many paths jump."""

import operator
from functools import partial

import numpy as np
from jaxtyping import Float

from cfda_jax.covariates.groups import INTERNAL_SEED
from cfda_jax.data.aliases import Label
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window, tolerance
from cfda_jax.engine.resident import cached_if_resident
from cfda_jax.engine.sampling import CohortSampler, seed_for_paths
from cfda_jax.engine.totals import RunningTotal
from cfda_jax.follow_up.grid import Grid
from cfda_jax.follow_up.overview import Overview

# There are so many cells, or fewer if a group's sums would hold more numbers than this.
N_CELLS = 32
LEAST_CELLS = 8
MAX_GROUP_NUMBERS = 1 << 14
# The cells follow the jumps of so many paths.
SAMPLE_SIZE = 4000
# One cell in so many may go to a lull, which is a long time without any jump.
CELLS_PER_LULL = 16
# A quantile's level is lowered by this, so that the rounding of cumulative weights cannot move it to the next jump.
LEVEL_SLACK = 1e-9
# A cell is at least so many times as wide as the rounding of times.
LEAST_WIDTH = 1000

Edges = Float[np.ndarray, " cell+1"]
StateSpans = dict[Label, tuple[float, float]]
"""When each state is first entered, and when it is last left."""


def _state_spans(records: Records) -> StateSpans:
    # The last entry takes the records without a state, whose code is -1.
    first_entries = np.full(len(records.states) + 1, np.inf)
    last_exits = np.full(len(records.states) + 1, -np.inf)
    np.minimum.at(first_entries, records.codes, records.times)
    np.maximum.at(last_exits, records.codes, records.next_times)
    return {state: (float(first_entries[code]), float(last_exits[code])) for code, state in enumerate(records.states)}


def _edges_at_jumps(sample: Records, window: Window, n_cells: int) -> Float[np.ndarray, " edge"]:
    """Propose edges at quantiles of the jump times, and at both ends of the longest lulls. They are in no order."""
    is_jump = (sample.codes != np.roll(sample.codes, 1)) & (sample.times > sample.spread(sample.starts))
    if not is_jump.any():
        return np.empty(0)
    unsorted_times = sample.times[is_jump]
    order = np.argsort(unsorted_times)
    jump_times = unsorted_times[order]
    cumulative_weights = np.cumsum(sample.spread(sample.weights)[is_jump][order])

    # Half of the cells follow quantiles, whose levels lie closer together in the tails.
    levels = (1 - np.cos(np.linspace(0, np.pi, n_cells // 2 + 1))) / 2
    at_quantiles = cumulative_weights.searchsorted((levels - LEVEL_SLACK) * cumulative_weights[-1])

    waits = np.diff(jump_times)
    longest = np.argsort(-waits, kind="stable")[: n_cells // CELLS_PER_LULL]
    before_lulls = longest[waits[longest] > (window[1] - window[0]) / n_cells]
    return jump_times[np.concatenate([at_quantiles, before_lulls, before_lulls + 1])]


def _on_grid(times: Float[np.ndarray, " time"], grid: Grid | None) -> Float[np.ndarray, " time"]:
    """Round times as the records are, if these are rounded to a grid."""
    return times if grid is None else grid.times[grid.step_at(times)]


def _without_slivers(proposed: Float[np.ndarray, " edge"], window: Window) -> Edges:
    """Sort the proposed edges between the window's ends, and drop those that would make too narrow a cell."""
    start, end = window
    least_width = LEAST_WIDTH * tolerance(window)
    inner = np.unique(proposed[proposed < end - least_width])
    is_apart = np.diff(inner, prepend=start) > least_width
    return np.array([start, *inner[is_apart], end])


def _halve_widest(edges: Edges, n_cells: int) -> Edges:
    """Halve the widest cell until there are at least so many."""
    while len(edges) - 1 < n_cells:
        widest = np.diff(edges).argmax()
        edges = np.insert(edges, widest + 1, edges[widest : widest + 2].mean())
    return edges


class Timing:
    """Learns when paths jump and when states are occupied, while a pass for something else goes through the batches."""

    def __init__(self) -> None:
        self._sampler = CohortSampler(SAMPLE_SIZE, seed_for_paths(*INTERNAL_SEED, 6))
        self._spans_by_batch = RunningTotal[list[StateSpans]]([], operator.add)

    def observe(self, records: Records) -> None:
        """Take in a batch."""
        self._sampler.observe(records)
        spans = cached_if_resident(records, "spans", None, partial(_state_spans, records))
        self._spans_by_batch.add([spans])

    def spans(self, overview: Overview) -> Float[np.ndarray, "2 state"]:
        """Give the times before which and after which nobody is in each state, once the pass has ended."""
        never = np.inf, -np.inf
        by_batch = []
        for spans in self._spans_by_batch.result():
            by_batch.append([spans.get(state, never) for state in overview.states])
        first_entries, last_exits = np.moveaxis(np.array(by_batch), -1, 0)
        # Unknown time may hold a state after it was last seen.
        ends = np.where(overview.hidden, np.inf, last_exits.max(axis=0))
        return np.stack([first_entries.min(axis=0), ends])

    def edges(self, overview: Overview, n_columns: int, grid: Grid | None) -> Edges:
        """Choose the cells' edges, once the pass has ended. If the records are rounded to a `grid`, so are these."""
        n_cells = int(np.clip(MAX_GROUP_NUMBERS // (n_columns * len(overview.states)), LEAST_CELLS, N_CELLS))
        sample = self._sampler.sample(overview.states).records
        assert sample is not None
        proposed = _on_grid(_edges_at_jumps(sample, overview.window, n_cells), grid)
        return _halve_widest(_without_slivers(proposed, overview.window), n_cells)


def split_at(edges: Edges, times: Float[np.ndarray, " time"], grid: Grid | None) -> Edges:
    """Add edges at these times, rounded as the records are, unless that would make too narrow a cell."""
    least_width = LEAST_WIDTH * tolerance((edges[0], edges[-1]))
    for time in _on_grid(times, grid):
        if np.abs(edges - time).min() > least_width:
            edges = np.insert(edges, edges.searchsorted(time), time)
    return edges
