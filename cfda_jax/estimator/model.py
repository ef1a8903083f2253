"""What all estimators share: saving, and how they print."""

import numbers
from dataclasses import replace
from typing import Any, ClassVar, Self

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from cfda_jax.basis.bspline import BSpline
from cfda_jax.data.aliases import FilePath
from cfda_jax.saving.files import save


class Model(BaseEstimator):
    """The base class of all estimators. A subclass lists in `_saved` what `fit` learns."""

    _saved: ClassVar[tuple[str, ...]] = ()
    """The fitted attributes that a saved model holds. They are part of the file format."""
    _renamed: ClassVar[dict[str, str]] = {}
    """Maps an attribute's name in the file to today's, where these differ. `_saved` has today's."""
    _added_later: ClassVar[dict[str, object]] = {}
    """The values of the attributes that a file of an earlier format version lacks, by today's names."""
    _earlier_defaults: ClassVar[dict[str, object]] = {}
    """The values of the parameters that such a file lacks. They mean what was done then."""
    _has_default_basis: ClassVar[bool] = False
    """Whether `basis=None` stands for B-splines."""

    def set_params(self, **params: Any) -> Self:
        """Set parameters as scikit-learn does. Those of the default basis can be set too, as in `basis__n_basis`."""
        is_nested = any(name.startswith("basis__") for name in params)
        if is_nested and self._has_default_basis and params.get("basis", self.basis) is None:
            params["basis"] = BSpline()
        return super().set_params(**params)

    def save(self, path: FilePath) -> None:
        """Write the fitted model to a file for `cf.load`. The file holds arrays and JSON, and no ids or paths.

        Parameters
        ----------
        path : str or path
            The file.
        """
        check_is_fitted(self)
        save(self, path)

    def _saved_fields(self) -> dict[str, Any]:
        parameters = self.get_params(deep=False)
        # Devices and the state of a random generator belong to this process.
        if parameters.get("compute") is not None:
            parameters["compute"] = replace(parameters["compute"], devices=None)
        if not isinstance(parameters.get("random_state"), numbers.Integral | None):
            parameters["random_state"] = None
        fitted = None  # an estimator that is another's parameter is saved unfitted
        if self.__sklearn_is_fitted__():
            names_in_file = {todays: in_file for in_file, todays in self._renamed.items()}
            fitted = {names_in_file.get(name, name): getattr(self, name) for name in self._saved}
        return {"parameters": parameters, "fitted": fitted, "output": getattr(self, "_sklearn_output_config", None)}

    @classmethod
    def _from_saved_fields(cls, fields: dict[str, Any]) -> Self:
        parameters = cls._earlier_defaults | fields["parameters"]
        model = cls(**parameters)
        if fields["fitted"] is not None:
            in_file = {cls._renamed.get(name, name): value for name, value in fields["fitted"].items()}
            fitted = cls._added_later | in_file
            for name in cls._saved:
                setattr(model, name, fitted[name])
        if fields["output"]:
            model.set_output(**fields["output"])
        return model

    def __sklearn_is_fitted__(self) -> bool:
        return all(hasattr(self, name) for name in self._saved)

    def _headline(self) -> str:
        """Describe the fit in a few words."""
        return ""

    @property
    def headline_(self) -> str:
        """The fit in a few words, which are printed beside the parameters."""
        check_is_fitted(self)
        return self._headline()

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        headline = self._headline() if self.__sklearn_is_fitted__() else ""
        return super().__repr__(N_CHAR_MAX) + (f"  # {headline}" if headline else "")

    def _repr_mimebundle_(self, **kwargs: object) -> dict[str, str]:
        return {"text/plain": repr(self)}

    _repr_html_ = None
