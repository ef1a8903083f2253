"""Weighted quantiles within groups."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from cfda_jax.data.ragged import run_starts


def quantiles_by(
    groups: Int[np.ndarray, " row"],
    values: Float[np.ndarray, " row"],
    weights: Float[np.ndarray, " row"],
    levels: Sequence[float],
) -> Float[np.ndarray, "level group"]:
    """For the groups that have rows, in order. Weights are positive.

    Where a level falls between two values, their mean is taken. So the median is the usual one, a weight of 2 counts
    as two rows, and the scale of the weights changes nothing.
    """
    if not len(values):
        return np.empty((len(levels), 0))
    order = np.argsort(values)
    order = order[np.argsort(groups[order], kind="stable")]
    values = values[order]
    firsts = np.flatnonzero(run_starts(groups[order]))
    lasts = np.append(firsts[1:], len(values)) - 1
    # Each group's weights add up to 1, so that rounding does not depend on their scale.
    weights = weights[order] / np.add.reduceat(weights[order], firsts).repeat(lasts - firsts + 1)
    reached = np.cumsum(weights)
    before = reached[firsts] - weights[firsts]
    targets = before + np.outer(levels, reached[lasts] - before)
    slack = 1e-3 * np.minimum.reduceat(weights, firsts)
    below, above = (np.searchsorted(reached, targets + own).clip(firsts, lasts) for own in (-slack, slack))
    return (values[below] + values[above]) / 2
