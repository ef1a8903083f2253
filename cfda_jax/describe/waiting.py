"""Where the time goes in a workflow: the waits from each state to the next, with those that are still going on."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from cfda_jax.arrays import ratio
from cfda_jax.cohort.trajectories import Cohort
from cfda_jax.data.labels import label_index
from cfda_jax.data.ragged import run_ends
from cfda_jax.data.records import Records
from cfda_jax.describe.cases import Cases, cases_of
from cfda_jax.describe.exits import Exits, exits_of
from cfda_jax.describe.kaplan_meier import Durations, rows_by_group
from cfda_jax.describe.workflow import as_counts, with_positive_weight
from cfda_jax.errors import check_choice

# These stand in the place of the next state, for a last stay that has an end and for waits that are still going on.
END = "(end)"
OPEN = "(open)"
# The longest waits are the fewest that hold this share of the time, and at most so many.
MOST_OF_THE_TIME = 0.7
MAX_LONGEST_WAITS = 4


def waits(paths: Cohort, repeats: bool = False, completed: bool = False, done: Any = None) -> pd.DataFrame:
    """Find how long it takes from entering each state to entering the next.

    A wait that is still going on at the export, or where unknown time begins, is censored there. One whose beginning
    was not seen is left out.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort. Spells that overlap follow one another in the order of their starts.
    repeats : bool
        Whether a record that repeats its state counts as a jump, as it does in pm4py.
    completed : bool
        Whether to count only the waits that led to another state, as pm4py does. In a live log these are too short.
    done : label, list of labels or None
        The states that finish a case. What follows its first entry into one is left out. By default the final states
        are the absorbing ones of `censor`. Without those they are inferred, and nothing is left out.

    Returns
    -------
    DataFrame
        A row for each (from, to), with the largest share first. `count` is the weighted number of such waits that were
        seen, and `share` is their part of all the time that was seen. `mean`, `median` and `q90` are their length,
        and `chance` is the probability that the state is left this way. These four allow for the open waits, and a
        length that the data do not reach is NaN. The waits that are still going on have a row to "(open)", whose
        chance is that of outlasting all that was seen. Last stays that have an end have a row to "(end)".

    Examples
    --------
    >>> import cfda_jax as cf
    >>> table = {"id": [1, 1, 1, 2, 2], "time": [0, 1, 7, 0, 3], "state": ["new", "typed", "sent", "new", "typed"]}
    >>> paths = cf.Trajectories.from_events(table, until=13)
    >>> cf.describe.waits(paths, done="sent")["share"].to_dict()
    {('typed', '(open)'): 0.5, ('typed', 'sent'): 0.3, ('new', 'typed'): 0.2}
    """
    check_choice("completed", completed, (False, True))
    records = with_positive_weight(paths)
    cases = cases_of(records, done, repeats)
    sources, targets, durations = _all_waits(records, cases, completed)

    n_states = len(records.states)
    by_source = [
        _exits_with_open(durations.take(rows), targets[rows], open_code=n_states + 1)
        for rows in rows_by_group(sources, n_states)
    ]
    exits = Exits(*map(np.concatenate, zip(*by_source, strict=True)))
    from_codes = np.repeat(np.arange(n_states), [len(state_exits.codes) for state_exits in by_source])
    columns = {
        "count": as_counts(exits.counts, records),
        "mean": exits.means,
        "median": exits.medians,
        "q90": exits.ninth_deciles,
        "share": ratio(exits.total_times, exits.total_times.sum()),
        "chance": exits.chances,
    }
    levels = [label_index(records.states), label_index((*records.states, *_free_labels(records)))]
    jumps = pd.MultiIndex(levels=levels, codes=[from_codes, exits.codes], names=["from", "to"])
    order = np.lexsort((-exits.counts, -exits.total_times))
    # A case that only comes to rest in a state has not waited there.
    is_wait = (exits.codes != n_states) | (exits.total_times > 0)
    return pd.DataFrame(columns, jumps).iloc[order[is_wait[order]]]


def _free_labels(records: Records) -> list[str]:
    """Give the labels `END` and `OPEN`, in further brackets if a state has such a name."""
    labels = [END, OPEN]
    while any(label in records.states for label in labels):
        labels = [f"({label})" for label in labels]
    return labels


def _all_waits(
    records: Records, cases: Cases, completed: bool
) -> tuple[Int[np.ndarray, " entry"], Int[np.ndarray, " entry"], Durations]:
    """Give the source, the target and the duration of the wait that begins at each entry.

    The source is -1 for a wait that does not count. The target is the number of states for one that ends its case.
    """
    entries = cases.entries
    is_last = run_ends(entries.owners)
    stops = np.roll(entries.times, -1)
    stops[is_last] = cases.stops[entries.owners[is_last]]
    is_open = stops > entries.known_until
    is_open[is_last] |= cases.is_open[entries.owners[is_last]]
    lengths = np.minimum(stops, entries.known_until) - entries.times

    is_counted = entries.is_completed if completed else entries.has_known_start
    sources = np.where(is_counted, entries.codes, -1)
    targets = np.where(is_last, len(records.states), np.roll(entries.codes, -1))
    return sources, targets, Durations(lengths, is_open, records.weights[entries.owners])


def _exits_with_open(durations: Durations, targets: Int[np.ndarray, " wait"], open_code: int) -> Exits:
    """Estimate the exits from one state, and add one that stands for its open waits if it has any."""
    exits = exits_of(durations, targets)
    still_open = durations.take(durations.is_open)
    if not len(still_open.lengths):
        return exits
    total_time = still_open.weights @ still_open.lengths
    outlasting = max(round(1 - exits.chances.sum(), 12), 0)
    open_row = (open_code, still_open.weights.sum(), total_time, outlasting, np.nan, np.nan, np.nan)
    return Exits(*map(np.append, exits, open_row))


def longest(table: pd.DataFrame) -> pd.DataFrame:
    """Select the few rows of a table of `waits` that hold most of the time."""
    shares = table["share"]
    share_of_earlier_rows = shares.cumsum() - shares
    return table[(share_of_earlier_rows < MOST_OF_THE_TIME) & (shares > 0)].head(MAX_LONGEST_WAITS)
