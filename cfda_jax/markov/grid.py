"""The grid of times on which a table notes its states, and the visits that such a table stands for."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cfda_jax.data.checks import refuse_overlaps
from cfda_jax.data.ragged import offsets_of, ranges
from cfda_jax.data.records import CODE, NO_STATE, Records

# Fewer gaps between records do not show a grid.
LEAST_GAPS = 30
# Times are shared if each has so many jumps on average.
SHARED = 8
# This share of the gaps of up to so many steps must lie so near a multiple of the step. Months differ by a tenth.
ON_GRID = 0.8
MOST_STEPS = 12
NEAR = 0.11
# On a grid, the gaps of one step have at most so many lengths, as those of months do.
MOST_LENGTHS = 6
# If a larger share of the jumps follows a step at which nobody has a record, no wave was held there.
AFTER_SKIPPED = 0.05
# The visits of a large cohort are made so many at a time.
VISITS_AT_ONCE = 1 << 22


class TimeGrid(NamedTuple):
    """Either equal steps, which may start anew with each path, or uneven times that all paths share."""

    step: float
    """Of shared times, the usual distance."""
    times: Float[np.ndarray, " time"] | None = None

    def holds(
        self, times: Float[np.ndarray, " record"], gaps: Float[np.ndarray, " record"]
    ) -> Bool[np.ndarray, " record"]:
        """Tell which records lie on the grid, from their times and the gaps before them."""
        return _is_multiple(gaps / self.step) if self.times is None else np.isin(times, self.times)

    def _n_visits(self, records: Records) -> Int[np.ndarray, " record"]:
        """Count for each record itself and the grid's times until the next. Of tied records only the last counts."""
        starts, ends = records.times, records.next_times
        if self.times is None:
            counts = np.ceil((ends - starts) / self.step - NEAR).clip(1).astype(int)
        else:
            counts = 1 + self.times.searchsorted(ends) - self.times.searchsorted(starts, "right")
        counts = np.where(records.codes >= 0, counts, 1) * (ends > starts)
        counts[records.lasts] = 1
        return counts

    def _filled(self, records: Records) -> Records:
        counts = self._n_visits(records)
        steps = ranges(np.zeros(len(counts), int), counts)
        times = records.times.repeat(counts)
        if self.times is None:
            times = times + steps * self.step
        else:
            later = self.times.take(self.times.searchsorted(times, "right") + steps - 1, mode="clip")
            times = np.where(steps > 0, later, times)
        offsets = offsets_of(counts)[records.offsets]
        codes = records.codes.repeat(counts)
        lasts = records.lasts
        only_ends = (records.lengths > 1) & (records.codes[lasts] == records.codes[lasts - 1])
        is_seen = self.holds(records.ends, records.ends - records.times[lasts - 1]) & (not records.open_ends)
        codes[offsets[1:][only_ends & ~is_seen] - 1] = NO_STATE
        visits = replace(records, times=times, codes=codes, offsets=offsets, n_closing=None, column_times=None)
        if records.censoring:
            # Late entrants say nothing about the first state.
            start = records.censoring.window[0]
            visits = visits.extended(visits.starts > start, start, CODE(NO_STATE), before=True)
        return replace(visits, censoring=None, open_ends=False, records_are_as_seen=True)

    def visits(self, records: Records) -> Iterator[Records]:
        """Give the paths, in one or more parts, with a record at each time of the grid at which the state is known."""
        refuse_overlaps(records, "A Markov model")
        n_parts = -(-int(self._n_visits(records).sum()) // VISITS_AT_ONCE)
        for rows in records.slices(-(-len(records) // n_parts)):
            yield self._filled(records.take(rows))


def _is_multiple(steps: Float[np.ndarray, " gap"]) -> Bool[np.ndarray, " gap"]:
    return np.abs(steps - steps.round().clip(1)) < NEAR


def equal_steps(gaps: Float[np.ndarray, " gap"]) -> TimeGrid | None:
    """Find the step of which nearly all these gaps between records are multiples."""
    for step in np.quantile(gaps, [0.25, 0.1, 0.02], method="lower") if len(gaps) else ():
        single = gaps[np.abs(gaps / step - 1) < 2 * NEAR]
        lengths, counts = np.unique(np.round(single / step, 6), return_counts=True)
        common = np.argsort(-counts)[:MOST_LENGTHS]
        if counts[common].sum() < max(LEAST_GAPS, ON_GRID * len(single)):
            continue
        mean_step = step * np.average(lengths[common], weights=counts[common])
        if _is_multiple(gaps[gaps < MOST_STEPS * mean_step] / mean_step).mean() >= ON_GRID:
            return TimeGrid(float(mean_step))
    return None


def _gaps_before(times: Float[np.ndarray, " time"], jumps: Float[np.ndarray, " jump"]) -> Float[np.ndarray, " jump"]:
    """Measure the distance from each jump back to the one of these distinct times before it."""
    return np.diff(times)[(times.searchsorted(jumps) - 1).clip(0, len(times) - 2)]


def on_times(times: Float[np.ndarray, " time"], jumps: Float[np.ndarray, " jump"]) -> TimeGrid:
    """Make a grid of these distinct times, with the step that usually precedes a jump."""
    step = float(np.median(_gaps_before(times, jumps)))
    return TimeGrid(step) if np.allclose(np.diff(times), step, rtol=1e-9, atol=0) else TimeGrid(step, times)


def grid_of(records: Records, is_jump: Bool[np.ndarray, " record"], gaps: Float[np.ndarray, " gap"]) -> TimeGrid | None:
    """Find equal steps in the gaps between records, or else the times of the waves on which the jumps fall."""
    steps = equal_steps(gaps)
    jumps = records.times[is_jump]
    if len(jumps) < max(LEAST_GAPS, SHARED * len(np.unique(jumps))):
        return steps
    # A path may end at any time, between two waves.
    times = np.union1d(jumps, np.delete(records.times, records.lasts))
    if steps and (_gaps_before(times, jumps) > 1.5 * steps.step).mean() < AFTER_SKIPPED:
        return steps
    return on_times(times, jumps)
