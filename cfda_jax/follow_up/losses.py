"""How much more readily those in each state are lost to follow-up than the others."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc, xlogy

from cfda_jax.arrays import ratio
from cfda_jax.covariates.groups import has_frequencies
from cfda_jax.data.aliases import Label
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window
from cfda_jax.engine.feeds import cohort_feed
from cfda_jax.engine.passes import batch_total
from cfda_jax.engine.resident import cached_if_resident
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.totals import RunningTotal, add_by_key
from cfda_jax.follow_up.overview import Overview
from cfda_jax.follow_up.processes import EVENTS_FOOTPRINT, Processes
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.grid import LogWeights, Steps
from cfda_jax.kernels.censoring.product_integral import risk_sets
from cfda_jax.kernels.censoring.tallies import LOSSES
from cfda_jax.pytrees import Leaf

# Each state has a hazard of being lost in each of so many stretches of the window.
N_STRETCHES = 32
# It is shrunk towards the pooled hazard, which has the weight of so many losses.
PRIOR_LOSSES = 2.0
MAX_LOG_WEIGHT = 2.5
# A log-rank test with a p-value below this leaves no doubt that the losses depend on the state.
EVIDENT_P_VALUE = 1e-4


class LifeTable(NamedTuple):
    """The numbers of individuals from which the hazards of loss follow, by stretch of the window and by state."""

    lost: Float[Leaf, "step state"]
    exposure: Float[Leaf, "step state"]
    """The number at risk, in which someone who is lost during the step counts half."""
    jumps: Float[Leaf, "step state"]
    """The number who jump from the state."""


def _count_life_table(runner: Runner, records: Records, window: Window) -> LifeTable:
    """Make the life table of one batch, in its own states."""
    knots = np.linspace(*window, N_STRETCHES + 1)
    coding = Processes(records.states, (records.states,), with_none=False).coding(records.open_ends)
    clock = Clock(Steps.of(knots, knots, is_even=True), coding, has_frequencies=np.bool_(has_frequencies(records)))
    seen, lost = jax.device_get(batch_total(runner, cohort_feed(records, EVENTS_FOOTPRINT), LOSSES, clock))
    flows = seen.flows[..., 0]
    exposure = risk_sets(flows)[:, 0] + lost / 2
    return LifeTable(lost, exposure, jumps=flows[:, 0, :-1, :-1].sum(axis=-1))


class LossEstimate(NamedTuple):
    """The weights that would make up for the losses from each state, and whether they are evidently needed."""

    log_weights: LogWeights
    is_evident: bool


def _differ_by_state(n_lost: Float[np.ndarray, " state"], n_expected: Float[np.ndarray, " state"]) -> bool:
    """Tell whether a log-rank test leaves no doubt that the losses differ from those that a pooled hazard expects."""
    is_tested = n_expected > 0
    n_lost = n_lost[is_tested]
    n_expected = n_expected[is_tested]
    # Pearson's form of the statistic would take one loss from a rare state for evidence.
    deviance = 2 * xlogy(n_lost, n_lost / n_expected).sum()
    degrees_of_freedom = len(n_lost) - 1
    return degrees_of_freedom > 0 and bool(chdtrc(degrees_of_freedom, deviance) < EVIDENT_P_VALUE)


class Losses:
    """Collects the life table of the losses from each state, while a cohort's batches pass by.

    Paths that have not been through `censor` count only if their `window` is given.
    """

    def __init__(self, runner: Runner, window: Window | None = None) -> None:
        self._runner = runner
        self._window = window
        # Batches may differ in their states, so each state has its own array, of the life table's fields by stretch.
        self._by_state = RunningTotal[dict[Label, np.ndarray]]({}, add_by_key)

    def observe(self, records: Records) -> None:
        """Add a batch to the life table."""
        if self._window is None and records.censoring is not None:
            self._window = records.censoring.window
        if self._window is None or records.has_overlaps:
            return
        count = partial(_count_life_table, self._runner, records, self._window)
        life_table = cached_if_resident(records, "life table", self._window, count)
        by_state = np.stack(life_table).transpose(2, 0, 1)
        self._by_state.add(dict(zip(records.states, by_state, strict=True)))

    def _life_table(self, processes: Processes) -> LifeTable:
        """Give the whole cohort's life table. It stays empty for several processes, whose losses are not by state."""
        fields = np.zeros((len(LifeTable._fields), N_STRETCHES + 1, max(processes.sizes)))
        by_state = self._by_state.result()
        if len(processes.sets) == 1:
            for state, state_fields in by_state.items():
                fields[..., processes.states.index(state)] += state_fields
        return LifeTable(*fields)

    def estimate(self, overview: Overview) -> LossEstimate:
        """Estimate the weights, once all batches have been observed.

        The logarithm of a state's weight is the cumulative excess of its hazard of loss over the pooled one.
        """
        processes = overview.processes
        lost, exposure, jumps = self._life_table(processes)
        # Losses from a state that nobody leaves change no estimate, and would distort the others' hazard.
        is_transient = jumps.any(axis=0)
        lost = lost * is_transient
        pooled_hazards = ratio(lost.sum(axis=1), exposure @ is_transient)[:, None]
        expected = pooled_hazards * exposure

        hazard_ratios = (lost + PRIOR_LOSSES) / (expected + PRIOR_LOSSES)
        excess_hazards = pooled_hazards * (hazard_ratios - 1)
        log_weights = np.cumsum(excess_hazards, axis=0).clip(-MAX_LOG_WEIGHT, MAX_LOG_WEIGHT)
        by_process = log_weights[:, None].repeat(len(processes.sets), axis=1)
        knots = np.linspace(*overview.window, N_STRETCHES + 1)

        is_evident = _differ_by_state(lost.sum(axis=0), expected.sum(axis=0) * is_transient)
        return LossEstimate(LogWeights(knots, by_process), is_evident)
