"""Censors a cohort: all paths get one window, in which the time that was not observed is unknown."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cfda_jax.data.aliases import Label, States
from cfda_jax.data.channels import channels_of
from cfda_jax.data.checks import check_known
from cfda_jax.data.columns import names_of
from cfda_jax.data.cutting import PROLONG_ALL, clip, clip_spells, is_all
from cfda_jax.data.implied import with_fixed_ends
from cfda_jax.data.labels import labels_of, state_mask
from cfda_jax.data.metadata import Censoring, TimeScale
from cfda_jax.data.records import CODE, NO_STATE, Records
from cfda_jax.data.reopening import after_absorption
from cfda_jax.data.spells import covered_time, merge_spells
from cfda_jax.data.time_text import time_in_note, time_text
from cfda_jax.data.window import Window, check_window, tolerance
from cfda_jax.errors import DataError, check_choice, listing, show


def censor(
    records: Records, end: float, start: float | None, absorbing: Any, gaps: str, depends_on: Any = ()
) -> Records:
    """Censor all paths to one window, which by default starts with the earliest path.

    A cohort that is censored already keeps its absorbing states, the covariates on which being observed depends, and
    the meaning of its gaps if it has any.
    """
    check_choice("gaps", gaps, ("unobserved", "empty"))
    records = replace(with_fixed_ends(records, opens_gaps=gaps == "empty"), table_window=None)
    earlier = records.censoring

    absorbing_labels = labels_of(absorbing)
    check_known(records, absorbing_labels, "absorbing")
    covariates = names_of(depends_on)
    if earlier is not None:
        absorbing_labels = [*earlier.absorbing, *absorbing_labels]
        covariates = [*earlier.depends_on, *covariates]
    covariates = list(dict.fromkeys(covariates))
    _check_covariates(records, covariates)
    if earlier is not None and not records.is_exclusive:
        if gaps == "empty" and earlier.gaps != "empty":
            raise DataError("The gaps of this cohort are already unknown time.", 'Give gaps="empty" the first time.')
        gaps = earlier.gaps
    if start is None:
        starts, _ = records.spans
        start = float(starts.min(initial=np.inf))

    censoring = Censoring(
        window=check_window((start, end)),
        absorbing=tuple(label for label in records.states if label in absorbing_labels),
        gaps=gaps,
        depends_on=tuple(covariates),
    )
    if records.has_overlaps or records.channels:
        cohort = _censor_overlapping(records, censoring.window, censoring.absorbing)
    else:
        cohort = _censor_sequential(records, censoring.window, censoring.absorbing)
    return replace(cohort, censoring=censoring).noted(_censoring_note(censoring, records.scale))


def cut_censored(records: Records, end: float, start: float | None, prolong: Any) -> Records:
    """Cut a censored cohort, in which what is unknown stays so. The states that `prolong` names are absorbing."""
    assert records.censoring is not None
    if is_all(prolong):
        if prolong is not PROLONG_ALL and hides_time(records):
            raise DataError(
                'prolong="all" would fill the unknown time of censored paths.',
                "To prolong them, cut before censor. To keep that time unknown, leave prolong out.",
                "To prolong the paths, leave --censor out. To keep that time unknown, leave --prolong out.",
            )
        prolong = ()
    return censor(records, end, start, absorbing=prolong, gaps=records.censoring.gaps)


def _check_covariates(records: Records, names: Sequence[Label]) -> None:
    """Raise unless everyone has one value of each covariate on which being observed is said to depend."""
    records.refuse_changing(names)
    known = [] if records.covariates is None else list(records.covariates.columns)
    absent = [name for name in names if name not in known]
    if absent:
        raise DataError(
            f"Being observed is said to depend on {listing(absent)}, and the covariates are "
            f"{listing(known, 12) or 'none'}.",
            f"Read the paths with covariates={list(names)}, or add them with paths.with_covariates.",
            f"Give --covariates {','.join(map(str, names))}.",
        )
    for name in names:
        assert records.covariates is not None
        is_missing = records.covariates[name].isna().to_numpy()
        if is_missing.any():
            raise DataError(
                f"Being observed is said to depend on {show(name)}, which {is_missing.sum():,} individuals lack "
                f"({records.name(is_missing)}).",
                "Fill it in, make the missing ones a level of their own, or leave them out.",
            )


def _censoring_note(censoring: Censoring, scale: TimeScale) -> str:
    start, end = censoring.window
    note = f"Paths were censored to the window {time_text(start, scale)} to {time_in_note(end, scale)}"
    note += f", with {listing(censoring.absorbing)} absorbing." if censoring.absorbing else "."
    if censoring.depends_on:
        note += f" Being observed may depend on {listing(censoring.depends_on)}."
    return note


def _censor_sequential(records: Records, window: Window, absorbing: States) -> Records:
    """Censor paths that are in at most one state at a time."""
    start, end = window
    if absorbing:
        is_absorbing = state_mask(records.states, absorbing)
        records = _stay_absorbed(records, is_absorbing)
        last_codes = records.last_codes
        records = records.extended(is_absorbing[last_codes] & (records.ends < end), end, last_codes)

    is_unseen = (records.starts > end) | (records.ends < start)
    if is_unseen.any():
        # A path outside the window is reduced to one record without state, at the window's start.
        is_outside = records.spread(is_unseen)
        times = np.where(is_outside, start, records.times)
        codes = np.where(is_outside, CODE(NO_STATE), records.codes)
        is_kept = ~is_outside
        is_kept[records.firsts] = True
        records = replace(records, times=times, codes=codes).keep(is_kept)
    return clip(records, end, start)


def _censor_overlapping(records: Records, window: Window, absorbing: States) -> Records:
    """Censor paths that may be in several states at once."""
    _, end = window
    spells = records.spells()
    path_ends = records.ends
    if absorbing:
        is_absorbing = state_mask(records.states, absorbing)
        is_final = is_absorbing[spells.codes]
        # Without channels, an absorbing spell must last to its path's end. With them, no other state of its channel
        # may follow it.
        if records.channels is None:
            is_left = is_final & (spells.ends < path_ends[spells.owners])
            if is_left.any():
                left = spells.take(is_left)
                raise _absorbing_state_left(records, left.codes[0], left.ends[0], np.unique(left.owners))
        for channel in channels_of(records):
            _stay_absorbed(channel, state_mask(channel.states, absorbing))

        # An absorbing spell runs just past the window, so that its state closes the path.
        just_past_end = np.nextafter(end, np.inf)
        spell_ends = np.where(is_final, np.maximum(spells.ends, just_past_end), spells.ends)
        spells = merge_spells(spells._replace(ends=spell_ends))
        path_ends[spells.owners[is_absorbing[spells.codes]]] = end
    return clip_spells(records, spells, records.starts.clip(*window), path_ends.clip(*window), end)


def _stay_absorbed(records: Records, is_absorbing: np.ndarray) -> Records:
    """Fill the gaps after an absorbing state with that state. Raise if another state follows it."""
    later, absorbing_codes = after_absorption(records, is_absorbing)
    later_codes = records.codes[later]
    leaves = (later_codes != absorbing_codes) & (later_codes >= 0)
    if leaves.any():
        exits = later[leaves]
        leavers = np.unique(records.owners[exits])
        raise _absorbing_state_left(records, absorbing_codes[leaves][0], records.times[exits[0]], leavers)
    codes = records.codes.copy()
    codes[later] = absorbing_codes
    return replace(records, codes=codes)


def _absorbing_state_left(records: Records, code: int, time: float, leavers: np.ndarray) -> DataError:
    """Word the error that some individuals leave a state which is said to be absorbing."""
    remedy = "Correct these paths, or take the state out of absorbing=."
    flags = "Correct these paths, or take the state out of --absorbing."
    if records.may_be_log and not records.observed_until_export:
        remedy += " A log's cases stay in their last state without that, if it has dates or is read with until=."
        flags += " A log's cases stay in their last state without that, if it has dates or is read with --until."
    return DataError(
        f"State {show(records.states[code])} is said to be absorbing, but is left at time {show(time)} "
        f"({records.name(leavers)}).",
        remedy,
        flags,
    )


def observed(records: Records) -> np.ndarray:
    """Compute for each path the share of the window in which its state is known, on average over any channels.

    Without censoring, the window runs from the earliest start to the latest end.
    """
    starts, ends = records.starts, records.ends
    if records.censoring is None:
        length = ends.max(initial=-np.inf) - starts.min(initial=np.inf)
        return (ends - starts) / length if length > 0 else np.ones(len(records))
    if records.gaps_are_unknown and records.channels:
        return np.mean([observed(channel) for channel in channels_of(records)], axis=0)

    known_time = ends - starts
    if records.gaps_are_unknown and not records.is_exclusive:
        spells = covered_time(records.spells()) if records.has_overlaps else records.spells()
        known_time = np.bincount(spells.owners, weights=spells.ends - spells.starts, minlength=len(records))
    window = records.censoring.window
    length = window[1] - window[0]
    # The known time may be a sum over several spells, each of which is rounded.
    is_whole = known_time >= length - 8 * tolerance(window)
    return np.where(is_whole, 1.0, known_time / length)


def hides_time(records: Records) -> bool:
    """Tell whether the cohort is censored, and any of its paths has unknown time."""
    return records.censoring is not None and bool((observed(records) < 1).any())


def refuse_censored(records: Records, task: str, remedy: str = "") -> None:
    """Raise if any path has unknown time. `task` is the subject of the message."""
    if hides_time(records):
        is_partial = observed(records) < 1
        raise DataError(
            f"{task} needs whole paths, but {is_partial.sum():,} have unknown time ({records.name(is_partial)}).",
            f"{remedy} paths[paths.observed == 1] are the whole ones.".strip(),
        )
