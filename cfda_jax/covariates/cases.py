"""The individuals that a formula can use, and examples of their covariates."""

from collections.abc import Iterator
from decimal import Decimal
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.covariates.groups import INTERNAL_SEED
from cfda_jax.data.aliases import States
from cfda_jax.data.labels import union_of_states
from cfda_jax.data.records import Records
from cfda_jax.engine.sources import batches_of, is_stream, require_rereadable, whole_cohort
from cfda_jax.engine.totals import RunningTotal, merge_if_any
from cfda_jax.errors import DataError, check_choice, listing, show, warn
from cfda_jax.imports import IMPORTING

# Transforms learn from so many individuals at most. Other formulas need only a few, to scale their columns.
LEARNING_ROWS, SCALING_ROWS = 1 << 20, 1 << 14
MAX_LEVELS = 200
NUMBERS = ("floating", "decimal", "mixed-integer-float")


def covariates_of(records: Records) -> pd.DataFrame:
    return pd.DataFrame(index=range(len(records))) if records.covariates is None else records.covariates


def needed_columns(covariates: pd.DataFrame, variables: list[str]) -> pd.DataFrame:
    names = [str(name) for name in covariates.columns.tolist()]
    if absent := [name for name in variables if name not in names]:
        raise DataError(
            f"The formula needs {listing(absent)}, and the covariates are {listing(names, 12) or 'none'}.",
            f"Read the paths with covariates={variables}, or add them with paths.with_covariates.",
            f"Give --covariates {','.join(variables)}.",
        )
    frame = covariates.take([names.index(name) for name in variables], axis=1)
    if frame.columns.tolist() != variables:
        frame.columns = variables
    for name, dtype in zip(variables, frame.dtypes, strict=True):
        if dtype.kind in "mM":
            raise DataError(f"Covariate {show(name)} holds dates or durations.", "Make it a number, such as the year.")
    return frame


def as_numbers(column: pd.Series) -> pd.Series:
    """Numbers in their widest type, however they are stored. Other columns stay as they are. No cell is missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if column.dtype.kind == "O":
        stored = pd.api.types.infer_dtype(column)
        kind = {"integer": "i", "boolean": "b"}.get(stored, "f" if stored in NUMBERS else "O")
        if stored in ("mixed", "mixed-integer") and all(isinstance(own, Real | Decimal) for own in column):
            kind = "f"
    else:
        kind = column.dtype.kind
    if kind in "iu" and len(column) and max(column.max(), -float(column.min())) >= 2**63:
        kind = "f"
    widest = {"i": np.int64, "u": np.int64, "f": np.float64, "b": np.bool_}.get(kind)
    return column if widest is None else column.astype(widest)


def is_factor(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind not in "biuf"


class Complete:
    """A stream of the individuals who have all the covariates of a formula."""

    def __init__(self, data: object, formula: object, missing: str) -> None:
        with IMPORTING:
            from cfda_jax.covariates.formula import parse

        check_choice("missing", missing, ("raise", "drop"))
        require_rereadable(data)
        self.text, self.parsed = str(formula), parse(formula)
        self._data = data if is_stream(data) else next(batches_of(data))
        self._drops = missing == "drop"
        self._n_dropped = RunningTotal(0)
        self._n_kept = RunningTotal(0)

    def __iter__(self) -> Iterator[Records]:
        self._n_dropped = RunningTotal(0)
        self._n_kept = RunningTotal(0)
        for records in batches_of(self._data):
            records.refuse_changing(self.parsed.variables)
            holes = needed_columns(covariates_of(records), self.parsed.variables).isna()
            if holes.any(axis=None):
                lacking = holes.any(axis=1).to_numpy()
                if not self._drops:
                    raise DataError(
                        f"{lacking.sum():,} of {len(records):,} individuals lack "
                        f"{listing(holes.columns[holes.any()])} ({records.name(lacking)}).",
                        'Give missing="drop" to leave them out, or fill the covariate in.',
                        "Give --drop-missing to leave them out, or fill the covariate in.",
                    )
                self._n_dropped.add(int(lacking.sum()))
                records = records.take(np.flatnonzero(~lacking))
            self._n_kept.add(records.n_counted)
            if len(records):
                yield records

    def count_dropped(self) -> int:
        """Count the individuals whom the last pass left out."""
        return self._n_dropped.result()

    def warn_of_dropped(self) -> None:
        """Say how many individuals the last pass left out, if any."""
        dropped = self.count_dropped()
        if dropped:
            kept = self._n_kept.result()
            warn(f"{dropped:,} individuals lack a covariate of {show(self.text)}, and are left out. {kept:,} remain.")

    @property
    def whole(self) -> Records | None:
        return next(iter(self)) if whole_cohort(self._data) else None


class _Examples(NamedTuple):
    """A random sample of rows, and rows that together hold each covariate's extremes and its few values."""

    keys: np.ndarray
    sample: pd.DataFrame
    notable: pd.DataFrame
    orders: dict[str, States]
    n_individuals: int

    def trimmed(self, size: int) -> "_Examples":
        rows = np.sort(np.argpartition(self.keys, size)[:size]) if len(self.keys) > size else slice(None)
        frame, notable = self.notable.reset_index(drop=True), set[int]()
        for _, column in frame.items():
            start = column.iloc[: 8 * MAX_LEVELS]
            notable |= set(
                (start if start.nunique() > MAX_LEVELS else column).drop_duplicates().index[: MAX_LEVELS + 1]
            )
            notable |= set() if is_factor(column) else {column.idxmin(), column.idxmax()}
        return _Examples(
            self.keys[rows], self.sample.iloc[rows], frame.iloc[sorted(notable)], self.orders, self.n_individuals
        )

    def merged(self, other: "_Examples") -> "_Examples":
        orders = {
            name: union_of_states(own, other.orders.get(name, own))
            for name, own in (other.orders | self.orders).items()
        }
        return _Examples(
            np.append(self.keys, other.keys),
            pd.concat([self.sample, other.sample]),
            pd.concat([self.notable, other.notable]),
            orders,
            self.n_individuals + other.n_individuals,
        )


def examples_of(data: Complete) -> tuple[pd.DataFrame, dict[str, States]]:
    size, rng = LEARNING_ROWS if data.parsed.learns else SCALING_ROWS, np.random.default_rng([*INTERNAL_SEED, 1])

    def examples_in(records: Records) -> _Examples | None:
        frame = needed_columns(covariates_of(records), data.parsed.variables)[records.weights > 0]
        frame = pd.DataFrame({name: as_numbers(column) for name, column in frame.items()}, frame.index)
        if not len(frame):
            return None
        orders = {name: tuple(column.cat.categories) for name, column in frame.items() if column.dtype == "category"}
        return _Examples(rng.random(len(frame)), frame, frame, orders, len(frame)).trimmed(size)

    examples = merge_if_any(examples_in, data, lambda first, second: first.merged(second).trimmed(size))
    data.warn_of_dropped()
    if examples is None:
        raise DataError(
            "Nobody has a positive weight and all the covariates.", "Check the covariates and the selection."
        )
    examples = examples.trimmed(size)
    if examples.n_individuals <= size:
        return examples.sample, examples.orders
    return pd.concat([examples.sample, examples.notable], ignore_index=True), examples.orders


def complete_cases(records: Records, formula: str | None) -> Records:
    """Those who have the formula's covariates, for a model that has already said how many do not."""
    return records if formula is None else next(iter(Complete(records, formula, "drop")), records.take(slice(0)))
