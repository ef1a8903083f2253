"""Polynomials, in Legendre's form: monomials span the same functions but lose a digit with each degree."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cfda_jax.arrays import namespace
from cfda_jax.basis.base import Basis
from cfda_jax.basis.orthonormal import OrthonormalBasis, Quadrature
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window
from cfda_jax.errors import check_count
from cfda_jax.pytrees import as_pytree

MAX_POLYNOMIALS = 64


def _legendre(places: Any, n_functions: int) -> Any:
    """Evaluate the first Legendre polynomials P_k at x = 2 u - 1, for places u from 0 to 1.

    Bonnet's recursion is (k + 1) P_{k+1} = (2 k + 1) x P_k - k P_{k-1}.
    """
    x = 2 * places - 1
    if namespace(places) is np:
        return np.polynomial.legendre.legvander(x, n_functions - 1).reshape(*np.shape(x), n_functions)

    def step(last_two: tuple[Array, Array], degree: Array) -> tuple[tuple[Array, Array], Array]:
        previous, current = last_two
        following = ((2 * degree + 1) * x * current - degree * previous) / (degree + 1)
        return (current, following), current

    first_two = jnp.zeros_like(x), jnp.ones_like(x)
    _, by_degree = jax.lax.scan(step, first_two, jnp.arange(n_functions, dtype=x.dtype))
    return jnp.moveaxis(by_degree, 0, -1)


@as_pytree
@dataclass(frozen=True)
class BoundPolynomial(OrthonormalBasis):
    """The functions sqrt(2 k + 1) P_k(2 u - 1) of the place u in a window, where P_k is Legendre's polynomial."""

    @staticmethod
    def _values(places: Any, n_functions: int) -> Any:
        degrees = np.arange(n_functions, dtype=places.dtype)
        return _legendre(places, n_functions) * np.sqrt(2 * degrees + 1)

    @staticmethod
    def _integrals(places: Any, n_functions: int) -> Any:
        # From degree 1 on, the integral of P_k from -1 is (P_{k+1} - P_{k-1}) / (2 k + 1).
        legendre = _legendre(places, n_functions + 1)
        degrees = np.arange(1, n_functions, dtype=places.dtype)
        from_degree_one = (legendre[..., 2:] - legendre[..., :-2]) / (2 * np.sqrt(2 * degrees + 1))
        return namespace(places).concatenate([places[..., None], from_degree_one], axis=-1)

    def _quadrature(self) -> Quadrature:
        # A product has up to twice the degree of its factors. Gauss's rule is moved from [-1, 1] to [0, 1].
        nodes, weights = np.polynomial.legendre.leggauss(2 * self.size - 1)
        return Quadrature(nodes=(nodes + 1) / 2, weights=weights / 2)


class Polynomial(Basis):
    """Legendre polynomials that are orthonormal on the window, for slow trends.

    Parameters
    ----------
    n_basis : int
        The number of functions, which is the highest degree plus one.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> cf.Polynomial(2).bind((0, 1))(1.0).round(3)
    array([1.   , 1.732])
    """

    def __init__(self, n_basis: int) -> None:
        self.n_basis = n_basis

    def _bind(self, window: Window, records: Records | None) -> BoundPolynomial:
        check_count("n_basis", self.n_basis, most=MAX_POLYNOMIALS)
        return BoundPolynomial(int(self.n_basis), window)
