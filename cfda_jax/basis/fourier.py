"""Sines and cosines whose period is the window."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cfda_jax.arrays import namespace
from cfda_jax.basis.base import Basis
from cfda_jax.basis.orthonormal import OrthonormalBasis, Quadrature
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window
from cfda_jax.errors import check_count
from cfda_jax.pytrees import as_pytree

ROOT_2 = 2**0.5


def _frequencies_and_phases(n_functions: int, dtype: DTypeLike) -> tuple[np.ndarray, np.ndarray]:
    """Give those with which function j is sin(frequency[j] * u + phase[j]), up to its norm.

    The constant comes first. Then come the sine and the cosine with one cycle, those with two cycles, and so on.
    """
    functions = np.arange(n_functions)
    n_cycles = (functions + 1) // 2
    is_cosine = functions % 2 == 0
    return (2 * np.pi * n_cycles).astype(dtype), np.where(is_cosine, np.pi / 2, 0).astype(dtype)


@as_pytree
@dataclass(frozen=True)
class BoundFourier(OrthonormalBasis):
    """The functions 1, sqrt(2) sin(2 pi k u) and sqrt(2) cos(2 pi k u) of the place u in a window."""

    @staticmethod
    def _values(places: Any, n_functions: int) -> Any:
        xp = namespace(places)
        frequencies, phases = _frequencies_and_phases(n_functions, places.dtype)
        waves = ROOT_2 * xp.sin(frequencies * places[..., None] + phases)
        return xp.where(frequencies > 0, waves, 1)

    @staticmethod
    def _integrals(places: Any, n_functions: int) -> Any:
        xp = namespace(places)
        frequencies, phases = _frequencies_and_phases(n_functions, places.dtype)
        angles = frequencies * places[..., None] + phases
        # The maximum only keeps the constant, whose frequency is 0, from dividing by it.
        waves = (np.cos(phases) - xp.cos(angles)) * ROOT_2 / np.maximum(frequencies, 1)
        return xp.where(frequencies > 0, waves, places[..., None])

    def _quadrature(self) -> Quadrature:
        # A product has up to twice the cycles of its factors. For sines and cosines, even nodes are exact.
        max_cycles = 2 * (self.size // 2)
        n_nodes = 2 * max_cycles + 1
        return Quadrature(nodes=np.arange(n_nodes) / n_nodes, weights=np.full(n_nodes, 1 / n_nodes))


class Fourier(Basis):
    """Sines and cosines, for a window that is a cycle.

    The constant comes first, then a sine and a cosine for each frequency. They are orthonormal on the window.

    Parameters
    ----------
    n_basis : int
        The number of functions.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> cf.Fourier(3).bind((0, 4))(1.0).round(3)
    array([0.5  , 0.707, 0.   ])
    """

    def __init__(self, n_basis: int) -> None:
        self.n_basis = n_basis

    def _bind(self, window: Window, records: Records | None) -> BoundFourier:
        check_count("n_basis", self.n_basis)
        return BoundFourier(int(self.n_basis), window)
