"""What a chain implies over time, with errors by the delta method."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.special import expit, logit

from cfda_jax.arrays import next_power_of_two, ratio
from cfda_jax.engine.compiling import Effort
from cfda_jax.engine.runner import Runner
from cfda_jax.estimator.bands import pointwise_quantile
from cfda_jax.kernels.exponential import mean_times, transition_matrices
from cfda_jax.markov.chain.rates import Rates

STEP = 1e-5
Forecast = Callable[[np.ndarray], Float[np.ndarray, "*batch from to"]]
"""Of a matrix of rates."""


def matrices_at(runner: Runner, times: np.ndarray) -> Forecast:
    """With spare times, so that similar calls share a program."""
    filled = np.pad(times, (0, next_power_of_two(len(times)) - len(times)))
    return lambda rates: runner.run(transition_matrices, rates, filled, effort=Effort.SOME)[: len(times)]


def times_until(runner: Runner, end: float) -> Forecast:
    return lambda rates: runner.run(mean_times, rates, float(end), effort=Effort.SOME)


def with_errors(
    forecast: Forecast, rates: Rates, columns: np.ndarray, initial: np.ndarray, initial_errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    def at(change: np.ndarray | float) -> np.ndarray:
        return forecast(rates.jumps.matrix(np.exp(rates.coefficients @ columns + change)))

    by_start = at(0)
    slopes = np.stack(
        [initial @ (at(step) - at(-step)) for step in STEP * np.eye(len(rates.coefficients))], axis=-1
    ) / (2 * STEP)
    variances = rates.uncertainty.finite_errors(slopes @ rates.gradients(columns)) ** 2
    # The initial law varies as a multinomial's of the size that its errors imply.
    share = ratio(np.square(initial_errors).sum(), (initial * (1 - initial)).sum())
    return initial @ by_start, np.sqrt(variances + share * (initial @ by_start**2 - (initial @ by_start) ** 2).clip(0))


def logit_bounds(shares: np.ndarray, errors: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    shares = shares.clip(0, 1)
    half = pointwise_quantile(level) * ratio(errors, shares * (1 - shares))
    return np.minimum(expit(logit(shares) - half), shares), np.maximum(expit(logit(shares) + half), shares)
