"""The variances of the Aalen-Johansen estimate, from a pass that sums the jackknife by groups."""

from functools import partial, reduce

import numpy as np
from jaxtyping import Float

from cfda_jax.arrays import snug_size
from cfda_jax.data.records import Records
from cfda_jax.engine.compiling import Effort
from cfda_jax.engine.feeds import Footprint
from cfda_jax.engine.runner import Runner
from cfda_jax.estimator.groups import error_weights
from cfda_jax.kernels.folds import add_trees
from cfda_jax.kernels.jackknife import (
    GROUP_SUMS,
    Contrast,
    GroupInfluence,
    Membership,
    group_influence,
    jackknife_of,
    variances_of,
)
from cfda_jax.occupation.follow_up import FollowUp, Part
from cfda_jax.occupation.product_limit import ProductLimit
from cfda_jax.occupation.tensors import total_of

# The jackknife is taken at as many steps as so many numbers leave room for in the groups' sums, but at no fewer than
# the least. If that is a quarter of all steps, it is taken at all.
MAX_GROUP_NUMBERS = 1 << 21
LEAST_ANCHORS = 17


def _anchors(n_steps: int, n_groups: int, n_states: int) -> np.ndarray:
    count = max(LEAST_ANCHORS, MAX_GROUP_NUMBERS // (n_groups * n_states))
    if n_steps <= 4 * count:
        return np.arange(n_steps)
    return np.unique(np.linspace(0, n_steps - 1, count).round().astype(int))


def jackknife_variances(
    runner: Runner, follow_up: FollowUp, estimate: ProductLimit
) -> tuple[Float[np.ndarray, "step state"], Float[np.ndarray, " state"]]:
    """Of the probabilities, and of the expected times."""
    survey = follow_up.survey
    deal = survey.dealer()
    sizes = survey.processes.sizes
    n_steps = len(estimate.grid.times)
    anchors = _anchors(n_steps, deal.size, sum(sizes))
    filled = np.pad(anchors, (0, snug_size(len(anchors)) - len(anchors)), mode="edge")
    footprint = Footprint(16 + 8 * max(sizes), 1)
    whole = estimate.occupation(runner)

    def membership(records: Records) -> Membership:
        return Membership(deal(records).astype(np.int32), error_weights(records))

    def influence(part: Part, chains: ProductLimit) -> GroupInfluence:
        knife = runner.call(jackknife_of, *chains.tensors, filled, effort=Effort.SOME, n_groups=snug_size(deal.size))
        sums = total_of(runner, part.data, survey.processes, GROUP_SUMS, knife, footprint, membership)
        own = chains.occupation(runner)
        laws = np.pad(own.laws - whole.laws, ((0, len(knife.greenwood) - n_steps), (0, 0)))
        contrast = Contrast(part.weight, survey.weight, laws, laws[filled], own.occupied - whole.occupied)
        return runner.call(group_influence, sums, knife, contrast, effort=Effort.SOME)

    total = reduce(partial(runner.call, add_trees), map(influence, follow_up.parts, estimate.parts))
    found = runner.run(variances_of, total, effort=Effort.SOME)
    variances = found.greenwood[:n_steps].copy()
    is_multinomial = not (survey.hidden or survey.weighted) and survey.units is None
    # Between anchors the variance follows Greenwood's, whose ratio to the jackknife's changes slowly.
    for own, exact in () if is_multinomial else zip(variances.T, found.at_anchors[: len(anchors)].T, strict=True):
        known = own[anchors] > 0
        if known.any():
            own *= np.interp(np.arange(n_steps), anchors[known], exact[known] / own[anchors][known])
        else:
            own *= survey.squared_weights / survey.weight
    return variances, found.of_times
