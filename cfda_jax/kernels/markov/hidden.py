"""A hidden chain in continuous time, seen through any emissions. The recursion is that of misread visits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cfda_jax.kernels.common import kernel
from cfda_jax.kernels.markov.visits import Seen, Stretch, evidence_of, log_likelihoods_of

# Paths are taken in tiles whose matrices hold about so many numbers. A gradient computes each tile anew.
TILE_NUMBERS = 1 << 19


class HiddenStates(NamedTuple):
    log_likelihoods: Float[Array, " path"]
    probabilities: Float[Array, "path visit state"]


class _Tile(NamedTuple):
    rates: Float[Array, "#path from to"]
    times: Float[Array, "path visit"]
    log_emissions: Float[Array, "path visit state"]
    initial: Float[Array, "#path state"]


def _possible(tile: _Tile, lengths: Float[Array, "visit path"]) -> Bool[Array, "path visit state"]:
    """The states in which a path can be, given what has been seen so far."""
    size = tile.rates.shape[-1]
    reaches = (tile.rates > 0) | jnp.eye(size, dtype=bool)
    for _ in range((size - 1).bit_length()):
        reaches = (reaches[..., None] & reaches[:, None]).any(axis=2)

    def step(before: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        length, is_emitted = now
        after = is_emitted & jnp.where(length[:, None] > 0, (before[..., None] & reaches).any(axis=1), before)
        return after, after

    is_emitted = ~jnp.isneginf(tile.log_emissions).swapaxes(0, 1)
    first = jnp.broadcast_to(tile.initial > 0, is_emitted.shape[1:])
    return jax.lax.scan(step, first, (lengths, is_emitted))[1].swapaxes(0, 1)


def _of_tile(tile: _Tile) -> HiddenStates:
    """The first step lasts no time, and its emissions hold the initial law."""
    n_paths, n_visits, size = tile.log_emissions.shape
    lengths = jnp.diff(tile.times, prepend=tile.times[:, :1]).T
    is_possible = _possible(tile, lengths)
    # Emissions are scaled to the likeliest state that can be, beside which one that cannot might leave them all 0.
    tops = jax.lax.stop_gradient(tile.log_emissions).max(axis=-1, where=is_possible, initial=-jnp.inf)
    tops = jnp.where(is_possible.any(axis=-1), tops, 0)
    emissions = jnp.exp(jnp.where(is_possible, tile.log_emissions - tops[..., None], -jnp.inf))
    emissions = emissions.at[:, 0].multiply(tile.initial)

    is_later = jnp.broadcast_to(jnp.arange(n_visits)[:, None] > 0, lengths.shape)
    zeros = jnp.zeros(lengths.shape, jnp.int32)
    seen = Seen(zeros - 1, zeros, is_later, zeros > 0)
    rates = jnp.broadcast_to(jnp.moveaxis(tile.rates, 0, -1), (n_visits, size, size, n_paths))
    steps = Stretch(rates, lengths, seen, emissions.transpose(1, 2, 0))
    posteriors = evidence_of(steps).posteriors.transpose(2, 0, 1)
    is_ordered = (lengths >= 0).all(axis=0)
    return HiddenStates(
        jnp.where(is_ordered, log_likelihoods_of(steps) + tops.sum(axis=1), jnp.nan),
        jnp.where(is_ordered[:, None, None], posteriors, jnp.nan),
    )


def _check_shapes(generator: Array, times: Array, log_emissions: Array, initial: Array) -> None:
    if log_emissions.ndim != 3 or log_emissions.shape[:2] != times.shape or not log_emissions.size:
        raise ValueError(
            f"times has shape {times.shape} and log_emissions {log_emissions.shape}; give (path, visit) and (path, "
            "visit, state)."
        )
    n_paths, _, size = log_emissions.shape
    for name, given, shape in (("generator", generator, (size, size)), ("initial", initial, (size,))):
        if given.shape not in (shape, (n_paths, *shape)):
            raise ValueError(
                f"{name} has shape {given.shape}; give {shape}, or {(n_paths, *shape)} for each path's own."
            )


@kernel()
def hidden_states(
    generator: Float[Array, "... from to"],
    times: Float[Array, "path visit"],
    log_emissions: Float[Array, "path visit state"],
    initial: Float[Array, "... state"],
) -> HiddenStates:
    """Compute the likelihood of what is seen of a hidden chain at irregular times, and infer its states.

    Both results are differentiable in all arguments, except towards a state that they make impossible. A short path
    repeats its last time, with log-emissions 0.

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
    >>> found = cf.kernels.hidden_states(generator, np.array([[0.0, 1, 2]]), seen, np.array([1.0, 0]))
    >>> round(float(found.log_likelihoods[0]), 4), found.probabilities[0, 1].round(4).tolist()
    (-2.0, [1.0, 0.0])
    """
    given = [jnp.asarray(own) for own in (generator, times, log_emissions, initial)]
    _check_shapes(*given)
    generator, times, log_emissions, initial = (own.astype(jnp.result_type(*given, float)) for own in given)
    n_paths, n_visits, size = log_emissions.shape
    rates = (generator * (1 - jnp.eye(size, dtype=generator.dtype))).reshape(-1, size, size)
    whole = _Tile(rates, times, log_emissions, initial.reshape(-1, size))
    n_tiles = min(n_paths, -(-n_paths * n_visits * size**2 // TILE_NUMBERS))
    if n_tiles == 1:
        return _of_tile(whole)

    def in_tiles(field: Array) -> Array | None:
        """None for what all paths share. The last path fills the last tile."""
        spare = [(0, -n_paths % n_tiles)] + [(0, 0)] * (field.ndim - 1)
        return jnp.pad(field, spare, "edge").reshape(n_tiles, -1, *field.shape[1:]) if len(field) > 1 else None

    def of_own(own: list[Array | None]) -> HiddenStates:
        return _of_tile(_Tile(*(shared if part is None else part for shared, part in zip(whole, own, strict=True))))

    found = jax.lax.map(jax.checkpoint(of_own, prevent_cse=False), list(map(in_tiles, whole)))
    return jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:])[:n_paths], found)
