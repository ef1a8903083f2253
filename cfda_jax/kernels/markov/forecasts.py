"""The forecasts of a chain whose rates are constant within periods.

Times are lengths since the forecast's start. The first period starts at 0, and the last has no end. The diagonal of
each period's matrix of rates is ignored.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cfda_jax.kernels.markov.exponential import exponential
from cfda_jax.kernels.markov.matrix_functions import Matrices, batch_identity, batch_product

# A leak at this rate moves no probability that float64 could show.
LEAK_RATE = 1e-30

PeriodRates: TypeAlias = Float[Array, "period from to"]
PeriodStarts: TypeAlias = Float[Array, " period"]


def _off_diagonal(rates: Float[Array, "from to"]) -> Float[Array, "from to"]:
    return rates * (1 - jnp.eye(len(rates)))


def _through_period(matrices: Matrices, period: tuple[Array, Array]) -> tuple[Matrices, None]:
    """Multiply transition matrices by exp(QΔt), for a period's rates and the time that each spends in it."""
    rates, lengths = period
    period_matrices = exponential(_off_diagonal(rates)[..., None] * lengths).value
    return batch_product(matrices, period_matrices), None


def transition_matrices(
    rates: PeriodRates, starts: PeriodStarts, times: Float[Array, " time"]
) -> Float[Array, "time from to"]:
    """Compute A(t), the product of exp(QΔt) over the periods, where Δt is the part of a period that lies before t."""
    n_states = rates.shape[-1]
    ends = jnp.append(starts[1:], jnp.inf)
    lengths = jnp.clip(times, starts[:, None], ends[:, None]) - starts[:, None]
    identity = jnp.broadcast_to(batch_identity(n_states, None), (n_states, n_states, len(times)))
    matrices, _ = jax.lax.scan(_through_period, identity, (rates, lengths))
    return jnp.moveaxis(matrices, -1, 0)


def mean_times(rates: PeriodRates, starts: PeriodStarts, end: Float[Array, ""]) -> Float[Array, "from to"]:
    """Compute the integral of A(t) from 0 to `end`: the mean time in each state, by first state.

    Each state leaks very slowly into an absorbing copy of itself. The probability that the copy collects is the rate
    of the leak times the mean time in the state.
    """
    n_states = rates.shape[-1]
    # Time is counted in units of `end`.
    rates_with_copies = jnp.pad(rates * end, ((0, 0), (0, n_states), (0, n_states)))
    leaks = LEAK_RATE * jnp.eye(2 * n_states, k=n_states)
    matrices = transition_matrices(rates_with_copies + leaks, starts / end, jnp.ones(1))
    collected = matrices[0, :n_states, n_states:]
    return collected * (end / LEAK_RATE)


def _matrix_at_last_period(rates: PeriodRates, starts: PeriodStarts) -> Float[Array, "from to"]:
    """Compute A(t) at the start of the last period."""
    return transition_matrices(rates, starts, starts[-1:])[0]


def times_to_absorption(
    rates: PeriodRates, starts: PeriodStarts, on_the_way: Bool[Array, " state"], is_sure: Bool[Array, " state"]
) -> Float[Array, " state"]:
    """Compute the mean time that is spent in the states `on_the_way`, by first state.

    `is_sure` marks the states from which absorption is certain at the last period's rates. The result holds for those
    who are in such a state when that period starts. From then on, the mean times m solve -Q m = 1 among these states.
    """
    last_rates = _off_diagonal(rates[-1])
    is_unknown = on_the_way & is_sure
    minus_generator = jnp.diag(last_rates.sum(axis=1)) - last_rates * is_unknown
    # The equation of any other state is m = 0.
    system = jnp.where(is_unknown[:, None], minus_generator, jnp.eye(len(last_rates)))
    times_in_last_period = jnp.linalg.solve(system, is_unknown.astype(last_rates.dtype))

    # With a single period no time passes before the last, and `mean_times` must not divide by that 0.
    has_earlier_periods = starts[-1] > 0
    earlier_times = mean_times(rates, starts, jnp.where(has_earlier_periods, starts[-1], 1)) * has_earlier_periods
    return earlier_times @ on_the_way + _matrix_at_last_period(rates, starts) @ times_in_last_period


def chances_of_arrival(
    rates: PeriodRates, starts: PeriodStarts, targets: Bool[Array, " state"], on_the_way: Bool[Array, " state"]
) -> Float[Array, " state"]:
    """Compute the probability of ever reaching one of the absorbing `targets`, by first state.

    In the last period only the states `on_the_way` lead to a target. There the probabilities h solve Q h = 0 in these
    states, and are 1 in the targets and 0 in all others.
    """
    last_rates = _off_diagonal(rates[-1])
    minus_generator = jnp.diag(last_rates.sum(axis=1)) - last_rates
    system = jnp.where(on_the_way[:, None], minus_generator, jnp.eye(len(last_rates)))
    chances_in_last_period = jnp.linalg.solve(system, targets.astype(last_rates.dtype))
    return _matrix_at_last_period(rates, starts) @ chances_in_last_period
