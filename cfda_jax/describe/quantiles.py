"""Weighted quantiles within groups."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from cfda_jax.data.ragged import run_starts

# A level falls between two values if it misses their border by less than this share of the group's smallest weight.
BORDER_TOLERANCE = 1e-3


def quantiles_by(
    groups: Int[np.ndarray, " row"],
    values: Float[np.ndarray, " row"],
    weights: Float[np.ndarray, " row"],
    levels: Sequence[float],
) -> Float[np.ndarray, "level group"]:
    """Compute weighted quantiles of the values in each group that has rows, in the order of the groups.

    The weights must be positive. Where a level falls between two values, their mean is taken. So the median is the
    usual one, a weight of 2 counts as two rows, and the scale of the weights changes nothing.
    """
    if not len(values):
        return np.empty((len(levels), 0))
    order = np.argsort(values)
    order = order[np.argsort(groups[order], kind="stable")]
    values = values[order]
    weights = weights[order]
    first_rows = np.flatnonzero(run_starts(groups[order]))
    last_rows = np.append(first_rows[1:], len(values)) - 1

    # Each group's weights are made to add up to 1, so that rounding does not depend on their scale.
    group_weights = np.add.reduceat(weights, first_rows)
    weights = weights / group_weights.repeat(last_rows - first_rows + 1)

    # One running sum serves all groups, so a level is sought above the sum at which its group starts.
    cumulative = np.cumsum(weights)
    at_group_starts = cumulative[first_rows] - weights[first_rows]
    targets = at_group_starts + np.outer(levels, cumulative[last_rows] - at_group_starts)
    tolerance = BORDER_TOLERANCE * np.minimum.reduceat(weights, first_rows)
    rows_below = np.searchsorted(cumulative, targets - tolerance).clip(first_rows, last_rows)
    rows_above = np.searchsorted(cumulative, targets + tolerance).clip(first_rows, last_rows)
    return (values[rows_below] + values[rows_above]) / 2
