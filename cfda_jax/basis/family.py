"""A choice of basis, before the data give it a window."""

from abc import ABC, abstractmethod
from typing import TypeAlias

from sklearn.base import BaseEstimator

from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window, check_window
from cfda_jax.errors import DataError, show


class Basis(BaseEstimator, ABC):
    """Its arguments are scikit-learn parameters, so that a grid search can vary `basis__n_basis`."""

    def bind(self, window: tuple[float, float]) -> BoundBasis:
        """Put the functions on a window, as `cf.kernels` take them.

        Parameters
        ----------
        window : (float, float)
            The start and the end.

        Returns
        -------
        BoundBasis
            The basis. Call it on times for its values.
        """
        return self._bind(check_window(window), None)

    @abstractmethod
    def _bind(self, window: Window, records: Records | None) -> BoundBasis: ...


BasisChoice: TypeAlias = Basis | BoundBasis | None
"""A model's `basis` argument."""


def bind_basis(basis: BasisChoice, window: Window, records: Records | None = None) -> BoundBasis:
    """A model's `basis` argument on its data's window. `records` are all the data, if they are at hand."""
    if isinstance(basis, Basis):
        return basis._bind(window, records)
    if not isinstance(basis, BoundBasis):
        raise DataError(
            f"basis is {show(basis)}.", "Give cf.BSpline, cf.Fourier, cf.Polynomial, cf.Step or cf.FunctionBasis."
        )
    if basis.window != window:
        raise DataError(
            f"The basis is bound to the window {show(basis.window)}, but the data run over {show(window)}.",
            "Give a basis without a window, such as cf.BSpline(10).",
        )
    return basis.checked()
