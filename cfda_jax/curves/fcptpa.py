"""Smooth eigenimages, by Allen's functional CP tensor power algorithm."""

from typing import ClassVar, Self

import numpy as np
from jaxtyping import Array, Float
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from cfda_jax.curves.base import are_images, require_several
from cfda_jax.curves.containers import DenseCurves
from cfda_jax.curves.grids import quadrature_weights
from cfda_jax.curves.images import fill_by_local_means
from cfda_jax.curves.principal_axes import NULL_SHARE
from cfda_jax.data.aliases import Scores
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, check_positive, listing, warn
from cfda_jax.estimator.component_model import ComponentModel, check_components, count_components
from cfda_jax.kernels.components.eigen import sign_of_largest
from cfda_jax.kernels.curves import smooth_rank_one_fit

# At most so many eigenimages are extracted, unless `n_components` is a count.
MAX_COMPONENTS = 50
# Generalised cross-validation chooses among these.
CANDIDATE_PENALTIES = np.geomspace(1e-4, 1e6, 41)
# Missing pixels are imputed until a round changes the images by this share of their sum of squares, or so many times.
IMPUTATION_TOLERANCE = 1e-6
MAX_IMPUTATIONS = 40
PIXEL_AXES = (1, 2)

Images = Float[np.ndarray, "image row column"]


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
        "eigenvalues_",
        "explained_variance_ratio_",
        "eigenimages_",
        "mean_",
        "times_",
        "total_variance_",
        "_shrinkage",
    )
    _added_later: ClassVar[dict[str, object]] = {"_shrinkage": None}
    mean_: np.ndarray
    _shrinkage: np.ndarray | None
    """The ridge on each score of an image with missing pixels: the noise over the variance of that score."""

    def __init__(self, n_components: int | float | None = 5, penalty: float | None = None) -> None:
        self.n_components = n_components
        self.penalty = penalty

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
        _require_pixels_seen_twice(X)

        self.times_ = tuple(np.array(grid) for grid in X.times)
        self.mean_ = np.nanmean(X.values, axis=0)
        self.total_variance_ = float((np.nanvar(X.values, axis=0, ddof=1) * self._pixel_areas).sum())
        self._shrinkage = None
        if X.mask.all():
            self.eigenimages_ = self._extract_eigenimages(X.values - self.mean_, self.n_components, should_warn=True)
        else:
            self._fit_by_imputation(X.values)

        variances = self._scores(X.values).var(axis=0, ddof=1)
        self._sort_and_pad_components(variances)
        self.explained_variance_ratio_ = self.eigenvalues_ / self.total_variance_
        noise_per_pixel = max(self.total_variance_ - variances.sum(), 0) / self.mean_.size
        self._shrinkage = noise_per_pixel / self.eigenvalues_.clip(NULL_SHARE * self.total_variance_)
        return self

    def _extract_eigenimages(
        self, deviations: Images, n_components: int | float | None, *, should_warn: bool
    ) -> Images:
        """Take one eigenimage after the other out of complete, centred images, until enough is explained."""
        max_count = _as_count(n_components) or MAX_COMPONENTS
        share_to_leave = NULL_SHARE
        if n_components is not None and n_components < 1:
            share_to_leave = 1 - n_components
        squares_to_leave = share_to_leave * (len(deviations) - 1) * self.total_variance_
        penalties = CANDIDATE_PENALTIES if self.penalty is None else np.array([float(self.penalty)])
        areas = self._pixel_areas

        outer_products = []
        residuals: Images | Array = deviations
        with Runner(None).scope():
            for number in range(max_count):
                if (np.asarray(residuals) ** 2 * areas).sum() <= squares_to_leave:
                    break
                row_factor, column_factor, residuals, converged = smooth_rank_one_fit(residuals, penalties)
                outer_products.append(np.outer(row_factor, column_factor))
                if should_warn and not converged:
                    warn(f"Eigenimage {number} has not settled. It may be noise; ask for fewer.", ConvergenceWarning)
        unscaled = np.reshape(outer_products, (-1, *self.mean_.shape))
        return unscaled / np.sqrt((unscaled**2 * areas).sum(axis=PIXEL_AXES, keepdims=True))

    def _fit_by_imputation(self, images: Images) -> None:
        """Alternate between fitting the mean and the eigenimages, and imputing the missing pixels from these."""
        is_seen = ~np.isnan(images)
        deviations = fill_by_local_means(images - self.mean_)
        n_components = self.n_components
        for _ in range(MAX_IMPUTATIONS):
            shift = deviations.mean(axis=0)
            self.mean_ = self.mean_ + shift
            deviations = deviations - shift
            self.eigenimages_ = self._extract_eigenimages(deviations, n_components, should_warn=False)
            # Only the first round turns a share of the variance into a count.
            n_components = len(self.eigenimages_)

            scores = self._scores(images)
            fitted = np.tensordot(scores, self.eigenimages_, axes=1)
            noise_per_pixel = (np.square(deviations - fitted) * self._pixel_areas)[is_seen].mean()
            self._shrinkage = noise_per_pixel / scores.var(axis=0).clip(1e-300)

            imputed = np.where(is_seen, deviations, fitted)
            if np.square(imputed - deviations).sum() < IMPUTATION_TOLERANCE * np.square(imputed).sum():
                break
            deviations = imputed

    def _sort_and_pad_components(self, variances: np.ndarray) -> None:
        """Sort the eigenimages by the variances of their scores, fix their signs, and add zeros up to the count."""
        n_extracted = len(self.eigenimages_)
        # There are as many dimensions as pixels, and the variance in the others counts as 0.
        all_variances = np.append(variances, np.zeros(self.mean_.size))
        n_null = count_components(_as_count(self.n_components), all_variances, self.total_variance_) - n_extracted
        order = np.argsort(-variances, kind="stable")
        signs = Runner(None).run(sign_of_largest, self.eigenimages_.reshape(n_extracted, -1))
        sorted_eigenimages = (self.eigenimages_ * signs[..., None])[order]
        self.eigenimages_ = np.pad(sorted_eigenimages, ((0, n_null), (0, 0), (0, 0)))
        self.eigenvalues_ = np.pad(variances[order], (0, n_null))

    @property
    def _pixel_areas(self) -> Float[np.ndarray, "row column"]:
        """The quadrature weight of each pixel."""
        row_grid, column_grid = self.times_
        return np.outer(quadrature_weights(row_grid), quadrature_weights(column_grid))

    @property
    def _gram(self) -> Float[np.ndarray, "component component"]:
        """The inner products of the eigenimages."""
        return np.tensordot(self.eigenimages_ * self._pixel_areas, self.eigenimages_, (PIXEL_AXES, PIXEL_AXES))

    def _scores(self, images: Images) -> Float[np.ndarray, "image component"]:
        """Compute the least-squares coefficients of the centred images on the eigenimages."""
        loadings = self.eigenimages_ * self._pixel_areas
        projections = np.tensordot(images - self.mean_, loadings, (PIXEL_AXES, PIXEL_AXES))
        scores = projections @ np.linalg.pinv(self._gram, hermitian=True)
        is_incomplete = np.isnan(images).any(axis=PIXEL_AXES)
        for position in np.flatnonzero(is_incomplete):
            scores[position] = self._scores_from_seen_pixels(images[position])
        return scores

    def _scores_from_seen_pixels(self, image: Float[np.ndarray, "row column"]) -> Float[np.ndarray, " component"]:
        """Score one image by ridge regression, which draws to 0 the scores that its seen pixels say little about."""
        is_seen = ~np.isnan(image)
        design = self.eigenimages_[:, is_seen]
        areas = self._pixel_areas[is_seen]
        n_components = len(design)
        ridge = np.zeros(n_components) if self._shrinkage is None else self._shrinkage[:n_components]
        normal_matrix = (design * areas) @ design.T + np.diag(ridge)
        right_side = design @ (areas * (image - self.mean_)[is_seen])
        return np.linalg.lstsq(normal_matrix, right_side, rcond=1e-10)[0]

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
        _require_images(X)
        if not all(map(np.array_equal, X.times, self.times_)):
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
        values = self.mean_ + np.tensordot(scores, self.eigenimages_[: scores.shape[1]], axes=1)
        return DenseCurves(values, self.times_, self._ids_of(X))


def _as_count(n_components: int | float | None) -> int | None:
    """Give `n_components` if it is a count, and None if it is a share or asks for all."""
    if n_components is None or n_components < 1:
        return None
    return int(n_components)


def _require_images(data: object) -> DenseCurves:
    """Give `data` back if it holds images that each have a pixel, and raise otherwise."""
    if not isinstance(data, DenseCurves) or not are_images(data):
        raise DataError(
            "FCPTPA takes images.", "Give DenseCurves of shape (individual, row, column); curves go to UFPCA."
        )
    is_blank = ~data.mask.any(axis=PIXEL_AXES)
    if is_blank.any():
        raise DataError(f"The images of ids {listing(data.ids[is_blank])} have no pixels.", "Leave them out.")
    return data


def _require_pixels_seen_twice(images: DenseCurves) -> None:
    """Raise if a pixel is seen in too few images to have a variance."""
    rare_pixels = np.argwhere(images.mask.sum(axis=0) < 2)
    if len(rare_pixels):
        example = tuple(rare_pixels[0].tolist())
        raise DataError(
            f"{len(rare_pixels):,} pixels, such as {example}, are seen in fewer than two images.",
            "Use a coarser or a smaller grid.",
        )
