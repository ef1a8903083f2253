"""Where the time goes in a workflow: its waits, routes and endings."""

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Bool, Int

from cfda_jax.arrays import ratio
from cfda_jax.cohort.trajectories import Cohort, records_as_read
from cfda_jax.data.aliases import Label, States
from cfda_jax.data.checks import check_known
from cfda_jax.data.labels import label_index
from cfda_jax.data.ragged import offsets_of
from cfda_jax.data.records import CODE, Records
from cfda_jax.describe.entries import Entries, entries_of
from cfda_jax.describe.quantiles import quantiles_by
from cfda_jax.errors import DataError, check_count

# The longest waits are the fewest that hold this share of the time, and at most so many.
MOST_OF_THE_TIME = 0.7
MAX_LONGEST_WAITS = 4


def _with_positive_weight(paths: Cohort) -> Records:
    """Give the records of the paths whose weight is above 0."""
    records = records_as_read(paths)
    if not records.n_counted:
        raise DataError("All weights are 0.", "Check the selection that made this cohort.")
    if records.n_counted == len(records):
        return records
    return records.take(np.flatnonzero(records.weights))


def _as_counts(weight_sums: np.ndarray, records: Records) -> np.ndarray:
    """Make sums of weights whole numbers, if the cohort has no weights."""
    return weight_sums if records.is_weighted else weight_sums.astype(np.int64)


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
    records = _with_positive_weight(paths)
    entries = entries_of(records, repeats)
    positions, lengths = entries.waits()
    weights = records.weights[entries.owners[positions]]

    n_states = len(records.states)
    pair_codes = entries.codes[positions].astype(np.int64) * n_states + entries.codes[positions + 1]
    groups, distinct_pairs = pd.factorize(pair_codes, sort=True)
    counts = np.bincount(groups, weights)
    total_times = np.bincount(groups, weights * lengths)
    medians, ninth_deciles = quantiles_by(groups, lengths, weights, [0.5, 0.9])
    columns = {
        "count": _as_counts(counts, records),
        "mean": total_times / counts,
        "median": medians,
        "q90": ninth_deciles,
        "share": ratio(total_times, total_times.sum()),
    }

    states = label_index(records.states)
    from_codes, to_codes = np.divmod(distinct_pairs, n_states)
    jumps = pd.MultiIndex(levels=[states, states], codes=[from_codes, to_codes], names=["from", "to"])
    by_time_then_count = np.lexsort((-counts, -total_times))
    return pd.DataFrame(columns, jumps).iloc[by_time_then_count]


def longest(table: pd.DataFrame) -> pd.DataFrame:
    """Select the few rows of a table of `waits` that hold most of the time."""
    shares = table["share"]
    share_of_earlier_rows = shares.cumsum() - shares
    return table[(share_of_earlier_rows < MOST_OF_THE_TIME) & (shares > 0)].head(MAX_LONGEST_WAITS)


def _encoded_routes(entries: Entries, n_paths: int) -> pa.DictionaryArray:
    """Give each path's route as an index into a dictionary of the distinct routes.

    A route is held as the bytes of its state codes. So one of any length is a single value, which Arrow can hash.
    """
    offsets = offsets_of(np.bincount(entries.owners, minlength=n_paths))
    byte_offsets = pa.py_buffer(offsets * CODE().itemsize)
    code_bytes = pa.py_buffer(entries.codes.astype(CODE))
    # Arrow's first buffer marks missing values, of which there are none.
    route_bytes = pa.Array.from_buffers(pa.large_binary(), n_paths, [None, byte_offsets, code_bytes])
    return route_bytes.dictionary_encode()


def _decoded_route(route_bytes: bytes, states: States) -> States:
    return tuple(states[code] for code in np.frombuffer(route_bytes, CODE).tolist())


def routes_of_paths(records: Records) -> tuple[Int[np.ndarray, " path"], list[States]]:
    """Give the number of each path's route, and the distinct routes."""
    encoded = _encoded_routes(entries_of(records), len(records))
    distinct = [_decoded_route(route, records.states) for route in encoded.dictionary.to_pylist()]
    return encoded.indices.to_numpy(), distinct


def routes(paths: Cohort, n: int | None = 10, repeats: bool = False) -> pd.DataFrame:
    """Find the commonest orders in which the states are passed.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort. Spells that overlap follow one another in the order of their starts.
    n : int or None
        How many routes to give. None gives all.
    repeats : bool
        Whether a record that repeats its state is a further step, as it is in pm4py's variants.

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
    records = _with_positive_weight(paths)
    entries = entries_of(records, repeats)
    encoded = _encoded_routes(entries, len(records))
    groups = encoded.indices.to_numpy()

    last_entries = entries.lasts
    owners = entries.owners[last_entries]
    durations = np.zeros(len(records))
    durations[owners] = entries.times[last_entries] - records.starts[owners]

    counts = np.bincount(groups, records.weights)
    (medians,) = quantiles_by(groups, durations, records.weights, [0.5])
    commonest = np.argsort(-counts, kind="stable")[:n]
    commonest_routes = encoded.dictionary.take(commonest).to_pylist()
    columns = {
        "route": [_decoded_route(route, records.states) for route in commonest_routes],
        "count": _as_counts(counts[commonest], records),
        "share": counts[commonest] / counts.sum(),
        "median_duration": medians[commonest],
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
    records = _with_positive_weight(paths)
    entries = entries_of(records)
    last_entries = entries.lasts
    owners = entries.owners[last_entries]
    weights = records.weights[owners]
    times_to_last_entry = entries.times[last_entries] - records.starts[owners]

    groups, last_codes = pd.factorize(entries.codes[last_entries], sort=True)
    counts = np.bincount(groups, weights)
    visits = np.bincount(entries.codes, records.weights[entries.owners])[last_codes]
    (medians,) = quantiles_by(groups, times_to_last_entry, weights, [0.5])
    columns = {
        "count": _as_counts(counts, records),
        "share": counts / records.weights.sum(),
        "median_time": medians,
        "share_of_visits": counts / visits,
    }
    table = pd.DataFrame(columns, label_index(records.states)[last_codes])
    return table.iloc[np.argsort(-counts, kind="stable")]


def _first_entries(entries: Entries, is_wanted: Bool[np.ndarray, " entry"], n_paths: int) -> Int[np.ndarray, " path"]:
    """Find the position of each path's first wanted entry. A path without one gets the number of entries."""
    positions = np.full(n_paths, len(is_wanted))
    np.minimum.at(positions, entries.owners[is_wanted], np.flatnonzero(is_wanted))
    return positions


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

    enters_first = entries.codes == records.states.index(first)
    starts = _first_entries(entries, enters_first, len(records))
    enters_then = entries.codes == records.states.index(then)
    is_after_start = np.arange(len(entries.codes)) > starts[entries.owners]
    stops = _first_entries(entries, enters_then & is_after_start, len(records))

    # The position after the last entry stands for one that never came.
    times = np.append(entries.times, np.nan)
    return pd.Series(times[stops] - times[starts], records.ids, name="time_between")
