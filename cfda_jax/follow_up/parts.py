"""A cohort in the parts within which being observed depends at most on the state, and the chains of these parts."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from cfda_jax.aliases import Label
from cfda_jax.data.drop_outs import DropOuts
from cfda_jax.data.records import Records
from cfda_jax.engine.processes import added_in_all
from cfda_jax.engine.resident import remembered, to_device
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of
from cfda_jax.errors import show, warn
from cfda_jax.follow_up.losses import Losses, LossEstimate
from cfda_jax.follow_up.overview import Grid, overview_of
from cfda_jax.follow_up.product_limit import EVENTS, ProductLimit, Stratified, clock_on, moving_states, product_limit
from cfda_jax.follow_up.strands import total_of
from cfda_jax.follow_up.strata import Strata, Stratum, learn_strata
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.grid import LogWeights
from cfda_jax.kernels.censoring.product_integral import TALLY, Tally

# A stratum is said to be unobserved where nobody is seen, although this share of it may still move.
UNSEEN_SHARE = 0.05
ByState = Literal["never", "if evident", "always"]
"""When weights make up for losses that depend on the state."""


class Part(NamedTuple):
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
    """Of all strata together."""


class FollowUp:
    """`observe` sees each batch. Being observed may depend on the `covariates`, and on those named in `censor`."""

    def __init__(
        self,
        runner: Runner,
        data: object,
        by_state: ByState,
        observe: Callable[[Records], None] = lambda records: None,
        covariates: Sequence[Label] = (),
        alone: bool = False,
    ) -> None:
        self._runner = runner
        self._data = data
        self._by_state = by_state
        self._alone = alone
        losses = Losses(runner, alone)
        drop_outs = DropOuts()

        def observe_all(records: Records) -> None:
            observe(records)
            drop_outs.observe(records)
            if by_state != "never":
                losses.observe(records)

        self.overview = overview = overview_of(data, observe_all, alone)
        drop_outs.warn()
        self.strata: Strata | None = None
        if overview.hidden and overview.censoring and (covariates or overview.censoring.depends_on):
            variables = dict.fromkeys(map(str, (*covariates, *overview.censoring.depends_on)))
            self.strata = learn_strata(data, list(variables), alone)
        if self.strata is None:
            self.parts = [Part(data, overview.weight, overview.n_counted, losses.estimate(overview))]
        else:
            self.parts = list(map(self._part, self._members(self.strata)))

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

        return remembered(data, "strata", (len(streams), strata.of_paths(data).tobytes()), sent)

    def _part(self, data: Iterable[Records]) -> Part:
        losses = Losses(self._runner, self._alone)

        def sizes(records: Records) -> tuple[float, int]:
            if self._by_state != "never":
                losses.observe(records)
            return float(records.weights.sum()), records.n_counted

        weight, count = added_in_all(map(sizes, batches_of(data)), self._alone)
        return Part(data, float(weight), int(count), losses.estimate(self.overview))

    def _log_weights(self, part: Part) -> LogWeights | None:
        return part.losses.log_weights if self._by_state == "always" else part.losses.for_chain

    def tally(self, data: object, clock: Clock) -> Tally:
        return total_of(self._runner, data, self.overview.strands, TALLY, clock, EVENTS)

    def timeline(self, grid: Grid) -> Timeline:
        strands = self.overview.strands
        pooled = None if self.strata is None else self.tally(self._data, clock_on(grid, strands))
        clocks = (clock_on(grid, strands, self._log_weights(part)) for part in self.parts)
        return Timeline(grid, [clock._replace(fallback=pooled and pooled.weights) for clock in clocks], pooled)

    def chains_from(self, timeline: Timeline, tallies: list[Tally], strict: bool) -> ProductLimit:
        """Given each part's tally."""
        grid, clocks, pooled = timeline
        if self.strata is None or pooled is None:
            return product_limit(self._runner, self.overview, grid, clocks[0], tallies[0], strict)
        estimate = product_limit(
            self._runner, self.overview, grid, clock_on(grid, self.overview.strands), pooled, strict
        )
        own = (
            ProductLimit.of(self.overview, grid, tally.weights, clock)
            for tally, clock in zip(tallies, clocks, strict=True)
        )
        weights = np.array([part.weight for part in self.parts])
        estimate = replace(estimate, stratified=Stratified(self.strata, weights, [part.chains for part in own]))
        self._warn_of_unseen(estimate, pooled, tallies)
        return estimate

    def chains(self, grid: Grid, strict: bool) -> tuple[ProductLimit, Tally]:
        """With the tally of the whole cohort. `strict` is that of `product_limit`."""
        timeline = self.timeline(grid)
        tallies = [self.tally(part.data, clock) for part, clock in zip(self.parts, timeline.clocks, strict=True)]
        return self.chains_from(timeline, tallies, strict), timeline.pooled or tallies[0]

    def _warn_of_unseen(self, estimate: ProductLimit, pooled: Tally, tallies: list[Tally]) -> None:
        times = estimate.grid.times
        moving = moving_states(pooled.counts)
        said = []
        for name, part, tally in zip(estimate.strata, estimate.parts, tallies, strict=True):
            followed = (tally.at_risk[1 : len(times)] * moving).sum(axis=-1)
            shares = (part.occupation(self._runner).own[:-1] * moving).sum(axis=-1)
            steps = np.flatnonzero(((followed == 0) & (shares > UNSEEN_SHARE)).any(axis=1))
            if len(steps):
                first, last = (show(float(f"{own:.4g}")) for own in times[[steps[0], steps[-1] + 1]])
                said.append(f"those with {name} between times {first} and {last}")
        if said:
            warn(
                f"Being observed depends on covariates, and nobody who may still move is seen among {'; '.join(said)}. "
                "There they are taken to move as the others do, which the data cannot confirm. Choose a window in "
                "which all are seen by paths.censor(end, start) (--censor), or leave them out."
            )
