"""When a cohort's jumps are made, and a grid that follows them."""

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


class JumpTimes(NamedTuple):
    """A histogram whose bins hold the times that agree in their leading bits, and so are narrow at every scale.

    It is the same however the cohort is ordered or cut into batches.
    """

    earliest: Float[np.ndarray, " bin"]
    latest: Float[np.ndarray, " bin"]
    """The first and the last time in each bin. The bins are in order."""
    weights: Float[np.ndarray, " bin"]
    dropped_bits: int

    @classmethod
    def of(cls, records: Records) -> "JumpTimes":
        is_jump = np.diff(records.codes, prepend=0) != 0
        is_jump[records.offsets[:-1]] = False
        if records.is_weighted:
            weights = records.spread(records.weights)
            rows = np.flatnonzero(is_jump & (weights > 0))
            rows = rows[np.argsort(records.times[rows])]
            times, weights = records.times[rows], weights[rows]
        else:
            times = np.sort(records.times[is_jump])
            weights = np.ones(len(times))
        return cls(times, times, weights, 0)._joined()

    def _joined(self) -> "JumpTimes":
        """Join neighbouring bins, dropping as few further bits as leaves at most `MAX_BINS`."""
        if not len(self.latest):
            return self
        bits = self.latest.view(np.uint64)
        differences = bits[1:] ^ bits[:-1]
        dropped_bits = self.dropped_bits
        if len(differences) >= MAX_BINS:
            largest_within_bins = np.partition(differences, -MAX_BINS)[-MAX_BINS]
            dropped_bits = max(dropped_bits, int(largest_within_bins).bit_length())
        stops = np.append(np.flatnonzero(differences >= 1 << dropped_bits) + 1, len(bits))
        firsts = np.append(0, stops[:-1])
        earliest = np.minimum.reduceat(self.earliest, firsts)
        return JumpTimes(earliest, self.latest[stops - 1], np.add.reduceat(self.weights, firsts), dropped_bits)

    def merged(self, other: "JumpTimes") -> "JumpTimes":
        order = np.argsort(np.append(self.latest, other.latest), kind="stable")
        earliest, latest, weights = (np.append(*pair)[order] for pair in zip(self[:3], other[:3], strict=True))
        return JumpTimes(earliest, latest, weights, max(self.dropped_bits, other.dropped_bits))._joined()

    def _by_step(self, times: Float[np.ndarray, " step"], values: Float[np.ndarray, " bin"]) -> np.ndarray:
        """Sum the bins' values by the first of the times that is not before them."""
        steps = np.searchsorted(times, self.latest - tolerance((times[0], times[-1])))
        return np.bincount(steps, values, len(times))

    def _quantiles(self, count: int) -> Int[np.ndarray, " quantile"]:
        """Find the bins that split the jumps evenly. One that holds several parts gets a step to itself."""
        so_far = np.cumsum(self.weights)
        bins = np.searchsorted(so_far, so_far[-1] * ((np.arange(count) + 0.5) / count - 1e-10))
        bins[:-1] -= bins[:-1] == bins[1:]
        return np.unique(bins.clip(0))

    def grid(self, window: Window, size: int) -> TimesAndBreaks | None:
        """Join quantiles of the jumps with even times, in at most `size` steps. Give None if even ones serve."""
        by_even_step = self._by_step(np.linspace(*window, size), self.weights)
        if by_even_step.max() * size <= CROWDED * by_even_step.sum():
            return None
        slack = tolerance(window)
        bins = self._quantiles(size // 2)
        even = np.linspace(*window, size // 2 + 1)
        # A step that ended inside such a bin would take an unknown part of its jumps.
        splits_bin = np.searchsorted(self.earliest[bins], even, "right") > np.searchsorted(
            self.latest[bins], even, "right"
        )
        times = np.union1d(even[~splits_bin], self.latest[bins])
        is_apart = (np.diff(times, append=np.inf) > 4 * slack) & (times > window[0] + 4 * slack)
        times = np.append(window[0], times[is_apart])

        # A step is taken at the mean time of its jumps, so that no sojourn is biased.
        weights = self._by_step(times, self.weights)
        offsets = ratio(self._by_step(times, self.weights * (self.earliest - window[0])), weights)
        breaks = np.where(weights > 0, window[0] + offsets, rounding_breaks(times))
        return times, breaks.clip(np.append(times[0], times[:-1] + 2 * slack), times)
