"""The joint distribution of the states at two times."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_as_read
from cfda_jax.data.censoring import hides_time
from cfda_jax.data.export import as_times
from cfda_jax.data.implied import until_latest_record
from cfda_jax.data.labels import label_index
from cfda_jax.data.records import Records
from cfda_jax.data.window import require_inside
from cfda_jax.describe.completeness import censored_by_default, is_seen_whole
from cfda_jax.describe.shares import state_at, state_probabilities
from cfda_jax.errors import DataError, show


def joint_probabilities(paths: Cohort, s: float, t: float) -> pd.DataFrame:
    """Find the share of individuals in each pair of states at two times.

    Where follow-up is unequal or censored, those in each state at the earlier time are followed by a separate
    Aalen-Johansen estimate.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    s : float
        The time of the rows.
    t : float
        The time of the columns.

    Returns
    -------
    DataFrame
        A row for each state at `s`, and a column for each at `t`.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> cf.describe.joint_probabilities(paths, 0, 1).to_numpy().tolist()
    [[0.0, 1.0], [0.0, 0.0]]
    """
    as_read = records_as_read(paths)
    followed = until_latest_record(as_read)
    starts, ends = followed.spans
    require_inside(as_times([s, t]), (float(starts.min()), float(ends.max())))
    earlier, later = sorted((s, t))

    records = as_read
    if not as_read.censoring and not is_seen_whole(followed, later):
        # A window needs a length, even if both times are at its start.
        end = later if later > starts.min() else float(ends.max())
        records = censored_by_default(as_read, end)

    earlier_codes = _codes_at(records, earlier)
    if hides_time(records):
        earlier_shares = state_probabilities(Trajectories(as_read), earlier).to_numpy()[0]
        transitions = _landmark_transitions(records, earlier_codes, np.flatnonzero(earlier_shares), earlier, later)
        joint = transitions * earlier_shares[:, None]
    else:
        joint = _counted_pairs(records, earlier_codes, _codes_at(records, later))

    rows = label_index(records.states, "state at s")
    columns = label_index(records.states, "state at t")
    return pd.DataFrame(joint if s <= t else joint.T, rows, columns)


def _codes_at(records: Records, time: float) -> Int[np.ndarray, " path"]:
    return state_at(Trajectories(records), time).cat.codes.to_numpy(int)


def _counted_pairs(
    records: Records, earlier_codes: Int[np.ndarray, " path"], later_codes: Int[np.ndarray, " path"]
) -> Float[np.ndarray, "earlier later"]:
    """Give the share of the cohort that has each pair of states."""
    # The first row and column take the code -1, which is no state.
    n_slots = len(records.states) + 1
    pair_codes = (earlier_codes + 1) * n_slots + later_codes + 1
    weights = np.bincount(pair_codes, records.weights, n_slots**2).reshape(n_slots, n_slots)
    return weights[1:, 1:] / records.weights.sum()


def _landmark_transitions(
    records: Records, earlier_codes: Int[np.ndarray, " path"], occupied_codes: np.ndarray, earlier: float, later: float
) -> Float[np.ndarray, "earlier later"]:
    """Estimate P(X_later = y | X_earlier = x), by an Aalen-Johansen estimate among those who are seen in x.

    The rows of the states that are not occupied at the earlier time are those of the identity.
    """
    assert records.censoring is not None
    transitions = np.eye(len(records.states))
    if earlier == later:
        return transitions
    for code in occupied_codes:
        members = np.flatnonzero((earlier_codes == code) & (records.weights > 0))
        if not len(members):
            raise DataError(
                f"Nobody is observed in state {show(records.states[code])} at {show(earlier)}.", "Choose another time."
            )
        # Whether these may be a log's cases has been judged on the whole cohort.
        landmark_cohort = Trajectories(replace(records.take(members), may_be_log=False))
        landmark_cohort = landmark_cohort.censor(later, earlier, gaps=records.censoring.gaps)
        transitions[code] = state_probabilities(landmark_cohort, later).to_numpy()[0]
    return transitions
