"""Maximises a mixture's likelihood from a start, by EM or by L-BFGS."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfda_jax.engine.rows import Total
from cfda_jax.imports import IMPORTING
from cfda_jax.kernels.markov.em import (
    AndersonState,
    ParameterSpace,
    Point,
    advance,
    bounds_of,
    gradient_and_counts,
    initial_state,
    maximise,
    parameters_at,
    point_of,
    split_point,
)
from cfda_jax.kernels.markov.laws import LAWS
from cfda_jax.kernels.markov.mixture import Expectations, MixtureParameters, e_step
from cfda_jax.markov.mixture.likelihood import Likelihood

# The starts take so many iterations side by side, and the best goes on.
START_ITERATIONS = 40
# Each cluster takes this many individuals' worth of the pooled chain along from the subsample to all the data,
# since EM could hardly bring back a jump that the subsample happened to lack.
POOLED_PSEUDO_COUNT = 0.1


class MixtureFit(NamedTuple):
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


class Derivatives(NamedTuple):
    log_likelihood: Float[Array, ""]
    log_classification: Float[Array, ""]
    gradient: Point
    counts: Point
    """The expected number of events behind each coordinate."""


def _model_at(position: Position, sojourn: str) -> tuple[MixtureParameters, Float[Array, "cluster slope"]]:
    return parameters_at(*position, sojourn), split_point(*position)[1]


def expectations_at(data: Likelihood, position: Position) -> Expectations:
    return data.rows.total(e_step(data.sojourn), _model_at(position, data.sojourn))


@dataclass(frozen=True)
class IterateEM:
    sojourn: str

    def __call__(self, total: Total, start: AndersonState, space: ParameterSpace, n_steps: int) -> AndersonState:
        def iterate(state: AndersonState) -> AndersonState:
            found = total(e_step(self.sojourn), _model_at(Position(state.proposal, space), self.sojourn))
            return advance(state, found, space, self.sojourn)

        limit = start.n_iter + n_steps
        return jax.lax.while_loop(lambda state: ~state.converged & (state.n_iter < limit), iterate, start)


class ShortRun(NamedTuple):
    state: AndersonState
    smoothed: Point
    """The best point so far, leaning on the pooled chain."""


@dataclass(frozen=True)
class IterateStarts:
    """Side by side."""

    sojourn: str

    def __call__(self, total: Total, runs: ShortRun, space: ParameterSpace, n_steps: int) -> ShortRun:
        def iterate(run: ShortRun) -> ShortRun:
            parameters, slopes = _model_at(Position(run.state.proposal, space), self.sojourn)
            found = total(e_step(self.sojourn), (parameters, slopes))
            state = advance(run.state, found, space, self.sojourn)
            smoothed = maximise(parameters, found, space.pooled, self.sojourn, POOLED_PSEUDO_COUNT)
            if self.sojourn in LAWS:
                smoothed = smoothed._replace(rates=parameters.rates, shapes=parameters.shapes)
            is_kept = state.log_likelihood == found.log_likelihood
            return ShortRun(state, jnp.where(is_kept, point_of(smoothed), run.smoothed))

        return jax.lax.fori_loop(0, n_steps, lambda _, runs: jax.vmap(iterate)(runs), runs)


def best_start(
    sample: Likelihood, space: ParameterSpace, noises: Float[np.ndarray, "start cluster coordinate"]
) -> Point:
    """Each start is the pooled chain, moved by its own noise."""
    each = [ShortRun(initial_state(point, START_ITERATIONS), point) for point in point_of(space.pooled) + noises]
    runs = jax.tree.map(lambda *fields: np.stack(fields), *each)
    *_, runs = sample.rows.loop(IterateStarts(sample.sojourn), runs, space, START_ITERATIONS)
    return runs.smoothed[np.argmax(runs.state.log_likelihood)]


def compile_em(data: Likelihood, space: ParameterSpace, point: Any, max_iter: int) -> None:
    next(data.rows.loop(IterateEM(data.sojourn), initial_state(point, max_iter), space, 0))


def _em_states(data: Likelihood, space: ParameterSpace, state: AndersonState, max_iter: int) -> Iterator[AndersonState]:
    if data.rows.can_loop:
        yield from data.rows.loop(IterateEM(data.sojourn), state, space, max_iter)
        return
    for _ in range(max_iter):
        found = expectations_at(data, Position(state.proposal, space))
        state = data.runner.run(advance, state, found, space, sojourn=data.sojourn)
        yield state


def solve_by_em(
    data: Likelihood, space: ParameterSpace, start: Point, max_iter: int, progress: Callable[[int], object]
) -> MixtureFit:
    done = 0
    for state in _em_states(data, space, initial_state(start, max_iter), max_iter):
        progress(int(state.n_iter) - done)
        done = int(state.n_iter)
        if state.converged:
            break
    parameters, slopes = _model_at(Position(state.point, space), data.sojourn)
    log_likelihoods = float(state.log_likelihood), float(state.log_classification)
    trace = np.asarray(state.trace)[:done]
    return MixtureFit(parameters, *log_likelihoods, trace, bool(state.converged), state.counts, slopes)


def solve_by_gradient(
    data: Likelihood, space: ParameterSpace, start: Point, max_iter: int, progress: Callable[[int], object]
) -> MixtureFit:
    """L-BFGS directions from optax. The line search is done here, since a pass may have to read files."""
    with IMPORTING:
        import optax

    spare = (0, 0), (0, split_point(start, space)[1].shape[1])
    low, high = (
        np.pad(own, spare, constant_values=far)
        for own, far in zip(bounds_of(space, data.sojourn), (-200, 200), strict=True)
    )

    def evaluate(point: Point) -> Derivatives:
        found = expectations_at(data, Position(point, space))
        gradient, counts = jax.device_get(gradient_and_counts(parameters_at(point, space, data.sojourn), found))
        at_bound = ((point <= low) & (gradient < 0)) | ((point >= high) & (gradient > 0))
        return Derivatives(found.log_likelihood, found.log_classification, gradient * ~at_bound, counts)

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
    return MixtureFit(
        parameters,
        float(log_likelihood),
        float(log_classification),
        np.array(trace),
        converged,
        counts,
        split_point(point, space)[1],
    )
