"""Independent groups of individuals, whose contributions give sandwich errors and resamples."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.records import Design, Records
from cfda_jax.data.text import TEXT
from cfda_jax.engine.processes import listed_in_all, process_number
from cfda_jax.errors import DataError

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


class CohortSize(NamedTuple):
    """How much a cohort is worth. Weights are sampling weights unless its design says that they are frequencies."""

    design: Design | None
    scale: float
    """The factor that makes the weights add up to Kish's number, with the paths of a unit as one."""
    path_scale: float
    """The same, if all paths were independent."""
    mean_weight: float
    """Of the paths that have any."""
    n_individuals: float
    """Those of positive weight, or the sum of the frequencies."""
    n_paths: int
    n_before: int
    """The paths in the processes before this one."""
    units: np.ndarray | None
    """The hashes of the units of positive weight, in order."""


class EffectiveSize:
    """`observe` sees each batch of a cohort, of which `settle` then gives the size."""

    def __init__(self) -> None:
        self._designs: set[Design | None] = set()
        self._sums = np.zeros(4)
        self._units: list[tuple[np.ndarray, np.ndarray]] = []

    def observe(self, records: Records) -> None:
        self._designs.add(records.design)
        weights = records.weights
        self._sums += weights.sum(), np.square(weights).sum(), records.n_counted, len(records)
        if (keys := unit_keys(records)) is not None:
            totals = pd.Series(weights).groupby(keys).sum()
            self._units.append((totals.index.to_numpy(), totals.to_numpy()))

    def settle(self, alone: bool = False) -> CohortSize:
        """Join what all processes have seen, unless this one is `alone`."""
        designs, sums, units = zip(*listed_in_all([(list(self._designs), self._sums, self._units)], alone), strict=True)
        design, *others = {design for of_process in designs for design in of_process}
        if others:
            raise DataError("Parts of the data differ in their design.", "Give them all the same with_design.")
        weight, squares, n_counted, n_paths = map(float, np.sum(sums, axis=0))
        are_frequencies = design is not None and design.weights == "frequency"
        scale = path_scale = 1.0 if are_frequencies or not weight else weight / squares
        keys = None
        if parts := [pd.Series(totals, keys) for of_process in units for keys, totals in of_process]:
            by_unit = pd.concat(parts).groupby(level=0).sum()
            scale = float(weight / np.square(by_unit).sum())
            keys = by_unit.index[by_unit > 0].to_numpy()
        n_before = sum(of_process[3] for of_process in sums[: 0 if alone else process_number() or 0])
        n_individuals = weight if are_frequencies else n_counted
        mean_weight = weight / max(1, n_counted)
        return CohortSize(design, scale, path_scale, mean_weight, n_individuals, int(n_paths), int(n_before), keys)
