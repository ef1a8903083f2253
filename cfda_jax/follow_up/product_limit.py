"""A cohort's Aalen-Johansen chains: their checks, their results and their saved form."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cfda_jax.data.censoring import censor
from cfda_jax.data.metadata import Censoring
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.chunks import Footprint
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, show, warn
from cfda_jax.follow_up.occupancy import Occupancy
from cfda_jax.follow_up.overview import Grid, Overview
from cfda_jax.follow_up.processes import Processes
from cfda_jax.follow_up.strata import Strata
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.grid import LogWeights
from cfda_jax.kernels.censoring.product_integral import (
    Occupation,
    covariances_over_time,
    occupation,
    transitions,
)
from cfda_jax.kernels.censoring.tallies import Tally
from cfda_jax.kernels.components.strata import mixed_covariances, mixed_occupation, mixed_transitions

# With fewer individuals under observation, a fit warns.
FEW_OBSERVED = 10
# It matters that nobody is seen if this share of a cohort or stratum may still move.
UNSEEN_SHARE = 0.05
# A gap that hides everyone for over this share of the window is worth a warning.
LONG_GAP = 1 / 3
EVENTS = Footprint(per_record=16, per_path=1)


class StepChain(NamedTuple):
    """One process. The last source and target of `flows` is unknown."""

    flows: Float[np.ndarray, "step source target"]
    log_weights: Float[np.ndarray, "step state"] | None = None
    """Those that the flows were counted with."""
    fallback: Float[np.ndarray, "step source target"] | None = None
    """For a stratum, the whole cohort's flows."""


class Stratified(NamedTuple):
    strata: Strata
    weights: Float[np.ndarray, " stratum"]
    chains: list[list[StepChain]]
    """By stratum and process."""


@dataclass(frozen=True, eq=False)
class ProductLimit:
    """The chains of all processes of a cohort."""

    processes: Processes
    grid: Grid
    chains: list[StepChain]
    censoring: Censoring | None
    stratified: Stratified | None = None
    """If being observed depends on covariates, the estimates come from the strata, and `chains` only stand in."""

    @classmethod
    def of(cls, overview: Overview, grid: Grid, flows: np.ndarray, clock: Clock) -> "ProductLimit":
        """From a kernel's table, without its spare steps and states."""
        count = len(grid.times)
        chains = []
        for number, size in enumerate(overview.processes.sizes):
            slots = np.append(np.arange(size), -1)
            logs = None if clock.log_weights is None else clock.log_weights[:count, number, :size]
            chains.append(StepChain(flows[:count, number][:, slots][:, :, slots], logs))
        return cls(overview.processes, grid, chains, overview.censoring)

    @cached_property
    def tensors(self) -> tuple[Float[np.ndarray, "step process source target"], Clock]:
        """As the kernels take them."""
        clock = clock_on(self.grid, self.processes)
        count = len(self.grid.times)
        shape = len(clock.steps.times), *clock.coding.states.shape
        flows, fallback = np.zeros((2, *shape[:2], shape[2] + 1, shape[2] + 1))
        logs = np.zeros(shape)
        for number, own in enumerate(self.chains):
            slots = np.append(np.arange(own.flows.shape[1] - 1), -1)
            flows[:count, number, slots[:, None], slots] = own.flows
            fallback[:count, number, slots[:, None], slots] = 0 if own.fallback is None else own.fallback
            logs[:count, number, slots[:-1]] = 0 if own.log_weights is None else own.log_weights
        first = self.chains[0]
        clock = clock if first.log_weights is None else clock._replace(log_weights=logs)
        return flows, clock if first.fallback is None else clock._replace(fallback=fallback)

    @property
    def strata(self) -> tuple[str, ...]:
        return self.stratified.strata.names if self.stratified else ()

    @cached_property
    def stratum_estimates(self) -> list["ProductLimit"]:
        """The estimate of each stratum, or else this one."""

        def part(chains: list[StepChain]) -> ProductLimit:
            pairs = zip(chains, self.chains, strict=True)
            return replace(self, chains=[own._replace(fallback=pooled.flows) for own, pooled in pairs], stratified=None)

        return list(map(part, self.stratified.chains)) if self.stratified else [self]

    def by_stratum(self, records: Records, result: Callable[["ProductLimit", Records], np.ndarray]) -> np.ndarray:
        """A row for each path, from the estimate of its stratum."""
        if self.stratified is None:
            return result(self, records)
        numbers = self.stratified.strata.of_paths(records)
        found = [
            result(self.stratum_estimates[own], records.take(np.flatnonzero(numbers == own)))
            for own in np.unique(numbers)
        ]
        return np.concatenate(found)[np.argsort(np.argsort(numbers, kind="stable"))]

    def occupation(self, runner: Runner) -> Occupation:
        if "_occupation" not in vars(self):
            count = len(self.grid.times)
            if self.stratified is None:
                found = runner.run(occupation, *self.tensors)
            else:
                laws = np.stack([runner.run(occupation, *own.tensors).by_process for own in self.stratum_estimates])
                found = runner.run(mixed_occupation, laws, self.stratified.weights, self.tensors[1])
            vars(self)["_occupation"] = found._replace(
                by_process=found.by_process[:count], probabilities=found.probabilities[:count]
            )
        return vars(self)["_occupation"]

    def occupancy(self, runner: Runner, weight: float) -> Occupancy:
        """As a whole cohort of this weight would have it."""
        laws = self.occupation(runner).probabilities
        flows, counts = (np.diff(own, axis=0, prepend=0.0) for own in (laws * weight, laws > 0))
        return Occupancy(self.grid.breaks, flows, counts, self.grid.window)

    def covariances(self, runner: Runner, anchors: np.ndarray) -> Float[np.ndarray, "anchor anchor state"]:
        """Greenwood's, of each state's probability at two of these steps."""
        count = len(anchors)
        each = [
            own._at_anchors(runner, covariances_over_time, anchors)[:count, :count] for own in self.stratum_estimates
        ]
        if self.stratified is None:
            return each[0]
        laws = np.stack([own.occupation(runner).probabilities[anchors] for own in self.stratum_estimates])
        return runner.run(mixed_covariances, np.stack(each), laws, self.stratified.weights)

    def transitions(self, runner: Runner, anchors: np.ndarray) -> Float[np.ndarray, "process from to"]:
        """From the first of two steps to the second."""
        each = [own._at_anchors(runner, transitions, anchors)[1] for own in self.stratum_estimates]
        if self.stratified is None:
            return each[0]
        laws = np.stack([own.occupation(runner).by_process[anchors[0]] for own in self.stratum_estimates])
        return runner.run(mixed_transitions, np.stack(each), laws, self.stratified.weights)

    def _at_anchors(self, runner: Runner, function: Callable[..., Any], anchors: np.ndarray) -> Any:
        """`function(flows, clock, anchors)`, with spare anchors so that similar calls share a program."""
        spare = next_power_of_two(len(anchors)) - len(anchors)
        return runner.run(function, *self.tensors, np.pad(anchors, (0, spare), mode="edge"))

    def censored(self, records: Records) -> Records:
        """New paths, censored as those of the fit were unless they have been censored already."""
        start, end = self.grid.window
        if records.censoring:
            return records
        absorbing = [label for label in records.states if self.censoring and label in self.censoring.absorbing]
        return censor(records, end, start, absorbing, self.censoring.gaps if self.censoring else "empty")


def clock_on(grid: Grid, processes: Processes, log_weights: LogWeights | None = None) -> Clock:
    steps = grid.steps()
    return Clock(steps, processes.coding(False), None if log_weights is None else log_weights.at(steps.times))


def check_follow_up(runner: Runner, overview: Overview, estimate: ProductLimit, tally: Tally, strict: bool) -> None:
    """`strict` refuses a window that nobody is observed in, where the probabilities would only be carried on."""
    grid = estimate.grid
    for number in range(len(estimate.chains)):
        counts = tally.counts[:, number]
        if not counts[0].any():
            first = grid.times[counts.any(axis=(1, 2)).argmax()]
            raise DataError(
                f"Nobody is observed at {show(grid.times[0])}, where the window starts.",
                f"Start it later, as with paths.censor(end, start={show(first)}).",
                f"Start it later, as with --censor-start {show(first)}.",
            )
        if not overview.hidden:
            continue
        moving = moving_states(counts)
        shares = estimate.occupation(runner).by_process[:-1, number] @ moving
        at_risk = tally.at_risk[1 : len(grid.times), number]
        followed = at_risk @ moving + tally.in_bridges[1 : len(grid.times), number]
        if _check_numbers_at_risk(overview.n_individuals, grid, shares, followed, strict):
            break
        seen_before = (at_risk + counts[1 : len(grid.times), :-1, -1]) @ moving
        if _warn_of_long_gap(grid, (seen_before < 0.5) & (followed > 0.5) & (shares > UNSEEN_SHARE)):
            break


def moving_states(counts: Float[np.ndarray, "step *process source target"]) -> Bool[np.ndarray, "*process state"]:
    """Those in a state that is entered and never left say nothing about the others."""
    jumps = counts.sum(axis=0)[..., :-1, :-1]
    return jumps.any(axis=-1) | ~jumps.any(axis=-2)


def _warn_of_long_gap(grid: Grid, is_unseen: Bool[np.ndarray, " step-1"]) -> bool:
    edges = np.flatnonzero(np.diff(is_unseen, prepend=False, append=False))
    starts, ends = grid.times[edges[0::2]], grid.times[edges[1::2]]
    is_long = ends - starts > LONG_GAP * (grid.times[-1] - grid.times[0])
    if is_long.any():
        warn(
            f"Nobody who may still move is seen between times {show(starts[is_long][0])} and {show(ends[is_long][0])}. "
            "The changes across that gap count, but the data cannot tell when they were made."
        )
    return bool(is_long.any())


def _check_numbers_at_risk(n_paths: float, grid: Grid, share: np.ndarray, followed: np.ndarray, strict: bool) -> bool:
    """`share` is that of those who may still move before each step, and `followed` their number in it."""
    few = (followed < FEW_OBSERVED) & (share * n_paths > followed + 0.5) & (share > 0.01)
    if not few.any():
        return False
    nobody = few & (followed < 0.5)
    remedy = "Choose a window with more of them by paths.censor(end, start) (--censor)."
    if strict and (nobody & (share > UNSEEN_SHARE)).any():
        raise DataError(
            f"Nobody who may still move is observed after time {show(grid.times[nobody.argmax()])}.", remedy
        )
    none = f", and nobody after {show(grid.times[nobody.argmax()])}" if nobody.any() else ""
    warn(
        f"Under {FEW_OBSERVED} individuals who may still move are observed after time {show(grid.times[few.argmax()])}"
        f"{none}, so estimates are unreliable there. {remedy}"
    )
    return True
