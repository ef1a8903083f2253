"""Takes a kernel through the strata of a censored `Packed`, with the grid and the losses that an estimator uses.

It does within one traced program what follow_up/ does for the estimators on the host.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.data.packed import Packed, Tensors, UnknownTime
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.grid import LogWeights, Steps, most_steps, rounded_size, times_and_breaks
from cfda_jax.kernels.censoring.tallies import IN_WEIGHTS, TALLY
from cfda_jax.kernels.folds import fold_over

T = TypeVar("T")


def choose_clock(unknown: UnknownTime, wanted_steps: int, n_basis: int) -> Clock:
    """Choose the grid of the Aalen-Johansen chain. It has fewer steps than wanted if its tables would be too large."""
    has_gaps = unknown.longest_closed is not None
    window = unknown.loss_knots[jnp.array([0, -1])]
    max_steps = most_steps(wanted_steps, unknown.sizes, n_basis, has_gaps)
    grid_at_jumps = unknown.grids.get(rounded_size(max_steps))
    times, breaks = times_and_breaks(unknown.distinct_times, window, max_steps, grid_at_jumps)
    steps = Steps.of(times, breaks, is_even=times is not breaks and grid_at_jumps is None)
    return Clock(steps, unknown.coding, has_gaps=True if has_gaps else None)


def completed_flows(data: Tensors, clock: Clock) -> Float[Array, "step process source target"]:
    """Sum a cohort's flows between the states, with the jumps that are expected inside gaps."""
    return fold_over(TALLY, data, clock).of_kind(IN_WEIGHTS).completed(clock)


class Stratum(NamedTuple):
    """One stratum of a censored cohort, or the whole cohort if it has no strata."""

    data: Tensors
    """All the paths. Those of other strata have the weight 0."""
    clock: Clock
    losses: LogWeights
    longest_closed: Float[Array, ""] | None


def map_strata(function: Callable[[Stratum], T], data: Tensors, unknown: UnknownTime, clock: Clock) -> T:
    """Apply a function to each stratum in turn. Its outputs get a leading axis of strata."""
    if unknown.strata is not None:
        clock = clock._replace(fallback=completed_flows(data, clock))

    def apply_to(stratum: Int[Array, ""]) -> T:
        losses = LogWeights(unknown.loss_knots, unknown.log_weights[stratum])
        # The chain makes up for losses only where they evidently depend on the state.
        log_weights = losses.at(clock.steps.times) * unknown.by_state[stratum]
        longest_closed = None if unknown.longest_closed is None else unknown.longest_closed[stratum]
        members = data
        if unknown.strata is not None and isinstance(data, Packed):
            members = data.with_weights(data.weights * (unknown.strata == stratum))
        return function(Stratum(members, clock._replace(log_weights=log_weights), losses, longest_closed))

    n_strata = len(unknown.by_state)
    return jax.lax.map(apply_to, jnp.arange(n_strata))
