"""A cohort's size, the time that it spends in each state, and its jumps."""

import numpy as np
import pandas as pd
from jaxtyping import Bool

from cfda_jax.cohort.trajectories import Cohort, records_as_read
from cfda_jax.data.censoring import observed
from cfda_jax.data.checks import refuse_overlaps
from cfda_jax.data.implied import blanks_as_unknown
from cfda_jax.data.labels import label_index
from cfda_jax.data.records import Records
from cfda_jax.describe.completeness import is_in_one_state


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
    weights = records.weights if records.weights.any() else None
    visitors = records.visitors()
    if not records.is_weighted:
        visitors = visitors.astype(int)
    facts = {
        "individuals": len(records),
        "records": len(records.times),
        "total_weight": float(records.weights.sum()),
        "start": float(starts.min()),
        "end": float(ends.max()),
        "same_start": bool(starts.min() == starts.max()),
        "same_end": bool(ends.min() == ends.max()),
        "mean_duration": float(np.average(ends - starts, weights=weights)),
        "one_state_at_a_time": is_in_one_state(records),
        "states": records.states,
        "visitors": dict(zip(records.states, visitors.tolist(), strict=True)),
    }
    censored = blanks_as_unknown(records)
    if censored.censoring:
        facts["observed"] = float(np.average(observed(censored), weights=weights))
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
    """Divide the total time in each state by its visitors, and by everyone.

    A rare state's long stay shows in the first mean alone.
    """
    per_visitor = totals / visitors.where(visitors > 0).to_numpy()
    return pd.DataFrame({"mean per visitor": per_visitor, "mean per individual": totals / total_weight})


def _without_empty_gaps(records: Records) -> Records:
    """Drop the records that start a time in no state, so that the states around it become neighbours."""
    if records.is_exclusive or records.gaps_are_unknown:
        return records
    return records.keep(records.codes >= 0)


def _is_jump(records: Records, repeats: bool) -> Bool[np.ndarray, " record"]:
    """Mask the records that are reached by a jump from the record before, in the same path."""
    codes_before = records.codes[:-1]
    codes_after = records.codes[1:]
    # There is a spare entry at the end, so that all offsets are valid positions.
    is_jump = np.ones(len(records.codes) + 1, bool)
    if not repeats:
        is_jump[1:-1] = codes_after != codes_before
    if records.gaps_are_unknown:
        is_jump[1:-1] &= (codes_after >= 0) & (codes_before >= 0)
    is_jump[records.offsets] = False
    return is_jump[:-1]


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
    records = records_as_read(paths)
    refuse_overlaps(records, "Counting jumps")
    records = _without_empty_gaps(records)
    jumps_before = np.concatenate([[0], np.cumsum(_is_jump(records, repeats))])
    return pd.Series(np.diff(jumps_before[records.offsets]), records.ids, name="jumps")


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
    records = records_as_read(paths)
    refuse_overlaps(records, "Counting transitions")
    records = _without_empty_gaps(records)
    n_states = len(records.states)
    arrivals = np.flatnonzero(_is_jump(records, repeats))
    pair_codes = records.codes[arrivals - 1].astype(int) * n_states + records.codes[arrivals]
    weights = records.spread(records.weights)[arrivals] if records.is_weighted else None
    counts = np.bincount(pair_codes, weights, minlength=n_states**2).reshape(n_states, n_states)
    return pd.DataFrame(counts, label_index(records.states, "from"), label_index(records.states, "to"))
