"""What a table implies without a row for it: a log goes on until its latest record, and a blank cell is unknown."""

from dataclasses import replace

import numpy as np

from cfda_jax.data.aliases import Label
from cfda_jax.data.metadata import Censoring
from cfda_jax.data.records import CODE, Records, Spells
from cfda_jax.data.spells import lay_out, merge_spells, with_closing_spells
from cfda_jax.data.window import Window, tolerance
from cfda_jax.errors import DataError


def _events_go_on(records: Records, limits: np.ndarray) -> Records:
    is_short = records.ends < limits
    return replace(records.extended(is_short, limits, records.codes[records.lasts]), has_added_end=is_short)


def _spells_go_on(records: Records, limits: np.ndarray) -> Records:
    assert records.states_after is not None
    codes = {label: code for code, label in enumerate(records.states)}
    is_short = records.ends < limits
    counts = np.fromiter(map(len, records.states_after), int, len(records)) * is_short
    owners = np.repeat(np.arange(len(records)), counts)
    held = np.array([codes[label] for labels in records.states_after[is_short] for label in labels], CODE)
    spells = records.spells()
    # The empty spells that closed a path stand for nothing that happened, and its end moves.
    is_closing = records.is_closing[records.codes >= 0] & is_short[spells.owners]
    spells = spells.take(~is_closing)
    keys = spells.owners * len(codes) + spells.codes
    goes_on = (spells.ends == records.ends[spells.owners]) & np.isin(keys, owners * len(codes) + held)
    spells = spells._replace(ends=np.where(goes_on, limits[spells.owners], spells.ends))
    spells = merge_spells(spells.joined(Spells(owners, records.ends[owners], limits[owners], held)))
    return lay_out(records, with_closing_spells(spells, limits), records.starts, limits)


def until_latest_record(records: Records, opens_gaps: bool = False) -> Records:
    """Make each case of a dated log last until the log's latest record. Any other cohort stays as it is.

    A case whose activities have all ended is in no state from then on. Paths without a gap get such a one only if
    `opens_gaps`, since most models could not take them any more.
    """
    if records.observed_until is None:
        return records
    if records.states_after is not None and records.is_exclusive and not opens_gaps and not all(records.states_after):
        return records
    if "until latest" not in records.derived:
        go_on = _events_go_on if records.states_after is None else _spells_go_on
        longer = go_on(records, np.maximum(records.observed_until, records.ends))
        records.derived["until latest"] = replace(
            longer, observed_until=None, states_after=None, observed_until_export=True
        )
    return records.derived["until latest"]


def relabelled_after(records: Records, targets: dict[Label, Label]) -> Records:
    """Rename the states that go on after the paths of a log of spells. The key None stands for no state."""
    if records.states_after is None:
        return records

    def renamed(labels: tuple[Label, ...]) -> tuple[Label, ...]:
        new_labels = dict.fromkeys(targets.get(label, label) for label in labels or (None,))
        return tuple(label for label in new_labels if label is not None)

    return replace(records, states_after=np.fromiter(map(renamed, records.states_after), object, len(records)))


def _shared_window(records: Records) -> Window | None:
    if not len(records):
        return None
    if records.table_window is not None:
        return records.table_window
    window = float(records.extremes[0, 0]), float(records.extremes[1, 1])
    is_shared = window[0] < window[1] and np.ptp(records.extremes, axis=1).max() <= tolerance(window)
    return window if is_shared else None


def blanks_as_unknown(records: Records, is_batch: bool = False) -> Records:
    """Censor a cohort with blank cells to its window. Without a common one it stays as it is, for the Markov models.

    A batch is censored even if the blanks are in other batches, since a model takes one kind of batch.
    """
    if records.censoring or not records.gaps_are_unknown or (window := _shared_window(records)) is None:
        return records
    if not is_batch and records.is_exclusive and np.abs(records.extremes.T - window).max() <= tolerance(window):
        return records
    if "blanks" not in records.derived:
        censoring = Censoring(window, (), "unobserved")
        records.derived["blanks"] = replace(records, censoring=censoring, is_censored_unasked=True)
    return records.derived["blanks"]


def before_other_gaps(records: Records) -> Records:
    """Mark that an edit will add gaps which are no blank cells."""
    return replace(records, has_other_gaps=True, missing_cells=records.missing_cells and not records.is_exclusive)


def refuse_mixed_gaps(records: Records) -> None:
    """Refuse a cohort in which some gaps are blank cells, and others may be time in no state."""
    if records.missing_cells and records.has_other_gaps and not records.censoring and not records.is_exclusive:
        raise DataError(
            "Some gaps in these paths are missing states, and others may be time in no state.",
            "If the state is unknown in all gaps, use paths.censor(end). If there is none, use "
            'paths.censor(end, gaps="empty").',
            "If the state is unknown in all gaps, use --censor END. If there is none, add --gaps empty.",
        )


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
