"""The times at which an effect cannot be told from those who are seen, because a level of its contrast is not.

A term's family is its columns, with those of the intercept and of the terms that it contains. Its levels are the
combinations of values in these columns. An effect needs the levels on both sides of its contrast.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from cfda_jax.covariates.terms import Terms
from cfda_jax.data.aliases import Label
from cfda_jax.data.channels import channels_of
from cfda_jax.data.records import Records
from cfda_jax.engine.totals import merge_over_batches
from cfda_jax.follow_up.overview import Overview
from cfda_jax.regression.intervals import Intervals, covers, union
from cfda_jax.regression.presence import Presence, presences_by_level, states_that_are_left

# A column with more values is a measurement, whose levels are only 0 and the rest.
MAX_VALUES = 32
# Values that agree in so many decimals are the same.
DECIMALS = 9
# Cells are split at so many of the longest stretches. A stretch is passed over if it is a smaller share of its cell.
MAX_SPLITS = 32
NEGLIGIBLE_SHARE = 0.01
# An eigenvalue of at most this share of the largest is 0. A coefficient is determined if its square in the directions
# of these eigenvalues is negligible.
NULL_EIGENVALUE = 1e-11
NEGLIGIBLE_SQUARE = 1e-8

Stretches = Float[np.ndarray, "stretch 4"]
"""The column, the state, the start and the end of each stretch of time for which nothing can be claimed."""


def _channels(records: Records) -> list[Records]:
    return channels_of(records) if records.channels else [records]


class _Survey(NamedTuple):
    """What must be known of the whole cohort before its levels can be followed."""

    values: list[np.ndarray]
    """The distinct values of each column, or one more than `MAX_VALUES` of them."""
    transient: list[Label]
    """The states that somebody leaves."""

    @classmethod
    def of_batch(cls, records: Records, terms: Terms) -> "_Survey":
        columns = terms.of_paths(records).round(DECIMALS)
        values = [pd.unique(column)[: MAX_VALUES + 1] for column in columns.T]
        transient = []
        for channel in _channels(records):
            transient += states_that_are_left(channel)
        return cls(values, transient)

    def merged(self, later: "_Survey") -> "_Survey":
        values = [np.union1d(*pair)[: MAX_VALUES + 1] for pair in zip(self.values, later.values, strict=True)]
        return _Survey(values, transient=list({*self.transient, *later.transient}))


class _Level(NamedTuple):
    """A level of a term, in one channel."""

    channel: int
    term: int
    values: tuple[float, ...]
    """The values in the columns of the term's family."""


def _batch_presences(
    records: Records, terms: Terms, families: list[list[int]], survey: _Survey, edges: Float[np.ndarray, " cell+1"]
) -> dict[_Level, Presence]:
    """Describe when each level of each term is seen in a batch."""
    columns = terms.of_paths(records)
    has_few_values = np.array([len(values) <= MAX_VALUES for values in survey.values])
    scaled_zeros = -terms.centres / terms.scales
    level_values = np.where(has_few_values, columns.round(DECIMALS), columns != scaled_zeros)
    transient = set(survey.transient)

    presences = {}
    for term, family in enumerate(families):
        family_values = level_values[:, family]
        path_levels = pd.DataFrame(family_values).groupby(list(range(len(family)))).ngroup().to_numpy()
        _, first_members = np.unique(path_levels, return_index=True)
        values_by_level = family_values[first_members].tolist()
        for channel_number, channel in enumerate(_channels(records)):
            by_level = presences_by_level(channel, columns[:, family], path_levels, transient, edges)
            for values, presence in zip(values_by_level, by_level, strict=True):
                presences[_Level(channel_number, term, tuple(values))] = presence
    return presences


def _merge_presences(earlier: dict[_Level, Presence], later: dict[_Level, Presence]) -> dict[_Level, Presence]:
    merged = dict(earlier)
    for level, presence in later.items():
        merged[level] = earlier[level].merged(presence) if level in earlier else presence
    return merged


def _is_estimable(products: Float[np.ndarray, "column column"]) -> Bool[np.ndarray, " column"]:
    """Tell which coefficients least squares determines, given the sums of the columns' products."""
    eigenvalues, eigenvectors = np.linalg.eigh(products)
    null_space = eigenvectors[:, eigenvalues <= NULL_EIGENVALUE * eigenvalues.max()]
    return np.square(null_space).sum(axis=1) < NEGLIGIBLE_SQUARE


def _undetermined(levels: list[Presence], edges: Float[np.ndarray, " cell+1"]) -> list[Intervals]:
    """Give for each column of a family the stretches in which the levels that are seen do not determine its effect."""
    seen_times = [level.seen() for level in levels]
    # Between two of these times, the same levels are seen.
    times = np.unique(np.concatenate([edges[[0, -1]], *map(np.ravel, seen_times)]))
    stretches = np.column_stack([times[:-1], times[1:]])
    is_seen = np.column_stack([covers(intervals, times[:-1]) for intervals in seen_times])

    # Each set of levels that are seen together is judged once. Every level counts alike, whatever its size.
    patterns, stretch_patterns = np.unique(is_seen, axis=0, return_inverse=True)
    mean_products = np.stack([level.products / level.products[0, 0] for level in levels])
    by_pattern = np.stack([_is_estimable(mean_products[pattern].sum(axis=0)) for pattern in patterns])
    return [stretches[~is_estimable] for is_estimable in by_pattern[stretch_patterns].T]


def _without_negligible(stretches: Intervals, edges: Float[np.ndarray, " cell+1"]) -> Intervals:
    """Drop the stretches that are very short beside the cell in which they start."""
    starts, ends = stretches.T
    cell_widths = np.diff(edges)[edges[1:-1].searchsorted(starts, side="right")]
    return stretches[ends - starts > NEGLIGIBLE_SHARE * cell_widths]


def _unseen_by_column(
    presences: dict[_Level, Presence], channel: int, families: list[list[int]], edges: Float[np.ndarray, " cell+1"]
) -> dict[int, Intervals]:
    """Give for each column but the intercept the stretches in which any term that holds it leaves it undetermined."""
    by_column: dict[int, list[Intervals]] = {}
    for term, family in enumerate(families):
        levels = [presence for level, presence in presences.items() if (level.channel, level.term) == (channel, term)]
        for column, stretches in zip(family, _undetermined(levels, edges), strict=True):
            by_column.setdefault(column, []).append(stretches)
    return {column: _without_negligible(union(*by_column[column]), edges) for column in sorted(by_column) if column > 0}


def unseen_stretches(
    batches: Iterable[Records], terms: Terms, overview: Overview, edges: Float[np.ndarray, " cell+1"]
) -> Stretches:
    """Find the stretches of time for which nothing can be claimed, in two passes over paths with positive weights."""
    survey = merge_over_batches(lambda records: _Survey.of_batch(records, terms), batches, _Survey.merged)
    families = terms.families()
    presences = merge_over_batches(
        lambda records: _batch_presences(records, terms, families, survey, edges), batches, _merge_presences
    )

    rows = []
    for channel, states in enumerate(overview.channels or [overview.states]):
        codes = [overview.states.index(state) for state in states]
        for column, stretches in _unseen_by_column(presences, channel, families, edges).items():
            for start, end in stretches:
                rows += [(column, code, start, end) for code in codes]
    return np.array(rows, float).reshape(-1, 4)


def stretches_of_effect(unseen: Stretches, column: int, code: int) -> Intervals:
    """Select the stretches that concern one column's effect on one state."""
    return unseen[(unseen[:, 0] == column) & (unseen[:, 1] == code), 2:]


def ends_of_longest(unseen: Stretches) -> Float[np.ndarray, " time"]:
    """Give the times at which the longest stretches begin and end."""
    distinct = np.unique(unseen[:, 2:], axis=0)
    lengths = distinct[:, 1] - distinct[:, 0]
    longest = np.argsort(-lengths, kind="stable")[:MAX_SPLITS]
    return np.unique(distinct[longest])
