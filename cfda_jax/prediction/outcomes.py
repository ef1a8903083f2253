"""A cohort's individuals with their outcomes, however these are given."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.cohort.sources import as_records
from cfda_jax.covariates.columns import covariates_of, needed_columns
from cfda_jax.covariates.units import AmbiguousUnit, fixed_covariates, given_unit, in_units, infer_unit
from cfda_jax.data.aliases import Label
from cfda_jax.data.records import Records
from cfda_jax.data.selection import by_id, is_by_position
from cfda_jax.engine.sources import Rereading, batches_of, is_stream, peek_batches, require_rereadable
from cfda_jax.errors import DataError, check_choice, listing, show, warn

# Whole numbers or labels with at most so many values are taken for classes.
FEW_CLASSES = 10
OUTCOME = "outcome"


def _as_series(values: Any, name: str) -> pd.Series:
    values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) and values.shape[1] == 1 else values
    if np.ndim(values) != 1 and np.shape(values)[1:] != (1,):
        raise DataError(f"{name} has shape {np.shape(values)}.", "Give one for each individual.")
    return values if isinstance(values, pd.Series) else pd.Series(np.ravel(values) if np.ndim(values) == 2 else values)


def _as_factors(values: Any) -> pd.Series:
    given = _as_series(values, "sample_weight")
    factors = pd.to_numeric(given, errors="coerce").astype(float)
    if len(bad := given[~(np.isfinite(factors) & (factors >= 0))]):
        raise DataError(f"sample_weight has {listing(bad)}, at {listing(bad.index)}.", "Give numbers of 0 or more.")
    if not factors.any():
        raise DataError("sample_weight has no weight above zero.", "Give some individuals a positive weight.")
    return factors


class Outcomes:
    """Each batch's individuals who have an outcome and these `variables`, with their outcomes."""

    def __init__(self, data: object, y: Any, variables: list[str], missing: str, sample_weight: Any = None) -> None:
        check_choice("missing", missing, ("raise", "drop"))
        require_rereadable(data)
        if y is None:
            raise DataError("The outcome is not given.", "Give y: an array, a Series by id, or a covariate's name.")
        if isinstance(y, str) and y in variables:
            raise DataError(f"The outcome {show(y)} is in the formula too.", "Take it out of the formula.")
        data = as_records(data)
        self._data: object = data
        self._y = y if isinstance(y, str) else _as_series(y, "y")
        self._factors = None if sample_weight is None else _as_factors(sample_weight)
        self._class_weights: dict[Label, float] | None = None
        self._variables = variables
        self._drops = missing == "drop"
        self._has_warned = False
        self._unit: Label = None
        self._whole = None if is_stream(data) else list(self._pairs())

    def _given(self, records: Records, first: int) -> pd.Series:
        y = self._y
        if isinstance(y, str):
            covariates = covariates_of(records).rename(columns=str)
            if y not in covariates:
                raise DataError(
                    f"The outcome {show(y)} is no covariate; these are {listing(covariates.columns, 12) or 'none'}.",
                    f"Read the paths with covariates=[{y!r}], or give the outcomes themselves.",
                )
            return covariates[y]
        return self._of_batch(y, "y", records, first)

    def _of_batch(self, values: pd.Series, name: str, records: Records, first: int) -> pd.Series:
        if is_by_position(values):
            return values.iloc[first : first + len(records)]
        return by_id(values, records.ids, name, not is_stream(self._data), records.row_numbers)

    def weigh_classes(self, weights: dict[Label, float]) -> None:
        """From now on. A class that has no weight here has 1."""
        self._class_weights = weights
        self._whole = self._whole and [(self._weighed(*pair), pair[1]) for pair in self._whole]

    def _weighed(self, records: Records, outcomes: pd.Series) -> Records:
        if self._class_weights is None:
            return records
        codes, labels = pd.factorize(outcomes)
        factors = np.array([self._class_weights.get(label, 1.0) for label in labels.tolist()])
        return replace(records, weights=records.weights * factors[codes])

    def _pairs(self) -> Iterator[tuple[Records, pd.Series]]:
        count = dropped = 0
        for records in batches_of(self._data):
            records.refuse_changing(self._variables + [self._y] * isinstance(self._y, str))
            outcomes = self._given(records, count).reset_index(drop=True)
            factors = (
                outcomes if self._factors is None else self._of_batch(self._factors, "sample_weight", records, count)
            )
            count += len(records)
            if min(len(outcomes), len(factors)) < len(records):
                continue
            if self._factors is not None:
                records = replace(records, weights=records.weights * factors.to_numpy())
            lacking = outcomes.isna().to_numpy()
            what = "the outcome" if lacking.any() else "a covariate of the formula"
            if self._variables:
                lacking = (
                    lacking | needed_columns(covariates_of(records), self._variables).isna().any(axis=1).to_numpy()
                )
            if lacking.any():
                if not self._drops:
                    raise DataError(
                        f"For {lacking.sum():,} of {len(records):,} individuals {what} is missing "
                        f"({records.name(lacking)}).",
                        'Give missing="drop" to leave them out, or fill it in.',
                        "Give --drop-missing to leave them out, or fill it in.",
                    )
                dropped += int(lacking.sum())
                records = records.take(np.flatnonzero(~lacking))
                outcomes = outcomes[~lacking]
            if len(records):
                yield self._in_units(self._weighed(records, outcomes)), outcomes
        for what, given in (("outcomes", self._y), ("weights in sample_weight", self._factors)):
            if isinstance(given, pd.Series) and is_by_position(given) and len(given) != count:
                raise DataError(f"There are {len(given):,} {what} for {count:,} individuals.", "Give one for each.")
        if dropped and dropped == count:
            raise DataError("Nobody has an outcome and all the covariates.", "Check these columns.")
        if dropped and not self._has_warned:
            self._has_warned = True
            warn(f"{dropped:,} of {count:,} individuals lack the outcome or a covariate, and are left out.")

    def join_units(self, are_classes: bool, factors: Collection[str], needs_folds: bool) -> Label:
        """Keep together, from now on, the paths that share a part of the id and their outcome, and name that unit.

        If the outcome points to no part, the covariates may. `factors` are those whose numbers only name classes.
        """
        leading, self._data = peek_batches(self._data)
        given, is_open = given_unit(leading)
        if not is_open:
            return given
        outcomes = ((records, values.to_frame(OUTCOME)) for records, values in self)
        covariates = ((records, fixed_covariates(records, self._variables)) for records, _ in self)
        try:
            self._unit = infer_unit(outcomes, [OUTCOME] if are_classes else [])
        except AmbiguousUnit:
            if needs_folds:
                raise
        if self._unit is None and self._variables:
            # A model that recognises the subject by a covariate gains little, so doubt about it is no cause to refuse.
            with suppress(AmbiguousUnit):
                self._unit = infer_unit(covariates, factors)
        if self._whole is not None:
            self._whole = [(self._in_units(records), values) for records, values in self._whole]
        return self._unit

    def _in_units(self, records: Records) -> Records:
        return records if self._unit is None else in_units(records, self._unit)

    def __iter__(self) -> Iterator[tuple[Records, pd.Series]]:
        return self._pairs() if self._whole is None else iter(self._whole)

    @property
    def paths(self) -> object:
        """These individuals, as one cohort or as a stream."""
        return Rereading(lambda: (records for records, _ in self)) if self._whole is None else self._whole[0][0]
