"""The weighted Kaplan-Meier estimate of a duration, some of whose values are still open."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.data.ragged import offsets_of

# A curve that misses a level by less than this is at that level.
LEVEL_TOLERANCE = 1e-10


class Durations(NamedTuple):
    """Durations, of which the open ones are only known to be longer than their `lengths`."""

    lengths: Float[np.ndarray, " row"]
    is_open: Bool[np.ndarray, " row"]
    weights: Float[np.ndarray, " row"]
    """A row of weight 0 is left out."""
    seen_after: Float[np.ndarray, " row"] | None = None
    """For late entry, the length after which each row was at risk. It is -inf for one that was from the outset."""

    def take(self, rows: np.ndarray) -> "Durations":
        """Select rows by position or by mask."""
        seen_after = None if self.seen_after is None else self.seen_after[rows]
        return Durations(self.lengths[rows], self.is_open[rows], self.weights[rows], seen_after)


class KaplanMeier(NamedTuple):
    """The curve S(t) = prod over s <= t of (1 - ended(s) / at_risk(s)), at the distinct lengths of some durations."""

    times: Float[np.ndarray, " time"]
    at_risk: Float[np.ndarray, " time"]
    ended: Float[np.ndarray, " time"]
    survival: Float[np.ndarray, " time"]
    steps: Int[np.ndarray, " row"]
    """The position of each row's length among the times."""

    @property
    def known_until(self) -> float:
        """The time up to which the curve is known. It is infinite if the curve falls to 0."""
        if not self.at_risk.any():
            return np.nan
        return np.inf if self.survival[-1] == 0 else float(self.times[self.at_risk > 0][-1])

    @property
    def survival_before(self) -> Float[np.ndarray, " time"]:
        """The curve just before each of its times."""
        return np.append(1.0, self.survival)[:-1]

    def survival_at(self, times: Float[np.ndarray, " query"]) -> Float[np.ndarray, " query"]:
        """Give the share that lasts longer than each time, which is NaN where the curve is not known."""
        shares = np.append(1.0, self.survival)[np.searchsorted(self.times, times, side="right")]
        return np.where(times <= self.known_until, shares, np.nan)

    def quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, " level"]:
        """Give the times by which these shares have ended, or NaN where the curve does not reach them."""
        return step_quantiles(self.times, 1 - self.survival, levels)

    def mean(self, horizon: float) -> float:
        """Give the area under the curve up to a horizon, or NaN if the curve is not known so far."""
        if not horizon <= self.known_until:
            return np.nan
        return float(self.survival_before @ np.diff(np.minimum(self.times, horizon), prepend=0))

    def areas_after(self, horizon: float) -> Float[np.ndarray, " time"]:
        """Give the area under the curve from each of its times up to a horizon."""
        return _sums_from(self.survival * np.diff(np.minimum(self.times, horizon), append=horizon))

    def influences(self, durations: Durations, loads: Float[np.ndarray, " time"]) -> Float[np.ndarray, " row"]:
        """Give the derivative of an estimate by each row's weight. Their squares add up to its variance.

        `loads` is the estimate's derivative by log(1 - hazard) at each time. That is S(t) up to t for the curve at t,
        and `areas_after` for the mean.
        """
        survivors = self.at_risk - self.ended
        per_ending = ratio(loads, survivors)
        while_at_risk = np.append(0, np.cumsum(per_ending * ratio(self.ended, self.at_risk)))
        influences = while_at_risk[self.steps + 1] - np.where(durations.is_open, 0, per_ending[self.steps])
        if durations.seen_after is None:
            return influences
        return influences - while_at_risk[np.searchsorted(self.times, durations.seen_after, side="right")]

    def masses(self, durations: Durations) -> Float[np.ndarray, " row"]:
        """Share the curve's falls among the rows that end there. Sums of these by exit are Aalen and Johansen's."""
        per_weight = ratio(self.survival_before, self.at_risk)
        return np.where(durations.is_open, 0, durations.weights * per_weight[self.steps])


def kaplan_meier(durations: Durations) -> KaplanMeier:
    """Estimate the curve of some durations. An open one is at risk at its own length."""
    times, steps = np.unique(durations.lengths, return_inverse=True)
    weights = durations.weights
    ended = np.bincount(steps, weights * ~durations.is_open, len(times))
    at_risk = _sums_from(np.bincount(steps, weights, len(times)))
    if durations.seen_after is not None:
        first_steps = np.searchsorted(times, durations.seen_after, side="right")
        at_risk = at_risk - _sums_from(np.bincount(first_steps, weights, len(times) + 1))[1:]
        # The subtraction must not leave a rounding error where all who are at risk end, or where nobody is.
        at_risk = np.where(at_risk - ended > LEVEL_TOLERANCE * weights.sum(), at_risk, ended)
    return KaplanMeier(times, at_risk, ended, np.cumprod(1 - ratio(ended, at_risk)), steps)


def _sums_from(values: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
    """Sum each value with all later ones."""
    return np.cumsum(values[::-1])[::-1]


def step_quantiles(
    times: Float[np.ndarray, " time"], shares: Float[np.ndarray, " time"], levels: Sequence[float]
) -> Float[np.ndarray, " level"]:
    """Find where a rising step function reaches each level, or NaN where it does not.

    Where it rests at a level before it rises again, the middle of that stretch is taken, as for the usual median.
    """
    padded_times = np.append(times, np.nan)
    reaching = padded_times[np.searchsorted(shares, np.subtract(levels, LEVEL_TOLERANCE))]
    passing = padded_times[np.searchsorted(shares, np.add(levels, LEVEL_TOLERANCE))]
    return np.where(np.isnan(passing), reaching, (reaching + passing) / 2)


def rows_by_group(groups: Int[np.ndarray, " row"], n_groups: int) -> Iterator[Int[np.ndarray, " member"]]:
    """Give the rows of each group from 0 to `n_groups - 1`. Those of group -1 are left out."""
    order = np.argsort(groups, kind="stable")
    offsets = offsets_of(np.bincount(groups + 1, minlength=n_groups + 1))
    return (order[offsets[group + 1] : offsets[group + 2]] for group in range(n_groups))


def censored_quantiles(
    durations: Durations, groups: Int[np.ndarray, " row"], n_groups: int, levels: Sequence[float]
) -> Float[np.ndarray, "level group"]:
    """Give each group's Kaplan-Meier quantiles. They are NaN for an empty group, and where its curve stays above."""
    quantiles = np.empty((len(levels), n_groups))
    for group, rows in enumerate(rows_by_group(groups, n_groups)):
        quantiles[:, group] = kaplan_meier(durations.take(rows)).quantiles(levels)
    return quantiles
