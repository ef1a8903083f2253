"""The variances of the Aalen-Johansen estimate, from a pass that sums the jackknife by groups."""

import jax
import numpy as np
from jaxtyping import Float

from cfda_jax.covariates.groups import error_weights
from cfda_jax.data.records import Records
from cfda_jax.engine.feeds import Footprint
from cfda_jax.engine.runner import Runner
from cfda_jax.follow_up.overview import MAX_GROUPS
from cfda_jax.follow_up.parts import FollowUp
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.follow_up.strands import total_of
from cfda_jax.kernels.censoring.jackknife import (
    GROUP_SUMS,
    Grouping,
    GroupLayout,
    StratumOffset,
    add_stratum,
    jackknife_of,
)

# The jackknife is taken at as many steps as so many numbers leave room for in the groups' sums, but at no fewer than
# the least. If that is a quarter of all steps, it is taken at all.
MAX_GROUP_NUMBERS = 1 << 21
LEAST_ANCHORS = 17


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


def jackknife_variances(
    runner: Runner, follow_up: FollowUp, estimate: ProductLimit
) -> tuple[Float[np.ndarray, "step state"], Float[np.ndarray, " state"]]:
    """Of the probabilities, and of the expected times."""
    overview = follow_up.overview
    deal = overview.dealer()
    sizes = overview.strands.sizes
    n_steps = len(estimate.grid.times)
    anchors = _anchors(n_steps, deal.size, sum(sizes))
    room = len(estimate.tensors[0])
    filled = np.pad(anchors, (0, room - len(anchors)), mode="edge")
    cells = _cells(len(anchors), deal.size, sum(sizes))
    footprint = Footprint(16 + 8 * max(sizes), 1)
    whole = estimate.occupation(runner)

    def membership(records: Records) -> Grouping:
        return Grouping(deal(records).astype(np.int32), error_weights(records))

    influence = None
    for part, chains in zip(follow_up.parts, estimate.parts, strict=True):
        knife = runner.call(jackknife_of, *chains.tensors, filled)
        sums = total_of(runner, part.data, overview.strands, GROUP_SUMS, (knife, cells), footprint, membership)
        own = chains.occupation(runner)
        laws = np.pad(own.laws - whole.laws, ((0, room - n_steps), (0, 0)))
        offset = StratumOffset(part.weight, overview.weight, laws, laws[filled], own.occupied - whole.occupied)
        influence, squares = runner.call(add_stratum, influence, sums, knife, cells, offset)

    with runner.scope():
        found = jax.device_get(squares)
    variances = found.greenwood[:n_steps].copy()
    is_multinomial = not (overview.hidden or overview.weighted) and overview.units is None
    # Between anchors the variance follows Greenwood's, whose ratio to the jackknife's changes slowly.
    for curve, exact in () if is_multinomial else zip(variances.T, found.at_anchors[: len(anchors)].T, strict=True):
        known = curve[anchors] > 0
        if known.any():
            curve *= np.interp(np.arange(n_steps), anchors[known], exact[known] / curve[anchors][known])
        else:
            curve *= overview.squared_weights / overview.weight
    return variances, found.of_times
