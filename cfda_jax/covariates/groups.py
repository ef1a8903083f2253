"""Independent groups of individuals, whose contributions give sandwich errors and resamples."""

import numpy as np
import pandas as pd

from cfda_jax.data.records import Design, Records
from cfda_jax.engine.processes import listed_in_all
from cfda_jax.errors import DataError, warn
from cfda_jax.text import TEXT

# No seed that a user would give, or the deal would follow the draws that simulated the cohort.
DEAL_SEED = [0x5EED, 0xDEA1]


def unit_keys(records: Records) -> np.ndarray | None:
    """A hash of each path's unit, which is the same in every batch and process."""
    if records.design is None or records.design.unit is None:
        return None
    assert records.covariates is not None
    codes, units = pd.factorize(records.covariates[records.design.unit])
    # A column of whole numbers may be float in one batch and not in the next.
    units = units.astype(np.int64) if units.dtype.kind == "f" and (units % 1 == 0).all() else units
    return pd.util.hash_array(np.asarray(pd.Index(units).astype(TEXT), object))[codes]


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


class EffectiveSize:
    """How many independent individuals a cohort is worth: Kish's number, with the paths of a unit as one."""

    def __init__(self) -> None:
        self._designs: set[Design | None] = set()
        self._weight, self._squares, self._weighted = 0.0, 0.0, False
        self._units: list[pd.Series] = []

    def observe(self, records: Records) -> None:
        self._designs.add(records.design)
        self._weight += records.weights.sum()
        self._weighted |= records.is_weighted
        if (keys := unit_keys(records)) is None:
            self._squares += np.square(error_weights(records)).sum()
        else:
            self._units.append(pd.Series(records.weights).groupby(keys).sum())

    def settle(self, alone: bool = False) -> tuple[Design | None, float]:
        """The design, and the factor that makes the weights add up to the size. With none they are frequencies."""
        units = [(own.index.to_numpy(), own.to_numpy()) for own in self._units]
        mine = list(self._designs), self._weight, self._squares, self._weighted, units
        designs, weights, squares, weighted, shares = zip(*listed_in_all([mine], alone), strict=True)
        design, *others = {own for share in designs for own in share}
        if others:
            raise DataError("Parts of the data differ in their design.", "Give them all the same with_design.")
        if design is None and any(weighted):
            warn(
                "The weights count as frequencies, so their scale sets the errors and BIC. For survey weights use "
                'paths.with_design("sampling") (--design sampling). '
                'If they are counts, confirm it with "frequency".'
            )
        totals = [pd.Series(total, keys) for share in shares for keys, total in share]
        spread = sum(squares) + (np.square(pd.concat(totals).groupby(level=0).sum()).sum() if totals else 0)
        return design, float(sum(weights) / spread) if design else 1.0


def needs_sandwich(design: Design | None) -> bool:
    return design is not None and design != Design("frequency", None)
