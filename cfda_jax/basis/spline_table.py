"""Evaluates the integrals of piecewise polynomials at many times."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import as_columns, namespace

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
_differentiable_powers = jax.custom_jvp(powers, nondiff_argnums=(1,))


@_differentiable_powers.defjvp
def _powers_jvp(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (base,), (change,) = primals, tangents
    values = powers(base, count)
    slopes = jnp.roll(values, 1, axis=-1) * jnp.arange(count, dtype=base.dtype)
    return values, slopes * as_columns(change, count)


@_differentiable_horner.defjvp
def _horner_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Autodiff would keep every step of Horner's rule, and take twice as long."""
    (polynomials, cell, place), (d_polynomials, _, d_place) = primals, tangents
    slopes = _horner(polynomials[1:] * jnp.arange(1, len(polynomials), dtype=place.dtype)[:, None, None], cell, place)
    reshaped = sum(_rows(own, cell) * (place**power)[..., None] for power, own in enumerate(d_polynomials))
    return _horner(*primals), slopes * as_columns(d_place, slopes.shape[-1]) + reshaped


class SplineTable(NamedTuple):
    """Each function's integral from the window's start, as a polynomial of the place in each interval."""

    breaks: Float[Array, " break"]
    polynomials: Float[Array, "power cell basis"]

    @classmethod
    def of(cls, breaks: Float[Array, " break"], rises: Float[Array, "cell power basis"]) -> "SplineTable":
        """From the coefficients, from power 1 on, of the integrals from each interval's start."""
        xp = namespace(breaks, rises)
        passed = xp.pad(xp.cumsum(rises[:-1].sum(axis=1, keepdims=True), axis=0), ((1, 0), (0, 0), (0, 0)))
        return cls(breaks, xp.swapaxes(xp.concatenate([passed, rises], axis=1), 0, 1))

    @property
    def n_cells(self) -> int:
        return len(self.breaks) - 1

    def antiderivative(self, times: Float[Array, "*time"]) -> Any:
        cell, place = locate(self.breaks, times)
        return (_horner if namespace(place) is np else _differentiable_horner)(self.polynomials, cell, place)

    def product_terms(self, times: Float[Array, "*time"]) -> tuple[Int[Array, "*time"], Float[Array, "*time term"]]:
        cell, place = locate(self.breaks, times)
        powers_of = powers if namespace(place) is np else _differentiable_powers
        return cell, powers_of(place, 2 * len(self.polynomials) - 2)

    def products(self, sums: Float[Array, "*batch cell term"]) -> Float[Array, "*batch basis basis"]:
        xp = namespace(self.breaks, sums)
        order, n_cells, size = self.polynomials[1:].shape
        exponents = np.arange(1, 2 * order, dtype=sums.dtype)
        # The weight of the sojourns that run through an interval's end is the net count of later ends.
        through = xp.cumsum(sums[..., ::-1, 0], axis=-1)[..., ::-1] - sums[..., 0]
        power_integrals = (sums[..., 1:] + through[..., None]) / (exponents * xp.diff(self.breaks)[:, None])
        hankel = power_integrals[..., np.add.outer(np.arange(order), np.arange(order))]
        slopes = xp.swapaxes(self.polynomials[1:], 0, 1) * exponents[:order, None]
        halves = xp.einsum("...cab,cbj->...jca", hankel, slopes).reshape(*sums.shape[:-2], size, n_cells * order)
        products = halves @ slopes.reshape(-1, size)
        return (products + products.mT) / 2
