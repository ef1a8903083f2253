"""The likelihood of a chain whose log rates are linear in covariates, as sums over intervals of constant rates."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.kernels.folds import Fold
from cfda_jax.kernels.markov.visits import Seen, Stretch, evidence_of, most_likely_states
from cfda_jax.pytrees import Leaf, as_pytree, static

MAX_LOG_RATE = 300.0
# The step of the central differences of the exact gradient that give the visits' Hessian.
STEP = 1e-4


class Intervals(NamedTuple):
    """The steps of `kernels.visits`. Those that continue one another lie in one row. A spare one is all 0.

    A first visit that may be misread is an interval of no length, from state -1.
    """

    owners: Int[Leaf, "*interval"]
    before: Int[Leaf, "*interval"]
    after: Int[Leaf, "*interval"]
    continues: Bool[Leaf, "*interval"]
    lengths: Float[Leaf, "*interval"]
    weights: Float[Leaf, "*interval"]
    columns: Float[Leaf, "*interval column"]

    def flat(self) -> "Intervals":
        """In the order of the results here, which is step by step."""
        return Intervals(*(field.swapaxes(0, 1).reshape(-1, *field.shape[2:]) for field in self))


class IntervalCounts(NamedTuple):
    pairs: Float[Leaf, "from to"]
    times: Float[Leaf, " state"]
    products: Float[Leaf, "column column"]


def _add_counts(counts: IntervalCounts, tile: Intervals, _: IntervalCounts) -> IntervalCounts:
    tile = tile.flat()
    return IntervalCounts(
        counts.pairs.at[tile.before, tile.after].add(tile.weights * (tile.after >= 0) * (tile.before >= 0)),
        counts.times.at[tile.before].add(tile.weights * tile.lengths),
        counts.products + (tile.columns.T * tile.weights) @ tile.columns,
    )


INTERVAL_COUNTS = Fold(lambda zeros: jax.tree.map(jnp.zeros_like, zeros), _add_counts)


class Misreadings(NamedTuple):
    trues: Int[Leaf, " misreading"]
    seens: Int[Leaf, " misreading"]
    logits: Float[Leaf, " misreading"]
    """Against the right reading."""

    def matrix(self, size: int) -> Float[Array, "true seen"]:
        odds = jnp.eye(size).at[self.trues, self.seens].set(jnp.exp(jnp.minimum(self.logits, MAX_LOG_RATE)))
        return odds / odds.sum(axis=1, keepdims=True)


class FirstStates(NamedTuple):
    """The distribution of the true state at a first visit that may be misread."""

    logits: Float[Leaf, " state"]
    entry: Int[Leaf, ""]
    """The state that had to be seen for entering the cohort, or -1. Seeing it then says nothing about misreading."""


@as_pytree
@dataclass(frozen=True, eq=False)
class RateModel:
    """Its parameters are the coefficients, the misreadings' logits, and those of the first states if it has any."""

    origins: Int[Leaf, " jump"]
    targets: Int[Leaf, " jump"]
    dated: Bool[Leaf, " state"]
    coefficients: Float[Leaf, "jump column"]
    misreadings: Misreadings
    first_states: FirstStates | None
    at_visits: bool = static()

    @property
    def size(self) -> int:
        return self.coefficients.size + len(self.misreadings.logits) + len(self.dated) * bool(self.first_states)

    @property
    def readings(self) -> Float[Array, "true seen"]:
        return self.misreadings.matrix(len(self.dated))

    def log_rates(self, tile: Intervals) -> Float[Array, "jump interval"]:
        return self.coefficients @ tile.flat().columns.T

    def steps(self, tile: Intervals, rates: Float[Array, "jump interval"]) -> Stretch:
        before, after, continues, lengths = (
            field.T for field in (tile.before, tile.after, tile.continues, tile.lengths)
        )
        size = len(self.dated)
        matrices = jnp.zeros((size, size, rates.shape[1])).at[self.origins, self.targets].set(rates)
        matrices = jnp.moveaxis(matrices.reshape(size, size, *lengths.shape), 2, 0)
        is_dated = self.dated[after] & (after >= 0) & (before >= 0) & (before != after)
        steps = Stretch(matrices, lengths, Seen(before, after, continues, is_dated))
        if self.first_states is None:
            return steps
        initial = jax.nn.softmax(self.first_states.logits)[:, None]
        # Dividing by the chance of a reading takes it out of the likelihood.
        given_entry = ratio(initial, self.readings[:, self.first_states.entry, None])
        return steps._replace(initial=jnp.where((after == self.first_states.entry)[:, None], given_entry, initial))


def _rates(log_rates: Array) -> Array:
    return jnp.exp(jnp.clip(log_rates, -MAX_LOG_RATE, MAX_LOG_RATE))


def _expected_jumps(flat: Intervals, log_rates: Array, model: RateModel) -> Float[Array, "jump interval"]:
    return _rates(log_rates) * flat.lengths * (flat.before == model.origins[:, None])


class Contributions(NamedTuple):
    logs: Float[Array, " interval"]
    by_log_rate: Float[Array, "jump interval"]
    by_logit: Float[Array, "logit interval"]


def contributions(tile: Intervals, log_rates: Float[Array, "jump interval"], model: RateModel) -> Contributions:
    """To the log-likelihood and its gradient. Exact times make each jump a Poisson regression."""
    flat = tile.flat()
    if not model.at_visits:
        made = (flat.before == model.origins[:, None]) & (flat.after == model.targets[:, None])
        expected = _expected_jumps(flat, log_rates, model)
        return Contributions((made * log_rates - expected).sum(axis=0), made - expected, expected[:0])
    rates = _rates(log_rates)
    readings = model.readings
    found = evidence_of(model.steps(tile, rates), readings)
    by_rate = jnp.moveaxis(found.by_rates, 0, 2)[model.origins, model.targets].reshape(rates.shape)
    trues, seens, _ = model.misreadings
    by_reading = found.by_reading.swapaxes(0, 1).reshape(len(readings), -1)
    in_state = (by_reading * readings[:, flat.after])[trues]
    by_logit = in_state * ((flat.after == seens[:, None]) - readings[trues, seens, None])
    if model.first_states is not None:
        is_first = flat.before < 0
        posteriors = found.posteriors.swapaxes(0, 1).reshape(len(readings), -1)
        by_first_state = (posteriors - jax.nn.softmax(model.first_states.logits)[:, None]) * is_first
        is_entry = is_first & (flat.after == model.first_states.entry)
        by_logit = jnp.concatenate([by_logit * ~is_entry, by_first_state])
    return Contributions(found.logs.ravel(), by_rate * rates, by_logit)


def _scores(tile: Intervals, model: RateModel) -> Float[Array, "parameter interval"]:
    found = contributions(tile, model.log_rates(tile), model)
    by_coefficient = (found.by_log_rate[:, None] * tile.flat().columns.T).reshape(model.coefficients.size, -1)
    return jnp.concatenate([by_coefficient, found.by_logit])


class Slope(NamedTuple):
    log_likelihood: Float[Leaf, ""]
    gradient: Float[Leaf, " parameter"]


def _add_slope(slope: Slope, tile: Intervals, model: RateModel) -> Slope:
    flat = tile.flat()
    found = contributions(tile, model.log_rates(tile), model)
    gradient = jnp.append((found.by_log_rate * flat.weights) @ flat.columns, found.by_logit @ flat.weights)
    return Slope(slope.log_likelihood + flat.weights @ found.logs, slope.gradient + gradient)


SLOPE = Fold(lambda model: Slope(jnp.zeros(()), jnp.zeros(model.size)), _add_slope)


def _add_information(table: Array, tile: Intervals, model: RateModel) -> Float[Array, "jump column jump column"]:
    flat = tile.flat()
    log_rates = model.log_rates(tile)
    jumps = jnp.arange(len(log_rates))

    def squares(curvatures: Float[Array, "jump interval"]) -> Float[Array, "column jump column"]:
        return (flat.columns.T[:, None] * (curvatures * flat.weights)) @ flat.columns

    if not model.at_visits:
        return table.at[jumps, :, jumps].add(squares(_expected_jumps(flat, log_rates, model)).swapaxes(0, 1))

    # An interval depends on the coefficients only through its log rates, so each jump takes one difference.
    def gradients(steps: Float[Array, " jump"]) -> Float[Array, "jump interval"]:
        return contributions(tile, log_rates + steps[:, None], model).by_log_rate

    steps = STEP * jnp.eye(len(jumps))
    lower, upper = jnp.split(jax.lax.map(gradients, jnp.concatenate([-steps, steps])), 2)
    return table + jax.vmap(squares)((lower - upper) / (2 * STEP))


INFORMATION = Fold(lambda model: jnp.zeros(2 * model.coefficients.shape), _add_information)
"""For intervals of which none continues another, without misreadings."""


def _add_score_squares(table: Array, tile: Intervals, model: RateModel) -> Array:
    scores = _scores(tile, model)
    return table + (scores * tile.flat().weights) @ scores.T


SCORE_SQUARES = Fold(lambda model: jnp.zeros((model.size, model.size)), _add_score_squares)


def _no_group_scores(inputs: tuple[RateModel, Float[Array, " group"]]) -> Float[Array, "group parameter"]:
    return jnp.zeros((len(inputs[1]), inputs[0].size))


def _add_group_scores(table: Array, tile: Intervals, inputs: tuple[RateModel, Array]) -> Array:
    flat = tile.flat()
    return table.at[flat.owners].add((_scores(tile, inputs[0]) * flat.weights).T)


GROUP_SCORES = Fold(_no_group_scores, _add_group_scores)
"""The owners are groups here. The second input has an entry for each."""


class TrueStates(NamedTuple):
    """At the end of each interval."""

    most_likely: Int[Leaf, "*interval"]
    probabilities: Float[Leaf, "*interval state"]
    is_possible: Bool[Leaf, "*interval"]


def true_states(tile: Intervals, model: RateModel) -> TrueStates:
    steps = model.steps(tile, _rates(model.log_rates(tile)))
    found = evidence_of(steps, model.readings)
    best = most_likely_states(steps, model.readings)
    return TrueStates(best.T, jnp.moveaxis(found.posteriors, -1, 0), jnp.isfinite(found.logs).T)
