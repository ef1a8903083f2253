"""The cohort's typical covariates, for which a chain forecasts unless it is given others.

A profile is a dict that gives one value for each of some covariates.
"""

from collections.abc import Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cfda_jax.covariates.columns import MAX_LEVELS, as_numbers, covariates_of, is_factor, needed_columns
from cfda_jax.covariates.formula import parse_formula
from cfda_jax.covariates.groups import INTERNAL_SEED
from cfda_jax.covariates.jump_formulas import JointTerms
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.aliases import Label
from cfda_jax.data.records import Records
from cfda_jax.engine.totals import RunningTotal, add_by_key
from cfda_jax.errors import DataError, listing, show

# The factors' levels are combined in every way, or else in so many random ones.
MAX_COMBINATIONS = 1 << 16
# A refusal names so many covariates at most.
MAX_NAMED_COVARIATES = 12


def as_profile(covariates: Any) -> dict[str, Any]:
    """Turn the covariates of one individual, in any of their forms, into a profile."""
    if covariates is None:
        return {}
    if isinstance(covariates, Mapping | pd.Series):
        values = dict(covariates)
        # pandas needs an index for a table of scalars alone.
        has_lists = any(map(pd.api.types.is_list_like, values.values()))
        table = pd.DataFrame(values, index=None if has_lists else [0])
    else:
        # A cohort of one stands for its table of covariates.
        table = pd.DataFrame(getattr(covariates, "covariates", covariates))
    if len(table) != 1:
        raise DataError(
            f"There are {len(table):,} rows of covariates.", 'Give one value for each, such as {"age": 40}.'
        )
    return {str(name): column.tolist()[0] for name, column in table.items()}


class _Combinations(NamedTuple):
    """Combinations of the levels of some factors."""

    codes: list[Int[np.ndarray, " combination"]]
    """For each factor, the number of its level in each combination."""
    weights: Float[np.ndarray, " combination"]


def _combine_levels(shares_by_factor: list[Float[np.ndarray, " level"]]) -> _Combinations:
    """Combine the levels of independent factors in every way, or draw combinations if there are too many."""
    n_levels = [len(shares) for shares in shares_by_factor]
    n_combinations = prod(n_levels)
    if n_combinations > MAX_COMBINATIONS:
        rng = np.random.default_rng(INTERNAL_SEED)
        codes = [rng.choice(len(shares), MAX_COMBINATIONS, p=shares) for shares in shares_by_factor]
        return _Combinations(codes, np.full(MAX_COMBINATIONS, 1 / MAX_COMBINATIONS))

    codes = list(np.indices(n_levels).reshape(len(n_levels), n_combinations))
    weights = np.ones(n_combinations)
    for shares, factor_codes in zip(shares_by_factor, codes, strict=True):
        weights *= shares[factor_codes]
    return _Combinations(codes, weights)


class TypicalCovariates(NamedTuple):
    """The weighted means of the numbers and the shares of each factor's levels, among the individuals on entry."""

    means: dict[str, float]
    shares: dict[str, dict[Label, float]]

    def filled(self, profile: dict[str, Any]) -> dict[str, Any]:
        """Complete a profile with the means and shares that it leaves out, or raise if a name seems misspelt."""
        typical: dict[str, Any] = self.means | self.shares
        unused = [name for name in profile if name not in typical]
        lacking = [name for name in typical if name not in profile]
        if unused and lacking:
            raise DataError(
                f"The formula needs {listing(lacking)}, and has no {listing(unused)}.",
                f"Check the spelling. The covariates are {listing(typical, MAX_NAMED_COVARIATES)}.",
            )
        return {name: profile.get(name, value) for name, value in typical.items()}

    def columns(self, terms: Terms, profile: dict[str, Any]) -> Float[np.ndarray, " term"]:
        """Average the formula's columns over the levels of the factors that a profile leaves out."""
        values = self.filled(profile)
        open_factors = {name: shares for name, shares in self.shares.items() if name not in profile}
        combinations = _combine_levels([np.array(list(shares.values())) for shares in open_factors.values()])

        # The table has a row for each combination, and is otherwise the profile.
        first_row_repeated = np.zeros(len(combinations.weights), int)
        table = pd.DataFrame([values]).iloc[first_row_repeated].reset_index(drop=True)
        for (name, shares), codes in zip(open_factors.items(), combinations.codes, strict=True):
            levels = pd.Series(list(shares)).to_numpy()
            table[name] = levels[codes]
        return combinations.weights @ terms.of_table(table)

    def describe(self, profile: dict[str, Any]) -> str:
        """Say in words whom a forecast is for."""
        phrases = []
        for name, value in self.filled(profile).items():
            if name in profile:
                phrases.append(f"{name} {show(value)}")
            elif name in self.means:
                phrases.append(f"{name} at its mean of {value:.4g}")
            else:
                phrases.append(f"{name} as in the cohort")
        return ", ".join(phrases)


def _discrete_numbers(terms: Terms) -> set[str]:
    """Name the numbers whose mean the formula may be unable to take, as in C(year) or a & b."""
    formulas = terms.parts if isinstance(terms, JointTerms) else [terms]
    names = set()
    for formula in formulas:
        parsed = parse_formula(formula.text)
        integers = {name for name, kind in parsed.least_types.items() if kind is int}
        names |= set(parsed.factors) | integers
    return names


class CovariateTotals:
    """The sums from which the typical covariates follow. They are taken while a fit reads the cohort."""

    def __init__(self, terms: Terms) -> None:
        self._variables = terms.variables
        self._discrete_numbers = _discrete_numbers(terms) if self._variables else set()
        self._weight = RunningTotal(0.0)
        self._sums = {name: RunningTotal(0.0) for name in self._variables}
        self._level_weights = {name: RunningTotal[dict[Label, float]]({}, add_by_key) for name in self._variables}

    def observe(self, records: Records) -> None:
        """Take in a batch, whose covariates include the first values of those that change."""
        if not self._variables:
            return
        is_counted = records.weights > 0
        weights = records.weights[is_counted]
        self._weight.add(weights.sum())
        table = needed_columns(covariates_of(records), self._variables)[is_counted]
        for name, cells in table.items():
            column = as_numbers(cells)
            if not is_factor(column):
                self._sums[name].add(float(weights @ column.to_numpy(float)))
            if is_factor(column) or column.dtype.kind == "b" or name in self._discrete_numbers:
                codes, levels = pd.factorize(column)
                # One level more than a factor may have shows that there are too many.
                first_levels = levels.tolist()[: MAX_LEVELS + 1]
                self._level_weights[name].add(dict(zip(first_levels, np.bincount(codes, weights), strict=False)))

    def typical(self) -> TypicalCovariates | None:
        """Give the typical covariates of the whole cohort, or None for a model without covariates."""
        if not self._variables:
            return None
        total_weight = self._weight.result()
        means = {}
        shares = {}
        for name in self._variables:
            level_weights = self._level_weights[name].result()
            if 0 < len(level_weights) <= MAX_LEVELS:
                shares[name] = {level: float(weight / total_weight) for level, weight in level_weights.items()}
            else:
                means[name] = float(self._sums[name].result() / total_weight)
        return TypicalCovariates(means, shares)
