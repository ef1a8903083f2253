"""The columns of a cohort's table of covariates: picking those of a formula, and telling numbers from factors."""

from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from cfda_jax.data.records import Records
from cfda_jax.errors import DataError, listing, show

# A factor may have so many levels.
MAX_LEVELS = 200
# For each of NumPy's kinds of number, the type that holds them all.
_WIDEST_TYPES = {"i": np.int64, "u": np.int64, "f": np.float64, "b": np.bool_}


def covariates_of(records: Records) -> pd.DataFrame:
    """Give the table of covariates. It has a row for each path, even if it has no column."""
    return pd.DataFrame(index=range(len(records))) if records.covariates is None else records.covariates


def needed_columns(covariates: pd.DataFrame, variables: list[str]) -> pd.DataFrame:
    """Select the columns of a formula's variables, with their names as text. Raise if one is absent, or holds dates."""
    names = [str(name) for name in covariates.columns.tolist()]
    absent = [name for name in variables if name not in names]
    if absent:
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


def _kind_of_objects(column: pd.Series) -> str:
    """Give NumPy's letter for the kind of number that a column of Python objects holds, or "O" if it holds others."""
    inferred = pd.api.types.infer_dtype(column)
    if inferred == "integer":
        return "i"
    if inferred == "boolean":
        return "b"
    if inferred in ("floating", "decimal", "mixed-integer-float"):
        return "f"
    if inferred in ("mixed", "mixed-integer") and all(isinstance(cell, Real | Decimal) for cell in column):
        return "f"
    return "O"


def _overflows_int64(integers: pd.Series) -> bool:
    return len(integers) > 0 and max(integers.max(), -float(integers.min())) >= 2**63


def as_numbers(column: pd.Series) -> pd.Series:
    """Give numbers their widest type, however they are stored, and leave other columns. No cell may be missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    kind = _kind_of_objects(column) if column.dtype.kind == "O" else column.dtype.kind
    if kind in "iu" and _overflows_int64(column):
        kind = "f"
    return column.astype(_WIDEST_TYPES[kind]) if kind in _WIDEST_TYPES else column


def is_factor(column: pd.Series) -> bool:
    """Tell whether a column holds labels, and not numbers or truth values."""
    return isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind not in _WIDEST_TYPES
