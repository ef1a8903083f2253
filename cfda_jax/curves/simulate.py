"""Simulated curves and images."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cfda_jax.basis.bspline import BSpline, check_knots
from cfda_jax.basis.fourier import Fourier
from cfda_jax.basis.polynomial import Polynomial
from cfda_jax.curves.containers import Curves, DenseCurves, IrregularCurves, require_curves
from cfda_jax.data.aliases import RandomState
from cfda_jax.errors import DataError, check_choice, check_count, check_positive, check_share, show

_DECAYS = {
    "linear": lambda j: (len(j) + 1 - j) / len(j),
    "exponential": lambda j: np.exp(-(j + 1) / 2),
    "wiener": lambda j: (np.pi * (j - 0.5)) ** -2.0,
}


class Truth(NamedTuple):
    scores: np.ndarray
    eigenvalues: np.ndarray
    functions: np.ndarray
    labels: np.ndarray


def _grid(times: Any) -> np.ndarray:
    return np.linspace(0, 1, 101) if times is None else check_knots(times, "times")


def _orthonormal(basis: str, count: int, grid: np.ndarray) -> np.ndarray:
    check_choice("basis", basis, ("legendre", "wiener", "fourier", "bspline"))
    start, end = grid[0], grid[-1]
    if basis == "wiener":
        return np.sqrt(2 / (end - start)) * np.sin(
            np.outer(np.arange(count) + 0.5, np.pi * (grid - start) / (end - start))
        )
    family = {"legendre": Polynomial(count), "fourier": Fourier(count), "bspline": BSpline(count, min(4, count))}[basis]
    bound = family.bind((start, end))
    return np.linalg.solve(np.linalg.cholesky(bound.gram()), bound(grid).T)


def karhunen_loeve(
    n: int,
    times: Any = None,
    basis: str = "fourier",
    n_functions: int = 5,
    decay: Any = "linear",
    *,
    centers: ArrayLike | None = None,
    cluster_std: ArrayLike | None = None,
    cluster_weights: ArrayLike | None = None,
    random_state: RandomState = None,
    return_truth: bool = False,
) -> Any:
    """Simulate sums of orthonormal functions with independent Gaussian scores.

    Parameters
    ----------
    n : int
        The number of curves.
    times : array-like or None
        The grid, by default 101 points on [0, 1]. A pair of grids gives images, whose functions are the `n_functions **
        2` tensor products, by rising total degree.
    basis : {"legendre", "wiener", "fourier", "bspline"}
        The functions, which are made orthonormal.
    n_functions : int
        The number of functions.
    decay : str or array-like
        The variances of the scores: "linear", "exponential", "wiener", or one number per function.
    centers : array-like of shape (cluster, function) or None
        The mean scores of clusters, which are kept as `groups`.
    cluster_std : array-like or None
        The standard deviations of the scores, in place of `decay`.
    cluster_weights : array-like or None
        The shares of the clusters, by default equal.
    random_state : int, Generator or None
        The seed of the random draws.
    return_truth : bool
        Whether to return the `scores`, `eigenvalues`, `functions` and `labels` too.

    Returns
    -------
    DenseCurves, or (DenseCurves, Truth)
        The curves, and the truth if it is asked for.

    Examples
    --------
    >>> karhunen_loeve(10, basis="wiener", random_state=0)
    DenseCurves(10 curves, 101 points, times 0 to 1)
    """
    check_count("n", n)
    check_count("n_functions", n_functions)
    images = isinstance(times, tuple | list) and len(times) == 2 and np.ndim(times[0]) == 1
    grids = [_grid(own) for own in (times if images else [times])]
    functions = _orthonormal(basis, n_functions, grids[0])
    if images:
        pairs = np.array(sorted(np.ndindex(n_functions, n_functions), key=sum))
        functions = functions[pairs[:, 0], :, None] * _orthonormal(basis, n_functions, grids[1])[pairs[:, 1], None, :]
    count, rng = len(functions), np.random.default_rng(random_state)
    if isinstance(decay, str):
        check_choice("decay", decay, _DECAYS)
    variances = _DECAYS[decay](np.arange(1, count + 1)) if isinstance(decay, str) else np.asarray(decay, float)
    means = np.zeros((1, count)) if centers is None else np.atleast_2d(np.asarray(centers, float))
    if variances.shape != (count,) or not (variances >= 0).all() or means.shape[1] != count:
        raise DataError(
            "decay or centers do not fit the functions.", f"Give {count} variances, and {count} means per cluster."
        )
    spreads = np.broadcast_to(np.sqrt(variances) if cluster_std is None else cluster_std, means.shape)
    labels = rng.choice(len(means), n, p=None if cluster_weights is None else np.asarray(cluster_weights, float))
    scores = means[labels] + spreads[labels] * rng.standard_normal((n, count))
    curves = DenseCurves(
        np.tensordot(scores, functions, 1), grids if images else grids[0], None, None if centers is None else labels
    )
    return (curves, Truth(scores, variances, functions, labels)) if return_truth else curves


def brownian(
    n: int,
    times: Any = None,
    kind: str = "standard",
    *,
    hurst: float = 0.5,
    drift: float = 0.0,
    volatility: float = 1.0,
    random_state: RandomState = None,
) -> DenseCurves:
    """Simulate Brownian motions from 0, or from 1 if they are geometric.

    Parameters
    ----------
    n : int
        The number of curves.
    times : array-like or None
        The grid, by default 101 points on [0, 1].
    kind : {"standard", "fractional", "geometric"}
        The kind of motion.
    hurst : float
        The Hurst index of a fractional motion.
    drift : float
        The trend per unit of time.
    volatility : float
        The standard deviation after one unit of time.
    random_state : int, Generator or None
        The seed of the random draws.

    Returns
    -------
    DenseCurves
        The curves.

    Examples
    --------
    >>> len(brownian(3, random_state=0))
    3
    """
    check_count("n", n)
    check_choice("kind", kind, ("standard", "fractional", "geometric"))
    check_share("hurst", hurst)
    check_positive("volatility", volatility)
    if hurst != 0.5 and kind != "fractional":
        raise DataError(f"A {kind} Brownian motion has hurst=0.5.", 'Give kind="fractional".')
    grid = _grid(times)
    elapsed, noise = grid - grid[0], np.random.default_rng(random_state).standard_normal((n, len(grid) - 1))
    if kind == "fractional":
        later, power = elapsed[1:], 2 * hurst
        covariance = (later**power + later[:, None] ** power - np.abs(later - later[:, None]) ** power) / 2
        walks = noise @ np.linalg.cholesky(covariance + 1e-14 * covariance.max() * np.eye(len(later))).T
    else:
        walks = np.cumsum(noise * np.sqrt(np.diff(grid)), axis=1)
    values = drift * elapsed + volatility * np.pad(walks, ((0, 0), (1, 0)))
    return DenseCurves(np.exp(values - volatility**2 / 2 * elapsed) if kind == "geometric" else values, grid)


def add_noise(curves: Curves, variance: Any, random_state: RandomState = None) -> Any:
    """Add Gaussian noise to curves or images.

    Parameters
    ----------
    curves : DenseCurves or IrregularCurves
        The curves.
    variance : float, array-like or callable
        A number, one per point, or a function of time (of two times, for images).
    random_state : int, Generator or None
        The seed of the random draws.

    Returns
    -------
    DenseCurves or IrregularCurves
        The noisy curves.

    Examples
    --------
    >>> len(add_noise(brownian(3, random_state=0), 0.1, random_state=0))
    3
    """
    times = np.meshgrid(*curves.times, indexing="ij") if isinstance(curves.times, tuple) else [curves.times]
    variances = np.asarray(variance(*times) if callable(variance) else variance, float)
    if variances.shape not in ((), times[0].shape) or (variances < 0).any():
        raise DataError(f"The variance is {show(variance)}.", "Give a number of 0 or more, or one per point.")
    noise = np.random.default_rng(random_state).standard_normal(curves.values.shape)
    return curves._with(curves.values + np.sqrt(variances) * noise, curves.times)


def sparsify(curves: Curves, share: float, spread: float = 0.0, random_state: RandomState = None) -> Any:
    """Keep a random part of each curve's points, and at least one.

    Parameters
    ----------
    curves : DenseCurves or IrregularCurves
        The curves.
    share : float
        The share to keep.
    spread : float
        How far a curve's own share may lie from it.
    random_state : int, Generator or None
        The seed of the random draws.

    Returns
    -------
    IrregularCurves or DenseCurves
        The sparse curves, or images with NaN for the pixels that were left out.

    Examples
    --------
    >>> sparsify(brownian(2, random_state=0), 0.1, random_state=0).n_points
    array([10, 10])
    """
    check_share("share", share)
    rng = np.random.default_rng(random_state)
    if isinstance(curves, DenseCurves) and curves.values.ndim == 3:
        flat = sparsify(
            DenseCurves(curves.values.reshape(len(curves), -1), np.arange(curves.values[0].size)), share, spread, rng
        )
        values = np.full((len(curves), curves.values[0].size), np.nan)
        values[np.nonzero(flat.mask)[0], flat.times[flat.mask].astype(int)] = flat.values[flat.mask]
        return curves._with(values.reshape(curves.values.shape), curves.times)
    require_curves(curves, "sparsify")
    counts = np.rint(curves.n_points * rng.uniform(share - spread, share + spread, len(curves))).clip(1)
    ranks = np.where(curves.mask, rng.random(curves.mask.shape), 2).argsort(axis=1).argsort(axis=1)
    values = np.where(ranks < counts[:, None], curves.values, np.nan)
    return IrregularCurves(values, np.broadcast_to(curves.times, values.shape), curves.ids, curves.groups)
