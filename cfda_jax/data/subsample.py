"""Draws a random subsample of a stream, which does not depend on how the stream is cut into batches."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cfda_jax.data.concatenation import concatenate
from cfda_jax.data.labels import union_of_states
from cfda_jax.data.records import Records
from cfda_jax.data.text import TEXT


class Subsample:
    """A reservoir sample: each individual draws a random key, and the `size` with the smallest so far are kept.

    They keep their order. Individuals of weight 0 are never drawn. Unless the sample is `labelled`, it drops their
    ids, groups and covariates.
    """

    def __init__(self, size: int, seed: int | list[int], labelled: bool = False) -> None:
        self.size = size
        self._rng = np.random.default_rng(seed)
        self._labelled = labelled
        self.kept: Records | None = None
        self.keys = np.empty(0)

    def observe(self, records: Records, units: np.ndarray | None = None) -> None:
        """Draw keys for a batch, and add it. Paths with the same 64-bit hash in `units` come and go together."""
        keys = self._rng.random(len(records)) if units is None else units / 2.0**64
        self.add(records, np.where(records.weights > 0, keys, np.inf))

    def add(self, records: Records, keys: np.ndarray) -> None:
        """Add a batch whose keys have been drawn."""
        records, keys = self._with_smallest_keys(records, keys)
        if not self._labelled:
            records = replace(records, ids=pd.RangeIndex(len(records)), groups=None, covariates=None, changing=None)
        elif records.groups is not None:
            # The groups of all batches need one type to be joined.
            records = replace(records, groups=pd.Categorical(pd.array(records.groups.astype(object), TEXT)))
        if self.kept is not None:
            states = union_of_states(self.kept.states, records.states)
            records = concatenate([self.kept.in_states(states), records.in_states(states)])
            keys = np.concatenate([self.keys, keys])
        self.kept, self.keys = self._with_smallest_keys(records, keys)

    def _with_smallest_keys(self, records: Records, keys: np.ndarray) -> tuple[Records, np.ndarray]:
        """Select, in their order, at most `size` paths with the smallest finite keys. Give them and their keys."""
        rows = np.argpartition(keys, self.size)[: self.size] if len(keys) > self.size else np.arange(len(keys))
        rows = np.sort(rows[np.isfinite(keys[rows])])
        return records.take(rows), keys[rows]
