"""Replaces many paths that differ in one duration alone by a few weighted ones with the same likelihood, to rounding.

Within a narrow bin of log duration, any smooth function sums as it does at two nodes that have the bin's first four
moments. That is Gauss's rule, whose error is the fourth derivative times BIN_WIDTH^4 / 4,320 for an even spread.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.arrays import ratio
from cfda_jax.data.packed import Paths, as_padded
from cfda_jax.kernels.folds import Fold
from cfda_jax.pytrees import Leaf

# The width of a bin, in log duration.
BIN_WIDTH = 2.0**-10
# A variance below this, in squared widths, is rounding, and its bin holds one duration.
LEAST_VARIANCE = 1e-12
N_MOMENTS = 4


class LogBins(NamedTuple):
    """Bins of log duration. Bin k is centred at (`offset` + k) BIN_WIDTH, but bin 0 holds the durations of 0."""

    offset: Float[Leaf, ""]
    zeros: Float[Leaf, " bin"]
    """A zero for each bin."""


class GaussNodes(NamedTuple):
    """The two weighted durations that stand for the paths of each bin."""

    durations: Float[Array, "2 bin"]
    weights: Float[Array, "2 bin"]


def _zero_moments(bins: LogBins) -> Float[Array, "bin power"]:
    return jnp.zeros((len(bins.zeros), N_MOMENTS))


def _add_moments(moments: Float[Array, "bin power"], tile: Paths, bins: LogBins) -> Float[Array, "bin power"]:
    """Add w u^k for k = 0, ..., 3, where w is a path's weight and u its distance from its bin's centre, in widths."""
    times, _, weights = as_padded(tile)
    durations = times[:, 1] - times[:, 0]
    positions = jnp.where(durations > 0, jnp.log(durations) / BIN_WIDTH - bins.offset, 0)
    bin_numbers = jnp.round(positions)
    distances = positions - bin_numbers
    powers = jnp.stack([weights, weights * distances, weights * distances**2, weights * distances**3], axis=1)
    return moments.at[bin_numbers.astype("int32")].add(powers, mode="drop")


def _gauss_nodes(moments: Float[Array, "bin power"], bins: LogBins) -> GaussNodes:
    """Find the two-point distribution that has each bin's mean, variance and third central moment.

    With s = third moment / (2 variance) and h = sqrt(variance + s^2), its nodes are mean + s -+ h, and they take the
    shares (1 +- s / h) / 2 of the bin's weight.
    """
    bin_weights = moments[:, 0]
    means, mean_squares, mean_cubes = ratio(moments[:, 1:].T, bin_weights)
    variances = mean_squares - means**2
    variances = jnp.where(variances > LEAST_VARIANCE, variances, 0)
    third_moments = mean_cubes - 3 * means * mean_squares + 2 * means**3

    shifts = ratio(third_moments, 2 * variances)
    half_distances = jnp.sqrt(variances + shifts**2)
    signs = jnp.array([[-1.0], [1.0]])
    bin_numbers = jnp.arange(len(bin_weights))
    log_durations = BIN_WIDTH * (bins.offset + bin_numbers + means + shifts + signs * half_distances)
    return GaussNodes(
        durations=jnp.where(bin_numbers > 0, jnp.exp(log_durations), 0),
        weights=bin_weights * (1 - signs * ratio(shifts, half_distances)) / 2,
    )


GAUSS_NODES = Fold(_zero_moments, _add_moments, finish=_gauss_nodes)
"""Condenses paths of a single jump into `GaussNodes`. Its input is the `LogBins`."""
