"""A score test of whether being observed depends on covariates."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtrc

from cfda_jax.arrays import ratio
from cfda_jax.covariates.groups import error_weights
from cfda_jax.data.censoring import observed
from cfda_jax.data.records import Records
from cfda_jax.data.window import tolerance
from cfda_jax.follow_up.overview import GAP_TOLERANCES

# A score test with a p-value below this shows that being observed depends on the covariates.
DEPENDENT_P_VALUE = 1e-3
# Hazards of loss may cross, so early, middling and late losses also count apart.
N_PERIODS = 3
# A kind of residual with a smaller standard deviation is constant but for rounding.
MIN_DEVIATION = 1e-12
# Least squares leave out the directions whose singular values are under this share of the largest.
RANK_TOLERANCE = 1e-10


class ObservationHistory(NamedTuple):
    """When each individual was under observation, and with what weight."""

    entries: Float[np.ndarray, " path"]
    exits: Float[np.ndarray, " path"]
    """When they could no longer be lost: at the end of their path, or on entering an absorbing state."""
    is_lost: Bool[np.ndarray, " path"]
    gap_times: Float[np.ndarray, " path"]
    """The unknown time inside the path."""
    weights: Float[np.ndarray, " path"]
    error_weights: Float[np.ndarray, " path"]

    @classmethod
    def of(cls, records: Records) -> "ObservationHistory":
        """Describe a batch that has been through `censor`."""
        assert records.censoring is not None
        start, end = records.censoring.window
        slack = tolerance((start, end))

        # A path that ends in the instant of a jump has been ended by it.
        last_codes = records.codes[records.lasts]
        ends_with_jump = (last_codes != records.codes[records.lasts - 1]) & (last_codes >= 0) & (records.lengths > 1)
        is_lost = (records.ends < end - slack) & ~ends_with_jump

        # The last entry serves the code -1, which is no state.
        is_absorbing = np.array([state in records.censoring.absorbing for state in records.states] + [False])
        times_if_absorbed = np.where(is_absorbing[records.codes], records.times, end)
        absorption_times = np.minimum.reduceat(times_if_absorbed, records.offsets[:-1])
        exits = np.where(is_lost, records.ends, np.minimum(absorption_times, records.ends))

        gap_times = records.ends - records.starts - observed(records) * (end - start)
        gap_times = gap_times * (gap_times > GAP_TOLERANCES * slack)
        return cls(records.starts, exits, is_lost, gap_times, records.weights, error_weights(records))


def _loss_residuals(history: ObservationHistory) -> list[Float[np.ndarray, " path"]]:
    """Compute the martingale residuals of Nelson and Aalen's hazard of loss, in each period and in all.

    A residual is 1 for being lost, less the cumulative hazard over the time at risk. There are none if nobody is lost.
    """
    loss_times, time_of_loss = np.unique(history.exits[history.is_lost], return_inverse=True)
    if not len(loss_times):
        return []

    # Each individual is at risk at the loss times from number `first` up to `stop`.
    first = np.searchsorted(loss_times, history.entries)
    stop = np.searchsorted(loss_times, history.exits, side="right")
    entering = np.bincount(first, weights=history.weights, minlength=len(loss_times) + 1)
    leaving = np.bincount(stop, weights=history.weights, minlength=len(loss_times) + 1)
    at_risk = np.cumsum(entering - leaving)[:-1]
    lost = np.bincount(time_of_loss, weights=history.weights[history.is_lost])
    hazards = ratio(lost, at_risk)

    # The periods hold equal shares of the losses.
    periods = (N_PERIODS * (np.cumsum(lost) - lost / 2) / lost.sum()).astype(int)
    by_period = []
    for period in range(N_PERIODS):
        cumulative_hazards = np.append(0, np.cumsum(hazards * (periods == period)))
        is_lost_then = history.is_lost & (periods[stop - 1] == period)
        by_period.append(is_lost_then - (cumulative_hazards[stop] - cumulative_hazards[first]))
    return [*by_period, np.sum(by_period, axis=0)]


def observation_residuals(history: ObservationHistory) -> Float[np.ndarray, "path kind"]:
    """Compute the standardised residuals of losses, of late entry and of gaps, as far as there are any."""
    exposures = history.exits - history.entries
    gap_share = ratio(history.weights @ history.gap_times, history.weights @ exposures)
    gap_residuals = history.gap_times - exposures * gap_share
    entry_delays = history.entries - history.entries.min()

    residuals = np.column_stack([*_loss_residuals(history), entry_delays, gap_residuals])
    residuals -= np.average(residuals, axis=0, weights=history.weights)
    deviations = np.sqrt(np.average(residuals**2, axis=0, weights=history.weights))
    varies = deviations > MIN_DEVIATION
    return residuals[:, varies] / deviations[varies]


def depends_on(
    columns: Float[np.ndarray, "path column"], residuals: Float[np.ndarray, "path kind"], history: ObservationHistory
) -> bool:
    """Tell whether any kind of residual is evidently correlated with the covariates' columns.

    Each kind has a score test with the sandwich's variance, and Bonferroni's bound holds over the kinds.
    """
    centred = columns - np.average(columns, axis=0, weights=history.weights)
    n_kinds = residuals.shape[1]
    for residual in residuals.T:
        score = (history.weights * residual) @ centred
        contributions = centred * (history.error_weights * residual)[:, None]
        score_variance = contributions.T @ contributions
        standardised, _, rank, _ = np.linalg.lstsq(score_variance, score, rcond=RANK_TOLERANCE)
        if rank and chdtrc(rank, score @ standardised) < DEPENDENT_P_VALUE / n_kinds:
            return True
    return False
