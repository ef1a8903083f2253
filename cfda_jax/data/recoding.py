"""Edits the states of a cohort: renames and merges them, joins repeats, and fills gaps."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from cfda_jax.data.aliases import Label, States
from cfda_jax.data.checks import check_known, refuse_overlaps
from cfda_jax.data.implied import before_other_gaps, relabelled_after
from cfda_jax.data.metadata import Censoring
from cfda_jax.data.ragged import run_starts
from cfda_jax.data.records import CODE, NO_STATE, Records
from cfda_jax.data.spells import lay_out, merge_spells
from cfda_jax.errors import DataError, check_choice, check_share, listing, show


def recode(records: Records, mapping: Mapping[Label, Label]) -> Records:
    """Rename or merge states. A state outside the mapping stays, and one that it maps to None becomes a gap."""
    check_known(records, mapping, "The mapping")
    targets = [mapping.get(label, label) for label in records.states]
    renaming = dict(zip(records.states, targets, strict=True))
    if None in targets:
        records = before_other_gaps(records)
    states = _renamed(records.states, renaming)
    new_codes = [NO_STATE if target is None else states.index(target) for target in targets]
    recoded = replace(
        records.recoded(new_codes, states),
        channels=_renamed_channels(records.channels, renaming, len(states)),
        censoring=_renamed_censoring(records.censoring, renaming),
    )
    recoded = relabelled_after(recoded, renaming)
    if not records.has_overlaps:
        return recoded

    spells = merge_spells(recoded.spells())
    # Two states that were merged may both have closed the path.
    _, distinct_rows = np.unique(np.column_stack(spells), axis=0, return_index=True)
    return lay_out(recoded, spells.take(np.sort(distinct_rows)), records.starts, records.ends)


def _renamed(labels: Iterable[Label], renaming: Mapping[Label, Label]) -> States:
    """Give the distinct new labels of some states, in order, without the states that become gaps."""
    new_labels = (renaming.get(label) for label in labels)
    return tuple(dict.fromkeys(label for label in new_labels if label is not None))


def _renamed_channels(
    channels: tuple[States, ...] | None, renaming: Mapping[Label, Label], n_states: int
) -> tuple[States, ...] | None:
    """Rename the states of each channel. Once a state is in two channels, the cohort has no channels any more."""
    if channels is None:
        return None
    renamed = [_renamed(labels, renaming) for labels in channels]
    if sum(len(labels) for labels in renamed) > n_states:
        return None
    return tuple(labels for labels in renamed if labels)


def _renamed_censoring(censoring: Censoring | None, renaming: Mapping[Label, Label]) -> Censoring | None:
    """Rename the absorbing states. A merged state is absorbing if all that were merged into it were."""
    if censoring is None:
        return None
    transient = _renamed(set(renaming) - set(censoring.absorbing), renaming)
    absorbing = tuple(label for label in _renamed(censoring.absorbing, renaming) if label not in transient)
    return censoring._replace(absorbing=absorbing)


def pool_rare(records: Records, min_share: float, label: Label) -> Records:
    """Merge the states that under `min_share` of the individuals visit into the state `label`, which comes last."""
    check_share("min_share", min_share)
    # A share that is exactly the least one must not fall below it by rounding.
    least_weight = min_share * records.weights.sum() * (1 - 1e-12)
    rare = [records.states[code] for code in np.flatnonzero(records.visitors() < least_weight)]
    if not rare:
        return records
    if label in records.states and label not in rare:
        records = records.noted(f"{show(label)} was a state already, and the rare ones have joined it.")
    pooled = recode(records, dict.fromkeys(rare, label))
    pool_last = sorted(pooled.states, key=lambda state: state == label)
    return pooled.in_states(pool_last).noted(
        f"The states that under {100 * min_share:g}% of the individuals visit were joined as {show(label)}: "
        f"{listing(rare, 50)}."
    )


def merge_repeats(records: Records, drop_instants: bool = False) -> Records:
    """Drop the records that repeat the current state, except those that close a path."""
    check_choice("drop_instants", drop_instants, (False, True))
    if drop_instants:
        records = _without_instants(records)
    if records.has_overlaps:
        spells = records.spells()
        is_closing = spells.starts == records.ends[spells.owners]
        merged = merge_spells(spells.take(~is_closing), touching=True)
        return lay_out(records, merged.joined(spells.take(is_closing)), records.starts, records.ends)

    is_kept = run_starts(records.codes)
    is_kept[records.firsts] = True
    is_kept[records.lasts] = True
    if is_kept.all():
        return records
    return replace(records.keep(is_kept), records_are_as_seen=False)


def _without_instants(records: Records) -> Records:
    """Drop the states that last no time, so that only the last state at each time is left."""
    if records.has_overlaps:
        spells = records.spells()
        is_kept = (spells.ends > spells.starts) | (spells.starts == records.ends[spells.owners])
        cohort = lay_out(records, spells.take(is_kept), records.starts, records.ends)
    else:
        # A state that was seen where a gap begins is known there, and no other follows it.
        precedes_gap = np.roll(records.codes, -1) < 0
        is_kept = (records.next_times > records.times) | precedes_gap
        is_kept[records.lasts] = True
        cohort = records.keep(is_kept)
    if is_kept.all():
        return records
    return cohort.noted(f"{(~is_kept).sum():,} records of states that last no time were left out.")


def fill_gaps(records: Records, state: Label) -> Records:
    """Put the individuals in this state wherever they are in none, also after the last activity of a log's case."""
    refuse_overlaps(records, "Filling gaps")
    if records.states_after is not None and not all(records.states_after):
        records, _ = records.with_state(state)
        records = relabelled_after(records, {None: state})
    if records.is_exclusive:
        return replace(records, missing_cells=False)
    if records.censoring is not None and records.gaps_are_unknown:
        raise DataError(
            "The gaps of a censored cohort are unknown time, which cannot be filled.",
            "If there was no state in them, use fill_gaps before censor. Otherwise leave it out.",
        )

    is_gap = records.codes < 0
    if records.censoring is not None:
        # A lone record without state is someone who was not seen in the window.
        is_gap &= records.spread(records.lengths > 1)
    records, code = records.with_state(state)
    note = f"The gaps in {len(records.owners_of(is_gap)):,} paths were filled with {show(state)}."
    return replace(records, codes=np.where(is_gap, CODE(code), records.codes), missing_cells=False).noted(note)
