"""The variances of the Aalen-Johansen estimate, by the infinitesimal jackknife.

The jackknife is summed by groups of individuals, and is taken at some of the steps, the anchors. Greenwood's formula
gives the variances their shape between these.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from cfda_jax.covariates.groups import GroupAssignment, error_weights
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import ceil_divide, next_power_of_two
from cfda_jax.engine.chunks import Footprint
from cfda_jax.engine.runner import Runner
from cfda_jax.follow_up.overview import MAX_GROUPS, Overview
from cfda_jax.follow_up.processes import total_of
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.follow_up.subcohorts import FollowUp, Timeline
from cfda_jax.kernels.censoring.bridged_jackknife import BRIDGED_INFLUENCE, Estimands, differentiate_estimands
from cfda_jax.kernels.censoring.grid import LEAST_ROOM, MOST_RUNS
from cfda_jax.kernels.censoring.jackknife import Grouping
from cfda_jax.kernels.censoring.variances import (
    GROUP_SUMS,
    GroupLayout,
    StratumOffset,
    add_stratum,
    stratum_greenwood,
    tabulate_jackknife,
)

# Without gaps, there are as many anchors as so many numbers leave room for in the groups' sums, but at least so many.
MAX_GROUP_NUMBERS = 1 << 21
MIN_ANCHORS = 17
# If the steps are at most so many times as many as that, every step is an anchor.
ALL_STEPS_FACTOR = 4
# A small cohort's sums are so many times smaller than the usual ones.
SMALL_COHORT_FACTOR = 8

# With gaps, the jackknife is taken on a grid of so many steps.
BRIDGED_STEPS = 65
# Its cost grows with the fourth power of the states, so more than so many get the smallest grid.
MANY_STATES = 12
# There are as many anchors as leave all gradients at most so many numbers, but at least so many.
MAX_GRADIENT_NUMBERS = 1 << 26
MIN_BRIDGED_ANCHORS = 4
# So many anchors are enough in continuous time.
SMOOTH_ANCHORS = 15
# So many estimands share a pass, if their gradients are no more than so many numbers.
MAX_ESTIMANDS_PER_PASS = 32
MAX_GRADIENT_NUMBERS_PER_PASS = 1 << 23


class OccupationVariances(NamedTuple):
    """The variances of the state probabilities after each step, and of the expected time in each state."""

    of_probabilities: Float[np.ndarray, "step state"]
    of_times: Float[np.ndarray, " state"]


class _AnchorVariances(NamedTuple):
    """The jackknife's variances at some steps, and Greenwood's at all."""

    anchors: Int[np.ndarray, " anchor"]
    jackknife: Float[np.ndarray, "anchor state"]
    of_times: Float[np.ndarray, " state"]
    greenwood: Float[np.ndarray, "step state"]


def jackknife_variances(runner: Runner, follow_up: FollowUp, estimate: ProductLimit) -> OccupationVariances:
    """Compute the variances of the probabilities, and those of the expected times."""
    overview = follow_up.overview
    if overview.has_gaps:
        at_anchors = _variances_with_gaps(runner, follow_up, estimate)
    else:
        at_anchors = _variances_without_gaps(runner, follow_up, estimate)

    n_steps = len(estimate.grid.times)
    variances = at_anchors.greenwood[:n_steps].copy()
    is_greenwood_exact = not overview.hidden and not overview.weighted and overview.units is None
    if is_greenwood_exact:
        return OccupationVariances(variances, at_anchors.of_times)

    # Between anchors the variance follows Greenwood's, whose ratio to the jackknife's changes slowly.
    for state in range(variances.shape[1]):
        greenwood = variances[at_anchors.anchors, state]
        has_ratio = greenwood > 0
        if has_ratio.any():
            ratios = at_anchors.jackknife[has_ratio, state] / greenwood[has_ratio]
            variances[:, state] *= np.interp(np.arange(n_steps), at_anchors.anchors[has_ratio], ratios)
        else:
            # Greenwood's formula takes the weights as frequencies, and this puts Kish's size in place of their sum.
            variances[:, state] *= overview.squared_weights / overview.weight
    return OccupationVariances(variances, at_anchors.of_times)


def _spread_anchors(n_steps: int, n_anchors: int) -> Int[np.ndarray, " anchor"]:
    """Choose at most so many distinct steps, evenly from the first to the last."""
    return np.unique(np.linspace(0, n_steps - 1, n_anchors).round().astype(int))


def _start_grouping(assignment: GroupAssignment, overview: Overview) -> Callable[[Records], Grouping]:
    """Give a function that puts the batches of one pass, through all subcohorts in turn, into groups."""
    assign_groups = assignment.start_pass(overview.first)

    def group(records: Records) -> Grouping:
        return Grouping(assign_groups(records).astype(np.int32), error_weights(records))

    return group


def _stratum_offsets(
    runner: Runner, follow_up: FollowUp, estimate: ProductLimit, anchors: Int[np.ndarray, " anchor"]
) -> list[StratumOffset]:
    """Compare each subcohort's estimates with the whole cohort's."""
    cohort = estimate.occupation(runner)
    n_spare_steps = len(estimate.tensors.flows) - len(cohort.probabilities)
    offsets = []
    for subcohort, stratum_estimate in zip(follow_up.subcohorts, estimate.stratum_estimates, strict=True):
        stratum = stratum_estimate.occupation(runner)
        differences = np.pad(stratum.probabilities - cohort.probabilities, ((0, n_spare_steps), (0, 0)))
        offset = StratumOffset(
            weight=subcohort.weight,
            cohort_weight=follow_up.overview.weight,
            probabilities=differences,
            at_anchors=differences[anchors],
            times=stratum.occupied - cohort.occupied,
        )
        offsets.append(offset)
    return offsets


def _choose_anchors(n_steps: int, n_groups: int, n_states: int) -> Int[np.ndarray, " anchor"]:
    n_affordable = max(MIN_ANCHORS, MAX_GROUP_NUMBERS // (n_groups * n_states))
    if n_steps <= ALL_STEPS_FACTOR * n_affordable:
        return np.arange(n_steps)
    return _spread_anchors(n_steps, n_affordable)


def _group_layout(n_anchors: int, n_groups: int, n_states: int) -> GroupLayout:
    """Choose the smallest of three sizes for the groups' sums.

    Large cohorts fill the usual size. Small ones need less, and those with an anchor at every step more.
    """
    usual_size = max(MAX_GROUP_NUMBERS // n_states, MIN_ANCHORS * MAX_GROUPS)
    sizes = (usual_size // SMALL_COHORT_FACTOR, usual_size, ALL_STEPS_FACTOR * usual_size)
    max_cells = next(size for size in sizes if size >= n_anchors * n_groups)
    return GroupLayout(n_anchors, n_groups, max_cells, MAX_GROUPS)


def _variances_without_gaps(runner: Runner, follow_up: FollowUp, estimate: ProductLimit) -> _AnchorVariances:
    """Take the jackknife in closed form, with one pass through each subcohort."""
    overview = follow_up.overview
    processes = overview.processes
    assignment = overview.group_assignment()
    n_states = sum(processes.sizes)
    anchors = _choose_anchors(len(estimate.grid.times), assignment.n_groups, n_states)
    padded_anchors = np.pad(anchors, (0, len(estimate.tensors.flows) - len(anchors)), mode="edge")
    layout = _group_layout(len(anchors), assignment.n_groups, n_states)
    footprint = Footprint(per_record=16 + 8 * max(processes.sizes), per_path=1)
    grouping = _start_grouping(assignment, overview)

    influence = None
    offsets = _stratum_offsets(runner, follow_up, estimate, padded_anchors)
    for subcohort, stratum, offset in zip(follow_up.subcohorts, estimate.stratum_estimates, offsets, strict=True):
        jackknife = runner.call(tabulate_jackknife, *stratum.tensors, padded_anchors)
        sums = total_of(runner, subcohort.data, processes, GROUP_SUMS, (jackknife, layout), footprint, grouping)
        influence, variances_so_far = runner.call(add_stratum, influence, sums, jackknife, layout, offset)

    with runner.scope():
        variances = jax.device_get(variances_so_far)
    return _AnchorVariances(anchors, variances.at_anchors[: len(anchors)], variances.of_times, variances.greenwood)


def _variances_with_gaps(runner: Runner, follow_up: FollowUp, estimate: ProductLimit) -> _AnchorVariances:
    """Take the jackknife on a coarse grid, since each variance needs a derivative through all gaps."""
    overview = follow_up.overview
    max_steps = BRIDGED_STEPS if max(overview.processes.sizes) <= MANY_STATES else LEAST_ROOM + 1
    timeline = follow_up.timeline(overview.grid(max_steps))
    steps = timeline.clocks[0].steps
    coding = timeline.clocks[0].coding
    n_steps = len(timeline.grid.times)

    # An estimand's gradient is as large as the table of bridges, and each anchor has an estimand for each local state.
    numbers_per_estimand = 2 * MOST_RUNS * len(steps.times) * coding.states.size * coding.n_local
    n_affordable = MAX_GRADIENT_NUMBERS // (numbers_per_estimand * coding.n_local)
    # Waves differ in how much of them is missing, whereas in continuous time the gaps' share changes slowly.
    n_wanted = n_steps if n_steps == len(estimate.grid.times) else SMOOTH_ANCHORS
    coarse_anchors = _spread_anchors(n_steps, max(MIN_BRIDGED_ANCHORS, min(n_affordable, n_wanted)))

    # The estimands are the probabilities at each anchor, and last the expected times.
    step_weights = np.vstack([np.eye(len(steps.times))[coarse_anchors], np.diff(steps.edges)])
    estimands_per_pass = max(1, min(MAX_GRADIENT_NUMBERS_PER_PASS // numbers_per_estimand, MAX_ESTIMANDS_PER_PASS))
    variances = _bridged_variances(runner, follow_up, timeline, step_weights, estimands_per_pass)

    anchors = estimate.grid.step_at(timeline.grid.times[coarse_anchors])
    # Greenwood's formula reads no offset at an anchor, and a single one keeps the shapes the same.
    offsets = _stratum_offsets(runner, follow_up, estimate, anchors[:1])
    greenwood = sum(
        runner.run(stratum_greenwood, *stratum.tensors, offset)
        for stratum, offset in zip(estimate.stratum_estimates, offsets, strict=True)
    )
    return _AnchorVariances(anchors, jackknife=variances[:-1], of_times=variances[-1], greenwood=np.asarray(greenwood))


def _bridged_variances(
    runner: Runner,
    follow_up: FollowUp,
    timeline: Timeline,
    step_weights: Float[np.ndarray, "row step"],
    estimands_per_pass: int,
) -> Float[np.ndarray, "row state"]:
    """Compute the variances of these weighted sums of each state's probabilities, some in each pass."""
    overview = follow_up.overview
    coding = timeline.clocks[0].coding
    n_rows = len(step_weights)
    seen_by_stratum = follow_up.seen_flows(timeline)
    shares = np.array([subcohort.weight for subcohort in follow_up.subcohorts]) / overview.weight

    assignment = overview.group_assignment()
    group_slots = np.zeros(next_power_of_two(assignment.n_groups))
    footprint = Footprint(per_record=16 + 2 * estimands_per_pass, per_path=estimands_per_pass)

    def variances_of(estimands: Estimands) -> Float[np.ndarray, "process estimand"]:
        grouping = _start_grouping(assignment, overview)
        within_strata = 0
        values = []
        group_shares = []
        for stratum, subcohort in enumerate(follow_up.subcohorts):
            clock = timeline.clocks[stratum]
            gradients = runner.call(differentiate_estimands, seen_by_stratum[stratum], clock, estimands)
            inputs = gradients, group_slots
            sums = total_of(runner, subcohort.data, overview.processes, BRIDGED_INFLUENCE, inputs, footprint, grouping)
            within_strata += shares[stratum] * sums.on_estimands
            values.append(np.asarray(gradients.values))
            group_shares.append(sums.weights / overview.weight)

        # A group also moves the strata's shares, which counts as far as their values differ from the cohort's.
        offsets = np.stack(values) - np.tensordot(shares, values, 1)
        by_shares = np.einsum("hg,hpe->gpe", group_shares, offsets)
        return np.square(within_strata + by_shares).sum(axis=0)

    # The last pass is filled up with the first estimands again, so that all passes share a program.
    n_estimands = n_rows * coding.n_local
    n_passes = ceil_divide(n_estimands, estimands_per_pass)
    by_pass = []
    for estimand_numbers in np.resize(np.arange(n_estimands), (n_passes, estimands_per_pass)):
        rows, states = np.divmod(estimand_numbers, coding.n_local)
        by_pass.append(variances_of(Estimands(step_weights[rows], states)))
    by_process = np.hstack(by_pass)[:, :n_estimands].reshape(-1, n_rows, coding.n_local)
    return coding.in_cohort_states(by_process.swapaxes(0, 1))
