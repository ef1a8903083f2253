"""A first pass over a cohort that may be censored: its window, its states, its size and its distinct times."""

from collections.abc import Callable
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
from cfda_jax.follow_up.grid import Grid, with_hidden_waves
from cfda_jax.follow_up.jump_times import JumpTimes
from cfda_jax.follow_up.processes import Processes
from cfda_jax.kernels.censoring.grid import (
    MAX_CHAIN_NUMBERS,
    TimesAndBreaks,
    most_steps,
    numbers_per_step,
    rounded_size,
    times_and_breaks,
)

# Sandwiches are exact for so many individuals or units. More are summed in so many random groups.
MAX_GROUPS = 16_384
# A cohort is refused if its states are so many that a chain's tables have no room for so many steps.
MIN_AFFORDABLE_STEPS = 64
# A path's unknown time is a difference of sums. It is rounding unless it exceeds so many tolerances of the window.
GAP_TOLERANCES = 16


def _has_gaps(records: Records, observed_shares: Float[np.ndarray, " path"]) -> bool:
    """Tell whether any path has unknown time between its start and its end."""
    if not records.gaps_are_unknown or records.is_exclusive:
        return False
    starts, ends = records.spans
    window = starts.min(), ends.max()
    unknown_inside = records.ends - records.starts - observed_shares * (window[1] - window[0])
    return bool((unknown_inside > GAP_TOLERANCES * tolerance(window)).any())


class Overview(NamedTuple):
    """What one pass tells of a cohort. The overviews of batches merge into that of the whole."""

    window: Window
    states: States
    channels: tuple[States, ...] | None
    censoring: Censoring | None
    design: Design | None
    times: np.ndarray | None
    """The records' distinct times, unless there are too many."""
    units: np.ndarray | None
    """The sorted hashes of the design's units, if it has any. At most one more than `MAX_GROUPS` are kept."""
    n_paths: int
    n_counted: int
    """The number of paths with a positive weight."""
    weight: float
    squared_weights: float
    """The sum of the squares of the weights with which paths count in errors."""
    observed: float
    """The weighted sum of the shares of the window that were observed."""
    hidden: bool
    """Whether any path has unknown time in the window."""
    overlaps: bool
    """Whether any path is in several states at once."""
    empty_gaps: bool
    """Whether any path has time that is known to be in no state, or in several."""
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
        """Describe one batch."""
        starts, ends = records.spans
        unit_hashes = unit_keys(records)
        observed_shares = observed(records)
        return cls(
            window=(float(starts.min()), float(ends.max())),
            states=records.states,
            channels=records.channels,
            censoring=records.censoring,
            design=records.design,
            times=records.distinct_times,
            units=None if unit_hashes is None else np.unique(unit_hashes)[: MAX_GROUPS + 1],
            n_paths=len(records),
            n_counted=records.n_counted,
            weight=float(records.weights.sum()),
            squared_weights=float(np.square(error_weights(records)).sum()),
            observed=float((records.weights * observed_shares).sum()),
            hidden=bool((observed_shares < 1).any()),
            overlaps=records.has_overlaps,
            empty_gaps=not (records.is_exclusive or records.gaps_are_unknown),
            weighted=records.is_weighted,
            has_frequencies=has_frequencies(records),
            scale=records.scale,
            jump_times=JumpTimes.of(records),
            has_gaps=_has_gaps(records, observed_shares),
        )

    @property
    def _censoring_time(self) -> float | None:
        return None if self.censoring is None else self.censoring.window[1]

    def _require_same_censoring_and_design(self, later: "Overview") -> None:
        if self._censoring_time != later._censoring_time or self.design != later.design:
            censoring_times = listing([self._censoring_time, later._censoring_time])
            raise DataError(
                f"Parts of the data are censored at different times ({censoring_times}) or differ in their design.",
                "Give them all the same censor(end, start) and with_design.",
            )
        if self.censoring and later.censoring and self.censoring.depends_on != later.censoring.depends_on:
            raise DataError("Parts of the data differ in their depends_on.", "Give them all the same censor.")

    def merged(self, later: "Overview") -> "Overview":
        """Describe these batches and some later ones together. Raise if they cannot be one cohort."""
        self._require_same_censoring_and_design(later)

        times = None
        if self.times is not None and later.times is not None:
            all_times = np.union1d(self.times, later.times)
            times = all_times if len(all_times) <= MAX_TIMES else None
        units = None
        if self.units is not None and later.units is not None:
            units = np.union1d(self.units, later.units)[: MAX_GROUPS + 1]
        states = union_of_states(self.states, later.states)
        channels = None
        if self.channels and later.channels:
            channels = tuple(map(union_of_states, self.channels, later.channels))

        return self._replace(
            window=(min(self.window[0], later.window[0]), max(self.window[1], later.window[1])),
            states=states,
            channels=channels,
            times=times,
            units=units,
            n_paths=self.n_paths + later.n_paths,
            n_counted=self.n_counted + later.n_counted,
            weight=self.weight + later.weight,
            squared_weights=self.squared_weights + later.squared_weights,
            observed=self.observed + later.observed,
            hidden=self.hidden or later.hidden or self.window != later.window,
            overlaps=self.overlaps or later.overlaps,
            empty_gaps=self.empty_gaps or later.empty_gaps,
            weighted=self.weighted or later.weighted,
            has_frequencies=self.has_frequencies or later.has_frequencies,
            jump_times=self.jump_times.merged(later.jump_times),
            has_gaps=self.has_gaps or later.has_gaps,
        )

    @property
    def processes(self) -> Processes:
        """The processes as which the cohort's paths are followed."""
        if self.overlaps and not self.channels:
            one_for_each_state = tuple((state,) for state in self.states)
            return Processes(self.states, one_for_each_state, with_none=True)
        return Processes(self.states, self.channels or (self.states,), with_none=self.empty_gaps)

    @property
    def distinct_times(self) -> np.ndarray | None:
        """The records' times with the window's ends, and with the waves that a gap hides from everyone."""
        if self.times is None:
            return None
        times = np.union1d(self.times, self.window)
        return with_hidden_waves(times) if self.has_gaps else times

    def grid(self, max_steps: int, n_basis: int = 0) -> Grid:
        """Choose a grid of at most so many steps, as fine as the tables of a chain and a basis leave room for."""
        process_sizes = self.processes.sizes
        if numbers_per_step(process_sizes, n_basis) > MAX_CHAIN_NUMBERS // MIN_AFFORDABLE_STEPS:
            raise DataError(
                f"{len(self.states):,} states are too many to follow through unknown time.",
                "Merge some with paths.recode, or use fewer basis functions.",
            )
        max_steps = most_steps(max_steps, process_sizes, n_basis, self.has_gaps)
        at_jumps = self.grid_at_jumps(rounded_size(max_steps))
        times, breaks = times_and_breaks(self.distinct_times, self.window, max_steps, at_jumps)
        return Grid(times, breaks)

    def grid_at_jumps(self, n_steps: int) -> TimesAndBreaks | None:
        """Give a grid that follows the jumps, or None if the distinct times or even ones serve."""
        distinct_times = self.distinct_times
        if distinct_times is not None and len(distinct_times) <= n_steps:
            return None
        return self.jump_times.grid(self.window, n_steps)

    @property
    def n_individuals(self) -> float:
        """The number of those with a positive weight, where a frequency stands for so many."""
        return self.weight if self.has_frequencies else self.n_counted

    def group_assignment(self, max_groups: int = MAX_GROUPS) -> GroupAssignment:
        """Give the groups in which the contributions to errors are summed."""
        return GroupAssignment.for_cohort(max_groups, self.n_paths, self.units)


def overview_of(data: object, observe: Callable[[Records], None] = lambda records: None) -> Overview:
    """Describe the whole cohort in one pass. `observe` sees each batch."""
    require_rereadable(data)
    counter = PathCounter()

    def describe(records: Records) -> Overview:
        observe(records)
        counter.add(len(records))
        return cached_if_resident(records, "overview", None, partial(Overview.of, records))

    overview = merge_over_batches(describe, batches_of(data), Overview.merged)
    start, end = overview.window
    if start == end or not overview.weight:
        raise DataError("No path with a positive weight lasts any time.", "Add a last record that closes each path.")
    return overview._replace(first=counter.first_position())
