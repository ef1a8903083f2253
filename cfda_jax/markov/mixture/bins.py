"""Chooses the bins of the piecewise law, which all clusters share, and the hazards from which they start."""

import numpy as np
from jaxtyping import Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.data.sizes import ceil_divide
from cfda_jax.engine.chunks import Footprint
from cfda_jax.engine.feeds import cohort_feed
from cfda_jax.engine.passes import total
from cfda_jax.kernels.markov.histogram import LENGTH_HISTOGRAM, LengthClasses, pooled_hazards
from cfda_jax.kernels.markov.pieces import Pieces
from cfda_jax.markov.mixture.cohort import MixtureCohort

# A state has as many bins as the cube root of the number of its exits, up to so many.
MAX_BINS = 24
# Spare bins fill up a multiple of so many, so that cohorts of a like size share their programs.
BINS_AT_A_TIME = 8
# A level is lowered by this, so that rounding does not decide on which side of an exact quantile it lies.
LEVEL_MARGIN = 1e-9


def _cuts(exits: Float[np.ndarray, " length_class"], n_bins: int) -> Int[np.ndarray, " cut"]:
    """Find the classes of a state's histogram at which its bins start, but for the first bin.

    They are quantiles that lie closer together in the tails, where a hazard changes most. Each is moved halfway to the
    next length that occurs, so tied lengths share a bin and no bin is empty.
    """
    occupied = np.flatnonzero(exits)
    levels = (1 - np.cos(np.pi * np.arange(1, n_bins) / n_bins)) / 2
    cumulative_exits = np.cumsum(exits[occupied])
    last_in_bins = np.unique(cumulative_exits.searchsorted((levels - LEVEL_MARGIN) * exits.sum()))
    last_in_bins = last_in_bins[last_in_bins < len(occupied) - 1]
    return (occupied[last_in_bins] + 1 + occupied[last_in_bins + 1]) // 2


def _bin_starts(
    exits: Float[np.ndarray, "state length_class"], classes: LengthClasses, scale: float
) -> Float[np.ndarray, "state bin"]:
    """Choose the bins of each state. Weights times `scale` count independent individuals."""
    n_bins = np.cbrt(exits.sum(axis=1) * scale).round().clip(1, MAX_BINS).astype(int)
    n_slots = min(MAX_BINS, ceil_divide(n_bins.max(), BINS_AT_A_TIME) * BINS_AT_A_TIME)
    starts = np.full((len(exits), n_slots), np.inf)
    starts[:, 0] = 0
    for code, state_exits in enumerate(exits):
        cuts = _cuts(state_exits, n_bins[code])
        starts[code, 1 : 1 + len(cuts)] = classes.lower_limit(cuts)
    return starts


def pooled_pieces(cohort: MixtureCohort) -> Pieces:
    """Fit the piecewise law of a single cluster that has the cohort's pooled rates, in one pass."""
    rates = cohort.pooled_rates
    classes = LengthClasses(np.float64(cohort.counts.instant_length), np.zeros(len(rates)))
    feeds = (cohort_feed(records, Footprint(per_record=8, per_path=1)) for records in cohort.batches())
    histogram = total(cohort.runner, feeds, LENGTH_HISTOGRAM, classes)
    _, exits = histogram
    starts = _bin_starts(exits, classes, cohort.scale)
    hazards = cohort.runner.run(pooled_hazards, histogram, classes, starts)
    return Pieces(starts, factors=ratio(hazards, rates[:, None])[None])
