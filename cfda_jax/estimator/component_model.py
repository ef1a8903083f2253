"""The conventions of all estimators that give scores on components."""

import numbers

import numpy as np
import pandas as pd
import sklearn
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from cfda_jax.data.aliases import Scores
from cfda_jax.errors import DataError, check_count, show, warn
from cfda_jax.estimator.model import Model


def component_names(count: int) -> pd.Index:
    return pd.Index([f"PC{number}" for number in range(1, count + 1)], name="component")


def check_components(n_components: int | float | None) -> None:
    if n_components is None or (isinstance(n_components, float | np.floating) and 0 < n_components < 1):
        return
    if isinstance(n_components, bool) or not isinstance(n_components, numbers.Integral) or int(n_components) < 1:
        raise DataError(
            f"n_components is {show(n_components)}.", "Give a count, a share of variance between 0 and 1, or None."
        )


def count_components(n_components: int | float | None, eigenvalues: np.ndarray, total: float) -> int:
    """How many components `n_components` asks for, given all eigenvalues, largest first and 0 where null."""
    check_components(n_components)
    available = int(np.count_nonzero(eigenvalues))
    if not available:
        raise DataError("All individuals are alike, so there is no variance to explain.", "Check the selection.")
    if n_components is None:
        return available
    if n_components < 1:
        shares = np.cumsum(eigenvalues[:available]) / total
        if shares[-1] < n_components - 1e-9:
            warn(
                f"All {available} components explain {shares[-1]:.1%}, not {n_components:.1%}. A finer basis has more."
            )
        return min(available, int(np.searchsorted(shares, n_components)) + 1)
    if n_components > len(eigenvalues):
        raise DataError(
            f"n_components is {n_components}, but there are only {len(eigenvalues)} dimensions.",
            f"Ask for {available} or fewer.",
        )
    if n_components > available:
        warn(f"Only {available} of the {n_components} components have any variance. The others are 0.")
    return int(n_components)


class ComponentModel(TransformerMixin, Model):
    """An estimator whose `transform` gives scores on components."""

    eigenvalues_: np.ndarray
    explained_variance_ratio_: np.ndarray

    @property
    def n_components_(self) -> int:
        return len(self.eigenvalues_)

    def get_feature_names_out(self, input_features: object = None) -> np.ndarray:
        check_is_fitted(self)
        return component_names(self.n_components_).to_numpy(object)

    def _labelled(self, scores: np.ndarray, ids: pd.Index) -> Scores:
        """Under `set_output(transform="pandas")` the index holds the ids, which scikit-learn cannot know."""
        output = (
            getattr(self, "_sklearn_output_config", {}).get("transform") or sklearn.get_config()["transform_output"]
        )
        return pd.DataFrame(scores, ids, self.get_feature_names_out()) if output == "pandas" else scores

    def _check_component(self, component: int) -> None:
        check_is_fitted(self)
        check_count("component (which counts from 0)", component, 0, self.n_components_ - 1)

    @staticmethod
    def _ids_of(scores: Scores) -> pd.Index | None:
        return scores.index if isinstance(scores, pd.DataFrame) else None

    def _as_scores(self, scores: Scores) -> np.ndarray:
        """Scores on the first few components, or on all."""
        check_is_fitted(self)
        array = np.atleast_2d(np.asarray(scores, float))
        if array.ndim != 2 or array.shape[1] > self.n_components_:
            raise DataError(
                f"The scores have shape {array.shape}.",
                f"Give a row per individual and at most {self.n_components_} columns.",
            )
        return array

    def _headline(self) -> str:
        return f"{self.n_components_} components explain {self.explained_variance_ratio_.sum():.1%}"
