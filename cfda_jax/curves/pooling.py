"""Pools the values of all curves on one grid, and estimates their mean, covariance and noise from the sums."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from cfda_jax.basis.bspline import BSpline
from cfda_jax.curves.base import Curves, require_curves
from cfda_jax.curves.containers import DenseCurves
from cfda_jax.curves.grids import common_grid, distinct_times, is_uneven, mid_ranks, on_rank_scale
from cfda_jax.data.aliases import Rows
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, check_choice, check_positive
from cfda_jax.kernels.curves import cross_products
from cfda_jax.kernels.smoothing import local_linear_grid, p_spline_grid

SMOOTHERS = (None, "local_linear", "pspline")
# Cross-validation splits the individuals into so many folds, and compares so many bandwidths or penalties.
N_FOLDS = 5
N_CANDIDATES = 13
# The number of B-splines along an axis of a P-spline.
MIN_SPLINES = 4
MAX_SPLINES_FOR_CURVE = 40
MAX_SPLINES_FOR_SURFACE = 20
# The noise is estimated from this middle share of the observations, since smoothers are poor near the ends.
MIDDLE_SHARE = 0.8


class Totals(NamedTuple):
    """The sum and the number of the values at each point of the grid, or at each pair of points."""

    sums: np.ndarray
    counts: np.ndarray


class Smoother(NamedTuple):
    """A kernel of kernels/smoothing.py, with the amounts of smoothing among which cross-validation chooses."""

    kernel: Callable[..., Array]
    design: np.ndarray
    """The kernel's first argument: the grid, or the B-splines on it."""
    candidates: np.ndarray
    """Bandwidths or penalties, in rising order."""

    def smooth(self, totals: Totals, amount: float) -> np.ndarray:
        """Give the smooth curve or surface with this bandwidth or penalty."""
        return np.asarray(self.kernel(self.design, totals.sums, totals.counts, amount))

    def cross_validate(self, totals: Totals, folds: list[Totals]) -> float:
        """Give the candidate that best predicts each fold from the others. Of equally good ones, it is the largest."""
        errors = [self._prediction_error(totals, folds, amount) for amount in self.candidates]
        errors_from_largest = np.nan_to_num(errors[::-1], nan=np.inf)
        return self.candidates[::-1][errors_from_largest.argmin()]

    def _prediction_error(self, totals: Totals, folds: list[Totals], amount: float) -> float:
        """Compute Σ (y - fit)² over the held-out values y, less Σ y², which is the same for all candidates."""
        errors = []
        for held_out in folds:
            training = Totals(totals.sums - held_out.sums, totals.counts - held_out.counts)
            fit = self.smooth(training, amount)
            errors.append(float((fit * (held_out.counts * fit - 2 * held_out.sums)).sum()))
        return sum(errors)


def _p_spline_smoother(grid: np.ndarray, *, is_ranked: bool, is_surface: bool) -> Smoother:
    wanted_splines = len(grid) + 2 if is_ranked else len(grid) // 2
    max_splines = MAX_SPLINES_FOR_SURFACE if is_surface else MAX_SPLINES_FOR_CURVE
    n_splines = int(np.clip(wanted_splines, MIN_SPLINES, max_splines))
    splines = BSpline(n_splines).bind((grid[0], grid[-1]))
    least_penalty = 1e-6 if is_ranked else 1e-4
    return Smoother(p_spline_grid, splines(grid), candidates=np.geomspace(least_penalty, 1e4, N_CANDIDATES))


def _local_linear_smoother(grid: np.ndarray, *, is_ranked: bool) -> Smoother:
    # The bandwidths run from a fraction of a step, which is about 1 on the scale of ranks, to the whole grid.
    least_bandwidth = 0.3 if is_ranked else 0.6 * np.median(np.diff(grid))
    return Smoother(local_linear_grid, grid, candidates=np.geomspace(least_bandwidth, np.ptp(grid), N_CANDIDATES))


class PooledCurves:
    """The values of curves as sums and counts on one grid, with the moments that follow from these.

    Dense curves keep their grid. The values of irregular ones go to the nearest point of `common_grid`.
    """

    grid: Float[np.ndarray, " point"]
    level: float
    """The mean of all values. It may be far from 0, so it is taken off before anything is summed or squared."""
    sums: Float[np.ndarray, "curve point"]
    counts: Float[np.ndarray, "curve point"]
    squares: Float[np.ndarray, " point"]

    def __init__(self, curves: Curves, smoothing: str | None, bandwidth: float | None) -> None:
        self.runner = Runner(None)
        check_choice("smoothing", smoothing, SMOOTHERS)
        if bandwidth is not None:
            check_positive("bandwidth", bandwidth)
            if smoothing != "local_linear":
                raise DataError("A bandwidth is for local linear smoothing.", 'Give smoothing="local_linear".')
        require_curves(curves, "A mean or a covariance")
        self.smoothing = smoothing
        self.bandwidth = bandwidth
        self.level = float(np.nanmean(curves.values))
        if isinstance(curves, DenseCurves):
            self._pool_dense(curves)
        else:
            self._pool_irregular(curves)

    def _pool_dense(self, curves: DenseCurves) -> None:
        mask = curves.mask
        self.grid = curves.times
        self.counts = mask.astype(float)
        self.sums = np.where(mask, curves.values - self.level, 0)
        self.squares = (self.sums**2).sum(axis=0)

    def _pool_irregular(self, curves: Curves) -> None:
        self.grid = common_grid(distinct_times(curves))
        n_points = len(self.grid)
        if n_points < 2:
            raise DataError("All values are at one time.", "Check the time column.")
        mask = curves.mask
        values = curves.values[mask] - self.level
        midpoints = (self.grid[1:] + self.grid[:-1]) / 2
        nearest_points = np.searchsorted(midpoints, curves.times[mask])
        rows, _ = np.nonzero(mask)
        cells = rows * n_points + nearest_points
        n_cells = len(curves) * n_points
        self.sums = np.bincount(cells, values, n_cells).reshape(-1, n_points)
        self.counts = np.bincount(cells, np.ones_like(values), n_cells).reshape(-1, n_points)
        self.squares = np.bincount(nearest_points, values**2, n_points)

    @property
    def mean(self) -> Float[np.ndarray, " point"]:
        """The mean curve. Without smoothing it is NaN where there is no value."""
        return self._mean_above_level + self.level

    @property
    def covariance(self) -> Float[np.ndarray, "point point"]:
        """The covariance, with divisor n - 1. Without smoothing it is NaN where fewer than two pairs were seen."""
        if self.smoothing:
            return self._smooth_covariance
        products = self._product_totals(slice(None))
        return _divide_or_nan(products.sums, products.counts - 1)

    @property
    def noise_variance(self) -> float:
        """The excess of the raw variance over the diagonal of the smooth covariance, away from the ends."""
        counts = self.counts.sum(axis=0)
        mean = np.nan_to_num(self._mean_above_level)
        squared_residuals = self._unbiased(self.squares - 2 * mean * self.sums.sum(axis=0) + counts * mean**2)
        excess = squared_residuals - counts * np.diag(self._smooth_covariance)
        quantile_levels = mid_ranks(counts) / counts.sum()
        in_middle = np.abs(quantile_levels - 0.5) <= MIDDLE_SHARE / 2
        return max(0.0, float(excess[in_middle].sum() / counts[in_middle].sum()))

    @cached_property
    def _mean_above_level(self) -> Float[np.ndarray, " point"]:
        if self.smoothing:
            return self._smooth(self._value_totals, self.smoothing)
        totals = self._value_totals(slice(None))
        return _divide_or_nan(totals.sums, totals.counts)

    @cached_property
    def _residual_sums(self) -> Float[np.ndarray, "curve point"]:
        return self.sums - self.counts * np.nan_to_num(self._mean_above_level)

    @cached_property
    def _smooth_covariance(self) -> Float[np.ndarray, "point point"]:
        return self._unbiased(self._smooth(self._off_diagonal_totals, self.smoothing or "local_linear"))

    def _unbiased(self, second_moments: np.ndarray) -> np.ndarray:
        """Change the divisor from n to n - 1."""
        n_curves = len(self.sums)
        return second_moments * n_curves / max(1, n_curves - 1)

    def _value_totals(self, rows: Rows) -> Totals:
        """Add up the values of these curves at each point."""
        return Totals(self.sums[rows].sum(axis=0), self.counts[rows].sum(axis=0))

    def _product_totals(self, rows: Rows) -> Totals:
        """Add up the products of these curves' residuals at each pair of points."""
        counts = self.counts[rows]
        n_curves, n_points = counts.shape
        with self.runner.scope():
            if (counts == 1).all():
                pair_counts = np.full((n_points, n_points), float(n_curves))
            else:
                pair_counts = np.array(cross_products(counts))
            return Totals(np.array(cross_products(self._residual_sums[rows])), pair_counts)

    def _off_diagonal_totals(self, rows: Rows) -> Totals:
        """Give `_product_totals` without the diagonal, which holds the noise too."""
        products = self._product_totals(rows)
        return Totals(_without_diagonal(products.sums), _without_diagonal(products.counts))

    def _smooth(self, add_up: Callable[[Rows], Totals], smoothing: str) -> np.ndarray:
        """Smooth the totals that `add_up` gives, with the user's bandwidth or as best predicts held-out individuals."""
        folds = [add_up(slice(first_row, None, N_FOLDS)) for first_row in range(N_FOLDS)]
        totals = Totals(
            sums=np.sum([fold.sums for fold in folds], axis=0), counts=np.sum([fold.counts for fold in folds], axis=0)
        )
        if not totals.counts.any():
            raise DataError("No curve has two values, so nothing is known of the covariance.", "Check the id column.")

        # On an uneven grid, distances are counted in points, so that the smoother follows the grid's density.
        is_ranked = self.bandwidth is None and is_uneven(self.grid)
        grid = on_rank_scale(self.grid, self.counts.sum(axis=0)) if is_ranked else self.grid
        if smoothing == "pspline":
            smoother = _p_spline_smoother(grid, is_ranked=is_ranked, is_surface=totals.sums.ndim == 2)
        else:
            smoother = _local_linear_smoother(grid, is_ranked=is_ranked)

        with self.runner.scope():
            amount = smoother.cross_validate(totals, folds) if self.bandwidth is None else self.bandwidth
            smoothed = smoother.smooth(totals, float(amount))
        if np.isnan(smoothed).any():
            raise DataError(f"With the bandwidth {amount:g}, some times have no data near them.", "Give a larger one.")
        return smoothed


def _without_diagonal(matrix: np.ndarray) -> np.ndarray:
    return matrix - np.diag(np.diag(matrix))


def _divide_or_nan(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)
