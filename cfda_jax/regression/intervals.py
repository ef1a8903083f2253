"""Sets of times, as arrays with a row for the start and the end of each interval."""

import numpy as np
from jaxtyping import Bool, Float

Intervals = Float[np.ndarray, "interval 2"]


def union(*sets: Intervals) -> Intervals:
    """Join intervals that may overlap or touch, and be in any order, into ones that are apart and in order."""
    intervals = np.vstack(sets)
    if not len(intervals):
        return intervals
    # Sorted separately, they show a gap wherever as many intervals have ended as have started.
    starts = np.sort(intervals[:, 0])
    ends = np.sort(intervals[:, 1])
    is_gap = starts[1:] > ends[:-1]
    return np.column_stack([starts[np.append(True, is_gap)], ends[np.append(is_gap, True)]])


def covers(intervals: Intervals, times: Float[np.ndarray, " time"]) -> Bool[np.ndarray, " time"]:
    """Tell which times lie within some intervals, which are in order and do not overlap."""
    n_bounds_passed = intervals.ravel().searchsorted(times, side="right")
    return n_bounds_passed % 2 == 1
