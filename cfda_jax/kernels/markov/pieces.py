"""A sojourn law of any shape: the hazard of leaving a state is constant within bins of the time spent there.

A stay is held as its cell and as the time that it spent in its last bin. So its cost does not grow with the bins.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import namespace, ratio, safe_log
from cfda_jax.data.packed import Padded, Paths, as_padded
from cfda_jax.kernels.folds import Fold
from cfda_jax.kernels.markov.condensing import BIN
from cfda_jax.kernels.markov.sojourns import path_sojourns
from cfda_jax.pytrees import Leaf

# Sojourns are counted in so many notches of their logarithm, each of so many of the bins in which paths are condensed.
# A hazard changes only between two notches, so that it is smooth wherever paths are condensed.
N_NOTCHES = 8192
NOTCH = 8


class Pieces(NamedTuple):
    """In a bin, the hazard is the state's rate times the bin's factor."""

    starts: Float[Leaf, "state bin"]
    """The first is 0, and those of spare bins are infinite. A bin holds its end, and not its start."""
    factors: Float[Leaf, "cluster state bin"]


class Stays(NamedTuple):
    cells: Int[Leaf, "slot path"]
    """The place in a table of (cut off or ended, state, bin), or -1 for an empty slot."""
    rests: Float[Leaf, "slot path"]
    """The time spent in that bin."""


class BinSums(NamedTuple):
    exits: Float[Array, "cluster state bin"]
    times: Float[Array, "cluster state bin"]


def _widths(starts: Float[Leaf, "state bin"]) -> Float[Leaf, "state bin"]:
    """0 for the bins that have no end."""
    xp = namespace(starts)
    finite = xp.where(xp.isfinite(starts), starts, 0)
    return xp.maximum(xp.diff(finite, append=xp.zeros_like(finite[:, :1])), 0)


def hazards_of(rates: Float[Leaf, "cluster state"], pieces: Pieces) -> Float[Leaf, "cluster state bin"]:
    return rates[..., None] * pieces.factors


def hazards_passed(rates: Float[Leaf, "cluster state"], pieces: Pieces) -> Float[Leaf, "cluster state bin"]:
    """The cumulative hazard at the start of each bin."""
    xp = namespace(rates, *pieces)
    within = hazards_of(rates, pieces) * _widths(pieces.starts)
    return xp.pad(xp.cumsum(within, axis=-1)[..., :-1], ((0, 0), (0, 0), (1, 0)))


def _bins(starts: Float[Leaf, "state bin"], states: Int[Leaf, "*stay"], durations: Float[Leaf, "*stay"]) -> Leaf:
    return (durations[..., None] > starts[states, 1:]).sum(axis=-1)


def cumulative_hazards(
    rates: Float[Leaf, "cluster state"], pieces: Pieces, states: Int[Leaf, " stay"], durations: Float[Leaf, " stay"]
) -> Float[Leaf, "cluster stay"]:
    bins = _bins(pieces.starts, states, durations)
    rests = durations - pieces.starts[states, bins]
    return hazards_passed(rates, pieces)[:, states, bins] + hazards_of(rates, pieces)[:, states, bins] * rests


def mean_stays(rates: Float[Leaf, "cluster state"], pieces: Pieces) -> Float[Leaf, "cluster state"]:
    """0 for a state that is never left."""
    xp = namespace(rates, *pieces)
    hazards = hazards_of(rates, pieces)
    widths = _widths(pieces.starts)
    leaving = xp.where(widths > 0, -xp.expm1(-hazards * widths), xp.isfinite(pieces.starts))
    lengths = xp.where(hazards > 0, ratio(leaving, hazards), widths)
    return (xp.exp(-hazards_passed(rates, pieces)) * lengths).sum(axis=-1) * (rates > 0)


def on_mean_scale(rates: Float[Leaf, "cluster state"], pieces: Pieces) -> tuple[Float[Leaf, "cluster state"], Pieces]:
    """The same hazards, with 1 over the mean sojourn as the rate."""
    means = mean_stays(rates, pieces)
    return ratio(1, means), Pieces(pieces.starts, hazards_of(rates, pieces) * means[..., None])


def _placed(
    starts: Float[Array, "state bin"], states: Int[Array, "*stay"], durations: Float[Array, "*stay"], ended: Array
) -> Stays:
    n_states, n_bins = starts.shape
    bins = _bins(starts, states, durations)
    cells = (ended * n_states + states) * n_bins + bins
    return Stays(jnp.where(states >= 0, cells, -1).astype(jnp.int32), durations - starts[states, bins])


def _sojourns(
    paths: Padded, instant: Array | float
) -> tuple[Int[Array, "slot path"], Float[Array, "slot path"], Bool[Array, "slot 1"]]:
    """The states, the durations, and whether a jump ends them. The last slot holds the stays that are cut off."""
    states, durations, last, rest = path_sojourns(paths)
    states = jnp.vstack([states.T, jnp.where(rest > 0, last, -1)]).astype(jnp.int32)
    durations = jnp.vstack([durations.T, rest])
    return states, jnp.where(durations > 0, durations, instant), jnp.arange(len(states))[:, None] < len(states) - 1


def stays_of(paths: Padded, starts: Float[Array, "state bin"], censored: bool, instant: Array | float) -> Stays:
    """A sojourn of no length lasts an `instant`. Unless paths are `censored`, their last stays are left out."""
    stays = _placed(starts, *_sojourns(paths, instant))
    return stays if censored else Stays(stays.cells[:-1], stays.rests[:-1])


def stay_log_densities(
    rates: Float[Array, "cluster state"], pieces: Pieces, stays: Stays
) -> Float[Array, "cluster path"]:
    hazards = hazards_of(rates, pieces)
    survived = -hazards_passed(rates, pieces)
    left = survived + safe_log(rates)[..., None] + safe_log(pieces.factors)
    table = jnp.array([[survived, -hazards], [left, -hazards]])
    # A cell's numbers lie side by side, and the last row is that of cell -1.
    rows = jnp.pad(table.transpose(0, 3, 4, 1, 2).reshape(-1, 2, len(rates)), ((0, 1), (0, 0), (0, 0)))[stays.cells]
    return (rows[..., 0, :] + rows[..., 1, :] * stays.rests[..., None]).sum(axis=0).T


def bin_sums(starts: Float[Array, "state bin"], stays: Stays, weights: Float[Array, "cluster path"]) -> BinSums:
    """A stay that is cut off adds time alone."""
    amounts = jnp.stack([jnp.ones_like(stays.rests), stays.rests], axis=-1)[..., None] * weights.T[:, None]
    sums = jax.ops.segment_sum(amounts.reshape(-1, 2, len(weights)), stays.cells.ravel(), 2 * starts.size)
    counts, rests = sums.reshape(2, *starts.shape, 2, -1).transpose(3, 0, 4, 1, 2)
    beyond = jax.lax.cumsum(counts.sum(axis=0), axis=2, reverse=True)
    passing = jnp.pad(beyond[..., 1:], ((0, 0), (0, 0), (0, 1)))
    return BinSums(counts[1], rests.sum(axis=0) + passing * _widths(starts))


def path_scores(
    rates: Float[Array, "cluster state"], pieces: Pieces, stays: Stays
) -> Float[Array, "cluster state bin path"]:
    """The derivatives of each path's log density in the log factors."""

    def of_path(own: Stays) -> Float[Array, "cluster state bin"]:
        exits, times = bin_sums(pieces.starts, jax.tree.map(lambda field: field[:, None], own), jnp.ones((1, 1)))
        return exits - hazards_of(rates, pieces) * times

    return jax.vmap(of_path, 1, -1)(stays)


class Notches(NamedTuple):
    instant: Float[Leaf, ""]
    """The length of a sojourn that has none. It lies in the first notch."""
    zeros: Float[Leaf, " state"]

    def _from_one(self, durations: Leaf) -> Leaf:
        xp = namespace(durations)
        return xp.floor((xp.log(durations) / BIN - 0.5) / NOTCH)

    def of(self, durations: Leaf) -> Leaf:
        return (self._from_one(durations) - self._from_one(self.instant)).clip(0, N_NOTCHES - 1).astype("int32")

    def start_of(self, notches: Leaf) -> Leaf:
        return namespace(notches).exp(((notches + self._from_one(self.instant)) * NOTCH + 0.5) * BIN)


def _no_lengths(notches: Notches) -> Float[Array, "2 state notch"]:
    return jnp.zeros((2, len(notches.zeros), N_NOTCHES))


def _add_lengths(table: Float[Array, "2 state notch"], tile: Paths, notches: Notches) -> Array:
    paths = as_padded(tile)
    states, durations, ended = _sojourns(paths, notches.instant)
    return table.at[ended.astype("int32"), states, notches.of(durations)].add(paths.weights * (states >= 0))


LENGTHS = Fold(_no_lengths, _add_lengths)
"""The weight of the sojourns that were cut off, and of those that ended, by their length."""


def pooled_hazards(
    lengths: Float[Array, "2 state notch"], notches: Notches, starts: Float[Array, "state bin"]
) -> Float[Array, "state bin"]:
    """With each sojourn in the middle of its notch."""
    ended, states, places = jnp.indices(lengths.shape).reshape(3, 1, -1)
    exits, times = bin_sums(
        starts, _placed(starts, states, notches.start_of(places + 0.5), ended), lengths.reshape(1, -1)
    )
    return ratio(exits, times)[0]
