"""One window for paths that were not all watched through it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cfda_jax.data.aliases import Label
from cfda_jax.data.channels import channels_of
from cfda_jax.data.checks import check_known
from cfda_jax.data.columns import names_of
from cfda_jax.data.cutting import PROLONG_ALL, clip, clip_spells
from cfda_jax.data.implied import with_fixed_ends
from cfda_jax.data.labels import labels_of
from cfda_jax.data.metadata import Censoring
from cfda_jax.data.records import CODE, NO_STATE, Records
from cfda_jax.data.spells import merge_spells
from cfda_jax.data.time_text import time_in_note, time_text
from cfda_jax.data.window import Window, check_window, tolerance
from cfda_jax.errors import DataError, check_choice, listing, show


def _absorbed(records: Records, absorbing: np.ndarray) -> Records:
    """Paths in one state at a time, with the gaps after an absorbing state filled by it."""
    places = np.arange(len(records.codes))
    latest = np.maximum.accumulate(np.where(absorbing[records.codes], places, -1))
    since = np.flatnonzero(latest[:-1] >= records.spread(records.offsets[:-1])[1:]) + 1
    held, codes = records.codes[latest[since - 1]], records.codes.copy()
    leaving = (codes[since] != held) & (codes[since] >= 0)
    if leaving.any():
        who = np.unique(records.owners[since[leaving]])
        raise _left(records, held[leaving][0], records.times[since[leaving][0]], who)
    codes[since] = held
    return replace(records, codes=codes)


def _left(records: Records, code: int, time: float, who: np.ndarray) -> DataError:
    is_log = records.may_be_log or records.observed_until_export
    return DataError(
        f"State {show(records.states[code])} is said to be absorbing, but is left at time {show(time)} "
        f"({records.name(who)}).",
        "Correct these paths, or take the state out of absorbing=."
        + " A log's cases stay in their last state without that, if it has dates or is read with until=." * is_log,
        "Correct these paths, or take the state out of --absorbing."
        + " A log's cases stay in their last state without that, if it has dates or is read with --until." * is_log,
    )


def _censor_sequences(records: Records, window: Window, absorbing: np.ndarray) -> Records:
    start, end = window
    if absorbing.any():
        records = _absorbed(records, absorbing)
        last = records.codes[records.lasts]
        records = records.extended(absorbing[last] & (records.ends < end), end, last)
    unseen = (records.starts > end) | (records.ends < start)
    if unseen.any():
        hidden = records.spread(unseen)
        records = replace(
            records, times=np.where(hidden, start, records.times), codes=np.where(hidden, CODE(NO_STATE), records.codes)
        )
        hidden[records.offsets[:-1]] = False
        records = records.keep(~hidden)
    return clip(records, end, start)


def _censor_spells(records: Records, window: Window, absorbing: np.ndarray) -> Records:
    spells, ends = records.spells(), records.ends.copy()
    if absorbing.any():
        final = absorbing[spells.codes]
        for channel in channels_of(records) if records.channels else ():
            _absorbed(channel, np.array([*(absorbing[records.states.index(own)] for own in channel.states), False]))
        early = final & (spells.ends < ends[spells.owners]) & (records.channels is None)
        if early.any():
            raise _left(records, spells.codes[early][0], spells.ends[early][0], np.unique(spells.owners[early]))
        # The spell runs just past the window, so that its state closes the path.
        beyond = np.nextafter(window[1], np.inf)
        spells = merge_spells(spells._replace(ends=np.where(final, np.maximum(spells.ends, beyond), spells.ends)))
        ends[spells.owners[absorbing[spells.codes]]] = window[1]
    return clip_spells(records, spells, records.starts.clip(*window), ends.clip(*window), window[1])


def check_covariates(records: Records, names: Sequence[Label]) -> None:
    """Those on which being observed is said to depend."""
    records.refuse_changing(names)
    known = [] if records.covariates is None else list(records.covariates.columns)
    if absent := [name for name in names if name not in known]:
        raise DataError(
            f"Being observed is said to depend on {listing(absent)}, and the covariates are "
            f"{listing(known, 12) or 'none'}.",
            f"Read the paths with covariates={list(names)}, or add them with paths.with_covariates.",
            f"Give --covariates {','.join(map(str, names))}.",
        )
    for name in names:
        assert records.covariates is not None
        if (lacking := records.covariates[name].isna().to_numpy()).any():
            raise DataError(
                f"Being observed is said to depend on {show(name)}, which {lacking.sum():,} individuals lack "
                f"({records.name(lacking)}).",
                "Fill it in, make the missing ones a level of their own, or leave them out.",
            )


def censor(
    records: Records, end: float, start: float | None, absorbing: Any, gaps: str, depends_on: Any = ()
) -> Records:
    check_choice("gaps", gaps, ("unobserved", "empty"))
    records = replace(with_fixed_ends(records, opens_gaps=gaps == "empty"), table_window=None)
    labels, before = labels_of(absorbing), records.censoring
    check_known(records, labels, "absorbing")
    covariates = tuple(dict.fromkeys([*(before.depends_on if before else ()), *names_of(depends_on)]))
    check_covariates(records, covariates)
    if before:
        if gaps == "empty" != before.gaps and not records.is_exclusive:
            raise DataError("The gaps of this cohort are already unknown time.", 'Give gaps="empty" the first time.')
        labels = [*before.absorbing, *labels]
        gaps = gaps if records.is_exclusive else before.gaps
    window = check_window((float(records.spans[0].min(initial=np.inf)) if start is None else start, end))
    final = np.array([*(label in labels for label in records.states), False])
    by_spells = records.has_overlaps or records.channels
    cohort = (_censor_spells if by_spells else _censor_sequences)(records, window, final)
    kept = tuple(label for label in records.states if label in labels)
    cohort = replace(cohort, censoring=Censoring(window, kept, gaps, covariates))
    note = f"Paths were censored to the window {time_text(window[0], records.scale)} to "
    note += time_in_note(window[1], records.scale)
    note += f", with {listing(kept)} absorbing." if kept else "."
    return cohort.noted(note + f" Being observed may depend on {listing(covariates)}." * bool(covariates))


def cut_censored(records: Records, end: float, start: float | None, prolong: Any) -> Records:
    """What is unknown stays so. States that are named in `prolong` are absorbing."""
    assert records.censoring is not None
    if isinstance(prolong, str) and prolong == "all":
        if prolong is not PROLONG_ALL and hides_time(records):
            raise DataError(
                'prolong="all" would fill the unknown time of censored paths.',
                "To prolong them, cut before censor. To keep that time unknown, leave prolong out.",
                "To prolong the paths, leave --censor out. To keep that time unknown, leave --prolong out.",
            )
        prolong = ()
    return censor(records, end, start, prolong, records.censoring.gaps)


def observed(records: Records) -> np.ndarray:
    """The share of the window in which each state is known. Of several channels it is the mean."""
    starts, ends = records.starts, records.ends
    if records.censoring is None:
        length = ends.max(initial=-np.inf) - starts.min(initial=np.inf)
        return (ends - starts) / length if length > 0 else np.ones(len(records))
    window, known = records.censoring.window, ends - starts
    if records.gaps_are_unknown and records.channels:
        return np.mean([observed(channel) for channel in channels_of(records)], axis=0)
    if records.gaps_are_unknown and not records.is_exclusive:
        spells = records.spells()
        if records.has_overlaps:
            spells = merge_spells(spells._replace(codes=np.zeros_like(spells.codes)))
        known = np.bincount(spells.owners, spells.ends - spells.starts, len(records))
    length = window[1] - window[0]
    return np.where(known >= length - 8 * tolerance(window), 1.0, known / length)


def hides_time(records: Records) -> bool:
    return records.censoring is not None and bool((observed(records) < 1).any())


def refuse_censored(records: Records, task: str, remedy: str = "") -> None:
    if hides_time(records):
        partial = observed(records) < 1
        raise DataError(
            f"{task} needs whole paths, but {partial.sum():,} have unknown time ({records.name(partial)}).",
            f"{remedy} paths[paths.observed == 1] are the whole ones.".strip(),
        )
