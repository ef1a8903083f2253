"""Where the time goes: waits, routes and endings."""

import numpy as np
import pandas as pd
import pyarrow as pa

from cfda_jax.arrays import ratio
from cfda_jax.cohort.trajectories import Cohort, records_as_read
from cfda_jax.data.aliases import Label
from cfda_jax.data.checks import check_known
from cfda_jax.data.labels import label_index
from cfda_jax.data.ragged import offsets_of
from cfda_jax.data.records import CODE, Records
from cfda_jax.describe.entries import entries_of
from cfda_jax.describe.quantiles import quantiles_by
from cfda_jax.errors import DataError, check_count

# The longest waits are the fewest that hold this share of the time, and at most so many.
MOST_OF_THE_TIME = 0.7
MAX_LONGEST = 4


def _counted(paths: Cohort) -> Records:
    records = records_as_read(paths)
    if not records.n_counted:
        raise DataError("All weights are 0.", "Check the selection that made this cohort.")
    return records if records.n_counted == len(records) else records.take(np.flatnonzero(records.weights))


def _as_counts(totals: np.ndarray, records: Records) -> np.ndarray:
    return totals if records.is_weighted else totals.astype(np.int64)


def waits(paths: Cohort, repeats: bool = False) -> pd.DataFrame:
    """Find how long it takes from entering each state to entering the next.

    Only completed waits count. One that is still going on at a path's end does not, nor one that touches unknown time.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort. Spells that overlap follow one another in the order of their starts.
    repeats : bool
        Whether a record that repeats its state counts as a jump, as it does in pm4py.

    Returns
    -------
    DataFrame
        A row for each (from, to), with the weighted `count`, `mean`, `median` and `q90` of its waits, and their
        `share` of all the time in completed waits. The largest share comes first.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> table = {"id": [1, 1, 1, 2, 2], "time": [0, 1, 7, 0, 3], "state": ["new", "typed", "sent", "new", "typed"]}
    >>> cf.describe.waits(table)[["count", "mean", "share"]].to_dict("index")[("new", "typed")]
    {'count': 2, 'mean': 2.0, 'share': 0.4}
    """
    records = _counted(paths)
    entries = entries_of(records, repeats)
    places, lengths = entries.waits()
    weights = records.weights[entries.owners[places]]
    n_states = len(records.states)
    groups, jumps = pd.factorize(
        entries.codes[places].astype(np.int64) * n_states + entries.codes[places + 1], sort=True
    )
    counts = np.bincount(groups, weights)
    totals = np.bincount(groups, weights * lengths)
    medians, ninths = quantiles_by(groups, lengths, weights, [0.5, 0.9])
    columns = {
        "count": _as_counts(counts, records),
        "mean": totals / counts,
        "median": medians,
        "q90": ninths,
        "share": ratio(totals, totals.sum()),
    }
    index = pd.MultiIndex([label_index(records.states)] * 2, np.divmod(jumps, n_states), names=["from", "to"])
    return pd.DataFrame(columns, index).iloc[np.lexsort((-counts, -totals))]


def longest(table: pd.DataFrame) -> pd.DataFrame:
    """The few rows of `waits` that hold most of the time."""
    held_before = table["share"].cumsum() - table["share"]
    return table[(held_before < MOST_OF_THE_TIME) & (table["share"] > 0)].head(MAX_LONGEST)


def routes(paths: Cohort, n: int | None = 10, repeats: bool = False) -> pd.DataFrame:
    """Find the commonest orders in which the states are passed.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort. Spells that overlap follow one another in the order of their starts.
    n : int or None
        How many routes to give. None gives all.
    repeats : bool
        Whether a record that repeats its state is a step of its own, as it is in pm4py's variants.

    Returns
    -------
    DataFrame
        The `route` as a tuple of states, its weighted `count` and `share`, and the `median_duration` from a path's
        start to its last jump. The most frequent comes first.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> cf.describe.routes(cf.simulate.discharge_letters(1000), n=2)["route"].tolist()
    [(1, 8), (1, 2, 3, 4, 5, 6, 7, 8)]
    """
    if n is not None:
        check_count("n", n)
    records = _counted(paths)
    entries = entries_of(records, repeats)
    offsets = offsets_of(np.bincount(entries.owners, minlength=len(records)))
    # As a string of bytes, a route of any length is one value that Arrow can hash.
    buffers = [None, pa.py_buffer(offsets * CODE().itemsize), pa.py_buffer(entries.codes.astype(CODE))]
    encoded = pa.Array.from_buffers(pa.large_binary(), len(records), buffers).dictionary_encode()
    groups = encoded.indices.to_numpy()
    durations = np.zeros(len(records))
    movers = entries.owners[entries.lasts]
    durations[movers] = entries.times[entries.lasts] - records.starts[movers]
    counts = np.bincount(groups, records.weights)
    (medians,) = quantiles_by(groups, durations, records.weights, [0.5])
    chosen = np.argsort(-counts, kind="stable")[:n]
    coded = (np.frombuffer(own, CODE).tolist() for own in encoded.dictionary.take(chosen).to_pylist())
    columns = {
        "route": [tuple(records.states[code] for code in codes) for codes in coded],
        "count": _as_counts(counts[chosen], records),
        "share": counts[chosen] / counts.sum(),
        "median_duration": medians[chosen],
    }
    return pd.DataFrame(columns)


def endings(paths: Cohort) -> pd.DataFrame:
    """Find the states in which the paths end.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.

    Returns
    -------
    DataFrame
        A row for each state that some path enters last, with the weighted `count` and `share` of these paths, the
        `median_time` from their start until they entered it, and the `share_of_visits` to it that are a path's last.
        That is near 1 for a final state, and low for one in which cases are still open.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> table = {"id": [1, 1, 1, 2, 2], "time": [0, 1, 7, 0, 3], "state": ["new", "typed", "sent", "new", "typed"]}
    >>> cf.describe.endings(table)["share_of_visits"].to_dict()
    {'sent': 1.0, 'typed': 0.5}
    """
    records = _counted(paths)
    entries = entries_of(records)
    lasts = entries.lasts
    owners = entries.owners[lasts]
    groups, codes = pd.factorize(entries.codes[lasts], sort=True)
    counts = np.bincount(groups, records.weights[owners])
    visits = np.bincount(entries.codes, records.weights[entries.owners])[codes]
    (medians,) = quantiles_by(groups, entries.times[lasts] - records.starts[owners], records.weights[owners], [0.5])
    columns = {
        "count": _as_counts(counts, records),
        "share": counts / records.weights.sum(),
        "median_time": medians,
        "share_of_visits": counts / visits,
    }
    return pd.DataFrame(columns, label_index(records.states)[codes]).iloc[np.argsort(-counts, kind="stable")]


def time_between(paths: Cohort, first: Label, then: Label) -> pd.Series:
    """Find each individual's time from first entering one state to next entering another.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    first : label
        The state that starts the clock.
    then : label
        The state that stops it. If it is `first` itself, the path must leave and come back.

    Returns
    -------
    Series
        A time per individual, which is NaN if that was never seen to happen.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> table = {"id": [1, 1, 1, 2, 2], "time": [0, 1, 7, 0, 3], "state": ["new", "typed", "sent", "new", "typed"]}
    >>> cf.describe.time_between(table, "new", "sent").tolist()
    [7.0, nan]
    """
    records = records_as_read(paths)
    check_known(records, [first], "first")
    check_known(records, [then], "then")
    entries = entries_of(records)
    never = len(entries.codes)

    def earliest(mask: np.ndarray) -> np.ndarray:
        places = np.full(len(records), never)
        np.minimum.at(places, entries.owners[mask], np.flatnonzero(mask))
        return places

    starts = earliest(entries.codes == records.states.index(first))
    stops = earliest((entries.codes == records.states.index(then)) & (np.arange(never) > starts[entries.owners]))
    times = np.append(entries.times, np.nan)
    return pd.Series(times[stops] - times[starts], records.ids, name="time_between")
