"""Curves and images on a common grid, and curves that each have their own times."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cfda_jax.basis.bspline import check_knots
from cfda_jax.curves.images import on_common_grid
from cfda_jax.data.aliases import Rows, Table
from cfda_jax.data.columns import Columns, as_frame, column, refuse_cells
from cfda_jax.data.layouts.time_columns import time_columns
from cfda_jax.data.limits import check_unpacked
from cfda_jax.data.roster import roster
from cfda_jax.data.selection import by_id, positions_of, positions_of_ids
from cfda_jax.data.time_units import read_clock
from cfda_jax.errors import DataError, listing


class Individuals(ABC):
    """Square brackets and `select` choose individuals, as for `Trajectories`."""

    ids: pd.Index

    @abstractmethod
    def _take(self, rows: Rows) -> Self: ...

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def shape(self) -> tuple[int]:
        """`(len(curves),)`, which makes scikit-learn split them as it does an array."""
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


def _frozen(values: Any, name: str) -> np.ndarray:
    try:
        array = np.array(values.to_numpy(float, na_value=np.nan) if isinstance(values, pd.DataFrame) else values, float)
    except (TypeError, ValueError):
        raise DataError(f"The {name} are no array of numbers.", "Give a row of numbers per individual.") from None
    if np.isinf(array).any():
        rows = np.unique(np.argwhere(np.isinf(array))[:, 0])
        raise DataError(f"The {name} are infinite in rows {listing(rows)}.", "Correct them, or make them NaN.")
    array.flags.writeable = False
    return array


class Curves(Individuals):
    values: np.ndarray
    times: Any
    groups: pd.Series | None

    def _name(self, ids: Any, groups: Any) -> None:
        count = len(self.values)
        if ids is not None and len(ids) == count:
            groups = by_id(groups, ids if isinstance(ids, pd.Index) else pd.Index(ids), "groups")
        for name, given in (("ids", ids), ("groups", groups)):
            if given is not None and len(given) != count:
                raise DataError(f"There are {len(given):,} {name} for {count:,} individuals.", "Give one for each.")
        ids = pd.RangeIndex(count, name="id") if ids is None else ids
        self.ids = ids if isinstance(ids, pd.Index) else pd.Index(ids, name="id")
        self.groups = None if groups is None else pd.Series(pd.Categorical(groups), self.ids, name="group")

    def _with(self, values: Any, times: Any, rows: Rows = slice(None)) -> Self:
        return type(self)(values, times, self.ids[rows], None if self.groups is None else self.groups.array[rows])  # type: ignore[call-arg]

    @property
    def mask(self) -> np.ndarray:
        """True where a value was observed."""
        return ~np.isnan(self.values)

    @property
    def n_points(self) -> np.ndarray:
        """Each individual's number of values."""
        return self.mask.sum(axis=tuple(range(1, self.values.ndim)))

    @property
    def value_range(self) -> tuple[float, float]:
        return _extent(self.values)

    @property
    def time_range(self) -> Any:
        """The first and last time; for images, a pair for each axis."""
        return tuple(map(_extent, self.times)) if isinstance(self.times, tuple) else _extent(self.times)

    def normalize_time(self) -> Self:
        """The same values, with the common range of times stretched to [0, 1]."""

        def stretched(times: np.ndarray) -> np.ndarray:
            low, high = _extent(times)
            return (times - low) / ((high - low) or 1)

        return self._with(
            self.values, tuple(map(stretched, self.times)) if self.values.ndim == 3 else stretched(self.times)
        )


def _extent(values: np.ndarray) -> tuple[float, float]:
    low, high = (float(function.reduce(values, axis=None, initial=np.nan)) for function in (np.fmin, np.fmax))
    return low, high


class DenseCurves(Curves):
    """Curves or images on one grid.

    Parameters
    ----------
    values : array-like of shape (individual, time) or (individual, row, column)
        The values, with NaN where one is missing.
    times : array-like, pair of these, or None
        The grid, or a pair of grids for images. By default it is read from a frame's columns, or runs from 0 to 1.
    ids : array-like or None
        The ids: by default a frame's index, or 0, 1, and so on.
    groups : array-like or None
        The group of each individual.

    Examples
    --------
    >>> DenseCurves([[1, 2, 3], [2, 3, 5]], [0, 1, 4])
    DenseCurves(2 curves, 3 points, times 0 to 4)
    """

    def __init__(self, values: Any, times: Any = None, ids: Any = None, groups: ArrayLike | None = None) -> None:
        if isinstance(values, pd.DataFrame):
            ids = values.index.set_names([name or "id" for name in values.index.names]) if ids is None else ids
            if times is None:
                names, times, _ = time_columns(values.columns, (), values.columns, None)
                values = values[names]
        self.values = _frozen(values, "values")
        sizes = self.values.shape[1:]
        if len(sizes) not in (1, 2):
            raise DataError(f"The values have shape {self.values.shape}.", "Give a row, or an image, per individual.")
        given = [np.linspace(0, 1, size) for size in sizes] if times is None else [times] if len(sizes) == 1 else times
        grids = tuple(_frozen(check_knots(grid, "times"), "times") for grid in given)
        if tuple(map(len, grids)) != sizes or min(sizes) < 2:
            raise DataError(
                f"Each individual has {sizes} values, for {tuple(map(len, grids))} times.",
                "Give a row per individual and a column for each of two or more times.",
            )
        self.times = grids[0] if len(sizes) == 1 else grids
        self._name(ids, groups)

    @classmethod
    def from_images(
        cls,
        images: Sequence[ArrayLike],
        grids: Sequence[Any],
        times: Any = None,
        ids: Any = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Put images that each have their own grid on a common one, by linear interpolation.

        Parameters
        ----------
        images : list of 2-D arrays
            The values of each image.
        grids : list of (array, array)
            The places of the rows and of the columns of each image.
        times : (array, array) or None
            The common grid. By default it has all the places if these are few, or else as many even ones as the finest
            image.
        ids : array-like or None
            The ids: by default 0, 1, and so on.
        groups : array-like or None
            The group of each individual.

        Returns
        -------
        DenseCurves
            The images, with NaN outside each one's own grid and beside its missing pixels.
        """
        return cls(*on_common_grid(images, grids, times), ids=ids, groups=groups)

    def _take(self, rows: Rows) -> Self:
        return self._with(self.values[rows], self.times, rows)

    def __repr__(self) -> str:
        if self.values.ndim == 3:
            return f"DenseCurves({len(self):,} images of {self.values.shape[1]} x {self.values.shape[2]})"
        start, end = self.time_range
        return f"DenseCurves({len(self):,} curves, {len(self.times):,} points, times {start:g} to {end:g})"

    def to_irregular(self) -> "IrregularCurves":
        """The observed values only."""
        require_curves(self, "IrregularCurves")
        return IrregularCurves(self.values, np.broadcast_to(self.times, self.values.shape), self.ids, self.groups)

    def to_frame(self) -> pd.DataFrame:
        """A row per individual and a column per time, or per pixel."""
        pixels = self.values.ndim == 3
        columns = pd.MultiIndex.from_product(self.times) if pixels else pd.Index(self.times, name="time")
        return pd.DataFrame(self.values.reshape(len(self), -1), self.ids, columns, copy=True)


def _padded(rows: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(rows, np.ndarray) and rows.ndim == 2:
        return _frozen(rows, name), np.full(len(rows), rows.shape[1])
    try:
        lengths, flat = np.fromiter(map(len, rows), int), np.concatenate(list(rows))
    except (TypeError, ValueError):
        raise DataError(f"The {name} are no list of arrays.", "Give an array per individual.") from None
    return _rectangle(_frozen(flat, name), lengths), lengths


def _rectangle(flat: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    check_unpacked(8 * len(lengths) * int(lengths.max()), scan=False)
    padded = np.full((len(lengths), lengths.max()), np.nan)
    padded[np.arange(lengths.max()) < lengths[:, None]] = flat
    return padded


class IrregularCurves(Curves):
    """Curves that each have their own times.

    They are held in order of time, as (individual, point) arrays padded with NaN, with `mask` True at the observations.

    Parameters
    ----------
    values : list of arrays, or array padded with NaN
        The values of each individual.
    times : list of arrays, or array padded with NaN
        Their times.
    ids : array-like or None
        The ids: by default a frame's index, or 0, 1, and so on.
    groups : array-like or None
        The group of each individual.

    Examples
    --------
    >>> IrregularCurves([[1, 2, 3], [5]], [[0, 1, 4], [2]])
    IrregularCurves(2 curves, 1 to 3 points, times 0 to 4)
    """

    def __init__(self, values: Any, times: Any, ids: Any = None, groups: ArrayLike | None = None) -> None:
        (self.values, lengths), (times, time_lengths) = _padded(values, "values"), _padded(times, "times")
        self._name(ids, groups)
        if len(lengths) != len(time_lengths):
            raise DataError(
                f"{len(lengths):,} curves have {len(time_lengths):,} arrays of times.", "Give one for each."
            )
        unmatched = (
            lengths != time_lengths if (lengths != time_lengths).any() else (self.mask & np.isnan(times)).any(axis=1)
        )
        if unmatched.any():
            raise DataError(
                f"Values and times do not match for ids {listing(self.ids[unmatched])}.", "Give each value a time."
            )
        times = np.where(self.mask, times, np.nan)
        order = np.argsort(times, axis=1, kind="stable")[:, : self.n_points.max(initial=1)]
        self.values, self.times = (_frozen(np.take_along_axis(own, order, 1), "values") for own in (self.values, times))

    @classmethod
    def from_table(
        cls,
        table: Table,
        id: Columns = "id",
        time: Hashable = "time",
        value: Hashable = "value",
        *,
        group: Hashable | None = None,
        unit: str | None = None,
        origin: str | None = None,
    ) -> Self:
        """Build curves from a table with a row per measurement, in any order.

        Parameters
        ----------
        table : DataFrame, Polars or Arrow table, or dict
            The data.
        id : label or list of labels
            The column, or columns, that name an individual.
        time : label
            The column that holds the times.
        value : label
            The column that holds the values.
        group : label or None
            A column that is constant within an individual. It is kept as `groups`.
        unit : str or None
            The unit in which dates and durations are counted, such as "seconds" or "days".
        origin : {"start", "calendar"} or None
            Whether times count from each individual's first record, or dates from 1970.

        Returns
        -------
        IrregularCurves
            The curves.
        """
        table = as_frame(table)
        people, cells = roster(table, id, None, group), column(table, value, "value")
        values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        refuse_cells(cells, np.isnan(values) & cells.notna(), "has a value that is no number", "Correct it.")
        clock = read_clock([people.require(table, time, "time")], unit, origin)
        times = clock.times(
            clock.ticks[0], pd.Series(clock.ticks[0]).groupby(people.owners).transform("min").to_numpy()
        )
        order, lengths = np.argsort(people.owners, kind="stable"), np.bincount(people.owners)
        return cls(_rectangle(values[order], lengths), _rectangle(times[order], lengths), people.ids, people.groups)

    def _take(self, rows: Rows) -> Self:
        return self._with(self.values[rows], self.times[rows], rows)

    def __repr__(self) -> str:
        counts, (start, end) = self.n_points if len(self) else np.zeros(1, int), self.time_range
        points = f"{counts.min()} to {counts.max()} points"
        return f"IrregularCurves({len(self):,} curves, {points}, times {start:g} to {end:g})"

    def to_dense(self) -> DenseCurves:
        """On the grid of all their times, with NaN where an individual was not observed."""
        repeated = (np.diff(self.times, axis=1) == 0).any(axis=1)
        if repeated.any():
            raise DataError(f"Ids {listing(self.ids[repeated])} have two values at one time.", "Average them first.")
        grid, cells = np.unique(self.times[self.mask], return_inverse=True)
        check_unpacked(8 * len(self) * len(grid), scan=False)
        values = np.full((len(self), len(grid)), np.nan)
        values[np.nonzero(self.mask)[0], cells] = self.values[self.mask]
        return DenseCurves(values, grid, self.ids, self.groups)

    def to_frame(self) -> pd.DataFrame:
        """A row per measurement, with the columns id, time and value."""
        keys = self.ids.repeat(self.n_points).to_frame(index=False)
        return keys.assign(time=self.times[self.mask], value=self.values[self.mask])


def require_curves(data: object, task: str) -> Curves:
    if not isinstance(data, Curves) or data.values.ndim != 2:
        kind = "images" if isinstance(data, Curves) else type(data).__name__
        raise DataError(f"{task} takes curves, not {kind}.", "Give DenseCurves(values, times) or IrregularCurves.")
    if not data.mask.any():
        raise DataError("The curves have no values.", "Check the selection.")
    return data


def quadrature_weights(times: np.ndarray, window: tuple[float, float] | None = None) -> np.ndarray:
    """Each point stands for the times nearest to it, which is the trapezoid rule if the points span the window."""
    start, end = window or (times[0], times[-1])
    middles = np.nan_to_num((times[..., 1:] + times[..., :-1]) / 2, nan=end)
    return np.diff(middles, prepend=start, append=end) * ~np.isnan(times)
