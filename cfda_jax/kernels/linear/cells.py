"""The regression whose response y is the share of each cell of time that a path spends in each state.

Entering a state at the place u of cell k adds 1 - u to that cell's share, and 1 to those of all later cells. Leaving it
takes as much away. So the differences between neighbouring cells gain only 1 - u at k and u at k + 1. For whole paths
these differences are summed, and no path's y is ever formed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import outer, ratio
from cfda_jax.basis.spline_table import locate
from cfda_jax.data.packed import Padded, WithValues, as_padded
from cfda_jax.kernels.censoring.jackknife import Grouping
from cfda_jax.kernels.folds import Fold
from cfda_jax.kernels.linear.regression import RegressionSums, solve_normal_equations
from cfda_jax.pytrees import Leaf, as_pytree, static

# An update of the table of differences covers two neighbouring cells, and all columns.
_PAIRS_OF_CELLS = jax.lax.ScatterDimensionNumbers(
    update_window_dims=(2, 3), inserted_window_dims=(), scatter_dims_to_operand_dims=(0,)
)


@as_pytree
@dataclass(frozen=True, eq=False)
class CellInputs:
    """What the pass needs besides the tiles."""

    edges: Float[Leaf, " cell+1"]
    n_states: int = static()
    n_columns: int = static()
    n_groups: tuple[int, ...] = static()
    """The number of groups in each of the tiles' groupings."""


class _GroupSums(NamedTuple):
    """The running sums of one grouping."""

    column_products: Float[Array, "group column column"]
    """The sum of w c c'."""
    differences: Float[Array, "group state cell+1 column"]
    """The sum of w c times the difference of y between a cell and the one before."""


def _zero_sums(inputs: CellInputs) -> list[_GroupSums]:
    n_columns = inputs.n_columns
    return [
        _GroupSums(
            column_products=jnp.zeros((n_groups, n_columns, n_columns)),
            differences=jnp.zeros((n_groups, inputs.n_states, len(inputs.edges), n_columns)),
        )
        for n_groups in inputs.n_groups
    ]


def _add_to_groups(
    sums: _GroupSums, paths: Padded, columns: Float[Array, "path column"], grouping: Grouping, inputs: CellInputs
) -> _GroupSums:
    weighted_columns = columns * grouping.weights[:, None]
    column_products = sums.column_products.at[grouping.groups].add(outer(weighted_columns, columns))

    cells, places = locate(inputs.edges, paths.times)
    changes = jnp.stack([1 - places, places], axis=-1)[..., None] * weighted_columns[:, None, None]
    # Each record enters its own state, but for the last, and leaves that of the record before.
    stays = paths.states[:, :-1].astype(jnp.int32)
    entered = jnp.pad(stays, ((0, 0), (0, 1)), constant_values=-1)
    left = jnp.pad(stays, ((0, 0), (1, 0)), constant_values=-1)
    table = sums.differences.reshape(-1, inputs.n_columns)

    def rows_in(states: Int[Array, "path record"]) -> Int[Array, "path record 1"]:
        """Find the records' rows of the table. One that changes nothing gets a row beyond it, and is dropped."""
        rows = (grouping.groups[:, None] * inputs.n_states + states) * len(inputs.edges) + cells
        return jnp.where((states >= 0) & (entered != left), rows, len(table))[..., None]

    table = jax.lax.scatter_add(table, rows_in(entered), changes, _PAIRS_OF_CELLS, mode="drop")
    table = jax.lax.scatter_sub(table, rows_in(left), changes, _PAIRS_OF_CELLS, mode="drop")
    return _GroupSums(column_products, table.reshape(sums.differences.shape))


def _add_sums(by_grouping: list[_GroupSums], tile: WithValues, inputs: CellInputs) -> list[_GroupSums]:
    columns, groupings = tile.values
    paths = as_padded(tile.paths)
    return [
        _add_to_groups(sums, paths, columns, grouping, inputs)
        for sums, grouping in zip(by_grouping, groupings, strict=True)
    ]


def _accumulate(sums: _GroupSums) -> Float[Array, "group column column+feature"]:
    """Turn the differences into each group's sum of w c (c, y)'."""
    n_groups, _, n_edges, n_columns = sums.differences.shape
    is_up_to_cell = jnp.tri(n_edges - 1, n_edges)
    shares = jnp.einsum("gxea,ke->gaxk", sums.differences, is_up_to_cell)
    return jnp.concatenate([sums.column_products, shares.reshape(n_groups, n_columns, -1)], axis=-1)


def _finish_sums(by_grouping: list[_GroupSums], inputs: CellInputs) -> RegressionSums:
    tables = [_accumulate(sums) for sums in by_grouping]
    return RegressionSums(total=tables[-1].sum(axis=0), response_squares=jnp.nan, by_group=tables[0])


CELL_SUMS = Fold(_zero_sums, _add_sums, finish=_finish_sums)
"""The `RegressionSums` of tiles whose values are the paths' columns and one or two `Grouping`s, without the squares.

The first grouping is that of the errors. The last has the case weights, and gives the total.
"""


class CellEffects(NamedTuple):
    """The mean effects of the formula's columns within cells of time."""

    effects: Float[Leaf, "column state cell"]
    errors: Float[Leaf, "column state cell"]
    correlations: Float[Leaf, "column state cell"]
    """Each estimate's correlation with that of the cell before, or 0 if that has no error."""
    totals: Float[Leaf, "column state"]
    """The effects on the whole time in each state: those of the cells, times their widths."""
    total_errors: Float[Leaf, "column state"]


def _previous_cell(by_cell: Float[Array, "*batch cell"]) -> Float[Array, "*batch cell"]:
    """Move each number on by one cell. The first cell gets the last one's, which has no meaning."""
    return jnp.roll(by_cell, 1, axis=-1)


def cell_effects(
    sums: RegressionSums,
    to_user_units: Float[Array, "column column"],
    squared_weights: float | None,
    widths: Float[Array, " cell"],
) -> CellEffects:
    """Compute the effects and their errors from sums whose y is the share of each cell that is spent in each state.

    The sandwich sees no variance in a small level whose members all miss a rare state. So a variance is at least what
    it would be if all varied alike: the pooled variance of the residuals, times the column's leverage.
    `squared_weights` is the sum of w^2 over the individuals, or None if the groups are units.
    """
    estimate = solve_normal_equations(sums, to_user_units)
    # The first contrast picks the intercept's column, whose scores are the groups' sums of residuals.
    contrasts = jnp.vstack([jnp.eye(1, sums.n_columns), estimate.bread])

    def sandwich(block: RegressionSums) -> tuple[Array, Array, Array]:
        influences = block.influences(contrasts, estimate.coefficients, len(widths))
        variances = jnp.square(influences).sum(axis=0)
        covariances = (influences * _previous_cell(influences)).sum(axis=0)
        total_variances = jnp.square(influences @ widths).sum(axis=0)
        return variances, covariances, total_variances

    squares, lagged_products, total_squares = sums.sum_over_groups(sandwich)
    residual_squares = squares[0]
    variances = squares[1:]
    covariances = lagged_products[1:]
    correlations = ratio(covariances, jnp.sqrt(variances * _previous_cell(variances))).at[..., 0].set(0)

    group_weights = sums.group_weights
    weight_squares = group_weights @ group_weights if squared_weights is None else squared_weights
    pooled_variances = residual_squares / weight_squares
    column_sums = sums.by_group[:, 0, : sums.n_columns]
    leverages = jnp.square(column_sums @ estimate.bread.T).sum(axis=0)
    errors = jnp.sqrt(jnp.maximum(variances, leverages[:, None, None] * pooled_variances))
    total_errors = jnp.sqrt(jnp.maximum(total_squares[1:], leverages[:, None] * total_squares[0] / weight_squares))

    effects = (to_user_units @ estimate.coefficients).reshape(errors.shape)
    return CellEffects(effects, errors, correlations, effects @ widths, total_errors)
