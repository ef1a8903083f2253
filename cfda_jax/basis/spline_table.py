"""Evaluates the integrals of piecewise polynomials at many times."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import namespace


def locate(breaks: Any, times: Any) -> tuple[Int[Array, "*time"], Float[Array, "*time"]]:
    """The interval of each time, and the place in it from 0 to 1."""
    xp = namespace(breaks, times)
    breaks = xp.asarray(breaks)
    inner, widths = breaks[1:-1], xp.diff(breaks)
    if xp is np or len(inner) > 24:
        cell = xp.searchsorted(inner, times, side="right", **({} if xp is np else {"method": "scan_unrolled"}))
        return cell, (times - breaks[cell]) / widths[cell]
    # A few comparisons fuse into one vectorised loop, which a search and a look-up do not.
    cell, start, width = xp.zeros(times.shape, "int32"), breaks[0], widths[0]
    for knot, next_width in zip(inner, widths[1:], strict=True):
        later = times >= knot
        cell, start, width = cell + later, xp.where(later, knot, start), xp.where(later, next_width, width)
    return cell, (times - start) / width


def powers(base: Float[Array, "*time"], count: int) -> Float[Array, "*time power"]:
    """Powers 0 to count - 1 by repeated squaring: one fused loop, with a finite gradient at 0."""
    xp, exponents = namespace(base), np.arange(count)
    result, square = 1, base[..., None]
    for bit in range((count - 1).bit_length()):
        result, square = result * xp.where(exponents >> bit & 1, square, 1), square * square
    return result  # type: ignore[return-value]


class SplineTable(NamedTuple):
    """Each function's integral over each of the intervals that it spans, as a polynomial of the place in it.

    A time before an interval has place 0 and one after it has place 1, so evaluating needs no look-up by time.
    """

    breaks: Float[Array, " break"]
    starts: Float[Array, "piece basis"]
    ends: Float[Array, "piece basis"]
    coefficients: Float[Array, "piece power basis"]
    """Of the powers from 1 up."""

    @property
    def n_cells(self) -> int:
        return len(self.breaks) - 1

    def antiderivative(self, times: Float[Array, "*time"], basis_first: bool = False) -> Any:
        xp = namespace(self.breaks, times)
        # The window's last instant belongs to the last interval.
        limits = xp.where(self.ends < self.breaks[-1], self.ends, xp.inf)
        tables = self.starts, limits, 1 / (self.ends - self.starts), self.coefficients
        if basis_first:
            tables = jax.tree.map(lambda table: table[..., None], tables)
        times, total = times if basis_first else times[..., None], 0
        for start, limit, slope, coefficients in zip(*tables, strict=True):
            place, integral = xp.where(times < start, 0, xp.where(times >= limit, 1, (times - start) * slope)), 0
            for coefficient in coefficients[::-1]:
                integral = (integral + coefficient) * place
            total = total + integral
        return total

    def gains(self, times: Float[Array, " record"]) -> Float[Array, "sojourn basis"]:
        return _gains(self, times)

    def product_terms(self, times: Float[Array, "*time"]) -> tuple[Int[Array, "*time"], Float[Array, "*time term"]]:
        cell, place = locate(self.breaks, times)
        return cell, powers(place, 2 * len(self.coefficients))


@jax.custom_jvp
def _gains(table: SplineTable, times: Float[Array, " record"]) -> Float[Array, "sojourn basis"]:
    # Evaluating twice is the faster way: XLA does not vectorise the differences of one evaluation.
    return table.antiderivative(times[1:]) - table.antiderivative(times[:-1])


@_gains.defjvp
def _gains_jvp(primals: tuple[SplineTable, Array], tangents: tuple[SplineTable, Array]) -> tuple[Array, Array]:
    """A time depends on its own interval's polynomials alone. Autodiff would go back through all intervals."""
    (table, times), (d_table, d_times) = primals, tangents
    place, d_place, cell = jax.jvp(
        lambda breaks, times: locate(breaks, times)[::-1], (table.breaks, times), (d_table.breaks, d_times), True
    )
    firsts, place = table.breaks[:-1, None, None], place[:, None]

    def by_cell(coefficients: Float[Array, "piece power basis"]) -> list[Float[Array, "cell basis"]]:
        passed = ((table.starts < firsts) * coefficients.sum(axis=1)).sum(axis=1)
        return [passed, *(((table.starts == firsts) * own).sum(axis=1) for own in coefficients.swapaxes(0, 1))]

    slope = sum(rank * own[cell] * place ** (rank - 1) for rank, own in enumerate(by_cell(table.coefficients)) if rank)
    reshaped = sum(own[cell] * place**rank for rank, own in enumerate(by_cell(d_table.coefficients)))
    return _gains(table, times), jnp.diff(slope * d_place[:, None] + reshaped, axis=0)
