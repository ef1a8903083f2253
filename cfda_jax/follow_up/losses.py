"""How much more readily those in each state are lost to follow-up than the others."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import chdtrc, xlogy

from cfda_jax.arrays import ratio
from cfda_jax.covariates.groups import has_frequencies
from cfda_jax.data.aliases import Label
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window
from cfda_jax.engine.feeds import cohort_feed
from cfda_jax.engine.passes import batch_total
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.totals import RunningTotal, add_by_key
from cfda_jax.follow_up.overview import Overview
from cfda_jax.follow_up.processes import Processes
from cfda_jax.follow_up.product_limit import EVENTS
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.grid import LogWeights, Steps
from cfda_jax.kernels.censoring.tallies import LOSSES

# Each state has a hazard of being lost in each of so many stretches of the window.
STRETCHES = 32
# It leans on the pooled hazard with the weight of so many losses.
POOLED_LOSSES = 2.0
MAX_LOG_WEIGHT = 2.5
# A log-rank test with a p-value below this leaves no doubt that the losses depend on the state.
EVIDENT = 1e-4


class LossEstimate(NamedTuple):
    log_weights: LogWeights
    is_evident: bool

    @property
    def for_chain(self) -> LogWeights | None:
        return self.log_weights if self.is_evident else None


class Losses:
    """By stretch and state, the individuals who were lost and the stretches that were spent at risk.

    Paths that have not been through `censor` count only if their `window` is given.
    """

    def __init__(self, runner: Runner, window: Window | None = None) -> None:
        self._runner = runner
        self._window = window
        self._tables = RunningTotal[dict[Label, np.ndarray]]({}, add_by_key)

    def observe(self, records: Records) -> None:
        if self._window is None and records.censoring is not None:
            self._window = records.censoring.window
        if self._window is None or records.has_overlaps:
            return
        times = np.linspace(*self._window, STRETCHES + 1)
        coding = Processes(records.states, (records.states,), False).coding(records.open_ends)
        clock = Clock(Steps.of(times, times, is_even=True), coding, has_frequencies=np.bool_(has_frequencies(records)))
        found = jax.device_get(batch_total(self._runner, cohort_feed(records, EVENTS), LOSSES, clock))
        self._tables.add(dict(zip(records.states, found.transpose(2, 0, 1), strict=True)))

    def estimate(self, overview: Overview) -> LossEstimate:
        processes = overview.processes
        table = np.zeros((3, STRETCHES + 1, max(processes.sizes)))
        by_state = self._tables.result()
        if len(processes.sets) == 1:
            for state, state_table in by_state.items():
                table[..., processes.states.index(state)] += state_table
        lost, exposure, jumps = table
        # Losses from a state that nobody leaves change no estimate, and would distort the others' hazard.
        is_left = jumps.any(axis=0)
        lost = lost * is_left
        pooled = ratio(lost.sum(axis=1), exposure @ is_left)[:, None]
        excess = pooled * ((lost + POOLED_LOSSES) / (pooled * exposure + POOLED_LOSSES) - 1)
        logs = np.cumsum(excess, axis=0).clip(-MAX_LOG_WEIGHT, MAX_LOG_WEIGHT)[:, None].repeat(len(processes.sets), 1)

        expected = (pooled * exposure).sum(axis=0) * is_left
        observed, expected = lost.sum(axis=0)[expected > 0], expected[expected > 0]
        # Pearson's form of the statistic would take one loss from a rare state for evidence.
        deviance = 2 * xlogy(observed, observed / expected).sum()
        is_evident = len(observed) > 1 and chdtrc(len(observed) - 1, deviance) < EVIDENT
        return LossEstimate(LogWeights(np.linspace(*overview.window, STRETCHES + 1), logs), bool(is_evident))
