"""Cuts paths to a common window: long ones are shortened, and short ones are prolonged or completed."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from cfda_jax.data.aliases import Label
from cfda_jax.data.checks import check_known
from cfda_jax.data.final_states import ends_in_passing
from cfda_jax.data.implied import before_other_gaps, with_fixed_ends
from cfda_jax.data.labels import labels_of, state_mask
from cfda_jax.data.records import CODE, COMPLETED, NO_STATE, PROLONGED, Records, Spells
from cfda_jax.data.spells import lay_out, with_closing_spells
from cfda_jax.data.time_text import time_in_note
from cfda_jax.data.window import check_window, tolerance
from cfda_jax.errors import DataError, listing, show


class _Default(str):
    """A default argument that can be told, by its identity, from the same word given on purpose."""


PROLONG_ALL = _Default("all")
"""The default of `prolong`. Unlike an explicit "all", it refuses to prolong a state that may be left."""


def cut(records: Records, end: float, start: float | None, prolong: Any, fill: Label) -> Records:
    """Make all paths end at `end` and, unless `start` is None, start at `start`.

    A path that ends early is prolonged in its last state if `prolong` allows that. Otherwise it is completed with the
    state `fill`, as is a path that starts late.
    """
    if not isinstance(end, numbers.Real) or not np.isfinite(end):
        raise DataError(f"The end of the cut is {show(end)}.", "Give a finite number.")
    records = replace(with_fixed_ends(records), table_window=None)
    starts, ends = records.starts, records.ends
    if start is None:
        _refuse_later_paths(records, starts > end, end)
        starts_early = starts_late = np.zeros(len(records), bool)
    else:
        check_window((start, end))
        starts_early = starts < start
        starts_late = starts > start

    can_prolong = _prolongable_states(records, prolong)
    ends_early = ends < end
    if prolong is PROLONG_ALL and ends_early.any():
        rounding = tolerance((float(starts.min()), end))
        _refuse_invented_futures(records, ends < end - rounding, end)
    has_end_filled = ends_early & ~can_prolong[records.last_codes]
    is_completed = has_end_filled | starts_late

    fill_code = NO_STATE
    if is_completed.any():
        if fill is None:
            records = before_other_gaps(records)
        records, fill_code = records.with_state(fill)

    if records.has_overlaps:
        cohort = _cut_overlapping(records, end, start, can_prolong, has_end_filled, fill_code)
    else:
        cohort = records.extended(has_end_filled, ends, fill_code)
        if start is not None:
            cohort = cohort.extended(starts_late, start, fill_code, before=True)
        cohort = cohort.extended(ends_early, end, cohort.last_codes)
        cohort = clip(cohort, end, start)

    filler = "a gap" if fill is None else show(fill)
    paths_by_action = {
        "shortened": (ends > end) | starts_early,
        "prolonged in their last state": ends_early & ~has_end_filled,
        f"completed with {filler}": is_completed,
    }
    actions = [f"{mask.sum():,} {action}" for action, mask in paths_by_action.items() if mask.any()]
    if not actions:
        return cohort
    lengthened_before = 0 if records.lengthened is None else records.lengthened
    lengthened = np.select([is_completed, ends_early], [COMPLETED, PROLONGED], lengthened_before).astype(np.int8)
    note = f"Paths were cut at {time_in_note(end, records.scale)}: {', '.join(actions)}."
    return replace(cohort, records_are_as_seen=False, lengthened=lengthened).noted(note)


def is_all(prolong: Any) -> bool:
    """Tell whether `prolong` is the word "all", and not labels of states."""
    return isinstance(prolong, str) and prolong == "all"


def _prolongable_states(records: Records, prolong: Any) -> np.ndarray:
    """Mask the states that go on after a path's end. The extra entry stands for no state."""
    if is_all(prolong):
        return np.ones(len(records.states) + 1, bool)
    labels = labels_of(prolong)
    check_known(records, labels, "prolong")
    return state_mask(records.states, labels)


def _refuse_later_paths(records: Records, starts_after_end: np.ndarray, end: float) -> None:
    """Raise if any path starts only after the cut, so that nothing of it would be left."""
    if starts_after_end.any():
        raise DataError(
            f"{starts_after_end.sum():,} paths start after {show(end)} ({records.name(starts_after_end)}).",
            "Leave them out with paths[paths.starts <= end], or give start= too.",
            "Give a later --cut, or --cut-start too.",
        )


def _refuse_invented_futures(records: Records, ends_early: np.ndarray, end: float) -> None:
    """Raise if any path ends early in a state that others leave."""
    is_invented = ends_early & ends_in_passing(records)
    if not is_invented.any():
        return
    labels = [records.states[code] for code in np.unique(records.last_codes[is_invented]) if code >= 0]
    raise DataError(
        f"{is_invented.sum():,} of {len(records):,} paths end before {show(end)} in a state that may be left "
        f"({listing(labels)}; {records.name(is_invented)}), so a cut would invent their future.",
        f"If their follow-up ended, use paths.censor({show(end)}). If they stayed in their last state, use "
        f'paths.cut({show(end)}, prolong="all").',
        f"If their follow-up ended, use --censor {show(end)}. If they stayed in their last state, use "
        f"--cut {show(end)} --prolong all.",
    )


def _cut_overlapping(
    records: Records,
    end: float,
    start: float | None,
    can_prolong: np.ndarray,
    has_end_filled: np.ndarray,
    fill_code: int,
) -> Records:
    """Cut a cohort whose spells overlap. A path is prolonged in all of its closing states that allow it."""
    starts, ends = records.starts, records.ends
    new_starts = starts if start is None else np.full_like(starts, start)
    new_ends = np.full_like(ends, end)

    spells = records.spells()
    goes_on = (spells.starts == ends[spells.owners]) & can_prolong[spells.codes]
    spells = spells._replace(ends=np.where(goes_on, np.maximum(spells.ends, end), spells.ends))
    if fill_code != NO_STATE:
        everyone = np.arange(len(records))
        fill_codes = np.full(len(records), fill_code, CODE)
        is_prolonged = np.isin(everyone, spells.owners[goes_on])
        after_ends = Spells(everyone, ends, new_ends, fill_codes).take(has_end_filled & ~is_prolonged)
        before_starts = Spells(everyone, new_starts, starts, fill_codes).take(starts > new_starts)
        spells = spells.joined(after_ends, before_starts)
    return clip_spells(records, spells, new_starts, new_ends, end)


def clip(records: Records, end: float, start: float | None) -> Records:
    """Drop what lies outside a window, from paths that all reach into it and are in one state at a time."""
    if records.ends.max(initial=-np.inf) > end:
        was_longer = records.ends > end
        records = records.keep(records.times <= end)
        records = records.extended(was_longer & (records.ends < end), end, records.last_codes)
    if start is not None and records.starts.min(initial=np.inf) < start:
        records = records.keep((records.times >= start) | (records.next_times > start))
        records = _starting_midway(records, records.starts < start)
        records = replace(records, times=np.maximum(records.times, start))
    return records


def _starting_midway(records: Records, is_cut_short: np.ndarray) -> Records:
    """Mark the paths whose first stay has lost its beginning, besides those that are marked already."""
    if records.starts_midway is not None:
        is_cut_short = is_cut_short | records.starts_midway
    return replace(records, starts_midway=is_cut_short)


def clip_spells(records: Records, spells: Spells, new_starts: np.ndarray, new_ends: np.ndarray, end: float) -> Records:
    """Give the cohort new paths: what these spells hold from each individual's new start up to `end`."""
    path_starts = new_starts[spells.owners]
    is_inside = (spells.starts <= end) & ((spells.ends > path_starts) | (spells.starts >= path_starts))
    clipped = spells._replace(starts=np.maximum(spells.starts, path_starts), ends=np.minimum(spells.ends, end))
    clipped = clipped.take(is_inside)
    shortened_owners = spells.owners[is_inside & (spells.starts < path_starts)]
    records = _starting_midway(records, np.bincount(shortened_owners, minlength=len(records)) > 0)

    # A spell that goes on beyond the end closes its path.
    crossing = spells.take(is_inside & (spells.ends > end) & (spells.starts < end))
    at_end = np.full_like(crossing.starts, end)
    clipped = clipped.joined(crossing._replace(starts=at_end, ends=at_end))
    return lay_out(records, with_closing_spells(clipped, new_ends), new_starts, new_ends)
