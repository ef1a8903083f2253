"""What an interval says about the rates, if jumps are timed exactly or states are seen at visits."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import next_power_of_two, ratio
from cfda_jax.data.packed import PADDING_ROW
from cfda_jax.engine.buckets import Bucket
from cfda_jax.engine.feeds import Chunk, Lane, Portion, in_lanes
from cfda_jax.engine.passes import per_path
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.visits import chances_and_gradients
from cfda_jax.markov.intervals import Intervals, Jumps

# The step of the central differences of the exact gradient that give the visits' Hessian.
STEP = 1e-4
MAX_LOG_RATE = 300.0


class Contributions(NamedTuple):
    log_likelihoods: Float[np.ndarray, " interval"]
    gradients: Float[np.ndarray, "interval jump"]
    """In the log rates."""


def log_rates_of(
    intervals: Intervals, coefficients: Float[np.ndarray, "jump column"]
) -> Float[np.ndarray, "interval jump"]:
    return (intervals.columns @ coefficients.T).clip(-MAX_LOG_RATE, MAX_LOG_RATE)


def weighted_squares(
    columns: np.ndarray, weights: Float[np.ndarray, "interval jump"]
) -> Float[np.ndarray, "column jump column"]:
    return np.stack([(weights * own[:, None]).T @ columns for own in columns.T])


@dataclass(frozen=True)
class ExactTimes:
    """A Poisson regression for each jump."""

    jumps: Jumps

    def _expected(self, intervals: Intervals, log_rates: np.ndarray) -> np.ndarray:
        return np.exp(log_rates) * intervals.lengths[:, None] * (intervals.before[:, None] == self.jumps.origins)

    def contributions(self, intervals: Intervals, log_rates: np.ndarray) -> Contributions:
        made = (intervals.before[:, None] == self.jumps.origins) & (intervals.after[:, None] == self.jumps.targets)
        expected = self._expected(intervals, log_rates)
        return Contributions((made * log_rates - expected).sum(axis=1), made - expected)

    def information(self, intervals: Intervals, log_rates: np.ndarray) -> Float[np.ndarray, "jump column jump column"]:
        blocks = weighted_squares(intervals.columns, self._expected(intervals, log_rates) * intervals.weights[:, None])
        return np.einsum("ajb,jk->jakb", blocks, np.eye(len(self.jumps.origins)))


class VisitTile(NamedTuple):
    times: Float[Array, "interval jump"]
    """The time between the visits, in units of each jump's mean wait."""
    states: Int[Array, "interval 2"]
    weights: Float[Array, " interval"]


def tile_contributions(
    tile: VisitTile, inputs: tuple[Float[Array, "from to jump"], Bool[Array, " state"]]
) -> Float[Array, "interval 1+jump"]:
    places, dated = inputs
    before, after = tile.states.T
    chances, gradients = chances_and_gradients(places @ tile.times.T, before, after, dated[after] & (before != after))
    return jnp.column_stack(
        [jnp.log(chances), ratio(jnp.tensordot(gradients, places, ((0, 1), (0, 1))) * tile.times, chances[:, None])]
    )


@dataclass(frozen=True)
class Visits:
    jumps: Jumps
    runner: Runner

    def contributions(self, intervals: Intervals, log_rates: np.ndarray) -> Contributions:
        jumps, runner, (count, size) = self.jumps, self.runner, log_rates.shape
        inputs, states = (
            (np.moveaxis(jumps.matrix(np.eye(size)), 0, -1), jumps.dated),
            np.column_stack([intervals.before, intervals.after]),
        )

        def load(chunk: Chunk) -> Portion:
            rows = chunk.slots.ravel()
            real = rows != PADDING_ROW
            times = np.exp(log_rates[rows]) * (intervals.lengths[rows] * real)[..., None]
            return chunk.portion(VisitTile(times, states[rows], real.astype(float)))

        def feed(runner: Runner) -> list[Lane]:
            rows = max(16, next_power_of_two(runner.tile_records / len(jumps.states) ** 2))
            parts = np.array_split(np.arange(count), -(-count // (32 * rows))) if count else []
            return in_lanes(runner, [partial(load, Chunk(Bucket(part, 2), 32, rows)) for part in parts])

        found = per_path(runner, feed, tile_contributions, inputs, np.empty((count, 1 + size)), None)
        dated = jumps.dated[intervals.after] & (intervals.before != intervals.after)
        return Contributions(found[:, 0] - dated * np.log(intervals.lengths), found[:, 1:])

    def information(self, intervals: Intervals, log_rates: np.ndarray) -> Float[np.ndarray, "jump column jump column"]:
        """An interval depends on the coefficients only through its log rates, so each jump takes one difference."""

        def of_jump(step: np.ndarray) -> np.ndarray:
            lower, upper = (self.contributions(intervals, log_rates + own).gradients for own in (-step, step))
            return weighted_squares(intervals.columns, (lower - upper) * (intervals.weights[:, None] / (2 * STEP)))

        return np.stack([of_jump(step) for step in STEP * np.eye(log_rates.shape[1])])
