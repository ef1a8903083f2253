"""Who is in which state at a time."""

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
from cfda_jax.data.final_states import ends_in_passing, final_states
from cfda_jax.data.implied import refuse_mixed_gaps, until_latest_record
from cfda_jax.data.labels import label_index
from cfda_jax.data.records import Records
from cfda_jax.data.window import tolerance
from cfda_jax.describe.basics import MAX_DEFAULT_TIMES
from cfda_jax.errors import DataError, check_choice
from cfda_jax.follow_up.occupancy import states_left
from cfda_jax.imports import IMPORTING

# A cohort has a common start if this share of its paths begins first. Fewer could not stand for the others there.
AT_COMMON_START = 0.2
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
    records, grid = records_as_read(paths), as_times(time)
    if len(grid) != 1:
        raise DataError("state_at takes one time.", "For several use paths.to_wide(times).")
    refuse_overlaps(records, "The state at a time")
    check_choice("prolong", prolong, (None, True, False))
    records = until_latest_record(records)
    is_known = records.ends >= grid[0]
    if not records.censoring and not is_known.all():
        is_known |= ~ends_in_passing(records) if prolong is None else prolong
    firsts = records.offsets[:-1]
    passed = np.add.reduceat(records.times <= grid[0], firsts, dtype=np.intp)
    is_known &= passed > 0
    return pd.Series(
        as_labels(records, np.where(is_known, records.codes[firsts + passed - 1], -1)), records.ids, name="state"
    )


def _default_times(records: Records) -> np.ndarray:
    for sample in (records.times[: 20 * MAX_DEFAULT_TIMES], records.times):
        if len(distinct := pd.unique(sample)) > MAX_DEFAULT_TIMES:
            return np.linspace(records.starts.min(), records.ends.max(), 501)
    return np.sort(distinct)


def _net_flows(records: Records, cells: np.ndarray, n_cells: int, weights: np.ndarray | None) -> np.ndarray:
    """Entries minus exits, of shape (cell, state), given each record's cell and each individual's weight."""
    slots = len(records.states) + 1
    keys, each = cells * slots + 1, None if weights is None else records.spread(weights)
    entries, exits = (
        np.bincount(keys + codes, each, n_cells * slots) for codes in (records.codes, states_left(records))
    )
    return (entries - exits).reshape(n_cells, slots)[:, 1:].astype(float)


def _present(part: Records, grid: np.ndarray, weights: np.ndarray | None, prolong: bool) -> np.ndarray:
    """The change at each time in the weight of each state and, in a last column, of those under observation."""
    size, cells = len(grid) + 1, np.searchsorted(grid, part.times)
    flows, observed = _net_flows(part, cells, size, weights), np.bincount(cells[part.offsets[:-1]], weights, size)
    if not prolong:
        gone = np.searchsorted(grid, part.ends, side="right")
        closing = np.flatnonzero(part.times == part.spread(part.ends)) if part.has_overlaps else part.lasts
        closing = closing[part.codes[closing] >= 0]
        owners = (
            np.searchsorted(part.offsets, closing, side="right") - 1
            if part.has_overlaps or not part.is_exclusive
            else slice(None)
        )
        keys = gone[owners] * len(part.states) + part.codes[closing]
        flows -= np.bincount(keys, None if weights is None else weights[owners], flows.size).reshape(flows.shape)
        observed = observed - np.bincount(gone, weights, size)
    return np.column_stack([flows, observed])[:-1]


def _counted_shares(records: Records, wanted: np.ndarray, prolong: bool) -> pd.DataFrame:
    """Give the shares among those who have started and, unless they are prolonged, have not ended."""
    grid, places = np.unique(wanted, return_inverse=True)
    changes = np.zeros((2, len(grid), len(records.states) + 1))
    for rows in records.slices():
        part = records.take(rows)
        changes[0] += _present(part, grid, part.weights > 0 if records.is_weighted else None, prolong)
        if records.is_weighted:
            changes[1] += _present(part, grid, part.weights, prolong)
    # Counting individuals too keeps an empty state at exactly 0, where weights would leave rounding.
    counts, weights = np.cumsum(changes, axis=1)
    present = np.where(counts > 0, weights if records.is_weighted else counts, 0)
    shares = np.divide(
        present[:, :-1], present[:, -1:], out=np.full_like(present[:, 1:], np.nan), where=present[:, -1:] > 0
    )
    return pd.DataFrame(shares.clip(0, 1)[places], pd.Index(wanted, name="time"), label_index(records.states))


def _estimated_shares(records: Records, wanted: np.ndarray, among_observed: bool) -> pd.DataFrame:
    # JAX is loaded only where it is needed.
    with IMPORTING:
        from cfda_jax.occupation.shares import censored_shares

    return censored_shares(replace(records, may_be_log=False) if among_observed else records, wanted, among_observed)


def _has_blanks(records: Records) -> bool:
    return records.gaps_are_unknown and not records.is_exclusive and bool(records.channels or not records.has_overlaps)


def censored_by_default(records: Records, end: float) -> Records:
    """Censor a cohort at `end`. The states that nobody leaves are absorbing, and only blank cells are unknown gaps."""
    is_final = final_states(records)
    # A state may be seen again after a gap, or beside another, and then cannot be called absorbing.
    can_absorb = records.is_exclusive or (records.gaps_are_unknown and not records.has_overlaps)
    absorbing = [state for state, final in zip(records.states, is_final, strict=True) if final and can_absorb]
    return censor(records, end, None, absorbing, "unobserved" if can_absorb or _has_blanks(records) else "empty")


def are_arrivals(records: Records) -> bool:
    """Tell whether the paths that start later had not begun before, and were not just unseen as late entrants are."""
    starts = records.starts
    n_first = np.count_nonzero(starts <= starts.min() + tolerance((float(starts.min()), float(records.ends.max()))))
    if n_first == len(records) or records.table_window is not None:
        return False
    is_log_on_calendar = records.scale.calendar and records.observed_until_export
    return bool(is_log_on_calendar or n_first < max(2, AT_COMMON_START * len(records)))


def is_seen_whole(records: Records, until: float) -> bool:
    """Tell whether everyone's state is known up to a time, once the states that nobody leaves are prolonged."""
    starts, ends = records.starts, records.ends
    slack = tolerance((float(starts.min()), float(ends.max())))
    if _has_blanks(records) or (np.ptp(starts) > slack and not are_arrivals(records)):
        return False
    is_short = (ends < until - slack) & (records.weights > 0)
    if not is_short.any():
        return True
    is_lost = ends_in_passing(records) | (records.codes[records.lasts] < 0)
    return not (is_short & is_lost).any()


def _refuse_doubtful_ends(records: Records) -> None:
    drop_outs = DropOuts()
    drop_outs.observe(records)
    try:
        drop_outs.refuse_if_doubtful()
    except DataError as error:
        raise DataError(
            error.cause, f"{error.remedy} prolong=True gives the shares of R's cfda.", error.flags
        ) from None


def _aalen_johansen(records: Records, wanted: np.ndarray, end: float) -> pd.DataFrame:
    censored = censored_by_default(records, end)
    _refuse_doubtful_ends(censored)
    return _estimated_shares(censored, wanted.clip(max=end), among_observed=False)


def _among_those_begun(records: Records, wanted: np.ndarray, end: float) -> pd.DataFrame:
    """Give the Aalen-Johansen estimate for arrivals, who wait in a state of their own until they begin."""
    start = records.starts.min()
    records, code = records.with_state(NOT_BEGUN)
    shares = _aalen_johansen(records.extended(records.starts > start, start, code, before=True), wanted, end)
    has_begun = 1 - shares.pop(NOT_BEGUN)
    return shares.div(has_begun.where(has_begun > 0), axis=0).clip(0, 1)


def _shares_of_all(records: Records, wanted: np.ndarray) -> pd.DataFrame:
    """Count the shares if everyone's state is known, and otherwise estimate them."""
    start, end = float(records.starts.min()), float(records.ends.max())
    latest = min(end, float(wanted.max()))
    if start < latest and not is_seen_whole(records, latest):
        estimate = _among_those_begun if are_arrivals(records) else _aalen_johansen
        shares = estimate(records, wanted, latest)
    elif _has_blanks(records) and start < end:
        shares = _estimated_shares(censored_by_default(records, end), wanted, among_observed=True)
    else:
        shares = _counted_shares(records, wanted, prolong=True)
    is_later = wanted > end + tolerance((start, end))
    if is_later.any() and ends_in_passing(records)[records.ends == end].any():
        shares[is_later] = np.nan
    return pd.DataFrame(shares.to_numpy(), pd.Index(wanted, name="time"), label_index(records.states))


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
    wanted = _default_times(records) if times is None else as_times(times)
    if records.censoring:
        if prolong is False and not records.gaps_are_unknown:
            return _counted_shares(records, wanted, prolong=False)
        return _estimated_shares(records, wanted, among_observed=prolong is False)
    if prolong is None:
        refuse_mixed_gaps(records)
        return _shares_of_all(until_latest_record(records), wanted)
    if not prolong:
        records = until_latest_record(records)
    if not _has_blanks(records):
        return _counted_shares(records, wanted, prolong)
    end = max(float(records.ends.max()), float(wanted.max()))
    records = cut(records, end, None, "all", None) if prolong else records
    return _estimated_shares(censor(records, end, None, (), "unobserved"), wanted, among_observed=True)
