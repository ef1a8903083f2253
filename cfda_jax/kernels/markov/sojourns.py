"""What the likelihood of a Markov or semi-Markov model needs from each path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import row_sums, segment_sum
from cfda_jax.data.packed import Padded, Paths, Tensors, as_padded
from cfda_jax.kernels.common import in_time_dtype, kernel
from cfda_jax.kernels.folds import Fold, add_trees, map_over, single_paths
from cfda_jax.pytrees import Leaf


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
    times, states, _ = padded
    places = jnp.arange(times.shape[1], dtype="int32")
    begun = places * jnp.pad(states[:, 1:] != states[:, :-1], ((0, 0), (1, 0)))
    starts = jnp.take_along_axis(times, jax.lax.cummax(begun, 1), 1)
    paths, last = jnp.arange(len(times)), (places * (states >= 0)).max(axis=1)
    # The last stay runs to the next record, which is padding or the start of unknown time.
    rest = times[paths, jnp.minimum(last + 1, len(places) - 1)] - starts[paths, last]
    return Sojourns(
        jnp.where(_jumps(states), states[:, :-1], -1), times[:, 1:] - starts[:, :-1], states[paths, last], rest
    )


def path_counts(padded: Padded, n_states: int) -> tuple[Int[Array, "path entry"], Float[Array, "path entry"]]:
    """The paths' statistics as columns and amounts: column x K + y counts jumps, and K K + x the time in x."""
    states = padded.states.astype("int32")
    edges = jnp.where(_jumps(states), states[:, :-1] * n_states + states[:, 1:], -1)
    stays, times = jnp.where(states[:, :-1] >= 0, n_states**2 + states[:, :-1], -1), jnp.diff(padded.times)
    return jnp.concatenate([edges, stays], axis=1), jnp.concatenate([jnp.ones_like(times), times], axis=1)


def split_columns(table: Float[Leaf, "*batch column"], n_states: int) -> tuple[Leaf, Leaf]:
    """Into jumps (from, to) and times (state)."""
    return table[..., :-n_states].reshape(*table.shape[:-1], n_states, n_states), table[..., -n_states:]


class PooledCounts(NamedTuple):
    """A cohort's weighted counts. See `markov.counts.Counts`."""

    shortest: Float[Leaf, ""]
    columns: Float[Leaf, " column"]
    initial: Float[Leaf, " state"]
    cut_off: Float[Leaf, " state"]
    instant: Float[Leaf, " state"]


def _nothing_pooled(zeros: Float[Array, " state"]) -> PooledCounts:
    return PooledCounts(jnp.full((), jnp.inf, zeros.dtype), jnp.tile(zeros, len(zeros) + 1), zeros, zeros, zeros)


def _merge_pooled(first: PooledCounts, second: PooledCounts) -> PooledCounts:
    return add_trees(first, second)._replace(shortest=jnp.minimum(first.shortest, second.shortest))


def shortest_sojourn(paths: Padded) -> Float[Array, ""]:
    """Of the whole ones that have a length."""
    stays = path_sojourns(paths)
    counted = (stays.durations > 0) & (stays.states >= 0) & (paths.weights[:, None] > 0)
    return jnp.where(counted, stays.durations, jnp.inf).min()


def _pool(total: PooledCounts, tile: Paths, zeros: Float[Array, " state"]) -> PooledCounts:
    paths = as_padded(tile)
    n_states = len(zeros)
    columns, amounts = path_counts(paths, n_states)
    stays = path_sojourns(paths)
    weights = paths.weights[:, None]
    found = PooledCounts(
        shortest_sojourn(paths),
        segment_sum(amounts * weights, columns, len(total.columns)),
        segment_sum(paths.weights, paths.states[:, 0], n_states),
        segment_sum(paths.weights * (stays.last_duration > 0), stays.last_state, n_states),
        segment_sum(weights * (stays.durations == 0), stays.states, n_states),
    )
    return _merge_pooled(total, found)


POOLED = Fold(_nothing_pooled, _pool, _merge_pooled)


class ChosenColumns(NamedTuple):
    places: Int[Leaf, "from+1 to"]
    """Where each column of `path_counts` goes, or -1."""
    zeros: Float[Leaf, " column"]
    has_frequencies: Bool[Leaf, ""]


def _no_products(chosen: ChosenColumns) -> tuple[Float[Array, "column column"], Float[Array, " column"]]:
    return jnp.zeros(2 * chosen.zeros.shape), jnp.zeros(chosen.zeros.shape)


def _add_products(total: tuple[Array, Array], tile: Paths, chosen: ChosenColumns) -> tuple[Array, Array]:
    paths = as_padded(tile)
    keys, amounts = path_counts(paths, chosen.places.shape[1])
    places = jnp.where(keys >= 0, chosen.places.ravel()[keys], -1)
    statistics = row_sums(amounts, places, len(chosen.zeros))
    individuals = jnp.where(chosen.has_frequencies, paths.weights, paths.weights > 0)
    factors = jnp.where(chosen.has_frequencies, paths.weights, paths.weights**2)
    return add_trees(total, ((statistics.T * factors) @ statistics, individuals @ (statistics > 0)))


COLUMN_PRODUCTS = Fold(_no_products, _add_products)
"""The sum of w^2 z z' over the paths' statistics z, or of w z z' for frequencies, and how many have each of them."""


@kernel("n_states")
def markov_statistics(padded: Tensors, n_states: int) -> MarkovStatistics:
    """Count each path's jumps and its time in each state, which are sufficient for a Markov chain.

    Parameters
    ----------
    padded : Padded or Packed
        The paths, as `paths.pad()` or `paths.pack()` gives them.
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
    data = in_time_dtype(single_paths(padded))

    def of_tile(paths: Paths, inputs: None) -> Float[Array, "path column"]:
        columns, amounts = path_counts(as_padded(paths), n_states)
        return row_sums(amounts, columns, n_states * (n_states + 1))

    return MarkovStatistics(*split_columns(map_over(of_tile, data, None), n_states), data.weights)
