"""Runs EM to its fixed point θ = M(θ, data), and differentiates that point in the data.

By the implicit function theorem a change in the data moves θ by the solution of

    (I - ∂M/∂θ) dθ = dM,

where dM is the change in M at a fixed θ. GMRES solves this, so none of EM's steps is kept for the derivative.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.kernels.common import cast
from cfda_jax.kernels.derivatives import solve_linear, with_rule
from cfda_jax.kernels.markov.em.anderson import AndersonState, anderson_init, anderson_step
from cfda_jax.kernels.markov.em.coordinates import (
    ParameterSpace,
    Point,
    flatten,
    gradient_and_counts,
    parameters_at,
    to_point,
    unflatten,
)
from cfda_jax.kernels.markov.em.expectation import Expectations, cohort_e_step
from cfda_jax.kernels.markov.em.maximisation import SMOOTHING, m_step
from cfda_jax.kernels.markov.laws import PIECEWISE
from cfda_jax.kernels.markov.mixture import MixtureParameters, Statistics

# Once the likelihood cannot tell the steps apart, a run ends if so many of them fail to halve the step's size.
PATIENCE = 8
# A point that EM would still move by this share is no fixed point, and has no derivative.
MAX_RELATIVE_STEP = 1e-3
# The likelihood cannot tell whether a parameter that rests on fewer events has converged.
FEW_EVENTS = 1e-2
# So a run ends with at most so many plain steps, until these parameters have converged too.
MAX_PLAIN_STEPS = 100
# GMRES restarts after so many steps, and so keeps so many vectors.
GMRES_RESTART = 100


class Problem(NamedTuple):
    """The arguments of the fixed point. Only the statistics have a derivative."""

    buckets: list[Statistics]
    """The statistics of the cohort, in buckets that each have a leading axis of tiles."""
    space: ParameterSpace
    """Its pooled parameters are the start too."""
    max_iter: Int[Array, ""] | int

    @property
    def eps(self) -> float:
        """Give the precision of the statistics."""
        return float(jnp.finfo(self.buckets[0].weights.dtype).eps)


class _Run(NamedTuple):
    """The state of accelerated EM, and what decides when to stop it."""

    state: AndersonState
    reference_gain: Float[Array, ""]
    """The squared size of the last step that made progress."""
    n_stalled: Int[Array, ""]
    """How many steps in a row have made none."""
    n_plain: Int[Array, ""]
    """How many steps without acceleration have been taken at the end."""

    @property
    def has_peaked(self) -> Bool[Array, ""]:
        """Tell whether the likelihood has stopped rising."""
        return self.state.converged | (self.n_stalled >= PATIENCE) | (self.n_plain > 0)


def _e_step(parameters: MixtureParameters, buckets: list[Statistics], sojourn: str) -> Expectations:
    """Take the E step in the precision of the statistics, and give its sums in that of the parameters."""
    expectations = cohort_e_step(cast(parameters, buckets[0].weights.dtype), buckets, sojourn)
    return cast(expectations, parameters.rates.dtype)


def _step(problem: Problem, sojourn: str, run: _Run) -> _Run:
    """Take an accelerated step, or a plain one once the likelihood has peaked."""
    state = run.state
    is_plain = run.has_peaked
    # A plain step is accepted even if it lowers the likelihood a little, as the smoothing does.
    state = state._replace(
        proposal=jnp.where(is_plain, state.point + state.em_step, state.proposal),
        log_likelihood=jnp.where(is_plain, -jnp.inf, state.log_likelihood),
    )
    parameters = parameters_at(state.proposal, problem.space, sojourn)
    state = anderson_step(state, _e_step(parameters, problem.buckets, sojourn), problem.space, sojourn)

    gain = (state.counts * state.em_step**2).sum()
    is_below_rounding = gain < problem.eps * jnp.abs(state.log_likelihood)
    is_stalled = is_below_rounding & (gain > run.reference_gain / 2)
    return _Run(
        state=state,
        reference_gain=jnp.where(is_stalled, run.reference_gain, gain),
        n_stalled=jnp.where(is_stalled, run.n_stalled + 1, 0),
        n_plain=run.n_plain + is_plain,
    )


def _should_continue(problem: Problem, run: _Run) -> Bool[Array, ""]:
    """Go on until the likelihood has peaked, and then while a parameter with few events still moves."""
    state = run.state
    least_move = jnp.maximum(jnp.sqrt(problem.space.tolerance), 1000 * problem.eps)
    rare_ones_move = ((state.counts < FEW_EVENTS) & (jnp.abs(state.em_step) > least_move)).any()
    needs_plain_step = rare_ones_move & (run.n_plain < MAX_PLAIN_STEPS)
    return (state.n_iter < problem.max_iter) & (~run.has_peaked | needs_plain_step)


def _iterate(sojourn: str, problem: Problem) -> Point:
    """Run accelerated EM, by the steps that an estimator takes, and end with a plain step."""
    start = anderson_init(to_point(problem.space.pooled))
    infinity, zero = -start.log_likelihood, start.n_iter
    run = _Run(start, reference_gain=infinity, n_stalled=zero, n_plain=zero)
    run = jax.lax.while_loop(partial(_should_continue, problem), partial(_step, problem, sojourn), run)
    return flatten(parameters_at(run.state.point + run.state.em_step, problem.space, sojourn))


def _residual(theta: Point, buckets: list[Statistics], space: ParameterSpace, sojourn: str) -> tuple[Point, Point]:
    """Compute M(θ, data) - θ, and the expected number of events behind each parameter."""
    parameters = unflatten(theta, space.pooled)
    expectations = _e_step(parameters, buckets, sojourn)
    if expectations.laws is not None:
        # Newton's step is 0 at the same points whatever its matrix, which so needs no derivative.
        hessian = jax.lax.stop_gradient(expectations.laws.hessian)
        expectations = expectations._replace(laws=expectations.laws._replace(hessian=hessian))
    counts = gradient_and_counts(parameters, expectations).counts
    return flatten(m_step(parameters, expectations, space.pooled, sojourn, SMOOTHING)) - theta, counts


def _is_free(theta: Point, space: ParameterSpace, sojourn: str) -> Bool[Array, "cluster coordinate"]:
    """Tell which parameters EM can move.

    A jump that a cluster never makes is among them: it has a tiny probability, whose logarithm moves like any other.
    """
    parameters = unflatten(theta, space.pooled)
    if sojourn == PIECEWISE:  # its factors move in place of the rates
        parameters = parameters._replace(rates=0 * parameters.rates)
    if sojourn == "exponential":
        parameters = parameters._replace(shapes=0 * parameters.shapes)
    return flatten(parameters) > 0


def _fixed_point_jvp(sojourn: str, primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Point, Point]:
    """Give θ, and the dθ that solves (I - ∂M/∂θ) dθ = dM. The latter is NaN if the run has not converged."""
    (problem,), (problem_tangent,) = primals, tangents
    theta = fixed_point(sojourn, problem)
    residual = partial(_residual, space=problem.space, sojourn=sojourn)

    em_step, residual_jvp, counts = jax.linearize(partial(residual, buckets=problem.buckets), theta, has_aux=True)
    em_step, counts, constant_theta = jax.lax.stop_gradient((em_step, counts, theta))
    is_free = _is_free(constant_theta, problem.space, sojourn)
    # In units of their standard errors, all parameters count alike.
    units = jnp.where(is_free, constant_theta / jnp.sqrt(counts + 1), 0)

    def identity_less_jacobian(move: Point) -> Point:
        return jnp.where(is_free, -ratio(residual_jvp(move * units), units), move)

    def residual_in_data(buckets: list[Statistics]) -> Point:
        return residual(theta, buckets)[0]

    _, map_tangent = jax.jvp(residual_in_data, (problem.buckets,), (problem_tangent.buckets,))
    tolerance = problem.eps**0.6
    theta_tangent = units * solve_linear(identity_less_jacobian, ratio(map_tangent, units), tolerance, GMRES_RESTART)

    relative_steps = ratio(em_step, constant_theta)
    has_converged = (counts * jnp.square(relative_steps)).sum() <= MAX_RELATIVE_STEP**2 * counts.sum()
    return theta, theta_tangent * jnp.where(has_converged, 1, jnp.nan)


def fixed_point(sojourn: str, problem: Problem) -> Point:
    """Find EM's fixed point θ, with derivatives of every order. It holds the flattened parameters, not their logs."""
    return with_rule(partial(_iterate, sojourn), partial(_fixed_point_jvp, sojourn), problem)
