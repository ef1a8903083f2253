"""A formula that has met its cohort, and turns any covariates into the same columns."""

import copy
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.linalg import solve_triangular

from cfda_jax.covariates.cases import (
    MAX_LEVELS,
    Complete,
    as_numbers,
    covariates_of,
    examples_of,
    is_factor,
    needed_columns,
)
from cfda_jax.data.aliases import Label, States
from cfda_jax.data.columns import as_frame
from cfda_jax.data.records import Records
from cfda_jax.engine.totals import merge_over_batches
from cfda_jax.errors import DataError, listing, show
from cfda_jax.imports import IMPORTING

COLLINEAR = 1e-10


@dataclass(frozen=True, eq=False)
class Terms:
    text: str
    levels: dict[str, list[Label]]
    """Of the covariates that are factors."""
    learned: dict[str, Any]
    categories: dict[str, list[Label]]
    """Of all factors in the formula, such as C(year)."""
    names: list[str]
    columns: dict[str, list[int]]
    """Of each term but the intercept."""
    centres: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, data: Complete) -> "Terms":
        return cls.from_examples(data.text, *examples_of(data))

    @classmethod
    def from_examples(cls, text: str, frame: pd.DataFrame, orders: dict[str, States]) -> "Terms":
        with IMPORTING:
            from cfda_jax.covariates.formula import parse

        levels = {}
        for name, column in frame.items():
            seen = column.drop_duplicates().tolist()[: MAX_LEVELS + 1]
            if len(seen) == 1:
                raise DataError(
                    f"Covariate {show(name)} is {show(seen[0])} for everyone.", "Take it out of the formula."
                )
            if name in orders or is_factor(column):
                ordered = [own for own in orders.get(name, ()) if own in seen]
                levels[name] = ordered + pd.Categorical([own for own in seen if own not in ordered]).categories.tolist()
                if len(seen) > MAX_LEVELS:
                    raise DataError(
                        f"Covariate {show(name)} is a factor with over {MAX_LEVELS} levels, such as "
                        f"{listing(seen, 3)}.",
                        "If it is a number, mend the cells that are text. Otherwise merge levels.",
                    )
        matrix = cls(text, levels, {}, {}, [], {}, np.zeros(1), np.ones(1))._evaluate(frame)
        spec, values = matrix.model_spec, np.ma.masked_invalid(np.asarray(matrix, float))
        categories = {
            name: list(state["categories"]) for name, (_, state) in spec.encoder_state.items() if "categories" in state
        }
        written = parse(text).as_written
        columns = {written(str(term)): list(places) for term, places in spec.term_indices.items() if str(term) != "1"}
        centres, scales = values.mean(axis=0).filled(0), values.std(axis=0).filled(0)
        centres[0], scales = 0, np.where(scales > 1e-14 * np.abs(centres), scales, 1)
        return cls(
            text,
            levels,
            spec.transform_state,
            categories,
            list(map(written, spec.column_names)),
            columns,
            centres,
            scales,
        )

    @classmethod
    def intercept(cls) -> "Terms":
        return cls("1", {}, {}, {}, ["Intercept"], {}, np.zeros(1), np.ones(1))

    @property
    def variables(self) -> list[str]:
        if self.text == "1":
            return []
        with IMPORTING:
            from cfda_jax.covariates.formula import parse

        return parse(self.text).variables

    def _evaluate(self, frame: pd.DataFrame) -> Any:
        with IMPORTING:
            from formulaic import ModelSpec
            from formulaic.errors import DataMismatchWarning, FormulaicError
            from formulaic.parser.types import Factor

            from cfda_jax.covariates.formula import parse

        parsed = parse(self.text)
        columns = {}
        for name, column in frame.items():
            if name in self.levels:
                codes, seen = pd.factorize(column)
                places = pd.Index(self.levels[name], dtype=object).get_indexer(pd.Index(seen.tolist(), dtype=object))
                if (places < 0).any():
                    raise DataError(
                        f"Covariate {show(name)} has the level {listing(seen[places < 0])}, which the fit never saw.",
                        f"Its levels are {listing(self.levels[name], 12)}.",
                    )
                columns[name] = pd.Categorical.from_codes(places[codes], self.levels[name])
            elif is_factor(column := as_numbers(column)):
                raise DataError(
                    f"Covariate {show(name)} was a number in the fit, and is now {listing(column, 2)}.", "Give numbers."
                )
            else:
                columns[name] = column.to_numpy(np.result_type(column.dtype, parsed.least_types.get(name, bool)))
        encoders = {name: (Factor.Kind.CATEGORICAL, {"categories": own}) for name, own in self.categories.items()}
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
                return spec.get_model_matrix(pd.DataFrame(columns, range(len(frame))), context={})
        except DataMismatchWarning as error:
            raise DataError(
                f"A factor of {show(self.text)} has a level that the fit never saw. {str(error).split('. ')[0]}.",
                "Give the fit's levels.",
            ) from None
        except (FormulaicError, ValueError, TypeError) as error:
            raise DataError(
                f"The formula {show(self.text)} cannot be applied to these covariates: {error}", "Check its transforms."
            ) from None

    def at(self, covariates: pd.DataFrame, ids: pd.Index) -> Float[np.ndarray, "row column"]:
        """The columns, centred and scaled, so that no covariate's unit matters."""
        frame = needed_columns(covariates, self.variables)
        bad = frame.isna().any(axis=1).to_numpy()
        if not bad.any():
            matrix = (np.asarray(self._evaluate(frame), float) - self.centres) / self.scales
            if np.isfinite(matrix).all():
                return matrix
            bad = ~np.isfinite(matrix).all(axis=1)
        raise DataError(
            f"The formula {show(self.text)} has a missing or infinite value for {bad.sum():,} individuals "
            f"({listing(ids[bad])}).",
            "Mend their covariates, or leave them out.",
        )

    def of_paths(self, records: Records) -> Float[np.ndarray, "path column"]:
        if len(self.names) == 1:
            return np.ones((len(records), 1))
        records.refuse_changing(self.variables)
        return self.at(covariates_of(records), records.ids)

    def of_table(self, covariates: Any) -> Float[np.ndarray, "row column"]:
        """Of a frame, a cohort, or a dict with values or lists of them."""
        if isinstance(covariates, Mapping | pd.Series):
            covariates = dict(covariates)
            covariates = pd.DataFrame(
                covariates, None if any(map(pd.api.types.is_list_like, covariates.values())) else [0]
            )
        if not isinstance(covariates, pd.DataFrame):
            of_cohort = getattr(covariates, "covariates", None)
            covariates = of_cohort if isinstance(of_cohort, pd.DataFrame) else as_frame(covariates)
        return self.at(covariates, covariates.index)

    @property
    def to_user_units(self) -> Float[np.ndarray, "column column"]:
        """The matrix that takes the coefficients of the scaled columns to those of the formula's own."""
        matrix = np.diag(1 / self.scales)
        matrix[0, 1:] = -(self.centres / self.scales)[1:]
        return matrix

    def refuse_collinear(self, products: Float[np.ndarray, "column column"]) -> None:
        """Given the weighted sums of the columns' products."""
        products, factor = products / products[0, 0], np.eye(len(products))
        for place, name in enumerate(self.names[1:], 1):
            factor[place, :place] = row = solve_triangular(factor[:place, :place], products[place, :place], lower=True)
            if (rest := products[place, place] - row @ row) <= COLLINEAR * max(1, products[place, place]):
                parts = np.abs(solve_triangular(factor[:place, :place].T, row))
                others = [own for own, part in zip(self.names[1:], parts[1:], strict=False) if part > 1e-6]
                cause = f"follows from {listing(others)}" if others else "is the same for everyone"
                spline = name.startswith(("cr(", "cs(", "cc("))
                remedy = (
                    'Give the spline constraints="center".'
                    if spline
                    else "Take one out of the formula, or merge rare levels."
                )
                raise DataError(f"The terms are collinear: {show(name)} {cause}.", remedy)
            factor[place, place] = rest**0.5

    def families(self) -> list[list[int]]:
        """For each term, list the columns of the intercept, of the term, and of the terms that it contains."""
        with IMPORTING:
            from cfda_jax.covariates.formula import parse

        parsed = parse(self.text)
        factors = {parsed.as_written(str(term)): {factor.expr for factor in term.factors} for term in parsed.formula}
        families = []
        for term in self.columns:
            contained = [places for other, places in self.columns.items() if factors[other] <= factors[term]]
            families.append([0, *chain.from_iterable(contained)])
        return families

    def places_of(self, term: str) -> list[int]:
        """The columns of a term of the formula, or the one column with this name."""
        if term in self.names:
            return [self.names.index(term)]
        if term not in self.columns:
            raise DataError(f"There is no term {show(term)}.", f"The terms are {listing(self.names, 20)}.")
        return self.columns[term]


def column_products(terms: Terms, batches: Iterable[Records]) -> Float[np.ndarray, "column column"]:
    def products(records: Records) -> np.ndarray:
        columns = terms.of_paths(records)
        return (columns.T * records.weights) @ columns

    return merge_over_batches(products, batches, np.add)
