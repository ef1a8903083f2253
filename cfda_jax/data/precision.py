"""Times that float32 cannot hold, such as Unix times, which it rounds to steps of two minutes."""

import numpy as np

from cfda_jax.errors import DataError

# Rounding matters if it moves a time by more than this share of the median stay.
HARMLESS_SHARE = 1e-3


def are_too_large(times: np.ndarray, stays: np.ndarray) -> bool:
    """Tell whether these times lie so far from 0 that float32 would blur the stays between them."""
    if not times.size:
        return False
    # Times that lie no further from 0 than from one another would gain little from another origin.
    if np.abs(times).min() <= np.ptp(times):
        return False
    lasting_stays = stays[stays > 0]
    if not lasting_stays.size:
        return False
    rounding_error = np.abs(times.astype(np.float32) - times).max()
    return bool(rounding_error > HARMLESS_SHARE * np.median(lasting_stays))


def rounded_times(use_float64: str) -> DataError:
    """Word the refusal of such times, given how to ask for float64."""
    return DataError(
        "These times lie so far from 0 that float32 would round them by a noticeable part of a stay.",
        f"{use_float64}, or count them from the window's start, as with paths.warp_time(lambda t: t - start).",
    )
