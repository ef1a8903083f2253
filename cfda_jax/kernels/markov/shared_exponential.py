"""The transition matrices exp(QΔt) of one generator Q for many lengths Δt, from two small tables.

Let λ be at least the fastest rate of leaving a state, and R = I + Q / λ the matrix of the uniformised chain. Time is
counted in ticks of length h = SHORT_STEP / λ, so that Δt = (j + r) h for a whole number j and 0 ≤ r < 1. Then

    exp(QΔt) = exp(Qh)ʲ Σₖ Poisson(k; λhr) Rᵏ

One table holds the powers of exp(Qh), and the other those of R. So each length takes a look-up, its share of one large
product, and one product of small matrices. No term is negative, so the smallest entries are as accurate as the largest.
A length beyond the table is halved until it fits, and its matrix is squared back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.kernels.markov.exponential import SHORT_STEP, squared
from cfda_jax.kernels.markov.matrix_functions import Counts, Dual, Matrices, reversible_product, with_all_derivatives

# The series has so many terms, and one more for each state, since the shortest route to a state may visit all others.
N_SPARE_TERMS = 11
# The table of exp(Qh)ʲ has a power for so many of the lengths, within these bounds on its powers and its numbers.
LENGTHS_PER_POWER = 64
LEAST_POWERS = 4
MOST_POWERS = 1024
MOST_NUMBERS = 1 << 16


class Tables(NamedTuple):
    """What the exponentials of one generator share."""

    tick: Float[Array, ""]
    """The length h."""
    jump_powers: Float[Array, "term from to"]
    """The powers Rᵏ."""
    tick_powers: Float[Array, "power from to"]
    """The powers exp(Qh)ʲ."""


def _powers(matrix: Float[Array, "from to"], n_powers: int) -> Float[Array, "power from to"]:
    """Compute the powers 0, 1, 2, ... of a stochastic matrix, in a step for each binary digit of the exponents."""
    exponents = jnp.arange(n_powers)[:, None, None]

    def take_digit(products: tuple[Array, Array], digit_value: Array) -> tuple[tuple[Array, Array], None]:
        powers, factor = products
        powers = jnp.where(exponents & digit_value, powers @ factor, powers)
        square = factor @ factor
        # Rows are rescaled to sum to 1, which keeps rounding from doubling with each squaring, in derivatives too.
        return (powers, square / square.sum(axis=1, keepdims=True)), None

    identities = jnp.broadcast_to(jnp.eye(len(matrix), dtype=matrix.dtype), (n_powers, *matrix.shape))
    digit_values = 2 ** jnp.arange((n_powers - 1).bit_length())
    (powers, _), _ = jax.lax.scan(take_digit, (identities, matrix), digit_values)
    return powers


def poisson_weights(fractions: Float[Array, "*batch"], n_terms: int) -> Float[Array, "*batch term"]:
    """Compute Poisson(k; λhr) for k = 0, 1, 2, ... and these fractions r of a tick."""
    orders = np.arange(n_terms)
    inverse_factorials = jnp.asarray(np.cumprod(1 / orders.clip(1)), fractions.dtype)
    means = SHORT_STEP * fractions[..., None]
    weights = jnp.exp(-means) * inverse_factorials
    # A factor for each binary digit of k is faster than a power, and has derivatives at 0.
    for digit in range((n_terms - 1).bit_length()):
        weights *= jnp.where(orders & 2**digit, means ** (2**digit), 1)
    return weights


def _within_tick(jump_powers: Float[Array, "term from to"], fractions: Float[Array, " batch"]) -> Matrices:
    """Compute exp(Qhr) = Σₖ Poisson(k; λhr) Rᵏ."""
    return jnp.einsum("kxy,bk->xyb", jump_powers, poisson_weights(fractions, len(jump_powers)))


def make_tables(rates: Float[Array, "from to"], n_powers: int, longest_tick: Float[Array, ""] | float) -> Tables:
    """Make the tables of a generator that has 0 on its diagonal, with so many powers of exp(Qh)."""
    n_states = len(rates)
    exit_rates = rates.sum(axis=1)
    tick = jnp.minimum(SHORT_STEP / jnp.abs(jax.lax.stop_gradient(exit_rates)).max(), longest_tick)
    generator = rates - jnp.diag(exit_rates)
    jump_matrix = jnp.eye(n_states, dtype=rates.dtype) + generator * (tick / SHORT_STEP)
    jump_powers = _powers(jump_matrix, n_states + N_SPARE_TERMS)
    tick_matrix = _within_tick(jump_powers, jnp.ones(1, rates.dtype))[..., 0]
    return Tables(tick, jump_powers, _powers(tick_matrix, n_powers))


def tables_for(rates: Float[Array, "from to"], lengths: Float[Array, "..."]) -> Tables:
    """Make tables that suit these lengths, though they serve any."""
    n_powers = min(next_power_of_two(lengths.size / LENGTHS_PER_POWER), MOST_POWERS, MOST_NUMBERS // rates.size)
    # A slow chain's tick is no longer than the longest step, or it would be infinite where all rates are 0.
    longest = jnp.max(jax.lax.stop_gradient(lengths), initial=0, where=jnp.isfinite(lengths))
    return make_tables(rates, max(n_powers, LEAST_POWERS), longest_tick=jnp.where(longest > 0, longest, 1))


def count_halvings(n_pieces: Float[Array, "*batch"]) -> Int[Array, "*batch"]:
    """Tell how often a step must be halved to fall into so many pieces or more, and give 0 if they are not finite."""
    n_pieces = jax.lax.stop_gradient(n_pieces)
    _, exponents = jnp.frexp(n_pieces)
    return jnp.where((n_pieces > 1) & jnp.isfinite(n_pieces), exponents, 0)


def halved(lengths: Float[Array, "*batch"], n_halvings: Int[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Halve each length so many times."""
    return lengths * jnp.ldexp(jnp.ones_like(lengths), -n_halvings)


@with_all_derivatives
def _repeated_squares(transition_matrices: Dual, n_squarings: Counts) -> Dual:
    """Square each transition matrix so many times."""

    def square_some(n_done: Array, matrices: Dual) -> Dual:
        return jax.tree.map(lambda new, old: jnp.where(n_done < n_squarings, new, old), squared(matrices), matrices)

    return jax.lax.fori_loop(jnp.int32(0), n_squarings.max(), square_some, transition_matrices)


def shared_exponential(tables: Tables, lengths: Float[Array, " batch"]) -> Matrices:
    """Compute exp(QΔt) for each of these lengths."""
    last_power = len(tables.tick_powers) - 1
    n_ticks = lengths / tables.tick
    n_halvings = count_halvings(n_ticks / last_power)
    n_ticks = halved(n_ticks, n_halvings)
    whole_ticks = jnp.floor(n_ticks)

    over_whole_ticks = tables.tick_powers.at[whole_ticks.astype(jnp.int32)].get(mode="clip")
    over_rest = _within_tick(tables.jump_powers, n_ticks - whole_ticks)
    matrices = reversible_product(jnp.moveaxis(over_whole_ticks, 0, -1), over_rest)
    return _repeated_squares(Dual(matrices), n_halvings).value
