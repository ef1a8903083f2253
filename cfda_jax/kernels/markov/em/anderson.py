"""EM with Anderson's acceleration, as a solver: a state, `anderson_init` and `anderson_step`.

It takes one pass over the data per step, and never lowers the likelihood. Each pass evaluates a proposal. If the
likelihood has not fallen, the proposal is accepted, and the next one is EM's step with Anderson's extrapolation. If it
has fallen, the next one is EM's step alone, and then ever shorter parts of it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import namespace
from cfda_jax.kernels.markov.em.coordinates import (
    ParameterSpace,
    Point,
    gradient_and_counts,
    parameters_at,
    split_point,
    to_point,
    with_odds,
)
from cfda_jax.kernels.markov.em.expectation import Expectations
from cfda_jax.kernels.markov.em.maximisation import SMOOTHING, m_step, odds_step

# The extrapolation draws on so many earlier steps, and its least squares have a ridge of this share.
HISTORY = 5
RELATIVE_RIDGE = 1e-6
# Where the extrapolation fails, EM's step is stretched. The stretch doubles with each accepted proposal, up to this.
MAX_STRETCH = 64
# A rejected part of EM's step is divided by this. Once it is below the least share, no step gains anything.
BACKTRACKING = 4
LEAST_SHARE = 1e-4

History = Float[Array, "history cluster coordinate"]
"""One array for each of the latest accepted steps. The newest takes the place of the oldest."""


class AndersonState(NamedTuple):
    """The state of accelerated EM between two passes."""

    point: Point
    """The latest accepted point θ."""
    log_likelihood: Float[Array, ""]
    log_classification: Float[Array, ""]
    em_step: Point
    """The step M(θ) - θ that plain EM would take from there."""
    proposal: Point
    """The point that the next pass evaluates."""
    step_length: Float[Array, ""]
    """Above 1 the proposal is extrapolated; otherwise it is this share of `em_step`."""
    point_changes: History
    step_changes: History
    n_accepted: Int[Array, ""]
    n_iter: Int[Array, ""]
    converged: Bool[Array, ""]
    trace: Float[Array, " iteration"]
    """The log-likelihood after each of the first `n_iter` iterations, as far as there is room."""
    counts: Point
    """The expected number of events behind each coordinate, at θ."""


def anderson_init(point: Point, trace_length: int = 0) -> AndersonState:
    """Give the state whose first proposal is this point. Its log-likelihood is -inf, so that the point is accepted."""
    xp = namespace(point)
    zero = xp.zeros(())
    no_history = xp.zeros((HISTORY, *point.shape))
    return AndersonState(
        point=point,
        log_likelihood=xp.asarray(zero - xp.inf),
        log_classification=zero,
        em_step=0 * point,
        proposal=point,
        step_length=xp.ones(()),
        point_changes=no_history,
        step_changes=no_history,
        n_accepted=xp.zeros((), int),
        n_iter=xp.zeros((), int),
        converged=xp.zeros((), bool),
        trace=xp.zeros(trace_length),
        counts=0 * point,
    )


def _solve_positive_definite(system: Float[Array, "row row+1"]) -> Float[Array, " row"]:
    """Solve A x = b, given [A b], by Gauss and Jordan's elimination. A positive definite A needs no pivoting.

    For so few rows this fuses with its neighbours, where a library's solver would take a GPU seven launches.
    """
    rows = jnp.arange(len(system))[:, None]
    for pivot in range(len(system)):
        pivot_row = system[pivot : pivot + 1]
        scaled_row = pivot_row[:, 1:] / pivot_row[:, :1]
        system = jnp.where(rows == pivot, scaled_row, system[:, 1:] - system[:, :1] * scaled_row)
    return system[:, 0]


def _extrapolated_step(
    em_step: Point, counts: Point, point_changes: History, step_changes: History, stretch: Float[Array, ""]
) -> Point:
    """Compute Anderson's step, g - Σ_k m_k (Δθ_k + Δg_k), where g is EM's step.

    The mixing weights m minimise the norm of g - Σ_k m_k Δg_k, in which each coordinate is weighted by its count.
    """
    # The normal equations, with their right-hand side as the last column. So small a product is best taken as a sum.
    columns = jnp.concatenate([step_changes, em_step[None]])
    system = ((step_changes * counts)[:, None] * columns).sum(axis=(2, 3))
    # An empty history has a Gram matrix of 0.
    least_ridge = max(1e-100, 1e10 * float(jnp.finfo(system.dtype).tiny))
    is_diagonal = np.eye(HISTORY, HISTORY + 1) > 0
    mixing = _solve_positive_definite(jnp.where(is_diagonal, (1 + RELATIVE_RIDGE) * system + least_ridge, system))
    correction = -(mixing[:, None, None] * (point_changes + step_changes)).sum(axis=0)

    # Near a saddle the extrapolation points back at it, and a longer EM step does better.
    leads_onward = ((em_step + correction) * counts * em_step).sum() > 0
    correction = jnp.where(leads_onward, correction, (stretch - 1) * em_step)
    return em_step + correction.clip(-1, 1)


def _remember(history: History, change: Point, n_accepted: Int[Array, ""]) -> History:
    """Put a change in place of the oldest. The first pass has nothing to differ from, and changes nothing."""
    is_replaced = (jnp.arange(HISTORY) == n_accepted % HISTORY) & (n_accepted > 0)
    return jnp.where(is_replaced[:, None, None], change, history)


def _accept(state: AndersonState, expectations: Expectations, space: ParameterSpace, sojourn: str) -> AndersonState:
    """Move to the proposal, take the M step there, and extrapolate to the next proposal."""
    # Each point goes through `parameters_at`, so that all are clipped and normalised alike before they are subtracted.
    parameters = parameters_at(state.proposal, space, sojourn)
    point = to_point(parameters)
    updated = to_point(m_step(parameters, expectations, space.pooled, sojourn, SMOOTHING))
    em_step = to_point(parameters_at(updated, space, sojourn)) - point
    if expectations.odds is not None:
        point = jnp.hstack([point, split_point(state.proposal, space).slopes])
        em_step = with_odds(em_step, odds_step(expectations.odds, expectations.sizes))

    gradient, counts = gradient_and_counts(parameters, expectations)
    # Without the barrier the compiler would assemble these rows anew for each of their uses.
    point, em_step, gradient, counts = jax.lax.optimization_barrier((point, em_step, gradient, counts))

    point_changes = _remember(state.point_changes, point - state.point, state.n_accepted)
    step_changes = _remember(state.step_changes, em_step - state.em_step, state.n_accepted)
    stretch = jnp.clip(2 * state.step_length, 2, MAX_STRETCH)
    promised_gain = jnp.abs(gradient * em_step).sum()
    return state._replace(
        point=point,
        log_likelihood=expectations.log_likelihood,
        log_classification=expectations.log_classification,
        em_step=em_step,
        proposal=point + _extrapolated_step(em_step, counts, point_changes, step_changes, stretch),
        step_length=stretch,
        point_changes=point_changes,
        step_changes=step_changes,
        n_accepted=state.n_accepted + 1,
        converged=promised_gain < space.tolerance,
        counts=counts,
    )


def _reject(state: AndersonState) -> AndersonState:
    """Stay, and propose EM's whole step after an extrapolation, or else a shorter part of it than before."""
    share = jnp.where(state.step_length > 1, 1, state.step_length / BACKTRACKING)
    proposal = state.point + share * state.em_step
    return state._replace(proposal=proposal, step_length=share, converged=share < LEAST_SHARE)


def anderson_step(
    state: AndersonState, expectations: Expectations, space: ParameterSpace, sojourn: str
) -> AndersonState:
    """Give the next state, from the E step at the proposal."""
    accepted = _accept(state, expectations, space, sojourn)
    rejected = _reject(state)
    log_likelihood = expectations.log_likelihood
    has_not_fallen = log_likelihood >= state.log_likelihood - space.rounding * jnp.abs(log_likelihood)
    state = jax.tree.map(lambda *choices: jnp.where(has_not_fallen, *choices), accepted, rejected)
    trace = state.trace.at[state.n_iter].set(state.log_likelihood) if state.trace.size else state.trace
    return state._replace(n_iter=state.n_iter + 1, trace=trace)
