"""Grids that are dense in some parts and sparse in others, where no one bandwidth suits all times."""

import numpy as np

from cfda_jax.curves.containers import Curves, DenseCurves

UNEVEN = 4
STRETCHES = 12
MAX_GRID = 128


def distinct_times(curves: Curves) -> np.ndarray:
    return np.asarray(curves.times) if isinstance(curves, DenseCurves) else np.unique(curves.times[curves.mask])


def is_uneven(times: np.ndarray) -> bool:
    """Whether runs of equally many gaps differ much in length."""
    runs = min(8, max((len(times) - 1) // 2, 2))
    lengths = np.diff(np.quantile(times, np.linspace(0, 1, runs + 1)))
    return bool(lengths.max() > UNEVEN * lengths.min())


def common_grid(times: np.ndarray) -> np.ndarray:
    """The times themselves, or 101 that are spread as they are."""
    if len(times) <= MAX_GRID:
        return times
    return np.quantile(times, np.linspace(0, 1, 101)) if is_uneven(times) else np.linspace(times[0], times[-1], 101)


def ranks_of(grid: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Time on a scale that runs to the number of points, and on which the observations lie about evenly."""
    if len(grid) <= 2 * STRETCHES:
        return np.arange(len(grid), dtype=float)
    passed = np.cumsum(counts) - counts / 2
    levels = np.linspace(passed[0], passed[-1], STRETCHES + 1)
    return np.interp(grid, np.interp(levels, passed, grid), np.linspace(0, len(grid) - 1, STRETCHES + 1))
