"""What one unit of a formula's column stands for, in words.

A column such as sex[T.male]:age is a product of factors, each of which is a level's indicator or a number.
"""

import re
from typing import NamedTuple

import pandas as pd

from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.records import Records
from cfda_jax.errors import show
from cfda_jax.plot.style import shows_ids
from cfda_jax.report.privacy import personal_covariates, without_levels
from cfda_jax.wording import joined

# Colons part the factors, but one within brackets or backticks belongs to a level, an argument or a name.
_FACTOR = re.compile(r"(?:\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\)|`[^`]*`|[^:])+")
_INDICATOR = re.compile(r"(?P<variable>.*?)\[T\.(?P<level>.*)\]")
_CATEGORICAL_CALL = re.compile(r"C\(`?(?P<covariate>[^,`()]*)`?(?:,.*)?\)")


class LevelContrast(NamedTuple):
    """The two values of a covariate that a factor compares."""

    covariate: str
    level: object
    reference: object


def _covariates_by_name(records: Records) -> dict[str, pd.Series]:
    """Give the values of all covariates, both the constant and the changing ones."""
    tables = []
    if records.covariates is not None:
        tables.append(records.covariates)
    if records.changing is not None:
        tables.append(records.changing.table)
    return {str(name): values for table in tables for name, values in table.items()}


class ColumnWording:
    """The words for the columns of a fitted formula.

    `records` tell which numbers have two values only, and so are spoken of as levels.
    """

    def __init__(self, terms: Terms, records: Records) -> None:
        self._terms = terms
        self._covariates = _covariates_by_name(records)
        self._factors = {column: _FACTOR.findall(column) for column in terms.names[1:]}
        self._personal_covariates = [] if shows_ids() else personal_covariates(Trajectories(records))

    def names_somebody(self, column: str) -> bool:
        """Tell whether a column is that of one individual, whom the report may not name."""
        return without_levels(column, self._personal_covariates) != column

    def subject(self, column: str) -> str:
        """Word one unit of a column as the subject of a sentence, such as "Having sex 'male' rather than 'female'"."""
        factors = self._factors[column]
        changes = [self._change(factor) for factor in factors]
        if len(factors) > 1:
            text = f"the interaction of {' with '.join(changes)}"
        elif self._contrast(factors[0]):
            text = f"having {changes[0]}"
        else:
            text = changes[0]
        conditions = self._conditions(column)
        if conditions:
            text = f"where {joined(conditions)}, {text}"
        return text[0].upper() + text[1:]

    def contrast(self, column: str) -> LevelContrast | None:
        """Give the two values that a column compares, or None if it is a number or an interaction."""
        factors = self._factors[column]
        return self._contrast(factors[0]) if len(factors) == 1 else None

    def too_few_sentence(self, column: str) -> str:
        """Say that a column rests on too few individuals to be judged. Of two levels, the smaller is to blame."""
        factors = self._factors[column]
        contrast = self._contrast(factors[0])
        if len(factors) > 1 or contrast is None or contrast.covariate not in self._covariates:
            return f"The effect of {column} rests on too few individuals to judge, so it gets no finding."
        values = self._covariates[contrast.covariate].astype(str)
        levels = contrast.level, contrast.reference
        smaller, larger = sorted(levels, key=lambda level: values.eq(str(level)).sum())
        return (
            f"The level {show(smaller)} of {contrast.covariate} is too small to judge, so its comparison with "
            f"{show(larger)} gets no finding."
        )

    def _contrast(self, factor: str) -> LevelContrast | None:
        """Give the two values that a factor compares, or None if it is not such a comparison."""
        indicator = _INDICATOR.fullmatch(factor)
        if indicator and self._terms.categories.get(indicator["variable"]):
            return self._contrast_with_reference(indicator["variable"], indicator["level"])
        if factor in self._covariates:
            return self._contrast_of_two_numbers(factor)
        return None

    def _contrast_with_reference(self, variable: str, level_text: str) -> LevelContrast | None:
        """Compare a level with the reference, which is the only level that has no column."""
        levels_by_text = {str(level): level for level in self._terms.categories[variable]}
        all_factors = set().union(*self._factors.values())
        references = [level for text, level in levels_by_text.items() if f"{variable}[T.{text}]" not in all_factors]
        if len(references) != 1 or level_text not in levels_by_text:
            return None
        call = _CATEGORICAL_CALL.fullmatch(variable)
        covariate = call["covariate"] if call else variable
        return LevelContrast(covariate, levels_by_text[level_text], references[0])

    def _contrast_of_two_numbers(self, covariate: str) -> LevelContrast | None:
        """Compare the values of a covariate that has only two, one unit apart."""
        numbers = pd.to_numeric(self._covariates[covariate], errors="coerce")
        values = numbers.dropna().drop_duplicates().sort_values().tolist()
        if len(values) == 2 and values[1] - values[0] == 1:
            return LevelContrast(covariate, level=values[1], reference=values[0])
        return None

    def _change(self, factor: str) -> str:
        """Word a rise of a factor by 1."""
        contrast = self._contrast(factor)
        if contrast is None:
            return f"one unit of {factor}"
        return f"{contrast.covariate} {show(contrast.level)} rather than {show(contrast.reference)}"

    def _at_zero(self, factor: str) -> str:
        """Word that a factor is 0."""
        contrast = self._contrast(factor) if _INDICATOR.fullmatch(factor) else None
        if contrast is None:
            return f"{factor} is 0"
        return f"{contrast.covariate} is {show(contrast.reference)}"

    def _conditions(self, column: str) -> list[str]:
        """Word where a column's effect holds: where the other factors of the interactions that contain it are 0."""
        factors = set(self._factors[column])
        conditions: list[str] = []
        for interaction in self._factors.values():
            if factors < set(interaction):
                conditions += [self._at_zero(factor) for factor in interaction if factor not in factors]
        return list(dict.fromkeys(conditions))
