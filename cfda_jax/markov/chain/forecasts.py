"""What a chain implies over time, with errors by the delta method."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.special import expit, logit

from cfda_jax.arrays import next_power_of_two, ratio
from cfda_jax.data.reach import reaches
from cfda_jax.engine.compiling import Effort
from cfda_jax.engine.runner import Runner
from cfda_jax.estimator.bands import pointwise_quantile
from cfda_jax.kernels.markov.forecasts import mean_times, times_to_absorption, transition_matrices
from cfda_jax.markov.chain.rates import Rates

STEP = 1e-5
Forecast = Callable[[np.ndarray], Float[np.ndarray, "*batch from to"]]
"""Of a matrix of rates for each period."""


def matrices_at(runner: Runner, starts: np.ndarray, times: np.ndarray) -> Forecast:
    """With spare times, so that similar calls share a program."""
    filled = np.pad(times, (0, next_power_of_two(len(times)) - len(times)))
    return lambda rates: runner.run(transition_matrices, rates, starts, filled, effort=Effort.SOME)[: len(times)]


def times_until(runner: Runner, starts: np.ndarray, end: float) -> Forecast:
    return lambda rates: runner.run(mean_times, rates, starts, float(end), effort=Effort.SOME)


def mean_passages(runner: Runner, flows: np.ndarray, starts: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """By first state, the mean time until a target is reached. It is infinite unless that is certain."""
    flows = flows * ~targets[:, None]
    leads_to = reaches(flows[-1] > 0)
    is_dead_end = ~leads_to[:, targets].any(axis=1)
    is_sure = ~(leads_to & is_dead_end).any(axis=1)
    times = runner.solve(times_to_absorption, flows, starts, ~targets, is_sure, side=0, effort=Effort.SOME)
    for own in flows[:-1][np.diff(starts) > 0][::-1]:
        is_sure = ~(reaches(own > 0) & ~is_sure).any(axis=1)
    return np.where(is_sure, times, np.inf)


def with_errors(
    forecast: Forecast, rates: Rates, columns: np.ndarray, initial: np.ndarray, initial_errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    by_start = forecast(rates.flows(columns))
    gradients = rates.gradients(rates.in_periods(columns)).swapaxes(0, 1)
    steps = STEP * np.eye(len(gradients) * len(rates.coefficients)).reshape(-1, *gradients.shape[:2])
    changes = (forecast(rates.flows(columns, step)) - forecast(rates.flows(columns, -step)) for step in steps)
    slopes = np.stack([initial @ change for change in changes], axis=-1) / (2 * STEP)
    variances = rates.uncertainty.finite_errors(slopes @ gradients.reshape(len(steps), -1)) ** 2
    # The initial law varies as a multinomial's of the size that its errors imply.
    share = ratio(np.square(initial_errors).sum(), (initial * (1 - initial)).sum())
    return initial @ by_start, np.sqrt(variances + share * (initial @ by_start**2 - (initial @ by_start) ** 2).clip(0))


def logit_bounds(shares: np.ndarray, errors: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    shares = shares.clip(0, 1)
    half = pointwise_quantile(level) * ratio(errors, shares * (1 - shares))
    return np.minimum(expit(logit(shares) - half), shares), np.maximum(expit(logit(shares) + half), shares)
