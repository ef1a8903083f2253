"""Covariates that change along a path, as a Markov chain may have: who has them, for how long, and their terms."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfda_jax.covariates.cases import CompleteCases, check_missing
from cfda_jax.covariates.columns import covariates_of
from cfda_jax.covariates.examples import sample_examples
from cfda_jax.covariates.formula import parse_formula
from cfda_jax.covariates.jump_formulas import JumpColumns, check_jumps, formula_text, learn_jump_terms
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.changes import Changes
from cfda_jax.data.records import Records
from cfda_jax.engine.sources import Rereading, batches_of, require_rereadable
from cfda_jax.engine.totals import merge_if_any
from cfda_jax.errors import DataError, listing, show, warn
from cfda_jax.kernels.folds import add_trees
from cfda_jax.wording import percent


def changes_in(records: Records, variables: list[str]) -> Changes | None:
    """Give the changes of these variables, or None if none of them is a covariate that changes."""
    if records.changing is None:
        return None
    names = [name for name in records.changing.table if str(name) in variables]
    return records.changing.needed(names, records.starts, records.ends) if names else None


def covariates_by_change(records: Records, changes: Changes) -> pd.DataFrame:
    """Make a table of all covariates, the fixed ones too, with a row for each change."""
    fixed = covariates_of(records).drop(columns=changes.table.columns, errors="ignore")
    return fixed.iloc[changes.owners].reset_index(drop=True).join(changes.table)


def at_entry(records: Records, variables: list[str], throughout: bool = True) -> Records:
    """Put the first known values of the changing variables among the fixed covariates.

    They are missing if they are never known, or if they must be known `throughout` and are not.
    """
    changes = changes_in(records, variables)
    if changes is None:
        return records
    # A stable sort moves the row that decides to the front of each path: its first unknown one, or its first known one.
    comes_later = changes.is_known if throughout else ~changes.is_known
    order = np.lexsort((comes_later, changes.owners))
    deciding = changes.rows(order[changes.is_first])
    return replace(records, covariates=covariates_by_change(records, deciding))


def _unknown_time(records: Records, variables: list[str]) -> Float[np.ndarray, " path"]:
    """Measure for how long of each path a changing variable has no value."""
    changes = changes_in(records, variables)
    if changes is None:
        return np.zeros(len(records))
    path_starts = records.starts[changes.owners]
    path_ends = records.ends[changes.owners]
    is_last = np.roll(changes.is_first, -1)
    holds_from = np.where(changes.is_first, path_starts, changes.times.clip(path_starts, path_ends))
    holds_until = np.where(is_last, path_ends, np.roll(holds_from, -1))
    return np.bincount(changes.owners, (holds_until - holds_from) * ~changes.is_known, len(records))


def _refuse_unknown_time(records: Records, variables: list[str]) -> None:
    is_lacking = _unknown_time(records, variables) > 0
    if not is_lacking.any():
        return
    assert records.changing is not None
    with_blanks = [name for name, cells in records.changing.table.items() if str(name) in variables and cells.hasnans]
    raise DataError(
        f"{is_lacking.sum():,} of {len(records):,} individuals lack {listing(with_blanks)} for some of their time "
        f"({records.name(is_lacking)}).",
        'Give missing="drop" to leave out that time and keep the rest, or fill the covariate in.',
        "Give --drop-missing to leave out that time and keep the rest, or fill the covariate in.",
    )


def complete_histories(data: object, formula: Any, missing: str) -> CompleteCases:
    """Select the individuals whose covariates are known for some of their time, or refuse any unknown time."""
    text = formula_text(formula)
    check_missing(missing)
    require_rereadable(data)
    variables = parse_formula(text).variables

    def with_first_values(records: Records) -> Records:
        if missing == "raise":
            _refuse_unknown_time(records, variables)
        return at_entry(records, variables, throughout=False)

    if isinstance(data, Records):
        return CompleteCases(with_first_values(data), text, missing)
    return CompleteCases(Rereading(lambda: map(with_first_values, batches_of(data))), text, missing)


class _UnknownTime(NamedTuple):
    """How much time lacks a changing covariate."""

    n_individuals: int
    length: float
    length_of_paths: float


def warn_of_unknown_time(cases: CompleteCases, is_hidden: bool) -> None:
    """Say how much time is left out for lack of a changing covariate, if any. This takes a pass."""

    def measure(records: Records) -> _UnknownTime:
        lengths = _unknown_time(records, cases.parsed.variables)
        return _UnknownTime(int(np.count_nonzero(lengths)), lengths.sum(), (records.ends - records.starts).sum())

    unknown = merge_if_any(measure, cases, add_trees)
    if unknown is None or not unknown.n_individuals:
        return
    message = (
        f"{unknown.n_individuals:,} individuals lack a changing covariate of {show(cases.text)} for some of their "
        f"time. That time is left out, and is {percent(unknown.length / unknown.length_of_paths)} of all."
    )
    if is_hidden:
        message += " With misread states, so is the rest of these paths, since the true state is then lost."
    warn(message)


def _changes_as_individuals(cases: CompleteCases) -> Iterator[Records]:
    """Make an individual of each known change, so that transforms learn from all the values.

    Only their covariates and weights count, so each has a path of one record.
    """
    for records in cases:
        changes = changes_in(records, cases.parsed.variables)
        if changes is None:
            yield records
            continue
        known = changes.rows(np.flatnonzero(changes.is_known))
        n_changes = len(known.owners)
        yield Records(
            times=known.times,
            codes=np.zeros(n_changes, records.codes.dtype),
            offsets=np.arange(n_changes + 1),
            ids=records.ids[known.owners],
            states=records.states,
            weights=records.weights[known.owners],
            covariates=covariates_by_change(records, known),
        )


def chain_terms(cases: CompleteCases, formula: Any) -> tuple[Terms, JumpColumns | None]:
    """Learn the terms of a chain's `formula` argument. If each jump has a formula, give each jump's columns too."""
    is_by_jump = isinstance(formula, Mapping)
    if is_by_jump:
        check_jumps(formula)
    if not cases.parsed.variables:
        jump_columns = {jump: [0] for jump in formula} if is_by_jump else None
        return Terms.intercept(), jump_columns

    all_values = Rereading(lambda: _changes_as_individuals(cases))
    examples = sample_examples(CompleteCases(all_values, cases.text, "raise"))
    cases.warn_of_dropped()
    if is_by_jump:
        return learn_jump_terms(formula, cases.text, examples)
    return Terms.from_examples(cases.text, examples.rows, examples.level_orders), None
