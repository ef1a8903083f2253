"""Least squares from sums, with the sandwich and the tests that the groups' parts of these sums give."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import outer, ratio
from cfda_jax.data.packed import Paths, WithValues
from cfda_jax.kernels.censoring.jackknife import Grouping, PseudoValues
from cfda_jax.kernels.components.integrals import Features, integrals
from cfda_jax.kernels.folds import Fold
from cfda_jax.pytrees import Leaf


class Integrals(NamedTuple):
    """Each whole path's V."""

    features: Features

    def __call__(self, paths: Paths) -> Float[Array, "path state basis"]:
        V = integrals(paths, self.features).astype(paths.weights.dtype) * self.features.scale
        return V.reshape(len(V), self.features.n_states, -1)


class Regressing(NamedTuple):
    responses: Integrals | PseudoValues
    whitening: Float[Leaf, "basis basis"]
    """It takes V to orthonormal coordinates, y."""
    shape: Float[Leaf, "0 group column state"]
    """Only its axes count."""


class RegressionSums(NamedTuple):
    """Weighted sums of the columns x times (x, y)."""

    total: Float[Leaf, "column column+feature"]
    yy: Float[Leaf, ""]
    groups: Float[Leaf, "group column column+feature"]
    """With the weights that count for errors."""

    @property
    def xx(self) -> Float[Leaf, "column column"]:
        return self.total[:, : len(self.total)]

    @property
    def xy(self) -> Float[Leaf, "column feature"]:
        return self.total[:, len(self.total) :]

    def scores(self, rows: Float[Array, "row column"], coefficients: Array) -> Float[Array, "group row feature"]:
        """Each group's x times its residuals, in these combinations of the columns."""
        by_x, by_y = jnp.split(jnp.einsum("ra,gab->grb", rows, self.groups), [len(self.total)], axis=-1)
        return by_y - by_x @ coefficients


def _no_sums(inputs: Regressing) -> RegressionSums:
    _, n_groups, size, n_states = inputs.shape.shape
    groups = jnp.zeros((n_groups, size, size + n_states * len(inputs.whitening)))
    return RegressionSums(groups[0], jnp.zeros(()), groups)


def _add_sums(sums: RegressionSums, tile: WithValues, inputs: Regressing) -> RegressionSums:
    columns: Float[Array, "path column"]
    membership: Grouping
    columns, membership = tile.values
    y = (inputs.responses(tile.paths) @ inputs.whitening.T).reshape(len(columns), -1)
    both = jnp.concatenate([columns, y], axis=1)
    return RegressionSums(
        sums.total + (columns * tile.weights[:, None]).T @ both,
        sums.yy + tile.weights @ jnp.square(y).sum(axis=1),
        sums.groups.at[membership.groups].add(outer(columns * membership.weights[:, None], both)),
    )


REGRESSION_SUMS = Fold(_no_sums, _add_sums)
"""Each tile comes with its columns and its `Grouping`."""


class LeastSquares(NamedTuple):
    coefficients: Float[Leaf, "column state basis"]
    covariances: Float[Leaf, "column state basis basis"]
    freedom: Float[Leaf, " column"]
    """Satterthwaite's degrees, for each column's sandwich: about the number of groups that it rests on."""
    total: Float[Leaf, ""]
    residual: Float[Leaf, ""]
    """The sums of squares."""
    n_groups: Int[Leaf, ""]
    """Those that have any weight."""


def least_squares(
    sums: RegressionSums, to_user_units: Float[Array, "column column"], whitening: Float[Array, "basis basis"]
) -> LeastSquares:
    """The coefficients of the formula's own columns in the basis, with their sandwich."""
    size = len(sums.xx)
    inverse = jnp.linalg.inv(sums.xx)
    scaled = inverse @ sums.xy
    bread = to_user_units @ inverse

    def sandwich(row: Float[Array, " column"]) -> Float[Array, "state basis basis"]:
        influences = sums.scores(row[None], scaled).reshape(len(sums.groups), -1, len(whitening))
        return whitening.T @ jnp.einsum("gxa,gxb->xab", influences, influences) @ whitening

    weights = sums.groups[:, 0, 0]
    shares = jnp.einsum("ja,gab,jb->jg", bread, sums.groups[..., :size], bread) * weights
    return LeastSquares(
        (to_user_units @ scaled).reshape(size, -1, len(whitening)) @ whitening,
        jax.lax.map(sandwich, bread),
        shares.sum(axis=1) ** 2 / jnp.square(shares).sum(axis=1),
        sums.yy - jnp.square(sums.xy[0]).sum() / sums.xx[0, 0],
        sums.yy - (scaled * sums.xy).sum(),
        jnp.count_nonzero(weights),
    )


def folded(sums: RegressionSums, groups: Int[Array, " group"], count: int) -> RegressionSums:
    """With each group added to one of so many."""
    return sums._replace(groups=jax.ops.segment_sum(sums.groups, groups, count))


def added_squares(
    sums: RegressionSums,
    places: Int[Array, " tested"],
    others: Int[Array, " other"],
    multipliers: Float[Array, "resample group"],
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """What these columns add to the sum of squares of the others, and its p-value.

    Without them the groups' scores have mean 0, whatever their variances. So multiplying each by a random sign gives
    the sum of squares that chance would.
    """
    inverse = jnp.linalg.inv(sums.xx)[places]
    scoring = solve_triangular(jnp.linalg.cholesky(inverse[:, places]), inverse, lower=True)
    explained = jnp.square(scoring @ sums.xy).sum()
    without = jnp.linalg.solve(sums.xx[others][:, others], sums.xy[others])
    scores = sums.scores(scoring, jnp.zeros_like(sums.xy).at[others].set(without)).reshape(len(sums.groups), -1)
    # Fitting the other columns has made the residuals smaller.
    count = jnp.count_nonzero(sums.groups[:, 0, 0])
    chance = jnp.square(multipliers @ scores).sum(axis=1) * count / jnp.maximum(1, count - len(others))
    return explained, (1 + jnp.count_nonzero(chance >= explained * (1 - 1e-10) - 1e-20 * sums.yy)) / (1 + len(chance))


class CellEffects(NamedTuple):
    effects: Float[Leaf, "column state cell"]
    errors: Float[Leaf, "column state cell"]
    correlations: Float[Leaf, "column state cell"]
    """Of each estimate with that of the cell before, or 0 if that has no error."""


def cell_effects(
    sums: RegressionSums, to_user_units: Float[Array, "column column"], squared_weights: float | None, n_cells: int
) -> CellEffects:
    """From the sums of the shares of each cell that are spent in each state.

    The sandwich sees no variance in a small level whose members all miss a rare state. So an error is at least what it
    would be if all varied alike. `squared_weights` is their sum over the individuals, or None if the groups are units.
    """
    size = len(sums.xx)
    inverse = jnp.linalg.inv(sums.xx)
    scaled = inverse @ sums.xy
    bread = to_user_units @ inverse

    def products(row: Float[Array, " column"]) -> tuple[Float[Array, "state cell"], Float[Array, "state cell"]]:
        influences = sums.scores(row[None], scaled).reshape(len(sums.groups), -1, n_cells)
        return jnp.square(influences).sum(axis=0), (influences * jnp.roll(influences, 1, axis=-1)).sum(axis=0)

    squares, crossed = jax.lax.map(products, jnp.vstack([jnp.eye(1, size), bread]))
    weights = sums.groups[:, 0, 0]
    pooled = squares[0] / (weights @ weights if squared_weights is None else squared_weights)
    leverages = jnp.square(sums.groups[:, 0, :size] @ bread.T).sum(axis=0)
    variances = squares[1:]
    correlations = ratio(crossed[1:], jnp.sqrt(variances * jnp.roll(variances, 1, axis=-1))).at[..., 0].set(0)
    errors = jnp.sqrt(jnp.maximum(variances, leverages[:, None, None] * pooled))
    return CellEffects((to_user_units @ scaled).reshape(errors.shape), errors, correlations)
