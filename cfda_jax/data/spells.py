"""Spells as records: joining them, closing their paths and laying them end to end."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import Roster
from cfda_jax.data.records import CODE, MAX_STATES, NO_STATE, Records, Spells, offsets_of, run_starts


def merge_spells(spells: Spells, touching: bool = False) -> Spells:
    """Join an individual's spells in the same state where they overlap and, if asked, where they touch."""
    if not len(spells.owners):
        return spells
    order = np.lexsort((spells.ends, spells.starts, spells.codes, spells.owners))
    spells = spells.take(order)
    new = run_starts(spells.owners, spells.codes)
    reach = pd.Series(spells.ends).groupby(np.cumsum(new)).cummax().to_numpy()
    new[1:] |= spells.starts[1:] > reach[:-1] if touching else spells.starts[1:] >= reach[:-1]
    heads = np.flatnonzero(new)
    merged = spells.take(heads)._replace(ends=np.maximum.reduceat(spells.ends, heads))
    # Empty spells at one instant have no order but that of their rows.
    return merged.take(np.argsort(order[heads]))


def closed(spells: Spells, ends: np.ndarray) -> Spells:
    """Close each path in the states that last to its end, unless an empty spell there says otherwise."""
    last = ends[spells.owners]
    open_paths = np.ones(len(ends), bool)
    open_paths[spells.owners[spells.starts == last]] = False
    closing = spells.take((spells.ends == last) & open_paths[spells.owners])
    return spells.joined(closing._replace(starts=closing.ends))


def _n_closing(spells: Spells, ends: np.ndarray) -> np.ndarray:
    """How many empty spells close each path in the states that last to its end, as `closed` adds them."""
    at_end = spells.take(spells.ends == ends[spells.owners])
    keys = at_end.owners * MAX_STATES + at_end.codes
    is_empty = at_end.starts == at_end.ends
    is_entry = is_empty & ~np.isin(keys, keys[~is_empty])
    counts = np.bincount(at_end.owners[is_empty], minlength=len(ends))
    counts[at_end.owners[is_entry]] = 0
    # A path that ends in no state is closed by a record without one.
    counts[np.bincount(at_end.owners, minlength=len(ends)) == 0] = 1
    return counts


def lay_out(cohort: Records, spells: Spells, starts: np.ndarray, ends: np.ndarray) -> Records:
    """The cohort's individuals, with these spells as their paths, observed from `starts` to `ends`."""
    everyone = np.arange(len(cohort))
    nothing = np.full(len(cohort), NO_STATE, CODE)
    n_closing = _n_closing(spells, ends)
    # Empty spells without state mark both ends of every path, until a real spell turns out to be there.
    spells = Spells(everyone, starts, starts, nothing).joined(spells, Spells(everyone, ends, ends, nothing))
    spells = spells.take(np.lexsort((spells.ends, spells.starts, spells.owners)))
    first = run_starts(spells.owners)
    last = np.roll(first, -1)
    interrupted = (spells.ends != np.roll(spells.starts, -1)) & ~last
    follows_closing = np.roll((spells.starts == ends[spells.owners]) & ~first, 1)
    kept = np.stack([~first & ~(last & follows_closing), interrupted], axis=1)
    return replace(
        cohort,
        times=np.stack([spells.starts, spells.ends], axis=1)[kept],
        codes=np.stack([spells.codes, np.full_like(spells.codes, NO_STATE)], axis=1)[kept].astype(CODE),
        offsets=offsets_of(kept.sum(axis=1))[np.append(np.flatnonzero(first), len(first))],
        n_closing=n_closing,
    )


def without_paths(people: Roster, states: Iterable[Label]) -> Records:
    """A cohort that `lay_out` has yet to give paths."""
    return people.records(np.empty(0), np.empty(0), np.zeros(len(people.ids) + 1, np.int64), tuple(states))
