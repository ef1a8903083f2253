"""Durations that end in one of several ways: the chance of each exit, and how long it takes to come."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.describe.kaplan_meier import Durations, kaplan_meier
from cfda_jax.describe.quantiles import quantiles_by


class Exits(NamedTuple):
    """The exits that some durations were seen to take."""

    codes: Int[np.ndarray, " exit"]
    counts: Float[np.ndarray, " exit"]
    total_times: Float[np.ndarray, " exit"]
    chances: Float[np.ndarray, " exit"]
    """Aalen and Johansen's estimates. They leave out the share that outlasts all that was seen."""
    means: Float[np.ndarray, " exit"]
    medians: Float[np.ndarray, " exit"]
    ninth_deciles: Float[np.ndarray, " exit"]


def exits_of(durations: Durations, codes: Int[np.ndarray, " row"]) -> Exits:
    """Estimate the chance of each exit, and the length of the durations that take it. An open row's code is ignored.

    The share that outlasts all that was seen is dealt to the exits in proportion to the time that they hold, so mostly
    to the slow ones. With one exit, the quantiles are thus Kaplan and Meier's. A quantile that falls in this share
    is NaN. The mean counts it at the longest length seen, and is NaN if the ninth decile is.
    """
    masses, outlasting = _masses(durations)
    has_ended = masses > 0
    masses = masses[has_ended]
    lengths = durations.lengths[has_ended]
    weights = durations.weights[has_ended]
    is_taken = np.bincount(codes[has_ended]) > 0
    groups = (np.cumsum(is_taken) - 1)[codes[has_ended]]

    chances = np.bincount(groups, masses)
    times_held = np.bincount(groups, masses * lengths)
    claims = times_held if times_held.any() else chances
    tails = outlasting * ratio(claims, claims.sum())
    with_tail = np.flatnonzero(tails)
    quantiles = quantiles_by(
        np.append(groups, with_tail),
        np.append(lengths, np.full(len(with_tail), np.inf)),
        np.append(masses, tails[with_tail]),
        [0.5, 0.9],
    )
    medians, ninth_deciles = np.where(np.isinf(quantiles), np.nan, quantiles)
    means = (times_held + tails * durations.lengths.max(initial=0)) / (chances + tails)
    return Exits(
        codes=np.flatnonzero(is_taken),
        counts=np.bincount(groups, weights),
        total_times=np.bincount(groups, weights * lengths),
        chances=chances,
        means=np.where(np.isnan(ninth_deciles), np.nan, means),
        medians=medians,
        ninth_deciles=ninth_deciles,
    )


def _masses(durations: Durations) -> tuple[Float[np.ndarray, " row"], float]:
    """Give the probability that stands on each row, and that which is left beyond the longest."""
    if not durations.is_open.any() and durations.seen_after is None:
        return ratio(durations.weights, durations.weights.sum()), 0.0
    curve = kaplan_meier(durations)
    return curve.masses(durations), float(curve.survival[-1])
