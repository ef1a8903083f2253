"""Infers whether a cohort's records are the moments of its jumps, or visits at which a state was seen.

The rules are those under "Exact times or visits?" in docs/methods.md, and are applied to a sample of the paths.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cfda_jax.covariates.groups import INTERNAL_SEED
from cfda_jax.data.aliases import States
from cfda_jax.data.concatenation import concatenate
from cfda_jax.data.implied import as_recorded
from cfda_jax.data.labels import union_of_states
from cfda_jax.data.ragged import run_starts
from cfda_jax.data.records import Records
from cfda_jax.data.time_units import SECONDS
from cfda_jax.engine.resident import cached_if_resident
from cfda_jax.engine.sources import Rereading, batches_of, peek_batches
from cfda_jax.engine.totals import merge_if_any
from cfda_jax.errors import DataError
from cfda_jax.markov.grid import LEAST_GAPS, STEP_TOLERANCE, TimeGrid, find_grid, grid_of_columns, grid_on_times
from cfda_jax.wording import percent

OBSERVATIONS = ("auto", "exact", "visits")
# So many paths are sampled, from this stream of the library's internal seed.
SAMPLE_SIZE = 2000
SAMPLE_STREAM = 3
# A grid is coarse if its step is over this share of the mean sojourn in a state that is left so often.
COARSE_SHARE = 0.1
LEAST_EXITS = 30
# Fewer records that repeat their state are no sign of visits, nor is a smaller share of them.
LEAST_REPEATS = 10
FEW_REPEATS = 0.1
# Above this share, the records mostly repeat their state.
MOSTLY_REPEATS = 0.5
# A state is exact if most of at least so many jumps into it miss the grid.
LEAST_ENTRIES = 5


class Observation(NamedTuple):
    """An observation scheme, which says how a model takes its records."""

    kind: str
    """Either "exact" or "visits"."""
    grid: TimeGrid | None = None
    """The times of the visits, if the table has no record for those at which nothing changed."""
    exact_states: States = ()
    """The states, such as death, that are entered between the times of a grid."""

    @property
    def at_visits(self) -> bool:
        return self.kind == "visits"

    def fill_in_batch(self, records: Records) -> Iterable[Records]:
        """Give a batch with a record for each visit that it stands for, in one or more parts."""
        if self.grid is None:
            return [records]
        # A wide table has its own times, which need not be those of the fit.
        grid = grid_of_columns(records) or self.grid
        return grid.visits(as_recorded(records))

    def fill_in(self, data: Any) -> Any:
        """Give a cohort or a stream with a record for each visit. It can be read again if the original can."""
        if self.grid is None:
            return data
        if isinstance(data, Iterator):
            return chain.from_iterable(map(self.fill_in_batch, data))
        return Rereading(lambda: chain.from_iterable(map(self.fill_in_batch, batches_of(data))))


EXACT = Observation("exact")
VISITS = Observation("visits")


class _Changes(NamedTuple):
    """How each record of a sample differs from the one before it."""

    records: Records
    gaps: Float[np.ndarray, " record"]
    """The time since the record before."""
    is_jump: Bool[np.ndarray, " record"]
    is_repeat: Bool[np.ndarray, " record"]
    """Whether it repeats the state at a later time. A path's last record only ends the path, and is no repeat."""

    @classmethod
    def from_records(cls, records: Records) -> "_Changes":
        previous_codes = np.roll(records.codes, 1)
        follows_a_state = ~run_starts(records.owners) & (records.codes >= 0) & (previous_codes >= 0)
        gaps = np.diff(records.times, prepend=0)
        is_jump = follows_a_state & (records.codes != previous_codes)
        is_repeat = follows_a_state & (records.codes == previous_codes) & (gaps > 0) & ~records.is_closing
        is_repeat[records.lasts] = False
        return cls(records, gaps, is_jump, is_repeat)

    @property
    def share_of_repeats(self) -> float:
        """The share of the repeats among the repeats and the jumps, or 0 if there are only a few."""
        n_repeats = self.is_repeat.sum()
        if n_repeats < LEAST_REPEATS:
            return 0.0
        return float(n_repeats / (n_repeats + self.is_jump.sum()))

    @property
    def lists_only_jumps(self) -> bool:
        """Whether so many records inside the paths are all jumps that the others must have been left out."""
        n_inner_jumps = np.delete(self.is_jump, self.records.lasts).sum()
        return self.share_of_repeats < FEW_REPEATS and n_inner_jumps >= LEAST_GAPS

    @property
    def shortest_mean_sojourn(self) -> float:
        """The least mean sojourn of the states that are left often, or else that of the one that is left most."""
        records = self.records
        n_states = len(records.states)
        origins = np.roll(records.codes, 1)[self.is_jump]
        n_exits = np.bincount(origins, minlength=n_states)
        is_often_left = n_exits >= min(LEAST_EXITS, n_exits.max())
        exit_weights = np.bincount(origins, records.spread(records.weights)[self.is_jump], n_states)
        times = records.weights @ records.time_in_states()
        return float((times[is_often_left] / exit_weights[is_often_left]).min())

    def is_coarse(self, grid: TimeGrid) -> bool:
        """Tell whether a grid's step is long enough for stays to be missed."""
        return grid.step > COARSE_SHARE * self.shortest_mean_sojourn

    def always_moves(self, grid: TimeGrid) -> bool:
        """Tell whether nobody is ever seen to stay, as when the times only number the events."""
        starts_a_stay = self.is_jump & (self.records.next_times > self.records.times)
        jumps_after_one_step = self.is_jump & (self.gaps < (1 + STEP_TOLERANCE) * grid.step)
        stay_lasts_one_step = np.roll(jumps_after_one_step, -1)[starts_a_stay]
        return len(stay_lasts_one_step) >= LEAST_GAPS and bool(stay_lasts_one_step.all())

    def grid(self) -> TimeGrid | None:
        """Find the grid on which the records lie, if there is one."""
        # Two states at one time were not noted at a visit. The times are exact, and rounded.
        if (self.gaps[self.is_jump] == 0).any():
            return None
        columns = grid_of_columns(self.records)
        if columns is not None:
            return grid_on_times(np.asarray(columns.times), self.records.times[self.is_jump])
        return find_grid(self.records, self.is_jump, self.gaps[self.is_jump | self.is_repeat])

    def exact_states(self, grid: TimeGrid) -> States:
        """Name the states whose entries mostly miss the grid."""
        states = self.records.states
        targets = self.records.codes[self.is_jump]
        is_on_grid = grid.holds(self.records.times[self.is_jump], self.gaps[self.is_jump])
        n_entries = np.bincount(targets, minlength=len(states))
        n_on_grid = np.bincount(targets, is_on_grid, len(states))
        is_exact = (n_entries >= LEAST_ENTRIES) & (n_on_grid < n_entries / 2)
        return tuple(states[code] for code in np.flatnonzero(is_exact))

    def all_jumps_enter(self, states: States) -> bool:
        """Tell whether every jump leads into one of these states."""
        codes = [self.records.states.index(state) for state in states]
        return bool(np.isin(self.records.codes[self.is_jump], codes).all())


def _is_log(changes: _Changes, grid: TimeGrid | None) -> bool:
    """Tell a log, whose times are those of its events. Visits have dates without a time of day, if they have any."""
    records = changes.records
    if records.began is None:
        return records.observed_until_export
    has_times_of_day = (records.began != records.began.astype("M8[D]")).any()
    if has_times_of_day:
        return True
    one_day = SECONDS["days"] / SECONDS.get(records.scale.unit or "", np.nan)
    has_waves = grid is not None and grid.step > (1 + STEP_TOLERANCE) * one_day
    if has_waves:
        return False
    return records.observed_until_export or changes.share_of_repeats <= MOSTLY_REPEATS


def _is_unedited(records: Records) -> bool:
    """Tell whether the records are still those of the table, and have not been cut, censored or merged."""
    return records.records_are_as_seen and not records.censoring


def _scheme_of_named_visits(changes: _Changes, grid: TimeGrid | None) -> Observation:
    """Choose the scheme for what the user calls visits. Equal steps are filled in if visits seem to be left out."""
    records = changes.records
    if _is_unedited(records) and (records.column_times is not None or not changes.lists_only_jumps):
        return VISITS
    if grid is not None and grid.times is None and changes.is_coarse(grid):
        return Observation("visits", grid)
    return VISITS


def _scheme_on_grid(changes: _Changes, grid: TimeGrid, exact_states: States) -> Observation:
    """Choose the scheme for records on a grid. They are visits if it is coarse."""
    if not changes.is_coarse(grid) or changes.always_moves(grid):
        return EXACT
    records = changes.records
    lists_all_visits = records.column_times is not None or changes.share_of_repeats >= FEW_REPEATS
    if lists_all_visits and _is_unedited(records):
        return Observation("visits", grid=None, exact_states=exact_states)
    return Observation("visits", grid, exact_states)


def _scheme_of_sample(records: Records, requested: str) -> Observation:
    """Choose the scheme for a sample, or raise if its records could be either visits or exact times."""
    changes = _Changes.from_records(records)
    if records.has_overlaps or not changes.is_jump.any():
        return VISITS if requested == "visits" else EXACT
    grid = changes.grid()
    if requested == "visits":
        return _scheme_of_named_visits(changes, grid)

    has_empty_gaps = not (records.is_exclusive or records.gaps_are_unknown)
    if has_empty_gaps or _is_log(changes, grid):
        return EXACT
    if grid is not None:
        exact_states = changes.exact_states(grid)
        if not changes.all_jumps_enter(exact_states):
            return _scheme_on_grid(changes, grid, exact_states)

    # A record that only changes a covariate repeats its state too.
    if changes.share_of_repeats > MOSTLY_REPEATS and records.changing is None:
        raise DataError(
            f"{percent(changes.share_of_repeats)} of the records only repeat the state before them. They may be "
            "visits, between which the state changed at an unknown time, or each change may be timed exactly.",
            'For visits give observation="visits", with exact_states=[...] for a state such as death whose time is '
            'known. For exact times give observation="exact".',
            "For visits give --visits, with --exact-states for a state such as death whose time is known. For exact "
            "times give --exact-times.",
        )
    return EXACT


def _draw_sample(batches: list[Records]) -> Records | None:
    """Draw some of the individuals who have a weight, as they were recorded. Give None if there are none."""
    rng = np.random.default_rng([*INTERNAL_SEED, SAMPLE_STREAM])
    samples = []
    for records in batches:
        counted = np.flatnonzero(records.weights > 0)
        if len(counted):
            drawn = np.sort(rng.choice(counted, min(SAMPLE_SIZE, len(counted)), replace=False))
            samples.append(as_recorded(records.take(drawn)))
    if not samples:
        return None
    if len(samples) == 1:
        return samples[0]
    states = reduce(union_of_states, (sample.states for sample in samples))
    return concatenate([replace(sample.in_states(states), groups=None, covariates=None) for sample in samples])


class _Verdict(NamedTuple):
    """The scheme that a sample shows."""

    sample_size: int
    observation: Observation

    def or_larger(self, later: "_Verdict") -> "_Verdict":
        """Keep the verdict of the larger sample, or the earlier of two equals."""
        return later if later.sample_size > self.sample_size else self


def _verdict_on(batches: list[Records], requested: str) -> _Verdict | None:
    """Judge a sample of these batches, or give None if they hold nobody."""
    sample = _draw_sample(batches)
    if sample is None:
        return None
    return _Verdict(len(sample), _scheme_of_sample(sample, requested))


def infer_observation(data: Any, requested: str) -> tuple[Observation, Any]:
    """Infer the scheme of a cohort or a stream from its leading batches, and give the data back unread.

    `requested` is the model's `observation`, one of `OBSERVATIONS`.
    """
    if requested == "exact":
        return EXACT, data
    leading_batches, data = peek_batches(data, SAMPLE_SIZE)

    def judge(batches: list[Records]) -> _Verdict | None:
        if isinstance(data, Records):
            return cached_if_resident(data, "observation", requested, partial(_verdict_on, batches, requested))
        return _verdict_on(batches, requested)

    # The leading batches are judged as one. If a cohort has several beginnings, the largest sample decides.
    verdict = merge_if_any(judge, [leading_batches], _Verdict.or_larger)
    observation = EXACT if verdict is None else verdict.observation
    return observation, data
