"""The usual summaries of tastings, by TDS and TCATA."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_as_read, records_of
from cfda_jax.covariates.groups import has_frequencies
from cfda_jax.data.aliases import Times
from cfda_jax.data.censoring import hides_time
from cfda_jax.data.labels import label_index
from cfda_jax.data.window import common_window
from cfda_jax.describe.shares import state_probabilities
from cfda_jax.errors import check_share


def dominance_levels(paths: Cohort, level: float = 0.95) -> pd.Series:
    """Find the share of tastings that a state would have by chance, 1 / K, and the share above which it is dominant.

    The second is the one-sided normal bound, for the number of independent tastings that the weights and the design
    imply.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    level : float
        The level of confidence.

    Returns
    -------
    Series
        The `chance` and the `significance` level.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> cf.describe.dominance_levels(paths).round(3).tolist()
    [0.5, 0.558]
    """
    check_share("level", level)
    records = records_as_read(paths)
    weights, chance = records.weights, 1 / len(records.states)
    if records.design and records.design.unit is not None and records.covariates is not None:
        weights = np.bincount(pd.factorize(records.covariates[records.design.unit])[0], weights)
    count = weights.sum() if has_frequencies(records) else weights.sum() ** 2 / np.square(weights).sum()
    return pd.Series(
        {
            "chance": chance,
            "significance": chance + NormalDist().inv_cdf(level) * (chance * (1 - chance) / count) ** 0.5,
        }
    )


def frequent_states(paths: Cohort, least: float = 0.05) -> pd.Series:
    """Find the states whose probability, averaged over time, reaches a share.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    least : float
        The share.

    Returns
    -------
    Series
        Their mean probabilities, largest first.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> len(cf.describe.frequent_states(paths))
    2
    """
    cohort = Trajectories(records := records_of(paths))
    if hides_time(records):
        times = np.linspace(*common_window(records), 2001)
        shares = state_probabilities(cohort, (times[1:] + times[:-1]) / 2).mean().to_numpy()
    else:
        shares = records.weights @ records.time_in_states() / (records.weights @ cohort.durations)
    found = pd.Series(shares, label_index(records.states), name="probability")
    return found[found >= least].sort_values(ascending=False, kind="stable")


def states_chosen(paths: Cohort, times: Times | None = None) -> pd.Series:
    """Find the mean number of states that an individual is in, which with overlaps can exceed 1.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    times : array-like or None
        The times, as in `state_probabilities`.

    Returns
    -------
    Series
        A number per time, among those who are observed then.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> cf.describe.states_chosen(paths, [0.5]).tolist()
    [1.0]
    """
    records = records_as_read(paths)
    return (
        state_probabilities(Trajectories(records), times, prolong=None if records.censoring else False)
        .sum(axis=1, min_count=1)
        .rename("states")
    )
