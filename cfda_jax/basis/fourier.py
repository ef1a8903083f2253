"""Sines and cosines whose period is the window."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cfda_jax.arrays import namespace
from cfda_jax.basis.base import Basis
from cfda_jax.basis.orthonormal import OrthonormalBasis
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window
from cfda_jax.errors import check_count
from cfda_jax.pytrees import as_pytree

ROOT_2 = 2**0.5


def _waves(count: int, dtype: DTypeLike) -> tuple[np.ndarray, np.ndarray]:
    """Function j is sin(frequency * t + phase), up to its norm."""
    index = np.arange(count)
    return (2 * np.pi * ((index + 1) // 2)).astype(dtype), (np.pi / 2 * (1 - index % 2)).astype(dtype)


@as_pytree
@dataclass(frozen=True)
class BoundFourier(OrthonormalBasis):
    @staticmethod
    def _values(place: Any, count: int) -> Any:
        xp, (frequency, phase) = namespace(place), _waves(count, place.dtype)
        return xp.where(frequency > 0, ROOT_2 * xp.sin(frequency * place[..., None] + phase), 1)

    @staticmethod
    def _integrals(place: Any, count: int) -> Any:
        xp, (frequency, phase) = namespace(place), _waves(count, place.dtype)
        waves = (np.cos(phase) - xp.cos(frequency * place[..., None] + phase)) * ROOT_2 / np.maximum(frequency, 1)
        return xp.where(frequency > 0, waves, place[..., None])

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        count = 4 * (self.size // 2) + 1
        return np.arange(count) / count, np.full(count, 1 / count)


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
