"""Indicators of time cells: splines of order 1."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from cfda_jax.arrays import namespace
from cfda_jax.basis.base import Basis
from cfda_jax.basis.bspline import BoundBSpline, check_knots
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window, tolerance
from cfda_jax.errors import DataError, check_count, listing, show
from cfda_jax.pytrees import as_pytree


@as_pytree
@dataclass(frozen=True, eq=False)
class BoundStep(BoundBSpline):
    """The indicators of the cells between the breaks. A cell holds its start, and the last one its end too."""

    def __call__(self, times: Any) -> Any:
        # A time that is a break but for rounding belongs to the cell that starts there.
        return super().__call__(namespace(times).asarray(times) + tolerance(self.window))


def _check_breaks(values: Any, window: Window) -> np.ndarray:
    """Give the values as a vector of floats, and raise unless they increase from the window's start to its end."""
    breaks = check_knots(values, "breaks")
    if len(breaks) < 2 or np.abs(breaks[[0, -1]] - window).max() > tolerance(window):
        raise DataError(
            f"The breaks {listing(breaks)} do not run over the window {show(window)}.",
            "Give all breaks, from the window's start to its end, or a number of cells.",
        )
    return breaks


class Step(Basis):
    """Step functions, which are exact for data on a grid.

    Parameters
    ----------
    cells : int or array-like
        A number of equal cells, or all the breaks, the window's ends included.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> cf.Step([0, 1, 4]).bind((0, 4))([0.5, 1.0])
    array([[1., 0.],
           [0., 1.]])
    """

    def __init__(self, cells: Any) -> None:
        self.cells = cells

    def _bind(self, window: Window, records: Records | None) -> BoundStep:
        if isinstance(self.cells, numbers.Number):
            check_count("The number of cells", self.cells)
            breaks = np.linspace(*window, self.cells + 1)  # type: ignore[operator]
        else:
            breaks = _check_breaks(self.cells, window)
        return BoundStep(knots=breaks[1:-1], order=1, window=window)
