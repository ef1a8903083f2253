"""The complete cases of a formula: the individuals who have all its covariates."""

from collections.abc import Iterator

import numpy as np

from cfda_jax.covariates.columns import covariates_of, needed_columns
from cfda_jax.covariates.formula import parse_formula
from cfda_jax.data.records import Records
from cfda_jax.engine.sources import batches_of, require_rereadable, whole_cohort
from cfda_jax.engine.totals import RunningTotal
from cfda_jax.errors import DataError, check_choice, listing, show, warn


def check_missing(missing: str) -> None:
    """Raise unless a model's `missing` argument says what to do with those who lack a covariate."""
    check_choice("missing", missing, ("raise", "drop"))


class CompleteCases:
    """A stream of the individuals who have all the covariates of a formula. It can be read many times.

    The others are refused, or left out and counted, as `missing` says.
    """

    def __init__(self, data: object, formula: object, missing: str) -> None:
        check_missing(missing)
        require_rereadable(data)
        self.text = str(formula)
        self.parsed = parse_formula(formula)
        self._data = data
        self._drops_incomplete = missing == "drop"
        self._reset_counts()

    def _reset_counts(self) -> None:
        self._n_dropped = RunningTotal(0)
        self._n_kept = RunningTotal(0)

    def __iter__(self) -> Iterator[Records]:
        self._reset_counts()
        for batch in batches_of(self._data):
            complete = self._without_incomplete(batch)
            self._n_dropped.add(len(batch) - len(complete))
            self._n_kept.add(complete.n_counted)
            if len(complete):
                yield complete

    def _without_incomplete(self, records: Records) -> Records:
        records.refuse_changing(self.parsed.variables)
        is_missing = needed_columns(covariates_of(records), self.parsed.variables).isna()
        if not is_missing.any(axis=None):
            return records
        is_incomplete = is_missing.any(axis=1).to_numpy()
        if not self._drops_incomplete:
            raise DataError(
                f"{is_incomplete.sum():,} of {len(records):,} individuals lack "
                f"{listing(is_missing.columns[is_missing.any()])} ({records.name(is_incomplete)}).",
                'Give missing="drop" to leave them out, or fill the covariate in.',
                "Give --drop-missing to leave them out, or fill the covariate in.",
            )
        return records.take(np.flatnonzero(~is_incomplete))

    def count_dropped(self) -> int:
        """Count the individuals whom the last pass left out."""
        return self._n_dropped.result()

    def warn_of_dropped(self) -> None:
        """Say how many individuals the last pass left out, if any."""
        n_dropped = self.count_dropped()
        if n_dropped:
            n_kept = self._n_kept.result()
            warn(
                f"{n_dropped:,} individuals lack a covariate of {show(self.text)}, and are left out. {n_kept:,} remain."
            )

    @property
    def whole(self) -> Records | None:
        """The complete cases as one batch, or None unless the whole cohort is in memory."""
        return next(iter(self)) if whole_cohort(self._data) else None


def complete_cases(records: Records, formula: str | None) -> Records:
    """Select those who have the formula's covariates, for a model that has already said how many do not."""
    if formula is None:
        return records
    nobody = records.take(slice(0))
    return next(iter(CompleteCases(records, formula, "drop")), nobody)
