"""Where a chain leads whose rates are constant within periods. The first starts at 0, and the last has no end."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cfda_jax.kernels.markov.exponential import batch_product, exponential

# A leak so slow moves no probability, and what it collects measures the time in each state.
LEAK = 1e-30
Periods = Float[Array, "period from to"]


def transition_matrices(
    rates: Periods, starts: Float[Array, " period"], times: Float[Array, " time"]
) -> Float[Array, "time from to"]:
    """The diagonal of `rates` is ignored."""
    size = rates.shape[-1]
    spent = jnp.clip(times, starts[:, None], jnp.append(starts[1:], jnp.inf)[:, None]) - starts[:, None]

    def through(matrices: Array, period: tuple[Array, Array]) -> tuple[Array, None]:
        own, lengths = period
        return batch_product(matrices, exponential((own * (1 - jnp.eye(size)))[..., None] * lengths).value), None

    identity = jnp.broadcast_to(jnp.eye(size)[..., None], (size, size, len(times)))
    return jnp.moveaxis(jax.lax.scan(through, identity, (rates, spent))[0], -1, 0)


def mean_times(rates: Periods, starts: Float[Array, " period"], end: Float[Array, ""]) -> Float[Array, "from to"]:
    """The integral of the transition matrices up to `end`."""
    size = rates.shape[-1]
    leaking = jnp.pad(rates * end, ((0, 0), (0, size), (0, size))) + LEAK * jnp.eye(2 * size, k=size)
    return transition_matrices(leaking, starts / end, jnp.ones(1))[0, :size, size:] * (end / LEAK)


def times_to_absorption(
    rates: Periods, starts: Float[Array, " period"], on_the_way: Bool[Array, " state"], is_sure: Bool[Array, " state"]
) -> Float[Array, " state"]:
    """The mean time spent in the states `on_the_way`, for those who end in a state that `is_sure` to leave them.

    From the last period on it solves a linear system among these.
    """
    last = rates[-1] * (1 - jnp.eye(len(is_sure)))
    counted = on_the_way & is_sure
    system = jnp.where(counted[:, None], jnp.diag(last.sum(axis=1)) - last * counted, jnp.eye(len(last)))
    later = jnp.linalg.solve(system, counted.astype(last.dtype))
    before = mean_times(rates, starts, jnp.where(starts[-1] > 0, starts[-1], 1)) * (starts[-1] > 0)
    return before @ on_the_way + transition_matrices(rates, starts, starts[-1:])[0] @ later


def chances_of_arrival(
    rates: Periods, starts: Float[Array, " period"], targets: Bool[Array, " state"], on_the_way: Bool[Array, " state"]
) -> Float[Array, " state"]:
    """Of ever reaching a target, which is not left. In the last period, only the states `on_the_way` lead to one."""
    last = rates[-1] * (1 - jnp.eye(len(targets)))
    system = jnp.where(on_the_way[:, None], jnp.diag(last.sum(axis=1)) - last, jnp.eye(len(last)))
    return transition_matrices(rates, starts, starts[-1:])[0] @ jnp.linalg.solve(system, targets.astype(last.dtype))
