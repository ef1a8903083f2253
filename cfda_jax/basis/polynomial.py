"""Polynomials, in Legendre's form: monomials span the same functions but lose a digit with each degree."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from cfda_jax.arrays import namespace
from cfda_jax.basis.base import Basis
from cfda_jax.basis.orthonormal import OrthonormalBasis
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window
from cfda_jax.errors import check_count
from cfda_jax.pytrees import as_pytree

MAX_POLYNOMIALS = 64


def _legendre(place: Any, count: int) -> Any:
    """The first Legendre polynomials of 2 * place - 1, by Bonnet's recursion."""
    xp, x = namespace(place), 2 * place - 1

    def step(pair: tuple[Any, Any], degree: Any) -> tuple[tuple[Any, Any], Any]:
        before, current = pair
        return (current, ((2 * degree + 1) * x * current - degree * before) / (degree + 1)), current

    pair, degrees = (xp.zeros_like(x), xp.ones_like(x)), xp.arange(count, dtype=x.dtype)
    if xp is np:
        return np.polynomial.legendre.legvander(x, count - 1).reshape(*np.shape(x), count)
    return xp.moveaxis(jax.lax.scan(step, pair, degrees)[1], 0, -1)


@as_pytree
@dataclass(frozen=True)
class BoundPolynomial(OrthonormalBasis):
    @staticmethod
    def _values(place: Any, count: int) -> Any:
        return _legendre(place, count) * np.sqrt(2 * np.arange(count, dtype=place.dtype) + 1)

    @staticmethod
    def _integrals(place: Any, count: int) -> Any:
        legendre = _legendre(place, count + 1)
        higher = (legendre[..., 2:] - legendre[..., :-2]) / (
            2 * np.sqrt(2 * np.arange(1, count, dtype=place.dtype) + 1)
        )
        return namespace(place).concatenate([place[..., None], higher], axis=-1)

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = np.polynomial.legendre.leggauss(2 * self.size - 1)
        return (nodes + 1) / 2, weights / 2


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
