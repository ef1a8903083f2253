"""What is expected of the paths of a type in their unknown time, given what was seen of them.

A type follows from what was seen of a path, and so from when it was lost. Within a type, those who were followed do not
stand for those who were not, and its own Aalen-Johansen estimate is biased. The whole cohort's chain has no such fault.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfda_jax.arrays import ratio
from cfda_jax.basis.step import Step
from cfda_jax.data.records import Records
from cfda_jax.engine.runner import Runner
from cfda_jax.estimator.projection import cached_features
from cfda_jax.follow_up.expected import predicted_scores
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.follow_up.subcohorts import FollowUp
from cfda_jax.follow_up.unknown_time import conditional_probabilities
from cfda_jax.kernels.censoring.grid import STEPS
from cfda_jax.kernels.components.scores import Projection
from cfda_jax.wording import ROUNDING_ERROR

# The paths' probabilities at all times are held for so many numbers at once.
MAX_NUMBERS = 1 << 22


def cohort_chains(runner: Runner, data: object) -> ProductLimit:
    """Estimate the chains of a censored cohort, or of a stream of its batches."""
    follow_up = FollowUp(runner, data, "if evident")
    return follow_up.chains(follow_up.overview.grid(STEPS), strict=False).estimate


def expected_times(runner: Runner, chains: ProductLimit, records: Records) -> Float[np.ndarray, "path state"]:
    """Compute each path's expected time in each state. These are its integrals of a basis that is 1 throughout."""
    n_states = len(records.states)
    constant = Step(1).bind(chains.grid.window)
    features = cached_features(constant, n_states, np.dtype(np.float64))
    projection = Projection(features, mean=np.zeros(n_states), vectors=np.eye(n_states))
    times = predicted_scores(runner, records, chains, projection, order=1)[:, 0]
    # A state that cannot be reached would otherwise get a rounding error for its time.
    return np.where(times > ROUNDING_ERROR * constant.length, times, 0)


def expected_shares(
    records: Records, grouping: pd.Categorical, times: Float[np.ndarray, " time"]
) -> Float[np.ndarray, "group time state"]:
    """Average within each group the paths' probabilities of each state, given what was seen of each path."""
    runner = Runner(None)
    chains = cohort_chains(runner, records)
    n_groups = len(grouping.categories)
    member_weights = (grouping.codes == np.arange(n_groups)[:, None]) * records.weights

    def probabilities_of(stratum_chains: ProductLimit, members: Records) -> np.ndarray:
        return conditional_probabilities(runner, stratum_chains, members, times)

    totals = np.zeros((n_groups, len(times), len(records.states)))
    paths_at_once = max(1, MAX_NUMBERS // totals[0].size)
    for first in range(0, len(records), paths_at_once):
        rows = slice(first, first + paths_at_once)
        probabilities = chains.by_stratum(records.take(rows), probabilities_of)
        totals += np.tensordot(member_weights[:, rows], probabilities, axes=1)
    return ratio(totals, member_weights.sum(axis=1)[:, None, None])
