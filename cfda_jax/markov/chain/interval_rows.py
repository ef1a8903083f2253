"""A cohort's intervals, laid out in the rows that the kernels take.

Intervals that continue one another form a run. The recursions go along a row, so each run must lie within one.
"""

import operator
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cfda_jax.data.aliases import States
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import ceil_divide, next_power_of_two
from cfda_jax.engine.resident import cached_if_resident
from cfda_jax.engine.rows import HostRows
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.totals import RunningTotal
from cfda_jax.kernels.markov.rates import Intervals
from cfda_jax.markov.chain.intervals import IntervalRules, cut_into_intervals
from cfda_jax.markov.sandwich import Sandwich

# Rows have any width up to this, and beyond it a multiple of that, so that there are few programs to compile.
MAX_EXACT_WIDTH = 8
WIDTH_STEP = 4
# Where more than this share of the lengths differ, looking for equal intervals costs more than it saves.
MOST_DISTINCT_SHARE = 0.9
# A tile's matrices have one entry for so many of the records in a tile of paths. On a CPU they then stay in the nearest
# cache, which doubles the speed of the exponentials.
RECORDS_PER_ENTRY = 4
LEAST_TILE_ROWS = 16
# An exponential takes some ten steps in a row, so on a GPU its tiles are larger than others by up to this factor.
MOST_TILE_SCALE = 8
PADDING = -1


def row_layout(intervals: Intervals) -> Int[np.ndarray, "row step"]:
    """Arrange the intervals' numbers in rows, with `PADDING` where there is none. Runs of one length share rows."""
    run_starts = np.flatnonzero(~intervals.continues)
    run_lengths = np.diff(run_starts, append=len(intervals.continues))
    width = int(run_lengths.max(initial=1))
    if width > MAX_EXACT_WIDTH:
        width = ceil_divide(width, WIDTH_STEP) * WIDTH_STEP

    blocks = [np.empty((0, width), int)]
    for length in np.unique(run_lengths):
        numbers = (run_starts[run_lengths == length, None] + np.arange(length)).ravel()
        used_width = width // length * length
        rows = np.pad(numbers, (0, -len(numbers) % used_width), constant_values=PADDING).reshape(-1, used_width)
        blocks.append(np.pad(rows, ((0, 0), (0, width - used_width)), constant_values=PADDING))
    return np.concatenate(blocks)


def in_rows(intervals: Intervals, layout: Int[np.ndarray, "row step"] | None = None) -> Intervals:
    """Put intervals in the rows of a layout, by default `row_layout`'s, with zeros as padding."""
    if layout is None:
        layout = row_layout(intervals)
    rows = Intervals._make(field.take(layout, axis=0) for field in intervals)
    for field in rows:
        field[layout == PADDING] = 0
    return rows


class DistinctRows(NamedTuple):
    """One row of each kind in a table, and the weight of all rows of that kind."""

    rows: Int[np.ndarray, " kind"]
    weights: Float[np.ndarray, " kind"]


def distinct_rows(columns: Sequence[np.ndarray], weights: Float[np.ndarray, " row"]) -> DistinctRows:
    """Merge the rows that agree in all these columns. The kinds come in the order in which they first appear."""
    table = pd.DataFrame(dict(enumerate(columns)))
    kinds = table.groupby(list(table.columns), sort=False).ngroup().to_numpy()
    rows = np.empty(kinds.max(initial=-1) + 1, np.intp)
    rows[kinds] = np.arange(len(kinds))
    return DistinctRows(rows, np.bincount(kinds, weights).astype(float))


def _in_merged_rows(intervals: Intervals) -> Intervals:
    """Put intervals in rows for sums that need no owners.

    If there are no runs, equal intervals are merged. They are sorted by length too, so that those in a tile need about
    as many squarings.
    """
    if intervals.continues.any():
        return in_rows(intervals)
    by_length = np.argsort(intervals.lengths)
    n_distinct_lengths = np.count_nonzero(np.diff(intervals.lengths[by_length]))
    if n_distinct_lengths > MOST_DISTINCT_SHARE * len(by_length):
        return in_rows(intervals, by_length[:, None])

    # The first column is the intercept, which all share.
    covariates = intervals.columns.T[1:]
    distinct = distinct_rows([intervals.before, intervals.after, intervals.lengths, *covariates], intervals.weights)
    by_length = np.argsort(intervals.lengths[distinct.rows], kind="stable")
    merged = in_rows(intervals, distinct.rows[by_length, None])
    return merged._replace(weights=distinct.weights[by_length, None])


class IntervalBatch(NamedTuple):
    """Some paths and their intervals, whose `owners` count within these paths."""

    records: Records
    intervals: Intervals


class IntervalRows(HostRows):
    """The rows of a cohort's intervals, whose weights are divided by `mean_weight`."""

    def __init__(
        self, runner: Runner, data: Iterable[Records], states: States, rules: IntervalRules, mean_weight: float = 1.0
    ) -> None:
        n_entries = runner.tile_records * min(runner.tile_scale, MOST_TILE_SCALE) / RECORDS_PER_ENTRY
        tile_rows = max(LEAST_TILE_ROWS, next_power_of_two(n_entries / len(states) ** 2))
        super().__init__(runner, self._merged_rows, tile_rows)
        self._data = data
        self._states = states
        self._rules = rules
        self._mean_weight = mean_weight
        self._has_runs = RunningTotal(False, operator.or_)

    @property
    def tile_rows(self) -> int:
        """The number of rows that a kernel takes at once."""
        return self._tile_rows

    def batches(self) -> Iterator[IntervalBatch]:
        """Read the cohort, and cut it into intervals a slice at a time."""
        for batch in self._data:
            for records in map(batch.in_states(self._states).take, batch.slices()):
                intervals = cut_into_intervals(records, self._rules)
                yield IntervalBatch(records, intervals._replace(weights=intervals.weights / self._mean_weight))

    def _merged_rows(self) -> Iterator[Intervals]:
        for _, intervals in self.batches():
            self._has_runs.add(bool(intervals.continues.any()))
            yield _in_merged_rows(intervals)

    def has_runs(self) -> bool:
        """Tell whether a pass has met an interval that continues another."""
        return self._has_runs.result()

    @property
    def key(self) -> Hashable:
        """What two fits share if they cut a cohort into the same intervals."""
        terms, *other_rules = self._rules
        return terms.text, *other_rules

    def keep_with(self, records: Records) -> None:
        """Hold the rows of a whole cohort. If it is on the device, the next fit with the same `key` finds them."""
        self.hold_beside(records, "intervals", self.key)
        # Rows that are not held pass by again, and then tell of their runs themselves.
        if self.is_held:
            self._has_runs.add(cached_if_resident(records, "runs of intervals", self.key, self.has_runs))

    def in_groups(self, sandwich: Sandwich) -> HostRows:
        """Make rows of the unmerged intervals, with the groups of a sandwich in their owners' place."""

        def grouped_rows() -> Iterator[Intervals]:
            sandwich.restart()
            for records, intervals in self.batches():
                groups, factors = sandwich.assign(records)
                weights = intervals.weights * factors[intervals.owners]
                yield in_rows(intervals._replace(owners=groups[intervals.owners], weights=weights))

        return HostRows(self._runner, grouped_rows, self._tile_rows)
