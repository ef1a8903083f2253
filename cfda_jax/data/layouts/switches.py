"""Finds the spells in a table with a row each time that a state starts or stops, such as the lifecycle of XES."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import blank_cells, refuse_cells, rows_of, words
from cfda_jax.data.labels import code_states
from cfda_jax.data.ragged import run_starts
from cfda_jax.data.roster import Roster
from cfda_jax.data.time_units import read_clock
from cfda_jax.errors import warn

# In BPAF, XES's second lifecycle, work that is running may then be said to be in progress.
RUNNING, IN_PROGRESS = "open.running", "open.running.inprogress"
STARTS = ("start", "started", "begin", "on", "onset", "resume", RUNNING, IN_PROGRESS)
COMPLETIONS = ("stop", "stopped", "end", "ended", "off", "offset", "complete", "completed")
INTERRUPTIONS = ("suspend", "abort", "ate_abort", "pi_abort", "abort_activity", "abort_case")
STOPS = (*COMPLETIONS, *INTERRUPTIONS)
WITHOUT_WORK = ("schedule", "assign", "reassign", "withdraw", "autoskip", "manualskip", "unknown")
STEPS = (*STARTS, *STOPS, *WITHOUT_WORK, "point")
# Other ways to write a step, as patterns for its words. The first that fits counts.
_SPELLINGS = {
    "start": r"starts|starting|begins|beginning|began",
    "stop": r"stops|stopping|ends|ending|finish(es|ed)?",
    "resume": r"resumed",
    "suspend": r"suspended|paused?|open (not ?running( .*)?|running suspended|suspended)",
    "abort": r"aborted|closed cancell?ed( .*)?",
    "complete": r"closed completed( .*)?|completed (success|failed)",
    RUNNING: r"open running",
    IN_PROGRESS: r"open running in ?progress",
}
# The Observer writes "State start" and "Point event".
_MARKED_STEP = r"(?:(?:state|event|activity|behaviou?r) ?)?(start|begin|on|onset|stop|end|off|offset|point)(?: event)?"
_NO_ROW = -1


class SwitchedSpells(NamedTuple):
    """The spells of a table of starts and stops."""

    rows: np.ndarray
    """The row of the table in which each begins."""
    ends: pd.Series
    """The time at which each ends, which is missing where the state never stops."""
    is_idle: np.ndarray
    """A mask of the rows that only show that their individual was observed."""


def _step_word(label: Label) -> str:
    """Give the step that a label names, or else the label in lower case."""
    spaced = words(label)
    marked = re.fullmatch(_MARKED_STEP, spaced)
    if marked:
        return marked[1]
    steps = (step for step, pattern in _SPELLINGS.items() if re.fullmatch(pattern, spaced))
    return next(steps, str(label).strip().lower().removesuffix(".0"))


def step_words(cells: pd.Series) -> pd.Series:
    """Give the cells as categorical text in lower case, with one spelling for each step. A missing cell is empty."""
    codes, distinct = pd.factorize(cells)
    # A missing cell has the code -1, which takes the last word.
    cleaned = [_step_word(label) for label in distinct] + [""]
    word_codes, steps = pd.factorize(np.array(cleaned, object))
    return pd.Series(pd.Categorical.from_codes(word_codes[codes], steps), index=cells.index, name=cells.name)


def switches_as_spells(
    table: pd.DataFrame,
    people: Roster,
    time: Label,
    state: Label,
    status: Label,
    is_lifecycle: bool,
    instance: Label = None,
) -> SwitchedSpells:
    """Pair each start of a state with its stop. Any row that is left, unless it is a start, lasts no time.

    In a lifecycle, a row without a step completes its activity, which need not have been started. With a
    column for the `instance` of the activity, a step ends only its own instance.
    """
    steps = step_words(table[status] if is_lifecycle else people.require(table, status, "status"))
    signs = _signs(table[status], steps, is_lifecycle)
    ticks = read_clock([people.require(table, time, "time")], unit=None, origin=None).ticks[0]
    codes, _ = code_states(people.require(table, state, "state"), states=None, quiet=True)
    if instance is not None:
        codes = _instance_codes(people.owners, codes, table[instance])
    order, groups = _sorted_by_state(people.owners, codes, ticks, signs)
    signs = signs[order]
    follows_running = np.roll((steps == RUNNING).to_numpy()[order], 1) & ~run_starts(groups)
    goes_on = follows_running & (steps == IN_PROGRESS).to_numpy()[order]
    signs[goes_on] = 0

    is_unmatched = _stops_without_start(signs, groups)
    unmatched_rows = order[is_unmatched]
    is_idle = steps.isin(WITHOUT_WORK).to_numpy(copy=True)
    is_idle[order[goes_on]] = True
    if is_lifecycle:
        # Work that is already suspended can be aborted, which is no visit.
        is_idle[unmatched_rows] = steps.isin(INTERRUPTIONS).to_numpy()[unmatched_rows]
    elif len(unmatched_rows):
        warn(f"A state stops without having started in {rows_of(table, unmatched_rows)}. It lasts no time there.")
    signs[is_unmatched] = 0

    instant_rows = order[signs == 0]
    start_rows = np.append(order[signs > 0], instant_rows)
    end_rows = np.append(_matching_stops(order, signs, groups), instant_rows)
    in_table_order = np.argsort(start_rows)
    start_rows, end_rows = start_rows[in_table_order], end_rows[in_table_order]
    ends = table[time].iloc[end_rows].where(end_rows != _NO_ROW)
    return SwitchedSpells(start_rows, ends, is_idle[start_rows])


def _signs(cells: pd.Series, steps: pd.Series, is_lifecycle: bool) -> np.ndarray:
    """Give 1 for a start, -1 for a stop and 0 for any other step. Raise if one of the `cells` is no known step."""
    is_start = steps.isin([*STARTS, "1", "true"])
    is_stop = steps.isin([*STOPS, "0", "false", ""])
    signs = is_start.to_numpy(int) - is_stop.to_numpy(int)
    is_unknown = (signs == 0) & ~steps.isin(STEPS)
    if is_lifecycle:
        remedy = "Correct these rows, or read each row as an event with"
        fault = "has a step that is none of XES's lifecycle"
        refuse_cells(cells, is_unknown, fault, f"{remedy} lifecycle=False.", f"{remedy} --no-lifecycle.")
    else:
        refuse_cells(
            cells, is_unknown, "has a status that is not start, stop or point", "Correct or remove these rows."
        )
    return signs


def _instance_codes(owners: np.ndarray, codes: np.ndarray, instances: pd.Series) -> np.ndarray:
    """Split the codes of the states by instance, where the instances can pair an individual's rows.

    They cannot in a state of which some rows name none, nor if each row has its own, as bupaR writes for want of any.
    """
    numbers, _ = pd.factorize(instances.mask(blank_cells(instances)))
    rows = pd.DataFrame({"owner": owners, "code": codes, "number": numbers})
    is_named = rows.groupby(["owner", "code"])["number"].transform("min") >= 0
    is_shared = (rows.duplicated() & is_named).groupby(owners).transform("any")
    rows["number"] = rows["number"].where(is_named & is_shared, -1)
    return rows.groupby(["code", "number"]).ngroup().to_numpy()


def _sorted_by_state(
    owners: np.ndarray, codes: np.ndarray, ticks: np.ndarray, signs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sort the rows by individual, state and time. Give the order, and each sorted row's group: one individual's state.

    Rows at one time keep their order, unless that leaves a start without its stop and putting starts first does not.
    """
    order = np.lexsort((ticks, codes, owners))
    groups = np.cumsum(run_starts(owners[order], codes[order])) - 1
    n_never_stopped = _count_never_stopped(signs[order], groups)
    if n_never_stopped.any():
        starts_first = np.lexsort((-signs, ticks, codes, owners))
        is_better = _count_never_stopped(signs[starts_first], groups) < n_never_stopped
        order = np.where(is_better[groups], starts_first, order)
    return order, groups


def _count_never_stopped(signs: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Count in each group the starts that no stop follows."""
    return np.bincount(groups, weights=signs + _stops_without_start(signs, groups))


def _stops_without_start(signs: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Mask the stops before which nothing is running. Each takes its group's balance of signs to a new low below 0."""
    balance = pd.Series(signs).groupby(groups).cumsum()
    lowest_so_far = balance.groupby(groups).cummin().clip(upper=0)
    lowest_before = lowest_so_far.groupby(groups).shift(fill_value=0)
    return (balance < lowest_before).to_numpy()


def _matching_stops(order: np.ndarray, signs: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Give for the nth start in each group the table's row of the nth stop, or `_NO_ROW` if there is none."""
    start_keys = _group_and_rank(signs > 0, groups)
    stop_keys = _group_and_rank(signs < 0, groups)
    # A start without a stop gets the index -1, which takes the appended entry.
    matches = pd.Index(stop_keys).get_indexer(start_keys)
    return np.append(order[signs < 0], _NO_ROW)[matches]


def _group_and_rank(mask: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Give each masked row one number that tells its group, and its rank among the masked rows of that group."""
    ranks = pd.Series(mask).groupby(groups).cumsum().to_numpy()
    return groups[mask] * len(groups) + ranks[mask]
