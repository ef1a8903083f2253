"""Many paths that differ in one duration alone, as a few weighted ones with the same likelihood to rounding.

Within a narrow bin of log duration, any smooth function sums as it does at two nodes that have the bin's first four
moments. That is Gauss's rule, whose error is the fourth derivative times BIN^4 / 4,320 for an even spread.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.arrays import ratio
from cfda_jax.data.packed import Paths, as_padded
from cfda_jax.kernels.folds import Fold
from cfda_jax.pytrees import Leaf

BIN = 2.0**-10
# In bins squared. A smaller variance is rounding, and its bin holds one duration.
LEAST_VARIANCE = 1e-12


class Bins(NamedTuple):
    """Bin 0 is for durations of 0, and bin k for those whose log / BIN rounds to `first` + k."""

    first: Float[Leaf, ""]
    zeros: Float[Leaf, " bin"]


def _no_moments(bins: Bins) -> Float[Array, "bin power"]:
    return jnp.zeros((len(bins.zeros), 4))


def _add_moments(moments: Float[Array, "bin power"], tile: Paths, bins: Bins) -> Float[Array, "bin power"]:
    times, _, weights = as_padded(tile)
    durations = times[:, 1] - times[:, 0]
    places = jnp.where(durations > 0, jnp.log(durations) / BIN - bins.first, 0)
    numbers = jnp.round(places)
    gaps = places - numbers
    powers = jnp.stack([weights, weights * gaps, weights * gaps**2, weights * gaps**3], axis=1)
    return moments.at[numbers.astype("int32")].add(powers, mode="drop")


def _nodes(moments: Float[Array, "bin power"], bins: Bins) -> tuple[Float[Array, "2 bin"], Float[Array, "2 bin"]]:
    """Their durations and their weights."""
    totals = moments[:, 0]
    means, squares, cubes = ratio(moments[:, 1:].T, totals)
    variances = squares - means**2
    variances = jnp.where(variances > LEAST_VARIANCE, variances, 0)
    thirds = cubes - 3 * means * squares + 2 * means**3
    lean = ratio(thirds, 2 * variances)
    half = jnp.sqrt(variances + lean**2)
    sides = jnp.array([[-1.0], [1.0]])
    numbers = jnp.arange(len(totals))
    logs = BIN * (bins.first + numbers + means + lean + sides * half)
    return jnp.where(numbers > 0, jnp.exp(logs), 0), totals * (1 - sides * ratio(lean, half)) / 2


NODES = Fold(_no_moments, _add_moments, finish=_nodes)
