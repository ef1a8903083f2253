"""Cohorts from spells, which may leave gaps and overlap."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.clock import read_clock
from cfda_jax.data.columns import Roster, code_states, column, refuse_cells, rows_of
from cfda_jax.data.records import CODE, NO_STATE, Records, Spells, offsets_of, run_starts
from cfda_jax.errors import DataError, listing, show, warn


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


def lay_out(cohort: Records, spells: Spells, starts: np.ndarray, ends: np.ndarray) -> Records:
    """The cohort's individuals, with these spells as their paths, observed from `starts` to `ends`."""
    everyone = np.arange(len(cohort))
    nothing = np.full(len(cohort), NO_STATE, CODE)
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
    )


def without_paths(people: Roster, states: Iterable[Any]) -> Records:
    """A cohort that `lay_out` has yet to give paths."""
    return people.records(np.empty(0), np.empty(0), np.zeros(len(people.ids) + 1, np.int64), tuple(states))


def from_spells(
    table: pd.DataFrame,
    people: Roster,
    start: Any,
    end: Any,
    state: Any,
    states: Iterable[Any] | None,
    window: tuple[float, float] | None,
    unit: str | None,
    origin: str | None,
) -> Records:
    codes, labels = code_states(column(table, state, "state"), states)
    # A row with an id and nothing else: someone who was observed and never entered a state.
    idle = (codes < 0) & column(table, start, "start").isna().to_numpy() & column(table, end, "end").isna().to_numpy()
    if idle.all():
        raise DataError("No row holds a spell.", "Name the columns that hold the start, the end and the state.")
    cohort = without_paths(people, labels)
    table, people = table[~idle], people._replace(owners=people.owners[~idle])
    people.require(table, state, "state")
    clock = read_clock([people.require(table, start, "start"), people.require(table, end, "end")], unit, origin)
    opens, closes = clock.ticks
    backwards = closes < opens
    if backwards.any():
        fault = f"ends a spell before it starts ({people.name(backwards)})"
        refuse_cells(table[end], backwards, fault, "Correct these rows.")
    firsts = pd.Series(opens).groupby(people.owners).transform("min").to_numpy()
    spells = Spells(people.owners, clock.times(opens, firsts), clock.times(closes, firsts), codes[~idle])
    starts, ends = _observed(cohort, spells, window, table)
    merged = merge_spells(spells)
    notes = list(clock.notes)
    if len(merged.owners) < len(spells.owners):
        count = len(spells.owners) - len(merged.owners)
        notes.append(f"{count:,} spells overlap another in the same state, and count once.")
    if empty := int((opens == closes).sum()):
        notes.append(f"{empty:,} spells are empty: they count as visits and add no time.")
    return lay_out(cohort, closed(merged, ends), starts, ends).noted(*notes)


def _observed(
    cohort: Records, spells: Spells, window: tuple[float, float] | None, table: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """When each individual was observed: the common window, or else the span of their spells."""
    if window is None:
        starts, ends = np.full(len(cohort), np.inf), np.full(len(cohort), -np.inf)
        np.minimum.at(starts, spells.owners, spells.starts)
        np.maximum.at(ends, spells.owners, spells.ends)
        if np.isinf(starts).any():
            raise DataError(
                f"There is no spell for {cohort.name(np.isinf(starts))}, so their time under observation is unknown.",
                "Give window=(start, end).",
                "Give --window START,END.",
            )
        return starts, ends
    low, high = check_window(window)
    outside = (spells.starts < low) | (spells.ends > high)
    if outside.any():
        raise DataError(
            f"Spells in {rows_of(table, outside)} ({cohort.name(np.unique(spells.owners[outside]))}) "
            f"reach outside the window {show(low)} to {show(high)}.",
            "Widen the window, then shorten the paths with paths.cut(end, start).",
            "Widen --window, and shorten the paths with --cut.",
        )
    return np.full(len(cohort), low), np.full(len(cohort), high)


def check_window(window: Any) -> tuple[float, float]:
    try:
        low, high = map(float, window)
    except (TypeError, ValueError):
        low = high = np.nan
    if not (np.isfinite([low, high]).all() and low < high):
        raise DataError(f"The window is {show(window)}.", "Give two finite numbers, the start before the end.")
    return low, high


def align(ids: pd.Index, others: pd.Index, name: Any) -> np.ndarray:
    """Where each of `ids` is in `others`, which must hold the same individuals."""
    if ids.equals(others):
        return np.arange(len(ids))
    remedy = "Select the individuals that all have in common first, with .select(ids)."
    if not (ids.is_unique and others.is_unique):
        raise DataError(f"{show(name)} cannot be matched by id, because ids repeat.", "Give each individual one id.")
    places = others.get_indexer(ids)
    if (places < 0).any():
        raise DataError(f"{show(name)} lacks ids {listing(ids[places < 0])}.", remedy)
    if len(others) > len(ids):
        raise DataError(f"Ids {listing(others[~others.isin(ids)])} of {show(name)} are missing elsewhere.", remedy)
    return places


def combine(channels: Mapping[Any, Records]) -> Records:
    """Channels of the same individuals as one cohort, with states named `channel:state`."""
    if not channels:
        raise DataError("There are no channels to combine.", 'Give a dict such as {"job": jobs, "family": families}.')
    first = next(iter(channels.values()))
    parts: list[Spells] = []
    states: list[str] = []
    for name, channel in channels.items():
        channel = channel.take(align(first.ids, channel.ids, name))
        differing = (channel.starts != first.starts) | (channel.ends != first.ends)
        if differing.any():
            raise DataError(
                f"Channel {show(name)} is observed over other times than the first for {first.name(differing)}.",
                "Give all channels one window with cut(end, start) or normalize_time().",
            )
        if (channel.weights != first.weights).any():
            warn(
                f"Channel {show(name)} has other weights for {first.name(channel.weights != first.weights)}. "
                "Those of the first channel are used."
            )
        spells = channel.spells()
        parts.append(spells._replace(codes=spells.codes + len(states)))
        states += [f"{name}:{label}" for label in channel.states]
    if len(set(states)) < len(states):
        raise DataError("Two channels and their states give the same name.", "Rename a channel.")
    return lay_out(replace(first, states=tuple(states)), parts[0].joined(*parts[1:]), first.starts, first.ends)
