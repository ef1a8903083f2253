"""How varied the paths are, and which are typical."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import entr

from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_as_read
from cfda_jax.data.aliases import Times
from cfda_jax.data.censoring import hides_time, observed
from cfda_jax.data.checks import refuse_overlaps, require_exclusive
from cfda_jax.data.export import as_times
from cfda_jax.data.implied import as_modelled, until_latest_record
from cfda_jax.data.labels import label_index
from cfda_jax.data.records import Records
from cfda_jax.data.selection import by_id
from cfda_jax.data.window import common_window, require_inside
from cfda_jax.describe.basics import jump_counts
from cfda_jax.describe.shares import censored_by_default, is_seen_whole, state_at, state_probabilities
from cfda_jax.errors import DataError, check_count, check_positive, show


def _entropies(shares: np.ndarray) -> np.ndarray:
    return entr(shares).sum(axis=1) / np.log(max(2, shares.shape[1]))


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
    fields, shortest = [], np.inf
    for part in map(records.take, records.slices()):
        spells = part.spells()
        lengths = spells.ends - spells.starts
        times, shortest = part.by_state(spells, lengths), lengths.min(initial=shortest, where=lengths > 0)
        durations = times.sum(axis=1)
        visited = np.count_nonzero(part.by_state(spells, np.ones(len(lengths))), axis=1)
        fields.append((visited, _entropies(times / np.where(durations > 0, durations, np.inf)[:, None]), durations))
    (visited, entropies, durations), jumps = (
        map(np.concatenate, zip(*fields, strict=True)),
        jump_counts(Trajectories(records)).to_numpy(),
    )
    # A jump at a path's very end takes no step of its own.
    most = np.maximum(durations / (step or shortest) - 1, np.maximum(jumps, 1))
    return pd.DataFrame(
        {"visited": visited, "jumps": jumps, "entropy": entropies, "complexity": np.sqrt(entropies * jumps / most)},
        records.ids,
    )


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
    require_exclusive(records := records_as_read(paths), "The entropy at a time")
    shares = state_probabilities(Trajectories(records), times)
    return pd.Series(_entropies(shares.to_numpy()), shares.index, name="entropy")


def joint_probabilities(paths: Cohort, s: float, t: float) -> pd.DataFrame:
    """Find the share of individuals in each pair of states at two times.

    Where follow-up is unequal or censored, those in each state at the earlier time are followed by their own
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
    records = records_as_read(paths)
    as_given = Trajectories(records)
    starts, ends = until_latest_record(records).spans
    require_inside(as_times([s, t]), (float(starts.min()), float(ends.max())))
    if not records.censoring and not is_seen_whole(until_latest_record(records), max(s, t)):
        records = censored_by_default(records, max(s, t) if max(s, t) > starts.min() else float(ends.max()))
    cohort, size = Trajectories(records), len(records.states)
    first, second = (state_at(cohort, time).cat.codes.to_numpy(int) for time in sorted((s, t)))
    if records.censoring and hides_time(records):
        table, shares = np.eye(size), state_probabilities(as_given, min(s, t)).to_numpy()[0]
        for code in np.flatnonzero(shares) if s != t else ():
            if not (members := (first == code) & (records.weights > 0)).any():
                raise DataError(
                    f"Nobody is observed in state {show(records.states[code])} at {show(min(s, t))}.",
                    "Choose another time.",
                )
            # Whether these may be a log's cases has been judged on the whole cohort.
            followed = Trajectories(replace(records.take(np.flatnonzero(members)), may_be_log=False))
            followed = followed.censor(max(s, t), min(s, t), gaps=records.censoring.gaps)
            table[code] = state_probabilities(followed, max(s, t)).to_numpy()[0]
        table *= shares[:, None]
    else:
        table = (
            np.bincount((first + 1) * (size + 1) + second + 1, records.weights, (size + 1) ** 2).reshape(size + 1, -1)[
                1:, 1:
            ]
            / records.weights.sum()
        )
    return pd.DataFrame(
        table if s <= t else table.T,
        label_index(records.states, "state at s"),
        label_index(records.states, "state at t"),
    )


def _shared_time(records: Records, groups: np.ndarray) -> np.ndarray:
    """For each individual, the integral of the weight of those in their group who are in their state."""
    ends, slots = records.next_times, len(records.states) + 1
    rows = np.flatnonzero(ends > records.times)
    owners = records.owners.take(rows)
    kinds, times = (
        groups.take(owners) * slots + records.codes.take(rows) + 1,
        np.append(records.times.take(rows), ends.take(rows)),
    )
    order = np.argsort(times)
    order = order.take(np.argsort(np.tile(kinds.astype(np.min_scalar_type(kinds.max())), 2).take(order), kind="stable"))
    # Each group and state is swept in turn, and its weight is back at 0 when the next begins.
    signs, owners = np.where(order < len(rows), 1.0, -1.0), np.tile(owners, 2).take(order)
    levels = np.cumsum(signs * records.weights.take(owners) if records.is_weighted else signs)
    areas = np.append(0, np.cumsum(levels[:-1] * np.diff(times.take(order)).clip(0)))
    return -np.bincount(owners, signs * areas, len(records))


def _censored_distances(records: Records) -> np.ndarray:
    """From the estimated probabilities. Only whole paths have a distance."""
    shares, spells = state_probabilities(Trajectories(replace(records, may_be_log=False))), records.spells()
    grid = np.append(shares.index, records.spans[1][0])
    areas, shared = (
        np.pad(np.cumsum(shares.to_numpy() * np.diff(grid)[:, None], axis=0), ((1, 0), (0, 0))),
        np.zeros(len(records)),
    )
    for code, own in enumerate(areas.T):
        held = spells.take(spells.codes == code)
        shared += np.bincount(
            held.owners, np.interp(held.ends, grid, own) - np.interp(held.starts, grid, own), len(records)
        )
    return np.where(observed(records) == 1, records.spans[1] - records.spans[0] - shared, np.inf)


def representatives(paths: Cohort, labels: ArrayLike | None = None, n: int = 1) -> pd.DataFrame:
    """Find the most typical paths: those with the least mean time in another state than the rest of their group.

    This is the exact medoid for the Hamming distance, without a matrix of distances. In a censored cohort the whole
    paths are compared with their group's estimated probabilities.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    labels : array-like, Series or None
        The group of each individual, such as a cluster. A Series is matched by id.
    n : int
        How many to find in each group.

    Returns
    -------
    DataFrame
        The `id` and the `distance`, and the `label` if given. Within a group the most central comes first.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> list(cf.describe.representatives(paths, n=3))
    ['id', 'distance']
    """
    check_count("n", n)
    refuse_overlaps(records := as_modelled(records_as_read(paths)), "The distance between paths")
    records = replace(records, is_censored_unasked=False)
    start, end = common_window(records)
    grouping = pd.Categorical(
        np.zeros(len(records), int)
        if labels is None
        else by_id(labels, records.ids, "labels", row_numbers=records.row_numbers)
    ).remove_unused_categories()
    if len(grouping) != len(records) or grouping.isna().any():
        raise DataError(
            f"There are {grouping.notna().sum():,} labels for {len(records):,} individuals.", "Give one for each."
        )
    groups, chosen = grouping.codes.astype(np.intp), []
    members = np.split(np.argsort(grouping.codes, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    if hides_time(records):
        distances = np.empty(len(records))
        for rows in members:
            distances[rows] = _censored_distances(records.take(rows))
    else:
        distances = (
            end - start - _shared_time(records, groups) / np.bincount(groups, records.weights).clip(1e-300)[groups]
        ).clip(0)
    for label, rows in zip(grouping.categories, members, strict=True):
        rows = rows[np.isfinite(distances[rows]) & (records.weights[rows] > 0)]
        if not len(rows):
            raise DataError(
                f"Group {show(label)} has no whole path with a positive weight.",
                "Choose a shorter window, or merge groups.",
            )
        # Of those who tie but for rounding, the first comes first.
        chosen.append(rows[pd.Series((distances[rows] / (end - start)).round(9)).nsmallest(n).index])
    rows = np.concatenate(chosen)
    table = pd.DataFrame({"id": records.ids[rows].to_flat_index(), "distance": distances[rows]})
    return table if labels is None else table.assign(label=np.asarray(grouping[rows]))
