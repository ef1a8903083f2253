"""What the tables of several commands share: the times of their curves, and the labels of types."""

import numpy as np
import pandas as pd

from cfda_jax.cli.results import Results
from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.data.window import Window

N_TIMES = 101
# A shorter window has too few whole times to show a curve.
MIN_WHOLE_LENGTH = 10


def curve_times(window: Window) -> np.ndarray:
    """Give the times at which a model's curves are written: each whole time of a short window, or else even times."""
    start, end = window
    has_whole_ends = start % 1 == 0 and end % 1 == 0
    if has_whole_ends and MIN_WHOLE_LENGTH <= end - start < N_TIMES:
        return np.arange(start, end + 1)
    return np.linspace(start, end, N_TIMES)


def write_labels(clusters: np.ndarray, paths: Trajectories, results: Results) -> None:
    """Write the type of each path of a batch, and the share of its window that was seen. No type is an empty cell."""
    types = pd.arrays.IntegerArray(np.asarray(clusters, np.int64), mask=clusters < 0)
    results.add_rows("labels.csv", pd.DataFrame({"cluster": types, "observed": paths.observed}, paths.ids))
