"""Whether being observed depends on covariates: each individual's residuals of observation, and a score test."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtrc

from cfda_jax.arrays import ratio
from cfda_jax.data.censoring import observed
from cfda_jax.data.records import Records
from cfda_jax.data.window import tolerance
from cfda_jax.estimator.groups import error_weights

# A score test with a p-value below this shows that being observed depends on the covariates.
DEPENDENT = 1e-3
# Hazards of loss may cross, so early, middling and late losses also count apart.
PERIODS = 3


class Watch(NamedTuple):
    """How each individual was observed."""

    entries: Float[np.ndarray, " path"]
    exits: Float[np.ndarray, " path"]
    """When they could no longer be lost: at the end of their path, or on entering an absorbing state."""
    is_lost: Bool[np.ndarray, " path"]
    gaps: Float[np.ndarray, " path"]
    """The unknown time inside the path."""
    weights: Float[np.ndarray, " path"]
    error_weights: Float[np.ndarray, " path"]

    @classmethod
    def of(cls, records: Records) -> "Watch":
        assert records.censoring is not None
        start, end = records.censoring.window
        slack = tolerance((start, end))
        is_final = np.array([*(label in records.censoring.absorbing for label in records.states), False])
        absorbed = np.minimum.reduceat(np.where(is_final[records.codes], records.times, end), records.offsets[:-1])
        # A path that ends in the instant of a jump has been ended by it.
        lasts = records.lasts
        closes_with_jump = (records.codes[lasts] != records.codes[lasts - 1]) & (records.codes[lasts] >= 0)
        is_lost = (records.ends < end - slack) & ~(closes_with_jump & (records.lengths > 1))
        gaps = records.ends - records.starts - observed(records) * (end - start)
        exits = np.where(is_lost, records.ends, np.minimum(absorbed, records.ends))
        return cls(records.starts, exits, is_lost, gaps * (gaps > 16 * slack), records.weights, error_weights(records))


def _loss_residuals(watch: Watch) -> list[Float[np.ndarray, " path"]]:
    """The martingale residuals of Nelson and Aalen's hazard of loss, in each period and in all."""
    times, places = np.unique(watch.exits[watch.is_lost], return_inverse=True)
    if not len(times):
        return []
    first = np.searchsorted(times, watch.entries)
    stop = np.searchsorted(times, watch.exits, side="right")
    changes = np.bincount(first, watch.weights, len(times) + 1) - np.bincount(stop, watch.weights, len(times) + 1)
    lost = np.bincount(places, watch.weights[watch.is_lost])
    hazards = ratio(lost, np.cumsum(changes)[:-1])
    periods = (PERIODS * (np.cumsum(lost) - lost / 2) / lost.sum()).astype(int)
    residuals = []
    for period in range(PERIODS):
        cumulative = np.append(0, np.cumsum(hazards * (periods == period)))
        residuals.append(watch.is_lost * (periods[stop - 1] == period) - (cumulative[stop] - cumulative[first]))
    return [*residuals, np.sum(residuals, axis=0)]


def residuals_of(watch: Watch) -> Float[np.ndarray, "path kind"]:
    """Of losses, of late entry and of gaps, as far as there are any. They have mean 0 and variance 1."""
    exposures = watch.exits - watch.entries
    gaps = watch.gaps - exposures * ratio(watch.weights @ watch.gaps, watch.weights @ exposures)
    entries = watch.entries - watch.entries.min()
    found = np.column_stack([*_loss_residuals(watch), entries, gaps])
    found -= np.average(found, axis=0, weights=watch.weights)
    spreads = np.sqrt(np.average(found**2, axis=0, weights=watch.weights))
    return found[:, spreads > 1e-12] / spreads[spreads > 1e-12]


def depends_on(columns: Float[np.ndarray, "path column"], residuals: np.ndarray, watch: Watch) -> bool:
    """The test takes the sandwich's variance, and Bonferroni's bound over the kinds of residual."""
    centred = columns - np.average(columns, axis=0, weights=watch.weights)
    for own in residuals.T:
        score = (watch.weights * own) @ centred
        parts = centred * (watch.error_weights * own)[:, None]
        solution, _, rank, _ = np.linalg.lstsq(parts.T @ parts, score, rcond=1e-10)
        if rank and chdtrc(rank, score @ solution) < DEPENDENT / residuals.shape[1]:
            return True
    return False
