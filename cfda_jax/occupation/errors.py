"""The variances of the Aalen-Johansen estimate, from a pass that sums the jackknife by groups."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from cfda_jax.covariates.groups import BatchGroups, error_weights
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.chunks import Footprint
from cfda_jax.engine.runner import Runner
from cfda_jax.follow_up.overview import MAX_GROUPS
from cfda_jax.follow_up.processes import total_of
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.follow_up.subcohorts import FollowUp, Timeline
from cfda_jax.kernels.censoring.bridged_jackknife import BRIDGED_INFLUENCE, Estimands, slopes_of
from cfda_jax.kernels.censoring.grid import LEAST_ROOM, MOST_RUNS
from cfda_jax.kernels.censoring.jackknife import (
    GROUP_SUMS,
    Grouping,
    GroupLayout,
    StratumOffset,
    add_stratum,
    jackknife_of,
    stratum_greenwood,
)

# The jackknife is taken at as many steps as so many numbers leave room for in the groups' sums, but at no fewer than
# the least. If that is a quarter of all steps, it is taken at all.
MAX_GROUP_NUMBERS = 1 << 21
LEAST_ANCHORS = 17
# With gaps it is taken on a grid of so many steps, at as many as so many slopes in all leave room for.
BRIDGED_STEPS = 65
ALL_SLOPES = 1 << 26
LEAST_BRIDGED_ANCHORS = 4
SMOOTH_ANCHORS = 15
# Its cost grows with the fourth power of the states, so more than so many get the smallest grid.
MANY_STATES = 12
# So many estimands share a pass, if their slopes are no more than so many numbers.
ESTIMANDS_AT_ONCE = 32
SLOPES_AT_ONCE = 1 << 23


def _anchors(n_steps: int, n_groups: int, n_states: int) -> np.ndarray:
    count = max(LEAST_ANCHORS, MAX_GROUP_NUMBERS // (n_groups * n_states))
    if n_steps <= 4 * count:
        return np.arange(n_steps)
    return np.unique(np.linspace(0, n_steps - 1, count).round().astype(int))


def _cells(n_anchors: int, n_groups: int, n_states: int) -> GroupLayout:
    """Large cohorts fill the usual room. Small ones need less, and those with an anchor at every step more."""
    usual = max(MAX_GROUP_NUMBERS // n_states, LEAST_ANCHORS * MAX_GROUPS)
    room = next(room for room in (usual // 8, usual, 4 * usual) if room >= n_anchors * n_groups)
    return GroupLayout(n_anchors, n_groups, room, MAX_GROUPS)


class AtAnchors(NamedTuple):
    """The jackknife's variances at some steps, and Greenwood's at all."""

    anchors: Int[np.ndarray, " anchor"]
    jackknife: Float[np.ndarray, "anchor state"]
    of_times: Float[np.ndarray, " state"]
    greenwood: Float[np.ndarray, "step state"]


def _grouping(records: Records, assign_groups: BatchGroups) -> Grouping:
    return Grouping(assign_groups(records).astype(np.int32), error_weights(records))


def _offsets(runner: Runner, follow_up: FollowUp, estimate: ProductLimit, anchors: np.ndarray) -> list[StratumOffset]:
    cohort = estimate.occupation(runner)
    spare = len(estimate.tensors[0]) - len(cohort.probabilities)
    offsets = []
    for part, chains in zip(follow_up.subcohorts, estimate.stratum_estimates, strict=True):
        stratum = chains.occupation(runner)
        laws = np.pad(stratum.probabilities - cohort.probabilities, ((0, spare), (0, 0)))
        times = stratum.occupied - cohort.occupied
        offsets.append(StratumOffset(part.weight, follow_up.overview.weight, laws, laws[anchors], times))
    return offsets


def _without_gaps(runner: Runner, follow_up: FollowUp, estimate: ProductLimit) -> AtAnchors:
    overview = follow_up.overview
    assignment = overview.group_assignment()
    sizes = overview.processes.sizes
    anchors = _anchors(len(estimate.grid.times), assignment.n_groups, sum(sizes))
    filled = np.pad(anchors, (0, len(estimate.tensors[0]) - len(anchors)), mode="edge")
    cells = _cells(len(anchors), assignment.n_groups, sum(sizes))
    footprint = Footprint(16 + 8 * max(sizes), 1)
    grouping = partial(_grouping, assign_groups=assignment.start_pass(overview.first))

    influence = None
    offsets = _offsets(runner, follow_up, estimate, filled)
    for part, chains, offset in zip(follow_up.subcohorts, estimate.stratum_estimates, offsets, strict=True):
        knife = runner.call(jackknife_of, *chains.tensors, filled)
        sums = total_of(runner, part.data, overview.processes, GROUP_SUMS, (knife, cells), footprint, grouping)
        influence, squares = runner.call(add_stratum, influence, sums, knife, cells, offset)

    with runner.scope():
        variances = jax.device_get(squares)
    return AtAnchors(anchors, variances.at_anchors[: len(anchors)], variances.of_times, variances.greenwood)


def _bridged_variances(
    runner: Runner, follow_up: FollowUp, timeline: Timeline, step_weights: Float[np.ndarray, "row step"], lot: int
) -> Float[np.ndarray, "row state"]:
    """Give the variances of these weighted sums of each state's probabilities. A `lot` of them shares a pass."""
    overview = follow_up.overview
    coding = timeline.clocks[0].coding
    tallies = follow_up.tallies(timeline)
    laws = follow_up.estimate_from(timeline, tallies).occupation(runner).by_process
    laws = np.pad(laws, ((0, step_weights.shape[1] - len(laws)), (0, 0), (0, 0)))
    count = len(step_weights) * coding.n_local

    variances = []
    for numbers in np.resize(np.arange(count), (-(-count // lot), lot)):
        rows, states = np.divmod(numbers, coding.n_local)
        estimands = Estimands(step_weights[rows], states)
        assignment = overview.group_assignment()
        groups = np.zeros(next_power_of_two(assignment.n_groups))
        grouping = partial(_grouping, assign_groups=assignment.start_pass(overview.first))
        footprint = Footprint(16 + 2 * lot, lot)
        influence = 0
        for part, tally, clock in zip(follow_up.subcohorts, tallies, timeline.clocks, strict=True):
            slopes = runner.call(slopes_of, tally.seen, clock, estimands, part.weight, overview.weight, laws)
            inputs = slopes, groups
            influence += total_of(runner, part.data, overview.processes, BRIDGED_INFLUENCE, inputs, footprint, grouping)
        variances.append(np.square(influence).sum(axis=0))
    by_process = np.hstack(variances)[:, :count].reshape(-1, len(step_weights), coding.n_local)
    return coding.in_cohort_states(by_process.swapaxes(0, 1))


def _with_gaps(runner: Runner, follow_up: FollowUp, estimate: ProductLimit) -> AtAnchors:
    """Each variance takes a derivative through all gaps, so the jackknife is taken on a coarse grid."""
    overview = follow_up.overview
    most_steps = BRIDGED_STEPS if max(overview.processes.sizes) <= MANY_STATES else LEAST_ROOM + 1
    timeline = follow_up.timeline(overview.grid(most_steps))
    steps, coding = timeline.clocks[0][:2]
    n_steps = len(timeline.grid.times)
    numbers_per_estimand = 2 * MOST_RUNS * len(steps.times) * coding.states.size * coding.n_local
    # Waves differ in how much of them is missing, whereas in continuous time the gaps' share changes slowly.
    wanted = n_steps if n_steps == len(estimate.grid.times) else SMOOTH_ANCHORS
    n_anchors = np.clip(
        ALL_SLOPES // (numbers_per_estimand * coding.n_local), LEAST_BRIDGED_ANCHORS, max(wanted, LEAST_BRIDGED_ANCHORS)
    )
    coarse_anchors = np.unique(np.linspace(0, n_steps - 1, n_anchors).round().astype(int))
    step_weights = np.vstack([np.eye(len(steps.times))[coarse_anchors], np.diff(steps.edges)])
    lot = int(np.clip(SLOPES_AT_ONCE // numbers_per_estimand, 1, ESTIMANDS_AT_ONCE))
    variances = _bridged_variances(runner, follow_up, timeline, step_weights, lot)

    anchors = estimate.grid.step_at(timeline.grid.times[coarse_anchors])
    offsets = _offsets(runner, follow_up, estimate, anchors[:1])
    pairs = zip(estimate.stratum_estimates, offsets, strict=True)
    greenwood = sum(runner.run(stratum_greenwood, *chains.tensors, offset) for chains, offset in pairs)
    return AtAnchors(anchors, variances[:-1], variances[-1], np.asarray(greenwood))


def jackknife_variances(
    runner: Runner, follow_up: FollowUp, estimate: ProductLimit
) -> tuple[Float[np.ndarray, "step state"], Float[np.ndarray, " state"]]:
    """Give the variances of the probabilities, and those of the expected times."""
    overview = follow_up.overview
    n_steps = len(estimate.grid.times)
    at_anchors = _with_gaps if overview.has_gaps else _without_gaps
    anchors, jackknife, of_times, greenwood = at_anchors(runner, follow_up, estimate)
    variances = greenwood[:n_steps].copy()
    if not (overview.hidden or overview.weighted) and overview.units is None:
        return variances, of_times
    # Between anchors the variance follows Greenwood's, whose ratio to the jackknife's changes slowly.
    for curve, exact in zip(variances.T, jackknife.T, strict=True):
        known = curve[anchors] > 0
        if known.any():
            curve *= np.interp(np.arange(n_steps), anchors[known], exact[known] / curve[anchors][known])
        else:
            curve *= overview.squared_weights / overview.weight
    return variances, of_times
