"""A cohort's individuals with their outcomes, however these are given."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from cfda_jax.cohort.sources import as_records
from cfda_jax.covariates.cases import check_missing
from cfda_jax.covariates.columns import covariates_of, needed_columns
from cfda_jax.covariates.formula import parse_formula
from cfda_jax.covariates.units import AmbiguousUnit, fixed_covariates, given_unit, in_units, infer_unit
from cfda_jax.data.aliases import Label
from cfda_jax.data.records import Records
from cfda_jax.data.selection import by_id, is_by_position
from cfda_jax.engine.sources import Rereading, batches_of, is_stream, peek_batches, require_rereadable
from cfda_jax.errors import DataError, listing, show, warn

# Whole numbers or labels with at most so many values are taken for classes.
FEW_CLASSES = 10
# The outcome has this name in a refusal that it points to several units.
OUTCOME = "outcome"


class OutcomeBatch(NamedTuple):
    """Some individuals, and their outcomes in the same order."""

    records: Records
    outcomes: pd.Series


def _as_series(argument: Any, name: str) -> pd.Series:
    """Make a Series of an argument with a value for each individual. A table with one column counts as that column."""
    if isinstance(argument, pd.DataFrame) and argument.shape[1] == 1:
        return argument.iloc[:, 0]
    if isinstance(argument, pd.Series):
        return argument
    shape = np.shape(argument)
    if len(shape) == 1:
        return pd.Series(argument)
    if shape[1:] == (1,):
        return pd.Series(np.ravel(argument))
    raise DataError(f"{name} has shape {shape}.", "Give one for each individual.")


def _checked_sample_weight(sample_weight: Any) -> pd.Series:
    """Give the factors as floats, and raise unless they are finite, none is negative, and some are positive."""
    given = _as_series(sample_weight, "sample_weight")
    factors = pd.to_numeric(given, errors="coerce").astype(float)
    invalid = given[~(np.isfinite(factors) & (factors >= 0))]
    if len(invalid):
        raise DataError(
            f"sample_weight has {listing(invalid)}, at {listing(invalid.index)}.", "Give numbers of 0 or more."
        )
    if not factors.any():
        raise DataError("sample_weight has no weight above zero.", "Give some individuals a positive weight.")
    return factors


def _outcome_covariate(records: Records, name: str) -> pd.Series:
    covariates = covariates_of(records).rename(columns=str)
    if name not in covariates:
        raise DataError(
            f"The outcome {show(name)} is no covariate; these are {listing(covariates.columns, 12) or 'none'}.",
            f"Read the paths with covariates=[{name!r}], or give the outcomes themselves.",
        )
    return covariates[name]


def _check_length(argument: object, description: str, n_individuals: int) -> None:
    """Raise if values that are matched by position are more or fewer than the individuals."""
    if isinstance(argument, pd.Series) and is_by_position(argument) and len(argument) != n_individuals:
        raise DataError(
            f"There are {len(argument):,} {description} for {n_individuals:,} individuals.", "Give one for each."
        )


class Outcomes:
    """A stream of `OutcomeBatch`, with the individuals who have an outcome and the covariates of the formula.

    `y` and `sample_weight` are matched with the individuals by position or by id, and `y` may name a covariate. A
    stream is matched anew in each pass, and a cohort in memory once.
    """

    def __init__(self, data: object, y: Any, formula: str | None, missing: str, sample_weight: Any = None) -> None:
        parsed = None if formula is None else parse_formula(formula)
        self._variables = [] if parsed is None else parsed.variables
        self._categorical_variables = frozenset() if parsed is None else parsed.factors
        check_missing(missing)
        require_rereadable(data)
        if y is None:
            raise DataError("The outcome is not given.", "Give y: an array, a Series by id, or a covariate's name.")
        if isinstance(y, str) and y in self._variables:
            raise DataError(f"The outcome {show(y)} is in the formula too.", "Take it out of the formula.")

        self._data: object = as_records(data)
        self._y = y if isinstance(y, str) else _as_series(y, "y")
        self._sample_weight = None if sample_weight is None else _checked_sample_weight(sample_weight)
        self._drops_incomplete = missing == "drop"
        self._has_warned = False
        self._class_weights: dict[Label, float] | None = None
        self._unit: Label = None
        self._in_memory = None if is_stream(self._data) else list(self._read())

    def __iter__(self) -> Iterator[OutcomeBatch]:
        return self._read() if self._in_memory is None else iter(self._in_memory)

    @property
    def paths(self) -> object:
        """The individuals without their outcomes, as one cohort or as a stream."""
        if self._in_memory is not None:
            return self._in_memory[0].records
        return Rereading(lambda: (batch.records for batch in self))

    def weigh_classes(self, class_weights: dict[Label, float]) -> None:
        """Multiply the weights of each class's members from now on. A class that is not listed has the factor 1."""
        self._class_weights = class_weights
        if self._in_memory is not None:
            self._in_memory = [self._with_class_weights(batch) for batch in self._in_memory]

    def join_units(self, are_classes: bool, needs_folds: bool) -> Label:
        """Keep together, from now on, the paths that share a part of the id and their outcome, and name that unit.

        If the outcome points to no part, the covariates may. Doubt about the unit is refused only if the fit
        `needs_folds`. A unit that was given to `with_design` stays.
        """
        leading, self._data = peek_batches(self._data)
        given = given_unit(leading)
        if not given.may_be_inferred:
            return given.unit

        with_outcomes = ((records, outcomes.to_frame(OUTCOME)) for records, outcomes in self)
        try:
            self._unit = infer_unit(with_outcomes, factors=[OUTCOME] if are_classes else [])
        except AmbiguousUnit:
            if needs_folds:
                raise
        if self._unit is None and self._variables:
            with_covariates = ((records, fixed_covariates(records, self._variables)) for records, _ in self)
            # A model that recognises the subject by a covariate gains little, so doubt about it is no cause to refuse.
            with suppress(AmbiguousUnit):
                self._unit = infer_unit(with_covariates, self._categorical_variables)

        if self._in_memory is not None:
            self._in_memory = [self._with_unit(batch) for batch in self._in_memory]
        return self._unit

    def _read(self) -> Iterator[OutcomeBatch]:
        """Make one pass. What concerns the whole cohort is checked at its end."""
        n_read = 0
        n_dropped = 0
        for records in batches_of(self._data):
            matched = self._match(records, n_before=n_read)
            n_read += len(records)
            if matched is None:
                # The pass goes on only to count the individuals for the refusal.
                continue
            complete = self._without_incomplete(matched)
            n_dropped += len(records) - len(complete.records)
            if len(complete.records):
                yield self._with_unit(self._with_class_weights(complete))

        _check_length(self._y, "outcomes", n_read)
        _check_length(self._sample_weight, "weights in sample_weight", n_read)
        if n_dropped and n_dropped == n_read:
            raise DataError("Nobody has an outcome and all the covariates.", "Check these columns.")
        if n_dropped and not self._has_warned:
            self._has_warned = True
            warn(f"{n_dropped:,} of {n_read:,} individuals lack the outcome or a covariate, and are left out.")

    def _match(self, records: Records, n_before: int) -> OutcomeBatch | None:
        """Give a batch its outcomes and its `sample_weight`, or give None if these have run out."""
        if isinstance(self._y, str):
            records.refuse_changing([*self._variables, self._y])
            outcomes = _outcome_covariate(records, self._y)
        else:
            records.refuse_changing(self._variables)
            outcomes = self._select(self._y, "y", records, n_before)
        factors = None
        if self._sample_weight is not None:
            factors = self._select(self._sample_weight, "sample_weight", records, n_before)

        if len(outcomes) < len(records) or (factors is not None and len(factors) < len(records)):
            return None
        if factors is not None:
            records = replace(records, weights=records.weights * factors.to_numpy())
        return OutcomeBatch(records, outcomes.reset_index(drop=True))

    def _select(self, argument: pd.Series, name: str, records: Records, n_before: int) -> pd.Series:
        """Select the values of a batch that follows `n_before` individuals, by position or by id."""
        if is_by_position(argument):
            return argument.iloc[n_before : n_before + len(records)]
        is_whole_cohort = not is_stream(self._data)
        return by_id(argument, records.ids, name, is_whole_cohort, records.row_numbers)

    def _lacks_covariate(self, records: Records) -> Bool[np.ndarray, " path"]:
        if not self._variables:
            return np.zeros(len(records), bool)
        return needed_columns(covariates_of(records), self._variables).isna().any(axis=1).to_numpy()

    def _without_incomplete(self, batch: OutcomeBatch) -> OutcomeBatch:
        """Leave out those who lack the outcome or a covariate, or refuse them, as `missing` says."""
        records, outcomes = batch
        lacks_outcome = outcomes.isna().to_numpy()
        is_incomplete = lacks_outcome | self._lacks_covariate(records)
        if not is_incomplete.any():
            return batch
        if not self._drops_incomplete:
            lacking = "the outcome" if lacks_outcome.any() else "a covariate of the formula"
            raise DataError(
                f"For {is_incomplete.sum():,} of {len(records):,} individuals {lacking} is missing "
                f"({records.name(is_incomplete)}).",
                'Give missing="drop" to leave them out, or fill it in.',
                "Give --drop-missing to leave them out, or fill it in.",
            )
        return OutcomeBatch(records.take(np.flatnonzero(~is_incomplete)), outcomes[~is_incomplete])

    def _with_class_weights(self, batch: OutcomeBatch) -> OutcomeBatch:
        if self._class_weights is None:
            return batch
        codes, labels = pd.factorize(batch.outcomes)
        factors = np.array([self._class_weights.get(label, 1.0) for label in labels.tolist()])
        return batch._replace(records=replace(batch.records, weights=batch.records.weights * factors[codes]))

    def _with_unit(self, batch: OutcomeBatch) -> OutcomeBatch:
        return batch if self._unit is None else batch._replace(records=in_units(batch.records, self._unit))
