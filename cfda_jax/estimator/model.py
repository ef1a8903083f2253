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
    _saved: ClassVar[tuple[str, ...]] = ()
    """The fitted attributes that a saved model holds. They are part of the file format."""
    _added_later: ClassVar[dict[str, object]] = {}
    """What those stand for that a file of an earlier format version lacks."""
    _earlier_defaults: ClassVar[dict[str, object]] = {}
    """For the parameters that such a file lacks, the values that mean what was done then."""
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
        # An estimator that is another's parameter is not fitted.
        fitted = {name: getattr(self, name) for name in self._saved} if self.__sklearn_is_fitted__() else None
        return {"parameters": parameters, "fitted": fitted, "output": getattr(self, "_sklearn_output_config", None)}

    @classmethod
    def _from_saved_fields(cls, fields: dict[str, Any]) -> Self:
        model = cls(**cls._earlier_defaults | fields["parameters"])
        for name in () if fields["fitted"] is None else cls._saved:
            setattr(model, name, (cls._added_later | fields["fitted"])[name])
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

    def _repr_mimebundle_(self, **kwargs: object) -> dict[str, str]:
        return {"text/plain": repr(self)}

    _repr_html_ = None
