"""Happ and Greven's MFPCA, for curves, images and categorical paths together.

A functional component is one of the data's curves, images or paths. Its expansion is the model that scores it alone,
and gives its univariate scores. The principal components are found from all these scores side by side.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.linalg import block_diag
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.components.mfpca import CategoricalMFPCA
from cfda_jax.curves.base import are_images, require_several
from cfda_jax.curves.containers import DenseCurves
from cfda_jax.curves.fcptpa import FCPTPA
from cfda_jax.curves.grids import DEFAULT_GRID_SIZE
from cfda_jax.curves.multivariate import (
    Component,
    Multivariate,
    MultivariateCurves,
    as_multivariate,
    case_weights,
    categorical_components,
)
from cfda_jax.curves.principal_axes import principal_axes
from cfda_jax.curves.ufpca import UFPCA
from cfda_jax.data.aliases import Label, Scores
from cfda_jax.data.censoring import refuse_censored
from cfda_jax.data.labels import label_index
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, check_choice, check_positive, listing, show
from cfda_jax.estimator.component_model import ComponentModel, check_components, component_names, count_components
from cfda_jax.io.files import naming
from cfda_jax.kernels.curves import cross_products

Expansion: TypeAlias = UFPCA | FCPTPA | CategoricalMFPCA


class MFPCA(ComponentModel):
    """Principal components of several functional components at once, each on its own domain.

    Each component is first expanded on its own, and the covariance of all these scores, with divisor n - 1, is then
    decomposed. The squared distance between two individuals is the sum over components of weight x squared distance.
    For `Trajectories` that distance is `CategoricalMFPCA`'s, and their case weights apply.

    Parameters
    ----------
    n_components : int, float or None
        A number of components, a share of the variance between 0 and 1, or None for all that are not null.
    expansions : estimator, number, list, dict or None
        For all components or for each: a `UFPCA` for curves, an `FCPTPA` for images, a `CategoricalMFPCA` for paths, or
        just its `n_components`. None is that estimator with its defaults.
    component_weights : str, list or dict
        "equal" for weights of 1, "variance" for 1 over each component's total variance, which suits components in
        different units, or positive numbers.

    Attributes
    ----------
    eigenvalues_, explained_variance_ratio_ : ndarray of shape (component,)
        The variances of the scores, and their shares of `total_variance_`.
    total_variance_ : float
        The variance of the data.
    n_components_ : int
        The number of components.
    importance_ : DataFrame
        The share that each functional component has in each principal one.
    expansions_ : dict
        The fitted expansions, by name.
    component_weights_ : Series
        The weights.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> data = {"care": cf.simulate.birth_death(200, random_state=0), "lab": cf.curves.brownian(200, random_state=0)}
    >>> MFPCA(3, component_weights="variance").fit_transform(data).shape
    (200, 3)
    """

    _saved: ClassVar[tuple[str, ...]] = (
        "eigenvalues_",
        "explained_variance_ratio_",
        "expansions_",
        "component_weights_",
        "total_variance_",
        "importance_",
        "_centre",
        "_to_scores",
        "_from_scores",
    )
    _centre: Float[np.ndarray, " univariate"]
    """The mean of the univariate scores."""
    _to_scores: Float[np.ndarray, "univariate principal"]
    """The map from centred univariate scores to the model's scores."""
    _from_scores: Float[np.ndarray, "principal univariate"]
    """The map back."""

    def __init__(
        self, n_components: int | float | None = None, expansions: Any = None, component_weights: Any = "equal"
    ) -> None:
        self.n_components = n_components
        self.expansions = expansions
        self.component_weights = component_weights

    def fit(self, X: Multivariate, y: object = None) -> Self:
        """Find the components.

        Parameters
        ----------
        X : MultivariateCurves, dict or list
            The functional components of the individuals.
        y : None
            It is ignored, and is there for scikit-learn.

        Returns
        -------
        self
            The fitted model.
        """
        check_components(self.n_components)
        data = as_multivariate(X)
        require_several(data)

        self.expansions_ = _fit_expansions(data, self.expansions)
        variances = np.array([_total_variance(expansion, len(data)) for expansion in self.expansions_.values()])
        weights = self._choose_weights(variances)
        for paths in categorical_components(data):
            refuse_censored(records_of(paths), "A joint MFPCA", "CategoricalMFPCA alone takes censored paths.")

        centre, covariance = _mean_and_covariance(self._univariate_scores(data), case_weights(data))
        to_orthonormal, from_orthonormal = _orthonormal_coordinates(list(self.expansions_.values()), weights)
        eigenvalues, axes = principal_axes(to_orthonormal.T @ covariance @ to_orthonormal)
        total_variance = max(float(weights @ variances), float(eigenvalues.sum()))
        n_kept = count_components(self.n_components, eigenvalues, total_variance)
        kept_axes = axes[:n_kept]
        importance = np.column_stack([block.sum(axis=1) for block in self._split_by_component(kept_axes**2)])

        names = list(data.components)
        self.total_variance_ = total_variance
        self.eigenvalues_ = eigenvalues[:n_kept]
        self.explained_variance_ratio_ = self.eigenvalues_ / total_variance
        self.component_weights_ = pd.Series(weights, label_index(names, None), name="weight")
        self.importance_ = pd.DataFrame(importance, component_names(n_kept), label_index(names, None))
        self._centre = centre
        self._to_scores = to_orthonormal @ kept_axes.T
        self._from_scores = kept_axes @ from_orthonormal
        return self

    def _choose_weights(self, variances: np.ndarray) -> np.ndarray:
        """Give the weight of each functional component, given their total variances."""
        if isinstance(self.component_weights, str):
            check_choice("component_weights", self.component_weights, ("equal", "variance"))
            return 1 / variances if self.component_weights == "variance" else np.ones_like(variances)
        weights = _one_per_component("component_weights", self.component_weights, list(self.expansions_))
        for name, weight in zip(self.expansions_, weights, strict=True):
            check_positive(f"The weight of component {show(name)}", weight)
        return np.array(weights, float)

    def _univariate_scores(self, data: MultivariateCurves) -> Float[np.ndarray, "individual univariate"]:
        """Score each functional component with its expansion, and put the scores side by side."""
        if set(data.components) != set(self.expansions_):
            raise DataError(
                f"The components are {listing(data.components)}.",
                f"Give those of the fit: {listing(self.expansions_)}.",
            )
        blocks = []
        for name, expansion in self.expansions_.items():
            with naming(f"Component {show(name)}"):
                blocks.append(np.asarray(expansion.transform(data.components[name])))
        return np.hstack(blocks)

    def _split_by_component(self, table: Float[np.ndarray, "row univariate"]) -> list[np.ndarray]:
        """Split a table with a column per univariate score into a block for each functional component."""
        block_ends = np.cumsum([expansion.n_components_ for expansion in self.expansions_.values()])
        return np.split(table, block_ends[:-1], axis=1)

    def transform(self, X: Multivariate) -> Scores:
        """Score individuals, in the order of the first functional component's ids.

        Parameters
        ----------
        X : MultivariateCurves, dict or list
            The functional components of the individuals.

        Returns
        -------
        ndarray of shape (individual, component)
            The scores.
        """
        check_is_fitted(self)
        data = as_multivariate(X)
        scores = (self._univariate_scores(data) - self._centre) @ self._to_scores
        return self._labelled(scores, data.ids)

    def inverse_transform(self, X: Scores) -> MultivariateCurves:
        """Turn scores into the curves that they stand for.

        Parameters
        ----------
        X : array-like of shape (individual, component)
            Scores on the first few components, or on all.

        Returns
        -------
        MultivariateCurves
            `DenseCurves` for each component. Paths come back as indicators of shape (individual, time, state).
        """
        scores = self._as_scores(X)
        univariate_scores = self._centre + scores @ self._from_scores[: scores.shape[1]]
        blocks = self._split_by_component(univariate_scores)
        components = {}
        for (name, expansion), block in zip(self.expansions_.items(), blocks, strict=True):
            components[name] = _reconstruct(expansion, block, self._ids_of(X))
        return MultivariateCurves(components)

    @property
    def eigenfunctions_(self) -> MultivariateCurves:
        """The eigenfunctions, in the form that `inverse_transform` gives, with a row per principal component."""
        # The unit vectors give the mean plus each eigenfunction. A last row of zeros gives the mean alone.
        unit_scores = np.eye(self.n_components_ + 1, self.n_components_)
        row_names = component_names(self.n_components_)
        eigenfunctions = {}
        for name, curves in self.inverse_transform(unit_scores).components.items():
            eigenfunctions[name] = DenseCurves(curves.values[:-1] - curves.values[-1], curves.times, row_names)
        return MultivariateCurves(eigenfunctions)


def _one_per_component(parameter: str, setting: Any, names: list[Label]) -> list[Any]:
    """List a parameter's value for each functional component. It is one for all, a list, or a dict by name."""
    if isinstance(setting, Mapping):
        if not set(setting) <= set(names):
            raise DataError(f"{parameter} names {listing(list(setting))}.", f"The components are {listing(names, 12)}.")
        return [setting.get(name) for name in names]
    if not pd.api.types.is_list_like(setting):
        return [setting] * len(names)
    if len(setting) != len(names):
        raise DataError(f"{parameter} has {len(setting)} entries for {len(names)} components.", "Give one for each.")
    return list(setting)


def _fit_expansions(data: MultivariateCurves, expansions: Any) -> dict[Label, Expansion]:
    """Fit a model to each functional component alone, as the parameter `expansions` asks."""
    choices = _one_per_component("expansions", expansions, list(data.components))
    fitted = {}
    for (name, component), choice in zip(data.components.items(), choices, strict=True):
        with naming(f"Component {show(name)}"):
            fitted[name] = _new_expansion(choice, component).fit(component)
    return fitted


def _new_expansion(choice: Any, component: Component) -> Any:
    """Make the unfitted model for a component, from None, a value of `n_components`, or an estimator to copy."""
    model_class: type[Expansion]
    if isinstance(component, Trajectories):
        model_class = CategoricalMFPCA
    elif are_images(component):
        model_class = FCPTPA
    else:
        model_class = UFPCA

    if choice is None:
        return model_class()
    if not isinstance(choice, ComponentModel):
        return model_class(n_components=choice)
    if not isinstance(choice, model_class):
        raise DataError(
            f"{type(choice).__name__} cannot expand it.", f"Give {model_class.__name__}, or a number of components."
        )
    return clone(choice)


def _total_variance(expansion: Expansion, n_individuals: int) -> float:
    """Give the total variance of a functional component, with divisor n - 1. `CategoricalMFPCA` divides by n."""
    if isinstance(expansion, CategoricalMFPCA):
        return expansion.total_variance_ * (n_individuals / (n_individuals - 1))
    return expansion.total_variance_


def _mean_and_covariance(scores: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Compute the mean and the covariance of the rows, with divisor n - 1 and case weights that average 1."""
    n_individuals = len(scores)
    mean = np.average(scores, axis=0, weights=weights)
    relative_weights = np.ones(n_individuals) if weights is None else weights / weights.mean()
    scaled_deviations = (scores - mean) * np.sqrt(relative_weights / (n_individuals - 1))[:, None]
    with Runner(None).scope():
        return mean, np.asarray(cross_products(scaled_deviations))


def _orthonormal_coordinates(expansions: list[Expansion], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the map from univariate scores to coordinates in which the weighted distance is Euclidean, and back."""
    forward_blocks = []
    backward_blocks = []
    for expansion, weight in zip(expansions, weights, strict=True):
        root = _gram_root(expansion)
        forward_blocks.append(root * weight**0.5)
        backward_blocks.append(np.linalg.pinv(root) / weight**0.5)
    return block_diag(*forward_blocks), block_diag(*backward_blocks)


def _gram_root(expansion: Expansion) -> np.ndarray:
    """Give R such that R R' is the Gram matrix of an expansion's functions. Only eigenimages are not orthonormal."""
    if not isinstance(expansion, FCPTPA):
        return np.eye(expansion.n_components_)
    eigenvalues, axes = principal_axes(expansion._gram)
    return axes.T * np.sqrt(eigenvalues)


def _reconstruct(expansion: Expansion, scores: np.ndarray, ids: pd.Index | None) -> DenseCurves:
    """Turn one component's univariate scores into curves or images. Paths become images of (time, state)."""
    if not isinstance(expansion, CategoricalMFPCA):
        return DenseCurves(expansion.inverse_transform(scores).values, expansion.times_, ids)
    start, end = expansion.basis_.window
    grid = np.linspace(start, end, DEFAULT_GRID_SIZE)
    indicators = expansion.inverse_transform(scores)
    n_states = indicators.shape[2]
    if n_states == 1:
        return DenseCurves(indicators[..., 0], grid, ids)
    return DenseCurves(indicators, (grid, np.arange(n_states)), ids)
