"""Paths on a grid, as jumps, entries into observation and exits from it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfda_jax.data.records import CODE, NO_STATE, Records
from cfda_jax.data.window import tolerance
from cfda_jax.occupation.occupancy import cells_of


class Events(NamedTuple):
    """In order of owner. Unknown is the state after the last. Whoever exits at a step is not at risk in it."""

    owners: np.ndarray
    steps: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    leaving: np.ndarray | float = 1.0
    entering: np.ndarray | float = 1.0
    """The factors on the owner's weight in the source and in the target, if losses are made up for."""

    def carrying(self, log_weights: Float[np.ndarray, "step state"] | None) -> "Events":
        """A weight's growth within a stay is the same for all in the state, and cancels. The rest changes at jumps."""
        if log_weights is None:
            return self
        logs = np.pad(log_weights, ((0, 0), (0, 1)))
        changes = logs[self.steps, self.sources] - logs[self.steps, self.targets]
        after = pd.Series(changes).groupby(self.owners).cumsum().to_numpy()
        return self._replace(leaving=np.exp(after - changes), entering=np.exp(after))

    def edges(self, n_states: int) -> np.ndarray:
        return self.sources.astype(np.intp) * (n_states + 1) + self.targets

    def flows(self, n_steps: int, n_states: int, weights: np.ndarray | None) -> Float[np.ndarray, "step source target"]:
        slots, each = n_states + 1, None if weights is None else weights[self.owners] * self.leaving
        table = np.bincount(self.steps * slots**2 + self.edges(n_states), each, n_steps * slots**2)
        return table.reshape(n_steps, slots, slots).astype(float, copy=False)


def events_on(process: Records, times: np.ndarray) -> Events:
    """What happens between two of the times counts as one change, so a sojourn of no length is skipped."""
    slack, lasts = tolerance((times[0], times[-1])), process.lasts
    steps, at = cells_of(process.times, times), process.codes.copy()
    after, heads = at.copy(), np.zeros(len(at) + 1, bool)
    heads[process.offsets] = True
    after[lasts] = NO_STATE
    repeats = (at[lasts] == at[lasts - 1]) & ~heads[lasts]
    if process.open_ends:
        at[lasts[repeats & (process.ends < times[-1] - slack)]] = NO_STATE
    elif not process.is_exclusive:
        # A state that was seen at the instant when a gap starts is known there.
        seen = np.flatnonzero((at[1:] < 0) & (process.times[1:] == process.times[:-1]) & ~heads[1:-1]) + 1
        seen = seen[times[steps[seen]] - process.times[seen] <= slack]
        at[seen] = at[seen - 1]
    # As in a life table, those who are lost between two times are at risk in half the cases.
    early = 2 * process.ends < times[steps[lasts]] + times[(steps[lasts] - 1).clip(0)] - 2 * slack
    at[lasts[early & repeats & (steps[lasts] > steps[lasts - 1])]] = NO_STATE

    closes = heads[1:].copy()
    closes[:-1] |= steps[1:] != steps[:-1]
    rows = np.flatnonzero(closes)
    steps, at, after, ending = steps[rows], at[rows], after[rows], heads[1:][rows]
    before, owners = np.roll(after, 1), np.cumsum(ending) - ending
    kept = np.flatnonzero(np.column_stack([before != at, (at >= 0) & (after < 0) & (steps < len(times) - 1)]))
    rows, lost, unknown = kept >> 1, kept & 1, CODE(len(process.states))
    sources, targets = np.where(lost, at[rows], before[rows]), np.where(lost, CODE(NO_STATE), at[rows])
    return Events(owners[rows], steps[rows] + lost, *(np.where(own < 0, unknown, own) for own in (sources, targets)))
