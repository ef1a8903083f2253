"""The usual summaries of tastings, by temporal dominance of sensations (TDS) or check-all-that-apply (TCATA)."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_as_read, records_of
from cfda_jax.covariates.groups import has_frequencies
from cfda_jax.data.aliases import Times
from cfda_jax.data.censoring import hides_time
from cfda_jax.data.labels import label_index
from cfda_jax.data.records import Records
from cfda_jax.data.window import common_window
from cfda_jax.describe.shares import state_probabilities
from cfda_jax.errors import check_share

# Estimated probabilities are averaged over the midpoints of so many equal steps.
N_STEPS = 2000


def _effective_size(records: Records) -> float:
    """Give the number of independent tastings: the sum of frequencies, or else Kish's effective number of units."""
    weights = records.weights
    if has_frequencies(records):
        return weights.sum()
    if records.design and records.design.unit is not None and records.covariates is not None:
        units, _ = pd.factorize(records.covariates[records.design.unit])
        weights = np.bincount(units, weights)
    return weights.sum() ** 2 / np.square(weights).sum()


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
    chance = 1 / len(records.states)
    standard_error = (chance * (1 - chance) / _effective_size(records)) ** 0.5
    significance = chance + NormalDist().inv_cdf(level) * standard_error
    return pd.Series({"chance": chance, "significance": significance})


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
    records = records_of(paths)
    cohort = Trajectories(records)
    if hides_time(records):
        start, end = common_window(records)
        edges = np.linspace(start, end, N_STEPS + 1)
        midpoints = (edges[1:] + edges[:-1]) / 2
        mean_shares = state_probabilities(cohort, midpoints).mean().to_numpy()
    else:
        total_time = records.weights @ cohort.durations
        mean_shares = records.weights @ records.time_in_states() / total_time
    probabilities = pd.Series(mean_shares, label_index(records.states), name="probability")
    return probabilities[probabilities >= least].sort_values(ascending=False, kind="stable")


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
    prolong = None if records.censoring else False
    shares = state_probabilities(Trajectories(records), times, prolong)
    return shares.sum(axis=1, min_count=1).rename("states")
