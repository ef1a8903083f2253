"""Times in the user's own unit, on an axis."""

from datetime import UTC
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num, num2date
from matplotlib.ticker import FixedLocator, FuncFormatter, Locator, MaxNLocator

from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_as_read
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.time_text import UNITS, seconds_in, time_text, unit_name
from cfda_jax.data.time_units import SECONDS
from cfda_jax.data.window import Window
from cfda_jax.plot.style import is_for_report

MOST_TICKS = 6
MOST_UNITS = 10_000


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


class _Dates(Locator):
    """matplotlib's ticks for dates, on an axis that counts from 1970 in the cohort's own unit."""

    def __init__(self, scale: TimeScale) -> None:
        self.days_per_unit = SECONDS[str(scale.unit)] / SECONDS["days"]
        self.dates = AutoDateLocator(tz=UTC, minticks=3, maxticks=MOST_TICKS + 1)

    def as_days(self, times: Any) -> np.ndarray:
        return np.asarray(times) * self.days_per_unit + date2num(np.datetime64(0, "D"))

    def __call__(self) -> Any:
        assert self.axis is not None
        first, last = num2date(self.as_days(self.axis.get_view_interval()), UTC)
        return (self.dates.tick_values(first, last) - self.as_days(0)) / self.days_per_unit


class _DateTexts(ConciseDateFormatter):
    def __init__(self, ticks: _Dates) -> None:
        super().__init__(ticks.dates, UTC)
        self._as_days = ticks.as_days

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{num2date(self._as_days(x), UTC):%Y-%m-%d %H:%M}"

    def format_ticks(self, values: Any) -> list[str]:
        return super().format_ticks(self._as_days(values)) if len(values) else []


def with_unit(name: str, scale: TimeScale) -> str:
    """The label of an axis of durations."""
    if scale.logged:
        return f"{name}, in log(1 + {unit_name(scale) or 'time'})"
    return name if scale.unit is None else f"{name} ({unit_name(scale)})"


class _Multiples(MaxNLocator):
    """Round numbers of a unit that is so many times the axis' own."""

    def __init__(self, factor: float) -> None:
        super().__init__(MOST_TICKS, steps=[1, 2, 5, 10])
        self._factor = factor

    def tick_values(self, vmin: float, vmax: float) -> Any:
        return np.multiply(super().tick_values(vmin / self._factor, vmax / self._factor), self._factor)


def label_durations(ax: Axes, name: str, scale: TimeScale, longest: float) -> None:
    """A report's reader did not choose the unit, and gets days or hours in place of millions of seconds."""
    seconds = seconds_in(scale)
    if is_for_report() and seconds and not scale.logged and longest > MOST_UNITS and ax.get_xscale() == "linear":
        fitting = [unit for unit in ("seconds", "minutes", "hours", "days") if longest * seconds > 4 * SECONDS[unit]]
        scale = scale._replace(unit=fitting[-1]) if fitting else scale
        factor = SECONDS[str(scale.unit)] / seconds
        ax.xaxis.set_major_locator(_Multiples(factor))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda time, _: f"{time / factor:,.6g}"))
    ax.set_xlabel(with_unit(name, scale))


def label_time(ax: Axes, scale: TimeScale, window: Window) -> None:
    if scale.calendar:
        ax.xaxis.set_major_locator(ticks := _Dates(scale))
        ax.xaxis.set_major_formatter(_DateTexts(ticks))
        ax.set_xlabel("Date")
        return
    if not scale.logged:
        label_durations(ax, "Time", scale, window[1] - window[0])
        return
    ax.xaxis.set_major_locator(FixedLocator(_log_ticks(*window, scale).tolist()))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda time, _: time_text(time, scale)))
    ax.set_xlabel("Time (log scale)")


def scale_of(paths: Cohort) -> TimeScale:
    return records_as_read(paths).scale if isinstance(paths, Trajectories) else TimeScale()
