"""The loss of a multinomial logit on paths and covariates, and its gradient.

An individual with the row d of the design has the scores s = theta' d, and class k has the probability
p_k = exp(s_k) / sum of exp(s). With y the indicators of the true class,

    loss = -sum of w log p_true,        gradient = sum of w d (p - y)'.

Several fits share a pass, so that cross-validation reads the rows once for all its folds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.kernels.folds import Fold
from cfda_jax.kernels.linear.design import DesignRows
from cfda_jax.pytrees import Leaf


class LogLosses(NamedTuple):
    """The losses of several fits, of which fit f leaves out fold f. A single fit leaves nobody out."""

    fitted: Float[Leaf, " fit"]
    """The loss of the individuals that the fit learns from."""
    held_out: Float[Leaf, " fit"]
    """The loss of those that it leaves out."""
    gradients: Float[Leaf, "design fit score"]
    """The gradient of `fitted` in the coefficients."""


def _logits(rows: DesignRows, coefficients: Float[Array, "design fit score"]) -> Float[Array, "fit label path"]:
    """Compute each class's score, less the largest. The paths run along the last axis, which is twice as fast."""
    n_design, n_fits, n_scores = coefficients.shape
    columns = rows.values.columns
    covariate_coefficients, path_coefficients = jnp.split(coefficients.reshape(n_design, -1), [columns.shape[1]])
    scores = columns @ covariate_coefficients + rows.V @ path_coefficients
    logits = scores.T.reshape(n_fits, n_scores, -1)
    if n_scores == 1:
        # Two classes have one score, which is the log odds of the second.
        logits = jnp.concatenate([jnp.zeros_like(logits), logits], axis=1)
    return logits - logits.max(axis=1, keepdims=True)


def _zero_losses(coefficients: Float[Array, "design fit score"]) -> LogLosses:
    zeros = jnp.zeros(coefficients.shape[1])
    return LogLosses(fitted=zeros, held_out=zeros, gradients=jnp.zeros_like(coefficients))


def _add_losses(losses: LogLosses, tile: DesignRows, coefficients: Float[Array, "design fit score"]) -> LogLosses:
    _, n_fits, n_scores = coefficients.shape
    logits = _logits(tile, coefficients)
    odds = jnp.exp(logits)
    normalisers = odds.sum(axis=1)

    is_true_class = tile.values.outcomes == jnp.arange(logits.shape[1])[:, None]
    is_held_out = (tile.values.folds == jnp.arange(n_fits)[:, None]) & (n_fits > 1)
    path_losses = (jnp.log(normalisers) - (logits * is_true_class).sum(axis=1)) * tile.weights

    probs = odds / normalisers[:, None]
    # Of two classes, only the second has a score.
    residuals = (probs - is_true_class)[:, -n_scores:]
    training_weights = tile.weights * ~is_held_out
    weighted_residuals = (residuals * training_weights[:, None]).reshape(n_fits * n_scores, -1)
    gradients = jnp.concatenate([weighted_residuals @ tile.values.columns, weighted_residuals @ tile.V], axis=1).T
    return LogLosses(
        fitted=losses.fitted + (path_losses * ~is_held_out).sum(axis=1),
        held_out=losses.held_out + (path_losses * is_held_out).sum(axis=1),
        gradients=losses.gradients + gradients.reshape(coefficients.shape),
    )


LOG_LOSSES = Fold(_zero_losses, _add_losses)
"""The `LogLosses` of tiles of `DesignRows`. Its inputs are the coefficients of all fits."""
