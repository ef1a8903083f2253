"""Functional principal components of one set of curves."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from cfda_jax.aliases import Scores
from cfda_jax.base.component_model import ComponentModel, check_components, count_components
from cfda_jax.basis.family import BasisChoice, bind_basis
from cfda_jax.curves.containers import Curves, DenseCurves, quadrature_weights, require_curves
from cfda_jax.curves.moments import Pooled
from cfda_jax.data.window import require_inside
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.errors import DataError, check_choice, listing
from cfda_jax.kernels.curves import curve_scores
from cfda_jax.kernels.eigen import resolution, signs_of, whitening


def principal_axes(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues, largest first and 0 where null or negative, and their vectors as rows, with fixed signs."""
    with serial_blas(len(covariance)):
        values, vectors = np.linalg.eigh(covariance)
    real, rows = values[::-1] > max(0, 1e-12 * values[-1]), vectors.T[::-1]
    return values[::-1] * real, rows * np.asarray(signs_of(rows)) * real[:, None]  # type: ignore[arg-type]


def require_several(data: Any) -> None:
    if len(data) < 2:
        raise DataError(f"There is {len(data)} individual, so nothing varies.", "Give two or more.")


class UFPCA(ComponentModel):
    """Principal components of curves, with trapezoid weights and divisor n - 1.

    Parameters
    ----------
    n_components : a count, a share of variance in (0, 1), or None for all that are not null.
    method : how scores are found: "integration", or "pace" for their conditional expectation, which suits sparse and
        noisy curves. "auto" integrates complete curves on a grid, and uses PACE otherwise.
    smoothing : of the mean and the covariance: None, "local_linear" or "pspline". "auto" smooths only where values are
        missing or PACE is used.
    bandwidth : for "local_linear"; by default it is cross-validated.
    basis : a `cf.BSpline` or another basis whose span the eigenfunctions must lie in.

    Attributes
    ----------
    eigenvalues_, explained_variance_ratio_ : (component,).
    eigenfunctions_ : (component, time), on the grid `times_`, like `mean_`.
    noise_variance_ : None unless PACE or smoothing is used.
    method_, total_variance_, n_components_

    Examples
    --------
    >>> import cfda_jax as cf
    >>> curves = cf.curves.karhunen_loeve(5000, decay=[4, 1], n_functions=2, random_state=0)
    >>> UFPCA().fit(curves).eigenvalues_.round()
    array([4., 1.])
    """

    _saved: ClassVar[tuple[str, ...]] = (
        *("eigenvalues_", "explained_variance_ratio_", "eigenfunctions_", "mean_", "times_"),
        *("noise_variance_", "total_variance_", "method_"),
    )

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
        """Fit on `DenseCurves` or `IrregularCurves`."""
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
            frame = design @ whitening(gram, resolution(float) * gram.diagonal(axis1=1, axis2=2))[0]
            values, vectors = principal_axes(frame.T @ operator @ frame)
            vectors = vectors @ frame.T
        count = count_components(self.n_components, values, self.total_variance_)
        self.eigenvalues_, self.eigenfunctions_ = values[:count], vectors[:count] / roots
        self.explained_variance_ratio_ = self.eigenvalues_ / self.total_variance_
        self.times_, self.mean_ = np.array(pooled.grid), pooled.mean
        self.noise_variance_ = pooled.noise_variance if smoothing or self.method_ == "pace" else None
        return self

    def transform(self, X: Curves) -> Scores:
        """Scores of shape (individual, component). The curves may have other times than those of the fit."""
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
        weights, shrinkage = quadrature_weights(curves.times, window), None
        if self.method_ == "pace":
            # Without any noise, a curve with fewer points than components would have no unique scores.
            noise = max(self.noise_variance_ or 0, 1e-4 * self.total_variance_ / np.ptp(window))
            weights, shrinkage = 1.0 * curves.mask, noise / self.eigenvalues_.clip(1e-12 * self.eigenvalues_[0])
        observed = np.nan_to_num(curves.times, nan=window[0]), np.nan_to_num(curves.values), weights
        with Runner(None).scope():
            scores = np.array(curve_scores(*observed, self.times_, self.mean_, self.eigenfunctions_, shrinkage))
        return self._labelled(scores, curves.ids)

    def inverse_transform(self, X: Scores) -> DenseCurves:
        """The curves that these scores stand for, on `times_`."""
        scores = self._as_scores(X)
        values = self.mean_ + scores @ self.eigenfunctions_[: scores.shape[1]]
        return DenseCurves(values, self.times_, self._ids_of(X))
