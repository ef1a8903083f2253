"""The state probabilities of a censored cohort, without their errors."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfda_jax.arrays import ratio
from cfda_jax.data.export import codes_at
from cfda_jax.data.records import MAX_TIMES, Records
from cfda_jax.data.window import tolerance
from cfda_jax.engine.runner import Runner
from cfda_jax.estimator.frames import by_time
from cfda_jax.follow_up.overview import Overview, overview_of
from cfda_jax.follow_up.subcohorts import FollowUp


def censored_shares(records: Records, times: Float[np.ndarray, " time"], among_observed: bool) -> pd.DataFrame:
    """Give the Aalen-Johansen estimate, or the plain shares among the observed. Both are NaN outside the window."""
    overview = overview_of(records)
    if among_observed:
        shares = _shares_among_observed(records, overview, times)
    else:
        shares = _estimated_probabilities(records, overview, times)
    start, end = overview.window
    slack = tolerance(overview.window)
    is_outside = (times < start - slack) | (times > end + slack)
    return by_time(np.where(is_outside[:, None], np.nan, shares), times, records.states)


def _shares_among_observed(
    records: Records, overview: Overview, times: Float[np.ndarray, " time"]
) -> Float[np.ndarray, "time state"]:
    """Give each state's share of the weight that is seen in its process, or NaN where nobody is seen."""
    coding = overview.processes.coding(records.open_ends)
    shares = np.zeros((len(times), *coding.states.shape))
    for number, process in enumerate(overview.processes.split(records)):
        # The codes are raised by 1, so that bin 0 takes those who are not seen.
        codes_by_time = codes_at(process, times).T
        by_bin = [np.bincount(codes + 1, process.weights, minlength=coding.n_local + 1) for codes in codes_by_time]
        seen = np.array([weights[1:] for weights in by_bin])
        total_seen = seen.sum(axis=1, keepdims=True)
        shares[:, number] = np.where(total_seen > 0, ratio(seen, total_seen), np.nan)
    return coding.in_cohort_states(shares)


def _estimated_probabilities(
    records: Records, overview: Overview, times: Float[np.ndarray, " time"]
) -> Float[np.ndarray, "time state"]:
    runner = Runner(None)
    follow_up = FollowUp(runner, records, "if evident")
    estimate = follow_up.chains(overview.grid(MAX_TIMES), strict=False).estimate
    return estimate.occupation(runner).probabilities[estimate.grid.step_at(times)].clip(0, 1)
