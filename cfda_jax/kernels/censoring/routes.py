"""The chance that a path which was lost goes on to complete a given route, under the Aalen-Johansen chain."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.product_integral import estimate_chain


def completion_chances(
    flows: Float[Array, "step process source target"],
    clock: Clock,
    route: Int[Array, " place"],
    length: Int[Array, ""],
) -> Float[Array, "step+1 place"]:
    """Compute h_s(j): the chance, from place j before step s, of passing just the rest of a route by the window's end.

    The route r is the first `length` entries of `route`, in the states of the first process. After the last step h is 1
    at its last place and 0 elsewhere, and before that

        h_s(j) = P_s[r_j, r_j] h_(s+1)(j) + P_s[r_j, r_(j+1)] h_(s+1)(j + 1).
    """
    matrices = estimate_chain(flows, clock).matrices[:, 0]
    at_end = (jnp.arange(len(route)) == length - 1).astype(matrices.dtype)

    def step_back(later: Float[Array, " place"], matrix: Float[Array, "source target"]) -> tuple[Array, Array]:
        by_staying = matrix[route, route] * later
        by_moving_on = matrix[route[:-1], route[1:]] * later[1:]
        chances = by_staying.at[:-1].add(by_moving_on)
        return chances, chances

    _, before_steps = jax.lax.scan(step_back, at_end, matrices, reverse=True)
    return jnp.concatenate([before_steps, at_end[None]])
