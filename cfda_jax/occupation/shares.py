"""The state probabilities of a censored cohort, without their errors."""

from functools import reduce

import numpy as np
import pandas as pd

from cfda_jax.arrays import ratio
from cfda_jax.data.export import codes_at
from cfda_jax.data.records import MAX_TIMES, Records
from cfda_jax.data.window import tolerance
from cfda_jax.engine.runner import Runner
from cfda_jax.estimator.frames import by_time
from cfda_jax.occupation.product_limit import chain_grid, estimate_chains
from cfda_jax.occupation.survey import survey_of


def censored_shares(records: Records, times: np.ndarray, among_observed: bool) -> pd.DataFrame:
    """NaN outside the window."""
    survey, runner = survey_of(records), Runner(None)
    grid, slack = chain_grid(survey, MAX_TIMES), tolerance(survey.window)
    if among_observed:
        parts, shares = survey.processes.split(records), []
        for part in parts:
            codes = codes_at(part, times)
            present = np.array([np.bincount(own + 1, part.weights, len(part.states) + 1)[1:] for own in codes.T])
            total = present.sum(axis=1, keepdims=True)
            shares.append(np.where(total > 0, ratio(present, total), np.nan))
        laws = reduce(np.add, map(np.matmul, shares, survey.processes.selectors()))
    else:
        laws = estimate_chains(runner, records, survey, grid, strict=False)[0].laws[grid.step_at(times)].clip(0, 1)
    outside = (times < survey.window[0] - slack) | (times > survey.window[1] + slack)
    return by_time(np.where(outside[:, None], np.nan, laws), times, records.states)
