"""The grid of times on which a cohort's chains are estimated, as the host keeps it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cfda_jax.data.window import Window, tolerance
from cfda_jax.kernels.censoring.grid import Steps, numbers_per_step

# Grids of very different sizes share one of these rooms, and so a program, if its table holds at most so many numbers.
SHARED_ROOMS = 32, 512, 8192
MAX_SHARED_NUMBERS = 1 << 20
# Times are those of evenly spaced waves if at least one wave in so many has a record.
WAVES_PER_TIME = 4
# A time lies on a wave if it is off by at most this share of the waves' spacing.
WAVE_TOLERANCE = 1e-6


def is_even(times: Float[np.ndarray, " time"]) -> bool:
    """Tell whether increasing times are evenly spaced, but for rounding."""
    even_times = np.linspace(times[0], times[-1], len(times))
    return np.abs(times - even_times).max() <= tolerance((times[0], times[-1])) / 4


def with_hidden_waves(times: Float[np.ndarray, " time"]) -> Float[np.ndarray, " wave"]:
    """Add the missing waves to times that lie on evenly spaced waves. Other times stay as they are."""
    in_shortest_steps = (times - times[0]) / np.diff(times).min()
    for waves_per_shortest_step in range(1, WAVES_PER_TIME + 1):
        wave_numbers = in_shortest_steps * waves_per_shortest_step
        are_dense = wave_numbers[-1] <= WAVES_PER_TIME * len(times)
        if are_dense and np.allclose(wave_numbers, wave_numbers.round(), rtol=0, atol=WAVE_TOLERANCE):
            every_wave = np.linspace(times[0], times[-1], round(wave_numbers[-1]) + 1)
            every_wave[wave_numbers.round().astype(int)] = times
            return every_wave
    return times


class Grid(NamedTuple):
    """The times of a chain's steps.

    A record counts at the first of `times` that is not before it, and the chain takes that step at its break.
    """

    times: Float[np.ndarray, " step"]
    breaks: Float[np.ndarray, " step"]
    least_room: int = 0
    """The kernels' tables have room for at least so many steps after the first."""

    @property
    def window(self) -> Window:
        return float(self.times[0]), float(self.times[-1])

    def steps(self) -> Steps:
        """Give the grid as the kernels take it."""
        return Steps.of(self.times, self.breaks, is_even(self.times), self.least_room)

    def with_shared_room(self, process_sizes: Sequence[int]) -> "Grid":
        """Pad to the smallest of `SHARED_ROOMS` that fits, if the tables of these processes stay small."""
        room = next((room for room in SHARED_ROOMS if room + 1 >= len(self.times)), 0)
        is_small = room * numbers_per_step(process_sizes, n_basis=0) <= MAX_SHARED_NUMBERS
        return self._replace(least_room=room if is_small else 0)

    def step_at(self, times: Float[np.ndarray, "*time"]) -> Int[np.ndarray, "*time"]:
        """Give the last step that has been taken by each time."""
        return self.steps().taken_by(times)
