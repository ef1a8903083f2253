"""Local polynomial smoothing of each curve."""

import math
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.curves.containers import Curves, DenseCurves, require_curves
from cfda_jax.curves.spacing import common_grid, distinct_times, is_uneven
from cfda_jax.data.export import as_times
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, check_choice, check_count, check_positive, listing, warn
from cfda_jax.kernels.smoothing import WINDOWS, smooth_curves

CURVES_FOR_BANDWIDTH = 200


def _smooth(
    curves: Curves, at: np.ndarray | None, bandwidth: float, degree: int, kernel: str, leave_out: bool
) -> np.ndarray:
    check_count("degree", degree, 0, 5)
    check_choice("kernel", kernel, WINDOWS)
    times, values = np.nan_to_num(curves.times, nan=curves.time_range[0]), np.nan_to_num(curves.values)
    with Runner(None).scope():
        return np.asarray(smooth_curves(times, values, 1.0 * curves.mask, at, bandwidth, degree, kernel, leave_out))


def _noise_variance(curves: Curves) -> float:
    """From high differences, in which little of a smooth curve is left, and less once what all share is taken off."""
    order = int(np.clip(np.median(curves.n_points) - 1, 1, 4))
    differences = pd.DataFrame(np.diff(curves.values, order, axis=1))
    if len(curves) >= 5:
        differences -= differences.median()
    return float(np.nan_to_num(differences.abs().stack().median() / 0.6745) ** 2 / math.comb(2 * order, order))


def _least_risk(curves: Curves, candidates: np.ndarray, degree: int, kernel: str) -> float:
    """By Mallows' Cp. Leaving a point out would demand a bandwidth that spans the widest gap."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (-(-50 // len(curves)) * len(curves), curves.values.shape[1]))
    probe, noise = curves[np.arange(len(signs)) % len(curves)], _noise_variance(curves)
    probe = probe._with(np.where(probe.mask, signs, np.nan), probe.times)

    def risk(bandwidth: float) -> float:
        fit, echo = (_smooth(own, None, bandwidth, degree, kernel, False) for own in (curves, probe))
        return np.nanmean((fit - curves.values) ** 2) + 2 * noise * np.nanmean(echo * probe.values)

    return float(min(candidates[::-1].tolist(), key=risk))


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
    sample = require_curves(curves, "Smoothing")[curves.n_points > 1]
    sample = sample[:: 1 + len(sample) // (CURVES_FOR_BANDWIDTH + 1)]
    gaps = np.diff(sample.times)
    if not len(sample) or not (gaps > 0).any():
        raise DataError("No curve has two times, so no bandwidth can be chosen.", "Give bandwidth=.")
    start, end = curves.time_range
    if is_uneven(distinct_times(curves)):
        return _least_risk(sample, np.geomspace(np.quantile(gaps[gaps > 0], 0.02) / 2, end - start, 50), degree, kernel)
    candidates = np.geomspace(np.median(gaps[gaps > 0]) / 2, 1.01 * (end - start), 25)
    # A bandwidth that leaves a point without neighbours has the error NaN, and is passed over.
    errors = [
        np.mean((_smooth(sample, candidates, float(own), degree, kernel, True) - sample.values)[sample.mask] ** 2)
        for own in candidates
    ]
    return float(candidates[np.nanargmin(errors)])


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
    start, end = curves.time_range
    default = curves.times if isinstance(curves, DenseCurves) else np.linspace(start, end, 101)
    following = bandwidth is None and is_uneven(distinct := distinct_times(curves))
    default = common_grid(distinct) if following and not isinstance(curves, DenseCurves) else default
    grid = default if times is None else as_times(times)
    bandwidth = choose_bandwidth(curves, degree, kernel) if bandwidth is None else bandwidth
    check_positive("bandwidth", bandwidth)
    values = _smooth(curves, None if following else grid, float(bandwidth), degree, kernel, False)
    if following:
        # A bandwidth that suits the dense times reaches no point between the sparse ones.
        rows = zip(np.broadcast_to(curves.times, values.shape), values, curves.mask, strict=True)
        values = np.array(
            [np.interp(grid, own[seen], fit[seen]) if seen.any() else grid * np.nan for own, fit, seen in rows]
        )
    if (lacking := np.isnan(values).any(axis=1)).any():
        warn(f"Ids {listing(curves.ids[lacking])} have no point within {bandwidth:g} of some times, which are NaN.")
    return DenseCurves(values, grid, curves.ids, curves.groups)
