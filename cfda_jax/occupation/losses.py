"""How much more readily those in each state are lost to follow-up than the others."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc

from cfda_jax.aliases import Label
from cfda_jax.arrays import ratio
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window, tolerance
from cfda_jax.engine.processes import gather
from cfda_jax.occupation.events import events_on
from cfda_jax.occupation.product_limit import risk_sets
from cfda_jax.occupation.survey import Grid, Survey

STRETCHES = 32
# Each state's hazard in a stretch leans on the pooled one with the weight of so many losses.
POOLED_LOSSES = 2.0
MAX_LOG_WEIGHT = 2.5
EVIDENT = 1e-4


class LogWeights(NamedTuple):
    knots: Float[np.ndarray, " knot"]
    values: Float[np.ndarray, "knot state"]
    evident: bool
    """Whether a log-rank test leaves no doubt that the losses depend on the state."""

    def __call__(self, times: np.ndarray) -> Float[np.ndarray, "time state"]:
        return np.column_stack([np.interp(times, self.knots, own) for own in self.values.T])

    def for_chain(self, grid: Grid) -> np.ndarray | None:
        return self(grid.times) if self.evident else None


class Losses:
    """By stretch and state, the individuals who were lost and the stretches that were spent at risk."""

    def __init__(self) -> None:
        self._window: Window | None = None
        self._tables: dict[Label, np.ndarray] = {}

    def observe(self, records: Records) -> None:
        if records.censoring is None or records.has_overlaps:
            return
        self._window = self._window or records.censoring.window
        times, n_states = np.linspace(*self._window, STRETCHES + 1), len(records.states)
        for rows in records.slices():
            part = records.take(rows)
            counted, last = part.weights > 0, part.codes[part.lasts]
            gone = np.flatnonzero(counted & (last >= 0) & (part.ends < times[-1] - tolerance(self._window)))
            steps = np.searchsorted(times, part.ends[gone], side="right").clip(1)
            lost = np.bincount(steps * n_states + last[gone], minlength=len(times) * n_states).reshape(-1, n_states)
            at_risk = risk_sets(events_on(part, times).flows(len(times), n_states, counted))
            for label, own in zip(part.states, np.stack([lost, at_risk + lost / 2]).transpose(2, 0, 1), strict=True):
                self._tables[label] = self._tables.get(label, 0) + own

    def log_weights(self, survey: Survey) -> "LogWeights":
        """The logarithm of the weight that makes up for the losses, for one who has stayed in a state all along."""
        processes, table = survey.processes, np.zeros((2, STRETCHES + 1, sum(survey.processes.sizes)))
        for share in gather(lambda: self._tables):
            for label, own in share.items() if len(processes.sets) == 1 else ():
                table[..., processes.states.index(label)] += own
        lost, exposure = table
        # Nobody is lost from an absorbing state, which would dilute the others' hazard.
        pooled = ratio(lost.sum(axis=1), exposure @ lost.any(axis=0))[:, None]
        excess = pooled * ((lost + POOLED_LOSSES) / (pooled * exposure + POOLED_LOSSES) - 1)
        logs, knots = (
            np.cumsum(excess, axis=0).clip(-MAX_LOG_WEIGHT, MAX_LOG_WEIGHT),
            np.linspace(*survey.window, STRETCHES + 1),
        )
        observed, expected = (own.sum(axis=0)[lost.any(axis=0)] for own in (lost, pooled * exposure))
        log_rank = ((observed - expected) ** 2 / expected).sum()
        return LogWeights(knots, logs, len(observed) > 1 and chdtrc(len(observed) - 1, log_rank) < EVIDENT)
