"""The time that an open case still needs, from the past visits to its state that lasted longer than it has waited.

A visit has a *stay*, which is its own length, and a *rest*, which runs from its beginning until its case was done or
was last seen. Both are given in multiples of the shortest length that is told apart. Their bins are those of floating
point numbers: equally many and equally wide in each octave, so that round lengths are edges. A bin holds its upper
edge.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.kernels.folds import Fold
from cfda_jax.pytrees import Leaf

N_OCTAVES = 20
STAY_BINS_PER_OCTAVE = 8
REST_BINS_PER_OCTAVE = 32
# The first bin holds all lengths up to 1. The last bin of stays is empty, and serves for waits beyond all others.
N_STAY_BINS = N_OCTAVES * STAY_BINS_PER_OCTAVE + 2
N_REST_BINS = N_OCTAVES * REST_BINS_PER_OCTAVE + 1
# One table has room for so many states, so that its shape does not depend on the cohort.
STATES_PER_TABLE = 8
# A length within this share of a bin from an edge differs from it only by rounding.
EDGE_TOLERANCE = 1e-6
# A state's own hazard is used while so many of its visits are at risk, and that of all states from then on.
MIN_AT_RISK = 10
# New cases are expected to go at the pace of this last share of the log's span, since a log's pace drifts.
RECENT_SHARE = 0.25

StateTable = Float[Leaf, "stay_bin rest_bin 3"]
"""The weight of the visits whose case was done in a bin, that of those last at risk in it, and the latter's number."""


class VisitRows(NamedTuple):
    """Some visits, as `VISIT_TABLE` takes them."""

    states: Int[Leaf, " visit"]
    stays: Float[Leaf, " visit"]
    rests: Float[Leaf, " visit"]
    is_done: Bool[Leaf, " visit"]
    weights: Float[Leaf, " visit"]
    head_counts: Float[Leaf, " visit"]
    """The number of observed cases that each stands for, which a sampling weight does not change."""


class OpenCaseForecast(NamedTuple):
    """What is expected of some open cases."""

    still_open: Float[Leaf, "*case horizon"]
    """The chance that a case is not done within each horizon."""
    median: Float[Leaf, "*case"]
    """The median of the time that it still needs, or NaN if the curve does not fall that far."""


def _position(lengths: Float[Array, "*length"], bins_per_octave: int) -> Float[Array, "*length"]:
    """Place lengths on the axis on which the upper edge of bin k lies at k."""
    mantissas, exponents = jnp.frexp(jnp.maximum(lengths, 1))
    positions = (exponents - 2 + 2 * mantissas) * bins_per_octave
    return jnp.where(jnp.abs(positions - positions.round()) < EDGE_TOLERANCE, positions.round(), positions)


def _rest_edges() -> Float[Array, " rest_bin"]:
    """Give the upper edge of each bin of the rest."""
    octaves, steps = jnp.divmod(jnp.arange(N_REST_BINS), REST_BINS_PER_OCTAVE)
    return (1 << octaves) * (1 + steps / REST_BINS_PER_OCTAVE)


def _empty_table(no_inputs: None) -> Float[Array, "state stay_bin rest_bin 3"]:
    return jnp.zeros((STATES_PER_TABLE, N_STAY_BINS, N_REST_BINS, 3))


def _add_visits(
    table: Float[Array, "state stay_bin rest_bin 3"], visits: VisitRows, no_inputs: None
) -> Float[Array, "state stay_bin rest_bin 3"]:
    stay_bins = jnp.ceil(_position(visits.stays, STAY_BINS_PER_OCTAVE)).astype("int32")
    rest_positions = _position(visits.rests, REST_BINS_PER_OCTAVE)
    rest_bins = jnp.ceil(rest_positions).astype("int32")
    sums = jnp.stack([visits.weights * visits.is_done, visits.weights, visits.head_counts], axis=-1)

    # An open case is at risk in its last bin only for the part of it that was seen.
    unseen_shares = jnp.where(visits.is_done, 0, rest_bins - rest_positions)[:, None]
    table = table.at[visits.states, stay_bins, rest_bins].add((1 - unseen_shares) * sums)
    return table.at[visits.states, stay_bins, jnp.maximum(rest_bins - 1, 0)].add(unseen_shares * sums)


VISIT_TABLE = Fold(_empty_table, _add_visits)
"""Sums a `StateTable` for each of `STATES_PER_TABLE` states, from tiles of `VisitRows`."""


def _hazards(table: StateTable) -> tuple[Float[Array, "stay_bin rest_bin"], Float[Array, "stay_bin rest_bin"]]:
    """Give the hazard of being done and the number at risk, among the visits whose stay reached each bin."""
    longer_stays = jax.lax.cumsum(table, axis=0, reverse=True)
    at_risk = jax.lax.cumsum(longer_stays[..., 1:], axis=1, reverse=True)
    return ratio(longer_stays[..., 0], at_risk[..., 0]), at_risk[..., 1]


def survival_curves(table: StateTable, pooled_table: StateTable) -> Float[Array, "stay_bin rest_bin"]:
    """Give Kaplan and Meier's S[j, k] = prod over l <= k of (1 - d[j, l] / n[j, l]) for one state.

    Among the visits whose stay reached bin j, d were done in bin l of the rest, and n were at risk there. Where n
    stands for few cases, d and n are those of `pooled_table`.
    """
    hazards, n_at_risk = _hazards(table)
    pooled_hazards, _ = _hazards(pooled_table)
    hazards = jnp.where(n_at_risk >= MIN_AT_RISK - EDGE_TOLERANCE, hazards, pooled_hazards)
    return jnp.cumprod(1 - hazards.clip(max=1), axis=1)


def _survival_at(curve: Float[Array, " rest_bin"], rests: Float[Array, "*rest"]) -> Float[Array, "*rest"]:
    """Read a curve, which is linear within a bin and level beyond the last."""
    positions = jnp.minimum(_position(rests, REST_BINS_PER_OCTAVE), N_REST_BINS - 1)
    lower = jnp.minimum(positions.astype("int32"), N_REST_BINS - 2)
    return curve[lower] + (positions - lower) * (curve[lower + 1] - curve[lower])


def _time_of_level(curve: Float[Array, " rest_bin"], level: Float[Array, ""]) -> Float[Array, ""]:
    """Give the time at which a curve falls to a level below its first, or NaN if it does not."""
    edges = _rest_edges()
    upper = jnp.argmax(curve <= level)
    share_of_bin = ratio(curve[upper - 1] - level, curve[upper - 1] - curve[upper])
    time = edges[upper - 1] + share_of_bin * (edges[upper] - edges[upper - 1])
    return jnp.where((curve[-1] <= level) & (level > 0), time, jnp.nan)


def forecast_open_cases(
    cases: tuple[Float[Array, " case"], Float[Array, "case horizon"]], curves: Float[Array, "stay_bin rest_bin"]
) -> OpenCaseForecast:
    """Give S[j](w + h) / S[j](w) for cases that have waited w in a state, where j is the bin that follows w.

    `cases` holds each w and the horizons h. A case that has outlasted all like visits is not expected to be done.
    """

    def forecast_case(waited: Float[Array, ""], horizons: Float[Array, " horizon"]) -> OpenCaseForecast:
        stay_bin = jnp.floor(_position(waited, STAY_BINS_PER_OCTAVE)).astype("int32") + 1
        curve = curves[jnp.minimum(stay_bin, N_STAY_BINS - 1)]
        open_now = _survival_at(curve, waited)
        done_later = open_now - _survival_at(curve, waited + horizons)
        return OpenCaseForecast(1 - ratio(done_later, open_now), _time_of_level(curve, open_now / 2) - waited)

    return jax.vmap(forecast_case)(*cases)


def _recent_curve(
    table: StateTable, span: Float[Array, ""], arrival_unit: Float[Array, ""]
) -> Float[Array, " rest_bin"]:
    """Give the curve of the whole durations, with the hazard at each age from the cases that reached it lately."""
    at_risk = jax.lax.cumsum(table[..., 1:], axis=1, reverse=True)
    sums = jnp.concatenate([table[..., :1], at_risk], axis=-1)
    last_bins = jnp.ceil(_position((_rest_edges() + RECENT_SHARE * span) / arrival_unit, STAY_BINS_PER_OCTAVE))
    is_recent = jnp.arange(N_STAY_BINS)[:, None] <= last_bins
    recent_sums = jnp.where(is_recent[..., None], sums, 0).sum(axis=0)
    has_enough = recent_sums[:, 2:] >= MIN_AT_RISK - EDGE_TOLERANCE
    done, weight_at_risk, _ = jnp.where(has_enough, recent_sums, sums.sum(axis=0)).T
    return jnp.cumprod(1 - ratio(done, weight_at_risk).clip(max=1))


def open_arrivals(
    table: StateTable, span: Float[Array, ""], arrival_unit: Float[Array, ""], horizons: Float[Array, " horizon"]
) -> Float[Array, " horizon"]:
    """Give the integral of S from 0 to each horizon, where S is the recent curve of the whole durations.

    That many cases are still open at the horizon, of those that arrive until then at the rate 1. In `table` the stay
    is the time from a case's arrival to the export, in multiples of `arrival_unit`, and `span` is the longest of these.
    """
    curve = _recent_curve(table, span, arrival_unit)
    times = jnp.minimum(jnp.append(0, _rest_edges()), horizons[:, None])
    times = jnp.column_stack([times, horizons])
    return jnp.trapezoid(_survival_at(curve, times), times)
