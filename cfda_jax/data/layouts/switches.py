"""Tables with a row each time that a state starts or stops, as spells. The lifecycle of XES is one of them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import refuse_cells, rows_of
from cfda_jax.data.labels import code_states
from cfda_jax.data.ragged import run_starts
from cfda_jax.data.roster import Roster
from cfda_jax.data.time_units import read_clock
from cfda_jax.errors import warn

STARTS = ("start", "started", "begin", "on", "onset", "resume")
COMPLETIONS = ("stop", "stopped", "end", "ended", "off", "offset", "complete", "completed")
INTERRUPTIONS = ("suspend", "abort", "ate_abort", "pi_abort", "abort_activity", "abort_case")
STOPS = (*COMPLETIONS, *INTERRUPTIONS)
WITHOUT_WORK = ("schedule", "assign", "reassign", "withdraw", "autoskip", "manualskip", "unknown")
STEPS = (*STARTS, *STOPS, *WITHOUT_WORK, "point")


class Switched(NamedTuple):
    rows: np.ndarray
    """Those that start a spell, or only show that their individual was observed."""
    ends: pd.Series
    """Missing where the state never stops."""
    is_idle: np.ndarray


def step_words(cells: pd.Series) -> pd.Series:
    """In lower case, and empty where the cell is."""
    codes, found = pd.factorize(cells)
    places, words = pd.factorize(np.array([*(str(own).strip().lower() for own in found), ""], object))
    return pd.Series(pd.Categorical.from_codes(places[codes], words), cells.index, name=cells.name)


def _unopened(steps: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """The stops before which nothing is running."""
    depth = pd.Series(steps).groupby(runs).cumsum()
    lowest_before = depth.groupby(runs).cummin().clip(upper=0).groupby(runs).shift(fill_value=0)
    return (depth < lowest_before).to_numpy()


def _in_order(owners: np.ndarray, codes: np.ndarray, ticks: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, ...]:
    """The rows by individual, state and time, and a number for each individual's state.

    Rows at one time keep their order, unless that leaves a start without its stop and the other order does not.
    """
    order = np.lexsort((ticks, codes, owners))
    runs = np.cumsum(run_starts(owners[order], codes[order])) - 1
    never_stop = np.bincount(runs, steps[order] + _unopened(steps[order], runs))
    if never_stop.any():
        starts_first = np.lexsort((-steps, ticks, codes, owners))
        is_better = np.bincount(runs, steps[starts_first] + _unopened(steps[starts_first], runs)) < never_stop
        order = np.where(is_better[runs], starts_first, order)
    return order, runs


def switches_as_spells(
    table: pd.DataFrame, people: Roster, time: Label, state: Label, status: Label, is_lifecycle: bool
) -> Switched:
    """In a lifecycle, a row without a step completes its activity, and need not have been started."""
    words = step_words(table[status] if is_lifecycle else people.require(table, status, "status"))
    steps = words.isin([*STARTS, "1", "true"]).to_numpy(int) - words.isin([*STOPS, "0", "false", ""]).to_numpy(int)
    is_unknown = (steps == 0) & ~words.isin(STEPS)
    if is_lifecycle:
        remedy = "Correct these rows, or read each row as an event with"
        fault = "has a step that is none of XES's lifecycle"
        refuse_cells(table[status], is_unknown, fault, f"{remedy} lifecycle=False.", f"{remedy} --no-lifecycle.")
    refuse_cells(
        table[status], is_unknown, "has a status that is not start, stop or point", "Correct or remove these rows."
    )
    ticks = read_clock([people.require(table, time, "time")], None, None).ticks[0]
    codes = code_states(people.require(table, state, "state"), None, quiet=True)[0]
    order, runs = _in_order(people.owners, codes, ticks, steps)
    steps = steps[order]
    unopened = _unopened(steps, runs)
    is_idle = words.isin(WITHOUT_WORK).to_numpy(copy=True)
    if is_lifecycle:
        # Work that is already suspended can be aborted, which is no visit.
        is_idle[order[unopened]] = words.isin(INTERRUPTIONS).to_numpy()[order[unopened]]
    elif unopened.any():
        warn(f"A state stops without having started in {rows_of(table, order[unopened])}. It lasts no time there.")
    steps = np.where(unopened, 0, steps)
    # The nth start of a state goes with its nth stop.
    opens, closes = (
        runs[own] * len(table) + pd.Series(own).groupby(runs).cumsum().to_numpy()[own] for own in (steps > 0, steps < 0)
    )
    partners = np.append(order[steps < 0], -1)[pd.Index(closes).get_indexer(opens)]
    rows, ends = np.append(order[steps > 0], order[steps == 0]), np.append(partners, order[steps == 0])
    rows, ends = np.sort(rows), ends[np.argsort(rows)]
    return Switched(rows, table[time].iloc[ends].where(ends >= 0), is_idle[rows])
