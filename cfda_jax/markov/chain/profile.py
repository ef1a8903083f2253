"""The cohort's typical covariates, for which a chain forecasts unless it is given others."""

from collections.abc import Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfda_jax.covariates.columns import MAX_LEVELS, as_numbers, covariates_of, is_factor, needed_columns
from cfda_jax.covariates.groups import INTERNAL_SEED
from cfda_jax.covariates.jump_formulas import JointTerms
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.aliases import Label
from cfda_jax.data.records import Records
from cfda_jax.engine.totals import RunningTotal, add_by_key
from cfda_jax.errors import DataError, listing, show

# The factors' levels are combined in every way, or else in so many random ones.
MAX_COMBINATIONS = 1 << 16


def as_profile(covariates: Any) -> dict[str, Any]:
    """Turn the covariates of one individual, in any of their forms, into a dict."""
    if covariates is None:
        return {}
    if isinstance(covariates, Mapping | pd.Series):
        values = dict(covariates)
        table = pd.DataFrame(values, None if any(map(pd.api.types.is_list_like, values.values())) else [0])
    else:
        table = pd.DataFrame(getattr(covariates, "covariates", covariates))
    if len(table) != 1:
        raise DataError(
            f"There are {len(table):,} rows of covariates.", 'Give one value for each, such as {"age": 40}.'
        )
    return {str(name): column.tolist()[0] for name, column in table.items()}


class Typical(NamedTuple):
    """Of the individuals, as they entered."""

    means: dict[str, float]
    shares: dict[str, dict[Label, float]]
    """Of the levels of each factor."""

    def filled(self, profile: dict[str, Any]) -> dict[str, Any]:
        """Complete a profile with the means, and with the shares of the factors that it leaves out."""
        typical: dict[str, Any] = self.means | self.shares
        unused = [name for name in profile if name not in typical]
        if unused and (lacking := [name for name in typical if name not in profile]):
            raise DataError(
                f"The formula needs {listing(lacking)}, and has no {listing(unused)}.",
                f"Check the spelling. The covariates are {listing(typical, 12)}.",
            )
        return {name: profile.get(name, value) for name, value in typical.items()}

    def columns(self, terms: Terms, profile: dict[str, Any]) -> Float[np.ndarray, " column"]:
        """Average the formula's columns over the levels of the factors that a profile leaves out."""
        values = self.filled(profile)
        factors = {name: shares for name, shares in self.shares.items() if name not in profile}
        chances = [np.array(list(shares.values())) for shares in factors.values()]
        sizes = [len(shares) for shares in chances]
        if prod(sizes) <= MAX_COMBINATIONS:
            codes = list(np.indices(sizes).reshape(len(sizes), prod(sizes)))
            weights = np.ones(prod(sizes))
            for of_factor, levels in zip(chances, codes, strict=True):
                weights *= of_factor[levels]
        else:
            rng = np.random.default_rng(INTERNAL_SEED)
            codes = [rng.choice(len(shares), MAX_COMBINATIONS, p=shares) for shares in chances]
            weights = np.full(MAX_COMBINATIONS, 1 / MAX_COMBINATIONS)
        table = pd.DataFrame([values]).iloc[np.zeros(len(weights), int)].reset_index(drop=True)
        for (name, shares), levels in zip(factors.items(), codes, strict=True):
            table[name] = pd.Series(list(shares)).to_numpy()[levels]
        return weights @ terms.of_table(table)

    def text(self, profile: dict[str, Any]) -> str:
        """Say in words whom a forecast is for."""
        parts = []
        for name, value in self.filled(profile).items():
            if name in profile:
                parts.append(f"{name} {show(value)}")
            else:
                parts.append(f"{name} at its mean of {value:.4g}" if name in self.means else f"{name} as in the cohort")
        return ", ".join(parts)


def _only_whole_values(terms: Terms) -> set[str]:
    """Name the numbers whose mean the formula may be unable to take, as in C(year) or a & b."""
    from cfda_jax.covariates.formula import parse_formula

    names = set()
    for part in terms.parts if isinstance(terms, JointTerms) else [terms]:
        parsed = parse_formula(part.text)
        names |= set(parsed.factors) | {name for name, kind in parsed.least_types.items() if kind is int}
    return names


class TypicalCovariates:
    """`observe` sees each batch, with the first values of changing covariates among the others."""

    def __init__(self, terms: Terms) -> None:
        self._variables = terms.variables
        self._whole = _only_whole_values(terms) if self._variables else set()
        self._weight = RunningTotal(0.0)
        self._sums = {name: RunningTotal(0.0) for name in self._variables}
        self._levels = {name: RunningTotal[dict[Label, float]]({}, add_by_key) for name in self._variables}

    def observe(self, records: Records) -> None:
        if not self._variables:
            return
        counts = records.weights > 0
        weights = records.weights[counts]
        self._weight.add(weights.sum())
        for name, cells in needed_columns(covariates_of(records), self._variables)[counts].items():
            column = as_numbers(cells)
            if not is_factor(column):
                self._sums[name].add(float(weights @ column.to_numpy(float)))
            if is_factor(column) or column.dtype.kind == "b" or name in self._whole:
                codes, levels = pd.factorize(column)
                first_levels = levels.tolist()[: MAX_LEVELS + 1]
                self._levels[name].add(dict(zip(first_levels, np.bincount(codes, weights), strict=False)))

    def settle(self) -> Typical | None:
        """Give the typical covariates of the whole cohort. A model without covariates has none."""
        if not self._variables:
            return None
        total_weight = self._weight.result()
        typical = Typical({}, {})
        for name in self._variables:
            totals = self._levels[name].result()
            if 0 < len(totals) <= MAX_LEVELS:
                typical.shares[name] = {level: float(weight / total_weight) for level, weight in totals.items()}
            else:
                typical.means[name] = float(self._sums[name].result() / total_weight)
        return typical
