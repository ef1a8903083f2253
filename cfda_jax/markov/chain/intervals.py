"""Cuts paths into intervals of constant rates: at records, at change times, and where a covariate changes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from cfda_jax.covariates.changing import changes_in, covariates_by_change
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.changes import Changes
from cfda_jax.data.checks import refuse_overlaps, require_exclusive
from cfda_jax.data.ragged import ranges, run_starts
from cfda_jax.data.records import NO_STATE, Records
from cfda_jax.data.visits import as_visits
from cfda_jax.errors import DataError, show
from cfda_jax.kernels.markov.rates import Intervals


class IntervalRules(NamedTuple):
    """How a model cuts its paths into intervals."""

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
    """Intervals that still have their place in time, and no covariates yet. See `Intervals` for the fields."""

    owners: Int[np.ndarray, " span"]
    before: Int[np.ndarray, " span"]
    after: Int[np.ndarray, " span"]
    continues: Bool[np.ndarray, " span"]
    starts: Float[np.ndarray, " span"]
    ends: Float[np.ndarray, " span"]

    @property
    def lengths(self) -> Float[np.ndarray, " span"]:
        return self.ends - self.starts

    def where(self, is_kept: Bool[np.ndarray, " span"]) -> "Spans":
        """Keep the marked spans."""
        rows = np.flatnonzero(is_kept)
        return Spans._make(field.take(rows) for field in self)

    def split(
        self,
        cuts: Float[np.ndarray, " cut"],
        first_cuts: Int[np.ndarray, " span"],
        stop_cuts: Int[np.ndarray, " span"],
        at_visits: bool,
    ) -> "Spans":
        """Split each span at the times `cuts[first:stop]`. Exact times know the state there, and visits do not."""
        n_pieces = np.maximum(stop_cuts - first_cuts, 0) + 1
        if (n_pieces == 1).all():
            return self
        pieces = Spans._make(field.repeat(n_pieces) for field in self)
        closing_cuts = ranges(first_cuts, n_pieces)
        is_first = closing_cuts == first_cuts.repeat(n_pieces)
        is_last = np.roll(is_first, -1)
        state_at_cut = NO_STATE if at_visits else pieces.before
        return pieces._replace(
            after=np.where(is_last, pieces.after, state_at_cut),
            continues=np.where(is_first, pieces.continues, at_visits),
            starts=np.where(is_first, pieces.starts, cuts.take(closing_cuts - 1, mode="clip")),
            ends=np.where(is_last, pieces.ends, cuts.take(closing_cuts, mode="clip")),
        )


def between_records(records: Records, at_visits: bool) -> Spans:
    """Make a span from each record to the next, for the individuals who have a positive weight."""
    refuse_overlaps(records, "A Markov model")
    if at_visits:
        records = as_visits(records)
    else:
        require_exclusive(records, "A Markov model")

    owners = records.owners
    times = records.times
    codes = records.codes.astype(np.int32)
    if at_visits and not records.is_exclusive:
        # A visit without a state is passed over.
        has_state = codes >= 0
        owners, times, codes = owners[has_state], times[has_state], codes[has_state]

    starts_a_span = (owners[1:] == owners[:-1]) & (codes[:-1] >= 0) & (records.weights[owners[1:]] > 0)
    rows = np.flatnonzero(starts_a_span)
    before = codes[rows]
    next_codes = codes[rows + 1]
    spans = Spans(
        owners=owners[rows],
        before=before,
        # A stay that runs into a gap ends without a jump.
        after=np.where(next_codes < 0, before, next_codes),
        continues=np.zeros(len(rows), bool),
        starts=times[rows],
        ends=times[rows + 1],
    )
    return _without_empty_spans(records, spans, at_visits)


def _without_empty_spans(records: Records, spans: Spans, at_visits: bool) -> Spans:
    """Drop the spans that have neither a length nor a jump. Raise if a visit shows two states."""
    is_instant = spans.starts == spans.ends
    if not is_instant.any():
        return spans
    changes_state = spans.before != spans.after
    is_tied = is_instant & changes_state
    if at_visits and is_tied.any():
        raise DataError(
            f"Two states are seen at one time, such as {show(spans.starts[is_tied][0])} "
            f"({records.name(np.unique(spans.owners[is_tied]))}).",
            "Keep one state for each visit, or move the later one a little.",
        )
    return spans.where(~is_instant | changes_state)


def _without_unknown_time(spans: Spans, is_known: Bool[np.ndarray, " span"], is_hidden: bool) -> Spans:
    """Drop the spans whose covariates are not known, and all others between the same two seen states."""
    ends_seen = spans.after >= 0
    pair_numbers: np.ndarray = np.cumsum(ends_seen) - ends_seen
    n_unknown_by_pair = np.bincount(pair_numbers, ~is_known)
    is_lost = n_unknown_by_pair[pair_numbers] > 0
    if is_hidden:
        # The true state would be unknown where the path resumed, so the rest of it goes too.
        is_lost = pd.Series(is_lost).groupby(spans.owners).cummax().to_numpy()
    return spans.where(~is_lost)


def _split_at_covariate_changes(
    records: Records, spans: Spans, changes: Changes, rules: IntervalRules
) -> tuple[Spans, Float[np.ndarray, "span column"]]:
    """Split spans where a covariate changes, and give each piece the columns of the values that are in force."""
    first_changes = changes.search(spans.owners, spans.starts)
    stop_changes = changes.search(spans.owners, spans.ends, "left")
    spans = spans.split(changes.times, first_changes, stop_changes, rules.at_visits)
    if rules.skips_unknown and not changes.is_known.all():
        is_known = changes.is_known[changes.in_force(spans.owners, spans.starts)]
        spans = _without_unknown_time(spans, is_known, rules.is_hidden)
        changes = changes.rows(np.flatnonzero(changes.is_known))
    columns_by_change = rules.terms.at(covariates_by_change(records, changes), records.ids[changes.owners])
    return spans, columns_by_change[changes.in_force(spans.owners, spans.starts)]


class SeenStates(NamedTuple):
    """The visits at which a state was seen."""

    owners: Int[np.ndarray, " visit"]
    times: Float[np.ndarray, " visit"]
    codes: Int[np.ndarray, " visit"]


def seen_states(records: Records) -> SeenStates:
    """List the visits at which a state was seen. A record that repeats the time of the one before is no new visit."""
    visits = as_visits(records)
    rows = np.flatnonzero(visits.codes >= 0)
    rows = rows[run_starts(visits.owners[rows], visits.times[rows])]
    return SeenStates(visits.owners[rows], visits.times[rows], visits.codes[rows].astype(int))


def _with_first_visits(records: Records, intervals: Intervals) -> Intervals:
    """Put each first visit before its path, as an interval of no length from an unknown state."""
    seen = seen_states(records)
    is_first = run_starts(seen.owners) & (records.weights[seen.owners] > 0)
    owners = seen.owners[is_first]
    first_visits = Intervals(
        owners=owners,
        before=NO_STATE,
        after=seen.codes[is_first],
        continues=False,
        lengths=0,
        weights=records.weights[owners],
        columns=0,
    )
    later_intervals = intervals._replace(continues=np.ones_like(intervals.continues))
    positions = intervals.owners.searchsorted(owners)
    return Intervals._make(
        np.insert(later, positions, first, axis=0) for later, first in zip(later_intervals, first_visits, strict=True)
    )


def cut_into_intervals(records: Records, rules: IntervalRules) -> Intervals:
    """Cut a batch into intervals, in the order of paths and of time.

    The columns are those of the formula, and then an indicator of each period but the first.
    """
    spans = between_records(records, rules.at_visits)
    if rules.is_hidden:
        has_earlier_span = np.diff(spans.owners, prepend=-1) == 0
        spans = spans._replace(continues=has_earlier_span)

    change_times = np.array(rules.change_times, float)
    if len(change_times):
        first_cuts = change_times.searchsorted(spans.starts, "right")
        stop_cuts = change_times.searchsorted(spans.ends)
        spans = spans.split(change_times, first_cuts, stop_cuts, rules.at_visits)

    changes = changes_in(records, rules.terms.variables)
    if changes is None:
        columns = rules.terms.of_paths(records)[spans.owners]
    else:
        spans, columns = _split_at_covariate_changes(records, spans, changes, rules)

    if len(change_times):
        periods = change_times.searchsorted(spans.starts, "right")
        period_indicators = np.eye(len(change_times) + 1)[periods, 1:]
        columns = np.hstack([columns, period_indicators])

    intervals = Intervals(
        owners=spans.owners,
        before=spans.before,
        after=spans.after,
        continues=spans.continues,
        lengths=spans.lengths,
        weights=records.weights[spans.owners],
        columns=columns,
    )
    return _with_first_visits(records, intervals) if rules.misreads_first else intervals
