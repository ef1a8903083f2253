"""What every basis offers, before and after the data give it a window.

A `Basis` is what the user chooses, such as ten cubic splines. Bound to a window it becomes a `BoundBasis`, whose
functions phi can be evaluated. The kernels take only its `Integrator`, since they need integrals over sojourns.

All of this runs in NumPy on host arrays, and in JAX on device arrays and tracers: `xp` stands for either module.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
from jaxtyping import Array, Float, Int
from sklearn.base import BaseEstimator

from cfda_jax.arrays import namespace, precise
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window, check_window
from cfda_jax.errors import DataError, show

# The limit on the number of states times that of basis functions.
MAX_FEATURES = 4096
# Below this, an eigenvalue of the functions' correlations is rounding.
LEAST_INDEPENDENCE = 1e-13


class ProductTerms(NamedTuple):
    """A few numbers for each time, from whose sums the integrals of phi phi' follow."""

    cells: Int[Array, "*time"]
    """The cell of time, such as the interval between two knots, in whose sums the terms count."""
    terms: Float[Array, "*time term"]
    """The first term is 1."""


class Integrator(Protocol):
    """The exact integrals of a basis's functions phi, and of their products.

    Both are differences between the two ends of a sojourn. For phi that is the antiderivative Phi. The antiderivative
    of phi phi' would be a matrix at each time, so a few terms stand for it. These are summed over all sojourns, and
    only their sums are turned into a matrix.
    """

    @property
    def n_cells(self) -> int:
        """The number of cells of time, each of which has sums of terms to itself."""

    def antiderivative(self, times: Float[Array, "*time"]) -> Any:
        """Compute Phi, the integral of each function from the window's start, with the shape (*time, basis)."""

    def product_terms(self, times: Float[Array, "*time"]) -> ProductTerms:
        """Compute the cell and the terms of each time."""

    def products(self, sums: Float[Array, "*batch cell term"]) -> Float[Array, "*batch basis basis"]:
        """Integrate phi phi' over sojourns, given the terms at their ends minus those at their starts."""


def terms_by_cell(integrator: Integrator, times: Any) -> Float[Array, "*time cell term"]:
    """Put the product terms of each time in its cell, and zeros in all other cells."""
    cells, terms = integrator.product_terms(times)
    is_in_cell = cells[..., None] == namespace(terms).arange(integrator.n_cells)
    return is_in_cell[..., None] * terms[..., None, :]


class BoundBasis(ABC):
    """Basis functions on a window. It is a pytree whose leaves are its interior knots or parameters, if it has any."""

    window: Window

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of functions."""

    @abstractmethod
    def __call__(self, times: Any) -> Any:
        """Evaluate the functions, with a row for each time and a column for each function."""

    @abstractmethod
    def integrator(self) -> Integrator:
        """Give what the kernels need to integrate the functions."""

    @property
    def length(self) -> float:
        """The length of the window."""
        return self.window[1] - self.window[0]

    @property
    def amplitude(self) -> float:
        """The functions' size, relative to those of the same basis on the unit window."""
        return 1.0

    def checked(self) -> Self:
        """Give the basis as an estimator takes it. Only a user's function has anything to be checked."""
        return self

    def on_unit_window(self) -> Self:
        """Give the same basis on the window from 0 to 1."""
        return replace(self, window=(0.0, 1.0))  # type: ignore[type-var]

    @precise
    def gram(self) -> Float[Array, "basis basis"]:
        """Compute the Gram matrix M, the integral of phi phi' over the window."""
        integrator = self.integrator()
        at_start, at_end = terms_by_cell(integrator, np.asarray(self.window))
        return integrator.products(at_end - at_start)

    def _places(self, times: Any) -> Any:
        """Convert times to places in the window, which run from 0 at its start to 1 at its end."""
        return (namespace(times).asarray(times) - self.window[0]) / self.length


class Basis(BaseEstimator, ABC):
    """A choice of functions that has no window yet.

    Its arguments are scikit-learn parameters, so that a grid search can vary `basis__n_basis`.
    """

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
    def _bind(self, window: Window, records: Records | None) -> BoundBasis:
        """Check the arguments, and put the functions on a valid window. `records` are all the data, if at hand."""


BasisChoice: TypeAlias = Basis | BoundBasis | None
"""A model's `basis` argument."""


def bind_basis(basis: BasisChoice, window: Window, records: Records | None = None) -> BoundBasis:
    """Put a model's `basis` argument on its data's window. `records` are all the data, if they are at hand."""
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
    """Raise if so many states and basis functions make too many coefficients."""
    n_features = n_states * n_basis
    if n_features > MAX_FEATURES:
        max_basis = MAX_FEATURES // n_states
        raise DataError(
            f"{n_states:,} states x {n_basis:,} basis functions are {n_features:,} coefficients, "
            f"and the limit is {MAX_FEATURES:,}.",
            f"Use at most {max_basis} basis functions, or merge states with paths.recode.",
            f"Give --basis at most {max_basis} functions, or merge states in the file.",
        )


def whitening_matrix(basis: BoundBasis) -> Float[np.ndarray, "basis basis"]:
    """Compute L^-1, where L L' is the Gram matrix, so that the functions L^-1 phi are orthonormal."""
    gram = np.asarray(basis.gram())
    norms = np.sqrt(np.diagonal(gram))
    if not norms.all() or np.linalg.eigvalsh(gram / np.outer(norms, norms))[0] < LEAST_INDEPENDENCE:
        raise DataError("Some basis functions follow from the others, or are 0.", "Give fewer, or more unlike ones.")
    return np.linalg.inv(np.linalg.cholesky(gram))
