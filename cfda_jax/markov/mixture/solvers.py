"""Maximises a mixture's likelihood from a start, by EM or by L-BFGS, and finds a good start."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import DTypeLike
from scipy.optimize import Bounds, minimize

from cfda_jax.arrays import stacked
from cfda_jax.engine.rows import Total
from cfda_jax.engine.runner import serial_blas
from cfda_jax.kernels.markov.em.anderson import AndersonState, anderson_init, anderson_step
from cfda_jax.kernels.markov.em.coordinates import (
    MAX_LOG_ODDS,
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

# The starts take so many iterations side by side, unless all converge sooner, and the best goes on.
START_ITERATIONS = 40
# Each cluster takes the pooled chain along from the sample to the whole cohort, with the weight of so many individuals,
# since EM could hardly bring back a jump that the sample happened to lack.
POOLED_PSEUDO_COUNT = 0.1
# A peaked law has a rate far above 1 over its mean, so its rates may be so many times higher than exponential ones.
PEAKED_RATE_FACTOR = 1e3
# L-BFGS remembers so many steps.
LBFGS_MEMORY = 20
# SciPy ends with this status if it has run out of iterations.
SCIPY_LIMIT_REACHED = 1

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
    """The compiled loop that takes steps of EM for all starts side by side, until all have converged."""

    sojourn: str

    def __call__(self, total: Total, starts: _ShortRun, space: ParameterSpace, n_steps: int) -> _ShortRun:
        last_iteration = starts.state.n_iter + n_steps

        def should_continue(runs: _ShortRun) -> Bool[Array, ""]:
            return (~runs.state.converged & (runs.state.n_iter < last_iteration)).any()

        def step(run: _ShortRun) -> _ShortRun:
            mixture = _mixture_at(run.state.proposal, space, self.sojourn)
            expectations = total(e_step_fold(self.sojourn), mixture)
            state = anderson_step(run.state, expectations, space, self.sojourn)

            smoothed = m_step(mixture.parameters, expectations, space.pooled, self.sojourn, POOLED_PSEUDO_COUNT)
            if self.sojourn in LAWS:  # Newton's step may overshoot, and no pass would check it
                smoothed = smoothed._replace(rates=mixture.parameters.rates, shapes=mixture.parameters.shapes)
            is_accepted = state.log_likelihood == expectations.log_likelihood
            return _ShortRun(state, jnp.where(is_accepted, to_point(smoothed), run.smoothed))

        return jax.lax.while_loop(should_continue, jax.vmap(step), starts)


class Start(NamedTuple):
    """Where a solver starts on the whole cohort."""

    point: Point
    log_likelihood: float
    """The highest that the short run has reached on the sample."""


def best_start(
    sample: Likelihood, space: ParameterSpace, noises: Float[np.ndarray, "start cluster coordinate"]
) -> Start:
    """Run EM briefly from the pooled chain plus each noise, and give the point that has come highest."""
    points = to_point(space.pooled) + noises
    runs = stacked(_ShortRun(anderson_init(point), point) for point in points)
    for latest in sample.rows.loop(_StartsLoop(sample.sojourn), runs, space, START_ITERATIONS):
        if latest.state.converged.all():
            break
    best = np.argmax(latest.state.log_likelihood)
    return Start(latest.smoothed[best], float(latest.state.log_likelihood[best]))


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


def single_chain_start(sample: Likelihood, space: ParameterSpace, max_iter: int) -> Start:
    """Fit one cluster briefly, from the pooled chain. With no clusters to tell apart, one start is enough.

    It takes the loop of a fit with `max_iter` iterations, so that a small cohort compiles only that one.
    """
    first_state = anderson_init(to_point(space.pooled), max_iter)
    for state in sample.rows.loop(_EMLoop(sample.sojourn), first_state, space, START_ITERATIONS):
        if state.converged:
            break
    return Start(state.point, float(state.log_likelihood))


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


class _Evaluation(NamedTuple):
    """The log-likelihood at a point, and its gradient."""

    point: Point
    log_likelihood: float
    log_classification: float
    gradient: Point
    counts: Point


def _evaluate(likelihood: Likelihood, point: Point, space: ParameterSpace) -> _Evaluation:
    """Take a pass at a point. The E step gives the gradient too."""
    expectations = expectations_at(likelihood, point, space)
    parameters = parameters_at(point, space, likelihood.sojourn)
    gradient, counts = jax.device_get(gradient_and_counts(parameters, expectations))
    log_likelihood, log_classification = float(expectations.log_likelihood), float(expectations.log_classification)
    return _Evaluation(point, log_likelihood, log_classification, gradient, counts)


def _bounds_with_slopes(space: ParameterSpace, sojourn: str, n_slopes: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the lower and the upper bound of every coordinate, the slopes included."""
    lower, upper = coordinate_bounds(space, sojourn)
    slopes = (0, 0), (0, n_slopes)
    return np.pad(lower, slopes, constant_values=-MAX_LOG_ODDS), np.pad(upper, slopes, constant_values=MAX_LOG_ODDS)


def _promised_gain(evaluation: _Evaluation, lower: np.ndarray, upper: np.ndarray) -> float:
    """Estimate what a step could still gain, with the counts as curvatures. No step goes through a bound."""
    point, gradient = evaluation.point, evaluation.gradient
    is_blocked = (np.isclose(point, lower) & (gradient < 0)) | (np.isclose(point, upper) & (gradient > 0))
    return float((~is_blocked * gradient**2 / (evaluation.counts + 1)).sum())


def solve_by_gradient(
    likelihood: Likelihood, space: ParameterSpace, start: Point, max_iter: int, progress: Progress
) -> MixtureFit:
    """Maximise the likelihood by SciPy's L-BFGS-B. Each of its evaluations is one pass over the cohort."""
    lower, upper = _bounds_with_slopes(space, likelihood.sojourn, split_point(start, space).slopes.shape[1])
    start = jax.device_get(start).clip(lower, upper)
    accepted = latest = _evaluate(likelihood, start, space)
    # SciPy moves from the start in units of standard errors, in which every coordinate has about the same curvature.
    scales = np.sqrt(accepted.counts + 1)
    trace: list[float] = []

    def objective(move: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal latest
        point = start + move.reshape(start.shape) / scales
        if not np.array_equal(point, latest.point):
            latest = _evaluate(likelihood, point, space)
        return -latest.log_likelihood, -np.ravel(latest.gradient / scales)

    def end_iteration(move: np.ndarray) -> None:
        nonlocal accepted
        accepted = latest  # a line search ends at the point that it has evaluated last
        trace.append(accepted.log_likelihood)
        progress(1)
        if _promised_gain(accepted, lower, upper) < space.tolerance:
            raise StopIteration

    box = Bounds(np.ravel((lower - start) * scales), np.ravel((upper - start) * scales))
    no_move = np.zeros(start.size)
    # SciPy itself then stops only at `max_iter`, or where rounding hides any further gain.
    options = {"maxiter": max_iter, "maxfun": np.inf, "maxcor": LBFGS_MEMORY, "ftol": float(space.rounding), "gtol": 0}
    with serial_blas():
        optimum = minimize(
            objective, no_move, jac=True, method="L-BFGS-B", bounds=box, callback=end_iteration, options=options
        )

    mixture = _mixture_at(accepted.point, space, likelihood.sojourn)
    return MixtureFit(
        parameters=mixture.parameters,
        slopes=mixture.slopes,
        log_likelihood=accepted.log_likelihood,
        log_classification=accepted.log_classification,
        # A start that cannot be bettered counts as one iteration.
        trace=np.array(trace or [accepted.log_likelihood]),
        converged=optimum.status != SCIPY_LIMIT_REACHED,
        counts=accepted.counts,
    )


SOLVERS = {"em": solve_by_em, "gradient": solve_by_gradient}
