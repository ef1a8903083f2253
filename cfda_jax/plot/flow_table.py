"""What the picture of a workflow says: its states in the order in which they are passed, and the jumps out of each.

`waits` is always the table of `describe.waits`, with a row for each kind of jump, and the longest waits first.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.arrays import ratio
from cfda_jax.data.records import Records
from cfda_jax.data.time_text import duration_text
from cfda_jax.describe.cases import cases_of
from cfda_jax.describe.waiting import longest
from cfda_jax.plot.labels import shortened
from cfda_jax.wording import count_text, percent

# A jump is rare if it has less than this share both of the jumps and of the waiting time.
RARE_SHARE = 0.005
MAX_NAME_LETTERS = 40
# Each state is moved to its best place in the order so many times.
N_ORDERING_PASSES = 3


class StateRow(NamedTuple):
    """A state's row in the list. Its cells are the state's name and the number of its visits."""

    cells: tuple[str, ...]
    code: int


class JumpRow(NamedTuple):
    """A jump's row, under that of its source. Its cells are the target, the count, two waits and the share.

    Open waits and last stays have such a row too, whose target is no state.
    """

    cells: tuple[str, ...]
    source: int
    target: int
    n_jumps: float
    time_share: float
    is_longest: bool
    """Whether it is among the few waits that hold most of the time."""


Row = StateRow | JumpRow


def choose_jumps(waits: pd.DataFrame, max_jumps: int) -> np.ndarray:
    """Give the positions in `waits` of the jumps to show: the longest waits, then those with the largest shares."""
    jump_shares = waits["count"] / waits["count"].sum()
    priorities = np.maximum(waits["share"], jump_shares).to_numpy(copy=True)
    priorities[: len(longest(waits))] += 1
    best = np.argsort(-priorities, kind="stable")[:max_jumps]
    return np.sort(best[priorities[best] >= RARE_SHARE])


def list_rows(records: Records, waits: pd.DataFrame, shown: np.ndarray, done: Any) -> list[Row]:
    """Give a row for each visited state, and under it one for each shown jump out of it, the commonest first."""
    sources, targets = waits.index.codes
    n_states = len(records.states)
    # The two further targets are those of the last stays and of the open waits.
    jump_counts = np.zeros((n_states, n_states + 2))
    jump_counts[sources, targets] = waits["count"]
    n_longest = len(longest(waits))
    visits, mean_progress = _visits_and_progress(records, done)
    by_progress = sorted(np.flatnonzero(visits).tolist(), key=lambda code: mean_progress[code])

    rows: list[Row] = []
    for source in _reduce_backward_jumps(by_progress, jump_counts):
        name = shortened(records.states[source], MAX_NAME_LETTERS)
        rows.append(StateRow((name, count_text(visits[source])), source))
        exits = shown[sources[shown] == source]
        exit_counts = jump_counts[source, targets[exits]]
        for position in exits[np.argsort(-exit_counts, kind="stable")]:
            wait = waits.iloc[position]
            target = int(targets[position])
            cells = _jump_cells(records, wait, target)
            rows.append(JumpRow(cells, source, target, wait["count"], wait["share"], is_longest=position < n_longest))
    return rows


def _jump_cells(records: Records, wait: pd.Series, target: int) -> tuple[str, ...]:
    """Word a row of the table of waits."""
    count = count_text(wait["count"])
    share = percent(wait["share"])
    if target > len(records.states):
        return "still waiting", count, "", "", share
    is_jump = target < len(records.states)
    name = f"→ {shortened(records.states[target], MAX_NAME_LETTERS)}" if is_jump else "last stay"
    median, mean = (duration_text(wait[column], records.scale) or "unknown" for column in ("median", "mean"))
    return name, count, median, mean, share


def _visits_and_progress(records: Records, done: Any) -> tuple[np.ndarray, np.ndarray]:
    """Give, by state, the weight of its visits, and how far along their routes they lie on average, from 0 to 1."""
    entries = cases_of(records, done).entries
    route_lengths = np.bincount(entries.owners)
    n_steps = (route_lengths[entries.owners] - 1).clip(1)
    steps_taken = np.arange(len(entries.owners)) - np.searchsorted(entries.owners, entries.owners)
    weights = records.weights[entries.owners]
    visits = np.bincount(entries.codes, weights)
    progress_sums = np.bincount(entries.codes, weights * steps_taken / n_steps)
    return visits, ratio(progress_sums, visits)


def _reduce_backward_jumps(first_order: list[int], jump_counts: np.ndarray) -> list[int]:
    """Improve an order of the states, by moving each in turn to the nearest place where the fewest jumps lead back."""
    order = list(first_order)
    tolerance = 1e-9 * jump_counts.sum()
    for _ in range(N_ORDERING_PASSES):
        for code in first_order:
            old_position = order.index(code)
            order.remove(code)
            # Moving past another state turns the jumps to it backward, and those from it forward.
            changes = jump_counts[code, order] - jump_counts[order, code]
            backward_jumps = np.cumsum([0, *changes])
            best_positions = np.flatnonzero(backward_jumps <= backward_jumps.min() + tolerance)
            nearest = np.abs(best_positions - old_position).argmin()
            order.insert(best_positions[nearest], code)
    return order


def footnote(waits: pd.DataFrame, shown: np.ndarray) -> list[str]:
    """Give the sentences under the list, which explain its arrows and its red, and say what is left out."""
    states, _ = waits.index.levels
    _, targets = waits.index.codes
    if not (targets < len(states)).any():
        return ["No path changes state."]
    sentences = ["Arrows are as thick as jumps are frequent, and dashed if they lead back."]
    if (targets > len(states)).any():
        sentences.append("Medians and means allow for the cases that are still waiting.")

    in_red = longest(waits).index.intersection(waits.index[shown])
    if len(in_red):
        subject = f"{len(in_red)} waits that hold" if len(in_red) > 1 else "wait that holds"
        sentences.append(f"In red: the {subject} {percent(waits.loc[in_red, 'share'].sum())} of the time.")

    left_out = waits.iloc[np.setdiff1d(np.arange(len(waits)), shown)]
    if len(left_out):
        kinds = "kinds" if len(left_out) > 1 else "kind"
        jump_share = percent(left_out["count"].sum() / waits["count"].sum())
        time_share = percent(left_out["share"].sum())
        sentences.append(
            f"Left out: {len(left_out):,} rare {kinds} of jump, with {jump_share} of the jumps and {time_share} "
            "of the time."
        )
    return sentences
