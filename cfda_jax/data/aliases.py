"""Names for the types that public functions take."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


class ArrowTable(Protocol):
    """A Polars or Arrow table."""

    def to_pandas(self) -> pd.DataFrame: ...


Label: TypeAlias = Hashable
"""A state, an id or the name of a column."""
States: TypeAlias = tuple[Label, ...]
Table: TypeAlias = pd.DataFrame | ArrowTable | Mapping[Label, ArrayLike]
Times: TypeAlias = ArrayLike
FilePath: TypeAlias = str | os.PathLike[str]
RandomState: TypeAlias = int | np.random.Generator | np.random.RandomState | None
Scores: TypeAlias = np.ndarray | pd.DataFrame
"""A row per individual and a column per component."""
Rows: TypeAlias = np.ndarray | slice
"""A selection of rows: their positions, a mask or a slice."""
