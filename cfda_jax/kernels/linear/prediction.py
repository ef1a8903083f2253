"""An outcome that is linear in V and in covariates, with a penalty on the size and the roughness of the effects.

A row of the design is the covariates' columns, of which the first is 1, and then V.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import outer, ratio
from cfda_jax.data.packed import SingleJumps, WithValues
from cfda_jax.kernels.components.integrals import Features, integrals, single_jump_factors
from cfda_jax.kernels.folds import Fold
from cfda_jax.pytrees import Leaf

N_FOLDS = 5
# The roughness counts so that an effect which makes one cycle over the window costs twice as much as a constant one.
ROUGHNESS = 1 / (2 * jnp.pi) ** 2
# A direction with less than this share of the largest one's size is rounding.
NEGLIGIBLE = 1e-12


class Known(NamedTuple):
    """Of each individual, besides the path."""

    columns: Float[Leaf, "path column"]
    outcomes: Float[Leaf, " path"]
    """A number, or the number of a class."""
    folds: Int[Leaf, " path"]


class Rows(NamedTuple):
    """Individuals whose V, or expected V, has been worked out."""

    V: Float[Leaf, "path feature"]
    known: Known
    weights: Float[Leaf, " path"]


class Squaring(NamedTuple):
    features: Features
    columns: Float[Leaf, " column"]
    """Only their number counts."""


def _no_squares(inputs: Squaring) -> Float[Array, "fold side side"]:
    side = len(inputs.columns) + inputs.features.size + 1
    return jnp.zeros((N_FOLDS, side, side))


def _squares(own: Float[Array, "path own"], known: Known, weights: Array) -> Float[Array, "fold side side"]:
    both = jnp.concatenate([known.columns, own, known.outcomes[:, None]], axis=1)
    return jax.lax.map(lambda fold: (both.T * weights * (known.folds == fold)) @ both, jnp.arange(N_FOLDS))


def _add_squares(table: Array, tile: Rows | WithValues, inputs: Squaring) -> Float[Array, "fold side side"]:
    features = inputs.features
    if isinstance(tile, Rows):
        return table + _squares(*tile)
    if not isinstance(tile.paths, SingleJumps):
        V = integrals(tile.paths, features).astype(table.dtype) * features.scale
        return table + _squares(V, tile.values, tile.weights)
    own, loadings, offset = single_jump_factors(tile.paths, features)
    size = len(inputs.columns)
    wide = jax.scipy.linalg.block_diag(jnp.eye(size), loadings * features.scale, jnp.eye(1))
    wide = wide.at[0, size:-1].set(offset * features.scale)
    return table + wide.T @ _squares(own, tile.values, tile.weights) @ wide


SQUARES = Fold(_no_squares, _add_squares)
"""By fold, the weighted sums of the products of the design's columns and, last, the outcome."""


def penalty_frame(features: Features) -> Float[Array, "basis direction"]:
    """Coefficients for which the penalty is a plain sum of squares, with time counted in windows.

    The slope is taken between the means of neighbouring cells, so that any basis has one.
    """
    count = 4 * features.n_basis
    means = jnp.diff(features.integrator.antiderivative(jnp.linspace(0, 1, count + 1)), axis=0) * count
    slopes = jnp.diff(means, axis=0) * count * features.scale
    penalty = features.gram * features.length + ROUGHNESS * slopes.T @ slopes / count
    units = ratio(1, jnp.sqrt(jnp.diagonal(penalty)))
    sizes, directions = jnp.linalg.eigh(penalty * outer(units, units))
    return units[:, None] * directions * ratio(1, jnp.sqrt(jnp.where(sizes > NEGLIGIBLE * sizes[-1], sizes, 0)))


class Axes(NamedTuple):
    """Combinations of the design's columns that are uncorrelated, and in which the penalty is a sum of squares."""

    free: Float[Leaf, "design column"]
    """The covariates, with variance 1."""
    penalised: Float[Leaf, "design feature"]
    """What they leave of V."""
    variances: Float[Leaf, " feature"]


def axes_of(squares: Float[Array, "side side"], frame: Float[Array, "basis direction"], n_columns: int) -> Axes:
    means = ratio(squares[:-1, :-1], squares[0, 0])
    sizes, directions = jnp.linalg.eigh(means[:n_columns, :n_columns])
    free = directions * ratio(1, jnp.sqrt(jnp.where(sizes > NEGLIGIBLE * sizes[-1], sizes, 0)))
    free = jnp.pad(free, ((0, len(means) - n_columns), (0, 0)))
    own = jnp.kron(jnp.eye((len(means) - n_columns) // len(frame)), frame)
    own = jnp.pad(own, ((n_columns, 0), (0, 0)))
    rest = own - free @ (free.T @ means @ own)
    variances, turn = jnp.linalg.eigh(rest.T @ means @ rest)
    rounding = NEGLIGIBLE * jnp.trace(own.T @ means @ own)
    return Axes(free, rest @ turn * (variances > rounding), jnp.where(variances > rounding, variances, 0))


def ridge(squares: Array, axes: Axes, penalties: Float[Array, " penalty"]) -> Float[Array, "penalty design"]:
    """The coefficients that minimise the mean squared error plus each multiple of the penalty."""
    with_outcome = ratio(squares[:-1, -1], squares[0, 0])
    shrunk = ratio(with_outcome @ axes.penalised, axes.variances + penalties[:, None])
    return axes.free @ (with_outcome @ axes.free) + shrunk @ axes.penalised.T


def held_out_errors(
    squares: Float[Array, "fold side side"], frame: Array, penalties: Float[Array, " penalty"], n_columns: int
) -> Float[Array, " penalty"]:
    """The mean squared error in each fold of the ridge that is fitted to the others."""
    everyone = squares.sum(axis=0)

    def of_fold(own: Float[Array, "side side"]) -> Float[Array, " penalty"]:
        others = everyone - own
        coefficients = ridge(others, axes_of(others, frame, n_columns), penalties)
        residuals = jnp.pad(coefficients, ((0, 0), (0, 1)), constant_values=-1)
        return ((residuals @ own) * residuals).sum(axis=1)

    return jax.lax.map(of_fold, squares).sum(axis=0) / everyone[0, 0]


class LogLosses(NamedTuple):
    """Weighted sums of minus the log-likelihood, for several fits. Each leaves out the fold of its number."""

    fitted: Float[Leaf, " fit"]
    held_out: Float[Leaf, " fit"]
    gradients: Float[Leaf, "design fit score"]


def _no_losses(coefficients: Float[Array, "design fit score"]) -> LogLosses:
    nothing = jnp.zeros(coefficients.shape[1])
    return LogLosses(nothing, nothing, jnp.zeros_like(coefficients))


def _add_losses(losses: LogLosses, tile: Rows, coefficients: Float[Array, "design fit score"]) -> LogLosses:
    """The paths run along the last axis here, which is twice as fast."""
    _, n_fits, n_scores = coefficients.shape
    columns, classes, folds = tile.known
    of_columns, of_V = jnp.split(coefficients.reshape(len(coefficients), -1), [columns.shape[1]])
    scores = (columns @ of_columns + tile.V @ of_V).T.reshape(n_fits, n_scores, -1)
    # Two classes have one score, which is the second's log odds.
    logits = jnp.concatenate([jnp.zeros_like(scores), scores], axis=1) if n_scores == 1 else scores
    logits -= logits.max(axis=1, keepdims=True)
    odds = jnp.exp(logits)
    totals = odds.sum(axis=1)
    is_true = classes == jnp.arange(logits.shape[1])[:, None]
    is_held = (folds == jnp.arange(n_fits)[:, None]) & (n_fits > 1)
    each = (jnp.log(totals) - (logits * is_true).sum(axis=1)) * tile.weights
    residuals = (odds / totals[:, None] - is_true)[:, -n_scores:] * (tile.weights * ~is_held)[:, None]
    residuals = residuals.reshape(n_fits * n_scores, -1)
    gradients = jnp.concatenate([residuals @ columns, residuals @ tile.V], axis=1).T
    return LogLosses(
        losses.fitted + (each * ~is_held).sum(axis=1),
        losses.held_out + (each * is_held).sum(axis=1),
        losses.gradients + gradients.reshape(coefficients.shape),
    )


LOG_LOSSES = Fold(_no_losses, _add_losses)
"""Of the multinomial model. A single fit leaves nobody out."""
