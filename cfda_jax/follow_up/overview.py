"""A first pass over a cohort that may be censored: its window, its states and its distinct times."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cfda_jax.covariates.groups import GroupAssignment, error_weights, has_frequencies, unit_keys
from cfda_jax.data.aliases import States
from cfda_jax.data.censoring import observed
from cfda_jax.data.labels import union_of_states
from cfda_jax.data.metadata import Censoring, Design, TimeScale
from cfda_jax.data.records import MAX_TIMES, Records
from cfda_jax.data.window import Window, tolerance
from cfda_jax.engine.resident import cached_if_resident
from cfda_jax.engine.sources import batches_of, require_rereadable
from cfda_jax.engine.totals import PathCounter, merge_over_batches
from cfda_jax.errors import DataError, listing
from cfda_jax.follow_up.jump_times import JumpTimes
from cfda_jax.follow_up.occupancy import is_even
from cfda_jax.follow_up.processes import Processes
from cfda_jax.kernels.censoring.grid import (
    MAX_CHAIN_NUMBERS,
    Steps,
    TimesAndBreaks,
    most_steps,
    numbers_per_step,
    rounded_size,
    times_and_breaks,
)

# Sandwiches are exact for so many individuals or units. More are summed in so many random groups.
MAX_GROUPS = 16_384
SHARED_ROOMS = 32, 512, 8192
SMALL_TABLE = 1 << 20
# Times are those of evenly spaced waves if at least one wave in so many has a record.
WAVES_PER_TIME = 4


class Grid(NamedTuple):
    """A record counts at the first of `times` that is not before it. The chain takes that step at its break."""

    times: Float[np.ndarray, " step"]
    breaks: Float[np.ndarray, " step"]
    least_room: int = 0
    """The kernels' tables have room for at least so many steps after the first."""

    @property
    def window(self) -> Window:
        return float(self.times[0]), float(self.times[-1])

    def steps(self) -> Steps:
        return Steps.of(self.times, self.breaks, is_even(self.times), self.least_room)

    def roomy(self, sizes: Sequence[int]) -> "Grid":
        """For processes with so many states. While the tables stay small, grids of very different sizes share them."""
        fitting = (room for room in SHARED_ROOMS if room + 1 >= len(self.times))
        room = next(fitting, 0)
        return self._replace(least_room=room if room * numbers_per_step(sizes, 0) <= SMALL_TABLE else 0)

    def step_at(self, times: np.ndarray) -> np.ndarray:
        """The last step that has been taken by each time."""
        return self.steps().taken_by(times)


def _has_gaps(records: Records, observed_shares: np.ndarray) -> bool:
    if not records.gaps_are_unknown or records.is_exclusive:
        return False
    starts, ends = records.spans
    window = starts.min(), ends.max()
    unknown_inside = records.ends - records.starts - observed_shares * (window[1] - window[0])
    return bool((unknown_inside > 16 * tolerance(window)).any())


def _with_hidden_waves(times: Float[np.ndarray, " time"]) -> Float[np.ndarray, " wave"]:
    """Fill up times that lie on evenly spaced waves. Other times stay as they are."""
    for waves_in_shortest_step in range(1, WAVES_PER_TIME + 1):
        waves = (times - times[0]) / np.diff(times).min() * waves_in_shortest_step
        if waves[-1] <= WAVES_PER_TIME * len(times) and np.allclose(waves, waves.round(), rtol=0, atol=1e-6):
            every_wave = np.linspace(times[0], times[-1], round(waves[-1]) + 1)
            every_wave[waves.round().astype(int)] = times
            return every_wave
    return times


class Overview(NamedTuple):
    window: Window
    states: States
    channels: tuple[States, ...] | None
    censoring: Censoring | None
    design: Design | None
    times: np.ndarray | None
    """The distinct times, unless there are too many."""
    units: np.ndarray | None
    """The hashes of the units, or of one more than can each be a group."""
    n_paths: int
    n_counted: int
    weight: float
    squared_weights: float
    observed: float
    """The weighted sum of the shares of the window that were observed."""
    hidden: bool
    overlaps: bool
    empty_gaps: bool
    weighted: bool
    has_frequencies: bool
    scale: TimeScale
    jump_times: JumpTimes
    has_gaps: bool
    """Whether anybody is seen again after unknown time."""
    first: int = 0
    """The position in the whole cohort of the first path of the batches that were seen."""

    @classmethod
    def of(cls, records: Records) -> "Overview":
        starts, ends = records.spans
        keys = unit_keys(records)
        shares = observed(records)
        return cls(
            (float(starts.min()), float(ends.max())),
            records.states,
            records.channels,
            records.censoring,
            records.design,
            records.distinct_times,
            None if keys is None else np.unique(keys)[: MAX_GROUPS + 1],
            len(records),
            records.n_counted,
            float(records.weights.sum()),
            float(np.square(error_weights(records)).sum()),
            float((records.weights * shares).sum()),
            bool((shares < 1).any()),
            records.has_overlaps,
            not (records.is_exclusive or records.gaps_are_unknown),
            records.is_weighted,
            has_frequencies(records),
            records.scale,
            JumpTimes.of(records),
            _has_gaps(records, shares),
        )

    def merged(self, other: "Overview") -> "Overview":
        ends = [own.censoring and own.censoring.window[1] for own in (self, other)]
        if ends[0] != ends[1] or self.design != other.design:
            raise DataError(
                f"Parts of the data are censored at different times ({listing(ends)}) or differ in their design.",
                "Give them all the same censor(end, start) and with_design.",
            )
        if self.censoring and other.censoring and self.censoring.depends_on != other.censoring.depends_on:
            raise DataError("Parts of the data differ in their depends_on.", "Give them all the same censor.")
        times = None if self.times is None or other.times is None else np.union1d(self.times, other.times)
        units = None if self.units is None or other.units is None else np.union1d(self.units, other.units)
        return self._replace(
            window=(min(self.window[0], other.window[0]), max(self.window[1], other.window[1])),
            states=union_of_states(self.states, other.states),
            channels=self.channels and other.channels and tuple(map(union_of_states, self.channels, other.channels)),
            times=None if times is None or len(times) > MAX_TIMES else times,
            units=None if units is None else units[: MAX_GROUPS + 1],
            jump_times=self.jump_times.merged(other.jump_times),
            hidden=self.hidden or other.hidden or self.window != other.window,
            **{name: getattr(self, name) + getattr(other, name) for name in _ADDED},
            **{name: getattr(self, name) or getattr(other, name) for name in _IN_ANY},
        )

    @property
    def processes(self) -> Processes:
        if self.overlaps and not self.channels:
            return Processes(self.states, tuple((label,) for label in self.states), True)
        return Processes(self.states, self.channels or (self.states,), self.empty_gaps)

    @property
    def distinct_times(self) -> np.ndarray | None:
        """The records' times with the window's ends, and with the waves that a gap hides from everyone."""
        if self.times is None:
            return None
        times = np.union1d(self.times, self.window)
        return _with_hidden_waves(times) if self.has_gaps else times

    def grid(self, most: int, n_basis: int = 0) -> Grid:
        """As fine as the tables of a chain leave room for."""
        numbers = numbers_per_step(self.processes.sizes, n_basis)
        if numbers > MAX_CHAIN_NUMBERS // 64:
            raise DataError(
                f"{len(self.states):,} states are too many to follow through unknown time.",
                "Merge some with paths.recode, or use fewer basis functions.",
            )
        most = most_steps(most, self.processes.sizes, n_basis, self.has_gaps)
        return Grid(*times_and_breaks(self.distinct_times, self.window, most, self.grid_at_jumps(rounded_size(most))))

    def grid_at_jumps(self, size: int) -> TimesAndBreaks | None:
        """Give a grid that follows the jumps, unless the distinct times or even ones serve."""
        if (distinct := self.distinct_times) is not None and len(distinct) <= size:
            return None
        return self.jump_times.grid(self.window, size)

    @property
    def n_individuals(self) -> float:
        """The number of those with a positive weight, where a frequency stands for so many."""
        return self.weight if self.has_frequencies else self.n_counted

    def group_assignment(self, max_groups: int = MAX_GROUPS) -> GroupAssignment:
        """Give the groups in which the contributions to errors are summed."""
        return GroupAssignment.for_cohort(max_groups, self.n_paths, self.units)


_ADDED = ("n_paths", "n_counted", "weight", "squared_weights", "observed")
_IN_ANY = ("overlaps", "empty_gaps", "weighted", "has_frequencies", "has_gaps")


def overview_of(data: object, observe: Callable[[Records], None] = lambda records: None) -> Overview:
    """Describe the whole cohort in one pass. `observe` sees each batch."""
    require_rereadable(data)

    counter = PathCounter()

    def describe(records: Records) -> Overview:
        observe(records)
        counter.add(len(records))
        return cached_if_resident(records, "overview", None, partial(Overview.of, records))

    overview = merge_over_batches(describe, batches_of(data), Overview.merged)
    if overview.window[0] == overview.window[1] or not overview.weight:
        raise DataError("No path with a positive weight lasts any time.", "Add a last record that closes each path.")
    return overview._replace(first=counter.first_position())
