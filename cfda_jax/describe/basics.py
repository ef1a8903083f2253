"""Sizes, times and jumps."""

import numpy as np
import pandas as pd

from cfda_jax.cohort.trajectories import Cohort, records_as_read
from cfda_jax.data.censoring import observed
from cfda_jax.data.checks import refuse_overlaps
from cfda_jax.data.implied import blanks_as_unknown
from cfda_jax.data.labels import label_index
from cfda_jax.data.records import Records

# A table over time has a row for each time in the data, unless these are more.
MAX_DEFAULT_TIMES = 2000


def summary(paths: Cohort) -> pd.Series:
    """Summarise a cohort's size, times and states.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.

    Returns
    -------
    Series
        Facts by name. `visitors` is, by state, the weight of the individuals who were ever in it.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> cf.describe.summary(paths)["visitors"]
    {0: 200, 1: 200}
    """
    records = records_as_read(paths)
    starts, ends = records.spans
    visitors = records.visitors()
    facts = {
        "individuals": len(records),
        "records": len(records.times),
        "total_weight": float(records.weights.sum()),
        "start": float(starts.min()),
        "end": float(ends.max()),
        "same_start": bool(starts.min() == starts.max()),
        "same_end": bool(ends.min() == ends.max()),
        "mean_duration": float(np.average(ends - starts, weights=records.weights if records.weights.any() else None)),
        "one_state_at_a_time": records.is_exclusive or (records.gaps_are_unknown and not records.has_overlaps),
        "states": records.states,
        "visitors": dict(
            zip(records.states, visitors.tolist() if records.is_weighted else map(int, visitors), strict=True)
        ),
    }
    if (censored := blanks_as_unknown(records)).censoring:
        facts["observed"] = float(
            np.average(observed(censored), weights=records.weights if records.weights.any() else None)
        )
    return pd.Series(facts, name="summary")


def time_spent(paths: Cohort) -> pd.DataFrame:
    """Add up the time that each individual was seen to spend in each state.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.

    Returns
    -------
    DataFrame
        A row per individual and a column per state.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> cf.describe.time_spent(paths).shape
    (200, 2)
    """
    records = records_as_read(paths)
    return pd.DataFrame(records.time_in_states(), records.ids, label_index(records.states), copy=False)


def mean_times(totals: pd.Series, visitors: pd.Series, total_weight: float) -> pd.DataFrame:
    """From the total time in each state. A rare state's long stay shows in the first column alone."""
    per_visitor = totals / visitors.where(visitors > 0).to_numpy()
    return pd.DataFrame({"mean per visitor": per_visitor, "mean per individual": totals / total_weight})


def _steps(records: Records, task: str, repeats: bool) -> tuple[Records, np.ndarray]:
    """The records that have a state, and which of them follow another of the same path."""
    refuse_overlaps(records, task)
    if not records.is_exclusive and not records.gaps_are_unknown:
        records = records.keep(records.codes >= 0)
    follows = np.ones(len(records.codes) + 1, bool)
    if not repeats:
        follows[1:-1] = records.codes[1:] != records.codes[:-1]
    if records.gaps_are_unknown:
        follows[1:-1] &= (records.codes[1:] >= 0) & (records.codes[:-1] >= 0)
    follows[records.offsets] = False
    return records, follows[:-1]


def jump_counts(paths: Cohort, repeats: bool = False) -> pd.Series:
    """Count each individual's changes of state. A gap hides none, unless it is unknown time.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    repeats : bool
        Whether a record that repeats its state counts as a jump.

    Returns
    -------
    Series
        A number per individual.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> int(cf.describe.jump_counts(paths).max())
    1
    """
    records, follows = _steps(records_as_read(paths), "Counting jumps", repeats)
    running = np.concatenate([[0], np.cumsum(follows)])
    return pd.Series(np.diff(running[records.offsets]), records.ids, name="jumps")


def transition_counts(paths: Cohort, repeats: bool = False) -> pd.DataFrame:
    """Count the jumps between each pair of states. A gap hides none, unless it is unknown time.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    repeats : bool
        Whether a record that repeats its state counts as a jump.

    Returns
    -------
    DataFrame
        The weighted count of jumps from the row's state to the column's.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> int(cf.describe.transition_counts(paths).loc[0, 1])
    200
    """
    records, follows = _steps(records_as_read(paths), "Counting transitions", repeats)
    places, size = np.flatnonzero(follows), len(records.states)
    weights = records.spread(records.weights)[places] if records.is_weighted else None
    counts = np.bincount(records.codes[places - 1].astype(int) * size + records.codes[places], weights, size**2)
    return pd.DataFrame(
        counts.reshape(size, size), label_index(records.states, "from"), label_index(records.states, "to")
    )
