"""The design matrix of a model that predicts an outcome from a path, and the sums of its columns' products.

An individual's row of the design is d = (c, V): the covariates' columns c, of which the first is 1, and then V, the
integrals of the basis functions over the time in each state. A model that counts jumps has d = (c, V, z), where z is
log(1 + count). In shapes, `column` runs over c, `feature` over V, `jump` over z, `design` over d, and `augmented` over
(d, y), where y is the outcome.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.data.packed import SingleJumps, WithValues
from cfda_jax.kernels.components.integrals import Features, integrals, single_jump_factors
from cfda_jax.kernels.folds import Fold
from cfda_jax.pytrees import Leaf

# The folds of cross-validation. A `Fold` is something else: a sum over tiles of paths.
N_FOLDS = 5


class PathValues(NamedTuple):
    """What a predictor knows of each individual besides the path."""

    columns: Float[Leaf, "path column"]
    outcomes: Float[Leaf, " path"]
    """A number, or the index of a class."""
    folds: Int[Leaf, " path"]
    """The fold of cross-validation that the individual is in."""


class DesignRows(NamedTuple):
    """Individuals whose V, or expected V, has been computed already."""

    V: Float[Leaf, "path feature"]
    """It is followed by z, if jumps are counted."""
    values: PathValues
    weights: Float[Leaf, " path"]


class DesignLayout(NamedTuple):
    """The two parts of a row of the design."""

    features: Features
    column_template: Float[Leaf, " column"]
    """Only its length counts. As a shape, the number of the covariates' columns is static under `jit`."""


def _products_by_fold(
    path_features: Float[Array, "path feature"], values: PathValues, weights: Float[Array, " path"]
) -> Float[Array, "fold augmented augmented"]:
    """Sum w a a' over the individuals of each fold, where a = (c, `path_features`, y)."""
    augmented = jnp.concatenate([values.columns, path_features, values.outcomes[:, None]], axis=1)

    def products_in(fold: Int[Array, ""]) -> Float[Array, "augmented augmented"]:
        return (augmented.T * weights * (values.folds == fold)) @ augmented

    return jax.lax.map(products_in, jnp.arange(N_FOLDS))


def _single_jump_products(
    paths: SingleJumps, values: PathValues, layout: DesignLayout
) -> Float[Array, "fold augmented augmented"]:
    """Sum the same products for paths with one jump, without forming their V.

    Such a path has V = Phi(t) @ loadings + offset, where Phi is the basis's antiderivative and t the time of the jump.
    So the products are summed for the shorter rows (c, Phi(t), y), and then mapped to those of (c, V, y).
    """
    features = layout.features
    n_columns = len(layout.column_template)
    at_jumps, loadings, offset = single_jump_factors(paths, features)
    expansion = jax.scipy.linalg.block_diag(jnp.eye(n_columns), loadings * features.scale, jnp.eye(1))
    # The first column is 1 for everyone, so it can carry the offset.
    expansion = expansion.at[0, n_columns:-1].set(offset * features.scale)
    return expansion.T @ _products_by_fold(at_jumps, values, paths.weights) @ expansion


def _zero_products(layout: DesignLayout) -> Float[Array, "fold augmented augmented"]:
    n_augmented = len(layout.column_template) + layout.features.size + 1
    return jnp.zeros((N_FOLDS, n_augmented, n_augmented))


def _add_products(
    products: Float[Array, "fold augmented augmented"], tile: DesignRows | WithValues, layout: DesignLayout
) -> Float[Array, "fold augmented augmented"]:
    if isinstance(tile, DesignRows):
        return products + _products_by_fold(tile.V, tile.values, tile.weights)
    if isinstance(tile.paths, SingleJumps):
        return products + _single_jump_products(tile.paths, tile.values, layout)
    V = integrals(tile.paths, layout.features).astype(products.dtype) * layout.features.scale
    return products + _products_by_fold(V, tile.values, tile.weights)


CROSS_PRODUCTS = Fold(_zero_products, _add_products)
"""For each fold of cross-validation, the sum of w (d, y) (d, y)'. Its entry [0, 0] is the fold's weight.

A tile is `DesignRows`, or paths with their `PathValues`.
"""
