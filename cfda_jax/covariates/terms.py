"""The design matrix of a formula: having met its cohort, it turns any covariates into the same columns."""

import copy
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.linalg import solve_triangular

from cfda_jax.covariates.cases import CompleteCases
from cfda_jax.covariates.columns import MAX_LEVELS, as_numbers, covariates_of, is_factor, needed_columns
from cfda_jax.covariates.examples import sample_examples
from cfda_jax.covariates.formula import parse_formula
from cfda_jax.data.aliases import Label, States
from cfda_jax.data.columns import as_frame
from cfda_jax.data.records import Records
from cfda_jax.engine.totals import merge_over_batches
from cfda_jax.errors import DataError, listing, show
from cfda_jax.imports import IMPORTING

# A column is collinear if those before it leave at most this share of its mean square unexplained.
COLLINEAR = 1e-10
# The refusal then names the columns on which it has a larger coefficient than this.
LEAST_COEFFICIENT = 1e-6
# A standard deviation of at most this share of the mean is rounding.
LEAST_SPREAD = 1e-14


def _factor_levels(examples: pd.DataFrame, level_orders: dict[str, States]) -> dict[str, list[Label]]:
    """List the levels that occur of each factor, in their given order or else sorted. Raise if a covariate is flat."""
    levels = {}
    for name, column in examples.items():
        seen = column.drop_duplicates().tolist()[: MAX_LEVELS + 1]
        if len(seen) == 1:
            raise DataError(f"Covariate {show(name)} is {show(seen[0])} for everyone.", "Take it out of the formula.")
        if name not in level_orders and not is_factor(column):
            continue
        if len(seen) > MAX_LEVELS:
            raise DataError(
                f"Covariate {show(name)} is a factor with over {MAX_LEVELS} levels, such as {listing(seen, 3)}.",
                "If it is a number, mend the cells that are text. Otherwise merge levels.",
            )
        ordered = [level for level in level_orders.get(name, ()) if level in seen]
        unordered = [level for level in seen if level not in ordered]
        levels[name] = ordered + pd.Categorical(unordered).categories.tolist()
    return levels


def _centres_and_scales(
    matrix: Float[np.ndarray, "row column"],
) -> tuple[Float[np.ndarray, " column"], Float[np.ndarray, " column"]]:
    """Compute the mean and the standard deviation of each column's finite cells. The intercept is to stay 1."""
    finite = np.ma.masked_invalid(matrix)
    centres = finite.mean(axis=0).filled(0)
    deviations = finite.std(axis=0).filled(0)
    scales = np.where(deviations > LEAST_SPREAD * np.abs(centres), deviations, 1)
    centres[0] = 0
    return centres, scales


def _as_categorical(name: str, column: pd.Series, levels: list[Label]) -> pd.Categorical:
    """Code a factor by the levels of the fit, and raise if it has others."""
    codes, seen = pd.factorize(column)
    level_codes = pd.Index(levels, dtype=object).get_indexer(pd.Index(seen.tolist(), dtype=object))
    is_new = level_codes < 0
    if is_new.any():
        raise DataError(
            f"Covariate {show(name)} has the level {listing(seen[is_new])}, which the fit never saw.",
            f"Its levels are {listing(levels, 12)}.",
        )
    return pd.Categorical.from_codes(level_codes[codes], levels)


def _as_numeric(name: str, column: pd.Series, least_type: type) -> np.ndarray:
    """Give a covariate that was a number in the fit as an array of at least this type, and raise if it is none."""
    numbers = as_numbers(column)
    if is_factor(numbers):
        raise DataError(
            f"Covariate {show(name)} was a number in the fit, and is now {listing(numbers, 2)}.", "Give numbers."
        )
    return numbers.to_numpy(np.result_type(numbers.dtype, least_type))


def _covariate_table(covariates: Any) -> pd.DataFrame:
    """Make a frame of a table, of a cohort's covariates, or of a dict with values or lists of them."""
    if isinstance(covariates, pd.DataFrame):
        return covariates
    if isinstance(covariates, Mapping | pd.Series):
        cells = dict(covariates)
        has_lists = any(map(pd.api.types.is_list_like, cells.values()))
        return pd.DataFrame(cells, index=None if has_lists else [0])
    cohort_covariates = getattr(covariates, "covariates", None)
    return cohort_covariates if isinstance(cohort_covariates, pd.DataFrame) else as_frame(covariates)


@dataclass(frozen=True, eq=False)
class Terms:
    """A formula, with all that it has learnt from a cohort.

    A term such as `sex:bs(age, df=4)` has one or more columns, and the first column of all is the intercept. The models
    work on columns that are centred and scaled, so that no covariate's unit matters.
    """

    text: str
    levels: dict[str, list[Label]]
    """The levels of each covariate that is a factor."""
    learned: dict[str, Any]
    """What the transforms have taken from the data, such as means and knots. It is formulaic's `transform_state`."""
    categories: dict[str, list[Label]]
    """The levels of each categorical expression in the formula, such as `sex` or `C(year)`."""
    names: list[str]
    """The name of each column, such as `sex[T.woman]`."""
    columns: dict[str, list[int]]
    """The columns of each term but the intercept."""
    centres: Float[np.ndarray, " column"]
    scales: Float[np.ndarray, " column"]

    @classmethod
    def of(cls, cases: CompleteCases) -> "Terms":
        """Learn the terms of the cases' formula, in one pass over them."""
        examples = sample_examples(cases)
        return cls.from_examples(cases.text, examples.rows, examples.level_orders)

    @classmethod
    def from_examples(cls, text: str, examples: pd.DataFrame, level_orders: dict[str, States]) -> "Terms":
        """Learn a formula's terms from some rows of its covariates."""
        levels = _factor_levels(examples, level_orders)
        # Terms that know only the levels leave it to formulaic to learn the rest, which it keeps in the matrix's spec.
        matrix = replace(cls.intercept(), text=text, levels=levels)._evaluate(examples)
        spec = matrix.model_spec

        categories = {}
        for expression, (_, encoder) in spec.encoder_state.items():
            if "categories" in encoder:
                categories[expression] = list(encoder["categories"])
        as_written = parse_formula(text).as_written
        columns = {as_written(str(term)): list(span) for term, span in spec.term_indices.items() if str(term) != "1"}
        centres, scales = _centres_and_scales(np.asarray(matrix, float))
        return cls(
            text=text,
            levels=levels,
            learned=spec.transform_state,
            categories=categories,
            names=[as_written(name) for name in spec.column_names],
            columns=columns,
            centres=centres,
            scales=scales,
        )

    @classmethod
    def intercept(cls) -> "Terms":
        """Give the terms of a model without covariates."""
        return cls(
            text="1",
            levels={},
            learned={},
            categories={},
            names=["Intercept"],
            columns={},
            centres=np.zeros(1),
            scales=np.ones(1),
        )

    @property
    def variables(self) -> list[str]:
        """The covariates that the formula uses."""
        # A model without covariates need not load formulaic.
        return [] if self.text == "1" else parse_formula(self.text).variables

    def _evaluate(self, covariates: pd.DataFrame) -> Any:
        """Compute formulaic's model matrix, whose columns are neither centred nor scaled."""
        with IMPORTING:
            from formulaic import ModelSpec
            from formulaic.errors import DataMismatchWarning, FormulaicError
            from formulaic.parser.types import Factor

        parsed = parse_formula(self.text)
        typed = {}
        for name, column in covariates.items():
            if name in self.levels:
                typed[name] = _as_categorical(name, column, self.levels[name])
            else:
                typed[name] = _as_numeric(name, column, parsed.least_types.get(name, bool))

        encoders = {name: (Factor.Kind.CATEGORICAL, {"categories": levels}) for name, levels in self.categories.items()}
        spec = ModelSpec(
            parsed.formula,
            na_action="ignore",
            output="numpy",
            transform_state=copy.deepcopy(self.learned),
            encoder_state=encoders,
        )
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(pd.DataFrame(typed, range(len(covariates))), context={})
        except DataMismatchWarning as error:
            first_sentence = str(error).split(". ")[0]
            raise DataError(
                f"A factor of {show(self.text)} has a level that the fit never saw. {first_sentence}.",
                "Give the fit's levels.",
            ) from None
        except (FormulaicError, ValueError, TypeError) as error:
            raise DataError(
                f"The formula {show(self.text)} cannot be applied to these covariates: {error}", "Check its transforms."
            ) from None

    def _require_values(self, is_lacking: np.ndarray, ids: pd.Index) -> None:
        if is_lacking.any():
            raise DataError(
                f"The formula {show(self.text)} has a missing or infinite value for {is_lacking.sum():,} individuals "
                f"({listing(ids[is_lacking])}).",
                "Mend their covariates, or leave them out.",
            )

    def at(self, covariates: pd.DataFrame, ids: pd.Index) -> Float[np.ndarray, "row column"]:
        """Compute the centred and scaled columns at these covariates. A refusal names the rows by their `ids`."""
        needed = needed_columns(covariates, self.variables)
        self._require_values(needed.isna().any(axis=1).to_numpy(), ids)
        matrix = (np.asarray(self._evaluate(needed), float) - self.centres) / self.scales
        is_finite = np.isfinite(matrix)
        if not is_finite.all():
            self._require_values(~is_finite.all(axis=1), ids)
        return matrix

    def of_paths(self, records: Records) -> Float[np.ndarray, "path column"]:
        """Compute the centred and scaled columns of a batch, whose covariates must not change."""
        if len(self.names) == 1:
            return np.ones((len(records), 1))
        records.refuse_changing(self.variables)
        return self.at(covariates_of(records), records.ids)

    def of_table(self, covariates: Any) -> Float[np.ndarray, "row column"]:
        """Compute the centred and scaled columns of a table, a cohort, or a dict with values or lists of them."""
        table = _covariate_table(covariates)
        return self.at(table, table.index)

    @property
    def to_user_units(self) -> Float[np.ndarray, "column column"]:
        """The matrix that takes the coefficients of the centred and scaled columns to those of the plain ones."""
        matrix = np.diag(1 / self.scales)
        matrix[0, 1:] = -(self.centres / self.scales)[1:]
        return matrix

    def refuse_collinear(self, products: Float[np.ndarray, "column column"]) -> None:
        """Raise if a column follows from those before it, given the weighted sums of the columns' products.

        This is a Cholesky factorisation that goes row by row, so that it can name the first column with no pivot.
        """
        moments = products / products[0, 0]
        cholesky = np.eye(len(moments))
        for column in range(1, len(self.names)):
            earlier = cholesky[:column, :column]
            row = solve_triangular(earlier, moments[column, :column], lower=True)
            unexplained = moments[column, column] - row @ row
            if unexplained <= COLLINEAR * max(1, moments[column, column]):
                raise self._collinearity_error(column, coefficients=solve_triangular(earlier.T, row))
            cholesky[column, :column] = row
            cholesky[column, column] = unexplained**0.5

    def _collinearity_error(self, column: int, coefficients: np.ndarray) -> DataError:
        """Word the refusal of a column that has these coefficients on those before it."""
        name = self.names[column]
        sources = [self.names[source] for source in range(1, column) if abs(coefficients[source]) > LEAST_COEFFICIENT]
        cause = f"follows from {listing(sources)}" if sources else "is the same for everyone"
        # The columns of a cubic spline add up to the intercept, unless they are constrained.
        if name.startswith(("cr(", "cs(", "cc(")):
            remedy = 'Give the spline constraints="center".'
        else:
            remedy = "Take one out of the formula, or merge rare levels."
        return DataError(f"The terms are collinear: {show(name)} {cause}.", remedy)

    def families(self) -> list[list[int]]:
        """List for each term the columns of the intercept, of the term, and of the terms that it contains."""
        parsed = parse_formula(self.text)
        factors = {}
        for term in parsed.formula:
            factors[parsed.as_written(str(term))] = {factor.expr for factor in term.factors}

        families = []
        for term in self.columns:
            family = [0]
            for candidate, columns in self.columns.items():
                if factors[candidate] <= factors[term]:
                    family += columns
            families.append(family)
        return families

    def places_of(self, term: str) -> list[int]:
        """List the columns of a term of the formula, or the one column with this name."""
        if term in self.names:
            return [self.names.index(term)]
        if term not in self.columns:
            raise DataError(f"There is no term {show(term)}.", f"The terms are {listing(self.names, 20)}.")
        return self.columns[term]


def column_products(terms: Terms, batches: Iterable[Records]) -> Float[np.ndarray, "column column"]:
    """Compute the weighted sums of the products of the centred and scaled columns, in one pass."""

    def batch_products(records: Records) -> Float[np.ndarray, "column column"]:
        columns = terms.of_paths(records)
        return (columns.T * records.weights) @ columns

    return merge_over_batches(batch_products, batches, np.add)
