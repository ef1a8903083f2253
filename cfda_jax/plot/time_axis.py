"""Times in the user's own unit, on an axis and in a sentence."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter

from cfda_jax.data.records import TimeScale
from cfda_jax.data.time_units import SECONDS
from cfda_jax.data.trajectories import Cohort, Trajectories
from cfda_jax.data.window import Window

UNITS = {
    "ns": 1e-9,
    "µs": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "day": 86400.0,
    "month": 2629800.0,
    "year": 31557600.0,
}
MOST_TICKS = 6


def _seconds(scale: TimeScale) -> float | None:
    return SECONDS.get((scale.unit or "").removeprefix("mean "))


def _number(value: float) -> str:
    return (
        f"{float(f'{value:.4g}'):,.10g}"
        if abs(value) < 1000
        else f"{value:,.0f}"
        if abs(value) >= 1e4
        else f"{value:.0f}"
    )


def time_text(time: float, scale: TimeScale) -> str:
    if not scale.logged:
        return _number(time)
    time, seconds = float(np.expm1(time)), _seconds(scale)
    if seconds is None or time <= 0:
        return _number(float(f"{time:.2g}"))
    name = next((name for name in reversed(UNITS) if time * seconds >= 0.995 * UNITS[name]), "ns")
    count = float(f"{time * seconds / UNITS[name]:.2g}")
    return f"{count:,g} {name}" + "s" * (len(name) > 2 and name != "min" and count != 1)


def _log_ticks(low: float, high: float, scale: TimeScale) -> np.ndarray:
    seconds = _seconds(scale)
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
