"""New cohorts from old: windows, time scales and states."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cfda_jax.data.aliases import Label, States
from cfda_jax.data.final_states import ends_in_passing
from cfda_jax.data.implied import before_other_gaps, relabelled_after, with_fixed_ends
from cfda_jax.data.records import CODE, COMPLETED, NO_STATE, PROLONGED, Records, Spells, TimeScale, run_starts
from cfda_jax.data.spells import closed, lay_out, merge_spells
from cfda_jax.data.time_text import time_in_note
from cfda_jax.data.window import check_window, tolerance
from cfda_jax.errors import DataError, check_choice, check_share, listing, show


class Unspoken(str):
    """A default that can be told from the same word given on purpose."""


PROLONG_ALL = Unspoken("all")


def labels_of(given: Any) -> list[Label]:
    """None, one label or several, as a list."""
    return [] if given is None else [given] if isinstance(given, str | numbers.Number) else list(given)


def _refuse_invented_futures(records: Records, short: np.ndarray, end: float) -> None:
    invented = short & ends_in_passing(records)
    if not invented.any():
        return
    labels = [records.states[code] for code in np.unique(records.codes[records.lasts[invented]]) if code >= 0]
    raise DataError(
        f"{invented.sum():,} of {len(records):,} paths end before {show(end)} in a state that may be left "
        f"({listing(labels)}; {records.name(invented)}), so a cut would invent their future.",
        f"If their follow-up ended, use paths.censor({show(end)}). If they stayed in their last state, use "
        f'paths.cut({show(end)}, prolong="all").',
        f"If their follow-up ended, use --censor {show(end)}. If they stayed in their last state, use "
        f"--cut {show(end)} --prolong all.",
    )


def check_known(records: Records, labels: Iterable[Label], argument: str) -> None:
    unknown = [label for label in labels if label not in records.states]
    if unknown:
        raise DataError(
            f"{argument} names {listing(unknown)}, which is no state.", f"The states are {listing(records.states, 12)}."
        )


def _prolonged_states(records: Records, prolong: Any) -> np.ndarray:
    """Whether each state goes on after a path's end. The extra entry stands for no state."""
    if isinstance(prolong, str) and prolong == "all":
        return np.ones(len(records.states) + 1, bool)
    labels = labels_of(prolong)
    check_known(records, labels, "prolong")
    return np.array([*(label in labels for label in records.states), False])


def cut(records: Records, end: float, start: float | None, prolong: Any, fill: Label) -> Records:
    if not isinstance(end, numbers.Real) or not np.isfinite(end):
        raise DataError(f"The end of the cut is {show(end)}.", "Give a finite number.")
    records = replace(with_fixed_ends(records), table_window=None)
    starts, ends = records.starts, records.ends
    if start is not None:
        check_window((start, end))
    elif (starts > end).any():
        raise DataError(
            f"{(starts > end).sum():,} paths start after {show(end)} ({records.name(starts > end)}).",
            "Leave them out with paths[paths.starts <= end], or give start= too.",
            "Give a later --cut, or --cut-start too.",
        )
    carried = _prolonged_states(records, prolong)
    short, late = ends < end, starts > (np.inf if start is None else start)
    filled = short & ~carried[records.codes[records.lasts]]
    if prolong is PROLONG_ALL and short.any():
        _refuse_invented_futures(records, ends < end - tolerance((float(starts.min()), end)), end)
    if fill is None and (filled | late).any():
        records = before_other_gaps(records)
    records, filler = records.with_state(fill) if filled.any() or late.any() else (records, NO_STATE)
    if records.has_overlaps:
        cohort = _cut_overlapping(records, end, start, carried, filled, filler)
    else:
        cohort = records.extended(filled, ends, filler).extended(late, start or 0.0, filler, before=True)
        cohort = clip(cohort.extended(short, end, cohort.codes[cohort.lasts]), end, start)
    counts = {
        "shortened": (ends > end) | (starts < (-np.inf if start is None else start)),
        "prolonged in their last state": short & ~filled,
        f"completed with {'a gap' if fill is None else show(fill)}": filled | late,
    }
    done = ", ".join(f"{mask.sum():,} {what}" for what, mask in counts.items() if mask.any())
    if not done:
        return cohort
    before = 0 if records.lengthened is None else records.lengthened
    lengthened = np.select([filled | late, short], [COMPLETED, PROLONGED], before).astype(np.int8)
    note = f"Paths were cut at {time_in_note(end, records.scale)}: {done}."
    return replace(cohort, records_are_as_seen=False, lengthened=lengthened).noted(note)


def clip(records: Records, end: float, start: float | None) -> Records:
    """Paths that reach into the window, reduced to it."""
    if records.ends.max(initial=-np.inf) > end:
        longer, records = records.ends > end, records.keep(records.times <= end)
        records = records.extended(longer & (records.ends < end), end, records.codes[records.lasts])
    if start is not None and records.starts.min(initial=np.inf) < start:
        records = records.keep((records.times >= start) | (records.next_times > start))
        records = replace(records, times=np.maximum(records.times, start))
    return records


def _cut_overlapping(
    records: Records, end: float, start: float | None, carried: np.ndarray, filled: np.ndarray, filler: int
) -> Records:
    spells, starts, ends = records.spells(), records.starts, records.ends
    new_starts, new_ends = starts if start is None else np.full_like(starts, start), np.full_like(ends, end)
    goes_on = (spells.starts == ends[spells.owners]) & carried[spells.codes]
    spells = spells._replace(ends=np.where(goes_on, np.maximum(spells.ends, end), spells.ends))
    if filler != NO_STATE:
        filled = filled & ~np.isin(np.arange(len(records)), spells.owners[goes_on])
        fillers = Spells(np.arange(len(records)), ends, new_ends, np.full(len(records), filler, CODE))
        before = fillers._replace(starts=new_starts, ends=starts).take(starts > new_starts)
        spells = spells.joined(fillers.take(filled), before)
    return clip_spells(records, spells, new_starts, new_ends, end)


def clip_spells(records: Records, spells: Spells, new_starts: np.ndarray, new_ends: np.ndarray, end: float) -> Records:
    """The cohort with what these spells hold from each new start up to `end`."""
    low = new_starts[spells.owners]
    inside = (spells.starts <= end) & ((spells.ends > low) | (spells.starts >= low))
    closing = spells.take(inside & (spells.ends > end) & (spells.starts < end))
    spells = spells._replace(starts=np.maximum(spells.starts, low), ends=np.minimum(spells.ends, end)).take(inside)
    at_end = np.full_like(closing.starts, end)
    spells = spells.joined(closing._replace(starts=at_end, ends=at_end))
    return lay_out(records, closed(spells, new_ends), new_starts, new_ends)


def normalize_time(records: Records) -> Records:
    starts, ends = records.spans
    durations = ends - starts
    if (durations == 0).any():
        raise DataError(
            f"{(durations == 0).sum():,} paths last no time ({records.name(durations == 0)}), so cannot be stretched.",
            "Leave them out with paths[paths.durations > 0].",
            "Leave them out with --min-duration.",
        )
    times = (records.times - records.spread(starts)) / records.spread(durations)
    censoring = records.censoring and records.censoring._replace(window=(0.0, 1.0))
    if changes := records.changing:
        stretched = changes.mapped(lambda own: (own - starts[changes.owners]) / durations[changes.owners], starts, ends)
        records = replace(records, changing=stretched)
    records = replace(records, observed_until=None, states_after=None, may_be_log=False, table_window=None)
    as_seen = records.records_are_as_seen and records.column_times is None
    return replace(records, times=times, censoring=censoring, scale=TimeScale(), records_are_as_seen=as_seen).noted(
        "Each path was stretched to run from 0 to 1."
    )


def warp_time(records: Records, function: Callable[[np.ndarray], Any]) -> Records:
    with np.errstate(all="ignore"):
        times = np.array(function(records.times), float)
    if times.shape != records.times.shape:
        raise DataError("The time warp changed the number of times.", "Give a function that acts on each element.")
    if not np.isfinite(times).all():
        bad = ~np.isfinite(times)
        raise DataError(
            f"The time warp is not finite at {show(records.times[bad][0])} ({records.name(records.owners_of(bad))}).",
            "Give a function that is defined at all times, such as np.log1p for times from 0.",
            "--log-time needs times of 0 or more.",
        )
    logged = function is np.log1p and not (records.scale.logged or records.scale.calendar)
    warped = replace(records, times=times, scale=TimeScale(records.scale.unit, True) if logged else TimeScale())
    reversed_ = np.sign(warped.next_times - times) * np.sign(records.next_times - records.times) < 0
    if reversed_.any():
        raise DataError(
            f"The time warp reverses the order of records ({records.name(records.owners_of(reversed_))}).",
            "Give an increasing function.",
        )
    if records.changing:
        warped = replace(warped, changing=records.changing.mapped(function, records.starts, records.ends))
    if records.column_times is not None:
        with np.errstate(all="ignore"):
            warped = replace(warped, column_times=np.array(function(records.column_times), float))
    if records.observed_until is not None:
        # A warp need only be defined within the paths. Where it gives no later time, a path ends at its last row.
        with np.errstate(all="ignore"):
            limits = np.array(function(records.observed_until), float)
        warped = replace(warped, observed_until=np.where(np.isfinite(limits), limits, warped.ends))
    if records.table_window is not None:
        with np.errstate(all="ignore"):
            start, end = map(float, function(np.array(records.table_window)))
        is_window = np.isfinite([start, end]).all() and start <= times.min() and times.max() <= end
        warped = replace(warped, table_window=(start, end) if is_window else None)
    if records.censoring:
        with np.errstate(all="ignore"):
            window = check_window(tuple(function(np.array(records.censoring.window))))
        warped = replace(warped, times=times.clip(*window), censoring=records.censoring._replace(window=window))
    return warped.noted(f"Time was warped by {getattr(function, '__name__', 'a function')}.")


def _without_instants(records: Records) -> Records:
    """Only the last state at each time."""
    if records.has_overlaps:
        spells = records.spells()
        kept = (spells.ends > spells.starts) | (spells.starts == records.ends[spells.owners])
        cohort = lay_out(records, spells.take(kept), records.starts, records.ends)
    else:
        # A state that was seen where a gap begins is known there, and no other follows it.
        kept = (records.next_times > records.times) | (np.roll(records.codes, -1) < 0)
        kept[records.lasts] = True
        cohort = records.keep(kept)
    if kept.all():
        return records
    return cohort.noted(f"{(~kept).sum():,} records of states that last no time were left out.")


def merge_repeats(records: Records, drop_instants: bool = False) -> Records:
    check_choice("drop_instants", drop_instants, (False, True))
    records = _without_instants(records) if drop_instants else records
    if records.has_overlaps:
        spells = records.spells()
        closing = spells.starts == records.ends[spells.owners]
        merged = merge_spells(spells.take(~closing), touching=True).joined(spells.take(closing))
        return lay_out(records, merged, records.starts, records.ends)
    kept = run_starts(records.codes)
    kept[records.offsets[:-1]] = kept[records.lasts] = True
    return records if kept.all() else replace(records.keep(kept), records_are_as_seen=False)


def _renamed(records: Records, targets: Mapping[Label, Label]) -> Records:
    """With the new labels in its channels and absorbing states. A merged state is absorbing if all its parts were."""

    def renamed(labels: Iterable[Label]) -> States:
        return tuple(dict.fromkeys(targets[label] for label in labels if targets.get(label) is not None))

    channels, censoring = records.channels and tuple(map(renamed, records.channels)), records.censoring
    if channels and sum(map(len, channels)) > len(records.states):
        channels = None
    if censoring:
        passing = renamed(set(targets) - set(censoring.absorbing))
        censoring = censoring._replace(
            absorbing=tuple(own for own in renamed(censoring.absorbing) if own not in passing)
        )
    return replace(records, channels=channels and tuple(filter(None, channels)), censoring=censoring)


def recode(records: Records, mapping: Mapping[Label, Label]) -> Records:
    check_known(records, mapping, "The mapping")
    targets = [mapping.get(label, label) for label in records.states]
    if None in targets:
        records = before_other_gaps(records)
    states = list(dict.fromkeys(target for target in targets if target is not None))
    recoded = records.recoded([NO_STATE if target is None else states.index(target) for target in targets], states)
    renaming = dict(zip(records.states, targets, strict=True))
    recoded = relabelled_after(_renamed(recoded, renaming), renaming)
    if not records.has_overlaps:
        return recoded
    spells = merge_spells(recoded.spells())
    # Two states that were merged may both have closed the path.
    once = np.unique(np.column_stack(spells), axis=0, return_index=True)[1]
    return lay_out(recoded, spells.take(np.sort(once)), records.starts, records.ends)


def pool_rare(records: Records, min_share: float, label: Label) -> Records:
    check_share("min_share", min_share)
    # A share that is exactly the least one must not fall below it by rounding.
    is_rare = records.visitors() < min_share * records.weights.sum() * (1 - 1e-12)
    rare = [state for state, own in zip(records.states, is_rare, strict=True) if own]
    if not rare:
        return records
    if label in records.states and label not in rare:
        records = records.noted(f"{show(label)} was a state already, and the rare ones have joined it.")
    pooled = recode(records, dict.fromkeys(rare, label))
    pooled = pooled.in_states(sorted(pooled.states, key=lambda state: state == label))
    return pooled.noted(
        f"The states that under {100 * min_share:g}% of the individuals visit were joined as {show(label)}: "
        f"{listing(rare, 50)}."
    )


def refuse_overlaps(records: Records, task: str) -> None:
    if records.has_overlaps:
        who = records.name(records.owners_of(records.next_times < records.times))
        raise DataError(
            f"{task} needs one state at a time, but spells overlap ({who}).",
            "CategoricalMFPCA and to_spells() take overlaps; otherwise correct the spells.",
            "The mfpca command takes overlaps; otherwise correct the spells.",
        )


def require_exclusive(records: Records, task: str) -> None:
    """Gaps that are unknown time pass: there is a state, which was not seen."""
    refuse_overlaps(records, task)
    if not records.is_exclusive and not records.gaps_are_unknown:
        gaps = records.owners_of(records.codes < 0)
        raise DataError(
            f"{task} needs a state at all times, but {len(gaps):,} paths have gaps ({records.name(gaps)}).",
            "If the state is unknown there, use paths.censor(end). If there is none, make the gaps a state with "
            'paths.fill_gaps("No state"), or use CategoricalMFPCA.',
            "If the state is unknown there, use --censor END. If there is none, make the gaps a state with "
            "--fill-gaps LABEL, or use the mfpca command.",
        )


def fill_gaps(records: Records, state: Label) -> Records:
    refuse_overlaps(records, "Filling gaps")
    if records.states_after is not None and not all(records.states_after):
        records = relabelled_after(records.with_state(state)[0], {None: state})
    if records.is_exclusive:
        return replace(records, missing_cells=False)
    if records.censoring and records.gaps_are_unknown:
        raise DataError(
            "The gaps of a censored cohort are unknown time, which cannot be filled.",
            "If there was no state in them, use fill_gaps before censor. Otherwise leave it out.",
        )
    # A lone record without state is someone who was not seen in the window.
    gaps = (records.codes < 0) & records.spread((records.lengths > 1) | (records.censoring is None))
    records, code = records.with_state(state)
    note = f"The gaps in {len(records.owners_of(gaps)):,} paths were filled with {show(state)}."
    return replace(records, codes=np.where(gaps, CODE(code), records.codes), missing_cells=False).noted(note)
