"""The table of a log's visits by state, bin of the stay and bin of the rest, of which only the filled cells are kept.

Its bins cover the `N_OCTAVES` below the power of two that follows the longest duration. All tables therefore share
their edges, and those of two batches merge into exactly the table of both.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from cfda_jax.backlog.visits import Visits, times_since_arrival
from cfda_jax.covariates.groups import has_frequencies
from cfda_jax.data.aliases import States
from cfda_jax.data.labels import union_of_states
from cfda_jax.data.records import Records
from cfda_jax.engine.rows import HostRows
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels import backlog as kernels

TILE_ROWS = 4096
# Row 1 + k holds the visits to state k. Row 0 holds the whole cases, with the time since their arrival as the stay.
WHOLE_CASES = 0
# The longest duration counts as at least this, since 0 has no octave.
TINY_DURATION = 1e-30


class VisitTable(NamedTuple):
    """The sums of some cases. Its lengths are in days if the times have a unit."""

    states: States
    n_paths: int
    longest: float
    """The longest time for which a case was seen open."""
    span: float
    """The time from the first arrival to the export."""
    cells: Int[np.ndarray, "cell 3"]
    """The row, the bin of the stay and the bin of the rest."""
    sums: Float[np.ndarray, "cell 3"]
    """The sums of a `kernels.StateTable`."""

    @property
    def resolution(self) -> float:
        """The upper edge of the first bins. The kernels count lengths in multiples of it."""
        return _resolution(self.longest)

    @property
    def arrival_resolution(self) -> float:
        """The same for the times since arrival, which may be far longer than any case."""
        return _resolution(self.span)

    def merged(self, other: "VisitTable") -> "VisitTable":
        """Add the table of other cases, whose states and longest duration may differ."""
        states = union_of_states(self.states, other.states)
        longest = max(self.longest, other.longest)
        span = max(self.span, other.span)
        cells = np.concatenate([table._cells_on(states, longest, span) for table in (self, other)])
        by_cell = pd.DataFrame(np.concatenate([self.sums, other.sums])).groupby(list(cells.T)).sum()
        merged_cells = by_cell.index.to_frame().to_numpy()
        return VisitTable(states, self.n_paths + other.n_paths, longest, span, merged_cells, by_cell.to_numpy())

    def _cells_on(self, states: States, longest: float, span: float) -> Int[np.ndarray, "cell 3"]:
        """Give the cells' places in a table with more states, whose first bins may take in further octaves."""
        new_rows = np.array([WHOLE_CASES, *(1 + states.index(state) for state in self.states)])
        n_octaves = round(np.log2(_resolution(longest) / self.resolution))
        n_arrival_octaves = round(np.log2(_resolution(span) / self.arrival_resolution))
        rows, stay_bins, rest_bins = self.cells.T
        stay_shifts = np.where(rows == WHOLE_CASES, n_arrival_octaves, n_octaves) * kernels.STAY_BINS_PER_OCTAVE
        rest_shift = n_octaves * kernels.REST_BINS_PER_OCTAVE
        return np.column_stack([new_rows[rows], stay_bins - stay_shifts, rest_bins - rest_shift]).clip(0)

    def of_whole_cases(self) -> kernels.StateTable:
        """Give the table of the cases' whole durations."""
        return self._filled(self.cells[:, 0] == WHOLE_CASES)

    def of_all_states(self) -> kernels.StateTable:
        """Give the table of all visits."""
        return self._filled(self.cells[:, 0] != WHOLE_CASES)

    def of_state(self, state: object) -> kernels.StateTable:
        """Give the table of the visits to a state, which is empty if the state is new."""
        rows = [1 + code for code, label in enumerate(self.states) if label == state]
        return self._filled(np.isin(self.cells[:, 0], rows))

    def _filled(self, is_chosen: Bool[np.ndarray, " cell"]) -> kernels.StateTable:
        table = np.zeros((kernels.N_STAY_BINS, kernels.N_REST_BINS, 3))
        np.add.at(table, tuple(self.cells[is_chosen, 1:].T), self.sums[is_chosen])
        return table


def _resolution(longest: float) -> float:
    _, octave = np.frexp(max(longest, TINY_DURATION))
    return 2.0 ** (int(octave) - kernels.N_OCTAVES)


def tabulate(runner: Runner, records: Records, visits: Visits, days_per_unit: float) -> VisitTable:
    """Sum the visits of one batch."""
    is_counted = records.weights > 0
    longest = float(visits.durations.max(initial=0, where=is_counted)) * days_per_unit
    scale = days_per_unit / _resolution(longest)
    since_arrival = times_since_arrival(records) * days_per_unit
    span = float(since_arrival.max(initial=0, where=is_counted))
    head_counts = records.weights if has_frequencies(records) else is_counted.astype(float)

    # Each whole case is entered as one more visit.
    owners = np.concatenate([np.arange(len(records)), visits.owners])
    rows = np.concatenate([np.full(len(records), WHOLE_CASES), 1 + visits.codes])
    stays = np.concatenate([since_arrival / _resolution(span), visits.stays * scale])
    rests = np.concatenate([visits.durations, visits.rests]) * scale
    table_numbers, rows_in_table = np.divmod(rows, kernels.STATES_PER_TABLE)

    host_rows = HostRows(runner, list, TILE_ROWS)
    cells = [np.empty((0, 3), int)]
    sums = [np.empty((0, 3))]
    for table_number in np.flatnonzero(np.bincount(table_numbers)):
        chosen = np.flatnonzero((table_numbers == table_number) & is_counted[owners])
        cases = owners[chosen]
        visit_rows = kernels.VisitRows(
            states=rows_in_table[chosen],
            stays=stays[chosen],
            rests=rests[chosen],
            is_done=visits.is_done[cases],
            weights=records.weights[cases],
            head_counts=head_counts[cases],
        )
        table = host_rows.total_over(visit_rows, kernels.VISIT_TABLE, None)
        is_filled = table[..., 1] > 0
        cells.append(np.argwhere(is_filled) + np.array([table_number * kernels.STATES_PER_TABLE, 0, 0]))
        sums.append(table[is_filled])
    return VisitTable(records.states, len(records), longest, span, np.concatenate(cells), np.concatenate(sums))
