"""Settles whether a cohort's records are the moments of its jumps, or visits at which a state was seen."""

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
from cfda_jax.markov.grid import LEAST_GAPS, NEAR, TimeGrid, grid_of, on_times
from cfda_jax.wording import percent

OBSERVATIONS = ("auto", "exact", "visits")
# So many paths are looked at.
SAMPLE = 2000
# A grid is coarse if its step is over this share of the mean sojourn in a state that is left so often.
COARSE = 0.1
LEAST_EXITS = 30
# Fewer records that repeat their state are no sign of visits, nor is a smaller share of them.
LEAST_REPEATS = 10
FEW_REPEATS = 0.1
# A state is dated exactly if most of at least so many jumps into it miss the grid.
LEAST_ENTRIES = 5


class Observation(NamedTuple):
    """How a model takes its records."""

    kind: str
    grid: TimeGrid | None = None
    """The times of the visits, if the table has no record for those at which nothing changed."""
    exact_states: States = ()
    """The states, such as death, that are entered between the times of a grid."""

    @property
    def at_visits(self) -> bool:
        return self.kind == "visits"

    def fill_in_batch(self, records: Records) -> Iterable[Records]:
        """Give a batch with a record for each visit, in one or more parts."""
        if self.grid is None:
            return [records]
        return (_columns(records) or self.grid).visits(as_recorded(records))

    def fill_in(self, data: Any) -> Any:
        """Do the same for a cohort or a stream."""
        if self.grid is None:
            return data
        if isinstance(data, Iterator):
            return chain.from_iterable(map(self.fill_in_batch, data))
        return Rereading(lambda: chain.from_iterable(map(self.fill_in_batch, batches_of(data))))


EXACT, VISITS = Observation("exact"), Observation("visits")


class _Changes(NamedTuple):
    """What each record of a sample says, beside the one before it."""

    records: Records
    gaps: Float[np.ndarray, " record"]
    is_jump: Bool[np.ndarray, " record"]
    is_repeat: Bool[np.ndarray, " record"]
    """A last record that repeats its state only ends the path, and is none."""

    @classmethod
    def of(cls, records: Records) -> "_Changes":
        before = np.roll(records.codes, 1)
        follows = ~run_starts(records.owners) & (records.codes >= 0) & (before >= 0)
        gaps = np.diff(records.times, prepend=0)
        is_repeat = follows & (records.codes == before) & (gaps > 0) & ~records.is_closing
        is_repeat[records.lasts] = False
        return cls(records, gaps, follows & (records.codes != before), is_repeat)

    @property
    def share_of_repeats(self) -> float:
        n_repeats = self.is_repeat.sum()
        return float(n_repeats / (n_repeats + self.is_jump.sum())) if n_repeats >= LEAST_REPEATS else 0.0

    @property
    def lists_only_jumps(self) -> bool:
        """Whether so many records inside the paths are all jumps that the others must have been left out."""
        n_inner_jumps = np.delete(self.is_jump, self.records.lasts).sum()
        return self.share_of_repeats < FEW_REPEATS and n_inner_jumps >= LEAST_GAPS

    @property
    def shortest_stay(self) -> float:
        """The least mean sojourn, of the states that are left often, or else of the one that is left most."""
        records = self.records
        origins = np.roll(records.codes, 1)[self.is_jump]
        n_exits = np.bincount(origins, minlength=len(records.states))
        exits = np.bincount(origins, records.spread(records.weights)[self.is_jump], len(records.states))
        is_judged = n_exits >= min(LEAST_EXITS, n_exits.max())
        return float(((records.weights @ records.time_in_states())[is_judged] / exits[is_judged]).min())

    def always_moves(self, grid: TimeGrid) -> bool:
        """Tell whether nobody is ever seen to stay, as when the times only number the events."""
        is_followed = self.is_jump & (self.records.next_times > self.records.times)
        moves_on = np.roll(self.is_jump & (self.gaps < (1 + NEAR) * grid.step), -1)[is_followed]
        return len(moves_on) >= LEAST_GAPS and bool(moves_on.all())

    def grid(self) -> TimeGrid | None:
        records = self.records
        # Two states at one time were not noted at a visit. The times are exact, and rounded.
        if (self.gaps[self.is_jump] == 0).any():
            return None
        if columns := _columns(records):
            return on_times(np.asarray(columns.times), records.times[self.is_jump])
        return grid_of(records, self.is_jump, self.gaps[self.is_jump | self.is_repeat])

    def dated_states(self, grid: TimeGrid) -> States:
        """Name the states whose entries mostly miss the grid."""
        states = self.records.states
        targets = self.records.codes[self.is_jump]
        on_grid = grid.holds(self.records.times[self.is_jump], self.gaps[self.is_jump])
        n_entries = np.bincount(targets, minlength=len(states))
        is_dated = (n_entries >= LEAST_ENTRIES) & (np.bincount(targets, on_grid, len(states)) < n_entries / 2)
        return tuple(states[code] for code in np.flatnonzero(is_dated))


def _columns(records: Records) -> TimeGrid | None:
    """Give the times of a wide table's columns, unless an edit has moved the records off them."""
    times = records.column_times
    if times is None or len(times) < 2:
        return None
    is_inner = ~run_starts(records.owners)
    is_inner[records.lasts] = False
    if not records.records_are_as_seen and not np.isin(records.times[is_inner & (records.codes >= 0)], times).all():
        return None
    return TimeGrid(float(np.median(np.diff(times))), times)


def _is_log(changes: _Changes, grid: TimeGrid | None) -> bool:
    """Tell a log, whose times are those of its events. Visits have dates without a time of day, if they have any."""
    records = changes.records
    if records.began is None:
        return records.observed_until_export
    if (records.began != records.began.astype("M8[D]")).any():
        return True
    day = SECONDS["days"] / SECONDS.get(records.scale.unit or "", np.nan)
    has_waves = grid is not None and grid.step > (1 + NEAR) * day
    return not has_waves and (records.observed_until_export or changes.share_of_repeats <= 0.5)


def _has_its_visits(records: Records) -> bool:
    return records.records_are_as_seen and not records.censoring


def _of_named_visits(changes: _Changes, grid: TimeGrid | None) -> Observation:
    """Fill in equal steps where the records cannot be all the visits. Other records are taken as they are."""
    records = changes.records
    if _has_its_visits(records) and (records.column_times is not None or not changes.lists_only_jumps):
        return VISITS
    is_even = grid is not None and grid.times is None and grid.step > COARSE * changes.shortest_stay
    return Observation("visits", grid) if is_even else VISITS


def _of_sample(records: Records, asked: str) -> Observation:
    changes = _Changes.of(records)
    if records.has_overlaps or not changes.is_jump.any():
        return VISITS if asked == "visits" else EXACT
    grid = changes.grid()
    if asked == "visits":
        return _of_named_visits(changes, grid)
    has_empty_gaps = not (records.is_exclusive or records.gaps_are_unknown)
    if has_empty_gaps or _is_log(changes, grid):
        return EXACT
    dated = changes.dated_states(grid) if grid else ()
    if grid and not np.isin(records.codes[changes.is_jump], list(map(records.states.index, dated))).all():
        if grid.step <= COARSE * changes.shortest_stay or changes.always_moves(grid):
            return EXACT
        lists_visits = records.column_times is not None or changes.share_of_repeats >= FEW_REPEATS
        return Observation("visits", None if lists_visits and _has_its_visits(records) else grid, dated)
    if changes.share_of_repeats > 0.5 and records.changing is None:
        raise DataError(
            f"{percent(changes.share_of_repeats)} of the records only repeat the state before them. They may be "
            "visits, between which the state changed at an unknown time, or each change may be timed exactly.",
            'For visits give observation="visits", with exact_states=[...] for a state such as death whose time is '
            'known. For exact times give observation="exact".',
            "For visits give --visits, with --exact-states for a state such as death whose time is known. For exact "
            "times give --exact-times.",
        )
    return EXACT


def _sample_of(batches: list[Records]) -> Records | None:
    """Draw some of the individuals who have a weight."""
    rng = np.random.default_rng([*INTERNAL_SEED, 3])
    parts = []
    for records in batches:
        rows = np.flatnonzero(records.weights > 0)
        if len(rows):
            rows = np.sort(rng.choice(rows, min(SAMPLE, len(rows)), replace=False))
            parts.append(as_recorded(records.take(rows)))
    if len(parts) < 2:
        return next(iter(parts), None)
    states = reduce(union_of_states, (part.states for part in parts))
    return concatenate([replace(part.in_states(states), groups=None, covariates=None) for part in parts])


def _judged(batches: list[Records], asked: str) -> tuple[int, Observation] | None:
    """Give the size of a sample of these batches and what it shows, or None if they hold nobody."""
    sample = _sample_of(batches)
    return None if sample is None else (len(sample), _of_sample(sample, asked))


def infer_observation(data: Any, asked: str) -> tuple[Observation, Any]:
    """Decide how to take a cohort or a stream from its leading batches, and give it back unread."""
    if asked == "exact":
        return EXACT, data
    leading, data = peek_batches(data, SAMPLE)

    def judge(batches: list[Records]) -> tuple[int, Observation] | None:
        if isinstance(data, Records):
            return cached_if_resident(data, "observation", asked, partial(_judged, batches, asked))
        return _judged(batches, asked)

    # The leading batches are judged as one. If a cohort has several beginnings, the largest sample decides.
    verdict = merge_if_any(judge, [leading], lambda first, second: second if second[0] > first[0] else first)
    return EXACT if verdict is None else verdict[1], data
