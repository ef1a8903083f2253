"""Times in the user's own unit, on an axis."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter

from cfda_jax.data.records import TimeScale
from cfda_jax.data.time_text import UNITS, seconds_in, time_text
from cfda_jax.data.trajectories import Cohort, Trajectories
from cfda_jax.data.window import Window

MOST_TICKS = 6


def _log_ticks(low: float, high: float, scale: TimeScale) -> np.ndarray:
    seconds = seconds_in(scale)
    if seconds is None:
        tiers = [np.outer(10.0 ** np.arange(16), own).ravel() for own in ([1], [2, 5])]
    else:
        whole = np.array([*UNITS.values()]) / seconds
        tiers = [whole[(whole >= 1) & (np.array([*UNITS]) != "month")], np.outer(whole, [10, 100, 3]).ravel()]
    ticks = [0.0] if low <= 0 else []
    for number, tier in enumerate(tiers):
        for tick in np.log1p(tier) if number == 0 or len(ticks) < 4 else ():
            if low <= tick <= high and all(abs(tick - other) > (high - low) / (MOST_TICKS + 1) for other in ticks):
                ticks.append(tick)
    return np.sort(ticks) if len(ticks) > 1 else np.linspace(low, high, 4)


def label_time(ax: Axes, scale: TimeScale, window: Window) -> None:
    if not scale.logged:
        ax.set_xlabel("Time" if scale.unit is None else f"Time ({scale.unit.removeprefix('mean ')})")
        return
    ax.xaxis.set_major_locator(FixedLocator(_log_ticks(*window, scale).tolist()))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda time, _: time_text(time, scale)))
    ax.set_xlabel("Time (log scale)")


def scale_of(paths: Cohort) -> TimeScale:
    return paths._records.scale if isinstance(paths, Trajectories) else TimeScale()
