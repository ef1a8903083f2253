"""The sums over a cohort's intervals that fit the chain of `rates`, and give its errors.

Each is a `Fold`, whose step adds one tile of intervals. Below, w is an interval's weight, c its row of the design
matrix, L its log-likelihood, and s its score, the gradient of L in all parameters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.kernels.folds import Fold
from cfda_jax.kernels.markov.pair_tables import Pairs, TabulatedFold, on_tables
from cfda_jax.kernels.markov.rates import ByJump, Intervals, RateModel, contributions, expected_jumps
from cfda_jax.pytrees import Leaf

# The step of the central differences of the exact gradient that give the visits' Hessian.
DIFFERENCE_STEP = 1e-4


class IntervalCounts(NamedTuple):
    """The weighted counts from which a fit starts, and with which it checks the data."""

    pairs: Float[Leaf, "from to"]
    """The weight of the intervals that end with one state seen after another."""
    times: Float[Leaf, " state"]
    """The time since each state was the last to be seen."""
    column_products: Float[Leaf, "column column"]
    """Σ w c c', which shows collinear covariates."""
    n_intervals: Float[Leaf, ""]
    """The number of intervals that have weight, where equal ones that were merged count once."""


def _no_counts(template: IntervalCounts) -> IntervalCounts:
    return jax.tree.map(jnp.zeros_like, template)


def _add_counts(counts: IntervalCounts, tile: Intervals, _: IntervalCounts) -> IntervalCounts:
    intervals = tile.flat()
    pair_weights = intervals.weights * (intervals.after >= 0) * (intervals.before >= 0)
    return IntervalCounts(
        pairs=counts.pairs.at[intervals.before, intervals.after].add(pair_weights),
        times=counts.times.at[intervals.before].add(intervals.weights * intervals.lengths),
        column_products=counts.column_products + (intervals.columns.T * intervals.weights) @ intervals.columns,
        n_intervals=counts.n_intervals + jnp.count_nonzero(intervals.weights),
    )


INTERVAL_COUNTS = Fold(_no_counts, _add_counts)
"""Gives `IntervalCounts`. Its input is any such counts, and sets their shapes."""


class ValueAndGradient(NamedTuple):
    """The log-likelihood Σ w L, and its gradient Σ w s."""

    log_likelihood: Float[Leaf, ""]
    gradient: Float[Leaf, " parameter"]


def _no_value_and_gradient(model: RateModel) -> ValueAndGradient:
    return ValueAndGradient(jnp.zeros(()), jnp.zeros(model.n_parameters))


def _add_value_and_gradient(total: ValueAndGradient, tile: Intervals, model: RateModel) -> ValueAndGradient:
    intervals = tile.flat()
    terms = contributions(tile, model.log_rates(tile), model)
    coefficient_gradient = (terms.log_rate_gradients * intervals.weights) @ intervals.columns
    logit_gradient = terms.logit_gradients @ intervals.weights
    return ValueAndGradient(
        log_likelihood=total.log_likelihood + intervals.weights @ terms.log_likelihoods,
        gradient=total.gradient + jnp.append(coefficient_gradient, logit_gradient),
    )


VALUE_AND_GRADIENT = Fold(_no_value_and_gradient, _add_value_and_gradient)
"""Gives `ValueAndGradient`, for a `RateModel`."""


def _only_generator(model: RateModel) -> tuple[Float[Leaf, "1 jump"], RateModel]:
    return model.coefficients.T, model


def _pairs_of(tile: Intervals) -> Pairs:
    return Pairs(tile.before, tile.after, tile.lengths)


def _add_log_probs(
    total: ValueAndGradient, tile: Intervals, _: RateModel, log_probs: Float[Array, "1 row step"]
) -> tuple[ValueAndGradient, Float[Leaf, "1 row step"]]:
    return total._replace(log_likelihood=total.log_likelihood + (tile.weights * log_probs).sum()), tile.weights[None]


TABULATED_VALUE_AND_GRADIENT = on_tables(TabulatedFold(VALUE_AND_GRADIENT, _only_generator, _pairs_of, _add_log_probs))
"""Gives the same for visits, if there are no covariates and each interval lies between two states that are known."""


def _visit_curvatures(tile: Intervals, log_rates: ByJump, model: RateModel) -> Float[Array, "jump jump interval"]:
    """Compute minus the Hessian of each L in its log rates, by central differences of the exact gradient.

    An interval depends on the coefficients only through its log rates, so each jump takes one difference, however
    many covariates there are.
    """

    def gradients_at(shift: Float[Array, " jump"]) -> ByJump:
        return contributions(tile, log_rates + shift[:, None], model).log_rate_gradients

    shifts = DIFFERENCE_STEP * jnp.eye(len(log_rates))
    below, above = jnp.split(jax.lax.map(gradients_at, jnp.concatenate([-shifts, shifts])), 2)
    return (below - above) / (2 * DIFFERENCE_STEP)


def _no_information(model: RateModel) -> Float[Array, "jump column jump column"]:
    n_jumps, n_columns = model.coefficients.shape
    return jnp.zeros((n_jumps, n_columns, n_jumps, n_columns))


def _add_information(information: Array, tile: Intervals, model: RateModel) -> Float[Array, "jump column jump column"]:
    """Add w h c c' for each two jumps, where h is minus the second derivative of L in their log rates."""
    intervals = tile.flat()
    log_rates = model.log_rates(tile)

    def column_products(curvatures: ByJump) -> Float[Array, "column jump column"]:
        return (intervals.columns.T[:, None] * (curvatures * intervals.weights)) @ intervals.columns

    if model.at_visits:
        return information + jax.vmap(column_products)(_visit_curvatures(tile, log_rates, model))
    # With exact times h is the expected number of a jump, and is 0 between two different jumps.
    diagonal_blocks = column_products(expected_jumps(intervals, log_rates, model)).swapaxes(0, 1)
    jumps = jnp.arange(len(log_rates))
    return information.at[jumps, :, jumps].add(diagonal_blocks)


INFORMATION = Fold(_no_information, _add_information)
"""Gives the observed information H of the coefficients, if no interval continues another and nothing is misread."""


def _scores(tile: Intervals, model: RateModel) -> Float[Array, "parameter interval"]:
    """Compute the score s of each interval."""
    terms = contributions(tile, model.log_rates(tile), model)
    coefficient_scores = terms.log_rate_gradients[:, None] * tile.flat().columns.T
    return jnp.concatenate([coefficient_scores.reshape(model.coefficients.size, -1), terms.logit_gradients])


def _no_score_products(model: RateModel) -> Float[Array, "parameter parameter"]:
    return jnp.zeros((model.n_parameters, model.n_parameters))


def _add_score_products(products: Array, tile: Intervals, model: RateModel) -> Float[Array, "parameter parameter"]:
    scores = _scores(tile, model)
    return products + (scores * tile.flat().weights) @ scores.T


SCORE_PRODUCTS = Fold(_no_score_products, _add_score_products)
"""Gives Σ w s s', which is a cheap guess of the information."""


class GroupScoreInputs(NamedTuple):
    """The inputs of `GROUP_SCORES`."""

    model: RateModel
    groups: Float[Leaf, " group"]
    """Only its length is read, which is the number of groups."""


def _no_group_scores(inputs: GroupScoreInputs) -> Float[Array, "group parameter"]:
    return jnp.zeros((len(inputs.groups), inputs.model.n_parameters))


def _add_group_scores(totals: Array, tile: Intervals, inputs: GroupScoreInputs) -> Float[Array, "group parameter"]:
    intervals = tile.flat()
    weighted_scores = _scores(tile, inputs.model) * intervals.weights
    return totals.at[intervals.owners].add(weighted_scores.T)


GROUP_SCORES = Fold(_no_group_scores, _add_group_scores)
"""Gives Σ w s within each group, for the sandwich. The intervals' `owners` must be their groups."""
