"""Orthonormal families in which a product of two of the first functions is a combination of the first few more.

Sines and cosines are such a family, and so are polynomials. Call psi the functions that span the products phi phi'.
The integrals of phi phi' over any sojourns then follow from those of psi, which are few.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from cfda_jax.arrays import namespace, precise
from cfda_jax.basis.base import BoundBasis, Integrator, ProductTerms
from cfda_jax.data.window import Window
from cfda_jax.pytrees import static


class Quadrature(NamedTuple):
    """A rule that integrates over [0, 1] by a weighted sum."""

    nodes: Float[np.ndarray, " node"]
    weights: Float[np.ndarray, " node"]


@dataclass(frozen=True)
class OrthonormalBasis(BoundBasis):
    """The first `n_basis` functions of a family, made orthonormal on the window. It is an `Integrator` too."""

    n_basis: int = static()
    window: Window = static()

    n_cells = 1

    @staticmethod
    @abstractmethod
    def _values(places: Any, n_functions: int) -> Any:
        """Evaluate the first functions of the family, which is orthonormal on [0, 1]."""

    @staticmethod
    @abstractmethod
    def _integrals(places: Any, n_functions: int) -> Any:
        """Integrate the first functions of the family from 0 to these places."""

    @abstractmethod
    def _quadrature(self) -> Quadrature:
        """Give a rule that has as many nodes as there are functions psi, and is exact for the product of any two."""

    @property
    def size(self) -> int:
        return self.n_basis

    @property
    def amplitude(self) -> float:
        return self.length**-0.5

    @precise
    def __call__(self, times: Any) -> Any:
        return self._values(self._places(times), self.size) * self.amplitude

    def integrator(self) -> Integrator:
        return self

    def antiderivative(self, times: Float[Array, "*time"]) -> Any:
        """Compute Phi. Its factor is amplitude * length, which is 1 / amplitude."""
        return self._integrals(self._places(times), self.size) / self.amplitude

    def product_terms(self, times: Float[Array, "*time"]) -> ProductTerms:
        """Give the terms 1 and the antiderivatives of psi, all in the one cell."""
        xp = namespace(times)
        n_spanning = len(self._quadrature().nodes)
        integrals = self._integrals(self._places(times), n_spanning)
        cells = xp.zeros(times.shape, "int32")
        return ProductTerms(cells, terms=xp.concatenate([xp.ones_like(integrals[..., :1]), integrals], axis=-1))

    def products(self, sums: Float[Array, "*batch cell term"]) -> Float[Array, "*batch basis basis"]:
        """Compute the integral of phi phi' p, where p(t) is the weight of the sojourns that hold at time t.

        The sums are the integrals of psi p, which are the coefficients of the projection of p on the span of psi. As
        phi phi' lies in that span, the projection can stand for p, and then the quadrature is exact.
        """
        nodes, weights = self._quadrature()
        psi_at_nodes = self._values(nodes, len(nodes)).astype(sums.dtype)
        phi_at_nodes = psi_at_nodes[:, : self.size]
        projection_at_nodes = sums[..., 0, 1:] @ psi_at_nodes.T
        masses = projection_at_nodes * weights.astype(sums.dtype)
        return (phi_at_nodes.T * masses[..., None, :]) @ phi_at_nodes
