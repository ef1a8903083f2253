"""Curves and images on a common grid, and curves that each have their own times."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cfda_jax.basis.bspline import check_knots
from cfda_jax.curves.base import Curves, are_images, read_only_floats, require_curves
from cfda_jax.curves.images import on_common_grid
from cfda_jax.data.aliases import Rows, Table
from cfda_jax.data.columns import Columns, as_frame, column, refuse_cells
from cfda_jax.data.layouts.time_columns import time_columns
from cfda_jax.data.limits import check_unpacked
from cfda_jax.data.roster import roster
from cfda_jax.data.time_units import read_clock
from cfda_jax.errors import DataError, listing

BYTES_PER_VALUE = 8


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
            if ids is None:
                ids = values.index.set_names([name or "id" for name in values.index.names])
            if times is None:
                column_names, times, _ = time_columns(values.columns, (), values.columns, None, "number")
                values = values[column_names]
        self.values = read_only_floats(values, "values")
        if self.values.ndim not in (2, 3):
            raise DataError(f"The values have shape {self.values.shape}.", "Give a row, or an image, per individual.")
        grids = _checked_grids(times, self.values.shape[1:])
        self.times = grids if are_images(self) else grids[0]
        self._set_ids_and_groups(ids, groups)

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
        values, common_grids = on_common_grid(images, grids, times)
        return cls(values, common_grids, ids=ids, groups=groups)

    def _take(self, rows: Rows) -> Self:
        return self._with_values(self.values[rows], self.times, rows)

    def __repr__(self) -> str:
        if are_images(self):
            _, n_rows, n_columns = self.values.shape
            return f"DenseCurves({len(self):,} images of {n_rows} x {n_columns})"
        start, end = self.time_range
        return f"DenseCurves({len(self):,} curves, {len(self.times):,} points, times {start:g} to {end:g})"

    def to_irregular(self) -> "IrregularCurves":
        """Keep only the observed values of each curve, with their times."""
        require_curves(self, "IrregularCurves")
        return IrregularCurves(self.values, np.broadcast_to(self.times, self.values.shape), self.ids, self.groups)

    def to_frame(self) -> pd.DataFrame:
        """Give a frame with a row per individual and a column per time, or per pixel."""
        columns = pd.MultiIndex.from_product(self.times) if are_images(self) else pd.Index(self.times, name="time")
        return pd.DataFrame(self.values.reshape(len(self), -1), self.ids, columns, copy=True)


def _checked_grids(times: Any, sizes: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Give a grid for each axis of an individual's values, and raise unless the grids have these sizes."""
    if times is None:
        given_grids = [np.linspace(0, 1, size) for size in sizes]
    elif len(sizes) == 1:
        given_grids = [times]
    else:
        given_grids = times
    grids = tuple(read_only_floats(check_knots(grid, "times"), "times") for grid in given_grids)
    grid_sizes = tuple(len(grid) for grid in grids)
    if grid_sizes != sizes or min(sizes) < 2:
        raise DataError(
            f"Each individual has {sizes} values, for {grid_sizes} times.",
            "Give a row per individual and a column for each of two or more times.",
        )
    return grids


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
        self.values, value_counts = _padded_with_lengths(values, "values")
        times, time_counts = _padded_with_lengths(times, "times")
        self._set_ids_and_groups(ids, groups)
        if len(value_counts) != len(time_counts):
            raise DataError(
                f"{len(value_counts):,} curves have {len(time_counts):,} arrays of times.", "Give one for each."
            )
        is_unmatched = value_counts != time_counts
        if not is_unmatched.any():
            is_unmatched = (self.mask & np.isnan(times)).any(axis=1)
        if is_unmatched.any():
            raise DataError(
                f"Values and times do not match for ids {listing(self.ids[is_unmatched])}.", "Give each value a time."
            )

        # A missing value loses its time. NaN sorts last, so it joins the padding, of which no more than needed is kept.
        times = np.where(self.mask, times, np.nan)
        width = self.n_points.max(initial=1)
        order = np.argsort(times, axis=1, kind="stable")[:, :width]
        self.values = read_only_floats(np.take_along_axis(self.values, order, axis=1), "values")
        self.times = read_only_floats(np.take_along_axis(times, order, axis=1), "times")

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
        people = roster(table, id, None, group)
        cells = column(table, value, "value")
        values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        refuse_cells(cells, np.isnan(values) & cells.notna(), "has a value that is no number", "Correct it.")

        clock = read_clock([people.require(table, time, "time")], unit, origin)
        ticks = clock.ticks[0]
        first_ticks = pd.Series(ticks).groupby(people.owners).transform("min").to_numpy()
        times = clock.times(ticks, first_ticks)

        order = np.argsort(people.owners, kind="stable")
        lengths = np.bincount(people.owners)
        return cls(_pad(values[order], lengths), _pad(times[order], lengths), people.ids, people.groups)

    def _take(self, rows: Rows) -> Self:
        return self._with_values(self.values[rows], self.times[rows], rows)

    def __repr__(self) -> str:
        counts = self.n_points if len(self) else np.zeros(1, int)
        points = f"{counts.min()} to {counts.max()} points"
        start, end = self.time_range
        return f"IrregularCurves({len(self):,} curves, {points}, times {start:g} to {end:g})"

    def to_dense(self) -> DenseCurves:
        """Put the curves on the grid of all their times, with NaN where an individual was not observed."""
        has_tie = (np.diff(self.times, axis=1) == 0).any(axis=1)
        if has_tie.any():
            raise DataError(f"Ids {listing(self.ids[has_tie])} have two values at one time.", "Average them first.")
        grid, columns = np.unique(self.times[self.mask], return_inverse=True)
        check_unpacked(BYTES_PER_VALUE * len(self) * len(grid), scan=False)
        rows, _ = np.nonzero(self.mask)
        values = np.full((len(self), len(grid)), np.nan)
        values[rows, columns] = self.values[self.mask]
        return DenseCurves(values, grid, self.ids, self.groups)

    def to_frame(self) -> pd.DataFrame:
        """Give a frame with a row per measurement, and the columns id, time and value."""
        id_columns = self.ids.repeat(self.n_points).to_frame(index=False)
        return id_columns.assign(time=self.times[self.mask], value=self.values[self.mask])


def _padded_with_lengths(rows: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Give rows of any lengths as one array that is padded with NaN, and give their lengths."""
    if isinstance(rows, np.ndarray) and rows.ndim == 2:
        return read_only_floats(rows, name), np.full(len(rows), rows.shape[1])
    try:
        lengths = np.fromiter(map(len, rows), int)
        end_to_end = np.concatenate(list(rows))
    except (TypeError, ValueError):
        raise DataError(f"The {name} are no list of arrays.", "Give an array per individual.") from None
    return _pad(read_only_floats(end_to_end, name), lengths), lengths


def _pad(end_to_end: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Cut a flat array into rows of these lengths, and pad them with NaN."""
    width = int(lengths.max())
    check_unpacked(BYTES_PER_VALUE * len(lengths) * width, scan=False)
    padded = np.full((len(lengths), width), np.nan)
    padded[np.arange(width) < lengths[:, None]] = end_to_end
    return padded
