"""Paths as the intervals between their records, and the jumps that may join these."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import shortest_path

from cfda_jax.aliases import States
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.edit import labels_of, refuse_overlaps, require_exclusive
from cfda_jax.data.records import Records
from cfda_jax.data.visits import as_visits
from cfda_jax.errors import DataError, listing, show
from cfda_jax.kernels.rates import Intervals


def _taken(intervals: Intervals, rows: np.ndarray) -> Intervals:
    return Intervals(*(field.take(rows, axis=0) for field in intervals))


def merged(intervals: Intervals) -> Intervals:
    """Equal intervals as one, from the shortest to the longest, so that those in a tile need as many squarings."""
    _, before, after, lengths, weights, columns = intervals
    order = np.argsort(lengths)
    # Where nearly all lengths differ, looking for equal intervals costs more than it saves.
    if np.count_nonzero(np.diff(lengths[order])) > 0.9 * len(order):
        return _taken(intervals, order)
    table = pd.DataFrame(np.column_stack([before, after, lengths, columns[:, 1:]]))
    kinds = table.groupby(list(table.columns), sort=False).ngroup().to_numpy()
    rows = np.empty(kinds.max(initial=-1) + 1, np.intp)
    rows[kinds] = np.arange(len(kinds))
    order = np.argsort(lengths[rows], kind="stable")
    return _taken(intervals, rows[order])._replace(weights=np.bincount(kinds, weights)[order].astype(float))


def intervals_of(records: Records, terms: Terms, at_visits: bool) -> Intervals:
    refuse_overlaps(records, "A Markov model")
    if at_visits:
        records = as_visits(records)
    else:
        require_exclusive(records, "A Markov model")
    owners, times, codes = records.owners, records.times, records.codes.astype(np.int32)
    if at_visits:
        owners, times, codes = (own[codes >= 0] for own in (owners, times, codes))
    rows = np.flatnonzero((owners[1:] == owners[:-1]) & (codes[:-1] >= 0) & (records.weights[owners[1:]] > 0))
    owners, before, after, lengths = owners[rows], codes[rows], codes[rows + 1], times[rows + 1] - times[rows]
    after = np.where(after < 0, before, after)
    if at_visits and (tied := (lengths == 0) & (before != after)).any():
        raise DataError(
            f"Two states are seen at one time, such as {show(times[rows[tied][0]])} "
            f"({records.name(np.unique(owners[tied]))}).",
            "Keep one state for each visit, or move the later one a little.",
        )
    found = Intervals(owners, before, after, lengths, records.weights[owners], terms.of_paths(records)[owners])
    return _taken(found, np.flatnonzero((lengths > 0) | (before != after)))


class Jumps(NamedTuple):
    """What a chain may do."""

    states: States
    origins: np.ndarray
    targets: np.ndarray
    dated: np.ndarray
    """By state, whether a record dates the jump into it."""

    def matrix(self, values: np.ndarray | float) -> Float[np.ndarray, "*batch from to"]:
        table = np.zeros((*np.shape(values)[:-1], len(self.states), len(self.states)))
        table[..., self.origins, self.targets] = values
        return table

    def name(self, jump: int) -> str:
        return f"{show(self.states[self.origins[jump]])} to {show(self.states[self.targets[jump]])}"

    def possible(self, at_visits: bool) -> Bool[np.ndarray, "from to"]:
        """Which state a record can have after which."""
        direct = self.matrix(1.0) + np.eye(len(self.states))
        return np.isfinite(shortest_path(direct, unweighted=True)) if at_visits else direct > 0

    def check(self, records: Records, intervals: Intervals, at_visits: bool) -> None:
        if (bad := ~self.possible(at_visits)[intervals.before, intervals.after]).any():
            before, after = intervals.before[bad][0], intervals.after[bad][0]
            who = np.unique(intervals.owners[(intervals.before == before) & (intervals.after == after)])
            raise DataError(
                f"State {show(self.states[before])} is followed by {show(self.states[after])} "
                f"({records.name(who)}), which the allowed jumps cannot join."
                + (f" So it is with {bad.sum():,} pairs of records in all." if bad.sum() > len(who) else ""),
                "Add a jump to allowed=, or correct these paths.",
                "Add a jump to --allowed, or correct these paths.",
            )


def jumps_of(states: States, seen: np.ndarray, allowed: Any, exact_states: Any) -> Jumps:
    """By default the jumps between the states that were `seen` to follow one another."""
    pairs, dated = [] if allowed is None else list(allowed), labels_of(exact_states)
    if any(not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2 or pair[0] == pair[1] for pair in pairs):
        raise DataError(f"allowed is {show(allowed)}.", "Give pairs of different states, such as [(1, 2), (2, 3)].")
    for name, labels in (("allowed", [own for pair in pairs for own in pair]), ("exact_states", dated)):
        if unknown := [label for label in dict.fromkeys(labels) if label not in states]:
            raise DataError(
                f"{name} names {listing(unknown)}, which is no state.", f"The states are {listing(states, 12)}."
            )
    table = (seen > 0) & ~np.eye(len(states), dtype=bool) & (allowed is None)
    for before, after in pairs:
        table[states.index(before), states.index(after)] = True
    origins, targets = np.nonzero(table)
    return Jumps(states, origins, targets, np.array([label in dated for label in states]))
