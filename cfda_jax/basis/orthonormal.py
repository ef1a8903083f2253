"""Orthonormal families in which products of the first functions are sums of the first few more."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import namespace
from cfda_jax.basis.base import BoundBasis, Integrator
from cfda_jax.data.window import Window
from cfda_jax.pytrees import static


@dataclass(frozen=True)
class OrthonormalBasis(BoundBasis):
    n_basis: int = static()
    window: Window = static()

    n_cells = 1

    @staticmethod
    @abstractmethod
    def _values(place: Any, count: int) -> Any:
        """The first functions of the family on [0, 1]."""

    @staticmethod
    @abstractmethod
    def _integrals(place: Any, count: int) -> Any:
        """Their integrals from 0."""

    @abstractmethod
    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights on [0, 1], as many as the functions that span the products, exact for pairs of those."""

    @property
    def size(self) -> int:
        return self.n_basis

    @property
    def amplitude(self) -> float:
        return self.length**-0.5

    def _place(self, times: Any) -> Any:
        return (namespace(times).asarray(times) - self.window[0]) / self.length

    def __call__(self, times: Any) -> Any:
        return self._values(self._place(times), self.size) * self.amplitude

    def integrator(self) -> Integrator:
        return self

    def antiderivative(self, times: Float[Array, "*time"]) -> Any:
        return self._integrals(self._place(times), self.size) / self.amplitude

    def product_terms(self, times: Float[Array, "*time"]) -> tuple[Int[Array, "*time"], Float[Array, "*time term"]]:
        xp = namespace(times)
        integrals = self._integrals(self._place(times), len(self._quadrature()[0]))
        return xp.zeros(times.shape, "int32"), xp.concatenate([xp.ones_like(integrals[..., :1]), integrals], axis=-1)

    def products(self, sums: Float[Array, "*batch cell term"]) -> Float[Array, "*batch basis basis"]:
        nodes, weights = self._quadrature()
        family = self._values(nodes, len(nodes)).astype(sums.dtype)
        # The state's probability, projected on the span of the products, at the nodes.
        density = sums[..., 0, 1:] @ family.T * weights.astype(sums.dtype)
        return (family[:, : self.size].T * density[..., None, :]) @ family[:, : self.size]
