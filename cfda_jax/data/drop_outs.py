"""Tells a log, whose cases end with their last row, from a cohort whose members drop out."""

from collections import Counter

import numpy as np

from cfda_jax.data.aliases import Label
from cfda_jax.data.records import Records
from cfda_jax.data.window import tolerance
from cfda_jax.errors import DataError, listing

# Fewer paths than this, or a smaller share of all, may end on entering a state by chance, and bias little.
LEAST_COUNT = 5
LEAST_SHARE = 0.05
# Times that are no dates are less likely a log's, and the paths of a panel often end at a change too.
LEAST_SHARE_WITHOUT_DATES = 0.5


class DropOuts:
    """Counts of the paths that end before the window does, by their last state, over the batches of a cohort.

    Someone who drops out is seldom last seen in the very moment of a jump, whereas the case of a log always is. Ending
    early does no harm in a state that nobody leaves.
    """

    def __init__(self) -> None:
        self._n_paths = 0
        self._least_share = LEAST_SHARE_WITHOUT_DATES
        self._transient_states: set[Label] = set()
        self._n_ending_early = Counter[Label]()
        self._n_ending_on_entry = Counter[Label]()

    def observe(self, records: Records) -> None:
        """Add a batch to the counts."""
        self._n_paths += len(records)
        if not records.may_be_log or (records.censoring is None and records.began is None):
            return
        if records.began is not None:
            self._least_share = LEAST_SHARE

        window = records.censoring.window if records.censoring else (records.starts.min(), records.ends.max())
        last_codes = records.last_codes
        ends_early = (records.ends < window[1] - tolerance(window)) & (last_codes >= 0)
        self._n_ending_early.update(_count_by_state(records, last_codes[ends_early]))
        self._n_ending_on_entry.update(_count_by_state(records, last_codes[ends_early & records.ends_on_entry]))

        is_exit = (records.codes != np.roll(records.codes, -1)) & (records.codes >= 0)
        is_exit[records.lasts] = False
        n_exits = _count_by_state(records, records.codes[is_exit])
        self._transient_states.update(state for state, count in n_exits.items() if count)

    def refuse_if_doubtful(self) -> None:
        """Raise if the paths may be a log's, and too many of them would be taken for drop-outs."""
        commonest_first = self._n_ending_on_entry.most_common()
        states = [state for state, count in commonest_first if count and state in self._transient_states]
        n_on_entry = sum(self._n_ending_on_entry[state] for state in states)
        n_early = sum(self._n_ending_early[state] for state in self._transient_states)
        if n_on_entry > n_early / 2 and n_on_entry >= max(LEAST_COUNT, self._least_share * self._n_paths):
            raise DataError(
                f"{n_on_entry:,} of {self._n_paths:,} paths end in the very moment in which they enter a state that "
                f"others leave ({listing(states, 3)}). They may have stayed there, or have dropped out.",
                "If this is a log, which has no row to say that nothing has happened since, read it with until= and "
                'the time of its export, or until="last". If their follow-up ended there, read it with until=False.',
                "If this is a log, which has no row to say that nothing has happened since, give --until with the time "
                "of its export, or --until last. If their follow-up ended there, give --until none.",
            )


def _count_by_state(records: Records, codes: np.ndarray) -> dict[Label, int]:
    """Count these codes by their labels, since another batch may number its states differently."""
    counts = np.bincount(codes, minlength=len(records.states))
    return dict(zip(records.states, counts.tolist(), strict=True))
