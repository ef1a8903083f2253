"""Which ways the cases of a workflow go: their routes and endings."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Int

from cfda_jax.cohort.trajectories import Cohort, records_as_read
from cfda_jax.data.aliases import Label, States
from cfda_jax.data.checks import check_known
from cfda_jax.data.labels import label_index
from cfda_jax.data.ragged import offsets_of
from cfda_jax.data.records import CODE, Records
from cfda_jax.describe.cases import Cases, cases_of, durations_of, is_log
from cfda_jax.describe.entries import Entries, entries_of
from cfda_jax.describe.exits import Exits, exits_of
from cfda_jax.describe.kaplan_meier import Durations
from cfda_jax.errors import DataError, check_count


def with_positive_weight(paths: Cohort) -> Records:
    """Give the records of the paths whose weight is above 0."""
    records = records_as_read(paths)
    if not records.n_counted:
        raise DataError("All weights are 0.", "Check the selection that made this cohort.")
    if records.n_counted == len(records):
        return records
    return records.take(np.flatnonzero(records.weights))


def as_counts(weight_sums: np.ndarray, records: Records) -> np.ndarray:
    """Make sums of weights whole numbers, if the cohort has no weights."""
    return weight_sums if records.is_weighted else weight_sums.astype(np.int64)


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


def _finished_cases(records: Records, done: Any, repeats: bool = False) -> tuple[Cases, Durations]:
    """Follow the paths as cases. Where nothing says what finishes one, as in a panel, each is whole as it is."""
    if done is None:
        has_absorbing = records.censoring is not None and bool(records.censoring.absorbing)
        if has_absorbing or is_log(records):
            cases = cases_of(records, None, repeats)
            if has_absorbing or not cases.is_open.all():
                return cases, durations_of(records, cases)
        done = False
    cases = cases_of(records, done, repeats)
    if done is False:
        return cases, Durations(cases.stops - records.starts, cases.is_open, records.weights)
    return cases, durations_of(records, cases)


def routes(paths: Cohort, n: int | None = 10, repeats: bool = False, done: Any = None) -> pd.DataFrame:
    """Find the commonest orders in which the states are passed.

    An open case has no route yet. The finished ones are the quicker, so each also stands for the open cases that
    are younger than it became, as Aalen and Johansen's estimate has it.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort. Spells that overlap follow one another in the order of their starts.
    n : int or None
        How many routes to give. None gives all.
    repeats : bool
        Whether a record that repeats its state is a further step, as it is in pm4py's variants.
    done : label, list of labels, None or False
        The states that finish a case, which ends where it first enters one. By default they are the absorbing ones of
        `censor`, or are inferred in a log. With False, and in a cohort that has neither, every path counts as it is.

    Returns
    -------
    DataFrame
        The `route` as a tuple of states, the weighted `count` of the cases that have finished by it, the estimated
        `share` of all cases that take it, and their `median_duration`. The largest share comes first. The shares leave
        out the cases that outlast all that was seen, and a median that the data do not reach is NaN.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> cf.describe.routes(cf.simulate.discharge_letters(1000), n=2)["route"].tolist()
    [(1, 8), (1, 2, 3, 4, 5, 6, 7, 8)]
    """
    if n is not None:
        check_count("n", n)
    records = with_positive_weight(paths)
    cases, durations = _finished_cases(records, done, repeats)
    encoded = _encoded_routes(cases.entries, len(records))
    exits = exits_of(durations, encoded.indices.to_numpy())

    commonest = _largest_first(exits)[:n]
    commonest_routes = encoded.dictionary.take(exits.codes[commonest]).to_pylist()
    columns = {
        "route": [_decoded_route(route, records.states) for route in commonest_routes],
        "count": as_counts(exits.counts[commonest], records),
        "share": exits.chances[commonest],
        "median_duration": exits.medians[commonest],
    }
    return pd.DataFrame(columns)


def endings(paths: Cohort, done: Any = None) -> pd.DataFrame:
    """Find the states in which the cases end. An open case has no ending yet, and is allowed for as in `routes`.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    done : label, list of labels, None or False
        The states that finish a case, which ends where it first enters one. By default they are the absorbing ones of
        `censor`, or are inferred in a log. With False, and in a cohort that has neither, every path counts as it is.

    Returns
    -------
    DataFrame
        A row for each state in which some case has ended, with the weighted `count` of these cases, the estimated
        `share` of all cases that end there, their `median_time` until then, and the `share_of_visits` to the state
        that ended a case.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> table = {"id": [1, 1, 1, 2, 2], "time": [0, 1, 7, 0, 3], "state": ["new", "typed", "sent", "new", "typed"]}
    >>> cf.describe.endings(table, done="sent")["count"].to_dict()
    {'sent': 1}
    """
    records = with_positive_weight(paths)
    cases, durations = _finished_cases(records, done)
    entries = cases.entries
    # The code after those of the states stands for a path that enters none.
    n_states = len(records.states)
    last_codes = np.full(len(records), n_states)
    last_codes[entries.owners[entries.lasts]] = entries.codes[entries.lasts]
    exits = exits_of(durations, last_codes)

    order = _largest_first(exits)
    order = order[exits.codes[order] < n_states]
    visits = np.bincount(entries.codes, records.weights[entries.owners], n_states)
    columns = {
        "count": as_counts(exits.counts[order], records),
        "share": exits.chances[order],
        "median_time": exits.medians[order],
        "share_of_visits": exits.counts[order] / visits[exits.codes[order]],
    }
    return pd.DataFrame(columns, label_index(records.states)[exits.codes[order]])


def _largest_first(exits: Exits) -> Int[np.ndarray, " exit"]:
    """Order exits from the likeliest down, and by their counts where the chances differ only by rounding."""
    return np.lexsort((-exits.counts, -exits.chances.round(12)))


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
    starts = entries.first_of(enters_first, len(records))
    enters_then = entries.codes == records.states.index(then)
    is_after_start = np.arange(len(entries.codes)) > starts[entries.owners]
    stops = entries.first_of(enters_then & is_after_start, len(records))

    # The position after the last entry stands for one that never came.
    times = np.append(entries.times, np.nan)
    return pd.Series(times[stops] - times[starts], records.ids, name="time_between")
