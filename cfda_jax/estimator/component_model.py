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

# A share of the variance that is missed by less than this has been reached, but for rounding.
SHARE_TOLERANCE = 1e-9


def component_names(count: int) -> pd.Index:
    """Give the labels PC1, PC2 and so on."""
    return pd.Index([f"PC{number}" for number in range(1, count + 1)], name="component")


def check_components(n_components: int | float | None) -> None:
    """Raise unless `n_components` is a positive count, a share between 0 and 1, or None."""
    if n_components is None:
        return
    is_share = isinstance(n_components, float | np.floating) and 0 < n_components < 1
    is_integer = isinstance(n_components, numbers.Integral) and not isinstance(n_components, bool)
    is_count = is_integer and int(n_components) >= 1
    if not is_share and not is_count:
        raise DataError(
            f"n_components is {show(n_components)}.", "Give a count, a share of variance between 0 and 1, or None."
        )


def _count_for_share(share: float, eigenvalues: np.ndarray, total_variance: float) -> int:
    """Count the first components that explain this share of the variance. Warn if all together fall short of it."""
    explained = np.cumsum(eigenvalues) / total_variance
    if explained[-1] < share - SHARE_TOLERANCE:
        warn(f"All {len(eigenvalues)} components explain {explained[-1]:.1%}, not {share:.1%}. A finer basis has more.")
    return min(len(eigenvalues), int(np.searchsorted(explained, share)) + 1)


def count_components(n_components: int | float | None, eigenvalues: np.ndarray, total_variance: float) -> int:
    """Count the components that `n_components` asks for, given all eigenvalues, largest first and 0 where null."""
    check_components(n_components)
    rank = int(np.count_nonzero(eigenvalues))
    if rank == 0:
        raise DataError("All individuals are alike, so there is no variance to explain.", "Check the selection.")
    if n_components is None:
        return rank
    if n_components < 1:
        return _count_for_share(n_components, eigenvalues[:rank], total_variance)

    if n_components > len(eigenvalues):
        raise DataError(
            f"n_components is {n_components}, but there are only {len(eigenvalues)} dimensions.",
            f"Ask for {rank} or fewer.",
        )
    if n_components > rank:
        warn(f"Only {rank} of the {n_components} components have any variance. The others are 0.")
    return int(n_components)


class ComponentModel(TransformerMixin, Model):
    """An estimator whose `transform` gives scores on components."""

    eigenvalues_: np.ndarray
    explained_variance_ratio_: np.ndarray

    @property
    def n_components_(self) -> int:
        """The number of components that the fit kept."""
        return len(self.eigenvalues_)

    def get_feature_names_out(self, input_features: object = None) -> np.ndarray:
        """Name the columns of `transform` for scikit-learn. `input_features` is ignored."""
        check_is_fitted(self)
        return component_names(self.n_components_).to_numpy(object)

    def _labelled(self, scores: np.ndarray, ids: pd.Index) -> Scores:
        """Give the scores as they are, or under `set_output(transform="pandas")` as a frame that is indexed by id.

        scikit-learn would make the frame itself, but cannot know the ids.
        """
        chosen_for_model = getattr(self, "_sklearn_output_config", {}).get("transform")
        output = chosen_for_model or sklearn.get_config()["transform_output"]
        if output == "pandas":
            return pd.DataFrame(scores, index=ids, columns=self.get_feature_names_out())
        return scores

    def _check_component(self, component: int) -> None:
        """Raise unless the model is fitted and has this component."""
        check_is_fitted(self)
        check_count("component (which counts from 0)", component, 0, self.n_components_ - 1)

    @staticmethod
    def _ids_of(scores: Scores) -> pd.Index | None:
        """Give the ids that label some scores, if they are a frame."""
        return scores.index if isinstance(scores, pd.DataFrame) else None

    def _as_scores(self, scores: Scores) -> np.ndarray:
        """Check a user's scores on the first few components or on all, and give them as a matrix."""
        check_is_fitted(self)
        matrix = np.atleast_2d(np.asarray(scores, float))
        if matrix.ndim != 2 or matrix.shape[1] > self.n_components_:
            raise DataError(
                f"The scores have shape {matrix.shape}.",
                f"Give a row per individual and at most {self.n_components_} columns.",
            )
        return matrix

    def _headline(self) -> str:
        return f"{self.n_components_} components explain {self.explained_variance_ratio_.sum():.1%}"
