"""The state probabilities of a censored cohort, without their errors."""

import numpy as np
import pandas as pd

from cfda_jax.arrays import ratio
from cfda_jax.data.export import codes_at
from cfda_jax.data.records import MAX_TIMES, Records
from cfda_jax.data.window import tolerance
from cfda_jax.engine.runner import Runner
from cfda_jax.estimator.frames import by_time
from cfda_jax.follow_up.overview import overview_of
from cfda_jax.follow_up.subcohorts import FollowUp


def censored_shares(records: Records, times: np.ndarray, among_observed: bool) -> pd.DataFrame:
    """NaN outside the window."""
    overview = overview_of(records)
    slack = tolerance(overview.window)
    if among_observed:
        coding = overview.processes.coding(records.open_ends)
        shares = np.zeros((len(times), *coding.states.shape))
        for number, part in enumerate(overview.processes.split(records)):
            codes = codes_at(part, times)
            present = np.array([np.bincount(own + 1, part.weights, coding.n_local + 1)[1:] for own in codes.T])
            total = present.sum(axis=1, keepdims=True)
            shares[:, number] = np.where(total > 0, ratio(present, total), np.nan)
        laws = coding.in_cohort_states(shares)
    else:
        runner = Runner(None)
        estimate = FollowUp(runner, records, "if evident").chains(overview.grid(MAX_TIMES), strict=False)[0]
        laws = estimate.occupation(runner).probabilities[estimate.grid.step_at(times)].clip(0, 1)
    outside = (times < overview.window[0] - slack) | (times > overview.window[1] + slack)
    return by_time(np.where(outside[:, None], np.nan, laws), times, records.states)
