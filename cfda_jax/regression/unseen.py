"""The times at which an effect cannot be told from those who are seen, because a level of its contrast is not."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from cfda_jax.covariates.terms import Terms
from cfda_jax.data.aliases import Label
from cfda_jax.data.channels import channels_of
from cfda_jax.data.records import Records, Spells
from cfda_jax.engine.totals import merge_over_batches
from cfda_jax.follow_up.overview import Overview

# A column with more values is a measurement, whose levels are only 0 and the rest.
MAX_VALUES = 32
# Once nobody of a level is seen who may still move, the level stays known if at most this share of it is unfinished.
UNFINISHED_SHARE = 0.05
# Cells are split at so many of the longest stretches. A stretch is passed over if it is a smaller share of its cell.
MAX_SPLITS, NEGLIGIBLE_SHARE = 32, 0.01

Intervals = Float[np.ndarray, "interval 2"]
Level = tuple[int, int, tuple[float, ...]]
"""The number of a channel, that of a term, and the values of the term's columns."""


def _union(intervals: Intervals) -> Intervals:
    if not len(intervals):
        return intervals
    starts, ends = np.sort(intervals[:, 0]), np.sort(intervals[:, 1])
    is_apart = starts[1:] > ends[:-1]
    return np.column_stack([starts[np.append(True, is_apart)], ends[np.append(is_apart, True)]])


def covers(intervals: Intervals, times: Float[np.ndarray, " time"]) -> Bool[np.ndarray, " time"]:
    """Tell which times lie within some intervals, which are in order and do not overlap."""
    return intervals.ravel().searchsorted(times, side="right") % 2 == 1


class _Presence(NamedTuple):
    """When the members of a level are seen."""

    products: Float[np.ndarray, "column column"]
    """The sums of the products of their columns."""
    moving: Intervals
    """When one of them is seen who may still move."""
    finished: Intervals
    """When one of them is seen in a state that nobody leaves."""
    exits: Float[np.ndarray, "2 cell"]
    """The weight of those who are lost in each cell of time, and of those who finish there."""

    def merged(self, other: "_Presence") -> "_Presence":
        return _Presence(
            self.products + other.products,
            _union(np.vstack([self.moving, other.moving])),
            _union(np.vstack([self.finished, other.finished])),
            self.exits + other.exits,
        )

    def seen(self) -> Intervals:
        """Those who have finished say nothing of the others, unless by Kaplan-Meier hardly any others are left."""
        at_risk = self.exits.sum(axis=0)[::-1].cumsum()[::-1]
        unfinished = np.prod(1 - self.exits[1, at_risk > 0] / at_risk[at_risk > 0])
        if unfinished > UNFINISHED_SHARE:
            return self.moving
        return _union(np.vstack([self.moving, self.finished.clip(min=self.moving.max(initial=-np.inf))]))


def _channels(records: Records) -> list[Records]:
    return channels_of(records) if records.channels else [records]


def _states_left(records: Records) -> list[Label]:
    """List the states from which somebody moves on. Of states that overlap, those are all but the absorbing ones."""
    assert records.censoring is not None
    left: list[Label] = []
    for channel in _channels(records):
        if channel.has_overlaps or not (channel.is_exclusive or channel.gaps_are_unknown):
            left += [state for state in channel.states if state not in records.censoring.absorbing]
            continue
        spells = channel.spells()
        moves_on = (spells.owners[1:] == spells.owners[:-1]) & (spells.codes[1:] != spells.codes[:-1])
        left += [channel.states[code] for code in pd.unique(spells.codes[:-1][moves_on])]
    return left


def _known_spells(records: Records) -> Spells:
    """Give the stretches in which each path's state is known."""
    if records.gaps_are_unknown and not records.is_exclusive:
        return records.spells()
    return Spells(np.arange(len(records)), records.starts, records.ends, np.zeros(len(records), int))


def _presences(
    records: Records, columns: np.ndarray, levels: Int[np.ndarray, " path"], left: set[Label], edges: np.ndarray
) -> list[_Presence]:
    """Describe each level of a batch, in the order of their numbers."""
    is_final = np.array([state not in left for state in records.states] + [False])[records.codes]
    finishes = np.minimum.reduceat(np.where(is_final, records.times, np.inf), records.offsets[:-1])
    known = _known_spells(records)
    moving = known._replace(ends=np.minimum(known.ends, finishes[known.owners]))
    finished = known._replace(starts=np.maximum(known.starts, finishes[known.owners]))
    has_finished = np.isfinite(finishes)
    exit_cells = edges[1:-1].searchsorted(np.where(has_finished, finishes, records.ends))
    was_seen = np.bincount(known.owners, known.ends - known.starts, len(records)) > 0
    exits = np.zeros((levels.max() + 1, 2, len(edges) - 1))
    np.add.at(exits, (levels, has_finished.astype(int), exit_cells), records.weights * was_seen)

    def by_level(rows: np.ndarray, owners: np.ndarray) -> list[np.ndarray]:
        sizes = np.bincount(levels[owners], minlength=len(exits))
        return np.split(rows[np.argsort(levels[owners], kind="stable")], sizes.cumsum()[:-1])

    def unions(spells: Spells) -> list[Intervals]:
        lasting = spells.take(spells.ends > spells.starts)
        return list(map(_union, by_level(np.column_stack([lasting.starts, lasting.ends]), lasting.owners)))

    products = [rows.T @ rows for rows in by_level(columns, np.arange(len(records)))]
    return list(map(_Presence, products, unions(moving), unions(finished), exits))


def _is_estimable(products: Float[np.ndarray, "column column"]) -> Bool[np.ndarray, " column"]:
    """Tell which coefficients least squares determines, given the sums of the columns' products."""
    values, vectors = np.linalg.eigh(products)
    return np.square(vectors[:, values <= 1e-11 * values.max()]).sum(axis=1) < 1e-8


def _undetermined(presences: list[_Presence], edges: np.ndarray) -> list[Intervals]:
    """For each column of a term, give the stretches in which the levels that are seen do not determine its effect."""
    seen = [presence.seen() for presence in presences]
    times = np.unique(np.concatenate([edges[[0, -1]], *map(np.ravel, seen)]))
    stretches = np.column_stack([times[:-1], times[1:]])
    is_seen = np.column_stack([covers(intervals, times[:-1]) for intervals in seen])
    patterns, places = np.unique(is_seen, axis=0, return_inverse=True)
    means = np.stack([presence.products / presence.products[0, 0] for presence in presences])
    is_estimable = np.stack([_is_estimable(means[pattern].sum(axis=0)) for pattern in patterns])[places]
    return [stretches[~column] for column in is_estimable.T]


def _survey(batches: Iterable[Records], terms: Terms) -> tuple[Bool[np.ndarray, " column"], set[Label]]:
    """Find the columns that have few values, and the states that somebody leaves."""

    def of_batch(records: Records) -> tuple[list[np.ndarray], list[Label]]:
        values = [pd.unique(column)[: MAX_VALUES + 1] for column in terms.of_paths(records).round(9).T]
        return values, _states_left(records)

    def merged(one: tuple[list, list], other: tuple[list, list]) -> tuple[list[np.ndarray], list[Label]]:
        values = [np.union1d(*pair)[: MAX_VALUES + 1] for pair in zip(one[0], other[0], strict=True)]
        return values, list({*one[1], *other[1]})

    values, left = merge_over_batches(of_batch, batches, merged)
    return np.array([len(column) <= MAX_VALUES for column in values]), set(left)


def unseen_stretches(
    batches: Iterable[Records], terms: Terms, overview: Overview, edges: Float[np.ndarray, " edge"]
) -> Float[np.ndarray, "stretch 4"]:
    """List the column, the state, the start and the end of each stretch of time for which nothing can be claimed.

    A term's levels are the combinations of values in its columns, with those of the terms that it contains. An effect
    needs the levels on both sides of its contrast. All paths have a positive weight.
    """
    has_few_values, left = _survey(batches, terms)
    families = terms.families()
    zeros = -terms.centres / terms.scales

    def of_batch(records: Records) -> dict[Level, tuple[np.ndarray, ...]]:
        columns = terms.of_paths(records)
        values = np.where(has_few_values, columns.round(9), columns != zeros)
        presences: dict[Level, tuple[np.ndarray, ...]] = {}
        for term, family in enumerate(families):
            levels = pd.DataFrame(values[:, family]).groupby(list(range(len(family)))).ngroup().to_numpy()
            members = np.unique(levels, return_index=True)[1]
            keys = list(map(tuple, values[members][:, family].tolist()))
            for number, channel in enumerate(_channels(records)):
                described = _presences(channel, columns[:, family], levels, left, edges)
                presences |= {(number, term, key): tuple(fields) for key, fields in zip(keys, described, strict=True)}
        return presences

    def merged(one: dict[Level, tuple], other: dict[Level, tuple]) -> dict[Level, tuple]:
        shared = {level: _Presence(*one[level]).merged(_Presence(*other[level])) for level in one.keys() & other.keys()}
        return one | other | {level: tuple(presence) for level, presence in shared.items()}

    presences = merge_over_batches(of_batch, batches, merged)
    rows = []
    for number, states in enumerate(overview.channels or [overview.states]):
        by_column: list[list[Intervals]] = [[] for _ in terms.names]
        for term, family in enumerate(families):
            levels = [_Presence(*fields) for level, fields in presences.items() if level[:2] == (number, term)]
            for column, stretches in zip(family, _undetermined(levels, edges), strict=True):
                by_column[column].append(stretches)
        for column, parts in enumerate(by_column[1:], 1):
            for start, end in _lasting(_union(np.vstack(parts)), edges):
                rows += [(column, overview.states.index(state), start, end) for state in states]
    return np.array(rows, float).reshape(-1, 4)


def _lasting(stretches: Intervals, edges: np.ndarray) -> Intervals:
    cell_widths = np.diff(edges)[edges[1:-1].searchsorted(stretches[:, 0], side="right")]
    return stretches[stretches[:, 1] - stretches[:, 0] > NEGLIGIBLE_SHARE * cell_widths]


def breaks_of(unseen: Float[np.ndarray, "stretch 4"]) -> Float[np.ndarray, " time"]:
    """Give the times at which the longest stretches begin and end."""
    stretches = np.unique(unseen[:, 2:], axis=0)
    return np.unique(stretches[np.argsort(stretches[:, 0] - stretches[:, 1], kind="stable")[:MAX_SPLITS]])
