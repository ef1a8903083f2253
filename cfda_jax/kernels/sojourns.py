"""What the likelihood of a Markov or semi-Markov model needs from each path."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import namespace, row_sums
from cfda_jax.data.padded import Padded
from cfda_jax.kernels.common import in_time_dtype, kernel


class MarkovStatistics(NamedTuple):
    transitions: Float[Array, "path state state"]
    times: Float[Array, "path state"]
    weights: Float[Array, " path"]


class Sojourns(NamedTuple):
    """Stays between changes of state; a record that repeats its state ends none. State -1 marks an empty slot."""

    states: Int[Array, "path slot"]
    durations: Float[Array, "path slot"]
    last_state: Int[Array, " path"]
    last_duration: Float[Array, " path"]
    """Of the stay that the path's end cuts off."""


def _jumps(states: Int[Array, "path record"]) -> Array:
    return (states[:, 1:] != states[:, :-1]) & (states[:, 1:] >= 0) & (states[:, :-1] >= 0)


def path_sojourns(padded: Padded) -> Sojourns:
    (times, states, _), xp = padded, namespace(*padded)
    places = xp.arange(times.shape[1], dtype="int32")
    begun = places * xp.pad(states[:, 1:] != states[:, :-1], ((0, 0), (1, 0)))
    starts = xp.take_along_axis(times, np.maximum.accumulate(begun, 1) if xp is np else jax.lax.cummax(begun, 1), 1)
    paths, last = xp.arange(len(times)), (places * (states >= 0)).max(axis=1)
    # The last stay runs to the next record, which is padding or the start of unknown time.
    rest = times[paths, xp.minimum(last + 1, len(places) - 1)] - starts[paths, last]
    return Sojourns(
        xp.where(_jumps(states), states[:, :-1], -1), times[:, 1:] - starts[:, :-1], states[paths, last], rest
    )


def path_counts(padded: Padded, n_states: int) -> tuple[Int[Array, "path entry"], Float[Array, "path entry"]]:
    """The paths' statistics as columns and amounts: column x K + y counts jumps, and K K + x the time in x."""
    xp, states = namespace(*padded), padded.states.astype("int32")
    edges = xp.where(_jumps(states), states[:, :-1] * n_states + states[:, 1:], -1)
    stays, times = xp.where(states[:, :-1] >= 0, n_states**2 + states[:, :-1], -1), xp.diff(padded.times)
    return xp.concatenate([edges, stays], axis=1), xp.concatenate([xp.ones_like(times), times], axis=1)


def split_columns(table: Float[Array, "*batch column"], n_states: int) -> tuple[Array, Array]:
    """Into jumps (from, to) and times (state)."""
    return table[..., :-n_states].reshape(*table.shape[:-1], n_states, n_states), table[..., -n_states:]


@kernel("n_states")
def markov_statistics(padded: Padded, n_states: int) -> MarkovStatistics:
    """Count each path's jumps and its time in each state, which are sufficient for a Markov chain.

    Parameters
    ----------
    padded : Padded
        The paths, as `paths.pad()` gives them.
    n_states : int
        The number of states.

    Returns
    -------
    MarkovStatistics
        The `transitions`, the `times` and the `weights`, by path.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> cf.kernels.markov_statistics(paths.pad(), 2).transitions.shape
    (200, 2, 2)
    """
    padded, size = in_time_dtype(padded), n_states * (n_states + 1)
    features = row_sums(*path_counts(padded, n_states)[::-1], size)
    return MarkovStatistics(*split_columns(features, n_states), padded.weights)
