"""Evaluates the integrals of piecewise polynomials at many times."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import namespace
from cfda_jax.basis.base import Evaluation

FEW_KNOTS = 24


def _rows(table: Any, cells: Any) -> Any:
    """Without the checks of an index, which would be most of a small kernel's code."""
    if namespace(table, cells) is np:
        return table[cells]
    return jnp.asarray(table).at[cells].get(mode="promise_in_bounds", wrap_negative_indices=False)


def locate(breaks: Any, times: Any) -> tuple[Int[Array, "*time"], Float[Array, "*time"]]:
    """The interval of each time, and the place in it from 0 to 1."""
    xp = namespace(breaks, times)
    breaks = xp.asarray(breaks)
    if xp is np or len(breaks) > FEW_KNOTS:
        cell = xp.searchsorted(breaks[1:-1], times, side="right", **({} if xp is np else {"method": "scan_unrolled"}))
    else:
        cell = (times[..., None] >= breaks[1:-1]).sum(axis=-1, dtype="int32")
    return cell, (times - _rows(breaks, cell)) / _rows(xp.diff(breaks), cell)


def powers(base: Float[Array, "*time"], count: int) -> Float[Array, "*time power"]:
    """Powers 0 to count - 1 by repeated squaring: one fused loop, with a finite gradient at 0."""
    xp, exponents = namespace(base), np.arange(count)
    result, square = 1, base[..., None]
    for bit in range((count - 1).bit_length()):
        result, square = result * xp.where(exponents >> bit & 1, square, 1), square * square
    return result  # type: ignore[return-value]


def _horner(
    polynomials: Float[Array, "power cell basis"], cell: Int[Array, "*time"], place: Float[Array, "*time"]
) -> Array:
    total = _rows(polynomials[-1], cell)
    for power in reversed(range(len(polynomials) - 1)):
        total = total * place[..., None] + _rows(polynomials[power], cell)
    return total


_differentiable_horner = jax.custom_jvp(_horner)


@_differentiable_horner.defjvp
def _horner_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Autodiff would keep every step of Horner's rule, and take twice as long."""
    (polynomials, cell, place), (d_polynomials, _, d_place) = primals, tangents
    slopes = _horner(polynomials[1:] * jnp.arange(1, len(polynomials), dtype=place.dtype)[:, None, None], cell, place)
    reshaped = sum(_rows(own, cell) * (place**power)[..., None] for power, own in enumerate(d_polynomials))
    return _horner(*primals), slopes * d_place[..., None] + reshaped


class SplineTable(NamedTuple):
    """Each function's integral from the window's start, as a polynomial of the place in each interval."""

    breaks: Float[Array, " break"]
    polynomials: Float[Array, "power cell basis"]

    @property
    def n_cells(self) -> int:
        return len(self.breaks) - 1

    def antiderivative(self, times: Float[Array, "*time"]) -> Any:
        cell, place = locate(self.breaks, times)
        return (_horner if namespace(place) is np else _differentiable_horner)(self.polynomials, cell, place)

    def product_terms(self, times: Float[Array, "*time"]) -> tuple[Int[Array, "*time"], Float[Array, "*time term"]]:
        cell, place = locate(self.breaks, times)
        return cell, powers(place, 2 * len(self.polynomials) - 2)

    def evaluate(self, times: Float[np.ndarray, " time"]) -> Evaluation:
        """Sorted by interval, the times need no look-up: each interval is one matrix product."""
        breaks, polynomials = map(np.asarray, self)
        if len(breaks) <= FEW_KNOTS:
            cells = (times >= breaks[1:-1, None]).view(np.uint8).sum(axis=0, dtype=np.uint8)
        else:
            cells = np.searchsorted(breaks[1:-1], times, side="right").astype(np.uint16)
        order = np.argsort(cells, kind="stable")
        edges, times = cells.take(order).searchsorted(np.arange(len(breaks), dtype=cells.dtype)), times.take(order)
        terms, integrals = (
            np.empty((2 * len(polynomials) - 2, len(times))),
            np.empty((polynomials.shape[2], len(times))),
        )
        terms[0] = 1
        runs = [(cell, slice(edges[cell], edges[cell + 1])) for cell in np.flatnonzero(edges[1:] > edges[:-1]).tolist()]
        for cell, run in runs:
            np.divide(times[run] - breaks[cell], breaks[cell + 1] - breaks[cell], out=terms[1, run])
        for power in range(2, len(terms)):
            np.multiply(terms[power - 1], terms[1], out=terms[power])
        for cell, run in runs:
            np.matmul(polynomials[:, cell].T, terms[: len(polynomials), run], out=integrals[:, run])
        return Evaluation(order, edges, terms, integrals)
