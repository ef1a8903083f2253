"""Maximises a mixture's likelihood from a start, by EM or by L-BFGS, and gives its Hessian there."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cfda_jax.kernels.common import cast
from cfda_jax.kernels.mixture import Expectations, MixtureParameters, Statistics, expect, maximise
from cfda_jax.markov.anderson import (
    Climb,
    Space,
    advance,
    bounds_of,
    gradient_and_counts,
    parameters_at,
    point_of,
    start_climb,
)
from cfda_jax.markov.likelihood import Likelihood, Total

SHORT_RUN = 40
# A compiled loop cannot be interrupted, so it returns to Python after so many iterations.
SEGMENT = 100
# Each cluster takes this many individuals' worth of the pooled chain along from the subsample to all the data,
# since EM could hardly bring back a jump that the subsample happened to lack.
HANDOVER = 0.1
DIRECTIONS = 16


class Solution(NamedTuple):
    parameters: MixtureParameters
    log_likelihood: float
    certainty: float
    trace: np.ndarray
    converged: bool


def _expect_at(sojourn: str, tile: Statistics, shared: tuple[Any, Space]) -> Expectations:
    return expect(cast(parameters_at(*shared, sojourn), tile.weights.dtype), tile, sojourn)


def _expect_all(sojourn: str, total: Total, parameters: MixtureParameters) -> Expectations:
    return total(lambda tile: expect(cast(parameters, tile.weights.dtype), tile, sojourn))


def climb_until(sojourn: str, total: Total, shared: tuple[Climb, Space, Any]) -> Climb:
    start, space, limit = shared

    def iterate(climb: Climb) -> Climb:
        return advance(
            climb, _expect_all(sojourn, total, parameters_at(climb.proposal, space, sojourn)), space, sojourn
        )

    return jax.lax.while_loop(lambda climb: ~climb.converged & (climb.n_iter < limit), iterate, start)


def short_runs(sojourn: str, total: Total, shared: tuple[Any, Space]) -> Any:
    """The best of the starts, each moved from the pooled chain by its own noise, after short runs side by side."""
    noises, space = shared

    def run(noise: Any) -> tuple[Any, Any]:
        def iterate(carry: tuple[Climb, Any], _: None) -> tuple[tuple[Climb, Any], None]:
            climb, handed = carry
            parameters = parameters_at(climb.proposal, space, sojourn)
            found = _expect_all(sojourn, total, parameters)
            new = advance(climb, found, space, sojourn)
            smoothed = maximise(parameters, found, space.pooled, sojourn, HANDOVER)
            if sojourn != "exponential":
                smoothed = smoothed._replace(rates=parameters.rates, shapes=parameters.shapes)
            return (new, jnp.where(new.log_likelihood == found.log_likelihood, point_of(smoothed), handed)), None

        start = point_of(space.pooled) + noise
        climb, handed = jax.lax.scan(iterate, (start_climb(start, SHORT_RUN), start), length=SHORT_RUN)[0]
        return climb.log_likelihood, handed

    heights, points = jax.vmap(run)(noises)
    return points[jnp.argmax(heights)]


_advance = jax.jit(advance, static_argnames="sojourn")


def solve_by_em(data: Likelihood, space: Space, start: Any, max_iter: int, tick: Callable[[int], Any]) -> Solution:
    climb = start_climb(start, max_iter)
    while not climb.converged and (done := int(climb.n_iter)) < max_iter:
        if data.resident:
            climb = data.run(climb_until, (data.sojourn,), (climb, space, min(done + SEGMENT, max_iter)))
        else:
            climb = jax.device_get(
                _advance(climb, data.total(_expect_at, (climb.proposal, space)), space, data.sojourn)
            )
        tick(int(climb.n_iter) - done)
    parameters = parameters_at(climb.point, space, data.sojourn)
    heights = float(climb.log_likelihood), float(climb.certainty)
    return Solution(parameters, *heights, np.asarray(climb.trace)[: climb.n_iter], bool(climb.converged))


def _slope_at(sojourn: str, tile: Statistics, shared: tuple[Any, Space]) -> Any:
    found = _expect_at(sojourn, tile, shared)
    return found.log_likelihood, found.certainty, *gradient_and_counts(parameters_at(*shared, sojourn), found)


def solve_by_gradient(
    data: Likelihood, space: Space, start: Any, max_iter: int, tick: Callable[[int], Any]
) -> Solution:
    """L-BFGS directions from optax. The line search is done here, since a pass may have to read files."""
    import optax

    low, high = map(np.asarray, bounds_of(space, data.sojourn))

    def evaluate(point: np.ndarray) -> Any:
        height, certainty, gradient, counts = data.total(_slope_at, (point, space))
        pressing = ((point <= low) & (gradient < 0)) | ((point >= high) & (gradient > 0))
        return height, certainty, gradient * ~pressing, counts

    point, trace, converged = np.asarray(start), list[float](), False
    height, certainty, gradient, counts = evaluate(point)
    optimiser, memory, scale = optax.scale_by_lbfgs(20), None, np.sqrt(counts + 1)
    update = jax.jit(optimiser.update)
    while len(trace) < max_iter and not converged:
        fresh = memory is None
        if fresh:
            # In units of its standard error, every coordinate has about the same curvature.
            scale, memory = np.sqrt(counts + 1), optimiser.init(point)
        descent, memory = update(-gradient / scale, memory, point * scale)
        direction = -np.asarray(descent) / scale
        length, promise = 1 / max(1, np.abs(direction).max()), (direction * gradient).sum()
        while length * promise > space.tolerance / 100:
            trial = evaluate(moved := (point + length * direction).clip(low, high))
            if trial[0] >= height + 1e-4 * length * promise - space.rounding * abs(height):
                point, (height, certainty, gradient, counts) = moved, trial
                break
            length /= 4
        else:
            memory, converged = None, fresh
        converged |= bool((gradient**2 / (counts + 1)).sum() < space.tolerance)
        trace.append(height)
        tick(1)
    parameters = parameters_at(point, space, data.sojourn)  # type: ignore[arg-type]
    return Solution(parameters, float(height), float(certainty), np.array(trace), converged)


def _bend_at(sojourn: str, tile: Statistics, shared: tuple[Any, Space, Any]) -> Any:
    point, space, directions = shared

    def gradient(place: Any) -> Any:
        return _slope_at(sojourn, tile, (place, space))[2]

    return jax.vmap(lambda direction: jax.jvp(gradient, (point,), (direction,))[1])(directions)


def standard_errors(data: Likelihood, space: Space, parameters: MixtureParameters) -> MixtureParameters | None:
    """From the Hessian in the free logarithms, by the delta method. None if it is not negative definite."""
    point, n_states = np.asarray(point_of(parameters)), parameters.rates.shape[1]
    # What rests on no events is at the edge of its range. The largest of each set of probabilities fixes their sum.
    free = data.total(_slope_at, (point, space))[3] > 1e-3
    clusters, states = np.indices(parameters.rates.shape)
    free[clusters, 1 + states * n_states + np.argmax(parameters.transition_matrices, axis=-1)] = False
    free[np.argmax(parameters.weights), 0] = False
    places = np.flatnonzero(free)
    directions = np.zeros((-(-len(places) // DIRECTIONS) * DIRECTIONS, point.size))
    directions[np.arange(len(places)), places] = 1
    directions = directions.reshape(-1, DIRECTIONS, *point.shape)
    rows = np.concatenate([data.total(_bend_at, (point, space, batch)) for batch in directions])[: len(places), free]
    try:
        factor = np.linalg.cholesky(-(rows + rows.T) / 2 * data.unit)
    except np.linalg.LinAlgError:
        return None
    spread = np.zeros((len(places), *point.shape))
    spread[:, free] = np.linalg.inv(factor)
    to_parameters = partial(parameters_at, space=space, sojourn=data.sojourn)
    moved = jax.jit(jax.vmap(lambda direction: jax.jvp(to_parameters, (point,), (direction,))[1]))(spread)
    return jax.tree.map(lambda leaf: np.sqrt((np.asarray(leaf) ** 2).sum(axis=0)), moved)
