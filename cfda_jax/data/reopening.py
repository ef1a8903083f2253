"""Keeps the cases that were reopened in the absorbing state which they first entered."""

from dataclasses import replace
from typing import Any

import numpy as np

from cfda_jax.data.labels import labels_of, state_mask
from cfda_jax.data.records import Records
from cfda_jax.data.spells import lay_out, merge_spells, with_closing_spells

# Outside a dated log, a state that more than this share of its visitors leave was called absorbing by mistake.
MAX_REOPENED_SHARE = 0.2


def without_reopening(records: Records, absorbing: Any) -> Records:
    """Let each path stay in the first of the `absorbing` states that it enters, and note how many did not.

    Where that is no matter of a few cases, the cohort is left as it is, for `censor` to refuse.
    """
    is_absorbing = state_mask(records.states, labels_of(absorbing))
    if records.channels or not is_absorbing.any():
        return records
    stay = _stay_among_overlaps if records.has_overlaps else _stay_in_sequence
    absorbed, n_reopened = stay(records, is_absorbing)
    n_entered = len(np.unique(records.owners[is_absorbing[records.codes]]))
    is_dated_log = records.observed_until is not None or records.observed_until_export
    if not n_reopened or (n_reopened > MAX_REOPENED_SHARE * n_entered and not is_dated_log):
        return records
    return absorbed.noted(
        f"Of the {n_entered:,} paths that enter an absorbing state, {n_reopened:,} went on to another state. "
        "They are kept in the absorbing state that they entered first."
    )


def after_absorption(records: Records, is_absorbing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the records that follow their path's first one in an absorbing state, and that state for each."""
    absorbing_records = np.flatnonzero(is_absorbing[records.codes])
    absorbed_paths, positions = np.unique(records.owners[absorbing_records], return_index=True)
    entries = np.full(len(records), len(records.codes))
    entries[absorbed_paths] = absorbing_records[positions]
    entry_by_record = records.spread(entries)
    later = np.flatnonzero(np.arange(len(records.codes)) > entry_by_record)
    return later, records.codes[entry_by_record[later]]


def _stay_in_sequence(records: Records, is_absorbing: np.ndarray) -> tuple[Records, int]:
    """Give the absorbing state to all later records. Count the paths that had another."""
    later, absorbing_codes = after_absorption(records, is_absorbing)
    leaves = (records.codes[later] != absorbing_codes) & (records.codes[later] >= 0)
    codes = records.codes.copy()
    codes[later] = absorbing_codes
    return replace(records, codes=codes), len(np.unique(records.owners[later[leaves]]))


def _stay_among_overlaps(records: Records, is_absorbing: np.ndarray) -> tuple[Records, int]:
    """Let an absorbing spell that ends early last, in place of the spells that begin after it. Count these paths."""
    spells, ends = records.spells(), records.ends
    is_final = is_absorbing[spells.codes]
    ends_early = is_final & (spells.ends < ends[spells.owners])
    entry_times = np.full(len(records), np.inf)
    np.minimum.at(entry_times, spells.owners[ends_early], spells.starts[ends_early])
    lasting = spells._replace(ends=np.where(is_final, ends[spells.owners], spells.ends))
    kept = merge_spells(lasting.take(spells.starts <= entry_times[spells.owners]))
    return lay_out(records, with_closing_spells(kept, ends), records.starts, ends), int(np.isfinite(entry_times).sum())
