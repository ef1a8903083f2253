"""Recursions over the steps of a chain whose transition matrix changes with time."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.kernels.common import kernel


@kernel()
def laws_after(matrices: Float[Array, "step state state"]) -> Float[Array, "step state"]:
    """The law after each step. Every row of the first matrix is the initial law."""
    return jax.lax.scan(lambda law, matrix: (law @ matrix,) * 2, matrices[0, 0], matrices)[1]


@kernel()
def expected_rewards(
    following: Float[Array, "step state state"], rewards: Float[Array, "step state reward"]
) -> Float[Array, "step state reward"]:
    """What a path in each state after each step gains from then on. `following` leads to the next step."""

    def step(later: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        total = now[1] + now[0] @ later
        return total, total

    return jax.lax.scan(step, jnp.zeros_like(rewards[0]), (following, rewards), reverse=True)[1]


@kernel()
def markov_covariances(
    matrices: Float[Array, "step state state"], shocks: Float[Array, "step state state"]
) -> Float[Array, "step state state"]:
    """The covariance of the law after each step, if each step adds an independent error."""

    def step(before: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        after = now[0].T @ before @ now[0] + now[1]
        return after, after

    return jax.lax.scan(step, jnp.zeros_like(shocks[0]), (matrices, shocks))[1]
