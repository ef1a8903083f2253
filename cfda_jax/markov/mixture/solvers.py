"""Maximises a mixture's likelihood from a start, by EM or by L-BFGS."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfda_jax.kernels.common import cast
from cfda_jax.kernels.mixture import Expectations, MixtureParameters, Statistics, expect
from cfda_jax.kernels.mixture_steps import maximise
from cfda_jax.markov.mixture.anderson import (
    AndersonState,
    ParameterSpace,
    Point,
    advance,
    bounds_of,
    gradient_and_counts,
    initial_state,
    parameters_at,
    point_of,
    split_point,
)
from cfda_jax.markov.mixture.likelihood import Likelihood, Total

# The starts take so many iterations side by side, and the best goes on.
START_ITERATIONS = 40
# A compiled loop cannot be interrupted, so it returns to Python after so many iterations.
ITERATIONS_PER_CALL = 100
# Each cluster takes this many individuals' worth of the pooled chain along from the subsample to all the data,
# since EM could hardly bring back a jump that the subsample happened to lack.
POOLED_PSEUDO_COUNT = 0.1


class Solution(NamedTuple):
    parameters: MixtureParameters
    log_likelihood: float
    log_classification: float
    trace: np.ndarray
    converged: bool
    counts: Point
    """The expected number of events behind each coordinate."""
    slopes: Float[Array, "cluster slope"]


class Position(NamedTuple):
    point: Point
    space: ParameterSpace


class Segment(NamedTuple):
    """A run of EM up to iteration `limit`."""

    start: AndersonState
    space: ParameterSpace
    limit: int


class Starts(NamedTuple):
    """Each start is the pooled chain, moved by its own noise."""

    noises: Float[np.ndarray, "start cluster coordinate"]
    space: ParameterSpace


class Derivatives(NamedTuple):
    log_likelihood: Float[Array, ""]
    log_classification: Float[Array, ""]
    gradient: Point
    counts: Point
    """The expected number of events behind each coordinate."""


def expect_at(sojourn: str, tile: Statistics, position: Position) -> Expectations:
    parameters, slopes = cast((parameters_at(*position, sojourn), split_point(*position)[1]), tile.weights.dtype)
    return expect(parameters, tile, sojourn, slopes)


def _expect_all(sojourn: str, total: Total, parameters: MixtureParameters, slopes: Array | None = None) -> Expectations:
    return total(lambda tile: expect(cast(parameters, dtype := tile.weights.dtype), tile, sojourn, cast(slopes, dtype)))


def iterate_em(sojourn: str, total: Total, segment: Segment) -> AndersonState:
    start, space, limit = segment

    def iterate(state: AndersonState) -> AndersonState:
        return advance(
            state,
            _expect_all(
                sojourn, total, parameters_at(state.proposal, space, sojourn), split_point(state.proposal, space)[1]
            ),
            space,
            sojourn,
        )

    return jax.lax.while_loop(lambda state: ~state.converged & (state.n_iter < limit), iterate, start)


def short_runs(sojourn: str, total: Total, starts: Starts) -> Point:
    """The best of the starts, after short runs side by side."""
    noises, space = starts

    def run(noise: Point) -> tuple[Float[Array, ""], Point]:
        def iterate(carry: tuple[AndersonState, Point], _: None) -> tuple[tuple[AndersonState, Point], None]:
            state, smoothed_point = carry
            parameters = parameters_at(state.proposal, space, sojourn)
            found = _expect_all(sojourn, total, parameters)
            new = advance(state, found, space, sojourn)
            smoothed = maximise(parameters, found, space.pooled, sojourn, POOLED_PSEUDO_COUNT)
            if sojourn != "exponential":
                smoothed = smoothed._replace(rates=parameters.rates, shapes=parameters.shapes)
            return (
                new,
                jnp.where(new.log_likelihood == found.log_likelihood, point_of(smoothed), smoothed_point),
            ), None

        start = point_of(space.pooled) + noise
        state, smoothed_point = jax.lax.scan(
            iterate, (initial_state(start, START_ITERATIONS), start), length=START_ITERATIONS
        )[0]
        return state.log_likelihood, smoothed_point

    log_likelihoods, points = jax.vmap(run)(jnp.asarray(noises))
    return points[jnp.argmax(log_likelihoods)]


_advance = jax.jit(advance, static_argnames="sojourn")


def solve_by_em(
    data: Likelihood, space: ParameterSpace, start: Point, max_iter: int, progress: Callable[[int], object]
) -> Solution:
    state = initial_state(start, max_iter)
    while not state.converged and (done := int(state.n_iter)) < max_iter:
        if data.resident:
            state = data.run(
                iterate_em, (data.sojourn,), Segment(state, space, min(done + ITERATIONS_PER_CALL, max_iter))
            )
        else:
            state = jax.device_get(
                _advance(state, data.total(expect_at, Position(state.proposal, space)), space, data.sojourn)
            )
        progress(int(state.n_iter) - done)
    parameters = parameters_at(state.point, space, data.sojourn)
    log_likelihoods = float(state.log_likelihood), float(state.log_classification)
    return Solution(
        parameters,
        *log_likelihoods,
        np.asarray(state.trace)[: state.n_iter],
        bool(state.converged),
        state.counts,
        split_point(state.point, space)[1],
    )


def _derivatives_at(sojourn: str, tile: Statistics, position: Position) -> Derivatives:
    found = expect_at(sojourn, tile, position)
    return Derivatives(
        found.log_likelihood, found.log_classification, *gradient_and_counts(parameters_at(*position, sojourn), found)
    )


def solve_by_gradient(
    data: Likelihood, space: ParameterSpace, start: Point, max_iter: int, progress: Callable[[int], object]
) -> Solution:
    """L-BFGS directions from optax. The line search is done here, since a pass may have to read files."""
    import optax

    spare = (0, 0), (0, split_point(start, space)[1].shape[1])
    low, high = (
        np.pad(own, spare, constant_values=far)
        for own, far in zip(bounds_of(space, data.sojourn), (-200, 200), strict=True)
    )

    def evaluate(point: Point) -> Derivatives:
        log_likelihood, log_classification, gradient, counts = data.total(_derivatives_at, Position(point, space))
        at_bound = ((point <= low) & (gradient < 0)) | ((point >= high) & (gradient > 0))
        return Derivatives(log_likelihood, log_classification, gradient * ~at_bound, counts)

    point, trace, converged = jax.device_get(start), list[Array](), False
    log_likelihood, log_classification, gradient, counts = evaluate(point)
    optimiser, memory, scale = optax.scale_by_lbfgs(20), None, np.sqrt(counts + 1)
    update = jax.jit(optimiser.update)
    while len(trace) < max_iter and not converged:
        fresh = memory is None
        if fresh:
            # In units of its standard error, every coordinate has about the same curvature.
            scale, memory = np.sqrt(counts + 1), optimiser.init(point)
        descent, memory = update(-gradient / scale, memory, point * scale)
        direction = -np.asarray(descent) / scale
        length, expected_gain = 1 / max(1, np.abs(direction).max()), (direction * gradient).sum()
        while length * expected_gain > space.tolerance / 100:
            trial = evaluate(moved := (point + length * direction).clip(low, high))
            if trial[0] >= log_likelihood + 1e-4 * length * expected_gain - space.rounding * abs(log_likelihood):
                point, (log_likelihood, log_classification, gradient, counts) = moved, trial
                break
            length /= 4
        else:
            memory, converged = None, fresh
        converged |= bool((gradient**2 / (counts + 1)).sum() < space.tolerance)
        trace.append(log_likelihood)
        progress(1)
    parameters = parameters_at(point, space, data.sojourn)
    return Solution(
        parameters,
        float(log_likelihood),
        float(log_classification),
        np.array(trace),
        converged,
        counts,
        split_point(point, space)[1],
    )
