"""Joins estimates that were made within strata into those of the whole cohort.

Where being observed depends on covariates, each stratum h has a chain of its own. It counts by its share W_h / W of the
cohort's weight. All arguments have a leading axis of strata.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.arrays import ratio
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.product_integral import Occupation, integrate_occupation
from cfda_jax.kernels.components.sums import Sums, merge_sums


def mean_over_strata(estimates: Float[Array, "stratum ..."], weights: Float[Array, " stratum"]) -> Float[Array, "..."]:
    """Average the strata's estimates by their weights."""
    return jnp.tensordot(weights / weights.sum(), estimates, 1)


def mixed_occupation(
    probabilities: Float[Array, "stratum step process state"], weights: Float[Array, " stratum"], clock: Clock
) -> Occupation:
    """Compute the cohort's state probabilities p = sum_h (W_h / W) p_h, with their integrals."""
    return integrate_occupation(mean_over_strata(probabilities, weights), clock.steps, clock.coding)


def mixed_covariances(
    within: Float[Array, "stratum time time state"],
    probabilities: Float[Array, "stratum time state"],
    weights: Float[Array, " stratum"],
) -> Float[Array, "time time state"]:
    """Compute the covariance of the cohort's p at two times s and t, given those `within` the strata.

    The strata's shares vary too, as a multinomial's, so it is

        sum_h (W_h / W) [W_h within_h(s, t) + (p_h(s) - p(s)) (p_h(t) - p(t))] / W.
    """
    deviations = probabilities - mean_over_strata(probabilities, weights)
    per_individual = within * weights[:, None, None, None] + deviations[:, :, None] * deviations[:, None]
    return mean_over_strata(per_individual, weights) / weights.sum()


def mixed_transitions(
    matrices: Float[Array, "stratum process from to"],
    probabilities: Float[Array, "stratum process from"],
    weights: Float[Array, " stratum"],
) -> Float[Array, "process from to"]:
    """Compute the cohort's transition matrix, given the strata's, and their state probabilities at its start.

    In each row a stratum counts by its part of those who are in that state, or by its weight if nobody is.
    """
    marginal = mean_over_strata(probabilities, weights)[..., None]
    joint = mean_over_strata(matrices * probabilities[..., None], weights)
    return jnp.where(marginal > 0, ratio(joint, marginal), mean_over_strata(matrices, weights))


def merge_strata(sums: Sums) -> Sums:
    """Merge the strata's sums, by which G gains the covariance between their means."""
    first = jax.tree.map(lambda field: field[0], sums)
    later = jax.tree.map(lambda field: field[1:], sums)
    total, _ = jax.lax.scan(lambda total, stratum: (merge_sums(total, stratum), None), first, later)
    return total
