"""Independent groups of individuals, whose contributions give sandwich errors and resamples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cfda_jax.data.records import Records
from cfda_jax.data.text import TEXT

# No seed that a user would give, or random groups and subsamples would follow the draws that simulated the cohort.
INTERNAL_SEED = (0x5EED, 0xDEA1)


def unit_keys(records: Records) -> np.ndarray | None:
    """Hash each path's unit, in the same way in every batch. Give None if the design has no units."""
    if records.design is None or records.design.unit is None:
        return None
    assert records.covariates is not None
    codes, units = pd.factorize(records.covariates[records.design.unit])
    # A column of whole numbers may be float in one batch and not in the next.
    if units.dtype.kind == "f" and (units % 1 == 0).all():
        units = units.astype(np.int64)
    as_text = np.asarray(pd.Index(units).astype(TEXT), object)
    return pd.util.hash_array(as_text)[codes]


def has_frequencies(records: Records) -> bool:
    """Tell whether a path stands for as many independent individuals as its weight says."""
    return records.design is not None and records.design.weights == "frequency" and records.design.unit is None


def error_weights(records: Records) -> Float[np.ndarray, " path"]:
    """Give the factor on each path's contribution before it is squared for a variance.

    A frequency w stands for w independent individuals, whose squares add up, so its factor is the root of w.
    """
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
