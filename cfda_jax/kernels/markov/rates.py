"""A chain whose log rates are linear in covariates, and what each interval of constant rates adds to its likelihood.

In an interval with the covariates c, the jump from x to y has the rate Q[x, y] = exp(c'b), and each jump has its own
coefficients b. `rate_sums` adds the intervals' terms up over a cohort.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.kernels.markov.visits import EmissionMatrix, Posterior, Steps, forward_backward
from cfda_jax.kernels.markov.viterbi import most_likely_states
from cfda_jax.pytrees import Leaf, as_pytree, static

# Log rates and logits are kept within this bound, so that their exponentials and products of two stay finite.
MAX_LOG_RATE = 300.0

ByJump: TypeAlias = Float[Array, "jump interval"]


class Intervals(NamedTuple):
    """Pieces of paths in which the rates are constant. With visits they are the steps of `visits.Steps`.

    A tile has the axes (row, step), and intervals that continue one another lie in one row. Padding is all 0.
    A first visit that may be misread is an interval of no length, from state -1.
    """

    owners: Int[Leaf, "*interval"]
    """The number of the path."""
    before: Int[Leaf, "*interval"]
    """The state that was last seen."""
    after: Int[Leaf, "*interval"]
    """The state that is seen at the interval's end, or -1 if nothing is seen."""
    continues: Bool[Leaf, "*interval"]
    """Whether the true state at the start is unknown, and follows from the interval before."""
    lengths: Float[Leaf, "*interval"]
    weights: Float[Leaf, "*interval"]
    columns: Float[Leaf, "*interval column"]
    """The covariates c, as a row of the design matrix."""

    def flat(self) -> "Intervals":
        """Join a tile's two axes into one: all first steps, then all second ones. Results come in this order."""
        return jax.tree.map(lambda field: field.swapaxes(0, 1).reshape(-1, *field.shape[2:]), self)


class Misreadings(NamedTuple):
    """The mistakes that can be made in reading a state, and how likely each is."""

    true_states: Int[Leaf, " misreading"]
    seen_states: Int[Leaf, " misreading"]
    logits: Float[Leaf, " misreading"]
    """The log odds of the mistake against seeing the true state."""

    def emission_matrix(self, n_states: int) -> EmissionMatrix:
        """Compute E, each row of which is a softmax over the true state and its misreadings."""
        misreading_odds = jnp.exp(jnp.minimum(self.logits, MAX_LOG_RATE))
        odds = jnp.eye(n_states).at[self.true_states, self.seen_states].set(misreading_odds)
        return odds / odds.sum(axis=1, keepdims=True)


class FirstStates(NamedTuple):
    """The distribution of the true state at a first visit that may be misread."""

    logits: Float[Leaf, " state"]
    entry: Int[Leaf, ""]
    """The state that had to be seen for entering the cohort, or -1. Seeing it then says nothing about misreading."""


@as_pytree
@dataclass(frozen=True, eq=False)
class RateModel:
    """A chain at one value of its parameters.

    These are, in order, the coefficients, the logits of the misreadings, and those of the first states if it has any.
    """

    origins: Int[Leaf, " jump"]
    targets: Int[Leaf, " jump"]
    is_exact: Bool[Leaf, " state"]
    """Whether a record of the state gives the exact time at which it was entered, even among visits."""
    coefficients: Float[Leaf, "jump column"]
    misreadings: Misreadings
    first_states: FirstStates | None
    at_visits: bool = static()
    """Whether the records are visits, and not the times of the jumps."""

    @property
    def n_states(self) -> int:
        return len(self.is_exact)

    @property
    def n_parameters(self) -> int:
        n_first_logits = 0 if self.first_states is None else self.n_states
        return self.coefficients.size + len(self.misreadings.logits) + n_first_logits

    @property
    def emission_matrix(self) -> EmissionMatrix:
        return self.misreadings.emission_matrix(self.n_states)

    def log_rates(self, tile: Intervals) -> ByJump:
        """Compute c'b for each jump and interval."""
        return self.coefficients @ tile.flat().columns.T

    def steps(self, tile: Intervals, rates: ByJump) -> Steps:
        """Lay a tile out for the recursions of `visits`, whose batch is the tile's rows."""
        n_rows, n_steps = tile.lengths.shape
        n_states = self.n_states
        matrices = jnp.zeros((n_states, n_states, n_steps * n_rows)).at[self.origins, self.targets].set(rates)
        before = tile.before.T
        after = tile.after.T
        steps = Steps(
            rates=jnp.moveaxis(matrices.reshape(n_states, n_states, n_steps, n_rows), 2, 0),
            lengths=tile.lengths.T,
            before=before,
            after=after,
            continues=tile.continues.T,
            is_exact=self.is_exact[after] & (after >= 0) & (before >= 0) & (before != after),
        )
        if self.first_states is None:
            return steps

        initial_probs = jax.nn.softmax(self.first_states.logits)[:, None]
        # Dividing by the probability of seeing the state of entry takes that sight out of the likelihood.
        given_entry = ratio(initial_probs, self.emission_matrix[:, self.first_states.entry, None])
        is_entry = (after == self.first_states.entry)[:, None]
        return steps._replace(initial_probs=jnp.where(is_entry, given_entry, initial_probs))


class Contributions(NamedTuple):
    """What each interval adds to the log-likelihood and to its gradient, before it is weighted."""

    log_likelihoods: Float[Array, " interval"]
    log_rate_gradients: ByJump
    logit_gradients: Float[Array, "logit interval"]
    """The logits are those of the misreadings, and then those of the first states."""


def contributions(tile: Intervals, log_rates: ByJump, model: RateModel) -> Contributions:
    """Compute the terms of a tile's intervals at these log rates, which stand in for the model's coefficients."""
    if model.at_visits:
        return _visit_contributions(tile, log_rates, model)
    return _exact_time_contributions(tile.flat(), log_rates, model)


def bounded_rates(log_rates: Float[Array, "jump ..."]) -> Float[Array, "jump ..."]:
    """Compute the rates, within the bound on their logarithms."""
    return jnp.exp(jnp.clip(log_rates, -MAX_LOG_RATE, MAX_LOG_RATE))


def expected_jumps(intervals: Intervals, log_rates: ByJump, model: RateModel) -> ByJump:
    """Compute Q[x, y] Δt for each jump from x to y in the flat intervals that are spent in x, and 0 in the others."""
    is_at_risk = intervals.before == model.origins[:, None]
    return bounded_rates(log_rates) * intervals.lengths * is_at_risk


def _exact_time_contributions(intervals: Intervals, log_rates: ByJump, model: RateModel) -> Contributions:
    """Compute N log Q[x, y] - Q[x, y] Δt, summed over the jumps: the terms of a Poisson regression for each."""
    is_made = (intervals.before == model.origins[:, None]) & (intervals.after == model.targets[:, None])
    expected = expected_jumps(intervals, log_rates, model)
    return Contributions(
        log_likelihoods=(is_made * log_rates - expected).sum(axis=0),
        log_rate_gradients=is_made - expected,
        logit_gradients=expected[:0],  # Nothing is misread, so there are no logits.
    )


def _visit_contributions(tile: Intervals, log_rates: ByJump, model: RateModel) -> Contributions:
    """Compute log Zᵢ of the forward recursion, and take the backward recursion's gradients to the log scale."""
    rates = bounded_rates(log_rates)
    emission_matrix = model.emission_matrix
    posterior = forward_backward(model.steps(tile, rates), emission_matrix)
    matrix_gradients = jnp.moveaxis(posterior.gradients.rates, 0, 2)
    rate_gradients = matrix_gradients[model.origins, model.targets].reshape(rates.shape)
    return Contributions(
        log_likelihoods=posterior.log_normalisers.ravel(),
        log_rate_gradients=rate_gradients * rates,
        logit_gradients=_logit_gradients(tile.flat(), posterior, emission_matrix, model),
    )


def _by_interval(by_step: Float[Array, "step state row"]) -> Float[Array, "state interval"]:
    """Put a result of the recursions in the order of `Intervals.flat`."""
    return by_step.swapaxes(0, 1).reshape(by_step.shape[1], -1)


def _logit_gradients(
    intervals: Intervals, posterior: Posterior, emission_matrix: EmissionMatrix, model: RateModel
) -> Float[Array, "logit interval"]:
    """Differentiate in the logits. As for any softmax, each gradient is what happened less what was expected.

    For reading x as y, it is the smoothed probability of x at the visit, times (1 if y was seen, else 0) - E[x, y].
    """
    true_states, seen_states, _ = model.misreadings
    # This product is the smoothed probability at a visit, and 0 where nothing could be misread.
    probs_at_visit = _by_interval(posterior.gradients.emission_probs) * emission_matrix[:, intervals.after]
    residuals = (intervals.after == seen_states[:, None]) - emission_matrix[true_states, seen_states, None]
    misreading_gradients = probs_at_visit[true_states] * residuals
    if model.first_states is None:
        return misreading_gradients

    is_first_visit = intervals.before < 0
    initial_probs = jax.nn.softmax(model.first_states.logits)[:, None]
    first_state_gradients = (_by_interval(posterior.smoothed_probs) - initial_probs) * is_first_visit
    is_entry = is_first_visit & (intervals.after == model.first_states.entry)
    return jnp.concatenate([misreading_gradients * ~is_entry, first_state_gradients])


class TrueStates(NamedTuple):
    """What is inferred of the true state at the end of each interval."""

    most_likely: Int[Leaf, "*interval"]
    """The state in Viterbi's sequence."""
    probabilities: Float[Leaf, "*interval state"]
    """The smoothed probabilities."""
    is_possible: Bool[Leaf, "*interval"]
    """Whether the model can explain what was seen."""


def true_states(tile: Intervals, model: RateModel) -> TrueStates:
    """Infer the true states behind a tile's visits. The results have the tile's axes."""
    steps = model.steps(tile, bounded_rates(model.log_rates(tile)))
    posterior = forward_backward(steps, model.emission_matrix)
    return TrueStates(
        most_likely=most_likely_states(steps, model.emission_matrix).T,
        probabilities=jnp.moveaxis(posterior.smoothed_probs, -1, 0),
        is_possible=jnp.isfinite(posterior.log_normalisers).T,
    )
