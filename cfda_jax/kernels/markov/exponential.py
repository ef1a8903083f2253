"""The transition matrix exp(QΔt) of a generator Q, accurate in every entry however stiff or defective Q is.

The method is scaling and squaring. Δt is halved until the step is short. The short step's matrix comes from
uniformisation, a series in which no term is negative, and is then squared back to Δt. Here each matrix of a batch has
its own generator. `shared_exponential` is faster where they have the same.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.kernels.markov.matrix_functions import Counts, Dual, Matrices, batch_identity, with_all_derivatives

# Taylor's series is summed in so many blocks of three terms, and one term more.
N_BLOCKS = 4
# A step is short if no rate of leaving times its length is above this. So many terms are then exact to rounding.
SHORT_STEP = 0.25
# The series holds paths of a few jumps only, so a chain takes at least one short step for so many of its states.
STATES_PER_SHORT_STEP = 4
MAX_HALVINGS = 200


def exponential(intensities: Matrices, direction: Matrices | None = None) -> Dual:
    """Compute exp(QΔt) and, for a direction V, the derivative of exp(QΔt + εV) at ε = 0.

    `intensities` is QΔt with 0 on its diagonal, which is filled in here so that each row adds up to 0.
    """
    n_states = len(intensities)
    exits = intensities.sum(axis=1, keepdims=True)
    generators = intensities - batch_identity(n_states, intensities.dtype) * exits
    if direction is not None:
        generators, direction = jnp.broadcast_arrays(generators, direction.astype(generators.dtype))
    # A matrix of NaN must not keep the others from being halved.
    most_exits = jax.lax.stop_gradient(jnp.where(jnp.isnan(exits), 0, exits)).max()
    n_short_steps = jnp.maximum(most_exits / SHORT_STEP, n_states / STATES_PER_SHORT_STEP)
    n_halvings = jnp.clip(jnp.ceil(jnp.log2(n_short_steps)), 0, MAX_HALVINGS).astype(jnp.int32)
    n_halvings = jnp.broadcast_to(n_halvings, generators.shape[2:])
    return _scale_and_square(Dual(generators, direction), n_halvings)


def _taylor_series(matrices: Dual) -> Dual:
    """Sum Bⁿ / n! for small matrices B, by Horner's rule in B³ (Paterson and Stockmeyer)."""
    identity = batch_identity(len(matrices.value), matrices.value.dtype)
    zeroth_power = Dual(identity, None if matrices.tangent is None else 0 * identity)

    def next_two_powers(_: Array, powers: tuple[Dual, Dual]) -> tuple[Dual, Dual]:
        _lower, higher = powers
        return higher, higher.times(matrices)

    # The loop keeps XLA from working the square out anew in each entry of the cube.
    square, cube = jax.lax.fori_loop(0, 2, next_two_powers, (matrices, matrices))

    def plus_block(higher_terms: Dual, block: Float[Array, " 3"]) -> Dual:
        def add(higher: Matrices, *powers: Matrices) -> Matrices:
            return higher + sum(coefficient * power for coefficient, power in zip(block, powers, strict=True))

        return jax.tree.map(add, higher_terms, zeroth_power, matrices, square)

    def horner_step(higher_terms: Dual, block: Float[Array, " 3"]) -> tuple[Dual, None]:
        return plus_block(cube.times(higher_terms), block), None

    coefficients = jnp.array([1 / math.factorial(order) for order in range(3 * N_BLOCKS + 1)], identity.dtype)
    blocks = coefficients[:-1].reshape(N_BLOCKS, 3)
    highest_terms = plus_block(cube.scaled(coefficients[-1]), blocks[-1])
    series, _ = jax.lax.scan(horner_step, highest_terms, blocks[:-1], reverse=True)
    return series


def squared(transition_matrices: Dual) -> Dual:
    """Double the step of transition matrices."""
    value, tangent = transition_matrices.times(transition_matrices)
    # Rows are rescaled to sum to 1, which keeps rounding from doubling with each squaring.
    row_sums = jax.lax.stop_gradient(value.sum(axis=1, keepdims=True))
    return Dual(value / row_sums, tangent)


@with_all_derivatives
def _scale_and_square(generators: Dual, n_halvings: Counts) -> Dual:
    """Compute exp(G) as the 2ʰ-th power of exp(-s) exp(G / 2ʰ + sI), for h halvings and s = SHORT_STEP.

    G / 2ʰ + sI has no negative entry, so no term of its series cancels another. All take the largest h of the batch.
    """
    dtype = generators.value.dtype
    most_halvings = n_halvings.max()
    scaled = generators.scaled(jnp.ldexp(jnp.ones((), dtype), -most_halvings))
    shifted = scaled._replace(value=scaled.value + batch_identity(len(scaled.value), dtype) * SHORT_STEP)
    short_step = _taylor_series(shifted).scaled(math.exp(-SHORT_STEP))
    return jax.lax.fori_loop(jnp.int32(0), most_halvings, lambda _, matrices: squared(matrices), short_step)
