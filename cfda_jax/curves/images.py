"""Images that each have their own grid, or lack pixels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from cfda_jax.basis.bspline import check_knots
from cfda_jax.data.window import tolerance
from cfda_jax.errors import DataError, listing


def _interpolation(own: np.ndarray, grid: np.ndarray) -> Float[np.ndarray, "grid own"]:
    """Linear, with a row of NaN outside."""
    slack = tolerance((own[0], own[-1]))
    inside = np.where((grid < own[0] - slack) | (grid > own[-1] + slack), np.nan, 1)
    return np.column_stack([np.interp(grid, own, unit) * inside for unit in np.eye(len(own))])


def on_common_grid(
    images: Sequence[ArrayLike], grids: Sequence[Any], times: Any
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    values = [np.asarray(own, float) for own in images]
    axes = [[check_knots(axis, "times") for axis in own] for own in grids]
    if not values or len(values) != len(axes):
        raise DataError(f"{len(values):,} images have {len(axes):,} grids.", "Give a pair of arrays for each image.")
    if bad := [
        row
        for row, (own, pair) in enumerate(zip(values, axes, strict=True))
        if own.ndim != 2 or own.shape != tuple(map(len, pair))
    ]:
        raise DataError(
            f"Images {listing(bad)} do not have the shape of their grids.",
            "Give the places of the rows, and of the columns.",
        )
    if times is None:
        times = []
        for sides in zip(*axes, strict=True):
            union, longest = np.unique(np.concatenate(sides)), max(map(len, sides))
            times.append(union if len(union) <= 2 * longest else np.linspace(union[0], union[-1], longest))
    common, found = tuple(check_knots(axis, "times") for axis in times), []
    for image, pair in zip(values, axes, strict=True):
        rows, columns = map(_interpolation, pair, common)
        found.append(np.where(rows @ np.isnan(image) @ columns.T == 0, rows @ np.nan_to_num(image) @ columns.T, np.nan))
    return np.array(found), common


def filled(images: Float[np.ndarray, "image row column"]) -> Float[np.ndarray, "image row column"]:
    """Each missing pixel as the local mean of its image's deviations, and 0 far from any."""
    seen = ~np.isnan(images)
    width = 0.7 / seen.mean() ** 0.5
    sums, counts = (gaussian_filter(own, (0, width, width)) for own in (np.nan_to_num(images), seen.astype(float)))
    return np.where(seen, images, sums / (counts + 0.01 * seen.mean()))
