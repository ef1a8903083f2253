"""What one unit of a formula's column stands for, in words."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.records import Records
from cfda_jax.errors import show
from cfda_jax.plot.style import shows_ids
from cfda_jax.report.privacy import personal_covariates, without_levels
from cfda_jax.wording import joined

# A colon within brackets belongs to a level or an argument.
_FACTORS = re.compile(r"(?:\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\)|`[^`]*`|[^:])+")
_LEVEL = re.compile(r"(.*?)\[T\.(.*)\]")
_CATEGORICAL = re.compile(r"C\(`?([^,`()]*)`?(?:,.*)?\)")


class ValuePair(NamedTuple):
    """Two values of a covariate."""

    name: str
    level: object
    reference: object


class Columns:
    """`records` tell which numbers have two values only, and so are spoken of as levels."""

    def __init__(self, terms: Terms, records: Records) -> None:
        self._terms = terms
        frames = records.covariates, records.changing and records.changing.table
        self._values = {str(name): own for frame in frames if frame is not None for name, own in frame.items()}
        self._factors = {name: _FACTORS.findall(name) for name in terms.names[1:]}
        self._personal = [] if shows_ids() else personal_covariates(Trajectories(records))

    def names_somebody(self, name: str) -> bool:
        """Tell whether a column is that of one individual, whom the report may not name."""
        return without_levels(name, self._personal) != name

    def _contrast(self, factor: str) -> ValuePair | None:
        if (found := _LEVEL.fullmatch(factor)) and (levels := self._terms.categories.get(found[1])):
            by_text = {str(level): level for level in levels}
            used = {own for factors in self._factors.values() for own in factors}
            references = [level for text, level in by_text.items() if f"{found[1]}[T.{text}]" not in used]
            plain = _CATEGORICAL.fullmatch(found[1])
            if len(references) == 1 and found[2] in by_text:
                return ValuePair(plain[1] if plain else found[1], by_text[found[2]], references[0])
        elif factor in self._values:
            values = pd.to_numeric(self._values[factor], "coerce").dropna().drop_duplicates().sort_values().tolist()
            if len(values) == 2 and values[1] - values[0] == 1:
                return ValuePair(factor, values[1], values[0])
        return None

    def _change(self, factor: str) -> str:
        if (own := self._contrast(factor)) is None:
            return f"one unit of {factor}"
        return f"{own.name} {show(own.level)} rather than {show(own.reference)}"

    def _conditions(self, name: str) -> Iterator[str]:
        """A column that is part of an interaction holds where the others in it are 0."""
        own = set(self._factors[name])
        for factor in (other for factors in self._factors.values() if own < set(factors) for other in factors):
            if factor not in own:
                contrast = self._contrast(factor) if _LEVEL.fullmatch(factor) else None
                yield f"{contrast.name} is {show(contrast.reference)}" if contrast else f"{factor} is 0"

    def subject(self, name: str) -> str:
        """To start a sentence with."""
        first, *others = factors = self._factors[name]
        text = f"having {self._change(first)}" if self._contrast(first) else self._change(first)
        if others:
            text = f"the interaction of {' with '.join(map(self._change, factors))}"
        if conditions := list(dict.fromkeys(self._conditions(name))):
            text = f"where {joined(conditions)}, {text}"
        return text[0].upper() + text[1:]

    def too_few(self, name: str) -> str:
        """The smaller of the two levels is to blame."""
        first, *others = self._factors[name]
        own = self._contrast(first)
        if others or own is None or own.name not in self._values:
            return f"The effect of {name} rests on too few individuals to judge, so it gets no finding."
        values = self._values[own.name].astype(str)
        small, large = sorted(own[1:], key=lambda level: values.eq(str(level)).sum())
        return (
            f"The level {show(small)} of {own.name} is too small to judge, so its comparison with {show(large)} gets "
            "no finding."
        )
