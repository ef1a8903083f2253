"""A chain's `formula` argument, which is None, one formula for all jumps, or a dict with a formula for each jump."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfda_jax.covariates.examples import Examples
from cfda_jax.covariates.formula import parse_formula
from cfda_jax.covariates.terms import Terms
from cfda_jax.errors import DataError, show

JumpColumns = dict[Any, list[int]]
"""Maps each jump that has a formula, as a pair of states, to its columns."""


def formula_text(formula: Any) -> str:
    """Write one formula that has all the covariates of a chain's `formula` argument."""
    if formula is None:
        return "1"
    if not isinstance(formula, Mapping):
        return formula
    variables = []
    for text in formula.values():
        variables += parse_formula(text).variables
    if not variables:
        return "1"
    return " + ".join(f"`{name}`" for name in dict.fromkeys(variables))


def formula_variables(formula: Any) -> list[str]:
    """Name the covariates of a chain's `formula` argument."""
    return [] if formula is None else parse_formula(formula_text(formula)).variables


def check_jumps(formulas: Mapping[Any, str]) -> None:
    """Raise unless each key is a pair, as a jump's two states are."""
    for jump in formulas:
        if not isinstance(jump, tuple) or len(jump) != 2:
            raise DataError(
                f"formula has the key {show(jump)}.", 'Give a formula for each jump, as in {(1, 2): "age"}.'
            )


@dataclass(frozen=True, eq=False)
class JointTerms(Terms):
    """The columns of several formulas side by side. A column that they share is there once."""

    parts: list[Terms]
    """The terms of each formula."""

    @classmethod
    def joining(cls, text: str, parts: list[Terms]) -> "JointTerms":
        """Join the terms of several formulas. `text` is one formula with all their covariates."""
        centres: dict[str, float] = {}
        scales: dict[str, float] = {}
        for terms in parts:
            centres.update(zip(terms.names, terms.centres, strict=True))
            scales.update(zip(terms.names, terms.scales, strict=True))
        return cls(
            text=text,
            levels={},
            learned={},
            categories={},
            names=list(centres),
            columns={},
            centres=np.array(list(centres.values())),
            scales=np.array(list(scales.values())),
            parts=parts,
        )

    def columns_of(self, terms: Terms) -> list[int]:
        """List where the columns of one of the parts are among all."""
        return [self.names.index(name) for name in terms.names]

    def _evaluate(self, covariates: pd.DataFrame) -> Float[np.ndarray, "row column"]:
        matrix = np.empty((len(covariates), len(self.names)))
        for terms in self.parts:
            matrix[:, self.columns_of(terms)] = terms._evaluate(covariates[terms.variables])
        return matrix

    def refuse_collinear(self, products: Float[np.ndarray, "column column"]) -> None:
        """Raise if the columns of one formula are collinear. Those of different formulas may be."""
        for terms in self.parts:
            columns = self.columns_of(terms)
            terms.refuse_collinear(products[np.ix_(columns, columns)])


def learn_jump_terms(formulas: Mapping[Any, str], joint_text: str, examples: Examples) -> tuple[Terms, JumpColumns]:
    """Learn the terms of all jumps' formulas, and give them with each jump's columns among them."""
    terms_by_text = {}
    for text in dict.fromkeys(formulas.values()):
        variables = parse_formula(text).variables
        if variables:
            terms_by_text[text] = Terms.from_examples(text, examples.rows[variables], examples.level_orders)
    joint = JointTerms.joining(joint_text, list(terms_by_text.values()))

    jump_columns = {}
    for jump, text in formulas.items():
        # A formula without covariates has only the intercept.
        jump_columns[jump] = joint.columns_of(terms_by_text[text]) if text in terms_by_text else [0]
    return joint, jump_columns
