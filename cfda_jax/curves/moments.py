"""The mean and the covariance of curves, raw or smoothed. The diagonal holds the noise, and is treated apart."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.basis.bspline import BSpline
from cfda_jax.curves.containers import Curves, DenseCurves, require_curves
from cfda_jax.curves.spacing import common_grid, distinct_times, is_uneven, ranks_of
from cfda_jax.data.aliases import Rows
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, check_choice, check_positive
from cfda_jax.kernels.curves import cross_products
from cfda_jax.kernels.smoothing import local_linear_grid, p_spline_grid

SMOOTHERS = (None, "local_linear", "pspline")
FOLDS = 5


class Pooled:
    """All values as sums and counts on one grid: their own, or 101 times if they have over 128 distinct."""

    def __init__(self, curves: Curves, smoothing: str | None, bandwidth: float | None, runner: Runner) -> None:
        check_choice("smoothing", smoothing, SMOOTHERS)
        if bandwidth is not None:
            check_positive("bandwidth", bandwidth)
            if smoothing != "local_linear":
                raise DataError("A bandwidth is for local linear smoothing.", 'Give smoothing="local_linear".')
        require_curves(curves, "A mean or a covariance")
        self.smoothing, self.bandwidth, self.runner, mask = smoothing, bandwidth, runner, curves.mask
        # Sums of squares are taken about the overall level, which may be far from 0.
        self.level = float(np.nanmean(curves.values))
        if isinstance(curves, DenseCurves):
            self.grid, self.counts = curves.times, 1.0 * mask
            self.sums = np.where(mask, curves.values - self.level, 0)
            self.squares = (self.sums**2).sum(axis=0)
            return
        times, values = curves.times[mask], curves.values[mask] - self.level
        self.grid = common_grid(distinct_times(curves))
        if len(self.grid) < 2:
            raise DataError("All values are at one time.", "Check the time column.")
        cells, size = np.searchsorted((self.grid[1:] + self.grid[:-1]) / 2, times), len(self.grid)
        keys = np.nonzero(mask)[0] * size + cells
        self.sums, self.counts = (
            np.bincount(keys, own, len(curves) * size).reshape(-1, size) for own in (values, 0 * values + 1)
        )
        self.squares = np.bincount(cells, values**2, size)

    def _smooth(self, parts: Callable[[Any], tuple[np.ndarray, np.ndarray]], smoothing: str) -> np.ndarray:
        """Smooth the sums and counts that `parts` gives for rows, as much as best predicts held-out individuals."""
        folds = [parts(slice(first, None, FOLDS)) for first in range(FOLDS)]
        sums, counts = (np.sum(own, axis=0) for own in zip(*folds, strict=True))
        if not counts.any():
            raise DataError("No curve has two values, so nothing is known of the covariance.", "Check the id column.")
        # On an uneven grid, distances are counted in points, so the smoother follows the grid's own density.
        ranked = self.bandwidth is None and is_uneven(self.grid)
        grid = ranks_of(self.grid, self.counts.sum(axis=0)) if ranked else self.grid
        window = grid[0], grid[-1]
        if smoothing == "pspline":
            size = int(np.clip(len(grid) + 2 if ranked else len(grid) // 2, 4, 40 if sums.ndim == 1 else 20))
            smoother, points, candidates = (
                p_spline_grid,
                BSpline(size).bind(window)(grid),
                np.geomspace(1e-6 if ranked else 1e-4, 1e4, 13),
            )
        else:
            smoother, points = local_linear_grid, grid
            candidates = np.geomspace(0.3 if ranked else 0.6 * np.median(np.diff(grid)), np.ptp(window), 13)

        def error(choice: float) -> float:
            fits = (np.asarray(smoother(points, sums - own, counts - held, choice)) for own, held in folds)
            return sum(
                float((fit * (held * fit - 2 * own)).sum()) for fit, (own, held) in zip(fits, folds, strict=True)
            )

        with self.runner.scope():
            choice = (
                self.bandwidth
                or candidates[::-1][np.nan_to_num(list(map(error, candidates))[::-1], nan=np.inf).argmin()]
            )
            result = np.asarray(smoother(points, sums, counts, float(choice)))
        if np.isnan(result).any():
            raise DataError(f"With the bandwidth {choice:g}, some times have no data near them.", "Give a larger one.")
        return result

    @cached_property
    def _centre(self) -> np.ndarray:
        if self.smoothing:
            return self._smooth(
                lambda rows: (self.sums[rows].sum(axis=0), self.counts[rows].sum(axis=0)), self.smoothing
            )
        return _quotient(self.sums.sum(axis=0), self.counts.sum(axis=0))

    @property
    def mean(self) -> np.ndarray:
        return self._centre + self.level

    @cached_property
    def _residuals(self) -> np.ndarray:
        return self.sums - self.counts * np.nan_to_num(self._centre)

    def _products(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        with self.runner.scope():
            own = self.counts[rows]
            pairs = np.full((len(self.grid),) * 2, 1.0 * len(own)) if (own == 1).all() else cross_products(own)
            return np.array(cross_products(self._residuals[rows])), np.array(pairs)

    @cached_property
    def _smooth_covariance(self) -> np.ndarray:
        def off_diagonal(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
            products, pairs = self._products(rows)
            return products - np.diag(np.diag(products)), pairs - np.diag(np.diag(pairs))

        count = len(self.sums)
        return self._smooth(off_diagonal, self.smoothing or "local_linear") * count / max(1, count - 1)

    @property
    def covariance(self) -> np.ndarray:
        if self.smoothing:
            return self._smooth_covariance
        products, pairs = self._products(slice(None))
        return _quotient(products, pairs - 1)

    @property
    def noise_variance(self) -> float:
        """The excess of the raw variance over the smooth diagonal, away from the ends, where smoothers are poor."""
        counts, centre, count = self.counts.sum(axis=0), np.nan_to_num(self._centre), len(self.sums)
        squares = (self.squares - 2 * centre * self.sums.sum(axis=0) + counts * centre**2) * count / max(1, count - 1)
        places = (np.cumsum(counts) - counts / 2) / counts.sum()
        middle = np.abs(places - 0.5) <= 0.4
        excess = (squares - counts * np.diag(self._smooth_covariance))[middle].sum() / counts[middle].sum()
        return max(0.0, float(excess))


def _quotient(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)


def mean(curves: Curves, smoothing: str | None = None, bandwidth: float | None = None) -> pd.Series:
    """Estimate the mean curve.

    Parameters
    ----------
    curves : DenseCurves or IrregularCurves
        The curves.
    smoothing : {None, "local_linear", "pspline"}
        The smoother.
    bandwidth : float or None
        The bandwidth of the local linear smoother, in the unit of time. By default it is cross-validated.

    Returns
    -------
    Series
        The mean by time.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> curves = cf.curves.karhunen_loeve(40, n_functions=2, random_state=0)
    >>> len(cf.curves.mean(curves))
    101
    """
    pooled = Pooled(curves, smoothing, bandwidth, Runner(None))
    return pd.Series(pooled.mean, pd.Index(pooled.grid, name="time"), name="mean")


def covariance(curves: Curves, smoothing: str | None = None, bandwidth: float | None = None) -> pd.DataFrame:
    """Estimate the covariance, with divisor n - 1. Smoothing leaves out the diagonal, and so the noise.

    Parameters
    ----------
    curves : DenseCurves or IrregularCurves
        The curves.
    smoothing : {None, "local_linear", "pspline"}
        The smoother.
    bandwidth : float or None
        The bandwidth of the local linear smoother, in the unit of time. By default it is cross-validated.

    Returns
    -------
    DataFrame
        A row and a column per time.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> curves = cf.curves.karhunen_loeve(40, n_functions=2, random_state=0)
    >>> cf.curves.covariance(curves).shape
    (101, 101)
    """
    pooled = Pooled(curves, smoothing, bandwidth, Runner(None))
    return pd.DataFrame(
        pooled.covariance, pd.Index(pooled.grid, name="time"), pd.Index(pooled.grid, name="time"), copy=True
    )


def noise_variance(curves: Curves, smoothing: str = "local_linear", bandwidth: float | None = None) -> float:
    """Estimate the measurement noise: what the raw variance has above the smoothed covariance.

    Parameters
    ----------
    curves : DenseCurves or IrregularCurves
        The curves.
    smoothing : {None, "local_linear", "pspline"}
        The smoother.
    bandwidth : float or None
        The bandwidth of the local linear smoother, in the unit of time. By default it is cross-validated.

    Returns
    -------
    float
        The variance of the noise.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> curves = cf.curves.karhunen_loeve(40, n_functions=2, random_state=0)
    >>> round(cf.curves.noise_variance(cf.curves.add_noise(curves, 4, random_state=0)))
    4
    """
    return Pooled(curves, smoothing, bandwidth, Runner(None)).noise_variance
