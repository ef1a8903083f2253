"""The likelihood of a chain whose state is seen only at visits, and perhaps misread (Kalbfleisch and Lawless; Jackson).

A path is cut into steps i = 1, 2, ..., in each of which the generator Q is constant. A step ends at a visit, or where
the rates change. In the symbols of "The forward and backward recursions" in docs/methods.md,

    Aᵢ   = exp(QΔt)             the transition matrix of step i
    Dᵢ   = diag(E[:, y])        the probability of seeing y at its end, in each true state
    αᵢ   = αᵢ₋₁ Aᵢ Dᵢ / Zᵢ      the filtered probabilities, which the normaliser Zᵢ scales to add up to 1
    βᵢ₋₁ = Aᵢ Dᵢ βᵢ / Zᵢ        the backward messages

The log-likelihood is Σ log Zᵢ, and αᵢ(x) βᵢ(x) is the smoothed probability of the true state x. Dᵢ is the identity if
nothing is seen. If the step ends with the jump into an exact state d, such as death, Dᵢ holds the rates Q[:, d] of
that jump in its column d, and is 0 elsewhere. Visits that are never misread are the case E = I.

The last axis of each array is a batch of sequences of steps, which run side by side.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import precise, ratio
from cfda_jax.data.packed import Packed, Padded, Tensors, as_padded
from cfda_jax.data.records import NO_STATE
from cfda_jax.kernels.censoring.events import previous
from cfda_jax.kernels.common import in_time_dtype, kernel
from cfda_jax.kernels.folds import single_paths
from cfda_jax.kernels.markov.exponential import exponential
from cfda_jax.kernels.markov.matrix_functions import Matrices, batch_identity, batch_product

ByState: TypeAlias = Float[Array, "state batch"]
EmissionMatrix: TypeAlias = Float[Array, "true seen"]
"""E, the probability that each true state is seen as each state."""


class Steps(NamedTuple):
    """The steps of a batch of sequences. Inside a recursion it is one step of each, without the first axis."""

    rates: Float[Array, "*step from to batch"]
    """The generator Q, with 0 on its diagonal."""
    lengths: Float[Array, "*step batch"]
    """The step's length Δt."""
    before: Int[Array, "*step batch"]
    """The state that was last seen, or -1 if the true state is drawn from `initial_probs`."""
    after: Int[Array, "*step batch"]
    """The state y that is seen at the step's end, or -1 if nothing is seen."""
    continues: Bool[Array, "*step batch"]
    """Whether the step starts from αᵢ₋₁. Otherwise the recursion starts anew, from `before`."""
    is_exact: Bool[Array, "*step batch"]
    """Whether the state `after` is entered exactly at the step's end."""
    emission_probs: Float[Array, "*step true batch"] | None = None
    """The probabilities E[:, y]. They may be left out if the recursions are given the emission matrix."""
    initial_probs: Float[Array, "*step true batch"] | None = None
    """The distribution of the true state where `before` is -1. None gives each state the weight 1."""


class Gradients(NamedTuple):
    """The derivatives of the log-likelihood in these fields of `Steps`."""

    rates: Float[Array, "*step from to batch"]
    lengths: Float[Array, "*step batch"]
    emission_probs: Float[Array, "*step true batch"]


class Posterior(NamedTuple):
    """What the forward and backward recursions give for each step."""

    log_normalisers: Float[Array, "*step batch"]
    """The terms log Zᵢ, which add up to the log-likelihood."""
    gradients: Gradients
    smoothed_probs: Float[Array, "*step state batch"]
    """The distribution of the true state at the step's end, given all that was seen."""


def _one_hot(states: Int[Array, " batch"], step: Steps) -> ByState:
    """Put all probability on these states."""
    return jax.nn.one_hot(states, len(step.rates), axis=0, dtype=step.rates.dtype)


def restart_probs(step: Steps) -> ByState:
    """Give the distribution from which a step starts if it continues no other."""
    initial_probs = 1 if step.initial_probs is None else step.initial_probs
    return jnp.where(step.before < 0, initial_probs, _one_hot(step.before, step))


def _emission_probs(step: Steps, emission_matrix: EmissionMatrix | None) -> ByState:
    """Give E[:, y] for the state y that is seen at a step's end, and 1 if nothing is seen."""
    if emission_matrix is None:
        assert step.emission_probs is not None
        return step.emission_probs
    return jnp.where(step.after < 0, 1, emission_matrix[:, step.after])


def condition_on(transition_matrix: Matrices, step: Steps, emission_matrix: EmissionMatrix | None) -> Matrices:
    """Compute Aᵢ Dᵢ: the probability of each move of the true state, jointly with what is seen at the step's end."""
    seen_at_visit = transition_matrix * _emission_probs(step, emission_matrix)
    entered_exactly = batch_product(transition_matrix, step.rates) * _one_hot(step.after, step)
    return jnp.where(step.is_exact, entered_exactly, seen_at_visit)


def _predict(probs: ByState, matrix: Matrices) -> ByState:
    """Carry a distribution from a step's start to its end: the row vector times the matrix."""
    return (probs[:, None] * matrix).sum(axis=0)


def _forward_step(
    filtered_probs: ByState, step: Steps, emission_matrix: EmissionMatrix | None
) -> tuple[ByState, ByState]:
    """Compute αᵢ = αᵢ₋₁ Aᵢ Dᵢ / Zᵢ. The scan carries αᵢ on, and stacks the distribution that the step started from."""
    start_probs = jnp.where(step.continues, filtered_probs, restart_probs(step))
    transition_matrix = exponential(step.rates * step.lengths).value

    # Predict the true state at the step's end, jointly with what is seen there.
    conditioned_matrix = condition_on(transition_matrix, step, emission_matrix)
    joint_probs = _predict(start_probs, conditioned_matrix)

    # Divide by Zᵢ, the probability of what is seen given all that was seen before.
    normaliser = joint_probs.sum(axis=0)
    next_filtered_probs = ratio(joint_probs, normaliser)
    return next_filtered_probs, start_probs


def _forward(steps: Steps, emission_matrix: EmissionMatrix | None) -> Float[Array, "step state batch"]:
    """Run the forward recursion, and give αᵢ₋₁: the distribution at each step's start, given what was seen so far."""
    if len(steps.lengths) == 1:
        # A single step continues nothing, which saves its exponential.
        return jax.vmap(restart_probs)(steps)
    # The first step restarts, and so ignores these.
    no_probs = jnp.zeros_like(steps.rates[0, 0])
    _, start_probs = jax.lax.scan(partial(_forward_step, emission_matrix=emission_matrix), no_probs, steps)
    return start_probs


def _backward_step(
    message: ByState, step_and_start: tuple[Steps, ByState], emission_matrix: EmissionMatrix | None
) -> tuple[ByState, Posterior]:
    """Compute βᵢ₋₁ = Aᵢ Dᵢ βᵢ / Zᵢ from the message βᵢ. The scan carries βᵢ₋₁ back, and stacks the step's posterior."""
    step, start_probs = step_and_start

    # Condition the message on what is seen, which gives Dᵢ βᵢ. For an exact state d, that is Q[:, d] βᵢ(d).
    message_on_entry = _one_hot(step.after, step) * message
    entered_exactly = (step.rates * message_on_entry).sum(axis=1)
    seen_at_visit = _emission_probs(step, emission_matrix) * message
    conditioned_message = jnp.where(step.is_exact, entered_exactly, seen_at_visit)

    # One call gives Aᵢ, and its derivative in the direction Dᵢ βᵢ αᵢ₋₁, from which the gradients follow.
    direction = conditioned_message[:, None] * start_probs
    transition_matrix, derivative = exponential(step.rates * step.lengths, direction)
    assert derivative is not None

    # Smooth. The normaliser is Zᵢ = αᵢ₋₁ Aᵢ Dᵢ βᵢ, because the smoothed probabilities add up to 1.
    predicted_probs = _predict(start_probs, transition_matrix)
    normaliser = (predicted_probs * conditioned_message).sum(axis=0)
    inverse_normaliser = ratio(1, normaliser)
    smoothed_at_visit = predicted_probs * conditioned_message * inverse_normaliser
    smoothed_probs = jnp.where(step.is_exact, _one_hot(step.after, step), smoothed_at_visit)

    gradients = _gradients(step, predicted_probs, message, message_on_entry, derivative, inverse_normaliser)

    # Where the recursion starts anew, the step before learns nothing from this one.
    earlier_message = (transition_matrix * conditioned_message).sum(axis=1) * inverse_normaliser
    earlier_message = jnp.where(step.continues, earlier_message, 1)
    return earlier_message, Posterior(jnp.log(normaliser), gradients, smoothed_probs)


def _gradients(
    step: Steps,
    predicted_probs: ByState,
    message: ByState,
    message_on_entry: ByState,
    derivative: Matrices,
    inverse_normaliser: Float[Array, " batch"],
) -> Gradients:
    """Differentiate log(αᵢ₋₁ Aᵢ Dᵢ βᵢ) with α and β held fixed, which gives the gradients of the whole log-likelihood.

    The gradient of u exp(G) v in G is the transpose of the `derivative` of exp(G) in the direction v u.
    """
    identity = batch_identity(len(step.rates), step.rates.dtype)

    # Through Aᵢ. What a jump adds to QΔt is also taken from the diagonal of its row.
    diagonal = (derivative * identity).sum(axis=1, keepdims=True)
    by_intensity = (derivative.swapaxes(0, 1) - diagonal) * inverse_normaliser

    # Through Dᵢ, which holds rates if the step ends in an exact state, and emission probabilities at a visit.
    by_entry_rate = step.is_exact * inverse_normaliser * predicted_probs[:, None] * message_on_entry
    ends_at_visit = ~step.is_exact & (step.after >= 0)

    return Gradients(
        rates=(by_intensity * step.lengths + by_entry_rate) * (1 - identity),
        lengths=(by_intensity * step.rates).sum(axis=(0, 1)),
        emission_probs=predicted_probs * message * inverse_normaliser * ends_at_visit,
    )


def forward_backward(steps: Steps, emission_matrix: EmissionMatrix | None = None) -> Posterior:
    """Run both recursions. Without an emission matrix, the steps must hold their `emission_probs`."""
    start_probs = _forward(steps, emission_matrix)
    last_message = jnp.ones_like(steps.rates[0, 0])
    backward_step = partial(_backward_step, emission_matrix=emission_matrix)
    _, posterior = jax.lax.scan(backward_step, last_message, (steps, start_probs), reverse=True)
    return posterior


@jax.custom_jvp
def _log_likelihoods(steps: Steps) -> Float[Array, " batch"]:
    """Compute Σ log Zᵢ for each sequence of steps."""
    return forward_backward(steps).log_normalisers.sum(axis=0)


@_log_likelihoods.defjvp
@precise
def _log_likelihoods_jvp(primals: tuple[Steps], tangents: tuple[Steps]) -> tuple[Array, Array]:
    """Differentiate with the backward recursion's gradients, so that a first derivative keeps no tape of the scans."""
    (steps,) = primals
    (step_tangents,) = tangents
    assert step_tangents.emission_probs is not None
    posterior = forward_backward(steps)
    gradients = posterior.gradients
    through_rates = (gradients.rates * step_tangents.rates).sum(axis=(1, 2))
    through_lengths = gradients.lengths * step_tangents.lengths
    through_emissions = (gradients.emission_probs * step_tangents.emission_probs).sum(axis=1)
    tangent_by_step = through_rates + through_lengths + through_emissions
    return posterior.log_normalisers.sum(axis=0), tangent_by_step.sum(axis=0)


def _seen_states(padded: Padded) -> Int[Array, "record path"]:
    """Give the state that each record shows. Padding, which repeats a path's last visit or has weight 0, shows none."""
    times = padded.times.T
    states = padded.states.T
    is_repeat = (times == previous(times, jnp.inf)) & (previous(states, NO_STATE) == states)
    return jnp.where(is_repeat | (padded.weights == 0), NO_STATE, states)


def _steps_between_records(
    generator: Float[Array, "... from to"],
    padded: Padded,
    exact_states: Sequence[int],
    misclassification: EmissionMatrix | None,
) -> Steps:
    """Make a step from each record to the next. The paths are the batch."""
    n_states = generator.shape[-1]
    dtype = padded.times.dtype
    states = _seen_states(padded)
    is_seen_at_start = states[:-1] >= 0

    # A record without a state is passed over. Until a path's first state, its steps have no length and see nothing.
    last_seen_record = jax.lax.cummax(jnp.arange(len(states) - 1)[:, None] * is_seen_at_start, axis=0)
    before = jnp.take_along_axis(states, last_seen_record, axis=0)
    has_begun = before >= 0
    after = jnp.where(has_begun, states[1:], NO_STATE)

    # A state that was seen, and cannot have been misread, is known. The recursion starts anew there.
    is_start_hidden = (states[:-1] < 0) | (misclassification is not None)

    if generator.ndim == 3:
        # A path's generator holds in all of its steps.
        generator = generator[:, None]
    n_steps, n_paths = before.shape
    rates = jnp.broadcast_to(generator * (1 - jnp.eye(n_states)), (n_paths, n_steps, n_states, n_states))

    steps = Steps(
        rates=jnp.moveaxis(rates.astype(dtype), 0, -1),
        lengths=jnp.diff(padded.times.T, axis=0) * has_begun,
        before=jnp.maximum(before, 0),
        after=after,
        continues=previous(has_begun, False) & is_start_hidden,
        is_exact=(before != after) & jnp.isin(after, jnp.asarray(exact_states, jnp.int32)),
    )
    emission_matrix = jnp.eye(n_states) if misclassification is None else misclassification
    emission_probs = _emission_probs(steps, emission_matrix.astype(dtype))
    return steps._replace(emission_probs=emission_probs.swapaxes(0, 1))


@kernel()
def visit_log_likelihood(
    generator: Float[Array, "from to"] | Float[Array, "path from to"] | Float[Array, "#path #interval from to"],
    padded: Tensors,
    exact_states: Sequence[int] = (),
    misclassification: Float[Array, "true seen"] | None = None,
) -> Float[Array, ""]:
    """Compute the log-likelihood of paths whose records are visits, given their first states.

    It is accurate for stiff and defective generators, and differentiable in the generator, the misclassification, the
    times and the weights. A wide table has no records for its repeated cells, so pad a long one.

    Parameters
    ----------
    generator : array of shape (from, to), (path, from, to) or (path, interval, from, to)
        The rate of each jump. The diagonal is taken to be minus the rest of its row. The last shape is for a `Padded`,
        and gives the rates from each record to the next. A record with state -1 can mark a time when they change.
    padded : Padded or Packed
        The paths, as `paths.pad()` or `paths.pack()` gives them.
    exact_states : sequence of int
        The numbers of the states, such as death, whose records date the jump into them.
    misclassification : array of shape (true, seen) or None
        The chance that each true state is read as each state. A path's first state is taken as true.

    Returns
    -------
    scalar array
        The weighted sum over the paths.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> import numpy as np
    >>> paths = cf.Trajectories.from_events({"id": [1, 1], "time": [0, 2], "state": [0, 0]})
    >>> round(float(cf.kernels.visit_log_likelihood(np.array([[-0.5, 0.5], [0, 0]]), paths.pad())), 4)
    -1.0
    """
    data = in_time_dtype(single_paths(padded))
    if not isinstance(data, Packed):
        steps = _steps_between_records(generator, data, exact_states, misclassification)
        return data.weights @ _log_likelihoods(steps)

    if generator.ndim == 4:
        raise ValueError("A generator for each interval needs paths.pad(), whose intervals lie in one rectangle.")
    bucket_totals = []
    for bucket, rows in zip(data.buckets, data.rows, strict=True):
        paths = as_padded(bucket)
        bucket_generator = generator[rows] if generator.ndim == 3 else generator
        steps = _steps_between_records(bucket_generator, paths, exact_states, misclassification)
        bucket_totals.append(paths.weights @ _log_likelihoods(steps))
    return reduce(jnp.add, bucket_totals)
