"""What all estimators share: saving, and the conventions for components."""

import numbers
import os
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import sklearn
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from cfda_jax.errors import DataError, check_count, show, warn
from cfda_jax.io import saved


class Model(BaseEstimator):
    _saved: ClassVar[tuple[str, ...]] = ()
    """The fitted attributes that a saved model holds. They are part of the file format."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a file for `cf.load`. It holds arrays and JSON, and no ids or paths."""
        check_is_fitted(self)
        saved.save(self, path)

    def _saved_fields(self) -> dict[str, Any]:
        parameters = self.get_params(deep=False)
        # Devices and the state of a random generator belong to this process.
        if parameters.get("compute") is not None:
            parameters["compute"] = replace(parameters["compute"], devices=None)
        if not isinstance(parameters.get("random_state"), numbers.Integral | None):
            parameters["random_state"] = None
        # An estimator that is another's parameter is not fitted.
        fitted = {name: getattr(self, name) for name in self._saved} if self.__sklearn_is_fitted__() else None
        return {"parameters": parameters, "fitted": fitted, "output": getattr(self, "_sklearn_output_config", None)}

    @classmethod
    def _from_saved_fields(cls, fields: dict[str, Any]) -> Self:
        model = cls(**fields["parameters"])
        for name in () if fields["fitted"] is None else cls._saved:
            setattr(model, name, fields["fitted"][name])
        if fields["output"]:
            model.set_output(**fields["output"])
        return model

    def __sklearn_is_fitted__(self) -> bool:
        return all(hasattr(self, name) for name in self._saved)

    def _headline(self) -> str:
        """The fit in a few words."""
        return ""

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        headline = self._headline() if self.__sklearn_is_fitted__() else ""
        return super().__repr__(N_CHAR_MAX) + (f"  # {headline}" if headline else "")

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        return {"text/plain": repr(self)}

    _repr_html_ = None


def component_names(count: int) -> pd.Index:
    return pd.Index([f"PC{number}" for number in range(1, count + 1)], name="component")


def check_components(n_components: Any) -> None:
    if n_components is None or (isinstance(n_components, float | np.floating) and 0 < n_components < 1):
        return
    if isinstance(n_components, bool) or not isinstance(n_components, numbers.Integral) or int(n_components) < 1:
        raise DataError(
            f"n_components is {show(n_components)}.", "Give a count, a share of variance between 0 and 1, or None."
        )


def count_components(n_components: Any, eigenvalues: np.ndarray, total: float) -> int:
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

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        check_is_fitted(self)
        return component_names(self.n_components_).to_numpy(object)

    def _labelled(self, scores: np.ndarray, ids: pd.Index) -> Any:
        """Under `set_output(transform="pandas")` the index holds the ids, which scikit-learn cannot know."""
        output = (
            getattr(self, "_sklearn_output_config", {}).get("transform") or sklearn.get_config()["transform_output"]
        )
        return pd.DataFrame(scores, ids, self.get_feature_names_out()) if output == "pandas" else scores

    def _check_component(self, component: Any) -> None:
        check_is_fitted(self)
        check_count("component (which counts from 0)", component, 0, self.n_components_ - 1)

    @staticmethod
    def _ids_of(scores: Any) -> pd.Index | None:
        return scores.index if isinstance(scores, pd.DataFrame) else None

    def _as_scores(self, scores: Any) -> np.ndarray:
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
