"""How varied each path is, and how evenly the cohort is spread over the states."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import entr

from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_as_read
from cfda_jax.data.aliases import Times
from cfda_jax.data.checks import refuse_overlaps, require_exclusive
from cfda_jax.describe.basics import jump_counts
from cfda_jax.describe.shares import state_probabilities
from cfda_jax.errors import check_positive


def _normalized_entropies(shares: Float[np.ndarray, "row state"]) -> Float[np.ndarray, " row"]:
    """Compute -sum_x p_x log p_x / log K for each row of shares, which lies between 0 and 1."""
    n_states = shares.shape[1]
    return entr(shares).sum(axis=1) / np.log(max(2, n_states))


def diversity(paths: Cohort, step: float | None = None) -> pd.DataFrame:
    """Measure how varied each path is, as TraMineR's `seqindic` does. Unknown time and gaps do not count.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    step : float or None
        The time from one possible jump to the next. By default it is the shortest time between two records of a path.

    Returns
    -------
    DataFrame
        By individual: the states `visited`, the `jumps`, the `entropy` of the time spent, over log K, and the
        `complexity`, which is the root of entropy x jumps / (duration / step - 1).

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> cf.describe.diversity(paths)["visited"].unique().tolist()
    [2]
    """
    records = records_as_read(paths)
    refuse_overlaps(records, "The diversity of a path")
    if step is not None:
        check_positive("step", step)

    n_visited = np.empty(len(records), np.intp)
    entropies = np.empty(len(records))
    durations = np.empty(len(records))
    shortest_spell = np.inf
    for rows in records.slices():
        batch = records.take(rows)
        spells = batch.spells()
        lengths = spells.ends - spells.starts
        shortest_spell = lengths.min(initial=shortest_spell, where=lengths > 0)

        n_spells = batch.by_state(spells, np.ones(len(lengths)))
        n_visited[rows] = np.count_nonzero(n_spells, axis=1)

        time_in_states = batch.by_state(spells, lengths)
        durations[rows] = time_in_states.sum(axis=1)
        divisors = np.where(durations[rows] > 0, durations[rows], np.inf)
        entropies[rows] = _normalized_entropies(time_in_states / divisors[:, None])

    jumps = jump_counts(Trajectories(records)).to_numpy()
    n_steps = durations / (step or shortest_spell)
    # A jump at a path's very end takes no step, so a path can have more jumps than its steps allow.
    possible_jumps = np.maximum(n_steps - 1, np.maximum(jumps, 1))
    columns = {
        "visited": n_visited,
        "jumps": jumps,
        "entropy": entropies,
        "complexity": np.sqrt(entropies * jumps / possible_jumps),
    }
    return pd.DataFrame(columns, records.ids)


def entropy(paths: Cohort, times: Times) -> pd.Series:
    """Measure how evenly the individuals are spread over the states, from 0 to 1.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    times : array-like
        The times.

    Returns
    -------
    Series
        A number per time.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> cf.describe.entropy(paths, [0, 0.5]).round(1).tolist()
    [0.0, 1.0]
    """
    records = records_as_read(paths)
    require_exclusive(records, "The entropy at a time")
    shares = state_probabilities(Trajectories(records), times)
    return pd.Series(_normalized_entropies(shares.to_numpy()), shares.index, name="entropy")
