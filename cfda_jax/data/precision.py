"""Times that float32 cannot hold, such as Unix times, which it rounds to steps of two minutes."""

import numpy as np

from cfda_jax.errors import DataError

# Rounding matters if it moves a time by more than this share of the median stay.
HARMLESS = 1e-3


def are_too_large(times: np.ndarray, stays: np.ndarray) -> bool:
    """Tell whether these times lie so far from 0 that float32 would blur the stays between them."""
    if not times.size or np.abs(times).min() <= np.ptp(times) or not (stays > 0).any():
        return False
    return bool(np.abs(times.astype(np.float32) - times).max() > HARMLESS * np.median(stays[stays > 0]))


def rounded_times(use_float64: str) -> DataError:
    """Word the refusal of such times, given how to ask for float64."""
    return DataError(
        "These times lie so far from 0 that float32 would round them by a noticeable part of a stay.",
        f"{use_float64}, or count them from the window's start, as with paths.warp_time(lambda t: t - start).",
    )
