"""Reads the sojourns off the paths, and counts the jumps N_xy and the times T_x that a Markov chain needs of them.

With K states, these statistics are numbered as columns: column x K + y is N_xy, and column K K + x is T_x.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import row_sums, segment_sum
from cfda_jax.data.packed import Padded, Paths, Tensors, as_padded
from cfda_jax.kernels.common import in_time_dtype, kernel
from cfda_jax.kernels.folds import Fold, add_trees, map_over, single_paths
from cfda_jax.pytrees import Leaf


class Sojourns(NamedTuple):
    """The stays between the changes of state of each path. A record that repeats its state ends no stay."""

    states: Int[Array, "path slot"]
    """The state of each sojourn that a jump ends, or -1 for an empty slot."""
    durations: Float[Array, "path slot"]
    last_state: Int[Array, " path"]
    last_duration: Float[Array, " path"]
    """The length of the censored sojourn, which the path's end cuts off."""

    @property
    def censored_state(self) -> Int[Array, " path"]:
        """Give the state of the censored sojourn, or -1 if that has no length."""
        return jnp.where(self.last_duration > 0, self.last_state, -1)


def _is_jump(states: Int[Array, "path record"]) -> Bool[Array, "path slot"]:
    """Tell whether each record is followed by one in another state, with both states known."""
    origins, targets = states[:, :-1], states[:, 1:]
    return (targets != origins) & (targets >= 0) & (origins >= 0)


def path_sojourns(padded: Padded) -> Sojourns:
    """Find the sojourns of each path. A whole sojourn takes the slot of its last record."""
    times, states, _ = padded
    n_paths, n_records = times.shape
    records = jnp.arange(n_records, dtype="int32")

    # A record's sojourn began at the latest change of state so far.
    changes_state = jnp.pad(states[:, 1:] != states[:, :-1], ((0, 0), (1, 0)))
    entry_records = jax.lax.cummax(records * changes_state, axis=1)
    entry_times = jnp.take_along_axis(times, entry_records, axis=1)

    # The last sojourn runs to the next record, which is padding or the start of unknown time.
    paths = jnp.arange(n_paths)
    last_known = (records * (states >= 0)).max(axis=1)
    end_times = times[paths, jnp.minimum(last_known + 1, n_records - 1)]

    return Sojourns(
        states=jnp.where(_is_jump(states), states[:, :-1], -1),
        durations=times[:, 1:] - entry_times[:, :-1],
        last_state=states[paths, last_known],
        last_duration=end_times - entry_times[paths, last_known],
    )


def shortest_sojourn(paths: Padded) -> Float[Array, ""]:
    """Find the shortest whole sojourn that has a length and a weight. It is infinite if there is none."""
    sojourns = path_sojourns(paths)
    is_counted = (sojourns.durations > 0) & (sojourns.states >= 0) & (paths.weights[:, None] > 0)
    return jnp.where(is_counted, sojourns.durations, jnp.inf).min()


class Entries(NamedTuple):
    """A sparse table with a row for each path. Each entry adds its amount to its column, unless that is -1."""

    columns: Int[Array, "path entry"]
    amounts: Float[Array, "path entry"]


def path_counts(padded: Padded, n_states: int) -> Entries:
    """List what each record adds to N_xy, in the first half of the entries, and to T_x, in the second."""
    states = padded.states.astype("int32")
    origins, targets = states[:, :-1], states[:, 1:]
    jump_columns = jnp.where(_is_jump(states), origins * n_states + targets, -1)
    time_columns = jnp.where(origins >= 0, n_states**2 + origins, -1)
    durations = jnp.diff(padded.times)
    return Entries(
        columns=jnp.concatenate([jump_columns, time_columns], axis=1),
        amounts=jnp.concatenate([jnp.ones_like(durations), durations], axis=1),
    )


class JumpsAndTimes(NamedTuple):
    """The counts N_xy and the times T_x."""

    jumps: Float[Leaf, "*batch from to"]
    times: Float[Leaf, "*batch state"]


def split_columns(table: Float[Leaf, "*batch column"], n_states: int) -> JumpsAndTimes:
    """Split K K + K columns into a matrix of jumps and a vector of times."""
    jumps = table[..., :-n_states].reshape(*table.shape[:-1], n_states, n_states)
    return JumpsAndTimes(jumps, times=table[..., -n_states:])


class MarkovStatistics(NamedTuple):
    """The counts N_xy, the times T_x and the case weight of each path."""

    transitions: Float[Array, "path state state"]
    times: Float[Array, "path state"]
    weights: Float[Array, " path"]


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

    def count_tile(tile: Paths, inputs: None) -> Float[Array, "path column"]:
        entries = path_counts(as_padded(tile), n_states)
        return row_sums(entries.amounts, entries.columns, n_states * (n_states + 1))

    jumps, times = split_columns(map_over(count_tile, data, None), n_states)
    return MarkovStatistics(jumps, times, data.weights)


class PooledCounts(NamedTuple):
    """The weighted counts of a whole cohort."""

    shortest: Float[Leaf, ""]
    """The shortest whole sojourn that has a length."""
    columns: Float[Leaf, " column"]
    """The weighted sums of N_xy and T_x."""
    initial: Float[Leaf, " state"]
    """The weight of the paths that start in each state."""
    cut_off: Float[Leaf, " state"]
    """The weight of the censored sojourns that have a length."""
    instant: Float[Leaf, " state"]
    """The weight of the whole sojourns that have none."""


def _zero_counts(zeros: Float[Array, " state"]) -> PooledCounts:
    return PooledCounts(
        shortest=jnp.full((), jnp.inf, zeros.dtype),
        columns=jnp.tile(zeros, len(zeros) + 1),
        initial=zeros,
        cut_off=zeros,
        instant=zeros,
    )


def _merge_counts(first: PooledCounts, second: PooledCounts) -> PooledCounts:
    return add_trees(first, second)._replace(shortest=jnp.minimum(first.shortest, second.shortest))


def _add_counts(total: PooledCounts, tile: Paths, zeros: Float[Array, " state"]) -> PooledCounts:
    paths = as_padded(tile)
    n_states = len(zeros)
    entries = path_counts(paths, n_states)
    sojourns = path_sojourns(paths)
    weights = paths.weights[:, None]
    tile_counts = PooledCounts(
        shortest=shortest_sojourn(paths),
        columns=segment_sum(entries.amounts * weights, entries.columns, len(total.columns)),
        initial=segment_sum(paths.weights, paths.states[:, 0], n_states),
        cut_off=segment_sum(paths.weights * (sojourns.last_duration > 0), sojourns.last_state, n_states),
        instant=segment_sum(weights * (sojourns.durations == 0), sojourns.states, n_states),
    )
    return _merge_counts(total, tile_counts)


POOLED = Fold(_zero_counts, _add_counts, _merge_counts)
"""Sums the `PooledCounts`. Its input is a zero for each state, which gives the shapes and the dtype."""


class ChosenColumns(NamedTuple):
    """The statistics whose products are to be summed."""

    places: Int[Leaf, "from+1 to"]
    """The place of each column of `path_counts` among the chosen ones, or -1."""
    zeros: Float[Leaf, " column"]
    """A zero for each chosen column."""
    has_frequencies: Bool[Leaf, ""]
    """Whether a weight counts identical individuals."""


class ColumnProducts(NamedTuple):
    """The second moments of the paths' chosen statistics z, which a chain's sandwich needs."""

    products: Float[Leaf, "column column"]
    """The sum of w^2 z z', or of w z z' if the weights w are frequencies."""
    individuals: Float[Leaf, " column"]
    """How many individuals have anything in each column."""


def _zero_products(chosen: ChosenColumns) -> ColumnProducts:
    n_columns = len(chosen.zeros)
    return ColumnProducts(jnp.zeros((n_columns, n_columns)), jnp.zeros(n_columns))


def _add_products(total: ColumnProducts, tile: Paths, chosen: ChosenColumns) -> ColumnProducts:
    paths = as_padded(tile)
    entries = path_counts(paths, n_states=chosen.places.shape[1])
    places = jnp.where(entries.columns >= 0, chosen.places.ravel()[entries.columns], -1)
    statistics = row_sums(entries.amounts, places, len(chosen.zeros))
    n_individuals = jnp.where(chosen.has_frequencies, paths.weights, paths.weights > 0)
    product_weights = jnp.where(chosen.has_frequencies, paths.weights, paths.weights**2)
    tile_products = ColumnProducts(
        products=(statistics.T * product_weights) @ statistics,
        individuals=n_individuals @ (statistics > 0),
    )
    return add_trees(total, tile_products)


COLUMN_PRODUCTS = Fold(_zero_products, _add_products)
"""Sums the `ColumnProducts`. Its input is the `ChosenColumns`."""
