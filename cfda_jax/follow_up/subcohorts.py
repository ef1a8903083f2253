"""Divides a cohort so that being observed depends at most on the state, and estimates the chains of each subcohort."""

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
from cfda_jax.follow_up.checks import check_follow_up, warn_of_unseen_strata
from cfda_jax.follow_up.grid import Grid
from cfda_jax.follow_up.losses import Losses, LossEstimate
from cfda_jax.follow_up.overview import overview_of
from cfda_jax.follow_up.processes import EVENTS_FOOTPRINT, total_of
from cfda_jax.follow_up.product_limit import ChainTensors, ProductLimit, Stratified, clock_on
from cfda_jax.follow_up.strata import Strata, Stratum, learn_strata
from cfda_jax.follow_up.tally import Tally
from cfda_jax.kernels.censoring.bridges import longest_gap_at_jumps
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.grid import LogWeights
from cfda_jax.kernels.censoring.tallies import IN_WEIGHTS, TALLY, SeenFlows

# The length of the gaps that sit at the jumps is found on a grid of at most so many steps.
GAP_STEPS = 513

ByState = Literal["never", "if evident", "always"]
"""When weights make up for losses that depend on the state."""


class Subcohort(NamedTuple):
    """The individuals who share a chain: a stratum, or the whole cohort if it has no strata."""

    data: object
    weight: float
    n_counted: int
    """The number of its paths with a positive weight."""
    losses: LossEstimate


class Timeline(NamedTuple):
    """A grid, with the clock on which each subcohort is counted there."""

    grid: Grid
    clocks: list[Clock]
    pooled: Tally | None
    """The tally of all strata together, if there are strata. Its completed flows are the clocks' fallback."""

    def cohort_tally(self, tallies: list[Tally]) -> Tally:
        """Give the tally of the whole cohort, given those of the subcohorts."""
        return tallies[0] if self.pooled is None else self.pooled


class CheckedEstimate(NamedTuple):
    """A cohort's chains, and the tally of the whole cohort against which they were checked."""

    estimate: ProductLimit
    tally: Tally


class FollowUp:
    """How a cohort was followed: its overview, its strata and its losses. Its chains can then be estimated on any grid.

    Making one reads the cohort, and `observe` sees each batch of the first pass. Being observed may depend on the
    `covariates`, and on those named in `censor`.
    """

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

        def observe_batch(records: Records) -> None:
            observe(records)
            drop_outs.observe(records)
            if by_state != "never":
                losses.observe(records)

        overview = overview_of(data, observe_batch)
        self.overview = overview
        drop_outs.refuse_if_doubtful()
        if by_state != "never" and overview.hidden and overview.censoring is None:
            # The window of paths that have not been through `censor` is known only now.
            losses = Losses(runner, overview.window)
            for records in batches_of(data):
                losses.observe(records)

        self.strata = self._find_strata(covariates)
        if self.strata is None:
            self.subcohorts = [Subcohort(data, overview.weight, overview.n_counted, losses.estimate(overview))]
        else:
            self.subcohorts = [self._describe_stratum(batches) for batches in self._batches_by_stratum(self.strata)]

    def _find_strata(self, covariates: Sequence[Label]) -> Strata | None:
        censoring = self.overview.censoring
        if censoring is None or not self.overview.hidden:
            return None
        names = [str(name) for name in (*covariates, *censoring.depends_on)]
        if not names:
            return None
        return learn_strata(self._data, list(dict.fromkeys(names)))

    def _batches_by_stratum(self, strata: Strata) -> Sequence[Iterable[Records]]:
        """Give the batches of each stratum. Those of a cohort on the device lie there too, for the next fit as well."""
        data = self._data
        streams = [Stratum(data, strata, number) for number in range(len(strata.names))]
        if not isinstance(data, Records):
            return streams
        if not data.on_device:
            return [list(stream) for stream in streams]

        def send(stream: Stratum) -> list[Records]:
            return [to_device(self._runner, records) for records in stream]

        membership = (len(streams), strata.of_paths(data).tobytes())
        return cached_if_resident(data, "strata", membership, lambda: [send(stream) for stream in streams])

    def _describe_stratum(self, batches: Iterable[Records]) -> Subcohort:
        """Find a stratum's size and its losses, in one pass."""
        losses = Losses(self._runner)

        def count_batch(records: Records) -> tuple[float, int]:
            if self._by_state != "never":
                losses.observe(records)
            return float(records.weights.sum()), records.n_counted

        weight, n_counted = sum_over_batches(count_batch, batches_of(batches))
        return Subcohort(batches, float(weight), int(n_counted), losses.estimate(self.overview))

    def chains(self, grid: Grid, strict: bool) -> CheckedEstimate:
        """Count the cohort on a grid, estimate its chains and check them. `strict` is as in `check_follow_up`."""
        timeline = self.timeline(grid)
        pairs = zip(self.subcohorts, timeline.clocks, strict=True)
        tallies = [self._tally(subcohort.data, clock) for subcohort, clock in pairs]
        return CheckedEstimate(self.chains_from(timeline, tallies, strict), timeline.cohort_tally(tallies))

    def timeline(self, grid: Grid) -> Timeline:
        """Give each subcohort's clock on a grid. With strata this takes a pass, for the flows that stand in."""
        clocks = [self._clock(grid, self._log_weights(subcohort)) for subcohort in self.subcohorts]
        if self.strata is None:
            return Timeline(grid, clocks, pooled=None)
        pooled = self._tally(self._data, self._clock(grid))
        return Timeline(grid, [clock._replace(fallback=pooled.completed) for clock in clocks], pooled)

    def seen_flows(self, timeline: Timeline) -> list[SeenFlows]:
        """Sum what was seen of each subcohort, in weights."""
        pairs = zip(self.subcohorts, timeline.clocks, strict=True)
        return [self._sum_flows(subcohort.data, clock).of_kind(IN_WEIGHTS) for subcohort, clock in pairs]

    def _estimate_from(self, timeline: Timeline, tallies: list[Tally]) -> ProductLimit:
        """Estimate the chains from each subcohort's tally, without checks."""
        grid = timeline.grid
        estimates = [
            ProductLimit.of(self.overview, grid, tally.completed, clock)
            for tally, clock in zip(tallies, timeline.clocks, strict=True)
        ]
        if self.strata is None:
            return estimates[0]
        pooled_flows = timeline.clocks[0].fallback
        assert pooled_flows is not None
        pooled = ProductLimit.of(self.overview, grid, pooled_flows, self._clock(grid))
        weights = np.array([subcohort.weight for subcohort in self.subcohorts])
        stratified = Stratified(self.strata, weights, [estimate.chains for estimate in estimates])
        return replace(pooled, stratified=stratified)

    def chains_from(self, timeline: Timeline, tallies: list[Tally], strict: bool) -> ProductLimit:
        """Estimate the chains from each subcohort's tally, and check that enough individuals are followed."""
        estimate = self._estimate_from(timeline, tallies)
        check_follow_up(self._runner, self.overview, estimate, timeline.cohort_tally(tallies), strict)
        if timeline.pooled is not None:
            warn_of_unseen_strata(self._runner, estimate, timeline.pooled, tallies)
        return estimate

    @cached_property
    def longest_closed(self) -> Float[np.ndarray, " subcohort"] | None:
        """The length up to which each subcohort's gaps sit at the jumps, or None if there are no gaps."""
        if not self.overview.has_gaps:
            return None
        clock = self._clock(self.overview.grid(GAP_STEPS))
        lengths = []
        for subcohort in self.subcohorts:
            seen = self._sum_flows(subcohort.data, clock).of_kind(IN_WEIGHTS)
            lengths.append(self._runner.run(longest_gap_at_jumps, seen.flows, seen.bridges, clock))
        return np.array(lengths)

    def unbridged(self, estimate: ProductLimit) -> list[ChainTensors]:
        """Give each subcohort's flows and clock if nobody is at risk in a gap, but those at the jumps are closed."""
        bridged = [stratum.tensors for stratum in estimate.stratum_estimates]
        if self.longest_closed is None:
            return bridged
        unbridged = []
        for subcohort, tensors, longest in zip(self.subcohorts, bridged, self.longest_closed, strict=True):
            clock = tensors.clock._replace(longest_closed=longest)
            seen = self._sum_flows(subcohort.data, clock).of_kind(IN_WEIGHTS)
            unbridged.append(ChainTensors(seen.flows, clock))
        return unbridged

    def _log_weights(self, subcohort: Subcohort) -> LogWeights | None:
        """Give the weights for a subcohort's losses, if its chain is to use them."""
        if self._by_state == "always" or subcohort.losses.is_evident:
            return subcohort.losses.log_weights
        return None

    def _clock(self, grid: Grid, log_weights: LogWeights | None = None) -> Clock:
        overview = self.overview
        return clock_on(grid, overview.processes, log_weights)._replace(
            has_frequencies=np.bool_(overview.has_frequencies),
            has_gaps=np.True_ if overview.has_gaps else None,
        )

    def _sum_flows(self, data: object, clock: Clock) -> SeenFlows:
        return total_of(self._runner, data, self.overview.processes, TALLY, clock, EVENTS_FOOTPRINT)

    def _tally(self, data: object, clock: Clock) -> Tally:
        return Tally.of(self._runner, self._sum_flows(data, clock), clock)
