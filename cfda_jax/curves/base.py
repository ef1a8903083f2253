"""What all containers of curves share: ids, groups, the choice of individuals, and read-only values."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Rows
from cfda_jax.data.selection import by_id, positions_of, positions_of_ids
from cfda_jax.errors import DataError, listing


class Individuals(ABC):
    """A collection of individuals, from which square brackets and `select` choose as they do from `Trajectories`."""

    ids: pd.Index

    @abstractmethod
    def _take(self, rows: Rows) -> Self:
        """Give the individuals at these positions."""

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def shape(self) -> tuple[int]:
        """The tuple `(len(curves),)`, which makes scikit-learn split curves as it does an array."""
        return (len(self),)

    def __getitem__(self, key: Any) -> Self:
        return self._take(positions_of(key, self.ids))

    def select(self, ids: Any) -> Self:
        """Choose individuals by id.

        Parameters
        ----------
        ids : label or list of labels
            The ids.

        Returns
        -------
        curves
            These individuals, in the order given.
        """
        return self._take(positions_of_ids(self.ids, ids))


class Curves(Individuals):
    """A real-valued curve or image for each individual. A subclass is built from (values, times, ids, groups)."""

    values: np.ndarray
    """The values by (individual, point) or by (individual, row, column), with NaN where there is none."""
    times: Any
    """One grid, a pair of grids for images, or an array with the shape of `values`."""
    groups: pd.Series | None

    def _set_ids_and_groups(self, ids: Any, groups: Any) -> None:
        """Check that there is an id and a group for each row of `values`, and store them."""
        n_individuals = len(self.values)
        if ids is not None and len(ids) == n_individuals:
            groups = by_id(groups, ids if isinstance(ids, pd.Index) else pd.Index(ids), "groups")
        for name, labels in (("ids", ids), ("groups", groups)):
            if labels is not None and len(labels) != n_individuals:
                raise DataError(
                    f"There are {len(labels):,} {name} for {n_individuals:,} individuals.", "Give one for each."
                )
        if ids is None:
            ids = pd.RangeIndex(n_individuals, name="id")
        self.ids = ids if isinstance(ids, pd.Index) else pd.Index(ids, name="id")
        self.groups = None if groups is None else pd.Series(pd.Categorical(groups), self.ids, name="group")

    def _with_values(self, values: Any, times: Any, rows: Rows = slice(None)) -> Self:
        """Give curves of the same class with these values and times, and with the ids and groups of `rows`."""
        groups = None if self.groups is None else self.groups.array[rows]
        return type(self)(values, times, self.ids[rows], groups)  # type: ignore[call-arg]

    @property
    def mask(self) -> np.ndarray:
        """An array that is True where a value was observed."""
        return ~np.isnan(self.values)

    @property
    def n_points(self) -> np.ndarray:
        """The number of values of each individual."""
        return self.mask.sum(axis=tuple(range(1, self.values.ndim)))

    @property
    def value_range(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return _extent(self.values)

    @property
    def time_range(self) -> Any:
        """The first and the last time. Images have such a pair for each axis."""
        if are_images(self):
            return tuple(_extent(grid) for grid in self.times)
        return _extent(self.times)

    def normalize_time(self) -> Self:
        """Give the same values, with the common range of times stretched to [0, 1]."""
        if are_images(self):
            return self._with_values(self.values, tuple(_to_unit_interval(grid) for grid in self.times))
        return self._with_values(self.values, _to_unit_interval(self.times))


def are_images(curves: Curves) -> bool:
    """Tell whether each individual has an image, and not a curve."""
    return curves.values.ndim == 3


def require_curves(data: object, task: str) -> Curves:
    """Give `data` back if it holds curves with at least one value, and raise otherwise. `task` opens the message."""
    if not isinstance(data, Curves) or are_images(data):
        kind = "images" if isinstance(data, Curves) else type(data).__name__
        raise DataError(f"{task} takes curves, not {kind}.", "Give DenseCurves(values, times) or IrregularCurves.")
    if not data.mask.any():
        raise DataError("The curves have no values.", "Check the selection.")
    return data


def require_several(data: Individuals) -> None:
    """Raise if there are too few individuals for a variance."""
    if len(data) < 2:
        raise DataError(f"There is {len(data)} individual, so nothing varies.", "Give two or more.")


def read_only_floats(values: Any, name: str) -> np.ndarray:
    """Copy numbers into a read-only array of floats, and raise if any is infinite. `name` is for the messages."""
    try:
        if isinstance(values, pd.DataFrame):
            values = values.to_numpy(float, na_value=np.nan)
        array = np.array(values, float)
    except (TypeError, ValueError):
        raise DataError(f"The {name} are no array of numbers.", "Give a row of numbers per individual.") from None
    if np.isinf(array).any():
        rows = np.unique(np.argwhere(np.isinf(array))[:, 0])
        raise DataError(f"The {name} are infinite in rows {listing(rows)}.", "Correct them, or make them NaN.")
    array.flags.writeable = False
    return array


def _extent(values: np.ndarray) -> tuple[float, float]:
    """Give the least and the greatest value. Unlike `nanmin`, this gives NaN in silence if there is none."""
    least = np.fmin.reduce(values, axis=None, initial=np.nan)
    greatest = np.fmax.reduce(values, axis=None, initial=np.nan)
    return float(least), float(greatest)


def _to_unit_interval(times: np.ndarray) -> np.ndarray:
    start, end = _extent(times)
    length = end - start if end > start else 1
    return (times - start) / length
