"""A cohort's Aalen-Johansen (product-limit) estimate: its saved form, and the results that follow from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cfda_jax.data.censoring import censor
from cfda_jax.data.metadata import Censoring
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.runner import Runner
from cfda_jax.follow_up.grid import Grid
from cfda_jax.follow_up.occupancy import Occupancy
from cfda_jax.follow_up.overview import Overview
from cfda_jax.follow_up.processes import Processes
from cfda_jax.follow_up.strata import Strata
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.grid import LogWeights
from cfda_jax.kernels.censoring.product_integral import Occupation, covariances_over_time, occupation, transitions
from cfda_jax.kernels.components.strata import mixed_covariances, mixed_occupation, mixed_transitions


class StepChain(NamedTuple):
    """The flows from which one process's chain follows. Their last source and target is the unknown state."""

    flows: Float[np.ndarray, "step source target"]
    log_weights: Float[np.ndarray, "step state"] | None = None
    """The logarithms of the weights for losses that the flows were counted with."""
    fallback: Float[np.ndarray, "step source target"] | None = None
    """For a stratum, the whole cohort's flows."""


class Stratified(NamedTuple):
    """The chains of a cohort in which being observed depends on covariates."""

    strata: Strata
    weights: Float[np.ndarray, " stratum"]
    chains: list[list[StepChain]]
    """The chains by stratum and process."""


class ChainTensors(NamedTuple):
    """The chains of all processes, as the kernels take them."""

    flows: Float[np.ndarray, "step process source target"]
    clock: Clock


def clock_on(grid: Grid, processes: Processes, log_weights: LogWeights | None = None) -> Clock:
    """Give the clock of a grid. Its coding has closed ends, until `Batch.with_coding` replaces it."""
    steps = grid.steps()
    log_weights_by_step = None if log_weights is None else log_weights.at(steps.times)
    return Clock(steps, processes.coding(open_ends=False), log_weights_by_step)


def _codes_in_use(n_states: int) -> Int[np.ndarray, " source"]:
    """Give the indices of a process's states and of the unknown one, in a table that may have spare states between."""
    return np.append(np.arange(n_states), -1)


@dataclass(frozen=True, eq=False)
class ProductLimit:
    """The Aalen-Johansen chains of all processes of a cohort."""

    processes: Processes
    grid: Grid
    chains: list[StepChain]
    censoring: Censoring | None
    stratified: Stratified | None = None
    """If being observed depends on covariates, the estimates come from the strata, and `chains` only stand in."""

    @classmethod
    def of(
        cls, overview: Overview, grid: Grid, flows: Float[np.ndarray, "step process source target"], clock: Clock
    ) -> "ProductLimit":
        """Take a kernel's table of flows, without its spare steps and states."""
        n_steps = len(grid.times)
        chains = []
        for process, n_states in enumerate(overview.processes.sizes):
            codes = _codes_in_use(n_states)
            process_flows = flows[:n_steps, process][:, codes][:, :, codes]
            log_weights = None if clock.log_weights is None else clock.log_weights[:n_steps, process, :n_states]
            chains.append(StepChain(process_flows, log_weights))
        return cls(overview.processes, grid, chains, overview.censoring)

    @cached_property
    def tensors(self) -> ChainTensors:
        """The chains in one padded table, with their clock."""
        clock = clock_on(self.grid, self.processes)
        n_steps = len(self.grid.times)
        n_padded_steps = len(clock.steps.times)
        n_processes, n_local = clock.coding.states.shape
        flows = np.zeros((n_padded_steps, n_processes, n_local + 1, n_local + 1))
        fallback = np.zeros(flows.shape)
        log_weights = np.zeros((n_padded_steps, n_processes, n_local))

        for process, chain in enumerate(self.chains):
            n_states = chain.flows.shape[1] - 1
            codes = _codes_in_use(n_states)
            flows[:n_steps, process, codes[:, None], codes] = chain.flows
            if chain.fallback is not None:
                fallback[:n_steps, process, codes[:, None], codes] = chain.fallback
            if chain.log_weights is not None:
                log_weights[:n_steps, process, :n_states] = chain.log_weights

        # Either all chains have these or none has.
        if self.chains[0].log_weights is not None:
            clock = clock._replace(log_weights=log_weights)
        if self.chains[0].fallback is not None:
            clock = clock._replace(fallback=fallback)
        return ChainTensors(flows, clock)

    @property
    def strata(self) -> tuple[str, ...]:
        """The names of the strata, if there are any."""
        return () if self.stratified is None else self.stratified.strata.names

    @cached_property
    def stratum_estimates(self) -> list["ProductLimit"]:
        """The estimate of each stratum, in which the whole cohort's chains stand in. Without strata it is this one."""
        if self.stratified is None:
            return [self]
        estimates = []
        for stratum_chains in self.stratified.chains:
            pairs = zip(stratum_chains, self.chains, strict=True)
            chains = [chain._replace(fallback=pooled.flows) for chain, pooled in pairs]
            estimates.append(replace(self, chains=chains, stratified=None))
        return estimates

    def by_stratum(self, records: Records, compute_rows: Callable[["ProductLimit", Records], np.ndarray]) -> np.ndarray:
        """Give a row for each path, which `compute_rows` makes from the estimate of the path's stratum."""
        if self.stratified is None:
            return compute_rows(self, records)
        path_strata = self.stratified.strata.of_paths(records)
        rows_by_stratum = []
        for stratum in np.unique(path_strata):
            members = records.take(np.flatnonzero(path_strata == stratum))
            rows_by_stratum.append(compute_rows(self.stratum_estimates[stratum], members))
        sorted_by_stratum = np.argsort(path_strata, kind="stable")
        return np.concatenate(rows_by_stratum)[np.argsort(sorted_by_stratum)]

    def occupation(self, runner: Runner) -> Occupation:
        """Give the state probabilities after each step, and their integrals. They are computed once."""
        cache = vars(self)  # A frozen dataclass takes no new attribute in the usual way.
        if "_occupation" not in cache:
            cache["_occupation"] = self._compute_occupation(runner)
        return cache["_occupation"]

    def _compute_occupation(self, runner: Runner) -> Occupation:
        if self.stratified is None:
            padded = runner.run(occupation, *self.tensors)
        else:
            by_stratum = [runner.run(occupation, *stratum.tensors).by_process for stratum in self.stratum_estimates]
            padded = runner.run(mixed_occupation, np.stack(by_stratum), self.stratified.weights, self.tensors.clock)
        n_steps = len(self.grid.times)
        return padded._replace(by_process=padded.by_process[:n_steps], probabilities=padded.probabilities[:n_steps])

    def occupancy(self, runner: Runner, weight: float) -> Occupancy:
        """Give the occupancy that a cohort of whole paths with this weight would have."""
        probabilities = self.occupation(runner).probabilities
        flows = np.diff(probabilities * weight, axis=0, prepend=0.0)
        # The counts serve only to tell where a state is empty.
        counts = np.diff(probabilities > 0, axis=0, prepend=0.0)
        return Occupancy(self.grid.breaks, flows, counts, self.grid.window)

    def covariances(
        self, runner: Runner, anchors: Int[np.ndarray, " anchor"]
    ) -> Float[np.ndarray, "anchor anchor state"]:
        """Compute Greenwood's covariance of each state's probability at any two of these steps."""
        n_anchors = len(anchors)
        strata = self.stratum_estimates
        within = [stratum._run_at(runner, covariances_over_time, anchors)[:n_anchors, :n_anchors] for stratum in strata]
        if self.stratified is None:
            return within[0]
        probabilities = np.stack([stratum.occupation(runner).probabilities[anchors] for stratum in strata])
        return runner.run(mixed_covariances, np.stack(within), probabilities, self.stratified.weights)

    def transitions(self, runner: Runner, anchors: Int[np.ndarray, "2"]) -> Float[np.ndarray, "process from to"]:
        """Compute each process's transition matrix from the first of two steps to the second."""
        strata = self.stratum_estimates
        matrices = [stratum._run_at(runner, transitions, anchors)[1] for stratum in strata]
        if self.stratified is None:
            return matrices[0]
        at_start = np.stack([stratum.occupation(runner).by_process[anchors[0]] for stratum in strata])
        return runner.run(mixed_transitions, np.stack(matrices), at_start, self.stratified.weights)

    def _run_at(self, runner: Runner, kernel: Callable[..., Any], anchors: Int[np.ndarray, " anchor"]) -> Any:
        """Run `kernel(flows, clock, anchors)`, with spare anchors so that similar calls share a program."""
        n_spare = next_power_of_two(len(anchors)) - len(anchors)
        return runner.run(kernel, *self.tensors, np.pad(anchors, (0, n_spare), mode="edge"))

    def censored(self, records: Records) -> Records:
        """Censor new paths as those of the fit were, unless they have been censored already."""
        if records.censoring:
            return records
        start, end = self.grid.window
        if self.censoring is None:
            return censor(records, end, start, absorbing=[], gaps="empty")
        absorbing = [state for state in records.states if state in self.censoring.absorbing]
        return censor(records, end, start, absorbing, self.censoring.gaps)
