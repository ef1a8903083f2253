"""Independent groups of individuals, whose contributions give sandwich errors and resamples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cfda_jax.data.metadata import Design
from cfda_jax.data.records import Records
from cfda_jax.data.text import TEXT
from cfda_jax.engine.totals import PathCounter, RunningTotal
from cfda_jax.errors import DataError

# No seed that a user would give, or random groups and subsamples would follow the draws that simulated the cohort.
INTERNAL_SEED = (0x5EED, 0xDEA1)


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


def random_groups(seed: Sequence[int], n_before: int, count: int, n_groups: int) -> Int[np.ndarray, " path"]:
    """Draw the groups of `count` individuals who follow `n_before` others, in the same way however they are batched."""
    generator = np.random.Generator(np.random.PCG64(seed).advance(n_before))
    return (generator.random(count) * n_groups).astype(np.intp)


BatchGroups = Callable[[Records], Int[np.ndarray, " path"]]
"""Gives the groups of a batch's paths. It counts the paths, so it must see each batch of one pass once, in order."""


@dataclass(frozen=True)
class GroupAssignment:
    """The rule that puts each individual, or each unit of a design, in one of `n_groups` groups.

    In a small cohort each has a group to itself. Otherwise the groups are random, so that no order of the data shapes
    them: an individual's group is drawn, and a unit's follows from its hash.
    """

    n_groups: int
    seed: tuple[int, ...] = INTERNAL_SEED
    n_separate: int = 0
    """How many of the first individuals or units have a group to themselves."""
    units: np.ndarray | None = field(default=None, compare=False)
    """The hashes of the units that have a group to themselves, in the order of these groups."""
    is_closed: bool = False
    """Whether those who have a group to themselves are the whole cohort, for good. The `units` are then sorted."""

    @classmethod
    def for_cohort(cls, max_groups: int, n_paths: int, units: np.ndarray | None) -> Self:
        """Make as many groups as the cohort and `max_groups` allow. `units` holds the sorted hashes of any units."""
        n_independent = n_paths if units is None else len(units)
        if n_independent > max_groups:
            return cls(max_groups)
        return cls(n_independent, n_separate=n_independent, units=units, is_closed=True)

    def groups(self, records: Records, n_before: int) -> Int[np.ndarray, " path"]:
        """Give the groups of these individuals, who follow `n_before` others."""
        keys = unit_keys(records)
        if keys is not None:
            return self._unit_groups(keys)
        if self.is_closed or n_before < self.n_separate:
            return n_before + np.arange(len(records))
        return random_groups(self.seed, n_before, len(records), self.n_groups)

    def start_pass(self, n_before: int = 0) -> BatchGroups:
        """Give a function that assigns the batches of one pass, the first of which follows `n_before` individuals."""

        def assign(records: Records) -> Int[np.ndarray, " path"]:
            nonlocal n_before
            groups = self.groups(records, n_before)
            n_before += len(records)
            return groups

        return assign

    def _unit_groups(self, keys: np.ndarray) -> Int[np.ndarray, " path"]:
        if self.units is not None and self.is_closed:
            return self.units.searchsorted(keys)
        by_hash = (keys % np.uint64(self.n_groups)).astype(np.intp)
        if self.units is None:
            return by_hash
        places = pd.Index(self.units).get_indexer(keys)
        return np.where(places < 0, by_hash, places)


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
    """The position in the whole cohort of the first path of the batches that were seen."""
    units: np.ndarray | None
    """The hashes of the units of positive weight, in order."""


class _WeightSums(NamedTuple):
    """What some batches tell of a cohort's size."""

    designs: list[Design | None]
    sums: Float[np.ndarray, "4"]
    """The sums of the weights and of their squares, and the numbers of counted paths and of all paths."""
    unit_weights: list[tuple[np.ndarray, np.ndarray]]
    """For each batch with units, their hashes and their total weights."""

    def merged(self, other: "_WeightSums") -> "_WeightSums":
        designs = list(dict.fromkeys(self.designs + other.designs))
        return _WeightSums(designs, self.sums + other.sums, self.unit_weights + other.unit_weights)


class EffectiveSize:
    """`observe` sees each batch of a cohort, of which `settle` then gives the size."""

    def __init__(self) -> None:
        self._seen = RunningTotal(_WeightSums([], np.zeros(4), []), _WeightSums.merged)
        self._counter = PathCounter()

    def observe(self, records: Records) -> None:
        weights = records.weights
        sums = np.array([weights.sum(), np.square(weights).sum(), records.n_counted, len(records)])
        unit_weights = []
        if (keys := unit_keys(records)) is not None:
            totals = pd.Series(weights).groupby(keys).sum()
            unit_weights.append((totals.index.to_numpy(), totals.to_numpy()))
        self._seen.add(_WeightSums([records.design], sums, unit_weights))
        self._counter.add(len(records))

    def settle(self) -> CohortSize:
        """Give the size of the whole cohort, once the pass has ended."""
        seen = self._seen.result()
        design, *others = seen.designs
        if others:
            raise DataError("Parts of the data differ in their design.", "Give them all the same with_design.")
        weight, squares, n_counted, n_paths = map(float, seen.sums)
        are_frequencies = design is not None and design.weights == "frequency"
        scale = path_scale = 1.0 if are_frequencies or not weight else weight / squares
        keys = None
        if parts := [pd.Series(totals, keys) for keys, totals in seen.unit_weights]:
            by_unit = pd.concat(parts).groupby(level=0).sum()
            scale = float(weight / np.square(by_unit).sum())
            keys = by_unit.index[by_unit > 0].to_numpy()
        n_before = self._counter.first_position()
        n_individuals = weight if are_frequencies else n_counted
        mean_weight = weight / max(1, n_counted)
        return CohortSize(design, scale, path_scale, mean_weight, n_individuals, int(n_paths), n_before, keys)
