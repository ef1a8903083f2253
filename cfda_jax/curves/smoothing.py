"""Local polynomial smoothing of each curve, and the choice of its bandwidth."""

import math
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.curves.base import Curves, require_curves
from cfda_jax.curves.containers import DenseCurves
from cfda_jax.curves.grids import DEFAULT_GRID_SIZE, common_grid, distinct_times, is_uneven
from cfda_jax.data.export import as_times
from cfda_jax.data.sizes import ceil_divide
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, check_choice, check_count, check_positive, listing, warn
from cfda_jax.kernels.smoothing import WINDOWS, smooth_curves

MAX_DEGREE = 5
MAX_CURVES_FOR_BANDWIDTH = 200
# The trace of a smoother is estimated from at least so many curves of random signs.
MIN_PROBES = 50
# The noise is estimated from differences of up to this order. Their medians are taken off, given so many curves.
MAX_DIFFERENCE_ORDER = 4
MIN_CURVES_TO_CENTRE = 5
# The median of |Z| for a standard normal Z.
NORMAL_MAD = 0.6745


def _local_polynomials(
    curves: Curves, targets: np.ndarray | None, bandwidth: float, degree: int, kernel: str, *, leave_out: bool = False
) -> np.ndarray:
    """Smooth each curve at the targets, or at its own times if there are none."""
    check_count("degree", degree, 0, MAX_DEGREE)
    check_choice("kernel", kernel, WINDOWS)
    # The padding has the weight 0, but must be finite.
    start, _ = curves.time_range
    times = np.nan_to_num(curves.times, nan=start)
    values = np.nan_to_num(curves.values)
    weights = curves.mask.astype(float)
    with Runner(None).scope():
        return np.asarray(smooth_curves(times, values, weights, targets, bandwidth, degree, kernel, leave_out))


def _noise_from_differences(curves: Curves) -> float:
    """Estimate the variance of the noise from differences of a high order, which keep little of a smooth curve.

    They keep less still once the part that all curves share is taken off.
    """
    order = int(np.clip(np.median(curves.n_points) - 1, 1, MAX_DIFFERENCE_ORDER))
    differences = pd.DataFrame(np.diff(curves.values, order, axis=1))
    if len(curves) >= MIN_CURVES_TO_CENTRE:
        differences -= differences.median()
    robust_deviation = np.nan_to_num(differences.abs().stack().median() / NORMAL_MAD)
    # Taking k-th differences multiplies the variance of white noise by (2k choose k).
    return float(robust_deviation**2 / math.comb(2 * order, order))


def _random_signs(curves: Curves) -> Curves:
    """Give copies of the curves with the same times, and with values of -1 or 1 at random."""
    n_probes = ceil_divide(MIN_PROBES, len(curves)) * len(curves)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (n_probes, curves.values.shape[1]))
    copies = curves[np.arange(n_probes) % len(curves)]
    return copies._with_values(np.where(copies.mask, signs, np.nan), copies.times)


def _best_by_mallows_cp(curves: Curves, candidates: np.ndarray, degree: int, kernel: str) -> float:
    """Give the bandwidth whose smoother S has the least |y - S y|² + 2 σ² tr(S). Of equal ones, it is the largest.

    The trace is Hutchinson's estimate: the mean of z'S z over random signs z.
    """
    probes = _random_signs(curves)
    noise_variance = _noise_from_differences(curves)

    def mallows_cp(bandwidth: float) -> float:
        fit = _local_polynomials(curves, None, bandwidth, degree, kernel)
        smoothed_probes = _local_polynomials(probes, None, bandwidth, degree, kernel)
        mean_leverage = np.nanmean(smoothed_probes * probes.values)
        return np.nanmean((fit - curves.values) ** 2) + 2 * noise_variance * mean_leverage

    return float(min(candidates[::-1].tolist(), key=mallows_cp))


def _best_by_leave_one_out(curves: Curves, candidates: np.ndarray, degree: int, kernel: str) -> float:
    """Give the bandwidth that best predicts each value from the others of its curve."""
    errors = []
    for bandwidth in candidates.tolist():
        predictions = _local_polynomials(curves, None, bandwidth, degree, kernel, leave_out=True)
        errors.append(np.mean((predictions - curves.values)[curves.mask] ** 2))
    # A bandwidth that leaves a point without neighbours has the error NaN, and is passed over.
    return float(candidates[np.nanargmin(errors)])


def choose_bandwidth(curves: Curves, degree: int = 1, kernel: str = "epanechnikov") -> float:
    """Choose the bandwidth that best predicts each point from the others of its curve, on up to 200 curves.

    Parameters
    ----------
    curves : DenseCurves or IrregularCurves
        The curves.
    degree : int
        The degree of the local polynomials. Degree 0 is the Nadaraya-Watson estimator.
    kernel : {"gaussian", "epanechnikov", "tricube", "bisquare"}
        The weights of the neighbours.

    Returns
    -------
    float
        The bandwidth, in the unit of time.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> curves = cf.curves.karhunen_loeve(40, n_functions=2, random_state=0)
    >>> cf.curves.choose_bandwidth(curves) < 0.1
    True
    """
    require_curves(curves, "Smoothing")
    eligible = curves[curves.n_points > 1]
    stride = 1 + len(eligible) // (MAX_CURVES_FOR_BANDWIDTH + 1)
    sample = eligible[::stride]
    gaps = np.diff(sample.times)
    gaps = gaps[gaps > 0]
    if not len(sample) or not len(gaps):
        raise DataError("No curve has two times, so no bandwidth can be chosen.", "Give bandwidth=.")

    start, end = curves.time_range
    if is_uneven(distinct_times(curves)):
        # Leaving a point out would demand a bandwidth that spans the widest gap.
        small_gap = np.quantile(gaps, 0.02)
        candidates = np.geomspace(small_gap / 2, end - start, num=50)
        return _best_by_mallows_cp(sample, candidates, degree, kernel)
    # The largest candidate reaches from any point to any other.
    candidates = np.geomspace(np.median(gaps) / 2, 1.01 * (end - start), num=25)
    return _best_by_leave_one_out(sample, candidates, degree, kernel)


def _default_grid(curves: Curves, *, follow_density: bool) -> np.ndarray:
    """Give the grid of dense curves. Irregular ones get an even grid, or one that is spread as their times are."""
    if isinstance(curves, DenseCurves):
        return curves.times
    if follow_density:
        return common_grid(distinct_times(curves))
    start, end = curves.time_range
    return np.linspace(start, end, DEFAULT_GRID_SIZE)


def _interpolate_fits(curves: Curves, fits: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Join each curve's fitted values at its observed times by lines, and evaluate these on the grid."""
    all_times = np.broadcast_to(curves.times, fits.shape)
    values = np.full((len(curves), len(grid)), np.nan)
    for row, is_observed in enumerate(curves.mask):
        if is_observed.any():
            values[row] = np.interp(grid, all_times[row, is_observed], fits[row, is_observed])
    return values


def smooth(
    curves: Curves, times: Any = None, bandwidth: float | None = None, degree: int = 1, kernel: str = "epanechnikov"
) -> DenseCurves:
    """Smooth each curve by local polynomials.

    Parameters
    ----------
    curves : DenseCurves or IrregularCurves
        The curves.
    times : array-like or None
        Where to evaluate them: by default on the curves' grid, or at 101 even times.
    bandwidth : float or None
        In the unit of time. By default it is that of `choose_bandwidth`.
    degree : int
        The degree of the local polynomials. Degree 0 is the Nadaraya-Watson estimator.
    kernel : {"gaussian", "epanechnikov", "tricube", "bisquare"}
        The weights of the neighbours.

    Returns
    -------
    DenseCurves
        The smooth curves.

    Examples
    --------
    >>> smooth(DenseCurves([[0, 1, 2, 3]], [0, 1, 2, 3]), [0.5, 2.5], bandwidth=2).values.round(6)
    array([[0.5, 2.5]])
    """
    require_curves(curves, "Smoothing")
    follow_density = bandwidth is None and is_uneven(distinct_times(curves))
    grid = _default_grid(curves, follow_density=follow_density) if times is None else as_times(times)
    if bandwidth is None:
        bandwidth = choose_bandwidth(curves, degree, kernel)
    check_positive("bandwidth", bandwidth)

    if follow_density:
        # A bandwidth that suits the dense times reaches no point between the sparse ones.
        fits = _local_polynomials(curves, None, float(bandwidth), degree, kernel)
        values = _interpolate_fits(curves, fits, grid)
    else:
        values = _local_polynomials(curves, grid, float(bandwidth), degree, kernel)
    has_gap = np.isnan(values).any(axis=1)
    if has_gap.any():
        warn(f"Ids {listing(curves.ids[has_gap])} have no point within {bandwidth:g} of some times, which are NaN.")
    return DenseCurves(values, grid, curves.ids, curves.groups)
