"""B-splines as tables of polynomials, built from the knots by differentiable steps."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Float

from cfda_jax.arrays import namespace
from cfda_jax.basis.base import Basis, BoundBasis, Integrator
from cfda_jax.basis.spline_table import SplineTable, locate
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window
from cfda_jax.errors import DataError, check_choice, check_count, listing, show
from cfda_jax.pytrees import as_pytree, static

MAX_ORDER = 8


@as_pytree
@dataclass(frozen=True, eq=False)
class BoundBSpline(BoundBasis):
    knots: Any
    order: int = static()
    window: Window = static()

    @property
    def size(self) -> int:
        return len(self.knots) + self.order

    @property
    def breaks(self) -> Any:
        xp = namespace(self.knots)
        ends = xp.asarray(self.window, self.knots.dtype)
        return xp.concatenate([ends[:1], self.knots, ends[1:]])

    def on_unit_window(self) -> Self:
        return replace(self, knots=(self.knots - self.window[0]) / self.length, window=(0.0, 1.0))

    def _pieces(self) -> Float[Array, "cell active power"]:
        # Only host knots are remembered: a result from JAX may be a tracer.
        return self._host_pieces if isinstance(self.knots, np.ndarray) else self._recursion()

    @cached_property
    def _host_pieces(self) -> Float[Array, "cell active power"]:
        return self._recursion()

    def _recursion(self) -> Float[Array, "cell active power"]:
        """The Cox-de Boor recursion on the coefficients of the functions that are active in each interval."""
        xp, breaks = namespace(self.knots), self.breaks
        cells = np.arange(len(breaks) - 1)[:, None]
        starts, widths = breaks[:-1, None, None], xp.diff(breaks)[:, None, None]
        pieces = xp.ones((len(cells), 1, 1), breaks.dtype)
        for degree in range(1, self.order):
            low = breaks[np.maximum(cells + np.arange(degree) - degree + 1, 0)][..., None]
            high = breaks[np.minimum(cells + np.arange(degree) + 1, len(cells))][..., None]
            plain, raised = (xp.pad(pieces, ((0, 0), (0, 0), side)) for side in ((0, 1), (1, 0)))
            rising = ((starts - low) * plain + widths * raised) / (high - low)
            pieces = xp.pad(plain - rising, ((0, 0), (0, 1), (0, 0))) + xp.pad(rising, ((0, 0), (1, 0), (0, 0)))
        return pieces

    def __call__(self, times: Any) -> Any:
        xp = namespace(self.knots, times)
        cell, place = locate(self.breaks, xp.asarray(times))
        active = (xp.asarray(self._pieces())[cell] * place[..., None, None] ** np.arange(self.order)).sum(axis=-1)
        offsets = np.arange(self.size) - cell[..., None]
        return sum(xp.where(offsets == offset, active[..., offset, None], 0) for offset in range(self.order))

    def integrator(self) -> Integrator:
        xp, breaks = namespace(self.knots), self.breaks
        rises = self._pieces() * xp.diff(breaks)[:, None, None] / xp.arange(1, self.order + 1, dtype=breaks.dtype)
        offsets = np.arange(self.size) - np.arange(len(rises))[:, None, None]
        rises = reduce(add, (xp.where(offsets == active, rises[:, active, :, None], 0) for active in range(self.order)))
        return SplineTable.of(breaks, rises)


def check_knots(values: Any, name: str) -> np.ndarray:
    try:
        knots = np.array(values, float)
    except (TypeError, ValueError):
        knots = np.array(np.nan)
    if knots.ndim != 1 or not np.isfinite(knots).all() or (np.diff(knots) <= 0).any():
        raise DataError(f"The {name} are {show(values)}.", "Give finite numbers in strictly increasing order.")
    return knots


def _quantile_knots(count: int, window: Window, records: Records | None) -> np.ndarray:
    if records is None:
        raise DataError(
            'knots="quantile" needs a whole cohort in memory.',
            'Fit one part, and give its model.basis_.knots as knots=, or use knots="uniform".',
            "Give the knots with --knots, or leave it out.",
        )
    weights = records.spread(records.weights)
    changes = np.diff(records.codes, prepend=0) != 0
    jumps = changes & (records.times > window[0]) & (records.times < window[1]) & (weights > 0)
    levels = np.linspace(0, 1, count + 2)[1:-1]
    knots = np.empty(0)
    if jumps.any():
        knots = np.unique(np.quantile(records.times[jumps], levels, weights=weights[jumps], method="inverted_cdf"))
    return knots


class BSpline(Basis):
    """B-splines: smooth piecewise polynomials, which suit most data.

    Parameters
    ----------
    n_basis : int
        The number of functions.
    order : int
        The degree plus one, so that 4 is cubic.
    knots : "uniform", "quantile" or array-like
        Even knots, knots at quantiles of the jump times, or the interior knots themselves, which make `len(knots) +
        order` functions. Quantiles that coincide give one knot, and so a smaller basis.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> cf.BSpline(6).bind((0, 18)).knots
    array([ 6., 12.])
    """

    def __init__(self, n_basis: int = 10, order: int = 4, knots: Any = "uniform") -> None:
        self.n_basis, self.order, self.knots = n_basis, order, knots

    def _bind(self, window: Window, records: Records | None) -> BoundBSpline:
        check_count("order", self.order, most=MAX_ORDER)
        if isinstance(self.knots, str):
            check_choice("knots", self.knots, ("uniform", "quantile"))
            check_count(f"n_basis of splines of order {self.order}", self.n_basis, self.order)
            count = self.n_basis - self.order
            uniform = self.knots == "uniform"
            knots = np.linspace(*window, count + 2)[1:-1] if uniform else _quantile_knots(count, window, records)
            return BoundBSpline(knots, int(self.order), window)
        knots = check_knots(self.knots, "knots")
        outside = (knots <= window[0]) | (knots >= window[1])
        if outside.any():
            raise DataError(
                f"Knots {listing(knots[outside])} are not inside the window {show(window)}.",
                "Give interior knots only, without the window's ends.",
            )
        if self.n_basis not in (BSpline().n_basis, len(knots) + self.order):
            raise DataError(
                f"{len(knots)} knots make {len(knots) + self.order} splines of order {self.order}, not {self.n_basis}.",
                "Leave n_basis out when you give knots.",
            )
        return BoundBSpline(knots, int(self.order), window)
