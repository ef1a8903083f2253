"""Finds the final states, which nobody leaves, so that a path which ends early in one is known to stay there."""

import numpy as np

from cfda_jax.data.ragged import run_ends, run_starts
from cfda_jax.data.records import Records
from cfda_jax.data.spells import merge_spells


def final_states(records: Records) -> np.ndarray:
    """Mask the states that nobody leaves. Where nobody jumps at all, that shows nothing, and no state is final."""
    is_left = np.zeros(len(records.states), bool)
    for rows in records.slices():
        is_left[_codes_of_exits(records.take(rows))] = True
    return ~is_left if is_left.any() else is_left


def _codes_of_exits(records: Records) -> np.ndarray:
    """Give the state of each stay that is seen to end. Unknown time between two stays in one state is no exit."""
    spells = records.spells()
    if not len(spells.owners):
        return spells.codes
    if records.has_overlaps:
        stays = merge_spells(spells, touching=True)
        return stays.codes[stays.ends < records.ends[stays.owners]]
    if records.gaps_are_unknown:
        is_entry = run_starts(spells.codes) & ~run_starts(spells.owners)
        return spells.codes[np.roll(is_entry, -1)]
    is_exit = run_ends(records.codes) & (records.codes >= 0)
    is_exit[records.lasts] = False
    return records.codes[is_exit]


def ends_in_passing(records: Records, is_final: np.ndarray | None = None) -> np.ndarray:
    """Mask the paths that end in a state which is not final. Where spells overlap, they may end in several."""
    if is_final is None:
        is_final = final_states(records)
    # The appended entry stands for no state.
    is_transient = np.append(~is_final, False)
    if not records.has_overlaps:
        return is_transient[records.last_codes]
    is_at_end = records.times == records.spread(records.ends)
    return np.logical_or.reduceat(is_at_end & is_transient[records.codes], records.firsts)
