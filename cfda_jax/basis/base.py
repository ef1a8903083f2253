"""What every basis offers once it is bound to a window."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Protocol, Self

import numpy as np
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import namespace
from cfda_jax.data.window import Window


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
