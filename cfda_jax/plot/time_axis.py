"""Labels an axis of time in the user's own terms: as dates, in a unit, or on a log scale."""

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

MAX_TICKS = 6
# A log scale with fewer of the roundest ticks than this gets less round ones too.
MIN_LOG_TICKS = 4
# If a report's axis would count further than the first number, it takes the largest unit that counts past the second.
MAX_UNITS_IN_REPORT = 10_000
MIN_UNITS_IN_REPORT = 4


class _DateLocator(Locator):
    """matplotlib's ticks for dates, on an axis that counts from 1970 in the cohort's unit."""

    def __init__(self, scale: TimeScale) -> None:
        self.days_per_unit = SECONDS[str(scale.unit)] / SECONDS["days"]
        self.auto_locator = AutoDateLocator(tz=UTC, minticks=3, maxticks=MAX_TICKS + 1)

    def as_days(self, times: Any) -> np.ndarray:
        """Convert the cohort's times to matplotlib's, which are days since an epoch that the user can set."""
        return np.asarray(times) * self.days_per_unit + date2num(np.datetime64(0, "D"))

    def __call__(self) -> Any:
        assert self.axis is not None
        first, last = num2date(self.as_days(self.axis.get_view_interval()), UTC)
        return (self.auto_locator.tick_values(first, last) - self.as_days(0)) / self.days_per_unit


class _DateFormatter(ConciseDateFormatter):
    """matplotlib's concise dates, for the ticks of a `_DateLocator`."""

    def __init__(self, locator: _DateLocator) -> None:
        super().__init__(locator.auto_locator, UTC)
        self._as_days = locator.as_days

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{num2date(self._as_days(x), UTC):%Y-%m-%d %H:%M}"

    def format_ticks(self, values: Any) -> list[str]:
        return super().format_ticks(self._as_days(values)) if len(values) else []


class _LargerUnitLocator(MaxNLocator):
    """Ticks at round numbers of a unit that is `factor` times the unit of the axis."""

    def __init__(self, factor: float) -> None:
        super().__init__(MAX_TICKS, steps=[1, 2, 5, 10])
        self._factor = factor

    def tick_values(self, vmin: float, vmax: float) -> Any:
        return np.multiply(super().tick_values(vmin / self._factor, vmax / self._factor), self._factor)


def _round_times(scale: TimeScale) -> tuple[np.ndarray, np.ndarray]:
    """Give the roundest times, such as 100 or 1 h, and the next roundest, such as 200 or 10 h, in the cohort's unit."""
    unit_seconds = seconds_in(scale)
    if unit_seconds is None:
        powers_of_ten = 10.0 ** np.arange(16)
        return powers_of_ten, np.outer(powers_of_ten, [2, 5]).ravel()
    unit_lengths = np.array(list(UNITS.values())) / unit_seconds
    is_month = np.array(list(UNITS)) == "month"
    return unit_lengths[(unit_lengths >= 1) & ~is_month], np.outer(unit_lengths, [10, 100, 3]).ravel()


def _with_ticks_that_fit(ticks: list[float], candidates: np.ndarray, window: Window) -> list[float]:
    """Add to the ticks, in turn, each candidate that lies in the window and is not too close to another tick."""
    start, end = window
    min_distance = (end - start) / (MAX_TICKS + 1)
    ticks = list(ticks)
    for candidate in candidates:
        if start <= candidate <= end and all(abs(candidate - tick) > min_distance for tick in ticks):
            ticks.append(candidate)
    return ticks


def _log_ticks(window: Window, scale: TimeScale) -> np.ndarray:
    """Place ticks at round times, on an axis of log(1 + time)."""
    start, end = window
    roundest, next_roundest = _round_times(scale)
    ticks = [0.0] if start <= 0 else []
    ticks = _with_ticks_that_fit(ticks, np.log1p(roundest), window)
    if len(ticks) < MIN_LOG_TICKS:
        ticks = _with_ticks_that_fit(ticks, np.log1p(next_roundest), window)
    return np.sort(ticks) if len(ticks) > 1 else np.linspace(start, end, MIN_LOG_TICKS)


def with_unit(name: str, scale: TimeScale) -> str:
    """Give the label of an axis of durations, such as "Time (days)"."""
    if scale.logged:
        return f"{name}, in log(1 + {unit_name(scale) or 'time'})"
    return name if scale.unit is None else f"{name} ({unit_name(scale)})"


def label_durations(ax: Axes, name: str, scale: TimeScale, longest: float) -> None:
    """Label the horizontal axis as one of durations, of which the `longest` is given in the cohort's unit.

    A report's reader did not choose that unit, and gets days or hours in place of millions of seconds.
    """
    unit_seconds = seconds_in(scale)
    is_linear = not scale.logged and ax.get_xscale() == "linear"
    if is_for_report() and unit_seconds and is_linear and longest > MAX_UNITS_IN_REPORT:
        for unit in ("days", "hours", "minutes", "seconds"):
            if longest * unit_seconds > MIN_UNITS_IN_REPORT * SECONDS[unit]:
                scale = scale._replace(unit=unit)
                break
        factor = SECONDS[str(scale.unit)] / unit_seconds
        ax.xaxis.set_major_locator(_LargerUnitLocator(factor))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda time, _: f"{time / factor:,.6g}"))
    ax.set_xlabel(with_unit(name, scale))


def label_time(ax: Axes, scale: TimeScale, window: Window) -> None:
    """Give the horizontal axis the ticks and the label of a cohort's time."""
    if scale.calendar:
        locator = _DateLocator(scale)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(_DateFormatter(locator))
        ax.set_xlabel("Date")
    elif scale.logged:
        ax.xaxis.set_major_locator(FixedLocator(_log_ticks(window, scale).tolist()))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda time, _: time_text(time, scale)))
        ax.set_xlabel("Time (log scale)")
    else:
        start, end = window
        label_durations(ax, "Time", scale, longest=end - start)


def time_scale_of(paths: Cohort) -> TimeScale:
    """Give a cohort's scale of time. A table's times are taken for plain numbers."""
    return records_as_read(paths).scale if isinstance(paths, Trajectories) else TimeScale()
