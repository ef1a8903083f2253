"""A histogram of the times at which a cohort's jumps are made, and a grid that follows them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window, tolerance
from cfda_jax.kernels.censoring.grid import TimesAndBreaks, rounding_breaks

MAX_BINS = 1 << 16
# An even grid serves unless one of its steps holds so many times its share of the jumps.
CROWDED = 8
# The levels of quantiles are lowered by so much, so that rounding does not decide between two bins.
QUANTILE_MARGIN = 1e-10


class JumpTimes(NamedTuple):
    """A histogram whose bins hold the times that agree in their leading bits, and so are narrow at every scale.

    It is the same however the cohort is ordered or cut into batches. The bins are in order of time.
    """

    earliest: Float[np.ndarray, " bin"]
    """The first time in each bin."""
    latest: Float[np.ndarray, " bin"]
    """The last time in each bin."""
    weights: Float[np.ndarray, " bin"]
    dropped_bits: int
    """The number of trailing bits in which the times of a bin may differ."""

    @classmethod
    def of(cls, records: Records) -> "JumpTimes":
        """Make the histogram of one batch."""
        is_jump = np.diff(records.codes, prepend=0) != 0
        is_jump[records.offsets[:-1]] = False
        if records.is_weighted:
            record_weights = records.spread(records.weights)
            jumps = np.flatnonzero(is_jump & (record_weights > 0))
            jumps = jumps[np.argsort(records.times[jumps])]
            times = records.times[jumps]
            weights = record_weights[jumps]
        else:
            times = np.sort(records.times[is_jump])
            weights = np.ones(len(times))
        return cls(times, times, weights, dropped_bits=0)._coarsened()

    def merged(self, later: "JumpTimes") -> "JumpTimes":
        """Make the histogram of two batches from theirs."""
        latest = np.append(self.latest, later.latest)
        order = np.argsort(latest, kind="stable")
        interleaved = JumpTimes(
            earliest=np.append(self.earliest, later.earliest)[order],
            latest=latest[order],
            weights=np.append(self.weights, later.weights)[order],
            dropped_bits=max(self.dropped_bits, later.dropped_bits),
        )
        return interleaved._coarsened()

    def _coarsened(self) -> "JumpTimes":
        """Join neighbouring bins, dropping as few further bits as leaves at most `MAX_BINS`."""
        if not len(self.latest):
            return self
        bits = self.latest.view(np.uint64)
        differing_bits = bits[1:] ^ bits[:-1]
        dropped_bits = self.dropped_bits
        if len(differing_bits) >= MAX_BINS:
            largest_within_bins = np.partition(differing_bits, -MAX_BINS)[-MAX_BINS]
            dropped_bits = max(dropped_bits, int(largest_within_bins).bit_length())

        stays_apart = differing_bits >= (1 << dropped_bits)
        stops = np.append(np.flatnonzero(stays_apart) + 1, len(bits))
        firsts = np.append(0, stops[:-1])
        return JumpTimes(
            earliest=np.minimum.reduceat(self.earliest, firsts),
            latest=self.latest[stops - 1],
            weights=np.add.reduceat(self.weights, firsts),
            dropped_bits=dropped_bits,
        )

    def grid(self, window: Window, n_steps: int) -> TimesAndBreaks | None:
        """Join quantiles of the jumps with even times, in at most `n_steps` steps. Give None if even ones serve."""
        by_even_step = self._sum_by_step(np.linspace(*window, n_steps), self.weights)
        if by_even_step.max() * n_steps <= CROWDED * by_even_step.sum():
            return None
        times = self._grid_times(window, n_steps)
        return times, self._grid_breaks(window, times)

    def _sum_by_step(
        self, times: Float[np.ndarray, " step"], amounts: Float[np.ndarray, " bin"]
    ) -> Float[np.ndarray, " step"]:
        """Sum the bins' amounts by the first of the times that is not before them."""
        steps = np.searchsorted(times, self.latest - tolerance((times[0], times[-1])))
        return np.bincount(steps, weights=amounts, minlength=len(times))

    def _quantile_bins(self, n_quantiles: int) -> Int[np.ndarray, " quantile"]:
        """Find the bins that split the jumps evenly."""
        cumulative_weights = np.cumsum(self.weights)
        levels = (np.arange(n_quantiles) + 0.5) / n_quantiles - QUANTILE_MARGIN
        bins = np.searchsorted(cumulative_weights, cumulative_weights[-1] * levels)
        # A bin that holds several quantiles gives one to the bin before, and so gets a step to itself.
        is_repeated = bins[:-1] == bins[1:]
        bins[:-1] -= is_repeated
        return np.unique(bins.clip(0))

    def _grid_times(self, window: Window, n_steps: int) -> Float[np.ndarray, " step"]:
        """Give half of the steps to the quantiles of the jumps, and half to even times."""
        bins = self._quantile_bins(n_steps // 2)
        even_times = np.linspace(*window, n_steps // 2 + 1)
        # A step that ended inside such a bin would take an unknown part of its jumps.
        n_bins_begun = np.searchsorted(self.earliest[bins], even_times, side="right")
        n_bins_ended = np.searchsorted(self.latest[bins], even_times, side="right")
        splits_bin = n_bins_begun > n_bins_ended
        times = np.union1d(even_times[~splits_bin], self.latest[bins])

        # Of times that rounding could confuse, the last one stays.
        start = window[0]
        min_distance = 4 * tolerance(window)
        is_apart = (np.diff(times, append=np.inf) > min_distance) & (times > start + min_distance)
        return np.append(start, times[is_apart])

    def _grid_breaks(self, window: Window, times: Float[np.ndarray, " step"]) -> Float[np.ndarray, " step"]:
        """Take each step at the mean time of its jumps, so that no sojourn is biased."""
        start = window[0]
        weights = self._sum_by_step(times, self.weights)
        mean_delays = ratio(self._sum_by_step(times, self.weights * (self.earliest - start)), weights)
        breaks = np.where(weights > 0, start + mean_delays, rounding_breaks(times))
        after_previous_times = np.append(times[0], times[:-1] + 2 * tolerance(window))
        return breaks.clip(after_previous_times, times)
