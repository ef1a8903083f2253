"""Decides whether values need a logarithmic axis. A report's tables ask this too, so it loads no matplotlib."""

import numpy as np

# Values span magnitudes if the largest is so many times their lower quartile, which is taken from at most so many.
MAGNITUDE_RATIO = 200
MAX_VALUES_FOR_QUARTILE = 50_000


def spans_magnitudes(values: np.ndarray) -> bool:
    """Tell whether a linear axis would squeeze most of the values against 0."""
    positive = values[values > 0]
    if not len(positive):
        return False
    stride = 1 + len(positive) // MAX_VALUES_FOR_QUARTILE
    lower_quartile = np.quantile(positive[::stride], 0.25)
    return bool(positive.max() > MAGNITUDE_RATIO * lower_quartile)
