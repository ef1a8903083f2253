"""Ridge regression of an outcome on paths and covariates, with a penalty on the size and the roughness of the effects.

The coefficients theta minimise

    mean of (y - d' theta)^2  +  lambda J(beta)  +  mu |gamma|^2,

where d = (c, V, z) is a row of the design, beta belongs to V and gamma to the jumps' z, and the covariates c are not
penalised. An infinite mu switches the jumps off. Everything follows from the cross products of `design`, whose names
for the axes of shapes are used here too. Besides, `base` runs over (c, V), and `response` over (z, y).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.arrays import outer, ratio
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.pytrees import Leaf

# With this weight on the roughness, an effect that makes one cycle over the window costs twice as much as a flat one.
ROUGHNESS = 1 / (2 * jnp.pi) ** 2
# The roughness is measured on so many cells for each basis function.
CELLS_PER_FUNCTION = 4
# A direction with less than this share of the largest one's size is rounding.
NEGLIGIBLE = 1e-12


def _inverse_roots(eigenvalues: Float[Array, " direction"]) -> Float[Array, " direction"]:
    """Give 1 / sqrt of eigenvalues that come in ascending order, and 0 for those that are rounding."""
    return ratio(1, jnp.sqrt(jnp.where(eigenvalues > NEGLIGIBLE * eigenvalues[-1], eigenvalues, 0)))


def penalty_whitening(features: Features) -> Float[Array, "basis direction"]:
    """Compute a matrix R such that a state's coefficients R a have the penalty |a|^2.

    With u the place in the window and b = T beta, the penalty of a state's effect beta is

        J = integral of b(u)^2 du  +  ROUGHNESS * integral of b'(u)^2 du.

    The derivative b' is a difference between the means of neighbouring cells, so that any basis has one.
    """
    n_cells = CELLS_PER_FUNCTION * features.n_basis
    edges = jnp.linspace(0, 1, n_cells + 1)
    cell_means = jnp.diff(features.integrator.antiderivative(edges), axis=0) * n_cells
    derivatives = jnp.diff(cell_means, axis=0) * n_cells * features.scale
    penalty = features.gram * features.length + ROUGHNESS * derivatives.T @ derivatives / n_cells

    # With a unit diagonal, a function that is merely small is not taken for rounding.
    inverse_norms = ratio(1, jnp.sqrt(jnp.diagonal(penalty)))
    eigenvalues, eigenvectors = jnp.linalg.eigh(penalty * outer(inverse_norms, inverse_norms))
    return inverse_norms[:, None] * eigenvectors * _inverse_roots(eigenvalues)


class RidgeAxes(NamedTuple):
    """Combinations of the columns (c, V) that are uncorrelated, and in which the penalty is a sum of squares.

    Along these axes the ridge regression falls apart into regressions on one variable each.
    """

    free: Float[Leaf, "base column"]
    """Combinations of the covariates, with a mean square of 1. They are not penalised."""
    penalised: Float[Leaf, "base feature"]
    """The principal axes of what the covariates leave unexplained of V. Those that are rounding are 0."""
    variances: Float[Leaf, " feature"]
    """The variance along each penalised axis."""


def ridge_axes(
    products: Float[Array, "base base"], whitening: Float[Array, "basis direction"], n_columns: int
) -> RidgeAxes:
    """Find the axes that diagonalise both the products of (c, V) and the penalty, given the `penalty_whitening`."""
    moments = ratio(products, products[0, 0])
    n_features = len(moments) - n_columns
    n_states = n_features // len(whitening)

    # Make the covariates orthonormal.
    eigenvalues, eigenvectors = jnp.linalg.eigh(moments[:n_columns, :n_columns])
    free = jnp.pad(eigenvectors * _inverse_roots(eigenvalues), ((0, n_features), (0, 0)))

    # Whiten the penalty in each state, and regress the covariates out.
    whitened = jnp.pad(jnp.kron(jnp.eye(n_states), whitening), ((n_columns, 0), (0, 0)))
    residualised = whitened - free @ (free.T @ moments @ whitened)

    # A rotation leaves the penalty a sum of squares.
    variances, rotation = jnp.linalg.eigh(residualised.T @ moments @ residualised)
    rounding = NEGLIGIBLE * jnp.trace(whitened.T @ moments @ whitened)
    return RidgeAxes(
        free=free,
        penalised=residualised @ rotation * (variances > rounding),
        variances=jnp.where(variances > rounding, variances, 0),
    )


def _residual_contrasts(
    moments: Float[Array, "augmented augmented"], axes: RidgeAxes, penalty: Float[Array, ""]
) -> Float[Array, "augmented response"]:
    """Regress z and y on (c, V), and give the combinations of (d, y) that are their residuals.

    With m the mean of (c, V) times a response, the coefficient of a free axis a is a'm, and that of a penalised one is
    a'm / (variance + lambda).
    """
    n_base = len(axes.free)
    with_responses = moments[:n_base, n_base:]
    shrunk = ratio(axes.penalised.T @ with_responses, axes.variances[:, None] + penalty)
    coefficients = axes.free @ (axes.free.T @ with_responses) + axes.penalised @ shrunk
    return jnp.concatenate([-coefficients, jnp.eye(len(moments) - n_base)])


def ridge(
    products: Float[Array, "augmented augmented"],
    axes: RidgeAxes,
    penalty: Float[Array, ""],
    jump_penalties: Float[Array, " jump_penalty"],
) -> Float[Array, "jump_penalty design"]:
    """Compute the coefficients theta for one lambda, and for each mu in `jump_penalties`.

    With S the mean products of (z, y) with their residuals on (c, V), gamma = (S_zz + mu)^-1 S_zy. The other
    coefficients are those of y - z' gamma.
    """
    moments = ratio(products, products[0, 0])
    contrasts = _residual_contrasts(moments, axes, penalty)
    unexplained = moments[len(axes.free) :] @ contrasts
    variances, rotation = jnp.linalg.eigh(unexplained[:-1, :-1])
    gammas = unexplained[:-1, -1] @ rotation / (jnp.maximum(variances, 0) + jump_penalties[:, None]) @ rotation.T
    return gammas @ contrasts[:-1, :-1].T - contrasts[:-1, -1]


def held_out_errors(
    products: Float[Array, "fold augmented augmented"],
    whitening: Float[Array, "basis direction"],
    penalties: Float[Array, " penalty"],
    jump_penalties: Float[Array, " jump_penalty"],
    n_columns: int,
    n_base: int,
) -> Float[Array, "penalty jump_penalty"]:
    """Cross-validate each lambda with each mu: give the mean squared error when each fold is predicted from the others.

    With r = (theta, -1) and S a fold's cross products, the fold's sum of squared errors is r' S r.
    """
    all_folds = products.sum(axis=0)

    def squared_errors(held_out: Float[Array, "augmented augmented"]) -> Float[Array, "penalty jump_penalty"]:
        training = all_folds - held_out
        axes = ridge_axes(training[:n_base, :n_base], whitening, n_columns)
        coefficients = jax.lax.map(lambda penalty: ridge(training, axes, penalty, jump_penalties), penalties)
        contrasts = jnp.pad(coefficients, ((0, 0), (0, 0), (0, 1)), constant_values=-1)
        return ((contrasts @ held_out) * contrasts).sum(axis=-1)

    return jax.lax.map(squared_errors, products).sum(axis=0) / all_folds[0, 0]
