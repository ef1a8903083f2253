"""A hidden chain in continuous time, seen through any emissions.

The paths are cut into tiles, and their visits into blocks, for the recursions of `hidden_recursions`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.arrays import safe_log
from cfda_jax.data.sizes import ceil_divide
from cfda_jax.kernels.common import kernel
from cfda_jax.kernels.devices import TILE_SCALE
from cfda_jax.kernels.markov.hidden_recursions import BLOCK_START, Visits, smooth
from cfda_jax.kernels.markov.shared_exponential import Tables, tables_for

# The transition matrices of a block hold about so many numbers, which then stay in a core's cache.
BLOCK_NUMBERS = 1 << 16
# A tile has as many paths as leave a block so many visits, but enough to fill a core's vectors.
BLOCK_VISITS = 8
LEAST_TILE_PATHS = 16
# The smoother keeps a matrix for each visit of a tile. They hold at most so many numbers, or those of one path.
TILE_NUMBERS = 1 << 22
MOST_TILE_SCALE = 8
# The tables of a shared generator grow with its states, and fewer visits than so many for each do not repay them.
LEAST_VISITS_PER_STATE = 16


class HiddenStates(NamedTuple):
    """The log-likelihood of each path, and the distribution of its true state at each visit given all of them."""

    log_likelihoods: Float[Array, " path"]
    probabilities: Float[Array, "path visit state"]


class _Paths(NamedTuple):
    """The arguments of `hidden_states`. An array that all paths share has a first axis of length 1."""

    rates: Float[Array, "#path from to"]
    times: Float[Array, "path visit"]
    log_emissions: Float[Array, "path visit state"]
    initial: Float[Array, "#path state"]


def _count_pieces(size: int, most_per_piece: int) -> int:
    """Tell into how many equal pieces to cut an axis. A few more than needed are taken if they save padding it."""
    least = ceil_divide(size, max(1, most_per_piece))
    return min(range(least, least + least // 2 + 1), key=lambda n_pieces: -size % n_pieces)


def _count_tiles(n_paths: int, n_visits: int, n_states: int) -> int:
    """Tell into how many tiles to cut the paths."""
    matrices_per_block = BLOCK_NUMBERS * TILE_SCALE.value // n_states**2
    matrices_per_tile = TILE_NUMBERS * min(TILE_SCALE.value, MOST_TILE_SCALE) // n_states**2
    paths_per_block = max(matrices_per_block // min(n_visits, BLOCK_VISITS), LEAST_TILE_PATHS)
    return _count_pieces(n_paths, min(paths_per_block, matrices_per_tile // n_visits))


def _cut(field: Array, n_pieces: int) -> Array:
    """Cut an array's first axis into pieces, and fill the last with zeros."""
    padding = [(0, -len(field) % n_pieces)] + [(0, 0)] * (field.ndim - 1)
    return jnp.pad(field, padding).reshape(n_pieces, -1, *field.shape[1:])


def _forward_backward(paths: _Paths, tables: Tables | None) -> HiddenStates:
    """Run both recursions. A path whose times fall, or whose rates or initial probabilities are invalid, gets NaN."""
    n_paths, n_visits, n_states = paths.log_emissions.shape
    # The step that leads to the first visit lasts no time.
    lengths = jnp.diff(paths.times, prepend=paths.times[:, :1]).T
    visits = Visits(lengths, paths.log_emissions.transpose(1, 2, 0))
    n_blocks = _count_pieces(n_visits, BLOCK_NUMBERS * TILE_SCALE.value // (n_paths * n_states**2))
    blocks = jax.tree.map(partial(_cut, n_pieces=n_blocks), visits)
    log_initial_probs = jnp.broadcast_to(safe_log(paths.initial, at_zero=-jnp.inf), (n_paths, n_states)).T

    smoothed = smooth(jnp.moveaxis(paths.rates, 0, -1), tables, log_initial_probs, blocks)
    log_likelihoods = smoothed.log_normalisers[:n_visits].sum(axis=0)
    probs = smoothed.probs[:n_visits].transpose(2, 0, 1)

    is_valid = (lengths >= 0).all(axis=0) & ~jnp.isnan(paths.rates).any(axis=(1, 2)) & (paths.initial >= 0).all(axis=1)
    return HiddenStates(
        log_likelihoods=jnp.where(is_valid, log_likelihoods, jnp.nan),
        probabilities=jnp.where(is_valid[:, None, None], probs, jnp.nan),
    )


def _forward_backward_on_tile(all_paths: _Paths, tables: Tables | None, tile: list[Array | None]) -> HiddenStates:
    """Run the recursions on one tile, which lacks the arrays that all paths share."""
    fields = [shared if field is None else field for shared, field in zip(all_paths, tile, strict=True)]
    return _forward_backward(_Paths._make(fields), tables)


@kernel()
def hidden_states(
    generator: Float[Array, "from to"] | Float[Array, "path from to"],
    times: Float[Array, "path visit"],
    log_emissions: Float[Array, "path visit state"],
    initial: Float[Array, " state"] | Float[Array, "path state"],
) -> HiddenStates:
    """Compute the likelihood of what is seen of a hidden chain at irregular times, and infer its states.

    Both results are differentiable in all arguments, except towards a state or a move that they make impossible. A
    path that can happen has a finite log-likelihood, in float32 too. A short path repeats its last time, with
    log-emissions 0.

    Parameters
    ----------
    generator : array of shape (from, to) or (path, from, to)
        The rate of each jump. The diagonal is taken to be minus the rest of its row.
    times : array of shape (path, visit)
        When each path was seen. One whose times fall gets NaN.
    log_emissions : array of shape (path, visit, state)
        The log density of what was seen, in each state. It may be very low, and -inf rules a state out.
    initial : array of shape (state,) or (path, state)
        The probability of each state at a path's first time.

    Returns
    -------
    HiddenStates
        The `log_likelihoods` by path, and the `probabilities` of the states at each visit given all of them, by (path,
        visit, state). A path that cannot happen has -inf, and probabilities of 0.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> import numpy as np
    >>> generator, seen = np.array([[-1.0, 1], [0, 0]]), np.array([[[0, 0], [0, 0], [0, -np.inf]]])
    >>> posterior = cf.kernels.hidden_states(generator, np.array([[0.0, 1, 2]]), seen, np.array([1.0, 0]))
    >>> round(float(posterior.log_likelihoods[0]), 4), posterior.probabilities[0, 1].round(4).tolist()
    (-2.0, [1.0, 0.0])
    """
    arguments = [jnp.asarray(argument) for argument in (generator, times, log_emissions, initial)]
    dtype = jnp.result_type(*arguments, float)
    generator, times, log_emissions, initial = (argument.astype(dtype) for argument in arguments)

    n_paths, n_visits, n_states = log_emissions.shape
    rates = generator * (1 - jnp.eye(n_states, dtype=dtype))
    paths = _Paths(rates.reshape(-1, n_states, n_states), times, log_emissions, initial.reshape(-1, n_states))
    suits_tables = len(paths.rates) == 1 and times.size >= LEAST_VISITS_PER_STATE * n_states
    tables = tables_for(paths.rates[0], jnp.diff(times)) if suits_tables else None
    n_tiles = _count_tiles(n_paths, n_visits, n_states)
    if n_tiles == 1:
        return _forward_backward(paths, tables)

    tiles = [None if len(field) == 1 else _cut(field, n_tiles) for field in paths]
    # A gradient computes each tile anew. With the starts of its blocks it need not run the filter once more for them.
    keep_starts = jax.checkpoint_policies.save_only_these_names(BLOCK_START)
    on_tile = jax.checkpoint(partial(_forward_backward_on_tile, paths, tables), prevent_cse=False, policy=keep_starts)
    by_tile = jax.lax.map(on_tile, tiles)
    return jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:])[:n_paths], by_tile)
