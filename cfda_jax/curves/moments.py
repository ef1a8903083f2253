"""The mean, the covariance and the noise of curves, raw or smoothed, as labelled results."""

import pandas as pd

from cfda_jax.curves.base import Curves
from cfda_jax.curves.pooling import PooledCurves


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
    pooled = PooledCurves(curves, smoothing, bandwidth)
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
    pooled = PooledCurves(curves, smoothing, bandwidth)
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
    return PooledCurves(curves, smoothing, bandwidth).noise_variance
