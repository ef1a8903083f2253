"""Maximises a mixture's likelihood from a start, by EM or by L-BFGS, and finds a good start."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import DTypeLike

from cfda_jax.arrays import stacked
from cfda_jax.engine.rows import Total
from cfda_jax.imports import IMPORTING
from cfda_jax.kernels.markov.em.anderson import AndersonState, anderson_init, anderson_step
from cfda_jax.kernels.markov.em.coordinates import (
    ParameterSpace,
    Point,
    coordinate_bounds,
    gradient_and_counts,
    parameters_at,
    split_point,
    to_point,
)
from cfda_jax.kernels.markov.em.expectation import EStepInputs, Expectations, Slopes, e_step_fold
from cfda_jax.kernels.markov.em.maximisation import m_step
from cfda_jax.kernels.markov.laws import LAWS
from cfda_jax.kernels.markov.mixture import MixtureParameters
from cfda_jax.markov.mixture.likelihood import Likelihood

# The starts take so many iterations side by side, and the best goes on.
START_ITERATIONS = 40
# Each cluster takes the pooled chain along from the sample to the whole cohort, with the weight of so many individuals,
# since EM could hardly bring back a jump that the sample happened to lack.
POOLED_PSEUDO_COUNT = 0.1
# A peaked law has a rate far above 1 over its mean, so its rates may be so many times higher than exponential ones.
PEAKED_RATE_FACTOR = 1e3

Progress = Callable[[int], object]
"""Is told how many more iterations have been taken."""


class MixtureFit(NamedTuple):
    """Where a solver has ended."""

    parameters: MixtureParameters
    slopes: Slopes
    log_likelihood: float
    log_classification: float
    trace: Float[np.ndarray, " iteration"]
    """The log-likelihood after each iteration."""
    converged: bool
    counts: Point
    """The expected number of events behind each coordinate."""


def parameter_space(
    pooled: MixtureParameters, sojourn: str, instant_length: float, tolerance: float, dtype: DTypeLike
) -> ParameterSpace:
    """Give the space of a fit whose statistics have this dtype. No mean sojourn is far below `instant_length`."""
    highest_rate = (1 if sojourn == "exponential" else PEAKED_RATE_FACTOR) / instant_length
    # Tiles are added up in float64, so the rounding errors of float32 tiles partly cancel.
    rounding = np.finfo(dtype).eps * (4.0 if dtype == np.float64 else 0.25)
    limits: Any = [np.asarray(limit, float) for limit in (highest_rate, tolerance, rounding)]
    return ParameterSpace(pooled, *limits)


def _mixture_at(point: Point, space: ParameterSpace, sojourn: str) -> EStepInputs:
    return EStepInputs(parameters_at(point, space, sojourn), split_point(point, space).slopes)


def expectations_at(likelihood: Likelihood, point: Point, space: ParameterSpace) -> Expectations:
    """Take the E step at a point, in one pass over the cohort."""
    return likelihood.rows.total(e_step_fold(likelihood.sojourn), _mixture_at(point, space, likelihood.sojourn))


class _ShortRun(NamedTuple):
    """The state of one start."""

    state: AndersonState
    smoothed: Point
    """The best point so far, drawn a little towards the pooled chain."""


@dataclass(frozen=True)
class _StartsLoop:
    """The compiled loop that takes steps of EM for all starts side by side."""

    sojourn: str

    def __call__(self, total: Total, runs: _ShortRun, space: ParameterSpace, n_steps: int) -> _ShortRun:
        def step(run: _ShortRun) -> _ShortRun:
            mixture = _mixture_at(run.state.proposal, space, self.sojourn)
            expectations = total(e_step_fold(self.sojourn), mixture)
            state = anderson_step(run.state, expectations, space, self.sojourn)

            smoothed = m_step(mixture.parameters, expectations, space.pooled, self.sojourn, POOLED_PSEUDO_COUNT)
            if self.sojourn in LAWS:  # Newton's step may overshoot, and no pass would check it
                smoothed = smoothed._replace(rates=mixture.parameters.rates, shapes=mixture.parameters.shapes)
            is_accepted = state.log_likelihood == expectations.log_likelihood
            return _ShortRun(state, jnp.where(is_accepted, to_point(smoothed), run.smoothed))

        return jax.lax.fori_loop(0, n_steps, lambda _, runs: jax.vmap(step)(runs), runs)


def best_start(
    sample: Likelihood, space: ParameterSpace, noises: Float[np.ndarray, "start cluster coordinate"]
) -> Point:
    """Run EM briefly from the pooled chain plus each noise, and give the point that has come highest."""
    points = to_point(space.pooled) + noises
    runs = stacked(_ShortRun(anderson_init(point, START_ITERATIONS), point) for point in points)
    *_, runs = sample.rows.loop(_StartsLoop(sample.sojourn), runs, space, START_ITERATIONS)
    return runs.smoothed[np.argmax(runs.state.log_likelihood)]


@dataclass(frozen=True)
class _EMLoop:
    """The compiled loop that takes steps of EM until it has converged, or has taken `n_steps` more."""

    sojourn: str

    def __call__(self, total: Total, start: AndersonState, space: ParameterSpace, n_steps: int) -> AndersonState:
        last_iteration = start.n_iter + n_steps

        def should_continue(state: AndersonState) -> Bool[Array, ""]:
            return ~state.converged & (state.n_iter < last_iteration)

        def step(state: AndersonState) -> AndersonState:
            expectations = total(e_step_fold(self.sojourn), _mixture_at(state.proposal, space, self.sojourn))
            return anderson_step(state, expectations, space, self.sojourn)

        return jax.lax.while_loop(should_continue, step, start)


def compile_em(likelihood: Likelihood, space: ParameterSpace, point: Point, max_iter: int) -> None:
    """Compile the loop of `solve_by_em` for points of this shape, and take no step."""
    next(likelihood.rows.loop(_EMLoop(likelihood.sojourn), anderson_init(point, max_iter), space, n_steps=0))


def _em_states(
    likelihood: Likelihood, space: ParameterSpace, state: AndersonState, max_iter: int
) -> Iterator[AndersonState]:
    """Yield EM's state after each launch of the compiled loop, or after each step if the rows allow no such loop."""
    if likelihood.rows.can_loop:
        yield from likelihood.rows.loop(_EMLoop(likelihood.sojourn), state, space, max_iter)
        return
    for _ in range(max_iter):
        expectations = expectations_at(likelihood, state.proposal, space)
        state = likelihood.runner.run(anderson_step, state, expectations, space, sojourn=likelihood.sojourn)
        yield state


def solve_by_em(
    likelihood: Likelihood, space: ParameterSpace, start: Point, max_iter: int, progress: Progress
) -> MixtureFit:
    """Maximise the likelihood by accelerated EM."""
    n_iter = 0
    for state in _em_states(likelihood, space, anderson_init(start, max_iter), max_iter):
        progress(int(state.n_iter) - n_iter)
        n_iter = int(state.n_iter)
        if state.converged:
            break
    mixture = _mixture_at(state.point, space, likelihood.sojourn)
    return MixtureFit(
        parameters=mixture.parameters,
        slopes=mixture.slopes,
        log_likelihood=float(state.log_likelihood),
        log_classification=float(state.log_classification),
        trace=np.asarray(state.trace)[:n_iter],
        converged=bool(state.converged),
        counts=state.counts,
    )


class Derivatives(NamedTuple):
    log_likelihood: Float[Array, ""]
    log_classification: Float[Array, ""]
    gradient: Point
    counts: Point


def solve_by_gradient(
    data: Likelihood, space: ParameterSpace, start: Point, max_iter: int, progress: Progress
) -> MixtureFit:
    """L-BFGS directions from optax. The line search is done here, since a pass may have to read files."""
    with IMPORTING:
        import optax

    spare = (0, 0), (0, split_point(start, space)[1].shape[1])
    low, high = (
        np.pad(own, spare, constant_values=far)
        for own, far in zip(coordinate_bounds(space, data.sojourn), (-200, 200), strict=True)
    )

    def evaluate(point: Point) -> Derivatives:
        found = expectations_at(data, point, space)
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
    slopes = split_point(point, space).slopes
    return MixtureFit(
        parameters, slopes, float(log_likelihood), float(log_classification), np.array(trace), converged, counts
    )


SOLVERS = {"em": solve_by_em, "gradient": solve_by_gradient}
