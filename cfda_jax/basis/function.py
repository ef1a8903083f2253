"""Any JAX function of time as a basis. On each cell it is interpolated by a polynomial, whose integrals are exact."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from cfda_jax.arrays import namespace, ratio
from cfda_jax.basis.base import Basis, BoundBasis, Integrator
from cfda_jax.basis.spline_table import SplineTable, locate, powers
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window
from cfda_jax.errors import DataError, check_count, show, warn
from cfda_jax.pytrees import Leaf, as_pytree, static

# The polynomials have so many coefficients. Gauss's points lie inside a cell, so a function may jump between cells.
ORDER = 6
NODES = (np.polynomial.legendre.leggauss(ORDER)[0] + 1) / 2
_TO_COEFFICIENTS = np.linalg.inv(np.vander(NODES, increasing=True))
# Unless their number is given, there are so many cells, which are halved until they hold the function.
LEAST_CELLS = 32
MAX_CELLS = 4096
# They are compared with the function at so many other points of each cell, and may miss it by this share of its size.
CHECKS = 16
MAX_MISS = 5e-3
Function: TypeAlias = Callable[[PyTree, Float[Array, ""]], Float[Array, " basis"]]
Table: TypeAlias = Float[Leaf, "cell power basis"]


def tabulated(table: Table, places: Any) -> Any:
    """The function that a table stands for. A saved model has this in place of the user's."""
    xp = namespace(table, places)
    cell, place = locate(np.linspace(0, 1, len(table) + 1), xp.asarray(places))
    return (xp.asarray(table)[cell] * powers(place, ORDER)[..., None]).sum(axis=-2)


def _is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@as_pytree
@dataclass(frozen=True, eq=False)
class BoundFunction(BoundBasis):
    parameters: PyTree
    function: Function = static()
    cells: int = static()
    window: Window = static()

    def _values(self, inside: np.ndarray) -> Float[Array, "cell place basis"]:
        """At these places inside each cell."""
        places = jnp.asarray((np.arange(self.cells)[:, None] + inside) / self.cells)

        def at(place: Float[Array, ""]) -> Float[Array, " basis"]:
            return jnp.asarray(self.function(self.parameters, place))

        try:
            values = jax.vmap(at)(places.ravel())
        except (TypeError, ValueError, IndexError) as error:
            raise DataError(
                f"The basis's function fails on a place u: {str(error).splitlines()[0]}",
                "Write function(parameters, u) with jax.numpy, for one number u from 0 to 1, and without Python's if.",
            ) from error
        if values.ndim != 2 or not values.shape[1] or jnp.iscomplexobj(values):
            raise DataError(
                f"For one place u, the basis's function gives {values.dtype} of shape {values.shape[1:]}.",
                "Give a vector of real numbers, one for each basis function, such as jnp.stack([1, u]).",
            )
        return values.astype(places.dtype).reshape(*places.shape, -1)

    def _table(self) -> Table:
        if "_checked" in vars(self):
            return vars(self)["_checked"]
        if self.function is tabulated:
            return self.parameters
        return jnp.matmul(_TO_COEFFICIENTS, self._values(NODES), precision="highest")

    def _with_table(self, table: np.ndarray) -> Self:
        vars(self)["_checked"] = table
        return self

    def checked(self, may_refine: bool = False) -> Self:
        """Keep its table on the host, in float64. A function of tracers can be neither checked nor kept."""
        if "_checked" in vars(self) or self.function is tabulated or _is_traced(self.parameters):
            return self
        inside = np.append(NODES, (np.arange(CHECKS) + 0.5) / CHECKS)
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            found = self._values(inside)
        if _is_traced(found):
            return self
        values = np.asarray(found)
        places = (np.arange(self.cells)[:, None] + inside) / self.cells
        if len(faults := np.argwhere(~np.isfinite(values))):
            cell, place, number = faults[0]
            raise DataError(
                f"Basis function {number} is {values[cell, place, number]} at u = {places[cell, place]:.3g}.",
                "Give a function that is finite for all u between 0 and 1, and check its parameters.",
            )
        table = _TO_COEFFICIENTS @ values[:, :ORDER]
        errors = tabulated(table, places[:, ORDER:]) - values[:, ORDER:]
        misses = np.sqrt(ratio(np.square(errors).mean(axis=(0, 1)), np.square(values).mean(axis=(0, 1))))
        if misses.max() > MAX_MISS and may_refine and self.cells < MAX_CELLS:
            return replace(self, cells=2 * self.cells).checked(may_refine)
        if misses.max() > MAX_MISS:
            worst = int(misses.argmax())
            where = places[:, ORDER:].ravel()[np.abs(errors[..., worst]).argmax()]
            warn(
                f"Basis function {worst} has more detail than {self.cells} cells hold: their polynomials miss it by "
                f"{misses.max():.1%} of its size, most near u = {where:.3g}. The model uses the polynomials. A "
                "function may jump between two cells, but not inside one."
            )
        return replace(self)._with_table(table)

    @property
    def size(self) -> int:
        return self._table().shape[-1]

    def on_unit_window(self) -> Self:
        unit = super().on_unit_window()
        return unit._with_table(self._table()) if "_checked" in vars(self) else unit

    def __call__(self, times: Any) -> Any:
        return tabulated(self._table(), (namespace(times).asarray(times) - self.window[0]) / self.length)

    def integrator(self) -> Integrator:
        table = self._table()
        xp = namespace(table)
        rises = table * (self.length / self.cells) / xp.arange(1, ORDER + 1, dtype=table.dtype)[:, None]
        return SplineTable.of(xp.linspace(*self.window, self.cells + 1, dtype=table.dtype), rises)

    def _saved_fields(self) -> dict[str, Any]:
        return {"table": self.checked()._table(), "window": self.window}

    @classmethod
    def _from_saved_fields(cls, fields: dict[str, Any]) -> Self:
        return cls(fields["table"], tabulated, len(fields["table"]), fields["window"])


class FunctionBasis(Basis):
    """Any JAX function of time, such as a small network, wavelets or exponentials.

    Bound to a window it is a pytree whose leaves are the `parameters`, so the kernels are differentiable in them. A
    saved model holds its values, and no code.

    Parameters
    ----------
    function : callable
        `function(parameters, u)` gives the vector of the basis functions' values at one place u, which runs from 0 at
        the window's start to 1 at its end.
    parameters : pytree or None
        The function's first argument. `cf.learn_basis` fits it to a cohort.
    cells : int or None
        The number of equal cells, on each of which a polynomial of degree 5 stands for the function. None takes 32,
        and doubles that until the polynomials hold the function.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> import jax.numpy as jnp
    >>> decays = cf.FunctionBasis(lambda rates, u: jnp.exp(-rates * u), jnp.array([0.0, 1.0]))
    >>> decays.bind((0, 10))(10.0).round(3)
    array([1.   , 0.368])
    """

    def __init__(self, function: Function, parameters: PyTree = None, cells: int | None = None) -> None:
        self.function = function
        self.parameters = parameters
        self.cells = cells

    def _bind(self, window: Window, records: Records | None) -> BoundFunction:
        cells = LEAST_CELLS if self.cells is None else self.cells
        check_count("cells", cells, most=MAX_CELLS)
        if not callable(self.function):
            raise DataError(f"function is {show(self.function)}.", "Give function(parameters, u).")
        if self.function is tabulated and cells != len(self.parameters):
            raise DataError("A basis that was loaded from a file keeps its cells.", "Give the function itself again.")
        # A Python number has no dtype in which the kernels could take it.
        parameters = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, self.parameters)
        return BoundFunction(parameters, self.function, int(cells), window).checked(may_refine=self.cells is None)

    def _saved_fields(self) -> dict[str, Any]:
        return {"table": self._bind((0.0, 1.0), None)._table()}

    @classmethod
    def _from_saved_fields(cls, fields: dict[str, Any]) -> Self:
        return cls(tabulated, fields["table"], len(fields["table"]))
