"""The probability of each state and the mean time in it that a chain implies, for one individual or a cohort."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from scipy.special import expit, logit

from cfda_jax.arrays import ratio
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.runner import Runner
from cfda_jax.estimator.bands import pointwise_quantile
from cfda_jax.kernels.markov.forecasts import mean_times, transition_matrices
from cfda_jax.markov.chain.rates import LogLinearRates

# A forecast is differentiated by central differences with this step in the log rates.
LOG_RATE_STEP = 1e-5
# The expected prevalence is a mean over this many individuals, who stand for all.
N_REPRESENTATIVES = 200

JumpRates: TypeAlias = Float[np.ndarray, "period from to"]
Forecast: TypeAlias = Callable[[JumpRates], Float[np.ndarray, "*batch from to"]]
"""A function of the jumps' rates, which gives a value for each first state and each later state."""


class Estimate(NamedTuple):
    """Some values and their standard errors."""

    values: np.ndarray
    errors: np.ndarray


def transition_forecast(
    runner: Runner, period_starts: Float[np.ndarray, " period"], times: Float[np.ndarray, " time"]
) -> Forecast:
    """Make the forecast of the transition matrices at these times."""
    # The times are padded, so that similar calls share a program.
    padded_times = np.pad(times, (0, next_power_of_two(len(times)) - len(times)))
    return lambda jump_rates: runner.run(transition_matrices, jump_rates, period_starts, padded_times)[: len(times)]


def mean_time_forecast(runner: Runner, period_starts: Float[np.ndarray, " period"], end: float) -> Forecast:
    """Make the forecast of the mean time in each state until `end`."""
    return lambda jump_rates: runner.run(mean_times, jump_rates, period_starts, float(end))


def _forecast_gradients(
    forecast: Forecast, rates: LogLinearRates, columns: Float[np.ndarray, " term"], initial: Float[np.ndarray, " state"]
) -> Float[np.ndarray, "*batch state parameter"]:
    """Differentiate a forecast in the log rate of each jump in each period, and through these in the parameters."""
    log_rate_gradients = rates.gradients(rates.in_periods(columns)).swapaxes(0, 1)
    n_periods, n_jumps, n_parameters = log_rate_gradients.shape
    shifts = LOG_RATE_STEP * np.eye(n_periods * n_jumps).reshape(-1, n_periods, n_jumps)
    differences = []
    for shift in shifts:
        above = forecast(rates.jump_rates(columns, shift))
        below = forecast(rates.jump_rates(columns, -shift))
        differences.append(initial @ (above - below))
    by_log_rate = np.stack(differences, axis=-1) / (2 * LOG_RATE_STEP)
    return by_log_rate @ log_rate_gradients.reshape(-1, n_parameters)


def forecast_with_errors(
    forecast: Forecast, rates: LogLinearRates, columns: Float[np.ndarray, " term"], initial: Estimate
) -> Estimate:
    """Average a forecast over the first states, with the delta method's errors from the rates and from `initial`."""
    shares = initial.values
    by_first_state = forecast(rates.jump_rates(columns))
    mean = shares @ by_first_state
    variance_from_rates = rates.uncertainty.finite_errors(_forecast_gradients(forecast, rates, columns, shares)) ** 2

    # The initial distribution varies as a multinomial's of the size that its errors imply.
    inverse_size = ratio(np.square(initial.errors).sum(), (shares * (1 - shares)).sum())
    variance_among_first_states = (shares @ by_first_state**2 - mean**2).clip(0)
    return Estimate(mean, np.sqrt(variance_from_rates + inverse_size * variance_among_first_states))


def logit_bounds(estimate: Estimate, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the lower and the upper bounds of probabilities, by the delta method on the logit scale."""
    probabilities = estimate.values.clip(0, 1)
    half_widths = pointwise_quantile(level) * ratio(estimate.errors, probabilities * (1 - probabilities))
    lower = expit(logit(probabilities) - half_widths)
    upper = expit(logit(probabilities) + half_widths)
    # Rounding must not put a bound on the wrong side.
    return np.minimum(lower, probabilities), np.maximum(upper, probabilities)


class _Entrants(NamedTuple):
    """The individuals who are observed when a forecast starts."""

    first_codes: Int[np.ndarray, " path"]
    columns: Float[np.ndarray, "path term"]
    weights: Float[np.ndarray, " path"]


def _entrants(records: Records, rates: LogLinearRates, start: float) -> _Entrants:
    first_codes = records.codes[records.offsets[:-1]]
    rows = np.flatnonzero((records.starts <= start) & (first_codes >= 0))
    return _Entrants(first_codes[rows], rates.terms.of_paths(records)[rows], records.weights[rows])


def _representatives(entrants: _Entrants, rates: LogLinearRates) -> Int[np.ndarray, " representative"]:
    """Choose entrants who are evenly spaced in weight, after sorting by first state and by hazard."""
    n_terms = entrants.columns.shape[1]
    log_hazards = entrants.columns @ rates.coefficients.sum(axis=0)[:n_terms]
    order = np.lexsort([log_hazards, entrants.first_codes])
    midpoints = np.arange(0.5, N_REPRESENTATIVES) / N_REPRESENTATIVES * entrants.weights.sum()
    return order[np.cumsum(entrants.weights[order]).searchsorted(midpoints)]


def _true_given_seen(rates: LogLinearRates, initial: Float[np.ndarray, " state"]) -> Float[np.ndarray, "seen true"]:
    """Give the distribution of the true first state for each that may be seen, by Bayes' rule."""
    if rates.misclassification is None or rates.first_states is None:
        return np.eye(len(initial))
    joint = rates.misclassification.matrix.T * initial
    return joint / joint.sum(axis=1, keepdims=True).clip(np.finfo(float).tiny)


def seen_prevalence(
    forecast: Forecast,
    rates: LogLinearRates,
    initial: Float[np.ndarray, " state"],
    records: Records,
    start: float,
    shared_jump_rates: JumpRates | None,
) -> Float[np.ndarray, "time state"]:
    """Forecast the share that will be seen in each state, among those who are observed at the start.

    The forecast's first time is the start. Without `shared_jump_rates`, the rates follow the covariates.
    """
    entrants = _entrants(records, rates, start)
    true_given_seen = _true_given_seen(rates, initial)
    if shared_jump_rates is None:
        by_individual = [
            true_given_seen[entrants.first_codes[row]] @ forecast(rates.jump_rates(entrants.columns[row]))
            for row in _representatives(entrants, rates)
        ]
        prevalence = np.mean(by_individual, axis=0)
    else:
        seen_shares = np.bincount(entrants.first_codes, entrants.weights, len(initial)) / entrants.weights.sum()
        prevalence = seen_shares @ true_given_seen @ forecast(shared_jump_rates)

    if rates.misclassification:
        first_misread = 0 if rates.first_states else 1
        prevalence[first_misread:] = prevalence[first_misread:] @ rates.misclassification.matrix
    return prevalence
