"""Sizes, times, jumps and shares."""

import numpy as np
import pandas as pd

from cfda_jax.aliases import Times
from cfda_jax.cohort.trajectories import Cohort, records_of
from cfda_jax.data.censoring import observed
from cfda_jax.data.columns import label_index
from cfda_jax.data.edit import refuse_overlaps
from cfda_jax.data.export import as_labels, as_times
from cfda_jax.data.records import Records
from cfda_jax.errors import DataError
from cfda_jax.follow_up.occupancy import states_left
from cfda_jax.imports import IMPORTING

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
    records = records_of(paths)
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
    if records.censoring:
        facts["observed"] = float(
            np.average(observed(records), weights=records.weights if records.weights.any() else None)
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
    records = records_of(paths)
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
    records, follows = _steps(records_of(paths), "Counting jumps", repeats)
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
    records, follows = _steps(records_of(paths), "Counting transitions", repeats)
    places, size = np.flatnonzero(follows), len(records.states)
    weights = records.spread(records.weights)[places] if records.is_weighted else None
    counts = np.bincount(records.codes[places - 1].astype(int) * size + records.codes[places], weights, size**2)
    return pd.DataFrame(
        counts.reshape(size, size), label_index(records.states, "from"), label_index(records.states, "to")
    )


def state_at(paths: Cohort, time: float, prolong: bool = True) -> pd.Series:
    """Find each individual's state at one time.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    time : float
        The time.
    prolong : bool
        Whether individuals stay in their last state after their path ends. In a censored cohort none does.

    Returns
    -------
    Series
        A state per individual, missing where there is none.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> set(cf.describe.state_at(paths, 0))
    {0}
    """
    records, grid = records_of(paths), as_times(time)
    if len(grid) != 1:
        raise DataError("state_at takes one time.", "For several use paths.to_wide(times).")
    refuse_overlaps(records, "The state at a time")
    firsts = records.offsets[:-1]
    passed = np.add.reduceat(records.times <= grid[0], firsts, dtype=np.intp)
    known = (passed > 0) & ((prolong and not records.censoring) | (records.ends >= grid[0]))
    return pd.Series(
        as_labels(records, np.where(known, records.codes[firsts + passed - 1], -1)), records.ids, name="state"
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


def state_probabilities(paths: Cohort, times: Times | None = None, prolong: bool = True) -> pd.DataFrame:
    """Find the share of individuals in each state over time.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    times : array-like or None
        By default all times in the data, or 501 even ones where these are more than 2,000.
    prolong : bool
        Whether individuals stay in their last state after their path ends. If not, the shares are among those still
        observed. A censored cohort is never prolonged: it gets the Aalen-Johansen estimate.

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
    records = records_of(paths)
    wanted = _default_times(records) if times is None else as_times(times)
    if records.censoring and (prolong or records.gaps_are_unknown):
        # JAX is loaded only where it is needed.
        with IMPORTING:
            from cfda_jax.occupation.shares import censored_shares

        return censored_shares(records, wanted, among_observed=not prolong)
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
