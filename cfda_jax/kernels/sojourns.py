"""What the likelihood of a Markov or semi-Markov model needs from each path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.data.padded import Padded
from cfda_jax.kernels.common import in_time_dtype, kernel


class MarkovStatistics(NamedTuple):
    transitions: Float[Array, "path state state"]
    times: Float[Array, "path state"]
    weights: Float[Array, " path"]


class Sojourns(NamedTuple):
    """Stays between changes of state; a record that repeats its state ends none. State -1 marks an empty slot."""

    states: Int[Array, " slot *path"]
    durations: Float[Array, " slot *path"]
    last_state: Int[Array, " *path"]
    last_duration: Float[Array, " *path"]
    """Of the stay that the path's end cuts off."""


def _jumps(states: Int[Array, " record"]) -> Array:
    return (states[1:] != states[:-1]) & (states[1:] >= 0) & (states[:-1] >= 0)


def path_sojourns(times: Float[Array, " record"], states: Int[Array, " record"]) -> Sojourns:
    places = jnp.arange(len(times))
    starts = times[jax.lax.cummax(places * jnp.pad(states[1:] != states[:-1], (1, 0)))]
    last = jnp.max(places * (states >= 0))
    # The last stay runs to the next record, which is padding or the start of unknown time.
    end = times[jnp.minimum(last + 1, len(times) - 1)]
    return Sojourns(
        jnp.where(_jumps(states), states[:-1], -1), times[1:] - starts[:-1], states[last], end - starts[last]
    )


def path_counts(
    times: Float[Array, " record"], states: Int[Array, " record"], n_states: int
) -> tuple[Int[Array, " entry"], Float[Array, " entry"]]:
    """One path's statistics as columns and amounts: column x K + y counts jumps, and K K + x the time in x."""
    states = states.astype(jnp.int32)
    edges = jnp.where(_jumps(states), states[:-1] * n_states + states[1:], -1)
    stays = jnp.where(states[:-1] >= 0, n_states**2 + states[:-1], -1)
    return jnp.concatenate([edges, stays]), jnp.concatenate([jnp.ones_like(times[1:]), jnp.diff(times)])


def path_features(padded: Padded, n_states: int, places: Int[Array, " column"], size: int) -> Float[Array, "path size"]:
    """The statistics of each path, with each column at its given place, or dropped at -1."""

    def of_path(times: Array, states: Array) -> Array:
        columns, amounts = path_counts(times, states, n_states)
        return jax.ops.segment_sum(amounts, jnp.where(columns >= 0, places[columns], -1), size)

    return jax.vmap(of_path)(padded.times, padded.states)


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
    features = path_features(padded, n_states, jnp.arange(size), size)
    return MarkovStatistics(*split_columns(features, n_states), padded.weights)
