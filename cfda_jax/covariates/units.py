"""Finds the part of the id, such as the subject, whose paths are not independent for a model's terms or outcome."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import combinations
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.covariates.cases import as_numbers, covariates_of, is_factor
from cfda_jax.covariates.groups import unit_keys
from cfda_jax.data.aliases import Label
from cfda_jax.data.metadata import Design
from cfda_jax.data.records import Records
from cfda_jax.engine.sources import Rereading, batches_of, is_stream, peek_batches, require_rereadable
from cfda_jax.engine.totals import list_over_batches, merge_if_any
from cfda_jax.errors import DataError, listing, show
from cfda_jax.imports import IMPORTING

# The signs of fewer units cannot be flipped in enough ways for a test to reach 5%.
LEAST_UNITS = 6
# A part is judged on so many of its values at most, those with the lowest hashes.
MAX_GROUPS = 1 << 16

Parts = tuple[int, ...]
"""Places in the id."""


class AmbiguousUnit(DataError):
    """The ids allow several units, which give different errors."""


def with_unit(data: Any, formula: str | None) -> tuple[Any, Label]:
    """Give a cohort or a stream the unit that its ids imply for a formula, and name that unit.

    Where a covariate of the formula is constant within a part of the id, that part is the unit, as if it had been
    given to `with_design`. A unit that was given there stays. The name is None if the paths are independent, and a
    tuple if several parts make up the unit. Only a stream whose ids have several parts takes a pass for this.
    """
    if formula is not None:
        require_rereadable(data)
    leading, data = peek_batches(data)
    given, is_open = design_of(leading)
    if formula is None or not is_open:
        return data, given
    with IMPORTING:
        from cfda_jax.covariates.formula import parse

    parsed = parse(formula)
    batches = ((records, fixed_covariates(records, parsed.variables)) for records in batches_of(data))
    unit = shared_part(batches, parsed.factors)
    if unit is None:
        return data, None
    if is_stream(data):
        return Rereading(lambda: (in_units(records, unit) for records in data)), unit
    return in_units(data, unit), unit


def design_of(leading: list[Records]) -> tuple[Label, bool]:
    """Give the unit that the cohort's first batch was given, and whether one may be found in its ids."""

    def design_of_batch(records: Records) -> tuple[Label, bool]:
        design = records.design or Design("sampling", None)
        is_open = design.unit is None and not design.is_independent and records.ids.nlevels > 1
        return design.unit, is_open

    designs = list_over_batches(design_of_batch, leading)
    return designs[0] if designs else (None, False)


def fixed_covariates(records: Records, variables: list[str]) -> pd.DataFrame:
    """Select those of the variables that have one value for each path. The model handles the others."""
    covariates = covariates_of(records).rename(columns=str)
    return covariates[[name for name in variables if name in covariates]].reset_index(drop=True)


def in_units(records: Records, unit: Label) -> Records:
    """Make one part of the id, or a tuple of parts, the unit of the design."""
    names = _part_names(records.ids)
    if unit in names:
        column, values = unit, records.ids.get_level_values(names.index(unit))
    else:
        assert isinstance(unit, tuple)
        column = " and ".join(map(str, unit))
        values = _joint_hashes([_hashes(records.ids.get_level_values(names.index(name))) for name in unit])
    covariates = covariates_of(records).copy(deep=False)
    if column not in covariates:
        covariates[column] = values
    weights = "sampling" if records.design is None else records.design.weights
    return replace(records, covariates=covariates, design=Design(weights, column))


def keys_of(records: Records, unit: Label) -> np.ndarray | None:
    """Hash each path's unit as a fit with that unit did, or give None if these paths do not name it."""
    if records.design is not None and records.design.unit == unit:
        return unit_keys(records)
    names = _part_names(records.ids)
    is_in_id = unit in names or (isinstance(unit, tuple) and set(unit) <= set(names))
    return unit_keys(in_units(records, unit)) if is_in_id else None


def _part_names(ids: pd.Index) -> list[Label]:
    return [f"part {place + 1} of the id" if name is None else name for place, name in enumerate(ids.names)]


def _hashes(column: pd.Series | pd.Index) -> np.ndarray:
    """Hash labels or numbers alike in all batches, of which one may hold as floats what another holds as integers."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    values = as_numbers(pd.Series(np.asarray(distinct))).to_numpy()
    if values.dtype.kind not in "bif":
        return pd.util.hash_array(values.astype(str).astype(object), categorize=False)[codes]
    is_whole = (values == np.floor(values)) & (np.abs(values) < 2.0**63)
    as_integers = np.where(is_whole, values, 0).astype(np.int64)
    return np.where(is_whole, pd.util.hash_array(as_integers), pd.util.hash_array(values))[codes]


def _joint_hashes(hashes: list[np.ndarray]) -> np.ndarray:
    return pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(hashes))), index=False).to_numpy()


def _subsets(n_parts: int) -> list[Parts]:
    return [parts for size in range(1, n_parts) for parts in combinations(range(n_parts), size)]


class _Groups(NamedTuple):
    """The paths that share a value of some parts of the id. The columns are the id's parts, and then the variables."""

    keys: np.ndarray
    sizes: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    """The extremes of each column's hashes within each group, which are equal where it is constant."""

    def condensed(self) -> "_Groups":
        """Join the rows that have the same key."""
        order = np.argsort(self.keys)
        keys, firsts = np.unique(self.keys[order], return_index=True)
        if len(keys) > MAX_GROUPS:
            order, keys, firsts = order[: firsts[MAX_GROUPS]], keys[:MAX_GROUPS], firsts[:MAX_GROUPS]
        return _Groups(
            keys,
            np.add.reduceat(self.sizes[order], firsts),
            np.minimum.reduceat(self.lowest[order], firsts),
            np.maximum.reduceat(self.highest[order], firsts),
        )

    def is_constant(self, column: int) -> bool:
        return bool((self.lowest[:, column] == self.highest[:, column]).all())

    def n_values(self, columns: list[int]) -> int:
        """Count the combinations of values that some constant columns take."""
        return len(np.unique(self.lowest[:, columns], axis=0))


class _Survey(NamedTuple):
    """What the batches have shown of each set of parts that is less than the whole id."""

    names: list[Label]
    variables: list[str]
    is_factor: list[bool]
    tables: list[tuple[np.ndarray, ...]]
    """The fields of `_Groups`, for each set of parts."""

    @property
    def groups(self) -> dict[Parts, _Groups]:
        return {parts: _Groups(*table) for parts, table in zip(_subsets(len(self.names)), self.tables, strict=True)}

    @classmethod
    def of(cls, ids: pd.Index, variables: pd.DataFrame, factors: Collection[str]) -> "_Survey":
        places = range(ids.nlevels)
        columns = [ids.get_level_values(place) for place in places] + [variables[name] for name in variables]
        hashes = np.column_stack([_hashes(column) for column in columns])
        tables = []
        for parts in _subsets(ids.nlevels):
            keys = _joint_hashes([hashes[:, place] for place in parts])
            tables.append(tuple(_Groups(keys, np.ones(len(keys), int), hashes, hashes).condensed()))
        are_factors = [name in factors or is_factor(as_numbers(variables[name])) for name in variables]
        return cls(_part_names(ids), list(variables), are_factors, tables)

    def merged(self, other: "_Survey") -> "_Survey":
        if (self.names, self.variables) != (other.names, other.variables):
            raise DataError(
                f"Parts of the data differ in their ids or covariates: {listing([*self.names, *self.variables], 12)} "
                f"in one, and {listing([*other.names, *other.variables], 12)} in another.",
                "Read them all with the same id and covariates.",
            )
        tables = [
            tuple(_Groups(*map(np.concatenate, zip(mine, theirs, strict=True))).condensed())
            for mine, theirs in zip(self.tables, other.tables, strict=True)
        ]
        return self._replace(tables=tables)

    def name_of(self, parts: Parts) -> Label:
        return self.names[parts[0]] if len(parts) == 1 else tuple(self.names[place] for place in parts)

    def constant_columns(self, parts: Parts) -> list[int]:
        """List the variables that differ between the groups only, and for which no fewer parts would do."""
        groups = self.groups[parts]
        coarser = [other for fewer, other in self.groups.items() if set(fewer) < set(parts)]
        return [
            column
            for column in range(len(self.names), len(self.names) + len(self.variables))
            if groups.is_constant(column)
            and groups.n_values([column]) > 1
            and not any(other.is_constant(column) for other in coarser)
        ]

    def is_the_term(self, parts: Parts, columns: list[int]) -> bool:
        """Tell whether the variables only name the groups, as a product's name or its recipe does."""
        groups = self.groups[parts]
        count = len(groups.keys)
        n_values = [groups.n_values([column]) for column in columns]
        if len(columns) > 1 and groups.n_values(columns) == count == prod(n_values):
            return True
        for column, n_distinct in zip(columns, n_values, strict=True):
            is_copy = len(parts) == 1 and (groups.lowest[:, column] == groups.lowest[:, parts[0]]).all()
            # A number that differs for each of many, such as an age, is a measurement and no name.
            is_name = is_copy or self.is_factor[column - len(self.names)] or count < LEAST_UNITS
            if n_distinct == count and is_name:
                return True
        return False

    def candidates(self) -> Iterator[tuple[Parts, list[str]]]:
        """Yield the parts that could be the unit, the coarsest first, with the variables that point to them."""
        for parts, groups in sorted(self.groups.items(), key=lambda pair: len(pair[1].keys)):
            columns = self.constant_columns(parts) if (groups.sizes > 1).any() else []
            if columns and not self.is_the_term(parts, columns):
                yield parts, [self.variables[column - len(self.names)] for column in columns]

    def is_nested(self, inner: Parts, outer: Parts) -> bool:
        return all(self.groups[inner].is_constant(place) for place in outer)


def _ambiguous(cause: str, units: list[Label]) -> AmbiguousUnit:
    named = [unit for unit in units if not isinstance(unit, tuple)]
    calls = [f"For an answer that holds beyond these values of {unit}, " for unit in named]
    in_python = [f"{call}use paths.with_design(unit={unit!r})." for call, unit in zip(calls, named, strict=True)]
    as_flags = [f"{call}give --design-unit {unit}." for call, unit in zip(calls, named, strict=True)]
    return AmbiguousUnit(
        cause,
        " ".join([*in_python, "If the paths are independent, use paths.with_design(unit=False)."]),
        " ".join([*as_flags, "If the paths are independent, give --design-unit none."]),
    )


def shared_part(batches: Iterable[tuple[Records, pd.DataFrame]], factors: Collection[str] = ()) -> Label:
    """Name the part of the id within which some variable is constant, or None if there is none.

    Each batch comes with a row of variables for each path. `factors` are those whose numbers only name classes. A part
    that is a variable itself, under any labels, does not count. Of nested parts the coarsest is taken. Crossed parts
    are refused, and so is a part with very few values, which may be fixed conditions as well as a sample.
    """

    def survey_batch(batch: tuple[Records, pd.DataFrame]) -> _Survey | None:
        records, variables = batch
        counts = (records.weights > 0) & variables.notna().all(axis=1).to_numpy()
        return _Survey.of(records.ids[counts], variables[counts], factors) if counts.any() else None

    survey = merge_if_any(survey_batch, batches, _Survey.merged)
    if survey is None:
        return None
    candidates = dict(survey.candidates())
    if not candidates:
        return None
    coarsest = next(iter(candidates))
    units = [survey.name_of(parts) for parts in candidates]
    facts = [
        f"{listing(variables)} is the same for all paths of one {show(unit)}"
        for unit, variables in zip(units, candidates.values(), strict=True)
    ]
    if not all(survey.is_nested(parts, coarsest) for parts in candidates):
        raise _ambiguous(f"These parts of the id cross, and only one can be the unit: {'; '.join(facts)}.", units)
    sizes = survey.groups[coarsest].sizes
    effective_count = sizes.sum() ** 2 / np.square(sizes).sum()
    if len(sizes) < LEAST_UNITS or effective_count < LEAST_UNITS / 2:
        few = f"there are only {len(sizes)}" if len(sizes) < LEAST_UNITS else "a few hold most paths"
        raise _ambiguous(
            f"{facts[0]}, of which {few}. They may be a sample, which is then too small to judge from, or all that are "
            "of interest.",
            units,
        )
    return units[0]
