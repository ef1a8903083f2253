"""Turns spells into records: merges them, closes their paths, and lays them end to end."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cfda_jax.data.ragged import offsets_of, run_starts
from cfda_jax.data.records import CODE, MAX_STATES, NO_STATE, Records, Spells


def merge_spells(spells: Spells, touching: bool = False) -> Spells:
    """Join an individual's spells in the same state where they overlap and, if asked, where they touch."""
    if not len(spells.owners):
        return spells
    order = np.lexsort((spells.ends, spells.starts, spells.codes, spells.owners))
    spells = spells.take(order)

    # A merged spell begins with each individual's state, and wherever all its earlier spells are over.
    begins_merged = run_starts(spells.owners, spells.codes)
    latest_ends = pd.Series(spells.ends).groupby(np.cumsum(begins_merged)).cummax().to_numpy()
    if touching:
        begins_merged[1:] |= spells.starts[1:] > latest_ends[:-1]
    else:
        begins_merged[1:] |= spells.starts[1:] >= latest_ends[:-1]
    firsts = np.flatnonzero(begins_merged)
    merged = spells.take(firsts)._replace(ends=np.maximum.reduceat(spells.ends, firsts))
    # Empty spells at one instant have no order but that of their rows, so that order is restored.
    return merged.take(np.argsort(order[firsts]))


def hand_over_spells(spells: Spells) -> Spells:
    """Make a spell end where the next in its state starts, and give that one the rest of its time.

    The states hold at the same times as after `merge_spells`, but every start stays a record.
    """
    if not len(spells.owners):
        return spells
    order = np.lexsort((spells.ends, spells.starts, spells.codes, spells.owners))
    by_state = spells.take(order)
    begins_state = run_starts(by_state.owners, by_state.codes)
    latest_ends = pd.Series(by_state.ends).groupby(np.cumsum(begins_state)).cummax().to_numpy()
    next_starts = np.where(np.roll(begins_state, -1), np.inf, np.roll(by_state.starts, -1))
    ends = np.empty_like(spells.ends)
    ends[order] = np.minimum(latest_ends, next_starts)
    return spells._replace(ends=ends)


def covered_time(spells: Spells, touching: bool = False) -> Spells:
    """Merge spells whatever their states, into the stretches of time that any of them covers. All get the code 0."""
    return merge_spells(spells._replace(codes=np.zeros_like(spells.codes)), touching)


def with_closing_spells(spells: Spells, ends: np.ndarray) -> Spells:
    """Close each path with empty spells in the states that last to its end, unless it has an empty spell there."""
    path_ends = ends[spells.owners]
    is_open = np.ones(len(ends), bool)
    is_open[spells.owners[spells.starts == path_ends]] = False
    lasting = spells.take((spells.ends == path_ends) & is_open[spells.owners])
    return spells.joined(lasting._replace(starts=lasting.ends))


def lay_out(cohort: Records, spells: Spells, starts: np.ndarray, ends: np.ndarray) -> Records:
    """Give the cohort's individuals these spells as their paths, which are observed from `starts` to `ends`."""
    n_closing = _count_closing_records(spells, ends)

    # Empty spells without state mark both ends of every path.
    everyone = np.arange(len(cohort))
    no_states = np.full(len(cohort), NO_STATE, CODE)
    start_marks = Spells(everyone, starts, starts, no_states)
    end_marks = Spells(everyone, ends, ends, no_states)
    spells = start_marks.joined(spells, end_marks)
    spells = spells.take(np.lexsort((spells.ends, spells.starts, spells.owners)))
    is_start_mark = run_starts(spells.owners)
    is_end_mark = np.roll(is_start_mark, -1)

    # A spell has up to two records. The one at its start is dropped for a start mark, and for an end mark if a real
    # spell closes the path. The one at its end has no state, and is needed unless the next spell starts just then.
    follows_closing_spell = np.roll((spells.starts == ends[spells.owners]) & ~is_start_mark, 1)
    has_start_record = ~is_start_mark & ~(is_end_mark & follows_closing_spell)
    has_end_record = (spells.ends != np.roll(spells.starts, -1)) & ~is_end_mark
    is_kept = np.stack([has_start_record, has_end_record], axis=1)
    times = np.stack([spells.starts, spells.ends], axis=1)[is_kept]
    codes = np.stack([spells.codes, np.full_like(spells.codes, NO_STATE)], axis=1)[is_kept]

    spell_offsets = np.append(np.flatnonzero(is_start_mark), len(is_start_mark))
    offsets = offsets_of(is_kept.sum(axis=1))[spell_offsets]
    return replace(cohort, times=times, codes=codes.astype(CODE), offsets=offsets, n_closing=n_closing)


def _count_closing_records(spells: Spells, ends: np.ndarray) -> np.ndarray:
    """Count for each path the empty spells at its end that only close it, as `with_closing_spells` adds them."""
    at_end = spells.take(spells.ends == ends[spells.owners])
    is_empty = at_end.starts == at_end.ends
    counts = np.bincount(at_end.owners[is_empty], minlength=len(ends))

    # An empty spell in a state that did not last until then is a real jump, with which its path ends.
    owner_and_state = at_end.owners * MAX_STATES + at_end.codes
    is_entry = is_empty & ~np.isin(owner_and_state, owner_and_state[~is_empty])
    counts[at_end.owners[is_entry]] = 0

    # A path that ends in no state is closed by a record without one.
    counts[np.bincount(at_end.owners, minlength=len(ends)) == 0] = 1
    return counts
