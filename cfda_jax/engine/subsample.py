"""A random subsample of a stream, which does not depend on how the stream is cut into batches."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.records import Records, concatenate
from cfda_jax.engine.processes import gather, process_number
from cfda_jax.engine.sources import union_of_states


class Subsample:
    """Each individual draws a number, and those with the smallest so far are kept."""

    def __init__(self, size: int, seed: int) -> None:
        self._size, self._rng = size, np.random.default_rng([seed, 2, process_number() or 0])
        self._keys = np.empty(0)
        self._kept: Records | None = None

    def _join(self, records: Records, keys: np.ndarray) -> None:
        chosen = self._smallest(keys)
        records, keys = records.take(chosen), keys[chosen]
        records = replace(records, ids=pd.RangeIndex(len(records)), groups=None)
        if self._kept is not None:
            states = union_of_states(self._kept.states, records.states)
            records = concatenate([self._kept.in_states(states), records.in_states(states)])
            keys = np.concatenate([self._keys, keys])
        chosen = self._smallest(keys)
        self._kept, self._keys = records.take(chosen), keys[chosen]

    def _smallest(self, keys: np.ndarray) -> np.ndarray:
        rows = np.argpartition(keys, self._size)[: self._size] if len(keys) > self._size else np.arange(len(keys))
        return np.sort(rows[np.isfinite(keys[rows])])

    def observe(self, records: Records) -> None:
        self._join(records, np.where(records.weights > 0, self._rng.random(len(records)), np.inf))

    def of_all_processes(self, states: tuple[Any, ...]) -> Records:
        own = self._kept and self._kept.in_states(states)
        shares = gather(lambda: (own.times, own.codes, own.offsets, own.weights, self._keys) if own else None)
        self._kept = None
        for times, codes, offsets, weights, keys in filter(None, shares):
            self._join(Records(times, codes, offsets, pd.RangeIndex(len(keys)), states, weights), keys)
        assert self._kept is not None
        return self._kept
