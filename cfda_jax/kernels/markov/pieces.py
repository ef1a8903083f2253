"""The piecewise exponential law: the hazard of leaving a state is constant within bins of the time spent there.

Bin b starts at the length s_b, and its hazard h_b is the state's rate λ times the bin's factor. A sojourn of length t
that falls in bin b has

    H(t) = H(s_b) + h_b (t - s_b),    log S(t) = -H(t),    log f(t) = log h_b - H(t).

So it is held as its bin and as t - s_b, and its cost does not grow with the number of bins.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import namespace, ratio, safe_log
from cfda_jax.data.packed import Padded
from cfda_jax.kernels.markov.sojourns import path_sojourns
from cfda_jax.pytrees import Leaf


class Pieces(NamedTuple):
    """The shape of a piecewise law. In a bin, the hazard is the state's rate times the bin's factor."""

    starts: Float[Leaf, "state bin"]
    """The first start is 0, and those of spare bins are infinite. A bin holds its end, and not its start."""
    factors: Float[Leaf, "cluster state bin"]

    @property
    def open_bins(self) -> Int[Leaf, " state"]:
        """The number of each state's last bin, which has no end."""
        return namespace(self.starts).isfinite(self.starts).sum(axis=1) - 1


class Stays(NamedTuple):
    """The whole and the censored sojourns of some paths, in one table."""

    states: Int[Array, "slot path"]
    """The state of each sojourn, or -1 for an empty slot."""
    durations: Float[Array, "slot path"]
    is_whole: Bool[Array, "slot 1"]
    """Whether a jump ends the sojourn."""


class BinnedStays(NamedTuple):
    """Sojourns, as the piecewise law's likelihood takes them."""

    cells: Int[Leaf, "slot path"]
    """The place of each in a flattened table of (censored or whole, state, last bin), or -1 for an empty slot."""
    time_in_bin: Float[Leaf, "slot path"]
    """The time t - s_b that each spent in its last bin."""


class BinSums(NamedTuple):
    """The weighted number of exits in each bin, and the weighted time at risk there."""

    exits: Float[Array, "cluster state bin"]
    times: Float[Array, "cluster state bin"]


def _widths(starts: Float[Leaf, "state bin"]) -> Float[Leaf, "state bin"]:
    """Give the width of each bin, and 0 for a state's last bin, which has no end, and for spare ones."""
    xp = namespace(starts)
    finite_starts = xp.where(xp.isfinite(starts), starts, 0)
    return xp.maximum(xp.diff(finite_starts, append=xp.zeros_like(finite_starts[:, :1])), 0)


def _last_bins(
    starts: Float[Leaf, "state bin"], states: Int[Leaf, "*stay"], durations: Float[Leaf, "*stay"]
) -> Int[Leaf, "*stay"]:
    """Find the bin in which each sojourn ends."""
    return (durations[..., None] > starts[states, 1:]).sum(axis=-1)


def bin_hazards(rates: Float[Leaf, "cluster state"], pieces: Pieces) -> Float[Leaf, "cluster state bin"]:
    """Compute the hazard h_b in each bin."""
    return rates[..., None] * pieces.factors


def hazards_before_bins(rates: Float[Leaf, "cluster state"], pieces: Pieces) -> Float[Leaf, "cluster state bin"]:
    """Compute the cumulative hazard H(s_b) at the start of each bin."""
    xp = namespace(rates, *pieces)
    increments = bin_hazards(rates, pieces) * _widths(pieces.starts)
    at_ends = xp.cumsum(increments, axis=-1)
    return xp.pad(at_ends[..., :-1], ((0, 0), (0, 0), (1, 0)))


def cumulative_hazards(
    rates: Float[Leaf, "cluster state"], pieces: Pieces, states: Int[Leaf, " stay"], durations: Float[Leaf, " stay"]
) -> Float[Leaf, "cluster stay"]:
    """Compute H(t) = H(s_b) + h_b (t - s_b) for sojourns in these states and of these lengths."""
    bins = _last_bins(pieces.starts, states, durations)
    time_in_bin = durations - pieces.starts[states, bins]
    before_bin = hazards_before_bins(rates, pieces)[:, states, bins]
    return before_bin + bin_hazards(rates, pieces)[:, states, bins] * time_in_bin


def mean_sojourns(rates: Float[Leaf, "cluster state"], pieces: Pieces) -> Float[Leaf, "cluster state"]:
    """Compute the mean sojourn Σ_b S(s_b) (1 - exp(-h_b width_b)) / h_b. A state that is never left gets 0."""
    xp = namespace(rates, *pieces)
    hazards = bin_hazards(rates, pieces)
    widths = _widths(pieces.starts)
    # Whoever reaches a state's last bin leaves in it.
    exit_probs = xp.where(widths > 0, -xp.expm1(-hazards * widths), xp.isfinite(pieces.starts))
    mean_time_in_bin = xp.where(hazards > 0, ratio(exit_probs, hazards), widths)
    survival = xp.exp(-hazards_before_bins(rates, pieces))
    return (survival * mean_time_in_bin).sum(axis=-1) * (rates > 0)


def on_mean_scale(rates: Float[Leaf, "cluster state"], pieces: Pieces) -> tuple[Float[Leaf, "cluster state"], Pieces]:
    """Give other rates and factors for the same hazards, such that each rate is 1 over the mean sojourn."""
    means = mean_sojourns(rates, pieces)
    factors = bin_hazards(rates, pieces) * means[..., None]
    return ratio(1, means), Pieces(pieces.starts, factors)


def path_stays(paths: Padded, instant_length: Array | float) -> Stays:
    """List the sojourns, with the censored ones in the last slot. One of no length lasts `instant_length`."""
    sojourns = path_sojourns(paths)
    states = jnp.vstack([sojourns.states.T, sojourns.censored_state]).astype(jnp.int32)
    durations = jnp.vstack([sojourns.durations.T, sojourns.last_duration])
    n_slots = len(states)
    return Stays(
        states=states,
        durations=jnp.where(durations > 0, durations, instant_length),
        is_whole=jnp.arange(n_slots)[:, None] < n_slots - 1,
    )


def bin_stays(starts: Float[Array, "state bin"], stays: Stays) -> BinnedStays:
    """Find the cell of each sojourn, and the time that it spent in its last bin."""
    n_states, n_bins = starts.shape
    bins = _last_bins(starts, stays.states, stays.durations)
    cells = (stays.is_whole * n_states + stays.states) * n_bins + bins
    return BinnedStays(
        cells=jnp.where(stays.states >= 0, cells, -1).astype(jnp.int32),
        time_in_bin=stays.durations - starts[stays.states, bins],
    )


def stay_log_densities(
    rates: Float[Array, "cluster state"], pieces: Pieces, stays: BinnedStays
) -> Float[Array, "cluster path"]:
    """Sum log f(t) over each path's whole sojourns, and log S(t) over its censored one.

    Within a cell both are linear in t - s_b, so each sojourn looks up an intercept and a coefficient.
    """
    n_clusters = len(rates)
    hazards = bin_hazards(rates, pieces)
    log_survival_at_starts = -hazards_before_bins(rates, pieces)
    log_density_at_starts = log_survival_at_starts + safe_log(rates)[..., None] + safe_log(pieces.factors)
    # The axes are (censored or whole, intercept or coefficient, cluster, state, bin).
    lines = jnp.array([[log_survival_at_starts, -hazards], [log_density_at_starts, -hazards]])
    # A cell's numbers lie side by side, and a last row of zeros serves cell -1.
    lines_by_cell = lines.transpose(0, 3, 4, 1, 2).reshape(-1, 2, n_clusters)
    lines_by_stay = jnp.pad(lines_by_cell, ((0, 1), (0, 0), (0, 0)))[stays.cells]
    intercepts, coefficients = lines_by_stay[..., 0, :], lines_by_stay[..., 1, :]
    return (intercepts + coefficients * stays.time_in_bin[..., None]).sum(axis=0).T


def bin_sums(starts: Float[Array, "state bin"], stays: BinnedStays, weights: Float[Array, "cluster path"]) -> BinSums:
    """Sum the exits and the time at risk in each bin. A censored sojourn adds time alone."""
    n_clusters = len(weights)
    one_and_time = jnp.stack([jnp.ones_like(stays.time_in_bin), stays.time_in_bin], axis=-1)
    amounts = one_and_time[..., None] * weights.T[:, None]
    sums_by_cell = jax.ops.segment_sum(amounts.reshape(-1, 2, n_clusters), stays.cells.ravel(), 2 * starts.size)
    # The axes of both are (censored or whole, cluster, state, last bin).
    counts, time_in_last_bin = sums_by_cell.reshape(2, *starts.shape, 2, -1).transpose(3, 0, 4, 1, 2)

    # A sojourn that reaches the next bin was at risk throughout this one.
    n_reaching = jax.lax.cumsum(counts.sum(axis=0), axis=2, reverse=True)
    n_passing = jnp.pad(n_reaching[..., 1:], ((0, 0), (0, 0), (0, 1)))
    return BinSums(exits=counts[1], times=time_in_last_bin.sum(axis=0) + n_passing * _widths(starts))


def log_factor_scores(
    rates: Float[Array, "cluster state"], pieces: Pieces, stays: BinnedStays
) -> Float[Array, "cluster state bin path"]:
    """Differentiate each path's log density in the log factors, which gives its exits less h_b times its time."""

    def path_scores(path: BinnedStays) -> Float[Array, "cluster state bin"]:
        tile_of_one = jax.tree.map(lambda field: field[:, None], path)
        sums = bin_sums(pieces.starts, tile_of_one, weights=jnp.ones((1, 1)))
        return sums.exits - bin_hazards(rates, pieces) * sums.times

    return jax.vmap(path_scores, in_axes=1, out_axes=-1)(stays)
