"""A fine histogram of the sojourns' lengths, which gives the piecewise law its bins and its starting hazards.

Its classes are equally wide in log length, and each is a run of the bins in which condensing.py merges paths. A hazard
changes only between two classes, so the likelihood is smooth wherever paths are condensed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import namespace, ratio
from cfda_jax.data.packed import Paths, as_padded
from cfda_jax.kernels.folds import Fold
from cfda_jax.kernels.markov.condensing import BIN_WIDTH
from cfda_jax.kernels.markov.pieces import Stays, bin_stays, bin_sums, path_stays
from cfda_jax.pytrees import Leaf

N_CLASSES = 8192
# A class is as wide as so many bins of condensing.py.
CLASS_WIDTH = 8

Histogram = Float[Leaf, "2 state length_class"]
"""The weight of the censored sojourns, and then that of the whole ones, by state and class of length."""


class LengthClasses(NamedTuple):
    """The classes of the histogram."""

    instant_length: Float[Leaf, ""]
    """The length that a sojourn of no length is given. It lies in the first class."""
    zeros: Float[Leaf, " state"]
    """A zero for each state."""

    def classify(self, durations: Float[Leaf, "*stay"]) -> Int[Leaf, "*stay"]:
        """Give the class of each length."""
        classes = _unshifted_class(durations) - _unshifted_class(self.instant_length)
        return classes.clip(0, N_CLASSES - 1).astype("int32")

    def lower_limit(self, classes: Leaf) -> Leaf:
        """Give the length at which each class starts. A fraction gives a length within a class."""
        unshifted = classes + _unshifted_class(self.instant_length)
        return namespace(classes).exp((unshifted * CLASS_WIDTH + 0.5) * BIN_WIDTH)


def _unshifted_class(durations: Leaf) -> Leaf:
    """Count classes from the length 1. Condensing rounds to the nearest bin, so its borders lie at half widths."""
    xp = namespace(durations)
    return xp.floor((xp.log(durations) / BIN_WIDTH - 0.5) / CLASS_WIDTH)


def _empty_histogram(classes: LengthClasses) -> Histogram:
    return jnp.zeros((2, len(classes.zeros), N_CLASSES))


def _add_lengths(histogram: Histogram, tile: Paths, classes: LengthClasses) -> Histogram:
    paths = as_padded(tile)
    stays = path_stays(paths, classes.instant_length)
    cells = stays.is_whole.astype("int32"), stays.states, classes.classify(stays.durations)
    return histogram.at[cells].add(paths.weights * (stays.states >= 0))


LENGTH_HISTOGRAM = Fold(_empty_histogram, _add_lengths)
"""Sums the `Histogram`. Its input is the `LengthClasses`."""


def pooled_hazards(
    histogram: Histogram, classes: LengthClasses, starts: Float[Array, "state bin"]
) -> Float[Array, "state bin"]:
    """Estimate the hazard in each bin as exits over time at risk, with each sojourn in the middle of its class."""
    # Each cell of the histogram becomes a weighted path of one sojourn.
    is_whole, states, class_numbers = jnp.indices(histogram.shape).reshape(3, 1, -1)
    stays = Stays(states, classes.lower_limit(class_numbers + 0.5), is_whole)
    sums = bin_sums(starts, bin_stays(starts, stays), weights=histogram.reshape(1, -1))
    return ratio(sums.exits, sums.times)[0]
