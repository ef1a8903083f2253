"""The states in which a path that ends early is known to stay."""

import numpy as np

from cfda_jax.data.ragged import run_starts
from cfda_jax.data.records import Records
from cfda_jax.data.spells import merge_spells


def _are_left(records: Records) -> np.ndarray:
    """Mask the states that someone is seen to leave. Unknown time between two stays in one state is no exit."""
    is_left = np.zeros(len(records.states), bool)
    for rows in records.slices():
        part = records.take(rows)
        spells = part.spells()
        if not len(spells.owners):
            continue
        if part.has_overlaps:
            stays = merge_spells(spells, touching=True)
            codes = stays.codes[stays.ends < part.ends[stays.owners]]
        elif part.gaps_are_unknown:
            codes = spells.codes[np.roll(run_starts(spells.codes) & ~run_starts(spells.owners), -1)]
        else:
            exits = np.roll(run_starts(part.codes), -1) & (part.codes >= 0)
            exits[part.lasts] = False
            codes = part.codes[exits]
        is_left[codes] = True
    return is_left


def final_states(records: Records) -> np.ndarray:
    """Mask the states that nobody leaves. Where nobody jumps at all, that shows nothing, and no state is final."""
    is_left = _are_left(records)
    return ~is_left if is_left.any() else is_left


def ends_in_passing(records: Records, is_final: np.ndarray | None = None) -> np.ndarray:
    """Mask the paths that end in a state which is not final. Where spells overlap, they may end in several."""
    is_passing = np.append(~(final_states(records) if is_final is None else is_final), False)
    if not records.has_overlaps:
        return is_passing[records.codes[records.lasts]]
    is_at_end = records.times == records.spread(records.ends)
    return np.logical_or.reduceat(is_at_end & is_passing[records.codes], records.offsets[:-1])
