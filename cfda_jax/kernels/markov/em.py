"""EM for a mixture: the M step, and Anderson's acceleration.

Accelerated EM takes one pass over the data per step and never lowers the likelihood. Each pass evaluates a proposal. If
the likelihood has not fallen, the proposal is kept, and the next one is EM's step with Anderson's extrapolation. If it
has fallen, the next one is EM's step alone, and then ever shorter parts of it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import namespace, ratio, safe_log
from cfda_jax.kernels.markov.laws import LAWS, PIECEWISE
from cfda_jax.kernels.markov.mixture import (
    SMOOTHING,
    Expectations,
    MixtureParameters,
)
from cfda_jax.kernels.markov.pieces import Pieces, hazards_of
from cfda_jax.kernels.markov.sojourns import split_columns


def _newton_step(
    parameters: MixtureParameters, found: Expectations, fallback: MixtureParameters, bounds: tuple[float, float]
) -> tuple[Array, Array]:
    """Take an uphill step of at most 1 in log rate and log shape. A shape that presses on its bound stays there.

    A faint normal prior about the fallback settles the law of a state that a cluster never visits, or never leaves.
    """
    assert found.gradient is not None and found.hessian is not None
    rates, shapes = parameters.rates, parameters.shapes
    by_rate = found.gradient[..., 0] - SMOOTHING * (safe_log(rates) - safe_log(fallback.rates))
    by_shape = found.gradient[..., 1] - SMOOTHING * (safe_log(shapes) - safe_log(fallback.shapes))
    free = ~(((shapes <= bounds[0] * 1.0001) & (by_shape < 0)) | ((shapes >= bounds[1] * 0.9999) & (by_shape > 0)))
    a, b, d = -found.hessian[..., 0, 0], -found.hessian[..., 0, 1] * free, -found.hessian[..., 1, 1] * free
    least = (a + d) / 2 - jnp.sqrt((a - d) ** 2 / 4 + b**2 + SMOOTHING**2)
    ridge = 2 * jnp.maximum(-least, 0) + 1e-6 * (jnp.abs(a) + jnp.abs(d)) + SMOOTHING
    a, d, by_shape = a + ridge, d + ridge, by_shape * free
    steps = jnp.stack([d * by_rate - b * by_shape, a * by_shape - b * by_rate]) / (a * d - b**2)
    rate_step, shape_step = steps / jnp.maximum(jnp.abs(steps).max(axis=0), 1)
    return rate_step, shape_step


def _smoothed_rate(exits: Array, times: Array, fallback: Array, smoothing: Array | float) -> Array:
    return fallback * (exits + smoothing) / (fallback * times + smoothing)


def maximise(
    parameters: MixtureParameters,
    found: Expectations,
    fallback: MixtureParameters,
    sojourn: str,
    smoothing: Array | float,
) -> MixtureParameters:
    """The M step: exact for the weights, the jumps and constant hazards, and one Newton step for the other laws."""
    jumps, times = split_columns(found.totals, parameters.rates.shape[1])
    weights = found.sizes + smoothing * fallback.weights
    smoothed = jumps + smoothing * fallback.transition_matrices
    shares = weights / weights.sum(), ratio(smoothed, smoothed.sum(axis=-1, keepdims=True))
    if sojourn == "exponential":
        rates = _smoothed_rate(jumps.sum(axis=-1), times, fallback.rates, smoothing)
        return MixtureParameters(*shares, rates, parameters.shapes)
    if found.in_bins is not None:
        hazards = _smoothed_rate(*found.in_bins, hazards_of(fallback.rates, fallback.shapes), smoothing)
        factors = ratio(hazards, parameters.rates[..., None])
        return MixtureParameters(*shares, parameters.rates, parameters.shapes._replace(factors=factors))
    bounds = LAWS[sojourn].shape_bounds
    rate_step, shape_step = _newton_step(parameters, found, fallback, bounds)
    shapes = jnp.clip(parameters.shapes * jnp.exp(shape_step), *bounds)
    return MixtureParameters(*shares, parameters.rates * jnp.exp(rate_step), shapes)


HISTORY = 5
SHAPE_BOUNDS = {name: law.shape_bounds for name, law in LAWS.items()} | {PIECEWISE: (1e-30, 1e30)}
Point = Float[Array, "cluster coordinate"]
"""The logarithms of each cluster's weight, jump probabilities, rates and shapes, and then any slopes of its log odds.
"""


class ParameterSpace(NamedTuple):
    """What a fit may vary."""

    pooled: MixtureParameters
    """The single chain of the whole cohort in every cluster. What is 0 here stays 0, spare clusters included."""
    highest_rate: Float[Array, ""]
    tolerance: Float[Array, ""]
    """The gain in log-likelihood below which a step counts as none."""
    rounding: Float[Array, ""]
    """The relative error of a log-likelihood."""


def flat(weights: Array, matrices: Array, rates: Array, shapes: Any) -> Point:
    parts = weights, matrices, rates, shapes.factors if isinstance(shapes, Pieces) else shapes
    return namespace(*parts).concatenate([part.reshape(len(weights), -1) for part in parts], axis=1)


def point_of(parameters: MixtureParameters) -> Point:
    return safe_log(flat(*parameters))


def split_point(point: Point, space: ParameterSpace) -> tuple[Point, Float[Array, "cluster slope"]]:
    size = flat(*space.pooled).shape[1]
    return point[:, :size], point[:, size:]


def bounds_of(space: ParameterSpace, sojourn: str) -> tuple[Point, Point]:
    xp = namespace(space.pooled.rates, space.highest_rate)
    weights, matrices, rates, shapes = jax.tree.map(xp.ones_like, space.pooled)
    shapes = shapes.factors if sojourn == PIECEWISE else shapes
    least, most = xp.log(xp.array(SHAPE_BOUNDS.get(sojourn, (1.0, 1.0))))
    low = flat(-200 * weights, -200 * matrices, safe_log(space.pooled.rates) - 40, least * shapes)
    return low, flat(200 * weights, 200 * matrices, xp.log(space.highest_rate) * rates, most * shapes)


def from_flat(values: Float[Array, "cluster coordinate"], like: MixtureParameters) -> MixtureParameters:
    n_states = like.rates.shape[1]
    n_chain = 1 + n_states * (n_states + 1)
    jumps, rates = split_columns(values[:, 1:n_chain], n_states)
    shapes: Any = values[:, n_chain:]
    if isinstance(like.shapes, Pieces):
        shapes = like.shapes._replace(factors=shapes.reshape(*rates.shape, -1))
    return MixtureParameters(values[:, 0], jumps, rates, shapes)


def parameters_at(point: Point, space: ParameterSpace, sojourn: str) -> MixtureParameters:
    logs = split_point(point, space)[0].clip(*bounds_of(space, sojourn))
    weights, jumps, *laws = from_flat(namespace(point).exp(logs) * (flat(*space.pooled) > 0), space.pooled)
    return MixtureParameters(weights / weights.sum(), ratio(jumps, jumps.sum(axis=-1, keepdims=True)), *laws)


def gradient_and_counts(parameters: MixtureParameters, found: Expectations) -> tuple[Point, Point]:
    """The log-likelihood's gradient, by Fisher's identity, and the expected number of events behind each coordinate."""
    jumps, times = split_columns(found.totals, parameters.rates.shape[1])
    exits = jumps.sum(axis=-1)
    if found.in_bins is not None:
        shape_counts = found.in_bins.exits
        by_shape = shape_counts - hazards_of(parameters.rates, parameters.shapes) * found.in_bins.times
        by_rate = by_shape.sum(axis=-1)
    elif found.gradient is None:
        by_rate, by_shape, shape_counts = exits - parameters.rates * times, 0 * exits, 0 * exits
    else:
        by_rate, by_shape, shape_counts = found.gradient[..., 0], found.gradient[..., 1], exits
    by_weight = found.sizes - found.sizes.sum() * parameters.weights
    by_jump = jumps - exits[..., None] * parameters.transition_matrices
    gradient, counts = flat(by_weight, by_jump, by_rate, by_shape), flat(found.sizes, jumps, exits, shape_counts)
    if (odds := found.odds_gradient) is None:
        return gradient, counts
    return _with_odds(gradient, odds), _with_odds(counts, found.sizes[:, None] + 0 * odds)


def _with_odds(point: Point, odds: Float[Array, "cluster column"]) -> Point:
    return jnp.concatenate([odds[:, :1], point[:, 1:], odds[:, 1:]], axis=1)


def _odds_step(found: Expectations) -> Float[Array, "cluster column"]:
    """Newton's, for the multinomial logit. The ridge fixes what all clusters share, which is free."""
    assert found.odds_gradient is not None and found.odds_information is not None
    ridge = (1e-9 * found.sizes.sum()) * jnp.eye(len(found.odds_information))
    step = jnp.linalg.solve(found.odds_information + ridge, found.odds_gradient.ravel()).reshape(
        found.odds_gradient.shape
    )
    return step / jnp.maximum(1, jnp.abs(step).max())


class AndersonState(NamedTuple):
    point: Point
    log_likelihood: Float[Array, ""]
    log_classification: Float[Array, ""]
    step: Point
    """EM's own step from `point`."""
    proposal: Point
    step_length: Float[Array, ""]
    """Above 1 the proposal is extrapolated; otherwise it is this share of `step`."""
    moves: Float[Array, "history cluster coordinate"]
    step_changes: Float[Array, "history cluster coordinate"]
    n_iter: Int[Array, ""]
    converged: Bool[Array, ""]
    trace: Float[Array, " iteration"]
    counts: Point


def initial_state(point: Point, max_iter: int) -> AndersonState:
    xp = namespace(point)
    history, zero, one = xp.zeros((HISTORY, *point.shape)), xp.zeros(()), xp.ones(())
    stage = xp.zeros((), int), xp.zeros((), bool), xp.zeros(max_iter)
    return AndersonState(
        point, xp.asarray(zero - xp.inf), zero, 0 * point, point, one, history, history, *stage, 0 * point
    )


def _extrapolated(step: Point, counts: Point, moves: Array, step_changes: Array, step_length: Array) -> Point:
    weighted = step_changes * counts
    gram = jnp.einsum("icp,jcp->ij", weighted, step_changes)
    ridge = jnp.diag(1e-6 * jnp.diagonal(gram) + max(1e-100, 1e10 * float(jnp.finfo(gram.dtype).tiny)))
    mix = jnp.linalg.solve(gram + ridge, jnp.einsum("icp,cp->i", weighted, step))
    extra = -jnp.tensordot(mix, moves + step_changes, 1)
    # Near a saddle the extrapolation points back at it, and a longer EM step does better.
    extra = jnp.where(((step + extra) * counts * step).sum() > 0, extra, (step_length - 1) * step)
    return step + extra.clip(-1, 1)


def advance(state: AndersonState, found: Expectations, space: ParameterSpace, sojourn: str) -> AndersonState:
    """The next state, given the E step at the proposal."""
    parameters = parameters_at(state.proposal, space, sojourn)
    point, first = point_of(parameters), state.n_iter == 0
    target = point_of(maximise(parameters, found, space.pooled, sojourn, SMOOTHING))
    step = point_of(parameters_at(target, space, sojourn)) - point
    gradient, counts = gradient_and_counts(parameters, found)
    if found.odds_gradient is not None:
        point, step = jnp.hstack([point, split_point(state.proposal, space)[1]]), _with_odds(step, _odds_step(found))
    moves, step_changes = (
        jnp.concatenate([jnp.where(first, 0, new)[None], old[:-1]])
        for new, old in ((point - state.point, state.moves), (step - state.step, state.step_changes))
    )
    step_length = jnp.clip(2 * state.step_length, 2, 64)
    proposal = point + _extrapolated(step, counts, moves, step_changes, step_length)
    converged = jnp.abs(gradient * step).sum() < space.tolerance
    kept = AndersonState(
        point,
        *found[:2],
        step,
        proposal,
        step_length,
        moves,
        step_changes,
        state.n_iter,
        converged,
        state.trace,
        counts,
    )
    share = jnp.where(state.step_length > 1, 1, state.step_length / 4)
    refused = state._replace(proposal=state.point + share * state.step, step_length=share, converged=share < 1e-4)
    higher = found.log_likelihood >= state.log_likelihood - space.rounding * jnp.abs(found.log_likelihood)
    new = jax.tree.map(lambda yes, no: jnp.where(higher, yes, no), kept, refused)
    return new._replace(n_iter=new.n_iter + 1, trace=new.trace.at[new.n_iter].set(new.log_likelihood))
