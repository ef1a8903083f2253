"""What every basis offers once it is bound to a window."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Protocol, Self

import numpy as np
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import namespace
from cfda_jax.data.window import Window


class Integrator(Protocol):
    """The part of a basis that is evaluated at every record."""

    @property
    def n_cells(self) -> int: ...

    def antiderivative(self, times: Float[Array, "*time"], basis_first: bool = False) -> Any:
        """The integral of each function from the window's start: (*time, basis), or (basis, time) for a vector."""

    def gains(self, times: Float[Array, " record"]) -> Float[Array, "sojourn basis"]:
        """The integral of each function from each time to the next."""

    def product_terms(self, times: Float[Array, "*time"]) -> tuple[Int[Array, "*time"], Float[Array, "*time term"]]:
        """The cell of each time, and the few terms from whose sums `products` builds F. The first term is 1."""


class BoundBasis(ABC):
    """Basis functions on a window. A pytree whose leaves are the interior knots, if it has any."""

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

    @abstractmethod
    def products(self, sums: Float[Array, "*batch cell term"]) -> Float[Array, "*batch basis basis"]:
        """The integral of phi phi' over sojourns, from the terms at their ends minus those at their starts."""

    @property
    def length(self) -> float:
        return self.window[1] - self.window[0]

    @property
    def amplitude(self) -> float:
        """The functions' size, relative to those of the same basis on the unit window."""
        return 1.0

    def on_unit_window(self) -> Self:
        return replace(self, window=(0.0, 1.0))  # type: ignore[type-var]

    def terms_at(self, time: float) -> Float[Array, "cell term"]:
        integrator = self.integrator()
        cell, terms = integrator.product_terms(np.asarray(time))  # type: ignore[arg-type]
        return (namespace(terms).arange(integrator.n_cells) == cell)[:, None] * terms

    def gram(self) -> Float[Array, "basis basis"]:
        """The integral of phi phi' over the window."""
        return self.products(self.terms_at(self.window[1]) - self.terms_at(self.window[0]))
