"""The state probabilities p_x(t) of a `Padded` or a `Packed`, whether its paths are whole or have unknown time."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.arrays import ratio
from cfda_jax.data.packed import Padded, Tensors, UnknownTime, as_padded
from cfda_jax.data.records import MAX_TIMES
from cfda_jax.data.window import tolerance
from cfda_jax.kernels.censoring.product_integral import occupation
from cfda_jax.kernels.common import kernel
from cfda_jax.kernels.components.arguments import check_paths, unknown_time
from cfda_jax.kernels.components.packed_strata import Stratum, choose_clock, completed_flows, map_strata
from cfda_jax.kernels.components.strata import mean_over_strata
from cfda_jax.kernels.folds import buckets_of, fold_over
from cfda_jax.kernels.occupancy import FLOWS, Counting, Ticks


def _soft_state_flows(
    paths: Padded, ticks: Float[Array, " tick"], slack: Float[Array, ""]
) -> Float[Array, "tick state"]:
    """Sum the weight that each state gains by each tick, since the tick before."""
    times, states, weights = paths
    # Padding is in no state, but does not count as leaving one: a path keeps the state that it closes in.
    positions = jnp.arange(times.shape[1])
    last_in_a_state = (positions * (states != 0).any(axis=-1)).max(axis=1, keepdims=True)
    closes_in_a_state = jnp.take_along_axis(times, last_in_a_state, axis=1) >= times[:, -1:]
    is_padding = (positions > last_in_a_state) & closes_in_a_state

    inflows = jnp.diff(states, axis=1, prepend=0) * (weights[:, None] * ~is_padding)[..., None]
    next_ticks = jnp.searchsorted(ticks, times - slack)
    return jax.ops.segment_sum(inflows.reshape(next_ticks.size, -1), next_ticks.ravel(), len(ticks))


def _shared_window(buckets: list[Padded]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Give the latest start and the earliest end among the paths that have any weight."""
    latest_starts = [jnp.where(paths.weights > 0, paths.times[:, 0], -jnp.inf).max() for paths in buckets]
    earliest_ends = [jnp.where(paths.weights > 0, paths.times[:, -1], jnp.inf).min() for paths in buckets]
    return jnp.stack(latest_starts).max(), jnp.stack(earliest_ends).min()


def _observed_shares(data: Tensors, n_states: int, times: Float[Array, " time"]) -> Float[Array, "time state"]:
    """Compute the weighted share of whole paths in each state. It is NaN at times that some of them do not reach."""
    buckets = [as_padded(paths) for paths in buckets_of(data)]
    # Shares are steps in time, so their derivative in it is 0.
    start, end = jax.lax.stop_gradient(_shared_window(buckets))
    slack = tolerance((start, end))
    # The last tick takes all records after the wanted times.
    ticks = jnp.append(jnp.sort(times), jnp.inf)

    has_soft_states = buckets[0].states.ndim == 3
    if has_soft_states:
        net_flows = sum(_soft_state_flows(paths, ticks, slack) for paths in buckets)
    else:
        grid = Ticks(first=start, last=end, count=len(ticks), slack=slack, uneven=ticks, room=len(ticks))
        counting = Counting(grid, n_states, by_pair=False, weighted=True, overlaps=True)
        net_flows = fold_over(FLOWS, data, counting).weights

    weight_in_states = jnp.cumsum(net_flows, axis=0).astype(times.dtype)
    shares = ratio(weight_in_states[jnp.searchsorted(ticks, times)], data.weights.sum())
    is_inside = (times >= start - slack) & (times <= end + slack)
    return jnp.where(is_inside[:, None], shares, jnp.nan)


def _aalen_johansen(data: Tensors, unknown: UnknownTime, times: Float[Array, " time"]) -> Float[Array, "time state"]:
    """Average the strata's Aalen-Johansen estimates. It is NaN at times outside the window."""

    def probabilities_and_weight(stratum: Stratum) -> tuple[Float[Array, "step state"], Float[Array, ""]]:
        flows = completed_flows(stratum.data, stratum.clock)
        return occupation(flows, stratum.clock).probabilities, stratum.data.weights.sum()

    clock = choose_clock(unknown, MAX_TIMES, n_basis=0)
    by_stratum, weights = map_strata(probabilities_and_weight, data, unknown, clock)
    probabilities = mean_over_strata(by_stratum, weights)[clock.steps.taken_by(times)]
    ticks = clock.steps.ticks
    is_inside = (times >= ticks.first - ticks.slack) & (times <= ticks.last + ticks.slack)
    return jnp.where(is_inside[:, None], probabilities, jnp.nan)


@kernel("n_states")
def state_probabilities(
    data: Tensors, n_states: int, times: Float[Array, " time"] | Float[Array, ""]
) -> Float[Array, "time state"]:
    """Compute the Aalen-Johansen estimate, differentiably in the weights. For whole paths it is the plain shares.

    Whole paths may have soft states, in which it is differentiable too.

    Parameters
    ----------
    data : Padded or Packed
        The paths. If they start or end at different times, give `paths.censor(end).pack()`.
    n_states : int
        The number of states.
    times : array of shape (time,)
        When the probabilities are wanted.

    Returns
    -------
    array of shape (time, state)
        The probabilities, which are NaN outside the window that all paths share.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> import numpy as np
    >>> table = {"id": [1, 1, 1, 2, 2, 3, 3], "time": [0, 2, 3, 0, 1, 0, 3], "state": [0, 1, 1, 0, 0, 0, 0]}
    >>> packed = cf.Trajectories.from_events(table).censor(3).pack()
    >>> cf.kernels.state_probabilities(packed, 2, np.array([1.0, 2.5])).tolist()
    [[1.0, 0.0], [0.5, 0.5]]
    """
    data = check_paths(data, n_states)
    times = jnp.atleast_1d(jnp.asarray(times, data.weights.dtype))
    unknown = unknown_time(data)
    if unknown is None:
        return _observed_shares(data, n_states, times)
    return _aalen_johansen(data, unknown, times)
