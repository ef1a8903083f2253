"""A cohort's estimates from those of its strata, which lie along the first axis and count by their weights."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.arrays import ratio
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.product_integral import Occupation, occupation_of
from cfda_jax.kernels.components.sums import Sums, merge


def mixed(values: Float[Array, "stratum ..."], weights: Float[Array, " stratum"]) -> Float[Array, "..."]:
    return jnp.tensordot(weights / weights.sum(), values, 1)


def mixed_occupation(
    laws: Float[Array, "stratum step strand state"], weights: Float[Array, " stratum"], clock: Clock
) -> Occupation:
    return occupation_of(mixed(laws, weights), clock.steps, clock.coding)


def mixed_covariances(
    within: Float[Array, "stratum time time state"],
    laws: Float[Array, "stratum time state"],
    weights: Float[Array, " stratum"],
) -> Float[Array, "time time state"]:
    """The strata's shares vary too, as a multinomial's."""
    apart = laws - mixed(laws, weights)
    own = within * weights[:, None, None, None] + apart[:, :, None] * apart[:, None]
    return mixed(own, weights) / weights.sum()


def mixed_transitions(
    matrices: Float[Array, "stratum strand from to"],
    laws: Float[Array, "stratum strand from"],
    weights: Float[Array, " stratum"],
) -> Float[Array, "strand from to"]:
    """Each stratum counts by its part of those who are in the first state, or by its weight if nobody is."""
    present = mixed(laws, weights)[..., None]
    return jnp.where(present > 0, ratio(mixed(matrices * laws[..., None], weights), present), mixed(matrices, weights))


def merged_sums(each: Sums) -> Sums:
    """The spread between the strata's means joins that within them."""
    first = jax.tree.map(lambda field: field[0], each)
    others = jax.tree.map(lambda field: field[1:], each)
    return jax.lax.scan(lambda total, own: (merge(total, own), None), first, others)[0]
