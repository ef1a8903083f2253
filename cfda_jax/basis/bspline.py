"""B-splines as tables of polynomials, built from the knots by differentiable steps."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Float

from cfda_jax.arrays import namespace, precise
from cfda_jax.basis.base import Basis, BoundBasis, Integrator
from cfda_jax.basis.spline_table import SplineTable, locate
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window
from cfda_jax.errors import DataError, check_choice, check_count, listing, show
from cfda_jax.pytrees import as_pytree, static

MAX_ORDER = 8


def _cox_de_boor(breaks: Float[Array, " break"], order: int) -> Float[Array, "cell active power"]:
    """Compute the polynomials of the `order` splines that are active (not 0) in each cell between two breaks.

    A polynomial is in the place u from 0 to 1 within its cell. The recursion raises the degree by one at a time: a
    spline B that is active from `low` to `high` gives r B to the spline of the next degree that starts at `low`, and
    (1 - r) B to the one before, where r(t) = (t - low) / (high - low).
    """
    xp = namespace(breaks)
    n_cells = len(breaks) - 1
    cells = np.arange(n_cells)[:, None]
    starts = breaks[:-1, None, None]
    widths = xp.diff(breaks)[:, None, None]

    pieces = xp.ones((n_cells, 1, 1), breaks.dtype)
    for degree in range(1, order):
        active = np.arange(degree)
        # The window's ends count as knots as often as is needed.
        low = breaks[np.maximum(cells + active - degree + 1, 0)][..., None]
        high = breaks[np.minimum(cells + active + 1, n_cells)][..., None]
        splines = xp.pad(pieces, ((0, 0), (0, 0), (0, 1)))
        splines_times_place = xp.pad(pieces, ((0, 0), (0, 0), (1, 0)))
        # This is r B, since t = start + width * u.
        rising = ((starts - low) * splines + widths * splines_times_place) / (high - low)
        falling = splines - rising
        pieces = xp.pad(falling, ((0, 0), (0, 1), (0, 0))) + xp.pad(rising, ((0, 0), (1, 0), (0, 0)))
    return pieces


@as_pytree
@dataclass(frozen=True, eq=False)
class BoundBSpline(BoundBasis):
    """B-splines on a window, with these interior `knots`. In cell k the splines k to k + order - 1 are active."""

    knots: Any
    order: int = static()
    window: Window = static()

    @property
    def size(self) -> int:
        return len(self.knots) + self.order

    @property
    def breaks(self) -> Any:
        """The window's start, the knots, and the window's end."""
        xp = namespace(self.knots)
        ends = xp.asarray(self.window, self.knots.dtype)
        return xp.concatenate([ends[:1], self.knots, ends[1:]])

    def on_unit_window(self) -> Self:
        return replace(self, knots=(self.knots - self.window[0]) / self.length, window=(0.0, 1.0))

    def _pieces(self) -> Float[Array, "cell active power"]:
        # Only the pieces of host knots are cached: a result from JAX may be a tracer.
        if isinstance(self.knots, np.ndarray):
            return self._host_pieces
        return _cox_de_boor(self.breaks, self.order)

    @cached_property
    def _host_pieces(self) -> Float[Array, "cell active power"]:
        return _cox_de_boor(self.breaks, self.order)

    @precise
    def __call__(self, times: Any) -> Any:
        xp = namespace(self.knots, times)
        cells, places = locate(self.breaks, xp.asarray(times))
        pieces = xp.asarray(self._pieces())[cells]
        active_values = (pieces * places[..., None, None] ** np.arange(self.order)).sum(axis=-1)
        # Each active spline's value goes to its column among all splines.
        ranks = np.arange(self.size) - cells[..., None]
        return sum(xp.where(ranks == rank, active_values[..., rank, None], 0) for rank in range(self.order))

    def integrator(self) -> Integrator:
        xp = namespace(self.knots)
        breaks = self.breaks
        # From a cell's start, the integral of u^p over time is width * u^(p + 1) / (p + 1).
        scaled_pieces = self._pieces() * xp.diff(breaks)[:, None, None]
        active_integrals = scaled_pieces / xp.arange(1, self.order + 1, dtype=breaks.dtype)
        # Each active spline's integral goes to its column among all splines.
        ranks = np.arange(self.size) - np.arange(len(active_integrals))[:, None, None]
        by_rank = (xp.where(ranks == rank, active_integrals[:, rank, :, None], 0) for rank in range(self.order))
        return SplineTable.from_cell_integrals(breaks, reduce(add, by_rank))


def check_knots(values: Any, name: str) -> np.ndarray:
    """Give the values as a vector of floats, and raise unless they are finite and strictly increasing."""
    try:
        knots = np.array(values, float)
    except (TypeError, ValueError):
        knots = None
    if knots is None or knots.ndim != 1 or not np.isfinite(knots).all() or (np.diff(knots) <= 0).any():
        raise DataError(f"The {name} are {show(values)}.", "Give finite numbers in strictly increasing order.")
    return knots


def _quantile_knots(n_knots: int, window: Window, records: Records | None) -> np.ndarray:
    """Put knots at the weighted quantiles of the jump times. There are fewer if some coincide."""
    if records is None:
        raise DataError(
            'knots="quantile" needs a whole cohort in memory.',
            'Fit one part, and give its model.basis_.knots as knots=, or use knots="uniform".',
            "Give the knots with --knots, or leave it out.",
        )
    weights = records.spread(records.weights)
    changes_state = np.diff(records.codes, prepend=0) != 0
    is_inside = (records.times > window[0]) & (records.times < window[1])
    is_jump = changes_state & is_inside & (weights > 0)
    if not is_jump.any():
        return np.empty(0)
    levels = np.linspace(0, 1, n_knots + 2)[1:-1]
    return np.unique(np.quantile(records.times[is_jump], levels, weights=weights[is_jump], method="inverted_cdf"))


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
        self.n_basis = n_basis
        self.order = order
        self.knots = knots

    def _bind(self, window: Window, records: Records | None) -> BoundBSpline:
        check_count("order", self.order, most=MAX_ORDER)
        knots = self._placed_knots(window, records) if isinstance(self.knots, str) else self._given_knots(window)
        return BoundBSpline(knots, int(self.order), window)

    def _placed_knots(self, window: Window, records: Records | None) -> np.ndarray:
        """Place as many knots as `n_basis` needs, by the rule that `knots` names."""
        check_choice("knots", self.knots, ("uniform", "quantile"))
        check_count(f"n_basis of splines of order {self.order}", self.n_basis, self.order)
        n_knots = self.n_basis - self.order
        if self.knots == "uniform":
            return np.linspace(*window, n_knots + 2)[1:-1]
        return _quantile_knots(n_knots, window, records)

    def _given_knots(self, window: Window) -> np.ndarray:
        """Check the user's knots against the window and `n_basis`, and give them as an array."""
        knots = check_knots(self.knots, "knots")
        is_outside = (knots <= window[0]) | (knots >= window[1])
        if is_outside.any():
            raise DataError(
                f"Knots {listing(knots[is_outside])} are not inside the window {show(window)}.",
                "Give interior knots only, without the window's ends.",
            )
        n_splines = len(knots) + self.order
        default_n_basis = BSpline().n_basis
        if self.n_basis not in (default_n_basis, n_splines):
            raise DataError(
                f"{len(knots)} knots make {n_splines} splines of order {self.order}, not {self.n_basis}.",
                "Leave n_basis out when you give knots.",
            )
        return knots
