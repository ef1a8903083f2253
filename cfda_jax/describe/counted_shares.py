"""The shares of the states where they can be counted, in one sweep through the records.

Each record is put in a cell: the first of the sorted times at or after it, or a spare cell after them all. The weight
in a state at a time is then the running sum, over the cells, of the entries into it less the exits from it.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from cfda_jax.data.labels import label_index
from cfda_jax.data.records import Records
from cfda_jax.follow_up.occupancy import states_left

# The weight of each path. None counts each once.
Weights = Shaped[np.ndarray, " path"] | None


def _net_entries(
    records: Records, cells: Int[np.ndarray, " record"], n_cells: int, weights: Weights
) -> Float[np.ndarray, "cell state"]:
    """Add up the entries into each state less the exits from it, given the cell of each record."""
    # The first slot of a cell takes the code -1, which is no state.
    n_slots = len(records.states) + 1
    slots_of_code_zero = cells * n_slots + 1
    record_weights = None if weights is None else records.spread(weights)
    entries = np.bincount(slots_of_code_zero + records.codes, record_weights, n_cells * n_slots)
    exits = np.bincount(slots_of_code_zero + states_left(records), record_weights, n_cells * n_slots)
    return (entries - exits).reshape(n_cells, n_slots)[:, 1:].astype(float)


def _exits_at_ends(
    records: Records, cells_after_end: Int[np.ndarray, " path"], n_cells: int, weights: Weights
) -> Shaped[np.ndarray, "cell state"]:
    """Add up the paths that vanish from each state because they end in it. With overlaps, one may end in several."""
    if records.has_overlaps:
        last_records = np.flatnonzero(records.times == records.spread(records.ends))
    else:
        last_records = records.lasts
    last_records = last_records[records.codes[last_records] >= 0]
    # Without gaps, each path has exactly one of these records.
    owners = slice(None) if records.is_exclusive else np.searchsorted(records.offsets, last_records, side="right") - 1

    n_states = len(records.states)
    slots = cells_after_end[owners] * n_states + records.codes[last_records]
    record_weights = None if weights is None else weights[owners]
    return np.bincount(slots, record_weights, n_cells * n_states).reshape(n_cells, n_states)


def _changes(
    records: Records, grid: Float[np.ndarray, " time"], weights: Weights, prolong: bool
) -> Float[np.ndarray, "time state+1"]:
    """Give the change at each time in the weight of each state and, in a last column, of those under observation."""
    n_cells = len(grid) + 1
    cells = np.searchsorted(grid, records.times)
    in_states = _net_entries(records, cells, n_cells, weights)
    under_observation = np.bincount(cells[records.offsets[:-1]], weights, n_cells)
    if not prolong:
        cells_after_end = np.searchsorted(grid, records.ends, side="right")
        in_states -= _exits_at_ends(records, cells_after_end, n_cells, weights)
        under_observation = under_observation - np.bincount(cells_after_end, weights, n_cells)
    return np.column_stack([in_states, under_observation])[:-1]


def counted_shares(records: Records, times: np.ndarray, prolong: bool) -> pd.DataFrame:
    """Give the shares among those who have started and, unless they are prolonged, have not ended."""
    grid, grid_rows = np.unique(times, return_inverse=True)
    count_changes = np.zeros((len(grid), len(records.states) + 1))
    weight_changes = np.zeros_like(count_changes)
    for rows in records.slices():
        batch = records.take(rows)
        if records.is_weighted:
            count_changes += _changes(batch, grid, batch.weights > 0, prolong)
            weight_changes += _changes(batch, grid, batch.weights, prolong)
        else:
            count_changes += _changes(batch, grid, None, prolong)

    counts = np.cumsum(count_changes, axis=0)
    weights = np.cumsum(weight_changes, axis=0) if records.is_weighted else counts
    # Counting individuals too keeps an empty state at exactly 0, where weights would leave rounding.
    weights = np.where(counts > 0, weights, 0)

    in_states = weights[:, :-1]
    under_observation = weights[:, -1:]
    shares = np.divide(in_states, under_observation, out=np.full_like(in_states, np.nan), where=under_observation > 0)
    return pd.DataFrame(shares.clip(0, 1)[grid_rows], pd.Index(times, name="time"), label_index(records.states))
