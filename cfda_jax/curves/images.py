"""Interpolates images: from their separate grids to a common one, and into their missing pixels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from cfda_jax.basis.bspline import check_knots
from cfda_jax.data.window import tolerance
from cfda_jax.errors import DataError, listing

# The standard deviation of the filter that fills pixels in, as a multiple of the typical distance between seen pixels.
FILTER_WIDTH = 0.7
# A local mean takes in a 0 with this weight, relative to that of a typical neighbourhood.
WEIGHT_OF_ZERO = 0.01


def on_common_grid(
    images: Sequence[ArrayLike], grids: Sequence[Any], times: Any
) -> tuple[Float[np.ndarray, "image row column"], tuple[np.ndarray, ...]]:
    """Interpolate images to one pair of grids, and give them with that pair. See `DenseCurves.from_images`."""
    arrays = [np.asarray(image, float) for image in images]
    grid_pairs = [_checked_pair(pair) for pair in grids]
    _require_matching_shapes(arrays, grid_pairs)
    if times is None:
        times = [_covering_grid(grids_of_axis) for grids_of_axis in zip(*grid_pairs, strict=True)]
    common_pair = _checked_pair(times)
    interpolated = [_interpolate(image, pair, common_pair) for image, pair in zip(arrays, grid_pairs, strict=True)]
    return np.array(interpolated), common_pair


def _checked_pair(grids: Any) -> tuple[np.ndarray, ...]:
    return tuple(check_knots(grid, "times") for grid in grids)


def _require_matching_shapes(images: list[np.ndarray], grid_pairs: list[tuple[np.ndarray, ...]]) -> None:
    """Raise unless each image has a pair of grids, whose lengths are its shape."""
    if not images or len(images) != len(grid_pairs):
        raise DataError(
            f"{len(images):,} images have {len(grid_pairs):,} grids.", "Give a pair of arrays for each image."
        )
    mismatched = []
    for position, (image, pair) in enumerate(zip(images, grid_pairs, strict=True)):
        if image.ndim != 2 or image.shape != tuple(map(len, pair)):
            mismatched.append(position)
    if mismatched:
        raise DataError(
            f"Images {listing(mismatched)} do not have the shape of their grids.",
            "Give the places of the rows, and of the columns.",
        )


def _covering_grid(grids: Sequence[np.ndarray]) -> np.ndarray:
    """Give the union of the grids if it is small, or else an even grid across it with the size of the finest."""
    union = np.unique(np.concatenate(grids))
    finest_size = max(len(grid) for grid in grids)
    if len(union) <= 2 * finest_size:
        return union
    return np.linspace(union[0], union[-1], finest_size)


def _interpolate(image: np.ndarray, old_pair: tuple[np.ndarray, ...], new_pair: tuple[np.ndarray, ...]) -> np.ndarray:
    """Interpolate an image bilinearly. A new pixel is NaN if it lies outside the image or draws on a missing pixel."""
    row_weights, column_weights = map(_interpolation_matrix, old_pair, new_pair)
    weight_of_missing = row_weights @ np.isnan(image) @ column_weights.T
    values = row_weights @ np.nan_to_num(image) @ column_weights.T
    return np.where(weight_of_missing == 0, values, np.nan)


def _interpolation_matrix(old_grid: np.ndarray, new_grid: np.ndarray) -> Float[np.ndarray, "new old"]:
    """Give the matrix of linear interpolation. It has a row of NaN for each new point outside the old grid."""
    start, end = old_grid[0], old_grid[-1]
    slack = tolerance((start, end))
    is_outside = (new_grid < start - slack) | (new_grid > end + slack)
    matrix = np.column_stack([np.interp(new_grid, old_grid, unit_vector) for unit_vector in np.eye(len(old_grid))])
    matrix[is_outside] = np.nan
    return matrix


def fill_by_local_means(deviations: Float[np.ndarray, "image row column"]) -> Float[np.ndarray, "image row column"]:
    """Replace each missing pixel of centred images by the mean of the seen pixels near it, and by 0 far from any."""
    is_seen = ~np.isnan(deviations)
    share_seen = is_seen.mean()
    width = FILTER_WIDTH / share_seen**0.5
    widths = (0, width, width)  # no image is mixed with another
    local_sums = gaussian_filter(np.nan_to_num(deviations), widths)
    local_counts = gaussian_filter(is_seen.astype(float), widths)
    return np.where(is_seen, deviations, local_sums / (local_counts + WEIGHT_OF_ZERO * share_seen))
