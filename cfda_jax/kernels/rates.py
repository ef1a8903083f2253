"""The likelihood of a chain whose log rates are linear in covariates, as sums over the intervals between records."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.kernels.folds import Fold
from cfda_jax.kernels.visits import chances_and_gradients
from cfda_jax.pytrees import Leaf, as_pytree, static

MAX_LOG_RATE = 300.0
# The step of the central differences of the exact gradient that give the visits' Hessian.
STEP = 1e-4


class Intervals(NamedTuple):
    """A spare one is all 0."""

    owners: Int[Leaf, " interval"]
    before: Int[Leaf, " interval"]
    after: Int[Leaf, " interval"]
    lengths: Float[Leaf, " interval"]
    weights: Float[Leaf, " interval"]
    columns: Float[Leaf, "interval column"]


class IntervalCounts(NamedTuple):
    pairs: Float[Leaf, "from to"]
    times: Float[Leaf, " state"]
    products: Float[Leaf, "column column"]


def _add_counts(counts: IntervalCounts, tile: Intervals, _: IntervalCounts) -> IntervalCounts:
    return IntervalCounts(
        counts.pairs.at[tile.before, tile.after].add(tile.weights),
        counts.times.at[tile.before].add(tile.weights * tile.lengths),
        counts.products + (tile.columns.T * tile.weights) @ tile.columns,
    )


INTERVAL_COUNTS = Fold(lambda zeros: jax.tree.map(jnp.zeros_like, zeros), _add_counts)


@as_pytree
@dataclass(frozen=True, eq=False)
class RateModel:
    origins: Int[Leaf, " jump"]
    targets: Int[Leaf, " jump"]
    dated: Bool[Leaf, " state"]
    coefficients: Float[Leaf, "jump column"]
    at_visits: bool = static()

    def log_rates(self, tile: Intervals) -> Float[Array, "jump interval"]:
        return jnp.clip(self.coefficients @ tile.columns.T, -MAX_LOG_RATE, MAX_LOG_RATE)


def _expected_jumps(tile: Intervals, log_rates: Array, model: RateModel) -> Float[Array, "jump interval"]:
    return jnp.exp(log_rates) * tile.lengths * (tile.before == model.origins[:, None])


def _contributions(
    tile: Intervals, log_rates: Float[Array, "jump interval"], model: RateModel
) -> tuple[Float[Array, " interval"], Float[Array, "jump interval"]]:
    """The log-likelihoods, and their gradients in the log rates. Exact times make each jump a Poisson regression."""
    if not model.at_visits:
        made = (tile.before == model.origins[:, None]) & (tile.after == model.targets[:, None])
        expected = _expected_jumps(tile, log_rates, model)
        return (made * log_rates - expected).sum(axis=0), made - expected
    size = len(model.dated)
    own = jnp.exp(log_rates) * tile.lengths
    intensities = jnp.zeros((size, size, len(tile.lengths))).at[model.origins, model.targets].set(own)
    dated = model.dated[tile.after] & (tile.before != tile.after)
    chances, gradients = chances_and_gradients(intensities, tile.before, tile.after, dated)
    densities = chances / jnp.where(dated, tile.lengths, 1)
    return jnp.log(densities), ratio(gradients[model.origins, model.targets] * own, chances)


def _scores(tile: Intervals, model: RateModel) -> Float[Array, "parameter interval"]:
    gradients = _contributions(tile, model.log_rates(tile), model)[1]
    return (gradients[:, None] * tile.columns.T).reshape(model.coefficients.size, -1)


class Slope(NamedTuple):
    log_likelihood: Float[Leaf, ""]
    gradient: Float[Leaf, " parameter"]


def _add_slope(slope: Slope, tile: Intervals, model: RateModel) -> Slope:
    values, gradients = _contributions(tile, model.log_rates(tile), model)
    gradient = (gradients * tile.weights) @ tile.columns
    return Slope(slope.log_likelihood + tile.weights @ values, slope.gradient + gradient.ravel())


SLOPE = Fold(lambda model: Slope(jnp.zeros(()), jnp.zeros(model.coefficients.size)), _add_slope)


def _no_information(model: RateModel) -> Float[Array, "jump column jump column"]:
    return jnp.zeros(2 * model.coefficients.shape)


def _add_information(table: Array, tile: Intervals, model: RateModel) -> Float[Array, "jump column jump column"]:
    log_rates = model.log_rates(tile)
    jumps = jnp.arange(len(log_rates))

    def squares(curvatures: Float[Array, "jump interval"]) -> Float[Array, "column jump column"]:
        return (tile.columns.T[:, None] * (curvatures * tile.weights)) @ tile.columns

    if not model.at_visits:
        return table.at[jumps, :, jumps].add(squares(_expected_jumps(tile, log_rates, model)).swapaxes(0, 1))

    # An interval depends on the coefficients only through its log rates, so each jump takes one difference.
    def gradients(steps: Float[Array, " jump"]) -> Float[Array, "jump interval"]:
        return _contributions(tile, log_rates + steps[:, None], model)[1]

    steps = STEP * jnp.eye(len(jumps))
    lower, upper = jnp.split(jax.lax.map(gradients, jnp.concatenate([-steps, steps])), 2)
    return table + jax.vmap(squares)((lower - upper) / (2 * STEP))


INFORMATION = Fold(_no_information, _add_information)


def _add_score_squares(table: Array, tile: Intervals, model: RateModel) -> Array:
    scores = _scores(tile, model)
    return table + ((scores * tile.weights) @ scores.T).reshape(table.shape)


SCORE_SQUARES = Fold(_no_information, _add_score_squares)


def _no_group_scores(inputs: tuple[RateModel, Float[Array, " group"]]) -> Float[Array, "group parameter"]:
    return jnp.zeros((len(inputs[1]), inputs[0].coefficients.size))


def _add_group_scores(table: Array, tile: Intervals, inputs: tuple[RateModel, Array]) -> Array:
    return table.at[tile.owners].add((_scores(tile, inputs[0]) * tile.weights).T)


GROUP_SCORES = Fold(_no_group_scores, _add_group_scores)
"""The owners are groups here. The second input has an entry for each."""
