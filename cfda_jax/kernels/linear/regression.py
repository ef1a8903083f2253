"""Regression of paths on covariates: least squares from sums, the sandwich, and tests that flip the groups' signs.

An individual has a weight w, the covariates' columns c, of which the first is 1, and a response y, which is its V in
orthonormal coordinates. One pass takes the sums of w c c' and w c y', for the cohort and for each group of individuals.
The estimate, and the score of group g, follow from these:

    B = (sum of w c c')^-1 (sum of w c y'),        S_g = sum over g of w c (y - B'c)'.

The groups are independent, so the sandwich and the tests need only their scores.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import outer
from cfda_jax.data.packed import Paths, WithValues
from cfda_jax.kernels.censoring.jackknife import Grouping, PseudoValues
from cfda_jax.kernels.components.integrals import Features, integrals
from cfda_jax.kernels.devices import TILE_SCALE
from cfda_jax.kernels.folds import Fold, add_trees, largest_divisor
from cfda_jax.pytrees import Leaf

T = TypeVar("T")

# The scores of so many groups stay in a core's cache.
GROUPS_AT_ONCE = 256
# A resample ties with the data if it falls short by at most these shares of the statistic and of the sum of w |y|^2.
RELATIVE_TIE = 1e-10
ABSOLUTE_TIE = 1e-20


class Integrals(NamedTuple):
    """The responses of paths without unknown time: called on a tile, it gives each path's V."""

    features: Features

    def __call__(self, paths: Paths) -> Float[Array, "path state basis"]:
        V = integrals(paths, self.features).astype(paths.weights.dtype) * self.features.scale
        return V.reshape(len(V), self.features.n_states, -1)


class RegressionInputs(NamedTuple):
    """What the pass needs besides the tiles."""

    responses: Integrals | PseudoValues
    """Gives each path's V or, under censoring, its pseudo-value."""
    whitening: Float[Leaf, "basis basis"]
    """Takes a state's part of V to that of y."""
    template: Float[Leaf, "0 group column state"]
    """An empty array. As its shape, the numbers of groups, columns and states are static under `jit`."""


class RegressionSums(NamedTuple):
    """The sums from which the estimate, its errors and the tests follow."""

    total: Float[Leaf, "column column+feature"]
    """The sum of w c (c, y)'."""
    response_squares: Float[Leaf, ""]
    """The sum of w |y|^2."""
    by_group: Float[Leaf, "group column column+feature"]
    """The sum of w c (c, y)' in each group, where w is the weight that counts for errors."""

    @property
    def n_columns(self) -> int:
        return len(self.total)

    @property
    def column_products(self) -> Float[Leaf, "column column"]:
        """The sum of w c c'."""
        return self.total[:, : self.n_columns]

    @property
    def response_products(self) -> Float[Leaf, "column feature"]:
        """The sum of w c y'."""
        return self.total[:, self.n_columns :]

    @property
    def group_weights(self) -> Float[Leaf, " group"]:
        """The sum of w in each group, which is 0 for a spare one."""
        return self.by_group[:, 0, 0]

    def scores(
        self, contrasts: Float[Array, "contrast column"], coefficients: Float[Array, "column feature"]
    ) -> Float[Array, "group contrast feature"]:
        """Compute `contrasts @ S_g` for each group g, with the residuals that these coefficients leave."""
        contrasted = jnp.einsum("ra,gab->grb", contrasts, self.by_group)
        with_columns, with_responses = jnp.split(contrasted, [self.n_columns], axis=-1)
        return with_responses - with_columns @ coefficients

    def influences(
        self, contrasts: Float[Array, "contrast column"], coefficients: Float[Array, "column feature"], n_basis: int
    ) -> Float[Array, "group contrast state basis"]:
        """Give the `scores` by state. For the rows of the bread, they are the groups' influences."""
        return self.scores(contrasts, coefficients).reshape(len(self.by_group), len(contrasts), -1, n_basis)

    def sum_over_groups(self, function: Callable[["RegressionSums"], T]) -> T:
        """Evaluate a function that is a sum over the groups, a block of them at a time."""
        block_size = largest_divisor(len(self.by_group), GROUPS_AT_ONCE * TILE_SCALE.value)
        blocks = self.by_group.reshape(-1, block_size, *self.by_group.shape[1:])

        @jax.jit  # It is needed for its shapes and for the loop, and so is traced only once.
        def block_sum(block: Float[Array, "group column column+feature"]) -> T:
            return function(self._replace(by_group=block))

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(block_sum, blocks[0]))
        return jax.lax.scan(lambda total, block: (add_trees(total, block_sum(block)), None), zeros, blocks)[0]


def _zero_sums(inputs: RegressionInputs) -> RegressionSums:
    _, n_groups, n_columns, n_states = inputs.template.shape
    n_features = n_states * len(inputs.whitening)
    by_group = jnp.zeros((n_groups, n_columns, n_columns + n_features))
    return RegressionSums(total=by_group[0], response_squares=jnp.zeros(()), by_group=by_group)


def _add_sums(sums: RegressionSums, tile: WithValues, inputs: RegressionInputs) -> RegressionSums:
    columns: Float[Array, "path column"]
    grouping: Grouping
    columns, grouping = tile.values
    responses = (inputs.responses(tile.paths) @ inputs.whitening.T).reshape(len(columns), -1)
    augmented = jnp.concatenate([columns, responses], axis=1)

    total = sums.total + (columns * tile.weights[:, None]).T @ augmented
    response_squares = sums.response_squares + tile.weights @ jnp.square(responses).sum(axis=1)
    path_products = outer(columns * grouping.weights[:, None], augmented)
    return RegressionSums(total, response_squares, by_group=sums.by_group.at[grouping.groups].add(path_products))


REGRESSION_SUMS = Fold(_zero_sums, _add_sums)
"""The `RegressionSums` of tiles whose values are the paths' columns and their `Grouping`."""


def merge_groups(sums: RegressionSums, targets: Int[Array, " group"], n_groups: int) -> RegressionSums:
    """Add the sums of each group to those of its target, which is one of `n_groups` larger groups."""
    return sums._replace(by_group=jax.ops.segment_sum(sums.by_group, targets, n_groups))


class Estimate(NamedTuple):
    """The solution of the normal equations."""

    coefficients: Float[Array, "column feature"]
    """B, for the centred and scaled columns that the sums were taken of."""
    bread: Float[Array, "column column"]
    """Row j times S_g is the influence of group g on the effect of column j, in the user's units."""


def solve_normal_equations(sums: RegressionSums, to_user_units: Float[Array, "column column"]) -> Estimate:
    inverse = jnp.linalg.inv(sums.column_products)
    return Estimate(coefficients=inverse @ sums.response_products, bread=to_user_units @ inverse)


def _degrees_of_freedom(sums: RegressionSums, bread: Float[Array, "column column"]) -> Float[Array, " column"]:
    """Compute Satterthwaite's (sum of v_g)^2 / (sum of v_g^2) for each column's sandwich.

    v_g is what group g would add to the variance if all individuals varied alike.
    """
    weights = sums.group_weights
    group_products = sums.by_group[..., : sums.n_columns]
    contributions = jnp.einsum("ja,gab,jb->jg", bread, group_products, bread) * weights
    return contributions.sum(axis=1) ** 2 / jnp.square(contributions).sum(axis=1)


class LeastSquares(NamedTuple):
    """The effects of the formula's columns, in the user's units and as coefficients of the basis."""

    coefficients: Float[Leaf, "column state basis"]
    covariances: Float[Leaf, "column state basis basis"]
    degrees_of_freedom: Float[Leaf, " column"]
    """Satterthwaite's, for each column's sandwich: about the number of groups that it rests on."""
    total_squares: Float[Leaf, ""]
    """The responses' sum of squares about their mean."""
    residual_squares: Float[Leaf, ""]
    n_groups: Int[Leaf, ""]
    """How many groups have any weight."""


def least_squares(
    sums: RegressionSums, to_user_units: Float[Array, "column column"], whitening: Float[Array, "basis basis"]
) -> LeastSquares:
    """Compute the effects beta, which are the least-squares fit of V M^-1 on c, and their sandwich (HC0).

    M is the basis's Gram matrix, so M^-1 = `whitening.T @ whitening`. The covariance of a column's coefficients is the
    sum over the groups of the outer products of their influences.
    """
    n_basis = len(whitening)
    estimate = solve_normal_equations(sums, to_user_units)
    effects = (to_user_units @ estimate.coefficients).reshape(sums.n_columns, -1, n_basis)

    def sandwich(block: RegressionSums) -> Float[Array, "column state basis basis"]:
        influences = block.scores(estimate.bread, estimate.coefficients).reshape(len(block.by_group), -1, n_basis)
        return jnp.einsum("gxa,gxb->xab", influences, influences).reshape(*effects.shape, n_basis)

    explained_by_mean = jnp.square(sums.response_products[0]).sum() / sums.column_products[0, 0]
    explained_by_model = (estimate.coefficients * sums.response_products).sum()
    return LeastSquares(
        coefficients=effects @ whitening,
        covariances=whitening.T @ sums.sum_over_groups(sandwich) @ whitening,
        degrees_of_freedom=_degrees_of_freedom(sums, estimate.bread),
        total_squares=sums.response_squares - explained_by_mean,
        residual_squares=sums.response_squares - explained_by_model,
        n_groups=jnp.count_nonzero(sums.group_weights),
    )


class TermTest(NamedTuple):
    """The test of whether some columns have an effect."""

    added_squares: Float[Leaf, ""]
    """What they add to the sum of squares that the other columns explain."""
    p_value: Float[Leaf, ""]


def multiplier_test(
    sums: RegressionSums,
    tested: Int[Array, " tested"],
    kept: Int[Array, " kept"],
    multipliers: Float[Array, "resample group"],
) -> TermTest:
    """Test the model with all columns against the one with only those that are `kept`.

    The `tested` columns add |Q sum of w c y'|^2 to the sum of squares, where Q c is what the kept columns leave
    unexplained of them, made orthonormal. If they have no effect, the groups' scores under the smaller model have mean
    0, whatever their variances. So with a random sign or normal draw e_g for each group, |Q sum of e_g S_g|^2 is what
    chance would add.
    """
    inverse_rows = jnp.linalg.inv(sums.column_products)[tested]
    contrasts = solve_triangular(jnp.linalg.cholesky(inverse_rows[:, tested]), inverse_rows, lower=True)
    added_squares = jnp.square(contrasts @ sums.response_products).sum()

    kept_coefficients = jnp.linalg.solve(sums.column_products[kept][:, kept], sums.response_products[kept])
    null_coefficients = jnp.zeros_like(sums.response_products).at[kept].set(kept_coefficients)
    null_scores = sums.scores(contrasts, null_coefficients).reshape(len(sums.by_group), -1)

    # Fitting the kept columns has made the residuals smaller, which is undone.
    n_groups = jnp.count_nonzero(sums.group_weights)
    null_squares = jnp.square(multipliers @ null_scores).sum(axis=1) * n_groups / jnp.maximum(1, n_groups - len(kept))

    threshold = added_squares * (1 - RELATIVE_TIE) - ABSOLUTE_TIE * sums.response_squares
    n_as_large = jnp.count_nonzero(null_squares >= threshold)
    return TermTest(added_squares, p_value=(1 + n_as_large) / (1 + len(null_squares)))
