"""Estimates, from the tables of a cohort with unknown time, the sums that its whole paths would have given.

The Aalen-Johansen chain gives p_x(s) on each step s of a grid. Let g_s be the integral of phi over that step. Then

    mean V_x = sum_s p_x(s) g_s,
    F_x      = sum_s p_x(s) (the integral of phi phi' over s),
    G        = the covariance of V under the chain + what the landmarks show of the paths' memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.arrays import outer, ratio
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.grid import Steps
from cfda_jax.kernels.censoring.jackknife import feature_rewards
from cfda_jax.kernels.censoring.landmarks import hat_functions, interpolation_over_gaps
from cfda_jax.kernels.censoring.memory import memory_covariances
from cfda_jax.kernels.censoring.product_integral import Chain, estimate_chain, present_after_steps
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.components.products import ProductSums
from cfda_jax.kernels.components.sums import CentredSums, Sums
from cfda_jax.kernels.components.tables import Clocks, Tables
from cfda_jax.kernels.devices import TILE_SCALE


def step_integrals(steps: Steps, features: Features) -> Float[Array, "step basis"]:
    """Compute g_s, the integral of the basis over each step of a grid."""
    return jnp.diff(features.antiderivative(steps.edges), axis=0) * features.scale


def _markov_covariance(chain: Chain, g: Float[Array, "step basis"]) -> Float[Array, "state basis state basis"]:
    """Compute the covariance of V under the chain. The states are those of all processes, which are independent.

    V is a sum of rewards r_s, one for each step. So its covariance is H + H', where

        H = sum over s <= t of E[r_s (r_t - E r_t)'],

    and the terms with s = t count half. One backward recursion gives the sums over t, given the state at s.
    """
    n_steps, n_processes, n_local = chain.probabilities.shape
    n_basis = g.shape[1]
    mean_rewards = outer(chain.probabilities, g[:, None])
    centred_rewards = feature_rewards(g, chain) - mean_rewards.reshape(n_steps, n_processes, 1, -1)
    onward = chain.expected(centred_rewards) - centred_rewards / 2
    # The axes are step, process, state, basis function, and the feature of the later reward.
    H_by_process = jnp.einsum("spxa,spxd->pxad", mean_rewards, onward)

    is_same_process = jnp.eye(n_processes, dtype=H_by_process.dtype)
    H = H_by_process[:, :, :, None] * is_same_process[:, None, None, :, None]
    n_states = n_processes * n_local
    H = H.reshape(n_states, n_basis, n_states, n_basis)
    return H + H.transpose(2, 3, 0, 1)


def _landmark_integrals(
    landmarks: Clock,
    probabilities: Float[Array, "step state"],
    g: Float[Array, "step basis"],
    over_gaps: Float[Array, "landmark landmark"] | None,
) -> Float[Array, "landmark state basis"]:
    """Integrate the basis against each landmark's hat function, which interpolates linearly between the landmarks.

    Within a hat, times count in proportion to the state's probability. A rare state's covariance then rests on the
    same times as its block of F, and cannot outgrow it. `over_gaps` hands a skipped landmark's hat to its neighbours.
    """
    neighbours, hats = hat_functions(landmarks)
    assert landmarks.chosen is not None

    # One more state, of probability 1, and one more basis function, which is 1, give the hats' mean probabilities too.
    with_certainty = jnp.pad(probabilities, ((0, 0), (0, 1)), constant_values=1)
    with_durations = jnp.column_stack([g, jnp.diff(landmarks.steps.edges)])
    by_step = hats[..., None, None] * outer(with_certainty, with_durations)
    integrals = jnp.zeros((len(landmarks.chosen), *by_step.shape[2:]), by_step.dtype).at[neighbours].add(by_step)
    if over_gaps is not None:
        integrals = jnp.tensordot(over_gaps, integrals, 1)

    inverse_mean_probabilities = ratio(integrals[:, -1:, -1:], integrals[:, :-1, -1:])
    return integrals[:, :-1, :-1] * inverse_mean_probabilities


def _expected_products(
    probabilities: Float[Array, "step state"], weight: Float[Array, ""], steps: Steps, features: Features
) -> ProductSums:
    """Give the sums behind F, as if stays started wherever a state's probability rises, and ended where it falls."""
    inflows = jnp.diff(probabilities, axis=0, prepend=0, append=0) * weight
    cells, terms = features.integrator.product_terms(features.on_unit_window(steps.edges))
    by_cell = jax.ops.segment_sum(outer(-inflows, terms), cells, features.integrator.n_cells)
    return ProductSums(by_cell.swapaxes(0, 1), stays=inflows.clip(0).sum(axis=0))


class CensoredEstimate(NamedTuple):
    """The sums that a whole cohort of the same weight would have, and the state probabilities behind them."""

    sums: Sums
    probabilities: Float[Array, "step process state"]


def estimate_from_tables(
    tables: Tables,
    clocks: Clocks,
    features: Features,
    completed: Float[Array, "step process source target"] | None = None,
) -> CensoredEstimate:
    """Estimate the mean of V, G and F by the formulas at the top of this file, from the tables' first weighting.

    A caller who has `completed` their flows through the gaps may give the result, which spares the program that EM.
    """
    weight, seen, pairs = jax.tree.map(lambda table: table[..., 0], tables)
    steps = clocks.chain.steps
    coding = clocks.chain.coding
    flows = seen.completed(clocks.chain) if completed is None else completed
    chain = estimate_chain(flows, clocks.chain)

    over_gaps = None
    if seen.bridges is not None:
        n_seen = present_after_steps(seen.flows, clocks.chain)
        n_followed = present_after_steps(flows, clocks.chain)
        over_gaps = interpolation_over_gaps(n_seen, n_followed, clocks.landmarks)

    # The memory is a covariance between state x at landmark j and state y at landmark k. Integrate it over both times.
    g = step_integrals(steps, features)
    hat_integrals = _landmark_integrals(clocks.landmarks, chain.probabilities.reshape(len(g), -1), g, over_gaps)
    memory = memory_covariances(pairs, chain, clocks.landmarks)
    over_first_time = jnp.einsum("jxa,jxky->xaky", hat_integrals, memory)
    G_memory = jnp.einsum("xaky,kyb->xayb", over_first_time, hat_integrals)

    G_by_process = G_memory + _markov_covariance(chain, g)
    G = G_by_process[coding.places][:, :, coding.places].reshape(features.size, -1)

    probabilities = coding.in_cohort_states(chain.probabilities)
    mean = outer(probabilities, g).sum(axis=0).ravel()
    products = _expected_products(probabilities, weight, steps, features)
    centred = CentredSums(weight, centre=mean, deviations=jnp.zeros_like(mean), squares=G * weight)
    return CensoredEstimate(Sums(centred, products), chain.probabilities)


def censored_sums(
    tables: Tables,
    clocks: Clocks,
    features: Features,
    completed: Float[Array, "step process source target"] | None = None,
) -> Sums:
    """Estimate the sums that a whole cohort of this weight would have."""
    return estimate_from_tables(tables, clocks, features, completed).sums


def resampled_censored_sums(tables: Tables, clocks: Clocks, features: Features) -> Sums:
    """Estimate the sums for each weighting of the tables. They get a leading axis of resamples."""
    by_resample = jax.tree.map(lambda table: jnp.moveaxis(table, -1, 0)[..., None], tables)
    # A CPU takes one resample at a time, and then needs no batched copy of the program.
    batch_size = TILE_SCALE.value if TILE_SCALE.value > 1 else None
    return jax.lax.map(lambda resample: censored_sums(resample, clocks, features), by_resample, batch_size=batch_size)
