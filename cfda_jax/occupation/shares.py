"""The state probabilities of a censored cohort, without their errors."""

import numpy as np
import pandas as pd

from cfda_jax.arrays import ratio
from cfda_jax.data.export import codes_at
from cfda_jax.data.records import MAX_TIMES, Records
from cfda_jax.data.window import tolerance
from cfda_jax.engine.runner import Runner
from cfda_jax.estimator.frames import by_time
from cfda_jax.occupation.follow_up import FollowUp
from cfda_jax.occupation.survey import survey_of


def censored_shares(records: Records, times: np.ndarray, among_observed: bool) -> pd.DataFrame:
    """NaN outside the window."""
    survey = survey_of(records)
    slack = tolerance(survey.window)
    if among_observed:
        coding = survey.processes.coding(records.open_ends)
        shares = np.zeros((len(times), *coding.states.shape))
        for number, part in enumerate(survey.processes.split(records)):
            codes = codes_at(part, times)
            present = np.array([np.bincount(own + 1, part.weights, coding.n_own + 1)[1:] for own in codes.T])
            total = present.sum(axis=1, keepdims=True)
            shares[:, number] = np.where(total > 0, ratio(present, total), np.nan)
        laws = coding.in_cohort_states(shares)
    else:
        runner = Runner(None)
        estimate = FollowUp(runner, records, "never").chains(survey.grid(MAX_TIMES), strict=False)[0]
        laws = estimate.occupation(runner).laws[estimate.grid.step_at(times)].clip(0, 1)
    outside = (times < survey.window[0] - slack) | (times > survey.window[1] + slack)
    return by_time(np.where(outside[:, None], np.nan, laws), times, records.states)
