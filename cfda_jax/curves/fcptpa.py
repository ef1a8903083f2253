"""Smooth eigenimages, by Allen's functional CP tensor power algorithm."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from cfda_jax.curves.containers import DenseCurves, quadrature_weights
from cfda_jax.curves.images import filled
from cfda_jax.curves.ufpca import require_several
from cfda_jax.data.aliases import Scores
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, check_positive, listing, warn
from cfda_jax.estimator.component_model import ComponentModel, check_components, count_components
from cfda_jax.kernels.components.eigen import signs_of
from cfda_jax.kernels.curves import tensor_power_step

MAX_FOR_A_SHARE = 50
MAX_FILLINGS = 40


def _require_images(data: object) -> DenseCurves:
    if not isinstance(data, DenseCurves) or data.values.ndim != 3:
        raise DataError(
            "FCPTPA takes images.", "Give DenseCurves of shape (individual, row, column); curves go to UFPCA."
        )
    if (lacking := ~data.mask.any(axis=(1, 2))).any():
        raise DataError(f"The images of ids {listing(data.ids[lacking])} have no pixels.", "Leave them out.")
    return data


class FCPTPA(ComponentModel):
    """Components of images, each the outer product of two smooth functions, found one after the other.

    Eigenimages have unit norm, but need not be orthogonal: scores are least-squares coefficients.

    Parameters
    ----------
    n_components : int, float or None
        A number of components, a share of the variance between 0 and 1, or None for all that are not null. The last two
        stop at 50.
    penalty : float or None
        The penalty on the factors' second differences, or 0 for none. By default generalised cross-validation chooses
        it.

    Attributes
    ----------
    eigenvalues_, explained_variance_ratio_ : ndarray of shape (component,)
        The variances of the scores, and their shares of `total_variance_`.
    total_variance_ : float
        The variance of the data.
    n_components_ : int
        The number of components.
    eigenimages_ : ndarray of shape (component, row, column)
        The components.
    mean_, times_ : ndarray, tuple
        The mean image and its two grids.

    Examples
    --------
    >>> import numpy as np, cfda_jax as cf
    >>> grid = np.linspace(0, 1, 20)
    >>> images = cf.curves.karhunen_loeve(50, (grid, grid), n_functions=2, random_state=0)
    >>> FCPTPA(3).fit(images).eigenimages_.shape
    (3, 20, 20)
    """

    _saved: ClassVar[tuple[str, ...]] = (
        *("eigenvalues_", "explained_variance_ratio_", "eigenimages_"),
        *("mean_", "times_", "total_variance_", "_shrinkage"),
    )
    _added_later: ClassVar[dict[str, object]] = {"_shrinkage": None}
    mean_: np.ndarray
    _shrinkage: np.ndarray | None

    def __init__(self, n_components: int | float | None = 5, penalty: float | None = None) -> None:
        self.n_components = n_components
        self.penalty = penalty

    @property
    def _areas(self) -> np.ndarray:
        return np.outer(*map(quadrature_weights, self.times_))

    @property
    def _gram(self) -> np.ndarray:
        return np.tensordot(self.eigenimages_ * self._areas, self.eigenimages_, ((1, 2), (1, 2)))

    def _scores(self, images: np.ndarray) -> np.ndarray:
        projections = np.tensordot(images - self.mean_, self.eigenimages_ * self._areas, ((1, 2), (1, 2)))
        scores = projections @ np.linalg.pinv(self._gram, hermitian=True)
        for row in np.flatnonzero(np.isnan(images).any(axis=(1, 2))):
            seen = ~np.isnan(images[row])
            parts, areas = self.eigenimages_[:, seen], self._areas[seen]
            # Scores that the seen pixels say little about are drawn towards 0.
            normal = (parts * areas) @ parts.T + np.diag(
                self._shrinkage[: len(parts)] if self._shrinkage is not None else np.zeros(len(parts))
            )
            scores[row] = np.linalg.lstsq(normal, parts @ (areas * (images[row] - self.mean_)[seen]), rcond=1e-10)[0]
        return scores

    def _extract(self, rest: Any, n_components: int | float | None, warns: bool = True) -> np.ndarray:
        counted = n_components is not None and n_components >= 1
        enough = 1e-12 if counted or n_components is None else 1 - n_components
        penalties = np.geomspace(1e-4, 1e6, 41) if self.penalty is None else np.array([float(self.penalty)])
        found: list[np.ndarray] = []
        with Runner(None).scope():
            for number in range(int(n_components or 0) if counted else MAX_FOR_A_SHARE):
                if (np.asarray(rest) ** 2 * self._areas).sum() <= enough * (len(rest) - 1) * self.total_variance_:
                    break
                rows, columns, rest, converged = tensor_power_step(rest, penalties)
                found.append(np.outer(rows, columns))
                if warns and not converged:
                    warn(f"Eigenimage {number} has not settled. It may be noise; ask for fewer.", ConvergenceWarning)
        return np.reshape(found, (-1, *self.mean_.shape))

    def _set_eigenimages(self, found: np.ndarray) -> None:
        self.eigenimages_ = found / np.sqrt((found**2 * self._areas).sum(axis=(1, 2), keepdims=True))

    def _fit_incomplete(self, images: np.ndarray) -> None:
        """Missing pixels are filled in from the components, and these found anew, until the filling settles."""
        seen, rest, count = ~np.isnan(images), filled(images - self.mean_), self.n_components
        for _ in range(MAX_FILLINGS):
            self.mean_ = self.mean_ + (shift := rest.mean(axis=0))
            self._set_eigenimages(self._extract(rest := rest - shift, count, warns=False))
            scores, count = self._scores(images), len(self.eigenimages_)
            fitted = np.tensordot(scores, self.eigenimages_, 1)
            self._shrinkage = (np.square(rest - fitted) * self._areas)[seen].mean() / scores.var(axis=0).clip(1e-300)
            before, rest = rest, np.where(seen, rest, fitted)
            if np.square(rest - before).sum() < 1e-6 * np.square(rest).sum():
                break

    def fit(self, X: DenseCurves, y: object = None) -> Self:
        """Find the eigenimages.

        Parameters
        ----------
        X : DenseCurves
            The images, with NaN for missing pixels.
        y : None
            It is ignored, and is there for scikit-learn.

        Returns
        -------
        self
            The fitted model.
        """
        check_components(self.n_components)
        if self.penalty not in (None, 0):
            check_positive("penalty", self.penalty)
        require_several(_require_images(X))
        if len(bare := np.argwhere(X.mask.sum(axis=0) < 2)):
            raise DataError(
                f"{len(bare):,} pixels, such as {tuple(bare[0].tolist())}, are seen in fewer than two images.",
                "Use a coarser or a smaller grid.",
            )
        self.times_, self.mean_, self._shrinkage = tuple(map(np.array, X.times)), np.nanmean(X.values, axis=0), None
        self.total_variance_ = float((np.nanvar(X.values, axis=0, ddof=1) * self._areas).sum())
        if X.mask.all():
            self._set_eigenimages(self._extract(X.values - self.mean_, self.n_components))
        else:
            self._fit_incomplete(X.values)
        found = self.eigenimages_
        variances = self._scores(X.values).var(axis=0, ddof=1)
        wanted = self.n_components if self.n_components is not None and self.n_components >= 1 else None
        spare = count_components(wanted, np.append(variances, np.zeros(self.mean_.size)), self.total_variance_) - len(
            found
        )
        order = np.argsort(-variances, kind="stable")
        signs = Runner(None).run(signs_of, found.reshape(len(found), -1))[..., None]
        self.eigenimages_ = np.pad((self.eigenimages_ * signs)[order], ((0, spare), (0, 0), (0, 0)))
        self.eigenvalues_ = np.pad(variances[order], (0, spare))
        self.explained_variance_ratio_ = self.eigenvalues_ / self.total_variance_
        noise = max(self.total_variance_ - variances.sum(), 0) / self.mean_.size
        self._shrinkage = noise / self.eigenvalues_.clip(1e-12 * self.total_variance_)
        return self

    def transform(self, X: DenseCurves) -> Scores:
        """Score images.

        Parameters
        ----------
        X : DenseCurves
            The images, with NaN for missing pixels.

        Returns
        -------
        ndarray of shape (individual, component)
            The scores.
        """
        check_is_fitted(self)
        if not all(map(np.array_equal, _require_images(X).times, self.times_)):
            raise DataError("The images are on another grid than those of the fit.", "Resample them to model.times_.")
        return self._labelled(self._scores(X.values), X.ids)

    def inverse_transform(self, X: Scores) -> DenseCurves:
        """Turn scores into the images that they stand for.

        Parameters
        ----------
        X : array-like of shape (individual, component)
            Scores on the first few components, or on all.

        Returns
        -------
        DenseCurves
            The images.
        """
        scores = self._as_scores(X)
        values = self.mean_ + np.tensordot(scores, self.eigenimages_[: scores.shape[1]], 1)
        return DenseCurves(values, self.times_, self._ids_of(X))
