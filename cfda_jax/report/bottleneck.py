"""What a report says of where the time goes in a workflow, from its table of waits."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.time_text import duration_text
from cfda_jax.describe.waiting import END, OPEN, longest
from cfda_jax.report.phrases import counted, state_text
from cfda_jax.wording import ROUNDING_ERROR, joined, percent

# Where open waits hold more of a state's time than this, its completed waits say little.
MAX_OPEN_SHARE = 0.5


def state_shares(waits: pd.DataFrame) -> pd.Series:
    """Give the few states that hold most of the time, with their shares of it."""
    by_state = waits.groupby("from", sort=False)[["share"]].sum()
    return longest(by_state.sort_values("share", ascending=False, kind="stable"))["share"]


def shares_text(shares: pd.Series) -> str:
    """Word some states' shares of the time."""
    return joined(f"{percent(share)} in {state_text(state)}" for state, share in shares.items())


def finding(waits: pd.DataFrame, scale: TimeScale, timers: Collection[tuple[Label, Label]]) -> str:
    """Name the states that hold most of the time, and the chief wait in each. `timers` are pairs (from, to)."""
    shares = state_shares(waits)
    if shares.empty:
        return "No time passes between entering one state and entering another."

    has_open_waits = OPEN in waits.index.get_level_values("to")
    extent = " so far, open cases included" if has_open_waits else ""
    sentences = [f"Of all their time{extent}, the cases have spent {shares_text(shares)}."]
    for state in shares.index:
        exits = waits[[source == state for source, _ in waits.index]].droplevel("from")
        sentences.append(_state_sentence(state, exits, scale, timers))
    return " ".join(sentences)


def _state_sentence(
    state: Label, exits: pd.DataFrame, scale: TimeScale, timers: Collection[tuple[Label, Label]]
) -> str:
    """Word the wait that holds most of a state's time, and those that are still going on there."""
    name = state_text(state)
    is_open = np.array([target == OPEN for target in exits.index])
    still_waiting = counted(exits["count"][is_open].sum(), "case")
    if is_open.all():
        return f"Nobody has left {name} yet, where the log ends for {still_waiting}."

    open_share = exits["share"][is_open].sum() / exits["share"].sum()
    open_part = f"{percent(open_share)} of the time in {name} is that of {still_waiting} still there"
    if open_share > MAX_OPEN_SHARE:
        return f"{open_part}."

    chief_exit = next(exits[~is_open].itertuples())
    target = chief_exit.Index
    wait = f"A last stay in {name}" if target == END else f"The wait from {name} to {state_text(target)}"
    if (state, target) in timers:
        wait += ", which looks like a timer,"
    is_outlasted = exits["chance"][is_open].sum() > ROUNDING_ERROR
    text = f"{wait} has {_length_phrase(chief_exit.median, chief_exit.mean, is_outlasted, scale)}"
    text += f" (seen {counted(chief_exit.count, 'time')})"
    return f"{text}; {open_part}." if is_open.any() else f"{text}."


def _length_phrase(median: float, mean: float, is_outlasted: bool, scale: TimeScale) -> str:
    """Word a wait's length. If an open wait has outlasted all the completed ones, the mean is only a lower bound."""
    if np.isnan(median):
        return "a median that is not known yet"
    phrase = f"a median of {duration_text(median, scale)}"
    if np.isnan(mean):
        return phrase
    return f"{phrase} and a mean of {'at least ' if is_outlasted else ''}{duration_text(mean, scale)}"
