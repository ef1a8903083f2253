"""Any JAX function of time as a basis. On each cell it is interpolated by a polynomial, whose integrals are exact."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from cfda_jax.arrays import namespace, precise, ratio
from cfda_jax.basis.base import Basis, BoundBasis, Integrator
from cfda_jax.basis.spline_table import SplineTable, locate, powers
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window
from cfda_jax.errors import DataError, check_count, show, warn
from cfda_jax.pytrees import Leaf, as_pytree, static

# The polynomials have so many coefficients. Gauss's points lie inside a cell, so a function may jump between cells.
ORDER = 6
NODES = (np.polynomial.legendre.leggauss(ORDER)[0] + 1) / 2
_VALUES_TO_COEFFICIENTS = np.linalg.inv(np.vander(NODES, increasing=True))
# Unless their number is given, there are so many cells, which are halved until they hold the function.
LEAST_CELLS = 32
MAX_CELLS = 4096
# They are compared with the function at so many other points of each cell, and may miss it by this share of its size.
N_CHECKS = 16
CHECK_POINTS = (np.arange(N_CHECKS) + 0.5) / N_CHECKS
MAX_RELATIVE_ERROR = 5e-3

Function: TypeAlias = Callable[[PyTree, Float[Array, ""]], Float[Array, " basis"]]
"""The user's function, from its parameters and a place u in the window to the values of all basis functions."""
Table: TypeAlias = Float[Leaf, "cell power basis"]
"""The coefficients of each function's polynomial on each of equal cells, in the place from 0 to 1 within the cell."""


def tabulated(table: Table, places: Any) -> Any:
    """Evaluate a table's polynomials at places in the window. A saved model has this as its function."""
    xp = namespace(table, places)
    cells, places_in_cell = locate(np.linspace(0, 1, len(table) + 1), xp.asarray(places))
    return (xp.asarray(table)[cells] * powers(places_in_cell, ORDER)[..., None]).sum(axis=-2)


def _is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _require_finite(values: Float[np.ndarray, "cell point basis"], places: Float[np.ndarray, "cell point"]) -> None:
    faults = np.argwhere(~np.isfinite(values))
    if len(faults):
        cell, point, function = faults[0]
        raise DataError(
            f"Basis function {function} is {values[cell, point, function]} at u = {places[cell, point]:.3g}.",
            "Give a function that is finite for all u between 0 and 1, and check its parameters.",
        )


class _Interpolation(NamedTuple):
    """The polynomials that stand for the functions, and how well they do for the function that they miss most."""

    table: Table
    worst_function: int
    relative_error: float
    """The root mean square of the error, over that of the function."""
    worst_place: float


def _interpolate(
    values: Float[np.ndarray, "cell point basis"], places: Float[np.ndarray, "cell point"]
) -> _Interpolation:
    """Fit polynomials to the values at each cell's `NODES`, which come first, and check them on the other values."""
    table = _VALUES_TO_COEFFICIENTS @ values[:, :ORDER]
    check_places = places[:, ORDER:]
    errors = tabulated(table, check_places) - values[:, ORDER:]
    relative_errors = np.sqrt(ratio(np.square(errors).mean(axis=(0, 1)), np.square(values).mean(axis=(0, 1))))
    worst_function = int(relative_errors.argmax())
    worst_place = check_places.ravel()[np.abs(errors[..., worst_function]).argmax()]
    return _Interpolation(table, worst_function, relative_errors[worst_function], worst_place)


@as_pytree
@dataclass(frozen=True, eq=False)
class BoundFunction(BoundBasis):
    """A user's function on a window, as polynomials on so many equal `cells`.

    The table of these is computed from the parameters at each use, so that gradients reach them. Only a basis that has
    been `checked` keeps its table. That is no field, so a copy with other parameters never inherits it.
    """

    parameters: PyTree
    function: Function = static()
    cells: int = static()
    window: Window = static()

    def _in_every_cell(self, points: Float[np.ndarray, " point"]) -> Float[np.ndarray, "cell point"]:
        """Convert points from 0 to 1 within a cell to places in the window, for all cells."""
        return (np.arange(self.cells)[:, None] + points) / self.cells

    def _evaluate(self, places: Float[np.ndarray, "cell point"]) -> Float[Array, "cell point basis"]:
        """Call the user's function, and raise unless it gives a vector of real numbers at each place."""
        flat_places = jnp.asarray(places).ravel()

        def at_place(place: Float[Array, ""]) -> Float[Array, " basis"]:
            return jnp.asarray(self.function(self.parameters, place))

        try:
            values = jax.vmap(at_place)(flat_places)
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
        return values.astype(flat_places.dtype).reshape(*places.shape, -1)

    @property
    def _checked_table(self) -> Table | None:
        """The table that `checked` has kept, if any."""
        return vars(self).get("_kept_table")

    def _keep_table(self, table: Table) -> Self:
        # The dataclass is frozen, so the table goes straight into the instance's dictionary.
        vars(self)["_kept_table"] = table
        return self

    def _table(self) -> Table:
        if self._checked_table is not None:
            return self._checked_table
        if self.function is tabulated:
            return self.parameters
        at_nodes = self._evaluate(self._in_every_cell(NODES))
        return jnp.matmul(_VALUES_TO_COEFFICIENTS, at_nodes, precision="highest")

    def checked(self, may_refine: bool = False) -> Self:
        """Compare the polynomials with the function, and give a basis that keeps them on the host, in float64.

        If they miss it, the cells are halved where `may_refine` allows, and otherwise there is a warning. A function of
        tracers can be neither checked nor kept.
        """
        if self._checked_table is not None or self.function is tabulated or _is_traced(self.parameters):
            return self
        places = self._in_every_cell(np.append(NODES, CHECK_POINTS))
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            device_values = self._evaluate(places)
        if _is_traced(device_values):
            return self
        values = np.asarray(device_values)
        _require_finite(values, places)

        interpolation = _interpolate(values, places)
        if interpolation.relative_error > MAX_RELATIVE_ERROR:
            if may_refine and self.cells < MAX_CELLS:
                return replace(self, cells=2 * self.cells).checked(may_refine)
            warn(
                f"Basis function {interpolation.worst_function} has more detail than {self.cells} cells hold: their "
                f"polynomials miss it by {interpolation.relative_error:.1%} of its size, most near "
                f"u = {interpolation.worst_place:.3g}. The model uses the polynomials. A function may jump between "
                "two cells, but not inside one."
            )
        return replace(self)._keep_table(interpolation.table)

    @property
    def size(self) -> int:
        if self._checked_table is not None:
            return self._checked_table.shape[-1]
        return jax.eval_shape(BoundFunction._table, self).shape[-1]

    def on_unit_window(self) -> Self:
        basis = super().on_unit_window()
        return basis if self._checked_table is None else basis._keep_table(self._checked_table)

    @precise
    def __call__(self, times: Any) -> Any:
        return tabulated(self._table(), self._places(times))

    def integrator(self) -> Integrator:
        table = self._table()
        xp = namespace(table)
        # From a cell's start, the integral of u^p over time is width * u^(p + 1) / (p + 1).
        width = self.length / self.cells
        cell_integrals = table * width / xp.arange(1, ORDER + 1, dtype=table.dtype)[:, None]
        breaks = xp.linspace(*self.window, self.cells + 1, dtype=table.dtype)
        return SplineTable.from_cell_integrals(breaks, cell_integrals)

    def _saved_fields(self) -> dict[str, Any]:
        return {"table": self.checked()._table(), "window": self.window}

    @classmethod
    def _from_saved_fields(cls, fields: dict[str, Any]) -> Self:
        table = fields["table"]
        return cls(parameters=table, function=tabulated, cells=len(table), window=fields["window"])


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
        basis = BoundFunction(parameters, self.function, int(cells), window)
        return basis.checked(may_refine=self.cells is None)

    def _saved_fields(self) -> dict[str, Any]:
        return {"table": self._bind((0.0, 1.0), None)._table()}

    @classmethod
    def _from_saved_fields(cls, fields: dict[str, Any]) -> Self:
        table = fields["table"]
        return cls(function=tabulated, parameters=table, cells=len(table))
