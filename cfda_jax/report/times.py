"""How a report shows a cohort's times: in which unit, and on which scale."""

import numpy as np
import pandas as pd

from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.time_text import duration_text, seconds_in, unit_sentence
from cfda_jax.plot.cohort import spans_magnitudes


def has_clock_unit(scale: TimeScale) -> bool:
    """Tell whether durations can be given in minutes, days or whichever such unit suits them."""
    return not scale.logged and seconds_in(scale) is not None


def durations_with_units(durations: pd.DataFrame, scale: TimeScale) -> pd.DataFrame:
    """Give each duration of a table its unit, if the times have one."""
    return durations.map(duration_text, scale=scale, digits=3) if has_clock_unit(scale) else durations


def unit_remark(scale: TimeScale) -> str:
    """Give the sentence that ends a caption if `durations_with_units` has left plain numbers."""
    return "" if has_clock_unit(scale) else unit_sentence(scale)


def on_readable_scale(paths: Trajectories) -> Trajectories:
    """Put paths on a log scale if their durations span magnitudes, where a linear one would show only the longest."""
    can_be_logged = paths.starts.min() >= 0 and not records_of(paths).scale.calendar
    if can_be_logged and spans_magnitudes(paths.durations):
        return paths.warp_time(np.log1p)
    return paths
