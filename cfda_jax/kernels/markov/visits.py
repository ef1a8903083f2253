"""The likelihood of a chain whose state is seen only at visits, and perhaps misread (Kalbfleisch and Lawless; Jackson).

All cases are one recursion along steps, in each of which the rates are constant. A step ends at a visit, or where the
rates change. It begins in a known state, or else continues the step before.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.data.packed import Packed, Padded, Tensors, as_padded
from cfda_jax.kernels.censoring.events import following, previous
from cfda_jax.kernels.common import in_time_dtype, kernel, precise
from cfda_jax.kernels.folds import single_paths
from cfda_jax.kernels.markov.exponential import batch_product, exponential

Readings: TypeAlias = Float[Array, "true seen"] | None


class Seen(NamedTuple):
    before: Int[Array, "*step batch"]
    """The state that was last seen, or -1 if any may be the true one."""
    after: Int[Array, "*step batch"]
    """The one that is seen at the step's end, or -1."""
    continues: Bool[Array, "*step batch"]
    is_dated: Bool[Array, "*step batch"]
    """Whether that state is entered just then."""


class Stretch(NamedTuple):
    rates: Float[Array, "*step from to batch"]
    """The diagonal is 0."""
    lengths: Float[Array, "*step batch"]
    seen: Seen
    emissions: Float[Array, "*step true batch"] | None = None
    """The chance of what is seen in each true state, unless a matrix of readings gives it."""
    initial: Float[Array, "*step true batch"] | None = None
    """The distribution from which a step starts if any state may be the true one, unless the emissions hold it."""

    def one_hot(self, states: Int[Array, " batch"]) -> Float[Array, "state batch"]:
        return jax.nn.one_hot(states, len(self.rates), axis=0, dtype=self.rates.dtype)

    def first_law(self) -> Float[Array, "state batch"]:
        """If the step continues no other."""
        return jnp.where(
            self.seen.before < 0, 1 if self.initial is None else self.initial, self.one_hot(self.seen.before)
        )

    def chances_of_reading(self, readings: Readings) -> Float[Array, "true batch"]:
        if readings is None:
            assert self.emissions is not None
            return self.emissions
        return jnp.where(self.seen.after < 0, 1, readings[:, self.seen.after])

    def transfer(self, readings: Readings) -> Float[Array, "from to batch"]:
        """The chance or density of each true state at the step's end, together with what is seen there."""
        matrices = exponential(self.rates * self.lengths).value
        entered = batch_product(matrices, self.rates) * self.one_hot(self.seen.after)
        return jnp.where(self.seen.is_dated, entered, matrices * self.chances_of_reading(readings))


class Evidence(NamedTuple):
    """The log-likelihood in parts, its gradients, and the true states given all that was seen."""

    logs: Float[Array, "step batch"]
    by_rates: Float[Array, "step from to batch"]
    by_lengths: Float[Array, "step batch"]
    by_reading: Float[Array, "step true batch"]
    """In the chance of the reading that was made."""
    posteriors: Float[Array, "step state batch"]


def _laws_before(steps: Stretch, readings: Readings) -> Float[Array, "step state batch"]:
    """The forward recursion. Each law is scaled to sum to 1."""

    def forward(law: Float[Array, "state batch"], step: Stretch) -> tuple[Array, Array]:
        law = jnp.where(step.seen.continues, law, step.first_law())
        after = (law[:, None] * step.transfer(readings)).sum(axis=0)
        return ratio(after, after.sum(axis=0)), law

    if len(steps.lengths) == 1:
        return jax.vmap(Stretch.first_law)(steps)
    return jax.lax.scan(forward, jnp.zeros_like(steps.rates[0, 0]), steps)[1]


def evidence_of(steps: Stretch, readings: Readings = None) -> Evidence:
    """The backward recursion carries the chance of all that is still to be seen."""
    identity = jnp.eye(steps.rates.shape[1], dtype=steps.rates.dtype)[..., None]

    def backward(later: Float[Array, "state batch"], now: tuple[Stretch, Array]) -> tuple[Array, Evidence]:
        step, starts = now
        is_dated = step.seen.is_dated
        ends = step.one_hot(step.seen.after) * later
        finals = jnp.where(is_dated, (step.rates * ends).sum(axis=1), step.chances_of_reading(readings) * later)
        # The gradient of a' exp(A) b is the transposed derivative of exp(A) in the direction b a'.
        matrices, change = exponential(step.rates * step.lengths, finals[:, None] * starts)
        assert change is not None
        laws = (starts[:, None] * matrices).sum(axis=0)
        chances = (laws * finals).sum(axis=0)
        shares = ratio(1, chances)
        by_intensities = (change.swapaxes(0, 1) - (change * identity).sum(axis=1, keepdims=True)) * shares
        found = Evidence(
            jnp.log(chances),
            (by_intensities * step.lengths + is_dated * shares * laws[:, None] * ends) * (1 - identity),
            (by_intensities * step.rates).sum(axis=(0, 1)),
            laws * later * shares * (~is_dated & (step.seen.after >= 0)),
            jnp.where(is_dated, step.one_hot(step.seen.after), laws * finals * shares),
        )
        return jnp.where(step.seen.continues, (matrices * finals).sum(axis=1) * shares, 1), found

    both = steps, _laws_before(steps, readings)
    return jax.lax.scan(backward, jnp.ones_like(steps.rates[0, 0]), both, reverse=True)[1]


def most_likely_states(steps: Stretch, readings: Float[Array, "true seen"]) -> Int[Array, "step batch"]:
    """Viterbi's sequence of true states at the visits. The states between them are summed over."""
    size = len(readings)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=steps.rates.dtype)[..., None], steps.rates.shape[1:])

    def forward(so_far: tuple[Array, Array], step: Stretch) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        best = jnp.where(step.seen.continues, so_far[0], step.first_law())
        since_visit = batch_product(so_far[1], step.transfer(readings))
        is_visit = step.seen.after >= 0
        routes = best[:, None] * jnp.where(is_visit, since_visit, identity)
        best = ratio(routes.max(axis=0), routes.max(axis=(0, 1)))
        return (best, jnp.where(is_visit, identity, since_visit)), (best.argmax(axis=0), routes.argmax(axis=0))

    def backward(state: Int[Array, " batch"], now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        goes_on, last, sources = now
        state = jnp.where(goes_on, state, last)
        return jnp.take_along_axis(sources, state[None], axis=0)[0], state

    lasts, sources = jax.lax.scan(forward, (identity[0], identity), steps)[1]
    return jax.lax.scan(backward, lasts[0], (following(steps.seen.continues, False), lasts, sources), reverse=True)[1]


@jax.custom_jvp
def log_likelihoods_of(steps: Stretch) -> Float[Array, " batch"]:
    """Of steps with emissions. The recursion finds its own gradient, so a first derivative keeps no tape of it."""
    return evidence_of(steps).logs.sum(axis=0)


@log_likelihoods_of.defjvp
@precise
def _moving_log_likelihoods(primals: tuple[Stretch], tangents: tuple[Stretch]) -> tuple[Array, Array]:
    found = evidence_of(*primals)
    (moves,) = tangents
    assert moves.emissions is not None
    of_rates = (found.by_rates * moves.rates).sum(axis=(1, 2))
    each = of_rates + found.by_lengths * moves.lengths + (found.by_reading * moves.emissions).sum(axis=1)
    return found.logs.sum(axis=0), each.sum(axis=0)


def _log_likelihood(generator: Array, padded: Padded, exact_states: Sequence[int], readings: Array | None) -> Array:
    times = padded.times.T
    size = generator.shape[-1]
    # Padding repeats the last visit, and a visit without a state is passed over.
    is_repeat = (times == previous(times, jnp.inf)) & (previous(padded.states.T, -1) == padded.states.T)
    states = jnp.where(is_repeat | (padded.weights == 0), -1, padded.states.T)
    latest = jax.lax.cummax(jnp.arange(len(states) - 1)[:, None] * (states[:-1] >= 0), axis=0)
    before = jnp.take_along_axis(states, latest, axis=0)
    has_begun = before >= 0
    after = jnp.where(has_begun, states[1:], -1)
    continues = previous(has_begun, False) & ((states[:-1] < 0) | (readings is not None))
    is_dated = (before != after) & jnp.isin(after, jnp.asarray(exact_states, jnp.int32))
    rates = generator[:, None] if generator.ndim == 3 else generator
    rates = jnp.broadcast_to(rates * (1 - jnp.eye(size)), (*before.T.shape, size, size)).astype(times.dtype)
    readings = (jnp.eye(size) if readings is None else readings).astype(times.dtype)
    seen = Seen(jnp.maximum(before, 0), after, continues, is_dated)
    steps = Stretch(jnp.moveaxis(rates, 0, -1), jnp.diff(times, axis=0) * has_begun, seen)
    emissions = steps.chances_of_reading(readings).swapaxes(0, 1)
    return padded.weights @ log_likelihoods_of(steps._replace(emissions=emissions))


@kernel()
def visit_log_likelihood(
    generator: Float[Array, "... from to"],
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
        return _log_likelihood(generator, data, exact_states, misclassification)
    if generator.ndim == 4:
        raise ValueError("A generator for each interval needs paths.pad(), whose intervals lie in one rectangle.")
    each = (
        _log_likelihood(
            generator[rows] if generator.ndim == 3 else generator, as_padded(paths), exact_states, misclassification
        )
        for paths, rows in zip(data.buckets, data.rows, strict=True)
    )
    return reduce(jnp.add, each)
