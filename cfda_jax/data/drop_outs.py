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
    """`observe` sees each batch. Ending early does no harm in a state that nobody leaves."""

    def __init__(self) -> None:
        self._n_paths = 0
        self._least_share = LEAST_SHARE_WITHOUT_DATES
        self._left: set[Label] = set()
        self._short = Counter[Label]()
        self._on_entry = Counter[Label]()

    def observe(self, records: Records) -> None:
        self._n_paths += len(records)
        if not records.may_be_log or (records.censoring is None and records.began is None):
            return
        if records.began is not None:
            self._least_share = LEAST_SHARE
        window = records.censoring.window if records.censoring else (records.starts.min(), records.ends.max())
        last = records.codes[records.lasts]
        is_short = (records.ends < window[1] - tolerance(window)) & (last >= 0)
        for counter, mask in ((self._short, is_short), (self._on_entry, is_short & records.ends_on_entry)):
            counts = np.bincount(last[mask], minlength=len(records.states))
            counter.update(dict(zip(records.states, counts.tolist(), strict=True)))
        is_left = (records.codes != np.roll(records.codes, -1)) & (records.codes >= 0)
        is_left[records.lasts] = False
        self._left.update(records.states[code] for code in np.flatnonzero(np.bincount(records.codes[is_left])))

    def refuse_if_doubtful(self) -> None:
        """Refuse paths that may be a log's, if too many of them would be taken for drop-outs."""
        states = [state for state, count in self._on_entry.most_common() if count and state in self._left]
        count = sum(self._on_entry[state] for state in states)
        n_short = sum(self._short[state] for state in self._left)
        if count > n_short / 2 and count >= max(LEAST_COUNT, self._least_share * self._n_paths):
            raise DataError(
                f"{count:,} of {self._n_paths:,} paths end in the very moment in which they enter a state that others "
                f"leave ({listing(states, 3)}). They may have stayed there, or have dropped out.",
                "If this is a log, which has no row to say that nothing has happened since, read it with until= and "
                'the time of its export, or until="last". If their follow-up ended there, read it with until=False.',
                "If this is a log, which has no row to say that nothing has happened since, give --until with the time "
                "of its export, or --until last. If their follow-up ended there, give --until none.",
            )
