"""Exact integrals of piecewise polynomials and of their products, at many times.

The breaks cut the window into cells. Within a cell, each function is a polynomial in the place u, which runs from 0 at
the cell's start to 1 at its end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import as_columns, namespace, precise
from cfda_jax.basis.base import ProductTerms

# With up to so many breaks, a kernel compares each time with all of them in place of a search.
FEW_BREAKS = 40


def _take_rows(table: Any, cells: Any) -> Any:
    """Give `table[cells]` without the checks of an index, which would be most of a small kernel's code."""
    if namespace(table, cells) is np:
        return table[cells]
    return jnp.asarray(table).at[cells].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Location(NamedTuple):
    """Where some times lie among the breaks."""

    cells: Int[Array, "*time"]
    places: Float[Array, "*time"]
    """The place u within the cell."""


def locate(breaks: Any, times: Any) -> Location:
    """Find the cell of each time, and its place in it. A time at an inner break is in the cell that starts there."""
    xp = namespace(breaks, times)
    breaks = xp.asarray(breaks)
    inner_breaks = breaks[1:-1]
    if xp is np:
        cells = xp.searchsorted(inner_breaks, times, side="right")
    elif len(breaks) > FEW_BREAKS:
        cells = xp.searchsorted(inner_breaks, times, side="right", method="scan_unrolled")
    else:
        cells = (times[..., None] >= inner_breaks).sum(axis=-1, dtype="int32")
    elapsed = times - _take_rows(breaks, cells)
    return Location(cells, places=elapsed / _take_rows(xp.diff(breaks), cells))


def powers(base: Float[Array, "*time"], n_powers: int) -> Float[Array, "*time power"]:
    """Raise to the powers 0 to `n_powers - 1` by repeated squaring: one fused loop, with a finite gradient at 0."""
    xp = namespace(base)
    exponents = np.arange(n_powers)
    product: Any = 1
    square = base[..., None]
    for bit in range((n_powers - 1).bit_length()):
        has_bit = (exponents >> bit) & 1
        product = product * xp.where(has_bit, square, 1)
        square = square * square
    return product


_powers_with_jvp = jax.custom_jvp(powers, nondiff_argnums=(1,))


@_powers_with_jvp.defjvp
@precise
def _powers_jvp(n_powers: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiate u^p as p u^(p - 1), from the powers that are there already."""
    (base,) = primals
    (base_tangent,) = tangents
    values = powers(base, n_powers)
    derivatives = jnp.roll(values, 1, axis=-1) * jnp.arange(n_powers, dtype=base.dtype)
    return values, derivatives * as_columns(base_tangent, n_powers)


def _horner(
    polynomials: Float[Array, "power cell basis"], cells: Int[Array, "*time"], places: Float[Array, "*time"]
) -> Float[Array, "*time basis"]:
    """Evaluate the polynomials of each time's cell at its place, by Horner's rule."""
    values = _take_rows(polynomials[-1], cells)
    for power in reversed(range(len(polynomials) - 1)):
        values = values * places[..., None] + _take_rows(polynomials[power], cells)
    return values


_horner_with_jvp = jax.custom_jvp(_horner)


@_horner_with_jvp.defjvp
@precise
def _horner_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Differentiate in the places and the coefficients. Autodiff would keep every step, and take twice as long."""
    polynomials, cells, places = primals
    polynomial_tangents, _, place_tangents = tangents

    exponents = jnp.arange(1, len(polynomials), dtype=places.dtype)
    derivatives = _horner(polynomials[1:] * exponents[:, None, None], cells, places)
    from_coefficients = sum(
        _take_rows(tangent, cells) * (places**power)[..., None] for power, tangent in enumerate(polynomial_tangents)
    )
    values = _horner(polynomials, cells, places)
    from_places = derivatives * as_columns(place_tangents, derivatives.shape[-1])
    return values, from_places + from_coefficients


class SplineTable(NamedTuple):
    """The `Integrator` of piecewise polynomials."""

    breaks: Float[Array, " break"]
    polynomials: Float[Array, "power cell basis"]
    """The coefficients in u of Phi, each function's integral from the window's start."""

    @classmethod
    def from_cell_integrals(
        cls, breaks: Float[Array, " break"], cell_integrals: Float[Array, "cell power basis"]
    ) -> "SplineTable":
        """Make the table from the coefficients, from power 1 on, of the integrals from each cell's start."""
        xp = namespace(breaks, cell_integrals)
        # At u = 1 a polynomial is the sum of its coefficients. The integral over all earlier cells becomes power 0.
        over_cells = cell_integrals[:-1].sum(axis=1, keepdims=True)
        at_starts = xp.pad(xp.cumsum(over_cells, axis=0), ((1, 0), (0, 0), (0, 0)))
        polynomials = xp.concatenate([at_starts, cell_integrals], axis=1)
        return cls(breaks, xp.swapaxes(polynomials, 0, 1))

    @property
    def n_cells(self) -> int:
        return len(self.breaks) - 1

    @property
    def order(self) -> int:
        """The functions' degree plus one, which is the degree of Phi."""
        return len(self.polynomials) - 1

    def antiderivative(self, times: Float[Array, "*time"]) -> Any:
        cells, places = locate(self.breaks, times)
        horner = _horner if namespace(places) is np else _horner_with_jvp
        return horner(self.polynomials, cells, places)

    def product_terms(self, times: Float[Array, "*time"]) -> ProductTerms:
        """Give the powers of u up to 2 * order - 1, which is the degree of the antiderivative of phi phi'."""
        cells, places = locate(self.breaks, times)
        raise_to_powers = powers if namespace(places) is np else _powers_with_jvp
        return ProductTerms(cells, terms=raise_to_powers(places, 2 * self.order))

    def products(self, sums: Float[Array, "*batch cell term"]) -> Float[Array, "*batch basis basis"]:
        """Compute the integral of phi phi' over sojourns, from the integrals of the powers of u in each cell.

        In a cell of width h, phi = D' (1, u, u^2, ...) / h, where D holds the coefficients of dPhi/du. So the cell
        adds D' H D, where H[a, b] is the integral of u^(a + b) du over the sojourns, divided by h.
        """
        xp = namespace(self.breaks, sums)
        order, n_cells, n_basis = self.polynomials[1:].shape
        exponents = np.arange(1, 2 * order, dtype=sums.dtype)

        # A sojourn that runs through a cell's end leaves it at u = 1, where all powers are 1. The first term counts
        # ends minus starts, so the weight of these sojourns is its sum over all later cells.
        running_through = xp.cumsum(sums[..., ::-1, 0], axis=-1)[..., ::-1] - sums[..., 0]
        power_differences = sums[..., 1:] + running_through[..., None]
        power_integrals = power_differences / (exponents * xp.diff(self.breaks)[:, None])
        hankel = power_integrals[..., np.add.outer(np.arange(order), np.arange(order))]

        derivatives = xp.swapaxes(self.polynomials[1:], 0, 1) * exponents[:order, None]
        left_products = xp.einsum("...cab,cbj->...jca", hankel, derivatives)
        left_products = left_products.reshape(*sums.shape[:-2], n_basis, n_cells * order)
        products = left_products @ derivatives.reshape(-1, n_basis)
        # Rounding leaves the two triangles slightly unequal.
        return (products + products.mT) / 2
