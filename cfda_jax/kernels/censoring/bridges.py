"""The jumps that are expected inside bridges: gaps after which a path is seen again.

A bridge has a state on either side, and the steps of the grid between them. Its change is first spread evenly over
those steps. Rounds of EM then replace that by the jumps that the resulting chain P expects, given both sides. With L
the product of P over a bridge's steps, these are P * d(sum of weight * log L[before, after]) / dP.

All of it follows from a table of sums, which is linear in the weights. A bridge is held there as at most
`MOST_RUNS` consecutive runs of 1, 2, 4, ... steps. One that needs longer runs is trimmed to whole ones, and its sides'
states go on through the trimmed steps.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.kernels.censoring.events import Clock, Events, previous
from cfda_jax.kernels.censoring.grid import MOST_RUNS
from cfda_jax.kernels.censoring.product_integral import product, scales_of, step_matrices
from cfda_jax.pytrees import Leaf

# The even spread has no trips there and back. After one round the chain still moves too little.
EM_ROUNDS = 2
# Gaps sit at the jumps if they hold this many times the changes that those who stay under observation make.
EXCESS_CHANGES = 1.1
# Gaps are compared in classes of length, two for each halving of the window.
LENGTH_CLASSES = 64

Join = Callable[[Array, Array], Array]
"""From the values of two stretches of steps, that of one after the other."""


class Bridges(NamedTuple):
    """Sums over the bridges of a cohort."""

    weights: Float[Leaf, "n_runs first_run process before after *kind"]
    hidden: Float[Leaf, "step process state *kind"]
    """The weight that goes into a bridge just before each step, less the weight that has come out of one."""


class BridgePlaces(NamedTuple):
    """Indices into `Bridges`, for each event. They are out of range unless the event ends a bridge."""

    cell: tuple[Int[Array, "slot path"], ...]
    departure: tuple[Int[Array, "slot path"], ...]
    arrival: tuple[Int[Array, "slot path"], ...]


def _level_sizes(clock: Clock) -> Int[np.ndarray, " level"]:
    """Count the runs of 1 step, of 2, of 4, ... The first step only starts the chain, and is in none."""
    n_steps = len(clock.steps.times) - 1
    return n_steps >> np.arange((n_steps // MOST_RUNS).bit_length())


def no_bridges(clock: Clock, *shape: int) -> Bridges | None:
    """Give the sums of no paths, or None if the cohort has no gaps."""
    if clock.has_gaps is None:
        return None
    n_processes, size = clock.coding.states.shape
    dtype = clock.steps.times.dtype
    weights = jnp.zeros((MOST_RUNS, _level_sizes(clock).sum(), n_processes, size, size, *shape), dtype)
    return Bridges(weights, jnp.zeros((len(clock.steps.times), n_processes, size, *shape), dtype))


def bridge_places(events: Events, clock: Clock) -> BridgePlaces:
    """Pair each entry into observation with the exit before it."""
    slots = jnp.arange(len(events.steps), dtype=jnp.int32)[:, None]
    earlier_slots = previous(jax.lax.cummax(jnp.where(events.is_real, slots, -1), axis=0), -1)
    at_exit = partial(jnp.take_along_axis, indices=jnp.maximum(earlier_slots, 0), axis=0)
    is_entry = events.is_real & (events.sources == clock.coding.n_local)
    ends_bridge = is_entry & (earlier_slots >= 0) & (at_exit(events.processes) == events.processes)
    processes = jnp.where(ends_bridge, events.processes, len(clock.coding.states))
    first_steps = at_exit(events.steps)
    before = at_exit(events.sources)

    level_sizes = _level_sizes(clock)
    n_steps = events.steps - first_steps + 1
    levels = (n_steps[..., None] > MOST_RUNS << np.arange(len(level_sizes) - 1)).sum(axis=-1, dtype=jnp.int32)
    first_runs = (first_steps - 2 + (1 << levels)) >> levels
    n_runs = (events.steps >> levels) - first_runs
    offsets = jnp.asarray(np.cumsum(level_sizes) - level_sizes, jnp.int32)[levels]
    return BridgePlaces(
        cell=(n_runs - 1, offsets + first_runs, processes, before, events.targets),
        departure=(first_steps, processes, before),
        arrival=(events.steps + 1, processes, events.targets),
    )


def add_bridges(
    bridges: Bridges | None, events: Events, amounts: Float[Array, "slot path kind"], clock: Clock
) -> Bridges | None:
    if bridges is None:
        return None
    places = bridge_places(events, clock)
    hidden = bridges.hidden.at[places.departure].add(amounts, mode="drop")
    hidden = hidden.at[places.arrival].add(-amounts, mode="drop")
    return Bridges(bridges.weights.at[places.cell].add(amounts, mode="drop"), hidden)


@jax.custom_vjp
def _chained(first: Float[Array, "*batch from to"], second: Float[Array, "*batch from to"]) -> Array:
    """Multiply matrices. The backward pass is two more products, where JAX's own would sum slowly over short axes."""
    return product(first, second)


_chained.defvjp(
    lambda first, second: (product(first, second), (first, second)),
    lambda factors, slopes: (product(slopes, factors[1].mT), product(factors[0].mT, slopes)),
)


def _over_bridges(values: Float[Array, "step ..."], join: Join, clock: Clock) -> Float[Array, "n_runs first_run ..."]:
    """Join the steps' values over every bridge that the table has room for."""
    levels = [values[1:]]
    for _ in _level_sizes(clock)[1:]:
        levels.append(join(levels[-1][0::2], levels[-1][1::2]))
    runs = jnp.concatenate(levels)

    def prepend_run(joined: Array, _: None) -> tuple[Array, Array]:
        return join(runs, jnp.roll(joined, -1, axis=0)), joined

    return jax.lax.scan(prepend_run, runs, length=MOST_RUNS)[1]


def _apportion(
    bridges: Bridges, values: Float[Array, "step process state state"], join: Join, clock: Clock
) -> Float[Array, "step process source target"]:
    """Give each step's jumps their part in the bridges: values * d(sum of weight * log joined) / d(values)."""
    joined, pull_back = jax.vjp(partial(_over_bridges, join=join, clock=clock), values)
    (slopes,) = pull_back(ratio(bridges.weights, joined))
    return values * slopes * (1 - jnp.eye(values.shape[-1], dtype=values.dtype))


def _with_jumps(
    flows: Float[Array, "step process source target"],
    bridges: Bridges,
    jumps: Float[Array, "step process state state"],
    clock: Clock,
) -> Float[Array, "step process source target"]:
    """Add the bridges' jumps to the flows, and keep those in bridges at risk by taking their exits back."""
    # Flows are counted in units that grow with the weights for losses. A bridge's weight stays what it was.
    scales = jnp.ones_like(bridges.hidden) if clock.log_weights is None else scales_of(clock.log_weights)[..., :-1]
    gains = jumps.sum(axis=-2) - jumps.sum(axis=-1)
    after_step = jnp.cumsum(bridges.hidden + gains, axis=0) / scales
    at_risk = after_step - gains / scales
    exits = jnp.pad(after_step[:-1], ((1, 0), (0, 0), (0, 0))) - at_risk
    return flows.at[..., :-1, :-1].add(jumps / scales[..., None]).at[..., :-1, -1].add(exits)


def completed_flows(
    flows: Float[Array, "step process source target"], bridges: Bridges | None, clock: Clock
) -> Float[Array, "step process source target"]:
    """Give the flows of the cohort in which everyone is followed through their bridges."""
    if bridges is None:
        return flows

    def em_round(completed: Array, _: None) -> tuple[Array, None]:
        expected = _apportion(bridges, step_matrices(completed, clock), _chained, clock)
        return _with_jumps(flows, bridges, expected, clock), None

    spread = _apportion(bridges, jnp.ones_like(flows[..., :-1, :-1]), jnp.add, clock)
    return jax.lax.scan(em_round, _with_jumps(flows, bridges, spread, clock), length=EM_ROUNDS)[0]


def longest_gap_at_jumps(
    flows: Float[Array, "step process source target"], bridges: Bridges, clock: Clock
) -> Float[Array, ""]:
    """Find the length up to which gaps hold more changes than are seen meanwhile. It is 0 if they do not.

    Leaving such gaps out would lose jumps: either they sit at the jumps, or nobody is seen during them.
    """
    chances = _over_bridges(step_matrices(flows, clock), product, clock)
    is_change = 1 - jnp.eye(chances.shape[-1])
    expected = chances * bridges.weights.sum(axis=-1, keepdims=True)
    excess = ((bridges.weights - EXCESS_CHANGES * expected) * is_change).sum(axis=(2, 3, 4))

    times = clock.steps.times
    window = times[-1] - times[0]
    durations = _over_bridges(jnp.diff(times, prepend=times[0]), jnp.add, clock)
    upper_bounds = window * 2 ** (-jnp.arange(LENGTH_CLASSES)[::-1] / 2)
    classes = jnp.searchsorted(upper_bounds, durations - clock.steps.ticks.slack)
    excess_up_to = jnp.cumsum(jax.ops.segment_sum(excess.ravel(), classes.ravel(), LENGTH_CLASSES))
    return jnp.where(excess_up_to.max() > 0, upper_bounds[excess_up_to.argmax()], 0)
