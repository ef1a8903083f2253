"""A hidden chain in continuous time, seen through any emissions.

The forward and backward recursions run on logarithms. Emissions can make a state less likely than the smallest number,
and later ones can show that it was the true one all along.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.kernels.common import kernel
from cfda_jax.kernels.markov.exponential import exponential

# Paths are taken in tiles whose matrices hold about so many numbers. A gradient computes each tile anew.
TILE_NUMBERS = 1 << 19
# A step in which a chance of staying could underflow is halved, up to so many times.
MAX_HALVINGS = 24


class HiddenStates(NamedTuple):
    log_likelihoods: Float[Array, " path"]
    probabilities: Float[Array, "path visit state"]


class _Tile(NamedTuple):
    rates: Float[Array, "#path from to"]
    times: Float[Array, "path visit"]
    log_emissions: Float[Array, "path visit state"]
    initial: Float[Array, "#path state"]


def _log_sum(terms: Array, axis: int) -> Array:
    """Compute log sum exp. Where all terms are -inf, so is the result, and its derivative is 0 and not NaN."""
    largest = jax.lax.stop_gradient(terms.max(axis))
    is_impossible = jnp.isneginf(largest)
    total = jnp.exp(terms - jnp.expand_dims(jnp.where(is_impossible, 0, largest), axis)).sum(axis)
    return largest + jnp.log(jnp.where(is_impossible, 1, total))


def _log(chances: Array, is_possible: Array) -> Array:
    """Take logarithms, which are finite exactly where something is possible."""
    tiny = jnp.finfo(chances.dtype).tiny
    # The logarithm never sees a 0, at which its second derivative would be NaN.
    is_held = is_possible & ~(chances < tiny)
    logs = jnp.log(jnp.where(is_held, chances, 1))
    return jnp.where(is_held, logs, jnp.where(is_possible, jnp.log(tiny), -jnp.inf))


def _reachable(rates: Float[Array, "from to path"]) -> Bool[Array, "from to path"]:
    reaches = (rates > 0) | jnp.eye(len(rates), dtype=bool)[..., None]
    for _ in range((len(rates) - 1).bit_length()):
        reaches = (reaches[:, :, None] & reaches).any(axis=1)
    return reaches


def _doubled(logs: Float[Array, "visit from to path"], halvings: Int[Array, "visit path"]) -> Array:
    """Square each matrix of log chances as many times as its step was halved."""

    def square(logs: Array, done: Array) -> Array:
        product = _log_sum(logs[:, :, :, None] + logs[:, None], axis=2)
        # Rows are rescaled to sum to 1, which keeps rounding from doubling with each squaring.
        product -= jax.lax.stop_gradient(_log_sum(product, axis=2))[:, :, None]
        return jnp.where(done < halvings[:, None, None], product, logs)

    @jax.checkpoint
    def step(logs: Array, done: Array) -> tuple[Array, None]:
        return jax.lax.cond(done < halvings.max(), square, lambda logs, _: logs, logs, done), None

    return jax.lax.scan(step, logs, jnp.arange(MAX_HALVINGS))[0]


def _log_transitions(
    rates: Float[Array, "from to #path"], lengths: Float[Array, "visit path"]
) -> Float[Array, "visit from to path"]:
    """Compute log exp(Q dt) for each step, also where the chance itself would underflow."""
    most_exits = -jnp.log(jnp.finfo(rates.dtype).tiny) / 2
    exits = jax.lax.stop_gradient(rates.sum(axis=1).max(axis=0) * lengths)
    halvings = jnp.ceil(jnp.log2(jnp.maximum(exits / most_exits, 1))).clip(max=MAX_HALVINGS).astype(jnp.int32)
    # A step of no length changes nothing, and has no derivative in its length.
    pieces = jnp.where(lengths > 0, lengths, 0) * jnp.ldexp(jnp.ones_like(exits), -halvings)
    reaches, stays = _reachable(rates), jnp.eye(len(rates), dtype=bool)[..., None]

    def of_visit(lengths: Float[Array, " path"]) -> Float[Array, "from to path"]:
        return _log(exponential(rates * lengths).value, jnp.where(lengths > 0, reaches, stays))

    logs = jax.lax.map(of_visit, pieces)
    return jax.lax.cond(halvings.any(), jax.checkpoint(_doubled), lambda logs, _: logs, logs, halvings)


def _condition_on(log_probs: Float[Array, "state path"], log_emissions: Array) -> tuple[Array, Float[Array, " path"]]:
    """Add log-emissions, and split the result into a distribution and the logarithm of its total."""
    largest = jax.lax.stop_gradient((log_probs + log_emissions).max(axis=0))
    largest = jnp.where(jnp.isneginf(largest), 0, largest)
    joint = log_probs + (log_emissions - largest)
    log_total = _log_sum(joint, axis=0)
    return joint - jnp.where(jnp.isneginf(log_total), 0, log_total), log_total + largest


def _of_tile(tile: _Tile) -> HiddenStates:
    """Run both recursions. The step before the first visit lasts no time."""
    lengths = jnp.diff(tile.times, prepend=tile.times[:, :1]).T
    steps = _log_transitions(jnp.moveaxis(tile.rates, 0, -1), lengths), tile.log_emissions.transpose(1, 2, 0)

    def forward(filtered: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        log_transitions, log_emissions = step
        predicted = _log_sum(filtered[:, None] + log_transitions, axis=0)
        filtered, log_evidence = _condition_on(predicted, log_emissions)
        return filtered, (filtered, log_evidence)

    def backward(future: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        log_transitions, log_emissions = step
        return _log_sum(log_transitions + _condition_on(future, log_emissions)[0], axis=1), future

    initial = jnp.broadcast_to(_log(tile.initial, tile.initial > 0).T, steps[1].shape[1:])
    filtered, log_evidence = jax.lax.scan(forward, initial, steps)[1]
    futures = jax.lax.scan(backward, jnp.zeros_like(initial), steps, reverse=True)[1]
    smoothed = jnp.exp(jax.vmap(_condition_on)(filtered, futures)[0]).transpose(2, 0, 1)
    is_valid = (lengths >= 0).all(axis=0) & ~jnp.isnan(tile.rates).any(axis=(1, 2)) & (tile.initial >= 0).all(axis=1)
    return HiddenStates(
        jnp.where(is_valid, log_evidence.sum(axis=0), jnp.nan), jnp.where(is_valid[:, None, None], smoothed, jnp.nan)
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
