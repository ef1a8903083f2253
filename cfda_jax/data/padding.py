"""Exports a cohort as padded tensors, and guards its times against float32."""

from typing import Any

import jax
import numpy as np

from cfda_jax.data.censoring import refuse_censored
from cfda_jax.data.packed import Padded
from cfda_jax.data.precision import are_too_large, rounded_times
from cfda_jax.data.ragged import ranges
from cfda_jax.data.records import NO_STATE, Records


def pad(records: Records, least_width: int = 2) -> Padded:
    """Give a row to each path, as wide as the longest. A shorter one repeats its last time, without a state."""
    refuse_censored(
        records, "pad, in which a gap is time in no state,", "For a censored cohort, or blank cells, use paths.pack()."
    )
    lengths = records.lengths
    width = max(least_width, lengths.max(initial=0))
    times: Any = np.repeat(records.ends[:, None], width, axis=1)
    states: Any = np.full(times.shape, NO_STATE, np.int32)
    flat_places = ranges(np.arange(len(records)) * width, lengths)
    times.reshape(-1)[flat_places] = records.times
    states.reshape(-1)[flat_places] = records.codes
    return Padded(times, states, records.weights.copy())


def needs_float64(records: Records) -> bool:
    """Tell whether float32 would blur the stays of this cohort."""
    if not len(records):
        return False
    # The extremes are remembered, so most cohorts need no pass over their records.
    earliest_start = records.extremes[0, 0]
    starts_far_from_zero = bool(abs(earliest_start) > np.ptp(records.extremes))
    return starts_far_from_zero and are_too_large(records.times, records.next_times - records.times)


def refuse_rounding(records: Records) -> None:
    """Raise if JAX would blur the times on their way into a kernel, where a `Padded` can no longer tell."""
    has_float64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
    if not has_float64 and needs_float64(records):
        raise rounded_times("Export and use them inside jax.enable_x64(True)")
