"""What every basis offers, before and after the data give it a window, and how large it may be."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
from jaxtyping import Array, Float, Int
from sklearn.base import BaseEstimator

from cfda_jax.arrays import namespace
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window, check_window
from cfda_jax.errors import DataError, show

MAX_FEATURES = 4096
# Below this, an eigenvalue of the functions' correlations is rounding.
LEAST_INDEPENDENCE = 1e-13


class Integrator(Protocol):
    """The part of a basis that the kernels take."""

    @property
    def n_cells(self) -> int: ...

    def antiderivative(self, times: Float[Array, "*time"]) -> Any:
        """The integral of each function from the window's start, of shape (*time, basis)."""

    def product_terms(self, times: Float[Array, "*time"]) -> tuple[Int[Array, "*time"], Float[Array, "*time term"]]:
        """The cell of each time, and the few terms from whose sums `products` builds F. The first term is 1."""

    def products(self, sums: Float[Array, "*batch cell term"]) -> Float[Array, "*batch basis basis"]:
        """The integral of phi phi' over sojourns, from the terms at their ends minus those at their starts."""


def terms_by_cell(integrator: Integrator, times: Any) -> Float[Array, "*time cell term"]:
    """The product terms of each time, and zeros in all other cells."""
    cells, terms = integrator.product_terms(times)
    inside = cells[..., None] == namespace(terms).arange(integrator.n_cells)
    return inside[..., None] * terms[..., None, :]


class BoundBasis(ABC):
    """Basis functions on a window. A pytree whose leaves are its interior knots or its parameters, if it has any."""

    window: Window

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of functions."""

    @abstractmethod
    def __call__(self, times: Any) -> Any:
        """The functions' values, of shape (time, basis function)."""

    @abstractmethod
    def integrator(self) -> Integrator: ...

    @property
    def length(self) -> float:
        return self.window[1] - self.window[0]

    @property
    def amplitude(self) -> float:
        """The functions' size, relative to those of the same basis on the unit window."""
        return 1.0

    def checked(self) -> Self:
        """As an estimator takes it."""
        return self

    def on_unit_window(self) -> Self:
        return replace(self, window=(0.0, 1.0))  # type: ignore[type-var]

    def gram(self) -> Float[Array, "basis basis"]:
        """The integral of phi phi' over the window."""
        integrator = self.integrator()
        at_start, at_end = terms_by_cell(integrator, np.asarray(self.window))
        return integrator.products(at_end - at_start)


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


def check_size(n_states: int, n_basis: int) -> None:
    if n_states * n_basis > MAX_FEATURES:
        raise DataError(
            f"{n_states:,} states x {n_basis:,} basis functions are {n_states * n_basis:,} coefficients, "
            f"and the limit is {MAX_FEATURES:,}.",
            f"Use at most {MAX_FEATURES // n_states} basis functions, or merge states with paths.recode.",
            f"Give --basis at most {MAX_FEATURES // n_states} functions, or merge states in the file.",
        )


def whitening_of(basis: BoundBasis) -> np.ndarray:
    """The matrix that makes the functions orthonormal."""
    gram = np.asarray(basis.gram())
    units = np.sqrt(np.diagonal(gram))
    if not units.all() or np.linalg.eigvalsh(gram / np.outer(units, units))[0] < LEAST_INDEPENDENCE:
        raise DataError("Some basis functions follow from the others, or are 0.", "Give fewer, or more unlike ones.")
    return np.linalg.inv(np.linalg.cholesky(gram))
