"""The coordinates in which solvers move a mixture: the logarithms of its parameters, in a row for each cluster.

A row holds log π, the K K log jump probabilities, the K log rates, and the log shapes or the piecewise law's log
factors. The slopes of the prior log odds follow, if there are any. Shares and jump probabilities are normalised on the
way back, so every point stands for a valid mixture.

These functions run in NumPy on host arrays, and in JAX on device arrays.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.arrays import namespace, ratio, safe_log
from cfda_jax.kernels.markov.em.expectation import Expectations, Slopes
from cfda_jax.kernels.markov.laws import LAWS, PIECEWISE
from cfda_jax.kernels.markov.mixture import MixtureParameters
from cfda_jax.kernels.markov.pieces import Pieces, bin_hazards
from cfda_jax.kernels.markov.sojourns import split_columns

# The logarithms of shares and of jump probabilities stay within this distance from 0.
MAX_LOG_ODDS = 200
# A log rate stays above the pooled chain's, less this.
MAX_LOG_SLOWDOWN = 40
SHAPE_BOUNDS = {
    "exponential": (1.0, 1.0),
    **{name: law.shape_bounds for name, law in LAWS.items()},
    PIECEWISE: (1e-30, 1e30),
}

Point = Float[Array, "cluster coordinate"]
"""A mixture in these coordinates, or anything else that has an entry for each of them."""


class ParameterSpace(NamedTuple):
    """What a fit may vary, and how finely."""

    pooled: MixtureParameters
    """The single chain of the whole cohort in every cluster. What is 0 here stays 0, spare clusters included."""
    highest_rate: Float[Array, ""]
    tolerance: Float[Array, ""]
    """The gain in log-likelihood below which a step counts as none."""
    rounding: Float[Array, ""]
    """The relative error of a log-likelihood."""


class Offsets(NamedTuple):
    """The coordinates at which a row's jumps, rates and shapes begin. The share is coordinate 0."""

    jumps: int
    rates: int
    shapes: int


def row_offsets(n_states: int) -> Offsets:
    """Lay out a row for so many states."""
    return Offsets(jumps=1, rates=1 + n_states**2, shapes=1 + n_states**2 + n_states)


def flatten(parameters: MixtureParameters) -> Point:
    """Put the parameters of each cluster in a row, without taking logarithms."""
    weights, matrices, rates, shapes = parameters
    blocks = weights, matrices, rates, shapes.factors if isinstance(shapes, Pieces) else shapes
    return namespace(*blocks).concatenate([block.reshape(len(weights), -1) for block in blocks], axis=1)


def unflatten(rows: Point, like: MixtureParameters) -> MixtureParameters:
    """Undo `flatten`. The number of states, and the bins of a piecewise law, are those of `like`."""
    n_states = like.rates.shape[1]
    offsets = row_offsets(n_states)
    matrices, rates = split_columns(rows[:, offsets.jumps : offsets.shapes], n_states)
    shapes: Any = rows[:, offsets.shapes :]
    if isinstance(like.shapes, Pieces):
        shapes = like.shapes._replace(factors=shapes.reshape(*rates.shape, -1))
    return MixtureParameters(rows[:, 0], matrices, rates, shapes)


def to_point(parameters: MixtureParameters) -> Point:
    """Give the coordinates of a mixture without slopes. A parameter of 0 gets the coordinate 0."""
    return safe_log(flatten(parameters))


class SplitPoint(NamedTuple):
    """The two parts of a point."""

    log_parameters: Point
    slopes: Slopes


def split_point(point: Point, space: ParameterSpace) -> SplitPoint:
    """Separate the logarithms of the parameters from the slopes."""
    n_parameters = flatten(space.pooled).shape[1]
    return SplitPoint(point[:, :n_parameters], point[:, n_parameters:])


class Bounds(NamedTuple):
    """The range of each coordinate but the slopes."""

    lower: Point
    upper: Point


def coordinate_bounds(space: ParameterSpace, sojourn: str) -> Bounds:
    """Give the box that keeps every parameter, and so the likelihood, finite."""
    xp = namespace(space.pooled.rates, space.highest_rate)
    ones = jax.tree.map(xp.ones_like, space.pooled)
    shape_ones = ones.shapes.factors if sojourn == PIECEWISE else ones.shapes
    least_log_shape, most_log_shape = xp.log(xp.array(SHAPE_BOUNDS[sojourn]))
    lower = MixtureParameters(
        weights=-MAX_LOG_ODDS * ones.weights,
        transition_matrices=-MAX_LOG_ODDS * ones.transition_matrices,
        rates=safe_log(space.pooled.rates) - MAX_LOG_SLOWDOWN,
        shapes=least_log_shape * shape_ones,
    )
    upper = MixtureParameters(
        weights=MAX_LOG_ODDS * ones.weights,
        transition_matrices=MAX_LOG_ODDS * ones.transition_matrices,
        rates=xp.log(space.highest_rate) * ones.rates,
        shapes=most_log_shape * shape_ones,
    )
    return Bounds(flatten(lower), flatten(upper))


def parameters_at(point: Point, space: ParameterSpace, sojourn: str) -> MixtureParameters:
    """Give the mixture at a point: clip it to the bounds, exponentiate, restore the zeros and normalise."""
    bounds = coordinate_bounds(space, sojourn)
    log_parameters = split_point(point, space).log_parameters.clip(bounds.lower, bounds.upper)
    is_possible = flatten(space.pooled) > 0
    weights, matrices, rates, shapes = unflatten(namespace(point).exp(log_parameters) * is_possible, space.pooled)
    matrices = ratio(matrices, matrices.sum(axis=-1, keepdims=True))
    return MixtureParameters(weights / weights.sum(), matrices, rates, shapes)


def with_odds(point: Point, odds: Float[Array, "cluster term"]) -> Point:
    """Put the intercepts of the prior log odds in place of the log shares, and append their slopes."""
    return jnp.concatenate([odds[:, :1], point[:, 1:], odds[:, 1:]], axis=1)


class GradientAndCounts(NamedTuple):
    """The gradient of the log-likelihood, and a scale for it."""

    gradient: Point
    counts: Point
    """The expected number of events behind each coordinate, which is roughly the curvature in it."""


def gradient_and_counts(parameters: MixtureParameters, expectations: Expectations) -> GradientAndCounts:
    """Differentiate the log-likelihood, given the E step at these parameters.

    By Fisher's identity its gradient is that of the expected log-likelihood. In the logarithm of a share, a probability
    or a hazard, that is the number of events less the number that the parameters predict.
    """
    sizes = expectations.sizes
    jumps, times = split_columns(expectations.totals, n_states=parameters.rates.shape[1])
    exits = jumps.sum(axis=-1)
    share_gradient = sizes - sizes.sum() * parameters.weights
    jump_gradient = jumps - exits[..., None] * parameters.transition_matrices

    if expectations.laws is not None:
        rate_gradient = expectations.laws.gradient[..., 0]
        shape_gradient = expectations.laws.gradient[..., 1]
        shape_counts = exits
    elif expectations.bins is not None:
        shape_counts = expectations.bins.exits
        shape_gradient = shape_counts - bin_hazards(parameters.rates, parameters.shapes) * expectations.bins.times
        rate_gradient = shape_gradient.sum(axis=-1)
    else:
        rate_gradient = exits - parameters.rates * times
        shape_gradient = shape_counts = 0 * exits

    gradient = flatten(MixtureParameters(share_gradient, jump_gradient, rate_gradient, shape_gradient))
    counts = flatten(MixtureParameters(sizes, jumps, exits, shape_counts))
    if expectations.odds is None:
        return GradientAndCounts(gradient, counts)
    odds_gradient = expectations.odds.gradient
    odds_counts = sizes[:, None] + 0 * odds_gradient
    return GradientAndCounts(with_odds(gradient, odds_gradient), with_odds(counts, odds_counts))
