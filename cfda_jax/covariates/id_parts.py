"""Finds which variables are constant within which parts of an id, such as (subject, product, repetition).

Labels and numbers are compared by their hashes, so that a stream can be summarised in arrays of a bounded size.
"""

from collections.abc import Collection
from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int, UInt64

from cfda_jax.covariates.columns import as_numbers, is_factor
from cfda_jax.data.aliases import Label
from cfda_jax.errors import DataError, listing

# The signs of fewer units cannot be flipped in enough ways for a test to reach 5%.
LEAST_UNITS = 6
# A part is judged on so many of its values at most, those with the lowest hashes.
MAX_GROUPS = 1 << 16

Parts = tuple[int, ...]
"""The positions of some parts in the id."""


def part_names(ids: pd.Index) -> list[Label]:
    """Name each part of the ids, by its position if it has no name."""
    return [f"part {position + 1} of the id" if name is None else name for position, name in enumerate(ids.names)]


def hash_column(column: pd.Series | pd.Index) -> UInt64[np.ndarray, " row"]:
    """Hash labels or numbers alike in all batches, of which one may hold as floats what another holds as integers."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    values = as_numbers(pd.Series(np.asarray(distinct))).to_numpy()
    if values.dtype.kind not in "bif":
        return pd.util.hash_array(values.astype(str).astype(object), categorize=False)[codes]
    is_whole = (values == np.floor(values)) & (np.abs(values) < 2.0**63)
    as_integers = np.where(is_whole, values, 0).astype(np.int64)
    return np.where(is_whole, pd.util.hash_array(as_integers), pd.util.hash_array(values))[codes]


def combine_hashes(columns: list[UInt64[np.ndarray, " row"]]) -> UInt64[np.ndarray, " row"]:
    """Make one hash for each row of several columns of hashes."""
    table = pd.DataFrame(dict(enumerate(columns)))
    return pd.util.hash_pandas_object(table, index=False).to_numpy()


def _proper_subsets(n_parts: int) -> list[Parts]:
    """List the sets of parts that are less than the whole id, the smallest first."""
    subsets: list[Parts] = []
    for size in range(1, n_parts):
        subsets += combinations(range(n_parts), size)
    return subsets


class PathGroups(NamedTuple):
    """The groups of paths that agree in some parts of the id. The columns are the id's parts, then the variables."""

    keys: UInt64[np.ndarray, " group"]
    sizes: Int[np.ndarray, " group"]
    lowest: UInt64[np.ndarray, "group column"]
    highest: UInt64[np.ndarray, "group column"]
    """The extremes of each column's hashes within each group, which are equal where it is constant."""

    @property
    def n_groups(self) -> int:
        return len(self.keys)

    def condensed(self) -> "PathGroups":
        """Join the rows that have the same key, and keep at most `MAX_GROUPS`."""
        order = np.argsort(self.keys)
        keys, first_rows = np.unique(self.keys[order], return_index=True)
        if len(keys) > MAX_GROUPS:
            order = order[: first_rows[MAX_GROUPS]]
            keys = keys[:MAX_GROUPS]
            first_rows = first_rows[:MAX_GROUPS]
        return PathGroups(
            keys=keys,
            sizes=np.add.reduceat(self.sizes[order], first_rows),
            lowest=np.minimum.reduceat(self.lowest[order], first_rows),
            highest=np.maximum.reduceat(self.highest[order], first_rows),
        )

    def merged(self, later: "PathGroups") -> "PathGroups":
        joined_fields = (np.concatenate(pair) for pair in zip(self, later, strict=True))
        return PathGroups(*joined_fields).condensed()

    def is_constant(self, column: int) -> bool:
        """Tell whether a column is constant within every group."""
        return bool((self.lowest[:, column] == self.highest[:, column]).all())

    def n_values(self, columns: list[int]) -> int:
        """Count the combinations of values that some constant columns take."""
        return len(np.unique(self.lowest[:, columns], axis=0))


class IdSurvey(NamedTuple):
    """What some batches have shown of each set of parts that is less than the whole id."""

    part_names: list[Label]
    variables: list[str]
    are_factors: list[bool]
    """Whether each variable holds labels, or numbers that only name classes."""
    groups: dict[Parts, PathGroups]

    @classmethod
    def of_batch(cls, ids: pd.Index, variables: pd.DataFrame, factors: Collection[str]) -> "IdSurvey":
        """Survey some paths, each of which has a row of variables. The numbers in `factors` only name classes."""
        id_columns = [ids.get_level_values(position) for position in range(ids.nlevels)]
        variable_columns = [variables[name] for name in variables]
        hashes = np.column_stack([hash_column(column) for column in id_columns + variable_columns])

        groups = {}
        for parts in _proper_subsets(ids.nlevels):
            keys = combine_hashes([hashes[:, position] for position in parts])
            single_paths = PathGroups(keys, sizes=np.ones(len(keys), int), lowest=hashes, highest=hashes)
            groups[parts] = single_paths.condensed()
        are_factors = [name in factors or is_factor(as_numbers(variables[name])) for name in variables]
        return cls(part_names(ids), list(variables), are_factors, groups)

    def merged(self, later: "IdSurvey") -> "IdSurvey":
        if self.part_names != later.part_names or self.variables != later.variables:
            raise DataError(
                f"Parts of the data differ in their ids or covariates: {listing(self._column_names, 12)} "
                f"in one, and {listing(later._column_names, 12)} in another.",
                "Read them all with the same id and covariates.",
            )
        groups = {parts: earlier.merged(later.groups[parts]) for parts, earlier in self.groups.items()}
        return self._replace(groups=groups)

    @property
    def _column_names(self) -> list[Label]:
        return [*self.part_names, *self.variables]

    def name_of(self, parts: Parts) -> Label:
        """Name a unit by its one part, or by a tuple of its several parts."""
        names = tuple(self.part_names[position] for position in parts)
        return names[0] if len(names) == 1 else names

    def is_nested(self, inner: Parts, outer: Parts) -> bool:
        """Tell whether each group of the `inner` parts lies within one group of the `outer` ones."""
        return all(self.groups[inner].is_constant(position) for position in outer)

    def candidate_units(self) -> dict[Parts, list[str]]:
        """Give the parts that could be the unit, the coarsest first, with the variables that point to them."""
        candidates = {}
        for parts in sorted(self.groups, key=lambda parts: self.groups[parts].n_groups):
            if not (self.groups[parts].sizes > 1).any():
                continue
            columns = self._constant_columns(parts)
            if columns and not self._only_name_groups(parts, columns):
                candidates[parts] = [self.variables[column - len(self.part_names)] for column in columns]
        return candidates

    def _constant_columns(self, parts: Parts) -> list[int]:
        """List the variables' columns that differ between the groups only, and for which no fewer parts would do."""
        groups = self.groups[parts]
        coarser = [self.groups[subset] for subset in self.groups if set(subset) < set(parts)]
        columns = []
        for column in range(len(self.part_names), len(self._column_names)):
            differs_between_only = groups.is_constant(column) and groups.n_values([column]) > 1
            if differs_between_only and not any(larger_groups.is_constant(column) for larger_groups in coarser):
                columns.append(column)
        return columns

    def _only_name_groups(self, parts: Parts, columns: list[int]) -> bool:
        """Tell whether these variables only name the groups, as a product's name or its recipe does."""
        groups = self.groups[parts]
        n_values = [groups.n_values([column]) for column in columns]
        is_full_factorial = len(columns) > 1 and groups.n_values(columns) == groups.n_groups == prod(n_values)
        if is_full_factorial:
            return True
        for column, n_distinct in zip(columns, n_values, strict=True):
            is_copy = len(parts) == 1 and (groups.lowest[:, column] == groups.lowest[:, parts[0]]).all()
            # A number that differs for each of many, such as an age, is a measurement and no name.
            is_name = is_copy or self.are_factors[column - len(self.part_names)] or groups.n_groups < LEAST_UNITS
            if n_distinct == groups.n_groups and is_name:
                return True
        return False
