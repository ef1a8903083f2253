"""Simulated curves and images."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from cfda_jax.basis.bspline import BSpline, check_knots
from cfda_jax.basis.fourier import Fourier
from cfda_jax.basis.polynomial import Polynomial
from cfda_jax.curves.base import Curves, are_images, require_curves
from cfda_jax.curves.containers import DenseCurves, IrregularCurves
from cfda_jax.curves.grids import DEFAULT_GRID_SIZE
from cfda_jax.data.aliases import RandomState
from cfda_jax.errors import DataError, check_choice, check_count, check_positive, check_share, show

# Each gives the eigenvalues from their ranks j = 1, 2, ...
EIGENVALUE_DECAYS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "linear": lambda j: (len(j) + 1 - j) / len(j),
    "exponential": lambda j: np.exp(-(j + 1) / 2),
    "wiener": lambda j: (np.pi * (j - 0.5)) ** -2.0,
}
# This share of the largest variance is added to a covariance's diagonal, so that rounding leaves it positive definite.
JITTER = 1e-14


class Truth(NamedTuple):
    """What `karhunen_loeve` built its curves from. `labels` holds the cluster of each."""

    scores: np.ndarray
    eigenvalues: np.ndarray
    functions: np.ndarray
    labels: np.ndarray


def _grid_or_default(times: Any) -> np.ndarray:
    return np.linspace(0, 1, DEFAULT_GRID_SIZE) if times is None else check_knots(times, "times")


def _orthonormal_functions(basis: str, n_functions: int, grid: np.ndarray) -> Float[np.ndarray, "function point"]:
    """Evaluate functions of the named family that are orthonormal over the range of the grid."""
    check_choice("basis", basis, ("legendre", "wiener", "fourier", "bspline"))
    start, end = grid[0], grid[-1]
    if basis == "wiener":
        frequencies = np.arange(n_functions) + 0.5
        angles = np.pi * (grid - start) / (end - start)
        return np.sqrt(2 / (end - start)) * np.sin(np.outer(frequencies, angles))
    families = {
        "legendre": Polynomial(n_functions),
        "fourier": Fourier(n_functions),
        "bspline": BSpline(n_functions, order=min(4, n_functions)),
    }
    functions = families[basis].bind((start, end))
    # This is the Gram-Schmidt process.
    return np.linalg.solve(np.linalg.cholesky(functions.gram()), functions(grid).T)


def _orthonormal_images(basis: str, n_functions: int, grids: list[np.ndarray]) -> Float[np.ndarray, "image row column"]:
    """Evaluate the tensor products of `_orthonormal_functions` on a pair of grids, by rising total degree."""
    row_functions, column_functions = (_orthonormal_functions(basis, n_functions, grid) for grid in grids)
    degree_pairs = sorted(np.ndindex(n_functions, n_functions), key=sum)
    row_degrees, column_degrees = np.transpose(degree_pairs)
    return row_functions[row_degrees, :, None] * column_functions[column_degrees, None, :]


def _eigenvalues(decay: Any, n_functions: int) -> np.ndarray:
    if not isinstance(decay, str):
        return np.asarray(decay, float)
    check_choice("decay", decay, EIGENVALUE_DECAYS)
    return EIGENVALUE_DECAYS[decay](np.arange(1, n_functions + 1))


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
    is_pair_of_grids = isinstance(times, tuple | list) and len(times) == 2 and np.ndim(times[0]) == 1
    if is_pair_of_grids:
        times = [_grid_or_default(grid) for grid in times]
        functions = _orthonormal_images(basis, n_functions, times)
    else:
        times = _grid_or_default(times)
        functions = _orthonormal_functions(basis, n_functions, times)

    rng = np.random.default_rng(random_state)
    n_scores = len(functions)
    eigenvalues = _eigenvalues(decay, n_scores)
    means = np.zeros((1, n_scores)) if centers is None else np.atleast_2d(np.asarray(centers, float))
    if eigenvalues.shape != (n_scores,) or not (eigenvalues >= 0).all() or means.shape[1] != n_scores:
        raise DataError(
            "decay or centers do not fit the functions.",
            f"Give {n_scores} variances, and {n_scores} means per cluster.",
        )
    deviations = np.broadcast_to(np.sqrt(eigenvalues) if cluster_std is None else cluster_std, means.shape)
    cluster_shares = None if cluster_weights is None else np.asarray(cluster_weights, float)

    labels = rng.choice(len(means), n, p=cluster_shares)
    scores = means[labels] + deviations[labels] * rng.standard_normal((n, n_scores))
    values = np.tensordot(scores, functions, axes=1)
    curves = DenseCurves(values, times, groups=None if centers is None else labels)
    if return_truth:
        return curves, Truth(scores, eigenvalues, functions, labels)
    return curves


def _fractional_covariance_root(elapsed: np.ndarray, hurst: float) -> np.ndarray:
    """Give the Cholesky factor of a fractional motion's covariance, (s^2H + t^2H - |t - s|^2H) / 2."""
    power = 2 * hurst
    covariance = (elapsed**power + elapsed[:, None] ** power - np.abs(elapsed - elapsed[:, None]) ** power) / 2
    return np.linalg.cholesky(covariance + JITTER * covariance.max() * np.eye(len(elapsed)))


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
    grid = _grid_or_default(times)
    elapsed = grid - grid[0]

    noise = np.random.default_rng(random_state).standard_normal((n, len(grid) - 1))
    if kind == "fractional":
        walks = noise @ _fractional_covariance_root(elapsed[1:], hurst).T
    else:
        walks = np.cumsum(noise * np.sqrt(np.diff(grid)), axis=1)
    walks_from_zero = np.pad(walks, ((0, 0), (1, 0)))
    values = drift * elapsed + volatility * walks_from_zero
    if kind == "geometric":
        values = np.exp(values - volatility**2 / 2 * elapsed)
    return DenseCurves(values, grid)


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
    coordinates = np.meshgrid(*curves.times, indexing="ij") if isinstance(curves.times, tuple) else [curves.times]
    variances = np.asarray(variance(*coordinates) if callable(variance) else variance, float)
    is_scalar_or_pointwise = variances.shape in ((), coordinates[0].shape)
    if not is_scalar_or_pointwise or (variances < 0).any():
        raise DataError(f"The variance is {show(variance)}.", "Give a number of 0 or more, or one per point.")
    noise = np.random.default_rng(random_state).standard_normal(curves.values.shape)
    return curves._with_values(curves.values + np.sqrt(variances) * noise, curves.times)


def _thinned_values(curves: Curves, share: float, spread: float, rng: np.random.Generator) -> np.ndarray:
    """Give the values with NaN in place of all but a random share of each curve's, and at least one."""
    shares = rng.uniform(share - spread, share + spread, len(curves))
    n_kept = np.rint(curves.n_points * shares).clip(1)
    # The points with the lowest random keys are kept. A missing value has a key above all others.
    keys = np.where(curves.mask, rng.random(curves.mask.shape), np.inf)
    ranks = keys.argsort(axis=1).argsort(axis=1)
    return np.where(ranks < n_kept[:, None], curves.values, np.nan)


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
    if isinstance(curves, DenseCurves) and are_images(curves):
        pixels_in_a_row = DenseCurves(curves.values.reshape(len(curves), -1))
        values = _thinned_values(require_curves(pixels_in_a_row, "sparsify"), share, spread, rng)
        return curves._with_values(values.reshape(curves.values.shape), curves.times)
    values = _thinned_values(require_curves(curves, "sparsify"), share, spread, rng)
    return IrregularCurves(values, np.broadcast_to(curves.times, values.shape), curves.ids, curves.groups)
