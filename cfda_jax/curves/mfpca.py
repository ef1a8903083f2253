"""Happ and Greven's MFPCA, for curves, images and categorical paths together."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.components.mfpca import CategoricalMFPCA
from cfda_jax.curves.containers import DenseCurves
from cfda_jax.curves.fcptpa import FCPTPA
from cfda_jax.curves.multivariate import Multivariate, MultivariateCurves, as_multivariate
from cfda_jax.curves.ufpca import UFPCA, principal_axes, require_several
from cfda_jax.data.aliases import Label, Scores
from cfda_jax.data.censoring import refuse_censored
from cfda_jax.data.labels import label_index
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, check_choice, check_positive, listing, show
from cfda_jax.estimator.component_model import ComponentModel, check_components, component_names, count_components
from cfda_jax.io.files import naming
from cfda_jax.kernels.curves import cross_products


def _per_component(name: str, given: Any, names: list[Label]) -> list[Any]:
    """One value for all, a list in the components' order, or a dict by name."""
    if isinstance(given, Mapping):
        if not set(given) <= set(names):
            raise DataError(f"{name} names {listing(list(given))}.", f"The components are {listing(names, 12)}.")
        return [given.get(own) for own in names]
    if not pd.api.types.is_list_like(given):
        return [given] * len(names)
    if len(given) != len(names):
        raise DataError(f"{name} has {len(given)} entries for {len(names)} components.", "Give one for each.")
    return list(given)


def _expansion(choice: Any, data: Any) -> Any:
    kind: Any = CategoricalMFPCA if isinstance(data, Trajectories) else FCPTPA if data.values.ndim == 3 else UFPCA
    if not isinstance(choice, ComponentModel):
        return kind() if choice is None else kind(n_components=choice)
    if not isinstance(choice, kind):
        raise DataError(
            f"{type(choice).__name__} cannot expand it.", f"Give {kind.__name__}, or a number of components."
        )
    return clone(choice)


def case_weights(data: MultivariateCurves) -> np.ndarray | None:
    """Those of the categorical components, if they have any."""
    found = [
        own.weights for own in data.components.values() if isinstance(own, Trajectories) and (own.weights != 1).any()
    ]
    if any((own != found[0]).any() for own in found):
        raise DataError("The categorical components have different case weights.", "Give them the same, or only one.")
    return found[0] if found else None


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
        *("eigenvalues_", "explained_variance_ratio_", "expansions_", "component_weights_", "total_variance_"),
        *("importance_", "_centre", "_to_scores", "_from_scores"),
    )

    def __init__(
        self, n_components: int | float | None = None, expansions: Any = None, component_weights: Any = "equal"
    ) -> None:
        self.n_components = n_components
        self.expansions = expansions
        self.component_weights = component_weights

    def _own_scores(self, data: MultivariateCurves) -> np.ndarray:
        if set(data.components) != set(self.expansions_):
            raise DataError(
                f"The components are {listing(data.components)}.",
                f"Give those of the fit: {listing(self.expansions_)}.",
            )
        parts = []
        for name, model in self.expansions_.items():
            with naming(f"Component {show(name)}"):
                parts.append(np.asarray(model.transform(data.components[name])))
        return np.hstack(parts)

    def _weights(self, variances: np.ndarray) -> np.ndarray:
        if isinstance(self.component_weights, str):
            check_choice("component_weights", self.component_weights, ("equal", "variance"))
            return 1 / variances if self.component_weights == "variance" else np.ones_like(variances)
        weights = _per_component("component_weights", self.component_weights, list(self.expansions_))
        for name, weight in zip(self.expansions_, weights, strict=True):
            check_positive(f"The weight of component {show(name)}", weight)
        return np.array(weights, float)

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
        names, count, self.expansions_ = list(data.components), len(data), {}
        for name, choice in zip(names, _per_component("expansions", self.expansions, names), strict=True):
            with naming(f"Component {show(name)}"):
                self.expansions_[name] = _expansion(choice, data.components[name]).fit(data.components[name])
        models = list(self.expansions_.values())
        variances = np.array(
            [own.total_variance_ * (count / (count - 1)) ** isinstance(own, CategoricalMFPCA) for own in models]
        )
        weights = self._weights(variances)
        # Eigenimages are not orthogonal; a root of their Gram matrix turns scores into orthonormal coordinates.
        roots = [_root(own._gram) if isinstance(own, FCPTPA) else np.eye(own.n_components_) for own in models]
        metric = block_diag(*(root * weight**0.5 for root, weight in zip(roots, weights, strict=True)))
        for own in data.components.values():
            if isinstance(own, Trajectories):
                refuse_censored(records_of(own), "A joint MFPCA", "CategoricalMFPCA alone takes censored paths.")
        scores, cases = self._own_scores(data), case_weights(data)
        self._centre = np.average(scores, axis=0, weights=cases)
        shares = np.ones(count) if cases is None else cases / cases.mean()
        with Runner(None).scope():
            covariance = np.asarray(cross_products((scores - self._centre) * np.sqrt(shares / (count - 1))[:, None]))
        values, vectors = principal_axes(metric.T @ covariance @ metric)
        self.total_variance_ = max(float(weights @ variances), float(values.sum()))
        kept = count_components(self.n_components, values, self.total_variance_)
        self.eigenvalues_, self.explained_variance_ratio_ = values[:kept], values[:kept] / self.total_variance_
        inverse = block_diag(*(np.linalg.pinv(root) / weight**0.5 for root, weight in zip(roots, weights, strict=True)))
        self._to_scores, self._from_scores = metric @ vectors[:kept].T, vectors[:kept] @ inverse
        self.component_weights_ = pd.Series(weights, label_index(names, None), name="weight")
        parts = np.column_stack([part.sum(axis=1) for part in self._by_component(vectors[:kept] ** 2)])
        self.importance_ = pd.DataFrame(parts, component_names(kept), label_index(names, None))
        return self

    def _by_component(self, table: np.ndarray) -> list[np.ndarray]:
        return np.split(table, np.cumsum([model.n_components_ for model in self.expansions_.values()])[:-1], axis=1)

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
        return self._labelled((self._own_scores(data) - self._centre) @ self._to_scores, data.ids)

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
        scores, rebuilt = self._as_scores(X), {}
        own_scores = self._by_component(self._centre + scores @ self._from_scores[: scores.shape[1]])
        for (name, model), own in zip(self.expansions_.items(), own_scores, strict=True):
            if isinstance(model, CategoricalMFPCA):
                grid, values = np.linspace(*model.basis_.window, 101), model.inverse_transform(own)
                times = (grid, np.arange(values.shape[2])) if values.shape[2] > 1 else grid
                rebuilt[name] = DenseCurves(values if values.shape[2] > 1 else values[..., 0], times, self._ids_of(X))
            else:
                rebuilt[name] = DenseCurves(model.inverse_transform(own).values, model.times_, self._ids_of(X))
        return MultivariateCurves(rebuilt)

    @property
    def eigenfunctions_(self) -> MultivariateCurves:
        """With a row per principal component, in the form of `inverse_transform`."""
        rebuilt = self.inverse_transform(np.eye(self.n_components_ + 1, self.n_components_)).components
        names = component_names(self.n_components_)
        return MultivariateCurves(
            {name: DenseCurves(own.values[:-1] - own.values[-1], own.times, names) for name, own in rebuilt.items()}
        )


def _root(gram: np.ndarray) -> np.ndarray:
    values, vectors = principal_axes(gram)
    return vectors.T * np.sqrt(values)
