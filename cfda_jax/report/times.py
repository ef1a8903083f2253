"""How a report shows a cohort's times: in which unit, and on which scale."""

from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.time_text import UNITS, duration_text, seconds_in, unit_sentence
from cfda_jax.plot.magnitudes import spans_magnitudes

# A table in one unit takes the longest of these of which its largest total has at least so many.
COMMON_UNITS = {"s": "seconds", "min": "minutes", "h": "hours", "day": "days", "year": "years"}
MIN_COUNT_OF_UNIT = 5


def has_clock_unit(scale: TimeScale) -> bool:
    """Tell whether durations can be given in minutes, days or whichever such unit suits them."""
    return not scale.logged and seconds_in(scale) is not None


def durations_with_units(durations: pd.DataFrame, scale: TimeScale) -> pd.DataFrame:
    """Give each duration of a table its unit, if the times have one."""
    return durations.map(duration_text, scale=scale, digits=3) if has_clock_unit(scale) else durations


def in_one_unit(durations: pd.DataFrame, scale: TimeScale) -> tuple[pd.DataFrame, str]:
    """Word durations whose columns add up to a window in one unit, and give the sentence that names this unit."""
    remark = unit_sentence(scale)
    seconds_per_unit = seconds_in(scale)
    # Months and years stay as the user gave them.
    if seconds_per_unit is not None and not scale.logged and seconds_per_unit < UNITS["month"]:
        total_seconds = durations.sum().max() * seconds_per_unit
        reached = [unit for unit in COMMON_UNITS if total_seconds >= MIN_COUNT_OF_UNIT * UNITS[unit]]
        if reached:
            durations = durations * seconds_per_unit / UNITS[reached[-1]]
            remark = f" Times are in {COMMON_UNITS[reached[-1]]}."
    return with_equal_decimals(durations, durations.sum().max()), remark


def with_equal_decimals(numbers: Any, magnitude: float) -> Any:
    """Word a frame or a series with the decimals that give four digits to a number of this magnitude."""
    decimals = max(0, 3 - int(np.floor(np.log10(magnitude)))) if 0 < magnitude < np.inf else 0
    return numbers.map(f"{{:.{decimals}f}}".format, na_action="ignore")


def unit_remark(scale: TimeScale) -> str:
    """Give the sentence that ends a caption if `durations_with_units` has left plain numbers."""
    return "" if has_clock_unit(scale) else unit_sentence(scale)


def on_readable_scale(paths: Trajectories) -> Trajectories:
    """Put paths on a log scale if their durations span magnitudes, where a linear one would show only the longest."""
    can_be_logged = paths.starts.min() >= 0 and not records_of(paths).scale.calendar
    if can_be_logged and spans_magnitudes(paths.durations):
        return paths.warp_time(np.log1p)
    return paths
