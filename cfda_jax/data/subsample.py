"""A random subsample of a stream, which does not depend on how the stream is cut into batches."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cfda_jax.data.concatenation import concatenate
from cfda_jax.data.labels import union_of_states
from cfda_jax.data.records import Records
from cfda_jax.data.text import TEXT


class Subsample:
    """Each individual of positive weight draws a number, and those with the smallest so far are kept, in order."""

    def __init__(self, size: int, seed: int | list[int], labelled: bool = False) -> None:
        self.size, self._rng, self._labelled = size, np.random.default_rng(seed), labelled
        self.keys = np.empty(0)
        self.kept: Records | None = None

    def _smallest(self, records: Records, keys: np.ndarray) -> tuple[Records, np.ndarray]:
        rows = np.argpartition(keys, self.size)[: self.size] if len(keys) > self.size else np.arange(len(keys))
        rows = np.sort(rows[np.isfinite(keys[rows])])
        return records.take(rows), keys[rows]

    def add(self, records: Records, keys: np.ndarray) -> None:
        records, keys = self._smallest(records, keys)
        if not self._labelled:
            records = replace(records, ids=pd.RangeIndex(len(records)), groups=None, covariates=None, changing=None)
        elif records.groups is not None:
            records = replace(records, groups=pd.Categorical(pd.array(records.groups.astype(object), TEXT)))
        if self.kept is not None:
            states = union_of_states(self.kept.states, records.states)
            records = concatenate([self.kept.in_states(states), records.in_states(states)])
            keys = np.concatenate([self.keys, keys])
        self.kept, self.keys = self._smallest(records, keys)

    def observe(self, records: Records, units: np.ndarray | None = None) -> None:
        """Paths whose `units` have the same hash share their number, and so come and go together."""
        keys = self._rng.random(len(records)) if units is None else units / 2.0**64
        self.add(records, np.where(records.weights > 0, keys, np.inf))
