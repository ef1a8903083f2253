"""A hidden chain in continuous time, seen through any emissions.

The recursions are those of `visits`, with the density of what was seen in place of E[:, y]. Here they run on
logarithms, because emissions can make a state less likely than the smallest number, and later ones can show that it
was the true one all along.
"""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.data.sizes import ceil_divide
from cfda_jax.kernels.common import kernel
from cfda_jax.kernels.markov.exponential import exponential
from cfda_jax.kernels.markov.matrix_functions import batch_identity

# Paths are taken in tiles whose matrices hold about so many numbers. A gradient computes each tile anew.
TILE_NUMBERS = 1 << 19
# A step in which a chance of staying could underflow is halved, up to so many times.
MAX_HALVINGS = 24

ByState: TypeAlias = Float[Array, "state path"]
LogTransitions: TypeAlias = Float[Array, "visit from to path"]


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


class _Steps(NamedTuple):
    """The steps that lead to the visits. Inside a recursion it is one step of each path, without the first axis."""

    log_transitions: Float[Array, "*visit from to path"]
    log_emissions: Float[Array, "*visit state path"]


class _Conditioned(NamedTuple):
    """A distribution after conditioning, and the total by which it was divided, both as logarithms."""

    log_probs: Float[Array, "*visit state path"]
    log_normaliser: Float[Array, "*visit path"]


def _log_sum_exp(terms: Array, axis: int) -> Array:
    """Compute log Σ exp. Where all terms are -inf, so is the result, and its derivative is 0 and not NaN."""
    largest = jax.lax.stop_gradient(terms.max(axis))
    is_impossible = jnp.isneginf(largest)
    shift = jnp.where(is_impossible, 0, largest)
    total = jnp.exp(terms - jnp.expand_dims(shift, axis)).sum(axis)
    return largest + jnp.log(jnp.where(is_impossible, 1, total))


def _log_where_possible(probs: Array, is_possible: Array) -> Array:
    """Take logarithms, which are finite exactly where something is possible, even if its probability underflowed."""
    tiny = jnp.finfo(probs.dtype).tiny
    is_representable = is_possible & ~(probs < tiny)
    # The logarithm never sees a 0, at which its second derivative would be NaN.
    log_probs = jnp.log(jnp.where(is_representable, probs, 1))
    floor = jnp.where(is_possible, jnp.log(tiny), -jnp.inf)
    return jnp.where(is_representable, log_probs, floor)


def _reachable(rates: Float[Array, "from to path"]) -> Bool[Array, "from to path"]:
    """Tell which states can be reached from which, in any number of jumps."""
    reaches = (rates > 0) | batch_identity(len(rates), bool)
    # Each squaring doubles the number of jumps, and no route needs more than one for each other state.
    for _ in range((len(rates) - 1).bit_length()):
        reaches = (reaches[:, :, None] & reaches).any(axis=1)
    return reaches


def _undo_halvings(log_transitions: LogTransitions, n_halvings: Int[Array, "visit path"]) -> LogTransitions:
    """Square each matrix, on the log scale, as many times as its step was halved."""

    def square(log_matrices: LogTransitions, n_done: Array) -> LogTransitions:
        log_squares = _log_sum_exp(log_matrices[:, :, :, None] + log_matrices[:, None], axis=2)
        # Rows are rescaled to sum to 1, which keeps rounding from doubling with each squaring.
        log_squares -= jax.lax.stop_gradient(_log_sum_exp(log_squares, axis=2))[:, :, None]
        return jnp.where(n_done < n_halvings[:, None, None], log_squares, log_matrices)

    @jax.checkpoint
    def square_if_needed(log_matrices: LogTransitions, n_done: Array) -> tuple[LogTransitions, None]:
        return jax.lax.cond(n_done < n_halvings.max(), square, _unchanged, log_matrices, n_done), None

    # The loop has a fixed length, so that it can be differentiated in reverse.
    log_transitions, _ = jax.lax.scan(square_if_needed, log_transitions, jnp.arange(MAX_HALVINGS))
    return log_transitions


def _unchanged(log_transitions: LogTransitions, _: Array) -> LogTransitions:
    return log_transitions


def _log_transitions(rates: Float[Array, "from to #path"], lengths: Float[Array, "visit path"]) -> LogTransitions:
    """Compute log exp(QΔt) for each step, also where the probability itself would underflow."""
    # The chance of staying is exp(-λΔt). A step is halved until that is above the root of the smallest number.
    most_exits = -jnp.log(jnp.finfo(rates.dtype).tiny) / 2
    exits = jax.lax.stop_gradient(rates.sum(axis=1).max(axis=0) * lengths)
    n_pieces = jnp.maximum(exits / most_exits, 1)
    n_halvings = jnp.ceil(jnp.log2(n_pieces)).clip(max=MAX_HALVINGS).astype(jnp.int32)
    # A step of no length changes nothing, and has no derivative in its length.
    halved_lengths = jnp.where(lengths > 0, lengths, 0) * jnp.ldexp(jnp.ones_like(exits), -n_halvings)

    reaches = _reachable(rates)
    stays = batch_identity(len(rates), bool)

    def log_transition_matrix(step_lengths: Float[Array, " path"]) -> Float[Array, "from to path"]:
        is_possible = jnp.where(step_lengths > 0, reaches, stays)
        return _log_where_possible(exponential(rates * step_lengths).value, is_possible)

    log_transitions = jax.lax.map(log_transition_matrix, halved_lengths)
    return jax.lax.cond(n_halvings.any(), jax.checkpoint(_undo_halvings), _unchanged, log_transitions, n_halvings)


def _predict(log_probs: ByState, log_transitions: Float[Array, "from to path"]) -> ByState:
    """Carry a distribution from one visit to the next."""
    return _log_sum_exp(log_probs[:, None] + log_transitions, axis=0)


def _condition_on(log_probs: ByState, log_emissions: ByState) -> _Conditioned:
    """Multiply a distribution by the emissions, and scale it to add up to 1."""
    # Very low emissions are shifted before they are added, or the sum would round the distribution away.
    largest = jax.lax.stop_gradient((log_probs + log_emissions).max(axis=0))
    shift = jnp.where(jnp.isneginf(largest), 0, largest)
    log_joint = log_probs + (log_emissions - shift)
    log_total = _log_sum_exp(log_joint, axis=0)
    return _Conditioned(
        log_probs=log_joint - jnp.where(jnp.isneginf(log_total), 0, log_total),
        log_normaliser=log_total + shift,
    )


def _forward_step(log_filtered_probs: ByState, step: _Steps) -> tuple[ByState, _Conditioned]:
    """Compute αᵢ = αᵢ₋₁ Aᵢ Dᵢ / Zᵢ. The scan carries log αᵢ on, and stacks it with log Zᵢ."""
    log_predicted_probs = _predict(log_filtered_probs, step.log_transitions)
    filtered = _condition_on(log_predicted_probs, step.log_emissions)
    return filtered.log_probs, filtered


def _backward_step(log_message: ByState, step: _Steps) -> tuple[ByState, ByState]:
    """Compute βᵢ₋₁ = Aᵢ Dᵢ βᵢ, up to a factor. The scan carries log βᵢ₋₁ back, and stacks log βᵢ."""
    conditioned = _condition_on(log_message, step.log_emissions)
    earlier_log_message = _log_sum_exp(step.log_transitions + conditioned.log_probs, axis=1)
    return earlier_log_message, log_message


def _forward_backward(paths: _Paths) -> HiddenStates:
    """Run both recursions. A path whose times fall, or whose rates or initial probabilities are invalid, gets NaN."""
    # The step that leads to the first visit lasts no time.
    lengths = jnp.diff(paths.times, prepend=paths.times[:, :1]).T
    steps = _Steps(
        log_transitions=_log_transitions(jnp.moveaxis(paths.rates, 0, -1), lengths),
        log_emissions=paths.log_emissions.transpose(1, 2, 0),
    )
    log_initial_probs = _log_where_possible(paths.initial, paths.initial > 0).T
    log_initial_probs = jnp.broadcast_to(log_initial_probs, steps.log_emissions.shape[1:])

    _, filtered = jax.lax.scan(_forward_step, log_initial_probs, steps)
    _, log_messages = jax.lax.scan(_backward_step, jnp.zeros_like(log_initial_probs), steps, reverse=True)
    smoothed = jax.vmap(_condition_on)(filtered.log_probs, log_messages)
    smoothed_probs = jnp.exp(smoothed.log_probs).transpose(2, 0, 1)

    is_valid = (lengths >= 0).all(axis=0) & ~jnp.isnan(paths.rates).any(axis=(1, 2)) & (paths.initial >= 0).all(axis=1)
    return HiddenStates(
        log_likelihoods=jnp.where(is_valid, filtered.log_normaliser.sum(axis=0), jnp.nan),
        probabilities=jnp.where(is_valid[:, None, None], smoothed_probs, jnp.nan),
    )


def _cut_into_tiles(field: Array, n_tiles: int) -> Array | None:
    """Give an array a first axis of tiles, or give None if all paths share it. The last path fills the last tile."""
    if len(field) == 1:
        return None
    padding = [(0, -len(field) % n_tiles)] + [(0, 0)] * (field.ndim - 1)
    return jnp.pad(field, padding, "edge").reshape(n_tiles, -1, *field.shape[1:])


def _forward_backward_on_tile(all_paths: _Paths, tile: list[Array | None]) -> HiddenStates:
    """Run the recursions on one tile, which lacks the arrays that all paths share."""
    fields = [shared if field is None else field for shared, field in zip(all_paths, tile, strict=True)]
    return _forward_backward(_Paths._make(fields))


def _check_shapes(generator: Array, times: Array, log_emissions: Array, initial: Array) -> None:
    """Raise unless the arguments of `hidden_states` fit together."""
    if log_emissions.ndim != 3 or log_emissions.shape[:2] != times.shape or not log_emissions.size:
        raise ValueError(
            f"times has shape {times.shape} and log_emissions {log_emissions.shape}; give (path, visit) and (path, "
            "visit, state)."
        )
    n_paths, _, n_states = log_emissions.shape
    for name, given, shape in (("generator", generator, (n_states, n_states)), ("initial", initial, (n_states,))):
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
    >>> posterior = cf.kernels.hidden_states(generator, np.array([[0.0, 1, 2]]), seen, np.array([1.0, 0]))
    >>> round(float(posterior.log_likelihoods[0]), 4), posterior.probabilities[0, 1].round(4).tolist()
    (-2.0, [1.0, 0.0])
    """
    arguments = [jnp.asarray(argument) for argument in (generator, times, log_emissions, initial)]
    _check_shapes(*arguments)
    dtype = jnp.result_type(*arguments, float)
    generator, times, log_emissions, initial = (argument.astype(dtype) for argument in arguments)

    n_paths, n_visits, n_states = log_emissions.shape
    rates = generator * (1 - jnp.eye(n_states, dtype=dtype))
    paths = _Paths(rates.reshape(-1, n_states, n_states), times, log_emissions, initial.reshape(-1, n_states))
    n_tiles = min(n_paths, ceil_divide(n_paths * n_visits * n_states**2, TILE_NUMBERS))
    if n_tiles == 1:
        return _forward_backward(paths)

    tiles = [_cut_into_tiles(field, n_tiles) for field in paths]
    on_tile = jax.checkpoint(partial(_forward_backward_on_tile, paths), prevent_cse=False)
    by_tile = jax.lax.map(on_tile, tiles)
    return jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:])[:n_paths], by_tile)
