"""Independent groups of individuals, whose contributions give sandwich errors and resamples."""

import numpy as np
import pandas as pd

from cfda_jax.data.records import Records

# No seed that a user would give, or the deal would follow the draws that simulated the cohort.
DEAL_SEED = [0x5EED, 0xDEA1]


def unit_keys(records: Records) -> np.ndarray | None:
    """A hash of each path's unit, which is the same in every batch and process."""
    if records.design is None or records.design.unit is None:
        return None
    assert records.covariates is not None
    codes, units = pd.factorize(records.covariates[records.design.unit])
    return pd.util.hash_array(np.asarray(pd.Index(units).astype("str"), object))[codes]


def has_frequencies(records: Records) -> bool:
    """Whether a path stands for so many independent individuals."""
    return records.design is not None and records.design.weights == "frequency" and records.design.unit is None


def error_weights(records: Records) -> np.ndarray:
    """What multiplies a path's contribution before it is squared. A frequency stands for independent individuals."""
    return np.sqrt(records.weights) if has_frequencies(records) else records.weights


def random_groups(seed: list[int], seen: int, count: int, n_groups: int) -> np.ndarray:
    """The groups of the next `count` individuals. Neither their order nor their batches shape the groups."""
    return (np.random.Generator(np.random.PCG64(seed).advance(seen)).random(count) * n_groups).astype(np.intp)


class Dealer:
    """Each individual, or each unit, is a group while these are few enough. More are dealt at random."""

    def __init__(self, most: int, n_paths: int, units: np.ndarray | None, first: int) -> None:
        self._units = units if units is not None and len(units) <= most else None
        self._alone, self._seen = n_paths <= most and units is None, first
        self.size = n_paths if self._alone else most if self._units is None else len(self._units)

    def __call__(self, records: Records) -> np.ndarray:
        keys, seen = unit_keys(records), self._seen
        self._seen += len(records)
        if keys is not None:
            return (
                (keys % np.uint64(self.size)).astype(np.intp) if self._units is None else self._units.searchsorted(keys)
            )
        return (
            seen + np.arange(len(records)) if self._alone else random_groups(DEAL_SEED, seen, len(records), self.size)
        )
