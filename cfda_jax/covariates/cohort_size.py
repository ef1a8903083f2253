"""The effective size of a cohort: how many independent individuals its weighted paths amount to."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.covariates.groups import unit_keys
from cfda_jax.data.metadata import Design
from cfda_jax.data.records import Records
from cfda_jax.engine.totals import PathCounter, RunningTotal
from cfda_jax.errors import DataError


class CohortSize(NamedTuple):
    """The size of a cohort. Its weights are sampling weights, unless its design says that they are frequencies."""

    design: Design | None
    scale: float
    """The factor that makes the weights add up to Kish's size, (sum w)^2 / sum w^2, with a unit's paths as one."""
    path_scale: float
    """The same factor if all paths were independent. It is 1 for frequencies."""
    mean_weight: float
    """The mean of the positive weights."""
    n_individuals: float
    """The number of paths with a positive weight, or the sum of the frequencies."""
    n_paths: int
    n_before: int
    """The position in the whole cohort of the first path of the batches that were seen."""
    units: np.ndarray | None
    """The sorted hashes of the units that have a positive weight."""


class _UnitWeights(NamedTuple):
    """The units of one batch."""

    keys: np.ndarray
    weights: np.ndarray


class _WeightSums(NamedTuple):
    """What some batches tell of a cohort's size."""

    designs: list[Design | None]
    weight: float
    squared_weights: float
    n_counted: int
    n_paths: int
    unit_weights: list[_UnitWeights]

    def merged(self, later: "_WeightSums") -> "_WeightSums":
        return _WeightSums(
            designs=list(dict.fromkeys(self.designs + later.designs)),
            weight=self.weight + later.weight,
            squared_weights=self.squared_weights + later.squared_weights,
            n_counted=self.n_counted + later.n_counted,
            n_paths=self.n_paths + later.n_paths,
            unit_weights=self.unit_weights + later.unit_weights,
        )


def _weight_sums(records: Records) -> _WeightSums:
    unit_weights = []
    keys = unit_keys(records)
    if keys is not None:
        by_unit = pd.Series(records.weights).groupby(keys).sum()
        unit_weights.append(_UnitWeights(by_unit.index.to_numpy(), by_unit.to_numpy()))
    return _WeightSums(
        designs=[records.design],
        weight=float(records.weights.sum()),
        squared_weights=float(np.square(records.weights).sum()),
        n_counted=int(records.n_counted),
        n_paths=len(records),
        unit_weights=unit_weights,
    )


class EffectiveSize:
    """Finds the `CohortSize` on the side, while a pass for something else goes through the batches."""

    def __init__(self) -> None:
        nothing = _WeightSums(designs=[], weight=0.0, squared_weights=0.0, n_counted=0, n_paths=0, unit_weights=[])
        self._sums = RunningTotal(nothing, _WeightSums.merged)
        self._counter = PathCounter()

    def observe(self, records: Records) -> None:
        """Take in a batch."""
        self._sums.add(_weight_sums(records))
        self._counter.add(len(records))

    def result(self) -> CohortSize:
        """Give the size of the whole cohort, once the pass has ended."""
        sums = self._sums.result()
        if len(sums.designs) > 1:
            raise DataError("Parts of the data differ in their design.", "Give them all the same with_design.")
        (design,) = sums.designs
        are_frequencies = design is not None and design.weights == "frequency"
        path_scale = 1.0 if are_frequencies or not sums.weight else sums.weight / sums.squared_weights

        scale = path_scale
        units = None
        if sums.unit_weights:
            # The paths of a unit may lie in several batches.
            by_batch = [pd.Series(batch.weights, batch.keys) for batch in sums.unit_weights]
            by_unit = pd.concat(by_batch).groupby(level=0).sum()
            scale = float(sums.weight / np.square(by_unit).sum())
            units = by_unit.index[by_unit > 0].to_numpy()

        return CohortSize(
            design=design,
            scale=scale,
            path_scale=path_scale,
            mean_weight=sums.weight / max(1, sums.n_counted),
            n_individuals=sums.weight if are_frequencies else float(sums.n_counted),
            n_paths=sums.n_paths,
            n_before=self._counter.first_position(),
            units=units,
        )
