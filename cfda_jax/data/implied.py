"""What a table implies without a row for it: a log goes on until its latest record, and a blank cell is unknown.

A user's cohort holds the records as they were read. The models take it `as_modelled`, with both written out.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cfda_jax.data.aliases import Label, States
from cfda_jax.data.metadata import Censoring
from cfda_jax.data.records import CODE, Records, Spells
from cfda_jax.data.spells import lay_out, merge_spells, with_closing_spells
from cfda_jax.data.window import Window, tolerance, whole_span
from cfda_jax.errors import DataError


def as_modelled(records: Records, is_batch: bool = False) -> Records:
    """Give the cohort with all that its table implies. It is made once, so that `to_device` can keep it there."""
    refuse_mixed_gaps(records)
    return blanks_as_unknown(until_latest_record(records), is_batch)


def as_recorded(records: Records) -> Records:
    """Take back the censoring and the closing records that `as_modelled` added."""
    if records.is_censored_unasked:
        records = replace(records, censoring=None, is_censored_unasked=False)
    if records.has_added_end is None:
        return records
    is_added = np.zeros(len(records.times), bool)
    is_added[records.lasts[records.has_added_end]] = True
    shorter = records.keep(~is_added)
    return replace(shorter, observed_until=records.ends, has_added_end=None, observed_until_export=False)


def with_fixed_ends(records: Records, opens_gaps: bool = False) -> Records:
    """Write the ends of a log into its records for good, before an edit that sets a window."""
    records = until_latest_record(as_recorded(records), opens_gaps)
    return replace(records, observed_until=None, states_after=None, has_added_end=None)


def until_latest_record(records: Records, opens_gaps: bool = False) -> Records:
    """Make each case of a dated log last until the log's latest record. Any other cohort stays as it is.

    A case whose activities have all ended is in no state from then on. Paths without a gap get such a one only if
    `opens_gaps`, since most models could not take them any more.
    """
    if records.observed_until is None:
        return records
    if not opens_gaps and _would_get_first_gap(records):
        return records
    if "until latest" not in records.derived:
        new_ends = np.maximum(records.observed_until, records.ends)
        prolong = _prolong_events if records.states_after is None else _prolong_spells
        records.derived["until latest"] = replace(
            prolong(records, new_ends), observed_until=None, states_after=None, observed_until_export=True
        )
    return records.derived["until latest"]


def _would_get_first_gap(records: Records) -> bool:
    """Tell whether a log of spells has no gap so far, but has a case in which no activity goes on."""
    return records.states_after is not None and records.is_exclusive and not all(records.states_after)


def _prolong_events(records: Records, new_ends: np.ndarray) -> Records:
    """Keep each path of events in its last state until its new end."""
    is_short = records.ends < new_ends
    return replace(records.extended(is_short, new_ends, records.last_codes), has_added_end=is_short)


def _prolong_spells(records: Records, new_ends: np.ndarray) -> Records:
    """Keep each path of spells until its new end in the states that go on after its last row."""
    assert records.states_after is not None
    old_ends = records.ends
    is_short = old_ends < new_ends

    code_by_label = {label: code for code, label in enumerate(records.states)}
    ongoing_labels = records.states_after[is_short]
    owners = np.repeat(np.flatnonzero(is_short), np.fromiter(map(len, ongoing_labels), int, len(ongoing_labels)))
    codes = np.array([code_by_label[label] for labels in ongoing_labels for label in labels], CODE)
    continuations = Spells(owners, old_ends[owners], new_ends[owners], codes)

    # The empty spells that closed a path stand for nothing that happened, and its end moves.
    spells = records.spells()
    is_closing = records.is_closing[records.codes >= 0] & is_short[spells.owners]
    spells = spells.take(~is_closing)

    # A spell that lasted to the old end is lengthened, so that it overlaps its continuation and merges with it.
    n_states = len(records.states)
    is_continued = np.isin(spells.owners * n_states + spells.codes, owners * n_states + codes)
    goes_on = (spells.ends == old_ends[spells.owners]) & is_continued
    spells = spells._replace(ends=np.where(goes_on, new_ends[spells.owners], spells.ends))
    spells = merge_spells(spells.joined(continuations))
    return lay_out(records, with_closing_spells(spells, new_ends), records.starts, new_ends)


def relabelled_after(records: Records, renaming: Mapping[Label, Label]) -> Records:
    """Rename the states that go on after the paths of a log of spells. None stands for no state, on either side."""
    if records.states_after is None:
        return records
    renamed = (_renamed(labels, renaming) for labels in records.states_after)
    return replace(records, states_after=np.fromiter(renamed, object, len(records)))


def _renamed(labels: States, renaming: Mapping[Label, Label]) -> States:
    """Rename the states that go on after one path."""
    if not labels:
        labels = (None,)
    new_labels = dict.fromkeys(renaming.get(label, label) for label in labels)
    return tuple(label for label in new_labels if label is not None)


def blanks_as_unknown(records: Records, is_batch: bool = False) -> Records:
    """Censor a cohort with blank cells to its window. Without a common one it stays as it is, for the Markov models.

    A batch is censored even if the blanks are in other batches, since a model takes one kind of batch.
    """
    if records.censoring is not None or not records.gaps_are_unknown:
        return records
    window = _shared_window(records)
    if window is None:
        return records
    if not is_batch and _has_no_blanks(records, window):
        return records
    if "blanks" not in records.derived:
        censoring = Censoring(window, absorbing=(), gaps="unobserved")
        records.derived["blanks"] = replace(records, censoring=censoring, is_censored_unasked=True)
    return records.derived["blanks"]


def _shared_window(records: Records) -> Window | None:
    """Give the window of a wide table, or else the one over which all paths run. Give None if there is neither."""
    if not len(records):
        return None
    if records.table_window is not None:
        return records.table_window
    window = whole_span(records)
    spread_of_starts_and_ends = np.ptp(records.extremes, axis=1).max()
    return window if window[0] < window[1] and spread_of_starts_and_ends <= tolerance(window) else None


def _has_no_blanks(records: Records, window: Window) -> bool:
    """Tell whether every path has a state over the whole window, as a selection from a table with blanks may."""
    return records.is_exclusive and bool(np.abs(records.extremes.T - window).max() <= tolerance(window))


def before_other_gaps(records: Records) -> Records:
    """Mark that an edit will add gaps which are no blank cells."""
    return replace(records, has_other_gaps=True, missing_cells=records.missing_cells and not records.is_exclusive)


def refuse_mixed_gaps(records: Records) -> None:
    """Raise if some gaps of an uncensored cohort are blank cells, and others may be time in no state."""
    if records.missing_cells and records.has_other_gaps and records.censoring is None and not records.is_exclusive:
        raise DataError(
            "Some gaps in these paths are missing states, and others may be time in no state.",
            "If the state is unknown in all gaps, use paths.censor(end). If there is none, use "
            'paths.censor(end, gaps="empty").',
            "If the state is unknown in all gaps, use --censor END. If there is none, add --gaps empty.",
        )
