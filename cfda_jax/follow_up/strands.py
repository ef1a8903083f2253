"""A cohort as strands that are each in one state at a time, and in which a gap is unknown time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cfda_jax.aliases import States
from cfda_jax.data.channels import only_states
from cfda_jax.data.edit import refuse_overlaps, require_exclusive
from cfda_jax.data.packed import Coding
from cfda_jax.data.records import CODE, NO_STATE, Records, Spells
from cfda_jax.data.spells import lay_out, merge_spells


class Strands(NamedTuple):
    """There is one, or one for each channel, or else one for each state that may overlap others."""

    states: States
    sets: tuple[States, ...]
    with_none: bool
    """Whether each strand has a last state that stands for none of its set."""

    @property
    def sizes(self) -> list[int]:
        return [len(labels) + self.with_none for labels in self.sets]

    def coding(self, open_ends: bool) -> Coding:
        states = np.full((len(self.sets), max(self.sizes)), -1, np.int32)
        for row, labels in zip(states, self.sets, strict=True):
            row[: len(labels)] = [self.states.index(label) for label in labels]
        places = np.argsort(states.ravel())[-len(self.states) :]
        return Coding(states, places.astype(np.int32), np.bool_(open_ends))

    def split(self, records: Records) -> list[Records]:
        records = records.in_states(self.states)
        if len(self.sets) == 1:
            refuse_overlaps(records, "A model of paths in one state at a time")
            parts = [records]
        else:
            parts = [only_states(records, labels) for labels in self.sets]
        if not self.with_none:
            if not records.gaps_are_unknown:
                for part in parts:
                    require_exclusive(part.take(np.flatnonzero(part.lengths > 1)), "A model of paths without gaps")
            return parts
        unknown = _time_in_no_state(records) if records.gaps_are_unknown else None
        return [_with_none(part, unknown) for part in parts]


def _time_in_no_state(records: Records) -> Spells:
    spells = records.spells()
    union = merge_spells(spells._replace(codes=np.zeros_like(spells.codes)), touching=True)
    gaps = lay_out(replace(records, states=(0,)), union, records.starts, records.ends).recoded([1], (0, 1))
    spells = Spells(gaps.owners, gaps.times, gaps.next_times, gaps.codes)
    return spells.take((spells.codes < 0) & (spells.ends > spells.starts))


def _with_none(part: Records, unknown: Spells | None) -> Records:
    none = len(part.states)
    if unknown is not None:
        unknown = unknown._replace(codes=np.full_like(unknown.codes, none + 1))
        part = lay_out(part, part.spells().joined(unknown), part.starts, part.ends)
    # A lone record without state is someone who was never seen.
    codes = np.where((part.codes < 0) & part.spread(part.lengths > 1), CODE(none), part.codes)
    return replace(part, codes=np.where(codes > none, CODE(NO_STATE), codes), states=(*part.states, None))
