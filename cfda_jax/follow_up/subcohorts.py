"""A cohort in the parts within which being observed depends at most on the state, and the chains of these parts."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from cfda_jax.data.aliases import Label
from cfda_jax.data.drop_outs import DropOuts
from cfda_jax.data.records import Records
from cfda_jax.engine.resident import cached_if_resident, to_device
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of
from cfda_jax.engine.totals import sum_over_batches
from cfda_jax.errors import identifying, show, warn
from cfda_jax.follow_up.losses import Losses, LossEstimate
from cfda_jax.follow_up.overview import Grid, overview_of
from cfda_jax.follow_up.processes import total_of
from cfda_jax.follow_up.product_limit import (
    EVENTS,
    UNSEEN_SHARE,
    ProductLimit,
    Stratified,
    check_follow_up,
    clock_on,
    moving_states,
)
from cfda_jax.follow_up.strata import Strata, Stratum, learn_strata
from cfda_jax.kernels.censoring.bridges import completed_flows, longest_gap_at_jumps
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.grid import LogWeights
from cfda_jax.kernels.censoring.tallies import TALLY, Tally

# The length of the gaps that sit at the jumps is found on a grid of at most so many steps.
GAP_STEPS = 513
ByState = Literal["never", "if evident", "always"]
"""When weights make up for losses that depend on the state."""


class Subcohort(NamedTuple):
    """A stratum, or the whole cohort."""

    data: object
    weight: float
    n_counted: int
    losses: LossEstimate


class Timeline(NamedTuple):
    grid: Grid
    clocks: list[Clock]
    """One for each part."""
    pooled: Tally | None
    """The tally of all strata together. Its completed flows are the clocks' fallback."""


class FollowUp:
    """`observe` sees each batch. Being observed may depend on the `covariates`, and on those named in `censor`."""

    def __init__(
        self,
        runner: Runner,
        data: object,
        by_state: ByState,
        observe: Callable[[Records], None] = lambda records: None,
        covariates: Sequence[Label] = (),
    ) -> None:
        self._runner = runner
        self._data = data
        self._by_state = by_state
        losses = Losses(runner)
        drop_outs = DropOuts()

        def observe_all(records: Records) -> None:
            observe(records)
            drop_outs.observe(records)
            if by_state != "never":
                losses.observe(records)

        self.overview = overview = overview_of(data, observe_all)
        drop_outs.refuse_if_doubtful()
        if by_state != "never" and overview.hidden and overview.censoring is None:
            # The window of such paths is known only now.
            losses = Losses(runner, overview.window)
            for records in batches_of(data):
                losses.observe(records)
        self.strata: Strata | None = None
        if overview.hidden and overview.censoring and (covariates or overview.censoring.depends_on):
            variables = dict.fromkeys(map(str, (*covariates, *overview.censoring.depends_on)))
            self.strata = learn_strata(data, list(variables))
        if self.strata is None:
            self.subcohorts = [Subcohort(data, overview.weight, overview.n_counted, losses.estimate(overview))]
        else:
            self.subcohorts = list(map(self._part, self._members(self.strata)))

    def _members(self, strata: Strata) -> Sequence[Iterable[Records]]:
        """The batches of each stratum. Those of a cohort on the device lie there too, for the next fit as well."""
        data = self._data
        streams = [Stratum(data, strata, number) for number in range(len(strata.names))]
        if not isinstance(data, Records):
            return streams
        if not data.on_device:
            return list(map(list, streams))

        def sent() -> list[list[Records]]:
            return [[to_device(self._runner, records) for records in stream] for stream in streams]

        return cached_if_resident(data, "strata", (len(streams), strata.of_paths(data).tobytes()), sent)

    def _part(self, data: Iterable[Records]) -> Subcohort:
        losses = Losses(self._runner)

        def sizes(records: Records) -> tuple[float, int]:
            if self._by_state != "never":
                losses.observe(records)
            return float(records.weights.sum()), records.n_counted

        weight, count = sum_over_batches(sizes, batches_of(data))
        return Subcohort(data, float(weight), int(count), losses.estimate(self.overview))

    def _log_weights(self, part: Subcohort) -> LogWeights | None:
        return part.losses.log_weights if self._by_state == "always" else part.losses.for_chain

    def tally(self, data: object, clock: Clock) -> Tally:
        return total_of(self._runner, data, self.overview.processes, TALLY, clock, EVENTS)

    def _clock(self, grid: Grid, log_weights: LogWeights | None = None) -> Clock:
        overview = self.overview
        clock = clock_on(grid, overview.processes, log_weights)
        has_gaps = np.True_ if overview.has_gaps else None
        return clock._replace(has_frequencies=np.bool_(overview.has_frequencies), has_gaps=has_gaps)

    def _completed(self, tally: Tally, clock: Clock) -> np.ndarray:
        if tally.seen.bridges is None:
            return tally.seen.flows
        return self._runner.run(completed_flows, *tally.seen, clock._replace(fallback=None))

    def timeline(self, grid: Grid) -> Timeline:
        clocks = [self._clock(grid, self._log_weights(part)) for part in self.subcohorts]
        if self.strata is None:
            return Timeline(grid, clocks, None)
        pooled = self.tally(self._data, self._clock(grid))
        fallback = self._completed(pooled, self._clock(grid))
        return Timeline(grid, [clock._replace(fallback=fallback) for clock in clocks], pooled)

    def tallies(self, timeline: Timeline) -> list[Tally]:
        return [self.tally(part.data, clock) for part, clock in zip(self.subcohorts, timeline.clocks, strict=True)]

    @cached_property
    def longest_closed(self) -> Float[np.ndarray, " part"] | None:
        """The length up to which each part's gaps sit at the jumps, or None if there are no gaps."""
        if not self.overview.has_gaps:
            return None
        clock = self._clock(self.overview.grid(GAP_STEPS))
        tallies = (self.tally(part.data, clock) for part in self.subcohorts)
        return np.array([self._runner.run(longest_gap_at_jumps, *tally.seen, clock) for tally in tallies])

    def unbridged(self, estimate: ProductLimit) -> list[tuple[np.ndarray, Clock]]:
        """Give each part's flows and clock if nobody is at risk in a gap, but those at the jumps are closed."""
        tensors = [part.tensors for part in estimate.stratum_estimates]
        if self.longest_closed is None:
            return tensors
        unbridged = []
        for part, (_, clock), longest in zip(self.subcohorts, tensors, self.longest_closed, strict=True):
            closing = clock._replace(longest_closed=longest)
            unbridged.append((self.tally(part.data, closing).seen.flows, closing))
        return unbridged

    def estimate_from(self, timeline: Timeline, tallies: list[Tally]) -> ProductLimit:
        """Estimate the chains from each part's tally, without checks."""
        grid, clocks, _ = timeline
        estimates = [
            ProductLimit.of(self.overview, grid, self._completed(tally, clock), clock)
            for tally, clock in zip(tallies, clocks, strict=True)
        ]
        if self.strata is None:
            return estimates[0]
        assert clocks[0].fallback is not None
        pooled = ProductLimit.of(self.overview, grid, clocks[0].fallback, self._clock(grid))
        weights = np.array([part.weight for part in self.subcohorts])
        return replace(pooled, stratified=Stratified(self.strata, weights, [part.chains for part in estimates]))

    def chains_from(self, timeline: Timeline, tallies: list[Tally], strict: bool) -> ProductLimit:
        """Estimate the chains, and check that enough individuals are followed. `strict` is `check_follow_up`'s."""
        estimate = self.estimate_from(timeline, tallies)
        check_follow_up(self._runner, self.overview, estimate, timeline.pooled or tallies[0], strict)
        if timeline.pooled is not None:
            self._warn_of_unseen(estimate, timeline.pooled, tallies)
        return estimate

    def chains(self, grid: Grid, strict: bool) -> tuple[ProductLimit, Tally]:
        """Give the checked estimate, with the tally of the whole cohort."""
        timeline = self.timeline(grid)
        tallies = self.tallies(timeline)
        return self.chains_from(timeline, tallies, strict), timeline.pooled or tallies[0]

    def _warn_of_unseen(self, estimate: ProductLimit, pooled: Tally, tallies: list[Tally]) -> None:
        times = estimate.grid.times
        moving = moving_states(pooled.counts)
        said = []
        for name, part, tally in zip(estimate.strata, estimate.stratum_estimates, tallies, strict=True):
            followed = (tally.at_risk[1 : len(times)] * moving).sum(axis=-1)
            shares = (part.occupation(self._runner).by_process[:-1] * moving).sum(axis=-1)
            steps = np.flatnonzero(((followed < 0.5) & (shares > UNSEEN_SHARE)).any(axis=1))
            if len(steps):
                first, last = (show(float(f"{own:.4g}")) for own in times[[steps[0], steps[-1] + 1]])
                said.append(f"those with {identifying(name)} between times {first} and {last}")
        if said:
            warn(
                f"Being observed depends on covariates, and nobody who may still move is seen among {'; '.join(said)}. "
                "There the data cannot confirm the estimate, which rests on the others and on later records. Choose "
                "a window in which all are seen by paths.censor(end, start) (--censor), or leave them out."
            )
