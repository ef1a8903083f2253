"""The grids of times on which curves are pooled, smoothed and integrated.

A grid is uneven if it is dense in some parts and sparse in others. No one bandwidth suits all of such a grid.
"""

import numpy as np

from cfda_jax.curves.base import Curves
from cfda_jax.curves.containers import DenseCurves

DEFAULT_GRID_SIZE = 101
# More distinct times than this are replaced by a grid of the default size.
MAX_GRID_SIZE = 128
# Times are cut into at most so many runs of equally many gaps. They are uneven if one run is so many times another.
MAX_RUNS = 8
UNEVEN_RATIO = 4
# The scale of ranks is piecewise linear in time, with so many pieces.
N_RANK_PIECES = 12


def distinct_times(curves: Curves) -> np.ndarray:
    """Give the grid of dense curves, or the sorted times at which any irregular curve was observed."""
    if isinstance(curves, DenseCurves):
        return np.asarray(curves.times)
    return np.unique(curves.times[curves.mask])


def is_uneven(times: np.ndarray) -> bool:
    """Tell whether runs of equally many gaps between these times differ much in length."""
    n_gaps = len(times) - 1
    n_runs = min(MAX_RUNS, max(n_gaps // 2, 2))
    run_lengths = np.diff(np.quantile(times, np.linspace(0, 1, n_runs + 1)))
    return bool(run_lengths.max() > UNEVEN_RATIO * run_lengths.min())


def common_grid(times: np.ndarray) -> np.ndarray:
    """Give the sorted times themselves if they are few, or else a grid that is spread as they are."""
    if len(times) <= MAX_GRID_SIZE:
        return times
    if is_uneven(times):
        return np.quantile(times, np.linspace(0, 1, DEFAULT_GRID_SIZE))
    return np.linspace(times[0], times[-1], DEFAULT_GRID_SIZE)


def mid_ranks(counts: np.ndarray) -> np.ndarray:
    """Count the observations before each point of a grid, and half of the `counts` at the point itself."""
    return np.cumsum(counts) - counts / 2


def on_rank_scale(grid: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Map a grid to [0, len(grid) - 1] so that the observations, of which each point has `counts`, lie about evenly."""
    if len(grid) <= 2 * N_RANK_PIECES:
        return np.arange(len(grid), dtype=float)
    ranks = mid_ranks(counts)
    knot_ranks = np.linspace(ranks[0], ranks[-1], N_RANK_PIECES + 1)
    knot_times = np.interp(knot_ranks, ranks, grid)
    return np.interp(grid, knot_times, np.linspace(0, len(grid) - 1, N_RANK_PIECES + 1))


def quadrature_weights(times: np.ndarray, window: tuple[float, float] | None = None) -> np.ndarray:
    """Give each point the length of the part of the window that is nearest to it.

    This is the trapezoid rule if the points span the window, as they do by default. With a window, `times` may have a
    row for each curve, padded with NaN. The padding gets the weight 0.
    """
    start, end = window or (times[0], times[-1])
    midpoints = np.nan_to_num((times[..., 1:] + times[..., :-1]) / 2, nan=end)
    return np.diff(midpoints, prepend=start, append=end) * ~np.isnan(times)
