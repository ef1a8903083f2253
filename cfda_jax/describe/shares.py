"""Who is in which state at a time. The shares are counted where all states are known, and otherwise estimated."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cfda_jax.cohort.trajectories import Cohort, records_as_read
from cfda_jax.data.aliases import Times
from cfda_jax.data.censoring import censor
from cfda_jax.data.checks import refuse_overlaps
from cfda_jax.data.cutting import cut
from cfda_jax.data.drop_outs import DropOuts
from cfda_jax.data.export import as_labels, as_times
from cfda_jax.data.final_states import ends_in_passing
from cfda_jax.data.implied import refuse_mixed_gaps, until_latest_record
from cfda_jax.data.labels import label_index
from cfda_jax.data.records import NO_STATE, Records
from cfda_jax.data.window import tolerance
from cfda_jax.describe.completeness import are_arrivals, censored_by_default, has_blanks, is_seen_whole
from cfda_jax.describe.counted_shares import counted_shares
from cfda_jax.errors import DataError, check_choice
from cfda_jax.imports import IMPORTING

# A table over time has a row for each time in the data, unless these are more. It then has so many even times.
MAX_DEFAULT_TIMES = 2000
N_EVEN_TIMES = 501
NOT_BEGUN = "(not yet begun)"


def state_at(paths: Cohort, time: float, prolong: bool | None = None) -> pd.Series:
    """Find each individual's state at one time.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    time : float
        The time.
    prolong : bool or None
        Whether individuals stay in their last state after their path ends. By default they do if nobody leaves that
        state, and a dated log's cases do until its latest record. True prolongs everyone, as R's cfda does. In a
        censored cohort nobody is prolonged.

    Returns
    -------
    Series
        A state per individual, missing where there is none or it is unknown.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> set(cf.describe.state_at(paths, 0))
    {0}
    """
    records = records_as_read(paths)
    grid = as_times(time)
    if len(grid) != 1:
        raise DataError("state_at takes one time.", "For several use paths.to_wide(times).")
    refuse_overlaps(records, "The state at a time")
    check_choice("prolong", prolong, (None, True, False))

    records = until_latest_record(records)
    is_known = records.ends >= grid[0]
    if not records.censoring and not is_known.all():
        is_prolonged = ~ends_in_passing(records) if prolong is None else prolong
        is_known |= is_prolonged

    first_records = records.offsets[:-1]
    n_records_so_far = np.add.reduceat(records.times <= grid[0], first_records, dtype=np.intp)
    is_known &= n_records_so_far > 0
    codes = np.where(is_known, records.codes[first_records + n_records_so_far - 1], NO_STATE)
    return pd.Series(as_labels(records, codes), records.ids, name="state")


def state_probabilities(paths: Cohort, times: Times | None = None, prolong: bool | None = None) -> pd.DataFrame:
    """Find the share of individuals in each state over time.

    Where follow-up is unequal, some enter late or cells are blank, this is the Aalen-Johansen estimate. Only states
    that nobody leaves are prolonged, and a dated log's cases until its latest record. Where paths have no common start,
    the shares are among those that have begun; if they are late entrants to a common window, say so with `censor`.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    times : array-like or None
        By default all times in the data, or 501 even ones where these are more than 2,000.
    prolong : bool or None
        True keeps everyone in their last state after their path ends, as R's cfda does, unless the cohort is censored.
        False gives the shares among those who are observed at each time.

    Returns
    -------
    DataFrame
        A row per time and a column per state, with NaN where nobody is observed.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> cf.describe.state_probabilities(paths, [0, 1]).to_numpy().tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """
    check_choice("prolong", prolong, (None, True, False))
    records = records_as_read(paths)
    grid = _default_times(records) if times is None else as_times(times)
    if records.censoring:
        return _shares_of_censored(records, grid, among_observed=prolong is False)
    if prolong is None:
        refuse_mixed_gaps(records)
        return _shares_of_all(until_latest_record(records), grid)
    return _shares_among_known(records, grid, prolong)


def _default_times(records: Records) -> np.ndarray:
    """Give each time in the data, or even times if these are too many."""
    # The first records often show that they are, which spares a pass over all.
    first_times = records.times[: 20 * MAX_DEFAULT_TIMES]
    if len(pd.unique(first_times)) <= MAX_DEFAULT_TIMES:
        distinct = pd.unique(records.times)
        if len(distinct) <= MAX_DEFAULT_TIMES:
            return np.sort(distinct)
    return np.linspace(records.starts.min(), records.ends.max(), N_EVEN_TIMES)


def _shares_of_censored(records: Records, times: np.ndarray, among_observed: bool) -> pd.DataFrame:
    if among_observed and not records.gaps_are_unknown:
        return counted_shares(records, times, prolong=False)
    return _estimated_shares(records, times, among_observed)


def _shares_among_known(records: Records, times: np.ndarray, prolong: bool) -> pd.DataFrame:
    """Give the shares among those whose state is known at each time, after prolonging all paths or none."""
    if not prolong:
        records = until_latest_record(records)
    if not has_blanks(records):
        return counted_shares(records, times, prolong)
    end = max(float(records.ends.max()), float(times.max()))
    if prolong:
        records = cut(records, end, start=None, prolong="all", fill=None)
    censored = censor(records, end, start=None, absorbing=(), gaps="unobserved")
    return _estimated_shares(censored, times, among_observed=True)


def _shares_of_all(records: Records, times: np.ndarray) -> pd.DataFrame:
    """Count the shares if everyone's state is known, and otherwise estimate them."""
    start = float(records.starts.min())
    end = float(records.ends.max())
    horizon = min(end, float(times.max()))
    if start < horizon and not is_seen_whole(records, horizon):
        estimate = _aalen_johansen_of_arrivals if are_arrivals(records) else _aalen_johansen
        shares = estimate(records, times, horizon)
    elif has_blanks(records) and start < end:
        # No time after the start is asked for, so there is nothing to follow.
        shares = _estimated_shares(censored_by_default(records, end), times, among_observed=True)
    else:
        shares = counted_shares(records, times, prolong=True)

    # The shares hold beyond the data only if all who were followed to the end are in states that nobody leaves.
    is_beyond_data = times > end + tolerance((start, end))
    if is_beyond_data.any() and ends_in_passing(records)[records.ends == end].any():
        shares[is_beyond_data] = np.nan
    return pd.DataFrame(shares.to_numpy(), pd.Index(times, name="time"), label_index(records.states))


def _aalen_johansen(records: Records, times: np.ndarray, end: float) -> pd.DataFrame:
    """Give the Aalen-Johansen estimate for a cohort that has not been censored. It is constant after `end`."""
    censored = censored_by_default(records, end)
    _refuse_doubtful_ends(censored)
    return _estimated_shares(censored, times.clip(max=end), among_observed=False)


def _aalen_johansen_of_arrivals(records: Records, times: np.ndarray, end: float) -> pd.DataFrame:
    """Give the Aalen-Johansen estimate among those who have begun. Until then, the others wait in an extra state."""
    start = records.starts.min()
    records, waiting_code = records.with_state(NOT_BEGUN)
    with_waiting = records.extended(records.starts > start, start, waiting_code, before=True)
    shares = _aalen_johansen(with_waiting, times, end)
    share_begun = 1 - shares.pop(NOT_BEGUN)
    return shares.div(share_begun.where(share_begun > 0), axis=0).clip(0, 1)


def _refuse_doubtful_ends(records: Records) -> None:
    """Raise as the models do if the paths' ends may not be those of their follow-up, and name one more way out."""
    drop_outs = DropOuts()
    drop_outs.observe(records)
    try:
        drop_outs.refuse_if_doubtful()
    except DataError as error:
        remedy = f"{error.remedy} prolong=True gives the shares of R's cfda."
        raise DataError(error.cause, remedy, error.flags) from None


def _estimated_shares(records: Records, times: np.ndarray, among_observed: bool) -> pd.DataFrame:
    """Give a censored cohort's Aalen-Johansen estimate, or its shares among those who are observed at each time."""
    # The estimator is loaded only where it is needed.
    with IMPORTING:
        from cfda_jax.occupation.shares import censored_shares

    if among_observed:
        # These shares assume nothing about what follows a path's end.
        records = replace(records, may_be_log=False)
    return censored_shares(records, times, among_observed)
