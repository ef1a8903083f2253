"""Formulas for a chain: one for each jump, and over covariates that change."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfda_jax.covariates.cases import Complete, covariates_of, examples_of
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.changes import Changes
from cfda_jax.data.records import Records
from cfda_jax.engine.sources import Rereading, batches_of
from cfda_jax.engine.totals import merge_if_any
from cfda_jax.errors import DataError, listing, show, warn
from cfda_jax.imports import IMPORTING
from cfda_jax.wording import percent


def formula_text(formula: Any) -> str:
    """One formula with all the covariates of a chain's `formula` argument."""
    with IMPORTING:
        from cfda_jax.covariates.formula import parse

    if not isinstance(formula, Mapping):
        return "1" if formula is None else formula
    names = dict.fromkeys(name for text in formula.values() for name in parse(text).variables)
    return " + ".join(f"`{name}`" for name in names) or "1"


def formula_variables(formula: Any) -> list[str]:
    """Name the covariates of a chain's `formula` argument."""
    return [] if formula is None else Complete([], formula_text(formula), "raise").parsed.variables


def changes_in(records: Records, variables: list[str]) -> Changes | None:
    """Those of these variables, if any of them changes."""
    if records.changing is None:
        return None
    names = [name for name in records.changing.table if str(name) in variables]
    return records.changing.needed(names, records.starts, records.ends) if names else None


def by_change(records: Records, changes: Changes) -> pd.DataFrame:
    """All covariates, with a row for each change."""
    fixed = covariates_of(records).drop(columns=changes.table.columns, errors="ignore")
    return fixed.iloc[changes.owners].reset_index(drop=True).join(changes.table)


def at_entry(records: Records, variables: list[str], throughout: bool = True) -> Records:
    """With the changing variables' first known values among the covariates too.

    They are missing if they are never known, or if they must be known `throughout` and are not.
    """
    if (changes := changes_in(records, variables)) is None:
        return records
    is_known = changes.is_known
    firsts = np.lexsort((is_known if throughout else ~is_known, changes.owners))[changes.is_first]
    return replace(records, covariates=by_change(records, changes.rows(firsts)))


def _unknown_time(records: Records, variables: list[str]) -> Float[np.ndarray, " path"]:
    """For how long a changing variable has no value."""
    if (changes := changes_in(records, variables)) is None:
        return np.zeros(len(records))
    starts, ends = records.starts[changes.owners], records.ends[changes.owners]
    opens = np.where(changes.is_first, starts, changes.times.clip(starts, ends))
    closes = np.where(np.roll(changes.is_first, -1), ends, np.roll(opens, -1))
    return np.bincount(changes.owners, (closes - opens) * ~changes.is_known, len(records))


def complete_histories(data: object, formula: Any, missing: str) -> Complete:
    """The individuals whose covariates are known for some of their time."""
    text = formula_text(formula)
    variables = Complete(data, text, missing).parsed.variables

    def entering(records: Records) -> Records:
        if missing == "raise" and (lacking := _unknown_time(records, variables) > 0).any():
            assert records.changing is not None
            blank = [name for name, cells in records.changing.table.items() if str(name) in variables and cells.hasnans]
            raise DataError(
                f"{lacking.sum():,} of {len(records):,} individuals lack {listing(blank)} for some of their time "
                f"({records.name(lacking)}).",
                'Give missing="drop" to leave out that time and keep the rest, or fill the covariate in.',
                "Give --drop-missing to leave out that time and keep the rest, or fill the covariate in.",
            )
        return at_entry(records, variables, throughout=False)

    if isinstance(data, Records):
        return Complete(entering(data), text, missing)
    return Complete(Rereading(lambda: map(entering, batches_of(data))), text, missing)


def warn_of_unknown_time(cases: Complete, is_hidden: bool) -> None:
    """In a pass of its own."""

    def sums(records: Records) -> np.ndarray:
        unknown = _unknown_time(records, cases.parsed.variables)
        return np.array([np.count_nonzero(unknown), unknown.sum(), (records.ends - records.starts).sum()])

    totals = merge_if_any(sums, cases, lambda first, second: first + second)
    if totals is None:
        return
    count, unknown, whole = totals
    if count:
        later = " With misread states, so is the rest of these paths, since the true state is then lost." * is_hidden
        warn(
            f"{count:,.0f} individuals lack a changing covariate of {show(cases.text)} for some of their time. That "
            f"time is left out, and is {percent(unknown / whole)} of all.{later}"
        )


def _each_change(cases: Complete) -> Iterator[Records]:
    """An individual for each change, so that transforms learn from all the values."""
    for records in cases:
        if (changes := changes_in(records, cases.parsed.variables)) is None:
            yield records
            continue
        changes = changes.rows(np.flatnonzero(changes.is_known))
        size = len(changes.owners)
        paths = changes.times, np.zeros(size, records.codes.dtype), np.arange(size + 1)
        people = records.ids[changes.owners], records.states, records.weights[changes.owners]
        yield Records(*paths, *people, covariates=by_change(records, changes))


@dataclass(frozen=True, eq=False)
class JointTerms(Terms):
    """The columns of several formulas. One that they share is there once."""

    parts: list[Terms]

    @classmethod
    def joining(cls, text: str, parts: list[Terms]) -> "JointTerms":
        found = {name: own for part in parts for name, *own in zip(part.names, part.centres, part.scales, strict=True)}
        centres, scales = np.transpose(list(found.values()))
        return cls(text, {}, {}, {}, list(found), {}, centres, scales, parts)

    def _evaluate(self, frame: pd.DataFrame) -> np.ndarray:
        matrix = np.empty((len(frame), len(self.names)))
        for part in self.parts:
            matrix[:, self.places_in(part)] = part._evaluate(frame[part.variables])
        return matrix

    def places_in(self, part: Terms) -> list[int]:
        return list(map(self.names.index, part.names))

    def refuse_collinear(self, products: Float[np.ndarray, "column column"]) -> None:
        for part in self.parts:
            part.refuse_collinear(products[np.ix_(*2 * [self.places_in(part)])])


def chain_terms(cases: Complete, formula: Any) -> tuple[Terms, dict[Any, list[int]] | None]:
    """The columns and, if each jump has its own formula, those of each."""
    is_by_jump = isinstance(formula, Mapping)
    if is_by_jump and (odd := [key for key in formula if not isinstance(key, tuple) or len(key) != 2]):
        raise DataError(f"formula has the key {show(odd[0])}.", 'Give a formula for each jump, as in {(1, 2): "age"}.')
    if not cases.parsed.variables:
        return Terms.intercept(), {jump: [0] for jump in formula} if is_by_jump else None
    examples, orders = examples_of(Complete(Rereading(lambda: _each_change(cases)), cases.text, "raise"))
    cases.warn_of_dropped()
    if not is_by_jump:
        return Terms.from_examples(cases.text, examples, orders), None
    texts = {text: Complete([], text, "raise").parsed.variables for text in formula.values()}
    parts = {text: Terms.from_examples(text, examples[names], orders) for text, names in texts.items() if names}
    terms = JointTerms.joining(cases.text, list(parts.values()))
    return terms, {jump: terms.places_in(parts[text]) if text in parts else [0] for jump, text in formula.items()}
