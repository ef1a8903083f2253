"""Paths as intervals in which the rates are constant, and a cohort's table of them."""

import operator
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.covariates.changing import changes_in, covariates_by_change
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.aliases import States
from cfda_jax.data.checks import refuse_overlaps, require_exclusive
from cfda_jax.data.ragged import ranges, run_starts
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.data.visits import as_visits
from cfda_jax.engine.resident import cached_if_resident
from cfda_jax.engine.rows import HostRows
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.totals import RunningTotal
from cfda_jax.errors import DataError, show
from cfda_jax.kernels.markov.rates import Intervals
from cfda_jax.markov.sandwich import Sandwich

# Rows have any width up to this, and beyond it a multiple of half of it.
EXACT_WIDTH = 8
LEAST_ROWS = 16
# An exponential takes some ten steps in a row, so on a GPU its tiles are larger than others by up to this factor.
MOST_SCALE = 8


class Reading(NamedTuple):
    """How a model takes its paths."""

    terms: Terms
    at_visits: bool
    change_times: tuple[float, ...] = ()
    is_hidden: bool = False
    """Whether states may be misread, so that no interval but a path's first begins in a known state."""
    skips_unknown: bool = False
    """Whether time without a value of a changing covariate is left out, and not refused."""
    misreads_first: bool = False
    """Whether a path's first visit may be misread too, so that its true state is drawn from a distribution."""


class Spans(NamedTuple):
    owners: np.ndarray
    before: np.ndarray
    after: np.ndarray
    continues: np.ndarray
    starts: np.ndarray
    ends: np.ndarray

    def take(self, rows: np.ndarray) -> "Spans":
        return Spans(*(field.take(rows) for field in self))

    def split(self, cuts: np.ndarray, firsts: np.ndarray, stops: np.ndarray, at_visits: bool) -> "Spans":
        """Each at its own run of the cuts. Exact times know the state there, and visits do not."""
        counts = np.maximum(stops - firsts, 0) + 1
        if (counts == 1).all():
            return self
        parts = Spans(*(field.repeat(counts) for field in self))
        places = ranges(firsts, counts)
        is_first = places == firsts.repeat(counts)
        is_last = np.roll(is_first, -1)
        return parts._replace(
            after=np.where(is_last, parts.after, -1 if at_visits else parts.before),
            continues=np.where(is_first, parts.continues, at_visits),
            starts=np.where(is_first, parts.starts, cuts.take(places - 1, mode="clip")),
            ends=np.where(is_last, parts.ends, cuts.take(places, mode="clip")),
        )


def between_records(records: Records, at_visits: bool, is_hidden: bool = False) -> Spans:
    """Of the individuals who have a positive weight."""
    refuse_overlaps(records, "A Markov model")
    if at_visits:
        records = as_visits(records)
    else:
        require_exclusive(records, "A Markov model")
    owners, times, codes = records.owners, records.times, records.codes.astype(np.int32)
    if at_visits and not records.is_exclusive:
        owners, times, codes = (own[codes >= 0] for own in (owners, times, codes))
    rows = np.flatnonzero((owners[1:] == owners[:-1]) & (codes[:-1] >= 0) & (records.weights[owners[1:]] > 0))
    before = codes[rows]
    after = np.where(codes[rows + 1] < 0, before, codes[rows + 1])
    spans = Spans(owners[rows], before, after, np.zeros(len(rows), bool), times[rows], times[rows + 1])
    is_instant = spans.starts == spans.ends
    if at_visits and (tied := is_instant & (before != after)).any():
        raise DataError(
            f"Two states are seen at one time, such as {show(spans.starts[tied][0])} "
            f"({records.name(np.unique(spans.owners[tied]))}).",
            "Keep one state for each visit, or move the later one a little.",
        )
    spans = spans.take(np.flatnonzero(~is_instant | (before != after))) if is_instant.any() else spans
    return spans._replace(continues=np.diff(spans.owners, prepend=-1) == 0) if is_hidden else spans


def _known_spans(spans: Spans, is_known: np.ndarray, is_hidden: bool) -> Spans:
    """All from one seen state to the next stay or go together. A hidden path cannot be taken up again."""
    is_seen = spans.after >= 0
    pairs: np.ndarray = np.cumsum(is_seen) - is_seen
    is_lost = np.bincount(pairs, ~is_known)[pairs] > 0
    if is_hidden:
        is_lost = pd.Series(is_lost).groupby(spans.owners).cummax().to_numpy()
    return spans.take(np.flatnonzero(~is_lost))


def seen_states(records: Records) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The owner, the time and the state of each visit at which a state was seen."""
    visits = as_visits(records)
    rows = np.flatnonzero(visits.codes >= 0)
    rows = rows[run_starts(visits.owners[rows], visits.times[rows])]
    return visits.owners[rows], visits.times[rows], visits.codes[rows].astype(int)


def _with_first_visits(records: Records, intervals: Intervals, ends: np.ndarray) -> tuple[Intervals, np.ndarray]:
    """Put each first visit before its path, as an interval of no length from an unknown state."""
    owners, times, codes = seen_states(records)
    is_first = run_starts(owners) & (records.weights[owners] > 0)
    owners = owners[is_first]
    places = intervals.owners.searchsorted(owners)
    continuing = intervals._replace(continues=np.ones_like(intervals.continues))
    firsts = owners, -1, codes[is_first], False, 0, records.weights[owners], 0
    fields = (np.insert(field, places, first, axis=0) for field, first in zip(continuing, firsts, strict=True))
    return Intervals(*fields), np.insert(ends, places, times[is_first])


def intervals_of(records: Records, reading: Reading) -> tuple[Intervals, np.ndarray]:
    """In order, with the time at which each ends. Each later period has a column, after those of the formula."""
    terms, at_visits, change_times, is_hidden, skips_unknown, misreads_first = reading
    spans = between_records(records, at_visits, is_hidden)
    cuts = np.array(change_times, float)
    if len(cuts):
        spans = spans.split(cuts, cuts.searchsorted(spans.starts, "right"), cuts.searchsorted(spans.ends), at_visits)
    if (changes := changes_in(records, terms.variables)) is None:
        columns = terms.of_paths(records)[spans.owners]
    else:
        runs = changes.search(spans.owners, spans.starts), changes.search(spans.owners, spans.ends, "left")
        spans = spans.split(changes.times, *runs, at_visits)
        if skips_unknown and not changes.is_known.all():
            spans = _known_spans(spans, changes.is_known[changes.in_force(spans.owners, spans.starts)], is_hidden)
            changes = changes.rows(np.flatnonzero(changes.is_known))
        columns = terms.at(covariates_by_change(records, changes), records.ids[changes.owners])
        columns = columns[changes.in_force(spans.owners, spans.starts)]
    if len(cuts):
        columns = np.hstack([columns, np.eye(len(cuts) + 1)[cuts.searchsorted(spans.starts, "right"), 1:]])
    intervals = Intervals(*spans[:4], spans.ends - spans.starts, records.weights[spans.owners], columns)
    return _with_first_visits(records, intervals, spans.ends) if misreads_first else (intervals, spans.ends)


def places_in_rows(intervals: Intervals) -> np.ndarray:
    """A rectangle of the intervals' numbers, with -1 for a spare place. Runs of one length share their rows."""
    firsts = np.flatnonzero(~intervals.continues)
    lengths = np.diff(firsts, append=len(intervals.continues))
    width = int(lengths.max(initial=1))
    width += 0 if width <= EXACT_WIDTH else -width % (EXACT_WIDTH // 2)
    blocks = [np.empty((0, width), int)]
    for length in np.unique(lengths):
        used = width // length * length
        runs = (firsts[lengths == length, None] + np.arange(length)).ravel()
        places = np.pad(runs, (0, -len(runs) % used), constant_values=-1).reshape(-1, used)
        blocks.append(np.pad(places, ((0, 0), (0, width - used)), constant_values=-1))
    return np.concatenate(blocks)


def in_rows(intervals: Intervals, places: np.ndarray | None = None) -> Intervals:
    places = places_in_rows(intervals) if places is None else places
    found = Intervals(*(field.take(places, axis=0) for field in intervals))
    for field in found:
        field[places < 0] = 0
    return found


def distinct_rows(columns: Sequence[np.ndarray], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row of each kind, and the weight of all rows of that kind."""
    kinds = pd.DataFrame(dict(enumerate(columns))).groupby(list(range(len(columns))), sort=False).ngroup().to_numpy()
    rows = np.empty(kinds.max(initial=-1) + 1, np.intp)
    rows[kinds] = np.arange(len(kinds))
    return rows, np.bincount(kinds, weights).astype(float)


def merged(intervals: Intervals) -> Intervals:
    """In rows. Equal intervals are one, and they go by length, so that those in a tile need as many squarings."""
    if intervals.continues.any():
        return in_rows(intervals)
    order = np.argsort(intervals.lengths)
    # Where nearly all lengths differ, looking for equal intervals costs more than it saves.
    if np.count_nonzero(np.diff(intervals.lengths[order])) > 0.9 * len(order):
        return in_rows(intervals, order[:, None])
    keys = intervals.before, intervals.after, intervals.lengths, *intervals.columns.T[1:]
    rows, weights = distinct_rows(keys, intervals.weights)
    order = np.argsort(intervals.lengths[rows], kind="stable")
    return in_rows(intervals, rows[order, None])._replace(weights=weights[order, None])


class IntervalTable(HostRows):
    """Weights are divided by `unit`."""

    def __init__(
        self, runner: Runner, data: Iterable[Records], states: States, reading: Reading, unit: float = 1.0
    ) -> None:
        # On a CPU, the matrices of a tile's exponentials then stay in the nearest cache, which doubles their speed.
        entries = runner.tile_records * min(runner.tile_scale, MOST_SCALE) / 4
        rows = max(LEAST_ROWS, next_power_of_two(entries / len(states) ** 2))
        super().__init__(runner, self._merged, rows)
        self._data = data
        self._states = states
        self._reading = reading
        self._unit = unit
        self._has_runs = RunningTotal(False, operator.or_)

    def has_runs(self) -> bool:
        """Tell whether a pass has met an interval that continues another."""
        return self._has_runs.result()

    @property
    def key(self) -> Hashable:
        """What two fits share if they read a cohort alike."""
        terms, *rest = self._reading
        return terms.text, *rest

    def keep_with(self, records: Records) -> None:
        """For the next fit that reads them alike."""
        self.hold_beside(records, "intervals", self.key)
        # Rows that are not held pass by again, and then tell of their runs themselves.
        if self.is_held:
            self._has_runs.add(cached_if_resident(records, "runs of intervals", self.key, self.has_runs))

    def _merged(self) -> Iterator[Intervals]:
        for _, intervals in self.pieces():
            self._has_runs.add(bool(intervals.continues.any()))
            yield merged(intervals)

    def in_groups(self, sandwich: Sandwich) -> HostRows:
        """Make a table of the unmerged intervals, with the groups of a sandwich in their owners' place."""

        def pieces() -> Iterator[Intervals]:
            sandwich.restart()
            for records, intervals in self.pieces():
                groups, factors = sandwich.assign(records)
                weights = intervals.weights * factors[intervals.owners]
                yield in_rows(intervals._replace(owners=groups[intervals.owners], weights=weights))

        return HostRows(self._runner, pieces, self._tile_rows)

    def pieces(self) -> Iterator[tuple[Records, Intervals]]:
        for batch in self._data:
            for records in map(batch.in_states(self._states).take, batch.slices()):
                found = intervals_of(records, self._reading)[0]
                yield records, found._replace(weights=found.weights / self._unit)
