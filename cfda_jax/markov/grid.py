"""The grid of times on which a table notes its states, and the visits that such a table stands for."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cfda_jax.data.checks import refuse_overlaps
from cfda_jax.data.ragged import offsets_of, ranges, run_starts
from cfda_jax.data.records import CODE, NO_STATE, Records
from cfda_jax.data.sizes import ceil_divide

# Fewer gaps between records do not show a grid.
LEAST_GAPS = 30
# These quantiles of the gaps are tried in turn as the step.
STEP_QUANTILES = [0.25, 0.1, 0.02]
# A gap is a multiple of the step if it misses one by less than this share of the step. Months differ by a tenth.
STEP_TOLERANCE = 0.11
# On a grid, at least this share of the gaps of up to so many steps are multiples of the step.
LEAST_SHARE_ON_GRID = 0.8
MOST_STEPS = 12
# On a grid, the gaps of one step have at most so many lengths, as those of months do.
MOST_LENGTHS = 6
# The paths share their times, as in the waves of a survey, if each time has so many jumps on average.
LEAST_JUMPS_PER_WAVE = 8
# A jump follows a skipped step if nobody has a record during so many steps before it.
SKIPPED_STEPS = 1.5
# If this share of the jumps follow a skipped step, no wave was held there, and the waves are uneven.
SHARE_AFTER_SKIPPED = 0.05
# The visits of a large cohort are made so many at a time.
VISITS_AT_ONCE = 1 << 22


class TimeGrid(NamedTuple):
    """A grid of either equal steps, which may start anew with each path, or uneven times that all paths share."""

    step: float
    """The length of the equal steps, or the usual distance between the shared times."""
    times: Float[np.ndarray, " time"] | None = None
    """The shared times, or None for equal steps."""

    def holds(
        self, times: Float[np.ndarray, " record"], gaps: Float[np.ndarray, " record"]
    ) -> Bool[np.ndarray, " record"]:
        """Tell which records lie on the grid, from their times and the gaps before them."""
        if self.times is None:
            return _is_whole_number(gaps / self.step)
        return np.isin(times, self.times)

    def visits(self, records: Records) -> Iterator[Records]:
        """Give the paths, in one or more parts, with a record at each time of the grid at which the state is known."""
        refuse_overlaps(records, "A Markov model")
        n_parts = ceil_divide(int(self._visits_per_record(records).sum()), VISITS_AT_ONCE)
        for rows in records.slices(ceil_divide(len(records), n_parts)):
            yield self._filled_in(records.take(rows))

    def _visits_per_record(self, records: Records) -> Int[np.ndarray, " record"]:
        """Count for each record itself and the grid's times until the next. Of tied records only the last counts."""
        starts = records.times
        ends = records.next_times
        if self.times is None:
            n_visits = np.ceil((ends - starts) / self.step - STEP_TOLERANCE).clip(1).astype(int)
        else:
            n_visits = 1 + self.times.searchsorted(ends) - self.times.searchsorted(starts, "right")
        # Nobody is visited during a gap.
        n_visits = np.where(records.codes >= 0, n_visits, 1) * (ends > starts)
        n_visits[records.lasts] = 1
        return n_visits

    def _visit_times(self, records: Records, n_visits: Int[np.ndarray, " record"]) -> Float[np.ndarray, " visit"]:
        """Give each record's own time, followed by the grid's times until the next record."""
        record_times = records.times.repeat(n_visits)
        steps_since_record = ranges(np.zeros(len(n_visits), int), n_visits)
        if self.times is None:
            return record_times + steps_since_record * self.step
        next_on_grid = self.times.searchsorted(record_times, "right")
        grid_times = self.times.take(next_on_grid + steps_since_record - 1, mode="clip")
        return np.where(steps_since_record > 0, grid_times, record_times)

    def _ends_unseen(self, records: Records) -> Bool[np.ndarray, " path"]:
        """Tell which paths have a last record that only marks their end, and is no visit."""
        lasts = records.lasts
        repeats_state = (records.lengths > 1) & (records.codes[lasts] == records.codes[lasts - 1])
        if records.open_ends:
            return repeats_state
        last_gaps = records.ends - records.times[lasts - 1]
        return repeats_state & ~self.holds(records.ends, last_gaps)

    def _filled_in(self, records: Records) -> Records:
        """Repeat each record at the grid's times until the next."""
        n_visits = self._visits_per_record(records)
        times = self._visit_times(records, n_visits)
        offsets = offsets_of(n_visits)[records.offsets]
        codes = records.codes.repeat(n_visits)
        last_visits = offsets[1:] - 1
        codes[last_visits[self._ends_unseen(records)]] = NO_STATE
        visits = replace(records, times=times, codes=codes, offsets=offsets, n_closing=None, column_times=None)
        if records.censoring:
            # Late entrants say nothing about the first state.
            window_start = records.censoring.window[0]
            visits = visits.extended(visits.starts > window_start, window_start, CODE(NO_STATE), before=True)
        return replace(visits, censoring=None, open_ends=False, records_are_as_seen=True)


def _is_whole_number(n_steps: Float[np.ndarray, " gap"]) -> Bool[np.ndarray, " gap"]:
    """Tell which numbers of steps lie near one of 1, 2, 3, ..."""
    return np.abs(n_steps - n_steps.round().clip(1)) < STEP_TOLERANCE


def _mean_step_near(gaps: Float[np.ndarray, " gap"], candidate: float) -> float | None:
    """Average the gaps that are about as long as a candidate step. Give None unless many share a few lengths."""
    single_steps = gaps[np.abs(gaps / candidate - 1) < 2 * STEP_TOLERANCE]
    lengths, counts = np.unique(np.round(single_steps / candidate, 6), return_counts=True)
    commonest = np.argsort(-counts)[:MOST_LENGTHS]
    if counts[commonest].sum() < max(LEAST_GAPS, LEAST_SHARE_ON_GRID * len(single_steps)):
        return None
    return float(candidate * np.average(lengths[commonest], weights=counts[commonest]))


def _grid_of_equal_steps(gaps: Float[np.ndarray, " gap"]) -> TimeGrid | None:
    """Find the step of which nearly all these gaps between records are multiples, if there is one."""
    if not len(gaps):
        return None
    for candidate in np.quantile(gaps, STEP_QUANTILES, method="lower"):
        step = _mean_step_near(gaps, candidate)
        if step is None:
            continue
        short_gaps = gaps[gaps < MOST_STEPS * step]
        if _is_whole_number(short_gaps / step).mean() >= LEAST_SHARE_ON_GRID:
            return TimeGrid(step)
    return None


def _gaps_before(times: Float[np.ndarray, " time"], jump_times: Float[np.ndarray, " jump"]) -> np.ndarray:
    """Measure the distance from each jump back to the one of these distinct times before it."""
    earlier = (times.searchsorted(jump_times) - 1).clip(0, len(times) - 2)
    return np.diff(times)[earlier]


def grid_on_times(times: Float[np.ndarray, " time"], jump_times: Float[np.ndarray, " jump"]) -> TimeGrid:
    """Make a grid of these distinct times, with the step that usually precedes a jump."""
    step = float(np.median(_gaps_before(times, jump_times)))
    is_even = np.allclose(np.diff(times), step, rtol=1e-9, atol=0)
    return TimeGrid(step) if is_even else TimeGrid(step, times)


def find_grid(
    records: Records, is_jump: Bool[np.ndarray, " record"], gaps: Float[np.ndarray, " gap"]
) -> TimeGrid | None:
    """Find equal steps in the gaps between records, or else the times of the waves on which the jumps fall."""
    equal_steps = _grid_of_equal_steps(gaps)
    jump_times = records.times[is_jump]
    has_waves = len(jump_times) >= max(LEAST_GAPS, LEAST_JUMPS_PER_WAVE * len(np.unique(jump_times)))
    if not has_waves:
        return equal_steps

    # A path may end at any time, between two waves.
    wave_times = np.union1d(jump_times, np.delete(records.times, records.lasts))
    if equal_steps is not None:
        follows_skipped_step = _gaps_before(wave_times, jump_times) > SKIPPED_STEPS * equal_steps.step
        if follows_skipped_step.mean() < SHARE_AFTER_SKIPPED:
            return equal_steps
    return grid_on_times(wave_times, jump_times)


def grid_of_columns(records: Records) -> TimeGrid | None:
    """Give the times of a wide table's columns as a grid, unless an edit has moved the records off them."""
    column_times = records.column_times
    if column_times is None or len(column_times) < 2:
        return None
    if not records.records_are_as_seen:
        is_inner = ~run_starts(records.owners)
        is_inner[records.lasts] = False
        inner_times = records.times[is_inner & (records.codes >= 0)]
        if not np.isin(inner_times, column_times).all():
            return None
    return TimeGrid(float(np.median(np.diff(column_times))), column_times)
