"""The derivatives of the multinomial loss that Newton's method and a sandwich need, for a logit on covariates alone.

The first class is the reference, so the log odds theta have a column for each of the others. With the loss of
multinomial.py, the information is its Hessian in theta, and a path's score is minus the gradient of its own term.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.kernels.folds import Fold
from cfda_jax.kernels.linear.design import DesignRows
from cfda_jax.kernels.linear.multinomial import LOG_LOSSES
from cfda_jax.pytrees import Leaf


class LossDerivatives(NamedTuple):
    """The loss at some log odds, with its first two derivatives. The parameters are theta, row by row."""

    loss: Float[Leaf, ""]
    gradient: Float[Leaf, " parameter"]
    information: Float[Leaf, "parameter parameter"]


def _gradient_and_loss(
    log_odds: Float[Array, "column other"], rows: DesignRows
) -> tuple[Float[Array, " parameter"], Float[Array, ""]]:
    n_others = log_odds.shape[1]
    # Two classes have one score there, and more have a score each.
    all_log_odds = log_odds if n_others == 1 else jnp.pad(log_odds, ((0, 0), (1, 0)))
    coefficients = all_log_odds[:, None]
    losses = LOG_LOSSES.step(LOG_LOSSES.start(coefficients), rows, coefficients)
    return losses.gradients[:, 0, -n_others:].ravel(), losses.fitted[0]


def _zero_derivatives(log_odds: Float[Array, "column other"]) -> LossDerivatives:
    return LossDerivatives(jnp.zeros(()), jnp.zeros(log_odds.size), jnp.zeros((log_odds.size, log_odds.size)))


def _add_derivatives(
    sums: LossDerivatives, tile: DesignRows, log_odds: Float[Array, "column other"]
) -> LossDerivatives:
    gradient, loss = _gradient_and_loss(log_odds, tile)
    hessian, _ = jax.jacfwd(_gradient_and_loss, has_aux=True)(log_odds, tile)
    information = hessian.reshape(log_odds.size, log_odds.size)
    return LossDerivatives(sums.loss + loss, sums.gradient + gradient, sums.information + information)


LOSS_DERIVATIVES = Fold(_zero_derivatives, _add_derivatives)
"""The `LossDerivatives` of tiles of `DesignRows` that have no V. Its input is the log odds."""


def path_scores(rows: DesignRows, log_odds: Float[Array, "column other"]) -> Float[Array, "path parameter"]:
    """Compute each path's weighted score w d (y - p)'."""

    def score_of(row: DesignRows) -> Float[Array, " parameter"]:
        as_tile = jax.tree.map(lambda leaf: leaf[None], row)
        gradient, _ = _gradient_and_loss(log_odds, as_tile)
        return -gradient

    return jax.vmap(score_of)(rows)
