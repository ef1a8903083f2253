"""Functional principal components of one set of curves."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from cfda_jax.basis.base import BasisChoice, bind_basis
from cfda_jax.curves.containers import Curves, DenseCurves, quadrature_weights, require_curves
from cfda_jax.curves.moments import Pooled
from cfda_jax.data.aliases import Scores
from cfda_jax.data.window import require_inside
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.errors import DataError, check_choice, listing
from cfda_jax.estimator.component_model import ComponentModel, check_components, count_components
from cfda_jax.kernels.components.eigen import resolution, signs_of, whitening
from cfda_jax.kernels.curves import curve_scores

MAX_PRIOR = 50


def principal_axes(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues, largest first and 0 where null or negative, and their vectors as rows, with fixed signs."""
    with serial_blas(len(covariance)):
        values, vectors = np.linalg.eigh(covariance)
    real, rows = values[::-1] > max(0, 1e-12 * values[-1]), vectors.T[::-1]
    return values[::-1] * real, rows * Runner(None).run(signs_of, rows) * real[:, None]


def require_several(data: Any) -> None:
    if len(data) < 2:
        raise DataError(f"There is {len(data)} individual, so nothing varies.", "Give two or more.")


class UFPCA(ComponentModel):
    """Find the principal components of curves, with trapezoid weights and divisor n - 1.

    Parameters
    ----------
    n_components : int, float or None
        A number of components, a share of the variance between 0 and 1, or None for all that are not null.
    method : {"auto", "integration", "pace"}
        How scores are found. PACE is their conditional expectation, which suits sparse and noisy curves. "auto"
        integrates complete curves on a grid, and uses PACE otherwise.
    smoothing : {"auto", None, "local_linear", "pspline"}
        The smoother of the mean and the covariance. "auto" smooths only where values are missing or PACE is used.
    bandwidth : float or None
        The bandwidth of the local linear smoother, in the unit of time. By default it is cross-validated.
    basis : basis or None
        A `cf.BSpline` or another basis in whose span the eigenfunctions must lie.

    Attributes
    ----------
    eigenvalues_, explained_variance_ratio_ : ndarray of shape (component,)
        The variances of the scores, and their shares of `total_variance_`.
    total_variance_ : float
        The variance of the data.
    n_components_ : int
        The number of components.
    eigenfunctions_ : ndarray of shape (component, time)
        The components, on `times_`.
    mean_, times_ : ndarray of shape (time,)
        The mean curve and its grid.
    noise_variance_ : float or None
        The measurement noise, if PACE or smoothing is used.
    method_ : str
        How scores are found.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> curves = cf.curves.karhunen_loeve(5000, decay=[4, 1], n_functions=2, random_state=0)
    >>> UFPCA().fit(curves).eigenvalues_.round()
    array([4., 1.])
    """

    _saved: ClassVar[tuple[str, ...]] = (
        *("eigenvalues_", "explained_variance_ratio_", "eigenfunctions_", "mean_", "times_"),
        *("noise_variance_", "total_variance_", "method_", "_prior"),
    )
    _added_later: ClassVar[dict[str, object]] = {"_prior": None}

    def __init__(
        self,
        n_components: int | float | None = None,
        method: str = "auto",
        smoothing: str | None = "auto",
        bandwidth: float | None = None,
        basis: BasisChoice = None,
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.smoothing = smoothing
        self.bandwidth = bandwidth
        self.basis = basis

    def fit(self, X: Curves, y: object = None) -> Self:
        """Find the components.

        Parameters
        ----------
        X : DenseCurves or IrregularCurves
            The curves.
        y : None
            It is ignored, and is there for scikit-learn.

        Returns
        -------
        self
            The fitted model.
        """
        check_components(self.n_components)
        check_choice("method", self.method, ("auto", "integration", "pace"))
        require_several(require_curves(X, "UFPCA"))
        complete = isinstance(X, DenseCurves) and bool(X.mask.all())
        self.method_ = self.method if self.method != "auto" else "integration" if complete else "pace"
        plain = complete and self.method_ == "integration" and self.bandwidth is None
        smoothing = self.smoothing if self.smoothing != "auto" else None if plain else "local_linear"
        pooled = Pooled(X, smoothing, self.bandwidth, Runner(None))
        covariance, roots = pooled.covariance, np.sqrt(quadrature_weights(pooled.grid))
        if np.isnan(covariance).any():
            raise DataError("Some pairs of times are seen in fewer than two curves.", 'Give smoothing="local_linear".')
        operator = roots[:, None] * covariance * roots
        values, vectors = principal_axes(operator)
        self.total_variance_ = float(values.sum())
        if self.basis is not None:
            design = roots[:, None] * bind_basis(self.basis, (pooled.grid[0], pooled.grid[-1]))(pooled.grid)
            gram = (design.T @ design)[None]
            noise = resolution(float) * gram.diagonal(axis1=1, axis2=2)
            frame = design @ pooled.runner.solve(whitening, gram, noise, side=gram.shape[1])[0]
            values, vectors = principal_axes(frame.T @ operator @ frame)
            vectors = vectors @ frame.T
        count = count_components(self.n_components, values, self.total_variance_)
        self.eigenvalues_, self.eigenfunctions_ = values[:count], vectors[:count] / roots
        self.explained_variance_ratio_ = self.eigenvalues_ / self.total_variance_
        # An unfinished curve is completed from more components than are kept. The last ones are mostly noise.
        rank = int(np.count_nonzero(values))
        used = max(count, min(MAX_PRIOR, rank if rank < min(len(X) - 1, len(values)) else rank // 2))
        self._prior: tuple[np.ndarray, np.ndarray] | None = (
            (values[:used], vectors[:used] / roots) if complete else None
        )
        self.times_, self.mean_ = np.array(pooled.grid), pooled.mean
        self.noise_variance_ = pooled.noise_variance if smoothing or self.method_ == "pace" else None
        return self

    def transform(self, X: Curves) -> Scores:
        """Score curves, which may have other times than those of the fit.

        A curve that leaves some of these out gets its expected scores, given what was seen.

        Parameters
        ----------
        X : DenseCurves or IrregularCurves
            The curves.

        Returns
        -------
        ndarray of shape (individual, component)
            The scores.
        """
        check_is_fitted(self)
        curves, window = require_curves(X, "UFPCA"), (self.times_[0], self.times_[-1])
        require_inside(np.array(curves.time_range), window)
        if self.method_ == "integration" and np.array_equal(curves.times, self.times_) and curves.mask.all():
            loadings = self.eigenfunctions_ * quadrature_weights(self.times_)
            return self._labelled((curves.values - self.mean_) @ loadings.T, curves.ids)
        curves = curves.to_irregular() if isinstance(curves, DenseCurves) else curves
        if (empty := curves.n_points == 0).any():
            raise DataError(
                f"Ids {listing(curves.ids[empty])} have no values.", "Leave them out: curves[curves.n_points > 0]."
            )
        if self.method_ == "pace":
            return self._labelled(
                self._expected(curves, self.eigenvalues_, self.eigenfunctions_, self.noise_variance_ or 0), curves.ids
            )
        scores = self._project(curves, quadrature_weights(curves.times, window), self.eigenfunctions_, None)
        if (self._prior or self.method == "auto") and (partial := self._leave_gaps(curves)).any():
            values, functions = self._prior or (self.eigenvalues_, self.eigenfunctions_)
            noise = (self.total_variance_ - values.sum()) / np.ptp(window) + (self.noise_variance_ or 0)
            scores[partial] = self._expected(curves[partial], values, functions, noise)[:, : self.n_components_]
        return self._labelled(scores, curves.ids)

    def _leave_gaps(self, curves: Curves) -> np.ndarray:
        """Which curves have no point near some time of the fit, so that their integrals would be guesses."""
        steps, rows = np.diff(self.times_), np.arange(len(curves))[:, None]
        reach = 0.75 * np.maximum(np.append(steps[0], steps), np.append(steps, steps[-1]))
        times, covered = (
            np.nan_to_num(curves.times, nan=np.nanmin(curves.times, axis=1, keepdims=True)),
            np.zeros((len(curves), len(reach)), bool),
        )
        following = np.searchsorted(self.times_, times).clip(1, len(steps))
        for near in (following - 1, following):
            close = (np.abs(times - self.times_[near]) <= reach[near]) & ~np.isin(times, self.times_) | (
                times == self.times_[near]
            )
            covered[np.broadcast_to(rows, near.shape)[close], near[close]] = True
        return covered.sum(axis=1) < len(reach)

    def _expected(self, curves: Curves, values: np.ndarray, functions: np.ndarray, noise: float) -> np.ndarray:
        # Without any noise, a curve with fewer points than components would have no unique scores.
        noise = max(noise, 1e-4 * self.total_variance_ / np.ptp(self.times_))
        return self._project(curves, 1.0 * curves.mask, functions, noise / values.clip(1e-12 * values[0]))

    def _project(
        self, curves: Curves, weights: np.ndarray, functions: np.ndarray, shrinkage: np.ndarray | None
    ) -> np.ndarray:
        observed = np.nan_to_num(curves.times, nan=self.times_[0]), np.nan_to_num(curves.values), weights
        with Runner(None).scope():
            return np.array(curve_scores(*observed, self.times_, self.mean_, functions, shrinkage))

    def inverse_transform(self, X: Scores) -> DenseCurves:
        """Turn scores into the curves that they stand for.

        Parameters
        ----------
        X : array-like of shape (individual, component)
            Scores on the first few components, or on all.

        Returns
        -------
        DenseCurves
            The curves, on `times_`.
        """
        scores = self._as_scores(X)
        values = self.mean_ + scores @ self.eigenfunctions_[: scores.shape[1]]
        return DenseCurves(values, self.times_, self._ids_of(X))
