"""Functional principal components of one set of curves."""

from typing import ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float
from sklearn.utils.validation import check_is_fitted

from cfda_jax.basis.base import BasisChoice, bind_basis
from cfda_jax.curves.base import Curves, require_curves, require_several
from cfda_jax.curves.containers import DenseCurves
from cfda_jax.curves.grids import quadrature_weights
from cfda_jax.curves.pooling import PooledCurves
from cfda_jax.curves.principal_axes import NULL_SHARE, principal_axes
from cfda_jax.data.aliases import Scores
from cfda_jax.data.window import require_inside
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, check_choice, listing
from cfda_jax.estimator.component_model import ComponentModel, check_components, count_components
from cfda_jax.kernels.components.eigen import resolution, whitening
from cfda_jax.kernels.curves import curve_scores

MAX_PRIOR_COMPONENTS = 50
# PACE takes the noise to be at least this share of the curves' mean variance.
MIN_NOISE_SHARE = 1e-4
# A point off the grid stands in for a time of the grid if it lies within this share of the longer step beside it.
REACH_IN_STEPS = 0.75


class UFPCA(ComponentModel):
    """The principal components of curves, with trapezoid weights and divisor n - 1.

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
        "eigenvalues_",
        "explained_variance_ratio_",
        "eigenfunctions_",
        "mean_",
        "times_",
        "noise_variance_",
        "total_variance_",
        "method_",
        "_prior",
    )
    _added_later: ClassVar[dict[str, object]] = {"_prior": None}
    _prior: tuple[np.ndarray, np.ndarray] | None
    """The eigenvalues and eigenfunctions from which a curve with gaps is completed, if the fit had complete curves."""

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
        is_complete = isinstance(X, DenseCurves) and bool(X.mask.all())
        method = self._choose_method(is_complete)
        smoothing = self._choose_smoothing(is_complete, method)

        pooled = PooledCurves(X, smoothing, self.bandwidth)
        covariance = pooled.covariance
        if np.isnan(covariance).any():
            raise DataError("Some pairs of times are seen in fewer than two curves.", 'Give smoothing="local_linear".')
        # With the quadrature weights w, the eigenproblem C w ψ = λ ψ is a symmetric one in √w ψ.
        root_weights = np.sqrt(quadrature_weights(pooled.grid))
        operator = root_weights[:, None] * covariance * root_weights
        eigenvalues, eigenvectors = principal_axes(operator)
        total_variance = float(eigenvalues.sum())
        if self.basis is not None:
            span = _orthonormal_span(self.basis, pooled.grid, root_weights)
            eigenvalues, coordinates = principal_axes(span.T @ operator @ span)
            eigenvectors = coordinates @ span.T
        n_kept = count_components(self.n_components, eigenvalues, total_variance)
        n_prior = max(n_kept, _count_reliable_components(eigenvalues, len(X)))

        self.method_ = method
        self.total_variance_ = total_variance
        self.eigenvalues_ = eigenvalues[:n_kept]
        self.eigenfunctions_ = eigenvectors[:n_kept] / root_weights
        self.explained_variance_ratio_ = self.eigenvalues_ / total_variance
        self._prior = (eigenvalues[:n_prior], eigenvectors[:n_prior] / root_weights) if is_complete else None
        self.times_ = np.array(pooled.grid)
        self.mean_ = pooled.mean
        self.noise_variance_ = pooled.noise_variance if smoothing or method == "pace" else None
        return self

    def _choose_method(self, is_complete: bool) -> str:
        if self.method != "auto":
            return self.method
        return "integration" if is_complete else "pace"

    def _choose_smoothing(self, is_complete: bool, method: str) -> str | None:
        if self.smoothing != "auto":
            return self.smoothing
        if is_complete and method == "integration" and self.bandwidth is None:
            return None
        return "local_linear"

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
        curves = require_curves(X, "UFPCA")
        require_inside(np.array(curves.time_range), self._window)
        if self.method_ == "integration" and np.array_equal(curves.times, self.times_) and curves.mask.all():
            loadings = self.eigenfunctions_ * quadrature_weights(self.times_)
            return self._labelled((curves.values - self.mean_) @ loadings.T, curves.ids)

        if isinstance(curves, DenseCurves):
            curves = curves.to_irregular()
        is_empty = curves.n_points == 0
        if is_empty.any():
            raise DataError(
                f"Ids {listing(curves.ids[is_empty])} have no values.", "Leave them out: curves[curves.n_points > 0]."
            )
        if self.method_ == "pace":
            scores = self._expected_scores(curves, self.eigenvalues_, self.eigenfunctions_, self.noise_variance_ or 0)
        else:
            scores = self._integrated_scores(curves)
        return self._labelled(scores, curves.ids)

    @property
    def _window(self) -> tuple[float, float]:
        return self.times_[0], self.times_[-1]

    def _integrated_scores(self, curves: Curves) -> Float[np.ndarray, "curve component"]:
        """Integrate each curve on its own times. One with gaps, whose integrals would be guesses, gets PACE."""
        weights = quadrature_weights(curves.times, self._window)
        scores = self._run_score_kernel(curves, weights, self.eigenfunctions_, shrinkage=None)
        # A model that was told to integrate incomplete curves in the fit does so here too.
        if self._prior is None and self.method != "auto":
            return scores
        has_gaps = _leave_gaps(curves, self.times_)
        if has_gaps.any():
            eigenvalues, eigenfunctions = self._prior or (self.eigenvalues_, self.eigenfunctions_)
            # The variance that these components leave out acts as noise.
            left_out = (self.total_variance_ - eigenvalues.sum()) / np.ptp(self._window)
            noise_variance = left_out + (self.noise_variance_ or 0)
            expected = self._expected_scores(curves[has_gaps], eigenvalues, eigenfunctions, noise_variance)
            scores[has_gaps] = expected[:, : self.n_components_]
        return scores

    def _expected_scores(
        self, curves: Curves, eigenvalues: np.ndarray, eigenfunctions: np.ndarray, noise_variance: float
    ) -> Float[np.ndarray, "curve component"]:
        """Compute the conditional expectations of the scores on these components, which is PACE."""
        # Without any noise, a curve with fewer points than components would have no unique scores.
        noise_variance = max(noise_variance, MIN_NOISE_SHARE * self.total_variance_ / np.ptp(self.times_))
        shrinkage = noise_variance / eigenvalues.clip(NULL_SHARE * eigenvalues[0])
        return self._run_score_kernel(curves, curves.mask.astype(float), eigenfunctions, shrinkage)

    def _run_score_kernel(
        self, curves: Curves, weights: np.ndarray, eigenfunctions: np.ndarray, shrinkage: np.ndarray | None
    ) -> Float[np.ndarray, "curve component"]:
        # The padding has the weight 0, but must be finite.
        times = np.nan_to_num(curves.times, nan=self.times_[0])
        values = np.nan_to_num(curves.values)
        with Runner(None).scope():
            return np.array(curve_scores(times, values, weights, self.times_, self.mean_, eigenfunctions, shrinkage))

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


def _orthonormal_span(
    basis: BasisChoice, grid: np.ndarray, root_weights: np.ndarray
) -> Float[np.ndarray, "point basis"]:
    """Give orthonormal columns that span the basis functions times √w. Those that the grid cannot resolve are 0."""
    functions = bind_basis(basis, (grid[0], grid[-1]))
    design = root_weights[:, None] * functions(grid)
    # `whitening` takes a block for each state. Here there is one.
    gram_blocks = (design.T @ design)[None]
    rounding_noise = resolution(float) * gram_blocks.diagonal(axis1=1, axis2=2)
    whitening_blocks = Runner(None).solve(whitening, gram_blocks, rounding_noise, side=design.shape[1])
    return design @ whitening_blocks[0]


def _count_reliable_components(eigenvalues: np.ndarray, n_curves: int) -> int:
    """Count the components from which a curve with gaps is completed, which may be more than are kept.

    If the covariance has the greatest rank that it could have, its last components are mostly noise, and half is taken.
    """
    rank = int(np.count_nonzero(eigenvalues))
    max_rank = min(n_curves - 1, len(eigenvalues))
    return min(MAX_PRIOR_COMPONENTS, rank if rank < max_rank else rank // 2)


def _leave_gaps(curves: Curves, grid: np.ndarray) -> Bool[np.ndarray, " curve"]:
    """Tell which irregular curves have no point near some time of the grid.

    A point on the grid covers that time alone. Any other covers those of its two neighbours that are within reach.
    """
    steps = np.diff(grid)
    step_before = np.append(steps[0], steps)
    step_after = np.append(steps, steps[-1])
    reach = REACH_IN_STEPS * np.maximum(step_before, step_after)

    # The padding repeats a curve's first time, and so covers nothing more.
    times = np.nan_to_num(curves.times, nan=np.nanmin(curves.times, axis=1, keepdims=True))
    is_off_grid = ~np.isin(times, grid)
    rows = np.broadcast_to(np.arange(len(curves))[:, None], times.shape)
    next_points = np.searchsorted(grid, times).clip(1, len(steps))
    is_covered = np.zeros((len(curves), len(grid)), bool)
    for neighbours in (next_points - 1, next_points):
        is_within_reach = np.abs(times - grid[neighbours]) <= reach[neighbours]
        covers = (times == grid[neighbours]) | (is_off_grid & is_within_reach)
        is_covered[rows[covers], neighbours[covers]] = True
    return is_covered.sum(axis=1) < len(grid)
